//! The decoding stage: takes the parity out, and puts the lost media back.

use std::{net::SocketAddr, sync::Arc};

use fecwire_codec::{Parity, ParityError, Pool, Scheme};

use super::{
    Egress, Stage, StageConfig,
    decoded_flow::{DecodeContext, DecodeResources, DecodedFlow},
    pass,
};
use crate::{
    MILLISECOND, Nanos,
    flow::{FlowTable, Selection},
    frame::{Datagram, FlowKey, Frame, Head, Link},
    repair::{Outbox, Role},
    stats::{Meters, Snapshot, WorkerReport},
};

pub(super) struct DecodeStage {
    selection: Arc<Selection>,
    flows: FlowTable<DecodedFlow>,
    resources: DecodeResources,
    /// When frames may last have gone round the box.
    bypassed: Option<Nanos>,
    /// A layer's head, with the media's group in it.
    regrouped: Vec<u8>,
}

impl DecodeStage {
    pub fn new(config: &StageConfig, link: Link) -> Self {
        let (pool, client) =
            (Pool::new(config.memory), config.role.as_ref().and_then(Role::client));
        let mut resources = DecodeResources {
            link,
            pool,
            meters: Meters::default(),
            client,
            outbox: Outbox::default(),
        };
        if let Some(programme) = config.selection.programme() {
            programme.begin(&mut resources.outbox);
        }
        let (selection, flows) = (config.selection.clone(), FlowTable::new(config.max_flows));
        Self { selection, flows, resources, bypassed: None, regrouped: Vec::new() }
    }

    fn insert(&mut self, now: Nanos, key: FlowKey, out: &mut dyn Egress) -> Option<usize> {
        let mut flow = DecodedFlow::new(self.selection.channel(&key)?, &self.resources)?;
        if let Some(then) = self.bypassed.filter(|&then| now < then + 1000 * MILLISECOND) {
            flow.finish(&mut DecodeContext {
                now: then,
                key: &key,
                resources: &mut self.resources,
                out,
            });
        }
        self.flows.insert(key, flow)
    }

    /// Gives a datagram that belongs to no flow yet its place, or else deals with it.
    fn admit(
        &mut self,
        now: Nanos,
        key: FlowKey,
        datagram: &Datagram,
        out: &mut dyn Egress,
    ) -> Option<usize> {
        if !self.selection.has_media(&key) {
            match self.selection.has_parity(&key).then(|| Parity::parse(datagram.packet.payload)) {
                Some(Err(error)) if error != ParityError::Foreign => {
                    refuse(error, &mut self.resources.meters);
                    return None;
                }
                _ => self.resources.meters.passed.other += 1,
            }
        } else if !datagram.packet.is_media() {
            self.resources.meters.passed.not_media += 1;
        } else if let Some(index) = self.insert(now, key, out) {
            return Some(index);
        } else {
            self.resources.meters.passed.flow_limit += 1;
        }
        out.forward();
        None
    }

    fn parity(
        &mut self,
        now: Nanos,
        key: FlowKey,
        (frame, datagram): (&Frame, &Datagram),
        out: &mut dyn Egress,
    ) {
        let (known, packet) = (self.flows.find(&key), datagram.packet);
        let profile = known.map(|index| &self.flows.get(index).profile);
        let Some(profile) = profile.or_else(|| Some(&self.selection.channel(&key)?.profile)) else {
            // Another decoder's.
            self.resources.meters.passed.other += 1;
            return out.forward();
        };
        let is_layered = profile.layers.is_some();
        let own = match (profile.scheme == Scheme::Fecwire).then(|| Parity::parse(packet.payload)) {
            Some(Err(error)) => return refuse(error, &mut self.resources.meters),
            own => own.and_then(Result::ok),
        };
        let Some(index) = known.or_else(|| self.insert(now, key, out)) else {
            self.resources.meters.dropped.parity_over_flow_limit += 1;
            return;
        };
        // A packet can be rebuilt behind the parity's head, which must then lead to the media's group.
        let mut head = packet.head;
        if is_layered {
            head.clone_into(&mut self.regrouped);
            Head::regroup(
                &datagram.head,
                self.resources.link,
                &mut self.regrouped,
                key.destination,
            );
            head = &self.regrouped;
        }
        self.flows.update(index, |key, flow| {
            let context = &mut DecodeContext { now, key, resources: &mut self.resources, out };
            if let Some(parity) = &own {
                return flow.run(context, None, |decoder, pool, on| {
                    decoder.parity(now, parity, head, pool, on)
                });
            }
            // The other schemes have no check of their own.
            let is_right = frame.checksum_is_right();
            flow.has_checksums |= is_right == Some(true);
            if flow.has_checksums && is_right == Some(false) {
                return refuse(ParityError::Damaged, &mut context.resources.meters);
            }
            flow.run(context, None, |decoder, pool, on| {
                decoder.foreign_parity(now, packet.payload, pool, on)
            });
        });
    }
}

