//! The contexts of a macroblock's residual, which the reader and the writer must choose alike
//! (clause 9.3.3.1 of ITU-T H.264). Numbers are the standard's `ctxIdx`.

use crate::{header::SliceType, neighbours::BlockEdges, slice::Prediction};

/// What a macroblock's residual leaves for its neighbours.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct ResidualContext {
    pub edges: BlockEdges,
    pub pattern: u8,
    pub transform_8x8: bool,
}

/// The macroblocks to the left and above, if they are in the slice.
#[derive(Clone, Copy)]
pub(super) struct ResidualNeighbours<'a>(pub [Option<&'a ResidualContext>; 2]);

impl ResidualNeighbours<'_> {
    #[inline]
    fn patterns(self) -> [u8; 2] {
        self.0.map(|neighbour| neighbour.map_or(15, |own| own.pattern))
    }

    /// For the bit of a luma quarter. `pattern` has the bits of the quarters before it.
    #[inline(always)]
    pub fn luma_pattern(self, quarter: u8, pattern: u8) -> usize {
        let [left, above] = self.patterns();
        let left = if quarter % 2 == 1 { pattern } else { left } >> (quarter ^ 1);
        let above = if quarter >= 2 { pattern } else { above } >> (quarter ^ 2);
        73 + usize::from(!left & 1) + 2 * usize::from(!above & 1)
    }

    /// For the first and the second bin of the chroma pattern.
    #[inline(always)]
    pub fn chroma_pattern(self, bin: u8) -> usize {
        let [left, above] = self.patterns().map(|pattern| usize::from(pattern / 16 > bin));
        77 + 4 * usize::from(bin) + left + 2 * above
    }

    #[inline]
    pub fn transform_flag(self) -> usize {
        let uses_8x8 = |own: Option<&ResidualContext>| own.is_some_and(|own| own.transform_8x8);
        399 + usize::from(uses_8x8(self.0[0])) + usize::from(uses_8x8(self.0[1]))
    }

    #[inline]
    pub fn edges(self, prediction: Prediction) -> BlockEdges {
        let edges = self.0.map(|neighbour| neighbour.map(|own| &own.edges));
        BlockEdges::between(edges, prediction.is_intra().into())
    }
}

/// For a bin of `mb_qp_delta`. The first depends on whether the macroblock before changed the QP.
#[inline]
pub(super) fn qp_delta_context(bin: u32, follows_change: bool) -> usize {
    match bin {
        0 => 60 + usize::from(follows_change),
        1 => 62,
        _ => 63,
    }
}

/// For the bins of an Intra 16×16 `mb_type` that say whether there is luma AC, whether there is
/// chroma, whether there is chroma AC, and the two that give the prediction mode.
#[inline]
pub(super) fn intra_16x16_contexts(slice_type: SliceType) -> [usize; 5] {
    match slice_type {
        SliceType::I => [6, 7, 8, 9, 10],
        SliceType::P => [18, 19, 19, 20, 20],
        SliceType::B => [33, 34, 34, 35, 35],
    }
}
