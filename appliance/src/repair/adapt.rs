//! `--adapt`: N follows the decoders' loss reports.

use std::{ops::RangeInclusive, sync::Arc};

use crate::{MILLISECOND, Nanos, SECOND, stats::theory::residual_loss};

/// The residual loss that forward parity aims at. Requests take care of the rest.
const GOAL: f64 = 1e-5;

/// N stays this long after a report has needed it, and then falls a step at a time.
const HOLD: Nanos = SECOND;
const STEP: Nanos = 500 * MILLISECOND;

/// After this long with no report, nothing is known of the path.
const SILENCE: Nanos = 2 * SECOND;

/// For each N of a range, the most loss that it is enough for.
#[derive(Debug)]
pub struct LossThresholds {
    range: RangeInclusive<usize>,
    losses: Vec<f64>,
}

impl LossThresholds {
    pub fn new(k: usize, range: RangeInclusive<usize>) -> Self {
        let most = |n| {
            let halve = |loss: f64, i: i32| {
                let more = loss + 0.5f64.powi(i);
                if residual_loss(k, n, more) <= GOAL { more } else { loss }
            };
            (1..=20).fold(0.0, halve)
        };
        Self { losses: range.clone().map(most).collect(), range }
    }

    fn n_for(&self, loss: f64) -> usize {
        (self.range.start() + self.losses.partition_point(|&most| most < loss))
            .min(*self.range.end())
    }
}

#[derive(Debug)]
pub struct CodeRateAdapter {
    thresholds: Arc<LossThresholds>,
    n: usize,
    /// The most that a report has needed since the last step.
    needed: Option<usize>,
    reported: Option<Nanos>,
    next_step: Nanos,
}

impl CodeRateAdapter {
    /// It goes on from where `old` stood.
    pub fn new(thresholds: Arc<LossThresholds>, old: Option<Self>) -> Self {
        let (least, most) = thresholds.range.clone().into_inner();
        let (n, reported) =
            old.map_or((most, None), |old| (old.n.clamp(least, most), old.reported));
        Self { thresholds, n, needed: None, reported, next_step: 0 }
    }

    pub fn n(&self) -> usize {
        self.n
    }

    pub fn report(&mut self, now: Nanos, loss: f64) {
        let needed = self.thresholds.n_for(loss);
        if needed >= self.n || self.reported.is_none() {
            (self.n, self.next_step) = (needed.max(self.n), now + HOLD);
        }
        (self.needed, self.reported) = (self.needed.max(Some(needed)), Some(now));
    }

    /// The N to use now.
    #[inline]
    pub fn step(&mut self, now: Nanos) -> usize {
        if self.reported.take_if(|&mut reported| now >= reported + SILENCE).is_some() {
            (self.n, self.needed) = (*self.thresholds.range.end(), None);
        }
        if let Some(needed) = self.needed.take_if(|_| now >= self.next_step) {
            self.n -= self.n.saturating_sub(needed).div_ceil(3);
            self.next_step = now + STEP;
        }
        self.n
    }
}
