//! The datagrams between nodes: their bytes, their authentication and their budget.

use std::{collections::BTreeSet, fs, path::Path};

use fecwire::{
    repair::HmacKey,
    stats::SwarmState,
    swarm::{
        SwarmConfig,
        message::{
            CheckItem, CheckMessage, Comparison, GossipLink, ListedPacket, PidNeighbours,
            PullMessage, PushEntry, PushKind, PushMessage, VerdictMessage,
        },
        packet::Fingerprint,
        sessions::{Envelope, SwarmKind},
    },
};

use super::{
    multiplex::{Multiplex, START, Tuner},
    rig::{KEY, Swarm, config},
};
use crate::support::{MS, SECOND};

/// The bytes of a datagram with no body.
const BARE: usize = 56;

/// Checks a body against its golden datagram, in both directions, and gives the body from there.
fn golden(name: &str, kind: SwarmKind, body: &[u8]) -> Vec<u8> {
    let path = format!("../tests/golden/swarm-v1/{name}.bin");
    let golden = fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap();
    let envelope = Envelope {
        kind,
        part: 0,
        parts: 1,
        node: 0x0102_0304,
        stream_id: 0x0001_0002,
        counter: 1000,
        echo: 0x1111_2222_3333_4444,
        cookie: 0x5555_6666_7777_8888,
    };
    assert_eq!(envelope.write(body, &HmacKey::new(KEY)), golden, "{name}");
    let (read, body) = Envelope::read(&golden).unwrap();
    assert_eq!(read, envelope);
    body.to_vec()
}

#[test]
fn version_1_is_still_written_and_read() {
    // The packet of the specification's example.
    let mut packet: [u8; 188] = std::array::from_fn(|at| at as u8);
    packet[..4].copy_from_slice(&[0x47, 0x01, 0x00, 0x15]);
    let print = Fingerprint::of(&packet);
    let page = include_str!("../../docs/swarm-protocol.md");
    assert!(page.contains(&format!("`{:016x}`", print.bits())));
    assert!(page.contains(&format!("`{:04x}`", PullMessage::tag(7, print))));

    golden("hello", SwarmKind::Hello, &[]);
    let links = [("10.0.0.1:7000", 3), ("[fd00::2]:7001", 600)].map(|(address, age)| GossipLink {
        address: address.parse().unwrap(),
        stream_id: 0x0001_0002,
        age,
    });
    let body = golden("shuffle", SwarmKind::Shuffle, &GossipLink::write_all(&links));
    assert_eq!(GossipLink::read_all(&body).unwrap(), links);

    let block = CheckItem { stamp: 0xa1a2_a3a4, count: 80, digest: 0xb1b2_b3b4, sample: 0xc1c2 };
    let end = CheckItem { stamp: 0xd1d2_d3d4, ..CheckItem::default() };
    let check = CheckMessage { id: 7, counts_nulls: true, items: vec![block, end] };
    assert_eq!(CheckMessage::read(&golden("check", SwarmKind::Check, &check.write())), Some(check));

    let items =
        vec![(Comparison::More, true), (Comparison::Unknown, false), (Comparison::Same, true)];
    let verdict = VerdictMessage { id: 7, items };
    let body = golden("verdict", SwarmKind::Verdict, &verdict.write());
    assert_eq!(VerdictMessage::read(&body), Some(verdict));

    let listed = |tag, is_anchor, nulls, missing| ListedPacket { tag, is_anchor, nulls, missing };
    let pull = PullMessage {
        id: 7,
        is_urgent: true,
        start: Some(print),
        end: None,
        age: 1200,
        duration: 40,
        expired: 0,
        pids: vec![PidNeighbours { pid: 0x100, before: 0x1234, after: 0 }],
        packets: vec![listed(0x2222, true, 0, 0), listed(0x4444, false, 300, 9)],
    };
    assert_eq!(PullMessage::read(&golden("pull", SwarmKind::Pull, &pull.write())), Some(pull));

    let entries = vec![
        PushEntry::Packet { print, is_anchor: true, bytes: None },
        PushEntry::Nulls(300),
        PushEntry::Packet { print, is_anchor: false, bytes: Some(&packet) },
    ];
    let push = PushMessage { id: 7, kind: PushKind::Merge, expired: 1, withheld: 2, entries };
    assert_eq!(PushMessage::read(&golden("push", SwarmKind::Push, &push.write()[0])), Some(push));
}

