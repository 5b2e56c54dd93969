//! Datagrams that repeat others, and so are neither loss nor part of a flow's rate.

use std::{collections::VecDeque, hash::BuildHasher};

use foldhash::{HashMap, quality::FixedState};

use crate::{MILLISECOND, Nanos, SECOND, stats::RtpFields};

/// A copy of a plain datagram comes within this time of it, and within this many datagrams.
const COPY_TIME: Nanos = 500 * MILLISECOND;
const COPY_DISTANCE: usize = 256;

/// How many of the latest repeats decide whether a flow's repeats are copies.
const MAX_EVIDENCE: i8 = 8;

/// A resend comes within this time of its original, and within this many numbers.
const RESEND_TIME: Nanos = 2 * SECOND;
const RESEND_DISTANCE: u16 = 8192;

fn hash(bytes: &[u8]) -> u64 {
    FixedState::default().hash_one(bytes)
}

/// Finds the copies that a mirror port makes of plain MPEG-TS. Equal bytes do not prove a copy,
/// since a stream of null packets or of a test pattern repeats itself.
#[derive(Debug, Default)]
pub(super) struct CopyFinder {
    /// The last datagrams that were no copies, oldest first.
    recent: VecDeque<(Nanos, u64)>,
    /// How many copies the last of them has had, and each of the two before it.
    copies: [u8; 3],
    /// Rises with each earlier datagram that comes again as a fault, and falls with each that comes
    /// again in its turn. The stream is taken to have copies while this is above zero.
    evidence: i8,
}

/// Whether these bytes are only those that null packets have, however they are cut.
fn is_only_nulls(payload: &[u8]) -> bool {
    payload.iter().all(|byte| matches!(byte, 0x47 | 0xff | 0x00 | 0x10..=0x1f))
}

impl CopyFinder {
    /// `could_follow` says whether the datagram would carry the stream on with no error.
    pub fn is_copy(&mut self, now: Nanos, payload: &[u8], could_follow: impl Fn() -> bool) -> bool {
        let own = hash(payload);
        let is_same = |&(time, other): &(Nanos, u64)| other == own && now <= time + COPY_TIME;
        let [last, before, earlier] = self.copies;
        let is_copy = match self.recent.iter().rev().position(is_same) {
            None => false,
            // Null packets are taken to be copied as often as the datagrams before them.
            Some(0) => !could_follow() || last < before.min(earlier),
            Some(_) if is_only_nulls(payload) => false,
            Some(_) => {
                let change = if could_follow() { -1 } else { 1 };
                self.evidence = (self.evidence + change).clamp(-MAX_EVIDENCE, MAX_EVIDENCE);
                self.evidence > 0
            }
        };
        if is_copy {
            self.copies[0] = last.saturating_add(1);
        } else {
            self.copies = [0, last, before];
            self.recent.drain(..self.recent.len().saturating_sub(COPY_DISTANCE - 1));
            self.recent.push_back((now, own));
        }
        is_copy
    }
}

#[derive(Debug, Clone, Copy)]
struct OriginalPacket {
    sequence: u16,
    time: Nanos,
    body_hash: u64,
}

/// Finds RIST's resends, which go to the media's port with their old number and the next SSRC.
#[derive(Debug, Default)]
pub(super) struct ResendFinder {
    /// The sender's last packet.
    last: Option<RtpFields>,
    /// When its first packet came, and when its last did.
    began: Nanos,
    heard: Nanos,
    /// By how much its number has advanced.
    span: u64,
    /// By their numbers, modulo [`RESEND_DISTANCE`].
    originals: HashMap<u16, OriginalPacket>,
}

impl ResendFinder {
    pub fn is_resend(&mut self, now: Nanos, fields: RtpFields, body: &[u8]) -> bool {
        let RtpFields { sequence, ssrc, .. } = fields;
        let packet = OriginalPacket { sequence, time: now, body_hash: hash(body) };
        match self.last {
            Some(last) if ssrc == last.ssrc => {
                let step = sequence.wrapping_sub(last.sequence);
                if step.wrapping_neg() > RESEND_DISTANCE {
                    self.span += u64::from(step);
                    self.last = Some(fields);
                }
            }
            Some(last) if ssrc == last.ssrc.wrapping_add(1) && self.repeats(packet, last) => {
                return true;
            }
            _ => *self = Self { last: Some(fields), began: now, ..Self::default() },
        }
        self.heard = now;
        self.originals.insert(sequence % RESEND_DISTANCE, packet);
        false
    }

    /// Whether a packet is one that the sender has sent lately. It may instead be the first of a
    /// sender that has restarted with the next SSRC.
    fn repeats(&self, packet: OriginalPacket, last: RtpFields) -> bool {
        let behind = last.sequence.wrapping_sub(packet.sequence);
        let original = self.originals.get(&(packet.sequence % RESEND_DISTANCE));
        match original.filter(|original| original.sequence == packet.sequence) {
            Some(original) if behind < RESEND_DISTANCE => {
                original.body_hash == packet.body_hash && packet.time <= original.time + RESEND_TIME
            }
            // The original was lost, or came before the capture began.
            _ => {
                let was_sent =
                    u64::from(behind) <= self.span || packet.time <= self.began + RESEND_TIME;
                behind < RESEND_DISTANCE && was_sent && packet.time <= self.heard + RESEND_TIME
            }
        }
    }
}
