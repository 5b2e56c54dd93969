//! What a flow carries: RTP, plain MPEG-TS, or something else.
//!
//! One datagram cannot tell. A sender may cut a transport stream anywhere, so that a datagram
//! starts with any byte, and a header that looks like RTP may have numbers that never advance. So
//! the kind comes from the flow's history, and changes only after several datagrams.
//!
//! Invariant: the answer depends only on the datagrams so far, and not on when they came. Two boxes
//! on a path that loses nothing therefore agree.

use crate::{
    media::{Media, RtpHeader, Source, TS_SIZES, TS_SYNC, is_rtcp, rtp_body},
    sequence::{MAX_GAP, MAX_RUNS, MAX_STEP},
};

/// What a flow carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlowKind {
    /// RTP whose sequence numbers advance, whatever is inside it.
    Rtp,
    /// MPEG-TS packets of 188, 192 or 204 bytes with no usable sequence numbers. The datagrams may
    /// be cut anywhere, and may have other bytes before the packets.
    TransportStream,
    /// Anything else, such as RTCP.
    Other,
}

/// A flow earns credit when a sender's number advances, and loses it otherwise. It stops being RTP
/// when it has none left, and becomes RTP again at [`RTP_CREDIT`].
const ADVANCE: u8 = 4;
const RTP_CREDIT: u8 = 3 * ADVANCE;

/// A flow that has had this much credit is established, and loses none when its path reorders.
const MAX_CREDIT: u8 = 8 * ADVANCE;

/// Sync bytes in a row, each a packet after the last, that show a transport stream.
const SYNCS: usize = 3;

/// A flow is a transport stream until it has had this many datagrams in a row that show none.
const TS_CREDIT: u8 = 32;

/// The last packet of one SSRC.
#[derive(Debug, Clone, Copy, Default)]
struct LastPacket {
    ssrc: u32,
    sequence: u16,
    payload_type: u8,
    /// Whether the sender's number has ever advanced.
    has_advanced: bool,
}

/// Decides the kind of one flow. Show it each datagram, in order of arrival.
///
/// A new flow with an RTP header is presumed to be RTP, so that its first packets are protected.
/// Once a flow is of another kind, it must pass a probation like that of RFC 3550, appendix A.1.
#[derive(Debug)]
pub struct Classifier {
    is_rtp: bool,
    is_established: bool,
    rtp_credit: u8,
    ts_credit: u8,
    /// How many of `senders` are in use. The most recent is first.
    sender_count: u8,
    /// The [`sample`] of the last datagram with an RTP header.
    last_sample: u32,
    sync: SyncFollower,
    senders: [LastPacket; MAX_RUNS],
}

impl Default for Classifier {
    fn default() -> Self {
        Self {
            is_rtp: true,
            is_established: false,
            rtp_credit: RTP_CREDIT,
            ts_credit: 0,
            sender_count: 0,
            last_sample: 0,
            sync: SyncFollower::default(),
            senders: Default::default(),
        }
    }
}

impl Classifier {
    /// Takes the flow's next UDP payload, and says as what to read it. That is the flow's kind,
    /// unless the datagram does not belong with the others, as RTCP among RTP.
    pub fn classify(&mut self, payload: &[u8]) -> FlowKind {
        match self.media(payload).map(|media| media.source) {
            Some(Source::Rtp(_)) => FlowKind::Rtp,
            Some(Source::Plain) => FlowKind::TransportStream,
            None => FlowKind::Other,
        }
    }

    /// The flow's kind so far.
    pub fn kind(&self) -> FlowKind {
        if self.ts_credit > 0 {
            FlowKind::TransportStream
        } else if self.is_rtp && self.sender_count > 0 {
            FlowKind::Rtp
        } else {
            FlowKind::Other
        }
    }

    /// Whether the last datagram's TS packets carry on from those of the datagram before, with no
    /// other bytes in between. That is not so in a tunnel, or just after a loss.
    pub fn is_in_sync(&self) -> bool {
        self.ts_credit > 0 && self.sync.has_carried_on
    }

