//! The stream that a node holds: the blocks that are still to leave, and before them some that have
//! left, which slower peers may ask for.
//!
//! Invariant: the slots before the cursor are gone, and none after it is. Slots that were received
//! stay in the order in which they came.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use super::{
    block::{self, PcrBlock, SlotKind, TsSlot},
    pacing::Pacer,
    packet::{self, Fingerprint, TsBytes, pcr_interval},
    store::PacketStore,
};
use crate::{MILLISECOND, Nanos, SECOND};

/// A fetched packet that was due longer ago than this is not sent.
const GRACE: Nanos = 50 * MILLISECOND;

/// The most lists of slots that are kept for use again.
const SPARE_LISTS: usize = 64;

/// What [`Timeline::release`] reports.
pub enum Leaving<'a> {
    Slot(&'a TsSlot, &'a [u8]),
    /// All of this block has left. The next is due this long after its stamp was.
    Block(&'a PcrBlock, Nanos),
}

pub struct Timeline {
    /// The last block is open: what comes next is added to it.
    blocks: VecDeque<PcrBlock>,
    /// The block and the slot that leave next.
    cursor: (usize, usize),
    store: PacketStore,
    pacer: Pacer,
    /// For each PID, the last packet that is no longer held. It has no bytes.
    forgotten: BTreeMap<u16, TsSlot>,
    spare: Vec<Vec<TsSlot>>,
    /// How many blocks have closed since [`Self::take_closed`].
    closed: usize,
}

impl Timeline {
    pub fn new(latency: Nanos) -> Self {
        Self {
            blocks: VecDeque::new(),
            cursor: (0, 0),
            store: PacketStore::default(),
            pacer: Pacer::new(latency),
            forgotten: BTreeMap::new(),
            spare: Vec::new(),
            closed: 0,
        }
    }

    pub fn latency(&self) -> Nanos {
        self.pacer.latency()
    }

    /// How long a block is kept after it has left.
    fn retention(&self) -> Nanos {
        self.latency().max(SECOND)
    }

    pub fn memory(&self) -> usize {
        self.store.in_use() * (size_of::<TsBytes>() + size_of::<TsSlot>())
            + self.blocks.len() * size_of::<PcrBlock>()
    }

    pub fn blocks(&self) -> &VecDeque<PcrBlock> {
        &self.blocks
    }

    pub fn block_mut(&mut self, index: usize) -> &mut PcrBlock {
        &mut self.blocks[index]
    }

    /// The blocks that have not yet left in full.
    pub fn waiting(&self) -> Range<usize> {
        self.cursor.0..self.blocks.len()
    }

    /// The blocks that have closed since the last call.
    pub fn take_closed(&mut self) -> Range<usize> {
        let open = self.blocks.len().saturating_sub(1);
        open.saturating_sub(std::mem::take(&mut self.closed))..open
    }

    pub fn bytes(&self, slot: &TsSlot) -> &TsBytes {
        self.store.get(slot.bytes)
    }

    /// Stores bytes that came at this time, or were fetched. The slot must then be put in a block.
    #[inline]
    pub fn new_slot(&mut self, kind: SlotKind, bytes: &[u8], arrived: Option<Nanos>) -> TsSlot {
        let index = self.store.put(bytes);
        let print = match kind {
            SlotKind::Packet => Fingerprint::of(self.store.get(index)),
            _ => Fingerprint::default(),
        };
        TsSlot {
            kind,
            print,
            bytes: index,
            len: bytes.len() as u8,
            input_len: if arrived.is_some() { bytes.len() as u8 } else { 0 },
            arrived,
            due: arrived.map_or(0, |arrived| arrived + self.latency()),
            is_distinct: false,
            is_loose: false,
            is_doubtful: false,
            is_gone: false,
        }
    }

    /// Frees the bytes of a slot that a repair has taken out.
    pub fn discard(&mut self, slot: TsSlot) {
        self.store.free(slot.bytes);
    }

    /// Adds a received slot at the end.
    #[inline]
    pub fn push(&mut self, slot: TsSlot) {
        let longest = self.latency() + self.retention();
        match self.blocks.back_mut() {
            Some(open) if !slot.is_stamp() && slot.due < open.due() + longest => open.push(slot),
            _ => self.open_block(slot),
        }
    }

    fn open_block(&mut self, mut first: TsSlot) {
        let mut clock = None;
        if let (true, Some(arrived)) = (first.is_stamp(), first.arrived)
            && let Some(pcr) = packet::pcr(self.bytes(&first))
            && let Some(due) = self.pacer.read(arrived, first.print, pcr)
        {
            first.due = due;
            clock = Some(pcr);
        }
        let index = self.blocks.len();
        self.blocks.push_back(PcrBlock::new(self.spare.pop().unwrap_or_default(), first, clock));
        self.closed += usize::from(index > 0);
        if clock.is_some() && index > 0 {
            let blocks =
                self.clock_before(index - 1).unwrap_or(self.cursor.0.min(index - 1))..index;
            let margin = self.space(blocks.clone());
            // A loss makes the packets before it look early too.
            if margin >= 0 || !block::has_visible_loss(self.slots(blocks)) {
                self.pacer.note_margin(margin);
            }
        }
    }

