//! Everything at once, from a seed: promises 1 to 4 must hold in every mixture.
//!
//! Where the latency covers the faults, the output is also compared with an ideal decoder's. Some
//! mixtures leave a packet's place open to doubt (`docs/failures.md`), so a few may fall short.
//!
//! `FECWIRE_MIXED_PACKETS=1e9` is the long mode, and `FECWIRE_MIXED_SEED` the first seed.
//! `FECWIRE_MIXED_COVERED=1` runs only the mixtures that are compared, and lists each shortfall.

use std::{
    panic,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
    thread,
    time::Duration,
};

use fecwire_codec::{Output, Protection};

use crate::support::{
    MS, Nanos, Random, RngExt, SeedableRng, US,
    frames::Shape,
    path::Path,
    scenario::{Scenario, code},
    stream::Stream,
};

#[derive(Clone, Copy, PartialEq)]
enum Mix {
    Any,
    /// Plain media only, with many null packets, copies and restarts: where most is open to doubt.
    Nulls,
}

impl Mix {
    fn scenario(self, seed: u64) -> Scenario {
        Dice(Random::seed_from_u64(seed), self).scenario(seed)
    }
}

struct Dice(Random, Mix);

impl Dice {
    fn one_of<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())].clone()
    }

    /// `value` one time in `odds`, and otherwise nothing.
    fn maybe<T: Default>(&mut self, odds: u32, value: T) -> T {
        if self.0.random_ratio(1, odds) { value } else { T::default() }
    }

    fn upto(&mut self, most: usize) -> usize {
        self.0.random_range(1..=most)
    }

    fn stream(&mut self, shape: Shape, path: &Path, wild: bool) -> Stream {
        let disordered = path.reorder.0 > 0.0 || path.parity_lead > 0;
        let nulls = self.1 == Mix::Nulls;
        let plain = nulls || self.maybe(4, true);
        let mut stream = if plain { Stream::plain(shape) } else { Stream::rtp(shape) };
        stream.time += self.upto(5000) as Nanos * US;
        stream.interval = self.one_of(&[20 * US, 300 * US, MS, MS, 2 * MS, 9 * MS, 250 * MS]);
        let full = 1514 - stream.shape.head_len() - 12;
        stream.sizes = match (plain, self.maybe(12, true)) {
            (true, large) => 1..=if large { 7 } else { 1 },
            (false, true) => self.one_of(&[1316..=1316, full..=full, 0..=full]),
            (false, false) => self.one_of(&[0..=0, 0..=40, 100..=100]),
        };
        (stream.ornate, stream.payload_type) = (self.maybe(3, true), self.upto(96) as u8 - 1);
        stream.sequence = self.one_of(&[0, 1000, 65_400]);
        // Packets since the last restart or gap.
        let mut steady = 0;
        for _ in 0..self.upto(12) {
            let most = if nulls { self.one_of(&[5, 60, 400]) } else { 400 };
            let count = self.upto(most) + if wild { 0 } else { 8 };
            stream = stream.send(count);
            steady += count;
            let (ssrc, sequence) = (stream.ssrc, stream.sequence);
            let disorder =
                20 * MS + path.delay_steps.filter(|_| disordered).map_or(0, |step| step.1);
            // Closer than this, a restart cannot be told from the path's own disorder.
            let margin = if wild { 1 } else { 40 + (disorder / stream.interval) as usize };
            let may_restart = steady > 4 * margin;
            stream = match (plain, self.upto(12)) {
                (_, 1) => stream.pause(self.one_of(&[50 * MS, 700 * MS, 5000 * MS])),
                (true, 2..7) => {
                    // Far from any other packet, a copy of null packets cannot be told from a new one.
                    let is_limited = !wild && path.duplicate > 0.0;
                    let most = if is_limited { (250 * MS / stream.interval) as usize } else { 100 };
                    let counts: &[usize] =
                        if nulls { &[1, 2, 9, 100, 100] } else { &[1, 2, 9, 100] };
                    stream.nulls(self.one_of(counts).min(most))
                }
                (true, _) => stream,
                (_, 2) => {
                    steady = 0;
                    stream.skip(self.one_of(&[1, 2, 30, 2000]))
                }
                (_, 3) if stream.interval <= 2 * MS || wild => stream.swapped(),
                (_, 4) if stream.interval <= 9 * MS || wild => {
                    stream.repeat(self.upto(count.min(8)))
                }
                // RFC 5761 rules out the payload types that look like RTCP on a shared port.
                (_, 5) if stream.payload_type < 64 => stream.rtcp(),
                (_, 6) => stream.retransmission().send(3).retransmission(),
                (_, kind @ 7..11) if may_restart => {
                    let back =
                        margin + self.upto(std::mem::take(&mut steady).min(margin + 400) - margin);
                    match kind {
                        7 => stream.restart(self.0.random(), self.one_of(&[sequence, 0, 20_000])),
                        8 => stream.restart(ssrc, sequence.wrapping_add(10_007)),
                        // Onto numbers that an outage took, it looks like their late arrival.
                        _ if !wild && !path.outage.is_empty() => stream,
                        _ => stream.restart(ssrc, sequence.wrapping_sub(back as u16)),
                    }
                }
                _ => stream,
            };
        }
        stream.send(9)
    }

    fn protection(&mut self) -> Protection {
        let (k, n) = self.one_of(&[
            (1, 2),
            (3, 8),
            (10, 14),
            (20, 28),
            (40, 54),
            (40, 54),
            (40, 60),
            (100, 126),
            (212, 255),
        ]);
        let block_time = Duration::from_millis(self.one_of(&[30, 200, 200]));
        code(k, n).depth(self.one_of(&[1, 1, 1, 2, 5])).unwrap().block_time(block_time)
    }

    /// In a wild scenario the faults go past what the latency covers.
    fn scenario(&mut self, seed: u64) -> Scenario {
        let nulls = self.1 == Mix::Nulls;
        let wild = if nulls { !self.maybe(4, true) } else { self.maybe(3, true) };
        let scale = if wild { self.one_of(&[1, 10, 100]) } else { 1 };
        let (outage, reorder) = (self.upto(3000) as Nanos * MS, self.one_of(&[0.01, 0.2]));
        let outage = outage..outage + self.one_of(&[30, 400, 6000]) * MS;
        let path = Path {
            loss: self.one_of(&[0.0, 0.01, 0.1, 0.1, if wild { 0.5 } else { 0.15 }]),
            bursts: self.maybe(4, (0.003, 12)),
            outage: self.maybe(5, outage),
            delay_steps: self.maybe(5, Some((400 * MS, 60 * MS * scale))),
            parity_lead: self.maybe(5, 8 * MS * scale),
            reorder: self.maybe(3, (reorder, 8 * MS * scale)),
            duplicate: if nulls {
                self.one_of(&[0.0, 0.03, 0.03, 0.03, 0.2])
            } else {
                self.maybe(4, 0.03)
            },
            damage: self.maybe(4, 0.03),
            future: self.maybe(6, 0.02),
            stale: self.maybe(4, 0.03),
            ..Path::default()
        };
        let mut shapes = Shape::all();

        let stream = |_| {
            let shape = shapes.swap_remove(self.upto(shapes.len()) - 1);
            self.stream(shape, &path, wild)
        };
        let streams: Vec<Stream> = (0..1 + seed % 2).map(stream).collect();
        let mut encoders = vec![(0, Some(self.protection()))];
        if self.maybe(if nulls { 2 } else { 4 }, true) {
            let none = wild && self.maybe(2, true);
            encoders
                .push((self.upto(2000) as Nanos * MS, Some(self.protection()).filter(|_| !none)));
        }
        let start = self.upto(500) as Nanos * MS;
        Scenario {
            encoders,
            latency: if wild { self.one_of(&[0, 5, 50, 500, 3000]) * MS } else { 500 * MS },
            output: self.one_of(&[
                Output::Ordered,
                Output::Ordered,
                Output::Paced,
                Output::Immediate,
            ]),
            decoder_starts: self.maybe(8, start),
            exact: !wild,
            seed,
            ..Scenario::new(streams, path)
        }
    }
}

