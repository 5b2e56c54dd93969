//! The server's end of the protocol: it turns authentic datagrams into commands for the stage.
//!
//! A call is accepted only once, and only from an address that has sent back a cookie, which shows
//! that it can receive. A recorded call therefore has no effect if it is sent again, from another
//! address, or after a restart.

use std::net::SocketAddr;

use fecwire_codec::Request;
use foldhash::HashMap;

use super::{
    HmacKey, Outbox, Remote, RepairRole, RtxConfig, SsrcRegistry,
    message::{self, Cookie, MessageError, MessageHeader, MessageKind},
    rtcp,
};
use crate::{
    Nanos, SECOND,
    frame::{Address, Prefix},
    stats::ControlCounters,
};

/// A cookie can open a session for this long. Sessions are remembered for longer, so an old cookie
/// cannot reopen one whose counters have been forgotten.
const COOKIE_LIFE: Nanos = 2 * SECOND;
const SESSION_LIFE: Nanos = 10 * SECOND;
const MAX_SESSIONS: usize = 16_384;

/// The most packets that one datagram's NACKs can name: half of all sequence numbers.
const MAX_NACKED: usize = 1 << 15;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RepairCommand {
    Supply(Request),
    Report { stream: u32, loss: f64 },
}

/// What one datagram asks for.
#[derive(Debug, Default)]
pub struct Demands {
    pub commands: Vec<RepairCommand>,
    /// The SSRC and sequence number of each packet to retransmit.
    pub nacked: Vec<(u32, u16)>,
}

/// Whom a server answers, and how.
#[derive(Debug, Clone)]
pub struct ServerConfig {
    pub listen: SocketAddr,
    pub key: Option<HmacKey>,
    /// The key that signs cookies. It is random, and each run of the process has a new one.
    pub secret: HmacKey,
    pub nack_allow: Vec<Prefix>,
    /// Further ports on the address of `listen`, each for the NACKs of some of the flows.
    pub nack_ports: Vec<u16>,
    pub rtx: RtxConfig,
    /// Whether this worker is the one that replies to calls and counts them.
    pub replies: bool,
    pub registry: SsrcRegistry,
}

struct Session {
    heard: Nanos,
    highest: u64,
    /// Bit `i` is set once counter `highest − i` has been used.
    used: u64,
}

impl Session {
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

pub struct RepairServer {
    config: ServerConfig,
    sessions: HashMap<(SocketAddr, u64), Session>,
    swept: Nanos,
}

impl RepairServer {
    pub fn new(config: ServerConfig) -> Self {
        Self { config, sessions: HashMap::default(), swept: 0 }
    }

    pub fn config(&self) -> &ServerConfig {
        &self.config
    }

    /// Fills `demands` with what a datagram asks for, if it is to be obeyed.
    pub fn receive(
        &mut self,
        now: Nanos,
        from: Remote,
        bytes: &[u8],
        demands: &mut Demands,
        outbox: &mut Outbox,
        counters: &mut ControlCounters,
    ) {
        let Demands { commands, nacked } = demands;
        commands.clear();
        nacked.clear();
        let address = from.address.ip().into();
        let mut own = ControlCounters::default();
        if !rtcp::looks_like_rtcp(bytes) {
            self.call(now, from, bytes, commands, outbox, &mut own);
        } else if !self.config.nack_allow.iter().any(|prefix| prefix.contains(address)) {
            own.not_allowed += 1;
        } else {
            let keep = |ssrc, sequence| match nacked.len() {
                MAX_NACKED => own.over_limit += 1,
                _ => nacked.push((ssrc, sequence)),
            };
            if rtcp::nacks(bytes, keep).is_some() {
                own.accepted += 1;
            } else {
                own.malformed += 1;
                nacked.clear();
            }
        }
        if self.config.replies {
            *counters += own;
        }
    }

    fn call(
        &mut self,
        now: Nanos,
        from: Remote,
        bytes: &[u8],
        commands: &mut Vec<RepairCommand>,
        outbox: &mut Outbox,
        counters: &mut ControlCounters,
    ) {
        let Self { config: ServerConfig { key, secret, replies, .. }, sessions, swept } = self;
        let read = key
            .as_ref()
            .ok_or(MessageError::Unauthenticated)
            .and_then(|key| Ok((key, MessageHeader::read(bytes, MessageKind::Call, key)?)));
        let (key, (header, items)) = match read {
            Ok(message) => message,
            Err(MessageError::Malformed) => return counters.malformed += 1,
            Err(MessageError::Unauthenticated) => return counters.unauthenticated += 1,
        };
        if now >= *swept + SECOND {
            sessions.retain(|_, session| now < session.heard + SESSION_LIFE);
            *swept = now;
        }
        let name = (from.address, header.session);
        let issued = u64::from_be_bytes(header.cookie.as_chunks().0[0]);
        let address = Address::from(from.address.ip()).0.to_be_bytes();
        let port = from.address.port().to_be_bytes();
        let caller = [&address[..], &port, &header.session.to_be_bytes()];
        let is_proven = || {
            now.saturating_sub(issued) < COOKIE_LIFE
                && secret.verify(
                    &[caller[0], caller[1], caller[2], &header.cookie[..8]],
                    &header.cookie[8..],
                )
        };
        let has_room = sessions.len() < MAX_SESSIONS;
        let accepted = match sessions.get_mut(&name) {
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
        if accepted {
            counters.accepted += 1;
            commands.extend(items.iter().filter_map(message::command));
        } else {
            counters.challenged += 1;
        }
        if *replies {
            let mut cookie: Cookie = [0; 16];
            let time = now.to_be_bytes();
            cookie[..8].copy_from_slice(&time);
            cookie[8..]
                .copy_from_slice(&secret.sign::<8>(&[caller[0], caller[1], caller[2], &time]));
            // The reply is no longer than the call, so it cannot be used to amplify an attack.
            let reply = MessageHeader { kind: MessageKind::Reply, cookie, ..header };
            counters.over_limit += u64::from(
                !reply.write(&[], key, |parts| outbox.send(RepairRole::Server, from, parts)),
            );
        }
    }
}
