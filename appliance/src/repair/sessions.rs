//! The called end of a session, at a server or at a peer.
//!
//! A call is accepted only once, and only from an address that has sent back a cookie, which shows
//! that it can receive. A recorded call therefore has no effect if it is sent again, from another
//! address, or after a restart.

use std::net::SocketAddr;

use foldhash::HashMap;

use super::{
    HmacKey, Outbox, Query, Remote, RepairRole,
    message::{self, Cookie, MessageError, MessageHeader, MessageItem, MessageKind, Offer},
};
use crate::{Nanos, SECOND, frame::Address, stats::ControlCounters};

/// A cookie can open a session for this long. Sessions are remembered for longer, so an old cookie
/// cannot reopen one whose counters have been forgotten.
const COOKIE_LIFE: Nanos = 2 * SECOND;
const SESSION_LIFE: Nanos = 10 * SECOND;

struct SessionState {
    heard: Nanos,
    highest: u64,
    /// Bit `i` is set once counter `highest − i` has been used.
    used: u64,
}

impl SessionState {
    /// Marks a counter as used. Gives false if it already was, or is too old to tell.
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

#[derive(Debug, Clone)]
pub struct SessionConfig {
    pub role: RepairRole,
    pub key: HmacKey,
    /// The key that signs cookies. It is random, and each run of the process has a new one.
    pub secret: HmacKey,
    pub max_sessions: usize,
    /// What callers that can take unicast are told.
    pub offer: Offer,
    /// Whether this worker is the one that replies to calls.
    pub replies: bool,
}

/// What an accepted message holds.
#[derive(Debug, Clone, Copy)]
pub enum CallBody<'a> {
    Items(&'a [MessageItem]),
    Query(Query),
}

pub struct SessionTable {
    config: SessionConfig,
    sessions: HashMap<(SocketAddr, u64), SessionState>,
    swept: Nanos,
}

impl SessionTable {
    pub fn new(config: SessionConfig) -> Self {
        Self { config, sessions: HashMap::default(), swept: 0 }
    }

    /// The cookie that this caller was given, or is to be given, at the time `issued`.
    fn with_cookie_parts<T>(
        from: SocketAddr,
        session: u64,
        issued: Nanos,
        then: impl FnOnce(&[&[u8]]) -> T,
    ) -> T {
        let address = Address::from(from.ip()).0.to_be_bytes();
        then(&[&address, &from.port().to_be_bytes(), &session.to_be_bytes(), &issued.to_be_bytes()])
    }

    fn is_proven(&self, now: Nanos, from: SocketAddr, header: &MessageHeader) -> bool {
        let issued = u64::from_be_bytes(header.cookie.as_chunks().0[0]);
        let verify = |parts: &[&[u8]]| self.config.secret.verify(parts, &header.cookie[8..]);
        now.saturating_sub(issued) < COOKIE_LIFE
            && Self::with_cookie_parts(from, header.session, issued, verify)
    }

    fn cookie(&self, now: Nanos, from: SocketAddr, session: u64) -> Cookie {
        let sign = |parts: &[&[u8]]| self.config.secret.sign::<8>(parts);
        let mut cookie = [0; 16];
        cookie[..8].copy_from_slice(&now.to_be_bytes());
        cookie[8..].copy_from_slice(&Self::with_cookie_parts(from, session, now, sign));
        cookie
    }

    fn read<'a>(&self, bytes: &'a [u8]) -> Result<(MessageHeader, CallBody<'a>), MessageError> {
        let kinds = [MessageKind::Call, MessageKind::Query];
        let (header, body) = MessageHeader::read(bytes, &kinds, &self.config.key)?;
        let body = match header.kind {
            MessageKind::Query => {
                CallBody::Query(Query::read(body).ok_or(MessageError::Malformed)?)
            }
            _ => CallBody::Items(body.as_chunks().0),
        };
        Ok((header, body))
    }

    /// Takes a call or a query, counts it, and replies where that is due. Gives what it holds if it
    /// is to be obeyed.
    pub fn receive<'a>(
        &mut self,
        now: Nanos,
        from: Remote,
        bytes: &'a [u8],
        outbox: &mut Outbox,
        counters: &mut ControlCounters,
    ) -> Option<(MessageHeader, CallBody<'a>)> {
        let (header, body) = self.read(bytes).map_err(|error| error.count(counters)).ok()?;
        if now >= self.swept + SECOND {
            self.sessions.retain(|_, session| now < session.heard + SESSION_LIFE);
            self.swept = now;
        }
        let name = (from.address, header.session);
        let is_accepted = if let Some(session) = self.sessions.get_mut(&name) {
            if !session.is_fresh(header.counter) {
                counters.replayed += 1;
                return None;
            }
            session.heard = now;
            true
        } else if !self.is_proven(now, from.address, &header) {
            false
        } else if self.sessions.len() >= self.config.max_sessions {
            counters.over_limit += 1;
            return None;
        } else {
            self.sessions
                .insert(name, SessionState { heard: now, highest: header.counter, used: !0 });
            true
        };
        counters.accepted += u64::from(is_accepted);
        counters.challenged += u64::from(!is_accepted);
        let wants_reply = header.flags[0] & message::NO_REPLY == 0;
        if self.config.replies && (wants_reply || !is_accepted) {
            let takes_unicast = header.flags[0] & message::TAKES_UNICAST != 0;
            let flags = if takes_unicast { self.config.offer.flags(!is_accepted) } else { [0; 2] };
            let cookie = self.cookie(now, from.address, header.session);
            // The reply is no longer than the call, so it cannot be used to amplify an attack.
            let reply = MessageHeader { kind: MessageKind::Reply, flags, cookie, ..header };
            let SessionConfig { role, key, .. } = &self.config;
            let is_sent = reply.write(&[], key, |parts| outbox.send(*role, from, parts));
            counters.over_limit += u64::from(!is_sent);
        }
        is_accepted.then_some((header, body))
    }
}
