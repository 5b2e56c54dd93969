//! How often a peer has failed lately. One that keeps failing is left out for a while.
//!
//! Each query takes a quarter off a peer's score, and each failure adds one. So the score nears four
//! times the share of queries that fail, and a failure now and then costs the peer nothing.

use crate::{MILLISECOND, Nanos, SECOND};

/// A peer is left out for `FIRST_PAUSE` when it fails with this score, and six times as long for
/// each point more.
const THRESHOLD: f64 = 2.0;
const FIRST_PAUSE: Nanos = 100 * MILLISECOND;
const MAX_SCORE: f64 = 4.5;

/// How long a peer is left out after it has sent wrong bytes.
const WRONG_PAUSE: Nanos = 30 * SECOND;

#[derive(Debug, Default)]
pub struct Reliability {
    score: f64,
    paused_until: Nanos,
    wrong_until: Nanos,
}

impl Reliability {
    pub fn is_paused(&self, now: Nanos) -> bool {
        now < self.paused_until.max(self.wrong_until)
    }

    pub fn has_been_wrong(&self, now: Nanos) -> bool {
        now < self.wrong_until
    }

    pub fn note_query(&mut self) {
        self.score *= 0.75;
    }

    /// The peer has sent nothing, or with `was_wrong`, something that was not the encoder's.
    pub fn note_failure(&mut self, now: Nanos, was_wrong: bool) {
        self.score = (self.score + 1.0).min(MAX_SCORE);
        if self.score >= THRESHOLD {
            self.paused_until =
                now + (FIRST_PAUSE as f64 * 6f64.powf(self.score - THRESHOLD)) as Nanos;
        }
        if was_wrong {
            self.wrong_until = now + WRONG_PAUSE;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 2,000 queries, 10 ms apart, go to a peer that fails one in every `period`.
    fn queries(period: u32) -> u32 {
        let mut peer = Reliability::default();
        let mut count = 0;
        for now in (0..2000).map(|step| step * 10 * MILLISECOND) {
            if !peer.is_paused(now) {
                count += 1;
                peer.note_query();
                if count % period == 0 {
                    peer.note_failure(now, false);
                }
            }
        }
        count
    }

    #[test]
    fn only_a_peer_that_keeps_failing_is_asked_less_and_it_is_tried_again() {
        assert_eq!(queries(4), 2000);
        assert!((10..20).contains(&queries(1)), "{}", queries(1));
    }
}
