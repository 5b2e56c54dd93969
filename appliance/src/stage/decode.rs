//! The decoding stage: takes the parity out, and puts the lost media back.

use std::sync::Arc;

use fecwire_codec::{Parity, ParityError, Pool, Scheme};

use super::{
    Egress, Stage, StageConfig,
    answering::WaitingQueries,
    decoded_flow::{DecodeContext, DecodeResources, DecodedFlow},
    fetching_ahead,
    holding::UploadContext,
    parity_framer::ParityFramer,
    pass,
    sender_turns::SenderTurns,
    service::{RepairService, ServedFlow, ServiceContext},
};
use crate::{
    MILLISECOND, Nanos,
    flow::{Admission, Descriptor, FlowTable, Selection},
    frame::{Datagram, FlowKey, Link},
    repair::{ClientEvent, Outbox, Query, Remote, RepairClient, RepairRole},
    stats::{Meters, Snapshot, WorkerReport},
};

pub(super) struct DecodeStage {
    selection: Arc<Selection>,
    flows: FlowTable<DecodedFlow>,
    admission: Admission,
    turns: SenderTurns,
    resources: DecodeResources,
    /// The last time at which frames may have bypassed the stage. A flow that appears within a
    /// second of it is told so, or it would take the packets that it never saw for lost.
    bypassed: Option<Nanos>,
    /// Room for the headers of a layer's parity, with the media's group in place of the layer's.
    regrouped: Vec<u8>,
    /// For a server's answers to the group.
    framer: ParityFramer,
    /// Whether parity goes on beside the media. Decoders behind a server need its lists.
    forwards_parity: bool,
    waiting: WaitingQueries,
}

impl DecodeStage {
    pub fn new(config: &StageConfig, link: Link) -> Self {
        let pool = Pool::new(config.memory);
        let client = config.repair.client.clone().map(RepairClient::new);
        let service = config.repair.server.clone().map(RepairService::new);
        let meters = Meters::default();
        let mut resources =
            DecodeResources { link, pool, meters, client, service, outbox: Outbox::default() };
        if let Some(programme) = config.selection.programme() {
            programme.begin(&mut resources.outbox);
        }
        let selection = config.selection.clone();
        let flows = FlowTable::new(config.max_flows);
        Self {
            selection,
            flows,
            admission: Admission::new(config.memory, config.memory_shares),
            turns: SenderTurns::new(config.max_flows),
            resources,
            bypassed: None,
            regrouped: Vec::new(),
            framer: ParityFramer::new(link),
            forwards_parity: config.repair.serves_decoders(),
            waiting: WaitingQueries::default(),
        }
    }

    #[inline]
    fn balance_memory(&mut self, now: Nanos, out: &mut dyn Egress) {
        let Self { admission, flows, resources, .. } = self;
        if admission.has_work(now, flows, resources.pool.in_use()) {
            admission.balance(now, flows, resources.pool.in_use(), |key, flow, protects| {
                flow.set_protected(protects, &mut DecodeContext { now, key, resources, out });
                resources.pool.in_use()
            });
            resources.meters.shortage = admission.shortage();
        }
    }

    fn insert(&mut self, now: Nanos, key: FlowKey, out: &mut dyn Egress) -> Option<usize> {
        let mut flow = DecodedFlow::new(self.selection.channel(&key)?, &self.resources)?;
        if let Some(then) = self.bypassed.filter(|&then| now < then + 1000 * MILLISECOND) {
            let resources = &mut self.resources;
            flow.finish(&mut DecodeContext { now: then, key: &key, resources, out });
        }
        self.turns.add_flow(&key, &self.flows);
        self.flows.insert(key, flow)
    }

    /// Lets the next senders of shared groups go on, where those before them have finished.
    #[inline]
    fn advance_turns(&mut self, now: Nanos, out: &mut dyn Egress) {
        let resources = &mut self.resources;
        self.turns.advance(&mut self.flows, |key, flow, turn| {
            flow.allow_turn(turn, &mut DecodeContext { now, key, resources, out })
        });
    }

