//! Encoding by tiled additive FFT: the plain product's bytes, from fewer multiplications.
//!
//! Media column `j` sits at point `j` and parity `r` at point `255 − r`, so the parity at point
//! `y` is `Σ c_j / (y ^ j)`. Cut the points into aligned tiles of `T = 2^m`, and let `s(x)` be
//! the product of `x ^ v` over `v < T`. `s` is linear and vanishes on the first tile, so it is
//! constant on each tile. Lagrange's formula for the polynomial `p` through the tile at `B` is
//!
//! ```text
//! p(y) = s(y ^ B) / D · Σ c_j / (y ^ j)        D = the product of the non-zero v < T
//! ```
//!
//! So that tile adds `D / s(A ^ B) · p(y)` to the parity at each point `y` of the tile at `A`.
//! An inverse FFT gives `p`'s coefficients, in Lin, Chung and Han's basis; the scaled
//! coefficients of all media tiles add up; and one forward FFT evaluates the sum at `A`.
//!
//! A tile with both media and parity points has `s = 0`: its media is left to the plain product.

use std::mem::MaybeUninit;

use super::{Isa, KernelJob, Method, load, store};
use crate::field::{div, mul};

pub(super) const TILES: [usize; 3] = [4, 8, 16];

/// The product of `x ^ v` over `v` in `from..to`.
const fn product_over(x: usize, from: usize, to: usize) -> u8 {
    if from == to { 1 } else { mul((x ^ from) as u8, product_over(x, from + 1, to)) }
}

/// The factor of the butterflies between the points from `i − h` and those from `i`, where `h`
/// is the lowest set bit of `i`: `s_h(i − h) / s_h(h)`.
static TWIDDLES: [u8; 256] = {
    let mut table = [0; 256];
    let mut i: usize = 1;
    while i < 256 {
        let half = 1 << i.trailing_zeros();
        if half < 16 {
            table[i] = div(product_over(i - half, 0, half), product_over(half, 0, half));
        }
        i += 1;
    }
    table
};

/// `D / s(x)` for tiles of `T`.
const fn scales<const T: usize>() -> [u8; 256] {
    let mut table = [0; 256];
    let mut x = 0;
    while x < 256 {
        table[x] = div(product_over(0, 1, T), product_over(x, 0, T));
        x += 1;
    }
    table
}

/// How many of `k` media columns lie in tiles that hold none of `m` parity points.
pub(super) fn tiled_columns(tile: usize, k: usize, m: usize) -> usize {
    k.min(256 - m.next_multiple_of(tile))
}

/// What an instruction set pays for each step, in any one unit.
pub(super) struct Costs {
    /// One multiply-and-add of the plain product.
    pub product: usize,
    /// One butterfly, for each of [`TILES`]: tiles that do not fit in the registers cost more.
    pub butterfly: [usize; 3],
    /// Scaling one coefficient that was stored.
    pub scale: usize,
}

impl Costs {
    /// The cheapest tile size for `k` media and `m` parity columns, if one beats the product.
    pub(super) fn best_tile(&self, k: usize, m: usize) -> Option<usize> {
        let mut best = (k * m * self.product, None);
        for (tile, butterfly) in TILES.into_iter().zip(self.butterfly) {
            let tiled = tiled_columns(tile, k, m);
            let (media_tiles, parity_tiles) = (tiled.div_ceil(tile), m.div_ceil(tile));
            // A last tile that is at most half full skips some butterflies, and a single parity tile
            // needs no coefficient stored.
            let skipped = if (1..=tile / 2).contains(&(tiled % tile)) {
                tile / 4 * (tile.ilog2() as usize - 1)
            } else {
                0
            };
            let scale = if parity_tiles == 1 { self.product } else { self.scale };
            let cost = ((media_tiles + parity_tiles) * tile / 2 * tile.ilog2() as usize - skipped)
                * butterfly
                + media_tiles * parity_tiles * tile * scale
                + (k - tiled) * m * self.product;
            if cost < best.0 {
                best = (cost, Some(tile));
            }
        }
        best.1
    }
}

