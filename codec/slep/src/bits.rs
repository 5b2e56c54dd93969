//! Reading and writing bits, and the emulation prevention bytes of a NAL unit.

use crate::error::{Result, require};

/// The eight bytes from `at`, as a big-endian number. Bytes past the end read as zeros.
#[inline(always)]
pub(crate) fn word_at(bytes: &[u8], at: usize) -> u64 {
    match bytes.get(at..at + 8).and_then(<[u8]>::first_chunk) {
        Some(&word) => u64::from_be_bytes(word),
        None => last_word(bytes, at),
    }
}

#[cold]
fn last_word(bytes: &[u8], at: usize) -> u64 {
    let rest = bytes.get(at..).unwrap_or_default();
    let mut word = [0; 8];
    word[..rest.len()].copy_from_slice(rest);
    u64::from_be_bytes(word)
}

/// Reads bits, the most significant first. It reads zeros past the end, so its user must check the
/// position now and then.
#[derive(Debug, Clone, Copy)]
pub(crate) struct BitReader<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl<'a> BitReader<'a> {
    pub fn new(bytes: &'a [u8], position: usize) -> Self {
        Self { bytes, position }
    }

    #[inline]
    pub fn position(&self) -> usize {
        self.position
    }

    /// The next 32 bits.
    #[inline(always)]
    pub fn peek(&self) -> u32 {
        (word_at(self.bytes, self.position / 8) << (self.position % 8) >> 32) as u32
    }

    #[inline(always)]
    pub fn skip(&mut self, count: u32) {
        self.position += count as usize;
    }

    /// Reads up to 32 bits.
    #[inline(always)]
    pub fn bits(&mut self, count: u32) -> u32 {
        let value = (u64::from(self.peek()) << count >> 32) as u32;
        self.skip(count);
        value
    }

    #[inline]
    pub fn flag(&mut self) -> bool {
        self.bits(1) == 1
    }

    /// Reads an unsigned Exp-Golomb code, `ue(v)`.
    #[inline]
    pub fn unsigned(&mut self) -> Result<u32> {
        let zeros = self.peek().leading_zeros();
        require(zeros < 32)?;
        self.skip(zeros);
        Ok(self.bits(zeros + 1) - 1)
    }

    #[inline]
    pub fn unsigned_up_to(&mut self, limit: u32) -> Result<u32> {
        let value = self.unsigned()?;
        require(value <= limit)?;
        Ok(value)
    }

    /// Reads a signed Exp-Golomb code, `se(v)`.
    #[inline]
    pub fn signed(&mut self) -> Result<i32> {
        let code = self.unsigned()?;
        let magnitude = code.div_ceil(2) as i32;
        Ok(if code % 2 == 1 { magnitude } else { -magnitude })
    }

    pub fn signed_within(&mut self, lowest: i32, highest: i32) -> Result<i32> {
        let value = self.signed()?;
        require((lowest..=highest).contains(&value))?;
        Ok(value)
    }

    /// Passes over this many Exp-Golomb codes, signed or not.
    #[inline]
    pub fn skip_codes(&mut self, count: u32) -> Result<()> {
        (0..count).try_for_each(|_| self.unsigned().map(drop))
    }
}

/// The position of the last bit that is set, which ends the data of a NAL unit.
pub(crate) fn stop_bit(bytes: &[u8]) -> Option<usize> {
    let last = bytes.iter().rposition(|&byte| byte != 0)?;
    Some(8 * last + 7 - bytes[last].trailing_zeros() as usize)
}

/// Appends bits to a vector.
#[derive(Debug)]
pub(crate) struct BitWriter<'a> {
    bytes: &'a mut Vec<u8>,
    /// Its lowest `count` bits have yet to be appended. There are fewer than 32.
    pending: u64,
    count: u32,
}

impl<'a> BitWriter<'a> {
    pub fn new(bytes: &'a mut Vec<u8>) -> Self {
        Self { bytes, pending: 0, count: 0 }
    }

    #[inline]
    pub fn position(&self) -> usize {
        8 * self.bytes.len() + self.count as usize
    }

