//! A parsed slice.
//!
//! The prediction modes and motion vectors are never changed,
//! and their entropy coding does not depend on the residual. So they are written as they were coded:
//! as ranges of bits for CAVLC, and as ranges of bins for CABAC.

use std::ops::Range;

use crate::{header::SliceHeader, requantise::priority, syntax::SliceSyntax};

/// A macroblock's blocks are numbered in the order in which they are coded: the luma DC block, 16
/// luma blocks, the two chroma DC blocks, and 8 chroma AC blocks.
pub(crate) const LUMA_DC: u8 = 0;
pub(crate) const LUMA: u8 = 1;
pub(crate) const CHROMA_DC: u8 = 17;
pub(crate) const CHROMA_AC: u8 = 19;
/// There are 27 blocks. Arrays have room for a power of two, which spares checks of the index.
pub(crate) const BLOCKS: usize = 32;

/// The largest level that CAVLC can code in every context and every profile is a little above this.
pub(crate) const MAX_LEVEL: u32 = 2047;

/// The standard's `ctxBlockCat`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Category {
    LumaDc,
    LumaAc,
    Luma4x4,
    ChromaDc,
    ChromaAc,
    /// Only CABAC has these. CAVLC deals an 8×8 block's coefficients out to four 4×4 blocks.
    Luma8x8,
}

impl Category {
    /// How many coefficients such a block has.
    #[inline]
    pub fn len(self) -> usize {
        static LENGTHS: [u8; 6] = [16, 15, 16, 4, 15, 64];
        LENGTHS[self as usize].into()
    }

    /// The frequency, from 0 to 15, of a position in such a block's scan. DC blocks have only 0.
    #[inline]
    fn frequency(self, position: u8) -> u8 {
        static FREQUENCIES: [[u8; 64]; 6] = {
            let mut frequencies = [[0; 64]; 6];
            let mut at = 0;
            while at < 64 {
                frequencies[Category::LumaAc as usize][at] = (at as u8 + 1) % 16;
                frequencies[Category::ChromaAc as usize][at] = (at as u8 + 1) % 16;
                frequencies[Category::Luma4x4 as usize][at] = at as u8 % 16;
                frequencies[Category::Luma8x8 as usize][at] = at as u8 / 4;
                at += 1;
            }
            frequencies
        };
        FREQUENCIES[self as usize][usize::from(position) % 64]
    }
}

/// A coefficient that is not zero.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(align(8))]
pub(crate) struct Coefficient {
    pub level: i16,
    pub block: u8,
    /// Its place in its block's scan.
    pub position: u8,
    /// See [`priority`].
    pub priority: u8,
}

impl Coefficient {
    #[inline]
    pub fn new(block: u8, category: Category, position: u8, level: i16) -> Self {
        let priority = priority(level.unsigned_abs(), category.frequency(position));
        Self { level, block, position, priority }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Prediction {
    /// If `allows_8x8`, the macroblock says which transform it uses, after its pattern.
    Inter { allows_8x8: bool },
    /// Intra 4×4 or 8×8.
    IntraNxN,
    /// Its `mb_type` holds both the `mode` and the pattern.
    Intra16x16 { mode: u8 },
}

impl Prediction {
    #[inline]
    pub fn is_intra(self) -> bool {
        !matches!(self, Self::Inter { .. })
    }

    #[inline]
    pub fn is_16x16(self) -> bool {
        matches!(self, Self::Intra16x16 { .. })
    }
}

/// All of a macroblock's residual but its coefficients.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Residual {
    /// `coded_block_pattern`. The low four bits are the luma quarters. Above them is 1 if there is
    /// chroma DC alone, or 2 if there is chroma AC.
    pub pattern: u8,
    pub transform_8x8: bool,
    pub qp: u8,
    /// How many coefficients each block has.
    pub counts: [u8; BLOCKS],
}

impl Residual {
    /// Whether the macroblock has a QP and blocks.
    #[inline]
    pub fn is_coded(&self, prediction: Prediction) -> bool {
        self.pattern != 0 || prediction.is_16x16()
    }

    /// Whether `transform_size_8x8_flag` follows the pattern.
    #[inline]
    pub fn has_transform_flag(&self, prediction: Prediction) -> bool {
        prediction == Prediction::Inter { allows_8x8: true } && self.pattern & 15 != 0
    }
}

/// Stands for a luma mode that is the one which its neighbours predict.
pub(crate) const PREDICTED_MODE: u8 = 8;

/// The prediction modes of an intra macroblock, as they were coded.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct IntraModes {
    /// For each 4×4 or 8×8 block: [`PREDICTED_MODE`], or which of the other eight modes it has.
    pub luma: [u8; 16],
    pub chroma: u8,
}

/// A macroblock that is not skipped.
#[derive(Debug, Clone)]
pub(crate) struct Macroblock {
    pub address: u32,
    pub prediction: Prediction,
    pub intra_modes: IntraModes,
    /// All from the end of the previous macroblock's residual up to the first value that is coded anew.
    pub modes: Range<usize>,
    /// The modes that follow a value which the writer codes anew: an Intra 16×16 macroblock's
    /// type or, in CABAC, an Intra N×N macroblock's transform flag.
    pub later_modes: Range<usize>,
    /// The bits that both of those took in the original.
    pub mode_bits: u32,
    pub residual: Residual,
    /// Its part of the slice's coefficients.
    pub coefficients: Range<usize>,
}

/// The vectors are reused from one slice to the next.
#[derive(Debug, Default)]
pub(crate) struct Slice {
    /// The NAL unit, without emulation prevention bytes.
    pub raw: Vec<u8>,
    pub syntax: SliceSyntax,
    pub header: SliceHeader,
    pub macroblocks: Vec<Macroblock>,
    /// By macroblock and by block, and within a block from the last position to the first.
    pub coefficients: Vec<Coefficient>,
    /// For CABAC, the bins that the macroblocks' modes refer to.
    pub bins: Vec<u16>,
    /// The skipped macroblocks at the end, in the form of a macroblock's modes.
    pub last_modes: Range<usize>,
    /// The bits that the patterns, QPs and blocks took in the original.
    pub residual_bits: usize,
    /// The position of the stop bit.
    pub end: usize,
}

/// Writes a slice's macroblocks in order, each with a residual that may differ from the original.
pub(crate) trait SliceWriter {
    /// The bits that have been written.
    fn position(&self) -> usize;

    fn macroblock(&mut self, own: &Macroblock, residual: &Residual, coefficients: &[Coefficient]);

    fn finish(self);
}

/// The QP that `mb_qp_delta` leads to.
#[inline]
pub(crate) fn next_qp(previous: u8, delta: i32) -> u8 {
    (i32::from(previous) + delta).rem_euclid(52) as u8
}

/// The `mb_qp_delta`, from −26 to 25, that leads from one QP to another.
#[inline]
pub(crate) fn qp_delta(previous: u8, next: u8) -> i32 {
    (i32::from(next) - i32::from(previous) + 26).rem_euclid(52) - 26
}
