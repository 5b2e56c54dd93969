//! Who watches one flow: the paper's co-programme set, as a server tracks it.
//!
//! The peers stand in a ring, in the order of a keyed hash of their addresses, so none can choose
//! its place. A peer's neighbours are those on each side of it. Each is therefore its neighbours'
//! neighbour, and a join or a leave changes only the tables next to it.

use std::{
    collections::{BTreeMap, VecDeque},
    hash::BuildHasher,
    net::SocketAddr,
    ops::Bound::{Excluded, Unbounded},
};

use arrayvec::ArrayVec;
use foldhash::fast::FixedState;

use super::{
    AnswerMode, HmacKey, Outbox, Query, Remote, RepairRole, ServerConfig,
    message::{MessageHeader, QueryFailure},
    reliability::Reliability,
    unicast::{MAX_NEIGHBOURS, NeighbourList, Push, echo_of},
};
use crate::{MILLISECOND, Nanos, SECOND, frame::Address, stats::ControlCounters};

/// A peer that has sent no keep-alive for this long has gone.
const PEER_TIMEOUT: Nanos = 3 * SECOND;

/// How often [`Tracker::expire`] should be called.
pub const SWEEP_INTERVAL: Nanos = 500 * MILLISECOND;

/// Referrals that one requester can cause between two sweeps.
const REFERRAL_ALLOWANCE: usize = 500;

/// Referred queries that are remembered, so that a report of failure can be put down to a peer.
const MAX_REFERRED: usize = 4096;

/// With central tracking a peer needs neighbours only when the server fails it, so it gets few.
const STAND_BY: usize = 4;

/// How many peers are looked at for one query.
const MAX_CANDIDATES: usize = 64;

struct TrackedPeer {
    remote: Remote,
    /// Its session, and its clock as of its last keep-alive.
    session: (u64, u32),
    stream: u32,
    heard: Nanos,
    referrals: usize,
    reliability: Reliability,
}

struct ReferredQuery {
    time: Nanos,
    requester: SocketAddr,
    /// The first half of the query's id.
    id: u32,
    /// The place of the peer that has each share.
    places: ArrayVec<u64, MAX_NEIGHBOURS>,
}

/// What a tracker needs for one call.
pub struct TrackerContext<'a> {
    now: Nanos,
    key: &'a HmacKey,
    /// The key that gives each address its place.
    secret: &'a HmacKey,
    /// How many neighbours a table has. This is even.
    table_size: usize,
    outbox: &'a mut Outbox,
    counters: &'a mut ControlCounters,
}

impl<'a> TrackerContext<'a> {
    /// `None` for a server that tracks no peers.
    pub fn new(
        now: Nanos,
        config: &'a ServerConfig,
        outbox: &'a mut Outbox,
        counters: &'a mut ControlCounters,
    ) -> Option<Self> {
        let table_size = match config.offer.mode {
            AnswerMode::Central => STAND_BY,
            AnswerMode::Distributed => MAX_NEIGHBOURS,
            _ => return None,
        };
        Some(Self {
            now,
            key: config.key.as_ref()?,
            secret: &config.secret,
            table_size,
            outbox,
            counters,
        })
    }

    fn place(&self, address: SocketAddr) -> u64 {
        let ip = Address::from(address.ip()).0.to_be_bytes();
        u64::from_be_bytes(self.secret.sign(&[&ip, &address.port().to_be_bytes()]))
    }

    fn push(&mut self, peer: &TrackedPeer, push: &Push) {
        let send = |parts: &[&[u8]]| self.outbox.send(RepairRole::Server, peer.remote, parts);
        self.counters.over_limit += u64::from(!push.write(peer.session, self.key, send));
    }
}

#[derive(Default)]
pub struct Tracker {
    ring: BTreeMap<u64, TrackedPeer>,
    /// The place of the last peer that had a share of a query.
    cursor: u64,
    referred: VecDeque<ReferredQuery>,
}

impl Tracker {
    pub fn peers(&self) -> usize {
        self.ring.len()
    }

    /// The other peers, once round the ring from this place.
    fn after(&self, place: u64) -> impl DoubleEndedIterator<Item = (&u64, &TrackedPeer)> {
        self.ring.range((Excluded(place), Unbounded)).chain(self.ring.range(..place))
    }

    fn neighbours(
        &self,
        place: u64,
        table_size: usize,
    ) -> ArrayVec<(u64, SocketAddr), MAX_NEIGHBOURS> {
        let mut others = self.after(place).map(|(&place, peer)| (place, peer.remote.address));
        let mut neighbours: ArrayVec<_, _> = others.by_ref().take(table_size / 2).collect();
        neighbours.extend(others.rev().take(table_size / 2));
        neighbours
    }

