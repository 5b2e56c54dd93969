//! Combinations of some of a block's columns, which repair those columns without the others.
//!
//! Parity column `r` is the sum over all `j` of `column[j] / (255 ^ r ^ j)`. The same sum over the
//! lost columns alone can be made by anyone who has just those packets. The decoder that lost them
//! has all the others, so it can add their terms and has an ordinary parity column.

use crate::code::MAX_COLUMNS;

/// Some of a block's media columns, by their places in the block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ColumnSet([u8; 32]);

impl ColumnSet {
    /// Reads a bitmap whose first byte has column 0 in its highest bit. `None` if it is too long.
    pub fn from_bitmap(bitmap: &[u8]) -> Option<Self> {
        let mut set = Self::default();
        set.0.get_mut(..bitmap.len())?.copy_from_slice(bitmap);
        Some(set)
    }

    /// The shortest bitmap that gives this set.
    pub fn bitmap(&self) -> &[u8] {
        &self.0[..self.0.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
    }

    /// Whether it has this column.
    pub fn contains(&self, column: u8) -> bool {
        self.0[usize::from(column / 8)] & (0x80 >> (column % 8)) != 0
    }

    /// Its columns, in order.
    pub fn columns(&self) -> impl Iterator<Item = u8> + Clone + '_ {
        let end = 8 * self.bitmap().len();
        (0..end).map(|column| column as u8).filter(|&column| self.contains(column))
    }
}

impl FromIterator<u8> for ColumnSet {
    fn from_iter<I: IntoIterator<Item = u8>>(columns: I) -> Self {
        let mut set = Self::default();
        for column in columns {
            set.0[usize::from(column / 8)] |= 0x80 >> (column % 8);
        }
        set
    }
}

/// One repair that the holder of some of a block's packets can make.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Combination {
    /// The columns that it sums. If there is just one, the repair is a copy of it.
    pub columns: ColumnSet,
    /// Combinations with different serial numbers are independent of each other.
    pub serial: u8,
}

impl Combination {
    /// The column that it is a copy of, if it is one.
    pub(crate) fn copied(&self) -> Option<u8> {
        let mut columns = self.columns.columns();
        columns.next().filter(|_| columns.next().is_none())
    }
}

/// The parity index for a serial number, in a block of `k`. These count down from the highest, away
/// from the indexes that an encoder sends.
pub(super) fn index_of_serial(serial: u8, k: usize) -> usize {
    let indexes = MAX_COLUMNS - k;
    indexes - 1 - usize::from(serial) % indexes
}
