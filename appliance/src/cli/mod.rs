//! The command line. Its commands, flags, defaults and exit codes are released surface.

mod files;
mod run;
mod stages;
pub mod values;

use std::{io::Write, process::ExitCode};

use anyhow::Result;
use clap::{Parser, Subcommand};
use log::{Level, LevelFilter, error};
use stages::{DecodeArgs, EncodeArgs, ImpairArgs};

use crate::lab::{demo, table2};

/// Repairs packet loss in IPTV streams, with one box at each end of a lossy path
#[derive(Debug, Parser)]
#[command(name = "fecwire", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Add parity beside the media, before the lossy path
    Encode(EncodeArgs),
    /// Rebuild lost media and remove the parity, after the lossy path
    Decode(DecodeArgs),
    /// Be a lossy path, for testing
    Impair(ImpairArgs),
    /// Repair real video over 10% loss, and save a picture of the difference
    Demo(demo::Args),
    /// Reproduce Table 2 of Lois and Sebestyén's paper
    Table2(table2::Args),
}

const BAD_USAGE: u8 = 2;

pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let in_lab = matches!(command, Command::Demo(_) | Command::Table2(_));
    start_log(if in_lab { LevelFilter::Warn } else { LevelFilter::Info });
    let (plan, ports) = match &command {
        Command::Encode(args) => (args.plan(), &args.ports),
        Command::Decode(args) => (args.plan(), &args.ports),
        Command::Impair(args) => (args.plan(), &args.ports),
        Command::Demo(args) => return exit_code(demo::run(args)),
        Command::Table2(args) => return exit_code(table2::run(args)),
    };
    match plan {
        Ok((settings, options)) => exit_code(run::stage(&settings, &options, ports)),
        Err(message) => {
            error!("{message}");
            ExitCode::from(BAD_USAGE)
        }
    }
}

fn exit_code(result: Result<()>) -> ExitCode {
    result
        .inspect_err(|error| error!("{error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// `FECWIRE_LOG=debug` says more.
fn start_log(level: LevelFilter) {
    env_logger::Builder::new()
        .filter_module("fecwire", level)
        .parse_env("FECWIRE_LOG")
        .format(|out, record| match record.level() {
            Level::Error => writeln!(out, "error: {}", record.args()),
            Level::Warn => writeln!(out, "warning: {}", record.args()),
            _ => writeln!(out, "{}", record.args()),
        })
        .init();
}

/// Writes to standard output. A reader that has gone, such as `head`, is no failure.
pub fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
