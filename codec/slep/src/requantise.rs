//! Makes one macroblock's residual coarser.
//!
//! Two things save bits. Coefficients whose [`priority`] is below a threshold are dropped. The rest
//! are quantised with a step that is doubled `shift` times, which raises the QP by 6 each time.

use crate::{
    drift::{Drift, IntraRequantiser},
    neighbours::Neighbours,
    slice::{
        BLOCKS, CHROMA_AC, CHROMA_DC, Coefficient, LUMA, MAX_LEVEL, Macroblock, Prediction,
        Residual, Slice,
    },
    transform::{BLOCK_4X4, chroma_qp},
};

/// Priorities are below this.
pub(crate) const PRIORITIES: usize = 64;
/// A level of twice the magnitude has a priority that is higher by this.
pub(crate) const OCTAVE: u8 = 8;

/// How much a coefficient is worth keeping: `round(8 · log2 magnitude)`, up to 56, and 0 to 7 more
/// for a lower frequency. Dropping a coefficient costs the square of its level in error wherever it
/// is, but saves more bits the later it comes in the scan.
#[inline(always)]
pub(crate) fn priority(magnitude: u16, frequency: u8) -> u8 {
    /// The magnitudes from which the rounded logarithm is 1, 2 and so on up to 56.
    const STARTS: [u8; 56] = [
        2, 2, 2, 2, 2, 2, 2, 2, 3, 3, 3, 3, 3, 4, 4, 4, 5, 5, 5, 6, 6, 7, 8, 8, 9, 10, 10, 11, 12,
        13, 15, 16, 17, 19, 20, 22, 24, 26, 29, 31, 34, 37, 40, 44, 48, 52, 57, 62, 67, 73, 80, 87,
        95, 104, 113, 123,
    ];
    const LOGARITHMS: [u8; 128] = {
        let mut logarithms = [0; 128];
        let mut logarithm = 0;
        let mut magnitude = 0;
        while magnitude < 128 {
            while logarithm < STARTS.len() && STARTS[logarithm] as usize <= magnitude {
                logarithm += 1;
            }
            logarithms[magnitude] = logarithm as u8;
            magnitude += 1;
        }
        logarithms
    };
    LOGARITHMS[usize::from(magnitude.min(127))] + (15 - frequency) / 2
}

/// The level that comes nearest to `value`. A tie goes towards zero, which takes fewer bits.
#[inline(always)]
pub(crate) fn rescale(value: i32, step: i32) -> i16 {
    let magnitude = (2 * value.unsigned_abs() + step as u32 - 1) / (2 * step as u32);
    magnitude.min(MAX_LEVEL) as i16 * value.signum() as i16
}

/// How coarse to make a macroblock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Coarseness {
    pub threshold: u8,
    pub shift: u8,
}

/// The same for one macroblock, with each plane's original QP and its coarse one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Quantisers {
    pub threshold: u8,
    pub luma: [u8; 2],
    pub chroma: [[u8; 2]; 2],
}

/// A macroblock has at most 384 coefficients. This is a power of two, which spares checks.
const ROOM: usize = 512;

/// The coefficients that remain of one macroblock. Their priorities mean nothing.
#[derive(Debug)]
pub(crate) struct KeptCoefficients {
    room: [Coefficient; ROOM],
    count: usize,
}

impl Default for KeptCoefficients {
    fn default() -> Self {
        Self { room: [Coefficient::default(); ROOM], count: 0 }
    }
}

impl KeptCoefficients {
    /// Adds a coefficient, unless its level is zero.
    #[inline(always)]
    pub fn push(&mut self, block: u8, position: u8, level: i16) {
        self.room[self.count % ROOM] = Coefficient { level, block, position, priority: 0 };
        self.count += usize::from(level != 0);
    }

