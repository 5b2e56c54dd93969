//! What a box has measured: one snapshot, behind the summary and the JSON report.

mod counters;
mod json;
mod summary;

use std::{collections::BTreeMap, fmt};

pub use counters::{Counters, Dropped, Events, Passed};
use hdrhistogram::Histogram;
pub use summary::table;

use crate::{Nanos, SECOND, flow::FlowKey};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Encode,
    Decode,
    Impair,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Encode => "encode",
            Self::Decode => "decode",
            Self::Impair => "impair",
        })
    }
}

/// A histogram of fixed size, true to three digits.
#[derive(Debug, Clone)]
pub struct Distribution(pub Histogram<u64>);

impl Default for Distribution {
    fn default() -> Self {
        Self(Histogram::new_with_max(100 * SECOND, 3).expect("the bounds are valid"))
    }
}

impl Distribution {
    #[inline]
    pub fn record(&mut self, value: u64, count: u64) {
        self.0.saturating_record_n(value, count);
    }

    fn add(&mut self, other: &Self) {
        self.0.add(&other.0).expect("the bounds are the same");
    }
}

/// What a stage measures apart from its flows.
#[derive(Debug, Clone, Default)]
pub struct Meters {
    pub passed: Passed,
    pub dropped: Dropped,
    pub events: Events,
    pub time_in_box: Distribution,
    pub repair_delay: Distribution,
    pub loss_burst: Distribution,
    /// Packets that were forwarded at once, and are not yet in `time_in_box`.
    pub forwarded: u64,
}

impl Meters {
    /// The packets forwarded since the last call have left, `elapsed` after they came.
    #[inline]
    pub fn departed(&mut self, elapsed: Nanos) {
        if self.forwarded > 0 {
            self.time_in_box.record(elapsed, std::mem::take(&mut self.forwarded));
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.passed += other.passed;
        self.dropped += other.dropped;
        self.events += other.events;
        self.time_in_box.add(&other.time_in_box);
        self.repair_delay.add(&other.repair_delay);
        self.loss_burst.add(&other.loss_burst);
    }
}

/// All measurements of one worker or, added up, of a box.
#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    pub flows: BTreeMap<FlowKey, Counters>,
    /// Idle flows that gave up their place in the table, and the sum of their counters.
    pub expired_flows: u64,
    pub expired: Counters,
    pub meters: Meters,
    /// Bytes that flows hold.
    pub memory: usize,
}

impl Snapshot {
    pub fn add(&mut self, other: &Self) {
        for (&key, &counters) in &other.flows {
            *self.flows.entry(key).or_default() += counters;
        }
        self.expired_flows += other.expired_flows;
        self.expired += other.expired;
        self.meters.add(&other.meters);
        self.memory += other.memory;
    }

    pub fn totals(&self) -> Counters {
        let mut totals = self.expired;
        self.flows.values().for_each(|&counters| totals += counters);
        totals
    }
}
