//! Each field element, in the forms that vector instructions multiply by.

use crate::field::mul;

/// The element's products with the 16 low nibbles, then with the 16 high nibbles. Multiplication
/// is linear, so two byte shuffles and an XOR multiply a vector.
pub(super) static NIBBLES: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (element, nibble) = (i / 16, i % 16);
        table[element][0][nibble] = mul(element as u8, nibble as u8);
        table[element][1][nibble] = mul(element as u8, (nibble as u8) << 4);
        i += 1;
    }
    table
};

/// Multiplication by the element as an 8 × 8 bit matrix, for GFNI's affine instruction (GFNI's
/// own multiplication is for another polynomial). Byte `7 − i` selects the inputs of bit `i`.
#[cfg(target_arch = "x86_64")]
pub(super) static MATRICES: [i64; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (element, output, input) = (i / 64, i / 8 % 8, i % 8);
        let bit = (mul(element as u8, 1 << input) >> output) & 1;
        table[element] |= (bit as i64) << ((7 - output) * 8 + input);
        i += 1;
    }
    table
};
