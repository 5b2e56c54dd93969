//! Stages on virtual time, with no I/O: in a row, in a network with a return path, or in an access
//! network whose decoders can reach each other.

mod access;
mod line;
mod network;
mod swarm;
mod wire;

pub use access::{
    AccessNetwork, AccessObserver, LineConfig, RepairDatagram, SERVER_ADDRESS, line_address,
    line_at,
};
pub use line::{DATAGRAM_HEADERS, LineLoss, exponential};
pub use network::{Leg, LegSink, Network};
pub use swarm::{SwarmNetwork, SwarmObserver};
pub use wire::{Sink, Wire};
