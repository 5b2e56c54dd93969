//! Real XDP on veth: whatever happens to the box, it is no worse than a wire.

use std::{
    thread::{self, sleep},
    time::{Duration, Instant},
};

use fecwire::{
    Nanos,
    driver::{
        worker::LiveDriver,
        xdp::{LiveBox, XdpOptions},
    },
    flow::{Descriptor, Job, Selection},
    frame::{Link, Priority},
    os::{
        netlink::Cable,
        xsk::{Layout, XskSockets},
    },
    stage::{Egress, Stage, StageConfig},
    stats::{Meters, Snapshot},
    tools::lab::traffic::{self, CHANNEL},
};
use nix::sys::signal::{SIGCONT, SIGINT, SIGKILL, SIGSTOP};

use crate::support::{
    frames::Shape,
    have_program,
    process::{FECWIRE, Running, command, run},
    rig::{FLOW, Rig, assert_numbers, exec},
    scenario::code,
    stream::Stream,
};

const PROMISE: Duration = Duration::from_millis(200);

#[test]
fn a_killed_box_is_a_wire_and_restarts_at_once() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let channel = rig.channel(CHANNEL);
    let mut decoder = rig.fecwire(0, &format!("decode {FLOW}"));
    for _ in 0..3 {
        decoder.signal(SIGKILL);
        decoder = rig.fecwire(0, &format!("decode {FLOW}"));
        assert!(decoder.ready_line().contains("native"), "{}", decoder.said);
    }
    channel.assert_carries(0..100, 5000);
    decoder.signal(SIGKILL);
    sleep(PROMISE);
    channel.assert_carries(100..200, 5000);
    decoder.wait();
}

#[test]
fn a_hung_box_is_a_wire_and_resumes_within_the_latency_with_nothing_lost_or_repeated() {
    let Some(rig) = Rig::new(3, Cable::default()) else { return };
    let channel = rig.channel(CHANNEL);
    let boxes = [
        rig.fecwire(0, &format!("encode {FLOW}")),
        rig.fecwire(2, &format!("decode {FLOW} --latency 2s")),
    ];
    let _path = rig.fecwire(1, "impair");
    // An encoder's hang must stay under 500 ms, and this decoder's under 2 s.
    for (hung, from, count) in [(&boxes[0], 0, 500), (&boxes[1], 2000, 1000)] {
        let resumed = from + 500 + count;
        channel.send(from..from + 500, 2000);
        hung.signal(SIGSTOP);
        channel.send(from + 500..resumed, 2000);
        hung.signal(SIGCONT);
        channel.send(resumed..from + 2000, 2000);
        let mut got = channel.receive(800);
        got.sort();
        assert_numbers(&got, from..from + 2000);
    }
    for report in boxes.map(|running| running.stop()) {
        assert!(
            report["events"]["resumptions"].as_u64() > Some(0)
                && report["passed"]["bypassed"].as_u64() > Some(0)
        );
        assert!(report["totals"]["received"].as_u64() > Some(2500));
        assert_eq!(report["dropped"]["stale"], 0);
    }
}

#[test]
fn after_a_long_hang_what_waited_in_the_box_is_dropped_and_counted() {
    // The paced decoder also holds packets of its own when it is stopped.
    for stage in ["encode", "decode", "decode --output paced --latency 300ms"] {
        let Some(rig) = Rig::new(1, Cable { queues: 2, mtu: 1500 }) else { return };
        let channel = rig.channel(CHANNEL);
        let hung = rig.fecwire(0, &format!("{stage} {FLOW}"));
        channel.send(0..500, 2000);
        hung.signal(SIGSTOP);
        channel.send(500..1500, 2000);
        let got = channel.receive(300);
        assert!((900..1500).all(|number| got.contains(&number)), "{stage}");
        hung.signal(SIGCONT);
        assert_eq!(channel.receive(500).len(), 0, "{stage}");
        channel.assert_carries(1500..2000, 2000);
        let status = rig.status(0);
        assert_eq!(status["flows"][0]["recent"]["state"], "losing", "{stage}");
        // The parity of the encoder's open block is dropped too.
        let missing = 1500 - got.len() as u64;
        let most = missing + if stage == "encode" { 28 } else { 0 };
        let stale = hung.stop()["dropped"]["stale"].as_u64().unwrap();
        assert!(missing > 0 && (missing..=most).contains(&stale), "{stage}: {missing}, {stale}");
    }
}

