//! Figures 7 to 10 of Voulgaris and Harwood's BooSTER, from the code that `fecwire swarm` runs.

mod chart;
mod trial;

use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;
use serde_json::json;
use trial::{DAMAGED, RATE, SwarmResult, SwarmSetup};

use crate::{
    SECOND,
    monitor::percent,
    os::files::print,
    stats::{table, titled_table},
    tools::lab::plot::{self, Picture},
};

const PULL_TIMEOUTS: [u64; 4] = [100, 200, 400, 800];
const VIEWER_TIMEOUTS: [u64; 7] = [500, 1000, 1500, 2000, 2500, 3000, 5000];
const LOSSES: [f64; 4] = [0.02, 0.1, 0.2, 0.3];

/// The paper's upload for repair and for its overlay, in bytes a second.
const PAPER_UPLOAD: f64 = 5000.0;
const PAPER_OVERLAY: f64 = 80.0;

#[derive(Debug, clap::Args)]
pub struct SwarmStudyArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also draw it, as .png or .svg
    #[arg(long, value_name = "FILE", value_parser = plot::parse_path)]
    plot: Option<PathBuf>,
    /// Nodes in the largest run. Figures 8 to 10 have a fifth as many, and Figure 7 a fiftieth
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u16).range(4..=5000))]
    nodes: u16,
}

#[derive(Debug, Serialize)]
struct SwarmFigures {
    /// The defaults, with all the nodes.
    largest: SwarmResult,
    /// By pull timeout, then viewer timeout, then loss.
    figure_7: Vec<SwarmResult>,
    figure_8: Vec<SwarmResult>,
    figure_9: Vec<SwarmResult>,
    figure_10: Vec<SwarmResult>,
}

fn measure(nodes: usize) -> Result<SwarmFigures> {
    let largest = SwarmSetup {
        nodes,
        loss: None,
        viewer_timeout_ms: 2000,
        pull_timeout_ms: 200,
        message_loss: 0.0,
    };
    let mixed = SwarmSetup { nodes: (nodes / 5).max(4), ..largest };
    let mut setups = vec![largest];
    setups.extend(
        [500, 1000, 2000, 5000].map(|viewer_timeout_ms| SwarmSetup { viewer_timeout_ms, ..mixed }),
    );
    setups.extend(PULL_TIMEOUTS.map(|pull_timeout_ms| SwarmSetup { pull_timeout_ms, ..mixed }));
    let lossy = |message_loss| SwarmSetup { message_loss, pull_timeout_ms: 500, ..mixed };
    setups.extend([0.01, 0.02, 0.05, 0.1].map(lossy));
    let fixed = SwarmSetup { nodes: (nodes / 50).max(2), ..largest };
    for pull_timeout_ms in PULL_TIMEOUTS {
        for viewer_timeout_ms in VIEWER_TIMEOUTS {
            let timed = SwarmSetup { pull_timeout_ms, viewer_timeout_ms, ..fixed };
            setups.extend(LOSSES.map(|loss| SwarmSetup { loss: Some(loss), ..timed }));
        }
    }
    let mut results = super::each(&setups, |setup| Ok(trial::measure(setup)))?;
    let largest = results.remove(0);
    let [figure_8, figure_9, figure_10] = [(); 3].map(|()| results.drain(..4).collect());
    Ok(SwarmFigures { largest, figure_7: results, figure_8, figure_9, figure_10 })
}

impl SwarmFigures {
    fn wrong_packets(&self) -> u64 {
        let figures = [&self.figure_7, &self.figure_8, &self.figure_9, &self.figure_10];
        figures.into_iter().flatten().chain([&self.largest]).map(|run| run.wrong_packets).sum()
    }

