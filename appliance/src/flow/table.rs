//! A bounded table of flows, with their timers.
//!
//! A flow with no deadline is idle: it holds no packets, only its counters. When the table is
//! full, a new flow takes the place of an idle one, and never of one that is working.

use std::{collections::VecDeque, hash::BuildHasher};

use arrayvec::ArrayVec;
use fecwire_codec::prefetch;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::{Descriptor, timers::Timers};
use crate::{
    Nanos,
    frame::FlowKey,
    stats::{FlowCounters, FlowDetail, Meters, Snapshot, WorkerReport},
};

/// A table with fewer flows than this stays in the cache, so nothing is fetched ahead.
const FEW_FLOWS: usize = 32;

/// The most flows whose state is fetched together.
const TOGETHER: usize = 64;

/// How many packets lie between one step of fetching a flow's state and the next.
const AHEAD: usize = 2;

/// What a stage keeps for each flow.
pub trait FlowState {
    fn deadline(&self) -> Option<Nanos>;
    fn counters(&self) -> FlowCounters;

    fn detail(&self) -> FlowDetail {
        FlowDetail::default()
    }

    /// Starts to fetch what the next packet will need from memory.
    fn prefetch(&self, _is_parity: bool) {}

    /// Starts to fetch what a poll at `now` will need. Step 1 may read what step 0 has fetched.
    fn prefetch_due(&self, _now: Nanos, _step: usize) {}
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
    /// Indexes of `entries`, by the hash of their keys.
    indexes: HashTable<u32>,
    hasher: RandomState,
    /// The flows that the rest of the batch is probably for, the next one last, each with whether
    /// its packet is parity.
    upcoming: ArrayVec<(u32, bool), TOGETHER>,
    /// The flow that was updated last. Senders send in bursts, so it is often also the next.
    latest: usize,
    /// The flow that was added last, until [`Self::take_new`] gives it.
    new: Option<usize>,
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
            indexes: HashTable::new(),
            hasher: RandomState::default(),
            upcoming: ArrayVec::new(),
            latest: 0,
            new: None,
            timers: Timers::default(),
            idle: VecDeque::new(),
            expired_flows: 0,
            expired: FlowCounters::default(),
        }
    }

    #[inline]
    pub fn find(&self, key: &FlowKey) -> Option<usize> {
        let guess = self.upcoming.last().map_or(self.latest, |&(index, _)| index as usize);
        if self.entries.get(guess).is_some_and(|entry| entry.key == *key && !entry.gone) {
            return Some(guess);
        }
        let is_it = |&index: &u32| self.entries[index as usize].key == *key;
        self.indexes.find(self.hasher.hash_one(key), is_it).map(|&index| index as usize)
    }

    /// Looks up a batch's flows. Each [`Self::update`] then starts to fetch the state of those that
    /// come a little later.
    #[inline]
    pub fn prefetch(&mut self, batch: &[Descriptor]) {
        self.upcoming.clear();
        if self.entries.len() < FEW_FLOWS {
            return;
        }
        for route in batch.iter().take(TOGETHER).rev().filter_map(|frame| frame.route.as_ref()) {
            // To compare keys would be to wait for the entry. The first candidate is seldom wrong.
            if let Some(&index) = self.indexes.find(self.hasher.hash_one(route.key), |_| true) {
                self.upcoming.push((index, route.is_parity));
            }
        }
    }

    /// Fetches one flow's entry, and what the entry of a nearer flow points to.
    #[inline]
    fn prefetch_upcoming(&self) {
        let mut upcoming = self.upcoming.iter().rev();
        if let Some(&(index, is_parity)) = upcoming.nth(AHEAD - 1) {
            self.entries[index as usize].flow.prefetch(is_parity);
        }
        if let Some(&(index, _)) = upcoming.nth(AHEAD - 1) {
            prefetch(&self.entries[index as usize]);
        }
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
        let hash = |&index: &u32| self.hasher.hash_one(self.entries[index as usize].key);
        self.indexes.insert_unique(self.hasher.hash_one(key), index as u32, hash);
        self.new = Some(index);
        self.new
    }

    #[inline]
    pub(super) fn has_new(&self) -> bool {
        self.new.is_some()
    }

    pub(super) fn take_new(&mut self) -> Option<usize> {
        self.new.take()
    }

    /// How many flows are not idle.
    pub(super) fn working(&self) -> usize {
        self.timers.count()
    }

    fn expire(&mut self, index: usize) {
        let old = &mut self.entries[index];
        if !std::mem::replace(&mut old.gone, true) {
            let hash = self.hasher.hash_one(old.key);
            if let Ok(entry) = self.indexes.find_entry(hash, |&other| other as usize == index) {
                entry.remove();
            }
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
        self.latest = index;
        if self.upcoming.pop().is_some() {
            self.prefetch_upcoming();
        }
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
        while self.deadline().is_some_and(|time| time <= now) {
            let due = self.timers.due::<TOGETHER>(now);
            let fetches = self.entries.len() >= FEW_FLOWS;
            for (place, &index) in due.iter().enumerate() {
                let later = |by: usize| {
                    due.get(place + by).filter(|_| fetches).map(|&index| &self.entries[index])
                };
                for (by, step) in [(1, 1), (2, 0)] {
                    if let Some(entry) = later(by) {
                        entry.flow.prefetch_due(now, step);
                    }
                }
                if let Some(entry) = later(3) {
                    prefetch(entry);
                }
                let entry = &mut self.entries[index];
                poll(&entry.key, &mut entry.flow);
                debug_assert!(entry.flow.deadline().is_none_or(|due| due > now));
                self.schedule(index);
            }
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
