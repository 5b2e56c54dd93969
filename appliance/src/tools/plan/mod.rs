//! `fecwire plan`: the cheapest code for a stream, a path and a latency.

mod measure;
mod media;
mod model;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use log::warn;
use media::{MediaFormat, MediaKind, ParitySizer};
use model::{BlockCode, Forecast, LossModel};
use serde_json::json;

use crate::{
    MILLISECOND, Nanos, SECOND,
    config::{Key, values},
    flow::FlowSelector,
    frame::TS_PAYLOAD,
    os::files::print,
    stage::StageConfig,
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
    /// Take whatever is not given from a capture made after the lossy path
    #[arg(long, value_name = "FILE")]
    read: Option<PathBuf>,
    /// The flow in that capture [default: the one with the most packets]
    #[arg(long, requires = "read")]
    flow: Option<FlowSelector>,
    /// The decoder's --latency
    #[arg(long, value_name = "TIME", default_value = &*Key::Latency.spec().default, value_parser = values::nanos)]
    latency: Nanos,
    /// The share of packets that may stay lost
    #[arg(long, value_name = "SHARE", default_value = "1e-6", value_parser = values::share)]
    target: f64,
    /// How the media is carried. Parity for plain MPEG-TS is longer [default: rtp]
    #[arg(long, value_name = "KIND", value_enum, ignore_case = true)]
    media: Option<MediaKind>,
    /// The bytes of media in a packet. FFmpeg sends 1472 over plain UDP [default: 1316]
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u16).range(1..))]
    packet_size: Option<u16>,
    /// The encoder's --mtu. Without --read, the media is taken to be IPv4 with no VLAN tag
    #[arg(long, value_name = "BYTES", default_value_t = StageConfig::MTU as u16)]
    mtu: u16,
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

    /// The media, its packets a second, and how they are lost. Flags go before the capture.
    fn conditions(&self) -> Result<(MediaFormat, f64, LossModel)> {
        let found = self.read.as_deref().map(|path| measure::find(path, self.flow.as_ref()));
        let found = found.transpose()?;
        let seen = found
            .as_ref()
            .map(MediaFormat::of)
            .unwrap_or(MediaFormat::new(MediaKind::Rtp, TS_PAYLOAD));
        let format = seen.changed(self.media, self.packet_size.map(usize::from));
        let given_rate = self.rate.map(|rate| rate / 8.0 / format.size() as f64);
        let rate =
            given_rate.or(found.as_ref().map(measure::packet_rate)).context("give --rate")?;
        let losses = match (self.burst, self.loss, &found) {
            (Some(burst), ..) => {
                let length = burst as f64 / SECOND as f64 * rate;
                let loss = self.loss.unwrap_or(burst as f64 / BURST_PERIOD as f64);
                LossModel::Bursts(vec![(length, loss / length)])
            }
            (None, None, Some(found)) => measure::losses(found)?,
            (None, loss, _) => LossModel::Uniform(loss.unwrap_or(0.0)),
        };
        Ok((format, rate, losses))
    }

    /// A line for whoever has not said what the media is, if the plan holds only for RTP.
    fn caveat(&self, format: MediaFormat, code: BlockCode) -> Option<String> {
        let plain = format.changed(Some(MediaKind::Plain), None);
        let parts = ParitySizer::new(plain, self.mtu.into()).parts(code.k, code.n)?;
        let overhead = 100.0 * BlockCode { parts, ..code }.overhead();
        (self.media.is_none() && self.read.is_none() && parts > code.parts).then(|| {
            format!("\nThis is for RTP. Plain MPEG-TS would get {overhead:.0}% more packets: for that, add --media plain.\n")
        })
    }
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
    let (format, rate, losses) = args.conditions()?;
    let mut sizer = ParitySizer::new(format, args.mtu.into());
    let too_large = "the encoder cannot protect packets of this size at this MTU: check --packet-size and --mtu";
    sizer.parts(1, 2).context(too_large)?;
    // A block whose list leaves no room for its parity costs more than any other.
    let parts = &mut |k, n| sizer.parts(k, n).unwrap_or(u16::MAX.into());
    let code = model::cheapest(&losses, rate, args.latency, args.target, parts)
        .context("there is no time for a repair: raise --latency")?;
    let BlockCode { k, n, depth, parts } = code;
    sizer.parts(k, n).context(too_large)?;
    let Forecast { residual, failures } = losses.forecast(code);
    ensure!(
        residual <= args.target,
        "no code reaches {:e} within this latency, and the best leaves {residual:.1e}: raise --latency or --target",
        args.target
    );

    if parts > 1 {
        warn!(
            "each parity packet will be split in {parts} to fit an MTU of {}, and the forecast counts every part. \
             Smaller media packets or a larger --mtu avoid that",
            args.mtu
        );
    }

    let overhead = 100.0 * code.overhead();
    let between = (k as f64 / rate / failures).min(1e15);
    let block_time = model::block_time(args.latency) / MILLISECOND;
    let latency = args.latency as f64 / MILLISECOND as f64;
    let mut encode = format!("-k {k} -n {n} --depth {depth} --block-time {block_time}ms");
    if usize::from(args.mtu) != StageConfig::MTU {
        encode += &format!(" --mtu {}", args.mtu);
    }
    let decode = format!("--latency {latency}ms");
    let is_bursty = matches!(losses, LossModel::Bursts(_));
    print(&if args.json {
        let plan = json!({
            "k": k, "n": n, "depth": depth, "block_time_ms": block_time, "latency_ms": latency,
            "overhead_percent": overhead, "residual_loss": residual, "seconds_between_errors": between,
            "packets_per_second": rate, "loss_percent": 100.0 * losses.share(), "bursts": is_bursty,
            "encode_flags": encode, "decode_flags": decode,
            "media": format.kind(), "packet_size": format.size(), "parity_parts": parts,
        });
        format!("{plan:#}\n")
    } else {
        format!(
            "For {rate:.0} packets a second of {}, and {:.2}% loss {}:\n\n  fecwire encode {encode}\n  fecwire decode {decode}\n\n\
             parity                 {overhead:.1}% more packets\n\
             residual loss          {residual:.1e}\n\
             between visible errors {}\n{}",
            format.kind(),
            100.0 * losses.share(),
            if is_bursty { "in bursts" } else { "of single packets" },
            roughly(between),
            args.caveat(format, code).unwrap_or_default(),
        )
    })
}