#[test]
fn frames_take_the_bridge_before_a_hung_boxs_rings_are_full() {
    let Some(rig) = Rig::new(1, Cable::default()).filter(|_| have_program("prlimit")) else {
        return;
    };
    let channel = rig.channel(CHANNEL);
    // With so little locked memory the rings are small, and fill long before the heartbeat lapses.
    let small = "--memlock=2000000 setpriv --bounding-set -ipc_lock";
    let arguments = format!(
        "{small} {FECWIRE} decode {FLOW} --latency 5s --output immediate --in in --out out --report -"
    );
    let hung = rig.boxes[0].run(|| Running::start(&mut command("prlimit", &arguments), "ready"));
    assert!(hung.said.contains("only 256 frames"), "{}", hung.said);
    hung.signal(SIGSTOP);
    channel.send(0..2000, u32::MAX);
    let mut got = channel.receive(300);
    assert!(got.len() >= 2000 - 256, "{}", got.len());
    hung.signal(SIGCONT);
    got.extend(channel.receive(300));
    got.sort();
    assert_numbers(&got, 0..2000);
    channel.assert_carries(2000..2100, 1000);
    let report = hung.stop();
    assert!(report["passed"]["ring_full"].as_u64() > Some(0), "{}", report["passed"]);
    assert_eq!(report["dropped"]["rx_overrun"], 0);
    assert!(report["totals"]["received"].as_u64() > Some(100));
}

#[test]
fn frames_that_were_cut_on_the_wire_pass_and_are_counted_and_repair_goes_on() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let channel = rig.channel(CHANNEL);
    let encoder = rig.fecwire(0, &format!("encode {FLOW}"));
    channel.assert_carries(0..100, 5000);
    assert_eq!(rig.status(0)["flows"][0]["recent"]["state"], "clean");
    let sender = rig.raw_sender();
    for (_, frame) in Stream::rtp(Shape::default()).send(100).timed() {
        sender.send(&frame[..1024]).unwrap();
    }
    channel.assert_carries(100..2100, 2000);
    assert_eq!(rig.status(0)["flows"][0]["recent"]["state"], "losing");
    let report = encoder.stop();
    assert_eq!(report["passed"]["unreadable"], 100);
    assert_eq!(report["totals"]["received"], 2100);
}

#[test]
fn a_signal_in_mid_stream_loses_nothing() {
    let Some(rig) = Rig::new(2, Cable { queues: 2, mtu: 1500 }) else { return };
    let channel = rig.channel(CHANNEL);
    let encoder = rig.fecwire(0, &format!("encode {FLOW}"));
    let decoder = rig.fecwire(1, &format!("decode {FLOW} --output paced --latency 2s"));
    thread::scope(|scope| {
        scope.spawn(|| channel.send(0..10_000, 5000));
        sleep(Duration::from_millis(1200));
        assert!(decoder.stop()["totals"]["received"].as_u64() > Some(0));
        encoder.signal(SIGINT);
        encoder.wait().ok();
    });
    let mut got = channel.receive(300);
    got.sort();
    assert_numbers(&got, 0..10_000);
}

#[test]
fn a_link_that_flaps_is_counted_and_recovered_from() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let channel = rig.channel(CHANNEL);
    let mut encoder = rig.fecwire(0, &format!("encode {FLOW}"));
    let ports = [(&rig.viewer, "eth"), (&rig.boxes[0], "out"), (&rig.boxes[0], "in")];
    for ((namespace, port), from) in ports.into_iter().zip([0, 200, 400]) {
        exec(namespace, "ip", &format!("link set {port} down"));
        encoder.wait_for("no link");
        exec(namespace, "ip", &format!("link set {port} up"));
        encoder.wait_for("again");
        sleep(Duration::from_millis(1100));
        channel.assert_carries(from..from + 200, 5000);
    }
    let report = encoder.stop();
    assert_eq!(
        (&report["events"]["port_closures"], &report["totals"]["received"]),
        (&3.into(), &600.into())
    );
}

