//! `fecwire inspect`: what repeats or hides media is named, and is not counted as loss.

use serde_json::{Value, json};

use crate::support::{
    MS, Timed, US,
    frames::Shape,
    pcap::{self, Style},
    process::{FECWIRE, command, run},
    ts::{SSRC, cut, datagrams, in_rtp, merged, paced, packets, without},
};

fn inspect(flags: &str, capture: &[u8]) -> Vec<u8> {
    run(&mut command(FECWIRE, &format!("inspect - {flags}")), capture).ok()
}

fn found(capture: &[u8]) -> Value {
    serde_json::from_slice(&inspect("--json", capture)).unwrap()
}

fn text(capture: &[u8]) -> String {
    String::from_utf8(inspect("", capture)).unwrap()
}

/// The values of some keys, for each flow.
fn rows(capture: &[u8], keys: &[&str]) -> Value {
    let row = |flow: &Value| Value::from_iter(keys.iter().map(|key| flow.pointer(key).cloned()));
    found(capture)["flows"].as_array().unwrap().iter().map(row).collect()
}

fn later(frames: &Timed, by: u64) -> Timed {
    frames.iter().map(|(time, frame)| (time + by, frame.clone())).collect()
}

const ERRORS: &str = "/transport_stream/continuity_errors";

#[test]
fn outages_and_restarts_are_told_apart_as_a_decoder_does() {
    let bodies = cut(&packets(9000, 192, 0.0), 192);
    let [first, second] =
        [(SSRC, 64_000), (SSRC + 1, 56_000)].map(|(s, n)| paced(&in_rtp(&bodies, s, n)));
    let capture = pcap::write(&[&first[..1500], &first[6500..8000], &second[8100..]].concat());
    let keys =
        ["/kind", "/packets", "/lost", "/restarts", "/bursts", "/transport_stream/lost_packets"];
    assert_eq!(rows(&capture, &keys), json!([["rtp", 3900, 5000, 1, { "5000": 1 }, 5000]]));
    assert!(text(&capture).contains("restarts of the sender: 1"));
    let decode = "decode --flow multicast --read - --write /dev/null --report -";
    let report = &run(&mut command(FECWIRE, decode), &capture).json()["flows"][0];
    assert_eq!([&report["received"], &report["lost"], &report["restarts"]], [3900, 5000, 1]);
    assert_eq!(report["loss_measured"], true);
    assert_eq!(report["transport_stream"]["before"], rows(&capture, &["/transport_stream"])[0][0]);
}

#[test]
fn what_cannot_be_measured_is_said() {
    let outage = without(&paced(&datagrams(4000)), |index| (400..3600).contains(&index));
    assert!(text(&pcap::write(&outage)).contains("longest silence: 3.2 s"));
    let decode = "decode --flow multicast --read - --write /dev/null --report -";
    let decoded = run(&mut command(FECWIRE, decode), &pcap::write(&outage));
    assert!(decoded.stderr.contains("loss is not measured: 1"), "{}", decoded.stderr);
    assert_eq!(decoded.json()["flows"][0]["loss_measured"], false);
    let wrapped =
        Vec::from_iter(datagrams(100).into_iter().map(|body| [vec![1; 16], body].concat()));
    let capture = pcap::write(&paced(&wrapped));
    let text = text(&capture);
    assert!(text.contains("another protocol") && text.contains("not measured"), "{text}");
    run(&mut command(FECWIRE, "inspect - --extract -"), &capture).failed(1, "another protocol");
}

#[test]
fn a_mirror_ports_copies_are_named_and_change_no_figure() {
    let stuffed = packets(3500, 188, 0.8);
    let plain = [datagrams(500), cut(&stuffed, 1316), cut(&stuffed, 1472)];
    let rtp = in_rtp(&plain[1], SSRC, 0);
    for (payloads, header) in plain.iter().map(|plain| (plain, 0)).chain([(&rtp, 12)]) {
        let sent = paced(payloads);
        let keys = ["/packets", "/bits_per_second", "/lost", ERRORS];
        let mirrored = pcap::write(&merged(sent.clone(), later(&sent, 10 * US)));
        assert_eq!(rows(&mirrored, &keys), rows(&pcap::write(&sent), &keys));
        assert_eq!(rows(&pcap::write(&sent), &["/duplicates"]), json!([[0]]));
        assert!(text(&mirrored).contains(&format!("duplicates: {}", sent.len())));
        let stream = payloads.iter().flat_map(|payload| &payload[header..]);
        assert!(inspect("--extract -", &mirrored).iter().eq(stream));
    }
}

