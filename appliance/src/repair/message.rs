//! The messages, version 1, and the key that signs them.
//!
//! ```text
//! | "FECR" | version | kind | 0 (2) | session (8) | counter (8) | time (8) | cookie (16) |
//! | items, 12 bytes each | tag (16) |
//! ```

use std::fmt;

use fecwire_codec::Request;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::RepairCommand;
use crate::{MICROSECOND, Nanos};

const START: [u8; 5] = *b"FECR\x01";
const HEADER: usize = 48;
const TAG: usize = 16;
pub const MAX_ITEMS: usize = 96;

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
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MessageHeader {
    pub kind: MessageKind,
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

impl MessageHeader {
    /// Gives `send` the parts of a signed message.
    pub fn write<T>(
        &self,
        items: &[MessageItem],
        key: &HmacKey,
        send: impl FnOnce(&[&[u8]]) -> T,
    ) -> T {
        let mut header = [0; HEADER];
        header[..5].copy_from_slice(&START);
        header[5] = self.kind as u8;
        let words = [self.session, self.counter, self.time].map(u64::to_be_bytes);
        header[8..32].copy_from_slice(words.as_flattened());
        header[32..].copy_from_slice(&self.cookie);
        let items = items.as_flattened();
        send(&[&header, items, &key.sign::<TAG>(&[&header, items])])
    }

    pub fn read<'a>(
        bytes: &'a [u8],
        kind: MessageKind,
        key: &HmacKey,
    ) -> Result<(Self, &'a [MessageItem]), MessageError> {
        let (signed, tag) = bytes.split_last_chunk::<TAG>().ok_or(MessageError::Malformed)?;
        let (header, rest) = signed.split_first_chunk::<HEADER>().ok_or(MessageError::Malformed)?;
        let (items, odd) = rest.as_chunks();
        if header[..5] != START
            || header[5] != kind as u8
            || !odd.is_empty()
            || items.len() > MAX_ITEMS
        {
            return Err(MessageError::Malformed);
        }
        if !key.verify(&[signed], tag) {
            return Err(MessageError::Unauthenticated);
        }
        let word = |index: usize| u64::from_be_bytes(header.as_chunks().0[index]);
        let cookie = header.as_chunks().0[2];
        Ok((Self { kind, session: word(1), counter: word(2), time: word(3), cookie }, items))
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
        _ => None,
    }
}
