//! Reads the macroblocks of a CABAC slice.

use super::{
    CabacMemory, block,
    contexts::{ResidualContext, ResidualNeighbours, intra_16x16_contexts, qp_delta_context},
    decoder::{BinDecoder, BinSource},
    modes::{CARRY_ON, MacroblockType, ModeReader},
    states::ContextStates,
};
use crate::{
    bits::BitReader,
    error::{Result, require},
    header::SliceType,
    slice::{IntraModes, Macroblock, Prediction, Residual, Slice, next_qp},
    syntax::SliceSyntax,
};

/// A bin can take as little as a fiftieth of a bit. So that the time and the memory stay in
/// proportion to a slice's length, it may have only this many bins of modes for each byte, beyond
/// the first few. A slice with more has next to no residual.
const BINS_PER_BYTE: usize = 32;
const FREE_BINS: usize = 4096;

/// Fills in a slice whose header has been read.
pub(crate) fn read(slice: &mut Slice, memory: &mut CabacMemory) -> Result<()> {
    let CabacMemory { modes, residuals, initial } = memory;
    modes.begin(slice);
    residuals.begin(slice);
    initial.initialise(&slice.header);
    let states = &mut initial.clone();
    let Slice { raw, syntax, header, macroblocks, coefficients, bins, .. } = slice;
    let alignment = (header.end.next_multiple_of(8) - header.end) as u32;
    require(BitReader::new(raw, header.end).bits(alignment) == (1 << alignment) - 1)?;
    let source = BinSource::new(raw, header.end.div_ceil(8));
    let decoder = &mut BinDecoder::new(&source)?;

    let mut qp = header.qp;
    // The macroblock after the last that changed the QP.
    let mut after_change = None;
    let mut first_bin = 0;
    let mut first_bit = decoder.position();
    for address in header.first_macroblock.. {
        require(address < syntax.macroblocks() && decoder.position() <= 8 * raw.len())?;
        if bins.len() > FREE_BINS + BINS_PER_BYTE * raw.len() {
            return Err(crate::Obstacle::NoResidual);
        }
        let mut reader = ModeReader::new(decoder, states, bins, header, modes.of(address));
        if !reader.is_skipped() {
            let around = ResidualNeighbours(residuals.of(address));
            let mut own = read_modes(&mut reader, around, header.slice_type, syntax)?;
            modes.set(address, reader.into_context());
            let residual_start = decoder.position();
            own.address = address;
            own.modes.start = first_bin;
            own.mode_bits = (residual_start - first_bit) as u32;

            let Macroblock { prediction, ref mut residual, .. } = own;
            if !prediction.is_16x16() {
                residual.pattern = read_pattern(decoder, states, around);
            }
            if residual.has_transform_flag(prediction) {
                residual.transform_8x8 = decoder.bin(states.get(around.transform_flag()));
            }
            if residual.is_coded(prediction) {
                let delta = read_qp_delta(decoder, states, after_change == Some(address))?;
                after_change = (delta != 0).then_some(address + 1);
                qp = next_qp(qp, delta);
            }
            residual.qp = qp;

            let first = coefficients.len();
            let Residual { pattern, transform_8x8, .. } = *residual;
            let mut edges = around.edges(prediction);
            edges.walk(prediction, pattern, transform_8x8, |block, category, edges| {
                let count = block::read(decoder, states, (block, category), edges, coefficients)?;
                residual.counts[usize::from(block)] = count;
                Ok(count)
            })?;
            residuals.set(address, ResidualContext { edges, pattern, transform_8x8 });
            own.coefficients = first..coefficients.len();
            macroblocks.push(own);
            first_bin = bins.len();
            first_bit = decoder.position();
            slice.residual_bits += first_bit - residual_start;
        }
        if decoder.terminates() {
            break;
        }
        bins.push(2 * CARRY_ON);
    }
    slice.last_modes = first_bin..bins.len();
    slice.end = decoder.position() - 1;
    // The stop bit's byte may end in anything, as x264's does. Only zeros may follow that byte.
    let after = raw.get(slice.end / 8 + 1..);
    require(after.is_some_and(|after| after.iter().all(|&byte| byte == 0)))
}

/// Reads a macroblock's type and its prediction. The caller fills in where it is and where it began.
#[inline]
fn read_modes(
    reader: &mut ModeReader,
    around: ResidualNeighbours,
    slice_type: SliceType,
    syntax: &SliceSyntax,
) -> Result<Macroblock> {
    let has_8x8 = syntax.picture.transform_8x8;
    let mut residual = Residual::default();
    let mut intra_modes = IntraModes::default();
    let mb_type = reader.macroblock_type()?;
    let type_end = reader.recorded();
    let prediction = match mb_type {
        MacroblockType::Inter(mb_type) => {
            let partitioning = reader.motion(mb_type)?;
            let allows_8x8 =
                has_8x8 && partitioning.allows_8x8(syntax.sequence.direct_8x8_inference);
            Prediction::Inter { allows_8x8 }
        }
        MacroblockType::IntraNxN => {
            residual.transform_8x8 = has_8x8 && reader.unrecorded(around.transform_flag());
            let blocks = if residual.transform_8x8 { 4 } else { 16 };
            intra_modes.luma[..blocks].fill_with(|| reader.luma_mode());
            Prediction::IntraNxN
        }
        MacroblockType::Intra16x16 => {
            let [luma, chroma, chroma_ac, high, low] = intra_16x16_contexts(slice_type);
            let mut bin = |context| u8::from(reader.unrecorded(context));
            residual.pattern = 15 * bin(luma);
            if bin(chroma) == 1 {
                residual.pattern += 16 + 16 * bin(chroma_ac);
            }
            let mode = 2 * bin(high) + bin(low);
            Prediction::Intra16x16 { mode }
        }
    };
    if prediction.is_intra() {
        intra_modes.chroma = reader.chroma_mode();
    }
    let end = reader.recorded();
    let split = if prediction.is_intra() { type_end } else { end };
    Ok(Macroblock {
        address: 0,
        prediction,
        intra_modes,
        modes: 0..split,
        later_modes: split..end,
        mode_bits: 0,
        residual,
        coefficients: 0..0,
    })
}

#[inline]
fn read_pattern(
    decoder: &mut BinDecoder,
    states: &mut ContextStates,
    around: ResidualNeighbours,
) -> u8 {
    let mut pattern = 0;
    for quarter in 0..4 {
        let state = states.get(around.luma_pattern(quarter, pattern));
        pattern |= u8::from(decoder.bin(state)) << quarter;
    }
    if decoder.bin(states.get(around.chroma_pattern(0))) {
        pattern += 16 + 16 * u8::from(decoder.bin(states.get(around.chroma_pattern(1))));
    }
    pattern
}

#[inline]
fn read_qp_delta(
    decoder: &mut BinDecoder,
    states: &mut ContextStates,
    follows_change: bool,
) -> Result<i32> {
    let mut code = 0;
    while decoder.bin(states.get(qp_delta_context(code, follows_change))) {
        code += 1;
        require(code <= 52)?;
    }
    let magnitude = code.div_ceil(2) as i32;
    let delta = if code % 2 == 1 { magnitude } else { -magnitude };
    require(delta <= 25)?;
    Ok(delta)
}