#[test]
fn late_copies_of_plain_media_are_told_from_a_stream_that_repeats_itself() {
    let sent = paced(&datagrams(500));
    let copied = pcap::write(&merged(sent.clone(), later(&sent, 50 * MS + US)));
    assert_eq!(rows(&copied, &["/packets", "/duplicates", ERRORS]), json!([[500, 500, 0]]));
    let pattern =
        (0..3500).map(|n| [&[0x47, 1, 0, 0x10 | (n % 16) as u8][..], &[0x55; 184]].concat());
    let lossy = without(&paced(&cut(&Vec::from_iter(pattern), 1316)), |index| index % 50 == 40);
    assert_eq!(
        rows(&pcap::write(&lossy), &["/packets", "/duplicates", ERRORS]),
        json!([[490, 0, 10]])
    );
}

#[test]
fn rists_resends_are_named_and_fill_the_extract() {
    let bodies = datagrams(2000);
    let is_lost = |index: usize| index % 20 == 10;
    let [first, again] = [SSRC, SSRC + 1].map(|ssrc| paced(&in_rtp(&bodies, ssrc, 65_000)));
    // The sender also resends some packets that another receiver lost.
    let resends = without(&again, |index| !is_lost(index) && index % 100 != 3);
    let capture = pcap::write(&merged(without(&first, is_lost), later(&resends, 80 * MS)));
    assert_eq!(rows(&capture, &["/packets", "/lost", "/resent"]), json!([[1900, 100, 120]]));
    assert!(text(&capture).contains("resent by RIST: 120"));
    assert!(inspect("--extract -", &capture) == bodies.concat());
}

#[test]
fn a_flow_has_a_row_for_each_place_that_it_passes() {
    let sent = paced(&in_rtp(&datagrams(400), SSRC, 0));
    let arrived = later(&without(&sent, |index| index % 10 == 5), 200 * US);
    let mut both: Vec<_> = [&sent, &arrived]
        .into_iter()
        .zip(0..)
        .flat_map(|(frames, side)| frames.iter().map(move |(time, frame)| (*time, side, frame)))
        .collect();
    both.sort();
    let style = Style::default();
    let file = |second_name: &[u8], place: fn(u32) -> (u32, u32)| {
        let names = [&b"eth1"[..], second_name].map(|name| style.interface(1, &[(2, name)]));
        let frames = both.iter().map(|&(time, side, frame)| {
            let (interface, flags) = place(side);
            style.packet(interface, time / US, frame, &[(2, &flags.to_le_bytes())])
        });
        [style.section()].into_iter().chain(names).chain(frames).flatten().collect::<Vec<u8>>()
    };
    // As `tcpdump -i any` writes it.
    let cooked = both.iter().map(|&(time, side, frame)| {
        let header = [8, 0, 0, 0, 0, 0, 0, 2 + side as u8, 0, 1, 4 * side as u8, 6];
        (time, [&header[..], &[0; 8], &frame[14..]].concat())
    });
    for (capture, first, second) in [
        (file(b"eth2\x1b", |side| (side, 0)), "interface 0 (eth1)", "interface 1 (eth2\u{fffd})"),
        (
            file(b"", |side| (0, 1 + side)),
            "interface 0 (eth1), inbound",
            "interface 0 (eth1), outbound",
        ),
        (
            style.classic(276, 65_535, &cooked.collect()),
            "ifindex 2, inbound",
            "ifindex 3, outbound",
        ),
    ] {
        let expected = json!([[first, 400, 0], [second, 360, 40]]);
        assert_eq!(rows(&capture, &["/seen_on", "/packets", "/lost"]), expected);
        assert!(inspect("--extract -", &capture) == datagrams(400).concat());
    }
    let bonded = style.next_generation(&[1, 1], &sent);
    assert_eq!(rows(&bonded, &["/seen_on", "/packets", "/lost"]), json!([[null, 400, 0]]));
}

