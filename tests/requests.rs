//! Repair on request, NACKs and `--adapt`.

use std::{
    collections::HashSet,
    net::{SocketAddr, UdpSocket},
    thread::{self, sleep},
    time::Duration,
};

use fecwire::{
    cli::stage_of,
    driver::sim::{Leg, Network, Wire},
    flow::Impairment,
    frame::Link,
    os::netlink::Cable,
    repair::{OutboxItem, RepairRole},
    stats::ControlCounters,
    tools::lab::{study::Trial, traffic::CHANNEL},
};
use hmac::{Hmac, KeyInit, Mac};

use crate::{
    relay::relay,
    support::{
        MS, Nanos, SECOND,
        foreign::channel,
        frames::Shape,
        have_program,
        process::{Running, command, fecwire},
        rig::{Channel, FLOW, Rig, drain, exec},
        stream::Stream,
    },
};

const SERVE: &str = "--repair-listen 10.77.0.3:7000 --repair-key key";
const ASK: &str = "--repair-from 10.77.0.3:7000 --repair-key key";

fn leg(loss: f64, one_way: Nanos, seed: u64) -> Leg {
    let decoder = stage_of(&format!("decode {FLOW} {ASK}")).unwrap();
    Leg {
        return_delay: one_way,
        ..Leg::new(Impairment { loss, delay: one_way, seed, ..Impairment::default() }, decoder)
    }
}

fn trial(flags: &str, legs: Vec<Leg>) -> Trial {
    Trial::new(&stage_of(&format!("encode {FLOW} {SERVE} {flags}")).unwrap(), legs)
}

#[test]
fn ten_percent_loss_costs_under_twenty_percent_and_nothing_is_lost() {
    for (one_way, return_loss) in [(MS / 10, 0.0), (20 * MS, 0.1), (20 * MS, 0.25)] {
        let measured =
            trial("-n 42 --repair-budget 25%", vec![Leg { return_loss, ..leg(0.1, one_way, 1) }])
                .measure(100_000)
                .unwrap()[0];
        assert!(
            measured.lost == 0 && measured.overhead < 0.2,
            "{one_way} ns, {return_loss}: {measured:?}"
        );
    }
}

#[test]
fn requests_repair_plain_media_lanes_split_columns_and_slow_flows() {
    let (rtp, plain) = (Stream::rtp(Shape::default()), Stream::plain(Shape::default()));
    for (stream, flags) in [
        (plain.send(10_000), "-n 44"),
        (rtp.clone().send(10_000), "-n 42 --depth 3"),
        (rtp.clone().with(|s| s.sizes = 1460..=1460).send(10_000), "-n 42"),
        (rtp.with(|s| s.interval = 30 * MS).send(10_000), "-n 42"),
    ] {
        let encoder =
            stage_of(&format!("encode {FLOW} {SERVE} --repair-budget 50% {flags}")).unwrap();
        let (mut network, mut got) =
            (Network::new(&encoder, vec![leg(0.08, 5 * MS, 1)]), Vec::new());
        let sink = &mut |_, _, frame: &[u8]| got.push(Stream::index_of(&frame[42..]) as u32);
        stream.timed().iter().for_each(|(time, frame)| network.push(*time, frame, sink));
        network.advance(stream.time + 5 * SECOND, sink);
        let supplied = network.encoder().totals().supplied;
        assert!(
            got == (0..10_000).collect::<Vec<u32>>() && supplied > 100,
            "{flags}: {} came, with {supplied} supplied",
            got.len()
        );
    }
}

#[test]
fn one_answer_serves_all_decoders_that_lack_a_block() {
    let overhead = |count| {
        let measured = trial("-n 42 --repair-budget 25%", vec![leg(0.1, 5 * MS, 1); count])
            .measure(20_000)
            .unwrap();
        assert!(measured.iter().all(|leg| leg.lost == 0));
        measured[0].overhead
    };
    assert!(overhead(5) < overhead(1) + 0.01);
}

#[test]
fn a_requester_gets_no_more_than_its_budget() {
    let mut trial = trial("-n 42", vec![leg(0.3, MS, 1)]);
    let measured = trial.measure(30_000).unwrap()[0];
    assert!((0.14..=0.1501).contains(&measured.overhead), "{measured:?}");
    assert!(trial.network().encoder().meters.control.over_budget > 0);
}

