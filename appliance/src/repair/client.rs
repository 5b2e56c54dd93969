//! The client's end of the protocol, for all of a worker's flows: a session with the server, the
//! queries that are open, and for a peer its neighbours.
//!
//! A client begins with version 1, whose answers go to the group. It sends the queries of version 2
//! only while the server's replies offer unicast, so either end may be of an earlier release.

use std::{collections::BTreeMap, net::SocketAddr};

use super::{
    Answer, CallBody, HmacKey, Outbox, PeerConfig, Query, Remote,
    caller::{Caller, follow},
    message::{
        self, AnswerMode, MAX_ITEMS, MessageHeader, MessageItem, MessageKind, Offer, QueryFailure,
    },
    peer::PeerState,
    queries::{OpenQuery, QueryRoute, QueryTable},
    unicast::{self, Addressed, NeighbourList},
};
use crate::{MILLISECOND, Nanos, SECOND, frame::FlowKey, stats::ControlCounters};

/// How often to call until the session is open.
const OPENING_INTERVAL: Nanos = 20 * MILLISECOND;

/// A server that answers by unicast may have very many clients, so it is asked for a reply only
/// this often, or when it seems to have failed.
const REPLY_INTERVAL: Nanos = 3 * SECOND;

#[derive(Debug, Clone)]
pub struct ClientConfig {
    pub server: SocketAddr,
    pub key: HmacKey,
    /// A random key, from which the numbers of sessions and queries are made. They tell this client
    /// from all others and from its own earlier runs, and nobody else can guess them.
    pub secret: HmacKey,
    /// Which worker this is, and how many there are.
    pub worker: u8,
    pub workers: usize,
    pub peer: Option<PeerConfig>,
}

/// Makes the numbers of sessions and queries. Their last byte says which worker they belong to.
struct IdSource {
    secret: HmacKey,
    worker: u8,
    count: u64,
}

impl IdSource {
    fn next(&mut self) -> u64 {
        self.count += 1;
        let mut bytes: [u8; 8] =
            self.secret.sign(&[b"id", &[self.worker], &self.count.to_be_bytes()]);
        bytes[7] = self.worker;
        u64::from_be_bytes(bytes)
    }
}

/// An answer that has been accepted, with its query and the time at which that was sent.
#[derive(Debug)]
pub struct ArrivedAnswer<'a> {
    pub answer: Answer<'a>,
    pub flow: FlowKey,
    pub query: Query,
    pub sent: Nanos,
}

/// What a datagram on the client's socket leaves for the stage to do.
#[derive(Debug)]
pub enum ClientEvent<'a> {
    /// Give this repair to its flow.
    Answer(ArrivedAnswer<'a>),
    /// Answer this query, to this address, which has proved that it asked.
    Query(Remote, Query),
}

pub struct RepairClient {
    key: HmacKey,
    workers: usize,
    ids: IdSource,
    server: Caller,
    offer: Offer,
    items: Vec<MessageItem>,
    /// An estimate of the shortest time from a request to its parity, which takes the media's path.
    answer_time: Nanos,
    queries: QueryTable,
    /// The flow that has each stream of parity.
    streams: BTreeMap<u32, FlowKey>,
    peer: Option<PeerState>,
}

impl RepairClient {
    pub fn new(config: ClientConfig) -> Self {
        let peer = PeerState::new(&config);
        let ClientConfig { server, key, secret, worker, workers, .. } = config;
        let mut ids = IdSource { secret, worker, count: 0 };
        Self {
            key,
            workers,
            server: Caller::new(server, ids.next()),
            ids,
            offer: Offer::default(),
            items: Vec::new(),
            answer_time: 0,
            queries: QueryTable::default(),
            streams: BTreeMap::new(),
            peer,
        }
    }

    pub fn key(&self) -> &HmacKey {
        &self.key
    }

    /// What the server offered in its last reply.
    pub fn offer(&self) -> Offer {
        self.offer
    }

    pub fn peer(&self) -> Option<&PeerState> {
        self.peer.as_ref()
    }

