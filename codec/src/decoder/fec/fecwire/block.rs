//! One block that parity has listed, and the parity that has come for it.
//!
//! Invariant: it keeps each parity packet once, and none after it is closed.

use super::copies::CoarseCopies;
use crate::{
    Nanos, Parity, Pool, block::BlockHeader, column::Column, decoder::context::Context,
    pool::Quota, pool::Reservation, sequence::ExtendedSeq,
};

/// One parity packet's share of the RS Data Table.
#[derive(Debug)]
pub(crate) struct ParityPart {
    pub index: u8,
    pub part: u8,
    pub column: Column,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    /// Plain media has yet to be matched to its list.
    Unmatched,
    /// It had too few columns at the last attempt.
    Short,
    /// It is worth an attempt, as soon as its media has had time to come.
    Ready,
    /// Complete or given up. It is kept a little longer, to recognise its remaining parity.
    Closed,
}

/// A block's vectors, which the next block reuses.
#[derive(Debug)]
pub(super) struct BlockStorage {
    /// Each column's packet number, less the base.
    offsets: Vec<u16>,
    /// For plain media, the known bits of each column's check value.
    fingerprints: Vec<u32>,
    parity: Vec<ParityPart>,
    /// This is there if the block is coarse.
    copies: Option<Box<CoarseCopies>>,
    _reservation: Reservation,
}

impl BlockStorage {
    pub fn new(cx: &mut Context) -> Option<Self> {
        let _reservation = cx.pool.reserve(size_of::<ListedBlock>() + 4096, Quota::Full)?;
        Some(Self {
            offsets: Vec::new(),
            fingerprints: Vec::new(),
            parity: Vec::new(),
            copies: None,
            _reservation,
        })
    }
}

/// When a block's first parity came.
#[derive(Debug, Clone, Copy)]
pub(super) struct Opening {
    pub time: Nanos,
    /// How many plain packets had arrived by then.
    pub arrivals: u64,
    /// Whether it came as the block closed: it had index 0, and no later block's had come.
    pub is_prompt: bool,
}

#[derive(Debug)]
pub(crate) struct ListedBlock {
    header: BlockHeader,
    /// Its first and last packets, as the run numbers them.
    base: ExtendedSeq,
    last: ExtendedSeq,
    progress: Progress,
    /// Whether one of its packets has been counted as lost.
    failed: bool,
    /// Columns that it lacked at the last attempt. With less parity, another is pointless.
    lacks: usize,
    /// The bits of the fingerprints that are known.
    mask: u32,
    /// A bit for each of its first 32 parity packets that has come.
    arrived: u32,
    /// These three are its [`Opening`].
    opened: Nanos,
    arrivals: u64,
    is_prompt: bool,
    storage: BlockStorage,
}

impl ListedBlock {
    pub(super) fn new(
        base: ExtendedSeq,
        parity: &Parity,
        opening: Opening,
        mut storage: BlockStorage,
    ) -> Self {
        let header = parity.block;
        storage.offsets.clear();
        storage.offsets.extend(parity.offsets().map(|offset| offset as u16));
        storage.fingerprints.clear();
        CoarseCopies::reset(&mut storage.copies, parity);
        let progress = if header.lists_by_fingerprint() {
            storage.fingerprints.resize(header.k.into(), 0);
            Progress::Unmatched
        } else {
            Progress::Short
        };
        let last = base + storage.offsets.last().map_or(0, |&offset| ExtendedSeq::from(offset));
        let Opening { time: opened, arrivals, is_prompt } = opening;
        Self {
            header,
            base,
            last,
            progress,
            failed: false,
            lacks: 0,
            mask: 0,
            arrived: 0,
            opened,
            arrivals,
            is_prompt,
            storage,
        }
    }

    pub fn header(&self) -> &BlockHeader {
        &self.header
    }

    pub fn base(&self) -> ExtendedSeq {
        self.base
    }

    pub fn last(&self) -> ExtendedSeq {
        self.last
    }

    pub fn stride(&self) -> usize {
        self.header.stride.into()
    }

    pub fn progress(&self) -> Progress {
        self.progress
    }

    pub fn opened(&self) -> Nanos {
        self.opened
    }

    /// How many plain packets had arrived when its first parity did.
    pub fn arrivals(&self) -> u64 {
        self.arrivals
    }

    pub(super) fn is_prompt(&self) -> bool {
        self.is_prompt
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failed
    }

    pub fn parity(&self) -> &[ParityPart] {
        &self.storage.parity
    }

    pub(super) fn copies(&self) -> Option<&CoarseCopies> {
        self.storage.copies.as_deref()
    }

    pub(super) fn copies_mut(&mut self) -> Option<&mut CoarseCopies> {
        self.storage.copies.as_deref_mut()
    }

    /// For plain media, the bits of each column's check value that are in [`Self::mask`].
    pub fn fingerprints(&self) -> &[u32] {
        &self.storage.fingerprints
    }

    pub fn mask(&self) -> u32 {
        self.mask
    }

    /// Whether the fingerprints are whole check values. One parity packet mostly has half of each.
    pub fn has_whole_list(&self) -> bool {
        self.mask == u32::MAX
    }

