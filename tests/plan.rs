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
    MS, pcap,
    process::{FECWIRE, command, fecwire, filter, run},
    rig::FLOW,
    stream::Stream,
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
fn what_cannot_be_had_is_said() {
    fecwire("plan --rate 8M --loss 99% --latency 20ms").failed(1, "raise --latency");
    fecwire("plan --rate 8M --loss 1% --latency 0").failed(1, "raise --latency");
    fecwire("plan --rate 8M --loss 1% --target 0").failed(2, "1e-12");
    fecwire("plan --rate 8 --loss 1%").failed(2, "such as 8M");
    assert_eq!(fecwire("plan --rate 8M --loss 0% --json").json()["residual_loss"], 0.0);
}