/// Each of these once broke a promise, in the long mode.
#[test]
fn the_promises_hold_in_the_rarest_mixtures() {
    let any = [
        1208, 6541, 12_099, 13_885, 18_733, 22_833, 31_345, 47_807, 169_153, 186_761, 217_659,
        460_503,
    ];
    let nulls = [
        115_843, 163_141, 173_281, 173_825, 180_763, 186_481, 204_174, 215_708, 229_017, 237_259,
        260_225,
    ];
    let scenarios = any.map(|seed| Mix::Any.scenario(seed)).into_iter();
    for scenario in scenarios.chain(nulls.map(|seed| Mix::Nulls.scenario(seed))) {
        Scenario { exact: false, ..scenario }.run();
    }
}

/// In each of these, a sender restarts on numbers that have just been lost or were never seen.
#[test]
fn a_restart_onto_old_gaps_keeps_its_order() {
    for seed in [1284, 4634, 9959, 10_001, 11_631, 12_003] {
        assert!(Mix::Any.scenario(seed).exact);
        let outcome = Scenario { exact: false, ..Mix::Any.scenario(seed) }.run();
        assert!(outcome.records.iter().all(|record| record.flaws.is_empty()), "seed {seed}");
    }
}

#[derive(Default)]
struct Tally {
    packets: u64,
    repaired: u64,
    scenarios: usize,
    covered: usize,
    /// Seeds that fell short of the ideal, and seeds that broke a promise.
    flawed: Vec<u64>,
    failed: Vec<u64>,
}

