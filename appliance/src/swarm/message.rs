//! The bodies of the messages, version 1. `sessions` puts them in signed datagrams.
//! `docs/swarm-protocol.md` has the tables of their fields. Numbers are big-endian.

use std::net::{IpAddr, SocketAddr};

use super::packet::{self, Fingerprint, NULL_PID, TsBytes};

/// The most bytes of a body in one datagram. With all headers, that fits in PPPoE over IPv6.
pub const MAX_BODY: usize = 1344;

/// The most datagrams of one message.
pub const MAX_PARTS: usize = 160;

/// Takes fields from the front of a body.
pub struct FieldReader<'a>(&'a [u8]);

impl<'a> FieldReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn array<const N: usize>(&mut self) -> Option<&'a [u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(field)
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(|&[byte]| byte)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().copied().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().copied().map(u32::from_be_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().copied().map(u64::from_be_bytes)
    }

    pub fn rest(self) -> &'a [u8] {
        self.0
    }

    /// Reads items up to the end of the body.
    fn items<T>(&mut self, mut read: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        while !self.0.is_empty() {
            items.push(read(self)?);
        }
        Some(items)
    }
}

/// What one node tells another about a third.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GossipLink {
    pub address: SocketAddr,
    pub stream_id: u32,
    /// Seconds since any node heard from it.
    pub age: u16,
}

impl GossipLink {
    pub fn write_all(links: &[Self]) -> Vec<u8> {
        let mut body = Vec::new();
        for link in links {
            match link.address.ip() {
                IpAddr::V4(ip) => body.extend([4].into_iter().chain(ip.octets())),
                IpAddr::V6(ip) => body.extend([6].into_iter().chain(ip.octets())),
            }
            body.extend(link.address.port().to_be_bytes());
            body.extend(link.stream_id.to_be_bytes());
            body.extend(link.age.to_be_bytes());
        }
        body
    }

    pub fn read_all(body: &[u8]) -> Option<Vec<Self>> {
        FieldReader(body).items(|reader| {
            let ip = match reader.u8()? {
                4 => IpAddr::from(*reader.array::<4>()?),
                6 => IpAddr::from(*reader.array::<16>()?),
                _ => return None,
            };
            let address = SocketAddr::new(ip, reader.u16()?);
            Some(Self { address, stream_id: reader.u32()?, age: reader.u16()? })
        })
    }
}

/// One block in a check. It ends at the stamp of the next item.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct CheckItem {
    /// The low half of its stamp's fingerprint.
    pub stamp: u32,
    /// Its packets, or 0 if the item only ends the one before.
    pub count: u16,
    pub digest: u32,
    /// The tag of one of its packets whose payload is distinct, or 0.
    pub sample: u16,
}

/// Asks whether a peer has the same packets in some blocks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CheckMessage {
    pub id: u32,
    pub counts_nulls: bool,
    pub items: Vec<CheckItem>,
}

impl CheckMessage {
    pub const MAX_ITEMS: usize = 111;

    pub fn write(&self) -> Vec<u8> {
        let mut body = self.id.to_be_bytes().to_vec();
        body.push(self.counts_nulls.into());
        for item in &self.items {
            body.extend(item.stamp.to_be_bytes());
            body.extend(item.count.to_be_bytes());
            body.extend(item.digest.to_be_bytes());
            body.extend(item.sample.to_be_bytes());
        }
        body
    }

    pub fn read(body: &[u8]) -> Option<Self> {
        let mut reader = FieldReader(body);
        let id = reader.u32()?;
        let counts_nulls = reader.u8()? & 1 != 0;
        let items = reader.items(|reader| {
            let stamp = reader.u32()?;
            let count = reader.u16()?;
            Some(CheckItem { stamp, count, digest: reader.u32()?, sample: reader.u16()? })
        })?;
        Some(Self { id, counts_nulls, items })
    }
}

/// How a peer's block compares with the one in a check.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Unknown = 0,
    Same = 1,
    /// The peer has other packets, and at least as many.
    More = 2,
    Fewer = 3,
}

/// The answer to a check: for each item, how it compares and whether the peer has its sample.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct VerdictMessage {
    pub id: u32,
    pub items: Vec<(Comparison, bool)>,
}

impl VerdictMessage {
    pub fn write(&self) -> Vec<u8> {
        let items =
            self.items.iter().map(|&(how, has_sample)| how as u8 | u8::from(has_sample) << 2);
        self.id.to_be_bytes().into_iter().chain(items).collect()
    }

