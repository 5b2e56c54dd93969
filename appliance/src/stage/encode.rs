//! The encoding stage: forwards every frame at once, and adds parity beside the media.

use std::{net::SocketAddr, sync::Arc};

use fecwire_codec::{Encoder, ParityPacket, Pool, Scheme, Supplier};

use super::{Egress, Stage, StageConfig, pass};
use crate::{
    Nanos,
    flow::{Channel, Descriptor, FlowState, FlowTable, Job, Profile, Route, Selection},
    frame::{Datagram, FlowKey, Head, Link, Priority},
    repair::{
        CodeRateAdapter, Outbox, RepairBudget, RepairCommand, RepairRole, RepairServer, SsrcIndex,
    },
    stats::{FlowCounters, FlowDetail, Meters, Snapshot, TransportMonitor, WorkerReport},
};

struct EncodedFlow {
    encoder: Encoder,
    profile: Arc<Profile>,
    name: Option<Arc<str>>,
    /// This is `None` for most flows, which keeps their entry in the table small.
    features: Option<Box<OptionalFeatures>>,
}

#[derive(Default)]
struct OptionalFeatures {
    monitor: Option<TransportMonitor>,
    budget: RepairBudget,
    adapter: Option<CodeRateAdapter>,
    retransmitted: u64,
}

impl EncodedFlow {
    fn new(channel: &Channel, port: u16, serves: bool) -> Option<Self> {
        let Job::Encode(protection) = channel.profile.job else { return None };
        let encoder = Encoder::new(protection, port);
        let profile = channel.profile.clone();
        let mut flow = Self { encoder, profile, name: None, features: None };
        flow.apply(channel, serves);
        Some(flow)
    }

    fn apply(&mut self, Channel { name, profile, .. }: &Channel, serves: bool) {
        self.name = name.clone();
        self.profile = profile.clone();
        if serves || profile.ts_checks || self.features.is_some() {
            let features = self.features.get_or_insert_default();
            features.monitor =
                profile.ts_checks.then(|| features.monitor.take().unwrap_or_default());
            let adapter = features.adapter.take();
            features.adapter = profile
                .adapt
                .as_ref()
                .map(|thresholds| CodeRateAdapter::new(thresholds.clone(), adapter));
        }
    }
}

impl FlowState for EncodedFlow {
    #[inline]
    fn deadline(&self) -> Option<Nanos> {
        self.encoder.deadline()
    }

    #[inline]
    fn prefetch(&self, _: bool) {
        self.encoder.prefetch();
    }

    fn counters(&self) -> FlowCounters {
        let retransmitted = self.features.as_ref().map_or(0, |features| features.retransmitted);
        FlowCounters { retransmitted, ..self.encoder.counters().into() }
    }

    fn detail(&self) -> FlowDetail {
        let features = self.features.as_deref();
        FlowDetail {
            name: self.name.clone(),
            before: features.and_then(|features| features.monitor.as_ref()?.quality()),
            n: features.and_then(|features| Some(features.adapter.as_ref()?.n())),
            ..FlowDetail::default()
        }
    }
}

pub(super) struct EncodeStage {
    selection: Arc<Selection>,
    /// The length of the longest parity frame. VLAN tags and PPPoE count against the MTU, which is
    /// safe on any path.
    max_frame: usize,
    flows: FlowTable<EncodedFlow>,
    pool: Pool,
    framer: ParityFramer,
    meters: Meters,
    server: Option<RepairServer>,
    ssrc_index: SsrcIndex,
    outbox: Outbox,
}

/// Puts parity packets in frames.
struct ParityFramer {
    link: Link,
    sent: u16,
    /// Room for the media's headers, with a layer's group in place of the media's.
    regrouped: Vec<u8>,
}

