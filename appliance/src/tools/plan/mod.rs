//! `fecwire plan`: the cheapest code for a stream, a path and a latency.

mod model;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use model::{BlockCode, Forecast, LossModel};
use serde_json::json;

use crate::{
    MILLISECOND, Nanos, SECOND,
    config::{Key, values},
    flow::FlowSelector,
    frame::TS_PAYLOAD,
    os::files::print,
};

/// With `--burst` alone, bursts are taken to come this often.
const BURST_PERIOD: Nanos = 2 * SECOND;

#[derive(Debug, clap::Args)]
pub struct PlanArgs {
    /// The channel's rate, such as 8M. For several, give the slowest
    #[arg(long, value_parser = values::rate, required_unless_present = "read")]
    rate: Option<f64>,
    /// The share of packets that the path loses [default with --burst: one burst in 2 s]
    #[arg(long, value_name = "SHARE", value_parser = values::share, required_unless_present_any = ["read", "burst"])]
    loss: Option<f64>,
    /// That loss comes in bursts of this length, at random times
    #[arg(long, value_name = "TIME", value_parser = values::nanos)]
    burst: Option<Nanos>,
    /// Take the rate and the losses from a capture made after the lossy path
    #[arg(long, value_name = "FILE", conflicts_with_all = ["loss", "burst"])]
    read: Option<PathBuf>,
    /// The flow in that capture [default: the RTP flow with the most packets]
    #[arg(long, requires = "read")]
    flow: Option<FlowSelector>,
    /// The decoder's --latency
    #[arg(long, value_name = "TIME", default_value = &*Key::Latency.spec().default, value_parser = values::nanos)]
    latency: Nanos,
    /// The share of packets that may stay lost
    #[arg(long, value_name = "SHARE", default_value = "1e-6", value_parser = values::share)]
    target: f64,
    /// The bytes of media in a packet
    #[arg(long, value_name = "BYTES", default_value_t = TS_PAYLOAD as u16, value_parser = clap::value_parser!(u16).range(1..))]
    packet_size: u16,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl PlanArgs {
    pub fn check(&self) -> Result<(), String> {
        if self.target < 1e-12 {
            Err("no code leaves nothing lost: give a --target of 1e-12 or more".into())
        } else if self.burst == Some(0) {
            Err("give --burst a length, such as 8ms".into())
        } else {
            Ok(())
        }
    }

    fn packet_rate(&self) -> Option<f64> {
        self.rate.map(|rate| rate / 8.0 / f64::from(self.packet_size))
    }

    /// Packets a second, and how they are lost.
    fn path(&self) -> Result<(f64, LossModel)> {
        if let Some(path) = &self.read {
            let (rate, losses) = measure(path, self.flow.as_ref())?;
            return Ok((self.packet_rate().unwrap_or(rate), losses));
        }
        let rate = self.packet_rate().context("give --rate")?;
        let Some(burst) = self.burst else {
            return Ok((rate, LossModel::Uniform(self.loss.unwrap_or(0.0))));
        };
        let length = burst as f64 / SECOND as f64 * rate;
        let loss = self.loss.unwrap_or(burst as f64 / BURST_PERIOD as f64);
        Ok((rate, LossModel::Bursts(vec![(length, loss / length)])))
    }
}

fn measure(path: &Path, flow: Option<&FlowSelector>) -> Result<(f64, LossModel)> {
    let found = super::inspect::survey_file(path)?.findings();
    let usable = found
        .iter()
        .filter(|found| found.kind == "rtp" && flow.is_none_or(|flow| flow.selects(&found.key)));
    let found =
        usable.max_by_key(|found| found.packets).filter(|found| found.packets_per_second > 0.0);
    let found = found.context(
        "the capture has no RTP flow to measure loss by: give --rate and --loss instead",
    )?;
    let lost = found.lost.unwrap_or(0) as f64;
    let runs = found.bursts.values().sum::<u64>() as f64;
    ensure!(
        lost > 0.0,
        "{} lost nothing in this capture: capture a bad stretch, or give --rate and --loss instead",
        found.flow
    );
    let sent = found.packets as f64 + lost;
    // Independent losses also come in runs. The losses count as bursts only if the runs are longer
    // than chance can explain.
    let loss = lost / sent;
    let longest = found.bursts.keys().max().map_or(0, |&length| length as i32);
    let is_uniform = lost - runs <= lost * loss + 3.0 * (lost * loss).sqrt() + 1.0
        && runs * loss.powi(longest - 1) > 1e-3;
    let bursts = found.bursts.iter().map(|(&length, &count)| (length as f64, count as f64 / sent));
    Ok((
        found.packets_per_second * sent / found.packets as f64,
        if is_uniform { LossModel::Uniform(loss) } else { LossModel::Bursts(bursts.collect()) },
    ))
}

fn roughly(seconds: f64) -> String {
    let units = [("years", 31_557_600.0), ("days", 86_400.0), ("hours", 3600.0), ("minutes", 60.0)];
    match units.into_iter().find(|(_, unit)| seconds >= 2.0 * unit) {
        Some(("years", year)) if seconds > 100.0 * year => "over 100 years".into(),
        Some((name, unit)) => format!("{:.0} {name}", seconds / unit),
        None => format!("{seconds:.1} seconds"),
    }
}

pub fn run(args: &PlanArgs) -> Result<()> {
    let (rate, losses) = args.path()?;
    let code = model::cheapest(&losses, rate, args.latency, args.target)
        .context("there is no time for a repair: raise --latency")?;
    let BlockCode { k, n, depth } = code;
    let Forecast { residual, failures } = losses.forecast(code);
    ensure!(
        residual <= args.target,
        "no code reaches {:e} within this latency, and the best leaves {residual:.1e}: raise --latency or --target",
        args.target
    );

    let overhead = 100.0 * (n - k) as f64 / k as f64;
    let between = (k as f64 / rate / failures).min(1e15);
    let block_time = model::block_time(args.latency) / MILLISECOND;
    let latency = args.latency as f64 / MILLISECOND as f64;
    let encode = format!("-k {k} -n {n} --depth {depth} --block-time {block_time}ms");
    let decode = format!("--latency {latency}ms");
    let is_bursty = matches!(losses, LossModel::Bursts(_));
    print(&if args.json {
        let plan = json!({
            "k": k, "n": n, "depth": depth, "block_time_ms": block_time, "latency_ms": latency,
            "overhead_percent": overhead, "residual_loss": residual, "seconds_between_errors": between,
            "packets_per_second": rate, "loss_percent": 100.0 * losses.share(), "bursts": is_bursty,
            "encode_flags": encode, "decode_flags": decode,
        });
        format!("{plan:#}\n")
    } else {
        format!(
            "For {rate:.0} packets a second, and {:.2}% loss {}:\n\n  fecwire encode {encode}\n  fecwire decode {decode}\n\n\
             parity                 {overhead:.1}% more packets\n\
             residual loss          {residual:.1e}\n\
             between visible errors {}\n",
            100.0 * losses.share(),
            if is_bursty { "in bursts" } else { "of single packets" },
            roughly(between),
        )
    })
}
