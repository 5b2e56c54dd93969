//! What every part of a decoder borrows during one call, and the times that they all go by.

use super::{DecoderCounters, Event, Output, Repair, estimate::PathEstimate, fec::Solver};
use crate::{MILLISECOND, Nanos, Pool, block::BlockCache, pool::Quota, sequence::RUN_IDLE};

/// How long a gap in a flow without parity may be waited for.
const REORDER_WINDOW: Nanos = 20 * MILLISECOND;

pub(crate) struct Context<'a> {
    pub now: Nanos,
    pub repair: &'a Repair,
    pub path: &'a mut PathEstimate,
    /// `None` for fecwire's own scheme.
    pub solver: &'a mut Option<Solver>,
    /// The blocks that are kept for other decoders.
    pub cache: &'a mut Option<Box<BlockCache>>,
    pub counters: &'a mut DecoderCounters,
    pub pool: &'a mut Pool,
    pub out: &'a mut dyn FnMut(Event),
}

impl Context<'_> {
    pub fn latency(&self) -> Nanos {
        self.repair.latency
    }

    pub fn output(&self) -> Output {
        self.repair.output
    }

    /// Whether parity is worth waiting for. A new flow is presumed protected.
    pub fn is_protected(&self) -> bool {
        self.path.expects_parity(self.latency())
    }

    /// Whether packets that have left are worth keeping, in case parity comes for them.
    pub fn keeps_columns(&self) -> bool {
        self.path.expects_parity(self.history() + RUN_IDLE)
    }

    /// For how long a packet is remembered: to tell duplicates, and to serve in a repair.
    pub fn history(&self) -> Nanos {
        self.latency() + 500 * MILLISECOND
    }

    pub fn reorder_window(&self) -> Nanos {
        REORDER_WINDOW.min(self.latency())
    }

    /// How long to allow for a packet that may only have been overtaken.
    pub fn grace(&self) -> Nanos {
        (2 * self.path.interval()).max(REORDER_WINDOW).min(self.latency() / 4)
    }

    pub fn quota(&self) -> Quota {
        Quota::Full
    }
}
