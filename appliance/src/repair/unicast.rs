//! The messages of version 2, which bring repairs by unicast from a server or from peers.
//! `docs/repair-protocol.md` has their layouts. Sessions are opened and kept by version 1's calls.

use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;
use fecwire_codec::{ColumnSet, Combination};

use super::{
    HmacKey,
    message::{MessageError, MessageKind, TAG},
};
use crate::{MILLISECOND, Nanos};

const START: [u8; 5] = *b"FECR\x02";

/// The most neighbours in a table, and the most peers that one query is spread over.
pub const MAX_NEIGHBOURS: usize = 10;

/// The longest body of an answer: a parity packet for the longest payload, with the longest list.
const MAX_ANSWER: usize = 10_500;

const QUERY: u8 = MessageKind::Query as u8;
const REFERRAL: u8 = 4;
const TABLE: u8 = 5;
const PARITY: u8 = 6;
const COMBINATION: u8 = 7;
const COPY: u8 = 8;

/// Added to a query's form if the server may pass it on to peers.
const MAY_REFER: u8 = 0x80;

pub type NeighbourList = ArrayVec<SocketAddr, MAX_NEIGHBOURS>;

/// What a query asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RepairForm {
    /// Parity packets. They carry the block's list, for a requester that has lost that too.
    Parity = 0,
    /// Combinations of the lost packets, each different.
    Coded = 1,
    /// Copies of the lost packets.
    Copies = 2,
}

/// One holder's part of a query: every `count`-th repair, beginning with repair `index`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QueryShare {
    pub index: u8,
    /// Zero for the server's own answer.
    pub count: u8,
}

impl QueryShare {
    pub const SERVER: Self = Self { index: 0, count: 0 };

    fn byte(self) -> u8 {
        self.index << 4 | self.count
    }

    fn read(byte: u8) -> Option<Self> {
        let share = Self { index: byte >> 4, count: byte & 15 };
        let is_valid = share.index < share.count && usize::from(share.count) <= MAX_NEIGHBOURS;
        (is_valid || share == Self::SERVER).then_some(share)
    }
}

/// A request for repairs of one block, to be sent to the requester alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Query {
    /// Random but for its last byte, which is the requester's worker. Answers repeat it.
    pub id: u64,
    /// As in [`fecwire_codec::Shortfall::block`].
    pub block: (u32, u32),
    pub form: RepairForm,
    pub columns: ColumnSet,
    /// B: the repairs that the block lacks. The server sends this many.
    pub needed: u8,
    /// B·L: the repairs that peers send between them.
    pub total: u8,
    /// The serial number of the first repair.
    pub serial: u8,
    pub share: QueryShare,
    pub may_refer: bool,
}

impl Query {
    /// The repairs of its share, each with the number that its answer is to have.
    pub fn repairs(&self) -> impl Iterator<Item = (u8, Combination)> + '_ {
        let QueryShare { index, count } = self.share;
        let total = if self.share == QueryShare::SERVER { self.needed } else { self.total };
        let lost = self.columns.columns().count();
        (index..total).step_by(count.max(1).into()).filter_map(move |repair| {
            let serial = self.serial.wrapping_add(repair);
            if self.form != RepairForm::Copies {
                return Some((serial, Combination { columns: self.columns, serial }));
            }
            // The copies of one packet are next to each other, so different peers send them. Where
            // there are too few peers for that, each sends a packet only once.
            let place = |repair: u8| usize::from(repair) * lost / usize::from(total);
            let is_new =
                repair.checked_sub(count.max(1)).is_none_or(|last| place(last) != place(repair));
            let column = self.columns.columns().nth(place(repair)).filter(|_| is_new)?;
            Some((column, Combination { columns: [column].into_iter().collect(), serial: 0 }))
        })
    }

    /// One query for each of `peers` holders, or for as many as there are repairs.
    pub fn spread(self, peers: usize) -> impl Iterator<Item = Self> {
        let count = peers.min(self.total.into()).min(MAX_NEIGHBOURS) as u8;
        (0..count).map(move |index| Self {
            share: QueryShare { index, count },
            may_refer: false,
            ..self
        })
    }

    pub fn to_bytes(&self) -> ArrayVec<u8, 64> {
        let form = self.form as u8 | if self.may_refer { MAY_REFER } else { 0 };
        let mut bytes = ArrayVec::new();
        bytes.extend(self.id.to_be_bytes());
        bytes.extend(self.block.0.to_be_bytes());
        bytes.extend(self.block.1.to_be_bytes());
        bytes.extend([form, self.needed, self.total, self.serial, self.share.byte()]);
        bytes.extend(self.columns.bitmap().iter().copied());
        bytes
    }

    pub fn read(mut bytes: &[u8]) -> Option<Self> {
        let id = u64::from_be_bytes(take(&mut bytes)?);
        let stream = u32::from_be_bytes(take(&mut bytes)?);
        let number = u32::from_be_bytes(take(&mut bytes)?);
        let [flags, needed, total, serial, share] = take(&mut bytes)?;
        let forms = [RepairForm::Parity, RepairForm::Coded, RepairForm::Copies];
        let query = Self {
            id,
            block: (stream, number),
            form: *forms.get(usize::from(flags & !MAY_REFER))?,
            columns: ColumnSet::from_bitmap(bytes)?,
            needed,
            total,
            serial,
            share: QueryShare::read(share)?,
            may_refer: flags & MAY_REFER != 0,
        };
        let names_columns =
            query.form == RepairForm::Parity || query.columns != ColumnSet::default();
        (names_columns && (1..=total).contains(&needed)).then_some(query)
    }
}

