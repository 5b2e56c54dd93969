//! Repair on request: the protocol between decoders and an encoder, with no I/O of its own.
//! `docs/repair-protocol.md` is the specification.

mod adapt;
mod asker;
mod budget;
mod client;
mod directory;
mod loss;
pub mod message;
pub mod rtcp;
mod server;

use std::net::SocketAddr;

pub use adapt::{Adapter, Ladder};
pub use asker::Asker;
pub use budget::Budgets;
pub use client::Client;
pub use directory::{Claims, Directory};
pub use loss::LossMeter;
pub use message::Key;
pub use server::{Order, Server, Terms};

/// A stage's part in the protocol.
#[derive(Debug, Clone)]
pub enum Role {
    Server(Terms),
    /// `session` is random, and tells this client from every other and from its own past.
    Client {
        server: SocketAddr,
        key: Key,
        session: u64,
    },
}

impl Role {
    /// Each worker of a decoder is a client by itself. All workers of an encoder hear every
    /// message, since any may have the flow, and the first one replies.
    pub fn for_worker(mut self, worker: usize) -> Self {
        match &mut self {
            Self::Server(terms) => terms.replies = worker == 0,
            Self::Client { session, .. } => *session ^= worker as u64,
        }
        self
    }

    pub fn server(&self) -> Option<Server> {
        let Self::Server(terms) = self else { return None };
        Some(Server::new(terms.clone()))
    }

    pub fn client(&self) -> Option<Client> {
        let Self::Client { server, key, session } = self else { return None };
        Some(Client::new(*server, key.clone(), *session))
    }
}