#[test]
fn a_port_that_the_bridge_blocks_gets_nothing() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let channel = rig.channel(CHANNEL);
    let mut decoder = rig.fecwire(0, &format!("decode {FLOW} --output paced --latency 1s"));
    for (port, from) in [("out", 0), ("in", 300)] {
        channel.send(from..from + 100, 5000);
        exec(&rig.boxes[0], "bridge", &format!("link set dev {port} state 1"));
        decoder.wait_for("blocks");
        channel.send(from + 100..from + 200, 5000);
        // What came in before the in port was blocked is still owed to the out port.
        assert_numbers(&channel.receive(1300), from..from + if port == "in" { 100 } else { 0 });
        exec(&rig.boxes[0], "bridge", &format!("link set dev {port} state 3"));
        decoder.wait_for("again");
        channel.send(from + 200..from + 300, 5000);
        assert_numbers(&channel.receive(1300), from + 200..from + 300);
    }
    assert_eq!(decoder.stop()["dropped"]["port_closed"], 100);
}

#[test]
fn privileges_are_dropped_by_every_thread() {
    let Some(rig) = Rig::new(1, Cable { queues: 2, mtu: 1500 }) else { return };
    let encoder = rig.fecwire(0, &format!("encode {FLOW} --cores 0"));
    let threads: Vec<_> =
        std::fs::read_dir(format!("/proc/{}/task", encoder.id())).unwrap().collect();
    assert!(threads.len() >= 2);
    for thread in threads {
        let status = std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        assert!(
            status.contains("CapPrm:\t0000000000000000") && status.contains("NoNewPrivs:\t1"),
            "{status}"
        );
        assert!(
            !status.contains("worker") || status.contains("Cpus_allowed_list:\t0\n"),
            "{status}"
        );
    }
}

#[test]
fn ports_that_cannot_be_used_are_explained() {
    let Some(rig) = Rig::new(1, Cable::default()).filter(|_| have_program("setpriv")) else {
        return;
    };
    let arguments = |more| format!("encode {FLOW} --in in --out out {more}");
    let attempt = |program, arguments: String| {
        rig.boxes[0].run(|| run(&mut command(program, &arguments), &[]))
    };
    let powerless = format!("--bounding-set -all --inh-caps -all {FECWIRE} {}", arguments(""));
    attempt("setpriv", powerless).failed(1, "run it as root");
    attempt(FECWIRE, format!("encode {FLOW} --in eth9 --out out"))
        .failed(1, "no interface named \"eth9\"");
    attempt(FECWIRE, format!("encode {FLOW} --in lo --out out")).failed(1, "not an Ethernet port");
    attempt(FECWIRE, arguments("--cores 999")).failed(1, "no core 999");
    attempt(FECWIRE, arguments("--numa-local")).failed(1, "leave out --numa-local");
    assert!(!exec(&rig.boxes[0], "ip", "link").contains("fecwire"));
    attempt(FECWIRE, arguments("--xdp-mode zero-copy")).failed(1, "Leave out --xdp-mode");
    let _first = rig.fecwire(0, &format!("encode {FLOW}"));
    attempt(FECWIRE, arguments("")).failed(1, "has XDP program");
    rig.channel(CHANNEL).assert_carries(0..10, 5000);
}

/// An encoder that does something more with each frame.
struct Troubled(Box<dyn Stage>, fn());

