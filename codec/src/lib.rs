//! Packet-loss repair for RTP and MPEG-TS: Lois and Sebestyén's interleaved Reed-Solomon scheme.
//!
//! [`ReedSolomon`] is the block code alone. An [`Encoder`] makes parity packets for one flow of
//! media, and a [`Decoder`] rebuilds that flow's lost packets from them. Nothing here does I/O or
//! reads a clock: time is an argument, and results go to a closure.
//!
//! ```
//! use fecwire_codec::{Decoder, Encoder, Event, Packet, Parity, Pool, Protection, Repair};
//!
//! let mut pool = Pool::new(16 << 20);
//! let media: Vec<Vec<u8>> = (0..4).map(|n| vec![0x80, 33, 0, n, 0, 0, 0, 0, 1, 2, 3, 4]).collect();
//!
//! // Two parity packets for each four of media, which goes to UDP port 5000.
//! let mut encoder = Encoder::new(Protection::new(4, 6)?, 5000);
//! let mut parity = Vec::new();
//! for payload in &media {
//!     encoder.media(0, Packet::bare(payload), 1472, &mut pool, &mut |p| parity.push(p.to_vec()));
//! }
//! encoder.finish(0, &mut pool, &mut |p| parity.push(p.to_vec()));
//!
//! // The path loses the first packet and the third.
//! let mut decoder = Decoder::new(Repair::default());
//! let mut out = Vec::new();
//! let mut keep = |event: Event| match event {
//!     Event::Release { packet, .. } | Event::Repaired { packet, .. } => {
//!         out.push(packet.payload.to_vec())
//!     }
//!     _ => {}
//! };
//! for payload in [&media[1], &media[3]] {
//!     decoder.media(0, Packet::bare(payload), &mut pool, &mut keep);
//! }
//! for payload in &parity {
//!     decoder.parity(0, &Parity::parse(payload)?, &[], &mut pool, &mut keep);
//! }
//! assert_eq!(out, media);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![warn(missing_docs)]

mod block;
mod code;
mod column;
mod decoder;
mod encoder;
mod error;
mod field;
mod kernel;
mod kind;
mod media;
mod pool;
mod scheme;
mod sequence;
#[cfg(test)]
mod testing;
mod timeline;

pub use block::{
    ColumnSet, Combination, Parity, ParityError, ParityPacket, Request, RtpCache, Solution,
    Supplier,
};
pub use code::ReedSolomon;
pub use decoder::{Decoder, DecoderCounters, Event, Holder, Output, Repair, Shortfall};
pub use encoder::{Encoder, EncoderCounters, Protection};
pub use error::Error;
pub use fecwire_slep::Obstacle as SlepObstacle;
pub use kernel::Kernel;
#[doc(hidden)]
pub use kernel::cache::prefetch;
pub use kind::{Classifier, FlowKind};
pub use media::Packet;
pub use pool::Pool;
pub use scheme::{Coverage, Scheme};
pub use timeline::{SenderTimeline, StreamBreak};

/// A time or a duration in nanoseconds. Times count from any origin, never go back, and stay
/// below 2^63.
pub type Nanos = u64;

const MILLISECOND: Nanos = 1_000_000;

/// Later than any time: the deadline of something that is not waiting.
const NEVER: Nanos = Nanos::MAX;

/// A duration as [`Nanos`], cut to an hour so that no sum of times overflows.
fn nanos(duration: std::time::Duration) -> Nanos {
    duration.min(std::time::Duration::from_secs(3600)).as_nanos() as Nanos
}
