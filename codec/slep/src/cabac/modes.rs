//! Reads a macroblock's type, prediction modes and motion vectors, and records their bins
//! (clauses 9.3.2.5 and 9.3.3.1.1 of ITU-T H.264). Numbers are the standard's `ctxIdx`.
//!
//! No context here depends on the residual, so the writer can code the same bins again.

use super::{
    decoder::{BinDecoder, exp_golomb},
    states::ContextStates,
};
use crate::{
    Obstacle,
    error::{Result, require},
    header::{SliceHeader, SliceType},
    partitions::{B_DIRECT, Partitioning, Size},
    slice::PREDICTED_MODE,
};

/// A recorded bin is twice its context, plus its value. These two stand in for a context.
pub(super) const CARRY_ON: u16 = 276;
pub(super) const BYPASS: u16 = 277;

/// The context of the first bin of a motion vector difference depends on no larger value than this.
const LARGE_DIFFERENCE: u32 = 33;

/// What a row or a column of 4×4 blocks last had, in one reference list.
#[derive(Debug, Clone, Copy, Default)]
struct Motion {
    /// Whether the reference index was above 0.
    is_far: [bool; 4],
    /// The magnitudes of the motion vector difference.
    difference: [[u8; 2]; 4],
}

/// What a macroblock's modes leave for its neighbours. The default is a skipped macroblock.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct ModeContext {
    is_coded: bool,
    /// Whether its type is other than Intra N×N in an I slice, or than direct in a B slice.
    has_long_type: bool,
    has_chroma_mode: bool,
    /// For each list, the right edge and the bottom edge. They are used as `BlockEdges` are.
    rows: [Motion; 2],
    columns: [Motion; 2],
}

/// A macroblock's type, as far as its bins are recorded.
pub(super) enum MacroblockType {
    Inter(u32),
    IntraNxN,
    Intra16x16,
}

