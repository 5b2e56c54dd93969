//! A run's parity, and the repairs that it allows.
//!
//! fecwire's own scheme lists its packets in *blocks*, and verifies every repair ([`fecwire`]).
//! The other schemes only name a *group* of sequence numbers. They share the bookkeeping in
//! [`groups`], and each has its arithmetic in one file behind [`Solver`].

mod fecwire;
mod groups;
mod operator;
mod plausibility;
mod solver;
mod st2022;

pub(super) use fecwire::{BlockGrid, BlockSet, ListedBlock, ParityLink, Placement, view_of};
use groups::GroupSet;
pub(super) use solver::Solver;

use super::{buffer::ReorderBuffer, context::Context};
use crate::{Nanos, Scheme, media::Source, sequence::ExtendedSeq};

#[derive(Debug)]
pub(super) enum Fec {
    Blocks(BlockSet),
    Groups(GroupSet),
}

impl Fec {
    /// Only fecwire's scheme can protect plain media.
    pub fn new(scheme: Scheme, source: Source) -> Self {
        match source {
            Source::Rtp(ssrc) if scheme != Scheme::Fecwire => Self::Groups(GroupSet::new(ssrc)),
            _ => Self::Blocks(BlockSet::default()),
        }
    }

    pub fn blocks(&self) -> Option<&BlockSet> {
        match self {
            Self::Blocks(blocks) => Some(blocks),
            Self::Groups(_) => None,
        }
    }

    pub fn blocks_mut(&mut self) -> Option<&mut BlockSet> {
        match self {
            Self::Blocks(blocks) => Some(blocks),
            Self::Groups(_) => None,
        }
    }

    /// Notes that the run has been emptied, and carries on from `number`.
    pub fn restart_at(&mut self, number: ExtendedSeq) {
        if let Self::Groups(groups) = self {
            groups.restart_at(number);
        }
    }

    /// Notes that a packet has come. It `had_slot` if a list or a later packet had shown its number,
    /// and `is_late` if a later packet had. Otherwise no parity can be waiting for it.
    #[inline]
    pub fn note_media(&mut self, number: ExtendedSeq, had_slot: bool, is_late: bool) {
        match self {
            Self::Blocks(blocks) if had_slot => blocks.note_change(number),
            Self::Groups(groups) if is_late => groups.note_change(number),
            _ => {}
        }
    }

    /// Makes the repairs that are due, and says when to try those that wait for media. With
    /// `hurry`, none waits.
    #[inline]
    pub fn repair(
        &mut self,
        buffer: &mut ReorderBuffer,
        placement: &mut impl Placement,
        hurry: bool,
        cx: &mut Context,
    ) -> Nanos {
        match self {
            Self::Blocks(blocks) => blocks.repair(buffer, placement, hurry, cx),
            Self::Groups(groups) => groups.repair(buffer, hurry, cx),
        }
    }

    /// Drops all parity, and counts the blocks or groups that have failed.
    pub fn clear(&mut self, buffer: &ReorderBuffer, cx: &mut Context) {
        match self {
            Self::Blocks(blocks) => blocks.clear(buffer, cx),
            Self::Groups(groups) => groups.clear(buffer, cx),
        }
    }
}
