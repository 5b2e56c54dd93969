//! `--scheme operator-rs`, and `fecwire inspect`, which finds it.

use fecwire::{
    cli::stage_of, os::netlink::Cable, stats::FlowCounters, tools::lab::traffic::CHANNEL,
};
use serde_json::{Value, json};

use crate::support::{
    Timed,
    foreign::{channel, frames, media, operator, payloads},
    have_program, pcap,
    process::{FECWIRE, Running, command, filter, run},
    rig::{FLOW, Rig, drain},
    scenario::through,
    shared_capture,
    stream::Stream,
};

const CAPTURE: &str = "operator-rs-100+5-pppoe.pcap";

type Datagrams = Vec<(u16, Vec<u8>)>;

fn protect(sent: &[Vec<u8>], (k, count): (usize, usize), powers: bool) -> Datagrams {
    let block = |block: &[Vec<u8>]| {
        media(block)
            .into_iter()
            .chain(operator(block, count, powers).into_iter().map(|parity| (5002, parity)))
    };
    sent.chunks(k).flat_map(block).collect()
}

fn decode(datagrams: &Datagrams, is_lost: impl Fn(usize) -> bool) -> (Vec<Vec<u8>>, FlowCounters) {
    let arrived: Timed = frames(datagrams)
        .into_iter()
        .enumerate()
        .filter(|(index, _)| !is_lost(*index))
        .map(|(_, frame)| frame)
        .collect();
    let (out, snapshot) = through(
        &stage_of(&format!("decode {FLOW} --scheme operator-rs --parity-port +2")).unwrap(),
        &arrived,
    );
    (payloads(&out), snapshot.totals())
}

#[test]
fn both_point_sets_are_told_apart_and_repaired_for_any_block() {
    for (powers, (k, count)) in [false, true].into_iter().flat_map(|powers| {
        [(48, 3), (100, 5), (7, 1), (2, 4), (240, 15)].map(|shape| (powers, shape))
    }) {
        let sent = channel(4 * k, (3, 65_500), 1..=3, 1);
        // As many as can be repaired, from the very first block on, and none of them twice.
        let is_lost = |index: usize| (1..=count).contains(&(index % (k + count)));
        let (got, counters) = decode(&protect(&sent, (k, count), powers), is_lost);
        assert!(
            got == sent && counters.repaired >= 4,
            "{k}+{count}, powers {powers}: {counters:?}"
        );
    }
}

#[test]
fn timestamps_that_were_rewritten_come_from_the_neighbours() {
    let original = channel(480, (3, 0), 7..=7, 1);
    let mut datagrams = protect(&original, (48, 3), true);
    let mut sent = Vec::new();
    for (_, packet) in datagrams.iter_mut().filter(|(port, _)| *port == 5000) {
        packet[4..8].copy_from_slice(&(1000 + 7 * sent.len() as u32).to_be_bytes());
        sent.push(packet.clone());
    }
    for first_loss in [0, 51] {
        let (got, counters) =
            decode(&datagrams, |index| index > first_loss && [5, 6, 30].contains(&(index % 51)));
        assert!(got == sent && counters.repaired >= 27, "{counters:?}");
    }
}

#[test]
fn spare_parity_catches_a_damaged_packet_and_a_restart_mixes_nothing() {
    let sent = channel(96, (3, 0), 7..=7, 1);
    let mut datagrams = protect(&sent, (48, 3), false);
    datagrams[60].1[500] ^= 1;
    let (got, counters) = decode(&datagrams, |index| index == 70);
    assert!(got.len() == 95 && counters.rejected_repairs > 0, "{counters:?}");

    for seed in 0..60 {
        let lives = [
            channel(40, (3, 0), 2..=2, seed),
            channel(60, (3, [40, 30, 20][seed as usize % 3]), 2..=2, seed + 100),
        ];
        let mut datagrams = protect(&lives[0], (20, 3), false);
        datagrams.truncate(30 + seed as usize % 16);
        datagrams.extend(protect(&lives[1], (20, 3), false));
        let (got, _) =
            decode(&datagrams, |index| index > 0 && (index * 7 + seed as usize).is_multiple_of(11));
        assert!(
            got.iter().all(|packet| lives.iter().any(|life| life.contains(packet))),
            "seed {seed}"
        );
    }
}

