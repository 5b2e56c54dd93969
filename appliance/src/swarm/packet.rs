//! The fields of a TS packet (ISO/IEC 13818-1, 2.4.3), and the fingerprint that stands for it.
//!
//! Only the header and the adaptation field are interpreted, and those are never scrambled.

use crc_fast::CrcAlgorithm;

use crate::{Nanos, SECOND};

pub const TS_SIZE: usize = 188;
pub const SYNC: u8 = 0x47;
pub const NULL_PID: u16 = 0x1fff;

/// The PCR counts at 27 MHz, and wraps here.
pub const PCR_WRAP: u64 = 300 << 33;

pub type TsBytes = [u8; TS_SIZE];

pub const NULL_PACKET: TsBytes = {
    let mut bytes = [0xff; TS_SIZE];
    bytes[0] = SYNC;
    bytes[1] = 0x1f;
    bytes[3] = 0x10;
    bytes
};

pub fn pid(packet: &TsBytes) -> u16 {
    u16::from_be_bytes([packet[1], packet[2]]) & 0x1fff
}

/// Whether the tuner has flagged the packet, or its sync byte is wrong. No field can be trusted then.
pub fn is_damaged(packet: &TsBytes) -> bool {
    packet[0] != SYNC || packet[1] & 0x80 != 0
}

fn has_payload(packet: &TsBytes) -> bool {
    packet[3] & 0x10 != 0
}

/// The flags of the adaptation field, or 0 if there is none.
fn field_flags(packet: &TsBytes) -> u8 {
    if packet[3] & 0x20 != 0 && packet[4] > 0 { packet[5] } else { 0 }
}

pub fn pcr(packet: &TsBytes) -> Option<u64> {
    if field_flags(packet) & 0x10 == 0 || packet[4] < 7 {
        return None;
    }
    let field = packet[6..12].iter().fold(0, |field, &byte| field << 8 | u64::from(byte));
    Some(((field >> 15) * 300 + (field & 0x1ff)) % PCR_WRAP)
}

/// The time from one PCR to a later one. A step back gives a time of many hours.
pub fn pcr_interval(from: u64, to: u64) -> Nanos {
    (to + PCR_WRAP - from) % PCR_WRAP * 1000 / 27
}

/// The payload of a packet that starts a PES packet or a section, unless it is scrambled.
pub fn unit_start(packet: &TsBytes) -> Option<&[u8]> {
    let is_clear = packet[3] & 0xc0 == 0;
    let start = if packet[3] & 0x20 == 0 { 4 } else { 5 + usize::from(packet[4]) };
    packet.get(start..).filter(|_| packet[1] & 0x40 != 0 && has_payload(packet) && is_clear)
}

/// Whether the packet is of a kind that a tuner may write itself, as dvblast does the PAT and the PMT.
pub fn is_table(packet: &TsBytes) -> bool {
    const FIRST_FREE_PID: u16 = 0x20;
    let is_short_section = packet[TS_SIZE - 1] == 0xff
        && unit_start(packet).is_some_and(|payload| !payload.starts_with(&[0, 0, 1]));
    pid(packet) < FIRST_FREE_PID || is_short_section
}

/// Whether the packet is of a kind that a stream sends again and again: a table, or filler.
pub fn is_usually_repeated(packet: &TsBytes) -> bool {
    is_table(packet) || !has_payload(packet) || packet[4..].iter().all(|&byte| byte == packet[4])
}

/// Eight bytes that stand for a packet. They show enough of its header to follow its PID's counter.
///
/// ```text
/// | PID (13) | counter (4) | payload (1) | discontinuity (1) | PCR (1) | digest (44) |
/// ```
///
/// The digest is the low end of the CRC-64/NVME of the packet with its counter set to 0.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Fingerprint(u64);

impl Fingerprint {
    const COUNTER_SHIFT: u32 = 47;
    const PAYLOAD: u64 = 1 << 46;
    const DISCONTINUITY: u64 = 1 << 45;
    const PCR: u64 = 1 << 44;

