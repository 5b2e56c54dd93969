//! The probability states of the arithmetic coder (clauses 9.3.1.1 and 9.3.3.2 of ITU-T H.264).

use super::initial::{BASIC, TRANSFORM_8X8};
use crate::header::{SliceHeader, SliceType};

/// Table 9-44: the range of the less probable symbol, by state and by quarter of the whole range.
#[rustfmt::skip]
const LPS_RANGE: [[u8; 4]; 64] = [
    [128, 176, 208, 240], [128, 167, 197, 227], [128, 158, 187, 216], [123, 150, 178, 205],
    [116, 142, 169, 195], [111, 135, 160, 185], [105, 128, 152, 175], [100, 122, 144, 166],
    [95, 116, 137, 158], [90, 110, 130, 150], [85, 104, 123, 142], [81, 99, 117, 135],
    [77, 94, 111, 128], [73, 89, 105, 122], [69, 85, 100, 116], [66, 80, 95, 110],
    [62, 76, 90, 104], [59, 72, 86, 99], [56, 69, 81, 94], [53, 65, 77, 89], [51, 62, 73, 85],
    [48, 59, 69, 80], [46, 56, 66, 76], [43, 53, 63, 72], [41, 50, 59, 69], [39, 48, 56, 65],
    [37, 45, 54, 62], [35, 43, 51, 59], [33, 41, 48, 56], [32, 39, 46, 53], [30, 37, 43, 50],
    [29, 35, 41, 48], [27, 33, 39, 45], [26, 31, 37, 43], [24, 30, 35, 41], [23, 28, 33, 39],
    [22, 27, 32, 37], [21, 26, 30, 35], [20, 24, 29, 33], [19, 23, 27, 31], [18, 22, 26, 30],
    [17, 21, 25, 28], [16, 20, 23, 27], [15, 19, 22, 25], [14, 18, 21, 24], [14, 17, 20, 23],
    [13, 16, 19, 22], [12, 15, 18, 21], [12, 14, 17, 20], [11, 14, 16, 19], [11, 13, 15, 18],
    [10, 12, 15, 17], [10, 12, 14, 16], [9, 11, 13, 15], [9, 11, 12, 14], [8, 10, 12, 14],
    [8, 9, 11, 13], [7, 9, 11, 12], [7, 9, 10, 12], [7, 8, 10, 11], [6, 8, 9, 11], [6, 7, 9, 10],
    [6, 7, 8, 9], [2, 2, 2, 2],
];

/// Table 9-45: the state after the less probable symbol.
const AFTER_LPS: [u8; 64] = [
    0, 0, 1, 2, 2, 4, 4, 5, 6, 7, 8, 9, 9, 11, 11, 12, 13, 13, 15, 15, 16, 16, 18, 18, 19, 19, 21,
    21, 22, 22, 23, 24, 24, 25, 26, 26, 27, 27, 28, 29, 29, 30, 30, 30, 31, 32, 32, 33, 33, 33, 34,
    34, 35, 35, 35, 36, 36, 36, 37, 37, 37, 38, 38, 63,
];

/// A context's state: twice its `pStateIdx`, plus its more probable symbol.
#[derive(Debug, Clone, Copy)]
pub(super) struct State(u8);

/// All that follows from a state and a quarter of the range.
#[derive(Debug, Clone, Copy)]
#[repr(align(8))]
pub(super) struct Step {
    /// The less probable symbol's share of the range.
    pub lps_range: u8,
    /// The shift that renormalises that share, and the share after it.
    pub lps_shift: u8,
    pub shifted_range: u16,
    /// The state after the less probable symbol, and after the more probable.
    pub next: [State; 2],
}

/// By state and by quarter. Any byte is a valid index, which spares a check.
static STEPS: [[Step; 4]; 256] = {
    let unused = Step { lps_range: 0, lps_shift: 0, shifted_range: 0, next: [State(0); 2] };
    let mut steps = [[unused; 4]; 256];
    let mut at = 0;
    while at < 4 * 128 {
        let index = at / 8;
        let likely = (at / 4 % 2) as u8;
        let after_lps = 2 * AFTER_LPS[index] + if index == 0 { 1 - likely } else { likely };
        let after_mps = 2 * (if index < 62 { index + 1 } else { index }) as u8 + likely;
        let lps_range = LPS_RANGE[index][at % 4];
        let lps_shift = lps_range.leading_zeros() as u8 + 1;
        let shifted_range = (lps_range as u16) << lps_shift;
        let next = [State(after_lps), State(after_mps)];
        steps[at / 4][at % 4] = Step { lps_range, lps_shift, shifted_range, next };
        at += 1;
    }
    steps
};

impl State {
    /// The more probable symbol.
    #[inline(always)]
    pub fn likely(self) -> bool {
        self.0 % 2 == 1
    }

    /// For a range of 256 to 510.
    #[inline(always)]
    pub fn step(self, range: u32) -> &'static Step {
        &STEPS[usize::from(self.0)][range as usize / 64 % 4]
    }
}

/// There are 436 contexts. This is a power of two, which spares checks of the index.
const CONTEXTS: usize = 512;

/// The state of each context, by the standard's `ctxIdx`.
#[derive(Debug, Clone)]
pub(super) struct ContextStates([State; CONTEXTS]);

impl Default for ContextStates {
    fn default() -> Self {
        Self([State(0); CONTEXTS])
    }
}

impl ContextStates {
    pub fn initialise(&mut self, header: &SliceHeader) {
        let table = match header.slice_type {
            SliceType::I => 0,
            _ => 1 + usize::from(header.cabac_init_idc),
        };
        for (first, pairs) in [(0, &BASIC[table][..]), (399, &TRANSFORM_8X8[table])] {
            for (state, &(m, n)) in self.0[first..].iter_mut().zip(pairs) {
                let line = ((i16::from(m) * i16::from(header.qp)) >> 4) + i16::from(n);
                let line = line.clamp(1, 126) as u8;
                let number = if line <= 63 { 2 * (63 - line) } else { 2 * (line - 64) + 1 };
                *state = State(number);
            }
        }
    }

    #[inline(always)]
    pub fn get(&mut self, context: usize) -> &mut State {
        &mut self.0[context % CONTEXTS]
    }
}