    /// The same as [`Self::classify`], with the packet's number. `None` is no media.
    #[inline]
    pub(crate) fn media(&mut self, payload: &[u8]) -> Option<Media> {
        // The sync bytes of a transport stream count for more than a header that is part of it.
        let was_followed = self.ts_credit > 0;
        if was_followed && self.sync.carries_on(payload) {
            return self.note_transport_stream();
        }
        let header = RtpHeader::parse(payload);
        let last = &mut self.senders[0];
        if let Some(header) = header
            && self.is_rtp
            && last.has_advanced
            && (last.ssrc, last.payload_type) == (header.ssrc, header.payload_type)
            && last.sequence.wrapping_add(1) == header.sequence
        {
            last.sequence = header.sequence;
            self.last_sample = sample(payload, header);
            self.gain_credit(ADVANCE);
            self.ts_credit = 0;
            return Some(header.media());
        }
        self.weigh(payload, header, was_followed)
    }

    #[inline]
    fn note_transport_stream(&mut self) -> Option<Media> {
        self.ts_credit = TS_CREDIT;
        self.lose_credit(1);
        Some(Media::PLAIN)
    }

    #[inline]
    fn gain_credit(&mut self, amount: u8) {
        self.rtp_credit = (self.rtp_credit + amount).min(MAX_CREDIT);
        self.is_rtp |= self.rtp_credit >= RTP_CREDIT;
        self.is_established |= self.rtp_credit == MAX_CREDIT;
    }

    #[inline]
    fn lose_credit(&mut self, amount: u8) {
        self.rtp_credit = self.rtp_credit.saturating_sub(amount);
        self.is_rtp &= self.rtp_credit > 0;
        self.is_established &= self.is_rtp;
    }

    /// Classifies a datagram that does not simply follow the one before.
    fn weigh(
        &mut self,
        payload: &[u8],
        header: Option<RtpHeader>,
        was_followed: bool,
    ) -> Option<Media> {
        // With the marker set, payload types 64 to 95 look like RTCP's packet types.
        let header = header.filter(|header| {
            let known = self.find(header.ssrc).map(|at| self.senders[at].payload_type);
            known == Some(header.payload_type) || !is_rtcp(payload)
        });
        let has_advanced =
            header.is_some_and(|header| self.note_header(header, sample(payload, header)));
        if has_advanced && self.is_rtp {
            self.ts_credit = 0;
            return header.map(RtpHeader::media);
        }
        if was_followed || !self.sync.carries_on(payload) {
            self.sync.search(payload);
        }
        let is_first = self.is_rtp && self.sender_count == 0;
        let shows_ts = self.sync.count >= SYNCS
            || starts_with_packets(payload)
            || is_first && payload.first() == Some(&TS_SYNC);
        let is_presumed_rtp = |header: &RtpHeader| {
            self.is_rtp && self.ts_credit == 0 && (!shows_ts || is_rtp_around_ts(header, payload))
        };
        if let Some(header) = header.filter(is_presumed_rtp) {
            return Some(header.media());
        }
        if shows_ts {
            return self.note_transport_stream_start();
        }
        self.ts_credit = self.ts_credit.saturating_sub(1);
        (self.ts_credit > 0).then_some(Media::PLAIN)
    }

    /// A transport stream ends the presumption of RTP, but costs a real sender nothing.
    fn note_transport_stream_start(&mut self) -> Option<Media> {
        self.is_rtp &= self.senders.iter().any(|sender| sender.has_advanced);
        if self.ts_credit == 0 && !self.is_rtp {
            self.rtp_credit = 0;
        }
        self.ts_credit = TS_CREDIT;
        Some(Media::PLAIN)
    }

    fn find(&self, ssrc: u32) -> Option<usize> {
        self.senders[..self.sender_count.into()].iter().position(|sender| sender.ssrc == ssrc)
    }

