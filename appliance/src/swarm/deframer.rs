//! Finds the TS packets in datagrams that may be cut anywhere.
//!
//! Invariant: every byte that comes is given out once, in order, as a packet or as a scrap. When a
//! datagram is lost, the halves of two packets meet, so a packet that spans two datagrams counts
//! only if sync bytes follow it where they should.

use std::collections::VecDeque;

use super::packet::{SYNC, TS_SIZE, TsBytes};
use crate::Nanos;

#[derive(Debug, Clone, Copy)]
pub enum Piece<'a> {
    /// A packet, and its place in the datagram in which it starts.
    Packet { bytes: &'a TsBytes, is_first: bool, spans_datagrams: bool },
    /// Up to a packet's length of other bytes.
    Scrap(&'a [u8]),
}

#[derive(Default)]
pub struct Deframer {
    pending: Vec<u8>,
    /// Where each datagram ends in `pending`, and when it came.
    ends: VecDeque<(usize, Nanos)>,
    /// Whether the last piece was a packet.
    is_locked: bool,
}

impl Deframer {
    /// Gives `each` the pieces that are now certain, with the time of their first byte.
    pub fn push(&mut self, now: Nanos, bytes: &[u8], each: &mut impl FnMut(Nanos, Piece)) {
        let (packets, rest) = bytes.as_chunks::<TS_SIZE>();
        let synced = packets.iter().filter(|packet| packet[0] == SYNC).count();
        if self.pending.is_empty() && rest.is_empty() && 2 * synced > packets.len() {
            for (index, bytes) in packets.iter().enumerate() {
                each(now, Piece::Packet { bytes, is_first: index == 0, spans_datagrams: false });
            }
            self.is_locked = true;
        } else if !bytes.is_empty() {
            self.pending.extend_from_slice(bytes);
            self.ends.push_back((self.pending.len(), now));
            self.cut(false, each);
        }
    }

    /// When the oldest byte came that has not been given out.
    pub fn waiting_since(&self) -> Option<Nanos> {
        self.ends.front().map(|&(_, arrived)| arrived)
    }

    /// Gives out all that waits, without the bytes that would have confirmed it.
    pub fn flush(&mut self, each: &mut impl FnMut(Nanos, Piece)) {
        self.cut(true, each);
    }

    /// Whether a packet starts here. `None` if that depends on bytes that are still to come.
    fn starts_packet(&self, at: usize, is_last: bool) -> Option<bool> {
        if self.pending[at] != SYNC {
            return Some(false);
        }
        let end = at + TS_SIZE;
        let datagram_end = self.ends.iter().map(|&(end, _)| end).find(|&end| end > at)?;
        if self.is_locked && end == datagram_end {
            return Some(true);
        }
        let needed = if self.is_locked && end < datagram_end { 1 } else { 2 };
        for next in (end..).step_by(TS_SIZE).take(needed) {
            match self.pending.get(next) {
                Some(&SYNC) => {}
                Some(_) => return Some(false),
                None if is_last => return Some(end <= self.pending.len() && self.is_locked),
                None => return None,
            }
        }
        Some(true)
    }

    fn cut(&mut self, is_last: bool, each: &mut impl FnMut(Nanos, Piece)) {
        let mut start = 0;
        let mut at = 0;
        let mut datagram_start = None;
        while let Some(&(datagram_end, arrived)) = self.ends.front() {
            if start >= datagram_end {
                datagram_start = self.ends.pop_front().map(|(end, _)| end);
                continue;
            }
            let is_full = at == self.pending.len() || at - start == TS_SIZE;
            let starts_packet = if is_full { None } else { self.starts_packet(at, is_last) };
            if starts_packet == Some(false) {
                self.is_locked = false;
                at += 1;
            } else if at > start {
                each(arrived, Piece::Scrap(&self.pending[start..at]));
                start = at;
            } else if let (Some(true), Some(bytes)) =
                (starts_packet, self.pending[at..].first_chunk())
            {
                let is_first = datagram_start == Some(at);
                at += TS_SIZE;
                each(
                    arrived,
                    Piece::Packet { bytes, is_first, spans_datagrams: at > datagram_end },
                );
                self.is_locked = true;
                start = at;
            } else {
                break;
            }
        }
        self.pending.drain(..start);
        for (end, _) in &mut self.ends {
            *end -= start;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

    use super::*;

    #[test]
    fn every_byte_comes_out_and_no_packet_is_made_of_two() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut packets: Vec<TsBytes> = vec![[0; TS_SIZE]; 2000];
        for packet in &mut packets {
            random.fill(&mut packet[..]);
            packet[0] = SYNC;
        }
        for cut in [1, 100, 188, 189, 500, 1316, 1472] {
            let mut deframer = Deframer::default();
            let mut sent = Vec::new();
            let mut out = Vec::new();
            let mut found = 0;
            let mut each = |_, piece: Piece| match piece {
                Piece::Packet { bytes, .. } => {
                    assert!(packets[found..].contains(bytes), "cut at {cut}");
                    found += 1;
                    out.extend_from_slice(bytes);
                }
                Piece::Scrap(bytes) => out.extend_from_slice(bytes),
            };
            for (index, datagram) in packets.as_flattened().chunks(cut).enumerate() {
                if index % (30_000 / cut) != 7 {
                    sent.extend_from_slice(datagram);
                    deframer.push(0, datagram, &mut each);
                }
            }
            deframer.flush(&mut each);
            assert!(out == sent && found > 1850, "cut at {cut}: {found}");
        }
    }
}
