//! What a level means: its quantiser's step, and its pattern of pixels (clause 8.5 of ITU-T H.264).
//!
//! Steps and errors are in 256ths of a pixel value. A coefficient of 256 at frequency zero raises
//! each pixel of its block by one. Scaling matrices are taken to be flat.

/// A square transform. Coefficients are named by their positions in its scan.
#[derive(Debug)]
pub(crate) struct Transform<const N: usize> {
    /// Each frequency's pattern along one side, in eighths.
    basis: [[i32; N]; N],
    /// Each position's horizontal and vertical frequency.
    scan: [(u8, u8); 64],
    /// Each position's step at the QPs 0 to 5. It doubles with every 6 more.
    steps: [[u8; 64]; 6],
}

const STEPS_4X4: [[u8; 3]; 6] =
    [[10, 16, 13], [11, 18, 14], [13, 20, 16], [14, 23, 18], [16, 25, 20], [18, 29, 23]];
const STEPS_8X8: [[u8; 6]; 6] = [
    [20, 18, 32, 19, 25, 24],
    [22, 19, 35, 21, 28, 26],
    [26, 23, 42, 24, 33, 31],
    [28, 25, 45, 26, 35, 33],
    [32, 28, 51, 30, 40, 38],
    [36, 32, 58, 34, 46, 43],
];

#[derive(Clone, Copy)]
enum TransformKind {
    Block4x4,
    Block8x8,
    LumaDc,
    ChromaDc,
}

pub(crate) static BLOCK_4X4: Transform<4> = Transform::new(
    TransformKind::Block4x4,
    [[8, 8, 8, 8], [8, 4, -4, -8], [8, -8, -8, 8], [4, -8, 8, -4]],
);

pub(crate) static BLOCK_8X8: Transform<8> = Transform::new(
    TransformKind::Block8x8,
    [
        [8, 8, 8, 8, 8, 8, 8, 8],
        [12, 10, 6, 3, -3, -6, -10, -12],
        [8, 4, -4, -8, -8, -4, 4, 8],
        [10, -3, -12, -6, 6, 12, 3, -10],
        [8, -8, -8, 8, 8, -8, -8, 8],
        [6, -12, 3, 10, -10, -3, 12, -6],
        [4, -8, 8, -4, -4, 8, -8, 4],
        [3, -6, 10, -12, 12, -10, 6, -3],
    ],
);

/// The "pixels" of the two DC transforms are the means of 4×4 blocks.
pub(crate) static LUMA_DC: Transform<4> = Transform::new(
    TransformKind::LumaDc,
    [[8, 8, 8, 8], [8, 8, -8, -8], [8, -8, -8, 8], [8, -8, 8, -8]],
);

pub(crate) static CHROMA_DC: Transform<2> =
    Transform::new(TransformKind::ChromaDc, [[8, 8], [8, -8]]);

const fn base_step(kind: TransformKind, qp: usize, u: usize, v: usize) -> u8 {
    match kind {
        TransformKind::Block4x4 => 4 * STEPS_4X4[qp][[0, 2, 1][u % 2 + v % 2]],
        TransformKind::Block8x8 => {
            const CLASS: [[usize; 4]; 4] = [[0, 3, 4, 3], [3, 1, 5, 1], [4, 5, 2, 5], [3, 1, 5, 1]];
            STEPS_8X8[qp][CLASS[v % 4][u % 4]]
        }
        TransformKind::LumaDc => STEPS_4X4[qp][0],
        TransformKind::ChromaDc => 2 * STEPS_4X4[qp][0],
    }
}

impl<const N: usize> Transform<N> {
    const fn new(kind: TransformKind, basis: [[i32; N]; N]) -> Self {
        let mut own = Self { basis, scan: [(0, 0); 64], steps: [[0; 64]; 6] };
        // The zig-zag goes down and to the left on odd diagonals, and back up on even ones.
        let mut position = 0;
        let mut at = 0;
        while position < N * N {
            let diagonal = at / (2 * N);
            let along = at % (2 * N);
            at += 1;
            if along > diagonal || along >= N || diagonal - along >= N {
                continue;
            }
            let across = diagonal - along;
            let (u, v) = if diagonal % 2 == 1 { (across, along) } else { (along, across) };
            own.scan[position] = (u as u8, v as u8);
            let mut qp = 0;
            while qp < 6 {
                own.steps[qp][position] = base_step(kind, qp, u, v);
                qp += 1;
            }
            position += 1;
        }
        own
    }

    #[inline(always)]
    pub fn step(&self, qp: u8, position: usize) -> i32 {
        i32::from(self.steps[usize::from(qp % 6)][position % 64]) << (qp / 6)
    }

    /// A position's patterns from left to right, and from top to bottom, in eighths.
    #[inline(always)]
    pub fn patterns(&self, position: usize) -> (&[i32; N], &[i32; N]) {
        let (u, v) = self.scan[position % 64];
        (&self.basis[usize::from(u) % N], &self.basis[usize::from(v) % N])
    }

    /// The coefficient that a block of pixels has at this position.
    #[inline(always)]
    pub fn coefficient(&self, pixels: &[[i32; N]; N], position: usize) -> i32 {
        let dot = |a: &[i32; N], b: &[i32; N]| (0..N).map(|at| a[at] * b[at]).sum::<i32>();
        let (across, down) = self.patterns(position);
        let sum = dot(&pixels.each_ref().map(|row| dot(row, across)), down);
        sum / (dot(across, across) * dot(down, down) / 64)
    }
}

/// Table 8-15: the QP of a chroma plane.
#[inline]
pub(crate) fn chroma_qp(luma_qp: u8, offset: i8) -> u8 {
    const FROM_30: [u8; 22] =
        [29, 30, 31, 32, 32, 33, 34, 34, 35, 35, 36, 36, 37, 37, 37, 38, 38, 38, 39, 39, 39, 39];
    let index = luma_qp.saturating_add_signed(offset).min(51);
    index.checked_sub(30).map_or(index, |beyond| FROM_30[usize::from(beyond)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scans_are_those_of_the_standard() {
        let raster =
            |scan: &[(u8, u8)], side| Vec::from_iter(scan.iter().map(|(u, v)| side * v + u));
        assert_eq!(raster(&CHROMA_DC.scan[..4], 2), [0, 1, 2, 3]);
        let small = [0, 1, 4, 8, 5, 2, 3, 6, 9, 12, 13, 10, 7, 11, 14, 15];
        assert_eq!(raster(&BLOCK_4X4.scan[..16], 4), small);
        assert_eq!(raster(&BLOCK_8X8.scan[..10], 8), [0, 1, 8, 16, 9, 2, 3, 10, 17, 24]);
        assert_eq!(raster(&BLOCK_8X8.scan[58..], 8), [61, 54, 47, 55, 62, 63]);
    }

    #[test]
    fn a_pattern_has_its_own_coefficient_and_no_other() {
        for position in 0..64 {
            let (across, down) = BLOCK_8X8.patterns(position);
            let pixels = down.map(|down| across.map(|across| across * down));
            for other in 0..64 {
                let expected = if other == position { 64 } else { 0 };
                assert_eq!(BLOCK_8X8.coefficient(&pixels, other), expected);
            }
        }
    }
}
