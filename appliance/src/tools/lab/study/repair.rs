//! What each way of getting parity costs, and what it leaves lost.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::Result;
use serde_json::json;

use super::{Measured, StudyArgs, Trial, stage};
use crate::{
    MILLISECOND,
    config::Settings,
    driver::sim::Leg,
    flow::Impairment,
    layers::LayerSizes,
    os::files::print,
    stats::{Mode, table},
};

const LOSSES: [f64; 3] = [0.0, 0.02, 0.1];

const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1)), 7000);

struct RepairMethod {
    name: &'static str,
    /// The encoder and the decoder each use the settings that are for them.
    settings: Settings,
    /// Whether the round trip is 40 ms and loses like the path. Otherwise it is 2 ms and clean.
    is_far: bool,
}

fn methods() -> Vec<RepairMethod> {
    let method = |name, settings| RepairMethod { name, settings, is_far: false };
    let fixed = |n| Settings { n, ..Settings::default() };
    let on_request = Settings {
        repair_listen: Some(SERVER),
        repair_from: Some(SERVER),
        repair_key: Some("key".into()),
        repair_budget: 0.25,
        ..fixed(42)
    };
    let sizes = LayerSizes(vec![vec![1, 1, 2, 2, 4, 4, 6], vec![4, 4], vec![8]]);
    let layered = Settings { layers: Some(sizes), ..Settings::default() };
    vec![
        method("fixed (40,54)", fixed(54)),
        method("fixed (40,60)", fixed(60)),
        method("(40,42), on request", on_request.clone()),
        RepairMethod { is_far: true, ..method("the same, 40 ms and lossy", on_request.clone()) },
        method("--adapt 41..60", Settings { adapt: Some(41..=60), ..on_request }),
        method("layers, leaves take 2 s", layered.clone()),
        method("layers, fast leave", Settings { leave_latency: 0, ..layered }),
    ]
}

fn measure(method: &RepairMethod, loss: f64, packets: u32) -> Result<Measured> {
    let delay = if method.is_far { 20 * MILLISECOND } else { MILLISECOND };
    let leg = Leg {
        path: Impairment { loss, delay, seed: 1, ..Impairment::default() },
        decoder: stage(Mode::Decode, &Settings { repair_listen: None, ..method.settings.clone() })?,
        return_loss: if method.is_far { loss } else { 0.0 },
        return_delay: delay,
        leave_latency: method.settings.leave_latency,
    };
    let mut trial = Trial::new(&stage(Mode::Encode, &method.settings)?, vec![leg]);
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