impl ParityFramer {
    fn send(
        &mut self,
        key: &FlowKey,
        profile: &Profile,
        parity: ParityPacket,
        out: &mut dyn Egress,
    ) {
        let mut model = parity.media_head();
        let Ok(head) = Head::parse(self.link, model) else { return };
        if let Some((layers, layer)) =
            profile.layers.as_ref().and_then(|l| Some((l, l.of_index(parity.index())?)))
        {
            model.clone_into(&mut self.regrouped);
            head.regroup(self.link, &mut self.regrouped, layers.group(key.destination, layer));
            model = &self.regrouped;
        }
        let is_row = profile.scheme == Scheme::St2022_1 && parity.index() == 1;
        let port = if is_row { profile.parity_port.for_rows() } else { profile.parity_port };
        self.sent = self.sent.wrapping_add(1);
        // Parity gets IPv4 identifications far from the media's. If the path fragments both, their
        // fragments then cannot be mixed up.
        let port = port.of(key.port);
        let id_step = 0x4000 | self.sent & 0x3fff;
        out.send(head.size() + parity.size(), Priority::Parity, &mut |frame| {
            parity.write(&mut frame[head.size()..]);
            head.wrap(model, port, id_step, frame);
        });
    }
}

impl EncodeStage {
    pub fn new(config: &StageConfig, link: Link) -> Self {
        Self {
            selection: config.selection.clone(),
            max_frame: link.header_len() + config.mtu,
            flows: FlowTable::new(config.max_flows),
            pool: Pool::new(config.memory),
            framer: ParityFramer { link, sent: 0, regrouped: Vec::new() },
            meters: Meters::default(),
            server: config.repair.server.clone().map(RepairServer::new),
            ssrc_index: SsrcIndex::default(),
            outbox: Outbox::default(),
        }
    }

    #[inline]
    fn handle_frame(&mut self, descriptor: &Descriptor, out: &mut dyn Egress) {
        let Some((datagram, Route { key, is_parity })) = descriptor.routed() else {
            return pass(descriptor, &self.selection, &mut self.meters, out);
        };
        let now = descriptor.arrived;
        out.forward(descriptor);
        if *is_parity {
            self.meters.passed.other += 1;
            return;
        }
        let Some(index) = self.flows.find(key).or_else(|| self.admit(*key, &datagram)) else {
            return;
        };
        self.meters.forwarded += 1;
        let room = self.max_frame.saturating_sub(datagram.head.size());
        self.flows.update(index, |key, EncodedFlow { encoder, profile, features, .. }| {
            if let Some(OptionalFeatures { monitor, budget, adapter, .. }) = features.as_deref_mut()
            {
                if let Some(monitor) = monitor {
                    monitor.observe(now, datagram.packet);
                }
                budget.count_packet(now);
                if let Some(adapter) = adapter {
                    // This cannot fail: the whole range of N was checked with the settings.
                    encoder.set_n(adapter.step(now)).ok();
                }
            }
            let send = &mut |parity: ParityPacket| self.framer.send(key, profile, parity, out);
            encoder.media(now, datagram.packet, room, &mut self.pool, send);
        });
    }

    fn admit(&mut self, key: FlowKey, datagram: &Datagram) -> Option<usize> {
        let passed = &mut self.meters.passed;
        let serves = self.server.is_some();
        let flow = self.selection.channel(&key).and_then(|c| EncodedFlow::new(c, key.port, serves));
        match flow {
            None => passed.other += 1,
            Some(_) if !datagram.packet.is_media() => passed.not_media += 1,
            Some(flow) => {
                let index = self.flows.insert(key, flow);
                passed.flow_limit += u64::from(index.is_none());
                return index;
            }
        }
        None
    }

    #[inline]
    fn refresh_ssrc_index(&mut self, now: Nanos, missed: bool) {
        let Some(server) = self.server.as_ref().filter(|_| self.ssrc_index.is_due(now, missed))
        else {
            return;
        };
        let streams = self.flows.iter().flat_map(|(place, key, flow)| {
            flow.encoder.streams().map(move |(parity, media)| (place, key, parity, media))
        });
        self.ssrc_index.refresh(now, streams, server.registry());
    }