    pub fn read(body: &[u8]) -> Option<Self> {
        use Comparison::*;
        let mut reader = FieldReader(body);
        let id = reader.u32()?;
        let item =
            |&byte: &u8| ([Unknown, Same, More, Fewer][usize::from(byte & 3)], byte & 4 != 0);
        Some(Self { id, items: reader.rest().iter().map(item).collect() })
    }
}

/// A packet that the sender of a pull holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ListedPacket {
    /// See [`PullMessage::tag`].
    pub tag: u16,
    pub is_anchor: bool,
    /// The null packets just before it, and the zeros just before it in the bitmap.
    pub nulls: u32,
    pub missing: u32,
}

/// A PID that the sender of a pull carries, with the tags of its nearest packets outside the block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PidNeighbours {
    pub pid: u16,
    pub before: u16,
    pub after: u16,
}

/// Asks for what is missing from a block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PullMessage {
    pub id: u32,
    /// Whether half of the latency is over.
    pub is_urgent: bool,
    pub start: Option<Fingerprint>,
    pub end: Option<Fingerprint>,
    /// In milliseconds: how long ago the block began, how long it lasts, and how much of its start
    /// is too late to be of use.
    pub age: u16,
    pub duration: u16,
    pub expired: u16,
    pub pids: Vec<PidNeighbours>,
    pub packets: Vec<ListedPacket>,
}

impl PullMessage {
    pub const MAX_PIDS: usize = 255;

    /// A word of the list from here up stands for 1 to 256 null packets.
    const NULLS: u16 = 0xff00;

    /// A packet's tag in the pull with this id. It is even, above 0, and below [`Self::NULLS`].
    pub fn tag(id: u32, print: Fingerprint) -> u16 {
        (print.tag(id) % (Self::NULLS / 2 - 1) + 1) * 2
    }

    pub fn write(&self) -> Vec<u8> {
        let mut body = self.id.to_be_bytes().to_vec();
        body.extend([self.is_urgent.into(), self.pids.len() as u8]);
        for stamp in [self.start, self.end] {
            body.extend(stamp.unwrap_or_default().bits().to_be_bytes());
        }
        let pids = self.pids.iter().flat_map(|pid| [pid.pid, pid.before, pid.after]);
        let times = [self.age, self.duration, self.expired];
        body.extend(times.into_iter().chain(pids).flat_map(u16::to_be_bytes));

        let bits: u32 = self.packets.iter().map(|packet| packet.missing + 1).sum();
        body.extend(bits.div_ceil(8).to_be_bytes());
        let mut bit = 8 * body.len();
        body.resize(body.len() + bits.div_ceil(8) as usize, 0);
        for packet in &self.packets {
            bit += packet.missing as usize;
            body[bit / 8] |= 0x80 >> (bit % 8);
            bit += 1;
        }
        for packet in &self.packets {
            for before in (0..packet.nulls).step_by(256) {
                let run = (packet.nulls - before).min(256) as u16;
                body.extend((Self::NULLS + (run - 1)).to_be_bytes());
            }
            body.extend((packet.tag | u16::from(packet.is_anchor)).to_be_bytes());
        }
        body
    }

    pub fn read(body: &[u8]) -> Option<Self> {
        let mut reader = FieldReader(body);
        let id = reader.u32()?;
        let &[flags, pid_count] = reader.array()?;
        let stamp = |bits| (bits != 0).then_some(Fingerprint::from_bits(bits));
        let start = stamp(reader.u64()?);
        let end = stamp(reader.u64()?);
        let [age, duration, expired] = [reader.u16()?, reader.u16()?, reader.u16()?];
        let neighbours = |_| {
            Some(PidNeighbours { pid: reader.u16()?, before: reader.u16()?, after: reader.u16()? })
        };
        let pids = (0..pid_count).map(neighbours).collect::<Option<_>>()?;
        let bitmap_len = reader.u32()? as usize;
        let (bitmap, list) = reader.rest().split_at_checked(bitmap_len)?;
        let mut bits = bitmap.iter().flat_map(|byte| (0..8).map(move |at| byte << at & 0x80 != 0));
        let mut packets = Vec::new();
        let mut nulls = 0;
        for word in FieldReader(list).items(FieldReader::u16)? {
            if word >= Self::NULLS {
                nulls += u32::from(word - Self::NULLS) + 1;
                continue;
            }
            let missing = bits.position(|is_held| is_held)? as u32;
            packets.push(ListedPacket { tag: word & !1, is_anchor: word & 1 != 0, nulls, missing });
            nulls = 0;
        }
        let is_urgent = flags & 1 != 0;
        Some(Self { id, is_urgent, start, end, age, duration, expired, pids, packets })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PushKind {
    /// The stretches of the block in which the two nodes differ.
    Merge = 1,
    /// The whole block, since the bitmap was at least 16 packets too short.
    Copy = 2,
    /// The rest are the paper's CAN'T HELP, each with a reason.
    UnknownBlock = 3,
    SameBlock = 4,
    NothingToAdd = 5,
    OverBudget = 6,
}

/// One step through the supplier's copy of the stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PushEntry<'a> {
    /// A packet, with its bytes if the puller lacks it.
    Packet {
        print: Fingerprint,
        is_anchor: bool,
        bytes: Option<&'a TsBytes>,
    },
    Nulls(u16),
}

/// The answer to a pull. Its entries are in the order of the stream, with any left out, and so each
/// of its datagrams is of use without the others.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PushMessage<'a> {
    pub id: u32,
    pub kind: PushKind,
    /// Packets that the puller lacks and is not sent: because it is too late, or for another reason.
    pub expired: u32,
    pub withheld: u32,
    pub entries: Vec<PushEntry<'a>>,
}

