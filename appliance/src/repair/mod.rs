//! Repair on request: the protocol between decoders and an encoder, with no I/O of its own.
//! `docs/repair-protocol.md` is the specification.

mod adapt;
mod budget;
mod client;
pub mod message;
mod outbox;
mod requester;
pub mod rtcp;
mod server;
mod ssrc_index;

use std::net::SocketAddr;

pub use adapt::{CodeRateAdapter, LossThresholds};
pub use budget::RepairBudget;
pub use client::RepairClient;
pub use message::HmacKey;
pub use outbox::{Membership, Outbox, OutboxItem};
pub use requester::Requester;
pub use server::{RepairCommand, RepairServer, ServerConfig};
pub use ssrc_index::{SsrcIndex, SsrcRegistry};

/// A stage's part in the protocol.
#[derive(Debug, Clone)]
pub enum Role {
    Server(ServerConfig),
    /// `session` is random, and tells this client from every other and from its own past.
    Client {
        server: SocketAddr,
        key: HmacKey,
        session: u64,
    },
}

impl Role {
    /// Each worker of a decoder is a client by itself. All workers of an encoder hear every
    /// message, since any may have the flow, and the first one replies.
    pub fn for_worker(mut self, worker: usize) -> Self {
        match &mut self {
            Self::Server(config) => config.replies = worker == 0,
            Self::Client { session, .. } => *session ^= worker as u64,
        }
        self
    }

    pub fn server(&self) -> Option<RepairServer> {
        let Self::Server(config) = self else { return None };
        Some(RepairServer::new(config.clone()))
    }

    pub fn client(&self) -> Option<RepairClient> {
        let Self::Client { server, key, session } = self else { return None };
        Some(RepairClient::new(*server, key.clone(), *session))
    }
}
