//! A block in memory, from which any of its parity columns can be made. A decoder's block may have
//! gaps, and then gives only combinations of the packets that it has.
//!
//! Invariant: `columns` has an entry for every packet of `listing`, in order, and each column is
//! padded to the block's length. If the block is whole, no entry is empty.

use std::ops::Range;

use super::{
    BlockHeader, BlockListing, BlockView, Combination, ParityPacket, PartHeader, Request,
    combination::index_of_serial,
};
use crate::{
    Kernel, Nanos, Packet, Pool,
    code::{Columns, MAX_COLUMNS},
    column::Column,
    field::CAUCHY,
    pool::{LINE, Quota},
    sequence::ExtendedSeq,
};

#[derive(Debug, Default)]
pub(crate) struct HeldBlock {
    listing: BlockListing,
    /// Each packet's number less the base, and its column.
    columns: Vec<(u16, Option<Column>)>,
    /// Whether it has all of its packets, and they are known to be the encoder's.
    is_whole: bool,
    /// The next parity index that nobody has had.
    next_index: usize,
    /// When the last few requests were answered, and with how many columns.
    answers: [(Nanos, usize); 4],
}

/// Where a held block's parity goes.
pub(crate) struct ParitySink<'a> {
    pub now: Nanos,
    pub kernel: Kernel,
    /// The parity stream's next RTP sequence number.
    pub sequence: &'a mut u16,
    pub pool: &'a mut Pool,
    pub send: &'a mut dyn FnMut(ParityPacket),
}

impl HeldBlock {
    /// Takes a block into an empty value. Answers to requests start at `next_index`.
    pub fn fill(
        &mut self,
        listing: &BlockListing,
        columns: impl Iterator<Item = (ExtendedSeq, Column)>,
        next_index: usize,
    ) {
        let offset = |number| (number as u32).wrapping_sub(listing.header().base) as u16;
        self.listing.copy_from(listing);
        self.columns.extend(columns.map(|(number, column)| (offset(number), Some(column))));
        self.is_whole = true;
        self.next_index = next_index;
        self.answers = Default::default();
    }

    /// Takes a copy of what a decoder has of a block, in place of any earlier copy.
    pub fn copy(&mut self, view: &BlockView, is_verified: bool, pool: &mut Pool) {
        let header = view.header;
        self.clear(pool);
        for packet in &view.packets {
            let copy = packet.held.and_then(|(check, column)| {
                let packet = Packet::bare(column.packet().payload);
                let mut copy = Column::media(packet, check, pool, Quota::Half)?;
                copy.pad(header.length.into(), pool).then_some(copy)
            });
            self.columns.push((packet.offset, copy));
        }
        self.is_whole = is_verified && self.packets() == view.packets.len();
        let checks = view.packets.iter().map(|own| (own.offset.into(), view.listed_check(own)));
        self.listing.list(checks, header.stride.into());
        view.recipe.clone_into(self.listing.recipe_mut());
        let model = view.packets.iter().find_map(|packet| packet.held);
        self.listing.set_headers(*header, model.map_or(&[], |(_, column)| column.head()));
        self.next_index = header.count.into();
        self.answers = Default::default();
    }

    /// How many of its packets it has.
    pub fn packets(&self) -> usize {
        self.columns.iter().filter(|(_, column)| column.is_some()).count()
    }

    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// Gives the columns back, and keeps the vectors for the next block.
    pub fn clear(&mut self, pool: &mut Pool) {
        self.columns.drain(..).filter_map(|(_, column)| column).for_each(|own| own.recycle(pool));
    }

    pub fn header(&self) -> &BlockHeader {
        self.listing.header()
    }

    /// Whether the block accounts for this number of this stream, by listing it or leaving it out.
    pub fn accounts_for(&self, (stream, number): (u32, u32)) -> bool {
        let header = self.header();
        let offset = number.wrapping_sub(header.base) as i32;
        let last = self.columns.last().map_or(0, |last| last.0.into());
        header.ssrc == stream
            && (-i32::from(header.lead.max(0))..=last).contains(&offset)
            && offset % i32::from(header.stride) == 0
    }

    pub fn packet(&self, sequence: u16) -> Option<&[u8]> {
        let offset = sequence.wrapping_sub(self.header().base as u16);
        let at = self.columns.binary_search_by_key(&offset, |column| column.0).ok()?;
        let Packet { payload, tail, .. } = self.columns[at].1.as_ref()?.packet();
        // An encoder keeps the original of a coarse column as its tail.
        if self.header().coarse.is_some() {
            (!tail.is_empty()).then_some(tail)
        } else {
            Some(payload)
        }
    }