    /// Whether a request for this stream's parity could still bring any.
    pub fn has_source(&self, now: Nanos, stream: Option<u32>) -> bool {
        self.server.is_alive(now)
            || stream.is_some_and(|own| !self.neighbours(now, own, true).is_empty())
    }

    /// Whether the session is open, so that the server would act on a request.
    pub fn is_ready(&self, now: Nanos) -> bool {
        self.server.is_ready(now)
    }

    /// Whether the session has yet to open, and it is time to call again.
    pub fn should_call_again(&self, now: Nanos) -> bool {
        self.server.should_try_again(now, OPENING_INTERVAL)
    }

    pub fn reply_time(&self) -> Nanos {
        self.server.reply_time()
    }

    pub fn round_trip(&self) -> Nanos {
        self.reply_time().max(self.answer_time)
    }

    pub fn note_answer(&mut self, delay: Nanos) {
        follow(&mut self.answer_time, delay);
    }

    pub fn push(&mut self, item: MessageItem) {
        self.items.push(item);
    }

    /// Tells a server that tracks peers that this one watches a stream. Gives whether it does so.
    pub fn watch(&mut self, stream: u32, flow: &FlowKey) -> bool {
        let Some(peer) = &self.peer else { return false };
        self.streams.insert(stream, *flow);
        let is_tracked = self.offer.mode.has_peers();
        self.items.extend(
            is_tracked.then(|| message::watch(stream, peer.neighbourhood().version(stream))),
        );
        is_tracked
    }

    pub fn leave(&mut self, now: Nanos, stream: u32) {
        if self.streams.remove(&stream).is_some() && self.offer.mode.has_peers() {
            self.items.push(message::leave(stream));
        }
        if self.server.is_alive(now) {
            self.drop_unwatched_tables();
        }
    }

    /// This is done only while the server is there to send a table again.
    fn drop_unwatched_tables(&mut self) {
        if let Some(peer) = &mut self.peer {
            let has_peers = self.offer.mode.has_peers();
            peer.neighbourhood_mut()
                .retain_tables(|own| has_peers && self.streams.contains_key(&own));
        }
    }

    /// The flow that has this stream of parity, at a peer.
    pub fn flow_of(&self, stream: u32) -> Option<&FlowKey> {
        self.streams.get(&stream)
    }

    /// See [`super::neighbours::Neighbourhood::usable`].
    pub fn neighbours(&self, now: Nanos, stream: u32, no_choice: bool) -> NeighbourList {
        let peer = self.peer.as_ref().filter(|_| self.offer.mode.has_peers());
        peer.map(|peer| peer.neighbourhood().usable(now, stream, no_choice)).unwrap_or_default()
    }

    /// Gives a query its id, and sends it. A server that `may_be_dead` is asked for a reply too.
    pub fn ask(
        &mut self,
        mut open: OpenQuery,
        may_be_dead: bool,
        outbox: &mut Outbox,
        counters: &mut ControlCounters,
    ) {
        if !self.queries.has_room() {
            counters.over_limit += 1;
            return;
        }
        let now = open.sent;
        open.query.id = self.ids.next();
        open.query.may_refer = open.route == QueryRoute::Referred;
        if let Some(peer) = self.peer.as_mut().filter(|_| open.query.may_refer) {
            peer.referrals_mut().note_query();
        }
        if let (QueryRoute::Direct(addresses), Some(peer)) = (&mut open.route, &mut self.peer) {
            peer.neighbourhood_mut().ask(now, open.query, addresses, &self.key, outbox);
        } else {
            let is_sent = self.server.query(now, &open.query, may_be_dead, &self.key, outbox);
            counters.over_limit += u64::from(!is_sent);
        }
        self.queries.insert(open);
    }

    /// Notes that the holder of one share of a query has sent bytes that were not the encoder's.
    pub fn note_wrong_answer(&mut self, now: Nanos, id: u64, share: u8) {
        if let Some((open, peer)) = self.queries.get(id).zip(self.peer.as_mut()) {
            blame(now, open, (1 << share, true), peer, &mut self.items);
        }
    }

