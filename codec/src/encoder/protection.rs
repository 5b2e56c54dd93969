//! An encoder's settings.

use std::time::Duration;

use super::matrix::Shape;
use crate::{
    Error, Kernel, MILLISECOND, Nanos, code::check_shape, nanos, parity::MAX_STRIDE,
    scheme::st2022::MAX_SIDE,
};

/// Epochs after a block's first.
pub(super) const MAX_EPOCHS: usize = 7;

/// How a flow is protected.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Protection {
    pub(super) k: usize,
    pub(super) n: usize,
    pub(super) depth: usize,
    pub(super) block_time: Nanos,
    pub(super) kernel: Kernel,
    /// For ST 2022-1, which uses none of the fields below.
    pub(super) matrix: Option<Shape>,
    cache: Nanos,
    /// The time between epochs, and the columns of each after the first. Zero ends the list.
    pub(super) epoch: Nanos,
    later: [u8; MAX_EPOCHS],
}

impl Protection {
    /// `n − k` parity packets for each `k` of media, at depth 1 with a block time of 200 ms.
    pub fn new(k: usize, n: usize) -> Result<Self, Error> {
        check_shape(k, n)?;
        let (kernel, matrix, cache, epoch, later) = Default::default();
        Ok(Self {
            k,
            n,
            depth: 1,
            block_time: 200 * MILLISECOND,
            kernel,
            matrix,
            cache,
            epoch,
            later,
        })
    }

    /// SMPTE ST 2022-1, with L `columns` and D `rows`. Columns always get parity.
    pub fn st2022_1(columns: usize, rows: usize, row_parity: bool) -> Result<Self, Error> {
        if ![columns, rows].iter().all(|side| (1..=MAX_SIDE).contains(side)) {
            return Err(Error::Matrix { columns, rows });
        }
        Ok(Self { matrix: Some(Shape { columns, rows, row_parity }), ..Self::new(1, 2)? })
    }

    /// Fills `depth` tables in turn, which survives a burst `depth` times as long.
    pub fn depth(self, depth: usize) -> Result<Self, Error> {
        let in_range = (1..=MAX_STRIDE).contains(&depth);
        in_range.then_some(Self { depth, ..self }).ok_or(Error::Depth { depth })
    }

    /// Closes a block short when its first packet is this old.
    pub fn block_time(self, block_time: Duration) -> Self {
        Self { block_time: nanos(block_time), ..self }
    }

    /// Uses this kernel in place of the fastest.
    pub fn kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// Keeps each block for this long after it closes, so that the encoder can be a
    /// [`crate::Supplier`].
    pub fn cache(self, cache: Duration) -> Self {
        Self { cache: nanos(cache), ..self }
    }

    /// Sends further parity in up to seven later epochs: `columns[0]` more columns one `epoch`
    /// after a block closes, `columns[1]` more after two, and so on.
    pub fn epochs(self, epoch: Duration, columns: &[usize]) -> Result<Self, Error> {
        check_shape(self.k, columns.iter().fold(self.n, |n, &more| n.saturating_add(more)))?;
        if columns.len() > MAX_EPOCHS || columns.contains(&0) {
            return Err(Error::Epochs);
        }
        let later = std::array::from_fn(|i| columns.get(i).map_or(0, |&count| count as u8));
        Ok(Self { epoch: nanos(epoch), later, ..self })
    }

    /// The same with another N.
    pub(super) fn with_n(self, n: usize) -> Result<Self, Error> {
        check_shape(self.k, n)?;
        check_shape(self.k, n + self.later.iter().map(|&count| usize::from(count)).sum::<usize>())?;
        Ok(Self { n, ..self })
    }

    /// Parity columns for a block of `k`: `ceil((N − K) · sqrt(k / K))`. The spread of a block's
    /// losses shrinks with the root of its length, so a short block needs more than its share.
    pub(super) fn parity_count(&self, k: usize) -> usize {
        let full = self.n - self.k;
        let least_square = (full * full * k).div_ceil(self.k);
        (least_square - 1).isqrt() + 1
    }

    /// How many later epochs there are.
    pub(super) fn later_epochs(&self) -> usize {
        self.later.iter().take_while(|&&count| count > 0).count()
    }

    /// The first index of a later epoch, counted from 0.
    pub(super) fn epoch_start(&self, epoch: usize) -> usize {
        self.later[..epoch].iter().fold(self.n - self.k, |start, &count| start + usize::from(count))
    }

    /// For how long a closed block is kept.
    pub(super) fn keeps(&self) -> Nanos {
        self.cache.max(self.later_epochs() as Nanos * self.epoch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_block_gets_parity_by_the_root_of_its_length() {
        for (full, n) in [(1, 2), (40, 54), (10, 12), (100, 255), (254, 255), (4, 255)] {
            for k in 1..=full {
                let real = (n - full) as f64 * (k as f64 / full as f64).sqrt();
                let count = Protection::new(full, n).unwrap().parity_count(k);
                assert_eq!(count, (real - 1e-9).ceil() as usize, "{k} of ({full}, {n})");
            }
        }
    }
}
