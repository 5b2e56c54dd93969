//! Watching a running box. One [`BoxStatus`] feeds `fecwire status`, the metrics and the page.

mod history;
pub mod http;
mod json;
mod listeners;
mod metrics;
mod page;
mod swarm;

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
};

use history::{FlowHealth, History, RecentStats};
pub use history::{WINDOW, percent};
pub use listeners::{Listeners, PREFIX, connect};
use log::warn;

use crate::{
    MILLISECOND, Nanos, SECOND,
    driver::worker::{LiveDriver, WorkerSet, lock},
    flow::{FlowSelector, Selection},
    frame::FlowKey,
    os,
    stage::StageConfig,
    stats::{Mode, SlepLog, Snapshot, SwarmCounters, SwarmState, SwarmStatus, split_warning},
};

/// However many clients ask for the status, the workers are read no more often than this.
const FRESH: Nanos = 50 * MILLISECOND;

/// A box at one moment.
#[derive(Default)]
pub struct BoxStatus {
    taken: Nanos,
    uptime: Nanos,
    directions: Vec<DirectionStatus>,
    /// Why the last reload failed, if it did.
    reload_error: Option<String>,
}

/// The name, type and help of every metric.
pub fn metric_headings() -> String {
    let counters = SwarmCounters::default();
    let node = SwarmStatus {
        state: SwarmState::NoInput,
        stream_id: None,
        peers: 0,
        partners: 0,
        counters,
    };
    metrics::render(&BoxStatus::default()) + &swarm::metrics(&node)
}

/// One direction of a box at one moment.
struct DirectionStatus {
    mode: Mode,
    description: String,
    trouble: Option<String>,
    snapshot: Snapshot,
    /// The flows, with those in the worst health first.
    flows: Vec<(FlowKey, RecentStats)>,
    /// Named channels of which no packet has come, and what they match.
    unseen: Vec<(Arc<str>, String)>,
}

impl BoxStatus {
    fn trouble(&self) -> Option<&str> {
        self.directions.iter().find_map(|direction| direction.trouble.as_deref())
    }
}

struct WatchedDirection {
    mode: Mode,
    description: String,
    workers: Arc<WorkerSet>,
    selection: Arc<Selection>,
    history: History,
    has_warned_of_split: bool,
    slep_log: SlepLog,
}

impl WatchedDirection {
    fn refresh(&mut self, adds_sample: bool) -> DirectionStatus {
        let snapshot = self.workers.snapshot();
        if adds_sample {
            self.history.sample(&snapshot);
            self.slep_log.news(&snapshot).iter().for_each(|line| warn!("{line}"));
        }
        if !self.has_warned_of_split
            && let Some(warning) = split_warning(&snapshot)
        {
            warn!("{warning}");
            self.has_warned_of_split = true;
        }
        let trouble = self.workers.trouble();
        let best = self.history.best_state(&snapshot, trouble.is_none());
        let mut seen: HashSet<&FlowSelector> = HashSet::new();
        let recent = |key: &FlowKey| {
            let channel = self.selection.channel(key);
            seen.extend(channel.map(|channel| &channel.selector));
            // With layers, a clean link is meant to carry no parity.
            let needs_parity = self.mode != Mode::Impair
                && channel.is_some_and(|channel| channel.profile.strategy.is_none());
            let mut recent = self.history.recent(key, &snapshot, self.mode, needs_parity);
            if recent.state != FlowHealth::Silent {
                recent.state = recent.state.min(best);
            }
            (*key, recent)
        };
        let mut flows: Vec<(FlowKey, RecentStats)> = snapshot.flows.keys().map(recent).collect();
        flows.sort_by(|a, b| {
            let [own, other] = [a, b].map(|(_, recent)| recent.loss_after.unwrap_or(0.0));
            a.1.state.cmp(&b.1.state).then(other.total_cmp(&own))
        });
        let unseen =
            self.selection.channels().iter().filter(|channel| !seen.contains(&channel.selector));
        let unseen = unseen
            .filter_map(|channel| Some((channel.name.clone()?, channel.selector.to_string())))
            .collect();
        let description = format!("{} from {}", self.mode, self.description);
        DirectionStatus { mode: self.mode, description, trouble, snapshot, flows, unseen }
    }
}

struct CacheState {
    sources: Vec<WatchedDirection>,
    next_sample: Nanos,
    reload_error: Option<String>,
    view: Arc<BoxStatus>,
}

/// The latest [`BoxStatus`] and the flows' history, shared by the threads that answer clients.
pub struct StatusCache {
    started: Nanos,
    state: Mutex<CacheState>,
}

impl StatusCache {
    pub fn new(directions: &[StageConfig], drivers: &[&mut dyn LiveDriver]) -> Self {
        let source = |(direction, driver): (&StageConfig, &&mut dyn LiveDriver)| WatchedDirection {
            mode: direction.mode(),
            description: driver.describe(),
            workers: driver.workers(),
            selection: direction.selection.clone(),
            history: History::default(),
            has_warned_of_split: false,
            slep_log: SlepLog::default(),
        };
        let started = os::now();
        let sources = directions.iter().zip(drivers).map(source).collect();
        let next_sample = started + SECOND;
        let state = CacheState { sources, next_sample, reload_error: None, view: Arc::default() };
        Self { started, state: Mutex::new(state) }
    }

    pub fn describe(&self) -> String {
        Vec::from_iter(self.view().directions.iter().map(|one| &*one.description)).join("; ")
    }

    pub fn set_flows(&self, directions: &[StageConfig]) {
        for (source, direction) in lock(&self.state).sources.iter_mut().zip(directions) {
            source.selection = direction.selection.clone();
        }
    }

    pub fn note_reload(&self, error: Option<String>) {
        lock(&self.state).reload_error = error;
    }

    /// Adds to the history, once a second. True if it did so, and all workers answered.
    pub fn tick(&self) -> bool {
        let mut state = lock(&self.state);
        let now = os::now();
        if now < state.next_sample {
            return false;
        }
        state.next_sample = (state.next_sample + SECOND).max(now + SECOND / 2);
        self.refresh(&mut state, true);
        state.sources.iter().all(|source| !source.workers.is_stalled())
    }

    pub fn view(&self) -> Arc<BoxStatus> {
        let mut state = lock(&self.state);
        if os::now() > state.view.taken + FRESH || state.view.reload_error != state.reload_error {
            self.refresh(&mut state, false);
        }
        state.view.clone()
    }

    fn refresh(&self, state: &mut CacheState, adds_sample: bool) {
        let directions =
            state.sources.iter_mut().map(|source| source.refresh(adds_sample)).collect();
        let taken = os::now();
        let reload_error = state.reload_error.clone();
        state.view =
            Arc::new(BoxStatus { taken, uptime: taken - self.started, directions, reload_error });
    }
}