#[inline(always)]
pub(super) fn run<I: Isa>(isa: I, job: KernelJob) {
    match job.method {
        Method::Fft { tile: 4 } => encode::<I, 4>(isa, job),
        Method::Fft { tile: 8 } => encode::<I, 8>(isa, job),
        Method::Fft { tile: 16 } => encode::<I, 16>(isa, job),
        _ => unreachable!("dispatched by method, with a size from TILES"),
    }
}

/// Repeats `$body` with `$i` a constant from 0 up to `$count`, at most 16. Constant indexes keep
/// a tile in registers, whatever the compiler's unrolling limits are.
macro_rules! unroll {
    ($i:ident < $count:expr, $body:block) => {
        unroll!($i, $count, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
    ($i:ident, $count:expr, $body:block, $($n:literal)*) => {
        $(if const { $n < $count } {
            let $i: usize = std::convert::identity($n);
            $body
        })*
    };
}

#[inline(always)]
fn encode<I: Isa, const T: usize>(isa: I, job: KernelJob) {
    job.assert_bounds::<I>();
    let KernelJob { inputs, outputs, bytes, .. } = job;
    assert!(inputs.len() <= tiled_columns(T, 256, outputs.len()));
    let scales: &[u8; 256] = const { &scales::<T>() };
    let (whole, rest) = inputs.as_chunks::<T>();
    let tiles = inputs.len().div_ceil(T);
    if outputs.len() <= T {
        // With one parity tile, coefficients are added up as they are made, and never stored.
        let origin = 256 - T;
        for at in bytes.step_by(I::WIDTH) {
            let mut sum = [isa.zero(); T];
            // SAFETY: `assert_bounds` checked `bytes` against every column.
            unsafe {
                for (b, columns) in whole.iter().enumerate() {
                    add_scaled::<I, T>(
                        isa,
                        &mut sum,
                        &transform::<I, T>(isa, columns, at, b),
                        scales[(origin ^ (b * T)) & 255],
                    );
                }
                if !rest.is_empty() {
                    let b = whole.len();
                    add_scaled::<I, T>(
                        isa,
                        &mut sum,
                        &transform::<I, T>(isa, rest, at, b),
                        scales[(origin ^ (b * T)) & 255],
                    );
                }
                evaluate::<I, T>(isa, sum, origin, outputs, at);
            }
        }
        return;
    }
    let mut coefficients = [MaybeUninit::<I::Vector>::uninit(); 256];
    let (coefficients, _) = coefficients.as_chunks_mut::<T>();

    for at in bytes.step_by(I::WIDTH) {
        for (b, columns) in whole.iter().enumerate() {
            // SAFETY: `assert_bounds` checked `bytes` against every column.
            let tile = unsafe { transform::<I, T>(isa, columns, at, b) };
            unroll!(i < T, { coefficients[b][i] = MaybeUninit::new(tile[i]) });
        }
        if !rest.is_empty() {
            // SAFETY: as above.
            let tile = unsafe { transform::<I, T>(isa, rest, at, whole.len()) };
            unroll!(i < T, { coefficients[whole.len()][i] = MaybeUninit::new(tile[i]) });
        }

        for (a, columns) in outputs.chunks_mut(T).enumerate() {
            let origin = 256 - (a + 1) * T;
            let mut sum = [isa.zero(); T];
            let (pairs, odd) = coefficients[..tiles].as_chunks::<2>();
            let scale = |b: usize| scales[(origin ^ (b * T)) & 255];
            for (pair, [x, y]) in pairs.iter().enumerate() {
                let (for_x, for_y) = (isa.factor(scale(2 * pair)), isa.factor(scale(2 * pair + 1)));
                unroll!(i < T, {
                    // SAFETY: the first `tiles` tiles were written above.
                    let (x, y) = unsafe { (x[i].assume_init(), y[i].assume_init()) };
                    sum[i] = isa.xor(sum[i], isa.xor(isa.mul(x, for_x), isa.mul(y, for_y)));
                });
            }
            if let [x] = odd {
                let factor = isa.factor(scale(tiles - 1));
                unroll!(i < T, {
                    // SAFETY: as above.
                    sum[i] = isa.xor(sum[i], isa.mul(unsafe { x[i].assume_init() }, factor));
                });
            }
            // SAFETY: `assert_bounds` checked `bytes` against every column.
            unsafe { evaluate::<I, T>(isa, sum, origin, columns, at) };
        }
    }
}

/// The coefficients of media tile `b`, which may have fewer than `T` columns.
///
/// # Safety
/// Each column has a vector at `at`.
#[inline(always)]
unsafe fn transform<I: Isa, const T: usize>(
    isa: I,
    columns: &[&[u8]],
    at: usize,
    b: usize,
) -> [I::Vector; T] {
    let mut tile = [isa.zero(); T];
    unroll!(i < T, {
        if let Some(column) = columns.get(i) {
            // SAFETY: the caller's promise.
            tile[i] = unsafe { load::<I>(column, at) };
        }
    });
    if columns.len() <= T / 2 {
        inverse::<I, T>(isa, &mut tile, b * T, T / 2);
    } else {
        inverse::<I, T>(isa, &mut tile, b * T, T);
    }
    tile
}

#[inline(always)]
fn add_scaled<I: Isa, const T: usize>(
    isa: I,
    sum: &mut [I::Vector; T],
    tile: &[I::Vector; T],
    scale: u8,
) {
    let factor = isa.factor(scale);
    unroll!(i < T, { sum[i] = isa.xor(sum[i], isa.mul(tile[i], factor)) });
}

/// Writes the parity tile at `origin` from its coefficients.
///
/// # Safety
/// Each column has a vector at `at`.
#[inline(always)]
unsafe fn evaluate<I: Isa, const T: usize>(
    isa: I,
    mut sum: [I::Vector; T],
    origin: usize,
    columns: &mut [&mut [u8]],
    at: usize,
) {
    forward::<I, T>(isa, &mut sum, origin);
    unroll!(i < T, {
        if let Some(column) = columns.get_mut(i) {
            // SAFETY: the caller's promise.
            unsafe { store::<I>(column, at, sum[T - 1 - i]) };
        }
    });
}

/// Values at the points from `origin` to coefficients. Values from `live` on must be zero.
#[inline(always)]
fn inverse<I: Isa, const T: usize>(isa: I, tile: &mut [I::Vector; T], origin: usize, live: usize) {
    let twiddles = &TWIDDLES[origin..][..T];
    unroll!(layer < T.ilog2(), {
        let half = 1 << layer;
        unroll!(n < T / 2, {
            let group = n / half * half * 2;
            let (low, high) = (group + n % half, group + n % half + half);
            if group < live {
                let factor = isa.factor(twiddles[group + half]);
                tile[high] = if high < live { isa.xor(tile[high], tile[low]) } else { tile[low] };
                tile[low] = isa.xor(tile[low], isa.mul(tile[high], factor));
            }
        });
    });
}

/// Coefficients to values at the points from `origin`.
#[inline(always)]
fn forward<I: Isa, const T: usize>(isa: I, tile: &mut [I::Vector; T], origin: usize) {
    let twiddles = &TWIDDLES[origin..][..T];
    unroll!(layer < T.ilog2(), {
        let half = T >> (layer + 1);
        unroll!(n < T / 2, {
            let group = n / half * half * 2;
            let (low, high) = (group + n % half, group + n % half + half);
            let factor = isa.factor(twiddles[group + half]);
            tile[low] = isa.xor(tile[low], isa.mul(tile[high], factor));
            tile[high] = isa.xor(tile[high], tile[low]);
        });
    });
}
