//! The systematic Cauchy Reed-Solomon code, on columns of one length.
//!
//! Media column `j` sits at point `j` of the field, parity column `r` at point `255 − r`, and the
//! parity at point `y` is `F(y) = Σ c_j / (y + j)`. No factor depends on K or N.
//!
//! Losing the media at `e` points `X` and taking the parity at `e` points `Y` leaves an e × e
//! Cauchy system. Let `f(z) = Π (z + x) / Π (z + y)`, with any zero factor left out. The residues
//! of `F(z) · f(z) / (z + x)` add up to zero, which solves the system for each lost `x`:
//!
//! ```text
//! c_x = Σ  column_p · f(p) / (f(x) · (p + x))        over the K points p that arrived
//! ```
//!
//! The terms for `Y` are the e × e inverse; the others subtract the known media in the same
//! pass. Nothing is inverted by elimination, and nothing is cached by loss pattern.

use arrayvec::ArrayVec;

use crate::{
    Error, Kernel,
    field::{EXP, LOG},
};

/// The most columns that a block can have, media and parity together.
pub(crate) const MAX_COLUMNS: usize = 255;

/// A list with room for the columns of any block, on the stack.
pub(crate) type Columns<T> = ArrayVec<T, MAX_COLUMNS>;

/// The block code by itself: any K of N columns give the block back.
///
/// K and N are implied by the columns given, so one value serves every shape.
///
/// ```
/// use fecwire_codec::ReedSolomon;
///
/// let code = ReedSolomon::default();
/// let mut p0 = [0; 4];
/// let mut p1 = [0; 4];
/// code.encode(&[b"news", b"film", b"golf"], &mut [&mut p0, &mut p1])?;
///
/// let mut first = [0; 4];
/// let mut last = [0; 4];
/// code.reconstruct(
///     &[None, Some(b"film"), None],
///     &[(0, &p0), (1, &p1)],
///     &mut [&mut first, &mut last],
/// )?;
/// assert_eq!((&first, &last), (b"news", b"golf"));
/// # Ok::<(), fecwire_codec::Error>(())
/// ```
#[derive(Debug, Clone, Copy, Default)]
pub struct ReedSolomon {
    kernel: Kernel,
}

impl ReedSolomon {
    /// The code on a chosen kernel. The default takes the fastest.
    pub fn new(kernel: Kernel) -> Self {
        Self { kernel }
    }

    /// Fills `parity` with parity columns 0, 1, … of `media`.
    pub fn encode(&self, media: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<(), Error> {
        check_shape(media.len(), media.len() + parity.len())?;
        check_lengths(media, parity)?;
        self.kernel.encode(media, parity);
        Ok(())
    }

    /// Rebuilds the columns that are `None` in `media`, in order, into `rebuilt`, which has one
    /// column for each. `parity` gives parity columns with their indexes; spare ones are ignored.
    pub fn reconstruct(
        &self,
        media: &[Option<&[u8]>],
        parity: &[(usize, &[u8])],
        rebuilt: &mut [&mut [u8]],
    ) -> Result<(), Error> {
        let k = media.len();
        check_shape(k, k + 1)?;
        let mut inputs = Columns::<&[u8]>::new();
        let mut points = Columns::<u8>::new();
        let mut lost = Columns::<u8>::new();
        for (j, column) in media.iter().enumerate() {
            if let Some(column) = column {
                inputs.push(column);
                points.push(j as u8);
            } else {
                lost.push(j as u8);
            }
        }
        let Some(parity) = parity.get(..lost.len()) else {
            return Err(Error::TooFewColumns { lost: lost.len(), parity: parity.len() });
        };
        if rebuilt.len() != lost.len() {
            return Err(Error::ColumnIndex { index: rebuilt.len().min(lost.len()) });
        }
        let first_parity = points.len();
        for &(index, column) in parity {
            if index >= MAX_COLUMNS - k || points[first_parity..].contains(&(255 - index as u8)) {
                return Err(Error::ColumnIndex { index });
            }
            inputs.push(column);
            points.push(255 - index as u8);
        }
        check_lengths(&inputs, rebuilt)?;
        self.solve(&points, &lost, &inputs, rebuilt);
        Ok(())
    }

    /// `points` are those of `inputs`, with the parity last.
    fn solve(&self, points: &[u8], lost: &[u8], inputs: &[&[u8]], rebuilt: &mut [&mut [u8]]) {
        const ROWS: usize = 6;
        let parity = &points[points.len() - lost.len()..];
        let log = |element: u8| usize::from(LOG[usize::from(element)]);
        let log_f = |z: u8| {
            let terms = lost.iter().zip(parity).map(|(x, y)| 255 + log(z ^ x) - log(z ^ y));
            (terms.sum::<usize>() % 255) as u8
        };
        let mut weights = [0; 256];
        for (weight, &point) in weights.iter_mut().zip(points) {
            *weight = log_f(point);
        }
        let mut rows = [[0; 256]; ROWS];
        let height = lost.len().div_ceil(lost.len().div_ceil(ROWS).max(1)).max(1);
        for (lost, rebuilt) in lost.chunks(height).zip(rebuilt.chunks_mut(height)) {
            for (row, &x) in rows.iter_mut().zip(lost) {
                let divisor = 2 * 255 - usize::from(log_f(x));
                for ((factor, &weight), &point) in row.iter_mut().zip(&weights).zip(points) {
                    *factor = EXP[(usize::from(weight) + divisor - log(point ^ x)) % EXP.len()];
                }
            }
            self.kernel.multiply(&rows, inputs, rebuilt);
        }
    }
}

pub(crate) fn check_shape(k: usize, n: usize) -> Result<(), Error> {
    if 1 <= k && k < n && n <= MAX_COLUMNS { Ok(()) } else { Err(Error::Shape { k, n }) }
}

fn check_lengths(inputs: &[&[u8]], outputs: &[&mut [u8]]) -> Result<(), Error> {
    let expected = inputs[0].len();
    let mut lengths = inputs.iter().map(|c| c.len()).chain(outputs.iter().map(|c| c.len()));
    match lengths.find(|&found| found != expected) {
        Some(found) => Err(Error::ColumnLength { expected, found }),
        None => Ok(()),
    }
}
