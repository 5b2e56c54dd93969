//! One receiver in a swarm. It takes the tuner's datagrams, its peers' datagrams and the time, and
//! gives datagrams for the player and for its peers.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    ops::Range,
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    SwarmConfig, SwarmOutput,
    fetcher::{BlockFetcher, PeerRequest, PullContext},
    message::{
        CheckMessage, GossipLink, MessageParts, PullMessage, PushEntry, PushKind, PushMessage,
        VerdictMessage,
    },
    overlay::{GossipMessage, Overlay},
    packet::TS_SIZE,
    partners::PartnerList,
    requests::MAX_PULL_PARTS,
    sessions::{Arrival, Envelope, PeerSessions, SessionOutput, SwarmKind},
    stream::DelayedStream,
    supply::{self, MAX_PUSHED},
};
use crate::{
    MILLISECOND, Nanos, SECOND,
    repair::{HmacKey, RepairBudget},
    stats::{ControlCounters, FlowCounters, SwarmState, SwarmStatus, SwarmTotals},
};

/// Blocks are checked eight times within the latency, but no more often or seldom than this.
const CHECK_PERIOD: Range<Nanos> = 20 * MILLISECOND..250 * MILLISECOND;

/// A node has no peers once none has sent it anything for this long, which is three rounds of gossip.
const LONELY: Nanos = 15 * SECOND;

/// How many pulls may be incomplete at once.
const MAX_PARTIAL_PULLS: usize = 16;

/// All peers draw on one budget, since it is the node's uplink that it protects.
const ALL_PEERS: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

pub struct SwarmNode {
    stream: DelayedStream,
    sessions: PeerSessions,
    overlay: Overlay,
    partners: PartnerList,
    fetcher: BlockFetcher,
    budget: RepairBudget,
    budget_share: f64,
    /// Pulls of which some datagrams have come, each by its sender and its first counter.
    partial_pulls: Vec<((SocketAddr, u64), MessageParts)>,
    stream_id: u32,
    next_check: Nanos,
    heard_peer: Option<Nanos>,
    totals: SwarmTotals,
}

impl SwarmNode {
    pub fn new(config: &SwarmConfig) -> Self {
        let mut random =
            Xoshiro256PlusPlus::from_seed(HmacKey::new(&config.seed).sign(&[b"choices"]));
        Self {
            stream: DelayedStream::new(config.latency, config.memory),
            sessions: PeerSessions::new(config.key.clone(), &config.seed),
            fetcher: BlockFetcher::new(config.pull_timeout, random.random()),
            overlay: Overlay::new(config.join.clone(), random),
            partners: PartnerList::default(),
            budget: RepairBudget::default(),
            budget_share: config.budget,
            partial_pulls: Vec::new(),
            stream_id: 0,
            next_check: 0,
            heard_peer: None,
            totals: SwarmTotals::default(),
        }
    }

    /// Takes a datagram from the tuner, which is RTP or is all TS bytes.
    pub fn input(&mut self, now: Nanos, datagram: &[u8], is_rtp: bool, out: &mut dyn SwarmOutput) {
        let before = self.totals.flow.received + self.totals.swarm.flagged_packets;
        self.stream.input(now, datagram, is_rtp, &mut self.totals, out);
        for _ in before..self.totals.flow.received + self.totals.swarm.flagged_packets {
            self.budget.count_packet(now);
        }
        self.fetcher.examine_closed(now, self.stream.timeline_mut());
    }

    /// When [`Self::poll`] next has work.
    pub fn deadline(&self) -> Nanos {
        let protocol = self.next_check.min(self.overlay.deadline()).min(self.fetcher.deadline());
        protocol.min(self.stream.deadline())
    }

