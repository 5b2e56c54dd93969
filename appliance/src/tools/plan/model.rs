//! What a code leaves lost on a path, and the search for the cheapest that is good enough.

use crate::{
    MILLISECOND, Nanos, SECOND,
    stats::theory::{binomial, block_failure, residual_loss},
};

/// The part of the latency that is set aside for jitter, and for a block's wait for a late packet.
const SLACK: Nanos = 20 * MILLISECOND;

#[derive(Debug, Clone)]
pub enum LossModel {
    /// Each packet by itself, with this chance.
    Uniform(f64),
    /// Outages that start at random: their lengths in media packets, and how many of that length
    /// there are for each media packet.
    Bursts(Vec<(f64, f64)>),
}

#[derive(Debug, Clone, Copy)]
pub struct BlockCode {
    pub k: usize,
    pub n: usize,
    pub depth: usize,
    /// The packets that each parity column takes. That is 1, unless it must be split to fit the MTU.
    pub parts: usize,
}

impl BlockCode {
    /// Parity packets for each packet of media.
    pub fn overhead(self) -> f64 {
        ((self.n - self.k) * self.parts) as f64 / self.k as f64
    }

    fn is_cheaper_than(self, other: Self) -> bool {
        (self.overhead(), self.parts) < (other.overhead(), other.parts)
    }

    /// On a path that loses each packet by itself. A block needs enough columns of every part, so
    /// split parity fails a little more often.
    fn uniform_forecast(self, loss: f64) -> Forecast {
        let Self { k, n, parts, .. } = self;
        let mut residual = residual_loss(k, n, loss);
        let mut failures = block_failure(k, n, loss);
        let parity_losses: Vec<f64> = binomial(n - k, loss).collect();
        let mut too_few = 0.0;
        for ((lost, chance), fatal) in (1..).zip(binomial(k, loss)).zip(parity_losses.iter().rev())
        {
            too_few = f64::min(too_few + fatal, 1.0);
            let another_fails = 1.0 - (1.0 - too_few).powi(parts as i32 - 1);
            let failure = chance * (1.0 - too_few) * another_fails;
            failures += failure;
            residual += failure * f64::from(lost) / k as f64;
        }
        Forecast { residual, failures }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Forecast {
    /// The shares of the media that stays lost, and of the blocks that fail.
    pub residual: f64,
    pub failures: f64,
}

/// The chances that outages take 0, 1, … `most` packets, where each pair is a size and how many of
/// that size are to be expected (Panjer's recursion for a compound Poisson sum).
fn compound(outages: impl Iterator<Item = (f64, f64)>, most: usize) -> Vec<f64> {
    // One that lasts for 2.3 packets takes 2 of them, or 3.
    let whole = outages.flat_map(|(size, count)| {
        [(size as usize, count * (1.0 - size.fract())), (size as usize + 1, count * size.fract())]
    });
    let sizes: Vec<(usize, f64)> = whole.filter(|&(size, count)| size > 0 && count > 0.0).collect();
    let mut chances = vec![(-sizes.iter().map(|(_, count)| count).sum::<f64>()).exp()];
    for total in 1..=most {
        let ways = sizes
            .iter()
            .filter(|(size, _)| *size <= total)
            .map(|&(size, count)| size as f64 * count * chances[total - size]);
        chances.push(ways.sum::<f64>() / total as f64);
    }
    chances
}

impl LossModel {
    pub fn share(&self) -> f64 {
        match self {
            Self::Uniform(loss) => *loss,
            Self::Bursts(bursts) => bursts.iter().map(|(length, count)| length * count).sum(),
        }
    }

    pub fn forecast(&self, code: BlockCode) -> Forecast {
        let Self::Bursts(bursts) = self else { return code.uniform_forecast(self.share()) };
        // The parts of a column are sent in a row, so an outage takes them together.
        let BlockCode { k, n, depth, .. } = code;
        // A block's media is sent over the time of `span` packets, and its parity over half of
        // that. An outage cannot take more than all of the media, or all of the parity.
        let span = (k * depth) as f64;
        let spare = n - k;
        let phase = |time: f64, packets: usize| {
            bursts.iter().map(move |&(length, count)| {
                (length.min(time) * packets as f64 / time, count * time.max(length))
            })
        };
        // An outage at the end of the media also takes the first parity packet, which follows at
        // once.
        let edge = (2.0 / k as f64).min(1.0);
        let outages = phase(span, k)
            .flat_map(|(size, count)| [(size, count * (1.0 - edge)), (size + 1.0, count * edge)]);
        let share = outages.clone().map(|(size, count)| size * count / k as f64).sum::<f64>();
        let media = compound(outages, spare);
        let parity = compound(phase(span / 2.0, spare), spare);
        let mut enough = 0.0;
        let mut repaired = 0.0;
        let mut survives = 0.0;
        for lost in (1..=spare).rev() {
            enough += parity[spare - lost];
            survives += media[lost] * enough;
            repaired += media[lost] * enough * lost as f64 / k as f64;
        }
        // These are differences, so they mean nothing below the arithmetic's precision.
        Forecast {
            residual: (share - repaired).max(1e-15),
            failures: (1.0 - media[0] - survives).max(1e-15),
        }
    }
}

/// The longest that a block may stay open: its parity then takes half as long again.
pub fn block_time(latency: Nanos) -> Nanos {
    (latency - SLACK.min(latency / 4)) * 2 / 3 / MILLISECOND * MILLISECOND
}

/// The code with the fewest parity packets that leaves no more than `target`. If there is none, the
/// one that leaves least. `None` if there is not the time for any. `parts` says into how many
/// packets the encoder splits a parity column, for a K and an N.
pub fn cheapest(
    losses: &LossModel,
    packets_per_second: f64,
    latency: Nanos,
    target: f64,
    parts: &mut impl FnMut(usize, usize) -> usize,
) -> Option<BlockCode> {
    let span =
        (block_time(latency).checked_sub(1)? as f64 / SECOND as f64 * packets_per_second) as usize;
    let depths = if matches!(losses, LossModel::Uniform(_)) { 1 } else { 64 };
    let mut best: Option<BlockCode> = None;
    let mut safest: Option<(f64, BlockCode)> = None;
    for (depth, k) in (1..=depths)
        .flat_map(|depth| (1..=(span.max(1) / depth).min(254)).rev().map(move |k| (depth, k)))
    {
        // Try only the codes that can have less parity than the best so far.
        let most =
            best.map_or(255, |best| (k + (best.overhead() * k as f64).ceil() as usize).min(255));
        let candidates =
            Vec::from_iter((k + 1..=most).map(|n| BlockCode { k, n, depth, parts: parts(k, n) }));
        let residual = |code: &BlockCode| losses.forecast(*code).residual;
        let Some(&strongest) = candidates.last() else { continue };
        let least = residual(&strongest);
        if least <= target {
            // A single column has a longer list, so it may be split where two are not.
            let first = candidates.partition_point(|code| residual(code) > target);
            for &code in candidates[first..].iter().take(2) {
                if best.is_none_or(|best| code.is_cheaper_than(best)) {
                    best = Some(code);
                }
            }
        } else if safest.is_none_or(|safest| least < safest.0) {
            safest = Some((least, strongest));
        }
    }
    best.or(safest.map(|(_, code)| code))
}
