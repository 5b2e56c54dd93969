//! The blocks that parity has listed for a run, and what their lists say about its slots.

use std::{collections::VecDeque, ops::Range};

use super::{
    context::Context,
    run::{Link, Run},
    unnamed::Unnamed,
    window::State,
};
use crate::{
    Nanos, Parity, Pool,
    block::BlockHeader,
    column::Column,
    kernel::cache::prefetch,
    media::Source,
    pool::Reservation,
    sequence::{ExtendedSeq, MAX_GAP},
};

/// Blocks that a run keeps track of at once.
const MAX_BLOCKS: usize = 512;

/// One parity packet's share of the RS Data Table.
#[derive(Debug)]
pub(super) struct Piece {
    pub index: u8,
    pub part: u8,
    pub column: Column,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    /// Plain media has yet to be matched to its list.
    Unnamed,
    /// It has too few columns.
    Short,
    /// It has gained a column, or has enough but waits for media that may still come.
    Retry,
    /// Complete or given up. It is kept a little longer, to recognise its remaining parity.
    Closed,
}

#[derive(Debug)]
pub(super) struct Block {
    pub header: BlockHeader,
    pub base: ExtendedSeq,
    pub last: ExtendedSeq,
    /// Whether one of its packets has been counted as lost.
    pub failed: bool,
    pub progress: Progress,
    /// Columns that it lacked at the last attempt: fewer pieces are not worth another.
    pub lacks: usize,
    /// The bits of `lists.prints` that are known.
    pub mask: u32,
    /// How many plain packets had arrived when its first parity did.
    pub arrivals: u64,
    /// When that was.
    pub opened: Nanos,
    /// Whether that parity came as the block closed: it had index 0, and no later block's had come.
    pub punctual: bool,
    pub lists: Lists,
}

/// A block's vectors, which the next block reuses.
#[derive(Debug)]
pub(super) struct Lists {
    offsets: Vec<u16>,
    /// For plain media, each column's check value.
    pub prints: Vec<u32>,
    pub pieces: Vec<Piece>,
    _reservation: Reservation,
}

impl Block {
    /// Each column's packet number.
    pub fn numbers(
        &self,
    ) -> impl DoubleEndedIterator<Item = ExtendedSeq> + ExactSizeIterator + Clone {
        self.lists.offsets.iter().map(|&offset| self.base + ExtendedSeq::from(offset))
    }

    pub fn lists_number(&self, number: ExtendedSeq) -> bool {
        u16::try_from(number - self.base)
            .is_ok_and(|o| self.lists.offsets.binary_search(&o).is_ok())
    }

    pub fn number(&self, column: usize) -> ExtendedSeq {
        self.base + ExtendedSeq::from(self.lists.offsets[column])
    }

    pub fn close(&mut self, pool: &mut Pool) {
        self.progress = Progress::Closed;
        self.lists.pieces.drain(..).for_each(|piece| piece.column.recycle(pool));
    }
}

#[derive(Debug, Default)]
pub(super) struct Blocks {
    /// Oldest first.
    pub list: VecDeque<Block>,
    /// Whether any is in [`Progress::Retry`].
    pub retry: bool,
    spare: Vec<Lists>,
    /// For each lane, the number before which no more parity is to come.
    passed: Vec<ExtendedSeq>,
}

impl Blocks {
    #[inline]
    pub fn find(&self, parity: &Parity) -> Option<usize> {
        let same =
            |header: &BlockHeader| header.base == parity.block.base && *header == parity.block;
        self.list.iter().rposition(|block| same(&block.header))
    }

    pub fn lanes(&self) -> usize {
        self.passed.len()
    }

    /// The number before which a plain arrival belongs, if the path keeps the order. That is known
    /// once each lane has closed a block since.
    pub fn end_after(&self, order: u64) -> Option<ExtendedSeq> {
        let is_since = |block: &&Block| {
            block.punctual && block.arrivals >= order && block.progress != Progress::Unnamed
        };
        let (mut lanes, mut end) = (0u64, ExtendedSeq::MIN);
        self.list.iter().filter(is_since).find_map(|block| {
            lanes |= 1 << block.base.rem_euclid(block.header.stride.into());
            end = end.max(block.last + 1);
            (lanes.count_ones() as usize >= self.lanes()).then_some(end)
        })
    }

