//! Finds peers, by two kinds of gossip.
//!
//! CYCLON keeps links to random nodes: a node swaps a few of its links with the node that it has
//! heard from least lately. That holds the swarm together, and clears out nodes that have left.
//! T-MAN keeps links to the nodes whose stream ids are nearest: a node and one of its nearest tell
//! each other of the nodes nearest to the other.
//!
//! Invariant: each view has at most [`VIEW`] links, no two to one address. A link starts only at
//! the node to which its address has proved itself.

use std::{collections::BTreeMap, net::SocketAddr};

use rand::{RngExt, rngs::Xoshiro256PlusPlus, seq::SliceRandom};

use super::{message::GossipLink, sessions::SwarmKind};
use crate::{MILLISECOND, Nanos, SECOND};

/// The paper's figures: links in each view, links in an exchange, and the time between exchanges.
const VIEW: usize = 100;
const EXCHANGE: usize = 10;
const PERIOD: Nanos = 5 * SECOND;

/// After a start or a retune, gossip begins at this period and slows down to the usual one.
const FIRST_PERIOD: Nanos = 100 * MILLISECOND;

/// The longest period of a node that has yet to find a peer with its stream.
const SEARCH_PERIOD: Nanos = SECOND;

/// A node that has not answered in this time has left.
const ANSWER_TIME: Nanos = 2 * SECOND;

/// No link is older than this. It is also how long a node is remembered to have left.
const LINK_LIFE: Nanos = 1200 * SECOND;

/// A node with plenty of links still calls its `--join` addresses this often, to mend a partition.
const REJOIN: Nanos = 300 * SECOND;

const MAX_DEPARTED: usize = 1024;

#[derive(Debug, Clone, Copy)]
struct ViewEntry {
    address: SocketAddr,
    stream_id: u32,
    /// When it is to be dropped, which is [`LINK_LIFE`] after any node last heard from it.
    expires: Nanos,
}

/// An exchange that awaits its reply, and the links that were offered in it.
struct OpenExchange {
    with: SocketAddr,
    reply: SwarmKind,
    started: Nanos,
    offered: Vec<SocketAddr>,
}

pub type GossipMessage = (SocketAddr, SwarmKind, Vec<GossipLink>);

pub struct Overlay {
    join: Vec<SocketAddr>,
    stream_id: u32,
    random_view: Vec<ViewEntry>,
    similar_view: Vec<ViewEntry>,
    open: Vec<OpenExchange>,
    /// Nodes that have not answered. A link to one is taken only if it expires after this time.
    departed: BTreeMap<SocketAddr, Nanos>,
    period: Nanos,
    next_round: Nanos,
    next_join: Nanos,
    random: Xoshiro256PlusPlus,
}

impl Overlay {
    pub fn new(join: Vec<SocketAddr>, random: Xoshiro256PlusPlus) -> Self {
        Self {
            join,
            stream_id: 0,
            random_view: Vec::new(),
            similar_view: Vec::new(),
            open: Vec::new(),
            departed: BTreeMap::new(),
            period: FIRST_PERIOD,
            next_round: 0,
            next_join: 0,
            random,
        }
    }

    pub fn set_stream_id(&mut self, stream_id: u32) {
        self.stream_id = stream_id;
        self.period = FIRST_PERIOD;
        self.next_round = 0;
    }

    pub fn deadline(&self) -> Nanos {
        self.next_round
    }

    /// How many nodes it has links to.
    pub fn known(&self) -> usize {
        let is_extra = |entry: &&ViewEntry| position(&self.random_view, entry.address).is_none();
        self.random_view.len() + self.similar_view.iter().filter(is_extra).count()
    }

    /// The nodes of T-MAN's view, the nearest first, each with whether its stream id is the same.
    pub fn nearest(&self) -> impl Iterator<Item = (SocketAddr, bool)> {
        self.similar_view.iter().map(|entry| (entry.address, entry.stream_id == self.stream_id))
    }

    /// Never calls this address again. It is the node's own.
    pub fn exclude(&mut self, address: SocketAddr) {
        self.join.retain(|&join| join != address);
        self.drop_links(address, Nanos::MAX);
    }

    fn drop_links(&mut self, address: SocketAddr, expiring_by: Nanos) {
        self.random_view.retain(|entry| entry.address != address);
        self.similar_view.retain(|entry| entry.address != address);
        if self.departed.len() >= MAX_DEPARTED {
            self.departed.pop_first();
        }
        let known = self.departed.entry(address).or_default();
        *known = expiring_by.max(*known);
    }

