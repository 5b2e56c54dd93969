//! Nibble look-ups on 32-byte vectors.

use std::arch::x86_64::*;

use super::{Isa, fft::Costs, kernel, tables::NIBBLES};

kernel!(
    "avx2",
    Avx2,
    is_x86_feature_detected!("avx2"),
    Costs { product: 10, butterfly: [18, 18, 20], scale: 16 },
    "avx2"
);

#[derive(Clone, Copy)]
struct Avx2(());

impl Isa for Avx2 {
    const WIDTH: usize = 32;
    const UNROLL: usize = 2;
    const ROWS: usize = 4;
    type Vector = __m256i;
    type Factor = [__m256i; 2];

    #[inline(always)]
    fn zero(self) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instruction.
        unsafe { _mm256_setzero_si256() }
    }

    #[inline(always)]
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instruction.
        unsafe { _mm256_xor_si256(a, b) }
    }

    #[inline(always)]
    fn factor(self, element: u8) -> Self::Factor {
        let [low, high] = &NIBBLES[usize::from(element)];
        // SAFETY: `self` proves that the CPU has the instructions, and each table has 16 bytes.
        unsafe {
            [
                _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast())),
                _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    fn mul(self, vector: Self::Vector, [low, high]: Self::Factor) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instructions.
        unsafe {
            let mask = _mm256_set1_epi8(15);
            let low = _mm256_shuffle_epi8(low, _mm256_and_si256(vector, mask));
            let shifted = _mm256_and_si256(_mm256_srli_epi64::<4>(vector), mask);
            _mm256_xor_si256(low, _mm256_shuffle_epi8(high, shifted))
        }
    }
}
