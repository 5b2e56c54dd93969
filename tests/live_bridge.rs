//! Real XDP on veth: a box is a wire for all that it does not select, and says nothing of its own.

use std::{thread::sleep, time::Duration};

use fecwire::{
    os::{
        netlink::{Cable, Netlink},
        netns::Namespace,
    },
    tools::lab::traffic::CHANNEL,
};
use nix::sys::signal::SIGKILL;

use crate::support::{
    have, have_program,
    rig::{FLOW, Rig, Tap, eventually, exec, shell},
};

const SENDER: [u8; 6] = [2, 0, 0, 0, 0, 1];

fn frame(to: [u8; 6], ether_type: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = [&to[..], &SENDER, &ether_type.to_be_bytes(), payload].concat();
    frame.resize(frame.len().max(60), 0);
    frame
}

/// The link-local protocols that do not get from the headend to the viewer.
fn stopped_protocols(rig: &Rig) -> Vec<&'static str> {
    let protocols = [
        ("STP", 0, 0x26),
        ("LACP", 2, 0x8809),
        ("802.1X", 3, 0x888e),
        ("LLDP", 14, 0x88cc),
        ("PTP", 14, 0x88f7),
    ];
    let frames =
        protocols.map(|(name, last, kind)| (name, frame([1, 0x80, 0xc2, 0, 0, last], kind, &[])));
    let viewer = Tap::open(&rig.viewer, "eth");
    let sender = rig.raw_sender();
    for (_, frame) in &frames {
        sender.send(frame).unwrap();
    }
    let seen = viewer.frames(200);
    frames.into_iter().filter(|(_, frame)| !seen.contains(frame)).map(|(name, _)| name).collect()
}

/// The doctor's findings on a topic that come with a fix.
fn complaints(rig: &Rig, topic: &str) -> Vec<(String, String)> {
    let report: serde_json::Value =
        serde_json::from_slice(&rig.attempt(0, "doctor in out --json").stdout).unwrap();
    let findings = report["findings"].as_array().unwrap().iter();
    findings
        .filter(|finding| finding["topic"] == topic)
        .filter_map(|finding| {
            Some((finding["finding"].as_str()?.into(), finding["fix"].as_str()?.into()))
        })
        .collect()
}

#[test]
fn link_local_protocols_pass_also_on_the_bridge_of_an_earlier_release() {
    for earlier in [false, true] {
        let Some(rig) = Rig::new(1, Cable::default()).filter(|_| have_program("ip")) else {
            return;
        };
        if earlier {
            shell(
                &rig.boxes[0],
                "ip link add fecwire0 up type bridge mcast_snooping 0 group_fwd_mask 0xfff8
                 ip link set in master fecwire0; ip link set out master fecwire0",
            );
        }
        let running = rig.fecwire(0, &format!("decode {FLOW}"));
        assert_eq!(stopped_protocols(&rig), [""; 0]);
        running.stop();
        assert_eq!(stopped_protocols(&rig), [""; 0]);
    }
}

#[test]
fn the_doctor_names_what_a_users_bridge_keeps_back_and_its_fixes_work() {
    let Some(rig) = Rig::new(1, Cable::default()).filter(|_| have_program("ip")) else { return };
    let inside = &rig.boxes[0];
    shell(
        inside,
        "ip link add own up type bridge; ip link set in master own; ip link set out master own",
    );
    let running = rig.fecwire(0, &format!("decode {FLOW}"));
    assert!(running.said.contains("warning: the forwarding mask of own"), "{}", running.said);
    assert_eq!(stopped_protocols(&rig), ["LACP", "802.1X", "LLDP", "PTP"]);
    let found = complaints(&rig, "bridge");
    assert!(
        found.len() == 2 && found[0].0.contains("snoops") && found[1].0.contains("LACP"),
        "{found:?}"
    );
    found.iter().for_each(|(_, fix)| drop(shell(inside, fix)));
    assert_eq!(complaints(&rig, "bridge"), []);
    assert_eq!(stopped_protocols(&rig), [""; 0]);
}

