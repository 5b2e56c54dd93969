//! The flags that say how a flow is treated. In a config file, each flow can have its own.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use clap::{ArgAction, Args, ValueEnum, builder::BoolishValueParser};
use fecwire_codec::{Kernel, Output, Protection, Repair, Scheme};

use super::values;
use crate::{
    Nanos,
    flow::{Job, ParityPort, Profile},
    layers::{LayerSizes, Layers, PolicyTable, Strategy},
    repair::LossThresholds,
};

const KERNELS: [&str; 6] = ["gfni-avx512", "gfni-avx2", "avx2", "ssse3", "neon", "portable"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum SchemeArg {
    /// Reed-Solomon, with every repair verified
    Fecwire,
    /// SMPTE ST 2022-1: XOR over rows and columns
    #[value(name = "st2022-1")]
    St2022_1,
    /// The Reed-Solomon parity of some IPTV operators (decode only)
    OperatorRs,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum OutputArg {
    /// Forward at once, but hold packets behind a gap until it is repaired
    Ordered,
    /// Send every packet --latency after it arrived
    Paced,
    /// Hold nothing: repaired packets come late
    Immediate,
}

/// What a flow's profile depends on, apart from its own flags.
#[derive(Debug, Clone, Copy, Default)]
pub struct Setting {
    pub ts_checks: bool,
    /// Whether the box has `--repair-listen`, and `--repair-key`.
    pub serves: bool,
    pub has_key: bool,
    /// Whether the flags are only being checked, perhaps on another CPU than they are for.
    pub portable: bool,
}

/// What both ends must agree on.
#[derive(Debug, Args)]
pub struct Shared {
    /// The kind of parity
    #[arg(long, value_enum, ignore_case = true, default_value = "fecwire")]
    pub scheme: SchemeArg,
    /// The UDP port of parity, or its offset from the media's [default: +6; +2 for st2022-1]
    #[arg(long, value_name = "PORT", allow_negative_numbers = true)]
    parity_port: Option<ParityPort>,
    /// Media packets in a block. A decoder needs it only with --layers [default: 40]
    #[arg(short, long = "k")]
    k: Option<usize>,
    /// Measure TR 101 290 errors and the Media Delivery Index [default: with --http or --read]
    #[arg(long, help_heading = "Watching", value_name = "BOOL", action = ArgAction::Set)]
    #[arg(num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    ts_checks: Option<bool>,
    /// gfni-avx512, gfni-avx2, avx2, ssse3, neon or portable [default: the fastest]
    #[arg(long, help_heading = "Tuning")]
    kernel: Option<String>,
    /// Parity packets in each layer, with / before each later epoch, such as 2,2,4,8/4,4
    #[arg(long, help_heading = "Parity layers", value_name = "SIZES")]
    layers: Option<LayerSizes>,
    /// The time between epochs
    #[arg(long, help_heading = "Parity layers", value_name = "TIME", default_value = "100ms", value_parser = values::nanos)]
    epoch: Nanos,
    /// What is added to the media's group for each layer in turn
    #[arg(long, help_heading = "Parity layers", value_name = "STEP", default_value = "0.1.0.0", value_parser = values::step)]
    layer_step: u128,
}

#[derive(Debug, Args)]
pub struct Encoding {
    /// Media and parity packets in a block, at most 255 [default: 54]
    #[arg(short, long = "n")]
    n: Option<usize>,
    /// Blocks filled in turn, to survive bursts this many times as long [default: 1]
    #[arg(long)]
    depth: Option<usize>,
    /// Close a block short when it is this old
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = values::duration)]
    block_time: Duration,
    /// L: the columns of the matrix [default: 10]
    #[arg(long, help_heading = "ST 2022-1", value_name = "L")]
    columns: Option<usize>,
    /// D: its rows [default: 10]
    #[arg(long, help_heading = "ST 2022-1", value_name = "D")]
    rows: Option<usize>,
    /// Send no row parity
    #[arg(long, help_heading = "ST 2022-1")]
    column_only: bool,
    /// Keep blocks for this long
    #[arg(long, help_heading = "Repair on request", value_name = "TIME", default_value = "1s", value_parser = values::duration)]
    cache: Duration,
    /// The share of a flow's rate that one requester may get
    #[arg(long, help_heading = "Repair on request", value_name = "SHARE", default_value = "10%", value_parser = values::share)]
    repair_budget: f64,
    /// Move N within this range as decoders report their loss, such as 41..60
    #[arg(long, help_heading = "Repair on request", value_name = "MIN..MAX", value_parser = values::range)]
    adapt: Option<RangeInclusive<usize>>,
}