    #[inline]
    fn media(
        &mut self,
        descriptor: &Descriptor,
        datagram: &Datagram,
        key: &FlowKey,
        out: &mut dyn Egress,
    ) {
        let now = descriptor.arrived;
        if let Some(index) =
            self.flows.find(key).or_else(|| self.admit(descriptor, datagram, *key, out))
        {
            if let Some(turn) = self.turns.begin_turn(key) {
                self.flows.update(index, |_, flow| flow.begin_turn(turn));
                self.turns.note_change(key);
                self.advance_turns(now, out);
            }
            self.flows.update(index, |key, flow| {
                let context = &mut DecodeContext { now, key, resources: &mut self.resources, out };
                flow.media(descriptor, datagram, context);
            });
            self.turns.note_change(key);
            self.advance_turns(now, out);
        }
    }

    /// Adds a flow to the table for a datagram that has none. If that is not possible, it counts
    /// the reason, and forwards the datagram unless it is damaged parity.
    fn admit(
        &mut self,
        descriptor: &Descriptor,
        datagram: &Datagram,
        key: FlowKey,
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
        } else if !datagram.packet.is_media() && !self.turns.has_earlier_packets(&key, &self.flows)
        {
            self.resources.meters.passed.not_media += 1;
        } else if let Some(index) = self.insert(descriptor.arrived, key, out) {
            return Some(index);
        } else {
            self.resources.meters.passed.flow_limit += 1;
        }
        out.forward(descriptor);
        None
    }

    fn parity(
        &mut self,
        descriptor: &Descriptor,
        datagram: &Datagram,
        &key: &FlowKey,
        out: &mut dyn Egress,
    ) {
        let now = descriptor.arrived;
        let packet = datagram.packet;
        let known = self.flows.find(&key);
        let profile = known.map(|index| &**self.flows.get(index).profile());
        let Some(profile) = profile.or_else(|| Some(&*self.selection.channel(&key)?.profile))
        else {
            // This parity is for a flow that some other decoder repairs.
            self.resources.meters.passed.other += 1;
            return out.forward(descriptor);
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
        // A rebuilt packet may get this parity's headers, so they must name the media's group.
        let mut head = packet.head;
        if is_layered {
            head.clone_into(&mut self.regrouped);
            datagram.head.regroup(self.resources.link, &mut self.regrouped, key.destination);
            head = &self.regrouped;
        }
        self.flows.update(index, |key, flow| {
            let context = &mut DecodeContext { now, key, resources: &mut self.resources, out };
            match &own {
                Some(parity) => flow.parity(parity, head, context),
                None => flow.foreign_parity(&descriptor.frame, packet.payload, context),
            }
        });
        if self.forwards_parity && own.is_some() {
            out.forward(descriptor);
        }
        self.turns.note_change(&key);
        self.advance_turns(now, out);
    }

    /// Takes a datagram that came to the client's socket.
    fn client_datagram(&mut self, now: Nanos, from: Remote, bytes: &[u8], out: &mut dyn Egress) {
        let Self { flows, resources, waiting, .. } = self;
        let Some(client) = &mut resources.client else { return };
        let counters = &mut resources.meters.control;
        match client.receive(now, from, bytes, &mut resources.outbox, counters) {
            Some(ClientEvent::Answer(answer)) => {
                let Some(index) = flows.find(&answer.flow) else { return };
                flows.update(index, |key, flow| {
                    flow.answer(&answer, &mut DecodeContext { now, key, resources, out })
                });
            }
            // Every worker sees a neighbour's query, and most do not have its flow.
            Some(ClientEvent::Query(requester, query)) => {
                let is_watched = client.flow_of(query.block.0).is_some();
                if is_watched && !upload(now, requester, &query, flows, resources) {
                    let has_room = waiting.push(now, requester, query);
                    resources.meters.control.over_limit += u64::from(!has_room);
                }
            }
            None => {}
        }
    }
}

