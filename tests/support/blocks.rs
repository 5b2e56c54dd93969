//! Reads parity as `docs/parity-format.md` says, to work out what an ideal decoder would recover.

use std::collections::HashMap;

use super::stream::Stream;

pub fn crc(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

pub fn check_value(payload: &[u8]) -> u32 {
    let mut x = crc(payload);
    x = (x ^ x >> 16).wrapping_mul(0x85eb_ca6b);
    x = (x ^ x >> 13).wrapping_mul(0xc2b2_ae35);
    x ^ x >> 16
}

/// Makes the CRC of a parity packet right again after a change.
pub fn seal(parity: &mut [u8]) {
    let (covered, trailer) = parity.split_last_chunk_mut::<4>().unwrap();
    *trailer = crc(covered).to_be_bytes();
}

#[derive(Debug)]
pub struct Block {
    /// Indexes into the stream's packets.
    pub members: Vec<usize>,
    /// For each part of a column, the parity indexes that have arrived.
    pub arrived: Vec<Vec<u8>>,
}

/// The blocks of one stream.
#[derive(Debug, Default)]
pub struct Blocks {
    pub list: Vec<Block>,
    /// Blocks that mix several of the sender's lives. They are listed with no members.
    pub untraced: usize,
    known: HashMap<(u32, u32, u32), usize>,
    numbered: HashMap<(u32, u16), Vec<usize>>,
    checks: Vec<u32>,
    /// For plain media: the packet that each parity SSRC numbers zero.
    origins: HashMap<u32, usize>,
    covered: usize,
}

impl Blocks {
    pub fn of(stream: &Stream) -> Self {
        let checks = (0..stream.packets.len()).map(|i| check_value(stream.payload(i))).collect();
        let mut blocks = Self { checks, ..Self::default() };
        for (index, packet) in stream.packets.iter().enumerate().filter(|_| !stream.plain) {
            blocks.numbered.entry((packet.ssrc, packet.sequence)).or_default().push(index);
        }
        blocks
    }

    /// The block, the part and the index of a parity packet.
    pub fn identify(&mut self, stream: &Stream, parity: &[u8]) -> (usize, usize, u8) {
        let word = |at: usize| u32::from_be_bytes(parity[at..at + 4].try_into().unwrap());
        assert_eq!((&parity[..2], &parity[12..17]), (&[0x80, 118][..], &b"FECW\x01"[..]));
        let (ssrc, base, digest) = (word(8), word(28), word(36));
        let next = self.list.len();
        let block = *self.known.entry((ssrc, base, digest)).or_insert(next);
        if block == next {
            assert_eq!(word(parity.len() - 4), crc(&parity[..parity.len() - 4]));
            let (k, stride, bitmap) = (parity[18], parity[21], &parity[42..][..parity[41].into()]);
            let listed =
                |&i: &u32| bitmap.is_empty() || bitmap[i as usize / 8] & 0x80 >> (i % 8) != 0;
            let steps = (0..).filter(listed).take(k.into());
            let numbers: Vec<u32> =
                steps.map(|step| base.wrapping_add(step * u32::from(stride))).collect();
            let members = match stream.plain {
                true => Some(self.plain_members(ssrc, &numbers)),
                false => self.rtp_members(stream, word(24), &numbers, digest),
            };
            assert!(members.as_ref().is_none_or(|members| self.digest(members) == digest));
            self.untraced += usize::from(members.is_none());
            let members = members.unwrap_or_default();
            self.list.push(Block {
                members,
                arrived: vec![Vec::new(); usize::from(parity[40] & 15) + 1],
            });
        }
        (block, (parity[40] >> 4).into(), parity[19])
    }

    fn digest(&self, members: &[usize]) -> u32 {
        members
            .iter()
            .fold(0, |sum: u32, &i| (sum.rotate_left(5) ^ self.checks[i]).wrapping_mul(0x9e37_79b1))
    }

    /// The next encoder's first packet is this one.
    pub fn skip_to(&mut self, index: usize) {
        self.covered = index;
    }

    fn plain_members(&mut self, ssrc: u32, numbers: &[u32]) -> Vec<usize> {
        let origin = *self.origins.entry(ssrc).or_insert(self.covered);
        let members: Vec<usize> = numbers.iter().map(|&number| origin + number as usize).collect();
        self.covered = self.covered.max(members[members.len() - 1] + 1);
        members
    }

    /// A number can have been used in several of the sender's lives. The digest says which.
    fn rtp_members(
        &self,
        stream: &Stream,
        ssrc: u32,
        numbers: &[u32],
        digest: u32,
    ) -> Option<Vec<usize>> {
        let users = |number: &u32| {
            self.numbered.get(&(ssrc, *number as u16)).into_iter().flatten().copied()
        };
        let life = |index: usize| stream.packets[index].life as i64;
        let in_life = |wanted: i64, side: i64| -> Vec<usize> {
            let nearest = |n| users(n).min_by_key(|&i| (2 * (life(i) - wanted) - side).abs());
            numbers.iter().filter_map(nearest).collect()
        };
        let lives = numbers.iter().flat_map(users).map(life);
        let mut guesses = lives.flat_map(|life| [in_life(life, 1), in_life(life, -1)]);
        guesses.find(|members| self.digest(members) == digest)
    }

    /// Which packets are there, or can be rebuilt.
    pub fn recoverable(&self, arrived: &[bool]) -> Vec<bool> {
        let mut recoverable = arrived.to_vec();
        for Block { members, arrived: parity } in &self.list {
            let lost = members.iter().filter(|&&index| !arrived[index]).count();
            if parity.iter().all(|indexes| indexes.len() >= lost) {
                members.iter().for_each(|&index| recoverable[index] = true);
            }
        }

        recoverable
    }
}

/// The product in GF(2^8) with the polynomial 0x11d.
pub fn multiply(a: u8, b: u8) -> u8 {
    let double = |x: u8| x << 1 ^ if x >= 128 { 0x1d } else { 0 };
    (0..8).rev().fold(0, |sum, bit| double(sum) ^ if b >> bit & 1 == 1 { a } else { 0 })
}
