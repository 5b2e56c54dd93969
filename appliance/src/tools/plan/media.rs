//! The media's packets, and how many packets their parity takes. The real encoder is asked that, so
//! a forecast cannot differ from what a box sends.

use std::{collections::HashMap, fmt};

use fecwire_codec::{Encoder, Packet, Pool, Protection};
use serde::Serialize;

use crate::tools::inspect::FlowFinding;

const RTP_HEADER: usize = 12;
const IPV4_AND_UDP: usize = 28;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum MediaKind {
    Rtp,
    Plain,
}

impl fmt::Display for MediaKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Rtp => "RTP",
            Self::Plain => "plain MPEG-TS",
        })
    }
}

#[derive(Debug, Clone, Copy)]
pub struct MediaFormat {
    kind: MediaKind,
    /// The bytes in the largest packet, after the fixed RTP header if there is one.
    size: usize,
    /// The bytes before the UDP payload that count against the MTU.
    headers: usize,
}

impl MediaFormat {
    pub fn new(kind: MediaKind, size: usize) -> Self {
        Self { kind, size, headers: IPV4_AND_UDP }
    }

    pub fn of(found: &FlowFinding) -> Self {
        let (kind, size) = match found.kind {
            "rtp" => (MediaKind::Rtp, found.largest_payload.saturating_sub(RTP_HEADER)),
            _ => (MediaKind::Plain, found.largest_payload),
        };
        Self { kind, size: size.max(1), headers: found.header_bytes }
    }

    pub fn changed(self, kind: Option<MediaKind>, size: Option<usize>) -> Self {
        Self { kind: kind.unwrap_or(self.kind), size: size.unwrap_or(self.size), ..self }
    }

    pub fn kind(self) -> MediaKind {
        self.kind
    }

    pub fn size(self) -> usize {
        self.size
    }

    /// A UDP payload of this format, which differs from those of other numbers.
    fn sample(self, number: u8) -> Vec<u8> {
        let header: &[u8] = match self.kind {
            MediaKind::Rtp => &[0x80, 33, 0, number, 0, 0, 0, number, 0, 0, 0, 1],
            MediaKind::Plain => &[],
        };
        let mut payload = [header, &vec![number; self.size]].concat();
        for packet in payload[header.len()..].chunks_mut(188) {
            packet[0] = 0x47;
        }
        payload
    }
}

pub struct ParitySizer {
    /// As many packets as the longest block has.
    media: Vec<Vec<u8>>,
    /// The longest UDP payload that the MTU allows.
    room: usize,
    pool: Pool,
    known: HashMap<(usize, usize), Option<usize>>,
}

impl ParitySizer {
    pub fn new(format: MediaFormat, mtu: usize) -> Self {
        Self {
            media: (0..u8::MAX).map(|number| format.sample(number)).collect(),
            room: mtu.saturating_sub(format.headers),
            pool: Pool::new(64 << 20),
            known: HashMap::new(),
        }
    }

    /// The packets that a parity column of a full block takes. `None` if it cannot be sent.
    pub fn parts(&mut self, k: usize, n: usize) -> Option<usize> {
        // Two columns share a block's list between them, and further ones only repeat that.
        let columns = (n - k).min(2);
        let Self { media, room, pool, known } = self;
        *known.entry((k, columns)).or_insert_with(|| {
            let mut encoder = Encoder::new(Protection::new(k, k + columns).ok()?, 5000);
            for payload in &media[..k] {
                encoder.media(0, Packet::bare(payload), *room, pool, &mut |_| {});
            }
            encoder.finish(0, pool, &mut |_| {});
            let sent = encoder.counters().parity as usize;
            (sent > 0).then(|| sent.div_ceil(columns))
        })
    }
}
