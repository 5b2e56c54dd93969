//! The inside of the `fecwire` binary.
//!
//! **Internal.** This library exists for the project's own tests and benchmarks, and any of it
//! may change in any release. The stable surfaces are the command line and `fecwire-codec`.
//!
//! The modules are in layers, which `docs/architecture.md` draws and `tests/structure.rs` checks.
#![doc(hidden)]

pub mod cli;
pub mod config;
pub mod daemon;
pub mod driver;
pub mod flow;
pub mod frame;
pub mod layers;
pub mod monitor;
pub mod os;
pub mod repair;
pub mod stage;
pub mod stats;
pub mod swarm;
pub mod tools;

pub use fecwire_codec::Nanos;

pub const MICROSECOND: Nanos = 1000;
pub const MILLISECOND: Nanos = 1000 * MICROSECOND;
pub const SECOND: Nanos = 1000 * MILLISECOND;
