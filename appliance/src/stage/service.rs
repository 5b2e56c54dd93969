//! The Retransmission Server's work in a stage: it finds the flow that a request or a NACK is for,
//! and answers from that flow's cache within the requester's budget.

use std::{net::IpAddr, sync::Arc};

use fecwire_codec::{ParityPacket, Pool, Request};

use super::{Egress, parity_framer::ParityFramer};
use crate::{
    Nanos,
    flow::{FlowState, FlowTable, Profile},
    repair::{
        Demands, IndexedStream, NackTarget, Outbox, RecentNumbers, Remote, RepairBudget,
        RepairCommand, RepairServer, Retransmitter, ServerConfig, SsrcIndex,
    },
    stats::ControlCounters,
};

/// A flow that keeps its packets, so that a server can answer for it.
pub(super) trait ServedFlow: FlowState {
    fn profile(&self) -> &Arc<Profile>;
    fn service(&self) -> Option<&ServiceState>;
    fn service_mut(&mut self) -> Option<&mut ServiceState>;

    /// For each of its streams, the SSRC of the parity and that of the media, where it has them.
    fn streams(&self) -> impl Iterator<Item = (Option<u32>, Option<u32>)>;

    /// An RTP packet, if it is still held.
    fn packet(&self, ssrc: u32, sequence: u16) -> Option<&[u8]>;

    /// See [`fecwire_codec::Supplier::supply`].
    fn supply(
        &mut self,
        now: Nanos,
        request: &Request,
        limit: usize,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) -> Option<(usize, usize)>;

    /// Takes a decoder's report of its loss.
    fn report(&mut self, _now: Nanos, _loss: f64) {}
}

/// What a server keeps for each flow.
pub(super) struct ServiceState {
    budget: RepairBudget,
    /// This is `None` unless the server answers NACKs.
    numbers: Option<Arc<RecentNumbers>>,
    retransmitted: u64,
}

impl ServiceState {
    #[inline]
    pub fn note_media(&mut self, now: Nanos, payload: &[u8], profile: &Profile) {
        self.budget.count_packet(now);
        if let Some(numbers) = &self.numbers
            && let [0x80..=0xbf, _, high, low, ..] = *payload
        {
            numbers.note(u16::from_be_bytes([high, low]), now + profile.cache);
        }
    }

    /// Packets that have answered a NACK.
    pub fn retransmitted(&self) -> u64 {
        self.retransmitted
    }
}

/// All that the service needs from its stage for one datagram.
pub(super) struct ServiceContext<'a> {
    pub now: Nanos,
    pub pool: &'a mut Pool,
    pub framer: &'a mut ParityFramer,
    pub counters: &'a mut ControlCounters,
    pub outbox: &'a mut Outbox,
    pub out: &'a mut dyn Egress,
}

pub(super) struct RepairService {
    server: RepairServer,
    retransmitter: Retransmitter,
    index: SsrcIndex,
    /// What the current datagram asks for. It is kept only for its memory.
    demands: Demands,
}

/// Calls `answer` with the number of packets that a requester may get of a flow, and charges it for
/// the number that `answer` gives back.
fn within_budget<F: ServedFlow>(
    flow: &mut F,
    requester: IpAddr,
    context: &mut ServiceContext,
    answer: impl FnOnce(&mut F, usize, &mut ServiceContext) -> usize,
) {
    let now = context.now;
    let share = flow.profile().budget;
    let bucket = flow.service_mut().and_then(|state| state.budget.bucket(now, requester, share));
    let Some(limit) = bucket.map(|bucket| bucket.balance()) else {
        context.counters.over_limit += 1;
        return;
    };
    let sent = answer(flow, limit, context);
    let bucket = flow.service_mut().and_then(|state| state.budget.bucket(now, requester, share));
    if let Some(bucket) = bucket {
        bucket.spend(sent);
    }
}

impl RepairService {
    pub fn new(config: ServerConfig) -> Self {
        Self {
            retransmitter: Retransmitter::new(config.rtx),
            server: RepairServer::new(config),
            index: SsrcIndex::default(),
            demands: Demands::default(),
        }
    }

    /// The state for a new flow.
    pub fn new_state(&self) -> ServiceState {
        let answers_nacks = !self.server.config().nack_allow.is_empty();
        let numbers = answers_nacks.then(Arc::default);
        ServiceState { budget: RepairBudget::default(), numbers, retransmitted: 0 }
    }

    #[inline]
    pub fn poll<F: ServedFlow>(&mut self, now: Nanos, flows: &FlowTable<F>) {
        self.refresh_index(now, false, flows);
    }