    /// Marks the last slot as doubtful.
    pub fn doubt_last(&mut self) {
        if let Some(slot) = self.blocks.back_mut().and_then(|open| open.slots_mut().last_mut()) {
            slot.is_doubtful = true;
        }
    }

    /// The block with this stamp. If a stream is played in a loop, it is the one that is the
    /// fewest blocks away from the time `near`.
    pub fn find(&self, stamp: Fingerprint, near: Nanos) -> Option<usize> {
        let middle = self.blocks.partition_point(|block| block.due() < near);
        let mut outwards =
            (0..self.blocks.len()).flat_map(|step| [middle + step, middle.wrapping_sub(step + 1)]);
        let has_stamp =
            |&at: &usize| self.blocks.get(at).is_some_and(|own| own.stamp() == Some(stamp));
        outwards.find(has_stamp)
    }

    /// The stamp that ends a run of blocks, if there is one.
    pub fn end_stamp(&self, blocks: &Range<usize>) -> Option<&TsSlot> {
        self.blocks.get(blocks.end).map(|next| &next.slots()[0]).filter(|slot| slot.is_stamp())
    }

    /// The slots of a run of blocks, and the stamp that ends it.
    pub fn slots(&self, blocks: Range<usize>) -> impl Iterator<Item = &TsSlot> {
        let end = self.end_stamp(&blocks);
        self.blocks.range(blocks).flat_map(PcrBlock::slots).chain(end)
    }

    /// The packets before a run of blocks, the nearest first. Those at the far end have no bytes.
    pub fn packets_before(&self, blocks: &Range<usize>) -> impl Iterator<Item = &TsSlot> {
        let held = self.blocks.range(..blocks.start).flat_map(PcrBlock::slots).rev();
        held.filter(|slot| slot.is_packet()).chain(self.forgotten.values())
    }

    /// The packets after those of [`Self::slots`].
    pub fn packets_after(&self, blocks: &Range<usize>) -> impl Iterator<Item = &TsSlot> {
        let later = self.blocks.range(blocks.end..).flat_map(PcrBlock::slots);
        later.skip(usize::from(self.end_stamp(blocks).is_some())).filter(|slot| slot.is_packet())
    }

    /// Puts repaired slots in the place of those of [`Self::slots`], split at their stamps. Gives
    /// the blocks that they make, and how many fetched packets have come too late to be sent.
    pub fn replace(
        &mut self,
        now: Nanos,
        old: Range<usize>,
        mut slots: Vec<TsSlot>,
    ) -> (Range<usize>, u64) {
        slots.truncate(slots.len() - usize::from(self.end_stamp(&old).is_some()));
        let mut later = self.blocks.split_off(old.end);
        let mut clocks = Vec::new();
        for block in self.blocks.split_off(old.start) {
            clocks.extend(block.stamp().zip(block.clock()));
            self.recycle(block.into_slots());
        }
        for slot in slots {
            match self.blocks.range_mut(old.start..).last() {
                Some(block) if !slot.is_stamp() => block.push(slot),
                _ => {
                    let is_clock = self.pacer.is_clock(slot.print.pid()) && slot.is_fetched()
                        || clocks.iter().any(|&(stamp, _)| stamp == slot.print);
                    let clock = packet::pcr(self.bytes(&slot)).filter(|_| is_clock);
                    let room = self.spare.pop().unwrap_or_default();
                    self.blocks.push_back(PcrBlock::new(room, slot, clock));
                }
            }
        }
        let new = old.start..self.blocks.len();
        self.blocks.append(&mut later);
        self.pace_repair(new.clone());
        let late = if self.cursor.0 >= old.start { self.move_cursor(now, new.clone()) } else { 0 };
        (new, late)
    }

    /// Passes over the fetched slots whose turn is past, and finds the next slot to leave again.
    fn move_cursor(&mut self, now: Nanos, repaired: Range<usize>) -> u64 {
        let mut late = 0;
        let mut is_passed = self.end_stamp(&repaired).is_some_and(|slot| slot.is_gone);
        let blocks = self.blocks.range_mut(repaired.clone());
        for slot in blocks.flat_map(PcrBlock::slots_mut).rev() {
            is_passed |= slot.is_gone;
            if is_passed && !slot.is_gone {
                slot.is_gone = true;
                late += u64::from(slot.is_packet());
            }
        }
        let blocks = self.blocks.range_mut(repaired.clone());
        for slot in blocks.flat_map(PcrBlock::slots_mut).filter(|slot| !slot.is_gone) {
            if slot.input_len > 0 || slot.due + GRACE >= now {
                break;
            }
            slot.is_gone = true;
            late += u64::from(slot.is_packet());
        }
        for index in repaired.start..self.blocks.len() {
            let slots = self.blocks[index].slots();
            self.cursor = (index, slots.partition_point(|slot| slot.is_gone));
            if self.cursor.1 < slots.len() {
                break;
            }
        }
        late
    }

