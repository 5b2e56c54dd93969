//! Writes a CABAC slice.

use std::{convert::Infallible, ops::Range};

use super::{
    CabacMemory, block,
    contexts::{ResidualContext, ResidualNeighbours, intra_16x16_contexts, qp_delta_context},
    encoder::BinEncoder,
    modes::{BYPASS, CARRY_ON},
    states::ContextStates,
};
use crate::{
    bits::signed_code,
    neighbours::Neighbours,
    slice::{Coefficient, Macroblock, Prediction, Residual, Slice, SliceWriter, qp_delta},
};

pub(crate) struct CabacWriter<'a> {
    slice: &'a Slice,
    encoder: BinEncoder<'a>,
    states: ContextStates,
    neighbours: &'a mut Neighbours<ResidualContext>,
    qp: u8,
    /// The macroblock after the last that changed the QP.
    after_change: Option<u32>,
}

impl<'a> CabacWriter<'a> {
    /// Writes the header to `out`, which must be empty. The slice was read with this `memory`.
    pub fn new(slice: &'a Slice, memory: &'a mut CabacMemory, out: &'a mut Vec<u8>) -> Self {
        memory.residuals.begin(slice);
        out.extend_from_slice(&slice.raw[..slice.header.end.div_ceil(8)]);
        Self {
            slice,
            encoder: BinEncoder::new(out),
            states: memory.initial.clone(),
            neighbours: &mut memory.residuals,
            qp: slice.header.qp,
            after_change: None,
        }
    }
}

/// Codes recorded bins again.
fn replay(encoder: &mut BinEncoder, states: &mut ContextStates, slice: &Slice, bins: Range<usize>) {
    encoder.in_registers(|encoder| {
        for &recorded in &slice.bins[bins] {
            let bin = recorded % 2 == 1;
            match recorded / 2 {
                CARRY_ON => encoder.carry_on(),
                BYPASS => encoder.bypass(bin),
                context => encoder.bin(states.get(context.into()), bin),
            }
        }
    });
}

impl SliceWriter for CabacWriter<'_> {
    fn position(&self) -> usize {
        self.encoder.position()
    }

    fn macroblock(&mut self, own: &Macroblock, residual: &Residual, coefficients: &[Coefficient]) {
        let Self { slice, encoder, states, neighbours, .. } = self;
        let &Macroblock { address, prediction, .. } = own;
        let &Residual { pattern, transform_8x8, qp, .. } = residual;
        let around = ResidualNeighbours(neighbours.of(address));
        replay(encoder, states, slice, own.modes.clone());
        if let Prediction::Intra16x16 { mode } = prediction {
            let [luma, chroma, chroma_ac, high, low] =
                intra_16x16_contexts(slice.header.slice_type);
            encoder.bin(states.get(luma), pattern & 15 != 0);
            encoder.bin(states.get(chroma), pattern >= 16);
            if pattern >= 16 {
                encoder.bin(states.get(chroma_ac), pattern >= 32);
            }
            encoder.bin(states.get(high), mode >= 2);
            encoder.bin(states.get(low), mode % 2 == 1);
            replay(encoder, states, slice, own.later_modes.clone());
        } else {
            if prediction == Prediction::IntraNxN {
                if slice.syntax.picture.transform_8x8 {
                    encoder.bin(states.get(around.transform_flag()), transform_8x8);
                }
                replay(encoder, states, slice, own.later_modes.clone());
            }
            for quarter in 0..4 {
                let state = states.get(around.luma_pattern(quarter, pattern));
                encoder.bin(state, pattern >> quarter & 1 == 1);
            }
            encoder.bin(states.get(around.chroma_pattern(0)), pattern >= 16);
            if pattern >= 16 {
                encoder.bin(states.get(around.chroma_pattern(1)), pattern >= 32);
            }
        }
        if residual.has_transform_flag(prediction) {
            encoder.bin(states.get(around.transform_flag()), transform_8x8);
        }
        if residual.is_coded(prediction) {
            let code = signed_code(qp_delta(self.qp, qp));
            let follows_change = self.after_change == Some(address);
            for bin in 0..=code {
                encoder.bin(states.get(qp_delta_context(bin, follows_change)), bin < code);
            }
            self.after_change = (code != 0).then_some(address + 1);
            self.qp = qp;
        }

        let mut rest = coefficients;
        let mut edges = around.edges(prediction);
        let Ok(()) = edges.walk(prediction, pattern, transform_8x8, |block, category, edges| {
            let count = residual.counts[usize::from(block)];
            let (own, later) = rest.split_at(count.into());
            block::write(encoder, states, (block, category), edges, own);
            rest = later;
            Ok::<_, Infallible>(count)
        });
        neighbours.set(address, ResidualContext { edges, pattern, transform_8x8 });
    }

    fn finish(mut self) {
        replay(&mut self.encoder, &mut self.states, self.slice, self.slice.last_modes.clone());
        self.encoder.finish();
    }
}
