//! GF(2^8) with the polynomial 0x11d, one byte at a time. Addition is XOR.

const POLYNOMIAL: u16 = 0x11d;

/// `EXP[i]` is 2^i. It repeats, so that a sum of three logarithms needs no reduction.
pub(crate) static EXP: [u8; 1024] = {
    let mut table = [0; 1024];
    let mut value: u16 = 1;
    let mut i = 0;
    while i < table.len() {
        table[i] = value as u8;
        value <<= 1;
        if value > 255 {
            value ^= POLYNOMIAL;
        }
        i += 1;
    }
    table
};

/// `LOG[2^i]` is `i`. `LOG[0]` is 0, so a zero factor drops out of a sum of logarithms.
pub(crate) static LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 255 {
        table[EXP[i] as usize] = i as u8;
        i += 1;
    }
    table
};

pub(crate) const fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    EXP[LOG[a as usize] as usize + LOG[b as usize] as usize]
}

/// `a / b`, taken to be 0 when `b` is 0.
pub(crate) const fn div(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    EXP[LOG[a as usize] as usize + 255 - LOG[b as usize] as usize]
}

/// A 256 × 256 table whose entry `[$row][$column]` is `$entry`.
macro_rules! square_table {
    (|$row:ident, $column:ident| $entry:expr) => {{
        let mut table = [[0; 256]; 256];
        let mut i = 0;
        while i < 256 * 256 {
            let $row = (i / 256) as u8;
            let $column = i as u8;
            table[i / 256][i % 256] = $entry;
            i += 1;
        }
        table
    }};
}

/// The multiplication table.
pub(crate) static PRODUCTS: [[u8; 256]; 256] = square_table!(|a, b| mul(a, b));

/// `CAUCHY[r][j]` is the factor of media column `j` in parity column `r`.
pub(crate) static CAUCHY: [[u8; 256]; 256] = square_table!(|r, j| div(1, 255 ^ r ^ j));

#[cfg(test)]
mod tests {
    use super::*;

    fn shift_and_add(a: u8, b: u8) -> u8 {
        let wide = (0..8).filter(|i| b >> i & 1 == 1).fold(0, |sum, i| sum ^ u16::from(a) << i);
        (0..8).rev().fold(wide, |v, i| if v >> (8 + i) & 1 == 1 { v ^ 0x11d << i } else { v }) as u8
    }

    #[test]
    fn tables_agree_with_polynomial_arithmetic() {
        for a in 0..=255 {
            for b in 1..=255 {
                assert_eq!(PRODUCTS[a as usize][b as usize], shift_and_add(a, b));
                assert_eq!(div(mul(a, b), b), a);
            }
        }
    }
}
