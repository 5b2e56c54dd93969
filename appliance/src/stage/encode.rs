//! The encoding stage: forwards every frame at once, and adds parity beside the media.

use std::sync::Arc;

use fecwire_codec::{Encoder, ParityPacket, Pool, Request, Supplier};

use super::{
    Egress, Stage, StageConfig, fetching_ahead,
    parity_framer::ParityFramer,
    pass,
    service::{RepairService, ServedFlow, ServiceContext, ServiceState},
};
use crate::{
    Nanos,
    flow::{Admission, Channel, Descriptor, FlowState, FlowTable, Job, Profile, Route, Selection},
    frame::{Datagram, FlowKey, Link},
    repair::{CodeRateAdapter, Outbox, Remote, RepairRole},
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
    service: Option<ServiceState>,
    adapter: Option<CodeRateAdapter>,
}

impl EncodedFlow {
    fn new(channel: &Channel, port: u16, service: Option<&RepairService>) -> Option<Self> {
        let Job::Encode(protection) = channel.profile.job else { return None };
        let encoder = Encoder::new(protection, port);
        let profile = channel.profile.clone();
        let mut flow = Self { encoder, profile, name: None, features: None };
        flow.apply(channel, service);
        Some(flow)
    }

    fn apply(&mut self, Channel { name, profile, .. }: &Channel, service: Option<&RepairService>) {
        self.name = name.clone();
        self.profile = profile.clone();
        if service.is_some() || profile.ts_checks || self.features.is_some() {
            let features = self.features.get_or_insert_default();
            features.monitor =
                profile.ts_checks.then(|| features.monitor.take().unwrap_or_default());
            features.service = features.service.take().or_else(|| Some(service?.new_state()));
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
        self.features.as_deref().into_iter().for_each(fecwire_codec::prefetch);
    }

    #[inline]
    fn prefetch_due(&self, now: Nanos, step: usize) {
        self.encoder.prefetch_parity(now, step);
    }

    fn counters(&self) -> FlowCounters {
        let retransmitted = self.service().map_or(0, ServiceState::retransmitted);
        FlowCounters { retransmitted, ..self.encoder.counters().into() }
    }

    fn detail(&self) -> FlowDetail {
        let features = self.features.as_deref();
        FlowDetail {
            name: self.name.clone(),
            before: features.and_then(|features| features.monitor.as_ref()?.quality()),
            n: features.and_then(|features| Some(features.adapter.as_ref()?.n())),
            peers: self.service().and_then(ServiceState::peers),
            slep_obstacle: self.encoder.counters().slep_obstacle,
            ..FlowDetail::default()
        }
    }
}

impl ServedFlow for EncodedFlow {
    fn profile(&self) -> &Arc<Profile> {
        &self.profile
    }

    fn service(&self) -> Option<&ServiceState> {
        self.features.as_ref()?.service.as_ref()
    }

    fn service_mut(&mut self) -> Option<&mut ServiceState> {
        self.features.as_mut()?.service.as_mut()
    }

    fn streams(&self) -> impl Iterator<Item = (Option<u32>, Option<u32>)> {
        self.encoder.streams().map(|(parity, media)| (Some(parity), media))
    }

    fn packet(&self, ssrc: u32, sequence: u16) -> Option<&[u8]> {
        self.encoder.packet(ssrc, sequence)
    }

    fn supply(
        &mut self,
        now: Nanos,
        request: &Request,
        limit: usize,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) -> Option<(usize, usize)> {
        self.encoder.supply(now, request, limit, pool, send)
    }

    fn report(&mut self, now: Nanos, loss: f64) {
        if let Some(adapter) = self.features.as_mut().and_then(|own| own.adapter.as_mut()) {
            adapter.report(now, loss);
        }
    }
}

pub(super) struct EncodeStage {
    selection: Arc<Selection>,
    /// The length of the longest parity frame. VLAN tags and PPPoE count against the MTU, which is
    /// safe on any path.
    max_frame: usize,
    flows: FlowTable<EncodedFlow>,
    admission: Admission,
    pool: Pool,
    framer: ParityFramer,
    meters: Meters,
    service: Option<RepairService>,
    outbox: Outbox,
}

impl EncodeStage {
    pub fn new(config: &StageConfig, link: Link) -> Self {
        Self {
            selection: config.selection.clone(),
            max_frame: link.header_len() + config.mtu,
            flows: FlowTable::new(config.max_flows),
            admission: Admission::new(config.memory, config.memory_shares),
            pool: Pool::new(config.memory),
            framer: ParityFramer::new(link),
            meters: Meters::default(),
            service: config.repair.server.clone().map(RepairService::new),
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
            if let Some(OptionalFeatures { monitor, service, adapter }) = features.as_deref_mut() {
                if let Some(monitor) = monitor {
                    monitor.observe(now, datagram.packet);
                }
                if let Some(service) = service {
                    service.note_media(now, datagram.packet.payload, profile);
                }
                if let Some(adapter) = adapter {
                    // This cannot fail: the whole range of N was checked with the settings.
                    encoder.set_n(adapter.step(now)).ok();
                }
            }
            let send = &mut |parity: ParityPacket| self.framer.send(key, profile, parity, out);
            encoder.media(now, datagram.packet, room, &mut self.pool, send);
        });
    }

    #[inline]
    fn balance_memory(&mut self, now: Nanos, out: &mut dyn Egress) {
        let Self { admission, flows, pool, framer, .. } = self;
        if admission.has_work(now, flows, pool.in_use()) {
            admission.balance(now, flows, pool.in_use(), |key, flow, protects| {
                let send = &mut |parity: ParityPacket| framer.send(key, &flow.profile, parity, out);
                flow.encoder.set_protected(now, protects, pool, send);
                pool.in_use()
            });
            self.meters.shortage = admission.shortage();
        }
    }

    fn admit(&mut self, key: FlowKey, datagram: &Datagram) -> Option<usize> {
        let passed = &mut self.meters.passed;
        let service = self.service.as_ref();
        let flow =
            self.selection.channel(&key).and_then(|c| EncodedFlow::new(c, key.port, service));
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
}

impl Stage for EncodeStage {
    fn selection(&self) -> &Selection {
        &self.selection
    }

    fn handle(&mut self, batch: &[Descriptor], out: &mut dyn Egress) {
        self.flows.prefetch(batch);
        for descriptor in fetching_ahead(batch) {
            self.handle_frame(descriptor, out);
            self.balance_memory(descriptor.arrived, out);
        }
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Egress) {
        if let Some(service) = &mut self.service {
            service.poll(now, &mut self.flows, &mut self.outbox, &mut self.meters.control);
        }
        self.balance_memory(now, out);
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
            channel.map(|channel| flow.apply(channel, self.service.as_ref())).is_some()
        });
    }

    fn control(
        &mut self,
        now: Nanos,
        role: RepairRole,
        from: Remote,
        bytes: &[u8],
        out: &mut dyn Egress,
    ) {
        let Self { service, flows, pool, framer, meters, outbox, .. } = self;
        if let Some(service) = service.as_mut().filter(|_| role == RepairRole::Server) {
            let counters = &mut meters.control;
            let context = &mut ServiceContext { now, pool, framer, counters, outbox, out };
            service.receive(from, bytes, flows, context);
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
