//! Signs and checks datagrams, and makes sure that a peer is at the address that it seems to be at.
//!
//! ```text
//! | "FECS" | version | kind | part | parts | node (4) | stream id (4) | counter (8) |
//! | echo (8) | cookie (8) | body | tag (16) |
//! ```
//!
//! Invariant: an address that has not sent back this node's cookie is sent only datagrams with no
//! body, and none of its own is obeyed. So a recorded datagram has no effect if it is sent again,
//! from another address, or after a restart.

use std::{collections::BTreeMap, net::SocketAddr};

use super::{
    SwarmOutput,
    message::{FieldReader, MAX_BODY, MAX_PARTS},
};
use crate::{
    MICROSECOND, MILLISECOND, Nanos, SECOND, frame::Address, repair::HmacKey, stats::SwarmTotals,
};

const START: [u8; 5] = *b"FECS\x01";
const TAG: usize = 16;

/// A cookie is good in the period in which it was made, and in the next.
const COOKIE_PERIOD: Nanos = 60 * SECOND;

/// A peer's cookie is used for this long after it came.
const COOKIE_USE: Nanos = 55 * SECOND;

/// Counters are remembered until every cookie that came with them is dead.
const MEMORY: Nanos = 2 * COOKIE_PERIOD;

/// A message waits this long for its address to be proved, and a hello is repeated this seldom.
const WAIT: Nanos = 2 * SECOND;
const HELLO_INTERVAL: Nanos = 200 * MILLISECOND;

const MAX_PEERS: usize = 16_384;
const MAX_WAITING: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SwarmKind {
    /// Asks for a cookie.
    Hello = 1,
    /// Gives one, in answer to a datagram that had none that is good.
    Challenge = 2,
    /// CYCLON's exchange.
    Shuffle = 3,
    ShuffleReply = 4,
    /// T-MAN's exchange.
    Rank = 5,
    RankReply = 6,
    Check = 7,
    Verdict = 8,
    Pull = 9,
    Push = 10,
}

impl SwarmKind {
    /// The kind of a datagram, without checking it.
    pub fn of(datagram: &[u8]) -> Option<Self> {
        use SwarmKind::*;
        let all =
            [Hello, Challenge, Shuffle, ShuffleReply, Rank, RankReply, Check, Verdict, Pull, Push];
        all.get(usize::from(*datagram.strip_prefix(&START)?.first()?).checked_sub(1)?).copied()
    }