#[test]
fn a_dead_server_costs_only_the_repairs() {
    let alone = Leg::new(leg(0.1, MS, 1).path, stage_of(&format!("decode {FLOW}")).unwrap());
    let mut trial = trial("-n 46", vec![Leg { return_loss: 1.0, ..leg(0.1, MS, 1) }, alone]);
    let measured = trial.measure(60_000).unwrap();
    let held =
        |leg| trial.network().decoder(leg).meters.time_in_box.histogram().value_at_quantile(0.9);
    assert!(
        measured[0].lost == measured[1].lost && held(0) < held(1) * 11 / 10,
        "{measured:?}: {} and {}",
        held(0),
        held(1)
    );
    trial.set_return_loss(0, 0.0);
    trial.send(1000);
    assert_eq!(trial.measure(5000).unwrap()[0].lost, 0);
}

#[test]
fn adapt_falls_slowly_rises_at_once_and_goes_to_the_most_in_silence() {
    let n = |trial: &Trial| trial.network().encoder().details.values().next().unwrap().n.unwrap();
    // The second decoder is not heard from at first.
    let mut trial =
        trial("--adapt 41..60", vec![leg(0.0, MS, 1), Leg { return_loss: 1.0, ..leg(0.1, MS, 1) }]);
    trial.send(1500);
    assert!((45..60).contains(&n(&trial)));
    trial.send(4000);
    assert!(trial.measure(5000).unwrap()[0].overhead < 0.03);
    trial.set_return_loss(1, 0.0);
    trial.send(600);
    assert!((52..60).contains(&n(&trial)), "{}", n(&trial));
    assert_eq!(trial.measure(20_000).unwrap()[1].lost, 0);
    (0..2).for_each(|leg| trial.set_return_loss(leg, 1.0));
    trial.send(2100);
    assert_eq!(n(&trial), 60);
}

/// An encoder that has had 400 packets, and is spoken to as `docs/repair-protocol.md` says.
struct Server {
    wire: Wire,
    stream: [u8; 4],
    sent: Stream,
}

impl Server {
    fn new() -> Self {
        let settings =
            stage_of(&format!("encode {FLOW} {SERVE} --nack-allow 10.1.0.0/16")).unwrap();
        let (mut wire, mut stream) = (Wire::new(Link::Ethernet, [&settings]), [0; 4]);
        let sent = Stream::rtp(Default::default())
            .with(|s| (s.ornate, s.sizes) = (true, 10..=900))
            .send(410);
        for (time, frame) in sent.timed() {
            wire.push(time, &frame, &mut |_, frame| {
                stream = if frame[37] == 0x8e { frame[50..54].try_into().unwrap() } else { stream }
            });
        }
        wire.advance(wire.now() + 50 * MS, &mut |_, _| {});
        Self { wire, stream, sent }
    }

    /// The indexes of the parity that a datagram brings, and its replies.
    fn tell(&mut self, from: &str, datagram: &[u8]) -> (Vec<u8>, Vec<Vec<u8>>) {
        let (mut indexes, mut replies, from) =
            (Vec::new(), Vec::new(), from.parse::<SocketAddr>().unwrap());
        self.wire.with_stage(
            self.wire.now(),
            0,
            &mut |_, frame| indexes.push(frame[42 + 19]),
            |stage, now, out| {
                stage.control(now, RepairRole::Server, from.into(), datagram, out);
                stage.outbox().unwrap().drain(|signal| {
                    let OutboxItem::Datagram(RepairRole::Server, to, reply) = signal else {
                        panic!()
                    };
                    assert_eq!(to.address, from);
                    replies.push(reply.to_vec());
                });
            },
        );
        (indexes, replies)
    }

    /// Asks for three columns of the block that has packet 1,100.
    fn call(&self, counter: u64, cookie: &[u8], key: u8) -> Vec<u8> {
        let words = [77, counter, 0].map(u64::to_be_bytes).concat();
        let signed = [
            &b"FECR\x01\x01\0\0"[..],
            &words,
            cookie,
            &[1, 3, 0, 0],
            &self.stream,
            &1100u32.to_be_bytes(),
        ]
        .concat();
        let tag = Hmac::<sha2::Sha256>::new_from_slice(&[key; 32])
            .unwrap()
            .chain_update(&signed)
            .finalize()
            .into_bytes();
        [&signed[..], &tag[..16]].concat()
    }

    fn counters(&self) -> ControlCounters {
        self.wire.snapshot(0).meters.control
    }
}

