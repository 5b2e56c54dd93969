//! A model of a DVB transmitter, of a tuner with poor reception, and of a player that checks what it
//! is given.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::{
    MILLISECOND, Nanos,
    swarm::packet::{self, NULL_PACKET, NULL_PID, PCR_WRAP, SYNC, TS_SIZE, TsBytes},
};

/// The most video packets from one PCR to the next, as in the paper's Figure 6.
const LONGEST_BLOCK: u32 = 109;

const TABLE_PERIOD: Nanos = 100 * MILLISECOND;
const AUDIO_SHARE: f64 = 0.08;

/// The longest burst of loss, in packets, and the share of bursts that are flagged, not dropped.
const LONGEST_BURST: usize = 2000;
const FLAGGED_SHARE: f64 = 0.25;

pub struct DvbTransmitter {
    /// Two transmitters with the same `layout` differ only in the bytes of their video.
    layout: Xoshiro256PlusPlus,
    video: Xoshiro256PlusPlus,
    null_share: f64,
    /// For each programme, the video packets until its next PCR.
    until_pcr: Vec<u32>,
    counters: BTreeMap<u16, u8>,
    /// The PIDs of the tables that are due.
    tables: Vec<u16>,
    next_tables: Nanos,
}

impl DvbTransmitter {
    pub fn new(programmes: usize, null_share: f64, video_seed: u64) -> Self {
        Self {
            layout: Xoshiro256PlusPlus::seed_from_u64(0),
            video: Xoshiro256PlusPlus::seed_from_u64(video_seed),
            null_share,
            until_pcr: vec![0; programmes],
            counters: BTreeMap::new(),
            tables: Vec::new(),
            next_tables: 0,
        }
    }

    /// The packet that is sent at this time.
    pub fn packet(&mut self, now: Nanos) -> TsBytes {
        let programmes = self.until_pcr.len() as u16;
        if now >= self.next_tables && self.tables.is_empty() {
            self.tables.extend((0..programmes).map(|programme| 0x1000 + programme).chain([0]));
            self.next_tables = now + TABLE_PERIOD;
        }
        let mut bytes = NULL_PACKET;
        let programme = self.layout.random_range(0..programmes);
        let pid = if let Some(pid) = self.tables.pop() {
            let table = if pid == 0 { 0 } else { 2 };
            bytes[4..17].copy_from_slice(&[0, table, 0xb0, 13, 0, 1, 0xc1, 0, 0, 0, 1, 0xf0, 0]);
            0x4000 | pid
        } else if self.layout.random_bool(self.null_share) {
            return bytes;
        } else if self.layout.random_bool(AUDIO_SHARE) {
            self.layout.fill(&mut bytes[4..]);
            0x200 + programme
        } else {
            self.video.fill(&mut bytes[4..]);
            let until_pcr = &mut self.until_pcr[usize::from(programme)];
            if *until_pcr == 0 {
                *until_pcr = self.layout.random_range(1..=LONGEST_BLOCK);
                let pcr = now * 27 / 1000 % PCR_WRAP;
                let field = (pcr / 300) << 15 | 0x7e00 | (pcr % 300);
                bytes[3..6].copy_from_slice(&[0x30, 7, 0x10]);
                bytes[6..12].copy_from_slice(&field.to_be_bytes()[2..]);
            }
            *until_pcr -= 1;
            0x100 + programme
        };
        let counter = self.counters.entry(pid).or_default();
        *counter = (*counter + 1) % 16;
        bytes[1..3].copy_from_slice(&pid.to_be_bytes());
        bytes[3] |= *counter;
        bytes
    }

    /// Makes each programme's next video packet carry a PCR.
    pub fn stamp_next(&mut self) {
        self.until_pcr.fill(0);
    }
}

/// Loses packets in bursts. A burst of `n` is `n²` times as rare as one of 1, much as in the paper's
/// Figure 3.
pub struct PoorTuner {
    random: Xoshiro256PlusPlus,
    /// The chance that a burst starts after a good packet.
    burst_chance: f64,
    /// What is left of this burst, and whether its packets come as flagged noise.
    burst: usize,
    is_flagged: bool,
    damaged: u64,
}

