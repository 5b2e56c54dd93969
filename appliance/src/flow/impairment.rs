//! Models of a bad path: what becomes of each frame, from a seed.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::Nanos;

/// The Gilbert-Elliott model of burst loss: a path switches at random between a good and a bad
/// state. All fields are probabilities for one frame.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct GilbertElliott {
    pub to_bad: f64,
    pub to_good: f64,
    pub loss_when_bad: f64,
    pub loss_when_good: f64,
}

impl GilbertElliott {
    /// The path that loses this share of frames, in bursts of this mean length.
    pub fn bursts(loss: f64, length: f64) -> Option<Self> {
        let to_bad = loss / (1.0 - loss) / length;
        let to_good = 1.0 / length;
        let path = Self { to_bad, to_good, loss_when_bad: 1.0, loss_when_good: 0.0 };
        (to_bad <= 1.0 && to_good <= 1.0).then_some(path)
    }
}

/// Noise that loses everything for `length` out of every `period`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Impulse {
    pub length: Nanos,
    pub period: Nanos,
}

/// The default does nothing. A frame is lost if any of the three loss models says so.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Impairment {
    pub seed: u64,
    pub loss: f64,
    pub gilbert_elliott: Option<GilbertElliott>,
    pub impulse: Option<Impulse>,
    pub delay: Nanos,
    /// Up to this much more delay. Like a queue, it keeps the order.
    pub jitter: Nanos,
    /// The share of frames that are held back by `reorder_delay`, so that others overtake them.
    pub reorder: f64,
    pub reorder_delay: Nanos,
    pub duplicate: f64,
}

pub enum PathOutcome {
    Lost,
    Leaves { at: Nanos, twice: bool },
}

pub struct ImpairedPath {
    model: Impairment,
    rng: Xoshiro256PlusPlus,
    bad: bool,
    /// The time at which a period of the impulse noise begins.
    noise_origin: Option<Nanos>,
    last_departure: Nanos,
}

impl ImpairedPath {
    pub fn new(model: Impairment) -> Self {
        let rng = Xoshiro256PlusPlus::seed_from_u64(model.seed);
        Self { model, rng, bad: false, noise_origin: None, last_departure: 0 }
    }

    fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.rng.random::<f64>() < probability
    }

    pub fn next(&mut self, now: Nanos) -> PathOutcome {
        let mut lost = self.chance(self.model.loss);
        if let Some(path) = self.model.gilbert_elliott {
            self.bad ^= self.chance(if self.bad { path.to_good } else { path.to_bad });
            lost |= self.chance(if self.bad { path.loss_when_bad } else { path.loss_when_good });
        }
        if let Some(Impulse { length, period }) = self.model.impulse {
            // The first burst comes half a period after the first frame.
            let origin = *self.noise_origin.get_or_insert(now + period / 2);
            lost |= now.checked_sub(origin).is_some_and(|since| since % period < length);
        }
        if lost {
            return PathOutcome::Lost;
        }
        let Impairment { delay, jitter, reorder, reorder_delay, duplicate, .. } = self.model;
        let jitter = if jitter > 0 { self.rng.random_range(0..=jitter) } else { 0 };
        self.last_departure = self.last_departure.max(now + delay + jitter);
        let at = self.last_departure + if self.chance(reorder) { reorder_delay } else { 0 };
        PathOutcome::Leaves { at, twice: self.chance(duplicate) }
    }
}