#[test]
fn only_a_fresh_signed_call_from_a_proven_address_is_obeyed() {
    let (mut server, here, elsewhere) = (Server::new(), "10.2.0.1:9", "10.2.0.2:9");
    let hello = server.call(1, &[0; 16], 1);
    let (indexes, replies) = server.tell(here, &hello);
    assert!(indexes.is_empty() && replies[0].len() <= hello.len());
    let [second, third, forged] = [(2, 1), (3, 1), (4, 2)]
        .map(|(counter, key)| server.call(counter, &replies[0][32..48], key));
    assert_eq!(server.tell(here, &second).0, [14, 15, 16]);
    assert_eq!(server.tell(here, &third).0, [17, 18, 19]);
    for datagram in [&hello, &second, &third, &forged, &second[..70].to_vec(), &Vec::new()] {
        assert_eq!(server.tell(here, datagram), (vec![], vec![]));
    }
    assert!(
        server.tell(elsewhere, &third).0.is_empty()
            && Server::new().tell(here, &third).0.is_empty()
    );
    let expected = ControlCounters {
        accepted: 2,
        challenged: 2,
        replayed: 3,
        unauthenticated: 1,
        malformed: 2,
        ..ControlCounters::default()
    };
    assert_eq!(server.counters(), expected);

    server.wire.advance(server.wire.now() + 1100 * MS, &mut |_, _| {});
    assert!(
        server.tell(here, &server.call(5, &[0; 16], 1)).0.is_empty() && server.counters().late == 1
    );
    server.wire.advance(server.wire.now() + 20 * SECOND, &mut |_, _| {});
    server.tell(here, &third);
    assert_eq!(server.counters().challenged, 3);
}

#[test]
fn nacks_are_answered_within_the_budget_and_only_for_allowed_prefixes() {
    let mut server = Server::new();
    let nack = |first: u16, mask: u16| {
        [
            &[0x80, 201, 0, 1, 0, 0, 0, 1, 0x81, 205, 0, 3, 0, 0, 0, 1, 0x12, 0x34, 0x56, 0x78][..],
            &first.to_be_bytes(),
            &mask.to_be_bytes(),
        ]
        .concat()
    };
    assert!(
        server.tell("10.2.0.1:9", &nack(1100, 0)).1.is_empty()
            && server.tell("10.1.0.1:9", &nack(1100, 0)[..22]).1.is_empty()
    );
    // The last is in a block that is still open.
    let replies = [
        server.tell("10.1.0.1:9", &nack(1100, 0b101)).1,
        server.tell("10.1.0.1:9", &nack(1405, 0)).1,
    ]
    .concat();
    assert_eq!(replies.len(), 4);
    for (reply, index) in replies.iter().zip([100, 101, 103, 405]) {
        let original = server.sent.payload(index);
        let header = 12 + 4 * usize::from(original[0] & 15) + usize::from(original[0] & 0x10) / 2;
        let body = &original[header..original.len() - if original[0] & 0x20 == 0 { 0 } else { 3 }];
        assert_eq!((reply[1], &reply[4..8]), (original[1] & 0x80 | 97, &original[4..8]));
        assert!(
            reply[8..12] != original[8..12]
                && reply[12..] == [&original[12..header], &original[2..4], body].concat()
        );
    }
    let more: usize = (0..20)
        .map(|port| server.tell(&format!("10.1.0.1:{}", 10 + port), &nack(1200, 0xffff)).1.len())
        .sum();
    assert_eq!((4 + more, server.counters().not_allowed, server.counters().malformed), (41, 1, 1));
}

#[test]
fn flags_that_would_leave_the_socket_open_or_useless_are_refused() {
    for (arguments, cause) in [
        ("encode --repair-listen 127.0.0.1:7000", "would answer nobody"),
        ("encode --repair-listen 127.0.0.1:7000 --repair-key /dev/null", "under 16 bytes"),
        ("encode --adapt 41..60", "add --repair-listen"),
        ("decode --repair-from 127.0.0.1:7000", "needs --repair-key"),
        ("decode --repair-from 127.0.0.1", "add a port"),
    ] {
        fecwire(&format!("{arguments} {FLOW} --in a --out b")).failed(2, cause);
    }
}

pub fn key_file() -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "a key for a test, and nothing else\n").unwrap();
    file
}

/// Gives a box's bridge an address, for its repair socket.
fn address_bridge(rig: &Rig, index: usize, address: &str) {
    for arguments in [
        "link add fecwire0 type bridge mcast_snooping 0",
        "link set in master fecwire0",
        &format!("address add {address}/24 dev fecwire0"),
    ] {
        exec(&rig.boxes[index], "ip", arguments);
    }
}

