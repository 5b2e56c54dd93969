//! What broadcast engineers measure on a transport stream: sync and continuity errors (ETSI
//! TR 101 290, indicators 1.1, 1.2 and 1.4), and the Media Delivery Index (RFC 4445).

use fecwire_codec::Packet;
use serde::Serialize;

use crate::{MILLISECOND, Nanos, SECOND};

const TS_PACKET: usize = 188;
const SYNC: u8 = 0x47;
const NULL_PID: u16 = 0x1fff;

/// PIDs beyond these are not checked for continuity.
const MAX_PIDS: usize = 256;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct TsQuality {
    pub sync_losses: u64,
    pub sync_byte_errors: u64,
    pub continuity_errors: u64,
    /// Transport stream packets that the continuity counters skipped.
    pub lost_packets: u64,
    /// The MDI of the last whole second, and the worst of any.
    pub delay_factor_ms: f64,
    pub media_loss_rate: f64,
    pub max_delay_factor_ms: f64,
    pub max_media_loss_rate: f64,
}

#[derive(Debug, Clone, Copy)]
struct Pid {
    id: u16,
    counter: u8,
    /// Whether its last packet was a repeat, of which one is allowed.
    repeated: bool,
}

/// RFC 4445's virtual buffer, over one interval.
#[derive(Debug, Default)]
struct Interval {
    start: Nanos,
    bytes: f64,
    lowest: f64,
    highest: f64,
    lost_before: u64,
}

#[derive(Debug, Default)]
pub struct TransportMonitor {
    quality: TsQuality,
    /// Whether the flow has shown itself to be whole transport stream packets.
    is_ts: bool,
    in_sync: bool,
    /// Sync bytes in a row that contradict `in_sync`.
    streak: u8,
    /// In order of id.
    pids: Vec<Pid>,
    interval: Interval,
    /// Bytes a nanosecond in the last interval, which stands in for the nominal rate.
    rate: f64,
}

impl TransportMonitor {
    pub fn quality(&self) -> Option<TsQuality> {
        self.is_ts.then_some(self.quality)
    }

    pub fn observe(&mut self, now: Nanos, packet: Packet) {
        let (packets, rest) = packet.body().as_chunks::<TS_PACKET>();
        if packets.is_empty() || !rest.is_empty() {
            return;
        }
        if !self.is_ts {
            if packets.iter().any(|packet| packet[0] != SYNC) {
                return;
            }
            self.is_ts = true;
            self.in_sync = true;
            self.interval.start = now;
        }
        self.deliver(now, (packets.len() * TS_PACKET) as f64);
        for packet in packets {
            if self.check_sync(packet[0] == SYNC) {
                self.check_continuity(packet);
            }
        }
    }

    /// Two bad bytes in a row lose sync, and five good ones regain it.
    fn check_sync(&mut self, good: bool) -> bool {
        self.quality.sync_byte_errors += u64::from(!good);
        self.streak = if good == self.in_sync { 0 } else { self.streak + 1 };
        if self.streak == if self.in_sync { 2 } else { 5 } {
            self.quality.sync_losses += u64::from(self.in_sync);
            self.in_sync = good;
            self.streak = 0;
        }
        good
    }

    fn check_continuity(&mut self, packet: &[u8; TS_PACKET]) {
        let id = u16::from_be_bytes([packet[1], packet[2]]) & 0x1fff;
        let counter = packet[3] & 15;
        let has_field = packet[3] & 0x20 != 0;
        let has_payload = packet[3] & 0x10 != 0;
        let fresh = Pid { id, counter, repeated: false };
        let pid = match self.pids.binary_search_by_key(&id, |pid| pid.id) {
            Ok(at) => &mut self.pids[at],
            Err(at) if id != NULL_PID && self.pids.len() < MAX_PIDS => {
                return self.pids.insert(at, fresh);
            }
            Err(_) => return,
        };
        let last = std::mem::replace(pid, fresh);
        let announced = has_field && packet[4] > 0 && packet[5] & 0x80 != 0;
        let skipped = counter.wrapping_sub(last.counter + u8::from(has_payload)) & 15;
        if has_payload && counter == last.counter && !announced {
            self.quality.continuity_errors += u64::from(last.repeated);
            pid.repeated = true;
        } else if skipped != 0 && !announced {
            self.quality.continuity_errors += 1;
            self.quality.lost_packets += u64::from(skipped);
        }
    }