    /// Sets a header against its sender's last. True if that sender's number has ever advanced.
    fn note_header(&mut self, header: RtpHeader, sample: u32) -> bool {
        let known = self.find(header.ssrc);
        let step = known.map(|at| header.sequence.wrapping_sub(self.senders[at].sequence));
        let advances = step.is_some_and(|step| (1..=MAX_STEP).contains(&step));
        let is_near = |step: u16| i64::from(step as i16).abs() <= MAX_GAP;
        match step {
            Some(1) => self.gain_credit(ADVANCE),
            Some(2..=MAX_STEP) => self.gain_credit(1),
            // A path can copy and reorder packets, but it does not give two of them one number.
            Some(0) if known == Some(0) && sample != self.last_sample => {
                self.lose_credit(2 * ADVANCE)
            }
            Some(step @ 1..) if self.is_established && is_near(step) => {}
            _ => self.lose_credit(1),
        }
        let has_advanced = advances || known.is_some_and(|at| self.senders[at].has_advanced);
        if known.is_none() && usize::from(self.sender_count) < MAX_RUNS {
            self.sender_count += 1;
        }
        self.senders[..=known.unwrap_or(MAX_RUNS - 1)].rotate_right(1);
        let RtpHeader { ssrc, sequence, payload_type, .. } = header;
        self.senders[0] = LastPacket { ssrc, sequence, payload_type, has_advanced };
        self.last_sample = sample;
        has_advanced
    }
}

/// A few words of an RTP packet: enough to tell most other packets from a copy of it.
#[inline]
fn sample(payload: &[u8], header: RtpHeader) -> u32 {
    let word = |at: usize| payload[at..].first_chunk().map_or(0, |&word| u32::from_le_bytes(word));
    let len = payload.len();
    (header.timestamp ^ len as u32).wrapping_add(word(len / 2)).rotate_left(9) ^ word(len - 4)
}

/// Whether a datagram that has TS packets in it is more likely RTP than a piece of a plain stream.
fn is_rtp_around_ts(header: &RtpHeader, payload: &[u8]) -> bool {
    const MPEG_TS: u8 = 33;
    let has_no_options = payload[0] == 0x80;
    has_no_options
        || header.payload_type == MPEG_TS
        || rtp_body(payload).is_some_and(starts_with_packets)
}

/// Whether these bytes are whole TS packets. One of 192 bytes has a timestamp before its sync byte.
fn starts_with_packets(bytes: &[u8]) -> bool {
    let is_whole = |size: usize| {
        let first = if size == 192 { 4 } else { 0 };
        bytes.len().is_multiple_of(size) && syncs_from(bytes, first, size) > 0
    };
    TS_SIZES.into_iter().any(is_whole)
}

/// How many sync bytes there are from `first` on, `size` apart. Zero if any is missing.
fn syncs_from(bytes: &[u8], first: usize, size: usize) -> usize {
    let mut places = bytes.iter().skip(first).step_by(size);
    let count = places.len();
    if places.all(|&byte| byte == TS_SYNC) { count } else { 0 }
}

/// Follows the sync bytes of a transport stream from one datagram into the next.
#[derive(Debug, Default)]
struct SyncFollower {
    /// The packets' size, and where in the next datagram a sync byte is due.
    size: u8,
    next: u8,
    /// Sync bytes that have been where they were due. With none, nothing is due.
    count: usize,
    has_carried_on: bool,
}

impl SyncFollower {
    /// Whether the datagram has its first sync byte where that is due. If so, it moves on past it.
    #[inline]
    fn carries_on(&mut self, payload: &[u8]) -> bool {
        let due = payload.get(usize::from(self.next));
        self.has_carried_on = self.count > 0 && due.is_none_or(|&byte| byte == TS_SYNC);
        if self.has_carried_on {
            self.count = (self.count + usize::from(due.is_some())).min(SYNCS);
            self.move_past(self.next.into(), payload.len());
        }
        self.has_carried_on
    }

    #[inline]
    fn move_past(&mut self, sync: usize, len: usize) {
        self.next = (sync as i32 - len as i32).rem_euclid(self.size.into()) as u8;
    }

