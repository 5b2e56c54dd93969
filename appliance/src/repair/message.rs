//! The messages of a session, and the key that signs them. Calls and replies are version 1. A query
//! is version 2, and has the same header with a [`super::Query`] in place of items.
//!
//! ```text
//! | "FECR" | version | kind | flags (2) | session (8) | counter (8) | time (8) | cookie (16) |
//! | items, 12 bytes each | tag (16) |
//! ```

use std::fmt;

use fecwire_codec::Request;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::RepairCommand;
use crate::{MICROSECOND, Nanos, stats::ControlCounters};

const MAGIC: [u8; 4] = *b"FECR";
const HEADER: usize = 48;
pub(super) const TAG: usize = 16;
pub const MAX_ITEMS: usize = 96;

/// The flags of a call. Earlier releases send none, and ignore them.
pub(super) const TAKES_UNICAST: u8 = 1;
pub(super) const NO_REPLY: u8 = 2;

/// In a reply's flags: the call was not obeyed, since it had no valid cookie.
const CHALLENGED: u8 = 0x80;

/// A reply gives the redundancy in this many steps for each whole.
const REDUNDANCY_STEPS: f64 = 20.0;

/// The unit of an item's round trip.
const ROUND_TRIP_UNIT: Nanos = 100 * MICROSECOND;

pub type MessageItem = [u8; 12];
pub type Cookie = [u8; 16];

/// A key for HMAC-SHA-256.
#[derive(Clone)]
pub struct HmacKey(Hmac<Sha256>);

impl HmacKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(Hmac::new_from_slice(secret).expect("HMAC takes a key of any length"))
    }

    fn over(&self, parts: &[&[u8]]) -> Hmac<Sha256> {
        parts.iter().fold(self.0.clone(), |mac, part| mac.chain_update(part))
    }

    pub fn sign<const N: usize>(&self, parts: &[&[u8]]) -> [u8; N] {
        let tag = self.over(parts).finalize().into_bytes();
        std::array::from_fn(|i| tag[i])
    }

    /// Compares in constant time, so that timing tells an attacker nothing about the right tag.
    pub fn verify(&self, parts: &[&[u8]], tag: &[u8]) -> bool {
        self.over(parts).verify_truncated_left(tag).is_ok()
    }
}

impl fmt::Debug for HmacKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key")
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MessageKind {
    /// A message from a client.
    Call = 1,
    /// A server's answer to a call. It repeats the call's header, with a new cookie.
    Reply = 2,
    /// A message from a client that asks for repairs by unicast.
    Query = 3,
}

impl MessageKind {
    fn version(self) -> u8 {
        if self == Self::Query { 2 } else { 1 }
    }
}

/// How a server has requests answered.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum AnswerMode {
    /// By itself, to the media's group.
    #[default]
    Group = 0,
    /// By itself, to the requester. This is the paper's SAR.
    Unicast = 1,
    /// By peers that it chooses for each query: PAR-CT.
    Central = 2,
    /// By the neighbours that it has named to the requester: PAR-DT.
    Distributed = 3,
}

impl AnswerMode {
    pub fn has_peers(self) -> bool {
        matches!(self, Self::Central | Self::Distributed)
    }
}

/// What a reply tells a client that can take unicast.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Offer {
    pub mode: AnswerMode,
    /// L: the repairs that peers send for each one that is needed.
    pub redundancy: f64,
}

impl Offer {
    pub(super) fn flags(self, is_challenged: bool) -> [u8; 2] {
        let first = self.mode as u8 | if is_challenged { CHALLENGED } else { 0 };
        [first, (self.redundancy * REDUNDANCY_STEPS).round() as u8]
    }

    /// Gives the offer, and whether the call was challenged. An unknown mode is taken for the group.
    pub(super) fn read([first, redundancy]: [u8; 2]) -> (Self, bool) {
        let modes = [AnswerMode::Unicast, AnswerMode::Central, AnswerMode::Distributed];
        let mode = modes.into_iter().find(|&mode| mode as u8 == first & !CHALLENGED);
        let redundancy = f64::from(redundancy) / REDUNDANCY_STEPS;
        (Self { mode: mode.unwrap_or_default(), redundancy }, first & CHALLENGED != 0)
    }
}