/// One repair, on its way to the requester.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Answer<'a> {
    pub id: u64,
    pub share: QueryShare,
    pub form: RepairForm,
    /// A combination's serial number, or the column of a copy.
    pub number: u8,
    pub body: &'a [u8],
}

impl<'a> Answer<'a> {
    /// Gives `send` the parts of the signed message.
    pub fn write<T>(&self, key: &HmacKey, send: impl FnOnce(&[&[u8]]) -> T) -> T {
        let mut header = [0; 16];
        header[..5].copy_from_slice(&START);
        header[5] = PARITY + self.form as u8;
        header[6] = self.share.byte();
        header[7] = self.number;
        header[8..].copy_from_slice(&self.id.to_be_bytes());
        send(&[&header, self.body, &key.sign::<TAG>(&[&header, self.body])])
    }

    pub fn read(bytes: &'a [u8], key: &HmacKey) -> Result<Self, MessageError> {
        let (signed, tag) = bytes.split_last_chunk::<TAG>().ok_or(MessageError::Malformed)?;
        let answer = Self::fields(signed).ok_or(MessageError::Malformed)?;
        key.verify(&[signed], tag).then_some(answer).ok_or(MessageError::Unauthenticated)
    }

    fn fields(signed: &'a [u8]) -> Option<Self> {
        let mut body = signed.strip_prefix(&START)?;
        let [kind, share, number] = take(&mut body)?;
        let id = u64::from_be_bytes(take(&mut body)?);
        let form = match kind {
            PARITY => RepairForm::Parity,
            COMBINATION => RepairForm::Coded,
            COPY => RepairForm::Copies,
            _ => return None,
        };
        let share = QueryShare::read(share)?;
        (body.len() <= MAX_ANSWER).then_some(Self { id, share, form, number, body })
    }
}

/// What a server tells a peer unasked.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "a push is on the stack, and never stored")]
pub enum Push {
    /// Answer this query, to this address. The requester has proved the address to the server.
    Referral { requester: SocketAddr, query: Query },
    /// These peers watch the same stream. The version is whatever the server knows the table by.
    Table { stream: u32, version: u32, neighbours: NeighbourList },
}

/// A caller's clock, as a push repeats it to show that it is fresh.
pub fn echo_of(time: Nanos) -> u32 {
    (time / MILLISECOND) as u32
}

impl Push {
    /// Gives `send` the parts of the signed message. The tag also covers the receiver's `session`,
    /// which other subscribers do not know, so they cannot forge a push although they have the key.
    pub fn write<T>(
        &self,
        (session, echo): (u64, u32),
        key: &HmacKey,
        send: impl FnOnce(&[&[u8]]) -> T,
    ) -> T {
        let mut bytes = ArrayVec::<u8, 256>::from_iter(START);
        bytes.push(if matches!(self, Self::Referral { .. }) { REFERRAL } else { TABLE });
        bytes.push(session as u8);
        bytes.extend(echo.to_be_bytes());
        match self {
            Self::Referral { requester, query } => {
                write_address(requester, &mut bytes);
                bytes.extend(query.to_bytes());
            }
            Self::Table { stream, version, neighbours } => {
                bytes.extend(stream.to_be_bytes());
                bytes.extend(version.to_be_bytes());
                neighbours.iter().for_each(|address| write_address(address, &mut bytes));
            }
        }
        send(&[&bytes, &key.sign::<TAG>(&[&bytes, &session.to_be_bytes()])])
    }

