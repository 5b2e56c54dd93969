//! One block of coefficients in CAVLC (clause 9.2 of ITU-T H.264).

use super::{
    tables::{CHROMA_DC_TOTAL_ZEROS, COEFF_TOKEN, RUN_BEFORE, TOTAL_ZEROS},
    vlc::Vlc,
};
use crate::{
    Obstacle,
    bits::{BitReader, BitWriter},
    error::{Result, require},
    neighbours::{BlockEdges, UNAVAILABLE},
    slice::{Category, Coefficient, LUMA, MAX_LEVEL},
};

/// The six bits that stand for an empty block where `coeff_token` has a fixed length.
const EMPTY_FIXED_TOKEN: u32 = 3;

/// The table for a block's `coeff_token`. `None` if that has a fixed length.
#[inline(always)]
fn token_table(block: u8, category: Category, edges: &BlockEdges) -> Option<&'static Vlc> {
    if category == Category::ChromaDc {
        return Some(&COEFF_TOKEN[3]);
    }
    // The luma DC block has the neighbours of the first luma block.
    let (left, above) = edges.around(block.max(LUMA));
    let sum = left.wrapping_add(above);
    let expected = if (left | above) < UNAVAILABLE { sum.div_ceil(2) } else { sum % UNAVAILABLE };
    (expected < 8).then(|| &COEFF_TOKEN[usize::from(expected / 2).min(2)])
}

#[inline(always)]
fn zeros_table(category: Category, count: usize) -> &'static Vlc {
    match category {
        Category::ChromaDc => &CHROMA_DC_TOTAL_ZEROS[count - 1],
        _ => &TOTAL_ZEROS[count - 1],
    }
}

/// The length of the next level's suffix, after a level of this magnitude.
#[inline(always)]
fn next_suffix_length(length: u32, magnitude: u32) -> u32 {
    let length = length.max(1);
    length + u32::from((magnitude > 3 << (length - 1)) & (length < 6))
}

/// Appends a block's coefficients, and gives their number.
#[inline(always)]
pub(super) fn read(
    reader: &mut BitReader,
    block: u8,
    category: Category,
    edges: &BlockEdges,
    out: &mut Vec<Coefficient>,
) -> Result<u8> {
    let token = match token_table(block, category, edges) {
        Some(table) => table.read(reader)?,
        None => match reader.bits(6) {
            EMPTY_FIXED_TOKEN => 0,
            bits => bits as usize + 4,
        },
    };
    if token > 0 {
        read_coefficients(reader, block, category, token, out)?;
    }
    Ok((token / 4) as u8)
}

#[inline(never)]
fn read_coefficients(
    shared_reader: &mut BitReader,
    block: u8,
    category: Category,
    token: usize,
    out: &mut Vec<Coefficient>,
) -> Result<()> {
    // The compiler keeps a copy in registers.
    let mut reader = *shared_reader;
    let count = token / 4;
    let ones = token % 4;
    require(ones <= count && count <= category.len())?;

    let mut levels = [0i16; 16];
    let signs = reader.peek();
    reader.skip(ones as u32);
    for (index, level) in levels[..3].iter_mut().enumerate() {
        *level = 1 - 2 * (signs >> (31 - index) & 1) as i16;
    }
    let mut suffix_length = u32::from(count > 10 && ones < 3);
    // After fewer than three trailing ones, the next level cannot be ±1.
    let mut offset = if ones < 3 { 2 } else { 0 };
    for level in &mut levels[ones..count] {
        let code = read_level_code(&mut reader, suffix_length)? + offset;
        let magnitude = code / 2 + 1;
        if magnitude > MAX_LEVEL {
            return Err(Obstacle::CodingTool);
        }
        *level = magnitude as i16 * (1 - 2 * (code % 2) as i16);
        suffix_length = next_suffix_length(suffix_length, magnitude);
        offset = 0;
    }

    let is_full = count == category.len();
    let mut zeros = if is_full { 0 } else { zeros_table(category, count).read(&mut reader)? };
    require(count + zeros <= category.len())?;
    for (index, &level) in levels[..count].iter().enumerate() {
        let below = count - 1 - index;
        out.push(Coefficient::new(block, category, (below + zeros) as u8, level));
        if (zeros > 0) & (below > 0) {
            let run = RUN_BEFORE[zeros.min(7) - 1].read(&mut reader)?;
            zeros = zeros.checked_sub(run).ok_or(Obstacle::Malformed)?;
        }
    }
    *shared_reader = reader;
    Ok(())
}