fn burst_weight(length: usize) -> f64 {
    (length as f64).powi(-2)
}

impl PoorTuner {
    pub fn new(loss: f64, seed: u64) -> Self {
        let weights = (1..=LONGEST_BURST).map(burst_weight).sum::<f64>();
        let mean = (1..=LONGEST_BURST).map(|n| n as f64 * burst_weight(n)).sum::<f64>() / weights;
        let random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let burst_chance = (loss / (1.0 - loss) / mean).min(1.0);
        Self { random, burst_chance, burst: 0, is_flagged: false, damaged: 0 }
    }

    /// Adds what it makes of a packet to a datagram.
    pub fn receive(&mut self, bytes: &TsBytes, datagram: &mut Vec<u8>) {
        if self.burst > 0 {
            self.burst -= 1;
            self.damaged += u64::from(packet::pid(bytes) != NULL_PID);
            if self.is_flagged {
                let mut noise = [SYNC; TS_SIZE];
                self.random.fill(&mut noise[1..]);
                noise[1] |= 0x80;
                datagram.extend(noise);
            }
            return;
        }
        datagram.extend(bytes);
        if self.random.random_bool(self.burst_chance) {
            let mut rest = self.random.random::<f64>() * std::f64::consts::PI.powi(2) / 6.0;
            let is_it = |&length: &usize| {
                rest -= burst_weight(length);
                rest < 0.0
            };
            self.burst = (1..=LONGEST_BURST).find(is_it).unwrap_or(1);
            self.is_flagged = self.random.random_bool(FLAGGED_SHARE);
        }
    }

    /// How many packets it has lost or flagged, other than null packets.
    pub fn damaged(&self) -> u64 {
        self.damaged
    }
}

/// All that a transmitter has sent, on each PID.
#[derive(Default)]
pub struct BroadcastRecord {
    pids: BTreeMap<u16, Vec<TsBytes>>,
}

impl BroadcastRecord {
    pub fn add(&mut self, bytes: &TsBytes) {
        if packet::pid(bytes) != NULL_PID {
            self.pids.entry(packet::pid(bytes)).or_default().push(*bytes);
        }
    }

    pub fn packets(&self) -> u64 {
        self.pids.values().map(|packets| packets.len() as u64).sum()
    }
}

/// Compares a node's output with the record, byte for byte.
#[derive(Debug, Clone, Default)]
pub struct CheckingPlayer {
    /// For each PID, how far into the record it has come.
    places: BTreeMap<u16, usize>,
    right: u64,
    wrong: u64,
}

impl CheckingPlayer {
    pub fn play(&mut self, record: &BroadcastRecord, datagram: &[u8]) {
        for bytes in datagram.as_chunks().0 {
            let pid = packet::pid(bytes);
            if packet::is_damaged(bytes) || pid == NULL_PID {
                continue;
            }
            let place = self.places.entry(pid).or_default();
            let rest = record.pids.get(&pid).map_or(&[][..], |packets| &packets[*place..]);
            match rest.iter().position(|sent| sent == bytes) {
                Some(skipped) => {
                    *place += skipped + 1;
                    self.right += 1;
                }
                None => self.wrong += 1,
            }
        }
    }

    pub fn right(&self) -> u64 {
        self.right
    }

    /// Packets that the transmitter did not send, or not in that order.
    pub fn wrong(&self) -> u64 {
        self.wrong
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_player_sees_foreign_doubled_and_swapped_packets() {
        let video = |seed| -> Vec<TsBytes> {
            let mut transmitter = DvbTransmitter::new(1, 0.0, seed);
            (0..20).map(|_| transmitter.packet(0)).filter(|p| packet::pid(p) == 0x100).collect()
        };
        let [own, other] = [1, 2].map(video);
        let mut record = BroadcastRecord::default();
        for bytes in &own {
            record.add(bytes);
        }
        let mut player = CheckingPlayer::default();
        player.play(&record, [own[0], other[1], own[2], own[2], own[4], own[3]].as_flattened());
        assert_eq!((player.right(), player.wrong()), (3, 3));
    }
}
