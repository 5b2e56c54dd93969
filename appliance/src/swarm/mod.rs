//! BooSTER (Voulgaris and Harwood): receivers of one broadcast repair each other's MPEG-TS, with no
//! encoder. Nothing here does I/O or reads a clock. `docs/swarm-protocol.md` is the specification.
//!
//! Invariant: on each PID, the packets that a node holds are packets of the broadcast, in the
//! broadcast's order. Only `placement` adds any to those that were received.
//!
//! | module | job |
//! | --- | --- |
//! | `packet` | a TS packet's fields, and its fingerprint |
//! | `deframer`, `reframer` | from datagrams to TS packets, and back to the same datagrams |
//! | `intake` | what each received packet is, and what the stream is |
//! | `block`, `store`, `timeline` | the packets that are held, in blocks between PCRs |
//! | `pacing`, `tally` | when each packet leaves, and what is counted as lost |
//! | `stream` | puts those together: the path from the tuner to the player |
//! | `fetcher`, `requests` | which blocks to check and to pull, and when |
//! | `supply` | the answers to other nodes' checks and pulls |
//! | `placement`, `continuity` | which fetched packets are let in, and where |
//! | `overlay`, `partners` | CYCLON and T-MAN, and the peers that have the same stream |
//! | `message`, `sessions` | the bytes of the protocol, and their authentication |
//! | `node` | puts all of it together |

mod block;
mod continuity;
mod deframer;
mod fetcher;
mod intake;
pub mod message;
mod node;
mod overlay;
mod pacing;
pub mod packet;
mod partners;
mod placement;
mod reframer;
mod requests;
pub mod sessions;
mod store;
mod stream;
mod supply;
mod tally;
mod timeline;

use std::net::SocketAddr;

pub use node::SwarmNode;

use crate::{MILLISECOND, Nanos, SECOND, repair::HmacKey};

#[derive(Debug, Clone)]
pub struct SwarmConfig {
    /// How long packets are held: the paper's viewer timeout.
    pub latency: Nanos,
    /// How long a pull waits for its answer before another peer is asked.
    pub pull_timeout: Nanos,
    /// What all peers together may be sent, as a share of the stream's rate.
    pub budget: f64,
    /// Bytes for held packets.
    pub memory: usize,
    pub join: Vec<SocketAddr>,
    pub key: HmacKey,
    /// Random bytes, new for each start. The node's id, cookies and choices come from them.
    pub seed: [u8; 32],
}

impl SwarmConfig {
    pub const LATENCY: Nanos = 2 * SECOND;
    pub const PULL_TIMEOUT: Nanos = 200 * MILLISECOND;
    pub const BUDGET: f64 = 1.0;

    /// The defaults, for a node that joins nobody.
    pub fn new(key: HmacKey, seed: [u8; 32]) -> Self {
        Self {
            latency: Self::LATENCY,
            pull_timeout: Self::PULL_TIMEOUT,
            budget: Self::BUDGET,
            memory: usize::MAX,
            join: Vec::new(),
            key,
            seed,
        }
    }
}

/// Where a node's datagrams go.
pub trait SwarmOutput {
    /// A datagram for the player. `arrived` is when the datagram that it stands for came.
    fn media(&mut self, datagram: &[u8], arrived: Nanos);

    /// A datagram for another node.
    fn message(&mut self, to: SocketAddr, datagram: &[u8]);

    /// Notes that a run of missing packets has been fetched, this long after its block was whole
    /// enough to be asked for.
    fn repaired(&mut self, _packets: usize, _waited: Nanos) {}
}