#[derive(Debug, Args)]
pub struct Decoding {
    /// Hold no packet for longer than this
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = values::duration)]
    latency: Duration,
    /// When packets leave
    #[arg(long, value_enum, ignore_case = true, default_value = "ordered")]
    output: OutputArg,
    /// The share of packets that may stay lost
    #[arg(long, help_heading = "Parity layers", value_name = "SHARE", default_value = "1e-4", value_parser = values::share)]
    target: f64,
    /// For how long the network goes on sending a group that was left
    #[arg(long, help_heading = "Parity layers", value_name = "TIME", default_value = "2s", value_parser = values::nanos)]
    pub leave_latency: Nanos,
}

impl SchemeArg {
    pub fn scheme(self) -> Scheme {
        match self {
            Self::Fecwire => Scheme::Fecwire,
            Self::St2022_1 => Scheme::St2022_1,
            Self::OperatorRs => Scheme::OperatorRs,
        }
    }

    pub fn parity_port(self, given: Option<ParityPort>) -> Result<ParityPort, String> {
        match self {
            Self::Fecwire => Ok(given.unwrap_or_default()),
            Self::St2022_1 => Ok(given.unwrap_or(ParityPort::Offset(2))),
            Self::OperatorRs => given.ok_or_else(|| {
                "--scheme operator-rs needs --parity-port: `fecwire inspect` finds it".into()
            }),
        }
    }
}

impl Shared {
    pub fn k(&self) -> usize {
        self.k.unwrap_or(40)
    }

    fn kernel(&self, setting: Setting) -> Result<Kernel, String> {
        match self.kernel.as_deref().map(str::to_ascii_lowercase) {
            Some(name) if !(setting.portable && KERNELS.contains(&&*name)) => {
                name.parse().map_err(|error| format!("--kernel: {error}"))
            }
            _ => Ok(Kernel::default()),
        }
    }

    fn profile(&self, job: Job, setting: Setting) -> Result<Profile, String> {
        let layers = self.layers.clone().map(|sizes| Layers {
            sizes,
            epoch: self.epoch,
            step: self.layer_step,
        });
        if let Some(Layers { sizes, epoch, .. }) = &layers {
            let parity: usize = sizes.totals().iter().sum();
            if self.scheme != SchemeArg::Fecwire {
                return Err("--layers needs --scheme fecwire".into());
            } else if !(1..=255usize.saturating_sub(parity)).contains(&self.k()) {
                return Err(format!(
                    "--layers has {parity} packets: with --k they must come to at most 255"
                ));
            } else if *epoch < crate::MILLISECOND {
                return Err("--epoch must be 1ms or more".into());
            }
        }
        let (scheme, parity_port) =
            (self.scheme.scheme(), self.scheme.parity_port(self.parity_port)?);
        let ts_checks = self.ts_checks.unwrap_or(setting.ts_checks);
        Ok(Profile { scheme, parity_port, ts_checks, layers, ..Profile::new(job) })
    }
}

impl Encoding {
    /// Refuses a flag that would do nothing. A config file may have such, for its other flows.
    pub fn check_use(&self, shared: &Shared) -> Result<(), String> {
        let (is_matrix, has_layers) =
            (shared.scheme == SchemeArg::St2022_1, shared.layers.is_some());
        if !is_matrix && (self.columns.or(self.rows).is_some() || self.column_only) {
            Err("--columns, --rows and --column-only need --scheme st2022-1".into())
        } else if is_matrix && shared.k.or(self.n).or(self.depth).is_some() {
            Err("--scheme st2022-1 takes --columns and --rows in place of -k, -n and --depth"
                .into())
        } else if has_layers && self.n.is_some() {
            Err("--layers says how much parity there is: leave out -n".into())
        } else {
            Ok(())
        }
    }