/// Answers a query as a peer. Gives false if none of its packets is held.
fn upload(
    now: Nanos,
    requester: Remote,
    query: &Query,
    flows: &mut FlowTable<DecodedFlow>,
    resources: &mut DecodeResources,
) -> bool {
    let DecodeResources { client: Some(client), pool, outbox, meters, .. } = resources else {
        return false;
    };
    let mut is_held = false;
    if let Some(index) = client.flow_of(query.block.0).and_then(|key| flows.find(key)) {
        let context = UploadContext { now, client, pool, outbox, counters: &mut meters.control };
        flows.update(index, |_, flow| is_held = flow.upload(requester, query, context));
    }
    is_held
}

/// Sends the calls that the flows have left with the client.
#[inline]
fn flush_client(now: Nanos, resources: &mut DecodeResources) {
    if let Some(client) = &mut resources.client {
        client.flush(now, &mut resources.outbox, &mut resources.meters.control);
    }
}

fn refuse(error: ParityError, meters: &mut Meters) {
    match error {
        ParityError::Version(_) => meters.dropped.unknown_parity_version += 1,
        _ => meters.dropped.damaged_parity += 1,
    }
}

impl Stage for DecodeStage {
    fn selection(&self) -> &Selection {
        &self.selection
    }

    fn handle(&mut self, batch: &[Descriptor], out: &mut dyn Egress) {
        self.flows.prefetch(batch);
        for descriptor in fetching_ahead(batch) {
            match descriptor.routed() {
                None => pass(descriptor, &self.selection, &mut self.resources.meters, out),
                Some((datagram, route)) if route.is_parity => {
                    self.parity(descriptor, &datagram, &route.key, out)
                }
                Some((datagram, route)) => self.media(descriptor, &datagram, &route.key, out),
            }
            self.balance_memory(descriptor.arrived, out);
        }
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Egress) {
        self.balance_memory(now, out);
        let resources = &mut self.resources;
        self.flows.poll(now, |key, flow| {
            flow.poll(&mut DecodeContext { now, key, resources, out });
            self.turns.note_change(key);
        });
        self.advance_turns(now, out);
        let resources = &mut self.resources;
        let answer =
            |requester, query: &Query| upload(now, requester, query, &mut self.flows, resources);
        let given_up = self.waiting.retry(now, answer);
        resources.meters.control.late += given_up;
        flush_client(now, resources);
        if let Some(service) = &mut resources.service {
            service.poll(
                now,
                &mut self.flows,
                &mut resources.outbox,
                &mut resources.meters.control,
            );
        }
    }

    fn deadline(&self) -> Option<Nanos> {
        self.flows.deadline()
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Egress) {
        let resources = &mut self.resources;
        self.flows
            .update_all(|key, flow| flow.finish(&mut DecodeContext { now, key, resources, out }));
        flush_client(now, resources);
        self.bypassed = Some(now);
    }

    fn reconfigure(&mut self, now: Nanos, selection: &Arc<Selection>, out: &mut dyn Egress) {
        let resources = &mut self.resources;
        self.flows.retain(|key, flow| {
            let channel = selection.channel(key);
            let context = &mut DecodeContext { now, key, resources, out };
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
        self.selection = selection.clone();
        self.bypassed = Some(now);
    }

    fn control(
        &mut self,
        now: Nanos,
        role: RepairRole,
        from: Remote,
        bytes: &[u8],
        out: &mut dyn Egress,
    ) {
        let DecodeResources { service, pool, meters, outbox, .. } = &mut self.resources;
        match (role, service) {
            (RepairRole::Client, _) => self.client_datagram(now, from, bytes, out),
            (RepairRole::Server, Some(service)) => {
                let framer = &mut self.framer;
                let counters = &mut meters.control;
                let context = &mut ServiceContext { now, pool, framer, counters, outbox, out };
                service.receive(from, bytes, &mut self.flows, context);
            }
            (RepairRole::Server, None) => {}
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
