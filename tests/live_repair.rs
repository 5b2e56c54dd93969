//! Real XDP on veth: what the boxes are for.

use std::{
    io::{Read, Write},
    net::{SocketAddrV4, TcpListener, TcpStream},
    thread::sleep,
    time::Duration,
};

use fecwire::{
    flow::Job,
    os::netlink::Cable,
    stage::StageConfig,
    tools::lab::{
        testbed::VIEWER,
        traffic::{CHANNEL, HEADEND},
    },
};

use crate::support::{
    Timed,
    frames::Shape,
    have_program, pcap,
    process::{Running, command},
    rig::{FLOW, Rig, assert_numbers, drain, exec},
    scenario::{code, through},
    stream::Stream,
};

const TEN_PERCENT: &str = "numgen random mod 100 < 10";

fn twenty_thousand_packets(queues: u32) {
    let Some(rig) = Rig::new(3, Cable { queues, mtu: 1500 }).filter(|_| have_program("nft")) else {
        return;
    };
    rig.drop_with_nftables(1, TEN_PERCENT);
    let encoder = rig.fecwire(0, &format!("encode {FLOW} -k 40 -n 60"));
    let decoder = rig.fecwire(2, &format!("decode {FLOW}"));
    assert!(decoder.ready_line().contains("native XDP"), "{}", decoder.said);
    rig.channel(CHANNEL).assert_carries(0..20_000, 10_000);
    let (encoder, decoder) = (encoder.stop(), decoder.stop());
    assert_eq!(encoder["totals"]["received"], 20_000);
    assert!(
        (1700..2300).contains(&decoder["totals"]["repaired"].as_u64().unwrap()),
        "{}",
        decoder["totals"]
    );
}

#[test]
fn all_arrives_through_ten_percent_loss_on_one_queue() {
    twenty_thousand_packets(1);
}

#[test]
fn all_arrives_through_ten_percent_loss_on_two_queues() {
    twenty_thousand_packets(2);
}

#[test]
fn unicast_in_each_output_on_generic_xdp_and_with_busy_polling() {
    let Some(rig) = Rig::new(3, Cable::default()) else { return };
    let channel = rig.channel(SocketAddrV4::new(VIEWER, 5000));
    let _encoder = rig.fecwire(0, &format!("encode --flow {VIEWER} -n 64 --parity-port 4055"));
    let _path = rig.fecwire(1, "impair --loss 10% --jitter 2ms --duplicate 1%");
    for (output, more) in
        [("ordered", "--xdp-mode generic"), ("paced", "--busy-poll"), ("immediate", "")]
    {
        let flow = format!("--flow {VIEWER}:5000 --parity-port 4055");
        let decoder = rig.fecwire(2, &format!("decode {flow} --output {output} {more}"));
        assert_eq!(decoder.said.contains("generic XDP"), output == "ordered");
        channel.send(0..2000, 5000);
        let mut got = channel.receive(800);
        if output == "immediate" {
            got.sort();
        }
        assert_numbers(&got, 0..2000);
        decoder.stop();
        // The encoder would take the same packets for duplicates while it remembers them.
        sleep(Duration::from_millis(1500));
    }
}

/// Sends frames raw from the headend, and gives the UDP that tcpdump sees at the viewer.
fn replay(rig: &Rig, frames: &Timed) -> Timed {
    replay_at(rig, frames, 20_000)
}

/// The same, at up to so many frames a second.
pub fn replay_at(rig: &Rig, frames: &Timed, rate: u32) -> Timed {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("seen.pcap");
    let mut tcpdump = command("tcpdump", "-Z root -B 65536 -Q in -i eth -w");
    let tcpdump = rig.viewer.run(|| Running::start(tcpdump.arg(&file), "listening"));
    let sender = rig.raw_sender();
    for (index, (_, frame)) in frames.iter().enumerate() {
        sender.send(frame).unwrap();
        sleep(Duration::from_secs(if index % 8 == 0 { 8 } else { 0 }) / rate);
    }
    sleep(Duration::from_millis(1500));
    tcpdump.signal(nix::sys::signal::SIGTERM);
    tcpdump.wait().ok();
    let (_, seen) = pcap::read(&std::fs::read(file).unwrap());
    seen.into_iter().filter(|(_, frame)| frame[6..11] == [2, 0, 0, 0, 0]).collect()
}

