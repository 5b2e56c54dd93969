//! Parity on request: whoever holds a block can make any column of it.

use super::ParityPacket;
use crate::{Nanos, Pool};

/// A call for parity that the caller has not had.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Request {
    /// As in [`crate::Shortfall::block`].
    pub block: (u32, u32),
    /// How many columns.
    pub columns: usize,
    /// The caller's round trip. Columns that were sent for others within it are still on their
    /// way, and count towards these.
    pub round_trip: Nanos,
}

/// Something that holds blocks, and can make fresh parity for them.
pub trait Supplier {
    /// Answers with at most `limit` packets. Gives how many it sent and how many the limit kept
    /// back, or `None` if it does not hold the block.
    fn supply(
        &mut self,
        now: Nanos,
        request: &Request,
        limit: usize,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) -> Option<(usize, usize)>;
}
