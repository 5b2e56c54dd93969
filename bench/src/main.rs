use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::{Parser, Subcommand};
use fecwire::{os::files::print, tools::lab::plot};
use fecwire_bench::{codec, engine, line_rate, slep, swarm};
use fecwire_codec::Kernel;

/// Measures fecwire beside its peers, on this machine
#[derive(Parser)]
#[command(version)]
struct BenchCli {
    #[command(subcommand)]
    command: Benchmark,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    /// Measure for a tenth of the time: enough to see that it works
    #[arg(long, global = true)]
    quick: bool,
}

#[derive(Subcommand)]
enum Benchmark {
    /// The block code on one core, against ISA-L and two Rust crates
    Codec {
        /// The kernel to measure [default: the fastest]
        #[arg(long)]
        kernel: Option<Kernel>,
        /// Also draw the results, as .png or .svg
        #[arg(long, value_name = "FILE", value_parser = plot::parse_path)]
        plot: Option<PathBuf>,
    },
    /// The stages, from frames in to frames out, with no I/O
    Engine,
    /// SLEP on one core, against exact parity on the same H.264 (needs ffmpeg)
    Slep {
        /// The video to encode [default: a test picture]
        #[arg(long, value_name = "FILE")]
        video: Option<PathBuf>,
    },
    /// Live boxes on veth, against a bare forwarder, GStreamer and SRT (needs root)
    LineRate {
        /// Channels that share the traffic. With more than one, GStreamer and SRT are left out
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=16_384))]
        flows: u16,
    },
    /// Nodes of a swarm on loopback, each with a 40 Mbit/s multiplex
    Swarm,
}

fn run(cli: BenchCli) -> Result<()> {
    if cfg!(debug_assertions) {
        eprintln!("warning: this is not a release build, so its figures mean little");
    }
    let effort = if cli.quick { 0.1 } else { 1.0 };
    let report = match cli.command {
        Benchmark::Codec { kernel, plot } => {
            codec::run(kernel.unwrap_or_default(), plot.as_deref(), effort)
        }
        Benchmark::Engine => engine::run(effort),
        Benchmark::Slep { video } => slep::run(video.as_deref(), effort),
        Benchmark::LineRate { flows } => line_rate::run(flows, effort),
        Benchmark::Swarm => swarm::run(effort),
    }?;
    print(&if cli.json { format!("{:#}\n", report.json) } else { report.text })
}

fn main() -> ExitCode {
    let result = run(BenchCli::parse()).inspect_err(|error| eprintln!("error: {error:#}"));
    result.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