pub fn interleaved(streams: &[Stream]) -> Timed {
    let mut frames: Timed = streams.iter().flat_map(Stream::timed).collect();
    frames.sort_by_key(|frame| frame.0);
    frames
}

pub fn assert_whole(streams: &[Stream], seen: &Timed) {
    for stream in streams {
        let shape = &stream.shape;
        let own: Vec<_> =
            seen.iter().filter(|(_, frame)| shape.owns(frame, &stream.packets[0].frame)).collect();
        assert_eq!(own.len(), stream.packets.len(), "{shape:?}");
        for (index, (_, frame)) in own.into_iter().enumerate() {
            assert!(shape.payload(frame) == stream.payload(index), "packet {index} of {shape:?}");
            assert!(shape.is_valid(frame, 5000), "packet {index} of {shape:?}");
        }
    }
}

#[test]
fn every_shape_of_frame_goes_through_the_xdp_program() {
    let Some(rig) = Rig::new(3, Cable::default()).filter(|_| have_program("tcpdump")) else {
        return;
    };
    let full = |shape: &Shape| 1514 - shape.head_len() - shape.trailer - 12;
    let stream = |shape: Shape| Stream::rtp(shape).with(|s| s.sizes = 0..=full(&s.shape)).send(200);
    let mut streams: Vec<Stream> = Shape::all().into_iter().map(stream).collect();
    streams.push(Stream::plain(Shape::to("239.9.9.9:5000")).send(90).nulls(30).send(80));
    let boxes =
        ["encode --flow multicast -k 20 -n 36", "impair --loss 10%", "decode --flow multicast"];
    let [_encoder, _path, decoder] = [0, 1, 2].map(|index| rig.fecwire(index, boxes[index]));
    assert_whole(&streams, &replay(&rig, &interleaved(&streams)));
    let flows = decoder.stop()["flows"].as_array().unwrap().clone();
    assert_eq!(
        flows.iter().filter(|flow| flow["repaired"].as_u64() > Some(0)).count(),
        streams.len()
    );
}

/// A Linux bridge hands tags to veth outside the frame, as a NIC that strips them does.
#[test]
fn stripped_vlan_tags_are_put_back() {
    let present = |_: &Rig| have_program("tcpdump") && have_program("nft");
    let Some(rig) = Rig::new(3, Cable::default()).filter(present) else { return };
    rig.drop_with_nftables(1, "numgen inc mod 11 == 3");
    let tags = [vec![(0x8100, 0x6064)], vec![(0x8100, 200)], vec![(0x88a8, 5), (0x8100, 6)]];
    let streams = tags.map(|vlans| Stream::rtp(Shape { vlans, ..Shape::default() }).send(200));
    let (_encoder, decoder) =
        (rig.fecwire(0, &format!("encode {FLOW}")), rig.fecwire(2, &format!("decode {FLOW}")));
    if crate::support::have(!decoder.said.contains("txvlan"), "Linux 6.8 with BTF") {
        assert_whole(&streams, &replay(&rig, &interleaved(&streams)));
        let report = decoder.stop();
        assert!(
            report["flows"].as_array().unwrap().len() == 3
                && report["totals"]["repaired"].as_u64() > Some(0)
        );
    }
}

#[test]
fn media_and_parity_on_different_queues_meet() {
    let present = |_: &Rig| {
        have_program("tcpdump")
            && crate::support::have(core_affinity::get_core_ids().unwrap().len() > 1, "two cores")
    };
    let Some(rig) = Rig::new(1, Cable { queues: 2, mtu: 1500 }).filter(present) else { return };
    let stream = |n| Stream::rtp(Shape::to(&format!("239.1.1.{n}:5000"))).send(200);
    let streams: Vec<Stream> = (1..=24).map(stream).collect();
    let settings = StageConfig::new(Job::Encode(code(10, 20)), &["multicast".parse().unwrap()]);
    let (encoded, _) = through(&settings, &interleaved(&streams));
    let lossy = encoded
        .into_iter()
        .enumerate()
        .filter(|(i, _)| i % 13 != 5)
        .map(|(_, frame)| frame)
        .collect();
    let decoder = rig.fecwire(0, "decode --flow multicast");
    assert!(decoder.said.contains("2 workers"));
    assert_whole(&streams, &replay(&rig, &lossy));
    assert!(decoder.stop()["events"]["handovers"].as_u64() > Some(0));
}

