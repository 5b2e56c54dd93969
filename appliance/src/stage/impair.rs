//! The impairing stage: loses, delays, reorders and duplicates the selected flows and their parity.

use std::{cmp::Reverse, collections::BinaryHeap, sync::Arc};

use super::{Egress, Stage, StageConfig, pass};
use crate::{
    Nanos, SECOND,
    flow::{
        Descriptor, FlowState, FlowTable, ImpairedPath, Impairment, PathOutcome, Route, Selection,
    },
    frame::Priority,
    stats::{FlowCounters, Meters, Snapshot, WorkerReport},
};

/// A flow counts as idle after this long.
const IDLE: Nanos = 2 * SECOND;

#[derive(Default)]
struct ImpairedFlow {
    counters: FlowCounters,
    /// Media lost in a row, up to now.
    burst: u64,
    idle_at: Option<Nanos>,
}

impl FlowState for ImpairedFlow {
    fn deadline(&self) -> Option<Nanos> {
        self.idle_at
    }

    fn counters(&self) -> FlowCounters {
        self.counters
    }
}

impl ImpairedFlow {
    fn count(&mut self, outcome: &PathOutcome, is_parity: bool, meters: &mut Meters) {
        let lost = matches!(outcome, PathOutcome::Lost);
        if is_parity {
            self.counters.parity += 1;
            meters.dropped.impaired_parity += u64::from(lost);
            return;
        }
        self.counters.received += 1;
        self.counters.lost += u64::from(lost);
        self.counters.duplicates +=
            u64::from(matches!(outcome, PathOutcome::Leaves { twice: true, .. }));
        if lost { self.burst += 1 } else { self.end_burst(meters) }
    }

    fn end_burst(&mut self, meters: &mut Meters) {
        if self.burst > 0 {
            meters.loss_burst.record(std::mem::take(&mut self.burst), 1);
        }
    }

    fn go_idle(&mut self, meters: &mut Meters) {
        self.end_burst(meters);
        self.idle_at = None;
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DelayedFrame {
    departure: Nanos,
    order: u64,
    arrival: Nanos,
    bytes: Vec<u8>,
}

pub(super) struct ImpairStage {
    path: ImpairedPath,
    selection: Arc<Selection>,
    flows: FlowTable<ImpairedFlow>,
    delayed: BinaryHeap<Reverse<DelayedFrame>>,
    queued: u64,
    spare: Vec<Vec<u8>>,
    /// The bytes in the buffers of `delayed` and `spare`. They may not exceed `budget`.
    memory: usize,
    budget: usize,
    meters: Meters,
}

impl ImpairStage {
    pub fn new(impairment: Impairment, config: &StageConfig) -> Self {
        Self {
            path: ImpairedPath::new(impairment),
            selection: config.selection.clone(),
            flows: FlowTable::new(config.max_flows),
            delayed: BinaryHeap::new(),
            queued: 0,
            spare: Vec::new(),
            memory: 0,
            budget: config.memory,
            meters: Meters::default(),
        }
    }

    fn handle_frame(&mut self, descriptor: &Descriptor, out: &mut dyn Egress) {
        let Descriptor { frame, route, arrived: now, .. } = *descriptor;
        self.release(now, now, out);
        let Some(Route { key, is_parity }) = route else {
            return pass(descriptor, &self.selection, &mut self.meters, out);
        };
        let known = self.flows.find(&key);
        if known.is_none() && !self.selection.has_media(&key) && !self.selection.has_parity(&key) {
            return pass(descriptor, &self.selection, &mut self.meters, out);
        }
        let Some(index) = known.or_else(|| self.flows.insert(key, ImpairedFlow::default())) else {
            self.meters.passed.flow_limit += 1;
            return out.forward(descriptor);
        };
        let outcome = self.path.next(now);
        self.flows.update(index, |_, flow| {
            flow.count(&outcome, is_parity, &mut self.meters);
            flow.idle_at = Some(now + IDLE);
        });
        let PathOutcome::Leaves { at, twice } = outcome else { return };
        if at > now {
            self.delay(now, at, frame.bytes);
        } else {
            self.meters.forwarded += 1;
            out.forward(descriptor);
        }
        if twice {
            self.delay(now, at, frame.bytes);
            self.release(now, now, out);
        }
    }

    fn delay(&mut self, arrival: Nanos, departure: Nanos, frame: &[u8]) {
        let mut bytes = self.spare.pop().unwrap_or_default();
        if bytes.capacity() < frame.len() {
            let capacity = frame.len().max(2048);
            self.memory -= bytes.capacity();
            if self.memory + capacity > self.budget {
                self.meters.dropped.delay_queue_full += 1;
                return;
            }
            bytes = Vec::with_capacity(capacity);
            self.memory += bytes.capacity();
        }
        bytes.clear();
        bytes.extend_from_slice(frame);
        self.queued += 1;
        self.delayed.push(Reverse(DelayedFrame { departure, order: self.queued, arrival, bytes }));
    }

    fn release(&mut self, now: Nanos, until: Nanos, out: &mut dyn Egress) {
        while self.delayed.peek().is_some_and(|first| first.0.departure <= until)
            && let Some(Reverse(DelayedFrame { arrival, bytes, .. })) = self.delayed.pop()
        {
            out.send(bytes.len(), Priority::Media, &mut |frame| frame.copy_from_slice(&bytes));
            self.meters.time_in_box.record(now - arrival, 1);
            self.spare.push(bytes);
        }
    }
}

impl Stage for ImpairStage {
    fn selection(&self) -> &Selection {
        &self.selection
    }

    fn handle(&mut self, batch: &[Descriptor], out: &mut dyn Egress) {
        for descriptor in batch {
            self.handle_frame(descriptor, out);
        }
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Egress) {
        self.release(now, now, out);
        self.flows.poll(now, |_, flow| {
            if flow.idle_at.is_some_and(|time| time <= now) {
                flow.go_idle(&mut self.meters);
            }
        });
    }

    fn deadline(&self) -> Option<Nanos> {
        let departure = self.delayed.peek().map(|first| first.0.departure);
        departure.into_iter().chain(self.flows.deadline()).min()
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Egress) {
        self.release(now, Nanos::MAX, out);
        self.flows.update_all(|_, flow| flow.go_idle(&mut self.meters));
    }

    fn meters(&mut self) -> &mut Meters {
        &mut self.meters
    }

    fn report_flows(&self, report: &mut WorkerReport) -> bool {
        self.flows.report_flows(report, self.memory)
    }

    fn snapshot(&self) -> Snapshot {
        self.flows.snapshot(&self.meters, self.memory)
    }
}
