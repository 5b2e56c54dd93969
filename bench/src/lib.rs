//! fecwire's benchmarks. Internal: only the `fecwire-bench` command line and its JSON are stable.
//!
//! Speeds drift, so every comparison is a ratio within one run: the contenders take turns, each
//! is given its median, and what they produce is checked.
#![doc(hidden)]

pub mod codec;
pub mod engine;
pub mod line_rate;
pub mod slep;
pub mod swarm;
pub mod timing;

/// A benchmark's results, for people and for programs.
pub struct BenchReport {
    pub text: String,
    pub json: serde_json::Value,
}