/// A requester's report on a query that the server has referred to peers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QueryFailure {
    pub stream: u32,
    /// The first half of the query's id.
    pub id: u32,
    /// A bit for each share that did not come, or with `was_wrong`, that was not the encoder's.
    pub shares: u16,
    pub was_wrong: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MessageHeader {
    pub kind: MessageKind,
    pub flags: [u8; 2],
    pub session: u64,
    pub counter: u64,
    /// The caller's clock, which only the caller reads.
    pub time: Nanos,
    pub cookie: Cookie,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MessageError {
    Malformed,
    Unauthenticated,
}

impl MessageError {
    pub fn count(self, counters: &mut ControlCounters) {
        match self {
            Self::Malformed => counters.malformed += 1,
            Self::Unauthenticated => counters.unauthenticated += 1,
        }
    }
}

impl MessageHeader {
    /// Gives `send` the parts of a signed message.
    pub fn write<T>(&self, body: &[u8], key: &HmacKey, send: impl FnOnce(&[&[u8]]) -> T) -> T {
        let mut header = [0; HEADER];
        header[..4].copy_from_slice(&MAGIC);
        header[4..6].copy_from_slice(&[self.kind.version(), self.kind as u8]);
        header[6..8].copy_from_slice(&self.flags);
        let words = [self.session, self.counter, self.time].map(u64::to_be_bytes);
        header[8..32].copy_from_slice(words.as_flattened());
        header[32..].copy_from_slice(&self.cookie);
        send(&[&header, body, &key.sign::<TAG>(&[&header, body])])
    }

    /// Reads a message of one of these kinds, and gives its body too. That of a call or a reply is
    /// whole items.
    pub fn read<'a>(
        bytes: &'a [u8],
        kinds: &[MessageKind],
        key: &HmacKey,
    ) -> Result<(Self, &'a [u8]), MessageError> {
        let (signed, tag) = bytes.split_last_chunk::<TAG>().ok_or(MessageError::Malformed)?;
        let (header, body) = signed.split_first_chunk::<HEADER>().ok_or(MessageError::Malformed)?;
        let is_meant = |kind: &&MessageKind| {
            header[..4] == MAGIC && header[4..6] == [kind.version(), **kind as u8]
        };
        let kind = *kinds.iter().find(is_meant).ok_or(MessageError::Malformed)?;
        let (items, odd) = body.as_chunks::<{ size_of::<MessageItem>() }>();
        if items.len() > MAX_ITEMS || kind != MessageKind::Query && !odd.is_empty() {
            return Err(MessageError::Malformed);
        }
        if !key.verify(&[signed], tag) {
            return Err(MessageError::Unauthenticated);
        }
        let word = |index: usize| u64::from_be_bytes(header.as_chunks().0[index]);
        let flags = [header[6], header[7]];
        let cookie = header.as_chunks().0[2];
        Ok((Self { kind, flags, session: word(1), counter: word(2), time: word(3), cookie }, body))
    }
}

fn item(words: [u32; 3]) -> MessageItem {
    let bytes = words.map(u32::to_be_bytes);
    std::array::from_fn(|i| bytes[i / 4][i % 4])
}

pub fn request(Request { block: (stream, number), columns, round_trip }: Request) -> MessageItem {
    let round_trip = (round_trip / ROUND_TRIP_UNIT).min(0xffff) as u32;
    item([1 << 24 | (columns.min(255) as u32) << 16 | round_trip, stream, number])
}

/// The loss travels in parts per million.
pub fn report(stream: u32, loss: f64) -> MessageItem {
    item([2 << 24, stream, (loss * 1e6).ceil() as u32])
}

pub fn watch(stream: u32, version: u32) -> MessageItem {
    item([3 << 24, stream, version])
}

pub fn leave(stream: u32) -> MessageItem {
    item([4 << 24, stream, 0])
}

pub fn failure(QueryFailure { stream, id, shares, was_wrong }: QueryFailure) -> MessageItem {
    item([5 << 24 | u32::from(was_wrong) << 16 | u32::from(shares), stream, id])
}

/// Reads an item. Gives `None` for a kind that this release does not know.
pub fn command(item: &MessageItem) -> Option<RepairCommand> {
    let [first, stream, last] = [0, 1, 2].map(|i| u32::from_be_bytes(item.as_chunks().0[i]));
    match item[0] {
        1 => {
            let round_trip = Nanos::from(first & 0xffff) * ROUND_TRIP_UNIT;
            let request = Request { block: (stream, last), columns: item[1].into(), round_trip };
            Some(RepairCommand::Supply(request))
        }
        2 => Some(RepairCommand::Report { stream, loss: f64::from(last) / 1e6 }),
        3 => Some(RepairCommand::Watch { stream, version: last }),
        4 => Some(RepairCommand::Leave { stream }),
        5 => {
            let was_wrong = item[1] == 1;
            Some(RepairCommand::Failure(QueryFailure {
                stream,
                id: last,
                shares: first as u16,
                was_wrong,
            }))
        }
        _ => None,
    }
}