    pub fn of(packet: &TsBytes) -> Self {
        let mut content = *packet;
        content[3] &= 0xf0;
        let digest = crc_fast::checksum(CrcAlgorithm::Crc64Nvme, &content) & (Self::PCR - 1);
        let header = u64::from(pid(packet)) << 4 | u64::from(packet[3] & 15);
        let bit = |is_set: bool, bit: u64| if is_set { bit } else { 0 };
        let flags = bit(has_payload(packet), Self::PAYLOAD)
            | bit(field_flags(packet) & 0x80 != 0, Self::DISCONTINUITY)
            | bit(pcr(packet).is_some(), Self::PCR);
        Self(header << Self::COUNTER_SHIFT | flags | digest)
    }

    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    pub fn pid(self) -> u16 {
        (self.0 >> 51) as u16
    }

    pub fn counter(self) -> u8 {
        (self.0 >> Self::COUNTER_SHIFT) as u8 & 15
    }

    pub fn has_payload(self) -> bool {
        self.0 & Self::PAYLOAD != 0
    }

    pub fn has_pcr(self) -> bool {
        self.0 & Self::PCR != 0
    }

    pub fn is_discontinuity(self) -> bool {
        self.0 & Self::DISCONTINUITY != 0
    }

    /// The same for all packets that differ only in their counters.
    pub fn content(self) -> u64 {
        self.0 & !(15 << Self::COUNTER_SHIFT)
    }

    /// The low half, which is all digest.
    pub fn short(self) -> u32 {
        self.0 as u32
    }

    /// Sixteen bits, which depend on `salt` so that two packets seldom share them twice.
    pub fn tag(self, salt: u32) -> u16 {
        let salted = self.0 ^ u64::from(salt);
        ((salted ^ salted >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u16
    }

    /// How many packets the counter shows to be missing between this and the next of its PID.
    pub fn gap_to(self, next: Self) -> usize {
        // A packet may be sent twice, and then its PCR may differ.
        let both = self.0 & next.0;
        let may_repeat = self == next || both & Self::PCR != 0 && both & Self::PAYLOAD != 0;
        if next.is_discontinuity() || may_repeat && self.counter() == next.counter() {
            return 0;
        }
        let expected = self.counter() + u8::from(next.has_payload());
        usize::from(next.counter().wrapping_sub(expected) & 15)
    }
}

/// Remembers the contents of recent packets. A newer packet can take an older one's place, so it
/// misses some repeats.
pub struct RepeatFilter {
    /// Each content's short digest, and when it last came, in units of [`Self::TICK`].
    seen: Vec<(u32, u32)>,
}

impl RepeatFilter {
    const TICK: Nanos = SECOND / 64;
    const WINDOW: u32 = 64;

    pub fn new(size: usize) -> Self {
        Self { seen: vec![(0, 0); size] }
    }

    /// Notes a packet, and says whether its content has come within the last second.
    pub fn is_repeat(&mut self, now: Nanos, print: Fingerprint) -> bool {
        let tick = (now / Self::TICK) as u32;
        let place = (print.bits() >> 12) as u32 as usize % self.seen.len();
        let (digest, then) = std::mem::replace(&mut self.seen[place], (print.short(), tick));
        digest == print.short() && tick.wrapping_sub(then) < Self::WINDOW
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn print(header: &[u8], filler: u8) -> Fingerprint {
        let mut packet = [filler; TS_SIZE];
        packet[..3].copy_from_slice(&[SYNC, 1, 0]);
        packet[3..3 + header.len()].copy_from_slice(header);
        Fingerprint::of(&packet)
    }

    #[test]
    fn gaps_follow_the_standard() {
        let last = print(&[0x1e], 1);
        assert_eq!(last.gap_to(print(&[0x1f], 2)), 0);
        assert_eq!(last.gap_to(print(&[0x12], 2)), 3);
        assert_eq!(last.gap_to(last), 0, "a duplicate");
        assert_eq!(last.gap_to(print(&[0x1e], 2)), 15, "the same counter on other bytes");
        assert_eq!(last.gap_to(print(&[0x2e, 183, 0], 2)), 0, "no payload");
        assert_eq!(last.gap_to(print(&[0x35, 1, 0x80], 2)), 0, "an announced discontinuity");
        let stamped = |low| print(&[0x33, 7, 0x10, 0, 0, 0, 0, 0, low], 1);
        assert_eq!(stamped(1).gap_to(stamped(2)), 0, "a duplicate with a new PCR");
    }

    #[test]
    fn the_pcr_wraps() {
        assert_eq!(pcr_interval(PCR_WRAP - 27, 27), 2000);
        assert!(pcr_interval(54, 27) > 3600 * SECOND);
    }
}
