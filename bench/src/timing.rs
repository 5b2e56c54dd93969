//! Medians of interleaved repeats.

use std::time::{Duration, Instant};

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

/// Nanoseconds for one call, from calling for about this long.
pub fn time_per_call(duration: Duration, mut call: impl FnMut()) -> f64 {
    // One call warms the caches. Then the calls come in growing batches, so that the clock is
    // rarely read.
    call();
    let start = Instant::now();
    let mut calls = 0;
    let mut batch = 1;
    while start.elapsed() < duration {
        (0..batch).for_each(|_| call());
        calls += batch;
        batch = 1 + calls / 4;
    }
    start.elapsed().as_nanos() as f64 / f64::from(calls.max(1))
}

/// Measures each of `count` contenders in turn, `rounds` times over, and gives each one's median.
pub fn take_turns(count: usize, rounds: usize, mut measure: impl FnMut(usize) -> f64) -> Vec<f64> {
    let mut samples = vec![Vec::new(); count];
    for _ in 0..rounds {
        samples.iter_mut().enumerate().for_each(|(index, own)| own.push(measure(index)));
    }
    samples.into_iter().map(median).collect()
}
