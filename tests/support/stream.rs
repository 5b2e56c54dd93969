//! A sender, with all the habits that real ones have.

use std::ops::RangeInclusive;

use rand::Rng;

use super::{MS, Nanos, Random, RngExt, SECOND, SeedableRng, Timed, blocks::crc, frames::Shape};

/// 2023, as captures are dated.
pub const START: Nanos = 1_700_000_000 * SECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It must come out in its place.
    Main,
    /// Like every other null packet, so it has no identity.
    Null,
    /// Protected, but with no place among the others.
    Aside,
    /// Not media: it only has to pass.
    Control,
}

#[derive(Debug, Clone)]
pub struct Packet {
    pub frame: Vec<u8>,
    pub role: Role,
    pub ssrc: u32,
    pub sequence: u16,
    /// How often the sender had restarted.
    pub life: u32,
}

#[derive(Debug, Clone)]
pub struct Stream {
    pub shape: Shape,
    pub plain: bool,
    pub time: Nanos,
    pub interval: Nanos,
    pub ssrc: u32,
    pub sequence: u16,
    pub payload_type: u8,
    /// Bytes after the RTP header, or transport stream packets in a plain datagram.
    pub sizes: RangeInclusive<usize>,
    /// Markers, CSRCs, extensions and padding.
    pub ornate: bool,
    /// In the order in which they should come out. Each carries its index.
    pub packets: Vec<Packet>,
    /// When which of them is sent.
    pub schedule: Vec<(Nanos, usize)>,
    life: u32,
    random: Random,
}

impl Stream {
    pub fn rtp(shape: Shape) -> Self {
        Self {
            random: Random::seed_from_u64(super::frames::sum(&[&shape.frame(0, &[])]).into()),
            shape,
            plain: false,
            time: START,
            interval: MS,
            ssrc: 0x1234_5678,
            sequence: 1000,
            payload_type: 33,
            sizes: 1316..=1316,
            ornate: false,
            packets: Vec::new(),
            schedule: Vec::new(),
            life: 0,
        }
    }

    pub fn plain(shape: Shape) -> Self {
        Self { plain: true, sizes: 7..=7, ..Self::rtp(shape) }
    }

