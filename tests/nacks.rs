//! What set-top boxes expect of the answers to their NACKs.

use std::{
    net::{SocketAddr, SocketAddrV4, UdpSocket},
    ops::Range,
    time::Duration,
};

use fecwire::{
    cli::stage_of,
    driver::sim::Wire,
    frame::Link,
    os::sockets::enlarge,
    repair::{OutboxItem, Remote, RepairRole},
    tools::lab::traffic,
};

use crate::{
    relay::{loopback, relay},
    support::{MS, Nanos, SECOND, process::fecwire, rig::FLOW},
};

const SERVE: &str = "--repair-listen 10.0.0.1:7000 --nack-allow 10.0.0.0/8 --repair-budget 100%";
const TWO: &str = "--flow 239.1.1.1:5000 239.1.1.2:5000";

/// An RTP packet with SSRC 0, whose body says which channel it is of.
fn packet(channel: u8, sequence: u16) -> Vec<u8> {
    [&[0x80, 33][..], &sequence.to_be_bytes(), &[0; 8], &[channel; 1316]].concat()
}

/// A NACK for SSRC 0, with an entry for each number.
fn nack(numbers: impl IntoIterator<Item = u16>) -> Vec<u8> {
    let entries = numbers.into_iter().flat_map(|number| (u32::from(number) << 16).to_be_bytes());
    let entries: Vec<u8> = entries.collect();
    let words = (2 + entries.len() / 4) as u16;
    [&[0x81, 205][..], &words.to_be_bytes(), &[0, 0, 0, 7, 0, 0, 0, 0], &entries].concat()
}

/// The fields of a retransmission.
#[derive(Debug, PartialEq)]
struct Resent {
    sequence: u16,
    ssrc: u32,
    original: u16,
    channel: u8,
}

impl Resent {
    fn read(bytes: &[u8]) -> Self {
        let half = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        let ssrc = u32::from(half(8)) << 16 | u32::from(half(10));
        Self { sequence: half(2), ssrc, original: half(12), channel: bytes[14] }
    }
}

/// The workers of one box, on virtual time. Channel `c` belongs to worker `c` modulo their number.
struct Workers {
    wires: Vec<Wire>,
    /// Which of each wire's stages is the server.
    stage: usize,
    now: Nanos,
}

impl Workers {
    fn new(command: &str, count: usize) -> Self {
        let config = stage_of(command).unwrap();
        let wire = |worker| Wire::new(Link::Ethernet, [&config.for_worker(worker, count)]);
        Self { wires: (0..count).map(wire).collect(), stage: 0, now: SECOND }
    }

    /// Sends a packet on each channel every millisecond, numbered from that channel's offset.
    fn send(&mut self, numbers: Range<u16>, offsets: &[u16]) {
        let mut frame = Vec::new();
        for number in numbers {
            self.now += MS;
            for (channel, offset) in (1..).zip(offsets) {
                let group = SocketAddrV4::new([239, 1, 1, channel].into(), 5000);
                traffic::frame(group, &packet(channel, number.wrapping_add(*offset)), &mut frame);
                let worker = usize::from(channel) % self.wires.len();
                self.wires[worker].push(self.now, &frame, &mut |_, _| {});
            }
        }
    }

    /// The answers of all workers to a NACK that comes to this port.
    fn ask(&mut self, port: u16, numbers: impl IntoIterator<Item = u16>) -> Vec<Resent> {
        let local = Some(SocketAddr::from(([10, 0, 0, 1], port)));
        let from = Remote { address: ([10, 0, 0, 9], 9).into(), local };
        let nack = nack(numbers);
        let mut answers = Vec::new();
        for wire in &mut self.wires {
            wire.with_stage(self.now, self.stage, &mut |_, _| {}, |stage, now, out| {
                stage.control(now, RepairRole::Server, from, &nack, out);
                stage.outbox().unwrap().drain(|item| {
                    let OutboxItem::Datagram(_, to, bytes) = item else { panic!("{item:?}") };
                    assert_eq!(to, from);
                    answers.push(Resent::read(bytes));
                });
            });
        }
        answers
    }

    /// The channel of each answer.
    fn channels(&mut self, port: u16, numbers: &[u16]) -> Vec<u8> {
        self.ask(port, numbers.iter().copied()).iter().map(|resent| resent.channel).collect()
    }
}

#[test]
fn retransmissions_have_the_media_ssrc_only_when_that_is_asked_for() {
    for (flag, is_same) in [("", false), ("--rtx-ssrc own", false), ("--rtx-ssrc same", true)] {
        let mut server = Workers::new(&format!("encode {FLOW} {SERVE} {flag}"), 1);
        server.send(0..100, &[0]);
        assert_eq!(server.ask(7000, [50])[0].ssrc == 0, is_same, "{flag}");
    }
}

