//! What an operator is told when SLEP does not apply to a flow.

use std::collections::BTreeSet;

use fecwire_codec::SlepObstacle;

use super::{Snapshot, printable};
use crate::frame::FlowKey;

/// At most this many flows are named in a summary, or in the log at one time.
const MAX_LINES: usize = 20;

/// Why some of a flow's blocks are not coarse, or why a decoder does not use those that are.
pub fn slep_notice(snapshot: &Snapshot, key: &FlowKey) -> Option<String> {
    let counters = snapshot.flows.get(key)?;
    if let Some(obstacle) = obstacle(snapshot, key) {
        let exact = counters.exact_blocks;
        let all = counters.blocks.max(exact);
        let which = if exact > 1 { ", the latest" } else { "" };
        return Some(format!("{exact} of {all} blocks got exact parity{which} because {obstacle}"));
    }
    let ignored = counters.ignored_parity;
    (ignored > 0).then(|| {
        format!("ignored {ignored} packets of SLEP parity: --scheme slep would allow stand-ins")
    })
}

fn obstacle(snapshot: &Snapshot, key: &FlowKey) -> Option<SlepObstacle> {
    snapshot.details.get(key)?.slep_obstacle
}

fn line(snapshot: &Snapshot, key: &FlowKey) -> Option<String> {
    let notice = slep_notice(snapshot, key)?;
    Some(format!("{}: {notice}", snapshot.name(key).map_or_else(|| key.to_string(), printable)))
}

/// The notices of the first few flows that have one, for the summary.
pub(super) fn slep_notices(snapshot: &Snapshot) -> String {
    let lines = snapshot.flows.keys().filter_map(|key| line(snapshot, key));
    lines.take(MAX_LINES).map(|line| line + "\n").collect()
}

/// Tells the log of each reason once for each flow.
#[derive(Debug, Default)]
pub struct SlepLog {
    told: BTreeSet<(FlowKey, Option<SlepObstacle>)>,
}

impl SlepLog {
    /// The lines that are new since the last call.
    pub fn news(&mut self, snapshot: &Snapshot) -> Vec<String> {
        self.told.retain(|(key, _)| snapshot.flows.contains_key(key));
        let if_new = |key: &FlowKey| {
            let line = line(snapshot, key)?;
            self.told.insert((*key, obstacle(snapshot, key))).then_some(line)
        };
        snapshot.flows.keys().filter_map(if_new).take(MAX_LINES).collect()
    }
}
