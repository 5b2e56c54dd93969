//! Real XDP on veth: a box that runs from a file, reloads it, and works both ways.

use std::{
    fs,
    net::{SocketAddrV4, UdpSocket},
    os::unix::net::UnixDatagram,
    thread::{self, sleep},
    time::Duration,
};

use fecwire::{
    os::netlink::Cable,
    tools::lab::traffic::{CHANNEL, HEADEND},
};
use nix::sys::signal::SIGHUP;

use crate::support::{
    have_program,
    process::{FECWIRE, Running, command, fecwire, run},
    rig::{Channel, Configured, FLOW, Rig, assert_numbers, exec},
};

fn flow(address: &str, more: &str) -> String {
    format!("[[flow]]\nmatch = '{address}'\n{more}\n")
}

#[test]
fn reloads_lose_no_packet_and_a_bad_file_changes_nothing() {
    let Some(rig) = Rig::new(3, Cable { queues: 2, mtu: 1500 }) else { return };
    let (first, second) = (flow("239.1.1.1:5000", ""), flow("239.1.1.2:6000", "name = 'New'"));
    let mut encoder =
        Configured::start(&rig.boxes[0], &format!("mode = 'encode'\nn = 64\n{first}"));
    let _path = rig.fecwire(1, &format!("impair {FLOW} --flow 239.1.1.2:6000 --loss 5%"));
    let mut decoder = Configured::start(&rig.boxes[2], &format!("mode = 'decode'\n{first}"));
    let channel = rig.channel(CHANNEL);
    thread::scope(|scope| {
        scope.spawn(|| channel.send(0..12_000, 3000));
        for round in 0..4 {
            sleep(Duration::from_millis(300));
            let (k, latency) = (10 + 10 * round, 600 - 50 * round);
            encoder.reload(
                &format!("mode = 'encode'\nk = {k}\nn = {}\n{first}{second}", k + 20),
                "reloaded: 2 flows",
            );
            decoder.reload(
                &format!("mode = 'decode'\nlatency = '{latency}ms'\n{second}{first}"),
                "reloaded: 2 flows",
            );
        }
        decoder.reload("mode = 'decode'\nlatncy = '1s'", "old settings stay");
        encoder.reload(
            &format!("mode = 'encode'\nmemory = '1G'\n{first}"),
            "`memory` needs a restart",
        );
    });
    assert_numbers(&channel.receive(900), 0..12_000);
    rig.channel("239.1.1.2:6000".parse().unwrap()).assert_carries(0..1000, 3000);

    // A flow that is taken out goes back to the bridge.
    encoder.reload(&format!("mode = 'encode'\n{second}"), "reloaded: 1 flow");
    channel.send(12_000..12_100, 3000);
    let (encoder, decoder) = (encoder.running.stop(), decoder.running.stop());
    assert_eq!(
        (&encoder["totals"]["received"], &encoder["flows"][0]["name"]),
        (&13_000.into(), &"New".into())
    );
    assert!(decoder["totals"]["repaired"].as_u64() > Some(500));
}

