//! SLEP's stages on one core, beside exact parity on the same H.264.
//!
//! The encoder makes a coarse copy of every slice. The decoder does so only for blocks with a loss,
//! which at 10% is nearly all of them.

use std::{path::Path, time::Instant};

use anyhow::{Result, ensure};
use fecwire::{
    Nanos,
    driver::sim::Wire,
    flow::{FlowSelector, Impairment, Job},
    frame::Link,
    stage::StageConfig,
    stats::{FlowCounters, titled_table},
    tools::lab::{
        h264::{GOP, H264Profile, RawVideo},
        traffic::{self, CHANNEL},
    },
};
use fecwire_codec::{Protection, Repair, Scheme};
use serde_json::json;

use crate::{BenchReport, timing::take_turns};

const GOPS: f64 = 4.0;
const ROUNDS: f64 = 9.0;

/// Frames, each with its time.
type TimedFrames = Vec<(Nanos, Vec<u8>)>;

/// Runs a new stage over the frames, and gives what it counted.
fn pass(job: Job, frames: &TimedFrames, sink: &mut dyn FnMut(Nanos, &[u8])) -> FlowCounters {
    let mut wire = Wire::new(Link::Ethernet, [&StageConfig::new(job, &[FlowSelector::any()])]);
    frames.iter().for_each(|(time, frame)| wire.push(*time, frame, sink));
    wire.run_out(sink);
    wire.snapshot(0).totals()
}

fn output(job: Job, frames: &TimedFrames) -> (TimedFrames, FlowCounters) {
    let mut out = TimedFrames::new();
    let counters = pass(job, frames, &mut |time, frame| out.push((time, frame.to_vec())));
    (out, counters)
}

/// The jobs to time, each with its input: encoding, and decoding with no loss and with 10%.
fn jobs(scheme: Scheme, media: &TimedFrames) -> Result<[(Job, TimedFrames); 3]> {
    let is_slep = scheme == Scheme::Slep;
    let encode = Job::Encode(Protection::new(40, 50)?.slep(if is_slep { 0.5 } else { 1.0 })?);
    let decode = Job::Decode(Repair::default().scheme(scheme));
    let (sent, _) = output(encode, media);
    let path = Impairment { seed: 1, loss: 0.1, ..Impairment::default() };
    let (lossy, _) = output(Job::Impair(path), &sent);
    let (_, FlowCounters { repaired, approximated, rejected_repairs, .. }) = output(decode, &lossy);
    let works =
        rejected_repairs == 0 && if is_slep { approximated > repaired } else { repaired > 0 };
    ensure!(
        works,
        "{repaired} packets were repaired and {approximated} approximated: try other video"
    );
    Ok([(encode, media.clone()), (decode, sent), (decode, lossy)])
}

pub fn run(video: Option<&Path>, effort: f64) -> Result<BenchReport> {
    let raw = RawVideo::load(video, GOP * (GOPS * effort).ceil() as usize)?;
    let mut rows = Vec::new();
    let mut lines = Vec::new();
    for profile in H264Profile::BOTH {
        let packets = raw.encode(profile)?.packets;
        let bits = 8 * packets.iter().map(|(_, packet)| packet.len()).sum::<usize>();
        let frame = |(time, packet): (Nanos, Vec<u8>)| {
            let mut frame = Vec::new();
            traffic::frame(CHANNEL, &packet, &mut frame);
            (time, frame)
        };
        let media = packets.into_iter().map(frame).collect();
        let jobs = [jobs(Scheme::Slep, &media)?, jobs(Scheme::Fecwire, &media)?].concat();
        let rates = take_turns(jobs.len(), (ROUNDS * effort).ceil() as usize, |index| {
            let (job, frames) = &jobs[index];
            let start = Instant::now();
            pass(*job, frames, &mut |_, _| {});
            bits as f64 / start.elapsed().as_secs_f64() / 1e6
        });
        for (scheme, &[encode, clean, lossy]) in ["slep", "fecwire"].iter().zip(rates.as_chunks().0)
        {
            rows.push(json!({
                "profile": profile,
                "scheme": scheme,
                "encode_mbit_per_second": encode,
                "decode_mbit_per_second": clean,
                "decode_with_loss_mbit_per_second": lossy,
            }));
            let name = format!("{}, --scheme {scheme}", profile.name());
            let [encode, clean, lossy] = [encode, clean, lossy].map(|rate| format!("{rate:.0}"));
            lines.push([name, encode, clean, lossy]);
        }
    }
    let table = titled_table("video|encode|decode, no loss|decode, 10% loss", lines.into_iter());
    let text = format!("Mbit/s of H.264 on one core, at (40, 50).\n\n{table}");
    Ok(BenchReport { text, json: json!({ "rows": rows }) })
}