    /// The packet with this number has been counted as lost.
    pub fn fail(&mut self, number: ExtendedSeq) {
        for block in self.list.iter_mut().filter(|block| block.progress != Progress::Closed) {
            block.failed |= block.lists_number(number);
        }
    }

    /// The slot with this number has changed: the blocks around it may be worth another attempt.
    pub fn wake(&mut self, number: ExtendedSeq) {
        for block in self.list.iter_mut().filter(|block| block.progress == Progress::Short) {
            if (block.base..=block.last).contains(&number) {
                block.lacks = block.lacks.saturating_sub(1);
                if block.lists.pieces.len() >= block.lacks {
                    (block.progress, self.retry) = (Progress::Retry, true);
                }
            }
        }
    }
}

impl Run {
    /// Takes in the list of a block that is new to this run, and gives its index.
    pub fn open_block(
        &mut self,
        base: ExtendedSeq,
        parity: &Parity,
        unnamed: &mut Unnamed,
        cx: &mut Context,
    ) -> Option<usize> {
        let (header, last) = (parity.block, base + parity.last_offset() as ExtendedSeq);
        if last >= self.window.end() {
            self.reach(last, cx)?;
        }
        let stride = usize::from(header.stride);
        let punctual = parity.index == 0 && last + stride as ExtendedSeq >= self.window.end();
        if cx.pool.exceeds_cpu_cache() {
            (base..=last).step_by(stride).filter_map(|n| self.window.get(n)).for_each(prefetch);
        }
        if self.source == Source::Plain {
            // The other half of an earlier list is not coming.
            self.name_blocks(|block| block.last + 1 - (stride as ExtendedSeq) < base, unnamed, cx);
        }
        if self.blocks.list.len() == MAX_BLOCKS {
            self.drop_oldest_block(cx);
        }
        let mut lists = self.blocks.spare.pop().or_else(|| {
            let _reservation = cx.pool.reserve(size_of::<Block>() + 4096, cx.quota())?;
            Some(Lists {
                offsets: Vec::new(),
                prints: Vec::new(),
                pieces: Vec::new(),
                _reservation,
            })
        })?;
        lists.offsets.clear();
        lists.offsets.extend(parity.offsets().map(|offset| offset as u16));
        lists.prints.clear();
        let progress = if self.source == Source::Plain {
            lists.prints.resize(usize::from(header.k), 0);
            Progress::Unnamed
        } else {
            Progress::Short
        };
        let arrivals = unnamed.arrivals;
        self.listed_arrivals = arrivals;
        let block = Block {
            header,
            base,
            last,
            failed: false,
            progress,
            lacks: 0,
            mask: 0,
            arrivals,
            opened: cx.now,
            punctual,
            lists,
        };

        let from = base - ExtendedSeq::from(header.lead).min(2 * MAX_GAP);
        self.mark_listed(&block, from);
        self.longest_block = self.longest_block.max(header.k.into());
        if self.link.is_none_or(|link| last >= link.end) {
            let span = self.longest_block as ExtendedSeq;
            let on_grid =
                self.link.is_some_and(|link| base == link.end || (base - link.end) % span == 0);
            let is_regular = stride == 1 && last + 1 - base == span && on_grid;
            self.regular_blocks =
                if is_regular { self.regular_blocks.saturating_add(1) } else { 0 };
            let encoder_end = header.base.wrapping_add((last + 1 - base) as u32);
            self.link = Some(Link { ssrc: header.ssrc, end: last + 1, encoder_end });
            if self.blocks.passed.len() != stride {
                self.blocks.passed.clear();
                self.blocks.passed.resize(stride, self.next);
            }
        }
        // Parity goes out in order, so the lane's earlier blocks have had all of theirs.
        if self.blocks.passed.len() == stride {
            let passed = &mut self.blocks.passed[base.rem_euclid(stride as ExtendedSeq) as usize];
            let since = std::mem::replace(passed, from.max(*passed)).max(self.next);
            self.doom(in_lane(since, base, stride)..from.min(base), stride, cx.now);
        }
        self.blocks.list.push_back(block);
        Some(self.blocks.list.len() - 1)
    }