    /// Each column's packet number.
    pub fn numbers(
        &self,
    ) -> impl DoubleEndedIterator<Item = ExtendedSeq> + ExactSizeIterator + Clone {
        self.storage.offsets.iter().map(|&offset| self.base + ExtendedSeq::from(offset))
    }

    pub fn number(&self, column: usize) -> ExtendedSeq {
        self.base + ExtendedSeq::from(self.storage.offsets[column])
    }

    pub fn lists(&self, number: ExtendedSeq) -> bool {
        u16::try_from(number - self.base)
            .is_ok_and(|o| self.storage.offsets.binary_search(&o).is_ok())
    }

    /// Notes a parity packet, and says whether it is known to have come before.
    #[inline]
    pub(super) fn note_arrival(&mut self, parity: &Parity) -> bool {
        let place = u32::from(parity.index) * u32::from(self.header.parts) + u32::from(parity.part);
        let bit = 1u32.unbounded_shl(place);
        let is_copy = self.arrived & bit != 0;
        self.arrived |= bit;
        is_copy
    }

    /// Whether this parity packet would add anything.
    #[inline]
    pub(super) fn wants(&self, parity: &Parity) -> bool {
        let same = |own: &ParityPart| (own.index, own.part) == (parity.index, parity.part);
        self.progress != Progress::Closed && !self.storage.parity.iter().any(same)
    }

    #[inline]
    pub(super) fn add_parity(&mut self, parity: &Parity, column: Column) {
        self.storage.parity.push(ParityPart { index: parity.index, part: parity.part, column });
        self.ready_if_enough();
    }

    /// Adds a parity packet's fingerprints to the list. True if it is time to match the list: it
    /// has just become whole, or this is the block's `last` parity and no more of it will come.
    pub(super) fn add_fingerprints(&mut self, parity: &Parity, last: bool) -> bool {
        let own = self.storage.fingerprints.iter_mut();
        own.zip(parity.fingerprints()).for_each(|(own, new)| *own |= new);
        let was_whole = self.has_whole_list();
        self.mask |= parity.mask();
        if self.has_whole_list() && !was_whole {
            self.progress = Progress::Unmatched;
            return true;
        }
        self.progress == Progress::Unmatched && last
    }

    /// Notes that a slot has changed, which may have brought the block a column.
    #[inline]
    pub(super) fn note_change(&mut self, number: ExtendedSeq) {
        if self.progress == Progress::Short && (self.base..=self.last).contains(&number) {
            self.lacks = self.lacks.saturating_sub(1);
            self.ready_if_enough();
        }
    }

    fn ready_if_enough(&mut self) {
        if self.progress == Progress::Short && self.storage.parity.len() >= self.lacks {
            self.progress = Progress::Ready;
        }
    }

    pub(super) fn mark_matched(&mut self) {
        self.progress = Progress::Ready;
    }

    pub(super) fn mark_short(&mut self) {
        self.progress = Progress::Short;
    }

    /// Notes how many columns an attempt lacked. Fingerprints can stand in for columns of null
    /// packets, so a block that has them is worth another attempt after any change.
    pub(super) fn note_lacking(&mut self, columns: usize) {
        self.lacks = if self.mask == 0 { columns } else { 0 };
    }

    pub(super) fn mark_failed(&mut self) {
        self.failed = true;
    }

    pub(super) fn close(&mut self, pool: &mut Pool) {
        self.progress = Progress::Closed;
        self.storage.parity.drain(..).for_each(|part| part.column.recycle(pool));
        if let Some(copies) = self.copies_mut() {
            copies.clear(pool);
        }
    }

    pub(super) fn into_storage(mut self, pool: &mut Pool) -> BlockStorage {
        self.close(pool);
        self.storage
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        column::check_value,
        decoder::fixture::{Fixture, column, parity_of, plain},
        testing::rtp,
    };

    fn open(parity: &Parity, cx: &mut Context) -> ListedBlock {
        let opening = Opening { time: 0, arrivals: 0, is_prompt: true };
        ListedBlock::new(0, parity, opening, BlockStorage::new(cx).unwrap())
    }

    #[test]
    fn a_short_block_waits_for_as_many_columns_as_it_lacked() {
        let bytes = parity_of(3, 5, [0, 1, 2].map(rtp));
        let parity = Parity::parse(&bytes[0]).unwrap();
        Fixture::default().at(0, |cx| {
            let mut block = open(&parity, cx);
            block.note_lacking(2);
            block.add_parity(&parity, column(b"", cx));
            block.note_change(3);
            assert!(block.progress() == Progress::Short && !block.wants(&parity));
            block.note_change(2);
            assert_eq!(block.progress(), Progress::Ready);
        });
    }

    #[test]
    fn an_even_and_an_odd_index_make_a_whole_list() {
        let bytes = parity_of(2, 6, plain("AB"));
        let [even, odd, again] = [0, 1, 2].map(|index| Parity::parse(&bytes[index]).unwrap());
        Fixture::default().at(0, |cx| {
            let mut block = open(&even, cx);
            let matches = [even, odd, again].map(|parity| block.add_fingerprints(&parity, false));
            assert_eq!(matches, [false, true, false]);
            assert_eq!(block.fingerprints()[1], check_value(&plain("B")[0]));
        });
    }
}
