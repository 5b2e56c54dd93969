//! The path between the boxes, with everything that can go wrong on it.

use std::ops::Range;

use super::{MS, Nanos, Random, RngExt, blocks::seal, frames::Shape, stream::START};

#[derive(Debug, Clone, Copy)]
pub enum Cargo {
    /// The index of one of the stream's packets.
    Media(usize),
    /// A block, a part and a parity index.
    Parity(usize, usize, u8),
    /// Parity that is of no use.
    Junk,
}

#[derive(Debug, Clone)]
pub struct Parcel {
    pub time: Nanos,
    pub stream: usize,
    pub cargo: Cargo,
    pub frame: Vec<u8>,
}

/// Times count from the start of the streams. The default is a perfect wire.
#[derive(Debug, Clone, Default)]
pub struct Path {
    pub loss: f64,
    /// The chance that a burst starts, and its length.
    pub bursts: (f64, usize),
    /// Media to lose, by index.
    pub lose: Vec<Range<usize>>,
    /// Blocks whose parity is all lost, counted from each stream's first.
    pub lose_blocks: Vec<usize>,
    pub outage: Range<Nanos>,
    /// The delay switches between nothing and the second time, each time the first has passed.
    pub delay_steps: Option<(Nanos, Nanos)>,
    /// For a while the path is this much longer. When that ends, later packets overtake.
    pub detour: Option<(Range<Nanos>, Nanos)>,
    /// Media takes this much longer than parity.
    pub parity_lead: Nanos,
    /// The chance of a packet being held back, and for up to how long.
    pub reorder: (f64, Nanos),
    pub duplicate: f64,
    /// Chances for parity: a bit flips, its version is unknown, it comes again seconds later.
    pub damage: f64,
    pub future: f64,
    pub stale: f64,
}

impl Path {
    pub fn lossy(loss: f64) -> Self {
        Self { loss, ..Self::default() }
    }

    pub fn losing(lose: impl IntoIterator<Item = Range<usize>>) -> Self {
        Self { lose: lose.into_iter().collect(), ..Self::default() }
    }

    pub fn carry(&self, sent: Vec<Parcel>, shapes: &[&Shape], random: &mut Random) -> Vec<Parcel> {
        let (mut out, mut burst, mut last) = (Vec::with_capacity(sent.len()), 0, 0);
        let chance = |random: &mut Random, p: f64| p > 0.0 && random.random_bool(p);
        for mut parcel in sent {
            let since = parcel.time - START;
            burst = if chance(random, self.bursts.0) { self.bursts.1 } else { burst.max(1) - 1 };
            let chosen = match parcel.cargo {
                Cargo::Media(index) => self.lose.iter().any(|range| range.contains(&index)),
                Cargo::Parity(block, ..) => self.lose_blocks.contains(&block),
                Cargo::Junk => false,
            };
            if chance(random, self.loss) || burst > 0 || chosen || self.outage.contains(&since) {
                continue;
            }
            // When the delay steps down, the queue drains: it does not reorder.
            last = last.max(
                parcel.time + self.delay_steps.map_or(0, |(every, by)| since / every % 2 * by),
            );
            parcel.time = last;
            if let Some((_, longer)) =
                self.detour.as_ref().filter(|(when, _)| when.contains(&since))
            {
                parcel.time += longer;
            }
            if chance(random, self.reorder.0) {
                parcel.time += random.random_range(0..=self.reorder.1);
            }
            if let Cargo::Media(_) = parcel.cargo {
                parcel.time += self.parity_lead;
            } else {
                if chance(random, self.stale) {
                    let time = parcel.time + random.random_range(1500 * MS..6000 * MS);
                    out.push(Parcel { time, cargo: Cargo::Junk, ..parcel.clone() });
                }
                let payload = &mut parcel.frame[shapes[parcel.stream].head_len()..];
                if chance(random, self.damage) {
                    let reach = if random.random() { 48 } else { payload.len() };
                    payload[random.random_range(0..reach)] ^= 1 << random.random_range(0..8);
                    parcel.cargo = Cargo::Junk;
                } else if chance(random, self.future) {
                    payload[16] = 2;
                    seal(payload);
                    parcel.cargo = Cargo::Junk;
                }
            }
            if chance(random, self.duplicate) {
                out.push(Parcel {
                    time: parcel.time + random.random_range(0..3 * MS),
                    ..parcel.clone()
                });
            }
            out.push(parcel);
        }
        out.sort_by_key(|parcel| parcel.time);
        out
    }
}
