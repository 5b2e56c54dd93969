//! All datagrams to one port, as one place saw them: media with its losses, or parity.

use std::collections::BTreeMap;

use fecwire_codec::{
    Classifier, Coverage, Decoder, Event, FlowKind, Output, Packet, Parity, Pool, Repair, Scheme,
};

use super::{
    finding::{FlowFinding, TsWrapping},
    repeats::{CopyFinder, ResendFinder},
};
use crate::{
    MILLISECOND, Nanos, SECOND,
    driver::capture::CapturePoint,
    frame::{FlowKey, Link},
    stats::{RtpFields, TransportMonitor},
};

/// Once bursts have had this many lengths, a further length counts as the next shorter of those.
const MAX_BURST_LENGTHS: usize = 8192;

/// The kinds of parity, in the order of [`FlowTally::parity`].
const SCHEMES: [Scheme; 3] = [Scheme::Fecwire, Scheme::St2022_1, Scheme::OperatorRs];

/// What a parity packet says of itself.
#[derive(Debug, Clone, Copy)]
pub(super) enum ParityInfo {
    /// The media's port, K, the parity count and the depth.
    Own(u16, (usize, usize, usize)),
    Foreign(Coverage),
}

pub(super) struct FlowTally {
    /// Datagrams, without copies and resends. Their bytes are counted whole, and without RTP.
    packets: u64,
    payload_bytes: u64,
    body_bytes: u64,
    largest_payload: usize,
    header_bytes: usize,
    first_time: Nanos,
    last_time: Nanos,
    longest_silence: Nanos,
    /// For each scheme: how many packets can be read as its parity, and the header of the largest
    /// block or the last group.
    parity: [(u64, Option<ParityInfo>); 3],
    last_rtp: Option<RtpFields>,
    classifier: Classifier,
    /// Datagrams that were RTP, and those that were MPEG-TS with no usable sequence number.
    numbered: u64,
    plain: u64,
    /// Datagrams whose TS packets carried on from the last one's, and those that had its SSRC.
    in_sync: u64,
    same_ssrc: u64,
    /// This decoder gets no parity. It is used only to tell loss from reordering and restarts.
    decoder: Decoder,
    bursts: BTreeMap<u64, u64>,
    monitor: TransportMonitor,
    copy_finder: CopyFinder,
    resend_finder: ResendFinder,
    duplicates: u64,
    resent: u64,
    resend_ssrc: Option<u32>,
}

fn count_bursts(bursts: &mut BTreeMap<u64, u64>) -> impl FnMut(Event) {
    |event| {
        if let Event::LossBurst(length) = event {
            let is_full = bursts.len() >= MAX_BURST_LENGTHS;
            let shorter = bursts.range(..=length).next_back().filter(|_| is_full);
            *bursts.entry(shorter.map_or(length, |(&shorter, _)| shorter)).or_default() += 1;
        }
    }
}

impl FlowTally {
    pub fn new(now: Nanos) -> Self {
        Self {
            packets: 0,
            payload_bytes: 0,
            body_bytes: 0,
            largest_payload: 0,
            header_bytes: 0,
            first_time: now,
            last_time: now,
            longest_silence: 0,
            parity: Default::default(),
            last_rtp: None,
            classifier: Classifier::default(),
            numbered: 0,
            plain: 0,
            in_sync: 0,
            same_ssrc: 0,
            decoder: Decoder::new(Repair::default().output(Output::Immediate)),
            bursts: BTreeMap::new(),
            monitor: TransportMonitor::default(),
            copy_finder: CopyFinder::default(),
            resend_finder: ResendFinder::default(),
            duplicates: 0,
            resent: 0,
            resend_ssrc: None,
        }
    }

    pub fn packets(&self) -> u64 {
        self.packets
    }

    pub fn last_sequence(&self) -> u16 {
        self.last_rtp.map_or(0, |fields| fields.sequence)
    }

    /// Takes a datagram from an Ethernet frame. False if it is a copy of an earlier one.
    pub fn add(&mut self, now: Nanos, packet: Packet, pool: &mut Pool) -> bool {
        let payload = packet.payload;
        let own_parity = Parity::parse(payload).ok();
        let rtp = RtpFields::parse(payload);
        let has_same_ssrc = rtp.zip(self.last_rtp).is_some_and(|(new, last)| new.ssrc == last.ssrc);
        if let Some(fields) = rtp
            && self.resend_finder.is_resend(now, fields, packet.body())
        {
            self.resent += 1;
            self.resend_ssrc = Some(fields.ssrc);
            return true;
        }
        let could_follow = || !has_same_ssrc && self.monitor.could_follow(payload);
        if self.copy_finder.is_copy(now, payload, could_follow)
            || own_parity.is_none() && self.is_decoders_duplicate(now, packet, pool)
        {
            self.duplicates += 1;
            return false;
        }
        self.packets += 1;
        self.payload_bytes += payload.len() as u64;
        self.body_bytes += packet.body().len() as u64;
        self.largest_payload = self.largest_payload.max(payload.len());
        self.header_bytes = packet.head.len().saturating_sub(Link::Ethernet.header_len());
        self.longest_silence = self.longest_silence.max(now - self.last_time);
        self.last_time = now;
        self.last_rtp = rtp.or(self.last_rtp);
        self.same_ssrc += u64::from(has_same_ssrc);
        self.note_parity(payload, own_parity);
        if own_parity.is_none() {
            self.monitor.observe(now, packet);
            let kind = self.classifier.classify(payload);
            self.numbered += u64::from(kind == FlowKind::Rtp);
            self.plain += u64::from(kind == FlowKind::TransportStream);
            self.in_sync += u64::from(self.classifier.is_in_sync());
        }
        true
    }

