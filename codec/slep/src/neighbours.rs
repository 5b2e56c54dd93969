//! What the entropy codes take from the macroblocks and blocks to the left and above.

use crate::slice::{BLOCKS, CHROMA_AC, CHROMA_DC, Category, LUMA, LUMA_DC, Prediction, Slice};

/// A `T` for the latest macroblock of each column that was not skipped.
#[derive(Debug, Default)]
pub(crate) struct Neighbours<T> {
    /// Each has the address of its macroblock.
    columns: Vec<(u32, T)>,
    first: u32,
    /// What a skipped macroblock counts as.
    skipped: T,
}

impl<T: Copy + Default> Neighbours<T> {
    pub fn begin(&mut self, slice: &Slice) {
        self.columns.clear();
        self.columns.resize(slice.syntax.sequence.width.into(), (u32::MAX, T::default()));
        self.first = slice.header.first_macroblock;
    }

    /// The macroblocks to the left and above. Each is `None` if it is not in the slice.
    #[inline]
    pub fn of(&self, address: u32) -> [Option<&T>; 2] {
        let width = self.columns.len() as u32;
        let x = (address % width) as usize;
        let left = (x > 0 && address > self.first).then(|| self.at(x - 1, address - 1));
        let above = (address >= self.first + width).then(|| self.at(x, address - width));
        [left, above]
    }

    pub fn above_right(&self, address: u32) -> Option<&T> {
        let width = self.columns.len() as u32;
        let next = address + 1;
        let x = (next % width) as usize;
        (x > 0 && next >= self.first + width).then(|| self.at(x, next - width))
    }

    #[inline]
    fn at(&self, x: usize, address: u32) -> &T {
        let (own, value) = &self.columns[x];
        if *own == address { value } else { &self.skipped }
    }

    #[inline]
    pub fn set(&mut self, address: u32, value: T) {
        let x = address % self.columns.len() as u32;
        self.columns[x as usize] = (address, value);
    }
}

/// The count of a block that is not in the slice.
pub(crate) const UNAVAILABLE: u8 = 0x80;

/// Each block's row and column in [`BlockEdges`]. Luma has 0 to 3, chroma AC has 4 to 7, and each
/// DC block has one to itself.
const ROW: [u8; BLOCKS] = [
    8, 0, 0, 1, 1, 0, 0, 1, 1, 2, 2, 3, 3, 2, 2, 3, 3, 9, 10, 4, 4, 5, 5, 6, 6, 7, 7, 0, 0, 0, 0, 0,
];
const COLUMN: [u8; BLOCKS] = [
    8, 0, 1, 0, 1, 2, 3, 2, 3, 0, 1, 0, 1, 2, 3, 2, 3, 9, 10, 4, 5, 4, 5, 6, 7, 6, 7, 0, 0, 0, 0, 0,
];

/// The number of coefficients in the latest block of each row and of each column.
///
/// Blocks are coded so that the latest of a row is the next block's left neighbour, and the latest
/// of a column is the one above it. After a macroblock, these are its right and bottom edges.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct BlockEdges {
    rows: [u8; 16],
    columns: [u8; 16],
}

impl BlockEdges {
    /// The edges at the start of a macroblock. A neighbour that is missing counts as `missing`.
    #[inline]
    pub fn between([left, above]: [Option<&Self>; 2], missing: u8) -> Self {
        Self {
            rows: left.map_or([missing; 16], |left| left.rows),
            columns: above.map_or([missing; 16], |above| above.columns),
        }
    }

    /// The counts to the left of a block and above it.
    #[inline(always)]
    pub fn around(&self, block: u8) -> (u8, u8) {
        let (row, column) = Self::place(block);
        (self.rows[row], self.columns[column])
    }

    #[inline(always)]
    fn place(block: u8) -> (usize, usize) {
        let block = usize::from(block) % BLOCKS;
        (usize::from(ROW[block] % 16), usize::from(COLUMN[block] % 16))
    }

    #[inline(always)]
    fn set(&mut self, block: u8, count: u8) {
        let (row, column) = Self::place(block);
        self.rows[row] = count;
        self.columns[column] = count;
    }

    /// Sets the square of four blocks that starts with `first`.
    #[inline(always)]
    fn set_square(&mut self, first: u8, count: u8) {
        self.set(first, count);
        self.set(first + 3, count);
    }

    /// Calls `code` for each block that the pattern has, in order. It gives the block's
    /// number of coefficients. With `whole_8x8`, a luma quarter is one block.
    #[inline(always)]
    pub fn walk<E>(
        &mut self,
        prediction: Prediction,
        pattern: u8,
        whole_8x8: bool,
        mut code: impl FnMut(u8, Category, &Self) -> Result<u8, E>,
    ) -> Result<(), E> {
        let is_16x16 = prediction.is_16x16();
        let count = if is_16x16 { code(LUMA_DC, Category::LumaDc, self)? } else { 0 };
        self.set(LUMA_DC, count);
        let luma = if is_16x16 { Category::LumaAc } else { Category::Luma4x4 };
        for quarter in 0..4 {
            let first = LUMA + 4 * quarter;
            if pattern >> quarter & 1 == 0 {
                self.set_square(first, 0);
            } else if whole_8x8 {
                let count = code(first, Category::Luma8x8, self)?;
                self.set_square(first, count);
            } else {
                for block in first..first + 4 {
                    let count = code(block, luma, self)?;
                    self.set(block, count);
                }
            }
        }
        for block in CHROMA_DC..CHROMA_AC {
            let count = if pattern >= 16 { code(block, Category::ChromaDc, self)? } else { 0 };
            self.set(block, count);
        }
        if pattern >= 32 {
            for block in CHROMA_AC..CHROMA_AC + 8 {
                let count = code(block, Category::ChromaAc, self)?;
                self.set(block, count);
            }
        } else {
            self.set_square(CHROMA_AC, 0);
            self.set_square(CHROMA_AC + 4, 0);
        }
        Ok(())
    }
}