    /// Sends the packets, checks, pulls and gossip that are due.
    pub fn poll(&mut self, now: Nanos, out: &mut dyn SwarmOutput) {
        let is_protected = self.state(now) == SwarmState::Repairing || self.stream.is_idle(now);
        self.stream.note_expired(now, self.fetcher.take_expired());
        self.stream.poll(now, is_protected && self.partners.count() > 0, &mut self.totals, out);
        self.fetcher.examine_closed(now, self.stream.timeline_mut());
        if let Some(open) = self.stream.take_stalled_block(now) {
            self.fetcher.examine(now, self.stream.timeline_mut(), open);
        }
        if self.stream_id != self.stream.intake().id() {
            self.stream_id = self.stream.intake().id();
            self.sessions.set_stream_id(self.stream_id);
            self.overlay.set_stream_id(self.stream_id);
            self.partners.forget(None);
        }
        if now >= self.overlay.deadline() {
            let is_searching = self.state(now) == SwarmState::NoPartner;
            let is_stranger = |address| self.partners.is_stranger(now, address);
            for message in self.overlay.poll(now, is_searching, is_stranger) {
                self.send(now, gossip(message), out);
            }
        }
        let mut requests = Vec::new();
        if now >= self.next_check {
            let latency = self.stream.timeline().latency();
            self.next_check = now + (latency / 8).clamp(CHECK_PERIOD.start, CHECK_PERIOD.end);
            self.partners.drop_silent(now);
            let can_probe = self.stream.timeline().waiting().len() > 2;
            let probes = can_probe.then(|| self.partners.probes(now, self.overlay.nearest()));
            let mut context = context(now, &mut self.stream, &mut self.partners);
            requests = self.fetcher.check(&mut context, &probes.unwrap_or_default());
            self.totals.swarm.checks += requests.len() as u64;
        }
        if now >= self.fetcher.deadline() {
            let mut context = context(now, &mut self.stream, &mut self.partners);
            let out = &mut SessionOutput { output: out, totals: &mut self.totals };
            requests.extend(self.fetcher.poll(&mut context, out));
        }
        for request in requests {
            self.send(now, request, out);
        }
    }

    /// Sends all that it holds, at once.
    pub fn finish(&mut self, now: Nanos, out: &mut dyn SwarmOutput) {
        self.stream.finish(now, self.partners.count() > 0, &mut self.totals, out);
    }

    fn send(&mut self, now: Nanos, (to, kind, bodies): PeerRequest, out: &mut dyn SwarmOutput) {
        let out = &mut SessionOutput { output: out, totals: &mut self.totals };
        self.sessions.send(now, to, kind, bodies, out);
    }

    /// Takes a datagram from the peers' socket.
    pub fn message(
        &mut self,
        now: Nanos,
        from: SocketAddr,
        datagram: &[u8],
        out: &mut dyn SwarmOutput,
    ) {
        let session_out = &mut SessionOutput { output: out, totals: &mut self.totals };
        let (envelope, body) = match self.sessions.receive(now, from, datagram, session_out) {
            Arrival::Message(envelope, body) => (envelope, body),
            Arrival::OwnHello => return self.overlay.exclude(from),
            Arrival::Nothing => return,
        };
        self.heard_peer = Some(now);
        self.partners.note_message(from);
        if self.overlay.heard(now, from, envelope.stream_id) {
            self.partners.forget(Some(from));
        }
        if self.obey(now, from, &envelope, body, out).is_none() {
            self.totals.control.malformed += 1;
        }
    }

    /// Gives `None` if the body is malformed.
    fn obey(
        &mut self,
        now: Nanos,
        from: SocketAddr,
        envelope: &Envelope,
        body: &[u8],
        out: &mut dyn SwarmOutput,
    ) -> Option<()> {
        match envelope.kind {
            SwarmKind::Check => {
                let check = CheckMessage::read(body)?;
                let verdict = supply::verdict(self.stream.timeline(), &check);
                if supply::shows_same_stream(&check.items, &verdict) {
                    self.partners.confirm(now, from, false);
                }
                self.send(now, (from, SwarmKind::Verdict, vec![verdict.write()]), out);
            }
            SwarmKind::Verdict => {
                let verdict = VerdictMessage::read(body)?;
                let mut context = context(now, &mut self.stream, &mut self.partners);
                let is_awaited = self.fetcher.take_verdict(&mut context, from, &verdict);
                self.totals.control.late += u64::from(!is_awaited);
            }
            SwarmKind::Pull if usize::from(envelope.parts) > MAX_PULL_PARTS => return None,
            SwarmKind::Pull => {
                if let Some(body) = self.gather_pull(from, envelope, body) {
                    let bodies = self.supply(now, &PullMessage::read(&body)?);
                    self.send(now, (from, SwarmKind::Push, bodies), out);
                }
            }
            SwarmKind::Push => {
                let name = (from, PushMessage::read(body)?.id);
                let mut context = context(now, &mut self.stream, &mut self.partners);
                let out = &mut SessionOutput { output: out, totals: &mut self.totals };
                let is_awaited = self.fetcher.take_push(&mut context, name, envelope, body, out);
                self.totals.control.late += u64::from(!is_awaited);
            }
            kind => {
                let message = (from, kind, GossipLink::read_all(body)?);
                if let Some(reply) = self.overlay.receive(now, message, envelope.stream_id) {
                    self.send(now, gossip(reply), out);
                }
            }
        }
        Some(())
    }

