//! A peer's tables of neighbours, as the server has pushed them, and its sessions with those peers.
//!
//! A peer greets each neighbour before it needs it, so that its address is proved, the round trip
//! is known, and a NAT between them is open when a packet is lost. The tables outlive the server.
//!
//! Invariant: after each [`Neighbourhood::maintain`], there is a link only to a peer in some table.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
};

use super::{
    HmacKey, Outbox, Query, caller::Caller, message::MessageHeader, reliability::Reliability,
    unicast::NeighbourList,
};
use crate::{MILLISECOND, Nanos, SECOND, stats::ControlCounters};

const MAX_LINKS: usize = 4096;

/// How often a neighbour is greeted once the session is open, and until it is.
const GREETING_INTERVAL: Nanos = 3 * SECOND;
const OPENING_INTERVAL: Nanos = 200 * MILLISECOND;

#[derive(Default)]
struct NeighbourTable {
    version: u32,
    addresses: NeighbourList,
    /// Where in `addresses` the next query begins, so that the neighbours take turns.
    turn: usize,
}

struct NeighbourLink {
    caller: Caller,
    next_greeting: Nanos,
    reliability: Reliability,
}

#[derive(Default)]
pub struct Neighbourhood {
    /// By the SSRC of a stream's parity.
    tables: BTreeMap<u32, NeighbourTable>,
    links: BTreeMap<SocketAddr, NeighbourLink>,
    by_session: BTreeMap<u64, SocketAddr>,
    has_changed: bool,
    next_check: Nanos,
}

impl Neighbourhood {
    /// The version of a stream's table. Zero stands for an empty one.
    pub fn version(&self, stream: u32) -> u32 {
        self.tables.get(&stream).map_or(0, |table| table.version)
    }

    pub fn known(&self, stream: u32) -> usize {
        self.tables.get(&stream).map_or(0, |table| table.addresses.len())
    }

    pub fn set_table(&mut self, stream: u32, version: u32, addresses: NeighbourList) {
        let table = self.tables.entry(stream).or_default();
        table.version = version;
        table.addresses = addresses;
        self.has_changed = true;
    }

    pub fn retain_tables(&mut self, is_wanted: impl Fn(u32) -> bool) {
        let before = self.tables.len();
        self.tables.retain(|&stream, _| is_wanted(stream));
        self.has_changed |= self.tables.len() < before;
    }

    /// Opens and closes links as the tables have changed, and greets the neighbours that are due.
    #[inline]
    pub fn maintain(
        &mut self,
        now: Nanos,
        mut new_session: impl FnMut() -> u64,
        key: &HmacKey,
        outbox: &mut Outbox,
        counters: &mut ControlCounters,
    ) {
        if std::mem::take(&mut self.has_changed) {
            let wanted = self.tables.values().flat_map(|table| table.addresses.iter().copied());
            let wanted: BTreeSet<SocketAddr> = wanted.collect();
            self.links.retain(|address, _| wanted.contains(address));
            self.by_session.retain(|_, address| wanted.contains(address));
            for address in wanted {
                if self.links.len() < MAX_LINKS && !self.links.contains_key(&address) {
                    let caller = Caller::new(address, new_session());
                    self.by_session.insert(caller.session(), address);
                    let reliability = Reliability::default();
                    self.links
                        .insert(address, NeighbourLink { caller, next_greeting: 0, reliability });
                }
            }
        } else if now < self.next_check {
            return;
        }
        self.next_check = now + OPENING_INTERVAL / 2;
        for link in self.links.values_mut() {
            if now >= link.next_greeting || link.caller.should_try_again(now, OPENING_INTERVAL) {
                counters.over_limit += u64::from(!link.caller.call(now, &[], true, key, outbox));
                link.next_greeting = now + GREETING_INTERVAL;
            }
        }
    }

    /// Takes an authentic reply. Gives false if it is for no session with a neighbour.
    pub fn receive(
        &mut self,
        now: Nanos,
        reply: &MessageHeader,
        counters: &mut ControlCounters,
    ) -> bool {
        let link = self.by_session.get(&reply.session).and_then(|own| self.links.get_mut(own));
        link.map(|link| link.caller.receive(now, reply, counters)).is_some()
    }

    /// The neighbours to ask for a stream, in the order of their turns. Those that have failed lately
    /// are left out, unless there is `no_choice`.
    pub fn usable(&self, now: Nanos, stream: u32, no_choice: bool) -> NeighbourList {
        let Some(NeighbourTable { addresses, turn, .. }) = self.tables.get(&stream) else {
            return NeighbourList::new();
        };
        let such_that = |is_usable: &dyn Fn(&NeighbourLink) -> bool| -> NeighbourList {
            let in_turn = addresses.iter().cycle().skip(turn % addresses.len().max(1));
            let usable = in_turn
                .take(addresses.len())
                .filter(|own| self.links.get(own).is_some_and(is_usable));
            usable.copied().collect()
        };
        let sound =
            such_that(&|link| link.caller.is_ready(now) && !link.reliability.is_paused(now));
        if sound.is_empty() && no_choice {
            return such_that(&|link| {
                link.caller.is_ready(now) && !link.reliability.has_been_wrong(now)
            });
        }
        sound
    }

    /// The longest round trip to any of these neighbours.
    pub fn round_trip(&self, addresses: &[SocketAddr]) -> Nanos {
        let links = addresses.iter().filter_map(|address| self.links.get(address));
        links.map(|link| link.caller.reply_time()).max().unwrap_or(0)
    }

    /// Spreads a query over these neighbours, and leaves in the list those that it has asked.
    pub fn ask(
        &mut self,
        now: Nanos,
        query: Query,
        addresses: &mut NeighbourList,
        key: &HmacKey,
        outbox: &mut Outbox,
    ) {
        addresses.truncate(query.total.into());
        for (address, share) in addresses.iter().zip(query.spread(addresses.len())) {
            if let Some(link) = self.links.get_mut(address) {
                link.reliability.note_query();
                link.caller.query(now, &share, false, key, outbox);
            }
        }
        if let Some(table) = self.tables.get_mut(&query.block.0) {
            table.turn = table.turn.wrapping_add(addresses.len());
        }
    }

    pub fn note_failure(&mut self, now: Nanos, address: SocketAddr, was_wrong: bool) {
        if let Some(link) = self.links.get_mut(&address) {
            link.reliability.note_failure(now, was_wrong);
        }
    }
}
