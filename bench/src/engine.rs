//! `fecwire-bench engine`: the stages from frames in to frames out, beside ISA-L's bare encode.

use std::{thread, time::Duration};

use anyhow::{Result, ensure};
use fecwire::{
    stats::{TransportMonitor, titled_table},
    tools::lab::traffic::{self, PACKET},
};
use fecwire_codec::{Output, Packet, Repair};
use serde::Serialize;
use serde_json::json;

use crate::{
    BenchReport,
    codec::{
        contenders::{SampleBlock, blank},
        isal::Dispatch,
    },
    timing::{median, time_per_call},
    workload::{K, LOSS, N, Workload},
};

/// Packets in one repeat.
const PACKETS: usize = 20_000;

const MIB: f64 = (1 << 20) as f64;

#[derive(Debug, Serialize)]
struct EngineRow {
    flows: usize,
    encode_ns: f64,
    decode_ns: f64,
    encode_mib: f64,
    decode_mib: f64,
}

fn warm(flows: usize, repair: Repair) -> Result<Workload> {
    let mut workload = Workload::new(flows, repair);
    workload.warm_up();
    ensure!((workload.repaired() / LOSS - 1.0).abs() < 0.3, "the decoder is not repairing");
    Ok(workload)
}

fn medians(samples: &[[f64; 2]]) -> [f64; 2] {
    [0, 1].map(|side| median(samples.iter().map(|sample| sample[side]).collect()))
}

/// How many times as many packets two workers handle as one, with the flows split between them.
fn gain_of_second_worker(flows: usize, rounds: usize) -> Result<[f64; 2]> {
    let mut alone = warm(flows, Repair::default())?;
    let mut pair = [warm(flows / 2, Repair::default())?, warm(flows / 2, Repair::default())?];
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

/// What `--ts-checks` takes for a packet that is in the cache, at one of its measuring points.
fn ts_check_ns() -> f64 {
    let ts = |index: u8| {
        let counter = if index % 7 == 6 { index / 7 } else { index - index / 7 };
        [&[0x47, 1, index % 7 / 6, 0x10 | (counter % 16)][..], &[0; 184]].concat()
    };
    let packet = |number: u8| {
        traffic::rtp_header(number.into(), 0)
            .into_iter()
            .chain((7 * number..7 * number + 7).flat_map(ts))
            .collect()
    };
    let packets: Vec<Vec<u8>> = (0..16).map(packet).collect();
    let mut monitor = TransportMonitor::default();
    let mut observe = || packets.iter().for_each(|packet| monitor.observe(0, Packet::bare(packet)));
    median((0..11).map(|_| time_per_call(Duration::from_millis(3), &mut observe) / 16.0).collect())
}

pub fn run(effort: f64) -> Result<BenchReport> {
    let rounds = (21.0 * effort) as usize;
    let scale = if effort < 1.0 { 10 } else { 1 };
    let counts = [1, 100 / scale, 1000 / scale, 4000 / scale];
    let mut workloads =
        counts.iter().map(|&flows| warm(flows, Repair::default())).collect::<Result<Vec<_>>>()?;
    let block = SampleBlock::new(K, N);
    let mut parity = blank(N - K);
    let mut isal = block.isal_encode(Dispatch::Fastest, &mut parity);
    let mut isal_samples = Vec::new();
    let mut samples = vec![Vec::new(); counts.len()];
    for _ in 0..rounds {
        for (workload, samples) in workloads.iter_mut().zip(&mut samples) {
            isal_samples.push(time_per_call(Duration::from_millis(3), || isal(false)) / K as f64);
            // The other workloads have just used the CPU's caches, so this one warms them first.
            workload.run(PACKETS);
            samples.push(workload.run(PACKETS));
        }
    }
    let isal_ns = median(isal_samples);
    let ts_check_ns = ts_check_ns();
    let row = |((flows, workload), samples): ((usize, Workload), Vec<[f64; 2]>)| {
        let [encode_ns, decode_ns] = medians(&samples);
        let mib = |bytes: i64| bytes as f64 / MIB;
        let [encode_mib, decode_mib] = workload.peak_heaps().map(mib);
        EngineRow { flows, encode_ns, decode_ns, encode_mib, decode_mib }
    };
    let rows: Vec<EngineRow> = counts.into_iter().zip(workloads).zip(samples).map(row).collect();
    let flows = counts[2];
    let paced_mib =
        warm(flows, Repair::default().output(Output::Paced))?.peak_heaps()[1] as f64 / MIB;
    let two_cores = thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
    let gain = two_cores.then(|| gain_of_second_worker(flows, rounds)).transpose()?;

    let cells = rows.iter().map(|row| {
        let side = |ns: f64, mib: f64| {
            [
                format!("{ns:.0}"),
                format!("{:.1}", (8 * PACKET) as f64 / ns),
                format!("{:.2}×", ns / isal_ns),
                format!("{mib:.1}"),
            ]
        };
        let [a, b, c, d] = side(row.encode_ns, row.encode_mib);
        let [e, f, g, h] = side(row.decode_ns, row.decode_mib);
        [row.flows.to_string(), a, b, c, d, e, f, g, h]
    });
    let titles = "flows|encode ns|Gbit/s|of ISA-L|MiB|decode ns|Gbit/s|of ISA-L|MiB";
    let mut text = format!(
        "Time for a media packet on one core, and heap: ({K}, {N}), channels of 5 Mbit/s, 10% loss.\n\
         ISA-L's bare encode takes {isal_ns:.0} ns a packet.\n\n{}\n\
         With paced output, {flows} channels take {paced_mib:.0} MiB.\n\
         --ts-checks adds {ts_check_ns:.0} ns to encoding, and twice that to decoding.\n",
        titled_table(titles, cells)
    );
    if let Some([encode, decode]) = gain {
        text += &format!(
            "A second worker makes {flows} channels {encode:.2}× as fast to encode, {decode:.2}× to decode.\n"
        );
    }
    let second_worker = gain.map(|[encode, decode]| json!({ "encode": encode, "decode": decode }));
    let json = json!({ "k": K, "n": N, "isal_encode_ns": isal_ns, "rows": rows, "paced_mib": paced_mib, "ts_check_ns": ts_check_ns, "second_worker_gain": second_worker });
    Ok(BenchReport { text, json })
}
