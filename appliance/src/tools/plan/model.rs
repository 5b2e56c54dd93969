//! What a code leaves lost on a path, and the search for the cheapest that is good enough.

use crate::{
    MILLISECOND, Nanos, SECOND,
    stats::theory::{block_failure, residual_loss},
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

    pub fn forecast(&self, BlockCode { k, n, depth }: BlockCode) -> Forecast {
        let Self::Bursts(bursts) = self else {
            return Forecast {
                residual: residual_loss(k, n, self.share()),
                failures: block_failure(k, n, self.share()),
            };
        };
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

/// The code with the least parity that leaves no more than `target`. If there is none, the one
/// that leaves least. `None` if there is not the time for any.
pub fn cheapest(
    losses: &LossModel,
    packets_per_second: f64,
    latency: Nanos,
    target: f64,
) -> Option<BlockCode> {
    let span =
        (block_time(latency).checked_sub(1)? as f64 / SECOND as f64 * packets_per_second) as usize;
    let depths = if matches!(losses, LossModel::Uniform(_)) { 1 } else { 64 };
    let mut best: Option<BlockCode> = None;
    let mut safest: Option<(f64, BlockCode)> = None;
    for (depth, k) in (1..=depths)
        .flat_map(|depth| (1..=(span.max(1) / depth).min(254)).rev().map(move |k| (depth, k)))
    {
        // Try only the codes that have less parity than the best so far.
        let most = best.map_or(255, |best| (k + ((best.n - best.k) * k - 1) / best.k).min(255));
        let candidates = (k + 1..=most).collect::<Vec<usize>>();
        let residual = |n| losses.forecast(BlockCode { k, n, depth }).residual;
        match candidates.last().map(|&n| residual(n)) {
            Some(least) if least <= target => {
                let n = k + 1 + candidates.partition_point(|&n| residual(n) > target);
                best = Some(BlockCode { k, n, depth })
            }
            Some(least) if safest.is_none_or(|safest| least < safest.0) => {
                safest = Some((least, BlockCode { k, n: most, depth }))
            }
            _ => {}
        }
    }
    best.or(safest.map(|(_, code)| code))
}
