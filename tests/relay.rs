//! `fecwire relay`, on loopback with no privileges, and opposite an inline box.

use std::{
    fs,
    net::{SocketAddrV4, UdpSocket},
    thread,
    time::Duration,
};

use fecwire::{
    os::netlink::Cable,
    tools::lab::{
        testbed::VIEWER,
        traffic::{CHANNEL, HEADEND, rtp_header},
    },
};

use crate::support::{
    process::{FECWIRE, Running, command, fecwire},
    rig::{Channel, FLOW, Rig, assert_numbers, eventually, shell},
};

pub fn relay(arguments: &str) -> Running {
    Running::start(&mut command(FECWIRE, &format!("relay {arguments} --report -")), "ready")
}

/// Addresses of this test's own, anywhere in 127.0.0.0/8.
pub fn loopback(test: u8, host: u8, port: u16) -> SocketAddrV4 {
    let [.., high, low] = std::process::id().to_be_bytes();
    SocketAddrV4::new([127, high, low, 16 * test + host].into(), port)
}

/// Passes datagrams on, and loses one in eleven, until it has been quiet for a second.
fn lossy_hop(socket: UdpSocket, to: SocketAddrV4) {
    socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    let mut buffer = [0; 2048];
    for count in 1.. {
        let Ok(len) = socket.recv(&mut buffer) else { return };
        if count % 11 != to.port() % 11 {
            socket.send_to(&buffer[..len], to).unwrap();
        }
    }
}

#[test]
fn two_relays_repair_a_path_on_loopback_in_both_schemes() {
    for (test, scheme, code, offsets) in [
        (1, "fecwire", "-k 20 -n 30", &[0, 6][..]),
        (2, "st2022-1", "--columns 5 --rows 5", &[0, 2, 4]),
    ] {
        let [first, hop, second, end] = [1, 2, 3, 4].map(|host| loopback(test, host, 25_000));
        let encoder = relay(&format!("encode --flow {first} --to {hop} --scheme {scheme} {code}"));
        let decoder = relay(&format!("decode --flow {second} --to {end} --scheme {scheme}"));
        let channel = Channel::new(
            first,
            UdpSocket::bind("127.0.0.1:0").unwrap(),
            UdpSocket::bind(end).unwrap(),
        );
        thread::scope(|scope| {
            for offset in offsets {
                let [from, to] = [2, 3].map(|host| loopback(test, host, 25_000 + offset));
                let socket = UdpSocket::bind(from).unwrap();
                scope.spawn(move || lossy_hop(socket, to));
            }
            scope.spawn(|| channel.send(0..1000, 1000));
            assert_numbers(&channel.receive(1000), 0..1000);
        });
        assert_eq!(encoder.stop()["totals"]["received"], 1000);
        assert_eq!(decoder.stop()["totals"]["repaired"], 91);
    }
}

#[test]
fn a_relay_works_with_an_inline_box_at_either_end() {
    let Some(rig) = Rig::new(2, Cable::default()) else { return };
    let local: SocketAddrV4 = "127.0.0.1:1234".parse().unwrap();
    rig.ready_hosts();
    {
        let _boxes =
            [rig.fecwire(0, &format!("encode {FLOW} -n 64")), rig.fecwire(1, "impair --loss 10%")];
        let decoder = rig
            .viewer
            .run(|| relay(&format!("decode --flow rtp://@{CHANNEL} --to {local} --interface eth")));
        let receiver = rig.viewer.run(|| UdpSocket::bind(local).unwrap());
        Channel::new(CHANNEL, rig.sender().unwrap(), receiver).assert_carries(0..3000, 5000);
        assert!(decoder.stop()["totals"]["repaired"].as_u64() > Some(200));
    }
    let _boxes = [rig.fecwire(0, "impair --loss 10%"), rig.fecwire(1, &format!("decode {FLOW}"))];
    let _encoder = rig.headend.run(|| relay(&format!("encode --flow [::1]:1234 --flow {local} --to {VIEWER}:9 --to {CHANNEL} --interface {HEADEND} -n 64")));
    let sender = rig.headend.run(|| UdpSocket::bind("127.0.0.1:0").unwrap());
    Channel::new(local, sender, rig.receiver(CHANNEL).unwrap()).assert_carries(0..3000, 5000);
}

