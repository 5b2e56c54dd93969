//! What every part of a decoder borrows during one call, and the times that they all go by.

use super::{
    DecoderCounters, Event, Output, Repair,
    departures::{Departures, HeldBy, Outlet},
    estimate::PathEstimate,
    fec::Solver,
    untracked::UntrackedPackets,
};
use crate::{MILLISECOND, Nanos, Packet, Pool, block::BlockCache, sequence::RUN_IDLE};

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
    pub departures: &'a mut Departures,
    pub untracked: &'a mut UntrackedPackets,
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

    /// Remembers a packet that has left, in case a list names it.
    pub fn note_untracked(&mut self, check: u32) {
        self.untracked.add(check, self.now, self.history());
    }

    #[inline]
    fn outlet(&mut self) -> (&mut Departures, Outlet<'_>) {
        (self.departures, Outlet { counters: self.counters, pool: self.pool, out: self.out })
    }

    /// See [`Departures::forward`].
    #[inline]
    pub fn forward(&mut self, holder: HeldBy, packet: Packet) {
        let now = self.now;
        let (departures, outlet) = self.outlet();
        departures.forward(holder, packet, now, outlet);
    }

    /// See [`Departures::release`].
    #[inline]
    pub fn release(&mut self, holder: HeldBy, packet: Packet, arrived: Nanos) {
        let (departures, outlet) = self.outlet();
        departures.release(holder, packet, arrived, outlet);
    }

    /// See [`Departures::release_repaired`].
    #[inline]
    pub fn release_repaired(&mut self, holder: HeldBy, event: Event) {
        let now = self.now;
        let (departures, outlet) = self.outlet();
        departures.release_repaired(holder, event, now, outlet);
    }

    /// See [`Departures::keep_copy`].
    pub fn keep_copy(&mut self, holder: HeldBy, packet: Packet) {
        let now = self.now;
        let (departures, outlet) = self.outlet();
        departures.keep_copy(holder, packet, now, outlet);
    }

    /// See [`Departures::drop_copies`].
    pub fn drop_copies(&mut self, holder: HeldBy) {
        let (departures, outlet) = self.outlet();
        departures.drop_copies(holder, outlet);
    }

    /// See [`Departures::poll`].
    #[inline]
    pub fn poll_departures(&mut self) -> Nanos {
        let now = self.now;
        let latency = self.latency();
        let (departures, outlet) = self.outlet();
        departures.poll(now, latency, outlet)
    }

    /// See [`Departures::flush`].
    pub fn flush_departures(&mut self) {
        let (departures, outlet) = self.outlet();
        departures.flush(outlet);
    }
}
