//! Stages on virtual time, with no I/O: in a row, or in a network with a return path.

mod network;
mod wire;

pub use network::{Leg, LegSink, Network};
pub use wire::{Sink, Wire};
