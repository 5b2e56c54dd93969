//! Real XDP on veth: the program outlives a box, and the next box takes it over.

use std::os::{
    fd::AsFd,
    linux::net::SocketAddrExt,
    unix::net::{SocketAddr, UnixDatagram},
};

use fecwire::{
    os::{
        ethtool,
        interface::{Hook, Interface},
        netlink::{Cable, Netlink},
        xdp::{Steering, XdpFeatures, XdpMaps},
    },
    tools::lab::traffic::CHANNEL,
};
use nix::sys::signal::{SIGKILL, SIGSTOP};

use crate::support::{
    have_program,
    process::{FECWIRE, Running, command},
    rig::{FLOW, Rig, assert_numbers, exec},
};

fn port(rig: &Rig, name: &str) -> Interface {
    rig.boxes[0].run(|| Netlink::open()?.by_name(name)).unwrap()
}

fn programs(rig: &Rig) -> [Option<(u32, Hook)>; 2] {
    ["in", "out"].map(|name| port(rig, name).program)
}

fn doctor(rig: &Rig) -> String {
    String::from_utf8(rig.attempt(0, "doctor in out").ok()).unwrap()
}

#[test]
fn the_program_stays_and_is_replaced_with_no_moment_in_which_a_port_has_none() {
    let Some(rig) = Rig::new(1, Cable::default()).filter(|_| have_program("setpriv")) else {
        return;
    };
    let channel = rig.channel(CHANNEL);
    rig.fecwire(0, &format!("decode {FLOW}")).stop();
    let mut last = programs(&rig);
    assert!(last.iter().all(|program| matches!(program, Some((_, Hook::Native)))), "{last:?}");
    assert!(doctor(&rig).contains("fecwire's own"));

    // The service has no CAP_SYS_ADMIN, without which one cannot look at another process's program.
    let flags = ["decode --in in --out out --xdp-mode native", "decode --in out --out in"];
    for (flags, from) in flags.into_iter().zip([0, 4000]) {
        let arguments = format!("--bounding-set -sys_admin {FECWIRE} {flags} {FLOW} --report -");
        let got = channel.carry_during(from..from + 4000, 2000, || {
            let starting = std::thread::scope(|scope| {
                let start = || Running::start(&mut command("setpriv", &arguments), "ready");
                let inside = &rig.boxes[0];
                let starting = scope.spawn(move || inside.run(start));
                while !starting.is_finished() {
                    assert!(programs(&rig).iter().all(Option::is_some));
                }
                starting.join().unwrap()
            });
            starting.stop();
        });
        assert_numbers(&got, from..from + 4000);
        let now = programs(&rig);
        assert!(now[0] != last[0] && now[1] != last[1], "{now:?}");
        assert_eq!(port(&rig, "in").alternative_names.len(), 1);
        last = now;
    }
}

#[test]
fn detach_takes_our_program_off_but_not_from_a_running_box() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let running = rig.fecwire(0, &format!("encode {FLOW}"));
    rig.attempt(0, "detach in").failed(1, &format!("running box (process {})", running.id()));
    assert!(programs(&rig).iter().all(Option::is_some));
    running.signal(SIGKILL);
    rig.attempt(0, "detach out nothing").failed(1, "no interface named \"nothing\"");
    rig.attempt(0, "detach in").ok();
    assert_eq!(programs(&rig).map(|program| program.is_some()), [false, true]);
    assert!(port(&rig, "in").alternative_names.is_empty());
    for again in ["detach --all", "detach --all", "detach in out"] {
        rig.attempt(0, again).ok();
        assert_eq!(programs(&rig), [None; 2]);
    }
    rig.channel(CHANNEL).assert_carries(0..10, 5000);
}