    /// Puts a combination's bytes in `out`. `None` if it names no column, or one that is not here.
    pub fn combine(
        &self,
        combination: &Combination,
        kernel: Kernel,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let length = usize::from(self.header().length);
        let index = index_of_serial(combination.serial, self.columns.len());
        let mut factors = [0; 256];
        let mut inputs = Columns::<&[u8]>::new();
        for j in combination.columns.columns().map(usize::from) {
            factors[inputs.len()] = CAUCHY[index][j];
            inputs.push(self.columns.get(j)?.1.as_ref()?.bytes(0..length));
        }
        out.clear();
        out.extend_from_slice(inputs.first()?);
        if inputs.len() > 1 {
            kernel.multiply(&[factors], &inputs, &mut [out]);
        }
        Some(())
    }

    /// Sends the parity column that has a combination's serial number, as [`Self::send_columns`].
    pub fn send_serial(&self, serial: u8, out: &mut ParitySink) -> usize {
        let index = index_of_serial(serial, self.columns.len());
        self.send_columns(index..index + 1, out)
    }

    /// See [`super::Supplier::supply`].
    pub fn answer(
        &mut self,
        request: &Request,
        limit: usize,
        out: &mut ParitySink,
    ) -> (usize, usize) {
        let recent = self.answers.iter().filter(|(time, _)| out.now < time + request.round_trip);
        let indexes = MAX_COLUMNS - self.columns.len();
        let wanted = request.columns.min(indexes).saturating_sub(recent.map(|a| a.1).sum());
        let parts = usize::from(self.header().parts);
        let count = wanted.min(limit / parts);
        let mut sent = 0;
        for _ in 0..count {
            // When all have been sent, the oldest are the likeliest to be of use.
            let index = self.next_index % indexes;
            sent += self.send_columns(index..index + 1, out);
            self.next_index = index + 1;
        }
        // An answer with no round trip is for its requester alone, and helps no other.
        if count > 0 && request.round_trip > 0 {
            self.answers.rotate_right(1);
            self.answers[0] = (out.now, count);
        }
        (sent, (wanted - count) * parts)
    }

    /// Makes and sends these parity columns, and says how many packets that took.
    pub fn send_columns(&self, indexes: Range<usize>, out: &mut ParitySink) -> usize {
        if !self.is_whole {
            return 0;
        }
        let header = self.header();
        let rows = 0..usize::from(header.length).next_multiple_of(LINE);
        let Some(mut parity) = Column::blank(rows.end, (&[], &[]), out.pool, Quota::Full) else {
            return 0;
        };
        let columns = self.columns.iter().filter_map(|(_, column)| column.as_ref());
        let media: Columns<&[u8]> = columns.map(|column| column.bytes(rows.clone())).collect();
        for index in indexes.clone() {
            out.kernel.multiply(&CAUCHY[index..], &media, &mut [parity.bytes_mut(rows.clone())]);
            for part in 0..header.parts {
                let own = PartHeader::next(out.sequence, out.now, (index as u8, part));
                (out.send)(ParityPacket::part(&self.listing, own, parity.bytes(rows.clone())));
            }
        }
        parity.recycle(out.pool);
        indexes.len() * usize::from(header.parts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Packet, Parity, column::check_value, testing};

    /// A block of packet 10 alone, put together with no encoder.
    fn held(pool: &mut Pool) -> HeldBlock {
        let payload = testing::rtp(10);
        let check = check_value(&payload);
        let column = Column::media(Packet::bare(&payload), check, pool, Quota::Full).unwrap();
        let mut listing = BlockListing::default();
        listing.list([(0, check)].into_iter(), 1);
        let length = column.len() as u16;
        let header = BlockHeader {
            ssrc: 5,
            k: 1,
            stride: 1,
            base: 10,
            lead: 2,
            length,
            parts: 1,
            ..Default::default()
        };
        listing.set_headers(header, &[]);
        let mut block = HeldBlock::default();
        block.fill(&listing, [(10, column)].into_iter(), 3);
        block
    }

    #[test]
    fn a_block_accounts_for_its_packets_and_the_numbers_skipped_before_them() {
        let block = held(&mut Pool::new(1 << 20));
        let numbers: Vec<u32> = (0..20).filter(|&n| block.accounts_for((5, n))).collect();
        assert_eq!(numbers, [8, 9, 10]);
        assert!(!block.accounts_for((6, 10)));
        assert_eq!(block.packet(10), Some(&testing::rtp(10)[..]));
    }

    #[test]
    fn answers_are_fresh_and_count_what_is_still_on_its_way() {
        let pool = &mut Pool::new(1 << 20);
        let mut block = held(pool);
        let mut indexes = Vec::new();
        let send = &mut |p: ParityPacket| indexes.push(Parity::parse(&p.to_vec()).unwrap().index);
        let mut out =
            ParitySink { now: 100, kernel: Kernel::default(), sequence: &mut 0, pool, send };
        let request = Request { block: (5, 10), columns: 3, round_trip: 50 };
        assert_eq!(block.answer(&request, 2, &mut out), (2, 1));
        assert_eq!(block.answer(&request, 9, &mut out), (1, 0));
        out.now = 150;
        assert_eq!(block.answer(&request, 9, &mut out), (3, 0));
        assert_eq!(indexes, [3, 4, 5, 6, 7, 8]);
    }
}
