//! Requantises intra macroblocks so that their errors do not add up.
//!
//! An intra block is predicted from the pixels beside it, and so inherits their errors. Left alone,
//! those grow along the slice into streaks. So the error, coarse less original, is followed along
//! the right and bottom edge of each block. The part of it that the next block inherits is taken
//! off that block's lowest frequencies. No picture is decoded: the errors follow from the levels
//! and the modes alone. Inter macroblocks count as free of error, since theirs does not grow.

mod prediction;

use prediction::{MEAN, PlaneMode, Surround};

use crate::{
    neighbours::Neighbours,
    requantise::{KeptCoefficients, Quantisers, priority, rescale},
    slice::{
        CHROMA_AC, CHROMA_DC, Coefficient, LUMA, LUMA_DC, MAX_LEVEL, Macroblock, PREDICTED_MODE,
        Prediction, Slice,
    },
    transform::{self, BLOCK_4X4, BLOCK_8X8, Transform},
};

/// How many of a block's lowest frequencies are corrected.
const CORRECTED: usize = 3;

/// No real error is larger than the range of a pixel. Within this, no sum overflows.
const MAX_ERROR: i32 = 1 << 16;

/// The errors along the right and bottom edges of one plane.
#[derive(Debug, Clone, Copy)]
struct EdgeErrors<const N: usize> {
    right: [i32; N],
    bottom: [i32; N],
    /// The error just above the right edge, which is the next macroblock's corner.
    above_right: i32,
}

impl<const N: usize> Default for EdgeErrors<N> {
    fn default() -> Self {
        Self { right: [0; N], bottom: [0; N], above_right: 0 }
    }
}

impl<const N: usize> EdgeErrors<N> {
    /// Adds an error in one coefficient. The edges are in 64ths until [`Self::settle`].
    #[inline(always)]
    fn add(&mut self, transform: &Transform<N>, position: usize, error: i32) {
        let (across, down) = transform.patterns(position);
        for at in 0..N {
            self.right[at] += error * across[N - 1] * down[at];
            self.bottom[at] += error * down[N - 1] * across[at];
        }
    }

    /// The edges with the errors that the block has inherited.
    #[inline(always)]
    fn settle(mut self, inherited: impl Fn(usize, usize) -> i32) -> Self {
        let sum = |own: i32, x, y| ((own >> 6) + inherited(x, y)).clamp(-MAX_ERROR, MAX_ERROR);
        for at in 0..N {
            self.right[at] = sum(self.right[at], N - 1, at);
            self.bottom[at] = sum(self.bottom[at], at, N - 1);
        }
        self
    }
}

fn surround<const N: usize>([left, above]: [Option<&EdgeErrors<N>>; 2]) -> Surround<N> {
    let corner = match (left, above) {
        (Some(left), Some(_)) => left.above_right,
        (Some(left), None) => left.right[0],
        (None, above) => above.map_or(0, |above| above.bottom[0]),
    };
    Surround { left: left.map(|own| own.right), above: above.map(|own| own.bottom), corner }
}

/// What an intra macroblock leaves for its neighbours. The default is an inter macroblock.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Drift {
    is_intra: bool,
    luma: EdgeErrors<16>,
    chroma: [EdgeErrors<8>; 2],
    /// For Intra N×N, the modes of the 4×4 blocks along the right edge and the bottom edge.
    modes: Option<[[u8; 4]; 2]>,
}

/// The corner of a block that is this far into the order of coding, in blocks.
#[inline(always)]
fn corner_of(index: usize) -> (usize, usize) {
    (index & 1 | index >> 1 & 2, index >> 1 & 1 | index >> 2 & 2)
}

/// Requantises one intra macroblock, block by block.
pub(crate) struct IntraRequantiser<'a> {
    slice: &'a Slice,
    own: &'a Macroblock,
    /// The original coefficients of the blocks that are still to come.
    rest: &'a [Coefficient],
    quantisers: Quantisers,
    kept: &'a mut KeptCoefficients,
}

impl<'a> IntraRequantiser<'a> {
    pub fn new(
        slice: &'a Slice,
        own: &'a Macroblock,
        quantisers: Quantisers,
        kept: &'a mut KeptCoefficients,
    ) -> Self {
        Self { slice, own, rest: &slice.coefficients[own.coefficients.clone()], quantisers, kept }
    }

