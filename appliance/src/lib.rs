//! The inside of the `fecwire` binary.
//!
//! **Internal.** This library exists for the project's own tests and benchmarks, and any of it
//! may change in any release. The stable surfaces are the command line and `fecwire-codec`.
#![doc(hidden)]

pub mod capture;
pub mod cli;
pub mod config;
pub mod control;
pub mod doctor;
pub mod flow;
pub mod frame;
pub mod host;
pub mod inspect;
pub mod lab;
pub mod layers;
pub mod live;
pub mod os;
pub mod plan;
pub mod relay;
pub mod report;
pub mod stage;
pub mod watch;
pub mod wire;

pub use fecwire_codec::Nanos;

pub const MICROSECOND: Nanos = 1000;
pub const MILLISECOND: Nanos = 1000 * MICROSECOND;
pub const SECOND: Nanos = 1000 * MILLISECOND;
