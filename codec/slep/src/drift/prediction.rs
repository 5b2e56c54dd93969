//! Intra prediction (clause 8.3 of ITU-T H.264), applied to errors. It is linear but for its
//! rounding, so the error of a prediction is the prediction of the errors around the block.

/// The `Intra4x4PredMode` and `Intra8x8PredMode` that takes the mean.
pub(super) const MEAN: u8 = 2;

/// Room for the line around an 8×8 block, with one more at each end.
const LINE: usize = 32;

/// The errors around a block of side `N`. A side is `None` if it is not in the slice.
pub(super) struct Surround<const N: usize> {
    pub left: Option<[i32; N]>,
    pub above: Option<[i32; N]>,
    pub corner: i32,
}

/// How a whole plane of a macroblock is predicted.
#[derive(Clone, Copy)]
pub(super) enum PlaneMode {
    Vertical,
    Horizontal,
    Mean,
    /// Each quarter takes the mean of the pixels nearest to it.
    ChromaMean,
    Slope,
}

impl PlaneMode {
    pub const LUMA: [Self; 4] = [Self::Vertical, Self::Horizontal, Self::Mean, Self::Slope];
    pub const CHROMA: [Self; 4] = [Self::ChromaMean, Self::Horizontal, Self::Vertical, Self::Slope];
}

#[inline(always)]
fn mean(left: Option<&[i32]>, above: Option<&[i32]>) -> i32 {
    let of = |side: &[i32]| side.iter().sum::<i32>() / side.len() as i32;
    match (left.map(of), above.map(of)) {
        (Some(left), Some(above)) => (left + above) / 2,
        (left, above) => left.or(above).unwrap_or(0),
    }
}

/// The mean of each value of a line and its two neighbours, weighted 1, 2, 1.
#[inline(always)]
fn smooth<const N: usize>(line: &[i32; LINE]) -> [i32; LINE] {
    let mut smoothed = [0; LINE];
    for at in 1..=3 * N + 1 {
        smoothed[at] = (line[at - 1] + 2 * line[at] + line[at + 1]) >> 2;
    }
    smoothed[0] = smoothed[1];
    smoothed[3 * N + 2] = smoothed[3 * N + 1];
    smoothed
}

/// Every pixel of a directional mode is one value of the line, or the mean of two, or of three.
/// This gives the kind as 0, 1 or 2, and the place counted from the corner.
const fn source(side: i32, mode: usize, x: i32, y: i32) -> (usize, i32) {
    match mode {
        0 => (0, 1 + x),
        1 => (0, -1 - y),
        3 => (2, 2 + x + y),
        4 => (2, x - y),
        5 if 2 * x - y < -1 => (2, 1 + 2 * x - y),
        5 => (1 + y as usize % 2, x - y / 2),
        6 if 2 * y - x < -1 => (2, x - 2 * y - 1),
        6 => (1 + x as usize % 2, x / 2 - y - 1 + x % 2),
        7 => (1 + y as usize % 2, 1 + x + y / 2 + y % 2),
        8 if x + 2 * y > 2 * side - 3 => (0, -side),
        8 => (1 + x as usize % 2, -2 - y - x / 2),
        _ => (0, 0),
    }
}

impl<const N: usize> Surround<N> {
    /// For each mode and pixel, its [`source`] as an index into the three lines.
    const SOURCES: &[[[u8; N]; N]; 9] = &{
        let mut sources = [[[0; N]; N]; 9];
        let mut at = 0;
        while at < 9 * N * N {
            let (mode, y, x) = (at / (N * N), at / N % N, at % N);
            let (kind, place) = source(N as i32, mode, x as i32, y as i32);
            sources[mode][y][x] = (kind * LINE + (N as i32 + 1 + place) as usize) as u8;
            at += 1;
        }
        sources
    };

    /// Predicts a 4×4 or an 8×8 block. `beyond` is what lies above it and to its right.
    #[inline(always)]
    pub fn block(&self, mode: u8, beyond: Option<[i32; N]>) -> [[i32; N]; N] {
        let left = self.left.unwrap_or([self.corner; N]);
        let above = self.above.unwrap_or([self.corner; N]);
        // The line runs up the left side, round the corner, and along the top.
        let mut line = [0; LINE];
        (0..N).for_each(|y| line[N - y] = left[y]);
        line[N + 1] = self.corner;
        line[N + 2..2 * N + 2].copy_from_slice(&above);
        line[2 * N + 2..3 * N + 2].copy_from_slice(&beyond.unwrap_or([above[N - 1]; N]));
        line[0] = line[1];
        line[3 * N + 2] = line[3 * N + 1];
        if N == 8 {
            line = smooth::<N>(&line);
        }
        let pairs =
            std::array::from_fn(
                |at| {
                    if at < 3 * N + 2 { (line[at] + line[at + 1]) >> 1 } else { 0 }
                },
            );
        let mut lines = [line, pairs, smooth::<N>(&line)];
        // No mode takes the corner as it is, so the mean can have its place.
        let left = self.left.map(|_| &line[1..=N]);
        let above = self.above.map(|_| &line[N + 2..2 * N + 2]);
        lines[0][N + 1] = mean(left, above);
        let lines = lines.as_flattened();
        Self::SOURCES[usize::from(mode)].map(|row| row.map(|source| lines[usize::from(source)]))
    }

    /// Predicts a whole plane, of 16×16 luma or 8×8 chroma pixels.
    #[inline]
    pub fn plane(&self, mode: PlaneMode) -> [[i32; N]; N] {
        let left = self.left.unwrap_or([0; N]);
        let above = self.above.unwrap_or([0; N]);
        let half = N / 2;
        match mode {
            PlaneMode::Vertical => [above; N],
            PlaneMode::Horizontal => left.map(|value| [value; N]),
            PlaneMode::Mean => {
                [[mean(self.left.map(|_| &left[..]), self.above.map(|_| &above[..])); N]; N]
            }
            PlaneMode::ChromaMean => {
                let quarter = |x: usize, y: usize| {
                    let left = self.left.map(|_| &left[y * half..][..half]);
                    let above = self.above.map(|_| &above[x * half..][..half]);
                    let left = left.filter(|_| x <= y || above.is_none());
                    mean(left, above.filter(|_| y <= x || left.is_none()))
                };
                let means = [0, 1].map(|y| [0, 1].map(|x| quarter(x, y)));
                std::array::from_fn(|y| std::array::from_fn(|x| means[y / half][x / half]))
            }
            PlaneMode::Slope => {
                let slope = |side: &[i32; N]| {
                    let before =
                        |step| if step == half { self.corner } else { side[half - 1 - step] };
                    let rise = |step: usize| step as i32 * (side[half - 1 + step] - before(step));
                    (1..=half).map(rise).sum::<i32>() * if N == 16 { 5 } else { 34 } / 64
                };
                let centre = 16 * (left[N - 1] + above[N - 1]);
                let across = slope(&above);
                let down = slope(&left);
                let from_centre = |at: usize| at as i32 + 1 - half as i32;
                let pixel = |x, y| (centre + across * from_centre(x) + down * from_centre(y)) >> 5;
                std::array::from_fn(|y| std::array::from_fn(|x| pixel(x, y)))
            }
        }
    }
}