fn refuse(error: ParityError, meters: &mut Meters) {
    match error {
        ParityError::Version(_) => meters.dropped.unknown_parity_version += 1,
        _ => meters.dropped.damaged_parity += 1,
    }
}

impl Stage for DecodeStage {
    fn anticipate(&self, frames: &mut dyn Iterator<Item = &[u8]>) {
        let datagrams =
            frames.filter_map(|bytes| Frame::parse(self.resources.link, bytes).datagram());
        self.flows.prefetch(datagrams.map(|datagram| self.selection.route(&datagram)));
    }

    fn handle(&mut self, now: Nanos, frame: &Frame, out: &mut dyn Egress) {
        let Some(datagram) = frame.datagram() else {
            return pass(frame, &self.selection, &mut self.resources.meters, out);
        };
        let (key, is_parity) = self.selection.route(&datagram);
        if is_parity {
            return self.parity(now, key, (frame, &datagram), out);
        }
        let Some(index) = self.flows.find(&key).or_else(|| self.admit(now, key, &datagram, out))
        else {
            return;
        };
        self.flows.update(index, |key, flow| {
            flow.media(
                &datagram,
                frame.bytes.len(),
                &mut DecodeContext { now, key, resources: &mut self.resources, out },
            );
        });
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Egress) {
        let resources = &mut self.resources;
        self.flows
            .poll(now, |key, flow| flow.poll(&mut DecodeContext { now, key, resources, out }));
        if let Some(client) = &mut resources.client {
            client.flush(now, &mut resources.outbox, &mut resources.meters.control);
        }
    }

    fn deadline(&self) -> Option<Nanos> {
        self.flows.deadline()
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Egress) {
        let resources = &mut self.resources;
        self.flows
            .update_all(|key, flow| flow.finish(&mut DecodeContext { now, key, resources, out }));
        self.bypassed = Some(now);
    }

    fn reconfigure(&mut self, now: Nanos, selection: &Arc<Selection>, out: &mut dyn Egress) {
        let resources = &mut self.resources;
        self.flows.retain(|key, flow| {
            let (channel, context) =
                (selection.channel(key), &mut DecodeContext { now, key, resources, out });
            match channel {
                Some(channel) => flow.reconfigure(channel, context),
                None => flow.finish(context),
            }
            channel.is_some()
        });
        let old = self.selection.programme();
        if let Some(new) = selection.programme() {
            new.take_over_from(old, &mut resources.outbox);
        }
        if let Some(old) = old {
            old.end(&mut resources.outbox);
        }
        (self.selection, self.bypassed) = (selection.clone(), Some(now));
    }

    fn control(&mut self, now: Nanos, _: SocketAddr, bytes: &[u8], _: &mut dyn Egress) {
        if let Some(client) = &mut self.resources.client {
            client.receive(now, bytes, &mut self.resources.meters.control);
        }
    }

    fn outbox(&mut self) -> Option<&mut Outbox> {
        Some(&mut self.resources.outbox)
    }

    fn meters(&mut self) -> &mut Meters {
        &mut self.resources.meters
    }

    fn report_flows(&self, report: &mut WorkerReport) -> bool {
        self.flows.report_flows(report, self.resources.pool.in_use())
    }

    fn snapshot(&self) -> Snapshot {
        self.flows.snapshot(&self.resources.meters, self.resources.pool.in_use())
    }
}
