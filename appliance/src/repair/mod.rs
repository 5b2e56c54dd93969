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

pub use adapt::{CodeRateAdapter, LossThresholds};
pub use budget::RepairBudget;
pub use client::{ClientConfig, RepairClient};
pub use message::HmacKey;
pub use outbox::{Membership, Outbox, OutboxItem};
pub use requester::Requester;
pub use server::{RepairCommand, RepairServer, ServerConfig};
pub use ssrc_index::{SsrcIndex, SsrcRegistry};

/// The two ends of the protocol. Each has a socket of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RepairRole {
    Server,
    Client,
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
