//! `fecwire-bench engine`: the stages from frames in to frames out, beside the floor.

pub mod floor;
mod heap;
pub mod workload;

use std::{thread, time::Duration};

use anyhow::{Result, ensure};
use fecwire::{
    stats::{TransportMonitor, titled_table},
    tools::lab::traffic::{PACKET, Pattern},
};
use fecwire_codec::{Kernel, Output, Packet};
use floor::{Access, Floor};
use serde::Serialize;
use serde_json::json;
use workload::{K, Lineup, N, Workload};

use crate::{
    BenchReport,
    codec::{
        contenders::{SampleBlock, blank},
        isal::Dispatch,
    },
    timing::{median, time_per_call},
};

/// Packets in one repeat.
const PACKETS: usize = 20_000;

const MIB: f64 = (1 << 20) as f64;

/// The case that the others are compared with.
const USUAL: &str = "RTP, 10% loss";

#[derive(Debug, Serialize)]
struct EngineRow {
    case: &'static str,
    flows: usize,
    floor_ns: f64,
    encode_ns: f64,
    decode_ns: f64,
    encode_mib: f64,
    decode_mib: f64,
}

impl EngineRow {
    fn cells(&self) -> [String; 11] {
        let side = |ns: f64, mib: f64| {
            [
                format!("{ns:.0}"),
                format!("{:.1}", (8 * PACKET) as f64 / ns),
                format!("{:.2}×", ns / self.floor_ns),
                format!("{mib:.1}"),
            ]
        };
        let [a, b, c, d] = side(self.encode_ns, self.encode_mib);
        let [e, f, g, h] = side(self.decode_ns, self.decode_mib);
        let floor = format!("{:.0}", self.floor_ns);
        [self.case.into(), self.flows.to_string(), floor, a, b, c, d, e, f, g, h]
    }
}

fn warm(lineup: Lineup) -> Result<Workload> {
    let mut workload = Workload::new(lineup);
    workload.warm_up();
    let is_repairing = (workload.repaired() - lineup.loss).abs() <= 0.3 * lineup.loss;
    ensure!(is_repairing, "the decoder is not repairing");
    Ok(workload)
}

fn medians<const COUNT: usize>(samples: &[[f64; COUNT]]) -> [f64; COUNT] {
    std::array::from_fn(|at| median(samples.iter().map(|sample| sample[at]).collect()))
}

