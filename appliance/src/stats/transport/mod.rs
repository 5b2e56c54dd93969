//! What broadcast engineers measure on a transport stream: sync, continuity and transport errors
//! (ETSI TR 101 290, indicators 1.1, 1.2, 1.4 and 2.1), and the Media Delivery Index (RFC 4445).
//!
//! This runs for each packet. Each part therefore has a short inline path for the datagram that is
//! just as expected, and keeps what only the other datagrams need apart.

mod continuity;
mod delivery;
mod numbering;
mod sync;

use continuity::ContinuityChecker;
use delivery::{DeliveryMeter, LossTotals};
use fecwire_codec::Packet;
pub use numbering::RtpFields;
use numbering::RtpNumbering;
use serde::Serialize;
use sync::{PacketGrid, SyncTracker, is_whole_packets};

use crate::Nanos;

const SYNC_BYTE: u8 = 0x47;
const MAX_PACKET: usize = 204;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct TsQuality {
    pub sync_losses: u64,
    pub sync_byte_errors: u64,
    pub continuity_errors: u64,
    /// Packets that came with their error flag set.
    pub transport_errors: u64,
    /// TS packets that are missing by RTP's numbers or, without RTP, by the continuity counters.
    pub lost_packets: u64,
    /// The MDI of the last whole second, and the worst of any. Each is `None` until it is measured.
    pub delay_factor_ms: Option<f64>,
    pub media_loss_rate: Option<f64>,
    pub max_delay_factor_ms: Option<f64>,
    pub max_media_loss_rate: Option<f64>,
    pub null_packets: u64,
    /// 188, 192 or 204.
    pub packet_size: usize,
}

#[derive(Debug, Default)]
pub struct TransportMonitor {
    numbering: RtpNumbering,
    sync: SyncTracker,
    continuity: ContinuityChecker,
    delivery: DeliveryMeter,
    /// A sample of the last datagram, by which to notice a copy of it.
    last_sample: u64,
    /// What the continuity counters had skipped when that was last settled, and how much of it was
    /// while the flow had no RTP numbers.
    settled_skipped: u64,
    skipped_while_plain: u64,
}

/// A datagram's two ends and its length, folded into one word.
#[inline]
fn sample(payload: &[u8]) -> u64 {
    let word = |bytes: Option<&[u8; 8]>| bytes.map_or(0, |&bytes| u64::from_ne_bytes(bytes));
    word(payload.first_chunk()) ^ word(payload.last_chunk()).rotate_left(1) ^ payload.len() as u64
}

impl TransportMonitor {
    /// `None` unless the flow has shown itself to be a transport stream.
    pub fn quality(&self) -> Option<TsQuality> {
        let packet_size = self.sync.packet_size()?;
        let counts = self.continuity.counts();
        let losses = self.losses();
        let last = self.delivery.last();
        let worst = self.delivery.worst(losses);
        Some(TsQuality {
            sync_losses: self.sync.sync_losses(),
            sync_byte_errors: self.sync.sync_byte_errors(),
            continuity_errors: counts.errors,
            transport_errors: counts.transport_errors,
            lost_packets: (losses.lost_bytes / packet_size as f64).round() as u64,
            delay_factor_ms: last.delay_factor_ms,
            media_loss_rate: last.loss_rate,
            max_delay_factor_ms: worst.delay_factor_ms,
            max_media_loss_rate: worst.loss_rate,
            null_packets: counts.null_packets,
            packet_size,
        })
    }

    #[inline]
    pub fn observe(&mut self, now: Nanos, packet: Packet) {
        let payload = packet.payload;
        let sample = sample(payload);
        let is_like_last = sample == self.last_sample;
        self.last_sample = sample;
        let usual = if self.numbering.has_sender() {
            self.numbering.take_next(now, payload)
        } else {
            (!is_like_last && self.sync.starts_in_sync(payload)).then_some(payload)
        };
        let Some(body) = usual.or_else(|| self.stream_bytes(now, packet, is_like_last)) else {
            return;
        };
        if self.sync.scan(body, &mut self.continuity) && !self.delivery.add(now, body.len()) {
            self.delivery.begin_interval(body.len(), self.losses());
        }
    }

    /// Whether a plain datagram could be the stream's next, by its sync bytes and its first counter.
    pub fn could_follow(&self, payload: &[u8]) -> bool {
        self.sync.could_follow(payload, &self.continuity)
    }

    /// The part of an unexpected datagram that belongs to the stream. A copy has no such part.
    fn stream_bytes<'a>(
        &mut self,
        now: Nanos,
        packet: Packet<'a>,
        is_like_last: bool,
    ) -> Option<&'a [u8]> {
        let payload = packet.payload;
        self.settle_skipped();
        if let Some(fields) = RtpFields::parse(payload) {
            let body = packet.body();
            if let Some(is_new) = self.numbering.take(now, fields, packet, is_like_last) {
                return is_new.then_some(body);
            }
            if is_whole_packets(body) || self.numbering.passes_probation(fields) {
                self.numbering.begin(now, fields, body.len());
                return Some(body);
            }
            // A plain stream that is cut anywhere can start like RTP, but is not taken up there.
            if self.numbering.has_sender() || self.sync.packet_size().is_none() {
                return None;
            }
        } else if self.numbering.has_sender() {
            PacketGrid::find(payload, 0)?;
            self.numbering.end();
        }
        // The standard has its own rule for a single packet that is repeated.
        let is_copy = is_like_last && payload.len() > MAX_PACKET && !self.could_follow(payload);
        (!is_copy).then_some(payload)
    }

    /// The packets that the continuity counters have skipped while there were no RTP numbers.
    fn plain_skipped(&self) -> u64 {
        let unsettled = self.continuity.counts().skipped.saturating_sub(self.settled_skipped);
        self.skipped_while_plain + if self.numbering.is_advancing() { 0 } else { unsettled }
    }

    /// To be called before the flow can gain or lose its RTP numbers.
    fn settle_skipped(&mut self) {
        self.skipped_while_plain = self.plain_skipped();
        self.settled_skipped = self.continuity.counts().skipped;
    }

    fn losses(&self) -> LossTotals {
        let packet_size = self.sync.packet_size().unwrap_or(1) as f64;
        let numbered = self.numbering.counts();
        let skipped = self.plain_skipped();
        LossTotals {
            missed_packets: numbered.missed_bytes / packet_size + skipped as f64,
            lost_bytes: numbered.lost_bytes + skipped as f64 * packet_size,
            unmeasured_breaks: numbered.restarts + skipped,
        }
    }
}
