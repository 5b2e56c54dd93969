//! How a run began, which decides how far before its first packet losses may be repaired.
//!
//! Invariant: a run never reaches back over packets that may have gone round the decoder. Viewers
//! have had those, so rebuilding them would send them twice.

use super::{buffer::ReorderBuffer, context::Context, playout::Phase};
use crate::{
    block::BlockHeader,
    sequence::{ExtendedSeq, MAX_GAP},
};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Beginning {
    /// At the encoder's first block, or not known yet.
    #[default]
    First,
    /// In mid-stream: the decoder has joined, or the first block's parity is lost or late.
    Joined,
    /// After an outage, with the same stream of parity as an earlier run.
    Resumed,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct RunOrigin {
    beginning: Beginning,
    /// Whether it took over from another run, so that none of it can have gone round the decoder.
    follows_another: bool,
}

impl RunOrigin {
    pub fn new(follows_another: bool) -> Self {
        Self { beginning: Beginning::First, follows_another }
    }

    /// Learns from a list at `base` where a run that has yet to start begins, and extends its buffer
    /// back to there. True if that is the run's first list. `ahead` is how far the block lies past
    /// the end of an earlier run with the same stream of parity, if there was one.
    pub fn apply(
        &mut self,
        base: ExtendedSeq,
        header: &BlockHeader,
        ahead: Option<ExtendedSeq>,
        buffer: &mut ReorderBuffer,
        cx: &mut Context,
    ) -> bool {
        let phase = buffer.playout().phase();
        let lead = match phase {
            Phase::Starting => self.learn(header, ahead),
            Phase::Queued(_) => self.revise(header),
            Phase::Running => None,
        };
        if let Some(lead) = lead.filter(|lead| base - lead < buffer.window().front()) {
            buffer.extend_to(base - lead, cx);
        }
        if phase == Phase::Starting {
            // Nothing says where a joined run begins, so its first packets get time to reorder.
            let sorted = buffer.arrivals().first_time() + cx.reorder_window();
            let since = if self.is_joined() { sorted.max(cx.now) } else { cx.now };
            buffer.playout_mut().queue(since);
        }
        phase == Phase::Starting
    }

    /// Takes the run's first list, and gives how far before that block the run reaches, if it may
    /// reach back at all.
    fn learn(&mut self, header: &BlockHeader, ahead: Option<ExtendedSeq>) -> Option<ExtendedSeq> {
        let Some(ahead) = ahead else {
            self.beginning = Beginning::Joined;
            return self.revise(header);
        };
        self.beginning = Beginning::Resumed;
        // The blocks of the other lanes may begin just before this one.
        Some(ahead.min(ExtendedSeq::from(header.stride) - 1))
    }

    /// The same for a later list, which may be of the first block after all.
    fn revise(&mut self, header: &BlockHeader) -> Option<ExtendedSeq> {
        if !(self.is_joined() && (header.first || self.follows_another)) {
            return None;
        }
        if header.first {
            self.beginning = Beginning::First;
        }
        Some(ExtendedSeq::from(header.lead).clamp(0, MAX_GAP))
    }

    fn is_joined(&self) -> bool {
        self.beginning == Beginning::Joined
    }

    /// Whether packets before the first that was seen may have gone round the decoder.
    pub fn may_have_been_bypassed(&self) -> bool {
        self.is_joined() && !self.follows_another
    }

    /// Whether the flow may have had packets before the first of this run.
    pub fn has_earlier_media(&self) -> bool {
        self.beginning != Beginning::First || self.follows_another
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_joined_run_reaches_back_only_once_its_first_block_is_listed() {
        let header = |first| BlockHeader { first, lead: 3, stride: 2, ..Default::default() };
        let mut origin = RunOrigin::new(false);
        assert_eq!(origin.learn(&header(false), None), None);
        assert!(origin.may_have_been_bypassed());
        assert_eq!(origin.revise(&header(true)), Some(3));
        assert!(!origin.has_earlier_media());
        assert_eq!(RunOrigin::new(true).learn(&header(false), None), Some(3));
        assert_eq!(RunOrigin::new(false).learn(&header(false), Some(500)), Some(1));
    }
}
