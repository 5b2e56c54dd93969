//! The RTP around a transport stream: which sender is current, and what its numbers say is missing.
//!
//! Invariant: `gaps` are in order, lie before the sender's next number, and hold only numbers that
//! have not come.

use std::{collections::VecDeque, ops::Range};

use fecwire_codec::{Packet, SenderTimeline, StreamBreak};

use crate::{MILLISECOND, Nanos, SECOND};

const RTP_HEADER: usize = 12;

/// A packet that comes after this many later gaps still counts as lost.
const MAX_GAPS: usize = 256;

/// A gap of up to this many packets, in up to this time, is loss. Beyond either, the decoder's own
/// rule says whether it was an outage or a restart.
const MAX_GAP: i64 = 3000;
const MAX_GAP_TIME: Nanos = 2 * SECOND;

/// A new sender's numbers are believed once they have advanced by no more than this.
const MAX_FIRST_STEP: i64 = 16;

/// An old number is a copy or a resend only for this long after the sender's last new packet, and
/// only if its timestamp is this near: 2 s at 90 kHz. Otherwise a sender has started afresh.
const REPEAT_TIME: Nanos = 200 * MILLISECOND;
const REPEAT_TICKS: u32 = 180_000;

/// A packet fills a gap if its timestamp is this near: 10 s at 90 kHz.
const LATE_TICKS: u32 = 900_000;

#[derive(Debug, Clone, Copy)]
pub struct RtpFields {
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl RtpFields {
    /// `None` if the payload does not start like RTP, or starts like RTCP.
    #[inline]
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let &[first, second, s0, s1, t0, t1, t2, t3, ssrc @ ..] =
            payload.first_chunk::<RTP_HEADER>()?;
        (first >> 6 == 2 && !(200..=207).contains(&second)).then_some(Self {
            sequence: u16::from_be_bytes([s0, s1]),
            timestamp: u32::from_be_bytes([t0, t1, t2, t3]),
            ssrc: u32::from_be_bytes(ssrc),
        })
    }

    /// Whether this is one of the next few packets of the same sender.
    pub fn follows(self, earlier: Self) -> bool {
        self.ssrc == earlier.ssrc
            && (1..=MAX_FIRST_STEP).contains(&self.sequence.wrapping_sub(earlier.sequence).into())
    }
}

/// The number with these low 16 bits that is closest to `near`.
fn extend(sequence: u16, near: i64) -> i64 {
    near + i64::from(sequence.wrapping_sub(near as u16) as i16)
}

/// The sender's highest packet.
#[derive(Debug, Clone, Copy)]
struct SenderPosition {
    ssrc: u32,
    timestamp: u32,
    /// The number after it, extended so that it does not wrap.
    next: i64,
    heard: Nanos,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct NumberingCounts {
    /// The bytes of the packets that did not come in their turn, and of those that never came.
    /// Each packet is taken to have the sender's mean size.
    pub missed_bytes: f64,
    pub lost_bytes: f64,
    pub restarts: u64,
}

/// What only a packet out of turn needs.
#[derive(Debug, Default)]
struct NumberingHistory {
    gaps: VecDeque<Range<i64>>,
    /// The last packet of an SSRC that is not the sender's.
    candidate: Option<RtpFields>,
    /// The sender's first packet.
    first: Option<SenderPosition>,
    counts: NumberingCounts,
}

#[derive(Debug, Default)]
pub(super) struct RtpNumbering {
    /// `None` while the flow is not RTP.
    sender: Option<SenderPosition>,
    /// The payload of all the sender's numbers, whether they came or not.
    bytes: u64,
    timeline: SenderTimeline,
    history: Box<NumberingHistory>,
}

impl RtpNumbering {
    #[inline]
    pub fn has_sender(&self) -> bool {
        self.sender.is_some()
    }

    /// Whether there is a sender whose number has advanced. Some never change theirs.
    pub fn is_advancing(&self) -> bool {
        self.sender.zip(self.history.first).is_some_and(|(sender, first)| sender.next > first.next)
    }

    pub fn counts(&self) -> NumberingCounts {
        self.history.counts
    }