    /// Notes a message from a node. True if it has changed its stream id.
    pub fn heard(&mut self, now: Nanos, address: SocketAddr, stream_id: u32) -> bool {
        let entry = ViewEntry { address, stream_id, expires: now + LINK_LIFE };
        let known = position(&self.similar_view, address).map(|at| self.similar_view[at].stream_id);
        self.add_random(entry, &mut Vec::new());
        self.add_similar(entry);
        known.is_some_and(|known| known != stream_id)
    }

    /// Takes a link into CYCLON's view. If that is full, it takes the place of one of `offered`.
    fn add_random(&mut self, entry: ViewEntry, offered: &mut Vec<SocketAddr>) {
        let view = &mut self.random_view;
        if refresh(view, entry) {
            return;
        } else if view.len() < VIEW {
            return view.push(entry);
        }
        let mut places = std::iter::from_fn(|| offered.pop());
        if let Some(place) = places.find_map(|address| position(view, address)) {
            view[place] = entry;
        }
    }

    /// Adds a link to T-MAN's view, which the next round sorts and cuts back.
    fn add_similar(&mut self, entry: ViewEntry) {
        if !refresh(&mut self.similar_view, entry) && self.similar_view.len() < 2 * VIEW {
            self.similar_view.push(entry);
        }
    }

    /// Starts a round of both protocols, if one is due. `is_stranger` names the nodes that are known
    /// to have another stream, whatever their ids say.
    pub fn poll(
        &mut self,
        now: Nanos,
        is_searching: bool,
        is_stranger: impl Fn(SocketAddr) -> bool,
    ) -> Vec<GossipMessage> {
        if now < self.next_round {
            return Vec::new();
        }
        let is_over = |exchange: &mut OpenExchange| now >= exchange.started + ANSWER_TIME;
        let unanswered: Vec<OpenExchange> = self.open.extract_if(.., is_over).collect();
        for OpenExchange { with, started, .. } in unanswered {
            let is_silent = |entry: &ViewEntry| entry.expires < started + LINK_LIFE;
            let views = self.random_view.iter().chain(&self.similar_view);
            if views.filter(|entry| entry.address == with).all(is_silent) {
                self.drop_links(with, started + LINK_LIFE);
            }
        }
        self.departed.retain(|_, &mut expires| now < expires);
        self.random_view.retain(|entry| now < entry.expires);
        for entry in self.random_view.clone() {
            self.add_similar(entry);
        }
        self.similar_view.retain(|entry| now < entry.expires);
        let own = self.stream_id;
        self.similar_view.sort_by_cached_key(|entry| {
            let (distance, age) = rank(entry, own);
            (distance.max(is_stranger(entry.address).into()), age)
        });
        self.similar_view.truncate(VIEW);

        let longest =
            if is_searching || self.random_view.is_empty() { SEARCH_PERIOD } else { PERIOD };
        self.period = (self.period + self.period / 4).min(longest);
        self.next_round =
            now + self.random.random_range(self.period * 9 / 10..self.period * 11 / 10);
        let mut messages = Vec::new();
        for with in self.shuffle_targets(now) {
            let links = self.random_links(now, with, EXCHANGE - 1);
            // The node that is called hands on a link to the caller in its place.
            let offered = links.iter().map(|link| link.address).chain([with]).collect();
            self.open.push(OpenExchange {
                with,
                reply: SwarmKind::ShuffleReply,
                started: now,
                offered,
            });
            messages.push((with, SwarmKind::Shuffle, links));
        }
        if !self.similar_view.is_empty() {
            let nearest = self.similar_view.len().min(EXCHANGE);
            let entry = self.similar_view[self.random.random_range(0..nearest)];
            let with = entry.address;
            let offered = Vec::new();
            self.open.push(OpenExchange {
                with,
                reply: SwarmKind::RankReply,
                started: now,
                offered,
            });
            messages.push((with, SwarmKind::Rank, self.nearest_links(now, with, entry.stream_id)));
        }
        messages
    }

