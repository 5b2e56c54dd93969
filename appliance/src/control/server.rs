//! The encoder's end: which datagrams are to be obeyed.
//!
//! A call is obeyed once, and only from an address that has shown it can receive. So a recorded
//! call is worth nothing from another address, or later, or after a restart.

use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;
use fecwire_codec::Request;
use foldhash::HashMap;

use super::{
    Claims, Key,
    message::{self, Cookie, Fault, Header, Kind},
    rtcp,
};
use crate::{Nanos, SECOND, flow::Prefix, frame::Address, report::Control, stage::Outbox};

/// A cookie opens a session for this long. That is less than a session is remembered for.
const COOKIE_LIFE: Nanos = 2 * SECOND;
const SESSION_LIFE: Nanos = 10 * SECOND;
const MAX_SESSIONS: usize = 16_384;

/// What one datagram can ask for.
type Orders = ArrayVec<Order, 128>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Order {
    Supply(Request),
    Report { stream: u32, loss: f64 },
    Retransmit { ssrc: u32, sequence: u16 },
}

impl Order {
    /// The SSRC that names its flow: the parity's, or for a retransmission the media's.
    pub fn ssrc(&self) -> u32 {
        match *self {
            Self::Supply(Request { block: (ssrc, _), .. })
            | Self::Report { stream: ssrc, .. }
            | Self::Retransmit { ssrc, .. } => ssrc,
        }
    }
}

/// Whom a server answers, and how.
#[derive(Debug, Clone)]
pub struct Terms {
    pub listen: SocketAddr,
    pub key: Option<Key>,
    /// Signs cookies. It is random, and dies with the process.
    pub secret: Key,
    pub nack_allow: Vec<Prefix>,
    pub rtx_payload_type: u8,
    /// `None` answers to the port that the NACK came from.
    pub rtx_port: Option<u16>,
    pub replies: bool,
    pub claims: Claims,
}

struct Session {
    heard: Nanos,
    highest: u64,
    /// Bit `i` is set once counter `highest − i` has been used.
    used: u64,
}

impl Session {
    fn is_fresh(&mut self, counter: u64) -> bool {
        if counter > self.highest {
            self.used = self.used.unbounded_shl((counter - self.highest).min(64) as u32);
            self.highest = counter;
        }
        let bit = 1u64.unbounded_shl((self.highest - counter).min(64) as u32) & !self.used;
        self.used |= bit;
        bit != 0
    }
}

pub struct Server {
    terms: Terms,
    sessions: HashMap<(SocketAddr, u64), Session>,
    swept: Nanos,
}

impl Server {
    pub fn new(terms: Terms) -> Self {
        Self { terms, sessions: HashMap::default(), swept: 0 }
    }

    pub fn claims(&self) -> &Claims {
        &self.terms.claims
    }

    pub fn receive(
        &mut self,
        now: Nanos,
        from: SocketAddr,
        bytes: &[u8],
        outbox: &mut Outbox,
        counters: &mut Control,
    ) -> Orders {
        let (mut orders, mut own) = (Orders::new(), Control::default());
        if !rtcp::looks_like_rtcp(bytes) {
            self.call(now, from, bytes, (&mut orders, outbox), &mut own);
        } else if !self.terms.nack_allow.iter().any(|prefix| prefix.contains(from.ip().into())) {
            own.not_allowed += 1;
        } else {
            let keep = |ssrc, sequence| {
                own.over_limit +=
                    u64::from(orders.try_push(Order::Retransmit { ssrc, sequence }).is_err());
            };
            if rtcp::nacks(bytes, keep).is_some() {
                own.accepted += 1;
            } else {
                own.malformed += 1;
                orders.clear();
            }
        }
        if self.terms.replies {
            *counters += own;
        }
        orders
    }

    fn call(
        &mut self,
        now: Nanos,
        from: SocketAddr,
        bytes: &[u8],
        (orders, outbox): (&mut Orders, &mut Outbox),
        counters: &mut Control,
    ) {
        let Self { terms: Terms { key, secret, replies, .. }, sessions, swept } = self;
        let read = key
            .as_ref()
            .ok_or(Fault::Unauthenticated)
            .and_then(|key| Ok((key, Header::read(bytes, Kind::Call, key)?)));
        let (key, (header, items)) = match read {
            Ok(message) => message,
            Err(Fault::Malformed) => return counters.malformed += 1,
            Err(Fault::Unauthenticated) => return counters.unauthenticated += 1,
        };
        if now >= *swept + SECOND {
            sessions.retain(|_, session| now < session.heard + SESSION_LIFE);
            *swept = now;
        }
        let (name, issued) =
            ((from, header.session), u64::from_be_bytes(header.cookie.as_chunks().0[0]));
        let (address, port) = (Address::from(from.ip()).0.to_be_bytes(), from.port().to_be_bytes());
        let caller = [&address[..], &port, &header.session.to_be_bytes()];
        let is_proven = || {
            now.saturating_sub(issued) < COOKIE_LIFE
                && secret.verify(
                    &[caller[0], caller[1], caller[2], &header.cookie[..8]],
                    &header.cookie[8..],
                )
        };
        let has_room = sessions.len() < MAX_SESSIONS;
        let obeyed = match sessions.get_mut(&name) {
            Some(session) => {
                if !session.is_fresh(header.counter) {
                    return counters.replayed += 1;
                }
                session.heard = now;
                true
            }
            None if !is_proven() => false,
            None if !has_room => return counters.over_limit += 1,
            None => sessions
                .insert(name, Session { heard: now, highest: header.counter, used: !0 })
                .is_none(),
        };
        if obeyed {
            counters.accepted += 1;
            orders.extend(items.iter().filter_map(message::order));
        } else {
            counters.challenged += 1;
        }
        if *replies {
            let (mut cookie, time): (Cookie, _) = ([0; 16], now.to_be_bytes());
            cookie[..8].copy_from_slice(&time);
            cookie[8..]
                .copy_from_slice(&secret.sign::<8>(&[caller[0], caller[1], caller[2], &time]));
            // No longer than the call, so that it amplifies nothing.
            let reply = Header { kind: Kind::Reply, cookie, ..header };
            counters.over_limit +=
                u64::from(!reply.write(&[], key, |parts| outbox.send(from, parts)));
        }
    }

    /// False if it could not be sent.
    pub fn retransmit(
        &self,
        asker: SocketAddr,
        packet: &[u8],
        sequence: u16,
        outbox: &mut Outbox,
    ) -> bool {
        let (address, port): (IpAddr, _) =
            (asker.ip(), self.terms.rtx_port.unwrap_or(asker.port()));
        let send = |parts: &[&[u8]]| outbox.send((address, port).into(), parts);
        rtcp::retransmission(packet, (self.terms.rtx_payload_type, sequence), send) == Some(true)
    }
}
