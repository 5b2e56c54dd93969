//! Watching a running box. One [`View`] feeds `fecwire status`, the metrics and the page.

mod doors;
mod history;
pub mod http;
mod metrics;
mod page;
pub mod status;

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
};

pub use doors::Doors;
use history::{History, Recent, State as FlowState};

use crate::{
    MILLISECOND, Nanos, SECOND,
    flow::{FlowKey, Selection, Selector},
    host::{Crew, Engine, lock},
    os,
    report::{Mode, Snapshot},
    stage::Settings,
};

/// However many ask, workers are read no more often than this.
const FRESH: Nanos = 50 * MILLISECOND;

/// A box at one moment.
#[derive(Default)]
pub struct View {
    taken: Nanos,
    uptime: Nanos,
    ways: Vec<Way>,
    /// Why the last reload failed, if it did.
    reload_error: Option<String>,
}

/// One direction of it.
struct Way {
    mode: Mode,
    description: String,
    trouble: Option<String>,
    snapshot: Snapshot,
    /// The worst first.
    flows: Vec<(FlowKey, Recent)>,
    /// Named channels of which no packet has come, and what they match.
    unseen: Vec<(Arc<str>, String)>,
}

impl View {
    fn trouble(&self) -> Option<&str> {
        self.ways.iter().find_map(|way| way.trouble.as_deref())
    }
}

struct Source {
    mode: Mode,
    description: String,
    crew: Arc<Crew>,
    selection: Arc<Selection>,
    history: History,
}

impl Source {
    fn look(&mut self, samples: bool) -> Way {
        let snapshot = self.crew.snapshot();
        if samples {
            self.history.sample(&snapshot);
        }
        let trouble = self.crew.trouble();
        let best = self.history.best_state(&snapshot, trouble.is_none());
        let mut seen: HashSet<&Selector> = HashSet::new();
        let recent = |key: &FlowKey| {
            let channel = self.selection.channel(key);
            seen.extend(channel.map(|channel| &channel.selector));
            // With layers, a clean link is meant to carry no parity.
            let needs_parity = self.mode != Mode::Impair
                && channel.is_some_and(|channel| channel.profile.strategy.is_none());
            let mut recent = self.history.recent(key, &snapshot, self.mode, needs_parity);
            if recent.state != FlowState::Silent {
                recent.state = recent.state.min(best);
            }
            (*key, recent)
        };
        let mut flows: Vec<(FlowKey, Recent)> = snapshot.flows.keys().map(recent).collect();
        flows.sort_by(|a, b| {
            a.1.state.cmp(&b.1.state).then(b.1.loss_after.total_cmp(&a.1.loss_after))
        });
        let unseen =
            self.selection.channels.iter().filter(|channel| !seen.contains(&channel.selector));
        let unseen = unseen
            .filter_map(|channel| Some((channel.name.clone()?, channel.selector.to_string())))
            .collect();
        let description = format!("{} from {}", self.mode, self.description);
        Way { mode: self.mode, description, trouble, snapshot, flows, unseen }
    }
}

struct State {
    sources: Vec<Source>,
    next_sample: Nanos,
    reload_error: Option<String>,
    view: Arc<View>,
}

pub struct Board {
    started: Nanos,
    state: Mutex<State>,
}

impl Board {
    pub fn new(ways: &[Settings], engines: &[&mut dyn Engine]) -> Self {
        let source = |(way, engine): (&Settings, &&mut dyn Engine)| Source {
            mode: way.mode(),
            description: engine.describe(),
            crew: engine.crew(),
            selection: way.selection.clone(),
            history: History::default(),
        };
        let (started, sources) = (os::now(), ways.iter().zip(engines).map(source).collect());
        Self {
            started,
            state: Mutex::new(State {
                sources,
                next_sample: started + SECOND,
                reload_error: None,
                view: Arc::default(),
            }),
        }
    }

    pub fn describe(&self) -> String {
        self.view().ways.iter().map(|way| &*way.description).collect::<Vec<&str>>().join("; ")
    }

    pub fn set_flows(&self, ways: &[Settings]) {
        lock(&self.state)
            .sources
            .iter_mut()
            .zip(ways)
            .for_each(|(source, way)| source.selection = way.selection.clone());
    }

    pub fn note_reload(&self, error: Option<String>) {
        lock(&self.state).reload_error = error;
    }

    /// Adds to the history, once a second. True if it did so, and all workers answered.
    pub fn tick(&self) -> bool {
        let (mut state, now) = (lock(&self.state), os::now());
        if now < state.next_sample {
            return false;
        }
        state.next_sample = (state.next_sample + SECOND).max(now + SECOND / 2);
        self.look(&mut state, true);
        state.sources.iter().all(|source| !source.crew.is_stalled())
    }

    pub fn view(&self) -> Arc<View> {
        let mut state = lock(&self.state);
        if os::now() > state.view.taken + FRESH || state.view.reload_error != state.reload_error {
            self.look(&mut state, false);
        }
        state.view.clone()
    }

    fn look(&self, state: &mut State, samples: bool) {
        let ways = state.sources.iter_mut().map(|source| source.look(samples)).collect();
        let (taken, reload_error) = (os::now(), state.reload_error.clone());
        state.view = Arc::new(View { taken, uptime: taken - self.started, ways, reload_error });
    }
}
