//! What the parts of a decoder share during one call, and the times they all go by.

use super::{DecoderCounters, Event, Output, Repair};
use crate::{MILLISECOND, Nanos, Pool, pool::Quota, scheme::Solver, sequence::RUN_IDLE};

/// How long a gap in a flow without parity may be waited for.
const REORDER_WINDOW: Nanos = 20 * MILLISECOND;

/// What has been learnt about the flow's pace and its parity.
#[derive(Debug, Default)]
pub(super) struct Path {
    last_media: Option<Nanos>,
    pub last_parity: Nanos,
    /// The mean time between media packets.
    pub interval: Nanos,
    /// For how long media has come without parity.
    starved: Nanos,
    /// Whether any block has been verified.
    pub proven: bool,
    /// Whether more parity is being asked for.
    pub patient: bool,
    /// When packets may last have gone round the decoder.
    pub bypassed: Option<Nanos>,
    /// For another scheme.
    pub solver: Option<Box<dyn Solver>>,
}

impl Path {
    pub fn new(repair: &Repair) -> Self {
        Self { solver: repair.scheme.solver(repair.kernel), ..Self::default() }
    }

    /// Whether a run that was first seen at this time may have been going round the decoder.
    pub fn was_bypassed(&self, born: Nanos) -> bool {
        self.bypassed.is_some_and(|time| born <= time + 50 * MILLISECOND)
    }

    #[inline]
    pub fn media(&mut self, now: Nanos, repair: &Repair) {
        let gap = now - self.last_media.replace(now).unwrap_or(now);
        // An outage stops parity too, so it says nothing about the encoder or the pace.
        let gap = gap.min((4 * self.interval).max(repair.latency / 4)).min(RUN_IDLE);
        self.starved += gap.min(repair.latency / 4);
        self.interval = if self.interval == 0 { gap } else { (7 * self.interval + gap) / 8 };
    }

    pub fn parity(&mut self, now: Nanos) {
        (self.starved, self.last_parity) = (0, now);
    }

    /// A packet was held for the whole latency and no parity came: there is no encoder.
    pub fn waited_in_vain(&mut self, since: Nanos, repair: &Repair) {
        if self.last_parity <= since && !self.proven {
            self.starved = self.starved.max(repair.latency);
        }
    }
}

pub(super) struct Context<'a> {
    pub now: Nanos,
    pub repair: &'a Repair,
    pub path: &'a mut Path,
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
    pub fn protected(&self) -> bool {
        self.path.starved < self.latency() || self.path.patient
    }

    /// Whether packets that have left are worth keeping, in case parity comes for them.
    pub fn keeps_columns(&self) -> bool {
        self.path.starved < self.history() + RUN_IDLE || self.path.patient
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
        (2 * self.path.interval).max(REORDER_WINDOW).min(self.latency() / 4)
    }

    pub fn quota(&self) -> Quota {
        if self.path.proven { Quota::Full } else { Quota::Half }
    }
}
