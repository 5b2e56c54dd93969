//! The server's end of the protocol: it turns authentic datagrams into commands for the stage.

use std::net::SocketAddr;

use fecwire_codec::Request;

use super::{
    CallBody, HmacKey, Offer, Outbox, Query, Remote, RepairRole, RtxConfig, SsrcRegistry,
    message::{self, MessageHeader, QueryFailure},
    rtcp,
    sessions::{SessionConfig, SessionTable},
};
use crate::{Nanos, frame::Prefix, stats::ControlCounters};

const MAX_SESSIONS: usize = 1 << 17;

/// The most packets that one datagram's NACKs can name: half of all sequence numbers.
const MAX_NACKED: usize = 1 << 15;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RepairCommand {
    /// Send parity to the group.
    Supply(Request),
    /// Send repairs to the requester, or have peers send them.
    Query(Query),
    Report {
        stream: u32,
        loss: f64,
    },
    /// A peer's join or keep-alive, with the version of its table of neighbours.
    Watch {
        stream: u32,
        version: u32,
    },
    Leave {
        stream: u32,
    },
    Failure(QueryFailure),
}

impl RepairCommand {
    /// The SSRC of the parity of the flow that it is for.
    pub fn stream(&self) -> u32 {
        match *self {
            Self::Supply(Request { block: (stream, _), .. })
            | Self::Query(Query { block: (stream, _), .. })
            | Self::Report { stream, .. }
            | Self::Watch { stream, .. }
            | Self::Leave { stream }
            | Self::Failure(QueryFailure { stream, .. }) => stream,
        }
    }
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
    pub offer: Offer,
    pub nack_allow: Vec<Prefix>,
    /// Further ports on the address of `listen`, each for the NACKs of some of the flows.
    pub nack_ports: Vec<u16>,
    pub rtx: RtxConfig,
    /// Whether this worker is the one that replies to calls and counts them.
    pub replies: bool,
    pub registry: SsrcRegistry,
}

pub struct RepairServer {
    config: ServerConfig,
    /// This is `None` for a server that has no key, and so answers only NACKs.
    sessions: Option<SessionTable>,
}

impl RepairServer {
    pub fn new(config: ServerConfig) -> Self {
        let ServerConfig { ref key, ref secret, offer, replies, .. } = config;
        let sessions = key.clone().map(|key| {
            let role = RepairRole::Server;
            let secret = secret.clone();
            SessionTable::new(SessionConfig {
                role,
                key,
                secret,
                max_sessions: MAX_SESSIONS,
                offer,
                replies,
            })
        });
        Self { config, sessions }
    }

    pub fn config(&self) -> &ServerConfig {
        &self.config
    }

    /// Fills `demands` with what a datagram asks for, if it is to be obeyed. Gives the header of a
    /// call that is.
    pub fn receive(
        &mut self,
        now: Nanos,
        from: Remote,
        bytes: &[u8],
        demands: &mut Demands,
        outbox: &mut Outbox,
        counters: &mut ControlCounters,
    ) -> Option<MessageHeader> {
        demands.commands.clear();
        demands.nacked.clear();
        let uncounted = &mut ControlCounters::default();
        let counters = if self.config.replies { counters } else { uncounted };
        if rtcp::looks_like_rtcp(bytes) {
            self.read_nacks(from, bytes, &mut demands.nacked, counters);
            return None;
        }
        let Some(sessions) = &mut self.sessions else {
            counters.unauthenticated += 1;
            return None;
        };
        let (header, body) = sessions.receive(now, from, bytes, outbox, counters)?;
        match body {
            CallBody::Items(items) => {
                demands.commands.extend(items.iter().filter_map(message::command))
            }
            CallBody::Query(query) => demands.commands.push(RepairCommand::Query(query)),
        }
        Some(header)
    }

    fn read_nacks(
        &self,
        from: Remote,
        bytes: &[u8],
        nacked: &mut Vec<(u32, u16)>,
        counters: &mut ControlCounters,
    ) {
        if !self.config.nack_allow.iter().any(|prefix| prefix.contains(from.address.ip().into())) {
            counters.not_allowed += 1;
            return;
        }
        let keep = |ssrc, sequence| match nacked.len() {
            MAX_NACKED => counters.over_limit += 1,
            _ => nacked.push((ssrc, sequence)),
        };
        if rtcp::nacks(bytes, keep).is_some() {
            counters.accepted += 1;
        } else {
            counters.malformed += 1;
            nacked.clear();
        }
    }
}