    fn figure_7_table(&self) -> String {
        let viewers = VIEWER_TIMEOUTS.map(|timeout| format!("{} s", timeout as f64 / 1e3));
        let mut rows = vec![[&["pull timeout".into(), "before".into()][..], &viewers].concat()];
        for runs in self.figure_7.chunks(VIEWER_TIMEOUTS.len() * LOSSES.len()) {
            for first in 0..LOSSES.len() {
                let SwarmResult { setup, mean, .. } = &runs[first];
                let mut row =
                    vec![format!("{} ms", setup.pull_timeout_ms), percent(mean.missing_before)];
                let across = runs[first..].iter().step_by(LOSSES.len());
                row.extend(across.map(|run| percent(run.mean.missing_after)));
                rows.push(row);
            }
        }
        table(&rows)
    }

    fn mixed_table(&self) -> String {
        let figures = [("8", &self.figure_8), ("9", &self.figure_9), ("10", &self.figure_10)];
        let runs =
            figures.into_iter().flat_map(|(name, runs)| runs.iter().map(move |run| (name, run)));
        let row = |(figure, SwarmResult { setup, mean, whole_nodes, .. }): (&str, &SwarmResult)| {
            [
                figure.into(),
                setup.nodes.to_string(),
                format!("{} s", setup.viewer_timeout_ms as f64 / 1e3),
                format!("{} ms", setup.pull_timeout_ms),
                format!("{}%", 100.0 * setup.message_loss),
                percent(mean.missing_before),
                percent(mean.missing_after),
                format!("{:.1}%", 100.0 * whole_nodes),
                format!("{:.1}", mean.upload_bytes_per_second / 1e3),
            ]
        };
        let titles = "figure|nodes|viewer|pull|messages lost|before|after|nodes whole|upload KB/s";
        titled_table(titles, runs.chain([("-", &self.largest)]).map(row))
    }

    fn text(&self) -> String {
        let SwarmResult { setup, mean, overlay_bytes_per_second, .. } = &self.largest;
        format!(
            "{}\n\n\
             Figure 7: packets missing after each viewer timeout, when all {} tuners lose alike.\n\n{}\n\
             Figures 8 to 10: the tuners lose from 0.01% to 30%.\n\n{}\n\
             With {} nodes, a node uploads {:.1} KB/s, of which {:.1} are the lost packets themselves. \
             The paper has {} KB/s.\n\
             The overlay takes {overlay_bytes_per_second:.0} B/s with all headers. \
             The paper has {PAPER_OVERLAY} B/s for the links alone.\n\
             Wrong packets, in all runs: {}.\n",
            models().join("\n"),
            self.figure_7[0].setup.nodes,
            self.figure_7_table(),
            self.mixed_table(),
            setup.nodes,
            mean.upload_bytes_per_second / 1e3,
            mean.missing_before * RATE as f64 / 8e3,
            PAPER_UPLOAD / 1e3,
            self.wrong_packets(),
        )
    }
}

/// What stands in for the paper's recordings and its matrix of latencies.
fn models() -> [String; 4] {
    [
        format!(
            "Stream: one programme of {:.1} Mbit/s with audio and tables, and 1 to 109 video packets between PCRs.",
            RATE as f64 / 1e6
        ),
        format!(
            "Loss: for {} s, at each tuner by itself. A burst of n packets has a chance in proportion to 1/n², up to 2,000.",
            DAMAGED / SECOND
        ),
        "Network: nodes at random in a square, with round trips of 10 to 470 ms, 180 ms on average.".into(),
        "In Figures 8 to 10, half of the nodes hear a second transmitter with the same ids, PCRs and audio.".into(),
    ]
}

pub fn run(args: &SwarmStudyArgs) -> Result<()> {
    let figures = measure(args.nodes.into())?;
    if let Some(path) = &args.plot {
        figures.save(path)?;
    }
    if !args.json {
        return print(&figures.text());
    }
    let mut report = json!(figures);
    report["models"] = json!(models());
    report["stream_bits_per_second"] = json!(RATE);
    report["wrong_packets"] = json!(figures.wrong_packets());
    report["paper"] = json!({ "upload_bytes_per_second": PAPER_UPLOAD, "overlay_bytes_per_second": PAPER_OVERLAY });
    print(&format!("{report:#}\n"))
}
