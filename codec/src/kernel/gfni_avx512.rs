//! GFNI on 64-byte vectors.

use std::arch::x86_64::*;

use super::{Isa, fft::Costs, kernel, tables::MATRICES};

kernel!(
    "gfni-avx512",
    GfniAvx512,
    is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx512bw"),
    Costs { product: 10, butterfly: [19, 16, 16], scale: 13 },
    "gfni,avx512bw"
);

#[derive(Clone, Copy)]
struct GfniAvx512(());

impl Isa for GfniAvx512 {
    const WIDTH: usize = 64;
    const UNROLL: usize = 3;
    const ROWS: usize = 6;
    type Vector = __m512i;
    type Factor = __m512i;

    #[inline(always)]
    fn zero(self) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instruction.
        unsafe { _mm512_setzero_si512() }
    }

    #[inline(always)]
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instruction.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn factor(self, element: u8) -> Self::Factor {
        // SAFETY: `self` proves that the CPU has the instruction.
        unsafe { _mm512_set1_epi64(MATRICES[usize::from(element)]) }
    }

    #[inline(always)]
    fn mul(self, vector: Self::Vector, matrix: Self::Factor) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instructions.
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(vector, matrix) }
    }
}
