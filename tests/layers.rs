//! Parity layers, pseudo-ARQ, and programmes under a rate limit.

use std::{
    collections::BTreeSet,
    net::{Ipv4Addr, SocketAddrV4, UdpSocket},
    path::Path,
    thread::{self, sleep},
    time::Duration,
};

use fecwire::{
    cli::stage_of,
    driver::sim::{Leg, Network},
    flow::Impairment,
    os::{netlink::Cable, netns::Namespace},
    stage::StageConfig,
    tools::lab::{
        study::Trial,
        traffic::{self, CHANNEL, Pattern},
    },
};

use crate::support::{
    MS, SECOND,
    frames::Shape,
    have_program,
    process::{FECWIRE, Running, command, fecwire, run},
    rig::{Channel, FLOW, Rig, exec},
    scenario::through,
    stream::Stream,
};

const LAYERS: &str = "--layers 1,1,2,4,4,8/4,4/8";

fn lossy(loss: f64) -> Impairment {
    Impairment { loss, seed: 1, ..Impairment::default() }
}

#[test]
fn each_layer_has_its_group_and_each_epoch_its_time() {
    for (media, groups) in [
        ("239.1.1.1:5000", ["239.2.1.1", "239.3.1.1", "239.4.1.1"]),
        ("[ff3e::1]:5000", ["[ff3e::1:1]", "[ff3e::2:1]", "[ff3e::3:1]"]),
    ] {
        let sent = Stream::rtp(Shape::to(media)).send(10).timed();
        let (out, _) = through(
            &stage_of(&format!("encode --flow {media} -k 10 --layers 1,2/3 --epoch 300ms"))
                .unwrap(),
            &sent,
        );
        assert_eq!(out.len(), 16);
        for ((time, frame), layer) in out[10..].iter().zip([0, 1, 1, 2, 2, 2]) {
            let shape = Shape::to(&format!("{}:5006", groups[layer]));
            let (address, mac) = if media.starts_with('[') {
                (38..54, [0x33, 0x33, 0, layer as u8 + 1, 0, 1])
            } else {
                (30..34, [1, 0, 0x5e, layer as u8 + 2, 1, 1])
            };
            let expected =
                shape.frame(u16::from_be_bytes([frame[18], frame[19]]), shape.payload(frame));
            assert!(
                frame[..6] == mac
                    && frame[address.clone()] == expected[address]
                    && frame[12..] == expected[12..]
            );
            assert_eq!((time - sent[9].0) / (300 * MS), layer as u64 / 2);
        }
    }
}

#[test]
fn each_decoder_reaches_its_target_with_only_the_layers_it_needs() {
    let overheads = [0, 2 * SECOND].map(|leave_latency| {
        let decoder =
            stage_of(&format!("decode {FLOW} {LAYERS} --leave-latency {}ms", leave_latency / MS))
                .unwrap();
        let legs = [0.0, 0.02, 0.15]
            .map(|loss| Leg { leave_latency, ..Leg::new(lossy(loss), decoder.clone()) });
        let mut trial =
            Trial::new(&stage_of(&format!("encode {FLOW} {LAYERS}")).unwrap(), legs.into());
        trial.send(5000);
        let measured = trial.measure(200_000).unwrap();
        assert!(measured.iter().all(|leg| leg.residual_loss <= 1.5e-4), "{measured:?}");
        assert!(
            measured[0].overhead == 0.0
                && measured[1].overhead < 0.25
                && measured[2].overhead < 0.6,
            "{measured:?}"
        );
        measured[2].overhead
    });
    assert!(overheads[0] < overheads[1], "{overheads:?}");
}

#[test]
fn a_first_loss_on_a_clean_link_is_repaired_from_a_delayed_layer() {
    let impulse = Some(fecwire::flow::Impulse { length: 3 * MS, period: 30 * SECOND });
    let leg = Leg::new(
        Impairment { impulse, ..lossy(0.0) },
        stage_of(&format!("decode {FLOW} {LAYERS} --leave-latency 0")).unwrap(),
    );
    let mut trial = Trial::new(&stage_of(&format!("encode {FLOW} {LAYERS}")).unwrap(), vec![leg]);
    trial.send(5000);
    assert_eq!(trial.measure(9000).unwrap()[0].overhead, 0.0);
    assert_eq!(
        (trial.measure(2000).unwrap()[0].lost, trial.network().decoder(0).totals().repaired),
        (0, 3)
    );
}

