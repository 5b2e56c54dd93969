//! One column of a table, and the check values that identify packets and blocks.
//!
//! ```text
//! | length (2) | check value (4) | payload | zeros, to the block's length | head | tail |
//! '--------------------------- coded ---------------------------------------'- not coded -'
//! ```

use std::{
    hash::{BuildHasher, Hasher},
    ops::Range,
};

use crate::{
    Packet,
    kernel::{
        cache::{prefetch, touch},
        crc::{copy_with_crc32c, crc32c},
    },
    pool::{Buffer, LINE, Pool, Quota},
};

/// The supplementary information that is coded but never sent: length and check value.
pub(crate) const SUPPLEMENT: usize = 6;

/// The longest payload that can be protected.
pub(crate) const MAX_PAYLOAD: usize = 9216;

/// A bijection with no linear structure: MurmurHash3's finaliser.
pub(crate) fn mix(mut x: u32) -> u32 {
    x = (x ^ (x >> 16)).wrapping_mul(0x85eb_ca6b);
    x = (x ^ (x >> 13)).wrapping_mul(0xc2b2_ae35);
    x ^ (x >> 16)
}

/// A packet's check value. A bare CRC is linear like the code, so a stale packet that entered a
/// repair with factor 1 would give a wrong packet whose CRC matches; `mix` prevents that.
pub(crate) fn check_value(payload: &[u8]) -> u32 {
    mix(crc32c(payload))
}

/// A second hash, independent of [`check_value`]. Plain media has no sequence number, so the check
/// value alone would identify a packet. That is not enough: at 1,000 packets a second, two packets
/// within a second of each other share a check value about once an hour.
pub(crate) fn second_check(payload: &[u8]) -> u32 {
    let mut hasher = foldhash::quality::FixedState::default().build_hasher();
    hasher.write(payload);
    hasher.finish() as u32
}

/// A block's digest, from its packets' check values in column order.
pub(crate) fn digest(checks: impl IntoIterator<Item = u32>) -> u32 {
    let step = |sum: u32, check: u32| (sum.rotate_left(5) ^ check).wrapping_mul(0x9e37_79b1);
    checks.into_iter().fold(0, step)
}

/// Coded bytes, with the headers that they travel in.
#[derive(Debug)]
pub(crate) struct Column {
    buffer: Buffer,
    /// Coded bytes, without padding.
    len: u16,
    /// Where the head starts: on the first line that coding does not reach.
    head_at: u16,
    head: u16,
    tail: u16,
}

impl Column {
    /// Room for `len` coded bytes, still to be written.
    #[inline(always)]
    pub(crate) fn blank(
        len: usize,
        (head, tail): (&[u8], &[u8]),
        pool: &mut Pool,
        quota: Quota,
    ) -> Option<Self> {
        let uncoded = head.len() + tail.len();
        let start = len.next_multiple_of(LINE);
        let mut buffer = pool.take(start + uncoded, quota)?;
        let (for_head, for_tail) = buffer[start..start + uncoded].split_at_mut(head.len());
        for_head.copy_from_slice(head);
        if !tail.is_empty() {
            for_tail.copy_from_slice(tail);
        }
        Some(Self {
            buffer,
            len: len as u16,
            head_at: start as u16,
            head: head.len() as u16,
            tail: tail.len() as u16,
        })
    }

    /// A copy of `bytes`, such as parity that has arrived.
    #[inline]
    pub(crate) fn copy_of(
        bytes: &[u8],
        head: &[u8],
        pool: &mut Pool,
        quota: Quota,
    ) -> Option<Self> {
        let mut column = Self::blank(bytes.len(), (head, &[]), pool, quota)?;
        column.buffer[..bytes.len()].copy_from_slice(bytes);
        Some(column)
    }

    /// A column of the Network Data Table.
    #[inline(always)]
    pub(crate) fn media(packet: Packet, check: u32, pool: &mut Pool, quota: Quota) -> Option<Self> {
        let len = packet.payload.len();
        if len > MAX_PAYLOAD {
            return None;
        }
        let mut column = Self::blank(SUPPLEMENT + len, (packet.head, packet.tail), pool, quota)?;
        let bytes = &mut column.buffer[..SUPPLEMENT + len];
        bytes[..2].copy_from_slice(&(len as u16).to_be_bytes());
        bytes[2..SUPPLEMENT].copy_from_slice(&check.to_be_bytes());
        bytes[SUPPLEMENT..].copy_from_slice(packet.payload);
        Some(column)
    }

