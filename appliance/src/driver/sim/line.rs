//! What a subscriber's line does to packets: it loses some, and limits the rate of repairs.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::{Nanos, SECOND};

/// A datagram that would have to wait longer than this for its link is dropped.
const MAX_WAIT: Nanos = SECOND;

/// The IPv4 and UDP headers of a datagram.
pub const DATAGRAM_HEADERS: usize = 28;

#[derive(Debug, Clone, Copy)]
pub enum LineLoss {
    /// Each packet is lost with this chance.
    Uniform(f64),
    /// Everything is lost during bursts. Their lengths and the gaps between them are exponential,
    /// with these means. The bursts depend only on the seed, and not on the traffic.
    Bursts { length: Nanos, gap: Nanos },
}

pub(super) struct LossProcess {
    loss: LineLoss,
    random: Xoshiro256PlusPlus,
    /// The start and the end of the current or the next burst.
    burst: (Nanos, Nanos),
}

/// Draws from the exponential distribution with this mean.
pub fn exponential(mean: Nanos, random: &mut Xoshiro256PlusPlus) -> Nanos {
    (-(1.0 - random.random::<f64>()).ln() * mean as f64) as Nanos
}

impl LossProcess {
    pub fn new(loss: LineLoss, seed: u64) -> Self {
        Self { loss, random: Xoshiro256PlusPlus::seed_from_u64(seed), burst: (0, 0) }
    }

    /// If a packet at this time is lost, gives the time at which its burst began.
    pub fn loses(&mut self, now: Nanos) -> Option<Nanos> {
        match self.loss {
            LineLoss::Uniform(chance) => self.random.random_bool(chance).then_some(now),
            LineLoss::Bursts { length, gap } => {
                while self.burst.1 <= now {
                    let start = self.burst.1 + exponential(gap, &mut self.random);
                    self.burst = (start, start + exponential(length, &mut self.random));
                }
                Some(self.burst.0).filter(|&start| start <= now)
            }
        }
    }
}

/// The part of a link's rate that is kept for repairs. A datagram leaves at once if the link has
/// been idle, and holds up the next for as long as its own bits take at that rate.
pub(super) struct Shaper {
    bits_per_second: Option<f64>,
    free_at: Nanos,
}

impl Shaper {
    pub fn new(bits_per_second: Option<f64>) -> Self {
        Self { bits_per_second, free_at: 0 }
    }

    /// When a UDP payload of this length leaves. `None` if it is dropped.
    pub fn pass(&mut self, now: Nanos, length: usize) -> Option<Nanos> {
        let Some(rate) = self.bits_per_second else { return Some(now) };
        let leaves = Some(now.max(self.free_at)).filter(|&leaves| leaves <= now + MAX_WAIT)?;
        let bits = 8 * (length + DATAGRAM_HEADERS);
        self.free_at = leaves + (bits as f64 / rate * SECOND as f64) as Nanos;
        Some(leaves)
    }
}
