//! Table look-ups, a byte at a time: any CPU, and the odd bytes at the end of a column.

use super::{Isa, fft::Costs, kernel};
use crate::field::PRODUCTS;

kernel!("portable", Portable, true, Costs { product: 10, butterfly: [14, 14, 16], scale: 10 });

#[derive(Clone, Copy)]
struct Portable(());

impl Isa for Portable {
    const WIDTH: usize = 1;
    const UNROLL: usize = 3;
    const ROWS: usize = 4;
    type Vector = u8;
    type Factor = &'static [u8; 256];

    #[inline(always)]
    fn zero(self) -> u8 {
        0
    }

    #[inline(always)]
    fn xor(self, a: u8, b: u8) -> u8 {
        a ^ b
    }

    #[inline(always)]
    fn factor(self, element: u8) -> Self::Factor {
        &PRODUCTS[usize::from(element)]
    }

    #[inline(always)]
    fn mul(self, vector: u8, products: Self::Factor) -> u8 {
        products[usize::from(vector)]
    }
}
