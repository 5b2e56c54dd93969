//! Whether a run has shown that it is RTP. Until it has, a packet that looks swapped or copied may
//! be neither, and so is not put right.
//!
//! Invariant: a run that has passed stays so.

use crate::sequence::{ExtendedSeq, MAX_STEP};

/// What a run must earn. As in RFC 3550, two packets in sequence do that, and so do two small steps
/// forward.
const PASS: i8 = 2;

#[derive(Debug, Default)]
pub(crate) struct Probation {
    score: i8,
    /// Whether a packet has come after one with a higher number.
    is_disordered: bool,
}

impl Probation {
    /// For a run whose numbers are the encoder's own.
    pub const PASSED: Self = Self { score: PASS, is_disordered: false };

    #[inline]
    pub fn has_passed(&self) -> bool {
        self.score >= PASS
    }

    /// Whether the run's packets must leave as they came, and not in the order of their numbers.
    #[inline]
    pub fn is_in_doubt(&self) -> bool {
        self.is_disordered && !self.has_passed()
    }

    /// Takes a packet that is this far after the highest so far, in a run that has not passed. It is
    /// `in_sequence` if the packet with the number before has come.
    pub fn note_step(&mut self, step: ExtendedSeq, in_sequence: bool) {
        self.is_disordered |= step <= 0;
        self.score +=
            if in_sequence { PASS } else { i8::from((1..=MAX_STEP.into()).contains(&step)) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_swap_is_in_doubt_until_the_numbers_advance() {
        let mut probation = Probation::default();
        let doubts = [500, -1, 2, 2].map(|step| {
            probation.note_step(step, false);
            probation.is_in_doubt()
        });
        assert_eq!(doubts, [false, true, true, false]);
    }
}
