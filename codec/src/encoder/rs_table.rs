//! The RS Data Table: a closed block's parity columns, on their way out.

use super::{Context, Listing, ParityPacket, lane::Entry};
use crate::{
    NEVER, Nanos,
    code::Columns,
    column::{Column, digest},
    kernel::cache::prefetch,
    media::Source,
    parity::{BlockHeader, PieceHeader},
    pool::{LINE, Standing},
    sequence::{MAX_GAP, Number},
};

/// What the lanes of a run share: the RTP stream that carries their parity.
#[derive(Debug)]
pub(super) struct Stream {
    pub source: Source,
    pub ssrc: u32,
    pub sequence: u16,
    /// The run's lowest media number.
    pub lowest: Number,
}

#[derive(Debug, Default)]
pub(super) struct RsDataTable {
    pub listing: Listing,
    /// Empty when all is sent.
    columns: Vec<Column>,
    /// The next packet's column and part, its time, and the time between packets.
    next: (u8, u8),
    due: Nanos,
    step: Nanos,
}

impl RsDataTable {
    /// Codes a block that accounts for its lane from number `from`, which may be the run's
    /// `first`, and schedules its parity over the next `spread`. False if it has none.
    pub fn fill(
        &mut self,
        entries: &mut [Entry],
        (from, first): (Number, bool),
        spread: Nanos,
        stream: &Stream,
        cx: &mut Context,
    ) -> bool {
        let (k, stride) = (entries.len(), cx.protection.depth);
        let count = cx.protection.parity_count(k);
        let base = entries[0].number;
        let length = entries.iter().map(|entry| entry.column.len()).max().unwrap_or(0);
        self.list(entries, stride);
        let block = BlockHeader {
            ssrc: stream.ssrc,
            source: stream.source,
            media_port: cx.media_port,
            first,
            wide: count == 1,
            k: k as u8,
            count: count as u8,
            stride: stride as u8,
            base: base as u32,
            lead: (base - from).clamp(-8 * MAX_GAP, 2 * MAX_GAP) as i16,
            length: length as u16,
            digest: digest(self.listing.checks.iter().copied()),
            parts: 1,
        };
        let blank = || Column::blank(length, (&[], &[]), cx.pool, Standing::Proven);
        self.columns.extend(std::iter::from_fn(blank).take(count));
        let ready = self.columns.len() == count
            && entries.iter_mut().all(|entry| entry.column.pad(length, cx.pool));
        let room = entries[0].room.into();
        let Some(block) = block.fit(self.listing.bitmap.len(), room).filter(|_| ready) else {
            cx.counters.unprotected += k as u64;
            self.columns.drain(..).for_each(|column| column.recycle(cx.pool));
            return false;
        };

        let rows = 0..length.next_multiple_of(LINE);
        let (mut media, mut parity) = (Columns::new(), Columns::new());
        media.extend(entries.iter().map(|entry| entry.column.bytes(rows.clone())));
        parity.extend(self.columns.iter_mut().map(|column| column.bytes_mut(rows.clone())));

        if cx.pool.outgrows_cache() {
            media.iter().for_each(|column| prefetch(*column));
        }
        cx.protection.kernel.encode(&media, &mut parity);
        cx.counters.blocks += 1;

        self.listing.header = block;
        entries[0].column.envelope().0.clone_into(&mut self.listing.head);
        (self.next, self.due) = ((0, 0), cx.now);
        self.step = spread / (count as Nanos * Nanos::from(block.parts));
        true
    }

    fn list(&mut self, entries: &[Entry], stride: usize) {
        let Listing { checks, bitmap, .. } = &mut self.listing;
        checks.clear();
        checks.extend(entries.iter().map(|entry| entry.check));
        bitmap.clear();
        let step = |entry: &Entry| (entry.number - entries[0].number) as usize / stride;
        let steps = entries.last().map_or(0, step) + 1;
        if steps != entries.len() {
            bitmap.resize(steps.div_ceil(8), 0);
            entries.iter().map(step).for_each(|at| bitmap[at / 8] |= 0x80 >> (at % 8));
        }
    }

    #[inline]
    pub fn deadline(&self) -> Nanos {
        if self.columns.is_empty() { NEVER } else { self.due }
    }

    /// Sends the packets that are due by `time`.
    pub fn send_until(&mut self, time: Nanos, stream: &mut Stream, cx: &mut Context) {
        while !self.columns.is_empty() && self.due <= time {
            let ((index, part), block) = (self.next, &self.listing.header);
            let column = &self.columns[usize::from(index)];
            if cx.pool.outgrows_cache() {
                column.prefetch();
                prefetch(&self.listing.head[..]);
                prefetch(&self.listing.checks[0]);
            }
            let piece = PieceHeader::next(&mut stream.sequence, cx.now, self.next);
            (cx.send)(ParityPacket::piece(&self.listing, piece, column.bytes(0..column.len())));
            cx.counters.parity += 1;
            self.due += self.step;
            self.next = if part + 1 < block.parts { (index, part + 1) } else { (index + 1, 0) };
            if self.next.0 == block.count {
                self.columns.drain(..).for_each(|column| column.recycle(cx.pool));
            }
        }
    }
}