#[inline(always)]
fn read_level_code(reader: &mut BitReader, suffix_length: u32) -> Result<u32> {
    let input = reader.peek();
    let prefix = (input | 1).leading_zeros();
    let (base, length) = match (prefix, suffix_length) {
        (0..14, _) | (14, 1..) => (prefix << suffix_length, suffix_length),
        (14, 0) => (14, 4),
        (15, _) => (15 << suffix_length.max(1), 12),
        _ => return Err(Obstacle::CodingTool),
    };
    reader.skip(prefix + 1 + length);
    Ok(base + (input >> (31 - prefix - length) & ((1 << length) - 1)))
}

#[inline(always)]
pub(super) fn write(
    writer: &mut BitWriter,
    block: u8,
    category: Category,
    edges: &BlockEdges,
    coefficients: &[Coefficient],
) {
    let is_one = |index: usize| coefficients.get(index).is_some_and(|own| own.level.abs() == 1);
    let ones = [0, 1, 2].iter().rev().fold(0, |ones, &at| (ones + 1) * usize::from(is_one(at)));
    let token = 4 * coefficients.len() + ones;
    match token_table(block, category, edges) {
        Some(table) => table.write(token, writer),
        None if token == 0 => writer.bits(EMPTY_FIXED_TOKEN, 6),
        None => writer.bits(token as u32 - 4, 6),
    }
    if token > 0 {
        write_coefficients(writer, category, ones, coefficients);
    }
}

#[inline(never)]
fn write_coefficients(
    writer: &mut BitWriter,
    category: Category,
    ones: usize,
    coefficients: &[Coefficient],
) {
    let count = coefficients.len();
    let (trailing, others) = coefficients.split_at(ones);
    let signs = trailing.iter().fold(0, |signs, own| signs << 1 | u32::from(own.level < 0));
    writer.bits(signs, ones as u32);
    let mut suffix_length = u32::from(count > 10 && ones < 3);
    let mut offset = if ones < 3 { 2 } else { 0 };
    for &Coefficient { level, .. } in others {
        let magnitude = u32::from(level.unsigned_abs());
        let code = 2 * (magnitude - 1) + u32::from(level < 0) - offset;
        write_level_code(writer, code, suffix_length);
        suffix_length = next_suffix_length(suffix_length, magnitude);
        offset = 0;
    }

    let mut zeros = usize::from(coefficients[0].position) + 1 - count;
    if count < category.len() {
        zeros_table(category, count).write(zeros, writer);
    }
    for pair in coefficients.windows(2) {
        if zeros == 0 {
            break;
        }
        let run = usize::from(pair[0].position - pair[1].position - 1);
        RUN_BEFORE[zeros.min(7) - 1].write(run, writer);
        zeros -= run;
    }
}

#[inline(always)]
fn write_level_code(writer: &mut BitWriter, code: u32, suffix_length: u32) {
    let (prefix, suffix, length) = match (code >> suffix_length, suffix_length) {
        (prefix @ 0..14, _) | (prefix @ 14, 1..) => {
            (prefix, code - (prefix << suffix_length), suffix_length)
        }
        (14..30, 0) => (14, code - 14, 4),
        _ => (15, code - (15 << suffix_length.max(1)), 12),
    };
    writer.bits(1 << length | suffix, prefix + 1 + length);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block_of(levels: &[i16]) -> Vec<Coefficient> {
        let placed = levels.iter().enumerate().rev().filter(|(_, level)| **level != 0);
        placed.map(|(at, &own)| Coefficient::new(LUMA, Category::Luma4x4, at as u8, own)).collect()
    }

    #[test]
    fn every_level_is_read_as_it_was_written_after_any_other() {
        for level in (1..=MAX_LEVEL as i16).flat_map(|level| [level, -level]) {
            for before in [&[][..], &[1, -1, 1], &[2], &[90, 50, 25, 13, 7, 4]] {
                let block = block_of(&[&[0, level, 0], before].concat());
                let edges = BlockEdges::default();
                let mut bytes = Vec::new();
                let mut writer = BitWriter::new(&mut bytes);
                write(&mut writer, LUMA, Category::Luma4x4, &edges, &block);
                writer.finish();
                let mut back = Vec::new();
                let reader = &mut BitReader::new(&bytes, 0);
                read(reader, LUMA, Category::Luma4x4, &edges, &mut back).unwrap();
                assert_eq!(back, block);
            }
        }
    }
}
