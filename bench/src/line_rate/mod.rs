//! `fecwire-bench line-rate`: live boxes on veth, beside a bare forwarder and two peers.

mod device;
mod frames;
mod peers;
mod rig;

use std::{thread, time::Duration};

use anyhow::{Context, Result, bail};
use core_affinity::CoreId;
use fecwire::{MILLISECOND, Nanos, flow::Job, os::privileges, stats::titled_table};
use fecwire_codec::{Kernel, Protection, Repair};
use frames::FrameLoop;
use rig::Rig;
use serde_json::{Map, Value, json};

use crate::{
    BenchReport,
    engine::workload::{K, LOSS, N},
    timing::median,
};

const NAMES: [&str; 3] = ["bare", "encode", "decode"];

/// The load under which the time in the box is measured: about 530 Mbit/s.
const TRANSIT_PPS: f64 = 50_000.0;

/// One device's samples.
#[derive(Default)]
struct DeviceSamples {
    frames_pps: Vec<f64>,
    generator_waits: Vec<f64>,
    busy_ns: Vec<f64>,
    transit_p99_ns: Vec<f64>,
}

/// What is measured on fecwire's side, in the order of [`NAMES`].
struct Figures {
    frames_pps: [f64; 3],
    generator_is_limit: [bool; 3],
    busy_ns: [f64; 3],
    transit_p99_ns: [f64; 3],
    /// For encode and decode.
    lossless_pps: [f64; 2],
    idle_share: f64,
}

fn measure([generator, core]: [CoreId; 2], flows: u16, effort: f64) -> Result<Figures> {
    core_affinity::set_for_current(generator);
    let code = Protection::new(K, N)?;
    let time = |ms: u64| ((ms * MILLISECOND) as f64 * effort) as Nanos;
    let jobs = [None, Some(Job::Encode(code)), Some(Job::Decode(Repair::default()))];
    let [media, lossy, clean] =
        [None, Some((code, LOSS)), Some((code, 0.0))].map(|path| FrameLoop::new(path, flows));
    let mut samples: [DeviceSamples; 3] = Default::default();
    for _ in 0..if effort < 1.0 { 1 } else { 5 } {
        for ((job, samples), decodes) in
            jobs.into_iter().zip(&mut samples).zip([false, false, true])
        {
            let mut rig = Rig::new(job, if decodes { &lossy } else { &media }, core)?;
            rig.warm_up(time(100))?;
            let (pps, waits) = rig.sustained(time(300))?;
            samples.frames_pps.push(pps);
            samples.generator_waits.push(waits);
            for _ in 0..5 {
                samples.busy_ns.push(rig.busy_ns_per_frame()?);
            }
            drop(rig);
            let mut rig = Rig::new(job, if decodes { &clean } else { &media }, core)?;
            if flows > 1 {
                rig.warm_up(time(100))?;
            }
            // The first slice is left out, since it includes the start of the flow.
            samples.transit_p99_ns.extend(&rig.transit_p99(TRANSIT_PPS, 6, 50 * MILLISECOND)?[1..]);
        }
    }
    let medians = |field: fn(&DeviceSamples) -> &Vec<f64>| {
        samples.each_ref().map(|s| median(field(s).clone()))
    };
    let frames_pps = medians(|samples| &samples.frames_pps);

    let lossless = |job, frame_loop: &FrameLoop, media_pps: f64| -> Result<f64> {
        let mut rig = Rig::new(job, frame_loop, core)?;
        rig.warm_up(time(100))?;
        let mut rates = (0..8).map(|step| media_pps * 0.9f64.powi(step));
        Ok(rates.find_map(|rate| rig.trial(rate, time(700))).unwrap_or(0.0))
    };
    Ok(Figures {
        frames_pps,
        generator_is_limit: medians(|samples| &samples.generator_waits).map(|share| share < 0.05),
        busy_ns: medians(|samples| &samples.busy_ns),
        transit_p99_ns: medians(|samples| &samples.transit_p99_ns),
        lossless_pps: [
            lossless(jobs[1], &media, frames_pps[1] * K as f64 / N as f64)?,
            lossless(jobs[2], &lossy, frames_pps[2] / lossy.density())?,
        ],
        idle_share: Rig::new(jobs[2], &media, core)?
            .idle_share(Duration::from_nanos(time(1000)))?,
    })
}

