//! How the encoder's blocks lie over a run's numbers, as far as their lists have shown.
//!
//! Invariant: the link is at the end of the highest block that has been listed, and
//! `lane_ends` has one entry for each lane of that block's depth.

use crate::{block::BlockHeader, sequence::ExtendedSeq};

/// Ties a run to one of the encoder's streams of parity, by one place that both can name.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ParityLink {
    pub ssrc: u32,
    /// One past the highest packet listed so far, as this run and as the encoder number it.
    pub end: ExtendedSeq,
    pub encoder_end: u32,
}

impl ParityLink {
    /// The encoder's number for one of the run's.
    pub fn encoder_number(&self, number: ExtendedSeq) -> u32 {
        self.encoder_end.wrapping_add((number - self.end) as u32)
    }

    /// How far a block begins after `end`, if it is of this stream.
    pub fn distance_to(&self, header: &BlockHeader) -> Option<ExtendedSeq> {
        let distance = header.base.wrapping_sub(self.encoder_end) as i32;
        (self.ssrc == header.ssrc).then_some(distance.into())
    }
}

#[derive(Debug, Default)]
pub(crate) struct BlockGrid {
    link: Option<ParityLink>,
    /// The most packets that a block has had.
    longest: usize,
    /// How many listed blocks in a row were that long, and began where such blocks would.
    regular: u8,
    /// For each lane, the number before which no more parity is to come.
    lane_ends: Vec<ExtendedSeq>,
}

impl BlockGrid {
    pub fn link(&self) -> Option<ParityLink> {
        self.link
    }

    /// Cuts the link to this stream, which a newer run has taken over.
    pub(super) fn unlink(&mut self, ssrc: u32) {
        self.link.take_if(|link| link.ssrc == ssrc);
    }

    /// The depth, or zero before the first block.
    pub fn lanes(&self) -> usize {
        self.lane_ends.len()
    }

    pub fn longest_block(&self) -> usize {
        self.longest
    }

    /// Whether the place of a block that has not been listed can be told from the others.
    pub fn is_regular(&self) -> bool {
        self.regular >= 4
    }

    /// Takes in a block from `base` to `last`. If the depth is new, its lanes begin at `next`.
    pub(super) fn note_block(
        &mut self,
        header: &BlockHeader,
        base: ExtendedSeq,
        last: ExtendedSeq,
        next: ExtendedSeq,
    ) {
        self.longest = self.longest.max(header.k.into());
        if self.link.is_some_and(|link| last < link.end) {
            return;
        }
        let span = self.longest as ExtendedSeq;
        let on_grid =
            self.link.is_some_and(|link| base == link.end || (base - link.end) % span == 0);
        let is_regular = header.stride == 1 && last + 1 - base == span && on_grid;
        self.regular = if is_regular { self.regular.saturating_add(1) } else { 0 };
        let encoder_end = header.base.wrapping_add((last + 1 - base) as u32);
        self.link = Some(ParityLink { ssrc: header.ssrc, end: last + 1, encoder_end });
        if self.lanes() != header.stride.into() {
            self.lane_ends.clear();
            self.lane_ends.resize(header.stride.into(), next);
        }
    }

    /// Notes that the lane of `member` has had all its parity before `end`, and gives the lane's
    /// previous end. `None` if the depth is no longer `stride`.
    pub(super) fn advance_lane(
        &mut self,
        member: ExtendedSeq,
        stride: usize,
        end: ExtendedSeq,
    ) -> Option<ExtendedSeq> {
        if self.lanes() != stride {
            return None;
        }
        let lane = &mut self.lane_ends[member.rem_euclid(stride as ExtendedSeq) as usize];
        Some(std::mem::replace(lane, end.max(*lane)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_link_follows_the_highest_block_and_a_short_one_breaks_the_pattern() {
        let mut grid = BlockGrid::default();
        let note = |grid: &mut BlockGrid, base: ExtendedSeq, k: u8| {
            let header =
                BlockHeader { k, stride: 1, base: 1000 + base as u32, ..Default::default() };
            grid.note_block(&header, base, base + ExtendedSeq::from(k) - 1, 0);
        };
        [0, 10, 30, 40, 50, 20].into_iter().for_each(|base| note(&mut grid, base, 10));
        let link = grid.link().unwrap();
        assert_eq!((link.end, link.encoder_number(5), grid.is_regular()), (60, 1005, true));
        note(&mut grid, 60, 3);
        assert!(!grid.is_regular());
    }
}
