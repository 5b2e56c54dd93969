//! Counts the packets that stay lost.
//!
//! There are three signs of a loss: a gap in a continuity counter, a flagged packet, and a peer
//! that has more. One loss can give all three, and none of them shows every loss. So over each
//! stretch of damage the largest of the three counts is taken, which is never too many.

use std::collections::BTreeMap;

use super::packet::Fingerprint;
use crate::{Nanos, SECOND};

/// A stretch of damage ends after this long with no sign of loss.
const QUIET: Nanos = SECOND;

#[derive(Debug, Clone, Copy)]
pub enum LossSign {
    CounterGap,
    Flagged,
    PeerHasMore,
}

#[derive(Default)]
pub struct LossTally {
    /// The last packet that left on each PID.
    last: BTreeMap<u16, Fingerprint>,
    /// The count of each sign in this stretch, and when it ends.
    signs: [u64; 3],
    stretch_ends: Nanos,
    earlier: u64,
}

impl LossTally {
    #[inline]
    pub fn packet_left(&mut self, now: Nanos, print: Fingerprint) {
        if let Some(before) = self.last.insert(print.pid(), print) {
            self.note(now, LossSign::CounterGap, before.gap_to(print) as u64);
        }
    }

    #[inline]
    pub fn note(&mut self, now: Nanos, sign: LossSign, packets: u64) {
        if packets == 0 {
            return;
        }
        if now >= self.stretch_ends {
            self.earlier = self.lost();
            self.signs = [0; 3];
        }
        self.signs[sign as usize] += packets;
        self.stretch_ends = now + QUIET;
    }

    pub fn lost(&self) -> u64 {
        self.earlier + self.signs.into_iter().max().unwrap_or(0)
    }
}