pub fn run(flows: u16, effort: f64) -> Result<BenchReport> {
    privileges::check()
        .ok()
        .context("line-rate makes network namespaces and loads XDP: run it as root")?;
    let [first, second, ..] = core_affinity::get_core_ids().unwrap_or_default()[..] else {
        bail!("line-rate needs two cores: one for the generator and one for the box");
    };
    // On a thread of its own, so that this one stays free to run on any core.
    let figures = thread::spawn(move || measure([first, second], flows, effort))
        .join()
        .ok()
        .context("the rig failed")??;
    let lossless = figures.lossless_pps[0].min(figures.lossless_pps[1]);

    let mut json = Map::new();
    let of_bare = |values: [f64; 3], index: usize| format!("{:.2}×", values[index] / values[0]);
    let row = |(index, name): (usize, &str)| {
        let pps = figures.frames_pps[index];
        let busy = figures.busy_ns[index];
        let transit = figures.transit_p99_ns[index];
        json.insert(format!("{name}_frames_pps"), pps.round().into());
        json.insert(format!("{name}_generator_is_limit"), figures.generator_is_limit[index].into());
        json.insert(format!("{name}_busy_ns_per_frame"), busy.round().into());
        json.insert(format!("{name}_transit_p99_ns"), transit.into());
        [
            name.to_owned(),
            format!("{:.0}", pps / 1e3),
            of_bare(figures.frames_pps, index),
            if figures.generator_is_limit[index] { "generator" } else { "device" }.into(),
            format!("{busy:.0}"),
            of_bare(figures.busy_ns, index),
            format!("{:.1}", transit / 1e3),
            of_bare(figures.transit_p99_ns, index),
        ]
    };
    let kernel = Kernel::default().to_string();
    let titles = "|kframes/s|of bare|limited by|busy ns a frame|of bare|p99 transit µs|of bare";
    let mut text = format!(
        "One pinned worker on veth, ({K}, {N}), kernel {kernel}, flows: {flows}.\n\
         Frames are media and parity; decode sees 10% loss.\n\
         Transit is from generator to sink on a clean path, at {TRANSIT_PPS} packets a second.\n\n{}\n",
        titled_table(titles, NAMES.into_iter().enumerate().map(row))
    );

    let kilo = |pps: f64| format!("{:.0}", pps / 1e3);
    let mut rows = vec![["fecwire".to_owned(), kilo(lossless), "".into(), "".into(), "".into()]];
    let mut rates = Map::new();
    let mut bounds = Map::new();
    for peer in peers::all().into_iter().filter(|_| flows == 1) {
        let duration = (700.0 * effort) as Nanos * MILLISECOND;
        let steps = if effort < 1.0 { 1 } else { 5 };
        match peer.search([second, first], duration, steps) {
            Ok(peers::Rates { lossless_pps, cpu_bound_pps }) => {
                rates.insert(peer.name().into(), lossless_pps.round().into());
                bounds.insert(peer.name().into(), cpu_bound_pps.round().into());
                let ratio = |pps: f64| format!("{:.1}×", lossless / pps);
                rows.push([
                    peer.name().into(),
                    kilo(lossless_pps),
                    ratio(lossless_pps),
                    kilo(cpu_bound_pps),
                    ratio(cpu_bound_pps),
                ]);
            }
            Err(error) => eprintln!("warning: {} is left out: {error:#}", peer.name()),
        }
    }
    let titles = "media with no loss|kpps|fecwire is|kpps by CPU time|fecwire is";
    text += &titled_table(titles, rows.into_iter());
    text += &format!("\nAn idle box uses {:.2}% of a core.\n", 100.0 * figures.idle_share);
    let Value::Object(rest) = json!({
        "flows": flows,
        "kernel": kernel,
        "lossless_media_pps": lossless.round(),
        "encode_lossless_media_pps": figures.lossless_pps[0].round(),
        "decode_lossless_media_pps": figures.lossless_pps[1].round(),
        "peers_lossless_media_pps": rates,
        "peers_cpu_bound_media_pps": bounds,
        "idle_cpu_percent": 100.0 * figures.idle_share,
    }) else {
        unreachable!("it is an object")
    };
    json.extend(rest);
    Ok(BenchReport { text, json: json.into() })
}
