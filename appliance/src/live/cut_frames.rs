//! Tells a driver that cuts frames from a few frames that were cut on the wire.

use crate::{Nanos, SECOND};

/// In one second, at least this many frames must look cut by the driver, and one in this many.
const LEAST_FRAMES: u64 = 32;
const LEAST_SHARE: u64 = 8;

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
    pub fn blames_driver(&mut self, now: Nanos) -> bool {
        if now < self.second_ends {
            return false;
        }
        let blames = self.suspect >= LEAST_FRAMES.max(self.frames / LEAST_SHARE);
        *self = Self {
            longest_whole: self.longest_whole,
            second_ends: now + SECOND,
            ..Self::default()
        };
        blames
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One second with so many frames of each length, whole or not.
    fn blames_driver(frames: &[(u64, usize, bool)]) -> bool {
        let mut judge = CutFrames::default();
        judge.blames_driver(0);
        for &(count, len, is_whole) in frames {
            (0..count).for_each(|_| judge.note(len, is_whole));
        }
        !judge.blames_driver(SECOND / 2) && judge.blames_driver(SECOND)
    }

    #[test]
    fn only_many_frames_cut_at_the_greatest_length_blame_the_driver() {
        assert!(blames_driver(&[(300, 1024, false)]));
        assert!(blames_driver(&[(200, 242, true), (100, 1024, false)]));
        assert!(!blames_driver(&[(1, 1370, true), (300, 1024, false)]));
        assert!(!blames_driver(&[(1000, 1370, true), (100, 1400, false)]));
        assert!(!blames_driver(&[(31, 1024, false)]));
    }
}
