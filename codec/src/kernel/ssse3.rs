//! Nibble look-ups on 16-byte vectors.

use std::arch::x86_64::*;

use super::{Isa, fft::Costs, kernel, tables::NIBBLES};

kernel!(
    "ssse3",
    Ssse3,
    is_x86_feature_detected!("ssse3"),
    Costs { product: 10, butterfly: [18, 18, 20], scale: 16 },
    "ssse3"
);

#[derive(Clone, Copy)]
struct Ssse3(());

impl Isa for Ssse3 {
    const WIDTH: usize = 16;
    const UNROLL: usize = 2;
    const ROWS: usize = 4;
    type Vector = __m128i;
    type Factor = [__m128i; 2];

    #[inline(always)]
    fn zero(self) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instruction.
        unsafe { _mm_setzero_si128() }
    }

    #[inline(always)]
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instruction.
        unsafe { _mm_xor_si128(a, b) }
    }

    #[inline(always)]
    fn factor(self, element: u8) -> Self::Factor {
        let [low, high] = &NIBBLES[usize::from(element)];
        // SAFETY: `self` proves that the CPU has the instructions, and each table has 16 bytes.
        unsafe { [_mm_loadu_si128(low.as_ptr().cast()), _mm_loadu_si128(high.as_ptr().cast())] }
    }

    #[inline(always)]
    fn mul(self, vector: Self::Vector, [low, high]: Self::Factor) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instructions.
        unsafe {
            let mask = _mm_set1_epi8(15);
            let low = _mm_shuffle_epi8(low, _mm_and_si128(vector, mask));
            let shifted = _mm_and_si128(_mm_srli_epi64::<4>(vector), mask);
            _mm_xor_si128(low, _mm_shuffle_epi8(high, shifted))
        }
    }
}