    /// Sends a peer its table, unless it has that version already.
    fn push_table(&self, place: u64, known: Option<u32>, cx: &mut TrackerContext) {
        let Some(peer) = self.ring.get(&place) else { return };
        let neighbours = self.neighbours(place, cx.table_size);
        let neighbours: NeighbourList = neighbours.iter().map(|&(_, address)| address).collect();
        let version = if neighbours.is_empty() {
            0
        } else {
            FixedState::default().hash_one(&neighbours) as u32 | 1
        };
        if known != Some(version) {
            cx.push(peer, &Push::Table { stream: peer.stream, version, neighbours });
        }
    }

    fn push_tables_around(&self, place: u64, cx: &mut TrackerContext) {
        for (neighbour, _) in self.neighbours(place, cx.table_size) {
            self.push_table(neighbour, None, cx);
        }
    }

    /// Takes a join or a keep-alive, which names the version of the table that the peer has. A new
    /// peer is taken only if the server `has_room`.
    pub fn watch(
        &mut self,
        (remote, call): (Remote, &MessageHeader),
        (stream, version): (u32, u32),
        has_room: bool,
        cx: &mut TrackerContext,
    ) {
        let place = cx.place(remote.address);
        let session = (call.session, echo_of(call.time));
        let heard = cx.now;
        if let Some(peer) = self.ring.get_mut(&place) {
            peer.remote = remote;
            peer.session = session;
            peer.stream = stream;
            peer.heard = heard;
        } else if has_room {
            let reliability = Reliability::default();
            self.ring.insert(
                place,
                TrackedPeer { remote, session, stream, heard, referrals: 0, reliability },
            );
            self.push_tables_around(place, cx);
        } else {
            cx.counters.over_limit += 1;
        }
        self.push_table(place, Some(version), cx);
    }

    pub fn leave(&mut self, address: SocketAddr, stream: u32, cx: &mut TrackerContext) {
        let place = cx.place(address);
        if self.ring.get(&place).is_some_and(|peer| peer.stream == stream) {
            self.ring.remove(&place);
            self.push_tables_around(place, cx);
        }
    }

    /// Forgets the peers whose keep-alives have stopped, and tells their neighbours.
    pub fn expire(&mut self, cx: &mut TrackerContext) {
        let mut gone = Vec::new();
        self.ring.retain(|&place, peer| {
            peer.referrals = 0;
            let stays = cx.now < peer.heard + PEER_TIMEOUT;
            gone.extend((!stays).then_some(place));
            stays
        });
        let around = gone.iter().flat_map(|&place| self.neighbours(place, cx.table_size));
        let mut changed: Vec<u64> = around.map(|(place, _)| place).collect();
        changed.sort_unstable();
        changed.dedup();
        changed.into_iter().for_each(|place| self.push_table(place, None, cx));
        let old = self.referred.partition_point(|query| cx.now >= query.time + PEER_TIMEOUT);
        self.referred.drain(..old);
    }

    /// Spreads a query over the other peers, which take turns. Gives false if there is none to ask,
    /// or if the requester is not one of the peers.
    pub fn refer(&mut self, requester: SocketAddr, query: Query, cx: &mut TrackerContext) -> bool {
        let own = cx.place(requester);
        let last = self.ring.get_key_value(&self.cursor);
        let candidates = self.after(self.cursor).chain(last).take(MAX_CANDIDATES);
        let usable = candidates
            .filter(|&(&place, peer)| place != own && !peer.reliability.is_paused(cx.now));
        let count = usize::from(query.total).min(MAX_NEIGHBOURS);
        let places: ArrayVec<u64, MAX_NEIGHBOURS> =
            usable.map(|(&place, _)| place).take(count).collect();
        match self.ring.get_mut(&own) {
            Some(peer) if !places.is_empty() && peer.referrals < REFERRAL_ALLOWANCE => {
                peer.referrals += places.len();
            }
            _ => return false,
        }
        for (&place, query) in places.iter().zip(query.spread(places.len())) {
            if let Some(peer) = self.ring.get_mut(&place) {
                peer.reliability.note_query();
                cx.push(peer, &Push::Referral { requester, query });
            }
            self.cursor = place;
        }
        if self.referred.len() == MAX_REFERRED {
            self.referred.pop_front();
        }
        let id = (query.id >> 32) as u32;
        self.referred.push_back(ReferredQuery { time: cx.now, requester, id, places });
        cx.counters.referred += 1;
        true
    }

    /// Takes a requester's report that some of the peers failed it.
    pub fn note_failure(&mut self, now: Nanos, requester: SocketAddr, failure: &QueryFailure) {
        let is_meant =
            |query: &&ReferredQuery| query.id == failure.id && query.requester == requester;
        let Some(query) = self.referred.iter().rev().find(is_meant) else { return };
        for (share, place) in query.places.iter().enumerate() {
            if let Some(peer) =
                self.ring.get_mut(place).filter(|_| failure.shares >> share & 1 == 1)
            {
                peer.reliability.note_failure(now, failure.was_wrong);
            }
        }
    }
}
