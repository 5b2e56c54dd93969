//! What a box has measured: one snapshot, behind the summary, the report, status and metrics.

mod counters;
mod json;
mod loss;
mod memory;
mod slep;
mod summary;
mod swarm;
mod text;
pub mod theory;
mod transport;

use std::{collections::BTreeMap, fmt, sync::Arc};

pub use counters::{ControlCounters, DropCounters, EventCounters, FlowCounters, PassCounters};
use fecwire_codec::SlepObstacle;
use hdrhistogram::Histogram;
pub use json::{flow_json, merge_directions, to_json};
pub use loss::LossMeter;
pub use memory::{MemoryShortage, memory_warning};
pub use slep::SlepLog;
pub use summary::{split_warning, summary};
pub use swarm::{SwarmCounters, SwarmState, SwarmStatus, SwarmTotals};
pub use text::{printable, table, titled_table, word};
pub use transport::{RtpFields, TransportMonitor, TsQuality};

use crate::{Nanos, SECOND, frame::FlowKey};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Mode {
    Encode,
    Decode,
    Impair,
    Swarm,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Encode => "encode",
            Self::Decode => "decode",
            Self::Impair => "impair",
            Self::Swarm => "swarm",
        })
    }
}

/// A histogram of fixed size, true to three digits.
#[derive(Debug, Clone)]
pub struct Distribution(Histogram<u64>);

impl Default for Distribution {
    fn default() -> Self {
        Self(Histogram::new_with_max(100 * SECOND, 3).expect("the bounds are valid"))
    }
}

impl Distribution {
    pub fn histogram(&self) -> &Histogram<u64> {
        &self.0
    }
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
    pub passed: PassCounters,
    pub dropped: DropCounters,
    pub events: EventCounters,
    pub control: ControlCounters,
    pub shortage: MemoryShortage,
    pub time_in_box: Distribution,
    pub repair_delay: Distribution,
    pub loss_burst: Distribution,
    /// Packets that were forwarded at once, and are not yet in `time_in_box`.
    pub forwarded: u64,
}

impl Meters {
    /// Records that the packets forwarded since the last call have left, `elapsed` after they came.
    #[inline]
    pub fn departed(&mut self, elapsed: Nanos) {
        if self.forwarded > 0 {
            self.time_in_box.record(elapsed, std::mem::take(&mut self.forwarded));
        }
    }

    /// Copies the counters to `other`. The histograms are large, so they are swapped instead.
    pub fn hand_over(&mut self, other: &mut Self) {
        other.passed = self.passed;
        other.dropped = self.dropped;
        other.events = self.events;
        other.control = self.control;
        other.shortage = self.shortage;
        std::mem::swap(&mut self.time_in_box, &mut other.time_in_box);
        std::mem::swap(&mut self.repair_delay, &mut other.repair_delay);
        std::mem::swap(&mut self.loss_burst, &mut other.loss_burst);
    }

    pub fn add(&mut self, other: &Self) {
        self.passed += other.passed;
        self.dropped += other.dropped;
        self.events += other.events;
        self.control += other.control;
        self.shortage.add(other.shortage);
        self.add_histograms(other);
    }

    pub fn clear_histograms(&mut self) {
        self.time_in_box.0.reset();
        self.repair_delay.0.reset();
        self.loss_burst.0.reset();
    }

    pub fn add_histograms(&mut self, other: &Self) {
        self.time_in_box.add(&other.time_in_box);
        self.repair_delay.add(&other.repair_delay);
        self.loss_burst.add(&other.loss_burst);
    }
}

/// What is known of a flow apart from its counters.
#[derive(Debug, Clone, Default)]
pub struct FlowDetail {
    pub name: Option<Arc<str>>,
    /// The transport stream as it came in and, at a decoder, as it left.
    pub before: Option<TsQuality>,
    pub after: Option<TsQuality>,
    /// At a decoder: whether it has no sequence numbers, so that only parity shows its loss.
    pub is_unnumbered: bool,
    /// The N that `--adapt` has chosen.
    pub n: Option<usize>,
    /// Parity layers that are joined.
    pub layers: Option<u32>,
    /// At a server, the peers that watch the flow. At a peer, its neighbours among those.
    pub peers: Option<usize>,
    /// Why an encoder of SLEP last gave a block exact parity.
    pub slep_obstacle: Option<SlepObstacle>,
}

/// A worker's measurements, which it writes a few flows at a time between batches.
#[derive(Debug, Default)]
pub struct WorkerReport {
    pub flows: Vec<(FlowKey, FlowCounters, FlowDetail)>,
    /// The index in the flow table at which the worker goes on.
    pub next: usize,
    pub expired_flows: u64,
    pub expired: FlowCounters,
    pub meters: Meters,
    pub memory: usize,
    pub swarm: Option<SwarmStatus>,
}

/// All measurements of one worker or, added up, of a box.
#[derive(Debug, Clone, Default)]
pub struct Snapshot {
    pub flows: BTreeMap<FlowKey, FlowCounters>,
    pub details: BTreeMap<FlowKey, FlowDetail>,
    /// How many idle flows have left the table, and the sum of their counters.
    pub expired_flows: u64,
    pub expired: FlowCounters,
    pub meters: Meters,
    /// Bytes that flows hold.
    pub memory: usize,
    pub swarm: Option<SwarmStatus>,
}

impl Snapshot {
    pub fn add(&mut self, other: &Self) {
        for (&key, &counters) in &other.flows {
            *self.flows.entry(key).or_default() += counters;
        }
        self.details.extend(other.details.clone());
        self.expired_flows += other.expired_flows;
        self.expired += other.expired;
        self.meters.add(&other.meters);
        self.memory += other.memory;
        self.swarm = other.swarm.or(self.swarm);
    }

    pub fn add_report(&mut self, report: &WorkerReport) {
        for (key, counters, detail) in &report.flows {
            *self.flows.entry(*key).or_default() += *counters;
            self.details.insert(*key, detail.clone());
        }
        self.expired_flows += report.expired_flows;
        self.expired += report.expired;
        self.meters.add(&report.meters);
        self.memory += report.memory;
        self.swarm = report.swarm.or(self.swarm);
    }

    pub fn name(&self, key: &FlowKey) -> Option<&str> {
        self.details.get(key)?.name.as_deref()
    }

    /// Whether a flow's `lost` means anything. It does not for plain MPEG-TS that has had no parity.
    pub fn is_loss_measured(&self, key: &FlowKey) -> bool {
        let is_unnumbered = self.details.get(key).is_some_and(|detail| detail.is_unnumbered);
        !is_unnumbered || self.flows.get(key).is_some_and(|flow| flow.parity > flow.stray_parity)
    }

    pub fn totals(&self) -> FlowCounters {
        let mut totals = self.expired;
        self.flows.values().for_each(|&counters| totals += counters);
        totals
    }
}
