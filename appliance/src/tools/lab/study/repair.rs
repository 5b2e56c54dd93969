//! What each way of getting parity costs, and what it leaves lost.

use anyhow::Result;
use serde_json::json;

use super::{Measured, StudyArgs, Trial};
use crate::{
    MILLISECOND, SECOND, cli::stage_of, driver::sim::Leg, flow::Impairment, os::files::print,
    stats::table, tools::lab::traffic::CHANNEL,
};

const LOSSES: [f64; 3] = [0.0, 0.02, 0.1];

const SERVE: &str = "--repair-listen 10.0.0.1:7000 --repair-key key --repair-budget 25%";
const ASK: &str = "--repair-from 10.0.0.1:7000 --repair-key key";
const LAYERS: &str = "--layers 1,1,2,2,4,4,6/4,4/8";

struct RepairMethod {
    name: &'static str,
    encode: String,
    decode: String,
    /// Whether the round trip is 40 ms and loses like the path. Otherwise it is 2 ms and clean.
    is_far: bool,
    /// Whether a leave takes 2 s, and not no time.
    leaves_slowly: bool,
}

fn methods() -> Vec<RepairMethod> {
    let method = |name, encode: String, decode: &str| RepairMethod {
        name,
        encode,
        decode: decode.into(),
        is_far: false,
        leaves_slowly: false,
    };
    vec![
        method("fixed (40,54)", "-n 54".into(), ""),
        method("fixed (40,60)", "-n 60".into(), ""),
        method("(40,42), on request", format!("-n 42 {SERVE}"), ASK),
        RepairMethod {
            is_far: true,
            ..method("the same, 40 ms and lossy", format!("-n 42 {SERVE}"), ASK)
        },
        method("--adapt 41..60", format!("--adapt 41..60 {SERVE}"), ASK),
        RepairMethod {
            leaves_slowly: true,
            ..method("layers, leaves take 2 s", LAYERS.into(), LAYERS)
        },
        method("layers, fast leave", LAYERS.into(), &format!("{LAYERS} --leave-latency 0")),
    ]
}

fn measure(method: &RepairMethod, loss: f64, packets: u32) -> Result<Measured> {
    let delay = if method.is_far { 20 * MILLISECOND } else { MILLISECOND };
    let leg = Leg {
        path: Impairment { loss, delay, seed: 1, ..Impairment::default() },
        decoder: stage_of(&format!("decode --flow {CHANNEL} {}", method.decode))?,
        return_loss: if method.is_far { loss } else { 0.0 },
        return_delay: delay,
        leave_latency: if method.leaves_slowly { 2 * SECOND } else { 0 },
    };
    let mut trial =
        Trial::new(&stage_of(&format!("encode --flow {CHANNEL} {}", method.encode))?, vec![leg]);
    trial.send(8000);
    Ok(trial.measure(packets)?[0])
}

pub fn run(&StudyArgs { json, packets }: &StudyArgs) -> Result<()> {
    let methods = methods();
    let jobs: Vec<(&RepairMethod, f64)> =
        methods.iter().flat_map(|method| LOSSES.map(|loss| (method, loss))).collect();
    let results = super::each(&jobs, |&(method, loss)| measure(method, loss, packets))?;
    if json {
        let rows = jobs.iter().zip(&results).map(|((method, loss), result)| json!({ "mode": method.name, "loss": loss, "overhead": result.overhead, "residual_loss": result.residual_loss }));
        return print(&format!(
            "{:#}\n",
            json!({ "packets": packets, "rows": rows.collect::<Vec<_>>() })
        ));
    }
    let titles = LOSSES
        .iter()
        .flat_map(|loss| [format!("at {}% loss: parity", 100.0 * loss), "lost".into()]);
    let mut rows = vec![["mode".to_owned()].into_iter().chain(titles).collect()];
    for (method, results) in methods.iter().zip(results.chunks(LOSSES.len())) {
        let cells = results.iter().flat_map(|result| {
            [format!("{:.1}%", 100.0 * result.overhead), result.lost.to_string()]
        });
        rows.push([method.name.to_owned()].into_iter().chain(cells).collect());
    }
    print(&format!(
        "{packets} packets at 1,000 a second, after 8 s to settle. Loss is uniform, and --latency is 500 ms.\n\n{}",
        table(&rows)
    ))
}