    /// Starts afresh from the size and the place that give the datagram the most sync bytes.
    fn search(&mut self, payload: &[u8]) {
        self.count = 0;
        // A header may come before the rest of a packet that was cut.
        let firsts = (0..payload.len().min(256)).filter(|&at| payload[at] == TS_SYNC);
        for first in firsts {
            for size in TS_SIZES {
                let count = syncs_from(payload, first, size);
                if count > self.count || count == self.count.max(1) && payload.len() == size {
                    self.count = count;
                    self.size = size as u8;
                    self.move_past(first, payload.len());
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{FlowKind::*, *};
    use crate::{column::mix, testing::rtp};

    fn noise(seed: u32, len: usize) -> Vec<u8> {
        (0..len as u32).map(|at| mix(mix(seed) ^ at) as u8).collect()
    }

    /// A transport stream of so many packets, each of this size.
    fn stream(packets: u32, size: usize) -> Vec<u8> {
        let packet = |seed| {
            let mut bytes = noise(seed, size);
            bytes[if size == 192 { 4 } else { 0 }] = TS_SYNC;
            bytes
        };
        (0..packets).flat_map(packet).collect()
    }

    fn kinds(datagrams: impl IntoIterator<Item = Vec<u8>>) -> Vec<FlowKind> {
        let mut classifier = Classifier::default();
        datagrams.into_iter().map(|payload| classifier.classify(&payload)).collect()
    }

    fn all_are(kind: FlowKind, kinds: &[FlowKind]) -> bool {
        kinds.iter().all(|&own| own == kind)
    }

    #[test]
    fn a_transport_stream_is_one_wherever_it_is_cut_and_whatever_is_lost() {
        for size in TS_SIZES {
            for cut in [size, 300, 500, 1000, 7 * size, 1328, 1472] {
                let bytes = stream(3000, size);
                let arrived = bytes.chunks(cut).enumerate().filter(|(at, _)| at % 23 != 22);
                let kinds = kinds(arrived.map(|(_, datagram)| datagram.to_vec()));
                let first = if cut < 3 * size { 20 } else { 0 };
                assert!(all_are(TransportStream, &kinds[first..]), "{size} cut at {cut}");
            }
        }
    }

    #[test]
    fn rtp_is_rtp_from_its_first_packet_whatever_it_carries() {
        for size in TS_SIZES {
            for cut in [size, 7 * size, 1400] {
                let bytes = stream(300, size);
                let packets =
                    bytes.chunks(cut).zip(0..).map(|(body, n)| [&rtp(n)[..12], body].concat());
                assert!(all_are(Rtp, &kinds(packets)), "{size} cut at {cut}");
            }
        }
    }

    #[test]
    fn loss_copies_and_swaps_leave_it_rtp() {
        let numbers = (0..300).flat_map(|n| [0, 1, 1, 3, 2, 2, 4, 6].map(|at| 8 * n + at));
        assert!(all_are(Rtp, &kinds(numbers.map(rtp))));
    }

    #[test]
    fn numbers_that_do_not_advance_are_no_rtp() {
        let numberings: [fn(u32) -> u32; 4] = [|_| 7, |n| !n, mix, |n| n / 2];
        for number in numberings {
            for (body, kind) in [(stream(7, 188), TransportStream), (noise(1, 900), Other)] {
                let packet = |n| {
                    [&rtp(number(n) as u16)[..12], &body[..body.len() - 4], &noise(n, 4)].concat()
                };
                assert!(all_are(kind, &kinds((0..200).map(packet))[12..]));
            }
        }
    }

    #[test]
    fn the_kind_changes_only_after_several_datagrams() {
        let plain = stream(70, 188);
        let plain = || plain.chunks(1316).map(<[u8]>::to_vec);
        let to_rtp = kinds(plain().chain((0..9).map(rtp)));
        assert!(all_are(TransportStream, &to_rtp[..13]) && all_are(Rtp, &to_rtp[13..]));
        let to_other = kinds(plain().chain((0..40).map(|_| vec![1; 900])));
        assert!(all_are(TransportStream, &to_other[..41]) && all_are(Other, &to_other[41..]));
    }
}
