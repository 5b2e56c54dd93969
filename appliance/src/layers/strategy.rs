//! A decoder's use of the policies. They are all worked out beforehand, for a range of losses, so
//! a worker only looks one up.

use std::sync::Arc;

use fecwire_codec::Shortfall;

use super::{
    Layers, Programme,
    policy::{Policy, Trellis},
};
use crate::{
    Nanos,
    frame::FlowKey,
    repair::{Membership, Outbox},
    stats::LossMeter,
};

pub(super) const ROWS: usize = 30;

/// The loss that a row of policies is for: none, and then 0.1% to 50%.
pub(super) fn row_loss(row: usize) -> f64 {
    if row == 0 { 0.0 } else { 1e-3 * 1.25f64.powi(row as i32 - 1) }
}

/// The costs of a late join for which policies are worked out. Each is the number of blocks whose
/// parity arrives between the join and the end of the leave.
const LATE_COSTS: [f64; 4] = [1.0, 4.0, 16.0, 64.0];

/// The cheapest policies that reach a target.
#[derive(Debug)]
pub struct PolicyTable {
    k: usize,
    /// For how long a joined layer keeps coming.
    stay: Nanos,
    policies: Vec<[Policy; LATE_COSTS.len()]>,
}

impl PolicyTable {
    pub fn new(k: usize, layers: &Layers, target: f64, leave_latency: Nanos) -> Self {
        let row = |row| {
            LATE_COSTS
                .map(|cost| Trellis::new(k, &layers.sizes, row_loss(row), cost).for_target(target))
        };
        Self { k, stay: layers.epoch + leave_latency, policies: (0..ROWS).map(row).collect() }
    }

    /// One policy, whatever the loss.
    pub fn fixed(k: usize, policy: &Policy) -> Self {
        Self { k, stay: 0, policies: vec![LATE_COSTS.map(|_| policy.clone()); ROWS] }
    }
}

#[derive(Debug, Clone)]
pub enum Strategy {
    Target(Arc<PolicyTable>),
    /// The flow is this member of a programme.
    Programme(Arc<Programme>, usize),
}

/// The layers that a flow wants at one moment.
pub struct LayerChoice<'a> {
    layers: &'a Layers,
    policy: Option<&'a Policy>,
    /// Whether any layer of the first epoch is joined. Only then does the decoder learn on time
    /// which packets each block has.
    hears_lists: bool,
    wanted: u32,
}

impl Strategy {
    pub fn choose<'a>(
        &'a self,
        layers: &'a Layers,
        key: &FlowKey,
        meter: &LossMeter,
        is_plain: bool,
        outbox: &mut Outbox,
    ) -> LayerChoice<'a> {
        let loss = meter.loss();
        let row = meter
            .has_enough_samples()
            .then(|| (0..ROWS).find(|&row| row_loss(row) >= loss).unwrap_or(ROWS - 1));
        let (policy, first) = match self {
            Self::Target(targets) => {
                let blocks = targets.stay as f64 / (targets.k as f64 * meter.interval()).max(1.0);
                let column = LATE_COSTS.iter().filter(|&&cost| blocks > 2.0 * cost).count();
                // Until the loss is known, it is taken to be high.
                let policy =
                    &targets.policies[row.unwrap_or(ROWS - 4)][column.min(LATE_COSTS.len() - 1)];
                (Some(policy), if row.is_some() { policy.first() } else { usize::MAX })
            }
            Self::Programme(programme, member) => {
                programme.follow_vlans(key.tags, outbox);
                let policy = programme.policy(*member, row, outbox);
                (policy, policy.map_or(0, |policy| policy.first()))
            }
        };
        // Plain media's losses show only from the check values that parity lists. Even and odd
        // parity packets each carry half of every value, so the layers that hold the first two are
        // always joined.
        let least = if is_plain { layers.of_index(1).map_or(1, |layer| layer + 1) } else { 0 };
        let wanted = layers.mask(0, first.max(least));
        LayerChoice { layers, policy, hears_lists: wanted != 0, wanted }
    }
}

impl LayerChoice<'_> {
    /// A bit for each layer that is wanted.
    pub fn wanted(&self) -> u32 {
        self.wanted
    }
    /// Adds the layers that a block which is short of parity needs. An epoch's layers are wanted
    /// from half an epoch before they are sent until half an epoch after.
    pub fn consider(&mut self, now: Nanos, shortfall: &Shortfall) {
        let Self { layers, policy: Some(policy), .. } = *self else { return };
        let length = layers.epoch;
        let since_close =
            shortfall.closed.map(|closed| ((now - closed + length / 2) / length) as usize);
        let epochs = match shortfall.first_index {
            Some(index) => {
                let epoch = since_close.unwrap_or(0) + layers.epoch_of(index).unwrap_or(0);
                epoch.max(1)..=epoch
            }
            None if shortfall.is_timed => {
                since_close.unwrap_or(0).max(1)..=since_close.unwrap_or(0)
            }
            // The time at which the block closed is only a guess, so earlier epochs stay joined
            // too.
            None if !self.hears_lists || shortfall.is_final => 1..=since_close.unwrap_or(0).max(1),
            None => 1..=since_close.unwrap_or(0),
        };
        let joins = epochs.take_while(|&epoch| epoch < layers.sizes.0.len());
        let joins = joins
            .map(|epoch| layers.mask(epoch, policy.later(epoch, shortfall.lost, shortfall.lacks)));
        self.wanted = joins.fold(self.wanted, |wanted, mask| wanted | mask);
    }
}

/// The layers that a flow has joined.
#[derive(Debug, Default)]
pub struct LayerSubscription {
    /// One bit for each layer.
    joined: u32,
    /// Whether the flow names its source, so that every join has it. A reload may change that, so
    /// the value that the current joins were made with is kept too.
    source_is_named: bool,
    joined_with_source: bool,
}

impl LayerSubscription {
    pub fn joined(&self) -> u32 {
        self.joined.count_ones()
    }

    pub fn set_source_is_named(&mut self, is_named: bool) {
        self.source_is_named = is_named;
    }

    /// Joins and leaves groups so that exactly the layers whose bits are set in `wanted` are
    /// joined.
    pub fn want(&mut self, wanted: u32, key: &FlowKey, layers: &Layers, outbox: &mut Outbox) {
        if self.joined == 0 {
            self.joined_with_source = self.source_is_named;
        }
        let of_group = if self.joined_with_source { Membership::named } else { Membership::new };
        let changed = std::mem::replace(&mut self.joined, wanted) ^ wanted;
        for layer in (0..32)
            .take_while(|layer| changed >> layer != 0)
            .filter(|layer| changed >> layer & 1 == 1)
        {
            let membership = of_group(layers.group(key.destination, layer), Some(key.source))
                .in_vlans_of(key.tags);
            outbox.set_member(membership, wanted >> layer & 1 == 1);
        }
    }
}
