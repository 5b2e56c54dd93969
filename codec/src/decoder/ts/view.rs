//! The parts of a run that plain media works on, borrowed for the length of one call.

use super::TsProgress;
use crate::{
    decoder::{buffer::ReorderBuffer, fec::BlockSet, origin::RunOrigin, window::Window},
    sequence::ExtendedSeq,
};

#[derive(Clone, Copy)]
pub(crate) struct RunView<'a> {
    pub buffer: &'a ReorderBuffer,
    pub origin: RunOrigin,
    pub progress: &'a TsProgress,
    /// `None` while one of their lists is being matched.
    pub blocks: Option<&'a BlockSet>,
}

impl<'a> RunView<'a> {
    pub fn window(&self) -> &'a Window {
        self.buffer.window()
    }

    pub fn next(&self) -> ExtendedSeq {
        self.buffer.playout().next()
    }

    /// The slot that has a rebuilt packet with this check value, and has yet to have its turn.
    pub fn repair_of(&self, check: u32) -> Option<ExtendedSeq> {
        let is_it = |&number: &ExtendedSeq| {
            self.window().get(number).is_some_and(|slot| slot.is_repair_of(check))
        };
        (self.next()..self.window().end()).find(is_it)
    }
}

/// The same parts of the run that is being changed.
pub(crate) struct CurrentRun<'a> {
    pub buffer: &'a mut ReorderBuffer,
    pub origin: RunOrigin,
    pub progress: &'a mut TsProgress,
    pub blocks: Option<&'a BlockSet>,
}

impl CurrentRun<'_> {
    pub fn view(&self) -> RunView<'_> {
        RunView {
            buffer: self.buffer,
            origin: self.origin,
            progress: self.progress,
            blocks: self.blocks,
        }
    }
}

/// Some of a flow's runs. A packet with no number may be a copy of a packet in any of them.
pub(crate) trait RunList {
    fn view_at(&self, index: usize) -> Option<RunView<'_>>;
}

impl dyn RunList + '_ {
    pub fn iter(&self) -> impl Iterator<Item = RunView<'_>> {
        (0..).map_while(|index| self.view_at(index))
    }
}

/// No runs.
impl RunList for () {
    fn view_at(&self, _: usize) -> Option<RunView<'_>> {
        None
    }
}

/// One run, and then some others.
impl RunList for (RunView<'_>, &dyn RunList) {
    fn view_at(&self, index: usize) -> Option<RunView<'_>> {
        if index == 0 { Some(self.0) } else { self.1.view_at(index - 1) }
    }
}
