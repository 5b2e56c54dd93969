//! Nodes on virtual time, with a record of all that they send.

use fecwire::{
    driver::sim::{SwarmNetwork, SwarmObserver},
    repair::HmacKey,
    stats::{FlowCounters, SwarmStatus},
    swarm::SwarmConfig,
};

use super::multiplex::{Ts, Tuner, whole_packets};
use crate::support::{MS, Nanos, Timed};

pub const KEY: &[u8] = b"the swarm's secret key";

pub fn config() -> SwarmConfig {
    SwarmConfig {
        join: vec![SwarmNetwork::address(0)],
        ..SwarmConfig::new(HmacKey::new(KEY), [0; 32])
    }
}

#[derive(Default)]
pub struct Record {
    /// What each node has sent its player.
    pub media: Vec<Timed>,
    /// The time, the sender, the receiver and the bytes of each datagram between nodes.
    pub messages: Vec<(Nanos, usize, usize, Vec<u8>)>,
}

impl SwarmObserver for Record {
    fn media(&mut self, now: Nanos, node: usize, datagram: &[u8]) {
        self.media[node].push((now, datagram.to_vec()));
    }

    fn message(&mut self, now: Nanos, from: usize, to: usize, datagram: &[u8]) {
        self.messages.push((now, from, to, datagram.to_vec()));
    }
}

pub struct Swarm {
    pub network: SwarmNetwork,
    pub record: Record,
    pub is_rtp: bool,
    pub step: Nanos,
    /// What each node's tuner has yet to send, the last first.
    feeds: Vec<Timed>,
    /// When the last packet will have left.
    end: Nanos,
}

impl Swarm {
    /// A node for each feed, with 10 ms each way between them, on which this share is lost.
    pub fn with(config: &SwarmConfig, mut feeds: Vec<Timed>, loss: f64) -> Self {
        let mut network = SwarmNetwork::new(|_, _| 10 * MS, loss, 1);
        for (node, feed) in feeds.iter_mut().enumerate() {
            network.start(node, config);
            feed.reverse();
        }
        let last = feeds.iter().filter_map(|feed| feed.first()).map(|(time, _)| *time).max();
        let end = last.unwrap_or(0) + config.latency + 10 * MS;
        let record = Record { media: vec![Timed::new(); feeds.len()], messages: Vec::new() };
        Self { network, record, is_rtp: false, step: MS, feeds, end }
    }

    pub fn new(feeds: Vec<Timed>) -> Self {
        Self::with(&config(), feeds, 0.0)
    }

    /// Runs a node for each tuner, to the end.
    pub fn of(tuners: &[Tuner]) -> Self {
        Self::new(tuners.iter().map(Tuner::datagrams).collect()).run()
    }

    pub fn run_until(&mut self, end: Nanos) {
        while self.network.now() < end {
            self.network.advance(self.step, &mut self.record);
            let now = self.network.now();
            for (node, feed) in self.feeds.iter_mut().enumerate() {
                while let Some((_, datagram)) = feed.pop_if(|(time, _)| *time <= now) {
                    self.network.input(node, &datagram, self.is_rtp, &mut self.record);
                }
            }
        }
    }

    pub fn run(mut self) -> Self {
        self.run_until(self.end);
        self
    }

    /// The TS packets that a node has sent its player.
    pub fn output(&self, node: usize) -> Vec<Ts> {
        let skipped = if self.is_rtp { 12 } else { 0 };
        let bodies = self.record.media[node].iter().map(|(_, datagram)| &datagram[skipped..]);
        whole_packets(&bodies.collect::<Vec<_>>().concat())
    }

    pub fn counters(&mut self, node: usize) -> FlowCounters {
        self.network.node(node).unwrap().flow_counters()
    }

    pub fn status(&mut self, node: usize) -> SwarmStatus {
        let now = self.network.now();
        self.network.node(node).unwrap().status(now)
    }

    /// Checks that each of these nodes has put out just what was broadcast, null packets included.
    pub fn assert_whole(&self, tuners: &[Tuner]) {
        for (node, tuner) in tuners.iter().enumerate() {
            let output = self.output(node);
            assert_eq!(tuner.judge(&output), 0, "node {node} has packets missing");
            assert_eq!(output.len(), tuner.sent.len(), "node {node} has not kept the rate");
            assert!(output == tuner.sent, "node {node} has changed the multiplex's order");
        }
    }

    /// Checks that a node has put out the very datagrams that it got, `latency` later.
    pub fn assert_unchanged(&self, node: usize, feed: &Timed, latency: Nanos) {
        let output = &self.record.media[node];
        assert_eq!(output.len(), feed.len());
        for ((left, datagram), (came, original)) in output.iter().zip(feed) {
            assert!(datagram == original, "the datagram of {came} ns has changed");
            let allowed =
                (came + latency - latency / 4).saturating_sub(2 * MS)..=came + latency + 2 * MS;
            assert!(allowed.contains(left), "the datagram of {came} ns has left at {left} ns");
        }
    }
}
