//! A network on virtual time: one encoder, and decoders that can ask it for repairs and join groups.
//!
//! ```text
//! encoder ─┬─ groups that are joined ─ path ─ decoder ─▶
//!    ▲     └─ …                                  │
//!    └──────────────── return path ──────────────┘
//! ```

use std::{collections::BTreeMap, net::SocketAddr};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::Wire;
use crate::{
    Nanos,
    flow::{FlowSelector, Impairment, Job},
    frame::{Address, Frame, Link},
    layers::Strategy,
    repair::{OutboxItem, RepairRole},
    stage::StageConfig,
    stats::Snapshot,
};

/// Takes what leaves a decoder: which one, when, and the frame.
pub type LegSink<'a> = &'a mut dyn FnMut(usize, Nanos, &[u8]);

/// What lies between the encoder and one viewer.
#[derive(Debug, Clone)]
pub struct Leg {
    pub path: Impairment,
    pub decoder: StageConfig,
    /// The loss and the delay of repair datagrams, in each direction.
    pub return_loss: f64,
    pub return_delay: Nanos,
    /// For how long a group keeps coming after a leave.
    pub leave_latency: Nanos,
}

impl Leg {
    pub fn new(path: Impairment, decoder: StageConfig) -> Self {
        Self { path, decoder, return_loss: 0.0, return_delay: 0, leave_latency: 0 }
    }
}

struct RunningLeg {
    leg: Leg,
    wire: Wire,
    /// For each group, the time until which the network sends it down this leg.
    groups: BTreeMap<Address, Nanos>,
    carried: u64,
}

pub struct Network {
    encoder: Wire,
    branches: Vec<RunningLeg>,
    /// Repair datagrams in order of arrival, each with its leg and the end that it is going to.
    datagrams: BTreeMap<(Nanos, u64), (usize, RepairRole, Vec<u8>)>,
    sent: u64,
    random: Xoshiro256PlusPlus,
}

fn address(leg: usize) -> SocketAddr {
    ([10, 0, (leg >> 8) as u8, leg as u8], 4000).into()
}

/// Takes a frame from the encoder down each leg that has joined its group.
fn fan_out(branches: &mut [RunningLeg], time: Nanos, frame: &[u8], sink: LegSink) {
    let group =
        Frame::parse(Link::Ethernet, frame).datagram().map(|datagram| datagram.key().destination);
    for (index, branch) in branches.iter_mut().enumerate() {
        if group.and_then(|group| branch.groups.get(&group)).is_some_and(|&until| time < until) {
            branch.carried += 1;
            branch.wire.push(time, frame, &mut |time, frame| sink(index, time, frame));
        }
    }
}

impl Network {
    /// A viewer is taken to have joined the group of each of its decoder's flows, unless that is
    /// part of a programme.
    pub fn new(encoder: &StageConfig, legs: Vec<Leg>) -> Self {
        let branch = |leg: Leg| {
            let channels = leg.decoder.selection.channels().iter().filter(|channel| {
                !matches!(channel.profile.strategy, Some(Strategy::Programme(..)))
            });
            let groups = channels
                .filter_map(|channel| Some((channel.selector.address()?, Nanos::MAX)))
                .collect();
            let wire = Wire::new(
                Link::Ethernet,
                [&StageConfig::new(Job::Impair(leg.path), &[FlowSelector::any()]), &leg.decoder],
            );
            RunningLeg { leg, wire, groups, carried: 0 }
        };
        let encoder = Wire::new(Link::Ethernet, [encoder]);
        let branches = legs.into_iter().map(branch).collect();
        Self {
            encoder,
            branches,
            datagrams: BTreeMap::new(),
            sent: 0,
            random: Xoshiro256PlusPlus::seed_from_u64(3),
        }
    }

    pub fn push(&mut self, time: Nanos, frame: &[u8], sink: LegSink) {
        self.advance(time, sink);
        self.encoder
            .push(time, frame, &mut |time, frame| fan_out(&mut self.branches, time, frame, sink));
    }

    /// Does all that is due by `until`, in order.
    pub fn advance(&mut self, until: Nanos, sink: LegSink) {
        loop {
            let wires = self.branches.iter().map(|branch| &branch.wire).chain([&self.encoder]);
            let timers = wires.filter_map(Wire::deadline);
            let next = timers
                .chain(self.datagrams.keys().next().map(|&(time, _)| time))
                .min()
                .filter(|&time| time <= until);
            let now = next.unwrap_or(until).max(self.encoder.now());
            self.step(now, sink);
            if next.is_none() {
                return;
            }
        }
    }

    /// Delivers the next datagram if it is due, and empties the outboxes of all stages.
    fn step(&mut self, now: Nanos, sink: LegSink) {
        let Self { encoder, branches, datagrams, sent, random } = self;
        let mut outgoing = Vec::new();
        let due = datagrams.first_entry().filter(|entry| entry.key().0 <= now);
        let arrived = due.map(|entry| entry.remove());
        let downstream = &mut |time, frame: &[u8]| fan_out(branches, time, frame, sink);
        encoder.with_stage(now, 0, downstream, |stage, now, out| {
            if let Some((leg, RepairRole::Server, bytes)) = &arrived {
                stage.control(now, RepairRole::Server, address(*leg).into(), bytes, out);
            }
            let Some(outbox) = stage.outbox() else { return };
            outbox.drain(|item| {
                if let (OutboxItem::Datagram(.., bytes), Some((leg, ..))) = (item, &arrived) {
                    outgoing.push((*leg, RepairRole::Client, bytes.to_vec()));
                }
            });
        });
        for (index, RunningLeg { leg, wire, groups, .. }) in branches.iter_mut().enumerate() {
            let downstream = &mut |time, frame: &[u8]| sink(index, time, frame);
            wire.with_stage(now, 1, downstream, |stage, now, out| {
                if let Some((to, RepairRole::Client, bytes)) = &arrived
                    && *to == index
                {
                    stage.control(now, RepairRole::Client, address(index).into(), bytes, out);
                }
                let Some(outbox) = stage.outbox() else { return };
                outbox.drain(|item| match item {
                    OutboxItem::Datagram(.., bytes) => {
                        outgoing.push((index, RepairRole::Server, bytes.to_vec()))
                    }
                    OutboxItem::Join(member) => groups.extend([(member.group.into(), Nanos::MAX)]),
                    OutboxItem::Leave(member) => {
                        groups.extend([(member.group.into(), now + leg.leave_latency)])
                    }
                });
            });
        }
        for datagram in outgoing {
            let leg = &branches[datagram.0].leg;
            if !random.random_bool(leg.return_loss) {
                *sent += 1;
                datagrams.insert((now + leg.return_delay, *sent), datagram);
            }
        }
    }

    /// From now on, this share of a leg's repair datagrams is lost.
    pub fn set_return_loss(&mut self, leg: usize, loss: f64) {
        self.branches[leg].leg.return_loss = loss;
    }

    /// Frames that have entered a leg, before its losses.
    pub fn carried(&self, leg: usize) -> u64 {
        self.branches[leg].carried
    }

    pub fn encoder(&self) -> Snapshot {
        self.encoder.snapshot(0)
    }

    pub fn decoder(&self, leg: usize) -> Snapshot {
        self.branches[leg].wire.snapshot(1)
    }
}
