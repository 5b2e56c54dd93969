//! `--adapt`: N follows the decoders' loss reports.

use std::{ops::RangeInclusive, sync::Arc};

use crate::{MILLISECOND, Nanos, SECOND, stats::theory::residual_loss};

/// The share of packets that the regular parity may leave lost. Requests repair those.
const GOAL: f64 = 1e-5;

/// N stays this long after a report has needed it, and then falls a step at a time.
const HOLD: Nanos = SECOND;
const STEP: Nanos = 500 * MILLISECOND;

/// After this long with no report the path's loss is unknown, so N goes back to its maximum.
const SILENCE: Nanos = 2 * SECOND;

/// For each N of a range, the highest loss on the path at which it still meets [`GOAL`].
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
    /// The largest N that any report has called for since the last step.
    needed: Option<usize>,
    reported: Option<Nanos>,
    next_step: Nanos,
}

impl CodeRateAdapter {
    /// After a reload, `old` is the flow's previous adapter, whose N this one starts from.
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
            self.n = needed.max(self.n);
            self.next_step = now + HOLD;
        }
        self.needed = self.needed.max(Some(needed));
        self.reported = Some(now);
    }

    /// The N to use now.
    #[inline]
    pub fn step(&mut self, now: Nanos) -> usize {
        if self.reported.take_if(|&mut reported| now >= reported + SILENCE).is_some() {
            self.n = *self.thresholds.range.end();
            self.needed = None;
        }
        if let Some(needed) = self.needed.take_if(|_| now >= self.next_step) {
            self.n -= self.n.saturating_sub(needed).div_ceil(3);
            self.next_step = now + STEP;
        }
        self.n
    }
}
