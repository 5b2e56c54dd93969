//! fecwire's own scheme: the blocks that parity has listed for a run.
//!
//! Invariant: a block's list is marked in the window as the block opens, `has_ready` is set
//! whenever a block is [`Progress::Ready`], and a block is counted as failed at most once.

mod block;
mod copies;
mod grid;
mod repair;
mod view;

use std::collections::VecDeque;

pub(crate) use block::ListedBlock;
use block::{BlockStorage, Opening, Progress};
pub(crate) use grid::{BlockGrid, ParityLink};
pub(crate) use repair::Placement;
pub(crate) use view::view_of;

use crate::{
    NEVER, Nanos, Parity,
    column::Column,
    decoder::{buffer::ReorderBuffer, context::Context, window::Window},
    kernel::cache::{prefetch, touch},
    pool::Quota,
    sequence::{ExtendedSeq, MAX_GAP},
};

/// Blocks that a run keeps track of at once.
const MAX_BLOCKS: usize = 512;

#[derive(Debug, Default)]
pub(crate) struct BlockSet {
    /// In the order in which they opened.
    blocks: VecDeque<ListedBlock>,
    has_ready: bool,
    /// False only if no block is [`Progress::Unmatched`].
    has_unmatched: bool,
    spare: Vec<BlockStorage>,
    grid: BlockGrid,
}

impl BlockSet {
    pub fn grid(&self) -> &BlockGrid {
        &self.grid
    }

    /// Whether any block is worth an attempt at repair.
    #[inline]
    pub fn has_ready(&self) -> bool {
        self.has_ready
    }

    pub fn unlink(&mut self, ssrc: u32) {
        self.grid.unlink(ssrc);
    }

    /// The index of a parity packet's block, if that is open.
    #[inline]
    pub fn find(&self, parity: &Parity) -> Option<usize> {
        let own = &parity.block;
        self.blocks
            .iter()
            .rposition(|block| block.header().base == own.base && block.header() == own)
    }

    /// Takes a parity packet that is of no more use: its block is closed, and it is no copy.
    #[inline]
    pub fn take_spare(&mut self, parity: &Parity) -> bool {
        let block = self.find(parity).map(|index| &mut self.blocks[index]);
        block.is_some_and(|block| {
            block.progress() == Progress::Closed && !block.note_arrival(parity)
        })
    }

    /// The blocks that had too few columns at their last attempt.
    pub fn short(&self) -> impl Iterator<Item = &ListedBlock> {
        self.blocks.iter().filter(|block| block.progress() == Progress::Short)
    }

    /// The oldest block whose list has yet to be matched to plain media.
    pub fn first_unmatched(&self) -> Option<&ListedBlock> {
        self.has_unmatched.then_some(())?;
        self.blocks.iter().find(|block| block.progress() == Progress::Unmatched)
    }

    /// The number before which the plain packet with this `order` belongs, if the path keeps the
    /// order. A block's parity follows its media, so that is known once each lane has closed a
    /// block since the packet came.
    pub fn end_after(&self, order: u64) -> Option<ExtendedSeq> {
        let closed_since = |block: &&ListedBlock| {
            block.is_prompt()
                && block.arrivals() >= order
                && block.progress() != Progress::Unmatched
        };
        let mut lanes = 0u64;
        let mut end = ExtendedSeq::MIN;
        self.blocks.iter().filter(closed_since).find_map(|block| {
            lanes |= 1 << block.base().rem_euclid(block.stride() as ExtendedSeq);
            end = end.max(block.last() + 1);
            (lanes.count_ones() as usize >= self.grid.lanes()).then_some(end)
        })
    }

    #[inline]
    pub fn prefetch(&self, is_parity: bool) {
        if let Some(oldest) = self.blocks.front() {
            prefetch(oldest);
        }
        if is_parity && let Some(newest) = self.blocks.back() {
            prefetch(newest);
        }
    }