#[test]
fn one_box_encodes_one_way_and_decodes_the_other() {
    for queues in [1, 2] {
        let Some(rig) = Rig::new(3, Cable { queues, mtu: 1500 }).filter(|_| have_program("nft"))
        else {
            return;
        };
        rig.drop_with_nftables(1, "numgen random mod 100 < 5");
        let back = SocketAddrV4::new(HEADEND, 7000);
        let config = |mode, other| {
            format!(
                "mode = '{mode}'\nk = 20\nn = 36\n{}{}",
                flow("239.1.1.1:5000", ""),
                flow(&back.to_string(), &format!("mode = '{other}'"))
            )
        };
        let near = Configured::start(&rig.boxes[0], &config("encode", "decode"));
        let _far = Configured::start(&rig.boxes[2], &config("decode", "encode"));
        let sender = rig.viewer.run(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        let upstream =
            Channel::new(back, sender, rig.headend.run(|| UdpSocket::bind(back).unwrap()));
        thread::scope(|scope| {
            scope.spawn(|| upstream.assert_carries(0..2000, 2000));
            rig.channel(CHANNEL).assert_carries(0..2000, 2000);
        });
        let report = near.running.stop();
        assert_eq!(
            (&report["totals"]["received"], &report["reverse"]["events"]["leaked_frames"]),
            (&2000.into(), &0.into())
        );
        assert!(report["reverse"]["totals"]["repaired"].as_u64() > Some(30), "{report}");
    }
}

/// With the unit's user and capabilities, and a socket in systemd's place.
#[test]
fn the_service_notifies_and_feeds_the_watchdog_with_least_capabilities() {
    let Some(rig) = Rig::new(1, Cable::default()).filter(|_| have_program("setpriv")) else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let systemd = UnixDatagram::bind(path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    fs::copy(FECWIRE, path("fecwire")).unwrap();
    fs::write(
        path("box.toml"),
        "mode = 'encode'\nin = 'in'\nout = 'out'\nreport = '-'\nflow = 'multicast'",
    )
    .unwrap();
    run(command("chmod", "-R a+rwX").arg(folder.path()), &[]).ok();
    let unit = include_str!("../deploy/package/fecwire.service");
    let caps = unit.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap();
    let caps = caps.to_lowercase().replace("cap_", "+").replace(' ', ",");
    let arguments = format!(
        "--reuid 12345 --regid 12345 --clear-groups --inh-caps {caps} --ambient-caps {caps} ./fecwire run box.toml"
    );
    let start = || {
        Running::start(
            command("setpriv", &arguments)
                .current_dir(&folder)
                .env("NOTIFY_SOCKET", path("notify")),
            "ready",
        )
    };
    let mut running = rig.boxes[0].run(start);
    let expect = |word: &str| {
        let mut buffer = [0; 512];
        while !String::from_utf8_lossy(
            &{ systemd.recv(&mut buffer).map(|len| buffer[..len].to_vec()) }.unwrap(),
        )
        .contains(word)
        {}
    };
    ["READY=1", "WATCHDOG=1"].into_iter().for_each(expect);
    assert!(
        running.ready_line().contains("native XDP") && !running.said.contains("warning"),
        "{}",
        running.said
    );
    running.signal(SIGHUP);
    running.wait_for("reloaded");
    ["RELOADING=1", "READY=1"].into_iter().for_each(expect);
    rig.channel(CHANNEL).assert_carries(0..100, 5000);
    assert_eq!(running.stop()["totals"]["received"], 100);
    expect("STOPPING=1");
}

#[test]
fn the_doctors_commands_fix_what_it_finds() {
    let Some(rig) =
        Rig::new(1, Cable::default()).filter(|_| have_program("ip") && have_program("setpriv"))
    else {
        return;
    };
    let inside = &rig.boxes[0];
    let doctor = || inside.run(|| fecwire("doctor in out --json"));
    let fixes = || {
        let report: serde_json::Value = serde_json::from_slice(&doctor().stdout).unwrap();
        let findings = report["findings"].as_array().unwrap().iter();
        findings
            .filter_map(|finding| finding["fix"].as_str().map(String::from))
            .filter(|fix| fix.starts_with("ip "))
            .collect::<Vec<_>>()
    };
    assert_eq!((doctor().json()["ready"].as_bool(), fixes()), (Some(true), vec![]));
    for harm in [
        "link set out mtu 1400 down",
        "address add 10.9.9.9/24 dev out",
        "link add other type bridge",
        "link set in master other",
    ] {
        exec(inside, "ip", harm);
    }
    doctor().failed(1, "cannot start here");
    assert_eq!(fixes().len(), 4);
    fixes().iter().for_each(|fix| drop(inside.run(|| run(command("sh", "-c").arg(fix), &[]).ok())));
    assert_eq!((doctor().code, fixes()), (Some(0), vec![]));

    let _box = rig.fecwire(0, &format!("encode {FLOW}"));
    let unprivileged = format!("--bounding-set -all --inh-caps -all {FECWIRE} doctor in nothing");
    let said = String::from_utf8(
        inside.run(|| run(&mut command("setpriv", &unprivileged), &[])).failed(1, "fix"),
    )
    .unwrap();
    assert!(
        ["lacks CAP_NET_ADMIN", "in has program", "no interface named \"nothing\""]
            .iter()
            .all(|words| said.contains(words)),
        "{said}"
    );
}
