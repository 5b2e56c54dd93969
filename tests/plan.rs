//! `fecwire plan`: its forecasts, against the real stages.

use fecwire::{
    cli::stage_of,
    driver::sim::Leg,
    flow::{GilbertElliott, Impairment, Impulse},
    stats::theory::residual_loss,
    tools::lab::study::Trial,
};
use serde_json::Value;

use crate::support::{
    MS,
    frames::Shape,
    pcap,
    process::{FECWIRE, command, fecwire, filter, run},
    rig::FLOW,
    scenario::through,
    stream::Stream,
    ts::{SSRC, cut, in_rtp, paced, packets, without},
};

/// 1,000 packets a second.
const RATE: &str = "--rate 10.528M";

fn residual(plan: &Value, path: Impairment) -> f64 {
    let [encode, decode] = ["encode", "decode"].map(|end| {
        stage_of(&format!("{end} {FLOW} {}", plan[format!("{end}_flags")].as_str().unwrap()))
            .unwrap()
    });
    let mut trial = Trial::new(&encode, vec![Leg::new(path, decode)]);
    trial.send(1000);
    let measured = trial.measure(400_000).unwrap()[0];
    assert!((100.0 * measured.overhead - plan["overhead_percent"].as_f64().unwrap()).abs() < 0.1);
    measured.residual_loss
}

#[test]
fn uniform_loss_comes_out_as_forecast() {
    let plan =
        fecwire(&format!("plan {RATE} --loss 10% --latency 100ms --target 0,5% --json")).json();
    let ratio = residual(&plan, Impairment { loss: 0.1, ..Impairment::default() })
        / plan["residual_loss"].as_f64().unwrap();
    assert!((0.8..1.2).contains(&ratio), "{ratio}: {plan}");
}

#[test]
fn no_code_that_fits_the_latency_is_cheaper() {
    let plan = fecwire("plan --rate 8M --loss 10% --latency 200ms --target 1e-6 --json").json();
    let [k, n] = ["k", "n"].map(|key| plan[key].as_u64().unwrap() as usize);
    assert!(residual_loss(k, n, 0.1) <= 1e-6 && plan["depth"] == 1 && k <= 91);
    let others = (1..=91).flat_map(|k| (k + 1..=255).map(move |n| (k, n)));
    assert!(
        others
            .filter(|other| other.1 * k < n * other.0)
            .all(|(k, n)| residual_loss(k, n, 0.1) > 1e-6)
    );
}

#[test]
fn bursts_are_survived() {
    let plan =
        fecwire(&format!("plan {RATE} --burst 8ms --latency 200ms --target 1e-4 --json")).json();
    let impulse = Some(Impulse { length: 8 * MS, period: 1999 * MS });
    let measured = residual(&plan, Impairment { impulse, ..Impairment::default() });
    assert!(Some(measured) <= plan["residual_loss"].as_f64(), "{measured}: {plan}");
    assert!(plan["overhead_percent"].as_f64() < Some(15.0), "{plan}");
    let deep = fecwire("plan --rate 100M --burst 20ms --json").json();
    assert!(deep["depth"].as_u64() > Some(1), "{deep}");
}

#[test]
fn a_capture_gives_the_rate_and_the_kind_of_loss() {
    let sent = pcap::write(&Stream::usual(60_000).timed());
    for (flags, path) in [
        ("--loss 3%", Impairment { loss: 0.03, ..Impairment::default() }),
        (
            "--loss 3% --burst-length 4",
            Impairment {
                gilbert_elliott: GilbertElliott::bursts(0.03, 4.0),
                ..Impairment::default()
            },
        ),
    ] {
        let lossy = filter(&format!("impair {flags} --seed 5"), &sent).ok();
        let plan = run(
            &mut command(FECWIRE, "plan --read - --latency 200ms --target 3e-3 --json"),
            &lossy,
        )
        .json();
        assert_eq!(
            (plan["packets_per_second"].as_f64().unwrap().round(), plan["bursts"].as_bool()),
            (1000.0, Some(path.loss == 0.0))
        );
        let ratio = residual(&plan, path) / plan["residual_loss"].as_f64().unwrap();
        assert!((0.4..1.6).contains(&ratio), "{ratio}: {plan}");
    }
    run(&mut command(FECWIRE, "plan --read -"), &sent).failed(1, "lost nothing");
}