    /// Keeps a datagram of a pull, and gives the pull's body once all of them have come.
    fn gather_pull(
        &mut self,
        from: SocketAddr,
        envelope: &Envelope,
        body: &[u8],
    ) -> Option<Vec<u8>> {
        let name = (from, envelope.counter.wrapping_sub(envelope.part.into()));
        let at = self.partial_pulls.iter().position(|(known, _)| *known == name);
        let mut parts = at.map(|at| self.partial_pulls.remove(at).1).unwrap_or_default();
        if parts.add(envelope.part.into(), envelope.parts.into(), body) {
            return Some(parts.bodies().collect::<Vec<_>>().concat());
        }
        if self.partial_pulls.len() == MAX_PARTIAL_PULLS {
            self.partial_pulls.remove(0);
        }
        self.partial_pulls.push((name, parts));
        None
    }

    /// Answers a pull within the budget, which counts every 188 bytes of the answer as a packet.
    fn supply(&mut self, now: Nanos, pull: &PullMessage) -> Vec<Vec<u8>> {
        let refusal = || PushMessage::empty(pull.id, PushKind::OverBudget).write();
        let Some(bucket) = self.budget.bucket(now, ALL_PEERS, self.budget_share) else {
            return refusal();
        };
        let balance = bucket.balance();
        // Some of the balance is left for the packets' neighbours and the datagrams' headers.
        let allowance = (balance - balance.div_ceil(4)).min(MAX_PUSHED);
        let push = supply::push(now, self.stream.timeline(), pull, allowance);
        if push.entries.is_empty() {
            return push.write();
        }
        let is_sent =
            |entry: &&PushEntry| matches!(entry, PushEntry::Packet { bytes: Some(_), .. });
        let sent = push.entries.iter().filter(is_sent).count();
        let bodies = push.write();
        let cost =
            bodies.iter().map(|body| body.len() + Envelope::SIZE).sum::<usize>().div_ceil(TS_SIZE);
        if cost > balance {
            self.totals.control.over_budget += sent as u64 + u64::from(push.withheld);
            return refusal();
        }
        bucket.spend(cost);
        self.totals.flow.supplied += sent as u64;
        if sent == allowance && allowance < MAX_PUSHED {
            self.totals.control.over_budget += u64::from(push.withheld);
        }
        bodies
    }

    fn state(&self, now: Nanos) -> SwarmState {
        self.stream.obstacle(now).unwrap_or(match self.heard_peer {
            _ if self.partners.count() > 0 => SwarmState::Repairing,
            Some(heard) if now < heard + LONELY && self.overlay.known() > 0 => {
                SwarmState::NoPartner
            }
            _ => SwarmState::NoPeers,
        })
    }

    /// The flow's counters, in TS packets.
    pub fn flow_counters(&self) -> FlowCounters {
        FlowCounters { lost: self.stream.lost(), ..self.totals.flow }
    }

    /// What has become of the peers' datagrams since the last call.
    pub fn take_control_counters(&mut self) -> ControlCounters {
        std::mem::take(&mut self.totals.control)
    }

    pub fn status(&self, now: Nanos) -> SwarmStatus {
        SwarmStatus {
            state: self.state(now),
            stream_id: (self.stream_id != 0).then_some(self.stream_id),
            peers: self.overlay.known(),
            partners: self.partners.count(),
            counters: self.totals.swarm,
        }
    }

    /// Bytes of the stream that it holds.
    pub fn memory(&self) -> usize {
        self.stream.memory()
    }
}

fn context<'a>(
    now: Nanos,
    stream: &'a mut DelayedStream,
    partners: &'a mut PartnerList,
) -> PullContext<'a> {
    let nulls = stream.intake().null_policy(now);
    let pids = stream.intake().pids(now);
    PullContext { now, timeline: stream.timeline_mut(), partners, nulls, pids }
}

fn gossip((to, kind, links): GossipMessage) -> PeerRequest {
    (to, kind, vec![GossipLink::write_all(&links)])
}
