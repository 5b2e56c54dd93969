//! `--scheme st2022-1`: on virtual time, against real equipment's capture, and live against peers.

use std::{
    collections::HashSet,
    net::UdpSocket,
    thread::{self, sleep},
    time::Duration,
};

use fecwire::{
    cli::stage_of,
    os::netlink::Cable,
    stats::FlowCounters,
    tools::lab::traffic::{CHANNEL, HEADEND},
};

use crate::support::{
    Random, RngExt, SeedableRng, Timed,
    foreign::{channel, frames, media, payloads, xor},
    frames::Shape,
    have_program, pcap,
    process::{FECWIRE, Running, command, filter, run},
    rig::{FLOW, Rig, drain, exec},
    scenario::through,
    shared_capture,
    stream::Stream,
};

const SCHEME: &str = "--scheme st2022-1";

fn encode(matrix: &str, sent: &Timed) -> Timed {
    through(&stage_of(&format!("encode {FLOW} {SCHEME} {matrix}")).unwrap(), sent).0
}

fn decode(arrived: &Timed) -> (Vec<Vec<u8>>, FlowCounters) {
    let (out, snapshot) =
        through(&stage_of(&format!("decode {FLOW} {SCHEME} --latency 1s")).unwrap(), arrived);
    (payloads(&out), snapshot.totals())
}

fn lose(frames: &Timed, loss: f64, seed: u64) -> Timed {
    let mut random = Random::seed_from_u64(seed);
    frames
        .iter()
        .enumerate()
        .filter(|(index, _)| *index == 0 || !random.random_bool(loss))
        .map(|(_, frame)| frame.clone())
        .collect()
}