    /// Notes which of the lane's numbers from `from` the encoder saw, and which it did not.
    fn mark_listed(&mut self, block: &Block, from: ExtendedSeq) {
        for number in block.numbers() {
            if let Some(slot) = self.window.get_mut(number) {
                slot.listed = true;
                slot.before = block.arrivals + 1;
                if slot.state == State::NeverSent {
                    (slot.state, slot.straggler) = (State::MISSING, true);
                    self.first_gap = self.first_gap.min(number);
                }
            }
        }
        let stride = usize::from(block.header.stride);
        if block.last - from < (usize::from(block.header.k) * stride) as ExtendedSeq
            && from <= block.base
        {
            return;
        }
        for number in (in_lane(from, block.base, stride)..block.last).step_by(stride) {
            if let Some(slot) = self.window.get_mut(number).filter(|s| s.is_unlisted()) {
                slot.state = State::NeverSent;
            }
        }
    }

    /// Notes that no more parity is coming for these numbers.
    pub fn doom(&mut self, numbers: Range<ExtendedSeq>, stride: usize, now: Nanos) {
        for number in (numbers.start..numbers.end.min(self.window.end())).step_by(stride) {
            if let Some(State::Missing { doomed }) =
                self.window.get_mut(number).map(|s| &mut s.state)
            {
                *doomed = now.min(*doomed);
            }
        }
    }

    /// Adds a parity packet to the block at `index`. `None` if there is no memory for it.
    #[inline]
    pub fn parity(
        &mut self,
        index: usize,
        parity: &Parity,
        head: &[u8],
        unnamed: &mut Unnamed,
        cx: &mut Context,
    ) -> Option<()> {
        let block = &mut self.blocks.list[index];
        let same = |piece: &Piece| (piece.index, piece.part) == (parity.index, parity.part);
        if block.progress == Progress::Closed || block.lists.pieces.iter().any(same) {
            return Some(());
        }
        let len = parity.data.len();
        let mut column = Column::blank(len, (head, &[]), cx.pool, cx.quota())?;
        column.bytes_mut(0..len).copy_from_slice(parity.data);
        block.lists.pieces.push(Piece { index: parity.index, part: parity.part, column });
        if block.progress == Progress::Short && block.lists.pieces.len() >= block.lacks {
            (block.progress, self.blocks.retry) = (Progress::Retry, true);
        }

        let (header, base, last) = (block.header, block.base, block.last);
        let is_last = (parity.index + 1, parity.part + 1) == (header.count, header.parts);
        if self.source == Source::Plain {
            block.lists.prints.iter_mut().zip(parity.fingerprints()).for_each(|(p, new)| *p |= new);
            let before = block.mask;
            block.mask |= parity.mask();
            let completed = block.mask == u32::MAX && before != u32::MAX;
            if completed || block.progress == Progress::Unnamed && is_last {
                block.progress = Progress::Unnamed;
                self.name_blocks(|block| block.base == base, unnamed, cx);
            }
        }
        if is_last {
            self.doom(base..last + 1, usize::from(header.stride), cx.now);
        }
        Some(())
    }

    /// Drops old blocks: those that are closed, or that no output waits for any more.
    #[inline]
    pub fn close_blocks(&mut self, cx: &mut Context) {
        while let Some(oldest) = self.blocks.list.front() {
            let done = oldest.progress == Progress::Closed || oldest.last < self.next;
            let superseded = self.blocks.list.len() > 2 * usize::from(oldest.header.stride) + 2;
            if !(done && superseded || oldest.last < self.window.front()) {
                break;
            }
            self.drop_oldest_block(cx);
        }
    }

    pub fn drop_all_blocks(&mut self, cx: &mut Context) {
        while !self.blocks.list.is_empty() {
            self.drop_oldest_block(cx);
        }
    }

    fn drop_oldest_block(&mut self, cx: &mut Context) {
        let Some(mut block) = self.blocks.list.pop_front() else { return };
        if block.progress != Progress::Closed && self.packets > 0 {
            let missing = |number| self.window.get(number).is_some_and(|slot| slot.is_missing());
            cx.counters.failed_blocks += u64::from(block.failed || block.numbers().any(missing));
        }
        block.close(cx.pool);
        self.blocks.spare.push(block.lists);
    }
}

/// The first number from `from` that is in the same lane as `member`.
fn in_lane(from: ExtendedSeq, member: ExtendedSeq, stride: usize) -> ExtendedSeq {
    from + (member - from).rem_euclid(stride as ExtendedSeq)
}
