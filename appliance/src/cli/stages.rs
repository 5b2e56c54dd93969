//! The flags of `encode`, `decode`, `impair` and `relay`, and the setups that they make.

use clap::{Args, Subcommand};

use crate::{
    Nanos,
    config::{
        BoxConfig, FileReader, PortConfig, box_config as setup,
        box_config::Destination,
        box_flags::{Asking, General, Inline, Relaying, Secret, Serving},
        flow_flags::{Decoding, Encoding, SchemeArg, Shared},
        values,
    },
    flow::{Channel, FlowSelector, GilbertElliott, Impairment, Impulse, Job, ParityPort, Profile},
    repair::Role,
};

const FLOW_HELP: &str = "Media to work on; repeat for more. 239.1.1.1:5000, 239.1.0.0/16:5000-5100, \
    [ff3e::1]:5000, SOURCE@GROUP:PORT, rtp://@239.1.1.1:5000, a unicast address, or multicast";

/// One end of a path.
pub trait End: Args {
    /// `reads` says whether the input is a capture.
    fn prepare(
        &self,
        general: &General,
        reads: bool,
        files: FileReader,
    ) -> Result<(Profile, Option<Role>), String>;
}

#[derive(Debug, Args)]
pub struct Encode {
    #[command(flatten)]
    shared: Shared,
    #[command(flatten)]
    encoding: Encoding,
    #[command(flatten)]
    serving: Serving,
    #[command(flatten)]
    secret: Secret,
}

#[derive(Debug, Args)]
pub struct Decode {
    #[command(flatten)]
    decoding: Decoding,
    #[command(flatten)]
    shared: Shared,
    #[command(flatten)]
    asking: Asking,
    #[command(flatten)]
    secret: Secret,
}

impl End for Encode {
    fn prepare(
        &self,
        general: &General,
        reads: bool,
        files: FileReader,
    ) -> Result<(Profile, Option<Role>), String> {
        self.encoding.check_use(&self.shared)?;
        let profile = self
            .encoding
            .profile(&self.shared, general.setting(reads, &self.serving, &self.secret))?;
        Ok((profile, self.serving.role(&self.secret, files)?))
    }
}

impl End for Decode {
    fn prepare(
        &self,
        general: &General,
        reads: bool,
        files: FileReader,
    ) -> Result<(Profile, Option<Role>), String> {
        Decoding::check_use(&self.shared)?;
        let profile = self
            .decoding
            .profile(&self.shared, general.setting(reads, &Serving::default(), &self.secret))?;
        Ok((profile, self.asking.role(&self.secret, files)?))
    }
}

#[derive(Debug, Args)]
pub struct BoxArgs<E: End> {
    #[arg(long, required = true, num_args = 1.., help = FLOW_HELP)]
    flow: Vec<FlowSelector>,
    #[command(flatten)]
    end: E,
    #[command(flatten)]
    ports: Inline,
    #[command(flatten)]
    general: General,
}

#[derive(Debug, Args)]
pub struct RelayArgs<E: End> {
    /// Media to listen for; repeat for more. 239.1.1.1:5000, SOURCE@GROUP:PORT, 0.0.0.0:5000
    #[arg(long, required = true, aliases = ["listen", "from"])]
    flow: Vec<FlowSelector>,
    /// Where each --flow goes, in their order. One address with no port takes all, on their own ports
    #[arg(long, required = true, value_name = "ADDR:PORT", value_parser = values::destination)]
    to: Vec<Destination>,
    #[command(flatten)]
    end: E,
    #[command(flatten)]
    ports: Relaying,
    #[command(flatten)]
    general: General,
}

#[derive(Debug, Subcommand)]
pub enum Relay {
    /// Send media on with parity beside it
    Encode(RelayArgs<Encode>),
    /// Send media on with its losses repaired
    Decode(RelayArgs<Decode>),
}

fn one_way(
    channels: Vec<Channel>,
    role: Option<Role>,
    ports: PortConfig,
    general: &General,
) -> Result<BoxConfig, String> {
    channels.iter().try_for_each(setup::check)?;
    BoxConfig::new(vec![(channels, role)], ports, general)
}

impl<E: End> BoxArgs<E> {
    pub fn setup(&self, files: FileReader) -> Result<BoxConfig, String> {
        let (profile, role) = self.end.prepare(&self.general, self.ports.read.is_some(), files)?;
        one_way(
            Channel::sharing(&self.flow, profile),
            role,
            PortConfig::inline(&self.ports, &self.general)?,
            &self.general,
        )
    }
}

impl<E: End> RelayArgs<E> {
    pub fn setup(&self, files: FileReader) -> Result<BoxConfig, String> {
        if self.to.len() != self.flow.len() && !matches!(self.to[..], [(_, None)]) {
            return Err("give one --to for each --flow, or one address with no port for all".into());
        }
        let (profile, role) = self.end.prepare(&self.general, false, files)?;
        let mut channels = Channel::sharing(&self.flow, profile);
        let routes = channels
            .iter_mut()
            .zip(self.to.iter().cycle())
            .map(|(channel, &to)| setup::route(channel, to));
        let ports = PortConfig::relay(routes.collect::<Result<_, _>>()?, &self.ports);
        one_way(channels, role, ports, &self.general)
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
    /// The kind of parity that goes with --flow
    #[arg(
        long,
        value_enum,
        ignore_case = true,
        default_value = "fecwire",
        hide_possible_values = true
    )]
    scheme: SchemeArg,
    /// Its UDP port, or its offset from the media's [default: +6; +2 for st2022-1]
    #[arg(long, value_name = "PORT", allow_negative_numbers = true)]
    parity_port: Option<ParityPort>,
    #[command(flatten)]
    ports: Inline,
    #[command(flatten)]
    general: General,
}

impl ImpairArgs {
    pub fn setup(&self) -> Result<BoxConfig, String> {
        let Self { seed, impulse, delay, jitter, reorder, reorder_delay, duplicate, .. } = *self;
        let (loss, gilbert_elliott) =
            match self.burst_length {
                None => (self.loss, self.gilbert_elliott),
                Some(length) => {
                    let path = GilbertElliott::bursts(self.loss, length).filter(|_| length >= 1.0);
                    (
                        0.0,
                        Some(path.ok_or(
                            "bursts that short cannot make that loss: raise --burst-length",
                        )?),
                    )
                }
            };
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
        let (scheme, parity_port) =
            (self.scheme.scheme(), self.scheme.parity_port(self.parity_port)?);
        let profile = Profile { scheme, parity_port, ..Profile::new(Job::Impair(impairment)) };
        let all = [FlowSelector::any()];
        let channels =
            Channel::sharing(if self.flow.is_empty() { &all } else { &self.flow }, profile);
        one_way(channels, None, PortConfig::inline(&self.ports, &self.general)?, &self.general)
    }
}
