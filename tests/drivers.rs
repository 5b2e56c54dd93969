//! Boxes on real NIC drivers, other kernels and systemd, in QEMU. `tests/qemu` runs these.
//!
//! Software emulation carries a few hundred packets a second, and gives no speeds.

use std::{
    io::ErrorKind,
    net::TcpStream,
    ops::Range,
    path::Path,
    thread::{self, sleep},
    time::Duration,
};

use fecwire::{
    os::netlink::Cable,
    tools::lab::{
        testbed::VIEWER,
        traffic::{CHANNEL, HEADEND},
    },
};

use crate::{
    live_joins,
    live_repair::{assert_whole, interleaved, replay_at},
    support::{
        frames::Shape,
        guest::{Guest, Machine, have_guests},
        have_program,
        process::{FECWIRE, command, run},
        rig::{Channel, FLOW, Rig, Tap, assert_numbers, drain, exec},
        stream::Stream,
    },
};

/// Packets a second.
const RATE: u32 = 200;

fn rig(boxes: usize, mtu: u32) -> Option<Rig> {
    Rig::new(boxes, Cable { queues: 1, mtu }).filter(|_| have_guests())
}

fn ready_line(log: &str) -> &str {
    log.lines().find(|line| line.starts_with("ready")).unwrap()
}

/// ARP and TCP get their answers, whichever side asks.
fn assert_hosts_hear_each_other(rig: &Rig) {
    for (host, other) in [(&rig.headend, VIEWER), (&rig.viewer, HEADEND)] {
        exec(host, "ip", "neighbour flush all");
        // Each connection has another port, so that RSS spreads them over all queues.
        for _ in 0..8 {
            let answer =
                host.run(|| TcpStream::connect_timeout(&(other, 9).into(), Duration::from_secs(5)));
            assert_eq!(answer.unwrap_err().kind(), ErrorKind::ConnectionRefused);
        }
    }
}

/// A stream that is sent in stretches, one after another.
struct Programme(Channel, u32);

impl Programme {
    fn next(&mut self, seconds: u32) -> Range<u32> {
        self.1 += seconds * RATE;
        self.1 - seconds * RATE..self.1
    }

    fn assert_whole(&mut self) {
        let numbers = self.next(2);
        assert_numbers(&self.0.carry_during(numbers.clone(), RATE, || {}), numbers);
    }

    /// Sends for as long as an event takes, and a second more. Gives how much of the stream was
    /// lost, in milliseconds. No packet may come twice, or from an earlier stretch.
    fn loss_during(&mut self, name: &str, event: impl FnOnce() + Send) -> u32 {
        let first = self.1;
        thread::scope(|scope| {
            let mut send = || {
                let numbers = self.next(1);
                self.0.send(numbers, RATE);
            };
            send();
            let event = scope.spawn(event);
            while !event.is_finished() {
                send();
            }
            send();
        });
        let mut got = self.0.receive(700);
        got.sort();
        assert!(got.is_sorted_by(|a, b| a < b) && got.first() >= Some(&first), "{name}: {got:?}");
        let lost = (self.1 - first - got.len() as u32) * 1000 / RATE;
        eprintln!("{name} lost {lost} ms");
        lost
    }
}

