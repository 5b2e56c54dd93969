//! Which flows are protected when memory is short.
//!
//! If all flows shared too little memory, each would lack a packet of every block, and none could be
//! repaired. So before the memory runs out, the newest flow gives up all of its own, and passes as
//! on a wire. Both ends of a path see flows begin in the same order, so they choose the same ones.
//! A flow is protected again once there has been ample room for it for a while.
//!
//! Invariant: each flow of the table is in exactly one of `protected` and `passing`.

use std::collections::BTreeMap;

use super::{FlowState, FlowTable};
use crate::{Nanos, SECOND, frame::FlowKey, stats::MemoryShortage};

/// How often the flows that pass are looked at again.
const REVIEW: Nanos = 2 * SECOND;

/// The most that is kept free for what one packet can make a flow take, such as a block's parity.
const MAX_RESERVE: usize = 16 << 20;

#[derive(Debug)]
struct PassingFlow {
    index: usize,
    /// The memory that it gave up. It needs at least that.
    freed: usize,
    /// Its count of received packets at the last review.
    received: u64,
}

#[derive(Debug)]
pub struct Admission {
    budget: usize,
    /// The box's memory is this many such budgets: one for each worker and direction.
    shares: usize,
    /// Flows by the order in which they began.
    protected: BTreeMap<u64, usize>,
    passing: BTreeMap<u64, PassingFlow>,
    /// That order, for each index of the table.
    order_of: Vec<u64>,
    next_order: u64,
    /// The most memory that has been in use since the last review.
    peak: usize,
    next_review: Nanos,
    shortage: MemoryShortage,
}

impl Admission {
    pub fn new(budget: usize, shares: usize) -> Self {
        Self {
            budget,
            shares,
            protected: BTreeMap::new(),
            passing: BTreeMap::new(),
            order_of: Vec::new(),
            next_order: 0,
            peak: 0,
            next_review: Nanos::MAX,
            shortage: MemoryShortage::default(),
        }
    }

    pub fn shortage(&self) -> MemoryShortage {
        self.shortage
    }

    /// The most memory that protected flows may have between two packets.
    #[inline]
    fn limit(&self) -> usize {
        self.budget - (self.budget / 16).min(MAX_RESERVE)
    }

    /// Whether to call [`Self::balance`]. Ask after each packet, and at each poll.
    #[inline]
    pub fn has_work<F: FlowState>(
        &mut self,
        now: Nanos,
        flows: &FlowTable<F>,
        in_use: usize,
    ) -> bool {
        self.peak = self.peak.max(in_use);
        in_use >= self.limit() && !self.protected.is_empty()
            || now >= self.next_review
            || flows.has_new()
    }

    /// `protect` turns a flow's protection on or off, and gives the memory that is then in use.
    #[cold]
    pub fn balance<F: FlowState>(
        &mut self,
        now: Nanos,
        flows: &mut FlowTable<F>,
        mut in_use: usize,
        mut protect: impl FnMut(&FlowKey, &mut F, bool) -> usize,
    ) {
        let mut is_turned_away = false;
        if let Some(index) = flows.take_new() {
            self.register(index);
            is_turned_away = !self.passing.is_empty();
        }
        while (std::mem::take(&mut is_turned_away) || in_use >= self.limit())
            && let Some((order, index)) = self.protected.pop_last()
        {
            let before = in_use;
            flows.update(index, |key, flow| in_use = protect(key, flow, false));
            let freed = before.saturating_sub(in_use);
            self.passing.insert(order, PassingFlow { index, freed, received: 0 });
            if self.next_review == Nanos::MAX {
                self.next_review = now + REVIEW;
                self.peak = before;
            }
            self.note_missing(self.passing.len() * self.mean_need(flows).max(freed));
        }
        if now >= self.next_review {
            self.review(flows, |key, flow| in_use = protect(key, flow, true));
            self.next_review = if self.passing.is_empty() { Nanos::MAX } else { now + REVIEW };
            self.peak = in_use;
        }
    }

    /// Takes in a new flow, which may have the index of one that has expired.
    fn register(&mut self, index: usize) {
        if index >= self.order_of.len() {
            self.order_of.resize(index + 1, u64::MAX);
        }
        let old = std::mem::replace(&mut self.order_of[index], self.next_order);
        self.protected.remove(&old);
        self.passing.remove(&old);
        self.protected.insert(self.next_order, index);
        self.next_order += 1;
    }

    fn mean_need<F: FlowState>(&self, flows: &FlowTable<F>) -> usize {
        self.peak / flows.working().min(self.protected.len()).max(1)
    }

    /// Notes what the flows that pass would take. Their peaks are not known, so a quarter is added.
    fn note_missing(&mut self, wanted: usize) {
        let needed = if wanted == 0 { 0 } else { (self.peak + wanted) / 4 * 5 };
        self.shortage.set(needed.saturating_sub(self.budget).max(wanted) * self.shares);
    }

    /// Protects the flows for which there is twice the room that they need, oldest first, and those
    /// that have stopped, which need none.
    fn review<F: FlowState>(
        &mut self,
        flows: &mut FlowTable<F>,
        mut resume: impl FnMut(&FlowKey, &mut F),
    ) {
        let mean = self.mean_need(flows);
        let mut room = self.limit().saturating_sub(self.peak);
        let mut wanted = 0;
        self.passing.retain(|&order, passing| {
            let received = flows.get(passing.index).counters().received;
            let is_active = std::mem::replace(&mut passing.received, received) != received;
            let need = if is_active { mean.max(passing.freed).max(1) } else { 0 };
            if 2 * need > room {
                wanted += need;
                return true;
            }
            room -= 2 * need;
            flows.update(passing.index, &mut resume);
            self.protected.insert(order, passing.index);
            false
        });
        self.note_missing(wanted);
    }
}