    pub fn is_overlay(self) -> bool {
        (self as u8) < Self::Check as u8
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Envelope {
    pub kind: SwarmKind,
    /// Which of its message's datagrams this is, from 0, and how many there are.
    pub part: u8,
    pub parts: u8,
    /// Random, for each start of the sender.
    pub node: u32,
    pub stream_id: u32,
    pub counter: u64,
    /// The receiver's cookie for the sender, and the sender's for the receiver.
    pub echo: u64,
    pub cookie: u64,
}

impl Envelope {
    /// The bytes of a datagram that are not its body.
    pub const SIZE: usize = 40 + TAG;

    pub fn write(&self, body: &[u8], key: &HmacKey) -> Vec<u8> {
        let mut datagram = Vec::with_capacity(Self::SIZE + body.len());
        datagram.extend(START.into_iter().chain([self.kind as u8, self.part, self.parts]));
        datagram.extend([self.node, self.stream_id].map(u32::to_be_bytes).as_flattened());
        datagram
            .extend([self.counter, self.echo, self.cookie].map(u64::to_be_bytes).as_flattened());
        datagram.extend(body);
        datagram.extend(key.sign::<TAG>(&[&datagram]));
        datagram
    }

    /// Gives the envelope and the body, whether or not they are authentic.
    pub fn read(datagram: &[u8]) -> Option<(Self, &[u8])> {
        let kind = SwarmKind::of(datagram)?;
        let mut reader = FieldReader::new(datagram.split_last_chunk::<TAG>()?.0);
        let &[.., part, parts] = reader.array::<8>()?;
        let [node, stream_id] = [reader.u32()?, reader.u32()?];
        let [counter, echo, cookie] = [reader.u64()?, reader.u64()?, reader.u64()?];
        let body = reader.rest();
        let is_valid = part < parts && usize::from(parts) <= MAX_PARTS && body.len() <= MAX_BODY;
        is_valid
            .then_some((Self { kind, part, parts, node, stream_id, counter, echo, cookie }, body))
    }
}

/// The counters that one start of a peer has used.
struct CounterWindow {
    heard: Nanos,
    highest: u64,
    /// Bit `i` is set once counter `highest − i` has been used.
    used: u128,
}

impl CounterWindow {
    /// Marks a counter as used. Gives false if it already was, or is too old to tell.
    fn is_fresh(&mut self, counter: u64) -> bool {
        let distance = |from: u64, to: u64| to.saturating_sub(from).min(128) as u32;
        self.used = self.used.unbounded_shl(distance(self.highest, counter));
        self.highest = self.highest.max(counter);
        let bit = 1u128.unbounded_shl(distance(counter, self.highest)) & !self.used;
        self.used |= bit;
        bit != 0
    }
}

/// An address that has proved itself.
struct ProvedPeer {
    heard: Nanos,
    its_cookie: u64,
    next_counter: u64,
}

/// A message for an address that has yet to prove itself.
struct WaitingMessage {
    to: SocketAddr,
    since: Nanos,
    kind: SwarmKind,
    bodies: Vec<Vec<u8>>,
}

/// What came in a datagram.
pub enum Arrival<'a> {
    Message(Envelope, &'a [u8]),
    /// The node has sent a hello to an address of its own.
    OwnHello,
    Nothing,
}

pub struct PeerSessions {
    key: HmacKey,
    secret: HmacKey,
    node: u32,
    stream_id: u32,
    peers: BTreeMap<SocketAddr, ProvedPeer>,
    windows: BTreeMap<(SocketAddr, u32), CounterWindow>,
    waiting: Vec<WaitingMessage>,
    next_sweep: Nanos,
}

impl PeerSessions {
    pub fn new(key: HmacKey, seed: &[u8]) -> Self {
        let secret = HmacKey::new(seed);
        Self {
            key,
            node: u32::from_be_bytes(secret.sign(&[b"node"])),
            secret,
            stream_id: 0,
            peers: BTreeMap::new(),
            windows: BTreeMap::new(),
            waiting: Vec::new(),
            next_sweep: 0,
        }
    }

    pub fn set_stream_id(&mut self, stream_id: u32) {
        self.stream_id = stream_id;
    }

    fn cookie(&self, period: u64, peer: SocketAddr) -> u64 {
        let address = Address::from(peer.ip()).0.to_be_bytes();
        let parts = [&period.to_be_bytes()[..], &address, &peer.port().to_be_bytes()];
        u64::from_be_bytes(self.secret.sign(&parts))
    }

    fn envelope(&self, now: Nanos, to: SocketAddr, kind: SwarmKind, echo: u64) -> Envelope {
        let Self { node, stream_id, .. } = *self;
        let cookie = self.cookie(now / COOKIE_PERIOD, to);
        Envelope { kind, part: 0, parts: 1, node, stream_id, counter: 0, echo, cookie }
    }

    fn emit(&self, to: SocketAddr, envelope: Envelope, body: &[u8], out: &mut SessionOutput) {
        let datagram = envelope.write(body, &self.key);
        let counters = &mut out.totals.swarm;
        match envelope.kind.is_overlay() {
            true => counters.overlay_sent_bytes += datagram.len() as u64,
            false => counters.repair_sent_bytes += datagram.len() as u64,
        }
        out.output.message(to, &datagram);
    }

    /// Sends a message, with a body for each datagram. If the address has not proved itself, this
    /// sends a hello, and the message follows the answer.
    pub fn send(
        &mut self,
        now: Nanos,
        to: SocketAddr,
        kind: SwarmKind,
        bodies: Vec<Vec<u8>>,
        out: &mut SessionOutput,
    ) {
        let Some(peer) = self.peers.get_mut(&to).filter(|peer| now < peer.heard + COOKIE_USE)
        else {
            self.waiting.retain(|message| now < message.since + WAIT);
            if self.waiting.len() == MAX_WAITING {
                return out.totals.control.over_limit += 1;
            }
            let earlier = self.waiting.iter().rfind(|message| message.to == to);
            let since = earlier.map(|message| message.since).filter(|at| now < at + HELLO_INTERVAL);
            if since.is_none() {
                self.emit(to, self.envelope(now, to, SwarmKind::Hello, 0), &[], out);
            }
            let since = since.unwrap_or(now);
            return self.waiting.push(WaitingMessage { to, since, kind, bodies });
        };
        let first = peer.next_counter;
        let parts = bodies.len().min(MAX_PARTS) as u8;
        peer.next_counter += u64::from(parts);
        let echo = peer.its_cookie;
        let envelope = Envelope { parts, ..self.envelope(now, to, kind, echo) };
        for (part, body) in (0..parts).zip(&bodies) {
            self.emit(
                to,
                Envelope { part, counter: first + u64::from(part), ..envelope },
                body,
                out,
            );
        }
    }

    pub fn receive<'a>(
        &mut self,
        now: Nanos,
        from: SocketAddr,
        datagram: &'a [u8],
        out: &mut SessionOutput,
    ) -> Arrival<'a> {
        let Some((envelope, body)) = Envelope::read(datagram) else {
            out.totals.control.malformed += 1;
            return Arrival::Nothing;
        };
        let (signed, tag) = datagram.split_at(datagram.len() - TAG);
        if !self.key.verify(&[signed], tag) {
            out.totals.control.unauthenticated += 1;
            return Arrival::Nothing;
        }
        match envelope.kind.is_overlay() {
            true => out.totals.swarm.overlay_received_bytes += datagram.len() as u64,
            false => out.totals.swarm.repair_received_bytes += datagram.len() as u64,
        }
        if envelope.node == self.node {
            return Arrival::OwnHello;
        }
        let period = now / COOKIE_PERIOD;
        let is_echo = |period| envelope.echo == self.cookie(period, from);
        if !is_echo(period) && !is_echo(period.wrapping_sub(1)) {
            out.totals.control.challenged += 1;
            if envelope.kind != SwarmKind::Challenge {
                let challenge = self.envelope(now, from, SwarmKind::Challenge, envelope.cookie);
                self.emit(from, challenge, &[], out);
            }
            return Arrival::Nothing;
        }
        if !self.admit(now, from, &envelope, out.totals) {
            return Arrival::Nothing;
        }
        let messages: Vec<_> = self.waiting.extract_if(.., |message| message.to == from).collect();
        for message in messages.into_iter().filter(|message| now < message.since + WAIT) {
            self.send(now, from, message.kind, message.bodies, out);
        }
        match envelope.kind {
            SwarmKind::Hello | SwarmKind::Challenge => Arrival::Nothing,
            _ => Arrival::Message(envelope, body),
        }
    }

