//! `fecwire impair` makes the faults that it is asked for.

use crate::support::{
    MS, pcap,
    process::filter,
    stream::{START, Stream},
};

const COUNT: usize = 40_000;

/// Each packet that comes out: its index, and how long it took.
fn impaired(flags: &str) -> Vec<(usize, u64)> {
    let stream = Stream::usual(0).with(|s| s.sizes = 0..=0).send(COUNT);
    let (_, frames) =
        pcap::read(&filter(&format!("impair {flags}"), &pcap::write(&stream.timed())).ok());
    let index = |frame: &[u8]| Stream::index_of(&frame[42..]);
    frames
        .iter()
        .map(|(time, frame)| (index(frame), time - START - index(frame) as u64 * MS))
        .collect()
}

/// The share that was lost, and the mean length of a burst.
fn losses(flags: &str) -> (f64, f64) {
    let out = impaired(flags);
    let (lost, bursts) =
        (COUNT - out.len(), out.windows(2).filter(|pair| pair[1].0 > pair[0].0 + 1).count());
    (lost as f64 / COUNT as f64, lost as f64 / bursts as f64)
}

#[test]
fn each_model_has_its_rate_and_its_bursts() {
    for (flags, rate, burst) in [
        ("--loss 10%", 0.1, 1.0 / 0.9),
        ("--loss 10% --burst-length 5", 0.1, 5.0),
        ("--gilbert-elliott 2%,25%", 2.0 / 27.0, 4.0),
        ("--impulse 8ms/2s", 0.004, 8.0),
    ] {
        let got = losses(flags);
        assert!(
            (got.0 / rate - 1.0).abs() < 0.1 && (got.1 / burst - 1.0).abs() < 0.1,
            "{flags}: {got:?}"
        );
    }
}

#[test]
fn the_seed_decides() {
    assert!(impaired("--loss 10% --seed 7") == impaired("--loss 10% --seed 7"));
    assert!(impaired("--loss 10% --seed 7") != impaired("--loss 10% --seed 8"));
}

#[test]
fn jitter_keeps_the_order_and_reordering_does_not() {
    let out = impaired("--delay 20ms --jitter 5ms");
    assert!(out.iter().map(|packet| packet.0).eq(0..COUNT));
    assert!(out.iter().all(|packet| (20 * MS..=25 * MS).contains(&packet.1)));
    assert!(
        out.iter().any(|packet| packet.1 < 22 * MS) && out.iter().any(|packet| packet.1 > 24 * MS)
    );

    let out = impaired("--reorder 5% --duplicate 2%");
    let overtaken = out.iter().filter(|packet| packet.1 == 5 * MS).count();
    assert!((1800..2300).contains(&overtaken) && (700..900).contains(&(out.len() - COUNT)));
    assert!(!out.is_sorted_by_key(|packet| packet.0));
}
