//! `fecwire study`: comparisons, through the real stages on virtual time.

mod layered;
mod layered_check;
mod peers;
mod repair;
mod schemes;
mod slep;
mod swarm;
mod trial;

use std::{
    iter,
    path::PathBuf,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

use anyhow::Result;
pub use trial::{Measured, Trial};

use super::{plot, traffic};
use crate::{
    config::{self, Settings},
    stage::StageConfig,
    stats::Mode,
};

#[derive(Debug, clap::Subcommand)]
pub enum Study {
    /// Reproduce section 9.1 of Chou and others' paper on layered FEC and pseudo-ARQ
    Layered(PlotArgs),
    /// ST 2022-1 against Reed-Solomon at equal delay, under uniform and burst loss
    Schemes(PlotArgs),
    /// Overhead and residual loss of fixed parity, repair on request, --adapt and layers
    Repair(StudyArgs),
    /// Reproduce Figures 6 to 9 of Li and others' paper on peer-assisted repair
    Peers(peers::PeersArgs),
    /// Picture quality against loss, with SLEP and with exact parity (needs ffmpeg)
    Slep(slep::SlepArgs),
    /// Reproduce Figures 7 to 10 of Voulgaris and Harwood's paper, with up to 1,000 nodes
    Swarm(swarm::SwarmStudyArgs),
}

#[derive(Debug, clap::Args)]
pub struct StudyArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Media packets for each measurement
    #[arg(long, value_name = "N", default_value_t = 200_000, value_parser = clap::value_parser!(u32).range(10_000..=100_000_000))]
    packets: u32,
}

#[derive(Debug, clap::Args)]
pub struct PlotArgs {
    #[command(flatten)]
    common: StudyArgs,
    /// Also draw it, as .png or .svg
    #[arg(long, value_name = "FILE", value_parser = plot::parse_path)]
    plot: Option<PathBuf>,
}

impl Study {
    pub fn run(&self) -> Result<()> {
        match self {
            Self::Layered(args) => layered::run(args),
            Self::Schemes(args) => schemes::run(args),
            Self::Repair(args) => repair::run(args),
            Self::Peers(args) => peers::run(args),
            Self::Slep(args) => slep::run(args),
            Self::Swarm(args) => swarm::run(args),
        }
    }
}

/// The stage that these settings make for the lab's channel. Every key file holds the same key.
fn stage(mode: Mode, settings: &Settings) -> Result<StageConfig> {
    let repair = config::repair_config(settings, mode, &|_| Ok(vec![1; 32]))?;
    let flows = [traffic::selector(traffic::CHANNEL)];
    Ok(StageConfig { repair, ..StageConfig::of(&config::profile(settings, mode)?, &flows) })
}

/// Does each job, on all cores, and keeps their order.
fn each<J: Sync, T: Send>(jobs: &[J], work: impl Fn(&J) -> Result<T> + Sync) -> Result<Vec<T>> {
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let work = &work;
    let next = &AtomicUsize::new(0);
    let progress = &indicatif::ProgressBar::new(jobs.len() as u64);
    let mut done: Vec<(usize, Result<T>)> = thread::scope(|scope| {
        let share = move || {
            let indexes = iter::repeat_with(|| next.fetch_add(1, Relaxed));
            let indexes = indexes.take_while(|&index| index < jobs.len());
            Vec::from_iter(indexes.map(|i| (i, work(&jobs[i]))).inspect(|_| progress.inc(1)))
        };
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(share)).collect();
        let shares = threads.into_iter().map(|thread| thread.join());
        shares.flat_map(|share| share.expect("a trial does not panic")).collect()
    });
    progress.finish_and_clear();
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}
