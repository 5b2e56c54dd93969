//! What each way of getting parity costs, and what it leaves lost.

use anyhow::Result;
use serde_json::json;

use super::{Args, Measured, Trial};
use crate::{
    MILLISECOND, SECOND,
    cli::{print, stage_of},
    lab::{network::Leg, traffic::CHANNEL},
    report::table,
    stage::Impairment,
};

const LOSSES: [f64; 3] = [0.0, 0.02, 0.1];

const SERVE: &str = "--repair-listen 10.0.0.1:7000 --repair-key key --repair-budget 25%";
const ASK: &str = "--repair-from 10.0.0.1:7000 --repair-key key";
const LAYERS: &str = "--layers 1,1,2,2,4,4,6/4,4/8";

struct Way {
    name: &'static str,
    encode: String,
    decode: String,
    /// Whether the round trip is 40 ms and loses like the path. Otherwise it is 2 ms and clean.
    is_far: bool,
    /// Whether a leave takes 2 s, and not no time.
    leaves_slowly: bool,
}

fn ways() -> Vec<Way> {
    let way = |name, encode: String, decode: &str| Way {
        name,
        encode,
        decode: decode.into(),
        is_far: false,
        leaves_slowly: false,
    };
    vec![
        way("fixed (40,54)", "-n 54".into(), ""),
        way("fixed (40,60)", "-n 60".into(), ""),
        way("(40,42), on request", format!("-n 42 {SERVE}"), ASK),
        Way { is_far: true, ..way("the same, 40 ms and lossy", format!("-n 42 {SERVE}"), ASK) },
        way("--adapt 41..60", format!("--adapt 41..60 {SERVE}"), ASK),
        Way { leaves_slowly: true, ..way("layers, leaves take 2 s", LAYERS.into(), LAYERS) },
        way("layers, fast leave", LAYERS.into(), &format!("{LAYERS} --leave-latency 0")),
    ]
}

fn measure(way: &Way, loss: f64, packets: u32) -> Result<Measured> {
    let delay = if way.is_far { 20 * MILLISECOND } else { MILLISECOND };
    let leg = Leg {
        path: Impairment { loss, delay, seed: 1, ..Impairment::default() },
        decoder: stage_of(&format!("decode --flow {CHANNEL} {}", way.decode))?,
        return_loss: if way.is_far { loss } else { 0.0 },
        return_delay: delay,
        leave_latency: if way.leaves_slowly { 2 * SECOND } else { 0 },
    };
    let mut trial =
        Trial::new(&stage_of(&format!("encode --flow {CHANNEL} {}", way.encode))?, vec![leg]);
    trial.send(8000);
    Ok(trial.measure(packets)?[0])
}

pub fn run(&Args { json, packets }: &Args) -> Result<()> {
    let ways = ways();
    let jobs: Vec<(&Way, f64)> =
        ways.iter().flat_map(|way| LOSSES.map(|loss| (way, loss))).collect();
    let results = super::each(&jobs, |&(way, loss)| measure(way, loss, packets))?;
    if json {
        let rows = jobs.iter().zip(&results).map(|((way, loss), result)| json!({ "mode": way.name, "loss": loss, "overhead": result.overhead, "residual_loss": result.residual_loss }));
        return print(&format!(
            "{:#}\n",
            json!({ "packets": packets, "rows": rows.collect::<Vec<_>>() })
        ));
    }
    let titles = LOSSES
        .iter()
        .flat_map(|loss| [format!("at {}% loss: parity", 100.0 * loss), "lost".into()]);
    let mut rows = vec![["mode".to_owned()].into_iter().chain(titles).collect()];
    for (way, results) in ways.iter().zip(results.chunks(LOSSES.len())) {
        let cells = results.iter().flat_map(|result| {
            [format!("{:.1}%", 100.0 * result.overhead), result.lost.to_string()]
        });
        rows.push([way.name.to_owned()].into_iter().chain(cells).collect());
    }
    print(&format!(
        "{packets} packets at 1,000 a second, after 8 s to settle. Loss is uniform, and --latency is 500 ms.\n\n{}",
        table(&rows)
    ))
}