    /// Gives the decoder a datagram. By its numbers, it finds copies of RTP that come much later.
    fn is_decoders_duplicate(&mut self, now: Nanos, packet: Packet, pool: &mut Pool) -> bool {
        let earlier = self.decoder.counters().duplicates;
        self.decoder.media(now, packet, pool, &mut count_bursts(&mut self.bursts));
        self.decoder.counters().duplicates > earlier
    }

    fn note_parity(&mut self, payload: &[u8], own: Option<Parity>) {
        for (scheme, (count, parity_info)) in SCHEMES.into_iter().zip(&mut self.parity) {
            let new = match scheme {
                Scheme::Fecwire => own.map(|own| ParityInfo::Own(own.media_port(), own.shape())),
                _ => scheme.coverage(payload).map(ParityInfo::Foreign),
            };
            *count += u64::from(new.is_some());
            match (new, *parity_info) {
                (Some(ParityInfo::Own(_, shape)), Some(ParityInfo::Own(_, largest)))
                    if shape.0 < largest.0 => {}
                _ => *parity_info = new.or(*parity_info),
            }
        }
    }

    /// Lets time run on, so that losses become final and memory is given back.
    pub fn poll(&mut self, until: Nanos, pool: &mut Pool) {
        while let Some(due) = self.decoder.deadline().filter(|&due| due <= until) {
            self.decoder.poll(due, pool, &mut count_bursts(&mut self.bursts));
        }
    }

    /// The scheme and header of its parity, if most of its packets are parity.
    pub fn parity_info(&self) -> Option<(Scheme, ParityInfo)> {
        SCHEMES.into_iter().zip(self.parity).find_map(|(scheme, (count, parity_info))| {
            Some((scheme, parity_info.filter(|_| 2 * count > self.packets)?))
        })
    }

    /// `is_whole` is false if some of the flow's datagrams came in fragments. Those would seem lost,
    /// so no loss is given.
    pub fn finding(&self, key: FlowKey, point: CapturePoint, is_whole: bool) -> FlowFinding {
        let counters = self.decoder.counters();
        let is_most = |count: u64| 2 * count > self.packets;
        let kind = match self.parity_info() {
            Some(_) => "parity",
            None if !is_most(self.numbered + self.plain) => "other",
            None if self.plain > self.numbered => "plain",
            None => "rtp",
        };
        let quality = self.monitor.quality();
        let is_never_in_sync = quality.is_none() && self.in_sync < self.packets / 8;
        let wrapping = match kind {
            "plain" if is_most(self.same_ssrc) => TsWrapping::Rtp,
            "plain" if is_never_in_sync => TsWrapping::Unknown,
            "plain" => TsWrapping::None,
            _ => TsWrapping::Rtp,
        };
        let media_bytes =
            if wrapping == TsWrapping::Rtp { self.body_bytes } else { self.payload_bytes };
        let seconds = (self.last_time - self.first_time) as f64 / SECOND as f64;
        let packets_per_second =
            if seconds > 0.0 { (self.packets - 1) as f64 / seconds } else { 0.0 };
        let lost = (kind == "rtp" && is_whole).then_some(counters.lost);
        FlowFinding {
            key,
            point,
            wrapping,
            media_bytes,
            largest_payload: self.largest_payload,
            header_bytes: self.header_bytes,
            resend_ssrc: self.resend_ssrc,
            flow: key.to_string(),
            seen_on: None,
            kind,
            packets: self.packets,
            packets_per_second,
            bits_per_second: packets_per_second * 8.0 * media_bytes as f64
                / self.packets.max(1) as f64,
            lost,
            loss_percent: lost
                .map(|lost| 100.0 * lost as f64 / (counters.received + lost).max(1) as f64),
            restarts: lost.map(|_| counters.restarts),
            bursts: if lost.is_some() { self.bursts.clone() } else { BTreeMap::new() },
            duplicates: self.duplicates,
            resent: self.resent,
            longest_silence_ms: self.longest_silence / MILLISECOND,
            transport_stream: quality.filter(|_| is_whole),
            fec: None,
            command: None,
        }
    }
}