fn number(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

/// What rows and columns give back, if they are gone over until nothing changes.
fn recoverable(sent: &[Vec<u8>], arrived: &Timed) -> Vec<Vec<u8>> {
    let (media, parity): (Vec<_>, Vec<_>) =
        arrived.iter().map(|(_, frame)| frame).partition(|frame| number(frame, 36) == 5000);
    let mut have: HashSet<u16> = media.iter().map(|frame| number(frame, 44)).collect();
    let missing = |have: &HashSet<u16>, frame: &[u8]| -> Vec<u16> {
        (0..frame[68])
            .map(|i| number(frame, 54).wrapping_add(u16::from(i) * u16::from(frame[67])))
            .filter(|n| !have.contains(n))
            .collect()
    };
    loop {
        let before = have.len();
        for frame in &parity {
            if let [only] = missing(&have, frame)[..] {
                have.insert(only);
            }
        }
        if have.len() == before {
            return sent
                .iter()
                .filter(|packet| have.contains(&number(packet, 2)))
                .cloned()
                .collect();
        }
    }
}

#[test]
fn all_that_rows_and_columns_allow_comes_out_once_and_in_order() {
    let sent = channel(4000, (0xdead_beef, 65_000), 1..=7, 1);
    for (matrix, loss) in [
        ("--columns 5 --rows 4", 0.12),
        ("--columns 20 --rows 20", 0.04),
        ("--columns 1 --rows 4", 0.05),
        ("--column-only", 0.02),
    ] {
        let encoded = encode(matrix, &frames(&media(&sent)));
        let (whole, counters) = decode(&encoded);
        assert!(whole == sent && (counters.repaired, counters.duplicates) == (0, 0), "{matrix}");
        let arrived = lose(&encoded, loss, 2);
        let ((got, counters), expected) = (decode(&arrived), recoverable(&sent, &arrived));
        assert!(
            got == expected && counters.repaired > 50,
            "{matrix}: {} of {}, {counters:?}",
            got.len(),
            expected.len()
        );
    }
}

#[test]
fn the_encoder_writes_the_standards_bytes_and_spreads_its_columns() {
    let sent = channel(400, (7, 100), 1..=7, 1);
    let encoded = encode("--columns 5 --rows 8", &frames(&media(&sent)));
    let (mut columns, mut seen) = (Vec::new(), 0);
    for (_, frame) in &encoded {
        let (port, parity) = (number(frame, 36), &frame[42..]);
        assert!(Shape::default().is_valid(frame, port));
        seen += usize::from(port == 5000);
        if port != 5000 {
            let (first, (stride, count)) =
                (usize::from(number(parity, 12) - 100), if port == 5002 { (5, 8) } else { (0, 5) });
            let expected = xor(
                &sent[first..].iter().step_by(stride.max(1)).take(count).collect::<Vec<_>>(),
                stride as u8,
            );
            assert!(parity[..2] == expected[..2] && parity[8..] == expected[8..]);
            columns.extend((port == 5002 && seen < 400).then_some((seen, first + 36)));
        }
    }
    // The standard: at least L and at most L × D packets after the last one that it protects.
    assert!(
        columns.len() > 40 && columns.iter().all(|(sent, last)| (5..=40).contains(&(sent - last))),
        "{columns:?}"
    );
    assert!(columns.windows(2).all(|pair| pair[1].0 - pair[0].0 == 8));
}

#[test]
fn the_decoder_follows_staggered_columns_and_a_change_of_matrix() {
    let (sent, mut datagrams) = (channel(3000, (9, 0), 7..=7, 3), Vec::new());
    for (index, packet) in sent.iter().enumerate() {
        let (columns, rows) = if index < 1500 { (4, 6) } else { (9, 5) };
        datagrams.push((5000, packet.clone()));
        // Each column starts a row later than the one before.
        if index / columns % rows == index % columns % rows && index >= (rows - 1) * columns {
            let members: Vec<_> =
                sent[index - (rows - 1) * columns..=index].iter().step_by(columns).collect();
            datagrams.push((5002, xor(&members, columns as u8)));
        }
    }
    let arrived = lose(&frames(&datagrams), 0.03, 4);
    let (got, counters) = decode(&arrived);
    assert!(got == recoverable(&sent, &arrived) && counters.repaired > 50, "{counters:?}");
}

/// The media with the parity of a matrix of any size. Each column follows its matrix's last packet
/// by L to L × D packets.
fn with_matrix(sent: &[Vec<u8>], columns: usize, rows: usize) -> Timed {
    let size = columns * rows;
    let mut datagrams = Vec::new();
    for (index, packet) in sent.iter().enumerate() {
        datagrams.push((5000, packet.clone()));
        if (index + 1) % columns == 0 {
            datagrams.push((5004, xor(&Vec::from_iter(&sent[index + 1 - columns..=index]), 0)));
        }
        if index >= size && index % rows == 0 {
            let first = index / size * size - size + index % size / rows;
            let members = Vec::from_iter(sent[first..].iter().step_by(columns).take(rows));
            datagrams.push((5002, xor(&members, columns as u8)));
        }
    }
    frames(&datagrams)
}

#[test]
fn matrices_past_twenty_a_side_are_decoded() {
    for (columns, rows) in [(25, 4), (4, 50), (50, 30), (255, 16), (16, 255)] {
        let sent = channel(3 * columns * rows + 500, (5, 64_000), 1..=1, 1);
        // A whole row of the first matrix is lost, and some of all the rest.
        let burst = Vec::from_iter(sent[columns..2 * columns].iter());
        let mut arrived = lose(&with_matrix(&sent, columns, rows), 0.005, 3);
        arrived.retain(|(_, frame)| !burst.iter().any(|packet| frame[42..] == packet[..]));
        let decoder = stage_of(&format!("decode {FLOW} {SCHEME} --latency 13s")).unwrap();
        let (out, snapshot) = through(&decoder, &arrived);
        assert!(payloads(&out) == recoverable(&sent, &arrived), "{columns} × {rows}");
        assert!(snapshot.totals().repaired >= columns as u64, "{columns} × {rows}");
    }
}

#[test]
fn a_matrix_beyond_the_limit_is_named_and_its_rows_still_repair() {
    let sent = channel(5000, (5, 0), 1..=1, 1);
    let mut arrived = with_matrix(&sent, 65, 64);
    arrived.remove(1000);
    let capture = pcap::write(&arrived);
    let decoded = filter(&format!("decode {FLOW} {SCHEME}"), &capture);
    assert!(decoded.stderr.contains("14 matrix too large"), "{}", decoded.stderr);
    assert!(payloads(&pcap::read(&decoded.ok()).1) == sent);
    let text = String::from_utf8(run(&mut command(FECWIRE, "inspect -"), &capture).ok()).unwrap();
    assert!(text.contains("L=65, D=64") && text.contains("limit of L × D = 4096"), "{text}");
}

#[test]
fn gaps_before_the_encoder_and_ornate_packets_are_no_obstacle() {
    let stream = Stream::rtp(Shape::default())
        .with(|s| s.sizes = 0..=1300)
        .send(203)
        .skip(3)
        .send(100)
        .skip(500)
        .send(300);
    let ornate =
        Stream::rtp(Shape::default()).with(|s| (s.ornate, s.sizes) = (true, 0..=1300)).send(600);
    for stream in [stream, ornate] {
        let (sent, mut encoded) = (stream.timed(), encode("--columns 5 --rows 5", &stream.timed()));
        encoded.retain(|frame| {
            ![60, 150, 151, 250, 400, 555].iter().any(|&index| *frame == sent[index])
        });
        assert!(decode(&encoded).0 == payloads(&sent));
    }
}

#[test]
fn no_packet_is_made_from_both_sides_of_a_restart() {
    for seed in 0..150 {
        let (length, step) = (90 + seed as usize % 23, [0, 1, 3, 20, 60][seed as usize % 5]);
        let lives = [
            channel(length, (5, 100), 7..=7, seed),
            channel(120, (5 + seed as u32 % 2, 100 + length as u16 - step), 7..=7, seed + 1000),
        ];
        // The parity is each life's own, as when it comes from the sender itself.
        let mut encoded = encode("--columns 5 --rows 4", &frames(&media(&lives[0])));
        let end = frames(&media(&lives[0])).last().unwrap().0;
        encoded.retain(|frame| frame.0 <= end);
        encoded.extend(
            encode("--columns 5 --rows 4", &frames(&media(&lives[1])))
                .into_iter()
                .map(|(time, frame)| (time + length as u64 * 1_000_000, frame)),
        );
        let (got, counters) = decode(&lose(&encoded, 0.1, seed));
        assert!(
            got.iter().all(|packet| lives.iter().any(|life| life.contains(packet)))
                && counters.repaired > 5,
            "seed {seed}"
        );
    }
}

#[test]
fn parity_that_does_not_fit_is_refused() {
    let sent = channel(60, (5, 0), 7..=7, 1);
    for spoilt in [14, 16, 20, 28, 28 + 188] {
        let mut datagrams = media(&sent);
        let mut parity = xor(&sent[20..25].iter().collect::<Vec<_>>(), 0);
        parity[spoilt] ^= 0x11;
        datagrams[22] = (5000, sent[25].clone());
        datagrams[25] = (5004, parity);
        let (got, counters) = decode(&frames(&datagrams));
        assert_eq!((got.len(), counters.rejected_repairs), (59, 1), "byte {spoilt}");
    }
}

#[test]
fn a_packet_of_real_equipment_is_rebuilt() {
    let Some(capture) = shared_capture("st2022-1-6x10.pcap") else { return };
    let (_, all) = pcap::read(&capture);
    let sent: Timed = all.iter().filter(|(_, frame)| number(frame, 36) == 8196).cloned().collect();
    let rebuilt = sent.iter().filter(|&lost| {
        let lossy: Timed = all.iter().filter(|&frame| frame != lost).cloned().collect();
        let got = pcap::read(
            &filter(&format!("decode --flow 227.40.50.60:8196 {SCHEME}"), &pcap::write(&lossy))
                .ok(),
        )
        .1;
        assert!(payloads(&got).iter().all(|packet| payloads(&sent).contains(packet)));
        payloads(&got) == payloads(&sent)
    });
    // Two of its rows are whole.
    assert_eq!(rebuilt.count(), 12);
}

#[test]
fn tshark_reads_our_parity_with_no_complaint() {
    if have_program("tshark") {
        let encoded = pcap::write(&encode(
            "--columns 6 --rows 4",
            &frames(&media(&channel(48, (7, 0), 7..=7, 1))),
        ));
        let arguments = "-r - -o 2dparityfec.enable:TRUE -o udp.check_checksum:TRUE -d udp.port==5002,rtp -d udp.port==5004,rtp -Y udp.dstport>5000 \
                         -T fields -e 2dparityfec.d -e 2dparityfec.offset -e 2dparityfec.na -e _ws.expert";
        let text = String::from_utf8(run(&mut command("tshark", arguments), &encoded).ok())
            .unwrap()
            .replace("True", "1")
            .replace("False", "0");
        let count = |line: &str| text.lines().filter(|own| *own == line).count();
        assert_eq!(
            (count("0\t6\t4\t"), count("1\t1\t6\t"), text.lines().count()),
            (12, 8, 20),
            "{text}"
        );
    }
}

/// Loses every 13th media packet, which a row of five repairs.
fn lossy_rig(programs: &[&str]) -> Option<Rig> {
    let rig = Rig::new(2, Cable::default())
        .filter(|_| programs.iter().chain(&["nft"]).all(|program| have_program(program)))?;
    rig.ready_hosts();
    Some(rig)
}

const LOSE: &str = "udp dport 5000 numgen inc mod 13 == 7";
const MP2T: &str =
    "caps=application/x-rtp,media=video,clock-rate=90000,encoding-name=MP2T,payload=33";

fn send(socket: &UdpSocket, packets: &[Vec<u8>], to: &str) {
    for packet in packets {
        socket.send_to(packet, to).unwrap();
        sleep(Duration::from_millis(1));
    }
}

fn gstreamer(pipeline: &str) -> Running {
    let running = Running::start(
        command("sh", "-c").arg(format!("exec gst-launch-1.0 {pipeline} >&2")),
        "PLAYING",
    );
    sleep(Duration::from_millis(300));
    running
}

#[test]
fn ffmpeg_to_us() {
    let Some(rig) = lossy_rig(&["ffmpeg"]) else { return };
    rig.drop_with_nftables(0, LOSE);
    let (decoder, viewer, at_source) = (
        rig.fecwire(1, &format!("decode {FLOW} {SCHEME}")),
        rig.receiver(CHANNEL).unwrap(),
        rig.at_source(CHANNEL),
    );
    let source =
        "-v error -re -f lavfi -i testsrc2=size=320x180 -t 2 -c:v mpeg2video -b:v 4M -qmin 1";
    exec(
        &rig.headend,
        "ffmpeg",
        &format!("{source} -f rtp_mpegts -fec prompeg=l=5:d=4 rtp://{CHANNEL}?localaddr={HEADEND}"),
    );
    let (sent, got) = (drain(&at_source), drain(&viewer));
    // FFmpeg sends no parity for its last row.
    assert!(
        sent.len() > 200 && got.starts_with(&sent[..sent.len() - 6]) && got.len() <= sent.len()
    );
    assert!(decoder.stop()["totals"]["repaired"].as_u64() >= Some(sent.len() as u64 / 13 - 1));
}

#[test]
fn gstreamer_to_us() {
    let Some(rig) = lossy_rig(&["gst-launch-1.0"]) else { return };
    rig.drop_with_nftables(0, LOSE);
    let (decoder, viewer) =
        (rig.fecwire(1, &format!("decode {FLOW} {SCHEME}")), rig.receiver(CHANNEL).unwrap());
    let to = |port| format!("udpsink host=239.1.1.1 port={port} sync=false async=false");
    let pipeline = format!(
        "udpsrc address=127.0.0.1 port=6000 {MP2T} ! rtpst2022-1-fecenc name=e columns=5 rows=4 e.src ! {} e.fec_0 ! {} e.fec_1 ! {}",
        to(5000),
        to(5002),
        to(5004)
    );
    let (_peer, sent) =
        (rig.headend.run(|| gstreamer(&pipeline)), channel(1000, (0, 65_100), 1..=7, 1));
    send(&rig.headend.run(|| UdpSocket::bind("127.0.0.1:0").unwrap()), &sent, "127.0.0.1:6000");
    assert!(drain(&viewer) == sent);
    assert_eq!(decoder.stop()["totals"]["repaired"], 77);
}

#[test]
fn us_to_gstreamer() {
    let Some(rig) = lossy_rig(&["gst-launch-1.0"]) else { return };
    rig.drop_with_nftables(1, LOSE);
    let _encoder = rig.fecwire(0, &format!("encode {FLOW} {SCHEME} --columns 5 --rows 4"));
    let from = |port, caps| format!("udpsrc address=239.1.1.1 port={port} {caps}");
    let fec = "caps=application/x-rtp,payload=96";
    let pipeline = format!(
        "rtpst2022-1-fecdec name=d ! udpsink host=127.0.0.1 port=6000 sync=false async=false {} ! d.sink {} ! d.fec_0 {} ! d.fec_1",
        from(5000, MP2T),
        from(5002, fec),
        from(5004, fec)
    );
    let (_peer, viewer) =
        rig.viewer.run(|| (gstreamer(&pipeline), UdpSocket::bind("127.0.0.1:6000").unwrap()));
    let (sent, sender) = (channel(1000, (0, 65_100), 1..=7, 1), rig.sender().unwrap());
    let got: HashSet<Vec<u8>> = thread::scope(|scope| {
        scope.spawn(|| send(&sender, &sent, "239.1.1.1:5000"));
        drain(&viewer).into_iter().collect()
    });
    assert!(got == sent.into_iter().collect(), "{} packets", got.len());
}