    /// Takes in the list of a new block at `base`, and gives its index. The window must reach its
    /// last packet. `arrivals` is the number of plain packets that the flow has had.
    pub fn open(
        &mut self,
        base: ExtendedSeq,
        parity: &Parity,
        arrivals: u64,
        buffer: &mut ReorderBuffer,
        cx: &mut Context,
    ) -> Option<usize> {
        let stride = usize::from(parity.block.stride);
        let last = base + parity.last_offset() as ExtendedSeq;
        if cx.pool.exceeds_cpu_cache() {
            (base..=last).step_by(stride).filter_map(|n| buffer.window().get(n)).for_each(touch);
        }
        if self.blocks.len() == MAX_BLOCKS {
            self.drop_oldest(buffer, cx);
        }
        let storage = self.spare.pop().or_else(|| BlockStorage::new(cx))?;
        let is_prompt = parity.index == 0 && last + stride as ExtendedSeq >= buffer.window().end();
        let block =
            ListedBlock::new(base, parity, Opening { time: cx.now, arrivals, is_prompt }, storage);

        let from = base - ExtendedSeq::from(parity.block.lead).min(2 * MAX_GAP);
        mark_list(&block, from, buffer.window_mut());
        let next = buffer.playout().next();
        self.grid.note_block(&parity.block, base, last, next);
        // Parity goes out in order, so the lane's earlier blocks have had all of theirs.
        if let Some(since) = self.grid.advance_lane(base, stride, from) {
            let earlier = first_in_lane(since.max(next), base, stride)..from.min(base);
            buffer.window_mut().mark_parity_ended(earlier, stride, cx.now);
        }
        self.has_unmatched |= block.progress() == Progress::Unmatched;
        self.blocks.push_back(block);
        Some(self.blocks.len() - 1)
    }

    /// Adds a parity packet to the block at `index`. `None` if there is no memory for it.
    /// Otherwise, the block's base if its list of plain media should be matched now.
    #[inline]
    pub fn add_parity(
        &mut self,
        index: usize,
        parity: &Parity,
        head: &[u8],
        window: &mut Window,
        cx: &mut Context,
    ) -> Option<Option<ExtendedSeq>> {
        let block = &mut self.blocks[index];
        if block.note_arrival(parity) {
            cx.path.note_copied_parity(cx.now);
        }
        if !block.wants(parity) {
            return Some(None);
        }
        block.add_parity(parity, Column::copy_of(parity.data, head, cx.pool, Quota::Full)?);
        self.has_ready |= block.progress() == Progress::Ready;
        let header = &parity.block;
        let is_last = (parity.index + 1, parity.part + 1) == (header.count, header.parts);
        if is_last {
            window.mark_parity_ended(block.base()..block.last() + 1, block.stride(), cx.now);
        }
        let matches = header.lists_by_fingerprint() && block.add_fingerprints(parity, is_last);
        self.has_unmatched |= matches;
        Some(matches.then_some(block.base()))
    }

    /// Calls `match_list` for each of the `chosen` blocks whose list is still unmatched. That gives
    /// whether the block may need a repair.
    #[inline]
    pub fn match_lists(
        &mut self,
        chosen: impl Fn(&ListedBlock) -> bool,
        cx: &mut Context,
        mut match_list: impl FnMut(&ListedBlock, &mut Context) -> bool,
    ) {
        if !std::mem::take(&mut self.has_unmatched) {
            return;
        }
        for block in self.blocks.iter_mut().filter(|b| b.progress() == Progress::Unmatched) {
            if !chosen(block) {
                self.has_unmatched = true;
            } else if match_list(block, cx) {
                block.mark_matched();
                self.has_ready = true;
            } else {
                block.close(cx.pool);
            }
        }
    }

    /// The slot with this number has changed: the blocks around it may be worth another attempt.
    pub fn note_change(&mut self, number: ExtendedSeq) {
        for block in &mut self.blocks {
            block.note_change(number);
            self.has_ready |= block.progress() == Progress::Ready;
        }
    }

    /// The packet with this number has been counted as lost.
    pub fn note_lost(&mut self, number: ExtendedSeq) {
        let open = self.blocks.iter_mut().filter(|block| block.progress() != Progress::Closed);
        open.filter(|block| block.lists(number)).for_each(ListedBlock::mark_failed);
    }

    /// See [`super::Fec::repair`].
    #[inline]
    pub fn repair(
        &mut self,
        buffer: &mut ReorderBuffer,
        placement: &mut impl Placement,
        hurry: bool,
        cx: &mut Context,
    ) -> Nanos {
        if !self.has_ready {
            return NEVER;
        }
        // Parity can overtake its media, so a packet is not lost until a later one has come, or
        // the flow has gone quiet.
        let quiet = buffer.arrivals().last_time() + cx.grace();
        let passed =
            if cx.now < quiet && !hurry { buffer.arrivals().highest() } else { ExtendedSeq::MAX };
        self.has_ready = false;
        for block in self.blocks.iter_mut().filter(|block| block.progress() == Progress::Ready) {
            if block.last() > passed {
                self.has_ready = true;
            } else if repair::attempt(block, buffer, placement, cx) {
                block.close(cx.pool);
            } else {
                view::keep(block, buffer.window(), false, cx);
                block.mark_short();
            }
        }
        if self.has_ready { quiet } else { NEVER }
    }

