//! The RS Data Table: a closed block's parity columns, on their way out.

use super::{Context, lane::Entry};
use crate::{
    NEVER, Nanos,
    code::Columns,
    column::{Column, digest},
    kernel::cache::prefetch,
    media::Source,
    parity::{self, BlockHeader, PieceHeader},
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

/// A parity packet that is due. It is written straight into the caller's buffer.
#[derive(Debug)]
pub struct ParityPacket<'a> {
    table: &'a RsDataTable,
    block: &'a BlockHeader,
    piece: PieceHeader,
}

impl ParityPacket<'_> {
    /// The head of one of the media packets that it protects.
    pub fn media_head(&self) -> &[u8] {
        &self.table.head
    }

    /// The length of its UDP payload.
    pub fn size(&self) -> usize {
        self.block.packet_len(self.table.bitmap.len(), self.piece.part)
    }

    /// Writes its UDP payload to the first [`Self::size`] bytes of `out`.
    ///
    /// # Panics
    /// If `out` is shorter.
    pub fn write(&self, out: &mut [u8]) {
        let RsDataTable { bitmap, checks, columns, .. } = self.table;
        let data = columns[usize::from(self.piece.index)].bytes(self.block.part(self.piece.part));
        parity::write(self.block, &self.piece, (bitmap, checks), data, &mut out[..self.size()]);
    }

    /// Its UDP payload.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut payload = vec![0; self.size()];
        self.write(&mut payload);
        payload
    }
}

#[derive(Debug, Default)]
pub(super) struct RsDataTable {
    /// `None` when all is sent.
    block: Option<BlockHeader>,
    bitmap: Vec<u8>,
    checks: Vec<u32>,
    head: Vec<u8>,
    columns: Vec<Column>,
    /// The next packet's column and part, its time, and the time between packets.
    next: (u8, u8),
    due: Nanos,
    step: Nanos,
}

impl RsDataTable {
    /// Codes a block that accounts for its lane from number `from`, which may be the run's
    /// `first`, and schedules its parity over the next `spread`.
    pub fn fill(
        &mut self,
        entries: &mut [Entry],
        (from, first): (Number, bool),
        spread: Nanos,
        stream: &Stream,
        cx: &mut Context,
    ) {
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
            digest: digest(self.checks.iter().copied()),
            parts: 1,
        };
        let blank = || Column::blank(length, (&[], &[]), cx.pool, Standing::Proven);
        self.columns.extend(std::iter::from_fn(blank).take(count));
        let ready = self.columns.len() == count
            && entries.iter_mut().all(|entry| entry.column.pad(length, cx.pool));
        self.block = block.fit(self.bitmap.len(), entries[0].room.into()).filter(|_| ready);
        let Some(block) = self.block else {
            cx.counters.unprotected += k as u64;
            return self.columns.drain(..).for_each(|column| column.recycle(cx.pool));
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

        self.head.clear();
        self.head.extend_from_slice(entries[0].column.envelope().0);
        (self.next, self.due) = ((0, 0), cx.now);
        self.step = spread / (count as Nanos * Nanos::from(block.parts));
    }

    fn list(&mut self, entries: &[Entry], stride: usize) {
        self.checks.clear();
        self.checks.extend(entries.iter().map(|entry| entry.check));
        self.bitmap.clear();
        let step = |entry: &Entry| (entry.number - entries[0].number) as usize / stride;
        let steps = entries.last().map_or(0, step) + 1;
        if steps != entries.len() {
            self.bitmap.resize(steps.div_ceil(8), 0);
            entries.iter().map(step).for_each(|at| self.bitmap[at / 8] |= 0x80 >> (at % 8));
        }
    }

    #[inline]
    pub fn deadline(&self) -> Nanos {
        if self.block.is_some() { self.due } else { NEVER }
    }

    /// Sends the packets that are due by `time`.
    pub fn send_until(&mut self, time: Nanos, stream: &mut Stream, cx: &mut Context) {
        while let Some(block) = &self.block
            && self.due <= time
        {
            let (index, part) = self.next;
            if cx.pool.outgrows_cache() {
                self.columns[usize::from(index)].prefetch();
                prefetch(&self.head[..]);
                prefetch(&self.checks[0]);
            }
            let timestamp = (cx.now / 1000 * 9 / 100) as u32; // 90 kHz
            let piece = PieceHeader { sequence: stream.sequence, timestamp, index, part };
            (cx.send)(ParityPacket { table: self, block, piece });
            cx.counters.parity += 1;
            stream.sequence = stream.sequence.wrapping_add(1);
            self.due += self.step;
            self.next = if part + 1 < block.parts { (index, part + 1) } else { (index + 1, 0) };
            if self.next.0 == block.count {
                self.block = None;
                self.columns.drain(..).for_each(|column| column.recycle(cx.pool));
            }
        }
    }
}
