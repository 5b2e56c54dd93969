//! What a decoder has learnt about its flow: the packet rate, and whether parity is coming.
//!
//! Invariant: only time in which media flows counts as time without parity. An outage stops both,
//! so it cannot make a protected flow look unprotected.

use crate::{MILLISECOND, Nanos, sequence::RUN_IDLE};

/// For how long a path must leave all packets as they are to count as clean again.
pub(crate) const DISTURBANCE: Nanos = 30_000 * MILLISECOND;

#[derive(Debug, Default)]
pub(crate) struct PathEstimate {
    last_media: Option<Nanos>,
    last_parity: Nanos,
    /// The mean time between media packets.
    interval: Nanos,
    /// For how long media has come without parity.
    without_parity: Nanos,
    has_verified_block: bool,
    /// Whether the caller is asking a server for more parity.
    is_requesting: bool,
    /// When packets may last have gone round the decoder.
    bypassed: Option<Nanos>,
    /// Until when the path counts as one that copies packets, since it has copied parity.
    copies_until: Nanos,
}

impl PathEstimate {
    #[inline]
    pub fn note_media(&mut self, now: Nanos, latency: Nanos) {
        let gap = now - self.last_media.replace(now).unwrap_or(now);
        let gap = gap.min((4 * self.interval).max(latency / 4)).min(RUN_IDLE);
        self.without_parity += gap.min(latency / 4);
        self.interval = if self.interval == 0 { gap } else { (7 * self.interval + gap) / 8 };
    }

    pub fn note_parity(&mut self, now: Nanos) {
        self.without_parity = 0;
        self.last_parity = now;
    }

    pub fn note_copied_parity(&mut self, now: Nanos) {
        self.copies_until = now + DISTURBANCE;
    }

    /// A sender may repeat itself, but an encoder never does. So this is proof that the path copies.
    pub fn has_copied_parity(&self, now: Nanos) -> bool {
        now < self.copies_until
    }

    pub fn note_verified_block(&mut self) {
        self.has_verified_block = true;
    }

    /// A packet that came at `since` was held for the whole latency. If no parity came in that
    /// time, and none has ever been of use, the flow has no encoder.
    pub fn note_timeout(&mut self, since: Nanos, latency: Nanos) {
        if self.last_parity <= since && !self.has_verified_block {
            self.without_parity = self.without_parity.max(latency);
        }
    }

    pub fn note_bypass(&mut self, now: Nanos) {
        self.bypassed = Some(now);
    }

    pub fn set_requesting(&mut self, is_requesting: bool) {
        self.is_requesting = is_requesting;
    }

    pub fn is_requesting(&self) -> bool {
        self.is_requesting
    }

    /// Whether parity is being asked for, or has come within this much time of media.
    pub fn expects_parity(&self, within: Nanos) -> bool {
        self.without_parity < within || self.is_requesting
    }

    pub fn last_parity(&self) -> Nanos {
        self.last_parity
    }

    pub fn interval(&self) -> Nanos {
        self.interval
    }

    /// Whether a run that was first seen at this time may have been going round the decoder.
    pub fn was_bypassed(&self, first_seen: Nanos) -> bool {
        self.bypassed.is_some_and(|time| first_seen <= time + 50 * MILLISECOND)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATENCY: Nanos = 100 * MILLISECOND;

    #[test]
    fn media_without_parity_ends_the_wait_but_an_outage_does_not() {
        let mut path = PathEstimate::default();
        [0, 1, 5000].into_iter().for_each(|ms| path.note_media(ms * MILLISECOND, LATENCY));
        assert!(path.expects_parity(LATENCY));
        (5001..5100).for_each(|ms| path.note_media(ms * MILLISECOND, LATENCY));
        assert!(!path.expects_parity(LATENCY));
        path.note_parity(5100 * MILLISECOND);
        assert!(path.expects_parity(LATENCY));
    }

    #[test]
    fn a_timeout_ends_the_wait_only_if_no_block_was_ever_verified() {
        let mut path = PathEstimate::default();
        path.note_timeout(0, LATENCY);
        assert!(!path.expects_parity(LATENCY));
        path.note_parity(1);
        path.note_verified_block();
        path.note_timeout(2, LATENCY);
        assert!(path.expects_parity(LATENCY));
    }
}