    pub fn run(mut self, neighbours: &mut Neighbours<Drift>) {
        let address = self.own.address;
        let is_constrained = self.slice.syntax.picture.constrained_intra;
        let is_usable = |drift: &&Drift| drift.is_intra || !is_constrained;
        let around = neighbours.of(address).map(|drift| drift.filter(is_usable));
        let beyond = neighbours.above_right(address).filter(is_usable);

        let luma = surround(around.map(|drift| drift.map(|own| &own.luma)));
        let qps = self.quantisers.luma;
        let (luma, modes) = if let Prediction::Intra16x16 { mode } = self.own.prediction {
            let mode = PlaneMode::LUMA[usize::from(mode)];
            let mut plane = self.plane_means(&luma, mode, &transform::LUMA_DC, LUMA_DC, qps);
            self.plane_details(&mut plane, LUMA, qps);
            (plane, None)
        } else {
            let modes = [0, 1].map(|side| {
                around[side].map(|own| own.modes.map_or([MEAN; 4], |modes| modes[side]))
            });
            let beyond = beyond.map(|own| &own.luma.bottom);
            let (plane, modes) = match self.own.residual.transform_8x8 {
                true => self.blocks(&luma, beyond, modes, &BLOCK_8X8),
                false => self.blocks(&luma, beyond, modes, &BLOCK_4X4),
            };
            (plane, Some(modes))
        };

        let mode = PlaneMode::CHROMA[usize::from(self.own.intra_modes.chroma)];
        let qps = self.quantisers.chroma;
        let mut chroma = [0, 1].map(|plane| {
            let around = surround(around.map(|drift| drift.map(|own| &own.chroma[plane])));
            let block = CHROMA_DC + plane as u8;
            self.plane_means(&around, mode, &transform::CHROMA_DC, block, qps[plane])
        });
        self.plane_details(&mut chroma[0], CHROMA_AC, qps[0]);
        self.plane_details(&mut chroma[1], CHROMA_AC + 4, qps[1]);
        neighbours.set(address, Drift { is_intra: true, luma, chroma, modes });
    }

    /// Requantises the next block. Its positions are those from `first`, `stride` apart, in the
    /// transform's scan. `inherited` has the error that it inherits at its first few positions.
    /// `on_error` is told each position in the transform's scan, and the error that is made there.
    #[inline(always)]
    fn block<const N: usize>(
        &mut self,
        block: u8,
        (transform, first, stride): (&Transform<N>, usize, usize),
        qps: [u8; 2],
        inherited: &[i32],
        mut on_error: impl FnMut(usize, i32),
    ) {
        let threshold = self.quantisers.threshold;
        let (originals, rest) =
            self.rest.split_at(self.own.residual.counts[usize::from(block)].into());
        self.rest = rest;
        let mut low_levels = [0; 4];
        let steps = |position: u8| {
            let in_scan = first + stride * usize::from(position);
            (in_scan, qps.map(|qp| transform.step(qp, in_scan)))
        };
        let mut put = |position: u8, original: i16, level: i16| {
            let (in_scan, [from, to]) = steps(position);
            let error = i32::from(level) * to - i32::from(original) * from;
            self.kept.push(block, position, level);
            on_error(in_scan, error.clamp(-MAX_ERROR, MAX_ERROR));
        };
        for &Coefficient { level, position, priority, .. } in originals {
            if usize::from(position) < inherited.len() {
                low_levels[usize::from(position)] = level;
                continue;
            }
            let (_, [from, to]) = steps(position);
            let is_kept = priority >= threshold;
            put(position, level, if is_kept { rescale(i32::from(level) * from, to) } else { 0 });
        }
        for position in (0..inherited.len() as u8).rev() {
            let level = low_levels[usize::from(position)];
            let (_, [from, to]) = steps(position);
            let wanted = i32::from(level) * from - inherited[usize::from(position)];
            let magnitude = (wanted.unsigned_abs() / from as u32).min(MAX_LEVEL) as u16;
            let is_kept = magnitude > 0 && priority(magnitude, 0) >= threshold;
            put(position, level, if is_kept { rescale(wanted, to) } else { 0 });
        }
    }

    /// Requantises the DC block of a plane that is predicted as a whole, and has `M` blocks a side.
    fn plane_means<const N: usize, const M: usize>(
        &mut self,
        around: &Surround<N>,
        mode: PlaneMode,
        transform: &Transform<M>,
        block: u8,
        qps: [u8; 2],
    ) -> EdgeErrors<N> {
        let pixels = around.plane(mode);
        // In each of these modes, a block has the same mean as its diagonal.
        let mean =
            |x: usize, y: usize| (0..4).map(|at| pixels[4 * y + at][4 * x + at]).sum::<i32>() >> 2;
        let means = std::array::from_fn(|y| std::array::from_fn(|x| mean(x, y)));
        let inherited: [i32; 4] = std::array::from_fn(|at| transform.coefficient(&means, at));
        let mut errors = EdgeErrors::default();
        self.block(block, (transform, 0, 1), qps, &inherited, |position, error| {
            errors.add(transform, position, error)
        });
        let spread = |edge: [i32; M]| std::array::from_fn(|at| edge[at / 4]);
        let above_right = around.above.map_or(0, |above| above[N - 1]);
        EdgeErrors { right: spread(errors.right), bottom: spread(errors.bottom), above_right }
            .settle(|x, y| pixels[y][x])
    }

