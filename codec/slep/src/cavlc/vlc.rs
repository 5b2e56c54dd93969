//! A table of variable-length code words, for reading and for writing.

use crate::{
    bits::{BitReader, BitWriter},
    error::{Result, require},
};

const MAX_SYMBOLS: usize = 68;
const MAX_LENGTH: usize = 16;

/// Each of CAVLC's code words is some zeros, and then perhaps a one and up to three more bits.
#[derive(Debug)]
#[repr(align(512))]
pub(super) struct Vlc {
    /// Each symbol's bits and their number.
    words: [(u8, u8); MAX_SYMBOLS],
    /// The symbol and its length, by the number of zeros and the three bits after the one. The
    /// length is 0 where there is no code word.
    symbols: [[(u8, u8); 8]; MAX_LENGTH + 1],
}

impl Vlc {
    /// Takes each symbol's code word, which is empty if the symbol cannot occur.
    pub const fn new(words: &[&str]) -> Self {
        let mut own = Self { words: [(0, 0); MAX_SYMBOLS], symbols: [[(0, 0); 8]; MAX_LENGTH + 1] };
        let mut symbol = 0;
        while symbol < words.len() {
            if let Ok(bits) = u8::from_str_radix(words[symbol], 2) {
                own.add(symbol, bits, words[symbol].len());
            }
            symbol += 1;
        }
        own
    }

    const fn add(&mut self, symbol: usize, bits: u8, length: usize) {
        self.words[symbol] = (bits, length as u8);
        let mut index = 0;
        while index < 8 * (MAX_LENGTH + 1) {
            let zeros = index / 8;
            let input = (8 + index as u32 % 8) << 28 >> zeros;
            if input >> (32 - length) == bits as u32 {
                assert!(self.symbols[zeros][index % 8].1 == 0, "one code word starts another");
                self.symbols[zeros][index % 8] = (symbol as u8, length as u8);
            }
            index += 1;
        }
    }

    #[inline(always)]
    pub fn read(&self, reader: &mut BitReader) -> Result<usize> {
        let input = reader.peek();
        let zeros = (input | 1 << (31 - MAX_LENGTH)).leading_zeros();
        let (symbol, length) = self.symbols[zeros as usize][(input << zeros >> 28 & 7) as usize];
        require(length > 0)?;
        reader.skip(length.into());
        Ok(symbol.into())
    }

    #[inline(always)]
    pub fn write(&self, symbol: usize, writer: &mut BitWriter) {
        let (bits, length) = self.words[symbol];
        writer.bits(bits.into(), length.into());
    }
}
