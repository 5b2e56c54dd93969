//! The plain matrix product: one multiplication for each input and output.
//!
//! A pass keeps a few vectors of a few outputs in registers while it walks the inputs once.
//! Inputs go in pairs, so that AVX-512 adds two products with one three-way XOR.

use super::{Isa, KernelJob, Method, Row, load, store};

#[inline(always)]
pub(super) fn run<I: Isa>(isa: I, job: KernelJob) {
    job.assert_bounds::<I>();
    let KernelJob { method: Method::Product { rows, first_factor, add }, inputs, outputs, bytes } =
        job
    else {
        unreachable!("dispatched by method")
    };
    assert!(first_factor + inputs.len() <= size_of::<Row>());
    // Passes of equal height: a last pass with one row would spend its time loading.
    let height = outputs.len().div_ceil(outputs.len().div_ceil(I::ROWS).max(1)).max(1);
    for (rows, outputs) in rows.chunks(height).zip(outputs.chunks_mut(height)) {
        let mut pass = Pass { isa, rows, first_factor, add, inputs, outputs };
        // SAFETY: `assert_bounds` checked `bytes` against every column, and the factors' range
        // was checked above.
        unsafe {
            match pass.outputs.len() {
                1 => pass.run::<1>(bytes.start, bytes.end),
                2 => pass.run::<2>(bytes.start, bytes.end),
                3 => pass.run::<3>(bytes.start, bytes.end),
                4 => pass.run::<4>(bytes.start, bytes.end),
                5 if I::ROWS >= 5 => pass.run::<5>(bytes.start, bytes.end),
                6 if I::ROWS >= 6 => pass.run::<6>(bytes.start, bytes.end),
                _ => unreachable!("a pass has at most ROWS outputs"),
            }
        }
    }
}

struct Pass<'a, 'b, I> {
    isa: I,
    rows: &'a [Row],
    first_factor: usize,
    add: bool,
    inputs: &'a [&'a [u8]],
    outputs: &'a mut [&'b mut [u8]],
}

impl<I: Isa> Pass<'_, '_, I> {
    /// # Safety
    /// `at..end` is a whole number of vectors, inside every column, and each row has a factor
    /// for each input from `first_factor` on.
    #[inline(always)]
    unsafe fn run<const R: usize>(&mut self, mut at: usize, end: usize) {
        while at < end {
            let vectors = if at + I::UNROLL * I::WIDTH <= end { I::UNROLL } else { 1 };
            // SAFETY: `vectors` vectors from `at` end at or before `end`.
            unsafe {
                match vectors {
                    3 => self.step::<R, 3>(at),
                    2 => self.step::<R, 2>(at),
                    _ => self.step::<R, 1>(at),
                }
            }
            at += vectors * I::WIDTH;
        }
    }

    /// # Safety
    /// As for `run`, with `U` vectors from `at`.
    #[inline(always)]
    #[allow(clippy::needless_range_loop)] // Fixed index loops are what the compiler unrolls.
    unsafe fn step<const R: usize, const U: usize>(&mut self, at: usize) {
        let (isa, rows, outputs) = (self.isa, &self.rows[..R], &mut self.outputs[..R]);
        let mut sums = [[isa.zero(); U]; R];
        let (pairs, odd) = self.inputs.as_chunks::<2>();
        let mut j = self.first_factor;
        // SAFETY: the contract covers each load and store, and `j` stays below `first_factor`
        // plus the number of inputs.
        unsafe {
            for [first, second] in pairs {
                let (mut a, mut b) = ([isa.zero(); U], [isa.zero(); U]);
                for u in 0..U {
                    a[u] = load::<I>(first, at + u * I::WIDTH);
                    b[u] = load::<I>(second, at + u * I::WIDTH);
                }
                for r in 0..R {
                    let for_a = isa.factor(*rows[r].get_unchecked(j));
                    let for_b = isa.factor(*rows[r].get_unchecked(j + 1));
                    for u in 0..U {
                        let both = isa.xor(isa.mul(a[u], for_a), isa.mul(b[u], for_b));
                        sums[r][u] = isa.xor(sums[r][u], both);
                    }
                }
                j += 2;
            }
            if let [last] = odd {
                for r in 0..R {
                    let factor = isa.factor(*rows[r].get_unchecked(j));
                    for u in 0..U {
                        let product = isa.mul(load::<I>(last, at + u * I::WIDTH), factor);
                        sums[r][u] = isa.xor(sums[r][u], product);
                    }
                }
            }
            for r in 0..R {
                for u in 0..U {
                    let at = at + u * I::WIDTH;
                    let old = if self.add { load::<I>(outputs[r], at) } else { isa.zero() };
                    store::<I>(outputs[r], at, isa.xor(old, sums[r][u]));
                }
            }
        }
    }
}