    /// Requantises the AC blocks of such a plane, from block `first` on.
    fn plane_details<const N: usize>(
        &mut self,
        plane: &mut EdgeErrors<N>,
        first: u8,
        qps: [u8; 2],
    ) {
        let side = N / 4;
        for index in 0..side * side {
            let block = first + index as u8;
            if self.own.residual.counts[usize::from(block)] == 0 {
                continue;
            }
            let mut errors = EdgeErrors::default();
            self.block(block, (&BLOCK_4X4, 1, 1), qps, &[], |position, error| {
                errors.add(&BLOCK_4X4, position, error)
            });
            let (x, y) = corner_of(index);
            let add = |edge: &mut [i32], own: [i32; 4]| {
                for (sum, own) in edge.iter_mut().zip(own) {
                    *sum = (*sum + (own >> 6)).clamp(-MAX_ERROR, MAX_ERROR);
                }
            };
            if x == side - 1 {
                add(&mut plane.right[4 * y..], errors.right);
            }
            if y == side - 1 {
                add(&mut plane.bottom[4 * x..], errors.bottom);
            }
        }
    }

    /// Requantises the luma of an Intra N×N macroblock. `modes` are those along its left side and
    /// its top. Gives the errors and the modes along its other two sides.
    fn blocks<const N: usize>(
        &mut self,
        around: &Surround<16>,
        beyond: Option<&[i32; 16]>,
        modes: [Option<[u8; 4]>; 2],
        transform: &Transform<N>,
    ) -> (EdgeErrors<16>, [[u8; 4]; 2]) {
        // The edges and the modes are those of the latest block in each row and in each column.
        let mut plane = EdgeErrors {
            right: around.left.unwrap_or_default(),
            bottom: around.above.unwrap_or_default(),
            above_right: around.above.map_or(0, |above| above[15]),
        };
        let mut latest_modes = modes.map(Option::unwrap_or_default);
        let mut corners = [around.corner, plane.right[3], plane.right[7], plane.right[11]];
        let mut rows_done = [0; 4];
        let span = N / 4;
        let is_dealt_out = N == 8 && !self.slice.syntax.picture.cabac;
        let parts = if is_dealt_out { 4 } else { 1 };
        for index in 0..16 / (span * span) {
            let (x, y) = corner_of(index * span * span);
            let part =
                |edge: &[i32; 16], at: usize| std::array::from_fn(|step| edge[4 * at + step]);
            let left = (x > 0 || around.left.is_some()).then(|| part(&plane.right, y));
            let above = (y > 0 || around.above.is_some()).then(|| part(&plane.bottom, x));
            let beyond = match rows_done.get(x + span) {
                Some(&done) => {
                    (done == y && above.is_some()).then(|| part(&plane.bottom, x + span))
                }
                None => beyond.filter(|_| y == 0).map(|edge| part(edge, 0)),
            };
            let (corner, likely) = match (left, above) {
                (Some(_), Some(_)) => (corners[y], latest_modes[0][y].min(latest_modes[1][x])),
                (left, above) => (left.or(above).map_or(0, |side: [i32; N]| side[0]), MEAN),
            };
            let mode = match self.own.intra_modes.luma[index] {
                PREDICTED_MODE => likely,
                other => other + u8::from(other >= likely),
            };

            let pixels = Surround { left, above, corner }.block(mode, beyond);
            let inherited: [i32; CORRECTED] =
                std::array::from_fn(|position| transform.coefficient(&pixels, position));
            let mut errors = EdgeErrors::default();
            for part in 0..parts {
                let block = LUMA + (index * span * span + part) as u8;
                let inherited = match is_dealt_out {
                    true => inherited.get(part..=part).unwrap_or_default(),
                    false => &inherited,
                };
                let qps = self.quantisers.luma;
                self.block(block, (transform, part, parts), qps, inherited, |position, error| {
                    errors.add(transform, position, error)
                });
            }

            let errors = errors.settle(|x, y| pixels[y][x]);
            corners[y] = plane.bottom[4 * x + N - 1];
            plane.right[4 * y..][..N].copy_from_slice(&errors.right);
            plane.bottom[4 * x..][..N].copy_from_slice(&errors.bottom);
            latest_modes[0][y..y + span].fill(mode);
            latest_modes[1][x..x + span].fill(mode);
            rows_done[x..x + span].fill(y + span);
        }
        (plane, latest_modes)
    }
}