fn damaged_pair() -> [Tuner; 2] {
    let clean = Multiplex::default().tuner();
    [clean.clone().with_bursts(100..7900, 0.1, 1), clean]
}

#[test]
fn a_node_with_another_key_gets_no_answer() {
    let tuners = damaged_pair();
    let mut swarm = Swarm::new(tuners.iter().map(Tuner::datagrams).collect());
    swarm.network.start(1, &SwarmConfig { key: HmacKey::new(b"another key"), ..config() });
    swarm.run_until(START + 3 * SECOND);
    assert_eq!([0, 1].map(|node| swarm.status(node).state), [SwarmState::NoPeers; 2]);
    assert!(swarm.record.messages.iter().all(|(_, from, to, _)| (*from, *to) != (0, 1)));
    assert!(swarm.network.node(0).unwrap().take_control_counters().unauthenticated > 0);
}

#[test]
fn recorded_datagrams_have_no_effect_and_an_unproved_address_gets_no_body() {
    let tuners = damaged_pair();
    let mut swarm = Swarm::new(tuners.iter().map(Tuner::datagrams).collect());
    swarm.run_until(START + 2 * SECOND);
    let recorded = std::mem::take(&mut swarm.record.messages);
    let to_supplier: Vec<_> = recorded
        .iter()
        .filter(|message| message.2 == 1 && message.0 < START + 1980 * MS)
        .map(|message| &message.3)
        .collect();
    let kinds: BTreeSet<u8> = to_supplier.iter().map(|datagram| datagram[5]).collect();
    assert!(
        kinds.is_superset(&[3, 5, 7, 9].into())
            && recorded.iter().all(|message| message.3.len() <= 1400)
    );
    for sender in [0, 9] {
        for datagram in &to_supplier {
            swarm.network.deliver([sender, 1], datagram, &mut swarm.record);
        }
        let answers = std::mem::take(&mut swarm.record.messages);
        assert!(
            answers.len() <= to_supplier.len()
                && answers.iter().all(|answer| answer.3.len() == BARE)
        );
    }
    let counters = swarm.network.node(1).unwrap().take_control_counters();
    assert!(counters.replayed > 20 && counters.challenged > 20);
    let swarm = swarm.run();
    assert!(swarm.record.messages.iter().all(|message| message.2 != 9));
    swarm.assert_whole(&tuners);
}

#[test]
fn upload_keeps_to_the_budget_however_many_peers_ask() {
    let clean = Multiplex { seconds: 8, ..Multiplex::default() }.tuner();
    let mut tuners = vec![clean.clone()];
    tuners.extend((0..4).map(|_| clean.clone().with_bursts(0..16_000, 0.4, 1)));
    let feeds = tuners.iter().map(Tuner::datagrams).collect();
    let mut swarm = Swarm::with(&SwarmConfig { budget: 0.05, ..config() }, feeds, 0.0).run();
    let pushes =
        swarm.record.messages.iter().filter(|message| message.1 == 0 && message.3[5] == 10);
    // A refusal is smaller than the pull that it answers.
    let bytes: usize = pushes.map(|message| message.3.len()).filter(|&len| len > BARE + 13).sum();
    let allowed = 16_000 * 188 / 20;
    assert!((allowed / 2..=allowed).contains(&bytes), "{bytes} of {allowed}");
    assert!(swarm.counters(0).supplied > 200);
    assert!(swarm.network.node(0).unwrap().take_control_counters().over_budget > 0);
}