#[test]
fn zero_copy_video_crosses_ten_percent_loss_between_two_boxes_on_igb() {
    let tools = ["ffmpeg", "nft", "tcpdump"];
    let Some(rig) = rig(3, 1500).filter(|_| tools.into_iter().all(have_program)) else { return };
    // Every tenth, in runs of two: random loss would now and then be more than the code repairs.
    rig.drop_with_nftables(1, "numgen inc mod 20 { 11, 12 }");
    let [_encoder, mut decoder] = thread::scope(|scope| {
        let start = |(inside, stage): (_, &'static str)| {
            scope.spawn(move || {
                let mut guest = Guest::boot(inside, Machine::ZERO_COPY_IGB, &[]);
                let log = guest.start(&format!("fecwire {stage} {FLOW}"));
                assert!(ready_line(&log).contains("zero-copy"), "{log}");
                guest
            })
        };
        [(&rig.boxes[0], "encode"), (&rig.boxes[2], "decode")]
            .map(start)
            .map(|guest| guest.join().unwrap())
    });
    assert_hosts_hear_each_other(&rig);

    let viewer = rig.receiver(CHANNEL).unwrap();
    let at_source = rig.at_source(CHANNEL);
    let video = "-v error -re -f lavfi -i testsrc2=size=320x180 -t 8 -c:v libx264 -preset ultrafast -b:v 1500k";
    exec(
        &rig.headend,
        "ffmpeg",
        &format!("{video} -f rtp_mpegts rtp://{CHANNEL}?localaddr={HEADEND}"),
    );
    let sent = drain(&at_source);
    let got = drain(&viewer);
    let status = decoder.status();
    assert!(sent.len() > 1000 && got == sent, "{} of {}: {status}", got.len(), sent.len());
    assert!(status["totals"]["repaired"].as_u64() > Some(sent.len() as u64 / 15), "{status}");

    // Frames that fill the MTU, with no tag and with one.
    let full_size = |vlans| {
        let shape = Shape { vlans, ..Shape::default() };
        Stream::rtp(shape).with(|stream| stream.sizes = 1460..=1460).send(200)
    };
    let streams = [vec![], vec![(0x8100, 100)]].map(full_size);
    let frames = interleaved(&streams);
    assert_eq!(frames.iter().map(|(_, frame)| frame.len()).max(), Some(1518));
    assert_whole(&streams, &replay_at(&rig, &frames, RATE));
}

/// Restarts, a change of flags, a hang and a crash. `other_flags` must not leave the driver.
fn survives_faults(rig: &Rig, guest: &mut Guest, stage: &str, mode: &str, other_flags: &str) {
    let command = format!("fecwire {stage} {FLOW}");
    let log = guest.start(&command);
    assert!(ready_line(&log).contains(mode), "{log}");
    let mut stream = Programme(rig.channel(CHANNEL), 0);
    stream.assert_whole();
    // An emulated worker can stall for 100 ms, and the box is then a wire until it is back.
    let status = guest.status();
    let [received, bypassed] = [&status["totals"]["received"], &status["passed"]["bypassed"]]
        .map(|count| count.as_u64().unwrap() as u32);
    eprintln!("{received} packets went through the box, and {bypassed} round it");
    assert!(received + bypassed == 2 * RATE && bypassed < RATE / 5, "{status}");
    assert_hosts_hear_each_other(rig);

    let carrier_changes = guest.carrier_changes();
    for flags in [other_flags, ""] {
        let restart = || {
            guest.stop();
            guest.start(&format!("{command} {flags}"));
        };
        assert!(stream.loss_during("a restart", restart) <= 50);
    }

    // Frames that are steered in the heartbeat's last 100 ms stay in the box, and so do those that
    // a decoder holds. One with no parity to wait for holds none.
    assert!(stream.loss_during("a hang", || drop(guest.sh("kill -STOP $BOX"))) <= 200);
    assert_hosts_hear_each_other(rig);
    assert_eq!(stream.loss_during("resuming", || drop(guest.sh("kill -CONT $BOX"))), 0);
    assert!(guest.status()["dropped"]["stale"].as_u64() > Some(0));

    let crash = || {
        guest.attempt("kill -KILL $BOX; wait $BOX");
        guest.start(&command);
    };
    assert!(stream.loss_during("a crash", crash) <= 200);
    assert_eq!(guest.carrier_changes(), carrier_changes);
}