/// Three flows of 2 Mbit/s, each of which needs the one before.
fn programme(mode: &str, limit: &str) -> StageConfig {
    let mut config = format!(
        "mode = '{mode}'\nin = 'a'\nout = 'b'\nk = 10\nlayers = '1,1,2,2,4'\nrate-limit = '{limit}'\n"
    );
    for (layer, worth) in [100, 20, 4].into_iter().enumerate() {
        let needs = if layer == 0 { String::new() } else { format!("needs = 'L{}'", layer - 1) };
        config += &format!(
            "[[flow]]\nname = 'L{layer}'\nmatch = '239.1.1.{layer}:5000'\nworth = {worth}\nrate = '2.1056M'\n{needs}\n"
        );
    }
    fecwire::config::load(Path::new("config"), &|_| Ok(config.clone().into()))
        .unwrap()
        .box_config
        .directions
        .remove(0)
}

#[test]
fn under_a_rate_limit_loss_trades_layers_of_a_programme_for_parity() {
    let cases = [(0.0, "7M", 3), (0.15, "7M", 2), (0.15, "4M", 1), (0.15, "12M", 3)];
    let legs = cases.map(|(loss, limit, _)| Leg::new(lossy(loss), programme("decode", limit)));
    let (mut network, pattern, mut frame) =
        (Network::new(&programme("encode", "1M"), legs.into()), Pattern::default(), Vec::new());
    let (mut arrived, mut before) = ([[0; 3]; 4], Vec::new());
    for (number, layer) in (0..12_200).flat_map(|number| (0..3).map(move |layer| (number, layer))) {
        traffic::frame(
            SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, layer), 5000),
            &pattern.packet(number),
            &mut frame,
        );
        network.push(u64::from(number) * 5 * MS, &frame, &mut |leg, _, frame| {
            arrived[leg][usize::from(frame[33])] +=
                u32::from((2000..12_000).contains(&pattern.verify(&frame[42..]).unwrap()));
        });
        before.extend(
            (0..4).filter(|_| (number, layer) == (2200, 0)).map(|leg| network.carried(leg)),
        );
    }
    for (leg, (_, limit, taken)) in cases.into_iter().enumerate() {
        let megabits = (network.carried(leg) - before[leg]) as f64 * 1316.0 * 8.0 / 50e6;
        assert!(
            megabits <= limit.trim_end_matches('M').parse().unwrap(),
            "{megabits} Mbit/s of {limit}"
        );
        let is_right =
            |(layer, &count): (usize, &u32)| if layer < taken { count > 9500 } else { count == 0 };
        assert!(
            arrived[leg].iter().enumerate().all(is_right) && arrived[leg][0] > 9950,
            "{limit}: {:?}",
            arrived[leg]
        );
    }
}

#[test]
fn the_layered_study_finds_the_papers_gains_and_the_stages_bear_it_out() {
    let folder = tempfile::tempdir().unwrap();
    let study = run(
        command(FECWIRE, "study layered --json --packets 60000 --plot p.png").current_dir(&folder),
        &[],
    )
    .json();
    let figure = |value: &serde_json::Value, key: &str| value[key].as_f64().unwrap();
    assert!(
        (figure(&study, "max_fec_gain_db") - 17.7).abs() < 0.3
            && (12.0..14.8).contains(&figure(&study, "max_pseudo_arq_gain_db"))
    );
    for check in study["checks"].as_array().unwrap() {
        assert!(
            (figure(check, "measured_snr_db") - figure(check, "snr_db")).abs() < 1.0,
            "{check}"
        );
        assert!(
            (figure(check, "measured_packets_per_gof") / figure(check, "packets_per_gof") - 1.0)
                .abs()
                < 0.15,
            "{check}"
        );
    }
    assert!(folder.path().join("p.png").exists());
    assert_eq!(
        fecwire("study schemes --json --packets 10000").json()["rows"].as_array().unwrap().len(),
        28
    );
}