    pub fn profile(&self, shared: &Shared, setting: Setting) -> Result<Profile, String> {
        let (k, totals) = (shared.k(), shared.layers.as_ref().map(LayerSizes::totals));
        let blame =
            |flags: &'static str| move |error: fecwire_codec::Error| format!("{flags}: {error}");
        if let Some(range) = &self.adapt {
            if !setting.serves || !setting.has_key {
                return Err(
                    "--adapt follows the decoders' reports: add --repair-listen and --repair-key"
                        .into(),
                );
            } else if totals.is_some() || shared.scheme != SchemeArg::Fecwire {
                return Err("--adapt goes with neither --layers nor another --scheme".into());
            }
            [*range.start(), *range.end()]
                .into_iter()
                .try_for_each(|n| Protection::new(k, n).map(drop))
                .map_err(blame("--adapt gives values of N"))?;
        }
        let protection = match shared.scheme {
            SchemeArg::OperatorRs => return Err("--scheme operator-rs can only be decoded".into()),
            SchemeArg::St2022_1 => Protection::st2022_1(
                self.columns.unwrap_or(10),
                self.rows.unwrap_or(10),
                !self.column_only,
            )
            .map_err(blame("--columns, --rows"))?,
            SchemeArg::Fecwire => {
                let layered = totals.as_ref().map(|totals| k.saturating_add(totals[0]));
                let n = layered
                    .or(self.adapt.as_ref().map(|range| *range.end()))
                    .or(self.n)
                    .unwrap_or(54);
                let code = Protection::new(k, n).map_err(blame(if layered.is_some() {
                    "--k, --layers"
                } else {
                    "--k, --n"
                }))?;
                let later = totals.as_ref().map_or(&[][..], |totals| &totals[1..]);
                let code = code
                    .epochs(Duration::from_nanos(shared.epoch), later)
                    .map_err(blame("--k, --layers"))?;
                code.depth(self.depth.unwrap_or(1))
                    .map_err(blame("--depth"))?
                    .cache(if setting.serves { self.cache } else { Duration::ZERO })
            }
        };
        let job =
            Job::Encode(protection.block_time(self.block_time).kernel(shared.kernel(setting)?));
        let adapt = self.adapt.clone().map(|range| Arc::new(LossThresholds::new(k, range)));
        Ok(Profile { budget: self.repair_budget, adapt, ..shared.profile(job, setting)? })
    }
}

impl Decoding {
    /// The layers of the epochs that come within the latency.
    pub fn in_time(&self, layers: &Layers) -> Layers {
        let epochs = (self.latency.as_nanos() as Nanos).saturating_sub(1) / layers.epoch;
        let sizes =
            LayerSizes(layers.sizes.0.iter().take(epochs.max(1) as usize).cloned().collect());
        Layers { sizes, ..*layers }
    }

    pub fn check_use(shared: &Shared) -> Result<(), String> {
        match shared.k.is_some() && shared.layers.is_none() {
            true => Err("a decoder learns K from the parity: leave out -k".into()),
            false => Ok(()),
        }
    }

    pub fn profile(&self, shared: &Shared, setting: Setting) -> Result<Profile, String> {
        let repair = Repair::default().latency(self.latency).output(match self.output {
            OutputArg::Ordered => Output::Ordered,
            OutputArg::Paced => Output::Paced,
            OutputArg::Immediate => Output::Immediate,
        });
        let job =
            Job::Decode(repair.scheme(shared.scheme.scheme()).kernel(shared.kernel(setting)?));
        let mut profile = shared.profile(job, setting)?;
        if let Some(layers) = &profile.layers {
            let targets = PolicyTable::new(
                shared.k(),
                &self.in_time(layers),
                self.target,
                self.leave_latency,
            );
            profile.strategy = Some(Strategy::Target(Arc::new(targets)));
        }
        Ok(profile)
    }
}
