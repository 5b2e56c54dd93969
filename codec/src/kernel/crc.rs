//! CRC-32C for inputs of a packet's length, alone or in one pass with a copy.
//!
//! The CPU has two units that can do this work, and each takes 8 bytes in a cycle. So the input is
//! cut into stripes of 64 bytes, and each unit gets half of every stripe:
//!
//! - The CRC instruction takes the first half, starting from zero. A CRC is linear, so adding its
//!   result to the four bytes that follow has the same effect as the 32 bytes themselves.
//! - Carry-less multiplication takes the second half. It moves the sum so far on to that place, by
//!   multiplying it with a power of x, and adds the new bytes. Even and odd stripes have a sum each.
//!
//! That leaves 32 bytes which have the CRC of the whole input. Other CPUs use the `crc-fast` crate.

pub(crate) fn crc32c(bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if striped::is_available() {
        // SAFETY: the CPU has the features.
        return !unsafe { striped::update::<false>(!0, bytes, &mut []) };
    }
    crc_fast::crc32_iscsi(bytes)
}

/// Copies `from` to the end of `out`, and gives the CRC-32C of all of `out`.
#[inline]
pub(crate) fn copy_with_crc32c(from: &[u8], out: &mut [u8]) -> u32 {
    let (before, to) = out.split_at_mut(out.len() - from.len());
    #[cfg(target_arch = "x86_64")]
    if striped::is_available() {
        // SAFETY: the CPU has the features.
        return !unsafe { striped::update::<true>(striped::by_words(!0, before), from, to) };
    }
    let _ = before;
    to.copy_from_slice(from);
    crc_fast::crc32_iscsi(out)
}

#[cfg(target_arch = "x86_64")]
mod striped {
    use std::arch::x86_64::*;

    const STRIPE: usize = 64;
    const PAIR: usize = 2 * STRIPE;

    /// `x^n` modulo the polynomial, with its bits in the CRC's reversed order.
    const fn power_of_x(n: usize) -> i64 {
        let mut power: u32 = 1 << 31;
        let mut done = 0;
        while done < n {
            power = (power >> 1) ^ ((power & 1) * 0x82f6_3b78);
            done += 1;
        }
        power as i64
    }

    /// Moves a sum on by `BYTES`, and adds `new`. A product of reversed values with one of 32 bits
    /// comes out multiplied by `x^33`, which the factors take back.
    #[inline]
    #[target_feature(enable = "avx2,vpclmulqdq")]
    fn fold<const BYTES: usize>(sum: __m256i, new: __m256i) -> __m256i {
        let for_low = const { power_of_x(8 * BYTES + 64 - 33) };
        let for_high = const { power_of_x(8 * BYTES - 33) };
        let factors = _mm256_set_epi64x(for_high, for_low, for_high, for_low);
        let low = _mm256_clmulepi64_epi128::<0x00>(sum, factors);
        let high = _mm256_clmulepi64_epi128::<0x11>(sum, factors);
        _mm256_xor_si256(low, _mm256_xor_si256(high, new))
    }

    /// The second half of a stripe, with the CRC of the first half added.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn halve(state: u32, stripe: &[u8]) -> __m256i {
        let (first, second) = stripe.split_at(STRIPE / 2);
        let first = _mm256_zextsi128_si256(_mm_cvtsi32_si128(by_words(state, first) as i32));
        // SAFETY: the slice has 32 bytes, or taking it would have panicked.
        _mm256_xor_si256(first, unsafe { _mm256_loadu_si256(second[..32].as_ptr().cast()) })
    }

    #[inline]
    pub fn is_available() -> bool {
        is_x86_feature_detected!("vpclmulqdq") && is_x86_feature_detected!("avx2")
    }

    #[inline]
    #[target_feature(enable = "sse4.2")]
    pub fn by_words(state: u32, bytes: &[u8]) -> u32 {
        let (words, rest) = bytes.as_chunks();
        let word = |state, word: &[u8; 8]| _mm_crc32_u64(state, u64::from_le_bytes(*word));
        let state = words.iter().fold(state.into(), word) as u32;
        rest.iter().fold(state, |state, &byte| _mm_crc32_u8(state, byte))
    }

    /// The CRC's state after `from`. With `COPY`, that is also copied into `to`.
    #[target_feature(enable = "avx2,vpclmulqdq")]
    pub fn update<const COPY: bool>(state: u32, from: &[u8], to: &mut [u8]) -> u32 {
        let (lead, pairs) = from.as_rchunks::<PAIR>();
        let mut state = by_words(state, lead);
        let Some(first) = from.first_chunk::<PAIR>() else {
            if COPY {
                to.copy_from_slice(from);
            }
            return state;
        };
        if COPY {
            to[..PAIR].copy_from_slice(first);
        }
        let mut copies = to.as_rchunks_mut::<PAIR>().1.iter_mut();
        let mut even = _mm256_setzero_si256();
        let mut odd = even;
        for pair in pairs {
            if COPY && let Some(copy) = copies.next() {
                *copy = *pair;
            }
            even = fold::<PAIR>(even, halve(std::mem::take(&mut state), &pair[..STRIPE]));
            odd = fold::<PAIR>(odd, halve(0, &pair[STRIPE..]));
        }
        let sum = fold::<STRIPE>(even, odd);
        // SAFETY: a vector is 32 bytes.
        by_words(0, &unsafe { std::mem::transmute::<__m256i, [u8; 32]>(sum) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_gives_the_crate_s_crc_and_an_exact_copy() {
        let noise: Vec<u8> = (0..1600u32).map(|n| (n * n / 7) as u8).collect();
        for len in 0..noise.len() {
            let bytes = &noise[..len];
            let expected = crc_fast::crc32_iscsi(bytes);
            assert_eq!(crc32c(bytes), expected);
            for before in [0, 58.min(len)] {
                let mut out = bytes[..before].to_vec();
                out.resize(len, 0xee);
                assert_eq!(copy_with_crc32c(&bytes[before..], &mut out), expected);
                assert_eq!(out, bytes);
            }
        }
    }
}