    #[inline]
    pub fn flush(&mut self, now: Nanos, outbox: &mut Outbox, counters: &mut ControlCounters) {
        let Self { queries, peer, items, key, ids, server, offer, .. } = self;
        queries.judge(now, |open, shares| {
            if let Some(peer) = peer {
                blame(now, open, (shares, false), peer, items);
            }
        });
        if let Some(peer) = peer {
            peer.neighbourhood_mut().maintain(now, || ids.next(), key, outbox, counters);
        }
        for items in items.chunks(MAX_ITEMS) {
            let wants_reply =
                offer.mode == AnswerMode::Group || server.is_in_doubt(now, REPLY_INTERVAL);
            counters.over_limit += u64::from(!server.call(now, items, wants_reply, key, outbox));
        }
        items.clear();
    }

    /// Takes a datagram that came to the client's socket. The workers of a peer share that socket,
    /// and each takes what is addressed to it.
    pub fn receive<'a>(
        &mut self,
        now: Nanos,
        from: Remote,
        bytes: &'a [u8],
        outbox: &mut Outbox,
        counters: &mut ControlCounters,
    ) -> Option<ClientEvent<'a>> {
        match (Addressed::peek(bytes), &mut self.peer) {
            (
                Addressed::Reply(worker) | Addressed::Push(worker) | Addressed::Answer(worker),
                Some(_),
            ) if usize::from(worker) % self.workers != usize::from(self.ids.worker) => None,
            (Addressed::Answer(_), _) => {
                let answer =
                    Answer::read(bytes, &self.key).map_err(|error| error.count(counters)).ok()?;
                let open =
                    self.queries.accept(now, &answer, unicast::fingerprint(bytes), counters)?;
                let OpenQuery { flow, query, sent, .. } = *open;
                Some(ClientEvent::Answer(ArrivedAnswer { answer, flow, query, sent }))
            }
            (Addressed::Push(_), Some(peer)) => {
                let watches = |stream| self.streams.contains_key(&stream);
                let (requester, query) =
                    peer.push(now, bytes, (self.server.session(), &self.key), watches, counters)?;
                Some(ClientEvent::Query(requester.into(), query))
            }
            (Addressed::Call, Some(peer)) => match peer.call(now, from, bytes, outbox, counters)? {
                CallBody::Query(query) => Some(ClientEvent::Query(from, query)),
                CallBody::Items(_) => None,
            },
            _ => {
                self.reply(now, bytes, counters);
                None
            }
        }
    }

    fn reply(&mut self, now: Nanos, bytes: &[u8], counters: &mut ControlCounters) {
        match MessageHeader::read(bytes, &[MessageKind::Reply], &self.key) {
            Err(error) => error.count(counters),
            Ok((reply, _)) if reply.session == self.server.session() => {
                self.offer = self.server.receive(now, &reply, counters).unwrap_or(self.offer);
                self.drop_unwatched_tables();
            }
            Ok((reply, _)) => {
                let peer = self.peer.as_mut();
                let is_known =
                    peer.is_some_and(|own| own.neighbourhood_mut().receive(now, &reply, counters));
                counters.replayed += u64::from(!is_known);
            }
        }
    }
}

/// Puts the failure of some of a query's shares down to their peers. Only the server knows which
/// peers a referred query went to, so it gets a report.
fn blame(
    now: Nanos,
    open: &OpenQuery,
    (shares, was_wrong): (u16, bool),
    peer: &mut PeerState,
    items: &mut Vec<MessageItem>,
) {
    match &open.route {
        QueryRoute::Server => {}
        QueryRoute::Referred => {
            if shares == u16::MAX {
                peer.referrals_mut().note_failure(now, false);
            }
            let id = (open.query.id >> 32) as u32;
            items.push(message::failure(QueryFailure {
                stream: open.query.block.0,
                id,
                shares,
                was_wrong,
            }));
        }
        QueryRoute::Direct(addresses) => {
            for (_, &address) in
                addresses.iter().enumerate().filter(|(at, _)| shares >> at & 1 == 1)
            {
                peer.neighbourhood_mut().note_failure(now, address, was_wrong);
            }
        }
    }
}
