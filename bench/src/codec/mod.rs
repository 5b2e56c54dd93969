//! `fecwire-bench codec`: the block code beside ISA-L and two Rust crates.

mod chart;
pub mod contenders;
pub mod isal;

use std::{path::Path, time::Duration};

use anyhow::Result;
use contenders::{BlockShape, COLUMN, Contender, SampleBlock, blank};
use fecwire::{stats::titled_table, tools::lab::plot::Picture};
use fecwire_codec::Kernel;
use isal::Dispatch::{Avx2, Fastest};
use serde::Serialize;
use serde_json::json;

use crate::{
    BenchReport,
    timing::{take_turns, time_per_call},
};

pub const SHAPES: [(usize, usize); 5] = [(10, 14), (20, 28), (40, 54), (100, 126), (208, 255)];

/// Speeds are in Gbit/s of media.
#[derive(Debug, Serialize)]
struct CodecRow {
    op: &'static str,
    k: usize,
    n: usize,
    gbps: f64,
    isal_gbps: f64,
    reed_solomon_simd_gbps: f64,
    reed_solomon_erasure_gbps: f64,
    /// For decoding only.
    isal_multiply_gbps: Option<f64>,
    /// The speeds when fecwire and ISA-L are both limited to AVX2, if the CPU has it.
    avx2_gbps: Option<f64>,
    isal_avx2_gbps: Option<f64>,
}

fn measure(block: &SampleBlock, decode: bool, kernel: Kernel, effort: f64) -> CodecRow {
    let BlockShape { k, m, lost } = block.shape();
    let [a, b, c, d, e] = &mut [(); 5].map(|()| blank(if decode { lost } else { m }));
    let ours = |kernel, out| {
        if decode { block.fecwire_decode(kernel, out) } else { block.fecwire_encode(kernel, out) }
    };
    let isal = |dispatch, out| {
        if decode {
            block.isal_decode(dispatch, true, out)
        } else {
            block.isal_encode(dispatch, out)
        }
    };
    let mut all: Vec<Contender> = vec![
        ours(kernel, a),
        isal(Fastest, b),
        block.simd_crate(decode),
        block.erasure_crate(decode),
    ];
    if decode {
        all.push(block.isal_decode(Fastest, false, c));
    }
    if let Ok(avx2) = "avx2".parse() {
        all.extend([ours(avx2, d), isal(Avx2, e)]);
    }
    all.iter_mut().for_each(|contender| contender(true));
    let slice = Duration::from_millis(6).mul_f64(effort.sqrt());
    let times = take_turns(all.len(), (31.0 * effort.sqrt()) as usize, |i| {
        time_per_call(slice, || all[i](false))
    });
    all.iter_mut().for_each(|contender| contender(true));
    let gbps = |index: usize| (8 * COLUMN * k) as f64 / times[index];
    let avx2 = Some(4 + usize::from(decode)).filter(|&index| index < times.len());
    CodecRow {
        op: if decode { "decode" } else { "encode" },
        k,
        n: k + m,
        gbps: gbps(0),
        isal_gbps: gbps(1),
        reed_solomon_simd_gbps: gbps(2),
        reed_solomon_erasure_gbps: gbps(3),
        isal_multiply_gbps: decode.then(|| gbps(4)),
        avx2_gbps: avx2.map(gbps),
        isal_avx2_gbps: avx2.map(|index| gbps(index + 1)),
    }
}

pub fn run(kernel: Kernel, plot: Option<&Path>, effort: f64) -> Result<BenchReport> {
    let blocks = SHAPES.map(|(k, n)| SampleBlock::new(k, n));
    let of_op = |decode| blocks.iter().map(move |block| measure(block, decode, kernel, effort));
    let rows: Vec<CodecRow> = [false, true].into_iter().flat_map(of_op).collect();
    plot.map_or(Ok(()), |path| chart::CodecChart(&rows).save(path))?;

    let speed = |gbps: f64| format!("{gbps:.*}", if gbps < 10.0 { 2 } else { 0 });
    let ratio = |ours: Option<f64>, theirs: Option<f64>| {
        ours.zip(theirs).map_or("-".into(), |(a, b)| format!("{:.2}×", a / b))
    };
    let cells = rows.iter().map(|row| {
        [
            format!("{} ({}, {})", row.op, row.k, row.n),
            speed(row.gbps),
            speed(row.isal_gbps),
            ratio(Some(row.gbps), Some(row.isal_gbps)),
            row.isal_multiply_gbps.map_or("-".into(), speed),
            ratio(Some(row.gbps), row.isal_multiply_gbps),
            speed(row.reed_solomon_simd_gbps),
            speed(row.reed_solomon_erasure_gbps),
            ratio(row.avx2_gbps, row.isal_avx2_gbps),
        ]
    });
    let titles = "|fecwire|ISA-L|ratio|its multiply|ratio|rs-simd|rs-erasure|ratio on AVX2";
    let text = format!(
        "Gbit/s of media on one core: kernel {kernel}, {COLUMN}-byte columns, warm cache.\n\
         Decoding loses a tenth of the media, in a new pattern each block.\n\n{}",
        titled_table(titles, cells)
    );
    Ok(BenchReport {
        text,
        json: json!({ "kernel": kernel.to_string(), "column_bytes": COLUMN, "rows": rows }),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_makes_the_parity_that_isal_does_and_rebuilds_from_it() {
        for (k, n) in SHAPES.into_iter().chain([(5, 255), (212, 255), (230, 255), (37, 41)]) {
            let block = SampleBlock::new(k, n);
            for kernel in Kernel::available() {
                block.fecwire_encode(kernel, &mut blank(block.shape().m))(true);
                block.fecwire_decode(kernel, &mut blank(block.shape().lost))(true);
            }
        }
    }
}