impl<'a> PushMessage<'a> {
    const NULLS: u8 = 0;
    const PRINT: u8 = 2;
    const BYTES: u8 = 4;

    pub fn empty(id: u32, kind: PushKind) -> Self {
        Self { id, kind, expired: 0, withheld: 0, entries: Vec::new() }
    }

    /// Gives a body for each datagram.
    pub fn write(&self) -> Vec<Vec<u8>> {
        let counts = [self.expired, self.withheld].map(u32::to_be_bytes);
        let head = [&self.id.to_be_bytes()[..], &[self.kind as u8], counts.as_flattened()].concat();
        let mut bodies = Vec::new();
        let mut body = head.clone();
        for entry in &self.entries {
            let start = body.len();
            match *entry {
                PushEntry::Nulls(count) => {
                    body.push(Self::NULLS);
                    body.extend(count.to_be_bytes());
                }
                PushEntry::Packet { print, is_anchor, bytes: None } => {
                    body.push(Self::PRINT | u8::from(is_anchor));
                    body.extend(print.bits().to_be_bytes());
                }
                PushEntry::Packet { is_anchor, bytes: Some(bytes), .. } => {
                    body.push(Self::BYTES | u8::from(is_anchor));
                    body.extend(bytes);
                }
            }
            if body.len() > MAX_BODY {
                let next = [&head, &body.split_off(start)[..]].concat();
                bodies.push(std::mem::replace(&mut body, next));
            }
        }
        bodies.push(body);
        bodies
    }

    /// Reads the body of one datagram.
    pub fn read(body: &'a [u8]) -> Option<Self> {
        use PushKind::*;
        let mut reader = FieldReader(body);
        let id = reader.u32()?;
        let kinds = [Merge, Copy, UnknownBlock, SameBlock, NothingToAdd, OverBudget];
        let kind = *kinds.get(usize::from(reader.u8()?).checked_sub(1)?)?;
        let [expired, withheld] = [reader.u32()?, reader.u32()?];
        let entries = reader.items(|reader| {
            let first = reader.u8()?;
            let (print, bytes) = match first & !1 {
                Self::NULLS => return reader.u16().map(PushEntry::Nulls),
                Self::PRINT => (Fingerprint::from_bits(reader.u64()?), None),
                Self::BYTES => {
                    let is_good = |bytes: &&TsBytes| {
                        !packet::is_damaged(bytes) && packet::pid(bytes) != NULL_PID
                    };
                    let bytes = reader.array().filter(is_good)?;
                    (Fingerprint::of(bytes), Some(bytes))
                }
                _ => return None,
            };
            Some(PushEntry::Packet { print, is_anchor: first & 1 != 0, bytes })
        })?;
        Some(Self { id, kind, expired, withheld, entries })
    }
}

/// The datagrams of one message that have come so far.
#[derive(Debug, Default)]
pub struct MessageParts(Vec<Option<Vec<u8>>>);

impl MessageParts {
    /// Keeps the body that is `index` of `count`, and says whether all have now come.
    pub fn add(&mut self, index: usize, count: usize, body: &[u8]) -> bool {
        self.0.resize(count.max(index + 1), None);
        self.0[index] = Some(body.to_vec());
        self.0.iter().all(Option::is_some)
    }

    pub fn bodies(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().flatten().map(Vec::as_slice)
    }
}
