//! Peers on real sockets, each in a namespace of its own behind its own loss.
//!
//! ```text
//! encoder ── switch ─┬─ edge server
//!                    ├─ three relays
//!                    └─ a box with two workers ── viewer
//! ```

use std::{
    net::{SocketAddrV4, UdpSocket},
    thread,
};

use fecwire::{
    os::{netlink::Cable, netns::Namespace},
    tools::lab::traffic::CHANNEL,
};

use crate::{
    relay::relay,
    requests::key_file,
    support::{
        have_program,
        process::{FECWIRE, Running, command, fecwire, run},
        rig::{Channel, FLOW, assert_numbers, eventually, live_turn, shell},
    },
};

const LOCAL: &str = "127.0.0.1:1234";

/// Joins a new namespace to the switch's port `port{number}`. Its address ends in that number.
fn host(switch: &Namespace, number: u8, is_box: bool) -> Namespace {
    let host = Namespace::new().unwrap();
    let port = format!("port{number}");
    switch.connect(&port, &host, "eth", Cable { queues: 2, mtu: 1500 }).unwrap();
    shell(switch, &format!("ip link set {port} master switch"));
    if is_box {
        shell(
            &host,
            "ip link add fecwire0 type bridge mcast_snooping 0; ip link set eth master fecwire0",
        );
    }
    let device = if is_box { "fecwire0" } else { "eth" };
    shell(&host, &format!("ip link set lo up; ip address add 10.77.0.{number}/24 dev {device}"));
    host
}

/// Each line loses three packets in 50, and a seventh of the parity. No two lose the same packet,
/// so each always has a source among the others.
fn lose_on_lines(switch: &Namespace) {
    let rules = (0..4).map(|line| {
        let port = format!("oifname port{}", 11 + line);
        let first = 5 + 10 * line;
        format!(
            "{port} udp dport 5000 numgen inc mod 50 {first}-{} drop\n{port} udp dport 5006 numgen inc mod 7 {} drop\n",
            first + 2,
            line + 2
        )
    });
    let rules: String = rules.collect();
    let table = format!(
        "table bridge lines {{ chain loss {{ type filter hook forward priority 0\n{rules}}}\n}}\n"
    );
    switch.run(|| run(&mut command("nft", "-f -"), table.as_bytes())).ok();
}

fn survive(mode: &str) {
    let Some(_turn) = live_turn().filter(|_| have_program("ip") && have_program("nft")) else {
        return;
    };
    let switch = Namespace::new().unwrap();
    shell(&switch, "ip link add switch up type bridge mcast_snooping 0");
    let [headend, edge, first, second, third] =
        [1, 2, 11, 12, 13].map(|number| host(&switch, number, false));
    let inline = host(&switch, 14, true);
    let viewer = Namespace::new().unwrap();
    inline.connect("out", &viewer, "eth", Cable { queues: 2, mtu: 1500 }).unwrap();
    viewer.add_address("eth", [10, 77, 0, 20].into()).unwrap();
    lose_on_lines(&switch);
    eventually("the switch forwards", || {
        shell(&switch, "bridge link").matches("forwarding").count() == 6
    });

    let key = key_file();
    let key = format!("--repair-key {}", key.path().display());
    let decode = format!("decode {FLOW} --to {LOCAL} --interface eth {key}");
    let ask = "--repair-from 10.77.0.2:7000 --peer-listen :7001";
    let _encoder = headend
        .run(|| relay(&format!("encode --flow {LOCAL} --to {CHANNEL} --interface eth -n 41")));
    let server = edge.run(|| relay(&format!("{decode} --repair-listen :7000 --peers {mode}")));
    let [one, two, killed] =
        [&first, &second, &third].map(|host| host.run(|| relay(&format!("{decode} {ask}"))));
    let as_box = format!("decode {FLOW} --in eth --out out --report - {key} {ask}");
    let three = inline.run(|| Running::start(&mut command(FECWIRE, &as_box), "ready"));

    let local: SocketAddrV4 = LOCAL.parse().unwrap();
    let channel = |receiver| {
        Channel::new(local, headend.run(|| UdpSocket::bind("127.0.0.1:0").unwrap()), receiver)
    };
    let [a, b] = [&first, &second].map(|host| host.run(|| UdpSocket::bind(local).unwrap()));
    let c = viewer.run(|| UdpSocket::bind(CHANNEL).unwrap());
    c.join_multicast_v4(CHANNEL.ip(), &[10, 77, 0, 20].into()).unwrap();
    let survivors = [a, b, c].map(channel);

    survivors[0].send(0..1200, 1000);
    let shown = thread::scope(|scope| {
        scope.spawn(|| survivors[0].send(1200..1600, 1000));
        [&edge, &first].map(|host| String::from_utf8(host.run(|| fecwire("status")).ok()).unwrap())
    });
    assert!(
        shown[0].contains("peers known: 4;") && shown[1].contains("peers known: 3;"),
        "{shown:?}"
    );
    assert!(
        shown[1].contains("repairs given: ") && !shown[1].contains("taken: 0 from peers"),
        "{shown:?}"
    );
    drop(killed);
    let by_server = thread::scope(|scope| {
        scope.spawn(|| survivors[0].send(1600..5000, 1000));
        thread::sleep(std::time::Duration::from_millis(1500));
        let status = edge.run(|| fecwire("status --json")).json();
        drop(server);
        status["totals"]["supplied"].as_u64().unwrap()
    });
    for survivor in &survivors {
        assert_numbers(&survivor.receive(600), 0..5000);
    }
    for totals in [one, two, three].map(|running| running.stop()["totals"].take()) {
        let count = |name: &str| totals[name].as_u64().unwrap();
        assert!(count("repaired") == 300 && count("supplied") > by_server, "{totals}");
        assert!(count("taken_from_peers") > 3 * count("taken_from_server"), "{totals}");
    }
}

#[test]
fn with_central_tracking_survivors_lose_nothing_when_a_peer_is_killed_and_then_the_server() {
    survive("central");
}

#[test]
fn with_distributed_tracking_survivors_lose_nothing_when_a_peer_is_killed_and_then_the_server() {
    survive("distributed");
}
