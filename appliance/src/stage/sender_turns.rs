//! Senders that take turns on one group, as a main and a standby head-end do.
//!
//! Each sender is a flow with a decoder of its own, but viewers see one stream. So the turns on a
//! group are numbered as they come, and a decoder sends a turn's packets only when no other sender
//! of the group holds any of an earlier turn.
//!
//! Invariant: after [`SenderTurns::advance`], a group allows its oldest turn that has packets left.

use arrayvec::ArrayVec;
use foldhash::HashMap;

use super::decoded_flow::DecodedFlow;
use crate::{
    flow::FlowTable,
    frame::{Address, FlowKey},
};

/// Senders of one group that keep their order. With more, the one that came first no longer does.
const MAX_SENDERS: usize = 8;

#[derive(Default)]
struct GroupTurns {
    senders: ArrayVec<Address, MAX_SENDERS>,
    /// The latest turn, and whose it is.
    latest: u64,
    latest_sender: Option<Address>,
    allowed: u64,
}

pub(super) struct SenderTurns {
    groups: HashMap<FlowKey, GroupTurns>,
    /// With more groups than this, those that have no flow any more are forgotten.
    limit: usize,
    /// Whether any group has had a second sender. Until then, a packet costs only this test.
    is_needed: bool,
    /// Groups in which packets may have left since the last [`Self::advance`].
    changed: Vec<FlowKey>,
}

fn group_of(key: &FlowKey) -> FlowKey {
    FlowKey { source: Address(0), ..*key }
}

impl GroupTurns {
    /// The indexes of its flows in the table.
    fn flows(
        &self,
        group: FlowKey,
        flows: &FlowTable<DecodedFlow>,
    ) -> ArrayVec<usize, MAX_SENDERS> {
        self.senders.iter().filter_map(|&source| flows.find(&FlowKey { source, ..group })).collect()
    }
}

impl SenderTurns {
    pub fn new(max_flows: usize) -> Self {
        let limit = max_flows.saturating_mul(2);
        Self { groups: HashMap::default(), limit, is_needed: false, changed: Vec::new() }
    }

    /// Notes a flow that is about to enter the table.
    pub fn add_flow(&mut self, key: &FlowKey, flows: &FlowTable<DecodedFlow>) {
        if self.groups.len() > self.limit {
            self.groups.retain(|&group, turns| !turns.flows(group, flows).is_empty());
        }
        let senders = &mut self.groups.entry(group_of(key)).or_default().senders;
        if !senders.contains(&key.source) {
            if senders.is_full() {
                senders.remove(0);
            }
            senders.push(key.source);
        }
        self.is_needed |= senders.len() > 1;
    }

    /// Whether another sender of this flow's group has packets that have yet to leave.
    pub fn has_earlier_packets(&self, key: &FlowKey, flows: &FlowTable<DecodedFlow>) -> bool {
        let group = group_of(key);
        let holds = |index: usize| flows.get(index).oldest_turn().is_some();
        self.groups
            .get(&group)
            .is_some_and(|turns| turns.flows(group, flows).into_iter().any(holds))
    }

    /// Notes that a flow has had a call in which packets may have left.
    #[inline]
    pub fn note_change(&mut self, key: &FlowKey) {
        if self.is_needed && self.shared(key).is_some() {
            self.changed.push(group_of(key));
        }
    }

    fn shared(&mut self, key: &FlowKey) -> Option<&mut GroupTurns> {
        self.groups.get_mut(&group_of(key)).filter(|turns| turns.senders.len() > 1)
    }

    /// Notes that media has come for a flow. If that begins a turn, it gives the turn's number.
    #[inline]
    pub fn begin_turn(&mut self, key: &FlowKey) -> Option<u64> {
        let turns = self.is_needed.then(|| self.shared(key))??;
        let is_new = turns.latest_sender != Some(key.source) && turns.senders.contains(&key.source);
        is_new.then(|| {
            turns.latest_sender = Some(key.source);
            turns.latest += 1;
            turns.latest
        })
    }

    /// Calls `allow` for the flows of each changed group that can go on to a later turn.
    #[inline]
    pub fn advance(
        &mut self,
        flows: &mut FlowTable<DecodedFlow>,
        mut allow: impl FnMut(&FlowKey, &mut DecodedFlow, u64),
    ) {
        while let Some(group) = self.changed.pop() {
            let Some(turns) = self.groups.get_mut(&group) else { continue };
            let indexes = turns.flows(group, flows);
            let waiting = indexes.iter().filter_map(|&index| flows.get(index).oldest_turn());
            let oldest = waiting.min().unwrap_or(turns.latest);
            if oldest > turns.allowed {
                turns.allowed = oldest;
                for index in indexes {
                    flows.update(index, |key, flow| allow(key, flow, oldest));
                }
                self.changed.push(group);
            }
        }
    }
}
