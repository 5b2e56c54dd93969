//! One block of coefficients in CABAC (clauses 7.3.5.3.3 and 9.3.3.1.3 of ITU-T H.264).

use super::{
    decoder::{BinDecoder, exp_golomb},
    encoder::BinEncoder,
    states::ContextStates,
};
use crate::{
    Obstacle,
    error::Result,
    neighbours::BlockEdges,
    slice::{Category, Coefficient, MAX_LEVEL},
};

/// The contexts of one category of block.
struct BlockContexts {
    /// For each position, the contexts that say whether it has a coefficient, and whether that is
    /// the last.
    map: [(u16, u16); 64],
    /// The first of the ten contexts for levels.
    level: usize,
}

static CONTEXTS: [BlockContexts; 6] = [
    BlockContexts::in_order(0, 227),
    BlockContexts::in_order(15, 237),
    BlockContexts::in_order(29, 247),
    BlockContexts::in_order(44, 257),
    BlockContexts::in_order(47, 266),
    BlockContexts::of_8x8(),
];

impl BlockContexts {
    const fn in_order(offset: u16, level: usize) -> Self {
        let mut map = [(0, 0); 64];
        let mut at = 0;
        while at < 15 {
            map[at] = (105 + offset + at as u16, 166 + offset + at as u16);
            at += 1;
        }
        Self { map, level }
    }

    /// Table 9-43.
    const fn of_8x8() -> Self {
        const SIGNIFICANT: [u16; 63] = [
            0, 1, 2, 3, 4, 5, 5, 4, 4, 3, 3, 4, 4, 4, 5, 5, 4, 4, 4, 4, 3, 3, 6, 7, 7, 7, 8, 9, 10,
            9, 8, 7, 7, 6, 11, 12, 13, 11, 6, 7, 8, 9, 14, 10, 9, 8, 6, 11, 12, 13, 11, 6, 9, 14,
            10, 9, 11, 12, 13, 11, 14, 10, 12,
        ];
        const LAST: [u16; 63] = [
            0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2,
            2, 2, 2, 3, 3, 3, 3, 3, 3, 3, 3, 4, 4, 4, 4, 4, 4, 4, 4, 5, 5, 5, 5, 6, 6, 6, 6, 7, 7,
            7, 7, 8, 8, 8,
        ];
        let mut map = [(0, 0); 64];
        let mut at = 0;
        while at < 63 {
            map[at] = (402 + SIGNIFICANT[at], 417 + LAST[at]);
            at += 1;
        }
        Self { map, level: 426 }
    }
}

/// The context of `coded_block_flag`.
#[inline(always)]
fn coded_flag(block: u8, category: Category, edges: &BlockEdges) -> usize {
    let (left, above) = edges.around(block);
    85 + 4 * category as usize + usize::from(left != 0) + 2 * usize::from(above != 0)
}

/// The contexts of a level, counted from its category's first. They follow from the levels before
/// it in the block. A chroma DC block has too few to reach the count at which it would differ.
struct LevelContexts {
    first_bin: usize,
    later_bins: usize,
    after_one: &'static Self,
    after_larger: &'static Self,
}

