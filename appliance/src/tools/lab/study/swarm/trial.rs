//! One run of a swarm: the overlay forms, the tuners lose packets for a while, and the players count.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde::Serialize;

use crate::{
    MILLISECOND, Nanos, SECOND,
    driver::sim::{SwarmNetwork, SwarmObserver},
    repair::HmacKey,
    swarm::{
        SwarmConfig,
        packet::{TS_SIZE, TsBytes},
        sessions::SwarmKind,
    },
    tools::lab::broadcast::{BroadcastRecord, CheckingPlayer, DvbTransmitter, PoorTuner},
};

/// The tuners send a datagram, and the nodes' timers fire, at this interval.
const TICK: Nanos = 10 * MILLISECOND;
const PACKETS_PER_TICK: u64 = 13;

/// In bits a second.
pub const RATE: u64 = 8 * TS_SIZE as u64 * PACKETS_PER_TICK * (SECOND / TICK);

/// The overlay forms on a stream of a few packets in each of these, which is quicker to simulate.
const THIN_TICK: Nanos = 100 * MILLISECOND;

/// Gossip has slowed to its usual period by the first of these times, and is measured until the second.
const GOSSIP_WINDOW: [Nanos; 2] = [30 * SECOND, 45 * SECOND];

/// The full stream runs clean for this long before the tuners lose packets, and at most so long after.
const LEAD_IN: Nanos = SECOND;
const LEAD_OUT: Nanos = 2 * SECOND;
pub const DAMAGED: Nanos = 4 * SECOND;

/// Nodes stand at random in a square, and the one-way delay is the first of these plus the second
/// for the square's side. That makes the mean round trip 180 ms.
const DELAY: [Nanos; 2] = [5 * MILLISECOND, 163 * MILLISECOND];

/// With mixed reception, each tuner's loss is between these, evenly on a logarithmic scale.
const MIXED_LOSS: [f64; 2] = [1e-4, 0.3];

/// The IPv4 and UDP headers of a datagram.
const HEADERS: u64 = 28;

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct SwarmSetup {
    pub nodes: usize,
    /// The loss of every tuner. With `None` they differ, and half hear a second transmitter.
    pub loss: Option<f64>,
    pub viewer_timeout_ms: u64,
    pub pull_timeout_ms: u64,
    pub message_loss: f64,
}

/// The shares are of the packets that were sent while the tuners were losing some.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct NodeResult {
    pub missing_before: f64,
    pub missing_after: f64,
    pub upload_bytes_per_second: f64,
    pub download_bytes_per_second: f64,
}

/// The means over all nodes.
#[derive(Debug, Clone, Serialize)]
pub struct SwarmResult {
    #[serde(flatten)]
    pub setup: SwarmSetup,
    #[serde(flatten)]
    pub mean: NodeResult,
    /// The share of nodes that had losses and were left with none.
    pub whole_nodes: f64,
    pub overlay_bytes_per_second: f64,
    pub wrong_packets: u64,
    #[serde(skip)]
    pub each: Vec<NodeResult>,
}

struct SwarmAudience {
    records: Vec<BroadcastRecord>,
    players: Vec<CheckingPlayer>,
    /// Each node's bytes of checks, pulls and their answers, up and down, and all gossip.
    traffic: Vec<[u64; 2]>,
    gossip: u64,
    /// Checks go on all the time, so they are counted only in this window. Pulls are counted to
    /// the end, since they all belong to the losses in it.
    damaged: [Nanos; 2],
}

impl SwarmObserver for SwarmAudience {
    fn media(&mut self, _: Nanos, node: usize, datagram: &[u8]) {
        self.players[node].play(&self.records[node % self.records.len()], datagram);
    }

    fn message(&mut self, now: Nanos, from: usize, to: usize, datagram: &[u8]) {
        let is_within = |[start, end]: [Nanos; 2]| (start..end).contains(&now);
        let bytes = datagram.len() as u64 + HEADERS;
        let is_counted = match SwarmKind::of(datagram) {
            Some(SwarmKind::Pull | SwarmKind::Push) => now >= self.damaged[0],
            Some(SwarmKind::Check | SwarmKind::Verdict) => is_within(self.damaged),
            _ => {
                self.gossip += if is_within(GOSSIP_WINDOW) { bytes } else { 0 };
                false
            }
        };
        if is_counted {
            self.traffic[from][0] += bytes;
            self.traffic[to][1] += bytes;
        }
    }
}

