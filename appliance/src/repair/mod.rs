//! Repair on request: the protocol between decoders and an encoder, with no I/O of its own.
//! `docs/repair-protocol.md` is the specification.

mod adapt;
mod budget;
mod client;
pub mod message;
mod outbox;
mod requester;
mod retransmission;
pub mod rtcp;
mod server;
mod ssrc_index;

use std::net::SocketAddr;

pub use adapt::{CodeRateAdapter, LossThresholds};
pub use budget::RepairBudget;
pub use client::{ClientConfig, RepairClient};
pub use message::HmacKey;
pub use outbox::{Membership, Outbox, OutboxItem};
pub use requester::Requester;
pub use retransmission::{Retransmitter, RtxConfig, RtxSsrc};
pub use server::{Demands, RepairCommand, RepairServer, ServerConfig};
pub use ssrc_index::{IndexedStream, NackTarget, RecentNumbers, SsrcIndex, SsrcRegistry};

/// The two ends of the protocol. Each has a socket of its own.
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
    /// Each worker is a client in its own right. As servers, all workers see every message, since
    /// any of them may have the flow, but only the first one replies.
    pub fn for_worker(mut self, worker: usize) -> Self {
        if let Some(server) = &mut self.server {
            server.replies = worker == 0;
        }
        if let Some(client) = &mut self.client {
            client.session ^= worker as u64;
        }
        self
    }
}
