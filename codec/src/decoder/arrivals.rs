//! How a run's media has been arriving: how much, how far, how lately, and how well in order.
//!
//! Invariant: `highest` never falls, except when the run starts over, and every one of
//! `gap_fillers` came after `highest` last rose.

use arrayvec::ArrayVec;

use super::{DecoderCounters, context::Context};
use crate::{Nanos, sequence::ExtendedSeq};

pub(crate) type GapFillers = ArrayVec<ExtendedSeq, 8>;

#[derive(Debug)]
pub(crate) struct Arrivals {
    /// Packets received or repaired.
    count: u64,
    /// The highest number that media has reached.
    highest: ExtendedSeq,
    /// When the first packet came, or until then, when parity began the run.
    first_time: Nanos,
    last_time: Nanos,
    /// When a packet last came after one that was sent later, or after its list. Zero if none has.
    reordered: Nanos,
    /// Packets that have just filled gaps. They are probably late, but may be the first packets of
    /// a sender that has restarted on numbers that it has just used. Its next packets will tell.
    gap_fillers: GapFillers,
}

impl Arrivals {
    pub fn new(first: ExtendedSeq, now: Nanos) -> Self {
        Self {
            count: 0,
            highest: first - 1,
            first_time: now,
            last_time: now,
            reordered: 0,
            gap_fillers: GapFillers::new(),
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn highest(&self) -> ExtendedSeq {
        self.highest
    }

    pub fn first_time(&self) -> Nanos {
        self.first_time
    }

    pub fn last_time(&self) -> Nanos {
        self.last_time
    }

    /// When the path last reordered, or zero.
    pub fn reordered_at(&self) -> Nanos {
        self.reordered
    }

    pub fn was_ever_reordered(&self) -> bool {
        self.reordered > 0
    }

    pub fn was_lately_reordered(&self, cx: &Context) -> bool {
        self.was_ever_reordered() && cx.now < self.reordered + cx.history()
    }

    pub fn gap_fillers(&self) -> &[ExtendedSeq] {
        &self.gap_fillers
    }

    pub fn take_gap_fillers(&mut self) -> GapFillers {
        self.gap_fillers.take()
    }

    /// Notes the gap that an RTP packet opens or fills. Call it before [`Self::note_media`].
    #[inline]
    pub fn note_sequence(&mut self, number: ExtendedSeq, counters: &mut DecoderCounters) {
        // So many in a row are no restart, or one of them would have hit a used number.
        if number > self.highest || self.gap_fillers.try_push(number).is_err() {
            self.gap_fillers.clear();
        }
        if self.count > 0 {
            let skipped = (number - self.highest - 1).max(-1);
            counters.missed = counters.missed.saturating_add_signed(skipped);
        }
    }

    #[inline]
    pub fn note_media(&mut self, number: ExtendedSeq, time: Nanos) {
        self.raise_highest(number);
        self.last_time = self.last_time.max(time);
    }

    #[inline]
    pub fn raise_highest(&mut self, number: ExtendedSeq) {
        self.highest = self.highest.max(number);
    }

    pub fn note_reordering(&mut self, now: Nanos) {
        self.reordered = now;
    }

    /// Counts a packet that was received or repaired at this time.
    #[inline]
    pub fn count_packet(&mut self, time: Nanos) {
        if self.count == 0 {
            self.first_time = time;
        }
        self.count += 1;
    }

    pub fn restart_at(&mut self, number: ExtendedSeq) {
        self.highest = number - 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_packet_is_no_longer_missed_and_is_in_doubt_until_the_numbers_rise() {
        let mut arrivals = Arrivals::new(10, 0);
        let mut counters = DecoderCounters::default();
        let mut arrive = |number| {
            arrivals.note_sequence(number, &mut counters);
            arrivals.note_media(number, 0);
            arrivals.count_packet(0);
            (counters.missed, arrivals.gap_fillers().to_vec())
        };
        assert_eq!(arrive(10), (0, vec![]));
        assert_eq!(arrive(13), (2, vec![]));
        assert_eq!(arrive(11), (1, vec![11]));
        assert_eq!(arrive(14), (1, vec![]));
    }
}