    /// The node that was heard from least lately, and any `--join` address that is due a call.
    fn shuffle_targets(&mut self, now: Nanos) -> Vec<SocketAddr> {
        let is_idle = |entry: &&ViewEntry| self.open.iter().all(|open| open.with != entry.address);
        let oldest = self.random_view.iter().filter(is_idle).min_by_key(|entry| entry.expires);
        let mut targets = Vec::from_iter(oldest.map(|entry| entry.address));
        if self.random_view.len() < EXCHANGE || now >= self.next_join {
            self.next_join = now + REJOIN;
            let is_unknown = |&address: &SocketAddr| position(&self.random_view, address).is_none();
            targets.extend(self.join.iter().copied().filter(is_unknown));
        }
        targets
    }

    fn random_links(&mut self, now: Nanos, to: SocketAddr, count: usize) -> Vec<GossipLink> {
        self.random_view.shuffle(&mut self.random);
        let others = self.random_view.iter().filter(|entry| entry.address != to);
        others.take(count).map(|entry| link(now, entry)).collect()
    }

    fn nearest_links(&self, now: Nanos, to: SocketAddr, stream_id: u32) -> Vec<GossipLink> {
        let is_extra = |entry: &&ViewEntry| position(&self.similar_view, entry.address).is_none();
        let all = self.similar_view.iter().chain(self.random_view.iter().filter(is_extra));
        let mut others: Vec<&ViewEntry> = all.filter(|entry| entry.address != to).collect();
        others.sort_by_key(|entry| rank(entry, stream_id));
        others.into_iter().take(EXCHANGE).map(|entry| link(now, entry)).collect()
    }

    /// Takes the links in a message from a node with this stream id, and gives the reply to it.
    pub fn receive(
        &mut self,
        now: Nanos,
        (from, kind, links): GossipMessage,
        stream_id: u32,
    ) -> Option<GossipMessage> {
        let mut entries = Vec::new();
        let (reply, mut offered) = match kind {
            SwarmKind::Shuffle => {
                entries.push(ViewEntry { address: from, stream_id, expires: now + LINK_LIFE });
                let links = self.random_links(now, from, EXCHANGE);
                let offered = links.iter().map(|link| link.address).collect();
                (Some((from, SwarmKind::ShuffleReply, links)), offered)
            }
            SwarmKind::Rank => {
                let links = self.nearest_links(now, from, stream_id);
                (Some((from, SwarmKind::RankReply, links)), Vec::new())
            }
            _ => {
                let is_it = |open: &OpenExchange| open.with == from && open.reply == kind;
                let exchange = self.open.remove(self.open.iter().position(is_it)?);
                // Earlier calls to it may have been lost, but it is there.
                self.open.retain(|open| open.with != from || open.reply != kind);
                (None, exchange.offered)
            }
        };
        for link in links.into_iter().take(EXCHANGE).filter(|link| can_be_peer(link.address, from))
        {
            let expires = (now + LINK_LIFE).saturating_sub(Nanos::from(link.age) * SECOND);
            if expires > self.departed.get(&link.address).map_or(now, |&time| time.max(now)) {
                entries.push(ViewEntry {
                    address: link.address,
                    stream_id: link.stream_id,
                    expires,
                });
            }
        }
        for entry in entries {
            self.add_similar(entry);
            self.add_random(entry, &mut offered);
        }
        reply
    }
}

fn position(view: &[ViewEntry], address: SocketAddr) -> Option<usize> {
    view.iter().position(|entry| entry.address == address)
}

/// Keeps the newer of two links to one address. False if the view has none to it.
fn refresh(view: &mut [ViewEntry], entry: ViewEntry) -> bool {
    let Some(place) = position(view, entry.address) else { return false };
    if entry.expires >= view[place].expires {
        view[place] = entry;
    }
    true
}

/// The paper's proximity, and among equals the link that is newest.
fn rank(entry: &ViewEntry, stream_id: u32) -> (u32, Nanos) {
    (entry.stream_id.abs_diff(stream_id), Nanos::MAX - entry.expires)
}

/// The age is rounded up, so that a link does not grow younger as it is passed on.
fn link(now: Nanos, entry: &ViewEntry) -> GossipLink {
    let age = (now + LINK_LIFE - entry.expires).div_ceil(SECOND) as u16;
    GossipLink { address: entry.address, stream_id: entry.stream_id, age }
}

/// Whether an address in a message from `teller` can mean the same node here as it does there.
fn can_be_peer(address: SocketAddr, teller: SocketAddr) -> bool {
    let ip = address.ip().to_canonical();
    let is_one_host = !ip.is_multicast() && !ip.is_unspecified() && address.port() != 0;
    is_one_host && (!ip.is_loopback() || teller.ip().to_canonical().is_loopback())
}
