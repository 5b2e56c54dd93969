//! One of a run's `depth` Network Data Tables, and when to close it.
//!
//! Invariant: the table is in order of number, and a block sends all its parity before the next
//! block of the lane sends any.

use super::{BlockContext, CodeParameters, rs_table::RsDataTable, stream::ParityStream};
use crate::{
    MILLISECOND, NEVER, Nanos,
    block::max_span,
    column::Column,
    kernel::cache::{prefetch, prefetch_after},
    sequence::ExtendedSeq,
};

/// A full table with a hole waits this long, or for this many more packets, in case the missing
/// one was only overtaken. Its parity would tell the decoder that the packet never existed.
const HOLE_WAIT: Nanos = 10 * MILLISECOND;
const HOLE_WAIT_PACKETS: usize = 16;

/// A media packet in its table.
#[derive(Debug)]
pub(super) struct TableEntry {
    pub number: ExtendedSeq,
    pub check: u32,
    /// The longest parity payload that fits behind this packet's headers.
    pub room: u16,
    pub column: Column,
}

#[derive(Debug, Default)]
pub(super) struct Lane {
    /// The Network Data Table, in order of number.
    table: Vec<TableEntry>,
    /// When to close it, if it is not empty.
    close_at: Nanos,
    opened: Nanos,
    /// The first number that no closed block accounts for, and when the last block closed.
    previous: Option<(ExtendedSeq, Nanos)>,
    parity: RsDataTable,
}

impl Lane {
    /// An upper bound on a lane's memory, without its columns.
    pub fn size(code: &CodeParameters) -> usize {
        size_of::<Self>() + 2 * (code.n + HOLE_WAIT_PACKETS) * (size_of::<TableEntry>() + 4)
    }

    #[inline]
    pub fn add(&mut self, entry: TableEntry, stream: &mut ParityStream, cx: &mut BlockContext) {
        let CodeParameters { k, depth, block_time, .. } = *cx.code;
        if let (Some(first), Some(last)) = (self.table.first(), self.table.last()) {
            let span = (entry.number.max(last.number) - entry.number.min(first.number)) as usize;
            if span >= k * depth && span >= max_span(depth) * depth {
                if entry.number < first.number {
                    cx.counters.unprotected += 1;
                    return entry.column.recycle(cx.pool);
                }
                self.close_all(stream, cx);
            }
        }
        if self.table.is_empty() {
            self.opened = cx.now;
            self.close_at = cx.now + block_time;
        }
        match self.table.last() {
            Some(last) if last.number > entry.number => {
                let at = self.table.partition_point(|other| other.number < entry.number);
                self.table.insert(at, entry);
            }
            _ => self.table.push(entry),
        }

        if self.table.len() >= k {
            let from = self.previous.map_or(stream.lowest(), |(from, _)| from);
            let whole = self.table[k - 1].number - from < (k * depth) as ExtendedSeq;
            let waited = self.table.len() >= k + HOLE_WAIT_PACKETS;
            self.close_at = self.close_at.min(cx.now + if whole || waited { 0 } else { HOLE_WAIT });
        }
    }

    #[inline]
    pub fn deadline(&self) -> Nanos {
        self.parity.deadline().min(if self.table.is_empty() { NEVER } else { self.close_at })
    }

    #[inline]
    pub fn prefetch(&self) {
        if let Some(first) = self.table.first() {
            prefetch(&first.number);
        }
        prefetch_after(self.table.last());
    }

    #[inline]
    pub fn prefetch_parity(&self, now: Nanos, step: usize) {
        self.parity.prefetch(now, step);
    }

    /// The payload with this sequence number, if it is in the open block.
    pub fn packet(&self, sequence: u16) -> Option<&[u8]> {
        let entry = self.table.iter().find(|entry| entry.number as u16 == sequence)?;
        Some(entry.column.packet().payload)
    }

    #[inline]
    pub fn poll(&mut self, stream: &mut ParityStream, cx: &mut BlockContext) {
        while !self.table.is_empty() && cx.now >= self.close_at {
            self.close(stream, cx);
        }
        self.parity.send_until(cx.now, stream, cx);
    }

    pub fn finish(&mut self, stream: &mut ParityStream, cx: &mut BlockContext) {
        self.close_all(stream, cx);
        self.parity.send_until(NEVER, stream, cx);
    }

    fn close_all(&mut self, stream: &mut ParityStream, cx: &mut BlockContext) {
        while !self.table.is_empty() {
            self.close(stream, cx);
        }
    }

    /// Makes a block of the first K packets, or of all if there are fewer.
    fn close(&mut self, stream: &mut ParityStream, cx: &mut BlockContext) {
        let CodeParameters { k: full, depth, block_time, .. } = *cx.code;
        // Blocks send their parity in order: the decoder gives a block up when it sees the next.
        self.parity.send_until(NEVER, stream, cx);
        let k = self.table.len().min(full);
        let (from, since) = self.previous.unwrap_or((stream.lowest(), self.opened));
        // Parity is spread over half the time between blocks. That avoids a burst, and adds little
        // to the repair delay.
        let spread = (cx.now - since).min(block_time) / 2;
        // A decoder must know how the first epoch went in time to join the second.
        let has_epochs = cx.code.retention.later_epochs() > 0;
        let spread = if has_epochs { spread.min(cx.code.retention.epoch() / 4) } else { spread };
        let first = self.previous.is_none();
        let coded = self.parity.fill(&mut self.table[..k], (from, first), spread, stream, cx);

        let next = from.max(self.table[k - 1].number + depth as ExtendedSeq);
        self.previous = Some((next, cx.now));
        let entries = self.table.drain(..k);
        if coded && cx.code.retention.keep_for() > 0 {
            let cache = cx.cache.get_or_insert_default();
            let columns = entries.map(|entry| (entry.number, entry.column));
            cache.insert(cx.now, self.parity.listing(), columns, &cx.code.retention, cx.pool);
        } else {
            entries.for_each(|entry| entry.column.recycle(cx.pool));
        }
        self.opened = cx.now;
        let wait = if self.table.len() >= full { 0 } else { block_time.saturating_sub(HOLE_WAIT) };
        self.close_at = cx.now + wait;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Encoder, Packet, Pool, Protection, testing};

    #[test]
    fn a_full_table_closes_at_once_unless_it_has_a_hole() {
        for (numbers, closes) in [([0, 1, 2], 0), ([0, 1, 3], HOLE_WAIT)] {
            let mut encoder = Encoder::new(Protection::new(3, 4).unwrap(), 5000);
            let mut pool = Pool::new(1 << 20);
            for payload in numbers.map(testing::rtp) {
                encoder.media(0, Packet::bare(&payload), 1472, &mut pool, &mut |_| panic!());
            }
            assert_eq!(encoder.deadline(), Some(closes));
        }
    }
}