    /// The last block up to this one whose stamp paces the output, if it is recent enough to matter.
    fn clock_before(&self, index: usize) -> Option<usize> {
        let due = self.blocks[index].due();
        let near = (0..=index).rev().take_while(|&at| self.blocks[at].due() + SECOND > due);
        near.into_iter().find(|&at| self.blocks[at].clock().is_some())
    }

    /// Times the fetched stamps by their PCRs, and then spaces the packets around them.
    fn pace_repair(&mut self, repaired: Range<usize>) {
        let last = self.blocks.len();
        let has_clock = |&at: &usize| self.blocks[at].clock().is_some();
        let end = (repaired.end..last).find(has_clock).unwrap_or(last);
        let mut start = self.clock_before(repaired.start).unwrap_or(repaired.start);
        for index in repaired.start + 1..repaired.end {
            let Some(pcr) = self.blocks[index].clock() else { continue };
            if self.blocks[index].slots()[0].is_fetched() {
                let from = &self.blocks[start];
                let due = from.clock().map(|earlier| from.due() + pcr_interval(earlier, pcr));
                let Some(due) = due.filter(|&due| due <= self.end_time(end)) else { continue };
                self.blocks[index].slots_mut()[0].due = due;
            }
            self.space(start..index);
            start = index;
        }
        self.space(start..end);
    }

    /// When the block at this index is due or, past the end, the last slot that was received.
    fn end_time(&self, index: usize) -> Nanos {
        let last = || self.blocks.back().and_then(|open| open.slots().last()).map_or(0, |s| s.due);
        self.blocks.get(index).map_or_else(last, PcrBlock::due)
    }

    /// Spaces the slots of these blocks evenly, from the first of them to the stamp that follows.
    /// Gives the least by which such an even time is before the end of a slot's latency.
    fn space(&mut self, blocks: Range<usize>) -> i64 {
        let [start, end] = [self.blocks[blocks.start].due(), self.end_time(blocks.end)];
        let takes_time = |slot: &TsSlot| slot.kind != SlotKind::Removed;
        let all = self.blocks.range(blocks.clone()).flat_map(PcrBlock::slots);
        let count = all.filter(|slot| takes_time(slot)).count().max(1) as u64;
        let mut index = count;
        let mut next_due = end;
        let mut margin = i64::MAX;
        for slot in self.blocks.range_mut(blocks).flat_map(PcrBlock::slots_mut).rev() {
            index = index.saturating_sub(takes_time(slot).into());
            let even = start + end.saturating_sub(start) / count * index;
            next_due = next_due.min(self.pacer.limit(slot, even));
            if let Some(arrived) = slot.arrived {
                margin = margin.min((arrived + self.pacer.latency()) as i64 - even as i64);
            }
            if !slot.is_gone {
                slot.due = next_due;
            }
        }
        margin
    }

    pub fn next_due(&self) -> Option<Nanos> {
        let (block, slot) = self.cursor;
        let next = self.blocks.get(block)?.slots().get(slot);
        next.map(|slot| slot.due).or_else(|| self.blocks.get(block + 1).map(PcrBlock::due))
    }

    /// Reports the slots that are due by this time, in order.
    #[inline]
    pub fn release(&mut self, until: Nanos, mut each: impl FnMut(Leaving)) {
        while let Some(block) = self.blocks.get_mut(self.cursor.0) {
            for slot in &mut block.slots_mut()[self.cursor.1..] {
                if slot.due > until {
                    return;
                }
                slot.is_gone = true;
                self.cursor.1 += 1;
                each(Leaving::Slot(slot, &self.store.get(slot.bytes)[..slot.len.into()]));
            }
            let next = self.blocks.get(self.cursor.0 + 1).map(PcrBlock::due);
            let Some(next) = next.filter(|&due| due <= until) else { return };
            let block = &self.blocks[self.cursor.0];
            each(Leaving::Block(block, next.saturating_sub(block.due())));
            self.cursor = (self.cursor.0 + 1, 0);
        }
    }

    /// Forgets the blocks that left more than the retention ago.
    pub fn forget_old(&mut self, now: Nanos) {
        while self.cursor.0 > 0 && self.blocks[1].due() + self.retention() < now {
            self.forget_first();
        }
    }

    /// Forgets the oldest block, if all of it has left. False if there is none such.
    pub fn forget_first(&mut self) -> bool {
        let has_left = |block: &mut PcrBlock| block.slots().last().is_some_and(|slot| slot.is_gone);
        let Some(block) = self.blocks.pop_front_if(has_left) else { return false };
        self.cursor = self.cursor.0.checked_sub(1).map_or((0, 0), |block| (block, self.cursor.1));
        for &slot in block.slots() {
            self.store.free(slot.bytes);
            if slot.is_packet() {
                self.forgotten.insert(slot.print.pid(), slot);
            }
        }
        self.recycle(block.into_slots());
        true
    }

    fn recycle(&mut self, mut list: Vec<TsSlot>) {
        // The list of a long fade is not kept, or in time every block would have one as large.
        if self.spare.len() < SPARE_LISTS && list.capacity() <= 8 * list.len().max(16) {
            list.clear();
            self.spare.push(list);
        }
    }
}