#[test]
fn a_box_and_a_relay_repair_it_live() {
    let Some(rig) = Rig::new(1, Cable::default()).filter(|_| have_program("ip")) else { return };
    rig.ready_hosts();
    let (sent, flags) = (
        channel(192, (3, 0), 7..=7, 1),
        format!("decode {FLOW} --scheme operator-rs --parity-port 5002"),
    );
    let play = || {
        let sender = rig.sender().unwrap();
        for (_, (port, payload)) in
            protect(&sent, (48, 3), true).iter().enumerate().filter(|(index, _)| index % 20 != 7)
        {
            sender.send_to(payload, (*CHANNEL.ip(), *port)).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    };
    let (decoder, viewer) = (rig.fecwire(0, &flags), rig.receiver(CHANNEL).unwrap());
    play();
    assert!(drain(&viewer) == sent);
    drop((decoder, viewer));
    let _relay = rig.viewer.run(|| crate::relay::relay(&format!("{flags} --to 127.0.0.1:1234")));
    let viewer = rig.viewer.run(|| std::net::UdpSocket::bind("127.0.0.1:1234").unwrap());
    fecwire::os::sockets::enlarge(&socket2::SockRef::from(&viewer), 4 << 20).unwrap();
    play();
    assert!(drain(&viewer) == sent);
}

fn inspect(flags: &str, capture: &[u8]) -> Value {
    run(&mut command(FECWIRE, &format!("inspect - --json {flags}")), capture).json()
}

#[test]
fn an_operators_channel_is_found_repaired_and_extracted() {
    let Some(whole) = shared_capture(CAPTURE).filter(|_| have_program("ffprobe")) else { return };
    let (_, all) = pcap::read(&whole);
    let lossy = pcap::write(
        &all.iter()
            .enumerate()
            .filter(|(index, _)| !(150..1000).contains(index) || index % 105 >= 4)
            .map(|(_, frame)| frame.clone())
            .collect(),
    );
    let flow = &inspect("", &lossy)["flows"][0];
    assert_eq!(
        [&flow["fec"]["k"], &flow["fec"]["n"], &flow["bursts"]],
        [&json!(100), &json!(105), &json!({ "4": 8 })]
    );
    let flags = flow["command"]
        .as_str()
        .unwrap()
        .strip_prefix("fecwire ")
        .unwrap()
        .split(" --read")
        .next()
        .unwrap();
    assert!(
        flags
            .starts_with("decode --flow 239.81.0.195:4056 --scheme operator-rs --parity-port 4055"),
        "{flags}"
    );
    let udp = |frames: &Timed| {
        frames
            .iter()
            .map(|(_, frame)| frame[42..].to_vec())
            .filter(|udp| udp[2..4] == 4056u16.to_be_bytes())
            .collect::<Vec<_>>()
    };
    assert!(udp(&pcap::read(&filter(flags, &lossy).ok()).1) == udp(&all));

    let stream = run(&mut command(FECWIRE, "inspect - --extract -"), &lossy).ok();
    assert!(stream == udp(&all).iter().flat_map(|udp| udp[20..].to_vec()).collect::<Vec<u8>>());
    let kinds =
        run(&mut command("ffprobe", "-v quiet -show_entries stream=codec_type -of csv -"), &stream)
            .ok();
    assert!(String::from_utf8(kinds).unwrap().contains("video"));
}

#[test]
fn inspect_names_each_kind_of_flow_and_of_parity() {
    if let Some((matrix, plain)) =
        shared_capture("st2022-1-6x10.pcap").zip(shared_capture("plain-udp-ts.pcap"))
    {
        let [matrix, plain] = [matrix, plain].map(|capture| inspect("", &capture)["flows"].clone());
        assert_eq!(
            [&matrix[0]["fec"]["columns"], &matrix[0]["fec"]["rows"], &matrix[0]["packets"]],
            [6, 10, 16]
        );
        assert_eq!(
            (&matrix[1], &plain[0]["kind"], &plain[0]["fec"]),
            (&Value::Null, &json!("plain"), &Value::Null)
        );
    }
    let other = Stream::plain(crate::support::frames::Shape::to("[ff3e::1]:5000")).send(2000);
    let mut sent = [Stream::usual(2000).swapped().send(10).timed(), other.timed()].concat();
    sent.sort_by_key(|frame| frame.0);
    let encoded = filter(
        "encode --flow multicast -k 20 -n 30 --depth 2 --parity-port 4055",
        &pcap::write(&sent),
    )
    .ok();
    let lossy = filter("impair --loss 4% --duplicate 1%", &encoded).ok();
    let flows = inspect("", &lossy)["flows"].clone();
    assert_eq!(
        [
            &flows[0]["fec"]["k"],
            &flows[0]["fec"]["n"],
            &flows[0]["fec"]["depth"],
            &flows[1]["fec"]["parity_port"]
        ],
        [20, 30, 2, 4055]
    );
    let arrived: std::collections::HashSet<Vec<u8>> = pcap::read(&lossy)
        .1
        .into_iter()
        .map(|(_, frame)| frame)
        .filter(|frame| frame[36..38] == [0x13, 0x88])
        .collect();
    assert_eq!(flows[0]["lost"], 2012 - arrived.len());
    run(&mut command(FECWIRE, "inspect - --extract /dev/null"), &lossy)
        .failed(1, "choose one with --flow");
    let clean = filter("impair --loss 4%", &encoded).ok();
    assert!(
        run(&mut command(FECWIRE, "inspect - --flow ff3e::1 --extract -"), &clean).ok()
            == (0..2000).flat_map(|index| other.payload(index).to_vec()).collect::<Vec<u8>>()
    );
    assert!(
        !run(&mut command(FECWIRE, "inspect -"), &lossy[..lossy.len() - 9])
            .failed(1, "truncated")
            .is_empty()
    );
}

#[test]
fn inspect_listens_on_a_port() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let _encoder = rig.fecwire(0, &format!("encode {FLOW}"));
    let listening = rig.viewer.run(|| {
        Running::start(&mut command(FECWIRE, "inspect eth --duration 1.5s --json"), "listening")
    });
    rig.channel(CHANNEL).send(0..400, 5000);
    let flow = &listening.wait().json()["flows"][0];
    assert_eq!([&flow["packets"], &flow["fec"]["n"], &flow["lost"]], [400, 54, 0]);
}
