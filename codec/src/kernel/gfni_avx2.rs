//! GFNI on 32-byte vectors.

use std::arch::x86_64::*;

use super::{Isa, fft::Costs, kernel, tables::MATRICES};

kernel!(
    "gfni-avx2",
    GfniAvx2,
    is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx2"),
    Costs { product: 10, butterfly: [17, 16, 20], scale: 12 },
    "gfni,avx2"
);

#[derive(Clone, Copy)]
struct GfniAvx2(());

impl Isa for GfniAvx2 {
    const WIDTH: usize = 32;
    const UNROLL: usize = 2;
    const ROWS: usize = 4;
    type Vector = __m256i;
    type Factor = __m256i;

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
        // SAFETY: `self` proves that the CPU has the instruction.
        unsafe { _mm256_set1_epi64x(MATRICES[usize::from(element)]) }
    }

    #[inline(always)]
    fn mul(self, vector: Self::Vector, matrix: Self::Factor) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instructions.
        unsafe { _mm256_gf2p8affine_epi64_epi8::<0>(vector, matrix) }
    }
}
