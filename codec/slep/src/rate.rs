//! Aims a slice at a size, in one pass of the writer.
//!
//! Each coefficient has a cost that follows from its priority. Before each macroblock, the
//! threshold is set so that the coefficients still to come fit the bits that are left, at the price
//! in bits that a unit of cost has had so far.

use crate::{
    requantise::{Coarseness, OCTAVE, PRIORITIES, Requantiser},
    slice::{Slice, SliceWriter},
};

/// The most times that the quantiser's step is doubled.
const MAX_SHIFT: u8 = 5;

/// The step is doubled once the threshold is this far past the levels that doubling would lose.
const SHIFT_MARGIN: u8 = 2;

/// About how many bits say that a macroblock has no residual.
const EMPTY_BITS: u64 = 2;

/// The cost of a coefficient, at about four units to a bit.
#[inline]
fn cost(priority: usize, shift: u8) -> u64 {
    24 + (priority as u64).saturating_sub(u64::from(OCTAVE * shift) + 4)
}

/// The coefficients that have yet to be written.
///
/// Invariant: `kept` is the cost of those at or above the threshold.
struct Remainder {
    counts: [u32; PRIORITIES],
    costs: [u64; PRIORITIES],
    coarseness: Coarseness,
    kept: u64,
}

impl Remainder {
    /// Keeps all that a step of this size can hold.
    fn new(counts: [u32; PRIORITIES], shift: u8) -> Self {
        let costs = std::array::from_fn(|priority| cost(priority, shift));
        let threshold = OCTAVE * shift;
        let mut own = Self { counts, costs, coarseness: Coarseness { threshold, shift }, kept: 0 };
        own.kept = (threshold..PRIORITIES as u8).map(|priority| own.cost_at(priority)).sum();
        own
    }

    #[inline]
    fn cost_at(&self, priority: u8) -> u64 {
        let priority = usize::from(priority) % PRIORITIES;
        u64::from(self.counts[priority]) * self.costs[priority]
    }

    /// Sets the lowest threshold at which the cost is below `allowance`.
    #[inline]
    fn fit(&mut self, allowance: u64) {
        let Coarseness { mut threshold, shift } = self.coarseness;
        // With no allowance it goes to the top, where no correction for drift is kept either.
        while self.kept >= allowance && usize::from(threshold) < PRIORITIES {
            self.kept -= self.cost_at(threshold);
            threshold += 1;
        }
        while threshold > OCTAVE * shift && self.kept + self.cost_at(threshold - 1) < allowance {
            threshold -= 1;
            self.kept += self.cost_at(threshold);
        }
        self.coarseness.threshold = threshold;
    }

    /// Takes out a coefficient that is being written.
    #[inline]
    fn remove(&mut self, priority: u8) {
        let is_kept = priority >= self.coarseness.threshold;
        let priority = usize::from(priority) % PRIORITIES;
        self.counts[priority] -= 1;
        self.kept -= self.costs[priority] * u64::from(is_kept);
    }
}

/// Writes the slice with as much of its residual as should fit in `target` bits. It may take a few
/// more, or many more if the modes alone do.
pub(crate) fn write_coarse(
    slice: &Slice,
    target: usize,
    requantiser: &mut Requantiser,
    mut writer: impl SliceWriter,
) {
    let mut counts = [0; PRIORITIES];
    for coefficient in &slice.coefficients {
        counts[usize::from(coefficient.priority) % PRIORITIES] += 1;
    }
    let macroblocks = slice.macroblocks.len() as u64;
    // The bits still to come that no threshold can save.
    let modes = slice.end - slice.header.end - slice.residual_bits;
    let mut fixed = modes as u64 + EMPTY_BITS * macroblocks;
    let room = |written: usize, fixed: u64| (target as u64).saturating_sub(written as u64 + fixed);

    // The price starts as that of the original, with the weight of a quarter of the slice. It is up
    // to 5/16 higher for intra macroblocks, which also pay for their corrections.
    let mut remainder = Remainder::new(counts, 0);
    let original_bits = (slice.residual_bits as u64).saturating_sub(EMPTY_BITS * macroblocks);
    let intra = slice.macroblocks.iter().filter(|own| own.prediction.is_intra()).count() as u64;
    let sixteenths = 16 + 5 * intra / (macroblocks + 1);
    let mut spent_bits = original_bits * sixteenths / 16 / 4 + 1;
    let mut spent_cost = remainder.kept / 4 + 1;

    let allowance = room(writer.position(), fixed) * spent_cost / spent_bits;
    for shift in 1..=MAX_SHIFT {
        remainder.fit(allowance);
        if remainder.coarseness.threshold < OCTAVE * shift + SHIFT_MARGIN {
            break;
        }
        remainder = Remainder::new(counts, shift);
    }

    requantiser.begin(slice);
    for own in &slice.macroblocks {
        let start = writer.position();
        remainder.fit(room(start, fixed) * spent_cost / spent_bits);
        let coefficients = &slice.coefficients[own.coefficients.clone()];
        let (residual, kept) = requantiser.apply(slice, own, remainder.coarseness);
        writer.macroblock(own, &residual, kept);

        let before = remainder.kept;
        coefficients.iter().for_each(|coefficient| remainder.remove(coefficient.priority));
        let own_fixed = u64::from(own.mode_bits) + EMPTY_BITS;
        fixed -= own_fixed;
        spent_cost += before - remainder.kept;
        spent_bits += (writer.position() - start) as u64;
        spent_bits = spent_bits.saturating_sub(own_fixed).max(1);
    }
    writer.finish();
}
