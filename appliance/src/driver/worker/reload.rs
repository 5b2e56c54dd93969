//! Gives a worker the flows of a reloaded config.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use crossbeam_queue::ArrayQueue;

use crate::{
    Nanos,
    flow::Selection,
    stage::{Egress, Stage},
};

pub struct ReloadSlot {
    selection: ArrayQueue<Arc<Selection>>,
    /// Set from an offer until the stage has taken the selection up.
    pending: AtomicBool,
}

impl ReloadSlot {
    pub fn new() -> Self {
        Self { selection: ArrayQueue::new(1), pending: false.into() }
    }

    /// Leaves a selection for the worker, in place of any that it has not yet taken.
    pub fn offer(&self, selection: Arc<Selection>) {
        self.pending.store(true, SeqCst);
        self.selection.force_push(selection);
    }

    pub fn is_pending(&self) -> bool {
        self.pending.load(SeqCst)
    }

    pub fn apply(&self, now: Nanos, stage: &mut dyn Stage, out: &mut dyn Egress) {
        if let Some(selection) = self.selection.pop() {
            stage.reconfigure(now, &selection, out);
            self.pending.store(false, SeqCst);
        }
    }
}
