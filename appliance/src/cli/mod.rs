//! The command line. Users depend on its commands, flags, defaults and exit codes, so those may be
//! added to but not changed.

mod flags;
mod manual;
mod stages;
mod swarm;

use std::{io::Write, path::PathBuf, process::ExitCode};

use anyhow::{Result, bail};
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use log::{Level, LevelFilter, error};
use stages::{ImpairArgs, InlineArgs, RelayCommand, box_flags};

use crate::{
    config::{self, BoxConfig, FileReader, KeyGroup},
    daemon,
    driver::xdp,
    os::files::print,
    stats::Mode,
    tools::{
        detach, doctor, inspect,
        lab::{demo, study, table2},
        plan, status,
    },
};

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
    #[command(args = box_flags(Mode::Encode, KeyGroup::Inline))]
    Encode(InlineArgs),
    /// Rebuild lost media and remove the parity, after the lossy path
    #[command(args = box_flags(Mode::Decode, KeyGroup::Inline))]
    Decode(InlineArgs),
    /// Do either on ordinary UDP sockets, with no root and one NIC
    #[command(subcommand)]
    Relay(RelayCommand),
    /// Repair a broadcast from other receivers of it, with no encoder and no root
    #[command(args = swarm::swarm_flags())]
    Swarm(swarm::SwarmArgs),
    /// Run a box from a config file. SIGHUP reloads it
    Run {
        /// The config file, in TOML
        file: PathBuf,
    },
    /// Check a config file, on any machine
    Check {
        /// The config file, in TOML
        file: PathBuf,
    },
    /// Show what a running box is doing
    Status(status::StatusArgs),
    /// Find the cheapest K, N and depth for a path
    Plan(plan::PlanArgs),
    /// Check that this machine and two ports are ready, and say what to fix
    Doctor(doctor::DoctorArgs),
    /// Take fecwire's XDP program off these ports, where a box leaves it when it ends
    Detach(detach::DetachArgs),
    /// List the flows in a capture or on a port, with their loss and FEC
    Inspect(inspect::InspectArgs),
    /// Be a lossy path, for testing
    #[command(args = box_flags(Mode::Impair, KeyGroup::Inline))]
    Impair(ImpairArgs),
    /// Repair real video over 10% loss, and save a picture of the difference
    Demo(demo::DemoArgs),
    /// Reproduce Table 2 of Lois and Sebestyén's paper
    Table2(table2::Table2Args),
    /// Compare ways of protecting a stream
    #[command(subcommand)]
    Study(study::Study),
    /// Write man pages and shell completions to a folder
    #[command(hide = true)]
    Manual { folder: PathBuf },
    /// Read a config's files for the box that started this
    #[command(hide = true)]
    ReadConfig { file: PathBuf },
    /// Switch ports off and on for the box that started this
    #[command(hide = true)]
    FollowLinks { from: String, to: String },
}

const BAD_USAGE: u8 = 2;

impl Command {
    /// The box that the command starts. `matches` are what the command was parsed from.
    fn box_config(&self, mut matches: &ArgMatches, files: FileReader) -> Result<BoxConfig> {
        while let Some((_, inner)) = matches.subcommand() {
            matches = inner;
        }
        match self {
            Self::Encode(args) => args.config(Mode::Encode, matches, files),
            Self::Decode(args) => args.config(Mode::Decode, matches, files),
            Self::Relay(RelayCommand::Encode(args)) => args.config(Mode::Encode, matches, files),
            Self::Relay(RelayCommand::Decode(args)) => args.config(Mode::Decode, matches, files),
            Self::Swarm(args) => args.config(matches, files),
            Self::Impair(args) => args.config(matches),
            _ => bail!("that is no stage"),
        }
    }
}

/// The stage that a command such as `encode --flow multicast` runs. Every key file holds the same.
pub fn stage_of(command: &str) -> Result<crate::stage::StageConfig> {
    let words = ["fecwire"]
        .into_iter()
        .chain(command.split_whitespace())
        .chain(["--in", "a", "--out", "b"]);
    let matches = Cli::command().try_get_matches_from(words)?;
    let command = Cli::from_arg_matches(&matches)?.command;
    Ok(command.box_config(&matches, &|_| Ok(vec![1; 32]))?.directions.remove(0))
}

/// All commands and their flags.
pub fn command() -> clap::Command {
    Cli::command()
}

pub fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    let command = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command;
    let in_lab = matches!(command, Command::Demo(_) | Command::Table2(_));
    start_log(if in_lab { LevelFilter::Warn } else { LevelFilter::Info });
    let outcome = match &command {
        Command::Run { file } => Ok(daemon::run_config_file(file)),
        Command::Check { file } => {
            Ok(config::check(file).map_err(anyhow::Error::msg).and_then(|summary| print(&summary)))
        }
        Command::Plan(args) => args.check().map_err(anyhow::Error::msg).map(|()| plan::run(args)),
        Command::Status(args) => Ok(status::run(args)),
        Command::Doctor(args) => Ok(doctor::run(args)),
        Command::Detach(args) => Ok(detach::run(args)),
        Command::FollowLinks { from, to } => Ok(xdp::follow_links(from, to)),
        Command::Inspect(args) => Ok(inspect::run(args)),
        Command::Demo(args) => Ok(demo::run(args)),
        Command::Table2(args) => Ok(table2::run(args)),
        Command::Study(study) => Ok(study.run()),
        Command::Manual { folder } => Ok(manual::write(folder)),
        Command::ReadConfig { file } => Ok(daemon::serve_files(file)),
        Command::Encode(_)
        | Command::Decode(_)
        | Command::Relay(_)
        | Command::Swarm(_)
        | Command::Impair(_) => {
            command.box_config(&matches, &config::read_file).map(|config| daemon::run(config, None))
        }
    };
    outcome.map_or_else(
        |message| {
            error!("{message}");
            ExitCode::from(BAD_USAGE)
        },
        exit_code,
    )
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