/// 0 to 3 count the ones while there has been nothing else, and 4 to 7 count the larger levels.
static LEVELS: [LevelContexts; 8] = {
    const fn new(
        first_bin: usize,
        later_bins: usize,
        next: [&'static LevelContexts; 2],
    ) -> LevelContexts {
        LevelContexts { first_bin, later_bins, after_one: next[0], after_larger: next[1] }
    }
    [
        new(1, 5, [&LEVELS[1], &LEVELS[4]]),
        new(2, 5, [&LEVELS[2], &LEVELS[4]]),
        new(3, 5, [&LEVELS[3], &LEVELS[4]]),
        new(4, 5, [&LEVELS[3], &LEVELS[4]]),
        new(0, 6, [&LEVELS[4], &LEVELS[5]]),
        new(0, 7, [&LEVELS[5], &LEVELS[6]]),
        new(0, 8, [&LEVELS[6], &LEVELS[7]]),
        new(0, 9, [&LEVELS[7], &LEVELS[7]]),
    ]
};

/// From this magnitude on, a level goes on as an Exp-Golomb code.
const ESCAPE: u32 = 15;

/// Appends a block's coefficients, and gives their number.
#[inline(always)]
pub(super) fn read(
    decoder: &mut BinDecoder,
    states: &mut ContextStates,
    (block, category): (u8, Category),
    edges: &BlockEdges,
    out: &mut Vec<Coefficient>,
) -> Result<u8> {
    if category == Category::Luma8x8 || decoder.bin(states.get(coded_flag(block, category, edges)))
    {
        read_coefficients(decoder, states, block, category, out)
    } else {
        Ok(0)
    }
}

#[inline(never)]
fn read_coefficients(
    shared_decoder: &mut BinDecoder,
    states: &mut ContextStates,
    block: u8,
    category: Category,
    out: &mut Vec<Coefficient>,
) -> Result<u8> {
    // The compiler keeps a copy in registers.
    let mut decoder = *shared_decoder;
    let contexts = &CONTEXTS[category as usize];
    // The final position has a coefficient unless an earlier one says that it is the last.
    let final_position = category.len() - 1;
    let mut positions = 1u64 << final_position;
    for (position, &(significant, last)) in contexts.map[..final_position].iter().enumerate() {
        if decoder.bin(states.get(significant.into())) {
            positions |= 1 << position;
            if decoder.bin(states.get(last.into())) {
                positions ^= 1 << final_position;
                break;
            }
        }
    }

    let first = out.len();
    let mut level_contexts = &LEVELS[0];
    while let Some(position) = positions.checked_ilog2() {
        positions ^= 1 << position;
        let mut magnitude = 1;
        if decoder.bin(states.get(contexts.level + level_contexts.first_bin)) {
            let state = states.get(contexts.level + level_contexts.later_bins);
            magnitude = 2;
            while magnitude < ESCAPE && decoder.bin(state) {
                magnitude += 1;
            }
            if magnitude == ESCAPE {
                magnitude += exp_golomb(0, || decoder.bypass())?;
                if magnitude > MAX_LEVEL {
                    return Err(Obstacle::CodingTool);
                }
            }
            level_contexts = level_contexts.after_larger;
        } else {
            level_contexts = level_contexts.after_one;
        }
        let level = magnitude as i16 * (1 - 2 * i16::from(decoder.bypass()));
        out.push(Coefficient::new(block, category, position as u8, level));
    }
    *shared_decoder = decoder;
    Ok((out.len() - first) as u8)
}

/// An 8×8 block must have a coefficient.
#[inline(always)]
pub(super) fn write(
    encoder: &mut BinEncoder,
    states: &mut ContextStates,
    (block, category): (u8, Category),
    edges: &BlockEdges,
    coefficients: &[Coefficient],
) {
    if category != Category::Luma8x8 {
        encoder.bin(states.get(coded_flag(block, category, edges)), !coefficients.is_empty());
    }
    if !coefficients.is_empty() {
        write_coefficients(encoder, states, category, coefficients);
    }
}

#[inline(never)]
fn write_coefficients(
    encoder: &mut BinEncoder,
    states: &mut ContextStates,
    category: Category,
    coefficients: &[Coefficient],
) {
    let contexts = &CONTEXTS[category as usize];
    let mut positions = coefficients.iter().fold(0u64, |all, own| all | 1 << own.position);
    encoder.in_registers(|encoder| {
        for &(significant, last) in &contexts.map[..category.len() - 1] {
            let is_significant = positions & 1 == 1;
            positions >>= 1;
            encoder.bin(states.get(significant.into()), is_significant);
            if is_significant {
                encoder.bin(states.get(last.into()), positions == 0);
                if positions == 0 {
                    break;
                }
            }
        }

        let mut level_contexts = &LEVELS[0];
        for &Coefficient { level, .. } in coefficients {
            let magnitude = u32::from(level.unsigned_abs());
            encoder.bin(states.get(contexts.level + level_contexts.first_bin), magnitude > 1);
            if magnitude > 1 {
                let state = states.get(contexts.level + level_contexts.later_bins);
                for step in 2..ESCAPE.min(magnitude + 1) {
                    encoder.bin(state, step < magnitude);
                }
                if magnitude >= ESCAPE {
                    encoder.exp_golomb(magnitude - ESCAPE);
                }
                level_contexts = level_contexts.after_larger;
            } else {
                level_contexts = level_contexts.after_one;
            }
            encoder.bypass(level < 0);
        }
    });
}