#[test]
fn a_relay_reloads_its_routes_and_answers_on_its_socket() {
    let folder = tempfile::tempdir().unwrap();
    let [first, second, end, other_end] = [1, 2, 3, 4].map(|host| loopback(3, host, 25_000));
    let write = |routes: &[(SocketAddrV4, SocketAddrV4)]| {
        let flows: String = routes
            .iter()
            .map(|(from, to)| format!("[[flow]]\nmatch = '{from}'\nto = '{to}'\n"))
            .collect();
        fs::write(
            folder.path().join("relay.toml"),
            format!("mode = 'decode'\nsocket = 'status'\nreport = '-'\n{flows}"),
        )
        .unwrap();
    };
    write(&[(first, end)]);
    let mut running =
        Running::start(command(FECWIRE, "run").arg(folder.path().join("relay.toml")), "ready");
    let [old, new] = [(first, end), (second, other_end)].map(|(from, to)| {
        Channel::new(from, UdpSocket::bind("127.0.0.1:0").unwrap(), UdpSocket::bind(to).unwrap())
    });
    old.send(0..40, 1000);
    write(&[(second, other_end), (first, end)]);
    running.signal(nix::sys::signal::SIGHUP);
    old.send(40..80, 1000);
    running.wait_for("reloaded");
    new.assert_carries(0..40, 1000);
    assert_numbers(&old.receive(100), 0..80);
    let status = format!("status --json --socket {}", folder.path().join("status").display());
    assert_eq!(fecwire(&status).json()["totals"]["received"], 120);
    running.stop();
    fecwire(&status).failed(1, "no box answers");
}

#[test]
fn routes_that_cannot_work_are_refused() {
    for (arguments, cause) in [
        ("--flow multicast --to 127.0.0.1:9", "one address and port"),
        ("--flow 0.0.0.0:5000 --to 127.0.0.1", "come back to the relay"),
        ("--flow 127.0.0.1:5000 --flow 127.0.0.1:6000 --to 127.0.0.1:9", "one --to for each"),
        ("--flow 127.0.0.1:5000 --to nowhere", "IP address and a port"),
    ] {
        fecwire(&format!("relay decode {arguments}")).failed(2, cause);
    }
    fecwire("relay encode --flow 127.0.0.1:5006 --to 127.0.0.1:5000").failed(2, "come back");
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    fecwire(&format!("relay encode --flow {} --to 127.0.0.1:9", taken.local_addr().unwrap()))
        .failed(1, "a free port");
}

#[test]
fn a_relay_hears_a_group_only_on_its_own_interface() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let middle = &rig.boxes[0];
    middle.add_address("in", [10, 77, 0, 3].into()).unwrap();
    middle.add_address("out", [10, 77, 0, 4].into()).unwrap();
    shell(
        middle,
        "ip link set lo up; for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done",
    );
    rig.ready_hosts();
    let sides = [("in", &rig.headend, 0..50), ("out", &rig.viewer, 20_000..20_050)];
    let running = sides.map(|(interface, host, numbers)| {
        let viewer = middle.run(|| UdpSocket::bind("127.0.0.1:0").unwrap());
        let to = viewer.local_addr().unwrap();
        let flags = format!("decode {FLOW} --to {to} --interface {interface} --output immediate");
        let sender = host.run(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        (middle.run(|| relay(&flags)), Channel::new(CHANNEL, sender, viewer), numbers)
    });
    for (_, channel, numbers) in &running {
        channel.send(numbers.clone(), 5000);
    }
    for (_, channel, numbers) in &running {
        assert_numbers(&channel.receive(500), numbers.clone());
    }
}

#[test]
fn a_relay_joins_with_the_source_that_is_named_and_so_do_its_layers() {
    let Some(rig) = Rig::new(0, Cable::default()) else { return };
    rig.ready_hosts();
    let _relay = rig.viewer.run(|| {
        relay(&format!(
            "decode --flow {HEADEND}@{CHANNEL} --flow 239.1.1.1:6000 --to 127.0.0.1 \
             --interface eth --layers 1,1,2"
        ))
    });
    let has_source = |group: &str| {
        let filters = shell(&rig.viewer, "cat /proc/net/mcfilter");
        filters.contains(&format!("{group} 0x0a4d0001"))
    };
    assert!(has_source("0xef010101"));
    // Every other packet is missing, so the decoder joins the first layer.
    let sender = rig.sender().unwrap();
    let mut number = 0;
    eventually("the first layer is joined with the source", || {
        for _ in 0..20 {
            sender.send_to(&rtp_header(number, 0), CHANNEL).unwrap();
            number += 2;
        }
        has_source("0xef020101")
    });
}
