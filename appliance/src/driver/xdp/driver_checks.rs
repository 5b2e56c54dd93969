//! A worker's checks that the drivers do their part: one that cuts frames, or sends none, would
//! otherwise lose the stream while every counter of the stage looks right.

use crate::{Nanos, SECOND};

/// In one second, at least this many frames must look cut by the driver, and one in this many.
const LEAST_FRAMES: u64 = 32;
const LEAST_SHARE: u64 = 8;

/// Tells a driver that cuts frames from a few frames that were cut on the wire.
///
/// A driver with buffers that are too short cuts every longer frame. So a frame that is shorter
/// than one which came whole was cut elsewhere, and says nothing about the driver.
#[derive(Debug, Default)]
pub struct CutFrames {
    longest_whole: usize,
    frames: u64,
    suspect: u64,
    second_ends: Nanos,
}

impl CutFrames {
    #[inline]
    pub fn note(&mut self, len: usize, is_whole: bool) {
        self.frames += 1;
        if is_whole {
            self.longest_whole = self.longest_whole.max(len);
        } else if len >= self.longest_whole {
            self.suspect += 1;
        }
    }

    /// To be called several times a second.
    pub fn driver_is_at_fault(&mut self, now: Nanos) -> bool {
        if now < self.second_ends {
            return false;
        }
        let is_at_fault = self.suspect >= LEAST_FRAMES.max(self.frames / LEAST_SHARE);
        *self = Self {
            longest_whole: self.longest_whole,
            second_ends: now + SECOND,
            ..Self::default()
        };
        is_at_fault
    }
}

/// A TX ring that has not moved for this long is stalled.
const STALL: Nanos = SECOND / 4;

/// Notices a TX ring from which the driver takes nothing.
#[derive(Debug, Default)]
pub struct SendStall {
    taken: u64,
    /// When the ring was first seen to wait at that count.
    since: Option<Nanos>,
}

impl SendStall {
    /// `taken` counts the frames that the driver has taken. It is `None` while none is due.
    pub fn is_stalled(&mut self, now: Nanos, taken: Option<u64>) -> bool {
        if taken != Some(self.taken) {
            *self = Self { taken: taken.unwrap_or(0), since: None };
            return false;
        }
        now >= *self.since.get_or_insert(now) + STALL
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One second with so many frames of each length, whole or not.
    fn driver_is_at_fault(frames: &[(u64, usize, bool)]) -> bool {
        let mut judge = CutFrames::default();
        judge.driver_is_at_fault(0);
        for &(count, len, is_whole) in frames {
            (0..count).for_each(|_| judge.note(len, is_whole));
        }
        !judge.driver_is_at_fault(SECOND / 2) && judge.driver_is_at_fault(SECOND)
    }

    #[test]
    fn a_ring_is_stalled_only_while_frames_wait_and_none_is_taken() {
        let mut ring = SendStall::default();
        let counts = [Some(5), Some(9), Some(9), Some(9), Some(10), Some(10), None, None, Some(10)];
        let stalled: Vec<bool> = counts
            .into_iter()
            .zip(0..)
            .map(|(taken, n)| ring.is_stalled(n * STALL, taken))
            .collect();
        assert_eq!(stalled, [false, false, false, true, false, false, false, false, false]);
    }

    #[test]
    fn only_many_frames_cut_at_the_greatest_length_blame_the_driver() {
        assert!(driver_is_at_fault(&[(300, 1024, false)]));
        assert!(driver_is_at_fault(&[(200, 242, true), (100, 1024, false)]));
        assert!(!driver_is_at_fault(&[(1, 1370, true), (300, 1024, false)]));
        assert!(!driver_is_at_fault(&[(1000, 1370, true), (100, 1400, false)]));
        assert!(!driver_is_at_fault(&[(31, 1024, false)]));
    }
}