    /// Takes each of the coefficients on its own merit.
    #[inline]
    fn select(&mut self, coefficients: &[Coefficient], quantisers: Quantisers) {
        let mut count = 0;
        for &coefficient in coefficients {
            self.room[count % ROOM] = coefficient;
            count += usize::from(coefficient.priority >= quantisers.threshold);
        }
        let shift = (quantisers.luma[1] - quantisers.luma[0]) / 6;
        if shift == 0 {
            self.count = count;
            return;
        }
        for index in 0..count {
            let Coefficient { level, block, position, .. } = self.room[index % ROOM];
            // The luma step is doubled at every position, but the chroma QP rises by less.
            let steps = |plane: u8, position: u8| {
                quantisers.chroma[usize::from(plane)].map(|qp| BLOCK_4X4.step(qp, position.into()))
            };
            let [from, to] = match block {
                ..CHROMA_DC => [1, 1 << shift],
                CHROMA_DC..CHROMA_AC => steps(block - CHROMA_DC, 0),
                _ => steps((block - CHROMA_AC) / 4, position + 1),
            };
            self.push(block, position, rescale(i32::from(level) * from, to));
        }
    }
}

/// Requantises the macroblocks of a slice, in order.
#[derive(Debug, Default)]
pub(crate) struct Requantiser {
    kept: KeptCoefficients,
    drift: Neighbours<Drift>,
}

impl Requantiser {
    pub fn begin(&mut self, slice: &Slice) {
        self.drift.begin(slice);
    }

    /// The macroblock's coarse residual, and its coefficients.
    #[inline]
    pub fn apply(
        &mut self,
        slice: &Slice,
        own: &Macroblock,
        Coarseness { threshold, shift }: Coarseness,
    ) -> (Residual, &[Coefficient]) {
        let qp = own.residual.qp + 6 * shift.min((51 - own.residual.qp) / 6);
        let luma = [own.residual.qp, qp];
        let offsets = slice.syntax.picture.chroma_qp_offsets;
        let chroma = offsets.map(|offset| luma.map(|qp| chroma_qp(qp, offset)));
        let quantisers = Quantisers { threshold, luma, chroma };
        self.kept.count = 0;
        if own.prediction.is_intra() && !slice.syntax.has_scaling_matrix() {
            IntraRequantiser::new(slice, own, quantisers, &mut self.kept).run(&mut self.drift);
        } else {
            self.kept.select(&slice.coefficients[own.coefficients.clone()], quantisers);
        }

        let kept = &self.kept.room[..self.kept.count];
        let mut counts = [0; BLOCKS];
        let mut blocks = 0u32;
        for &Coefficient { block, .. } in kept {
            counts[usize::from(block) % BLOCKS] += 1;
            blocks |= 1 << block;
        }
        let pattern = pattern(blocks, own.prediction);
        // An inter macroblock with no luma does not say which transform it uses.
        let transform_8x8 =
            own.residual.transform_8x8 && (pattern & 15 != 0 || own.prediction.is_intra());
        (Residual { pattern, transform_8x8, qp, counts }, kept)
    }
}

/// The `coded_block_pattern` of a macroblock that has coefficients in these blocks.
#[inline]
fn pattern(blocks: u32, prediction: Prediction) -> u8 {
    let has_quarter = |quarter: u8| u8::from(blocks >> (LUMA + 4 * quarter) & 15 != 0);
    let luma = (0..4).fold(0, |luma, quarter| luma | has_quarter(quarter) << quarter);
    let luma = if prediction.is_16x16() && luma != 0 { 15 } else { luma };
    luma + 16 * (u8::from(blocks >> CHROMA_DC != 0) + u8::from(blocks >> CHROMA_AC != 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_priority_is_the_logarithm_of_the_level_and_more_for_a_low_frequency() {
        for magnitude in 1..=2047u16 {
            let logarithm = (8.0 * f64::from(magnitude).log2()).round().min(56.0) as u8;
            assert_eq!([15, 0].map(|at| priority(magnitude, at)), [logarithm, logarithm + 7]);
        }
    }

    #[test]
    fn a_level_goes_to_the_nearest_and_a_tie_towards_zero() {
        assert_eq!([1, 2, 3, -3, -4].map(|level| rescale(level, 2)), [0, 1, 1, -1, -2]);
        assert_eq!([2, 3, 6, 7].map(|level| rescale(level, 4)), [0, 1, 1, 2]);
    }
}