#[test]
fn zero_copy_faults_on_igb() {
    let Some(rig) = rig(1, 1500) else { return };
    let mut guest = Guest::boot(&rig.boxes[0], Machine::ZERO_COPY_IGB, &[]);
    survives_faults(&rig, &mut guest, "decode", "zero-copy", "--xdp-mode native");
    guest.stop();
    let mut stream = Programme(rig.channel(CHANNEL), 10_000);

    // Small rings, which a burst fills while the heartbeat still lasts.
    let small = "prlimit --memlock=5000000 setpriv --bounding-set -ipc_lock";
    let log = guest.start(&format!("{small} fecwire encode {FLOW}"));
    assert!(log.contains("only 256 frames") && ready_line(&log).contains("zero-copy"), "{log}");
    thread::scope(|scope| {
        scope.spawn(|| stream.0.send(0..3000, 2500));
        sleep(Duration::from_millis(200));
        guest.sh("kill -STOP $BOX");
    });
    assert_hosts_hear_each_other(&rig);
    guest.sh("kill -CONT $BOX");
    stream.0.receive(700);
    stream.assert_whole();
    guest.stop();

    guest.sh("sysctl vm.nr_hugepages=128");
    let log = guest.start(&format!("fecwire encode {FLOW} --huge-pages --busy-poll"));
    assert!(ready_line(&log).contains("zero-copy"), "{log}");
    assert!(
        guest
            .sh("cat /sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages")
            .parse::<u32>()
            .unwrap()
            < 128
    );
    stream.assert_whole();
    assert_hosts_hear_each_other(&rig);
    let (watched, _) = guest.attempt("timeout -s INT 4 fecwire status --watch");
    assert!(
        watched.matches("\x1b[2J").count() >= 2 && watched.contains("239.1.1.1:5000"),
        "{watched}"
    );
    guest.stop();

    // To a box that has seen no whole frame, these are what a driver with short buffers gives.
    guest.start(&format!("fecwire encode {FLOW}"));
    let sender = rig.raw_sender();
    for (_, frame) in Stream::rtp(Shape::default()).send(500).timed() {
        sender.send(&frame[..1024]).unwrap();
        sleep(Duration::from_secs(1) / RATE);
    }
    guest.wait_until("fecwire status | grep -q \"frames arrive cut short\"");
    guest.wait_until("! ss --xdp --no-header | grep -q .");
    stream.assert_whole();
    assert_hosts_hear_each_other(&rig);
    assert!(guest.status()["passed"]["unreadable"].as_u64() > Some(31));
    guest.stop();

    // These reset the links, which must come back by themselves.
    let forwards = "[ $(bridge link | grep -c forwarding) = 2 ] && ! ip link | grep -q NO-CARRIER";
    let detach = || {
        guest.sh("fecwire detach eth0 eth1\n! ip link | grep -q xdp\nsleep 2");
        guest.wait_until(forwards);
    };
    stream.loss_during("detaching", detach);
    let first_start = || {
        guest.start(&format!("fecwire encode {FLOW}"));
        guest.sh("sleep 2");
        guest.wait_until(forwards);
    };
    stream.loss_during("a first start", first_start);
    stream.assert_whole();
}

#[test]
fn linux_6_1_faults_on_igb_in_copy_mode() {
    let Some(rig) = rig(1, 1500) else { return };
    let mut guest = Guest::boot(&rig.boxes[0], Machine::new("6.1", "igb"), &[]);
    survives_faults(&rig, &mut guest, "encode", "native XDP", "-n 60");
    assert!(guest.sh("cat /tmp/log").contains("cannot use zero-copy XDP: cannot bind"));
}

#[test]
fn generic_xdp_on_e1000e() {
    let Some(rig) = rig(1, 1500) else { return };
    let mut guest = Guest::boot(&rig.boxes[0], Machine::new("newest", "e1000e"), &[]);
    survives_faults(&rig, &mut guest, "encode", "generic XDP", "--xdp-mode generic");
    assert!(guest.sh("cat /tmp/log").contains("does not support XDP in native mode"));
}

/// This machine's own kernel need not have VLAN interfaces, so the querier is the guest.
#[test]
fn linux_6_1_as_a_querier_in_a_vlan_keeps_a_decoders_joins() {
    let Some(rig) = rig(3, 1500) else { return };
    let mut guest = Guest::boot(&rig.boxes[1], Machine::new("6.1", "virtio-net-pci"), &[]);
    for (port, name) in [("eth0", "in"), ("eth1", "out")] {
        guest.sh(&format!(
            "ip link set {port} up\nip link add {name} link {port} up type vlan id 100"
        ));
    }
    live_joins::assert_joins_last(&rig, &mut |script| guest.sh(script), [3, 2], &[(0x8100, 100)]);
}

