//! The decoding stage: takes the parity out, and puts the lost media back.

use std::{net::SocketAddr, sync::Arc};

use fecwire_codec::{Parity, ParityError, Pool, Scheme};

use super::{
    Outbox, Output, Settings, Stage, pass,
    reception::{Commons, Reception, Turn},
};
use crate::{
    MILLISECOND, Nanos,
    control::Role,
    flow::{FlowKey, FlowTable, Selection},
    frame::{Datagram, Frame, Head, Link},
    layers::Programme,
    report::{Draft, Meters, Snapshot},
};

pub(super) struct Decode {
    selection: Arc<Selection>,
    flows: FlowTable<Reception>,
    commons: Commons,
    /// When frames may last have gone round the box.
    bypassed: Option<Nanos>,
    /// A layer's head, with the media's group in it.
    regrouped: Vec<u8>,
}

impl Decode {
    pub fn new(settings: &Settings, link: Link) -> Self {
        let (pool, client) =
            (Pool::new(settings.memory), settings.role.as_ref().and_then(Role::client));
        let mut commons =
            Commons { link, pool, meters: Meters::default(), client, outbox: Outbox::default() };
        Programme::of(&settings.selection).iter().for_each(|p| p.begin(&mut commons.outbox));
        let (selection, flows) = (settings.selection.clone(), FlowTable::new(settings.max_flows));
        Self { selection, flows, commons, bypassed: None, regrouped: Vec::new() }
    }

    fn insert(&mut self, now: Nanos, key: FlowKey, out: &mut dyn Output) -> Option<usize> {
        let mut flow = Reception::new(self.selection.channel(&key)?, &self.commons)?;
        if let Some(then) = self.bypassed.filter(|&then| now < then + 1000 * MILLISECOND) {
            flow.finish(&mut Turn { now: then, key: &key, commons: &mut self.commons, out });
        }
        self.flows.insert(key, flow)
    }

    /// Gives a datagram that belongs to no flow yet its place, or else deals with it.
    fn admit(
        &mut self,
        now: Nanos,
        key: FlowKey,
        datagram: &Datagram,
        out: &mut dyn Output,
    ) -> Option<usize> {
        if !self.selection.has_media(&key) {
            match self.selection.has_parity(&key).then(|| Parity::parse(datagram.packet.payload)) {
                Some(Err(error)) if error != ParityError::Foreign => {
                    refuse(error, &mut self.commons.meters);
                    return None;
                }
                _ => self.commons.meters.passed.other += 1,
            }
        } else if !datagram.packet.is_media() {
            self.commons.meters.passed.not_media += 1;
        } else if let Some(index) = self.insert(now, key, out) {
            return Some(index);
        } else {
            self.commons.meters.passed.flow_limit += 1;
        }
        out.forward();
        None
    }

    fn parity(
        &mut self,
        now: Nanos,
        key: FlowKey,
        (frame, datagram): (&Frame, &Datagram),
        out: &mut dyn Output,
    ) {
        let (known, packet) = (self.flows.find(&key), datagram.packet);
        let profile = known.map(|index| &self.flows.get(index).profile);
        let Some(profile) = profile.or_else(|| Some(&self.selection.channel(&key)?.profile)) else {
            // Another decoder's.
            self.commons.meters.passed.other += 1;
            return out.forward();
        };
        let is_layered = profile.layers.is_some();
        let own = match (profile.scheme == Scheme::Fecwire).then(|| Parity::parse(packet.payload)) {
            Some(Err(error)) => return refuse(error, &mut self.commons.meters),
            own => own.and_then(Result::ok),
        };
        let Some(index) = known.or_else(|| self.insert(now, key, out)) else {
            self.commons.meters.dropped.parity_over_flow_limit += 1;
            return;
        };
        // A packet can be rebuilt behind the parity's head, which must then lead to the media's group.
        let mut head = packet.head;
        if is_layered {
            head.clone_into(&mut self.regrouped);
            Head::regroup(&datagram.head, self.commons.link, &mut self.regrouped, key.destination);
            head = &self.regrouped;
        }
        self.flows.update(index, |key, flow| {
            let turn = &mut Turn { now, key, commons: &mut self.commons, out };
            if let Some(parity) = &own {
                return flow.run(turn, None, |decoder, pool, on| {
                    decoder.parity(now, parity, head, pool, on)
                });
            }
            // The other schemes have no check of their own.
            let is_right = frame.checksum_is_right();
            flow.has_checksums |= is_right == Some(true);
            if flow.has_checksums && is_right == Some(false) {
                return refuse(ParityError::Damaged, &mut turn.commons.meters);
            }
            flow.run(turn, None, |decoder, pool, on| {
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

impl Stage for Decode {
    fn anticipate(&self, frames: &mut dyn Iterator<Item = &[u8]>) {
        let datagrams =
            frames.filter_map(|bytes| Frame::parse(self.commons.link, bytes).datagram());
        self.flows.prefetch(datagrams.map(|datagram| self.selection.route(&datagram)));
    }

    fn handle(&mut self, now: Nanos, frame: &Frame, out: &mut dyn Output) {
        let Some(datagram) = frame.datagram() else {
            return pass(frame, &self.selection, &mut self.commons.meters, out);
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
                &mut Turn { now, key, commons: &mut self.commons, out },
            );
        });
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Output) {
        let commons = &mut self.commons;
        self.flows.poll(now, |key, flow| flow.poll(&mut Turn { now, key, commons, out }));
        if let Some(client) = &mut commons.client {
            client.flush(now, &mut commons.outbox, &mut commons.meters.control);
        }
    }

    fn deadline(&self) -> Option<Nanos> {
        self.flows.deadline()
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Output) {
        let commons = &mut self.commons;
        self.flows.update_all(|key, flow| flow.finish(&mut Turn { now, key, commons, out }));
        self.bypassed = Some(now);
    }

    fn reconfigure(&mut self, now: Nanos, selection: &Arc<Selection>, out: &mut dyn Output) {
        let commons = &mut self.commons;
        self.flows.retain(|key, flow| {
            let (channel, turn) = (selection.channel(key), &mut Turn { now, key, commons, out });
            match channel {
                Some(channel) => flow.reconfigure(channel, turn),
                None => flow.finish(turn),
            }
            channel.is_some()
        });
        let old = Programme::of(&self.selection);
        Programme::of(selection).iter().for_each(|new| new.succeed(old, &mut commons.outbox));
        old.iter().for_each(|old| old.end(&mut commons.outbox));
        (self.selection, self.bypassed) = (selection.clone(), Some(now));
    }

    fn control(&mut self, now: Nanos, _: SocketAddr, bytes: &[u8], _: &mut dyn Output) {
        if let Some(client) = &mut self.commons.client {
            client.receive(now, bytes, &mut self.commons.meters.control);
        }
    }

    fn outbox(&mut self) -> Option<&mut Outbox> {
        Some(&mut self.commons.outbox)
    }

    fn meters(&mut self) -> &mut Meters {
        &mut self.commons.meters
    }

    fn survey(&self, draft: &mut Draft) -> bool {
        self.flows.survey(draft, self.commons.pool.in_use())
    }

    fn snapshot(&self) -> Snapshot {
        self.flows.snapshot(&self.commons.meters, self.commons.pool.in_use())
    }
}