/// ```text
/// headend ─ encoder ─ snooping bridge ─┬─ loss ─ decoder ─ viewer
///                                      └─ …
/// ```
#[test]
fn three_live_decoders_join_their_own_layers_through_a_snooping_bridge() {
    let Some(rig) = Rig::new(1, Cable::default())
        .filter(|_| ["ip", "bridge", "nft"].into_iter().all(have_program))
    else {
        return;
    };
    let switch = &rig.viewer;
    let timers = "mcast_last_member_interval 10 mcast_query_response_interval 10 mcast_startup_query_interval 10";
    for arguments in [
        &format!("link add switch type bridge mcast_snooping 1 mcast_igmp_version 3 {timers}"),
        "link set eth master switch",
    ] {
        exec(switch, "ip", arguments);
    }
    let legs = [0, 2, 15].map(|percent: u8| {
        let ([decoder, viewer], port) = ([(); 2].map(|()| Namespace::new().unwrap()), format!("leg{percent}"));
        switch.connect(&port, &decoder, "in", Cable::default()).unwrap();
        decoder.connect("out", &viewer, "eth", Cable::default()).unwrap();
        exec(switch, "ip", &format!("link set {port} master switch"));
        let rules = format!("table bridge {port} {{ chain loss {{ type filter hook forward priority 0\n oifname {port} meta l4proto udp numgen random mod 100 < {percent} drop\n}}\n}}\n");
        if percent > 0 {
            switch.run(|| run(&mut command("nft", "-f -"), rules.as_bytes())).ok();
        }
        viewer.add_address("eth", Ipv4Addr::new(10, 77, 0, 10 + percent)).unwrap();
        (decoder, viewer, percent)
    });
    // It floods until its first query has had its answers, so the timers come first.
    exec(switch, "ip", "link set switch up type bridge mcast_querier 1");
    let _encoder = rig.fecwire(0, &format!("encode {FLOW} {LAYERS}"));
    let arguments = format!(
        "decode {FLOW} {LAYERS} --leave-latency 200ms --target 1e-5 --in in --out out --report -"
    );
    let decoders = legs.each_ref().map(|(decoder, ..)| {
        decoder.run(|| Running::start(&mut command(FECWIRE, &arguments), "ready"))
    });
    let channels = legs.each_ref().map(|(_, viewer, percent)| {
        let socket = viewer.run(|| UdpSocket::bind(CHANNEL).unwrap());
        socket.join_multicast_v4(CHANNEL.ip(), &Ipv4Addr::new(10, 77, 0, 10 + percent)).unwrap();
        Channel::new(CHANNEL, rig.sender().unwrap(), socket)
    });

    sleep(Duration::from_secs(1));
    let parity = || {
        legs.each_ref().map(|(decoder, ..)| {
            decoder.run(|| fecwire("status --json")).json()["totals"]["parity"].as_u64().unwrap()
        })
    };
    channels[0].send(0..2500, 1000);
    let before = parity();
    let groups = thread::scope(|scope| {
        scope.spawn(|| channels[0].send(2500..8500, 1000));
        sleep(Duration::from_secs(3));
        exec(switch, "bridge", "mdb show")
    });
    let after = parity();
    let overheads = [0, 1, 2].map(|leg| (after[leg] - before[leg]) as f64 / 6000.0);
    eprintln!("parity that came at 0%, 2% and 15% loss: {overheads:?}");
    assert!(
        overheads[0] == 0.0
            && (0.03..0.3).contains(&overheads[1])
            && (0.2..0.7).contains(&overheads[2]),
        "{overheads:?}"
    );
    let joined = |port: &str| {
        groups.lines().filter(|line| line.contains(&format!("port {port} grp 239."))).count()
    };
    assert!(joined("leg0") == 1 && joined("leg2") > 1 && joined("leg15") > 4, "{groups}");
    for (channel, decoder) in channels.iter().zip(decoders) {
        let got: BTreeSet<u32> = channel.receive(700).into_iter().collect();
        assert_eq!(got.range(2500..8400).count(), 5900, "{}", decoder.stop()["totals"]);
    }
}

#[test]
fn a_box_joins_with_mld_and_a_relay_takes_layers_too() {
    let Some(rig) =
        Rig::new(3, Cable::default()).filter(|_| have_program("tcpdump") && have_program("ip"))
    else {
        return;
    };
    rig.ready_hosts();
    let v6 = "--flow [ff3e::1]:5000";
    let _encoder = rig.fecwire(0, &format!("encode {FLOW} {v6} {LAYERS}"));
    let _path = rig.fecwire(1, "impair --loss 5%");
    let _decoder = rig.fecwire(2, &format!("decode {v6} {LAYERS}"));
    let mut reports = command("sh", "-c");
    reports.arg("timeout 10 tcpdump -l -vv -n -Q in -i eth ip6 | grep -m 1 'gaddr ff3e::1:1 [a-z_]* { fd00::1 }'");
    let reports = rig.headend.run(|| Running::start(&mut reports, "listening"));
    let sender = rig.raw_sender();
    for (_, frame) in Stream::rtp(Shape::to("[ff3e::1]:5000")).send(100).timed() {
        sender.send(&frame).unwrap();
        sleep(Duration::from_millis(1));
    }

    let relay = rig.viewer.run(|| {
        crate::relay::relay(&format!("decode {FLOW} {LAYERS} --target 1e-7 --to 127.0.0.1:1234"))
    });
    let receiver = rig.viewer.run(|| UdpSocket::bind("127.0.0.1:1234").unwrap());
    let channel = Channel::new(CHANNEL, rig.sender().unwrap(), receiver);
    channel.send(0..2000, 1000);
    assert!(exec(&rig.viewer, "ip", "maddress show dev eth").contains("239.2.1.1"));
    assert_eq!(channel.receive(700).into_iter().filter(|&number| number >= 40).count(), 1960);
    assert!(relay.stop()["totals"]["repaired"].as_u64() > Some(50));
    reports.wait().ok();
}