#[test]
fn jumbo_frames_pass_while_virtio_stays_on_native_xdp() {
    let Some(rig) = rig(1, 9000) else { return };
    let mut guest = Guest::boot(&rig.boxes[0], Machine::new("6.12", "virtio-net-pci"), &[]);
    guest.sh("ip link set eth0 mtu 9000\nip link set eth1 mtu 9000");
    survives_faults(&rig, &mut guest, "decode", "native XDP", "--output immediate");
    let viewer = Tap::open(&rig.viewer, "eth");
    let sender = rig.raw_sender();
    let before = guest.status()["totals"]["received"].as_u64().unwrap();
    for size in [3700, 8000] {
        let stream =
            Stream::rtp(Shape::default()).with(|stream| stream.sizes = size..=size).send(1);
        sender.send(&stream.packets[0].frame).unwrap();
        assert!(viewer.frames(1000).contains(&stream.packets[0].frame), "{size}");
    }
    let status = guest.status();
    assert_eq!(
        (&status["totals"]["received"], &status["passed"]["too_large"]),
        (&(before + 1).into(), &1.into())
    );
}

#[test]
fn the_package_runs_under_systemd_from_install_to_purge() {
    let Some(rig) = rig(1, 1500) else { return };
    let folder = tempfile::tempdir().unwrap();
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy/deb");
    let package =
        run(command(script.to_str().unwrap(), "").arg(folder.path()).arg(FECWIRE), &[]).ok();
    let package = Path::new(str::from_utf8(&package).unwrap().trim());
    let machine = Machine { with_systemd: true, ..Machine::ZERO_COPY_IGB };
    let mut guest = Guest::boot(&rig.boxes[0], machine, &[package]);
    let at_work = "fecwire status --json | grep -q \"trouble.: null\"";
    let process = |guest: &mut Guest| guest.sh("systemctl show --value -p MainPID fecwire");

    guest.sh(
        "dpkg --install /lab/*.deb
         sed -i 's/^in = .*/in = \"eth0\"/; s/^out = .*/out = \"eth1\"/; s/^#propagate/propagate/' /etc/fecwire/fecwire.toml
         fecwire doctor eth0 eth1
         systemctl enable --now fecwire
         systemctl is-enabled fecwire",
    );
    guest.wait_until(at_work);
    let mut stream = Programme(rig.channel(CHANNEL), 0);
    stream.assert_whole();
    let status = guest.sh("fecwire status; systemctl status --no-pager --full fecwire");
    assert!(
        status.contains("News HD")
            && status.contains("Status: \"encode from eth0 to eth1, zero-copy"),
        "{status}"
    );
    assert_eq!(guest.sh("cat /proc/sys/net/ipv6/conf/[ef]*/disable_ipv6"), "1\n1\n1");
    let carrier_changes = guest.carrier_changes();

    let first = process(&mut guest);
    let reload = "sed -i s/News/Weather/ /etc/fecwire/fecwire.toml\nsystemctl reload fecwire";
    assert_eq!(stream.loss_during("a reload", || drop(guest.sh(reload))), 0);
    guest.wait_until("fecwire status | grep -q Weather");
    assert_eq!(process(&mut guest), first);

    let upgrade = "dpkg --install /lab/*.deb\nsystemctl restart fecwire";
    assert!(stream.loss_during("an upgrade", || drop(guest.sh(upgrade))) <= 50);
    let second = process(&mut guest);
    assert_ne!(second, first);

    // The watchdog's SIGABRT does not end a process that is stopped, so systemd sends SIGCONT too.
    guest.sh(&format!("kill -STOP {second}"));
    guest.wait_until("journalctl -u fecwire | grep -q \"Watchdog timeout\"");
    guest.wait_until("systemctl is-active -q fecwire");
    assert_ne!(process(&mut guest), second);
    stream.assert_whole();
    assert_eq!(guest.carrier_changes(), carrier_changes);

    guest.sh("ip link set eth0 down");
    guest.wait_until("ip link show eth1 | grep -q \"state DOWN\"");
    guest.sh("ip link set eth0 up");
    guest.wait_until(at_work);
    stream.assert_whole();
    assert_hosts_hear_each_other(&rig);

    guest.sh("dpkg --purge fecwire\n! ip link | grep -q xdp\n! pgrep fecwire");
    assert_eq!(guest.sh("find /etc /usr/bin /usr/share /var/lib -maxdepth 4 -name 'fecwire*'"), "");
    guest.wait_until("[ $(bridge link | grep -c forwarding) = 2 ]");
    stream.assert_whole();
}
