//! The arithmetic encoder (clause 9.3.4 of ITU-T H.264).
//!
//! The standard holds bits back until no carry can reach them. This writes them at once, and adds a
//! carry to the bytes that it has written. The result is the same.

use std::hint::select_unpredictable;

use super::states::State;

#[derive(Debug)]
pub(super) struct BinEncoder<'a> {
    bytes: &'a mut Vec<u8>,
    range: u32,
    /// The low end of the range in nine bits, below `pending` bits to be written and a carry.
    low: u64,
    /// It is below 32 between calls.
    pending: u32,
}

impl<'a> BinEncoder<'a> {
    pub fn new(bytes: &'a mut Vec<u8>) -> Self {
        Self { bytes, range: 510, low: 0, pending: 0 }
    }

    #[inline]
    pub fn position(&self) -> usize {
        8 * self.bytes.len() + self.pending as usize
    }

    /// Calls `code` with a copy of the encoder, which the compiler keeps in registers.
    #[inline(always)]
    pub fn in_registers(&mut self, code: impl FnOnce(&mut BinEncoder)) {
        let Self { range, low, pending, .. } = *self;
        let mut copy = BinEncoder { bytes: &mut *self.bytes, range, low, pending };
        code(&mut copy);
        self.range = copy.range;
        self.low = copy.low;
        self.pending = copy.pending;
    }

    #[inline(always)]
    fn add_pending(&mut self, bits: u32) {
        self.pending += bits;
        if self.pending >= 32 {
            std::hint::cold_path();
            self.pending -= 32;
            let kept = 9 + self.pending;
            append(self.bytes, self.low >> kept, 4);
            self.low &= (1 << kept) - 1;
        }
    }

    #[inline(always)]
    pub fn bin(&mut self, context: &mut State, bin: bool) {
        let state = *context;
        let is_mps = bin == state.likely();
        let step = state.step(self.range);
        let mps_range = self.range - u32::from(step.lps_range);
        let shift = select_unpredictable(is_mps, (mps_range < 256).into(), step.lps_shift.into());
        let shifted = select_unpredictable(mps_range < 256, 2 * mps_range, mps_range);
        self.range = select_unpredictable(is_mps, shifted, step.shifted_range.into());
        self.low = (self.low + u64::from(select_unpredictable(is_mps, 0, mps_range))) << shift;
        *context = step.next[usize::from(is_mps)];
        self.add_pending(shift);
    }

    #[inline(always)]
    pub fn bypass(&mut self, bin: bool) {
        self.low = 2 * self.low + u64::from(self.range * u32::from(bin));
        self.add_pending(1);
    }

    /// Writes an Exp-Golomb code of order 0 in bypass bins.
    #[inline(always)]
    pub fn exp_golomb(&mut self, value: u32) {
        let length = (value + 1).ilog2();
        (0..=length).for_each(|at| self.bypass(at < length));
        (0..length).rev().for_each(|at| self.bypass((value + 1) >> at & 1 == 1));
    }

    /// Writes the bin that says that arithmetic coding goes on.
    #[inline(always)]
    pub fn carry_on(&mut self) {
        self.range -= 2;
        let shift = u32::from(self.range < 256);
        self.range <<= shift;
        self.low <<= shift;
        self.add_pending(shift);
    }

    /// Writes the bin that ends the slice, the stop bit, and zeros to the end of its byte.
    pub fn finish(self) {
        let low = (self.low + u64::from(self.range - 2)) | 1;
        let bits = 9 + self.pending;
        append(self.bytes, low << (bits.next_multiple_of(8) - bits), bits.div_ceil(8) as usize);
    }
}

/// Appends the lowest `count` bytes of `value`. A bit above those is a carry.
#[inline]
fn append(bytes: &mut Vec<u8>, value: u64, count: usize) {
    let mut carry = value >> (8 * count) != 0;
    for byte in bytes.iter_mut().rev() {
        (*byte, carry) = byte.overflowing_add(carry.into());
        if !carry {
            break;
        }
    }
    bytes.extend_from_slice(&value.to_be_bytes()[8 - count..]);
}

#[cfg(test)]
mod tests {
    use super::{
        super::{
            decoder::{BinDecoder, BinSource},
            states::ContextStates,
        },
        *,
    };
    use crate::bits::stop_bit;

    #[test]
    fn bins_are_decoded_as_they_were_encoded_and_end_at_the_stop_bit() {
        for length in 0..2000u32 {
            // Long stretches of ones in bypass make long carries.
            let bin = |at: u32| (at ^ length).wrapping_mul(0x9e37_79b1) >> 26 > length % 64 / 2;
            let is_bypass = |at: u32| (at + length) % 97 > 40;
            let mut bytes = Vec::new();
            let mut encoder = BinEncoder::new(&mut bytes);
            let mut states = ContextStates::default();
            for at in 0..length {
                match is_bypass(at) {
                    true => encoder.bypass(bin(at)),
                    false => encoder.bin(states.get(at as usize % 3), bin(at)),
                }
            }
            encoder.finish();

            let source = BinSource::new(&bytes, 0);
            let mut decoder = BinDecoder::new(&source).unwrap();
            let mut states = ContextStates::default();
            for at in 0..length {
                let state = states.get(at as usize % 3);
                let decoded = if is_bypass(at) { decoder.bypass() } else { decoder.bin(state) };
                assert_eq!(decoded, bin(at));
            }
            assert!(decoder.terminates());
            assert_eq!(stop_bit(&bytes), Some(decoder.position() - 1));
        }
    }
}
