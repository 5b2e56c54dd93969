//! Coarser copies of H.264 slices, for Systematic Lossy Error Protection (SLEP).
//!
//! A coarse slice keeps the original's prediction modes and motion vectors, and has fewer and
//! smaller residual coefficients. Any H.264 decoder takes it in the original's place. It is made
//! without decoding to pixels and in integer arithmetic, so the same packet and [`Recipe`] give the
//! same bytes on every CPU.
//!
//! Those bytes are part of fecwire's parity format. A change to them needs a new version of it.
//!
//! | module | job |
//! | --- | --- |
//! | `bits` | reading and writing bits, and emulation prevention |
//! | `syntax`, `parameter_sets` | what the parameter sets say about the syntax of slices |
//! | `header`, `partitions`, `neighbours`, `slice` | a parsed slice, and what both entropy codes share |
//! | `cavlc`, `cabac` | the two entropy codes, each read and written |
//! | `transform`, `requantise`, `drift` | which coefficients remain, and at what level |
//! | `rate` | aiming a slice at a size |
//! | `payload`, `recipe`, `coarsener` | RTP payloads (RFC 6184), and the parts put together |
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod bits;
mod cabac;
mod cavlc;
mod coarsener;
mod drift;
mod error;
mod header;
mod neighbours;
mod parameter_sets;
mod partitions;
mod payload;
mod rate;
mod recipe;
mod requantise;
mod slice;
mod syntax;
mod transform;

pub use coarsener::Coarsener;
pub use error::Obstacle;
pub use parameter_sets::ParameterSets;
pub use recipe::Recipe;
