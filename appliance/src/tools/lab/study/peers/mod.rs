//! Sections 4.2 to 4.5 of Li and others' paper on peer-assisted repair, through the real stages and
//! the real protocol.

mod audience;
mod chart;
mod plan;
mod report;
mod tally;

use std::path::PathBuf;

use anyhow::Result;
use clap::value_parser;

use crate::{
    os::files::print,
    tools::lab::plot::{self, Picture},
};

#[derive(Debug, clap::Args)]
pub struct PeersArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also draw Figures 6 to 9, as .png or .svg
    #[arg(long, value_name = "FILE", value_parser = plot::parse_path)]
    plot: Option<PathBuf>,
    /// Seconds of video for each measurement
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = value_parser!(u32).range(1..=600))]
    seconds: u32,
    /// The largest audience
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(2..=10_000))]
    viewers: u32,
}

pub fn run(args: &PeersArgs) -> Result<()> {
    let results = plan::PeerResults::measure(args.seconds, args.viewers as usize)?;
    print(&if args.json {
        format!("{:#}\n", report::to_json(&results))
    } else {
        report::to_text(&results)
    })?;
    args.plot.as_ref().map_or(Ok(()), |path| chart::PeerChart(&results).save(path))
}
