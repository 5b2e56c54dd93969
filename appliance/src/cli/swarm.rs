//! `fecwire swarm`: the flags of a node that repairs its stream from other receivers.

use anyhow::Result;
use clap::{Arg, ArgAction, ArgMatches, Args, parser::ValueSource};

use super::flags;
use crate::config::{
    self, BoxConfig, Destination, FileReader, Key, SWARM_KEYS, SwarmSource, values,
};

#[derive(Debug, Args)]
pub struct SwarmArgs {
    /// The tuner's MPEG-TS, over UDP or RTP: 239.1.1.1:5000, 127.0.0.1:5000. Or a pipe, a file or a
    /// DVR device: /dev/dvb/adapter0/dvr0, or - for standard input
    #[arg(long, aliases = ["listen", "from", "read"])]
    flow: SwarmSource,
    /// Where the repaired stream goes
    #[arg(long, value_name = "ADDR:PORT", value_parser = values::destination)]
    to: Destination,
}

/// The flags that are settings. Those that a box has too are worded for a node.
pub fn swarm_flags() -> Vec<Arg> {
    let flag = |key: Key| {
        let flag = flags::of_key(key);
        let own = |flag: Arg, help: &'static str| flag.help(help).help_heading(None);
        match key {
            Key::PeerListen => {
                own(flag, "Exchange packets with other nodes on this address").required(true)
            }
            Key::RepairKey => {
                own(flag, "A file of at least 16 secret bytes, the same on all nodes")
                    .required(true)
            }
            Key::Join => flag.action(ArgAction::Append).value_delimiter(','),
            Key::Latency => {
                own(flag, "Delay the stream by this long, to repair it").default_value("2s")
            }
            Key::RepairBudget => {
                own(flag, "The share of the stream's rate that all peers together may get")
                    .default_value("100%")
            }
            Key::Memory => {
                flag.help("Memory for held packets; past it, they leave early [default: 768M]")
            }
            Key::TsChecks => flag.help(
                "Measure TR 101 290 errors and the Media Delivery Index [default: with --http]",
            ),
            _ => flag,
        }
    };
    SWARM_KEYS.map(flag).into()
}

impl SwarmArgs {
    pub fn config(&self, matches: &ArgMatches, files: FileReader) -> Result<BoxConfig> {
        let is_default =
            |key: Key| matches.value_source(key.name()) != Some(ValueSource::CommandLine);
        let defaults = config::swarm_defaults();
        let mut settings = flags::read(matches);
        if is_default(Key::Latency) {
            settings.latency = defaults.latency;
        }
        if is_default(Key::RepairBudget) {
            settings.repair_budget = defaults.repair_budget;
        }
        let spell = |name: &str| format!("--{name}");
        config::swarm_config(&self.flow, self.to, &settings, files, &spell)
            .map_err(anyhow::Error::msg)
    }
}