#[test]
fn the_forecast_is_the_parity_that_the_encoder_sends_and_both_warn_of_a_split() {
    for (media, size, more, is_split) in [
        ("rtp", 1316, "--loss 10%", false),
        ("plain", 1316, "--loss 10%", false),
        ("plain", 1316, "--loss 0.001%", true),
        ("plain", 1316, "--burst 5ms", false),
        ("plain", 1472, "--loss 10%", true),
        ("plain", 1472, "--loss 10% --mtu 9000", false),
        ("rtp", 1428, "--loss 10%", true),
        ("rtp", 1316, "--loss 10% --mtu 576", true),
    ] {
        let case = format!("--media {media} --packet-size {size} {more}");
        let planned = fecwire(&format!("plan --rate {}k --latency 200ms {case} --json", 8 * size));
        assert_eq!(planned.stderr.contains("will be split"), is_split, "{case}");
        let plan = planned.json();
        let count = (4 * plan["k"].as_u64().unwrap() * plan["depth"].as_u64().unwrap()) as usize;
        let bodies = &cut(&packets(8 * count, 188, 0.0), size)[..count];
        let sent = paced(&if media == "rtp" { in_rtp(bodies, SSRC, 0) } else { bodies.into() });
        let flags = plan["encode_flags"].as_str().unwrap();
        let encoded = filter(&format!("encode {FLOW} {flags}"), &pcap::write(&sent));
        assert_eq!(encoded.stderr.contains("is split"), is_split, "{case}");
        let overhead = 100.0 * (pcap::read(&encoded.ok()).1.len() - count) as f64 / count as f64;
        assert!(
            (overhead - plan["overhead_percent"].as_f64().unwrap()).abs() < 1e-9,
            "{case}: {overhead}, {plan}"
        );
    }
}

#[test]
fn split_parity_leaves_as_much_lost_as_forecast() {
    let flags = "--media plain --packet-size 1472 --loss 10% --latency 50ms --target 2% --json";
    let plan = fecwire(&format!("plan --rate 11.776M {flags}")).json();
    let stage = |end: &str| {
        stage_of(&format!("{end} {FLOW} {}", plan[format!("{end}_flags")].as_str().unwrap()))
            .unwrap()
    };
    let sent = paced(&cut(&packets(300_000, 188, 0.0), 1472));
    let path = stage_of("impair --loss 10%").unwrap();
    let stages = [stage("encode"), path, stage("decode")];
    let out = stages.iter().fold(sent.clone(), |frames, stage| through(stage, &frames).0);
    let residual = 1.0 - out.len() as f64 / sent.len() as f64;
    let ratio = residual / plan["residual_loss"].as_f64().unwrap();
    assert!((0.8..1.2).contains(&ratio), "{ratio}: {plan}");
}

#[test]
fn a_capture_gives_the_kind_of_media_and_the_room_for_parity() {
    let plan = |flags: &str, sent| {
        let lossy = pcap::write(&without(sent, |index| index % 25 == 12));
        run(&mut command(FECWIRE, &format!("plan --read - --json {flags}")), &lossy).json()
    };
    let bodies = cut(&packets(14_000, 188, 0.3), 1316);
    let plain = paced(&bodies);
    let seen = plan("", &plain);
    assert_eq!((&seen["media"], &seen["packet_size"]), (&"plain".into(), &1316.into()));
    assert!((3.8..4.2).contains(&seen["loss_percent"].as_f64().unwrap()), "{seen}");
    assert!((995.0..1005.0).contains(&seen["packets_per_second"].as_f64().unwrap()), "{seen}");
    assert_eq!(plan("--loss 8%", &plain)["loss_percent"], 8.0);
    // IPv6 has 20 bytes more of headers.
    let v6 = Shape::to("[ff3e::1]:5000");
    let over_v6 = plain.iter().map(|(time, frame)| (*time, v6.frame(0, &frame[42..]))).collect();
    let tighter = plan("--mtu 1520", &over_v6);
    assert_eq!((&tighter["k"], &tighter["n"]), (&seen["k"], &seen["n"]));
}

#[test]
fn what_cannot_be_had_is_said() {
    fecwire("plan --rate 8M --loss 99% --latency 20ms").failed(1, "raise --latency");
    fecwire("plan --rate 8M --loss 1% --latency 0").failed(1, "raise --latency");
    fecwire("plan --rate 8M --loss 1% --target 0").failed(2, "1e-12");
    fecwire("plan --rate 8M --loss 1% --mtu 60").failed(1, "--mtu");
    fecwire("plan --rate 8 --loss 1%").failed(2, "such as 8M");
    assert_eq!(fecwire("plan --rate 8M --loss 0% --json").json()["residual_loss"], 0.0);
}
