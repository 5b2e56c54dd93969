//! Finds the column of a block that has a given fingerprint.
//!
//! Invariant: a fingerprint that the list has more than once is found in no column.

use crate::code::Columns;

/// Twice the longest list, so that a search seldom looks at more than one place.
const PLACES: usize = 512;

pub(super) struct ListIndex<'a> {
    prints: &'a [u32],
    /// The first column with each fingerprint, plus one. Zero is a free place.
    places: [u8; PLACES],
    is_repeated: Columns<bool>,
}

impl<'a> ListIndex<'a> {
    pub fn new(prints: &'a [u32]) -> Self {
        let is_repeated = prints.iter().map(|_| false).collect();
        let mut index = Self { prints, places: [0; PLACES], is_repeated };
        for (column, &print) in prints.iter().enumerate() {
            match index.search(print) {
                Ok(first) => index.is_repeated[first] = true,
                Err(free) => index.places[free] = column as u8 + 1,
            }
        }
        index
    }

    #[inline]
    pub fn only_column(&self, print: u32) -> Option<usize> {
        self.search(print).ok().filter(|&column| !self.is_repeated[column])
    }

    /// The first column with this fingerprint, or else the place where it would be.
    #[inline]
    fn search(&self, print: u32) -> Result<usize, usize> {
        // Half a fingerprint has zeros in its other half.
        let mut place = (print ^ print >> 16) as usize % PLACES;
        while let Some(column) = usize::from(self.places[place]).checked_sub(1) {
            if self.prints[column] == print {
                return Ok(column);
            }
            place = (place + 1) % PLACES;
        }
        Err(place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fingerprint_that_is_listed_once_is_found() {
        let index = ListIndex::new(&[1, 513, 7, 1025, 7]);
        let found = [1, 513, 1025, 7, 2].map(|print| index.only_column(print));
        assert_eq!(found, [Some(0), Some(1), Some(3), None, None]);
    }
}
