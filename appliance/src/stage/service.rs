//! The Retransmission Server's work in a stage: it finds the flow that a request or a NACK is for,
//! and answers from that flow's cache within the requester's budget, or has peers answer.

use std::{net::IpAddr, sync::Arc};

use fecwire_codec::{Holder, ParityPacket, Pool, Request};

use super::{Egress, answering::AnswerWriter, parity_framer::ParityFramer};
use crate::{
    Nanos,
    flow::{FlowState, FlowTable, Profile},
    frame::FlowKey,
    repair::{
        AnswerMode, Demands, IndexedStream, NackTarget, Outbox, Query, QueryShare, RecentNumbers,
        Remote, RepairBudget, RepairCommand, RepairRole, RepairServer, Retransmitter,
        SWEEP_INTERVAL, ServerConfig, SsrcIndex, Tracker, TrackerContext, message::MessageHeader,
    },
    stats::ControlCounters,
};

/// The most peers that one worker tracks, over all of its flows.
const MAX_PEERS: usize = 1 << 17;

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

    /// A decoder's blocks, which can give some repairs even where they have gaps.
    fn holder(&mut self) -> Option<Holder<'_>> {
        None
    }

    /// Takes a decoder's report of its loss.
    fn report(&mut self, _now: Nanos, _loss: f64) {}
}

/// What a server keeps for each flow.
pub(super) struct ServiceState {
    budget: RepairBudget,
    /// This is `None` unless the server answers NACKs.
    numbers: Option<Arc<RecentNumbers>>,
    /// This is `None` unless it has `--peers`.
    tracker: Option<Tracker>,
    retransmitted: u64,
    supplied: u64,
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

    /// Packets that have answered a request or a query.
    pub fn supplied(&self) -> u64 {
        self.supplied
    }