#[test]
fn live_boxes_and_a_relay_get_their_repairs() {
    let Some(rig) = Rig::new(3, Cable { queues: 2, mtu: 1500 }).filter(|_| have_program("ip"))
    else {
        return;
    };
    let key = key_file();
    let [serve, ask] =
        [SERVE, ASK].map(|flags| flags.replace(" key", &format!(" {}", key.path().display())));
    address_bridge(&rig, 0, "10.77.0.3");
    address_bridge(&rig, 2, "10.77.0.4");
    let encoder =
        rig.fecwire(0, &format!("encode --flow multicast -n 42 --repair-budget 25% {serve}"));
    let _path = rig.fecwire(1, "impair --loss 10% --delay 20ms");
    let decoder = rig.fecwire(2, &format!("decode {FLOW} {ask}"));
    rig.channel(CHANNEL).assert_carries(0..8000, 2000);
    assert!(decoder.stop()["totals"]["requests"].as_u64() > Some(100));

    exec(&rig.viewer, "ip", "link set lo up");
    let _relay = rig.viewer.run(|| {
        relay(&format!("decode --flow 239.1.1.2:5000 --to 127.0.0.1:1234 --interface eth {ask}"))
    });
    let receiver = rig.viewer.run(|| UdpSocket::bind("127.0.0.1:1234").unwrap());
    let relayed = Channel::new("239.1.1.2:5000".parse().unwrap(), rig.sender().unwrap(), receiver);
    thread::scope(|scope| {
        scope.spawn(|| relayed.send(0..4000, 2000));
        crate::support::rig::assert_numbers(&relayed.receive(900), 0..4000);
    });
    let totals = &encoder.stop()["totals"];
    assert!(totals["parity"].as_u64() < Some(12_000 / 5), "{totals}");
}

#[test]
fn gstreamers_receiver_gets_its_retransmissions() {
    let Some(rig) = Rig::new(2, Cable::default())
        .filter(|_| ["gst-launch-1.0", "nft", "ip"].into_iter().all(have_program))
    else {
        return;
    };
    address_bridge(&rig, 0, "10.77.0.3");
    rig.drop_with_nftables(1, "ip daddr 239.1.1.1 udp dport 5000 numgen inc mod 29 == 17");
    rig.ready_hosts();
    let encoder = rig.fecwire(0, &format!("encode {FLOW} --repair-listen 10.77.0.3:7000 --nack-allow 10.77.0.0/24 --rtx-port 5010 --repair-budget 25%"));
    let caps = "caps=application/x-rtp,media=video,clock-rate=90000";
    let pipeline = format!(
        "rtpsession name=s rtp-profile=avpf bandwidth=1e9 rtcp-min-interval=20000000 funnel name=f \
         udpsrc address=239.1.1.1 port=5000 {caps},encoding-name=MP2T,payload=33 ! f. udpsrc port=5010 {caps},encoding-name=MP2T,payload=33 ! f. \
         f. ! s.recv_rtp_sink s.recv_rtp_src ! rtprtxreceive 'payload-type-map=application/x-rtp-pt-map,33=(uint)97' \
         ! rtpssrcdemux ! application/x-rtp ! rtpjitterbuffer do-retransmission=true latency=600 ! udpsink host=127.0.0.1 port=6000 sync=false async=false \
         s.send_rtcp_src ! udpsink host=10.77.0.3 port=7000 sync=false async=false"
    );
    let start = || {
        Running::start(
            command("sh", "-c").arg(format!("exec gst-launch-1.0 {pipeline} >&2")),
            "PLAYING",
        )
    };
    let (_peer, viewer) = rig.viewer.run(|| (start(), UdpSocket::bind("127.0.0.1:6000").unwrap()));
    nix::sys::socket::setsockopt(&viewer, nix::sys::socket::sockopt::RcvBufForce, &(16 << 20))
        .unwrap();
    let (sent, sender, start) =
        (channel(4000, (0x1234, 0), 7..=7, 1), rig.sender().unwrap(), std::time::Instant::now());
    for (packet, index) in sent.iter().zip(0..) {
        sleep(Duration::from_millis(index).saturating_sub(start.elapsed()));
        sender.send_to(packet, CHANNEL).unwrap();
    }
    let got: HashSet<Vec<u8>> = drain(&viewer).into_iter().collect();
    let totals = &encoder.stop()["totals"];
    // Its first RTCP packet comes late, and so do the NACKs in it.
    let missing: Vec<usize> = (1500..3500).filter(|&index| !got.contains(&sent[index])).collect();
    assert!(
        missing.is_empty() && got.iter().all(|packet| sent.contains(packet)),
        "{missing:?} of {} are missing: {totals}",
        got.len()
    );
    assert!(totals["retransmitted"].as_u64() >= Some(69));
}