    fn execute(
        &mut self,
        now: Nanos,
        from: SocketAddr,
        command: RepairCommand,
        index: usize,
        out: &mut dyn Egress,
    ) {
        let Some(server) = &self.server else { return };
        let Self { flows, pool, framer, meters: Meters { control, .. }, outbox, .. } = self;
        flows.update(index, |key, EncodedFlow { encoder, profile, features, .. }| {
            let Some(features) = features else { return };
            if let RepairCommand::Report { loss, .. } = command {
                if let Some(adapter) = &mut features.adapter {
                    adapter.report(now, loss);
                }
                return;
            }
            let Some(bucket) = features.budget.bucket(now, from.ip(), profile.budget) else {
                control.over_limit += 1;
                return;
            };
            let outcome = match command {
                RepairCommand::Supply(request) => {
                    let send = &mut |parity: ParityPacket| framer.send(key, profile, parity, out);
                    encoder.supply(now, &request, bucket.balance(), pool, send)
                }
                RepairCommand::Retransmit { ssrc, sequence } => {
                    encoder.packet(ssrc, sequence).map(|packet| {
                        let sent = bucket.balance() > 0
                            && server.retransmit(from, packet, bucket.next_sequence(), outbox);
                        features.retransmitted += u64::from(sent);
                        (sent.into(), (!sent).into())
                    })
                }
                RepairCommand::Report { .. } => None,
            };
            let (sent, refused) = outcome.unwrap_or_default();
            bucket.spend(sent);
            control.over_budget += refused as u64;
            control.late += u64::from(outcome.is_none());
        });
    }
}

impl Stage for EncodeStage {
    fn selection(&self) -> &Selection {
        &self.selection
    }

    fn handle(&mut self, batch: &[Descriptor], out: &mut dyn Egress) {
        self.flows.prefetch(batch);
        for descriptor in batch {
            self.handle_frame(descriptor, out);
        }
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Egress) {
        self.refresh_ssrc_index(now, false);
        self.flows.poll(now, |key, EncodedFlow { encoder, profile, .. }| {
            encoder.poll(now, &mut self.pool, &mut |parity| {
                self.framer.send(key, profile, parity, out)
            });
        });
    }

    fn deadline(&self) -> Option<Nanos> {
        self.flows.deadline()
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Egress) {
        self.flows.update_all(|key, EncodedFlow { encoder, profile, .. }| {
            encoder.finish(now, &mut self.pool, &mut |parity| {
                self.framer.send(key, profile, parity, out)
            });
        });
    }

    fn reconfigure(&mut self, now: Nanos, selection: &Arc<Selection>, out: &mut dyn Egress) {
        self.selection = selection.clone();
        self.flows.retain(|key, flow| {
            let channel = selection.channel(key);
            let old = flow.profile.clone();
            let send = &mut |parity: ParityPacket| self.framer.send(key, &old, parity, out);
            match channel.map(|channel| channel.profile.job) {
                Some(job) if job == old.job => {}
                Some(Job::Encode(protection)) => {
                    flow.encoder.reconfigure(now, protection, &mut self.pool, send)
                }
                _ => flow.encoder.finish(now, &mut self.pool, send),
            }
            channel.map(|channel| flow.apply(channel, self.server.is_some())).is_some()
        });
    }

    fn control(
        &mut self,
        now: Nanos,
        role: RepairRole,
        from: SocketAddr,
        bytes: &[u8],
        out: &mut dyn Egress,
    ) {
        let Some(server) = self.server.as_mut().filter(|_| role == RepairRole::Server) else {
            return;
        };
        for command in server.receive(now, from, bytes, &mut self.outbox, &mut self.meters.control)
        {
            self.refresh_ssrc_index(now, self.ssrc_index.find(&command).is_empty());
            for at in 0..self.ssrc_index.find(&command).len() {
                match self.ssrc_index.find(&command)[at].1 {
                    Some(index) => self.execute(now, from, command, index, out),
                    None => self.meters.control.ambiguous += 1,
                }
            }
        }
    }

    fn outbox(&mut self) -> Option<&mut Outbox> {
        Some(&mut self.outbox)
    }

    fn meters(&mut self) -> &mut Meters {
        &mut self.meters
    }

    fn report_flows(&self, report: &mut WorkerReport) -> bool {
        self.flows.report_flows(report, self.pool.in_use())
    }

    fn snapshot(&self) -> Snapshot {
        self.flows.snapshot(&self.meters, self.pool.in_use())
    }
}
