//! Past a limit, media passes unprotected and is counted. Floods evict nothing, and grow nothing.

use std::io::{BufWriter, Write};

use fecwire::{flow::Job, stage::StageConfig};
use fecwire_codec::{Output, Repair};

use crate::support::{
    MS, Random, RngExt, SECOND, SeedableRng, Timed, US,
    blocks::seal,
    frames::Shape,
    have_program,
    pcap::{Style, untimed},
    process::{FECWIRE, command},
    scenario::{code, through},
    stream::{START, Stream},
};

fn settings(job: Job) -> StageConfig {
    StageConfig::new(job, &["multicast".parse().unwrap()])
}

fn group(n: usize) -> Shape {
    Shape::to(&format!("239.{}.{}.{}:5000", 2 + (n >> 16), n >> 8 & 255, n & 255))
}

/// `flows` flows of `count` small packets, side by side.
fn crowd(flows: std::ops::Range<usize>, count: usize, start: u64) -> Timed {
    let stream = |n| {
        Stream::rtp(group(n)).with(|s| (s.sizes, s.time) = (20..=20, start)).send(count).timed()
    };
    let mut frames: Timed = flows.flat_map(stream).collect();
    frames.sort_by_key(|frame| frame.0);
    frames
}

#[test]
fn all_16384_flows_are_protected_and_the_next_ones_pass() {
    let sent = crowd(0..16_392, 8, START);
    let (mut frames, encoder) = through(&settings(Job::Encode(code(4, 6))), &sent);
    assert_eq!((encoder.totals().blocks, encoder.meters.passed.flow_limit), (2 * 16_384, 8 * 8));
    frames.retain(|(_, frame)| frame[43] != 33 || Stream::index_of(&frame[42..]) != 5);
    let (out, decoder) = through(&settings(Job::Decode(Repair::default())), &frames);
    assert_eq!((decoder.totals().repaired, decoder.meters.passed.flow_limit), (16_384, 8 * 7));
    assert_eq!(out.len(), sent.len() - 8);
}

#[test]
fn idle_flows_give_way_and_stay_in_the_totals() {
    let sent: Timed =
        (0..5).flat_map(|n| crowd(10 * n..10 * n + 10, 4, START + n as u64 * 5 * SECOND)).collect();
    for job in [Job::Encode(code(4, 6)), Job::Decode(Repair::default())] {
        let (_, snapshot) = through(&StageConfig { max_flows: 10, ..settings(job) }, &sent);
        assert_eq!(
            (snapshot.flows.len(), snapshot.expired_flows, snapshot.totals().received),
            (10, 40, 200)
        );
    }
}

#[test]
fn past_the_memory_budget_media_passes_in_order_and_is_counted() {
    let sent = Stream::usual(0).with(|s| s.interval = 50 * US).send(20_000).timed();
    let paced = Repair::default().output(Output::Paced);
    for (job, memory) in [
        (Job::Encode(code(200, 255).depth(8).unwrap()), 1 << 20),
        (Job::Decode(paced), 1 << 20),
        (Job::Decode(paced), 0),
    ] {
        let (mut out, snapshot) = through(&StageConfig { memory, ..settings(job) }, &sent);
        out.retain(|(_, frame)| frame[43] == 33);
        assert!(untimed(&out) == untimed(&sent) && snapshot.totals().unprotected > 0);
    }
}

/// Forged from real parity, with a good CRC, by someone who cannot see the packets themselves.
fn forged(model: &[u8], random: &mut Random) -> Vec<u8> {
    let mut payload = model[42..].to_vec();
    for at in (8..12).chain(42..58) {
        payload[at] = random.random();
    }
    for at in [17, 18, 19, 20, 21, 27, 29, 30, 31, 32, 33, 36] {
        if random.random_ratio(1, 3) {
            payload[at] = random.random();
        }
    }
    seal(&mut payload);
    let mut shape =
        if random.random() { Shape::default() } else { group(random.random_range(0..1 << 20)) };
    shape.destination.set_port(5006);
    shape.frame(0, &payload)
}

#[test]
fn a_flood_of_flows_and_forged_parity_harms_no_working_flow_under_a_memory_cap() {
    if !have_program("prlimit") {
        return;
    }
    let working = Stream::usual(5000);
    let (mut frames, _) = through(&settings(Job::Encode(code(20, 30))), &working.timed());
    frames.retain(|(_, frame)| frame[43] != 33 || Stream::index_of(&frame[42..]) % 10 != 3);
    let folder = tempfile::tempdir().unwrap();
    let report = folder.path().join("report.json");
    // 500 MB go through a process that may have 160 MiB of data: 48 for packets, 8 KiB for each
    // flow, and 48 for the rest.
    let arguments = format!(
        "--data=167772160 {FECWIRE} decode --flow multicast --memory 48M --max-flows 8192 --read - --write - --report"
    );
    let mut child = command("prlimit", &arguments).arg(&report).spawn().unwrap();
    let (stdin, stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let mut stderr = child.stderr.take().unwrap();
    let out = std::thread::scope(|scope| {
        scope.spawn(move || std::io::copy(&mut stderr, &mut std::io::stderr()));
        scope.spawn(|| {
            let (mut stdin, style, mut random) =
                (BufWriter::new(stdin), Style::default(), Random::seed_from_u64(3));
            stdin.write_all(&style.header(1, 65_535)).unwrap();
            let mut model = None;
            for (time, frame) in &frames {
                stdin.write_all(&style.record(*time, frame, 65_535)).unwrap();
                model = Some(frame).filter(|frame| frame[43] == 118).or(model);
                for _ in (0..25).filter(|_| *time > START + 100 * MS) {
                    let newcomer =
                        group(random.random_range(0..1 << 20)).frame(0, working.payload(0));
                    for frame in [newcomer, forged(model.unwrap(), &mut random)] {
                        stdin.write_all(&style.record(*time, &frame, 65_535)).unwrap();
                    }
                }
            }
        });
        let (mut reader, mut record) =
            (fecwire::driver::capture::CaptureReader::new(stdout).unwrap(), Default::default());
        let next = || reader.next(&mut record).unwrap().then(|| record.bytes.clone());
        std::iter::from_fn(next).filter(|frame| frame[30..34] == [239, 1, 1, 1]).collect::<Vec<_>>()
    });
    assert!(child.wait().unwrap().success());
    assert_eq!(out.len(), working.packets.len());
    assert!(out.iter().eq(working.packets.iter().map(|packet| &packet.frame)));
    let report: serde_json::Value =
        serde_json::from_slice(&std::fs::read(report).unwrap()).unwrap();
    assert!(
        report["passed"]["flow_limit"].as_u64() > Some(0)
            && report["totals"]["stray_parity"].as_u64() > Some(0)
    );
}
