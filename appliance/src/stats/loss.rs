//! A flow's loss on the path, before repair.

use fecwire_codec::DecoderCounters;

use crate::{MILLISECOND, Nanos, SECOND};

/// About how many packets the slow average and the fast average each cover.
const MEMORIES: [f64; 2] = [3000.0, 200.0];

#[derive(Debug, Default)]
pub struct LossMeter {
    /// The decoder's counts at the last update.
    received: u64,
    lost: u64,
    /// For each average, the decaying sums of packets sent and of packets lost.
    averages: [(f64, f64); 2],
    /// When media last came, and the mean time between packets.
    heard: Nanos,
    interval: f64,
}

impl LossMeter {
    pub fn update(&mut self, now: Nanos, counters: &DecoderCounters) {
        // A gap in RTP's sequence numbers shows a loss at once. Plain media has no numbers, so its
        // losses show only when they are repaired or given up.
        let lost = counters
            .missed
            .saturating_sub(counters.never_sent)
            .max(counters.repaired + counters.approximated + counters.lost);
        let new_lost = lost.saturating_sub(self.lost) as f64;
        let sent = (counters.received - self.received) as f64 + new_lost;
        if counters.received > self.received {
            let interval = (now - self.heard).min(SECOND) as f64 / sent;
            self.interval +=
                (interval - self.interval) * if self.received == 0 { 0.0 } else { 0.1 };
            self.heard = now;
        }
        self.received = counters.received;
        self.lost = lost.max(self.lost);
        for (average, memory) in self.averages.iter_mut().zip(MEMORIES) {
            let kept = memory / (memory + sent);
            *average = (average.0 * kept + sent, average.1 * kept + new_lost);
        }
    }

    /// The share of packets that the path loses. The estimate errs high and rises quickly, because
    /// too little parity does more harm than too much.
    pub fn loss(&self) -> f64 {
        let [(sent, lost), (lately_sent, lately_lost)] = self.averages;
        let steady = if lost < 0.3 { 0.0 } else { (lost + lost.sqrt()) / sent };
        let sudden = (lately_lost - lately_lost.sqrt()) / lately_sent.max(1.0);
        steady.max(sudden).min(1.0)
    }

    /// Whether there have been enough packets for [`Self::loss`] to mean much.
    pub fn has_enough_samples(&self) -> bool {
        self.averages[0].0 > 300.0
    }

    /// Nanoseconds between packets.
    pub fn interval(&self) -> f64 {
        self.interval
    }

    pub fn is_quiet(&self, now: Nanos) -> bool {
        now > self.heard + 1500 * MILLISECOND
    }
}
