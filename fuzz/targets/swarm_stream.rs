//! Three nodes hear one stream, and two of them with any damage: bytes changed, left out or added.
//! One of those also changes the messages that it sends, and signs them again. Nothing panics, and
//! a node with no peers sends on just the datagrams that it got.
#![no_main]

use std::net::SocketAddr;

use fecwire::{
    MILLISECOND, Nanos, SECOND,
    repair::HmacKey,
    swarm::{SwarmConfig, SwarmNode, SwarmOutput},
    tools::lab::broadcast::DvbTransmitter,
};

const TICK: Nanos = 10 * MILLISECOND;
const TICKS: u8 = 120;

/// The last node joins nobody.
const NODES: usize = 4;

#[derive(Debug, arbitrary::Arbitrary)]
struct Damage<'a> {
    tick: u8,
    /// 0 and 1 are those nodes' datagrams. Anything else is the messages that node 1 sends.
    target: u8,
    offset: u16,
    removed: u16,
    added: &'a [u8],
}

impl Damage<'_> {
    fn apply(&self, bytes: &mut Vec<u8>) {
        let start = usize::from(self.offset).min(bytes.len());
        let end = (start + usize::from(self.removed)).min(bytes.len());
        bytes.splice(start..end, self.added.iter().copied());
    }
}

#[derive(Default)]
struct Sent {
    media: Vec<Vec<u8>>,
    messages: Vec<(SocketAddr, Vec<u8>)>,
}

impl SwarmOutput for Sent {
    fn media(&mut self, datagram: &[u8], _: Nanos) {
        self.media.push(datagram.to_vec());
    }

    fn message(&mut self, to: SocketAddr, datagram: &[u8]) {
        self.messages.push((to, datagram.to_vec()));
    }
}

fn address(node: usize) -> SocketAddr {
    ([10, 0, 0, 1], node as u16 + 1).into()
}

libfuzzer_sys::fuzz_target!(|damages: Vec<Damage>| {
    let key = HmacKey::new(&[1; 32]);
    let mut nodes: [_; NODES] = std::array::from_fn(|node| {
        let config = SwarmConfig {
            latency: SECOND / 2,
            join: Vec::from_iter((node < NODES - 1).then(|| address(0))),
            ..SwarmConfig::new(key.clone(), [node as u8; 32])
        };
        (SwarmNode::new(&config), Sent::default())
    });
    let mut transmitter = DvbTransmitter::new(1, 0.1, 1);
    let mut fed = Vec::new();
    for tick in 0..TICKS {
        let now = Nanos::from(tick) * TICK;
        let damage = |target: u8, bytes: &mut Vec<u8>| {
            let own = damages.iter().filter(|own| (own.tick, own.target.min(2)) == (tick, target));
            own.for_each(|own| own.apply(bytes));
        };
        let clean = [(); 7].map(|()| transmitter.packet(now)).concat();
        let mut datagrams = [(); NODES].map(|()| clean.clone());
        for (node, target) in [(0, 0), (1, 1), (NODES - 1, 0)] {
            damage(target, &mut datagrams[node]);
        }
        for (from, datagram) in datagrams.iter().enumerate() {
            let (node, sent) = &mut nodes[from];
            node.input(now, datagram, false, sent);
            node.poll(now, sent);
            for (to, mut message) in std::mem::take(&mut sent.messages) {
                if from == 1 {
                    message.truncate(message.len() - 16);
                    damage(2, &mut message);
                    message.extend(key.sign::<16>(&[&message]));
                }
                if let Some((node, sent)) =
                    (0..NODES).find(|&at| address(at) == to).map(|at| &mut nodes[at])
                {
                    node.message(now, address(from), &message, sent);
                }
            }
        }
        fed.push(datagrams[NODES - 1].clone());
    }
    for (node, sent) in &mut nodes {
        node.finish(Nanos::from(TICKS) * TICK, sent);
    }
    assert!(nodes[NODES - 1].1.media == fed);
});
