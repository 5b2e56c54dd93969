//! `fecwire table2`: the paper's Table 2, measured through the real stages.

mod chart;
mod measure;

use std::{
    path::PathBuf,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use measure::{ArrivalLog, Table2Trial};
use serde::Serialize;
use serde_json::json;

use super::plot::{self, Picture};
use crate::{
    os::files::print,
    stats::{
        theory::{self, Z},
        titled_table,
    },
};

const LOSS: f64 = 0.1;

/// K, N and the paper's percentage: its 16 rows, then its claim that a codeword near 255 with 20%
/// parity has all packets corrected.
#[rustfmt::skip]
const PAPER: [(usize, usize, f64); 17] = [
    (10, 12, 11.2), (10, 14, 0.9), (10, 16, 0.0),
    (20, 22, 37.7), (20, 24, 8.5), (20, 26, 1.2), (20, 28, 0.1), (20, 30, 0.0),
    (40, 44, 45.0), (40, 46, 17.2), (40, 48, 4.8), (40, 50, 1.0),
    (40, 52, 0.2), (40, 54, 0.0), (40, 56, 0.0), (40, 58, 0.0),
    (212, 255, 0.0),
];

#[derive(Debug, clap::Args)]
pub struct Table2Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Run through live AF_XDP boxes in network namespaces (needs root)
    #[arg(long)]
    live: bool,
    /// Also draw the table, as .png or .svg
    #[arg(long, value_name = "FILE", value_parser = plot::parse_path)]
    plot: Option<PathBuf>,
    /// Blocks for each row [default: enough for ±0.4 points, or ±1 with --live]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    blocks: Option<u32>,
    /// The same seed gives the same losses
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

/// Intervals are at 95% confidence.
#[derive(Debug, Serialize)]
struct Table2Row {
    k: usize,
    n: usize,
    blocks: usize,
    paper_percent: f64,
    block_failure_percent: f64,
    block_failure_interval_percent: [f64; 2],
    block_failure_theory_percent: f64,
    residual_loss_percent: f64,
    residual_loss_interval_percent: [f64; 2],
    residual_loss_theory_percent: f64,
    verified_packets: u64,
}

impl Table2Row {
    fn new(
        Table2Trial { k, n, blocks, .. }: Table2Trial,
        paper_percent: f64,
        tally: &ArrivalLog,
    ) -> Self {
        let trials = blocks as f64;
        let percent = |share: f64| 100.0 * share;
        let losses =
            || tally.losses_by_block().filter(|&lost| lost > 0).map(|lost| lost as f64 / k as f64);
        let failures = losses().count() as f64;
        let sum = losses().fold(0.0, |sum, share| sum + share);
        // Packets stay lost a block at a time. Their interval is therefore that of the failed
        // blocks, times the share of a block that a failure costs. That share is a mean weighted by
        // size, or comes from theory if no block failed.
        let cost = match failures {
            0.0 => theory::residual_loss(k, n, LOSS) / theory::block_failure(k, n, LOSS),
            _ => losses().map(|share| share * share).sum::<f64>() / sum,
        };
        Self {
            k,
            n,
            blocks,
            paper_percent,
            block_failure_percent: percent(failures / trials),
            block_failure_interval_percent: theory::wilson(failures, trials).map(percent),
            block_failure_theory_percent: percent(theory::block_failure(k, n, LOSS)),
            residual_loss_percent: percent(sum / trials),
            residual_loss_interval_percent: theory::wilson(sum / cost, trials)
                .map(|b| percent(b * cost)),
            residual_loss_theory_percent: percent(theory::residual_loss(k, n, LOSS)),
            verified_packets: tally.verified(),
        }
    }
}

pub fn run(args: &Table2Args) -> Result<()> {
    let (precision, least_packets) = if args.live { (0.01, 40_000) } else { (0.004, 400_000) };
    let trials = PAPER.map(|(k, n, _)| {
        let failure = theory::block_failure(k, n, LOSS);
        let enough = (failure * (1.0 - failure) * (Z / precision).powi(2)) as usize;
        let blocks = args.blocks.map_or(enough.max(least_packets / k), |blocks| blocks as usize);
        Table2Trial { k, n, blocks, loss: LOSS, seed: args.seed ^ ((k * 256 + n) as u64) << 32 }
    });
    let progress = ProgressBar::new(trials.iter().map(|trial| u64::from(trial.packets())).sum())
        .with_style(ProgressStyle::with_template(
            "{wide_bar} {human_pos} of {human_len} packets, {eta} left",
        )?);

    let next = AtomicUsize::new(0);
    let work = || -> Result<Vec<Table2Row>> {
        let indexes =
            std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&i| i < PAPER.len());
        let measure = if args.live { Table2Trial::live } else { Table2Trial::in_memory };
        indexes
            .map(|i| Ok(Table2Row::new(trials[i], PAPER[i].2, &measure(trials[i], &progress)?)))
            .collect()
    };
    let threads =
        if args.live { 1 } else { thread::available_parallelism().map_or(1, usize::from) };
    let shares: Result<Vec<Vec<Table2Row>>> = thread::scope(|scope| {
        let threads: Vec<_> = (0..threads.min(PAPER.len())).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().expect("a row does not panic")).collect()
    });
    progress.finish_and_clear();
    let mut rows: Vec<Table2Row> = shares?.into_iter().flatten().collect();
    rows.sort_by_key(|row| (row.k, row.n));

    if args.json {
        let report = json!({ "loss_percent": 100.0 * LOSS, "live": args.live, "seed": args.seed, "rows": rows });
        print(&format!("{report:#}\n"))?;
    } else {
        print(&text(&rows, args.live))?;
    }
    args.plot.as_ref().map_or(Ok(()), |path| chart::Table2Chart(&rows).save(path))
}

fn text(rows: &[Table2Row], live: bool) -> String {
    let titles =
        "K|N|blocks|paper|failed blocks|95% interval|theory|lost packets|95% interval|theory";
    let cells = rows.iter().map(|row| {
        let [low, high] = row.block_failure_interval_percent;
        let [least, most] = row.residual_loss_interval_percent;
        vec![
            row.k.to_string(),
            row.n.to_string(),
            row.blocks.to_string(),
            format!("{:.1}%", row.paper_percent),
            format!("{:.2}%", row.block_failure_percent),
            format!("{low:.2}-{high:.2}"),
            format!("{:.2}%", row.block_failure_theory_percent),
            format!("{:.3}%", row.residual_loss_percent),
            format!("{least:.3}-{most:.3}"),
            format!("{:.3}%", row.residual_loss_theory_percent),
        ]
    });
    format!(
        "Table 2 of Lois and Sebestyén: 10% uniform loss, {}.\n\n{}\n\
         All {} packets that came out were right, byte for byte.\n\
         The paper's figures match the share of blocks that fail, not of packets that stay lost.\n\
         The last row is its claim for codewords near 255 with 20% parity.\n",
        if live { "through live AF_XDP boxes" } else { "on the in-memory wire" },
        titled_table(titles, cells),
        indicatif::HumanCount(rows.iter().map(|row| row.verified_packets).sum()),
    )
}