#[test]
fn fragments_and_jumbo_frames_pass_and_are_counted() {
    let Some(rig) = Rig::new(1, Cable { queues: 1, mtu: 9000 }) else { return };
    let (sender, receiver) = (rig.sender().unwrap(), rig.receiver(CHANNEL).unwrap());
    receiver.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let encoder = rig.fecwire(0, &format!("encode {FLOW}"));
    assert!(encoder.ready_line().contains("native XDP"), "{}", encoder.said);
    for size in [1316, 3700, 8000, 20_000] {
        let sent = Stream::rtp(Shape::default()).with(|s| s.sizes = size..=size).send(1);
        sender.send_to(sent.payload(0), CHANNEL).unwrap();
        let mut buffer = vec![0; 30_000];
        let len = receiver.recv(&mut buffer).unwrap();
        assert!(&buffer[..len] == sent.payload(0));
    }
    let report = encoder.stop();
    assert_eq!(
        (&report["passed"]["too_large"], &report["passed"]["fragments"]),
        (&1.into(), &3.into())
    );
    assert_eq!(report["totals"]["received"], 2);
}

#[test]
fn arp_igmp_tcp_and_other_udp_pass_both_ways() {
    let Some(rig) = Rig::new(3, Cable::default()).filter(|_| have_program("tcpdump")) else {
        return;
    };
    let stages =
        [format!("encode {FLOW}"), format!("impair {FLOW} --loss 100%"), format!("decode {FLOW}")];
    let _boxes = [0, 1, 2].map(|index| rig.fecwire(index, &stages[index]));
    let mut igmp = command("timeout", "10 tcpdump -c 1 -n -i eth igmp and src 10.77.0.2");
    let igmp = rig.headend.run(|| Running::start(&mut igmp, "listening"));
    rig.channel("239.1.1.1:5002".parse().unwrap()).assert_carries(0..100, 5000);
    igmp.wait().ok();

    let listener = rig.headend.run(|| TcpListener::bind((HEADEND, 5000)).unwrap());
    let address = listener.local_addr().unwrap();
    let mut client =
        rig.viewer.run(|| TcpStream::connect_timeout(&address, Duration::from_secs(5)).unwrap());
    let (mut server, sent) = (listener.accept().unwrap().0, vec![7; 1 << 20]);
    let mut got = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(move || server.write_all(&vec![7; 1 << 20]).unwrap());
        client.read_to_end(&mut got).unwrap();
    });
    assert!(got == sent);
    assert!(exec(&rig.boxes[0], "ip", "link show in").contains("master fecwire0"));
}

#[test]
fn ffmpeg_streams_rtp_and_plain_udp_through_the_boxes() {
    let Some(rig) = Rig::new(3, Cable::default()).filter(|_| have_program("ffmpeg")) else {
        return;
    };
    let boxes = ["encode --flow multicast -n 64", "impair --loss 10%", "decode --flow multicast"];
    let _boxes = [0, 1, 2].map(|index| rig.fecwire(index, boxes[index]));
    // Plain UDP from ffmpeg is cut into datagrams with no regard for its packets.
    for (output, group) in [("rtp_mpegts rtp", "239.1.1.1:5000"), ("mpegts udp", "239.1.1.2:5000")]
    {
        let group: SocketAddrV4 = group.parse().unwrap();
        let viewer = rig.receiver(group).unwrap();
        let at_source = rig.at_source(group);
        let source = "-v error -re -f lavfi -i testsrc2=size=320x180 -t 1.5 -c:v libx264 -preset ultrafast -b:v 2M";
        exec(
            &rig.headend,
            "ffmpeg",
            &format!("{source} -f {output}://{group}?localaddr={HEADEND}"),
        );
        let sent = drain(&at_source);
        assert!(sent.len() > 100 && drain(&viewer) == sent, "{output}");
    }
}
