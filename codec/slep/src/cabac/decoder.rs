//! The arithmetic decoder (clause 9.3.3.2 of ITU-T H.264).

use std::{cell::Cell, hint::select_unpredictable};

use super::states::State;
use crate::{
    bits::word_at,
    error::{Result, require},
};

/// The standard's nine bits of offset are kept this far up in a word, and one bit is free above them
/// for a bypass bin. Below them are the bits that follow in the slice, then a one that marks where
/// those end, and then zeros.
const SCALE: u32 = 54;
/// How many bytes are read at a time.
const REFILL: usize = 6;

/// The bytes that a [`BinDecoder`] has yet to read. They go on as zeros past the end, so its user
/// must check the position now and then.
#[derive(Debug)]
pub(super) struct BinSource<'a> {
    bytes: &'a [u8],
    next: Cell<usize>,
}

impl<'a> BinSource<'a> {
    pub fn new(bytes: &'a [u8], first: usize) -> Self {
        Self { bytes, next: Cell::new(first) }
    }

    /// Puts more bits in place of the marker.
    #[inline(always)]
    fn refill(&self, offset: u64) -> u64 {
        let bits = word_at(self.bytes, self.next.get()) >> (64 - 8 * REFILL);
        self.next.set(self.next.get() + REFILL);
        let marker = offset.trailing_zeros();
        (offset ^ 1 << marker) | (2 * bits + 1) << (marker - 8 * REFILL as u32)
    }
}

/// Invariant: the offset is below the range, and the marker is below the offset.
#[derive(Debug, Clone, Copy)]
pub(super) struct BinDecoder<'a> {
    source: &'a BinSource<'a>,
    range: u32,
    offset: u64,
}

impl<'a> BinDecoder<'a> {
    pub fn new(source: &'a BinSource<'a>) -> Result<Self> {
        let offset = source.refill(1 << (SCALE + 8));
        require(offset >> SCALE < 510)?;
        Ok(Self { source, range: 510, offset })
    }

    /// The position after the last bit that the standard's decoder would have read.
    #[inline]
    pub fn position(&self) -> usize {
        8 * self.source.next.get() - (SCALE - 1 - self.offset.trailing_zeros()) as usize
    }

    #[inline(always)]
    fn shift(&mut self, bits: u32) {
        self.offset <<= bits;
        if self.offset << (64 - SCALE) == 0 {
            std::hint::cold_path();
            self.offset = self.source.refill(self.offset);
        }
    }

    /// Decodes a bin with a context. No branch can predict it, so there is none.
    #[inline(always)]
    pub fn bin(&mut self, context: &mut State) -> bool {
        let state = *context;
        let step = state.step(self.range);
        let mps_range = self.range - u32::from(step.lps_range);
        let scaled = u64::from(mps_range) << SCALE;
        let is_mps = self.offset < scaled;
        let mps_shift = u32::from(mps_range < 256);
        let shifted = select_unpredictable(mps_range < 256, 2 * mps_range, mps_range);
        self.range = select_unpredictable(is_mps, shifted, step.shifted_range.into());
        self.offset = select_unpredictable(is_mps, self.offset, self.offset.wrapping_sub(scaled));
        *context = step.next[usize::from(is_mps)];
        self.shift(select_unpredictable(is_mps, mps_shift, step.lps_shift.into()));
        state.likely() == is_mps
    }

    #[inline(always)]
    pub fn bypass(&mut self) -> bool {
        self.shift(1);
        let (beyond, is_zero) = self.offset.overflowing_sub(u64::from(self.range) << SCALE);
        self.offset = select_unpredictable(is_zero, self.offset, beyond);
        !is_zero
    }

    /// Decodes the bin that says whether arithmetic coding ends here. Nothing may follow if it does.
    #[inline(always)]
    pub fn terminates(&mut self) -> bool {
        self.range -= 2;
        if self.offset >= u64::from(self.range) << SCALE {
            return true;
        }
        let shift = u32::from(self.range < 256);
        self.range <<= shift;
        self.shift(shift);
        false
    }
}

/// Reads an Exp-Golomb code of this order from bypass bins. No valid one has 16 bits of suffix.
#[inline(always)]
pub(super) fn exp_golomb(mut order: u32, mut bypass: impl FnMut() -> bool) -> Result<u32> {
    let mut value = 0;
    while bypass() {
        value += 1 << order;
        order += 1;
        require(order < 16)?;
    }
    Ok(value + (0..order).fold(0, |suffix, _| suffix << 1 | u32::from(bypass())))
}