    /// Notes a datagram from an address that has proved itself, unless it has come before.
    fn admit(
        &mut self,
        now: Nanos,
        from: SocketAddr,
        envelope: &Envelope,
        totals: &mut SwarmTotals,
    ) -> bool {
        if now >= self.next_sweep {
            self.peers.retain(|_, peer| now < peer.heard + MEMORY);
            self.windows.retain(|_, window| now < window.heard + MEMORY);
            self.next_sweep = now + 10 * SECOND;
        }
        let name = (from, envelope.node);
        if self.windows.len() >= MAX_PEERS && !self.windows.contains_key(&name) {
            totals.control.over_limit += 1;
            return false;
        }
        let unused = CounterWindow { heard: now, highest: 0, used: 0 };
        let window = self.windows.entry(name).or_insert(unused);
        // A challenge has no counter, since its sender keeps nothing for an unproved address.
        if envelope.kind != SwarmKind::Challenge && !window.is_fresh(envelope.counter) {
            totals.control.replayed += 1;
            return false;
        }
        window.heard = now;
        // Counters start from the clock, so they rise even if the peer has been forgotten.
        let new = ProvedPeer { heard: now, its_cookie: 0, next_counter: now / MICROSECOND };
        let peer = self.peers.entry(from).or_insert(new);
        peer.heard = now;
        peer.its_cookie = envelope.cookie;
        totals.control.accepted += 1;
        true
    }
}

/// Where datagrams go, and where they are counted.
pub struct SessionOutput<'a> {
    pub output: &'a mut dyn SwarmOutput,
    pub totals: &'a mut SwarmTotals,
}
