//! Any bytes as the body of each of the swarm's messages, from a peer that has the key and has
//! proved its address. Nothing panics, and whatever parses is written back as the same message.
#![no_main]

use std::net::SocketAddr;

use fecwire::{
    MILLISECOND, Nanos,
    repair::HmacKey,
    stats::SwarmTotals,
    swarm::{
        SwarmConfig, SwarmNode, SwarmOutput,
        message::{CheckMessage, GossipLink, MAX_BODY, PullMessage, PushMessage, VerdictMessage},
        sessions::{PeerSessions, SessionOutput, SwarmKind},
    },
    tools::lab::broadcast::DvbTransmitter,
};

const NODE: ([u8; 4], u16) = ([10, 0, 0, 1], 1);
const PEER: ([u8; 4], u16) = ([10, 0, 0, 2], 1);

/// The datagrams that one side has sent to the other.
#[derive(Default)]
struct Sent(Vec<Vec<u8>>);

impl SwarmOutput for Sent {
    fn media(&mut self, _: &[u8], _: Nanos) {}

    fn message(&mut self, _: SocketAddr, datagram: &[u8]) {
        self.0.push(datagram.to_vec());
    }
}

fn check_parsers(body: &[u8]) {
    if let Some(links) = GossipLink::read_all(body) {
        assert_eq!(GossipLink::write_all(&links), body);
    }
    if let Some(check) = CheckMessage::read(body) {
        assert_eq!(CheckMessage::read(&check.write()), Some(check));
    }
    if let Some(verdict) = VerdictMessage::read(body) {
        assert_eq!(VerdictMessage::read(&verdict.write()), Some(verdict));
    }
    if let Some(pull) = PullMessage::read(body) {
        assert_eq!(PullMessage::read(&pull.write()), Some(pull));
    }
    if let Some(push) = PushMessage::read(body) {
        assert_eq!(PushMessage::read(&push.write()[0]), Some(push));
    }
}

libfuzzer_sys::fuzz_target!(|messages: Vec<(u8, &[u8])>| {
    use SwarmKind::*;
    let key = HmacKey::new(&[1; 32]);
    let mut node = SwarmNode::new(&SwarmConfig::new(key.clone(), [0; 32]));
    let mut peer = PeerSessions::new(key, &[1]);
    let mut transmitter = DvbTransmitter::new(1, 0.1, 1);
    let mut from_node = Sent::default();
    for (step, &(kind, body)) in messages.iter().take(100).enumerate() {
        let now = step as Nanos * 20 * MILLISECOND;
        let packets: Vec<_> = (0..7).map(|_| transmitter.packet(now)).collect();
        node.input(now, packets.as_flattened(), false, &mut from_node);
        node.poll(now, &mut from_node);
        let body = &body[..body.len().min(MAX_BODY)];
        check_parsers(body);
        node.message(now, PEER.into(), body, &mut from_node);

        let kinds = [Shuffle, ShuffleReply, Rank, RankReply, Check, Verdict, Pull, Push];
        let mut from_peer = Sent::default();
        let out =
            &mut SessionOutput { output: &mut from_peer, totals: &mut SwarmTotals::default() };
        for datagram in from_node.0.drain(..) {
            peer.receive(now, NODE.into(), &datagram, out);
        }
        peer.send(
            now,
            NODE.into(),
            kinds[usize::from(kind) % kinds.len()],
            vec![body.to_vec()],
            out,
        );
        for datagram in from_peer.0 {
            node.message(now, PEER.into(), &datagram, &mut from_node);
        }
    }
});