fn network(setup: &SwarmSetup, random: &mut Xoshiro256PlusPlus) -> SwarmNetwork {
    let places: Vec<[f64; 2]> = (0..setup.nodes).map(|_| random.random()).collect();
    let delay = move |from: usize, to: usize| {
        let distance = (places[from][0] - places[to][0]).hypot(places[from][1] - places[to][1]);
        DELAY[0] + (distance * DELAY[1] as f64) as Nanos
    };
    let mut network = SwarmNetwork::new(delay, setup.message_loss, 1);
    let config = SwarmConfig {
        latency: setup.viewer_timeout_ms * MILLISECOND,
        pull_timeout: setup.pull_timeout_ms * MILLISECOND,
        join: vec![SwarmNetwork::address(0)],
        ..SwarmConfig::new(HmacKey::new(b"the study's key"), [0; 32])
    };
    for node in 0..setup.nodes {
        network.start(node, &config);
    }
    network
}

pub fn measure(setup: &SwarmSetup) -> SwarmResult {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(setup.nodes as u64);
    let mut network = network(setup, random);
    let tuner = |_| {
        let mixed = MIXED_LOSS[0] * (MIXED_LOSS[1] / MIXED_LOSS[0]).powf(random.random());
        PoorTuner::new(setup.loss.unwrap_or(mixed), random.random())
    };
    let mut tuners: Vec<PoorTuner> = (0..setup.nodes).map(tuner).collect();
    let seeds = if setup.loss.is_some() { 1..2 } else { 1..3 };
    let mut transmitters: Vec<_> = seeds.map(|seed| DvbTransmitter::new(1, 0.0, seed)).collect();
    let damaged = [LEAD_IN, LEAD_IN + DAMAGED].map(|time| GOSSIP_WINDOW[1] + time);
    let audience = &mut SwarmAudience {
        records: transmitters.iter().map(|_| BroadcastRecord::default()).collect(),
        players: vec![CheckingPlayer::default(); setup.nodes],
        traffic: vec![[0; 2]; setup.nodes],
        gossip: 0,
        damaged,
    };
    let latency = setup.viewer_timeout_ms * MILLISECOND;
    let stream_ends = damaged[1] + latency.min(LEAD_OUT);
    let mut datagram = Vec::new();
    while network.now() < stream_ends {
        let now = network.now();
        let is_thin = now < GOSSIP_WINDOW[1];
        let (tick, count) = if is_thin { (THIN_TICK, 4) } else { (TICK, PACKETS_PER_TICK) };
        let send = |(transmitter, record): (&mut DvbTransmitter, &mut BroadcastRecord)| {
            if is_thin {
                transmitter.stamp_next();
            }
            let packets = (0..count).map(|index| transmitter.packet(now + tick * index / count));
            packets.inspect(|bytes| record.add(bytes)).collect()
        };
        let sent: Vec<Vec<TsBytes>> =
            transmitters.iter_mut().zip(&mut audience.records).map(send).collect();
        network.advance(tick, audience);
        for (node, tuner) in tuners.iter_mut().enumerate() {
            datagram.clear();
            for bytes in &sent[node % sent.len()] {
                match (damaged[0]..damaged[1]).contains(&now) {
                    true => tuner.receive(bytes, &mut datagram),
                    false => datagram.extend(bytes),
                }
            }
            if !datagram.is_empty() {
                network.input(node, &datagram, false, audience);
            }
        }
    }
    while network.now() <= stream_ends + latency {
        network.advance(TICK, audience);
    }
    result(setup, audience, &tuners)
}

fn result(setup: &SwarmSetup, audience: &SwarmAudience, tuners: &[PoorTuner]) -> SwarmResult {
    let seconds = |time: Nanos| time as f64 / SECOND as f64;
    let packets = (DAMAGED / TICK * PACKETS_PER_TICK) as f64;
    let node_result = |node: usize| NodeResult {
        missing_before: tuners[node].damaged() as f64 / packets,
        missing_after: (audience.records[0].packets() - audience.players[node].right()) as f64
            / packets,
        upload_bytes_per_second: audience.traffic[node][0] as f64 / seconds(DAMAGED),
        download_bytes_per_second: audience.traffic[node][1] as f64 / seconds(DAMAGED),
    };
    let each: Vec<NodeResult> = (0..setup.nodes).map(node_result).collect();
    let nodes = setup.nodes as f64;
    let mean = |field: fn(&NodeResult) -> f64| each.iter().map(field).sum::<f64>() / nodes;
    let hit = each.iter().filter(|node| node.missing_before > 0.0);
    let whole = hit.clone().filter(|node| node.missing_after == 0.0).count();
    SwarmResult {
        setup: *setup,
        mean: NodeResult {
            missing_before: mean(|node| node.missing_before),
            missing_after: mean(|node| node.missing_after),
            upload_bytes_per_second: mean(|node| node.upload_bytes_per_second),
            download_bytes_per_second: mean(|node| node.download_bytes_per_second),
        },
        whole_nodes: whole as f64 / hit.count().max(1) as f64,
        overlay_bytes_per_second: audience.gossip as f64
            / nodes
            / seconds(GOSSIP_WINDOW[1] - GOSSIP_WINDOW[0]),
        wrong_packets: audience.players.iter().map(CheckingPlayer::wrong).sum(),
        each,
    }
}