    /// Writes up to 32 bits. `value` must fit in them.
    #[inline(always)]
    pub fn bits(&mut self, value: u32, count: u32) {
        self.pending = self.pending << count | u64::from(value);
        self.count += count;
        if self.count >= 32 {
            self.count -= 32;
            self.bytes.extend_from_slice(&((self.pending >> self.count) as u32).to_be_bytes());
        }
    }

    /// Writes `ue(v)`, for a value below 65,535.
    #[inline]
    pub fn unsigned(&mut self, value: u32) {
        self.bits(value + 1, 2 * (value + 1).ilog2() + 1);
    }

    #[inline]
    pub fn signed(&mut self, value: i32) {
        self.unsigned(signed_code(value));
    }

    /// Writes the bits of `source` that lie in this range.
    #[inline]
    pub fn copy(&mut self, source: &[u8], range: std::ops::Range<usize>) {
        let mut reader = BitReader::new(source, range.start);
        while reader.position() < range.end {
            let count = (range.end - reader.position()).min(32) as u32;
            self.bits(reader.bits(count), count);
        }
    }

    /// Writes the stop bit, and zeros to the end of its byte.
    pub fn finish(mut self) {
        self.bits(1, 1);
        self.bits(0, (32 - self.count) % 8);
        let last = self.pending.to_be_bytes();
        self.bytes.extend_from_slice(&last[8 - self.count as usize / 8..]);
    }
}

/// The code number of a signed value: 0, 1, −1, 2, −2 and so on.
#[inline]
pub(crate) fn signed_code(value: i32) -> u32 {
    2 * value.unsigned_abs() - u32::from(value > 0)
}

/// The length of the start of `bytes` that ends with its first two zeros in a row.
fn through_two_zeros(bytes: &[u8]) -> Option<usize> {
    // Any such pair has a zero at an odd index, so only those need a look.
    (1..bytes.len()).step_by(2).filter(|&at| bytes[at] == 0).find_map(|at| {
        if bytes[at - 1] == 0 { Some(at + 1) } else { (bytes.get(at + 1)? == &0).then_some(at + 2) }
    })
}

/// Makes `raw` the NAL unit without its emulation prevention bytes.
pub(crate) fn unescape(mut unit: &[u8], raw: &mut Vec<u8>) {
    raw.clear();
    while let Some(end) = through_two_zeros(unit) {
        raw.extend_from_slice(&unit[..end]);
        unit = unit[end..].strip_prefix(&[3]).unwrap_or(&unit[end..]);
    }
    raw.extend_from_slice(unit);
}

/// Appends `raw` to `unit`, with emulation prevention bytes.
pub(crate) fn escape(mut raw: &[u8], unit: &mut Vec<u8>) {
    while let Some(end) = through_two_zeros(raw) {
        unit.extend_from_slice(&raw[..end]);
        raw = &raw[end..];
        if raw.first().is_none_or(|&next| next <= 3) {
            unit.push(3);
        }
    }
    unit.extend_from_slice(raw);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exp_golomb_codes_are_those_of_the_standard() {
        let mut bytes = Vec::new();
        let mut writer = BitWriter::new(&mut bytes);
        writer.unsigned(0);
        writer.unsigned(4);
        writer.signed(-3);
        writer.finish();
        assert_eq!(bytes, [0b1001_0100, 0b1111_0000]);
        let mut reader = BitReader::new(&bytes, 0);
        assert_eq!((reader.unsigned(), reader.unsigned(), reader.signed()), (Ok(0), Ok(4), Ok(-3)));
        assert_eq!(stop_bit(&bytes), Some(reader.position()));
        reader.skip(1);
        assert!(reader.unsigned().is_err());
    }

    #[test]
    fn no_start_code_is_left_and_escaping_is_undone() {
        for pattern in 0..4u32.pow(7) {
            let byte = |at: u32| [0, 1, 3, 9][(pattern >> (2 * at) & 3) as usize];
            let raw: Vec<u8> = (0..7).map(byte).chain([0x80]).collect();
            let mut unit = Vec::new();
            escape(&raw, &mut unit);
            assert!(!unit.windows(3).any(|three| matches!(three, [0, 0, 0..=2])), "{unit:?}");
            let mut back = Vec::new();
            unescape(&unit, &mut back);
            assert_eq!(back, raw);
        }
    }
}