/// Reads the modes of one macroblock.
pub(super) struct ModeReader<'a, 'b> {
    decoder: &'a mut BinDecoder<'b>,
    states: &'a mut ContextStates,
    bins: &'a mut Vec<u16>,
    header: &'a SliceHeader,
    /// The macroblocks to the left and above. One that is not in the slice counts as skipped.
    neighbours: [&'a ModeContext; 2],
    own: ModeContext,
}

impl<'a, 'b> ModeReader<'a, 'b> {
    #[inline]
    pub fn new(
        decoder: &'a mut BinDecoder<'b>,
        states: &'a mut ContextStates,
        bins: &'a mut Vec<u16>,
        header: &'a SliceHeader,
        neighbours: [Option<&'a ModeContext>; 2],
    ) -> Self {
        const STILL: [Motion; 2] = [Motion { is_far: [false; 4], difference: [[0; 2]; 4] }; 2];
        const SKIPPED: ModeContext = ModeContext {
            is_coded: false,
            has_long_type: false,
            has_chroma_mode: false,
            rows: STILL,
            columns: STILL,
        };
        let neighbours = neighbours.map(|neighbour| neighbour.unwrap_or(&SKIPPED));
        let own = ModeContext { is_coded: true, ..SKIPPED };
        Self { decoder, states, bins, header, neighbours, own }
    }

    pub fn into_context(self) -> ModeContext {
        self.own
    }

    /// How many bins the slice has had recorded.
    pub fn recorded(&self) -> usize {
        self.bins.len()
    }

    /// Reads a bin that the writer makes anew.
    #[inline]
    pub fn unrecorded(&mut self, context: usize) -> bool {
        self.decoder.bin(self.states.get(context))
    }

    #[inline(always)]
    pub fn bin(&mut self, context: usize) -> bool {
        let bin = self.decoder.bin(self.states.get(context));
        self.bins.push(2 * context as u16 + u16::from(bin));
        bin
    }

    #[inline(always)]
    fn bypass(&mut self) -> bool {
        let bin = self.decoder.bypass();
        self.bins.push(2 * BYPASS + u16::from(bin));
        bin
    }

    /// Reads `count` bins with one context, as a number.
    fn number(&mut self, context: usize, count: u32) -> u32 {
        (0..count).fold(0, |number, _| 2 * number + u32::from(self.bin(context)))
    }

    #[inline]
    fn neighbours_with(&self, has: impl Fn(&ModeContext) -> bool) -> usize {
        usize::from(has(self.neighbours[0])) + usize::from(has(self.neighbours[1]))
    }

    #[inline]
    pub fn is_skipped(&mut self) -> bool {
        let coded = self.neighbours_with(|neighbour| neighbour.is_coded);
        match self.header.slice_type {
            SliceType::I => false,
            SliceType::P => self.bin(11 + coded),
            SliceType::B => self.bin(24 + coded),
        }
    }

    #[inline]
    pub fn macroblock_type(&mut self) -> Result<MacroblockType> {
        let long_types = self.neighbours_with(|neighbour| neighbour.has_long_type);
        let (inter, intra_context) = match self.header.slice_type {
            SliceType::I => (None, 3 + long_types),
            SliceType::P => (self.p_type(), 17),
            SliceType::B => (self.b_type(27 + long_types), 32),
        };
        if let Some(mb_type) = inter {
            self.own.has_long_type = mb_type != B_DIRECT;
            return Ok(MacroblockType::Inter(mb_type));
        }
        let is_16x16 = self.bin(intra_context);
        self.own.has_long_type = is_16x16 || self.header.slice_type == SliceType::B;
        if !is_16x16 {
            return Ok(MacroblockType::IntraNxN);
        }
        let is_pcm = self.decoder.terminates();
        self.bins.push(2 * CARRY_ON);
        if is_pcm { Err(Obstacle::CodingTool) } else { Ok(MacroblockType::Intra16x16) }
    }

    /// `None` if the macroblock is intra.
    #[inline]
    fn p_type(&mut self) -> Option<u32> {
        if self.bin(14) {
            None
        } else if self.bin(15) {
            Some(2 - self.number(17, 1))
        } else {
            Some(3 * self.number(16, 1))
        }
    }

    /// `None` if the macroblock is intra.
    fn b_type(&mut self, first_context: usize) -> Option<u32> {
        if !self.bin(first_context) {
            return Some(B_DIRECT);
        } else if !self.bin(30) {
            return Some(1 + self.number(32, 1));
        }
        match 8 * self.number(31, 1) + self.number(32, 3) {
            code @ 0..8 => Some(code + 3),
            13 => None,
            14 => Some(11),
            15 => Some(22),
            code => Some(2 * code + self.number(32, 1) - 4),
        }
    }

    fn sub_type(&mut self) -> u32 {
        if self.header.slice_type == SliceType::P {
            if self.bin(21) {
                0
            } else if self.bin(22) {
                3 - self.number(23, 1)
            } else {
                1
            }
        } else if !self.bin(36) {
            0
        } else if !self.bin(37) {
            1 + self.number(39, 1)
        } else if !self.bin(38) {
            3 + self.number(39, 2)
        } else if !self.bin(39) {
            7 + self.number(39, 2)
        } else {
            11 + self.number(39, 1)
        }
    }

    #[inline]
    pub fn luma_mode(&mut self) -> u8 {
        if self.bin(68) {
            return PREDICTED_MODE;
        }
        (0..3).map(|bit| u8::from(self.bin(69)) << bit).sum()
    }

    pub fn chroma_mode(&mut self) -> u8 {
        let context = 64 + self.neighbours_with(|neighbour| neighbour.has_chroma_mode);
        self.own.has_chroma_mode = self.bin(context);
        let mut mode = u8::from(self.own.has_chroma_mode);
        while (1..3).contains(&mode) && self.bin(67) {
            mode += 1;
        }
        mode
    }

    /// Reads the partitions, reference indexes and motion vectors of an inter macroblock.
    #[inline]
    pub fn motion(&mut self, mb_type: u32) -> Result<Partitioning> {
        let slice_type = self.header.slice_type;
        let partitioning = Partitioning::new(slice_type, mb_type, || Some(self.sub_type()))
            .ok_or(Obstacle::Malformed)?;
        let lists = if slice_type == SliceType::B { 2 } else { 1 };
        for list in 0..lists {
            self.own.rows[list] = self.neighbours[0].rows[list];
            self.own.columns[list] = self.neighbours[1].columns[list];
            if self.header.references[list] == 1 {
                continue;
            }
            for part in partitioning.parts() {
                let is_far = part.uses(list) && self.reference_index(list, part.x, part.y)? > 0;
                fill(&mut self.own.rows[list].is_far, part.y, part.size.1, is_far);
                fill(&mut self.own.columns[list].is_far, part.x, part.size.0, is_far);
            }
        }
        for list in 0..lists {
            for part in partitioning.parts() {
                if !part.uses(list) {
                    self.set_difference(list, (part.x, part.y), part.size, [0; 2]);
                    continue;
                }
                for piece in 0..part.pieces() {
                    let (x, y) = part.corner(piece);
                    let left = self.own.rows[list].difference[usize::from(y)];
                    let above = self.own.columns[list].difference[usize::from(x)];
                    let across = self.difference(40, left[0] + above[0])?;
                    let down = self.difference(47, left[1] + above[1])?;
                    self.set_difference(list, (x, y), part.piece, [across, down]);
                }
            }
        }
        Ok(partitioning)
    }

    #[inline]
    fn set_difference(&mut self, list: usize, (x, y): (u8, u8), size: Size, value: [u8; 2]) {
        fill(&mut self.own.rows[list].difference, y, size.1, value);
        fill(&mut self.own.columns[list].difference, x, size.0, value);
    }

    #[inline]
    fn reference_index(&mut self, list: usize, x: u8, y: u8) -> Result<u8> {
        let left = self.own.rows[list].is_far[usize::from(y)];
        let above = self.own.columns[list].is_far[usize::from(x)];
        let mut context = 54 + usize::from(left) + 2 * usize::from(above);
        let mut index = 0;
        while self.bin(context) {
            index += 1;
            require(index < self.header.references[list])?;
            context = if index == 1 { 58 } else { 59 };
        }
        Ok(index)
    }

    /// Reads one component of a motion vector difference, and gives its magnitude up to
    /// [`LARGE_DIFFERENCE`]. `around` is the sum of those to the left and above.
    #[inline]
    fn difference(&mut self, first_context: usize, around: u8) -> Result<u8> {
        if !self.bin(first_context + usize::from(around > 2) + usize::from(around > 32)) {
            return Ok(0);
        }
        let mut magnitude = 1;
        while magnitude < 9 && self.bin(first_context + 2 + magnitude.min(4) as usize) {
            magnitude += 1;
        }
        if magnitude == 9 {
            magnitude += exp_golomb(3, || self.bypass())?;
        }
        self.bypass(); // The sign.
        Ok(magnitude.min(LARGE_DIFFERENCE) as u8)
    }
}

/// Sets 1, 2 or 4 values from `first` on, without a branch on their number.
#[inline(always)]
fn fill<T: Copy>(values: &mut [T; 4], first: u8, count: u8, value: T) {
    for step in 0..4 {
        values[usize::from(first + (step & (count - 1))) % 4] = value;
    }
}