    /// Gives the push and its echo.
    pub fn read(bytes: &[u8], session: u64, key: &HmacKey) -> Result<(Self, u32), MessageError> {
        let (signed, tag) = bytes.split_last_chunk::<TAG>().ok_or(MessageError::Malformed)?;
        let push = Self::fields(signed).ok_or(MessageError::Malformed)?;
        let is_authentic = key.verify(&[signed, &session.to_be_bytes()], tag);
        is_authentic.then_some(push).ok_or(MessageError::Unauthenticated)
    }

    fn fields(signed: &[u8]) -> Option<(Self, u32)> {
        let mut rest = signed.strip_prefix(&START)?;
        let [kind, _worker] = take(&mut rest)?;
        let echo = u32::from_be_bytes(take(&mut rest)?);
        let push = match kind {
            REFERRAL => {
                Self::Referral { requester: read_address(&mut rest)?, query: Query::read(rest)? }
            }
            TABLE => {
                let stream = u32::from_be_bytes(take(&mut rest)?);
                let version = u32::from_be_bytes(take(&mut rest)?);
                let mut neighbours = NeighbourList::new();
                while !rest.is_empty() {
                    neighbours.try_push(read_address(&mut rest)?).ok()?;
                }
                Self::Table { stream, version, neighbours }
            }
            _ => return None,
        };
        Some((push, echo))
    }
}

/// What a datagram on a client's socket claims to be, and for all but a call, whose worker it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Addressed {
    /// A call or a query from a peer, or anything else. Every worker looks at it.
    Call,
    Reply(u8),
    Push(u8),
    Answer(u8),
}

impl Addressed {
    pub fn peek(bytes: &[u8]) -> Self {
        match bytes.first_chunk::<16>() {
            Some(&[_, _, _, _, 1, 2, .., worker]) => Self::Reply(worker),
            Some(&[_, _, _, _, 2, REFERRAL | TABLE, worker, ..]) => Self::Push(worker),
            Some(&[_, _, _, _, 2, PARITY..=COPY, .., worker]) => Self::Answer(worker),
            _ => Self::Call,
        }
    }
}

/// Whether a datagram claims to ask for repairs: as a query, or as a referral.
pub fn is_query(bytes: &[u8]) -> bool {
    matches!(bytes.strip_prefix(&START), Some([QUERY | REFERRAL, ..]))
}

/// Enough of an authentic message's tag to know the message if it comes again.
pub fn fingerprint(message: &[u8]) -> u64 {
    message.last_chunk().map_or(0, |&bytes| u64::from_be_bytes(bytes))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

fn write_address(address: &SocketAddr, bytes: &mut ArrayVec<u8, 256>) {
    match address.ip().to_canonical() {
        IpAddr::V4(ip) => bytes.extend([4].into_iter().chain(ip.octets())),
        IpAddr::V6(ip) => bytes.extend([6].into_iter().chain(ip.octets())),
    }
    bytes.extend(address.port().to_be_bytes());
}

/// Only an address that a host can have is read.
fn read_address(bytes: &mut &[u8]) -> Option<SocketAddr> {
    let ip = match take(bytes)? {
        [4] => IpAddr::from(take::<4>(bytes)?),
        [6] => IpAddr::from(take::<16>(bytes)?).to_canonical(),
        _ => return None,
    };
    let port = u16::from_be_bytes(take(bytes)?);
    (!ip.is_multicast() && !ip.is_unspecified()).then_some(SocketAddr::new(ip, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn query(form: RepairForm, total: u8) -> Query {
        let columns = [3, 4, 9].into_iter().collect();
        let share = QueryShare::SERVER;
        Query {
            id: 1,
            block: (2, 3),
            form,
            columns,
            needed: 3,
            total,
            serial: 254,
            share,
            may_refer: true,
        }
    }

    fn numbers(query: Query, peers: usize) -> Vec<Vec<u8>> {
        query.spread(peers).map(|own| own.repairs().map(|(number, _)| number).collect()).collect()
    }

    #[test]
    fn repairs_are_spread_evenly_and_no_peer_sends_one_packet_twice() {
        assert_eq!(numbers(query(RepairForm::Coded, 5), 2), [vec![254, 0, 2], vec![255, 1]]);
        assert_eq!(numbers(query(RepairForm::Coded, 3), 9), [[254], [255], [0]]);
        assert_eq!(numbers(query(RepairForm::Copies, 6), 3), [[3, 4], [3, 9], [4, 9]]);
        assert_eq!(numbers(query(RepairForm::Copies, 9), 1), [[3, 4, 9]]);
        assert_eq!(query(RepairForm::Coded, 6).repairs().count(), 3);
    }
}