    /// How many peers watch the flow, if that is tracked.
    pub fn peers(&self) -> Option<usize> {
        self.tracker.as_ref().map(Tracker::peers)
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
    /// The peers of all flows, and when to look next for those that have gone.
    peers: usize,
    next_sweep: Nanos,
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

fn tracker_of(flow: &mut impl ServedFlow) -> Option<&mut Tracker> {
    flow.service_mut()?.tracker.as_mut()
}

fn count_supplied(flow: &mut impl ServedFlow, packets: usize) -> usize {
    if let Some(state) = flow.service_mut() {
        state.supplied += packets as u64;
    }
    packets
}

fn answer_to_group<F: ServedFlow>(
    from: Remote,
    request: &Request,
    key: &FlowKey,
    flow: &mut F,
    context: &mut ServiceContext,
) {
    within_budget(flow, from.address.ip(), context, |flow, limit, context| {
        let ServiceContext { now, pool, framer, counters, out, .. } = context;
        let profile = flow.profile().clone();
        let send = &mut |parity: ParityPacket| framer.send(key, &profile, parity, *out);
        let outcome = flow.supply(*now, request, limit, pool, send);
        let (sent, refused) = outcome.unwrap_or_default();
        counters.over_budget += refused as u64;
        counters.late += u64::from(outcome.is_none());
        count_supplied(flow, sent)
    })
}

/// A server sends parity if it has the whole block, and otherwise answers as a peer would.
fn answer_by_unicast<F: ServedFlow>(
    from: Remote,
    query: Query,
    config: &ServerConfig,
    flow: &mut F,
    context: &mut ServiceContext,
) {
    let Some(key) = &config.key else { return };
    let query = &Query { share: QueryShare::SERVER, ..query };
    within_budget(flow, from.address.ip(), context, |flow, limit, context| {
        let ServiceContext { now, pool, counters, outbox, .. } = context;
        let to = (RepairRole::Server, from);
        let mut writer = AnswerWriter { query, to, key, outbox, counters, limit };
        let request = Request { block: query.block, columns: query.needed.into(), round_trip: 0 };
        match flow.supply(*now, &request, limit, pool, &mut |parity| writer.send_parity(parity)) {
            Some((_, refused)) => writer.counters.over_budget += refused as u64,
            None => {
                let is_held =
                    flow.holder().is_some_and(|mut own| writer.send_from(*now, &mut own, pool));
                writer.counters.late += u64::from(!is_held);
            }
        }
        count_supplied(flow, limit - writer.limit)
    })
}

impl RepairService {
    pub fn new(config: ServerConfig) -> Self {
        Self {
            retransmitter: Retransmitter::new(config.rtx),
            server: RepairServer::new(config),
            index: SsrcIndex::default(),
            demands: Demands::default(),
            peers: 0,
            next_sweep: 0,
        }
    }

    pub fn answers_nacks(&self) -> bool {
        !self.server.config().nack_allow.is_empty()
    }

    /// The state for a new flow.
    pub fn new_state(&self) -> ServiceState {
        ServiceState {
            budget: RepairBudget::default(),
            numbers: self.answers_nacks().then(Arc::default),
            tracker: self.server.config().offer.mode.has_peers().then(Tracker::default),
            retransmitted: 0,
            supplied: 0,
        }
    }

    #[inline]
    pub fn poll<F: ServedFlow>(
        &mut self,
        now: Nanos,
        flows: &mut FlowTable<F>,
        outbox: &mut Outbox,
        counters: &mut ControlCounters,
    ) {
        self.refresh_index(now, false, flows);
        if now < self.next_sweep {
            return;
        }
        self.next_sweep = now + SWEEP_INTERVAL;
        let Some(mut context) = TrackerContext::new(now, self.server.config(), outbox, counters)
        else {
            return;
        };
        self.peers = 0;
        flows.update_all(|_, flow| {
            if let Some(tracker) = tracker_of(flow) {
                tracker.expire(&mut context);
                self.peers += tracker.peers();
            }
        });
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
        if let Some(call) = self.server.receive(*now, from, bytes, &mut demands, outbox, counters) {
            for &command in &demands.commands {
                self.execute((from, &call), command, flows, context);
            }
        }
        for nacked in demands.nacked.chunk_by(|a, b| a.0 == b.0) {
            self.retransmit(from, nacked, flows, context);
        }
        self.demands = demands;
    }

    fn execute<F: ServedFlow>(
        &mut self,
        (from, call): (Remote, &MessageHeader),
        command: RepairCommand,
        flows: &mut FlowTable<F>,
        context: &mut ServiceContext,
    ) {
        let now = context.now;
        let missed = self.index.flows_with_parity(command.stream()).next().is_none();
        self.refresh_index(now, missed, flows);
        let config = self.server.config();
        // Where one stream goes to several groups, the first flow stands for all in unicast.
        let is_for_each =
            matches!(command, RepairCommand::Supply(_) | RepairCommand::Report { .. });
        let indexes = self.index.flows_with_parity(command.stream());
        for index in indexes.take(if is_for_each { usize::MAX } else { 1 }) {
            flows.update(index, |key, flow| {
                let tracking = TrackerContext::new(now, config, context.outbox, context.counters);
                match (command, tracker_of(flow).zip(tracking)) {
                    (RepairCommand::Report { loss, .. }, _) => flow.report(now, loss),
                    (RepairCommand::Supply(request), _) => {
                        answer_to_group(from, &request, key, flow, context)
                    }
                    (RepairCommand::Query(query), tracking) => {
                        let refers = query.may_refer && config.offer.mode == AnswerMode::Central;
                        let tracking = tracking.filter(|_| refers);
                        if !tracking.is_some_and(|(tracker, mut own)| {
                            tracker.refer(from.address, query, &mut own)
                        }) {
                            answer_by_unicast(from, query, config, flow, context);
                        }
                    }
                    (RepairCommand::Watch { stream, version }, Some((tracker, mut tracking))) => {
                        let before = tracker.peers();
                        tracker.watch(
                            (from, call),
                            (stream, version),
                            self.peers < MAX_PEERS,
                            &mut tracking,
                        );
                        self.peers += tracker.peers() - before;
                    }
                    (RepairCommand::Leave { stream }, Some((tracker, mut tracking))) => {
                        tracker.leave(from.address, stream, &mut tracking);
                    }
                    (RepairCommand::Failure(failure), Some((tracker, _))) => {
                        tracker.note_failure(now, from.address, &failure);
                    }
                    (_, None) => {}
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
