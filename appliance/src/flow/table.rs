//! A bounded table of flows, with their timers.
//!
//! A flow with no deadline is idle: it holds no packets, only its counters. When the table is
//! full, a new flow takes the place of an idle one, and never of one that is working.

use std::collections::VecDeque;

use arrayvec::ArrayVec;
use fecwire_codec::prefetch;
use foldhash::HashMap;

use super::{Descriptor, timers::Timers};
use crate::{
    Nanos,
    frame::FlowKey,
    stats::{FlowCounters, FlowDetail, Meters, Snapshot, WorkerReport},
};

/// What a stage keeps for each flow.
pub trait FlowState {
    fn deadline(&self) -> Option<Nanos>;
    fn counters(&self) -> FlowCounters;

    fn detail(&self) -> FlowDetail {
        FlowDetail::default()
    }

    /// Starts to fetch what the next packet will need from memory.
    fn prefetch(&self, _is_parity: bool) {}
}

#[derive(Debug)]
struct FlowEntry<F> {
    key: FlowKey,
    /// When its timer fires. If the flow's deadline moves later, the timer is left where it is.
    /// That costs one needless poll, and saves moving the timer for every packet.
    timer: Option<Nanos>,
    in_idle_queue: bool,
    /// Whether the flow has expired. Its entry then only waits to be reused.
    gone: bool,
    flow: F,
}

#[derive(Debug)]
pub struct FlowTable<F> {
    limit: usize,
    entries: Vec<FlowEntry<F>>,
    indexes: HashMap<FlowKey, u32>,
    timers: Timers,
    /// Flows in the order in which they fell idle. Some may have become active again since.
    idle: VecDeque<usize>,
    /// How many idle flows have been replaced or removed, and the sum of their counters.
    expired_flows: u64,
    expired: FlowCounters,
}

impl<F: FlowState> FlowTable<F> {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            entries: Vec::new(),
            indexes: HashMap::default(),
            timers: Timers::default(),
            idle: VecDeque::new(),
            expired_flows: 0,
            expired: FlowCounters::default(),
        }
    }

    #[inline]
    pub fn find(&self, key: &FlowKey) -> Option<usize> {
        self.indexes.get(key).map(|&index| index as usize)
    }

    /// Starts to load the state of all of a batch's flows at once, so that the cache misses
    /// overlap. A small table stays in the cache anyway.
    #[inline]
    pub fn prefetch(&self, batch: &[Descriptor]) {
        if self.entries.len() < 32 || batch.len() < 2 {
            return;
        }
        let entry = |descriptor: &Descriptor| {
            let route = descriptor.route.as_ref()?;
            let entry = &self.entries[self.find(&route.key)?];
            prefetch(entry);
            Some((entry, route.is_parity))
        };
        let entries: ArrayVec<(&FlowEntry<F>, bool), 64> =
            batch.iter().take(64).filter_map(entry).collect();
        entries.iter().for_each(|(entry, is_parity)| entry.flow.prefetch(*is_parity));
    }

    /// Adds a flow, unless the table is full of working ones. An [`Self::update`] must follow.
    pub fn insert(&mut self, key: FlowKey, flow: F) -> Option<usize> {
        let entry = FlowEntry { key, timer: None, in_idle_queue: false, gone: false, flow };
        let index = if self.entries.len() < self.limit {
            self.entries.push(entry);
            self.entries.len() - 1
        } else {
            let index = self.longest_idle()?;
            self.expire(index);
            self.entries[index] = entry;
            index
        };
        self.indexes.insert(key, index as u32);
        Some(index)
    }

    fn expire(&mut self, index: usize) {
        let old = &mut self.entries[index];
        if !std::mem::replace(&mut old.gone, true) {
            self.indexes.remove(&old.key);
            self.expired_flows += 1;
            self.expired += old.flow.counters();
        }
    }

    /// Each flow, with its index in the table.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &FlowKey, &F)> {
        self.entries
            .iter()
            .enumerate()
            .filter(|(_, entry)| !entry.gone)
            .map(|(index, entry)| (index, &entry.key, &entry.flow))
    }

    pub fn get(&self, index: usize) -> &F {
        &self.entries[index].flow
    }

    fn longest_idle(&mut self) -> Option<usize> {
        loop {
            let index = self.idle.pop_front()?;
            self.entries[index].in_idle_queue = false;
            if self.entries[index].timer.is_none() {
                return Some(index);
            }
        }
    }

    /// Changes a flow, and sees to it that it is polled by its deadline.
    #[inline]
    pub fn update(&mut self, index: usize, change: impl FnOnce(&FlowKey, &mut F)) {
        let entry = &mut self.entries[index];
        change(&entry.key, &mut entry.flow);
        if !matches!((entry.timer, entry.flow.deadline()), (Some(timer), Some(due)) if timer <= due)
        {
            self.schedule(index);
        }
    }

    fn schedule(&mut self, index: usize) {
        let entry = &mut self.entries[index];
        entry.timer = entry.flow.deadline();
        if let Some(time) = entry.timer {
            return self.timers.set(index, time);
        }
        self.timers.clear(index);
        if !std::mem::replace(&mut entry.in_idle_queue, true) {
            self.idle.push_back(index);
        }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Nanos> {
        self.timers.first().map(|(time, _)| time)
    }

    /// Calls `poll` for the flows that are due. It must leave their deadlines after `now`.
    #[inline]
    pub fn poll(&mut self, now: Nanos, mut poll: impl FnMut(&FlowKey, &mut F)) {
        while let Some((_, index)) = self.timers.first().filter(|&(time, _)| time <= now) {
            let entry = &mut self.entries[index];
            poll(&entry.key, &mut entry.flow);
            debug_assert!(entry.flow.deadline().is_none_or(|due| due > now));
            self.schedule(index);
        }
    }

    pub fn update_all(&mut self, mut change: impl FnMut(&FlowKey, &mut F)) {
        self.retain(|key, flow| {
            change(key, flow);
            true
        });
    }

    /// Changes every flow, and expires those for which `keep` is false. It must leave them idle.
    pub fn retain(&mut self, mut keep: impl FnMut(&FlowKey, &mut F) -> bool) {
        for index in 0..self.entries.len() {
            let mut kept = true;
            if !self.entries[index].gone {
                self.update(index, |key, flow| kept = keep(key, flow));
            }
            if !kept {
                self.expire(index);
            }
        }
    }

    /// Adds the next few flows to a report, so that no call takes long. Gives true once it has all.
    pub fn report_flows(&self, report: &mut WorkerReport, memory: usize) -> bool {
        if report.next == 0 {
            report.expired_flows = self.expired_flows;
            report.expired = self.expired;
        }
        let entries = self.entries.iter().skip(report.next).take(32).filter(|entry| !entry.gone);
        report.flows.extend(entries.map(|e| (e.key, e.flow.counters(), e.flow.detail())));
        report.next += 32;
        report.memory = memory;
        report.next >= self.entries.len()
    }

    /// A stage's snapshot: these flows, with what it has measured apart from them.
    pub fn snapshot(&self, meters: &Meters, memory: usize) -> Snapshot {
        let mut report = WorkerReport { meters: meters.clone(), ..WorkerReport::default() };
        // No driver calls `departed` on virtual time, where forwarding takes no time.
        report.meters.departed(0);
        while !self.report_flows(&mut report, memory) {}
        let mut snapshot = Snapshot::default();
        snapshot.add_report(&report);
        snapshot
    }
}
