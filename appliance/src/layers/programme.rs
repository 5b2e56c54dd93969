//! Flows that are layers of one programme: which to take under a rate limit, and how to protect
//! each. The first is the base layer, and its loss is used as the loss of the link.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::{
    Layers,
    allocation::{self, SourceLayer},
    policy::{Policy, Trellis},
    strategy::{ROWS, row_loss},
};
use crate::{
    Nanos, SECOND,
    frame::{TS_PAYLOAD, Tags},
    repair::{Membership, Outbox},
};

#[derive(Debug, Clone)]
pub struct ProgrammeFlow {
    pub membership: Membership,
    pub worth: f64,
    /// Bits a second.
    pub rate: f64,
    /// Earlier members that it depends on, directly or not.
    pub ancestors: Vec<usize>,
    pub k: usize,
    pub layers: Layers,
    pub leave_latency: Nanos,
}

#[derive(Debug)]
pub struct Programme {
    groups: Vec<Membership>,
    /// A row for each level of loss. It has each flow's policy, or `None` if the flow is not taken.
    rows: Vec<Vec<Option<Policy>>>,
    /// The row in force, which all workers go by.
    current: AtomicUsize,
    /// The [`Tags`] that its groups are joined with. A config does not say which those are.
    tags: AtomicU64,
}

/// The value of `current` while no group is joined.
const OFF: usize = usize::MAX;
/// The row for when the loss is not yet known, in which only the base layer is taken.
const PROBING: usize = ROWS;

impl Programme {
    pub fn new(members: &[ProgrammeFlow], limit: f64) -> Self {
        let row = |members: &[ProgrammeFlow], loss: f64| -> Vec<Option<Policy>> {
            let frontier = |member: &ProgrammeFlow| {
                let block = (member.k * TS_PAYLOAD * 8) as f64 / member.rate * SECOND as f64;
                let late_cost =
                    ((member.layers.epoch + member.leave_latency) as f64 / block).max(1.0);
                Trellis::new(member.k, &member.layers.sizes, loss, late_cost).frontier(3)
            };
            let frontiers: Vec<Vec<Policy>> = members.iter().map(frontier).collect();
            let sources: Vec<SourceLayer> = (members.iter().zip(&frontiers))
                .map(|(m, policies)| SourceLayer {
                    worth: m.worth,
                    rate: m.rate,
                    ancestors: &m.ancestors,
                    policies,
                })
                .collect();
            let mut choices = allocation::within(&sources, limit).choices;
            // The base layer is always taken, or there would be no loss to measure.
            choices[0].get_or_insert(0);
            choices
                .iter()
                .zip(&frontiers)
                .map(|(choice, policies)| Some(policies[(*choice)?].clone()))
                .collect()
        };
        let mut rows: Vec<_> =
            (0..ROWS).map(|index| row(members, row_loss(index).max(1e-4))).collect();
        rows.push(row(&members[..1], 0.1));
        Self {
            groups: members.iter().map(|member| member.membership).collect(),
            rows,
            current: OFF.into(),
            tags: 0.into(),
        }
    }

    fn taken(&self, row: usize, member: usize) -> Option<&Policy> {
        self.rows.get(row)?.get(member)?.as_ref()
    }

    /// Joins and leaves media groups for a change of row.
    fn announce(&self, from: usize, to: usize, outbox: &mut Outbox) {
        self.announce_in(Tags(self.tags.load(Relaxed)), from, to, outbox);
    }

    fn announce_in(&self, tags: Tags, from: usize, to: usize, outbox: &mut Outbox) {
        for (member, &group) in self.groups.iter().enumerate() {
            let is_taken = self.taken(to, member).is_some();
            if is_taken != self.taken(from, member).is_some() {
                outbox.set_member(group.in_vlans_of(tags), is_taken);
            }
        }
    }

    /// Moves the joins to the VLAN of the first member that arrives in one.
    pub(super) fn follow_vlans(&self, tags: Tags, outbox: &mut Outbox) {
        let is_news = tags.0 != 0 && self.tags.load(Relaxed) == 0;
        if is_news && self.tags.compare_exchange(0, tags.0, Relaxed, Relaxed).is_ok() {
            let row = self.current.load(Relaxed);
            self.announce_in(Tags::default(), row, OFF, outbox);
            self.announce_in(tags, OFF, row, outbox);
        }
    }

    /// Joins the first groups. All workers call this, [`Self::take_over_from`] and [`Self::end`],
    /// and only the first call of each has an effect.
    pub fn begin(&self, outbox: &mut Outbox) {
        self.take_over_from(None, outbox);
    }

    pub fn take_over_from(&self, old: Option<&Self>, outbox: &mut Outbox) {
        let row = old.map_or(PROBING, |old| old.current.load(Relaxed).min(PROBING));
        if self.current.compare_exchange(OFF, row, Relaxed, Relaxed).is_ok() {
            self.tags.store(old.map_or(0, |old| old.tags.load(Relaxed)), Relaxed);
            self.announce(OFF, row, outbox);
        }
    }

    pub fn end(&self, outbox: &mut Outbox) {
        self.announce(self.current.swap(OFF, Relaxed), OFF, outbox);
    }

    /// A flow's policy. `measured` is the row for the flow's own loss, and the base layer's sets
    /// the row of the whole programme. That rises at once, but falls only when the loss is clearly
    /// lower, so that layers do not keep coming and going.
    pub(super) fn policy(
        &self,
        member: usize,
        measured: Option<usize>,
        outbox: &mut Outbox,
    ) -> Option<&Policy> {
        let row = self.current.load(Relaxed);
        let moves = |&new: &usize| {
            member == 0
                && row != OFF
                && new != row
                && (row == PROBING || new > row || new + 1 < row || new == 0)
        };
        if let Some(new) = measured.filter(moves)
            && self.current.compare_exchange(row, new, Relaxed, Relaxed).is_ok()
        {
            self.announce(row, new, outbox);
        }
        self.taken(self.current.load(Relaxed), member)
    }
}