    /// The usual stream: RTP to 239.1.1.1:5000.
    pub fn usual(count: usize) -> Self {
        Self::rtp(Shape::default()).send(count)
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn push(&mut self, payload: &[u8], role: Role, (ssrc, sequence): (u32, u16)) {
        let frame = self.shape.frame(self.packets.len() as u16, payload);
        self.schedule.push((self.time, self.packets.len()));
        self.packets.push(Packet { frame, role, ssrc, sequence, life: self.life });
        self.time += self.interval;
    }

    fn rtp_payload(&mut self, payload_type: u8, ssrc: u32, sequence: u16) -> Vec<u8> {
        let dice: u8 = if self.ornate { self.random.random() } else { 0 };
        let (csrcs, extension, padding) =
            (usize::from(dice & 3), dice & 0x10 != 0, dice & 0x20 != 0);
        let header = 12 + 4 * csrcs + if extension { 8 } else { 0 };
        let size = self.random.random_range(self.sizes.clone());
        let mut bytes = vec![0; header + size + if padding { 3 } else { 0 }];
        self.random.fill_bytes(&mut bytes[12..]);
        bytes[..2].copy_from_slice(&[0x80 | dice & 0x33, dice & 0x80 | payload_type]);
        bytes[2..4].copy_from_slice(&sequence.to_be_bytes());
        bytes[4..8].copy_from_slice(&(self.packets.len() as u32).to_be_bytes());
        bytes[8..12].copy_from_slice(&ssrc.to_be_bytes());
        if extension {
            bytes[header - 8..header - 4].copy_from_slice(&[0xbe, 0xde, 0, 1]);
        }
        if padding {
            bytes[header + size + 2] = 3;
        }
        bytes
    }

    pub fn send(mut self, count: usize) -> Self {
        for _ in 0..count {
            let payload = if self.plain {
                let mut bytes = vec![0; 188 * self.random.random_range(self.sizes.clone())];
                self.random.fill_bytes(&mut bytes);
                bytes.chunks_mut(188).for_each(|ts| ts[..4].copy_from_slice(&[0x47, 1, 0, 0x10]));
                bytes[4..8].copy_from_slice(&(self.packets.len() as u32).to_be_bytes());
                bytes
            } else {
                self.rtp_payload(self.payload_type, self.ssrc, self.sequence)
            };
            self.push(&payload, Role::Main, (self.ssrc, self.sequence));
            self.sequence = self.sequence.wrapping_add(1);
        }
        self
    }

    /// A plain packet that has the check value of every other namesake, since it ends in its CRC.
    pub fn namesake(self) -> Self {
        self.send(1).with(|s| {
            let last = s.packets.len() - 1;
            let mut payload = s.payload(last).to_vec();
            let (covered, trailer) = payload.split_last_chunk_mut::<4>().unwrap();
            *trailer = crc(covered).to_le_bytes();
            s.packets[last].frame = s.shape.frame(last as u16, &payload);
        })
    }

    pub fn nulls(mut self, count: usize) -> Self {
        let null = [&[0x47, 0x1f, 0xff, 0x10][..], &[0xff; 184]].concat().repeat(*self.sizes.end());
        (0..count).for_each(|_| self.push(&null, Role::Null, (0, 0)));
        self
    }

    /// Numbers that were lost before the encoder.
    pub fn skip(self, count: u16) -> Self {
        self.with(|s| s.sequence = s.sequence.wrapping_add(count))
    }

    pub fn pause(self, time: Nanos) -> Self {
        self.with(|s| s.time += time)
    }

    /// Two packets, the second one first.
    pub fn swapped(self) -> Self {
        self.send(2).with(|s| {
            let [.., (_, a), (_, b)] = &mut s.schedule[..] else { unreachable!() };
            std::mem::swap(a, b);
        })
    }

    /// Sends again what went this many packets ago.
    pub fn repeat(self, ago: usize) -> Self {
        self.with(|s| s.schedule.push((s.time, s.schedule[s.schedule.len().saturating_sub(ago)].1)))
    }

    pub fn restart(self, ssrc: u32, sequence: u16) -> Self {
        self.with(|s| (s.ssrc, s.sequence, s.life) = (ssrc, sequence, s.life + 1))
    }

    /// A sender report on the media's port.
    pub fn rtcp(mut self) -> Self {
        let index = (self.packets.len() as u32).to_be_bytes();
        self.push(
            &[&[0x80, 200, 0, 6][..], &index, &self.ssrc.to_be_bytes(), &[7; 16]].concat(),
            Role::Control,
            (0, 0),
        );
        self
    }

    /// A retransmission with its own SSRC and numbers (RFC 4588).
    pub fn retransmission(mut self) -> Self {
        let sequence =
            self.packets.iter().rfind(|p| p.role == Role::Aside).map_or(7, |p| p.sequence + 1);
        let payload = self.rtp_payload(97, 0x7e7e_7e7e, sequence);
        self.push(&payload, Role::Aside, (0x7e7e_7e7e, sequence));
        self
    }

    /// Whether any number was left out, which a decoder without the list takes for a loss.
    pub fn has_gaps(&self) -> bool {
        let follows = |pair: &[Packet]| pair[1].sequence == pair[0].sequence.wrapping_add(1);
        !self.plain && !self.packets.windows(2).all(follows)
    }

    pub fn describe(&self, index: usize) -> String {
        let Packet { role, sequence, life, .. } = &self.packets[index];
        format!("#{index} {role:?} {life}/{sequence}")
    }

    pub fn payload(&self, index: usize) -> &[u8] {
        self.shape.payload(&self.packets[index].frame)
    }

    pub fn timed(&self) -> Timed {
        self.schedule
            .iter()
            .map(|&(time, index)| (time, self.packets[index].frame.clone()))
            .collect()
    }

    /// The index that a payload carries. A null packet's is out of range.
    pub fn index_of(payload: &[u8]) -> usize {
        u32::from_be_bytes(payload[4..8].try_into().unwrap()) as usize
    }
}
