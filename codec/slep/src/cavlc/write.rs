//! Writes a CAVLC slice.

use super::{block, tables::CODE_OF_PATTERN};
use crate::{
    bits::BitWriter,
    neighbours::{BlockEdges, Neighbours, UNAVAILABLE},
    partitions::first_intra_type,
    slice::{Coefficient, Macroblock, Prediction, Residual, Slice, SliceWriter, qp_delta},
};

pub(crate) struct CavlcWriter<'a> {
    slice: &'a Slice,
    writer: BitWriter<'a>,
    neighbours: &'a mut Neighbours<BlockEdges>,
    qp: u8,
}

impl<'a> CavlcWriter<'a> {
    /// Writes the header to `out`, which must be empty.
    pub fn new(
        slice: &'a Slice,
        neighbours: &'a mut Neighbours<BlockEdges>,
        out: &'a mut Vec<u8>,
    ) -> Self {
        neighbours.begin(slice);
        let mut writer = BitWriter::new(out);
        writer.copy(&slice.raw, 0..slice.header.end);
        Self { slice, writer, neighbours, qp: slice.header.qp }
    }
}

impl SliceWriter for CavlcWriter<'_> {
    fn position(&self) -> usize {
        self.writer.position()
    }

    fn macroblock(&mut self, own: &Macroblock, residual: &Residual, coefficients: &[Coefficient]) {
        let Self { slice, writer, neighbours, .. } = self;
        let &Macroblock { address, prediction, .. } = own;
        let pattern = residual.pattern;
        writer.copy(&slice.raw, own.modes.clone());
        if let Prediction::Intra16x16 { mode } = prediction {
            let number = 1 + mode + 4 * (pattern / 16) + 12 * (pattern & 1);
            writer.unsigned(first_intra_type(slice.header.slice_type) + u32::from(number));
            writer.copy(&slice.raw, own.later_modes.clone());
        } else {
            let codes = &CODE_OF_PATTERN[usize::from(prediction.is_intra())];
            writer.unsigned(codes[usize::from(pattern)].into());
        }
        if residual.has_transform_flag(prediction) {
            writer.bits(residual.transform_8x8.into(), 1);
        }
        if residual.is_coded(prediction) {
            writer.signed(qp_delta(self.qp, residual.qp));
            self.qp = residual.qp;
        }

        let mut rest = coefficients;
        let mut edges = BlockEdges::between(neighbours.of(address), UNAVAILABLE);
        let Ok(()) = edges.walk(prediction, pattern, false, |block, category, edges| {
            let count = residual.counts[usize::from(block)];
            let (own, later) = rest.split_at(count.into());
            block::write(writer, block, category, edges, own);
            rest = later;
            Ok::<_, std::convert::Infallible>(count)
        });
        neighbours.set(address, edges);
    }

    fn finish(mut self) {
        self.writer.copy(&self.slice.raw, self.slice.last_modes.clone());
        self.writer.finish();
    }
}