#[test]
fn the_box_sends_nothing_even_when_it_is_asked() {
    let Some(rig) = Rig::new(1, Cable::default()).filter(|_| have_program("ip")) else { return };
    let inside = &rig.boxes[0];
    // As on a server: the ports would take IPv6 addresses, and a third interface has an address.
    shell(
        inside,
        "for port in in out; do ip link set $port down; ip link set $port addrgenmode eui64; done
         ip link set lo up; ip address add 10.77.0.9/32 dev lo; ip route add default dev lo",
    );
    let taps = [&rig.headend, &rig.viewer].map(|host| Tap::open(host, "eth"));
    let _running = rig.fecwire(0, &format!("decode {FLOW}"));

    let who_has =
        [&[0, 1, 8, 0, 6, 4, 0, 1][..], &SENDER, &[10, 77, 0, 1], &[0; 6], &[10, 77, 0, 9]];
    let addresses =
        ["fe80::1", "ff02::1"].map(|text| text.parse::<std::net::Ipv6Addr>().unwrap().octets());
    let prefix =
        [&[3, 4, 64, 0xc0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0xfd][..], &[0; 15]].concat();
    let mut advertisement = [&[134, 0, 0, 0, 64, 0, 0, 60][..], &[0; 8], &prefix].concat();
    let summed = [addresses.as_flattened(), &[0, 0, 0, 48, 0, 0, 0, 58], &advertisement].concat();
    advertisement[2..4].copy_from_slice(&fecwire::frame::internet_checksum(&summed));
    let router = [&[0x60, 0, 0, 0, 0, 48, 58, 255][..], addresses.as_flattened(), &advertisement];
    let questions = [
        frame([0xff; 6], 0x0806, &who_has.concat()),
        frame([0x33, 0x33, 0, 0, 0, 1], 0x86dd, &router.concat()),
    ];
    let sender = rig.raw_sender();
    for question in &questions {
        sender.send(question).unwrap();
    }
    sleep(Duration::from_millis(2500));

    let mac = |name: &str| inside.run(|| Netlink::open()?.by_name(name)).unwrap().mac;
    let own = ["in", "out", "fecwire0"].map(mac);
    for tap in taps {
        let seen = tap.frames(10);
        assert!(questions.iter().all(|question| seen.contains(question)));
        let said: Vec<_> =
            seen.iter().filter(|frame| own.iter().any(|mac| frame[6..12] == *mac)).collect();
        assert!(said.is_empty(), "{said:x?}");
    }
}

#[test]
fn a_firewall_that_would_cut_the_wire_is_named_and_its_fix_lets_traffic_through() {
    let chain = |family: &str, policy: &str| {
        format!(
            "nft add table {family} t
             nft add chain {family} t c '{{ type filter hook forward priority 0; policy {policy}; }}'"
        )
    };
    let firewalls = [
        chain("ip", "drop"),
        chain("inet", "accept") + "; nft add rule inet t c counter reject",
        chain("ip", "accept") + "; nft add rule ip t c drop",
        "iptables-nft -P FORWARD DROP; ip6tables-nft -P FORWARD DROP".into(),
        "iptables-nft -A FORWARD -j REJECT".into(),
        "iptables-legacy -A FORWARD -i docker0 -j ACCEPT; iptables-legacy -P FORWARD DROP".into(),
        "ip6tables-legacy -P FORWARD DROP".into(),
    ];
    let rig = || {
        let is_loaded = std::path::Path::new("/proc/sys/net/bridge").exists();
        let tools = ["nft", "iptables-legacy"];
        Rig::new(1, Cable::default())
            .filter(|_| tools.into_iter().all(have_program) && have(is_loaded, "br_netfilter"))
    };
    let switch = |inside: &Namespace, on: u8| {
        let settings = "/proc/sys/net/bridge/bridge-nf-call-ip*tables";
        shell(inside, &format!("for setting in {settings}; do echo {on} >$setting; done"));
    };
    for firewall in &firewalls {
        let Some(rig) = rig() else { return };
        let inside = &rig.boxes[0];
        switch(inside, 1);
        shell(inside, firewall);
        rig.attempt(0, &format!("decode {FLOW} --in in --out out")).failed(1, "bridge-nf-call-ip");
        assert!(!exec(inside, "ip", "link").contains("fecwire"), "{firewall}");
        let [(_, fix)] = &complaints(&rig, "firewall")[..] else { panic!("{firewall}") };
        shell(inside, fix);
        rig.fecwire(0, &format!("decode {FLOW}")).stop();
        let channel = rig.channel(CHANNEL);
        channel.send(0..10, 5000);
        assert_eq!(channel.receive(100).len(), 10, "{firewall}");
    }
    // A chain that bridges do not reach, or that drops only some packets, is no reason to refuse.
    let selective = chain("ip", "accept") + "; nft add rule ip t c tcp dport 23 drop";
    for (firewall, on) in [(&firewalls[0], 0), (&selective, 1)] {
        let Some(rig) = rig() else { return };
        switch(&rig.boxes[0], on);
        shell(&rig.boxes[0], firewall);
        rig.fecwire(0, &format!("decode {FLOW}")).stop();
        rig.channel(CHANNEL).assert_carries(0..10, 5000);
    }
}

#[test]
fn a_lost_carrier_is_shown_on_the_other_port_until_it_returns_or_the_box_ends() {
    let Some(rig) = Rig::new(1, Cable::default()).filter(|_| have_program("ip")) else { return };
    let channel = rig.channel(CHANNEL);
    let has_link =
        |host: &Namespace| host.run(|| Netlink::open()?.by_name("eth")).unwrap().has_link;
    let running = rig.fecwire(0, &format!("encode {FLOW} --propagate-link-loss"));
    channel.assert_carries(0..100, 5000);
    for (near, far, from) in [(&rig.headend, &rig.viewer, 100), (&rig.viewer, &rig.headend, 200)] {
        exec(near, "ip", "link set eth down");
        eventually("the far side loses its carrier", || !has_link(far));
        exec(near, "ip", "link set eth up");
        eventually("the box forwards", || has_link(far) && rig.status(0)["trouble"].is_null());
        sleep(Duration::from_millis(1100));
        channel.assert_carries(from..from + 100, 5000);
    }
    exec(&rig.headend, "ip", "link set eth down");
    eventually("the far side loses its carrier", || !has_link(&rig.viewer));
    running.signal(SIGKILL);
    eventually("the port is switched on again", || has_link(&rig.viewer));
}
