//! The commands that start a box from flags: `encode`, `decode`, `relay` and `impair`.

use anyhow::{Context, Result, ensure};
use clap::{Arg, ArgMatches, Args, Subcommand};

use super::flags;
use crate::{
    Nanos,
    config::{
        self, BoxConfig, Destination, FileReader, Key,
        KeyGroup::{self, *},
        PortConfig, Settings, values,
    },
    flow::{Channel, FlowSelector, GilbertElliott, Impairment, Impulse, Job, Profile},
    repair::RepairConfig,
    stats::Mode,
};

const FLOW_HELP: &str = "Media to work on; repeat for more. 239.1.1.1:5000, 239.1.0.0/16:5000-5100, \
    [ff3e::1]:5000, SOURCE@GROUP:PORT, rtp://@239.1.1.1:5000, a unicast address, or multicast";

/// The flags of a stage in this mode, and those of its ports.
pub fn box_flags(mode: Mode, ports: KeyGroup) -> Vec<Arg> {
    match mode {
        Mode::Encode => {
            flags::of_groups(&[Flow, Encoder, Server, Secret, ports, General]).collect()
        }
        Mode::Decode => {
            flags::of_groups(&[Decoder, Flow, Client, Server, Secret, ports, General]).collect()
        }
        Mode::Swarm => super::swarm::swarm_flags(),
        Mode::Impair => {
            let scheme =
                flags::of_key(Key::Scheme).help("The kind of parity that goes with --flow");
            let port = flags::of_key(Key::ParityPort).help(
                "Its UDP port, or its offset from the media's [default: +6; +2 for st2022-1]",
            );
            let own = [scheme.hide_possible_values(true), port];
            own.into_iter().chain(flags::of_groups(&[ports, General])).collect()
        }
    }
}

#[derive(Debug, Args)]
pub struct InlineArgs {
    #[arg(long, required = true, num_args = 1.., help = FLOW_HELP)]
    flow: Vec<FlowSelector>,
}

#[derive(Debug, Args)]
pub struct RelayArgs {
    /// Media to listen for; repeat for more. 239.1.1.1:5000, SOURCE@GROUP:PORT, 0.0.0.0:5000
    #[arg(long, required = true, aliases = ["listen", "from"])]
    flow: Vec<FlowSelector>,
    /// Where each --flow goes, in their order. One address with no port takes all, on their own ports
    #[arg(long, required = true, value_name = "ADDR:PORT", value_parser = values::destination)]
    to: Vec<Destination>,
}

#[derive(Debug, Subcommand)]
pub enum RelayCommand {
    /// Send media on with parity beside it
    #[command(args = box_flags(Mode::Encode, KeyGroup::Relay))]
    Encode(RelayArgs),
    /// Send media on with its losses repaired
    #[command(args = box_flags(Mode::Decode, KeyGroup::Relay))]
    Decode(RelayArgs),
}

fn one_direction(
    channels: Vec<Channel>,
    repair: RepairConfig,
    ports: PortConfig,
    settings: &Settings,
) -> Result<BoxConfig> {
    channels.iter().try_for_each(config::check_channel)?;
    Ok(BoxConfig::new(vec![(channels, repair)], ports, settings)?)
}

impl InlineArgs {
    pub fn config(&self, mode: Mode, matches: &ArgMatches, files: FileReader) -> Result<BoxConfig> {
        let settings = &flags::read(matches);
        flags::check_use(matches, settings, mode)?;
        let channels = Channel::sharing(&self.flow, config::profile(settings, mode)?);
        let repair = config::repair_config(settings, mode, files)?;
        one_direction(channels, repair, PortConfig::inline(settings)?, settings)
    }
}

impl RelayArgs {
    pub fn config(&self, mode: Mode, matches: &ArgMatches, files: FileReader) -> Result<BoxConfig> {
        ensure!(
            self.to.len() == self.flow.len() || matches!(self.to[..], [(_, None)]),
            "give one --to for each --flow, or one address with no port for all"
        );
        let settings = &flags::read(matches);
        flags::check_use(matches, settings, mode)?;
        let mut channels = Channel::sharing(&self.flow, config::profile(settings, mode)?);
        let repair = config::repair_config(settings, mode, files)?;
        let pairs = channels.iter_mut().zip(self.to.iter().cycle());
        let routes = pairs.map(|(channel, &to)| config::relay_route(channel, to));
        let ports = PortConfig::relay(routes.collect::<Result<_, _>>()?, settings);
        one_direction(channels, repair, ports, settings)
    }
}

#[derive(Debug, Args)]
pub struct ImpairArgs {
    /// Media to impair, with its parity [default: all UDP]
    #[arg(long, num_args = 1..)]
    flow: Vec<FlowSelector>,
    /// Lose this share of packets, each by itself
    #[arg(long, value_name = "SHARE", default_value = "0%", value_parser = values::share)]
    loss: f64,
    /// Make --loss come in bursts of this mean length (Gilbert-Elliott)
    #[arg(long, value_name = "PACKETS", conflicts_with = "gilbert_elliott", requires = "loss")]
    burst_length: Option<f64>,
    /// The chances to turn bad and to turn good, then of loss when bad [100%] and when good [0%]
    #[arg(long, value_name = "P,R[,BAD[,GOOD]]", value_parser = values::gilbert_elliott)]
    gilbert_elliott: Option<GilbertElliott>,
    /// Lose everything for a time in each period, such as 8ms/2s
    #[arg(long, value_name = "LENGTH/PERIOD", value_parser = values::impulse)]
    impulse: Option<Impulse>,
    /// Delay every packet
    #[arg(long, value_name = "TIME", default_value = "0ms", value_parser = values::nanos)]
    delay: Nanos,
    /// Add up to this much delay, keeping the order
    #[arg(long, value_name = "TIME", default_value = "0ms", value_parser = values::nanos)]
    jitter: Nanos,
    /// Hold back this share of packets, so that others overtake them
    #[arg(long, value_name = "SHARE", default_value = "0%", value_parser = values::share)]
    reorder: f64,
    /// How long --reorder holds a packet back
    #[arg(long, value_name = "TIME", default_value = "5ms", value_parser = values::nanos)]
    reorder_delay: Nanos,
    /// Send this share of packets twice
    #[arg(long, value_name = "SHARE", default_value = "0%", value_parser = values::share)]
    duplicate: f64,
    /// The same seed gives the same faults
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

impl ImpairArgs {
    pub fn config(&self, matches: &ArgMatches) -> Result<BoxConfig> {
        let settings = &flags::read(matches);
        let Self { seed, impulse, delay, jitter, reorder, reorder_delay, duplicate, .. } = *self;
        let Self { mut loss, mut gilbert_elliott, .. } = *self;
        if let Some(length) = self.burst_length {
            let path = GilbertElliott::bursts(loss, length).filter(|_| length >= 1.0);
            let advice = "bursts that short cannot make that loss: raise --burst-length";
            gilbert_elliott = Some(path.context(advice)?);
            loss = 0.0;
        }
        let impairment = Impairment {
            seed,
            loss,
            gilbert_elliott,
            impulse,
            delay,
            jitter,
            reorder,
            reorder_delay,
            duplicate,
        };
        let scheme = settings.scheme;
        let parity_port = config::parity_port(settings)?;
        let profile = Profile { scheme, parity_port, ..Profile::new(Job::Impair(impairment)) };
        let all = [FlowSelector::any()];
        let channels =
            Channel::sharing(if self.flow.is_empty() { &all } else { &self.flow }, profile);
        one_direction(channels, RepairConfig::default(), PortConfig::inline(settings)?, settings)
    }
}
