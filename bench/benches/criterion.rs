//! `cargo bench`: the kernels, whole blocks, and the path of one flow through the stages.

use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use fecwire_bench::{
    codec::{
        SHAPES,
        contenders::{COLUMN, SampleBlock, blank},
    },
    engine::workload::{K, Lineup, N, Workload},
};
use fecwire_codec::Kernel;

fn code(criterion: &mut Criterion, group: &str, label: &str, kernel: Kernel, block: &SampleBlock) {
    let mut group = criterion.benchmark_group(group);
    group.throughput(Throughput::Bytes((block.shape().k * COLUMN) as u64));
    let mut parity = blank(block.shape().m);
    let mut rebuilt = blank(block.shape().lost);
    let both = [
        ("encode", block.fecwire_encode(kernel, &mut parity)),
        ("decode", block.fecwire_decode(kernel, &mut rebuilt)),
    ];
    for (op, mut contender) in both {
        contender(true);
        group.bench_function(BenchmarkId::new(op, label), |bencher| {
            bencher.iter(|| contender(false))
        });
    }
}

fn kernels(criterion: &mut Criterion) {
    for kernel in Kernel::available() {
        code(criterion, "kernel", &kernel.to_string(), kernel, &SampleBlock::new(K, N));
    }
}

fn blocks(criterion: &mut Criterion) {
    for (k, n) in SHAPES {
        code(criterion, "block", &format!("{k},{n}"), Kernel::default(), &SampleBlock::new(k, n));
    }
}

fn flow(criterion: &mut Criterion) {
    const PACKETS: usize = 640;
    let mut group = criterion.benchmark_group("flow");
    group.throughput(Throughput::Elements(PACKETS as u64));
    let mut workload = Workload::new(Lineup::of(1));
    workload.warm_up();
    for (side, op) in ["encode", "decode"].into_iter().enumerate() {
        let mut timed =
            |_| Duration::from_nanos((workload.run(PACKETS)[side] * PACKETS as f64) as u64);
        group.bench_function(op, |bencher| {
            bencher.iter_custom(|count| (0..count).map(&mut timed).sum())
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));
    targets = kernels, blocks, flow
}
criterion_main!(benches);