    fn deliver(&mut self, now: Nanos, bytes: f64) {
        let Self { interval, quality, rate, .. } = self;
        let elapsed = (now - interval.start) as f64;
        let level = interval.bytes - *rate * elapsed;
        interval.lowest = interval.lowest.min(level);
        if now - interval.start >= SECOND {
            if *rate > 0.0 {
                let delay = (interval.highest - interval.lowest) / *rate / MILLISECOND as f64;
                quality.delay_factor_ms = (delay * 10.0).round() / 10.0;
            }
            let lost = (quality.lost_packets - interval.lost_before) as f64;
            quality.media_loss_rate = (lost * SECOND as f64 / elapsed * 100.0).round() / 100.0;
            quality.max_delay_factor_ms = quality.max_delay_factor_ms.max(quality.delay_factor_ms);
            quality.max_media_loss_rate = quality.max_media_loss_rate.max(quality.media_loss_rate);
            // Lost packets count toward the rate, since the sender sent them.
            *rate = (interval.bytes + lost * TS_PACKET as f64) / elapsed;
            let lost_before = quality.lost_packets;
            *interval = Interval { start: now, bytes, lowest: 0.0, highest: bytes, lost_before };
        } else {
            interval.bytes += bytes;
            interval.highest = interval.highest.max(level + bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each packet's time in milliseconds, its sync byte, and its fourth to sixth bytes.
    fn measure(packets: impl IntoIterator<Item = (u64, u8, [u8; 3])>) -> TsQuality {
        let mut monitor = TransportMonitor::default();
        for (time, sync, rest) in packets {
            let packet = [&[sync, 1, 0][..], &rest, &[0; 182]].concat();
            monitor.observe(time * MILLISECOND, Packet::bare(&packet));
        }
        monitor.quality().unwrap()
    }

    #[test]
    fn continuity_follows_the_standard() {
        let errors = |headers: &[[u8; 3]]| {
            let quality = measure(headers.iter().map(|&header| (0, SYNC, header)));
            (quality.continuity_errors, quality.lost_packets)
        };
        let payload = |counter: u8| [0x10 | counter, 0, 0];
        assert_eq!(errors(&[14, 15, 0, 0, 1].map(payload)), (0, 0));
        assert_eq!(errors(&[3, 3, 3].map(payload)), (1, 0));
        assert_eq!(errors(&[14, 2, 3].map(payload)), (1, 3));
        assert_eq!(errors(&[payload(3), [0x23, 183, 0], payload(4)]), (0, 0));
        assert_eq!(errors(&[payload(3), [0x39, 1, 0x80], payload(10)]), (0, 0));
    }

    #[test]
    fn sync_is_lost_after_two_bad_bytes_and_found_after_five_good() {
        let quality = measure(b"GxGxxGGxxGGGGGxx".map(|sync| (0, sync, [0x20, 0, 0])));
        assert_eq!((quality.sync_byte_errors, quality.sync_losses), (7, 2));
    }

    #[test]
    fn the_delay_factor_is_the_length_of_a_burst() {
        for burst in [1, 20] {
            let packets = (0..3500).map(|n| (n / burst * burst, SYNC, [0x10 | n as u8 & 15, 0, 0]));
            assert_eq!(measure(packets).delay_factor_ms, burst as f64);
        }
        let lossy =
            (0..3500).filter(|n| n % 100 != 50).map(|n| (n, SYNC, [0x10 | n as u8 & 15, 0, 0]));
        assert_eq!(measure(lossy).media_loss_rate, 10.0);
    }
}
