//! Blocks of fecwire's own scheme, and their parity packets.
//!
//! Nothing here depends on the encoder or the decoder. Either can put a block in a
//! [`BlockCache`], and then make more parity for it.

mod cache;
mod coarse;
mod combination;
mod held;
mod listing;
mod packet;
mod parity;
mod retention;
mod rtp_cache;
mod solve;
mod supply;
mod view;

pub(crate) use cache::BlockCache;
pub(crate) use coarse::{
    CoarseColumn, CoarseHeader, CoarseWorkspace, ORIGINAL_CHECK, split_coarse,
};
pub use combination::{ColumnSet, Combination};
pub(crate) use held::ParitySink;
pub(crate) use listing::BlockListing;
pub use packet::ParityPacket;
pub(crate) use parity::{BlockHeader, MAX_STRIDE, PartHeader, max_span};
pub use parity::{Parity, ParityError};
pub(crate) use retention::Retention;
pub use rtp_cache::RtpCache;
pub use solve::Solution;
pub(crate) use solve::solve;
pub use supply::{Request, Supplier};
pub(crate) use view::{BlockView, ViewedPacket, ViewedParity};
