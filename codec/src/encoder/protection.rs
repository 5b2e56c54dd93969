//! An encoder's settings.

use std::time::Duration;

use super::{
    fecwire::{CodeParameters, SlepRatio},
    st2022::MatrixShape,
};
use crate::{
    Error, Kernel, MILLISECOND, Nanos,
    block::{MAX_STRIDE, Retention},
    code::check_shape,
    nanos,
    scheme::st2022::MAX_SIDE,
};

const BLOCK_TIME: Nanos = 200 * MILLISECOND;

/// How a flow is protected.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Protection(SchemeParameters);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SchemeParameters {
    Fecwire(CodeParameters),
    St2022 { shape: MatrixShape, block_time: Nanos },
}

impl Protection {
    /// `n − k` parity packets for each `k` of media, at depth 1 with a block time of 200 ms.
    pub fn new(k: usize, n: usize) -> Result<Self, Error> {
        check_shape(k, n)?;
        Ok(Self(SchemeParameters::Fecwire(CodeParameters {
            k,
            n,
            depth: 1,
            block_time: BLOCK_TIME,
            kernel: Kernel::default(),
            retention: Retention::default().with_first_columns(n - k),
            slep: None,
        })))
    }

    /// SMPTE ST 2022-1, with L `columns` and D `rows`. Columns always get parity, and rows only if
    /// L is at least 4. Of the settings below, only the block time applies to it.
    pub fn st2022_1(columns: usize, rows: usize, row_parity: bool) -> Result<Self, Error> {
        if ![columns, rows].iter().all(|side| (1..=MAX_SIDE).contains(side)) {
            return Err(Error::Matrix { columns, rows });
        }
        let shape = MatrixShape { columns, rows, row_parity };
        Ok(Self(SchemeParameters::St2022 { shape, block_time: BLOCK_TIME }))
    }

    /// Fills `depth` tables in turn, which survives a burst `depth` times as long.
    pub fn depth(self, depth: usize) -> Result<Self, Error> {
        if !(1..=MAX_STRIDE).contains(&depth) {
            return Err(Error::Depth { depth });
        }
        Ok(self.change_code(|code| code.depth = depth))
    }

    /// Closes a block short when its first packet is this old.
    pub fn block_time(mut self, block_time: Duration) -> Self {
        match &mut self.0 {
            SchemeParameters::Fecwire(code) => code.block_time = nanos(block_time),
            SchemeParameters::St2022 { block_time: own, .. } => *own = nanos(block_time),
        }
        self
    }

    /// Codes over coarse copies of H.264 slices, at `ratio` times the size of a block's longest
    /// packet. Only a decoder of [`crate::Scheme::Slep`] uses such parity. Blocks that hold anything
    /// else get exact parity.
    pub fn slep(self, ratio: f64) -> Result<Self, Error> {
        let ratio = SlepRatio::new(ratio).ok_or(Error::SlepRatio)?;
        Ok(self.change_code(|code| code.slep = (!ratio.is_whole()).then_some(ratio)))
    }

    /// Uses this kernel in place of the fastest.
    pub fn kernel(self, kernel: Kernel) -> Self {
        self.change_code(|code| code.kernel = kernel)
    }

    /// Keeps each block for this long after it closes, so that the encoder can be a
    /// [`crate::Supplier`].
    pub fn cache(self, cache: Duration) -> Self {
        self.change_code(|code| code.retention = code.retention.with_cache_time(nanos(cache)))
    }

    /// Sends further parity in up to seven later epochs: `columns[0]` more columns one `epoch`
    /// after a block closes, `columns[1]` more after two, and so on.
    pub fn epochs(self, epoch: Duration, columns: &[usize]) -> Result<Self, Error> {
        let SchemeParameters::Fecwire(code) = self.0 else {
            // They have no effect, but epochs that no code could have are still refused.
            return Self::new(1, 2)?.epochs(epoch, columns).and(Ok(self));
        };
        check_shape(code.k, columns.iter().fold(code.n, |n, &more| n.saturating_add(more)))?;
        let retention = code.retention.with_epochs(nanos(epoch), columns)?;
        Ok(self.change_code(|code| code.retention = retention))
    }

    fn change_code(mut self, change: impl FnOnce(&mut CodeParameters)) -> Self {
        if let SchemeParameters::Fecwire(code) = &mut self.0 {
            change(code);
        }
        self
    }

    pub(super) fn parameters(self) -> SchemeParameters {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_block_gets_parity_by_the_root_of_its_length() {
        for (full, n) in [(1, 2), (40, 54), (10, 12), (100, 255), (254, 255), (4, 255)] {
            let Ok(Protection(SchemeParameters::Fecwire(code))) = Protection::new(full, n) else {
                panic!("({full}, {n}) is a code")
            };
            for k in 1..=full {
                let real = (n - full) as f64 * (k as f64 / full as f64).sqrt();
                assert_eq!(
                    code.parity_count(k),
                    (real - 1e-9).ceil() as usize,
                    "{k} of ({full}, {n})"
                );
            }
        }
    }

    #[test]
    fn st2022_checks_the_settings_that_it_does_not_use() {
        let matrix = Protection::st2022_1(5, 5, true).unwrap();
        assert_eq!(matrix.depth(0), Err(Error::Depth { depth: 0 }));
        assert_eq!(matrix.epochs(Duration::ZERO, &[0]), Err(Error::Epochs));
        assert!(matrix.epochs(Duration::ZERO, &[1]).is_ok());
    }
}