    /// Drops old blocks: those that are closed, or that no output waits for any more.
    #[inline]
    pub fn drop_finished(&mut self, buffer: &ReorderBuffer, cx: &mut Context) {
        while let Some(oldest) = self.blocks.front() {
            let done =
                oldest.progress() == Progress::Closed || oldest.last() < buffer.playout().next();
            let superseded = self.blocks.len() > 2 * oldest.stride() + 2;
            if !(done && superseded || oldest.last() < buffer.window().front()) {
                break;
            }
            self.drop_oldest(buffer, cx);
        }
    }

    pub fn clear(&mut self, buffer: &ReorderBuffer, cx: &mut Context) {
        while !self.blocks.is_empty() {
            self.drop_oldest(buffer, cx);
        }
    }

    fn drop_oldest(&mut self, buffer: &ReorderBuffer, cx: &mut Context) {
        let Some(block) = self.blocks.pop_front() else { return };
        if block.progress() != Progress::Closed && buffer.arrivals().count() > 0 {
            let has_gap = block.numbers().any(|number| buffer.window().is_missing(number));
            cx.counters.failed_blocks += u64::from(block.has_failed() || has_gap);
        }
        self.spare.push(block.into_storage(cx.pool));
    }
}

/// Marks which of the lane's numbers from `from` the encoder saw, and which it did not.
fn mark_list(block: &ListedBlock, from: ExtendedSeq, window: &mut Window) {
    block.numbers().for_each(|number| window.mark_listed(number, block.arrivals() + 1));
    let full_span = (usize::from(block.header().k) * block.stride()) as ExtendedSeq;
    let skips_nothing = block.last() - from < full_span && from <= block.base();
    if skips_nothing {
        return;
    }
    for number in
        (first_in_lane(from, block.base(), block.stride())..block.last()).step_by(block.stride())
    {
        if let Some(slot) = window.get_mut(number) {
            slot.mark_skipped();
        }
    }
}

/// The first number from `from` that is in the same lane as `member`.
fn first_in_lane(from: ExtendedSeq, member: ExtendedSeq, stride: usize) -> ExtendedSeq {
    from + (member - from).rem_euclid(stride as ExtendedSeq)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        decoder::{
            fixture::{Fixture, buffer_with, parity_of},
            slot::{RebuiltPacket, SlotState},
        },
        testing::rtp,
    };

    struct IntoSlot;

    impl Placement for IntoSlot {
        fn place(
            &mut self,
            packet: RebuiltPacket,
            _: &ListedBlock,
            buffer: &mut ReorderBuffer,
            cx: &mut Context,
        ) -> bool {
            buffer.insert_rebuilt(packet, cx)
        }
    }

    /// Gives the blocks all parity of `media`, as one block with two parity columns, and repairs.
    fn repair(media: [Vec<u8>; 4], buffer: &mut ReorderBuffer, cx: &mut Context) -> BlockSet {
        let mut blocks = BlockSet::default();
        for bytes in parity_of(4, 6, media) {
            let parity = Parity::parse(&bytes).unwrap();
            let index = blocks.find(&parity).or_else(|| blocks.open(0, &parity, 0, buffer, cx));
            blocks.add_parity(index.unwrap(), &parity, &[], buffer.window_mut(), cx).unwrap();
        }
        blocks.repair(buffer, &mut IntoSlot, false, cx);
        blocks
    }

    #[test]
    fn listed_gaps_are_repaired_and_skipped_numbers_were_never_sent() {
        let mut fixture = Fixture::default();
        fixture.at(0, |cx| {
            let mut buffer = buffer_with(&[0, 4], cx);
            repair([0, 1, 3, 4].map(rtp), &mut buffer, cx);
            assert_eq!(buffer.window().get(2).unwrap().state(), SlotState::NeverSent);
            buffer.release_before(5, cx, |_, _| {});
        });
        assert_eq!(fixture.sent(), [0, 1, 3, 4].map(rtp));
    }

    #[test]
    fn a_repair_from_a_wrong_packet_is_rejected_and_the_block_fails_once() {
        Fixture::default().at(0, |cx| {
            let mut media = [0, 1, 2, 3].map(rtp);
            media[3][20] ^= 1;
            let mut buffer = buffer_with(&[0, 2, 3], cx);
            repair(media, &mut buffer, cx).clear(&buffer, cx);
            assert!(buffer.window().get(1).unwrap().has_parity_ended());
            assert_eq!((cx.counters.rejected_repairs, cx.counters.failed_blocks), (1, 1));
        });
    }
}
