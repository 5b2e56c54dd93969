//! Reads the macroblocks of a CAVLC slice.

use super::{block, tables::PATTERN_OF_CODE};
use crate::{
    Obstacle,
    bits::{BitReader, stop_bit},
    error::{Result, require},
    header::{SliceHeader, SliceType},
    neighbours::{BlockEdges, Neighbours, UNAVAILABLE},
    partitions::{P_8X8_REF0, Partitioning, first_intra_type},
    slice::{IntraModes, Macroblock, PREDICTED_MODE, Prediction, Residual, Slice, next_qp},
    syntax::SliceSyntax,
};

/// Fills in a slice whose header has been read. Every macroblock that is not skipped takes some
/// bits, so the time is bounded by the slice's length.
pub(crate) fn read(slice: &mut Slice, neighbours: &mut Neighbours<BlockEdges>) -> Result<()> {
    neighbours.begin(slice);
    let Slice { raw, syntax, header, macroblocks, coefficients, .. } = slice;
    let end = stop_bit(raw).ok_or(Obstacle::Malformed)?;
    let mut reader = BitReader::new(raw, header.end);
    let mut address = header.first_macroblock;
    let mut qp = header.qp;
    let mut start = header.end;
    require(start < end)?;
    while reader.position() < end {
        if header.slice_type != SliceType::I {
            let skipped = reader.unsigned_up_to(syntax.macroblocks() - address)?;
            address += skipped;
            if skipped > 0 && reader.position() == end {
                break;
            }
        }
        require(address < syntax.macroblocks())?;
        let mut own = read_modes(&mut reader, start, address, header, syntax)?;
        let residual_start = reader.position();
        let Macroblock { prediction, ref mut residual, .. } = own;
        if !prediction.is_16x16() {
            let code = reader.unsigned_up_to(47)? as usize;
            residual.pattern = PATTERN_OF_CODE[usize::from(prediction.is_intra())][code];
        }
        if residual.has_transform_flag(prediction) {
            residual.transform_8x8 = reader.flag();
        }
        if residual.is_coded(prediction) {
            qp = next_qp(qp, reader.signed_within(-26, 25)?);
        }
        residual.qp = qp;

        let first = coefficients.len();
        let mut edges = BlockEdges::between(neighbours.of(address), UNAVAILABLE);
        edges.walk(prediction, residual.pattern, false, |block, category, edges| {
            let count = block::read(&mut reader, block, category, edges, coefficients)?;
            residual.counts[usize::from(block)] = count;
            Ok(count)
        })?;
        neighbours.set(address, edges);
        own.coefficients = first..coefficients.len();
        macroblocks.push(own);
        start = reader.position();
        slice.residual_bits += start - residual_start;
        address += 1;
    }
    slice.last_modes = start..end;
    slice.end = end;
    require(reader.position() == end)
}

/// Reads a macroblock's type and its prediction. Its modes began at `start`, with the skip run.
#[inline]
fn read_modes(
    reader: &mut BitReader,
    start: usize,
    address: u32,
    header: &SliceHeader,
    syntax: &SliceSyntax,
) -> Result<Macroblock> {
    let type_start = reader.position();
    let first_intra = first_intra_type(header.slice_type);
    let mb_type = reader.unsigned_up_to(first_intra + 25)?;
    let type_end = reader.position();
    let mut residual = Residual::default();
    let mut intra_modes = IntraModes::default();
    let prediction = match mb_type.checked_sub(first_intra) {
        None => {
            let allows_8x8 = skip_motion(reader, mb_type, header, syntax)?;
            Prediction::Inter { allows_8x8 }
        }
        Some(0) => {
            residual.transform_8x8 = syntax.picture.transform_8x8 && reader.flag();
            for mode in &mut intra_modes.luma[..if residual.transform_8x8 { 4 } else { 16 }] {
                // A mode is either a one, or a zero and three more bits.
                let bits = reader.peek() >> 28;
                *mode = (bits as u8).min(PREDICTED_MODE);
                reader.skip(4 - 3 * (bits >> 3));
            }
            Prediction::IntraNxN
        }
        Some(number @ 1..=24) => {
            let index = number as u8 - 1;
            residual.pattern = 16 * (index / 4 % 3) + 15 * (index / 12);
            Prediction::Intra16x16 { mode: index % 4 }
        }
        Some(_) => return Err(Obstacle::CodingTool),
    };
    if prediction.is_intra() {
        intra_modes.chroma = reader.unsigned_up_to(3)? as u8;
    }
    let end = reader.position();
    let is_16x16 = prediction.is_16x16();
    Ok(Macroblock {
        address,
        prediction,
        intra_modes,
        modes: start..if is_16x16 { type_start } else { end },
        later_modes: if is_16x16 { type_end..end } else { 0..0 },
        mode_bits: (end - start) as u32,
        residual,
        coefficients: 0..0,
    })
}

/// Passes over an inter macroblock's prediction. True if it may use the 8×8 transform.
#[inline]
fn skip_motion(
    reader: &mut BitReader,
    mb_type: u32,
    header: &SliceHeader,
    syntax: &SliceSyntax,
) -> Result<bool> {
    let partitioning = Partitioning::new(header.slice_type, mb_type, || reader.unsigned().ok())
        .ok_or(Obstacle::Malformed)?;
    let has_indexes = (header.slice_type, mb_type) != (SliceType::P, P_8X8_REF0);
    let mut vectors = 0;
    for (list, references) in header.references.into_iter().enumerate() {
        for part in partitioning.parts().iter().filter(|part| part.uses(list)) {
            vectors += u32::from(part.pieces());
            if has_indexes && references == 2 {
                reader.skip(1);
            } else if has_indexes && references > 2 {
                reader.unsigned_up_to(u32::from(references) - 1)?;
            }
        }
    }
    reader.skip_codes(2 * vectors)?;
    Ok(syntax.picture.transform_8x8
        && partitioning.allows_8x8(syntax.sequence.direct_8x8_inference))
}