/// Measures cases that have the same flows and frames, in turns with each other and their floor.
fn measure(cases: &[(&'static str, Lineup)], rounds: usize) -> Result<Vec<EngineRow>> {
    let flows = cases[0].1.flows;
    let mut floor = Floor::new(flows, cases[0].1.frames());
    let mut workloads = cases.iter().map(|case| warm(case.1)).collect::<Result<Vec<_>>>()?;
    let mut floor_samples = Vec::new();
    let mut samples = vec![Vec::new(); cases.len()];
    // The others have just used the CPU's caches, so each warms them first.
    for _ in 0..rounds {
        floor_samples.push(Access::ALL.map(|access| {
            floor.run(access, PACKETS);
            floor.run(access, PACKETS)
        }));
        for (workload, samples) in workloads.iter_mut().zip(&mut samples) {
            workload.run(PACKETS);
            samples.push(workload.run(PACKETS));
        }
    }
    let floor_ns = medians(&floor_samples).into_iter().fold(f64::MAX, f64::min);
    let row = |index: usize| {
        let [encode_ns, decode_ns] = medians(&samples[index]);
        let [encode_mib, decode_mib] = workloads[index].peak_heaps().map(|heap| heap as f64 / MIB);
        let case = cases[index].0;
        EngineRow { case, flows, floor_ns, encode_ns, decode_ns, encode_mib, decode_mib }
    };
    Ok((0..cases.len()).map(row).collect())
}

/// The usual case, and each way of differing from it.
fn variants(flows: usize) -> [(&'static str, Lineup); 4] {
    let usual = Lineup::of(flows);
    [
        (USUAL, usual),
        ("no loss", Lineup { loss: 0.0, ..usual }),
        ("plain MPEG-TS", Lineup { plain: true, ..usual }),
        ("--ts-checks", Lineup { ts_checks: true, ..usual }),
    ]
}

/// How many times as many packets two workers handle as one, with the flows split between them.
fn gain_of_second_worker(flows: usize, rounds: usize) -> Result<[f64; 2]> {
    let mut alone = warm(Lineup::of(flows))?;
    let mut pair = [warm(Lineup::of(flows / 2))?, warm(Lineup::of(flows / 2))?];
    let round = |_| {
        let one = alone.run(2 * PACKETS);
        let [a, b] = thread::scope(|scope| {
            let threads = pair.each_mut().map(|workload| scope.spawn(|| workload.run(2 * PACKETS)));
            threads.map(|thread| thread.join().expect("the packets are right"))
        });
        [0, 1].map(|side| one[side] / a[side] + one[side] / b[side])
    };
    Ok(medians(&(0..rounds).map(round).collect::<Vec<_>>()))
}

fn median_time(mut call: impl FnMut()) -> f64 {
    median((0..21).map(|_| time_per_call(Duration::from_millis(3), &mut call)).collect())
}

fn isal_encode_ns() -> f64 {
    let block = SampleBlock::new(K, N);
    let mut parity = blank(N - K);
    let mut isal = block.isal_encode(Dispatch::Fastest, &mut parity);
    median_time(|| isal(false)) / K as f64
}

/// What `--ts-checks` takes for a packet that is in the cache, at one of its measuring points.
fn ts_check_ns() -> f64 {
    let pattern = Pattern::default();
    let mut packets = Vec::from_iter((0..16).map(|number| workload::packet(&pattern, number)));
    let mut monitor = TransportMonitor::default();
    let mut count: u64 = 0;
    // The continuity counters come round after 16 packets, but RTP's number must go on.
    let mut observe = |packet: &mut [u8; PACKET]| {
        count += 1;
        packet[2..4].copy_from_slice(&(count as u16).to_be_bytes());
        monitor.observe(count * workload::INTERVAL, Packet::bare(packet));
    };
    median_time(|| packets.iter_mut().for_each(&mut observe)) / 16.0
}

pub fn run(effort: f64) -> Result<BenchReport> {
    let rounds = (21.0 * effort) as usize;
    let scale = if effort < 1.0 { 10 } else { 1 };
    let flows = 1000 / scale;
    let mut rows = Vec::new();
    let mut cases = Vec::new();
    for (count, varied) in [(1, 4), (100 / scale, 1), (flows, 4), (4000 / scale, 1)] {
        let mut measured = measure(&variants(count)[..varied], rounds)?;
        rows.push(measured.remove(0));
        cases.extend(measured);
    }
    let cold = Lineup { cold: true, ..Lineup::of(flows) };
    cases.extend(measure(&[("frames not in L2", cold)], rounds)?);
    cases.extend(measure(&[("100 GbE", Lineup::of(14_000 / scale))], rounds)?);
    let isal_ns = isal_encode_ns();
    let ts_check_ns = ts_check_ns();
    let paced = Lineup { output: Output::Paced, ..Lineup::of(flows) };
    let paced_mib = warm(paced)?.peak_heaps()[1] as f64 / MIB;
    let two_cores = thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
    let gain = two_cores.then(|| gain_of_second_worker(flows, rounds)).transpose()?;

    let kernel = Kernel::default().to_string();
    let titles = "|flows|floor ns|encode ns|Gbit/s|of floor|MiB|decode ns|Gbit/s|of floor|MiB";
    let mut text = format!(
        "Time for a media packet on one core, and heap: ({K}, {N}), channels of 5 Mbit/s, kernel {kernel}.\n\
         The floor does only what no encoder can avoid. ISA-L's bare encode takes {isal_ns:.0} ns a packet.\n\n{}\n\
         With paced output, {flows} channels take {paced_mib:.0} MiB.\n",
        titled_table(titles, rows.iter().chain(&cases).map(EngineRow::cells))
    );
    if let Some([encode, decode]) = gain {
        text += &format!(
            "A second worker makes {flows} channels {encode:.2}× as fast to encode, {decode:.2}× to decode.\n"
        );
    }
    let second_worker = gain.map(|[encode, decode]| json!({ "encode": encode, "decode": decode }));
    let json = json!({
        "k": K,
        "n": N,
        "kernel": kernel,
        "isal_encode_ns": isal_ns,
        "rows": rows,
        "cases": cases,
        "paced_mib": paced_mib,
        "ts_check_ns": ts_check_ns,
        "second_worker_gain": second_worker,
    });
    Ok(BenchReport { text, json })
}