    #[inline]
    fn refresh_index<F: ServedFlow>(&mut self, now: Nanos, missed: bool, flows: &FlowTable<F>) {
        if !self.index.is_due(now, missed) {
            return;
        }
        let streams = flows.iter().flat_map(|(index, key, flow)| {
            let numbers = flow.service().and_then(|state| state.numbers.as_ref());
            flow.streams().map(move |(parity_ssrc, media_ssrc)| IndexedStream {
                flow: index,
                key,
                parity_ssrc,
                media: media_ssrc.zip(numbers),
                nack_port: flow.profile().nack_ports.first().copied(),
            })
        });
        self.index.refresh(now, streams, &self.server.config().registry);
    }

    /// Takes a datagram that came to one of the server's sockets.
    pub fn receive<F: ServedFlow>(
        &mut self,
        from: Remote,
        bytes: &[u8],
        flows: &mut FlowTable<F>,
        context: &mut ServiceContext,
    ) {
        let mut demands = std::mem::take(&mut self.demands);
        let ServiceContext { now, outbox, counters, .. } = context;
        self.server.receive(*now, from, bytes, &mut demands, outbox, counters);
        for &command in &demands.commands {
            self.execute(from, command, flows, context);
        }
        for nacked in demands.nacked.chunk_by(|a, b| a.0 == b.0) {
            self.retransmit(from, nacked, flows, context);
        }
        self.demands = demands;
    }

    fn execute<F: ServedFlow>(
        &mut self,
        from: Remote,
        command: RepairCommand,
        flows: &mut FlowTable<F>,
        context: &mut ServiceContext,
    ) {
        let now = context.now;
        let (RepairCommand::Supply(Request { block: (stream, _), .. })
        | RepairCommand::Report { stream, .. }) = command;
        let missed = self.index.flows_with_parity(stream).next().is_none();
        self.refresh_index(now, missed, flows);
        for index in self.index.flows_with_parity(stream) {
            flows.update(index, |key, flow| match command {
                RepairCommand::Report { loss, .. } => flow.report(now, loss),
                RepairCommand::Supply(request) => {
                    within_budget(flow, from.address.ip(), context, |flow, limit, context| {
                        let ServiceContext { pool, framer, counters, out, .. } = context;
                        let profile = flow.profile().clone();
                        let send =
                            &mut |parity: ParityPacket| framer.send(key, &profile, parity, *out);
                        let outcome = flow.supply(now, &request, limit, pool, send);
                        let (sent, refused) = outcome.unwrap_or_default();
                        counters.over_budget += refused as u64;
                        counters.late += u64::from(outcome.is_none());
                        sent
                    })
                }
            });
        }
    }

    /// Answers a NACK for some packets, which all have one SSRC.
    fn retransmit<F: ServedFlow>(
        &mut self,
        from: Remote,
        nacked: &[(u32, u16)],
        flows: &mut FlowTable<F>,
        context: &mut ServiceContext,
    ) {
        let now = context.now;
        let ssrc = nacked[0].0;
        let ports = &self.server.config().nack_ports;
        let port = from.local.map(|local| local.port()).filter(|port| ports.contains(port));
        let numbers = nacked.iter().map(|&(_, sequence)| sequence);
        let mut target = self.index.nack_target(now, (ssrc, port), numbers.clone());
        if matches!(target, NackTarget::Elsewhere | NackTarget::Expired) {
            self.refresh_index(now, true, flows);
            target = self.index.nack_target(now, (ssrc, port), numbers.clone());
        }
        let index = match target {
            NackTarget::Flow(index) => index,
            NackTarget::Elsewhere => return,
            NackTarget::Expired => return context.counters.late += nacked.len() as u64,
            NackTarget::Ambiguous => return context.counters.ambiguous += nacked.len() as u64,
        };
        let retransmitter = &mut self.retransmitter;
        let answer = |flow: &mut F, limit: usize, context: &mut ServiceContext| {
            let ServiceContext { counters, outbox, .. } = context;
            let mut sent = 0;
            for sequence in numbers {
                match flow.packet(ssrc, sequence) {
                    None => counters.late += 1,
                    Some(_) if sent == limit => counters.over_budget += 1,
                    Some(packet) if retransmitter.send(from, ssrc, packet, outbox) => sent += 1,
                    Some(_) => counters.over_limit += 1,
                }
            }
            if let Some(state) = flow.service_mut() {
                state.retransmitted += sent as u64;
            }
            sent
        };
        flows.update(index, |_, flow| within_budget(flow, from.address.ip(), context, answer));
    }
}