/// An Ethernet frame with an IPv4 packet from 10.9.0.1 to 239.1.1.1. Its checksum is left out.
fn ipv4(protocol: u8, fragment: u16, body: &[u8]) -> Vec<u8> {
    let [len, fragment] = [20 + body.len() as u16, fragment].map(u16::to_be_bytes);
    let rest = [64, protocol, 0, 0, 10, 9, 0, 1, 239, 1, 1, 1];
    [&[2; 12][..], &[8, 0, 0x45, 0], &len, &[0, 0], &fragment, &rest, body].concat()
}

#[test]
fn tunnels_and_mpls_are_named_if_they_hide_media() {
    let udp = |port, header: &[u8], inner: &[u8]| {
        Shape::to(&format!("10.9.0.2:{port}")).frame(0, &[header, inner].concat())
    };
    let wrap = |name, frame: &[u8]| match name {
        "VXLAN" => udp(4789, &[8, 0, 0, 0, 0, 0, 1, 0], frame),
        "GTP-U" => udp(2152, &[0x30, 0xff, 5, 0, 0, 0, 0, 1], &frame[14..]),
        "a tunnel over UDP" => udp(7777, &[0x80; 20], frame),
        "GRE" => ipv4(47, 0, &[&[0, 0][..], &frame[12..]].concat()),
        "ERSPAN" => ipv4(47, 0, &[&[0x10, 0, 0x88, 0xbe][..], &[1; 12], frame].concat()),
        "IP-in-IP" => ipv4(4, 0, &frame[14..]),
        _ => [&frame[..12], &[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64], &frame[14..]].concat(),
    };
    let v6 = Shape::to("[ff3e::1]:5000");
    let plain = datagrams(50).iter().map(|payload| (0, v6.frame(0, payload))).collect();
    let rtp = paced(&in_rtp(&vec![vec![1; 900]; 50], SSRC, 0));
    let other = paced(&vec![vec![1; 900]; 50]);
    for name in ["VXLAN", "GTP-U", "a tunnel over UDP", "GRE", "ERSPAN", "IP-in-IP", "MPLS"] {
        let capture = |frames: &Timed| {
            pcap::write(&frames.iter().map(|(time, frame)| (*time, wrap(name, frame))).collect())
        };
        for (frames, flow) in [(&plain, "@[ff3e::1]:5000"), (&rtp, "@239.1.1.1:5000")] {
            let found = found(&capture(frames));
            let hidden = &found["hidden"][0];
            assert_eq!((&found["flows"], &hidden["packets"]), (&json!([]), &json!(50)), "{name}");
            assert!(hidden["inside"].as_str().unwrap().contains(name), "{hidden}");
            assert!(hidden["flow"].as_str().unwrap().ends_with(flow), "{hidden}");
        }
        assert!(text(&capture(&other)).starts_with("No flow carries"), "{name}");
    }
}

#[test]
fn fragments_are_named_and_are_not_counted_as_loss() {
    let sent = paced(&in_rtp(&datagrams(100), SSRC, 0));
    let frames = sent.iter().enumerate().flat_map(|(index, (time, frame))| {
        let udp = &frame[34..];
        let parts = match index % 4 {
            1 => vec![ipv4(17, 0x2000, &udp[..800]), ipv4(17, 100, &udp[800..])],
            _ => vec![ipv4(17, 0, udp)],
        };
        parts.into_iter().map(|part| (*time, part))
    });
    let capture = pcap::write(&frames.collect());
    assert_eq!(
        rows(&capture, &["/packets", "/lost", "/transport_stream"]),
        json!([[75, null, null]])
    );
    let text = text(&capture);
    assert!(
        text.contains("inside IP fragments, 25 packets")
            && text.contains("continuity: not measured"),
        "{text}"
    );
}
