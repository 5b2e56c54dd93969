//! The RS Data Table: a closed block's parity columns, on their way out.
//!
//! Invariant: while `columns` is not empty, it has all the parity of the block in `listing`, and
//! everything before the `next_index` and `next_part` has been sent.

use super::{BlockContext, lane::TableEntry, slep, stream::ParityStream};
use crate::{
    NEVER, Nanos, ParityPacket,
    block::{BlockHeader, BlockListing, PartHeader},
    code::Columns,
    column::Column,
    kernel::cache::{prefetch, touch},
    pool::{LINE, Quota},
    sequence::{ExtendedSeq, MAX_GAP},
};

#[derive(Debug, Default)]
pub(super) struct RsDataTable {
    listing: BlockListing,
    /// Empty when all is sent.
    columns: Vec<Column>,
    next_index: u8,
    next_part: u8,
    /// When the next packet is due.
    due: Nanos,
    /// The time between packets.
    step: Nanos,
}

impl RsDataTable {
    /// Codes a block that accounts for its lane from number `from`, which may be the run's
    /// `first`, and schedules its parity over the next `spread`. False if it has none.
    pub fn fill(
        &mut self,
        entries: &mut [TableEntry],
        (from, first): (ExtendedSeq, bool),
        spread: Nanos,
        stream: &ParityStream,
        cx: &mut BlockContext,
    ) -> bool {
        let cold = cx.pool.exceeds_cpu_cache();
        if cold {
            touch(entries);
        }
        let recipe = self.listing.recipe_mut();
        let coarse =
            cx.code.slep.and_then(|ratio| slep::coarsen(entries, ratio, stream, recipe, cx));
        let k = entries.len();
        let stride = cx.code.depth;
        let count = cx.code.parity_count(k);
        let base = entries[0].number;
        let length = entries.iter().map(|entry| entry.column.len()).max().unwrap_or(0);
        self.listing.list(
            entries.iter().map(|entry| ((entry.number - base) as usize, entry.check)),
            stride,
        );
        let block = BlockHeader {
            ssrc: stream.ssrc(),
            source: stream.source(),
            media_port: cx.media_port,
            first,
            wide: count == 1,
            k: k as u8,
            count: count as u8,
            stride: stride as u8,
            base: base as u32,
            lead: (base - from).clamp(-8 * MAX_GAP, 2 * MAX_GAP) as i16,
            length: length as u16,
            digest: self.listing.digest(),
            parts: 1,
            coarse,
        };
        let blank = || Column::blank(length, (&[], &[]), cx.pool, Quota::Full);
        self.columns.extend(std::iter::from_fn(blank).take(count));
        let ready = self.columns.len() == count
            && entries.iter_mut().all(|entry| entry.column.pad(length, cx.pool));
        let room = entries[0].room.into();
        let Some(block) = self.listing.split_to_fit(block, room).filter(|_| ready) else {
            cx.counters.unprotected += k as u64;
            self.columns.drain(..).for_each(|column| column.recycle(cx.pool));
            return false;
        };

        let rows = 0..length.next_multiple_of(LINE);
        let mut media = Columns::new();
        let mut parity = Columns::new();
        media.extend(entries.iter().map(|entry| entry.column.bytes(rows.clone())));
        parity.extend(self.columns.iter_mut().map(|column| column.bytes_mut(rows.clone())));

        if cold {
            entries.iter().for_each(|entry| entry.column.touch());
        }
        cx.code.kernel.encode(&media, &mut parity);
        cx.counters.blocks += 1;
        cx.counters.split_blocks += u64::from(block.parts > 1);

        self.listing.set_headers(block, entries[0].column.head());
        self.next_index = 0;
        self.next_part = 0;
        self.due = cx.now;
        self.step = spread / (count as Nanos * Nanos::from(block.parts));
        true
    }

    pub fn listing(&self) -> &BlockListing {
        &self.listing
    }

    #[inline]
    pub fn deadline(&self) -> Nanos {
        if self.columns.is_empty() { NEVER } else { self.due }
    }

    /// Starts to fetch the packet that is due by `now`: at step 0 where its column is, and at step 1
    /// the column itself.
    #[inline]
    pub fn prefetch(&self, now: Nanos, step: usize) {
        match self.columns.get(usize::from(self.next_index)).filter(|_| self.due <= now) {
            Some(column) if step == 0 => {
                prefetch(column);
                self.listing.prefetch();
            }
            Some(column) => column.prefetch(),
            None => {}
        }
    }

    /// Sends the packets that are due by `time`.
    pub fn send_until(&mut self, time: Nanos, stream: &mut ParityStream, cx: &mut BlockContext) {
        while !self.columns.is_empty() && self.due <= time {
            let block = self.listing.header();
            let column = &self.columns[usize::from(self.next_index)];
            let header =
                PartHeader::next(stream.sequence_mut(), cx.now, (self.next_index, self.next_part));
            (cx.send)(ParityPacket::part(&self.listing, header, column.bytes(0..column.len())));
            cx.counters.parity += 1;
            self.due += self.step;
            self.next_part += 1;
            if self.next_part == block.parts {
                self.next_part = 0;
                self.next_index += 1;
            }
            if self.next_index == block.count {
                self.columns.drain(..).for_each(|column| column.recycle(cx.pool));
            }
        }
    }
}
