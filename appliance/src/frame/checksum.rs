//! The kernel for the Internet checksum (RFC 1071).
//!
//! Sums are in the machine's byte order, which the checksum does not depend on.
#![allow(unsafe_code)]

/// The sum of `bytes` as 16-bit words, not yet folded. This is for short input, such as a header.
#[inline(always)]
pub fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let last = match *rest {
        [a] => [a, 0, 0, 0],
        [a, b] => [a, b, 0, 0],
        [a, b, c] => [a, b, c, 0],
        _ => [0; 4],
    };
    let wide = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    words.iter().map(wide).sum::<u64>() + wide(&last)
}

/// The same sum for long input, on the widest vectors that the CPU has.
#[inline]
pub fn sum_long(bytes: &[u8]) -> u64 {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx512bw")]
        fn avx512(bytes: &[u8]) -> u64 {
            by_lines(bytes)
        }
        #[target_feature(enable = "avx2")]
        fn avx2(bytes: &[u8]) -> u64 {
            by_lines(bytes)
        }
        if is_x86_feature_detected!("avx512bw") {
            // SAFETY: the CPU has the feature.
            return unsafe { avx512(bytes) };
        } else if is_x86_feature_detected!("avx2") {
            // SAFETY: the CPU has the feature.
            return unsafe { avx2(bytes) };
        }
    }
    by_lines(bytes)
}

/// Adds 64-bit words and lets the sum wrap. A second sum, of their high halves, is enough to
/// recover the carries that were lost.
#[inline(always)]
fn by_lines(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let mut whole = 0u64;
    let mut high = 0u64;
    for word in words.iter().map(|word| u64::from_ne_bytes(*word)) {
        whole = whole.wrapping_add(word);
        high += word >> 32;
    }
    whole.wrapping_sub(high << 32) + high + sum(rest)
}

/// A sum in 16 bits, as the bytes of a header field.
#[inline]
pub fn fold(sum: u64) -> [u8; 2] {
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    ((half.wrapping_add(half.rotate_left(16)) >> 16) as u16).to_ne_bytes()
}

/// The checksum field for `bytes`, in which that field is zero. For bytes whose field is already
/// right, the result is zero.
pub fn internet_checksum(bytes: &[u8]) -> [u8; 2] {
    fold(sum(bytes)).map(|byte| !byte)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_agree_with_the_definition() {
        let noise: Vec<u8> = (0..1600u32).map(|n| (n * n / 7) as u8).collect();
        for bytes in (0..1600).flat_map(|len| [&noise[..len], &[0xff; 1600][..len]]) {
            let words =
                bytes.chunks(2).map(|w| u32::from(w[0]) << 8 | *w.get(1).unwrap_or(&0) as u32);
            let expected =
                words.fold(0, |sum, word| (sum + word) % 0x10000 + (sum + word) / 0x10000);
            for got in [sum(bytes), sum_long(bytes), by_lines(bytes)] {
                assert_eq!(fold(got), (expected as u16).to_be_bytes());
            }
        }
    }
}