#[test]
fn a_second_box_is_refused_on_either_port_of_a_running_one_even_if_that_hangs() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    rig.boxes[0].connect("third", &rig.viewer, "spare", Cable::default()).unwrap();
    let first = rig.fecwire(0, &format!("encode {FLOW}"));
    let before = programs(&rig);
    let process = format!("process {}", first.id());
    let said = doctor(&rig);
    assert!(said.contains(&process) && said.ends_with("A box is running here.\n"), "{said}");
    rig.attempt(0, &format!("decode {FLOW} --in out --out third")).failed(1, &process);
    rig.channel(CHANNEL).assert_carries(0..100, 5000);
    assert_eq!(rig.status(0)["totals"]["received"], 100);
    first.signal(SIGSTOP);
    rig.attempt(0, &format!("decode {FLOW} --in third --out in")).failed(1, &process);
    assert_eq!(programs(&rig), before);
    let third = port(&rig, "third");
    assert_eq!((third.controller, third.program), (None, None));
}

#[test]
fn a_socket_with_a_boxs_name_keeps_no_box_from_starting() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let name = format!("fecwire-port/{}/1", port(&rig, "in").index);
    let address = SocketAddr::from_abstract_name(name).unwrap();
    let _other = rig.boxes[0].run(|| UnixDatagram::bind_addr(&address)).unwrap();
    rig.fecwire(0, &format!("encode {FLOW}")).stop();
}

#[test]
fn a_program_that_is_not_ours_is_never_replaced_or_removed() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    rig.fecwire(0, &format!("encode {FLOW}")).stop();
    // It even has our code and our name, and takes the place of ours.
    let maps = XdpMaps::new(&Steering::default()).unwrap();
    let other = maps.program(XdpFeatures::default()).unwrap();
    let index = port(&rig, "in").index;
    rig.boxes[0].run(|| Netlink::open()?.attach(index, other.as_fd(), Hook::Native, true)).unwrap();
    for flags in ["", "--xdp-mode generic"] {
        rig.attempt(0, &format!("encode {FLOW} --in in --out out {flags}"))
            .failed(1, "not fecwire's");
    }
    let said = rig.attempt(0, "doctor in out").failed(1, "cannot start");
    assert!(String::from_utf8(said).unwrap().contains("not fecwire's"));
    // An out port only sends, so a box can leave its program there.
    let arguments = format!("encode {FLOW} --in out --out in --report -");
    rig.boxes[0].run(|| Running::start(&mut command(FECWIRE, &arguments), "ready")).stop();
    rig.attempt(0, "detach in out").failed(1, "not fecwire's");
    rig.attempt(0, "detach --all").ok();
    assert_eq!(programs(&rig), [Some((other.id(), Hook::Native)), None]);
}

#[test]
fn the_log_says_why_a_faster_mode_was_refused() {
    let Some(rig) = Rig::new(1, Cable { queues: 2, mtu: 1500 }) else { return };
    // veth takes no program while its peer has more queues to send on than it has to receive on.
    let inside = &rig.boxes[0];
    if have_program("ethtool") {
        exec(inside, "ethtool", "-L in rx 1");
        let running = rig.fecwire(0, &format!("encode {FLOW}"));
        let reasons = [
            "zero-copy XDP: the driver of in does not",
            "in refuses the program: veth: XDP expects",
        ];
        assert!(reasons.iter().all(|words| running.said.contains(words)), "{}", running.said);
        assert!(running.ready_line().contains("generic XDP"));
        rig.channel(CHANNEL).assert_carries(0..100, 5000);
    }
}

#[test]
fn a_drivers_own_counter_is_read_by_its_name() {
    let Some(rig) = Rig::new(1, Cable::default()) else { return };
    let peer = rig.headend.run(|| Netlink::open()?.by_name("eth")).unwrap().index;
    rig.boxes[0].run(|| {
        assert_eq!(ethtool::driver("in").as_deref(), Some("veth"));
        assert_eq!(ethtool::counter("in", "peer_ifindex"), Some(peer.into()));
        assert_eq!(ethtool::counter("in", "no_such_counter"), None);
    });
}
