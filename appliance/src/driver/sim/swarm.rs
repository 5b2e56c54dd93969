//! The nodes of a swarm on virtual time, with a network between them that delays and loses.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::{
    Nanos,
    swarm::{SwarmConfig, SwarmNode, SwarmOutput},
};

const FIRST_ADDRESS: u32 = u32::from_be_bytes([10, 0, 0, 1]);
const PORT: u16 = 7000;

/// What happens on the network, for whoever measures it. Nodes are named by their index.
pub trait SwarmObserver {
    fn media(&mut self, now: Nanos, node: usize, datagram: &[u8]);

    /// A datagram has been sent. The network may still lose it.
    fn message(&mut self, _now: Nanos, _from: usize, _to: usize, _datagram: &[u8]) {}
}

/// When it arrives, a number that keeps equal times in order, its two nodes, and its bytes.
type MessageInFlight = (Nanos, u64, [usize; 2], Vec<u8>);

struct SwarmPaths {
    /// The one-way delay between two nodes.
    delay: Box<dyn Fn(usize, usize) -> Nanos>,
    loss: f64,
    random: Xoshiro256PlusPlus,
    in_flight: BinaryHeap<Reverse<MessageInFlight>>,
    sent: u64,
}

struct SimulatedOutput<'a> {
    now: Nanos,
    node: usize,
    paths: &'a mut SwarmPaths,
    observer: &'a mut dyn SwarmObserver,
}

impl SwarmOutput for SimulatedOutput<'_> {
    fn media(&mut self, datagram: &[u8], _: Nanos) {
        self.observer.media(self.now, self.node, datagram);
    }

    fn message(&mut self, to: SocketAddr, datagram: &[u8]) {
        let IpAddr::V4(to) = to.ip() else { return };
        let to = to.to_bits().wrapping_sub(FIRST_ADDRESS) as usize;
        self.observer.message(self.now, self.node, to, datagram);
        let paths = &mut *self.paths;
        if !paths.random.random_bool(paths.loss) {
            paths.sent += 1;
            let arrives = self.now + (paths.delay)(self.node, to);
            paths.in_flight.push(Reverse((
                arrives,
                paths.sent,
                [self.node, to],
                datagram.to_vec(),
            )));
        }
    }
}

pub struct SwarmNetwork {
    /// `None` for a node that is switched off.
    nodes: Vec<Option<Box<SwarmNode>>>,
    paths: SwarmPaths,
    now: Nanos,
}

impl SwarmNetwork {
    /// A network with no nodes yet, which loses this share of the datagrams between them.
    pub fn new(delay: impl Fn(usize, usize) -> Nanos + 'static, loss: f64, seed: u64) -> Self {
        let random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let in_flight = BinaryHeap::new();
        let paths = SwarmPaths { delay: Box::new(delay), loss, random, in_flight, sent: 0 };
        Self { nodes: Vec::new(), paths, now: 0 }
    }

    pub fn address(node: usize) -> SocketAddr {
        (Ipv4Addr::from_bits(FIRST_ADDRESS + node as u32), PORT).into()
    }

    pub fn now(&self) -> Nanos {
        self.now
    }

    /// Starts a node, or starts it again. It gets a seed of its own.
    pub fn start(&mut self, node: usize, config: &SwarmConfig) {
        if self.nodes.len() <= node {
            self.nodes.resize_with(node + 1, || None);
        }
        let config = SwarmConfig { seed: self.paths.random.random(), ..config.clone() };
        self.nodes[node] = Some(Box::new(SwarmNode::new(&config)));
    }

    pub fn switch_off(&mut self, node: usize) {
        self.nodes[node] = None;
    }

    pub fn node(&mut self, node: usize) -> Option<&mut SwarmNode> {
        self.nodes.get_mut(node)?.as_deref_mut()
    }

    fn drive(
        &mut self,
        node: usize,
        observer: &mut dyn SwarmObserver,
        call: impl FnOnce(&mut SwarmNode, Nanos, &mut dyn SwarmOutput),
    ) {
        let Self { nodes, paths, now } = self;
        let Some(Some(running)) = nodes.get_mut(node) else { return };
        let out = &mut SimulatedOutput { now: *now, node, paths, observer };
        call(running, *now, out);
        if running.deadline() <= *now {
            running.poll(*now, out);
        }
    }

    /// Gives a node a datagram from its tuner.
    pub fn input(
        &mut self,
        node: usize,
        datagram: &[u8],
        is_rtp: bool,
        observer: &mut dyn SwarmObserver,
    ) {
        self.drive(node, observer, |node, now, out| node.input(now, datagram, is_rtp, out));
    }

    /// Gives a node a datagram that claims to be from another.
    pub fn deliver(
        &mut self,
        [from, to]: [usize; 2],
        datagram: &[u8],
        observer: &mut dyn SwarmObserver,
    ) {
        self.drive(to, observer, |node, now, out| {
            node.message(now, Self::address(from), datagram, out)
        });
    }

    /// Moves the time on. Datagrams arrive when they are due, but timers fire only at the end.
    pub fn advance(&mut self, step: Nanos, observer: &mut dyn SwarmObserver) {
        let end = self.now + step;
        while self.paths.in_flight.peek().is_some_and(|Reverse((arrives, ..))| *arrives <= end)
            && let Some(Reverse((arrives, _, nodes, datagram))) = self.paths.in_flight.pop()
        {
            self.now = arrives;
            self.deliver(nodes, &datagram, observer);
        }
        self.now = end;
        for node in 0..self.nodes.len() {
            self.drive(node, observer, |_, _, _| {});
        }
    }
}
