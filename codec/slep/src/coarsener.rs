//! Makes the coarse copy of a packet.

use crate::{
    Obstacle, Recipe,
    bits::{escape, unescape},
    cabac::{self, CabacMemory, CabacWriter},
    cavlc::{self, CavlcWriter},
    error::Result,
    header::SliceHeader,
    neighbours::{BlockEdges, Neighbours},
    payload::{self, is_aggregate, is_slice},
    rate::write_coarse,
    requantise::Requantiser,
    slice::{Slice, SliceWriter},
};

/// A slice is aimed this many bytes below its target, so that it seldom has to be written again.
const MARGIN: usize = 3;

/// Makes coarse copies. It holds only memory to work in, so no copy depends on an earlier one.
#[derive(Debug, Default)]
pub struct Coarsener {
    slice: Slice,
    cavlc: Neighbours<BlockEdges>,
    cabac: CabacMemory,
    requantiser: Requantiser,
    /// The slice that is being written, without emulation prevention bytes.
    raw: Vec<u8>,
}

impl Coarsener {
    /// Appends the coarse copy of an RTP payload to `out`. `overhead` is how many bytes of the
    /// recipe's target are taken by the rest of the packet.
    ///
    /// A payload that is within the target is its own copy. So is one that cannot be made shorter,
    /// and the error then says why. A copy is over the target if its modes and motion vectors are.
    pub fn coarsen(
        &mut self,
        payload: &[u8],
        overhead: usize,
        recipe: &Recipe,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let target = recipe.target().saturating_sub(overhead);
        if payload.len() <= target {
            out.extend_from_slice(payload);
            return Ok(());
        }
        // Each slice gives up its share of the bytes that are still over.
        let mut excess = payload.len() - target;
        let slices = payload::units(payload).filter(|unit| is_slice(unit));
        let mut slice_bytes: usize = slices.map(<[u8]>::len).sum();
        let mut outcome = Err(Obstacle::NoSlice);
        let has_lengths = is_aggregate(payload);
        if has_lengths {
            out.push(payload[0]);
        }
        for unit in payload::units(payload) {
            if has_lengths {
                out.extend([0, 0]);
            }
            let start = out.len();
            if is_slice(unit) && excess > 0 {
                let share = (excess * unit.len()).div_ceil(slice_bytes).min(unit.len());
                outcome = outcome.or(self.shrink(unit, unit.len() - share, recipe, out));
                slice_bytes -= unit.len();
            }
            if out.len() == start {
                out.extend_from_slice(unit);
            }
            let length = out.len() - start;
            excess = excess.saturating_sub(unit.len() - length);
            if has_lengths {
                out[start - 2..start].copy_from_slice(&(length as u16).to_be_bytes());
            }
        }
        outcome
    }

    /// Appends a slice that is shorter than `unit`, and within `target` if any is. On an error it
    /// appends nothing.
    fn shrink(
        &mut self,
        unit: &[u8],
        target: usize,
        recipe: &Recipe,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        self.read(unit, recipe)?;
        let start = out.len();
        let mut aim = target.saturating_sub(MARGIN);
        for attempt in 1.. {
            self.raw.clear();
            let Self { slice, cavlc, cabac, requantiser, raw } = self;
            if slice.syntax.picture.cabac {
                write_coarse(slice, 8 * aim, requantiser, CabacWriter::new(slice, cabac, raw));
            } else {
                write_coarse(slice, 8 * aim, requantiser, CavlcWriter::new(slice, cavlc, raw));
            }
            out.truncate(start);
            escape(raw, out);
            let over = (out.len() - start).saturating_sub(target);
            if over == 0 || aim == 0 {
                break;
            }
            // The fourth attempt keeps no residual at all.
            aim = if attempt < 3 { aim.saturating_sub(attempt * (over + 2 * MARGIN)) } else { 0 };
        }
        if out.len() - start >= unit.len() {
            out.truncate(start);
            return Err(Obstacle::NoResidual);
        }
        Ok(())
    }

    fn read(&mut self, unit: &[u8], recipe: &Recipe) -> Result<()> {
        let slice = &mut self.slice;
        slice.syntax = recipe.syntax_of(unit)?;
        unescape(unit, &mut slice.raw);
        slice.header = SliceHeader::read(&slice.raw, &slice.syntax)?;
        slice.macroblocks.clear();
        slice.coefficients.clear();
        slice.bins.clear();
        slice.residual_bits = 0;
        if slice.syntax.picture.cabac {
            cabac::read(slice, &mut self.cabac)
        } else {
            cavlc::read(slice, &mut self.cavlc)
        }
    }

    /// Parses the slice in a NAL unit, and writes it again with its residual unchanged. That gives
    /// the same bytes, so it tests the parser and the writer.
    pub fn rewrite(&mut self, unit: &[u8], recipe: &Recipe) -> Result<Vec<u8>> {
        fn write_all(slice: &Slice, mut writer: impl SliceWriter) {
            for own in &slice.macroblocks {
                let coefficients = &slice.coefficients[own.coefficients.clone()];
                writer.macroblock(own, &own.residual, coefficients);
            }
            writer.finish();
        }
        self.read(unit, recipe)?;
        let Self { slice, cavlc, cabac, raw, .. } = self;
        raw.clear();
        if slice.syntax.picture.cabac {
            write_all(slice, CabacWriter::new(slice, cabac, raw));
        } else {
            write_all(slice, CavlcWriter::new(slice, cavlc, raw));
        }
        // What follows the stop bit means nothing, and is taken over as it is.
        let (last, padding) = slice.raw[slice.end / 8..].split_at(1);
        if let Some(own) = raw.last_mut() {
            *own |= last[0] & 0x7f >> (slice.end % 8);
        }
        raw.extend_from_slice(padding);
        let mut out = Vec::new();
        escape(raw, &mut out);
        Ok(out)
    }
}
