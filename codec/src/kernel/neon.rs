//! Nibble look-ups on Arm's 16-byte vectors.

use std::arch::aarch64::*;

use super::{Isa, fft::Costs, kernel, tables::NIBBLES};

kernel!(
    "neon",
    Neon,
    std::arch::is_aarch64_feature_detected!("neon"),
    Costs { product: 10, butterfly: [17, 17, 17], scale: 15 },
    "neon"
);

#[derive(Clone, Copy)]
struct Neon(());

impl Isa for Neon {
    const WIDTH: usize = 16;
    const UNROLL: usize = 2;
    const ROWS: usize = 6;
    type Vector = uint8x16_t;
    type Factor = [uint8x16_t; 2];

    #[inline(always)]
    fn zero(self) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instruction.
        unsafe { vdupq_n_u8(0) }
    }

    #[inline(always)]
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instruction.
        unsafe { veorq_u8(a, b) }
    }

    #[inline(always)]
    fn factor(self, element: u8) -> Self::Factor {
        let [low, high] = &NIBBLES[usize::from(element)];
        // SAFETY: `self` proves that the CPU has the instructions, and each table has 16 bytes.
        unsafe { [vld1q_u8(low.as_ptr()), vld1q_u8(high.as_ptr())] }
    }

    #[inline(always)]
    fn mul(self, vector: Self::Vector, [low, high]: Self::Factor) -> Self::Vector {
        // SAFETY: `self` proves that the CPU has the instructions.
        unsafe {
            let low = vqtbl1q_u8(low, vandq_u8(vector, vdupq_n_u8(15)));
            veorq_u8(low, vqtbl1q_u8(high, vshrq_n_u8::<4>(vector)))
        }
    }
}
