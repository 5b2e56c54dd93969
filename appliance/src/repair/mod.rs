//! Repair on request: the protocol between decoders, a server and peers, with no I/O of its own.
//! `docs/repair-protocol.md` is the specification.
//!
//! | modules | job |
//! | --- | --- |
//! | `message`, `unicast`, `rtcp` | the messages of version 1, those of version 2, and NACKs |
//! | `sessions`, `caller` | the two ends of a session: proof of address, replays, round trips |
//! | `server`, `ssrc_index`, `budget`, `retransmission`, `adapt` | what a server obeys, for which flow, and how much of it |
//! | `tracker`, `reliability` | which peers watch a flow, and which of them to ask |
//! | `client`, `queries`, `peer`, `neighbours` | a worker's session with the server, its open queries, and its part as a peer |
//! | `presence`, `requester` | one flow's reports, and its requests for parity to the group |
//! | `fetcher`, `sourcing` | one flow's repairs by unicast: what to ask for, and whom |

mod adapt;
mod budget;
mod caller;
mod client;
mod fetcher;
pub mod message;
mod neighbours;
mod outbox;
mod peer;
mod presence;
mod queries;
mod reliability;
mod requester;
mod retransmission;
pub mod rtcp;
mod server;
mod sessions;
mod sourcing;
mod ssrc_index;
mod tracker;
pub mod unicast;

use std::net::SocketAddr;

pub use adapt::{CodeRateAdapter, LossThresholds};
pub use budget::RepairBudget;
pub use client::{ArrivedAnswer, ClientConfig, ClientEvent, RepairClient};
pub use fetcher::{FetchContext, Fetcher, PathFigures};
pub use message::{AnswerMode, HmacKey, Offer};
pub use outbox::{Membership, Outbox, OutboxItem};
pub use peer::PeerConfig;
pub use presence::Presence;
pub use requester::Requester;
pub use retransmission::{Retransmitter, RtxConfig, RtxSsrc};
pub use server::{Demands, RepairCommand, RepairServer, ServerConfig};
use sessions::CallBody;
pub use ssrc_index::{IndexedStream, NackTarget, RecentNumbers, SsrcIndex, SsrcRegistry};
pub use tracker::{SWEEP_INTERVAL, Tracker, TrackerContext};
pub use unicast::{Answer, Query, QueryShare, RepairForm};

/// The two ends of the protocol. Each has a socket of its own, and a peer uses the client's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RepairRole {
    Server,
    Client,
}

/// Whom a repair datagram came from, or goes to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Remote {
    pub address: SocketAddr,
    /// The address of this machine that it sent to. An answer must come from there, or a firewall
    /// or a connected socket drops it. With `None`, the role's socket and the routes choose.
    pub local: Option<SocketAddr>,
}

impl From<SocketAddr> for Remote {
    fn from(address: SocketAddr) -> Self {
        Self { address, local: None }
    }
}

/// A stage's parts in the protocol. It may have neither, one or both.
#[derive(Debug, Clone, Default)]
pub struct RepairConfig {
    pub server: Option<ServerConfig>,
    pub client: Option<ClientConfig>,
}

impl RepairConfig {
    /// Whether it has a server that answers decoders, and not only NACKs.
    pub fn serves_decoders(&self) -> bool {
        self.server.as_ref().is_some_and(|server| server.key.is_some())
    }

    /// Each worker is a client in its own right. As servers, all workers see every message, since
    /// any of them may have the flow, but only the first one replies.
    pub fn for_worker(mut self, worker: usize, workers: usize) -> Self {
        if let Some(server) = &mut self.server {
            server.replies = worker == 0;
        }
        if let Some(client) = &mut self.client {
            client.worker = worker as u8;
            client.workers = workers;
        }
        self
    }
}