impl Tally {
    fn run(tally: &Mutex<Self>, mix: Mix, seed: u64) {
        let mut scenario = mix.scenario(seed);
        let is_covered = scenario.exact;
        let is_listing = std::env::var_os("FECWIRE_MIXED_COVERED").is_some();
        if is_listing && !is_covered {
            return;
        }
        scenario.exact = false;
        let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| scenario.run()));
        let Scenario { encoders, path, latency, output, decoder_starts, streams, .. } = scenario;
        let mut tally = tally.lock().unwrap();
        tally.packets += streams.iter().map(|stream| stream.schedule.len() as u64).sum::<u64>();
        tally.scenarios += 1;
        tally.covered += usize::from(is_covered);
        let streams: Vec<_> =
            streams.iter().map(|s| (s.shape.destination, s.plain, s.interval)).collect();
        let describe = || {
            format!(
                "SEED {seed}: {output:?}, {latency} ns, from {decoder_starts}, {streams:?} {path:?} {encoders:?}"
            )
        };
        let Ok(outcome) = outcome else {
            eprintln!("{}", describe());
            return tally.failed.push(seed);
        };
        tally.repaired += outcome.decoder.totals().repaired;
        let flaw = outcome.records.iter().find_map(|record| record.flaws.first());
        if let Some(flaw) = flaw.filter(|_| is_covered) {
            tally.flawed.push(seed);
            if is_listing {
                eprintln!("{flaw}\n{}", describe());
            }
        }
    }
}

/// Runs scenarios for this many packets, or those of the long mode. None may break a promise.
fn keep_promises(mix: Mix, packets: u64) -> Tally {
    let setting =
        |name: &str| std::env::var(name).ok().map(|text| text.parse::<f64>().unwrap() as u64);
    let goal = setting("FECWIRE_MIXED_PACKETS").unwrap_or(packets);
    let seeds = AtomicU64::new(setting("FECWIRE_MIXED_SEED").unwrap_or(0));
    let tally = Mutex::<Tally>::default();
    let is_long = goal > 100_000_000;
    thread::scope(|scope| {
        for _ in 0..if is_long { thread::available_parallelism().unwrap().get() } else { 1 } {
            scope.spawn(|| {
                while tally.lock().unwrap().packets < goal {
                    Tally::run(&tally, mix, seeds.fetch_add(1, Ordering::Relaxed));
                }
            });
        }
    });
    let tally = tally.into_inner().unwrap();
    let Tally { packets, repaired, scenarios, covered, flawed, failed } = &tally;
    eprintln!("{packets} packets in {scenarios} scenarios, {repaired} of them repaired");
    eprintln!("{} of {covered} covered scenarios fell short of the ideal", flawed.len());
    assert!(
        failed.is_empty(),
        "{} seeds failed: {:?}",
        failed.len(),
        &failed[..failed.len().min(20)]
    );
    tally
}

#[test]
fn the_promises_hold_in_any_mixture() {
    let Tally { covered, flawed, .. } = keep_promises(Mix::Any, 2_000_000);
    assert!(flawed.len() <= 1 + covered / 300, "seeds {:?}", &flawed[..flawed.len().min(20)]);
}

#[test]
fn the_promises_hold_among_null_packets() {
    let Tally { covered, flawed, .. } = keep_promises(Mix::Nulls, 2_000_000);
    assert!(flawed.len() <= 1 + covered / 50, "seeds {:?}", &flawed[..flawed.len().min(20)]);
}