impl Stage for Troubled {
    fn selection(&self) -> &Selection {
        self.0.selection()
    }
    fn handle(&mut self, batch: &[Descriptor], out: &mut dyn Egress) {
        for descriptor in batch {
            self.1();
            self.0.handle(std::slice::from_ref(descriptor), out);
        }
    }
    fn poll(&mut self, now: Nanos, out: &mut dyn Egress) {
        self.0.poll(now, out);
    }
    fn deadline(&self) -> Option<Nanos> {
        self.0.deadline()
    }
    fn finish(&mut self, now: Nanos, out: &mut dyn Egress) {
        self.0.finish(now, out);
    }
    fn meters(&mut self) -> &mut Meters {
        self.0.meters()
    }
    fn snapshot(&self) -> Snapshot {
        self.0.snapshot()
    }
}

fn troubled(rig: &Rig, trouble: fn()) -> LiveBox {
    let settings = StageConfig::new(Job::Encode(code(10, 14)), &[traffic::selector(CHANNEL)]);
    let options = XdpOptions { from: "in".into(), to: "out".into(), ..XdpOptions::default() };
    let stage = |settings: &StageConfig| {
        Box::new(Troubled(settings.stage(Link::Ethernet), trouble)) as Box<dyn Stage>
    };
    rig.boxes[0].run(|| LiveBox::start_directions(&[settings], &options, stage)).unwrap().remove(0)
}

#[test]
fn a_box_whose_worker_panics_is_a_wire() {
    let Some(rig) = Rig::new(1, Cable { queues: 2, mtu: 1500 }) else { return };
    let channel = rig.channel(CHANNEL);
    let mut live = troubled(&rig, || std::panic::resume_unwind(Box::new("on purpose")));
    channel.send(0..1, 1);
    sleep(PROMISE);
    channel.assert_carries(1..100, 5000);
    assert!(!live.watch(10).unwrap());
    assert!(live.stop().unwrap_err().to_string().contains("now a wire"));
}

#[test]
fn under_overload_parity_is_shed_and_what_the_rings_cannot_take_goes_round_the_box() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let channel = rig.channel(CHANNEL);
    let mut live = troubled(&rig, || {
        let start = Instant::now();
        while start.elapsed() < Duration::from_micros(100) {}
    });
    channel.send(0..25_000, u32::MAX);
    let mut got = channel.receive(500);
    got.sort();
    assert_numbers(&got, 0..25_000);
    channel.assert_carries(25_000..25_200, 1000);
    let snapshot = live.stop().unwrap();
    let Meters { dropped, passed, events, .. } = &snapshot.meters;
    assert!(dropped.shed_parity > 0 && passed.ring_full > 0, "{dropped:?} {passed:?}");
    assert_eq!((dropped.rx_overrun, events.leaked_frames), (0, 0), "{dropped:?}");
    assert_eq!(snapshot.totals().received + passed.ring_full + passed.bypassed, 25_200);
}

#[test]
fn a_full_tx_ring_sheds_parity_first_and_leaks_no_frame() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let layout = Layout {
        frame_size: 2048,
        ring: 1024,
        zero_copy: false,
        huge_pages: false,
        busy_poll: false,
    };
    let mut sockets =
        rig.boxes[0].run(|| XskSockets::bind(("in", &[0]), ("out", 0), layout)).unwrap();
    let send = |sockets: &mut XskSockets, count, priority| {
        (0..count).for_each(|_| sockets.out().send(100, priority, &mut |frame| frame.fill(2)));
        sockets.flush();
        assert_eq!(sockets.leaked(), 0);
        (sockets.dropped().shed_parity, sockets.dropped().tx_full)
    };
    exec(&rig.boxes[0], "ip", "link set out down");
    assert_eq!(send(&mut sockets, 300, Priority::Media), (0, 0));
    assert_eq!(send(&mut sockets, 50, Priority::Parity), (50, 0));
    assert_eq!(send(&mut sockets, 300, Priority::Media), (50, 89));
    exec(&rig.boxes[0], "ip", "link set out up");
    sockets.flush();
    assert_eq!(send(&mut sockets, 5000, Priority::Media), (50, 89));
    assert!(!sockets.is_sending());
}