#[test]
fn their_numbers_go_on_after_a_quiet_requester_and_after_a_pause_in_the_flow() {
    let mut server = Workers::new(&format!("encode {FLOW} {SERVE}"), 1);
    server.send(0..100, &[0]);
    let mut answers = server.ask(7000, [50, 51]);
    server.send(100..12_000, &[0]);
    answers.extend(server.ask(7000, [11_950]));
    server.now += 100 * SECOND;
    server.send(12_000..12_100, &[0]);
    answers.extend(server.ask(7000, [3, 12_050]));
    let numbers: Vec<u16> = answers.iter().map(|resent| resent.sequence).collect();
    assert_eq!(numbers, [1, 2, 3, 4]);
}

#[test]
fn channels_that_share_an_ssrc_are_told_apart_by_their_numbers() {
    for workers in [1, 2] {
        let mut server = Workers::new(&format!("encode {TWO} {SERVE}"), workers);
        // The channels have had 0 to 1,999, and 65,036 to 1,499. Each has kept its last second.
        server.send(0..2000, &[0, 65_036]);
        assert_eq!(server.channels(7000, &[1900]), [1]);
        assert_eq!(server.channels(7000, &[600]), [2]);
        assert_eq!(server.channels(7000, &[1200, 1900]), [1, 1]);
        for unclear in [&[1200][..], &[600, 1900], &[30_000]] {
            assert_eq!(server.channels(7000, unclear), [0; 0], "{unclear:?}");
        }
        assert!(server.wires.iter().all(|wire| wire.snapshot(0).meters.control.ambiguous == 3));
    }
}

#[test]
fn channels_that_share_their_numbers_too_are_told_apart_by_port() {
    for workers in [1, 2] {
        let mut server =
            Workers::new(&format!("encode {TWO} {SERVE} --nack-port 7001,7002"), workers);
        server.send(0..900, &[0, 0]);
        let channels = [7000, 7001, 7002].map(|port| server.channels(port, &[800]));
        assert_eq!(channels, [vec![], vec![1], vec![2]]);
    }
}

#[test]
fn a_decoder_answers_nacks_for_a_flow_that_has_no_encoder_until_its_cache_expires() {
    let mut server = Workers::new(&format!("decode {TWO} {SERVE} --cache 500ms"), 2);
    server.send(0..1000, &[0, 20_000]);
    assert_eq!(server.channels(7000, &[400, 600, 999]), [1, 1]);
    assert_eq!(server.channels(7000, &[20_900]), [2]);
    server.now += 5 * SECOND;
    assert_eq!(server.channels(7000, &[999]), [0; 0]);
    assert!(server.wires.iter().all(|wire| wire.snapshot(0).memory == 0));
}

#[test]
fn a_decoder_answers_a_nack_for_a_packet_that_it_has_repaired() {
    let stages =
        [format!("encode {FLOW}"), "impair --loss 10%".into(), format!("decode {FLOW} {SERVE}")];
    let stages = stages.map(|command| stage_of(&command).unwrap());
    let mut server =
        Workers { wires: vec![Wire::new(Link::Ethernet, &stages)], stage: 2, now: SECOND };
    server.send(0..500, &[0]);
    assert!(server.wires[0].snapshot(2).totals().repaired > 20);
    assert!(server.ask(7000, 40..400).iter().map(|resent| resent.original).eq(40..400));
}

#[test]
fn ports_for_nacks_that_cannot_work_are_refused() {
    for (flags, cause) in [
        ("--nack-port 7001".to_owned(), "--nack-port needs --nack-allow"),
        (format!("{SERVE} --nack-port 7001,7002,7003"), "one for each flow, 2 in all"),
        (format!("{SERVE} --nack-port 7000"), "choose another --nack-port"),
    ] {
        fecwire(&format!("encode {TWO} {flags} --in a --out b")).failed(2, cause);
    }
}

#[test]
fn a_relay_answers_a_long_nack_whole_from_the_port_that_was_asked() {
    let [input, output, main] = [1, 2, 3].map(|host| loopback(4, host, 25_000));
    let _server = relay(&format!(
        "encode --flow {input} --to {output} --repair-listen {main} --nack-port 25001 \
         --nack-allow 127.0.0.0/8 --repair-budget 100% --cache 20s"
    ));
    let viewer = UdpSocket::bind(output).unwrap();
    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    // An unprivileged socket has room for few whole packets, so these are cut short.
    enlarge(&socket2::SockRef::from(&client), 8 << 20).unwrap();
    let mut buffer = [0; 2048];
    for socket in [&viewer, &client] {
        socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    }
    for number in 0..1000 {
        client.send_to(&packet(1, number)[..20], input).unwrap();
        viewer.recv(&mut buffer).unwrap();
    }
    // Most of these numbers were never sent. They make the NACK longer than a usual datagram.
    client.connect((*main.ip(), 25_001)).unwrap();
    client.send(&nack((40_000..41_000).chain(700..900))).unwrap();
    for number in 700..900 {
        client.recv(&mut buffer).unwrap();
        assert_eq!(Resent::read(&buffer).original, number);
    }
}

#[test]
fn a_nack_for_more_than_a_megabyte_is_answered_whole() {
    let mut server = Workers::new(&format!("encode {FLOW} {SERVE}"), 1);
    server.send(0..2000, &[0]);
    assert!(server.ask(7000, 1050..2000).iter().map(|resent| resent.original).eq(1050..2000));
}
