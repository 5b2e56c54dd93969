//! Each flow's counts for the last two minutes, and the health that they show.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use serde::Serialize;

use crate::{
    frame::FlowKey,
    stats::{FlowCounters, Meters, Mode, Snapshot},
};

/// How many seconds of history are kept, and over how many of them a flow's health is judged.
pub const KEPT: usize = 120;
pub const WINDOW: usize = 10;

/// A flow that uses more of its parity than this has little to spare for a bad moment.
const STRAIN: f64 = 0.4;

/// Packets in one second.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sample {
    received: u32,
    repaired: u32,
    lost: u32,
    parity: u32,
    unprotected: u32,
}

impl Sample {
    fn between(old: &FlowCounters, new: &FlowCounters) -> Self {
        let change = |field: fn(&FlowCounters) -> u64| {
            field(new).saturating_sub(field(old)).min(1 << 24) as u32
        };
        Self {
            received: change(|c| c.received),
            repaired: change(|c| c.repaired + c.approximated),
            lost: change(|c| c.lost),
            parity: change(|c| c.parity),
            unprotected: change(|c| c.unprotected),
        }
    }

    fn plus(self, other: &Self) -> Self {
        Self {
            received: self.received + other.received,
            repaired: self.repaired + other.repaired,
            lost: self.lost + other.lost,
            parity: self.parity + other.parity,
            unprotected: self.unprotected + other.unprotected,
        }
    }

    /// The shares of the media that were missing before repair, and after.
    pub fn losses(&self) -> [f64; 2] {
        let sent = (self.received + self.repaired + self.lost).max(1);
        [self.repaired + self.lost, self.lost].map(|missing| f64::from(missing) / f64::from(sent))
    }
}

/// From the worst to the best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum FlowHealth {
    Losing,
    Silent,
    Unprotected,
    Strained,
    Repairing,
    Clean,
}

/// A flow over the last [`WINDOW`] seconds.
#[derive(Debug, Serialize)]
pub struct RecentStats {
    pub state: FlowHealth,
    pub packets_per_second: f64,
    /// `None` if the flow has neither sequence numbers nor parity to show its loss.
    pub loss_before: Option<f64>,
    pub loss_after: Option<f64>,
    /// At a decoder: media that was missing, as a share of the parity that came.
    pub parity_used: Option<f64>,
    /// Parity, as a share of the media.
    pub overhead: f64,
    /// Times since the start that its media came back after a whole second's sample had none. Any
    /// silence of 2 s is counted, with or without sequence numbers.
    pub outages: u64,
    #[serde(skip)]
    pub samples: Arc<[Sample]>,
}

/// Frames that the box has lost, and frames that it could not keep up with. It does not know which
/// flows those belonged to.
fn harm(Meters { dropped, passed, .. }: &Meters) -> [u64; 2] {
    [dropped.by_the_box() + passed.unreadable, passed.ring_full]
}

#[derive(Clone, Default)]
struct FlowHistory {
    /// Its counters at the last sample.
    last: FlowCounters,
    samples: Arc<[Sample]>,
    outages: u64,
}

impl FlowHistory {
    fn add(&mut self, counters: &FlowCounters) {
        let sample = Sample::between(&self.last, counters);
        let was_silent = self.samples.last().is_some_and(|last| last.received == 0);
        self.outages += u64::from(was_silent && self.last.received > 0 && sample.received > 0);
        let kept = &self.samples[self.samples.len().saturating_sub(KEPT - 1)..];
        self.samples = kept.iter().copied().chain([sample]).collect();
        self.last = *counters;
    }
}

#[derive(Default)]
pub struct History {
    flows: BTreeMap<FlowKey, FlowHistory>,
    /// The [`harm`] at each second of the window, and before it.
    harms: VecDeque<[u64; 2]>,
    earlier_harm: [u64; 2],
}

impl History {
    pub fn sample(&mut self, snapshot: &Snapshot) {
        self.harms.push_back(harm(&snapshot.meters));
        if self.harms.len() > WINDOW {
            self.earlier_harm = self.harms.pop_front().unwrap_or_default();
        }
        self.flows.retain(|key, _| snapshot.flows.contains_key(key));
        for (key, counters) in &snapshot.flows {
            self.flows.entry(*key).or_default().add(counters);
        }
    }

    /// The best state that any flow may show, given what the box itself has done lately.
    pub fn best_state(&self, snapshot: &Snapshot, is_at_work: bool) -> FlowHealth {
        let [lost, bypassed] = harm(&snapshot.meters);
        if lost > self.earlier_harm[0] {
            FlowHealth::Losing
        } else if bypassed > self.earlier_harm[1] || !is_at_work {
            FlowHealth::Unprotected
        } else {
            FlowHealth::Clean
        }
    }

    pub fn recent(
        &self,
        key: &FlowKey,
        snapshot: &Snapshot,
        mode: Mode,
        needs_parity: bool,
    ) -> RecentStats {
        let FlowHistory { last, samples, outages } =
            self.flows.get(key).cloned().unwrap_or_default();
        // What has come since the last sample counts too, except in the rate.
        let since = Sample::between(&last, &snapshot.flows[key]);
        let over = |seconds: usize| samples.iter().rev().take(seconds).fold(since, Sample::plus);
        let sum = over(WINDOW);
        let seconds = samples.len().clamp(1, WINDOW);
        let missing = sum.repaired + sum.lost;
        let is_unnumbered = snapshot.details.get(key).is_some_and(|detail| detail.is_unnumbered);
        let is_measured = !is_unnumbered || sum.parity > 0 || missing > 0;
        let [loss_before, loss_after] = sum.losses().map(|loss| is_measured.then_some(loss));
        let parity_used = (mode == Mode::Decode && sum.parity > 0)
            .then(|| (f64::from(missing) / f64::from(sum.parity)).min(1.0));
        let state = if sum.lost > 0 {
            FlowHealth::Losing
        } else if over(3).received == 0 {
            FlowHealth::Silent
        } else if sum.unprotected > 0 || needs_parity && samples.len() > 2 && over(3).parity == 0 {
            FlowHealth::Unprotected
        } else if parity_used > Some(STRAIN) {
            FlowHealth::Strained
        } else if missing > 0 {
            FlowHealth::Repairing
        } else {
            FlowHealth::Clean
        };
        let packets_per_second =
            f64::from(sum.received + sum.repaired - since.received - since.repaired)
                / seconds as f64;
        let overhead = f64::from(sum.parity) / f64::from(sum.received.max(1));
        RecentStats {
            state,
            packets_per_second,
            loss_before,
            loss_after,
            parity_used,
            overhead,
            outages,
            samples,
        }
    }
}

/// A share as a percentage, with two or three digits that mean something.
pub fn percent(share: f64) -> String {
    let digits =
        if share > 0.0 { (1.0 - (100.0 * share).log10().floor()).clamp(0.0, 5.0) } else { 0.0 };
    format!("{:.*}%", digits as usize, 100.0 * share)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_is_counted_once_when_the_media_comes_back() {
        let mut history = FlowHistory::default();
        let outages = [0, 500, 900, 900, 900, 1000, 1500, 1500].map(|received| {
            history.add(&FlowCounters { received, ..FlowCounters::default() });
            history.outages
        });
        assert_eq!(outages, [0, 0, 0, 0, 0, 1, 1, 1]);
    }
}
