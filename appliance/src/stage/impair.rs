//! The impairing stage: loses, delays, reorders and duplicates the selected flows and their parity.

use std::{cmp::Reverse, collections::BinaryHeap, sync::Arc};

use super::{
    Output, Priority, Settings, Stage,
    impairment::{Fate, Impairment, Path},
    pass,
};
use crate::{
    Nanos, SECOND,
    flow::{Flow, FlowTable, Selection},
    frame::Frame,
    report::{Counters, Draft, Meters, Snapshot},
};

/// A flow counts as idle after this long.
const IDLE: Nanos = 2 * SECOND;

#[derive(Default)]
struct ImpairedFlow {
    counters: Counters,
    /// Media lost in a row, up to now.
    burst: u64,
    idle_at: Option<Nanos>,
}

impl Flow for ImpairedFlow {
    fn deadline(&self) -> Option<Nanos> {
        self.idle_at
    }

    fn counters(&self) -> Counters {
        self.counters
    }
}

impl ImpairedFlow {
    fn count(&mut self, fate: &Fate, is_parity: bool, meters: &mut Meters) {
        let lost = matches!(fate, Fate::Lost);
        if is_parity {
            self.counters.parity += 1;
            meters.dropped.impaired_parity += u64::from(lost);
            return;
        }
        self.counters.received += 1;
        self.counters.lost += u64::from(lost);
        self.counters.duplicates += u64::from(matches!(fate, Fate::Leaves { twice: true, .. }));
        if lost { self.burst += 1 } else { self.end_burst(meters) }
    }

    fn end_burst(&mut self, meters: &mut Meters) {
        if self.burst > 0 {
            meters.loss_burst.record(std::mem::take(&mut self.burst), 1);
        }
    }

    fn rest(&mut self, meters: &mut Meters) {
        self.end_burst(meters);
        self.idle_at = None;
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Delayed {
    departure: Nanos,
    order: u64,
    arrival: Nanos,
    bytes: Vec<u8>,
}

pub(super) struct Impair {
    path: Path,
    selection: Arc<Selection>,
    flows: FlowTable<ImpairedFlow>,
    delayed: BinaryHeap<Reverse<Delayed>>,
    queued: u64,
    spare: Vec<Vec<u8>>,
    /// Bytes in the buffers of `delayed` and `spare`, and their limit.
    memory: usize,
    budget: usize,
    meters: Meters,
}

impl Impair {
    pub fn new(impairment: Impairment, settings: &Settings) -> Self {
        Self {
            path: Path::new(impairment),
            selection: settings.selection.clone(),
            flows: FlowTable::new(settings.max_flows),
            delayed: BinaryHeap::new(),
            queued: 0,
            spare: Vec::new(),
            memory: 0,
            budget: settings.memory,
            meters: Meters::default(),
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
        self.delayed.push(Reverse(Delayed { departure, order: self.queued, arrival, bytes }));
    }

    fn release(&mut self, now: Nanos, until: Nanos, out: &mut dyn Output) {
        while self.delayed.peek().is_some_and(|first| first.0.departure <= until)
            && let Some(Reverse(Delayed { arrival, bytes, .. })) = self.delayed.pop()
        {
            out.send(bytes.len(), Priority::Media, &mut |frame| frame.copy_from_slice(&bytes));
            self.meters.time_in_box.record(now - arrival, 1);
            self.spare.push(bytes);
        }
    }
}

impl Stage for Impair {
    fn handle(&mut self, now: Nanos, frame: &Frame, out: &mut dyn Output) {
        self.release(now, now, out);
        let Some(datagram) = frame.datagram() else {
            return pass(frame, &self.selection, &mut self.meters, out);
        };
        let (key, is_parity) = self.selection.route(&datagram);
        let known = self.flows.find(&key);
        if known.is_none() && !self.selection.has_media(&key) && !self.selection.has_parity(&key) {
            return pass(frame, &self.selection, &mut self.meters, out);
        }
        let Some(index) = known.or_else(|| self.flows.insert(key, ImpairedFlow::default())) else {
            self.meters.passed.flow_limit += 1;
            return out.forward();
        };
        let fate = self.path.next(now);
        self.flows.update(index, |_, flow| {
            flow.count(&fate, is_parity, &mut self.meters);
            flow.idle_at = Some(now + IDLE);
        });
        let Fate::Leaves { at, twice } = fate else { return };
        if at > now {
            self.delay(now, at, frame.bytes);
        } else {
            self.meters.forwarded += 1;
            out.forward();
        }
        if twice {
            self.delay(now, at, frame.bytes);
            self.release(now, now, out);
        }
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Output) {
        self.release(now, now, out);
        self.flows.poll(now, |_, flow| {
            if flow.idle_at.is_some_and(|time| time <= now) {
                flow.rest(&mut self.meters);
            }
        });
    }

    fn deadline(&self) -> Option<Nanos> {
        let departure = self.delayed.peek().map(|first| first.0.departure);
        departure.into_iter().chain(self.flows.deadline()).min()
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Output) {
        self.release(now, Nanos::MAX, out);
        self.flows.update_all(|_, flow| flow.rest(&mut self.meters));
    }

    fn meters(&mut self) -> &mut Meters {
        &mut self.meters
    }

    fn survey(&self, draft: &mut Draft) -> bool {
        self.flows.survey(draft, self.memory)
    }

    fn snapshot(&self) -> Snapshot {
        self.flows.snapshot(&self.meters, self.memory)
    }
}