    /// The same as [`Self::media`] with [`check_value`], in one pass over the payload.
    #[inline(always)]
    pub(crate) fn media_with_check(
        packet: Packet,
        pool: &mut Pool,
        quota: Quota,
    ) -> (Option<Self>, u32) {
        let len = packet.payload.len();
        let blank = || Self::blank(SUPPLEMENT + len, (packet.head, packet.tail), pool, quota);
        let Some(mut column) = (len <= MAX_PAYLOAD).then(blank).flatten() else {
            return (None, check_value(packet.payload));
        };
        let (supplement, payload) = column.buffer[..SUPPLEMENT + len].split_at_mut(SUPPLEMENT);
        let check = mix(copy_with_crc32c(packet.payload, payload));
        supplement[..2].copy_from_slice(&(len as u16).to_be_bytes());
        supplement[2..].copy_from_slice(&check.to_be_bytes());
        (Some(column), check)
    }

    pub(crate) fn len(&self) -> usize {
        usize::from(self.len)
    }

    /// Pads with zeros to the block's column length. False if there is no memory for that.
    #[inline]
    pub(crate) fn pad(&mut self, len: usize, pool: &mut Pool) -> bool {
        len <= self.len() || self.add_zeros(len, pool)
    }

    fn add_zeros(&mut self, len: usize, pool: &mut Pool) -> bool {
        let own = self.len();
        let uncoded = self.uncoded();
        let start = len.next_multiple_of(LINE).max(uncoded.start);
        if start + uncoded.len() > self.buffer.len() {
            let Some(mut larger) = Self::blank(len, self.head_and_tail(), pool, Quota::Full) else {
                return false;
            };
            larger.buffer[..own].copy_from_slice(&self.buffer[..own]);
            pool.give(std::mem::replace(&mut self.buffer, larger.buffer));
        } else if start > uncoded.start {
            self.buffer.copy_within(uncoded, start);
        }
        self.head_at = start as u16;
        self.buffer[own..len].fill(0);
        true
    }

    /// Adds zeros up to `len`. False if there is no memory for that.
    pub(crate) fn lengthen(&mut self, len: usize, pool: &mut Pool) -> bool {
        let padded = self.pad(len, pool);
        if padded {
            self.len = self.len.max(len as u16);
        }
        padded
    }

    /// Makes a media column of one whose payload has been written, and gives its check value.
    pub(crate) fn set_payload_len(&mut self, payload_len: usize) -> u32 {
        self.len = (SUPPLEMENT + payload_len) as u16;
        check_value(self.packet().payload)
    }

    /// Coded bytes. Kernels may run on to the end of the line, where the bytes mean nothing.
    #[inline]
    pub(crate) fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.buffer[range]
    }

    #[inline]
    pub(crate) fn bytes_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        &mut self.buffer[range]
    }

    /// The bytes that came before the payload, such as link, IP and UDP headers.
    #[inline]
    pub(crate) fn head(&self) -> &[u8] {
        self.head_and_tail().0
    }

    #[inline]
    fn head_and_tail(&self) -> (&[u8], &[u8]) {
        self.buffer[self.uncoded()].split_at(usize::from(self.head))
    }

    #[inline]
    fn uncoded(&self) -> Range<usize> {
        self.head_at.into()..usize::from(self.head_at + self.head + self.tail)
    }

    #[inline]
    pub(crate) fn prefetch(&self) {
        prefetch(&self.buffer[..self.uncoded().end]);
    }

    /// Brings it into the cache now.
    #[inline]
    pub(crate) fn touch(&self) {
        touch(&self.buffer[..self.uncoded().end]);
    }

    /// The packet in a media column.
    #[inline]
    pub(crate) fn packet(&self) -> Packet<'_> {
        let (head, tail) = self.head_and_tail();
        Packet { head, payload: &self.buffer[SUPPLEMENT..self.len()], tail }
    }

    /// Cuts a rebuilt column to the length it claims, and gives its check value if that is right.
    pub(crate) fn verify(&mut self) -> Option<u32> {
        let (&[a, b, check @ ..], rest) =
            self.buffer[..self.len()].split_first_chunk::<SUPPLEMENT>()?;
        let payload = rest.get(..usize::from(u16::from_be_bytes([a, b])))?;
        let check = Some(check_value(payload)).filter(|&own| own == u32::from_be_bytes(check))?;
        self.len = (SUPPLEMENT + payload.len()) as u16;
        Some(check)
    }

    #[inline]
    pub(crate) fn recycle(self, pool: &mut Pool) {
        pool.give(self.buffer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sum_of_three_packets_does_not_pass_as_a_packet() {
        let mut pool = Pool::new(1 << 20);
        for n in 0..1000u32 {
            let [mut a, b, c] = [n, n + 1, n * 7 + 2].map(|word| {
                let payload = word.to_be_bytes();
                let check = check_value(&payload);
                Column::media(Packet::bare(&payload), check, &mut pool, Quota::Half).unwrap()
            });
            assert!(a.verify().is_some());
            (0..10).for_each(|i| a.buffer[i] ^= b.buffer[i] ^ c.buffer[i]);
            assert_eq!(a.verify(), None);
        }
    }
}