    /// Takes the usual packet, which is the sender's next and has a bare header, and gives its
    /// payload. For any other it changes nothing.
    #[inline]
    pub fn take_next<'a>(&mut self, now: Nanos, payload: &'a [u8]) -> Option<&'a [u8]> {
        let sender = self.sender.as_mut()?;
        let fields = RtpFields::parse(payload).filter(|_| payload[0] == 0x80)?;
        let is_next = (fields.ssrc, fields.sequence) == (sender.ssrc, sender.next as u16);
        if !is_next || now > sender.heard + SECOND {
            return None;
        }
        sender.next += 1;
        sender.timestamp = fields.timestamp;
        sender.heard = now;
        self.bytes += (payload.len() - RTP_HEADER) as u64;
        self.timeline.observe(now, payload);
        Some(&payload[RTP_HEADER..])
    }

    /// Takes any packet of the sender. False if it is a copy, and `None` if it is not the sender's.
    /// A resend by RIST, which has its original's number and the next SSRC, counts as a copy.
    pub fn take(
        &mut self,
        now: Nanos,
        fields: RtpFields,
        packet: Packet,
        is_like_last: bool,
    ) -> Option<bool> {
        let len = packet.body().len();
        let stream_break = self.timeline.observe(now, packet.payload);
        let sender = self.sender?;
        let number = extend(fields.sequence, sender.next);
        let ahead = number - sender.next;
        let ticks = (fields.timestamp.wrapping_sub(sender.timestamp) as i32).unsigned_abs();
        let gap =
            self.history.gaps.iter().rposition(|gap| ticks < LATE_TICKS && gap.contains(&number));
        let is_repeat =
            number < sender.next && ticks < REPEAT_TICKS && now < sender.heard + REPEAT_TIME;
        if fields.ssrc != sender.ssrc {
            let is_resend =
                fields.ssrc == sender.ssrc.wrapping_add(1) && (is_repeat || gap.is_some());
            return is_resend.then_some(false);
        }
        if !self.is_advancing() && !(0..MAX_FIRST_STEP).contains(&ahead) {
            // A packet just before the first has only been overtaken.
            if !(-MAX_FIRST_STEP..0).contains(&ahead) {
                self.begin(now, fields, len);
            }
            return Some(!is_like_last);
        }
        if let Some(StreamBreak::Outage { lost }) = stream_break {
            self.skip(now, fields, lost.min(u32::MAX.into()), len);
        } else if (0..MAX_GAP).contains(&ahead) && now < sender.heard + MAX_GAP_TIME {
            self.skip(now, fields, ahead as u64, len);
        } else if let Some(index) = gap {
            self.fill(index, number, len);
        } else if is_repeat {
            return Some(false);
        } else {
            self.begin(now, fields, len);
        }
        Some(true)
    }

    fn skip(&mut self, now: Nanos, fields: RtpFields, missing: u64, len: usize) {
        let NumberingHistory { gaps, first, counts, .. } = &mut *self.history;
        let Some((sender, first)) = self.sender.as_mut().zip(*first) else { return };
        let mean_size = self.bytes as f64 / (sender.next - first.next + 1) as f64;
        let missing_bytes = missing as f64 * mean_size;
        counts.missed_bytes += missing_bytes;
        counts.lost_bytes += missing_bytes;
        self.bytes += missing_bytes as u64 + len as u64;
        let number = extend(fields.sequence, sender.next + missing as i64);
        if number > sender.next {
            gaps.drain(..gaps.len().saturating_sub(MAX_GAPS - 1));
            gaps.push_back(sender.next..number);
        }
        sender.next = number + 1;
        sender.timestamp = fields.timestamp;
        sender.heard = now;
    }

    fn fill(&mut self, index: usize, number: i64, len: usize) {
        let NumberingHistory { gaps, counts, .. } = &mut *self.history;
        let Some(gap) = gaps.remove(index) else { return };
        for rest in [number + 1..gap.end, gap.start..number] {
            if !rest.is_empty() {
                gaps.insert(index, rest);
            }
        }
        gaps.drain(..gaps.len().saturating_sub(MAX_GAPS));
        counts.lost_bytes = (counts.lost_bytes - len as f64).max(0.0);
    }

    /// Notes a packet of another SSRC. True if it follows the last such packet, which is how
    /// RFC 3550 tells a new sender from bytes that only look like RTP.
    pub fn passes_probation(&mut self, fields: RtpFields) -> bool {
        self.history.candidate.replace(fields).is_some_and(|earlier| fields.follows(earlier))
    }

    /// Takes the first packet of a new sender.
    pub fn begin(&mut self, now: Nanos, fields: RtpFields, len: usize) {
        self.end();
        let RtpFields { sequence, timestamp, ssrc } = fields;
        self.sender =
            Some(SenderPosition { ssrc, timestamp, next: i64::from(sequence) + 1, heard: now });
        self.history.first = self.sender;
        self.bytes = len as u64;
    }

    /// Forgets the sender.
    pub fn end(&mut self) {
        self.history.counts.restarts += u64::from(self.sender.take().is_some());
        self.history.gaps.clear();
    }
}
