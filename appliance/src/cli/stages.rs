//! The flags of `encode`, `decode` and `impair`, and the settings that they make.

use std::{path::PathBuf, sync::Arc, time::Duration};

use clap::{Args, ValueEnum, value_parser};
use fecwire_codec::{Kernel, Output, Protection, Repair};

use super::values;
use crate::{
    Nanos,
    flow::{ParityPort, Selection, Selector},
    live::{self, XdpMode},
    stage::{GilbertElliott, Impairment, Impulse, Job, Settings},
};

const FLOW_HELP: &str = "Media to work on; repeat for more. 239.1.1.1:5000, 239.1.0.0/16:5000-5100, \
    [ff3e::1]:5000, SOURCE@GROUP:PORT, rtp://@239.1.1.1:5000, a unicast address, or multicast";

#[derive(Debug, Args)]
pub struct EncodeArgs {
    #[arg(long, required = true, num_args = 1.., help = FLOW_HELP)]
    flow: Vec<Selector>,
    /// Media packets in a block
    #[arg(short, long = "k", default_value_t = 40)]
    k: usize,
    /// Media and parity packets in a block, at most 255
    #[arg(short, long = "n", default_value_t = 54)]
    n: usize,
    /// Blocks filled in turn, to survive bursts this many times as long
    #[arg(long, default_value_t = 1)]
    depth: usize,
    /// Close a block short when it is this old
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = values::duration)]
    block_time: Duration,
    /// The path's MTU, which parity never exceeds [default: the out port's; 1500 for captures]
    #[arg(long, value_parser = value_parser!(u16).range(256..))]
    mtu: Option<u16>,
    #[command(flatten)]
    pub ports: PortArgs,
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

#[derive(Debug, Args)]
pub struct DecodeArgs {
    #[arg(long, required = true, num_args = 1.., help = FLOW_HELP)]
    flow: Vec<Selector>,
    /// Hold no packet for longer than this
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = values::duration)]
    latency: Duration,
    /// When packets leave
    #[arg(long, value_enum, ignore_case = true, default_value = "ordered")]
    output: OutputArg,
    /// Accepted so that both ends can share their flags: a decoder makes no parity
    #[arg(long, hide = true)]
    mtu: Option<u16>,
    #[command(flatten)]
    pub ports: PortArgs,
}

#[derive(Debug, Args)]
pub struct ImpairArgs {
    /// Media to impair, with its parity [default: all UDP]
    #[arg(long, num_args = 1..)]
    flow: Vec<Selector>,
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
    #[command(flatten)]
    pub ports: PortArgs,
}

/// Spelled out, or clap would take it for a flag that repeats.
type Cores = Vec<usize>;

#[derive(Debug, Args)]
#[command(next_help_heading = "Ports and files")]
pub struct PortArgs {
    /// The interface that media comes in on
    #[arg(long = "in", value_name = "IF", requires = "to", required_unless_present = "read")]
    from: Option<String>,
    /// The interface that it leaves by
    #[arg(long = "out", value_name = "IF", requires = "from")]
    to: Option<String>,
    /// Read a capture instead (pcap or pcapng, gzipped or not; - is standard input)
    #[arg(long, value_name = "FILE", requires = "write", conflicts_with_all = ["from", "to"])]
    pub read: Option<PathBuf>,
    /// Write a pcap file (- is standard output)
    #[arg(long, value_name = "FILE", requires = "read", conflicts_with_all = ["from", "to"])]
    pub write: Option<PathBuf>,
    /// Write counters and histograms as JSON on exit
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// The UDP port of parity, or its offset from the media's
    #[arg(long, value_name = "PORT", default_value = "+6", allow_negative_numbers = true)]
    parity_port: ParityPort,

    /// Pin workers to these cores, such as 2,3
    #[arg(long, help_heading = "Tuning", value_parser = live::parse_cores)]
    cores: Option<Cores>,
    /// gfni-avx512, gfni-avx2, avx2, ssse3, neon or portable [default: the fastest]
    #[arg(long, help_heading = "Tuning")]
    kernel: Option<Kernel>,
    /// Flows at once; more pass unprotected
    #[arg(long, help_heading = "Tuning", value_name = "N", default_value_t = Settings::MAX_FLOWS as u32)]
    #[arg(value_parser = value_parser!(u32).range(1..=1 << 20))]
    max_flows: u32,
    /// Memory for held packets; past it, media passes unprotected
    #[arg(long, help_heading = "Tuning", value_name = "SIZE", default_value = "768M", value_parser = values::bytes)]
    memory: usize,
    /// Use only this mode [default: the fastest that works]
    #[arg(long, help_heading = "Tuning", value_name = "MODE", value_enum)]
    xdp_mode: Option<XdpMode>,
    /// Run the NIC's driver in the workers instead of in interrupts
    #[arg(long, help_heading = "Tuning")]
    busy_poll: bool,
    /// Put the sockets' frames in 2 MiB pages
    #[arg(long, help_heading = "Tuning")]
    huge_pages: bool,
    /// Keep workers and frames on the NUMA node of the in port
    #[arg(long, help_heading = "Tuning", conflicts_with = "cores")]
    numa_local: bool,
}

/// A box's settings, and the options for its live ports. An error is bad usage.
pub type Plan = Result<(Settings, live::Options), String>;

impl PortArgs {
    fn plan(&self, job: Job, flows: &[Selector], mtu: Option<u16>) -> Plan {
        flows
            .iter()
            .filter_map(Selector::port)
            .try_for_each(|port| self.parity_port.check(port))?;
        if self.from.is_some() && self.from == self.to {
            return Err("--in and --out are the same interface: name two".into());
        }
        let mtu = mtu.map(usize::from);
        let settings = Settings {
            job,
            selection: Arc::new(Selection::new(flows, self.parity_port)),
            mtu: mtu.unwrap_or(Settings::MTU),
            max_flows: self.max_flows as usize,
            memory: self.memory,
        };
        let options = live::Options {
            from: self.from.clone().unwrap_or_default(),
            to: self.to.clone().unwrap_or_default(),
            mtu,
            cores: self.cores.clone().unwrap_or_default(),
            mode: self.xdp_mode,
            busy_poll: self.busy_poll,
            huge_pages: self.huge_pages,
            numa_local: self.numa_local,
            drop_privileges: true,
        };
        Ok((settings, options))
    }
}

impl EncodeArgs {
    pub fn plan(&self) -> Plan {
        let protection = Protection::new(self.k, self.n).and_then(|code| code.depth(self.depth));
        let protection = protection.map_err(|error| error.to_string())?.block_time(self.block_time);
        let job = Job::Encode(protection.kernel(self.ports.kernel.unwrap_or_default()));
        self.ports.plan(job, &self.flow, self.mtu)
    }
}

impl DecodeArgs {
    pub fn plan(&self) -> Plan {
        let repair = Repair::default().latency(self.latency).output(match self.output {
            OutputArg::Ordered => Output::Ordered,
            OutputArg::Paced => Output::Paced,
            OutputArg::Immediate => Output::Immediate,
        });
        let job = Job::Decode(repair.kernel(self.ports.kernel.unwrap_or_default()));
        self.ports.plan(job, &self.flow, self.mtu)
    }
}

impl ImpairArgs {
    pub fn plan(&self) -> Plan {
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
        let all = [Selector::any()];
        self.ports.plan(
            Job::Impair(impairment),
            if self.flow.is_empty() { &all } else { &self.flow },
            None,
        )
    }
}
