//! The Media Delivery Index of RFC 4445: the Delay Factor and the Media Loss Rate.
//!
//! An interval ends with the first datagram that comes a second or more after its start, so an
//! outage of any length lies within one interval.

use arrayvec::ArrayVec;

use crate::{MILLISECOND, Nanos, SECOND};

/// The nominal rate is the median of the rates of this many intervals.
const RATES: usize = 3;

/// A silence of this length, in an interval that lost an unknown number of packets, is an outage.
const OUTAGE: Nanos = 50 * MILLISECOND;

/// What a stream has lacked since its start.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct LossTotals {
    /// TS packets that did not come in their turn. The loss rate counts these.
    pub missed_packets: f64,
    /// The bytes of those that never came.
    pub lost_bytes: f64,
    /// This rises at each break in the stream that may have lost more than those figures show.
    pub unmeasured_breaks: u64,
}

/// The index of an interval, or the worst values of any. `None` is a value that was not measured.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct DeliveryIndex {
    pub delay_factor_ms: Option<f64>,
    pub loss_rate: Option<f64>,
}

impl DeliveryIndex {
    fn worse(self, other: Self) -> Self {
        let max = |a: Option<f64>, b: Option<f64>| a.into_iter().chain(b).reduce(f64::max);
        Self {
            delay_factor_ms: max(self.delay_factor_ms, other.delay_factor_ms),
            loss_rate: max(self.loss_rate, other.loss_rate),
        }
    }
}

/// What changes only once in an interval.
#[derive(Debug, Default)]
struct PastIntervals {
    rates: ArrayVec<f64, RATES>,
    losses: LossTotals,
    last: DeliveryIndex,
    worst: DeliveryIndex,
}

#[derive(Debug, Default)]
pub(super) struct DeliveryMeter {
    /// The times of the interval's first and last datagram, and the longest between any two.
    start: Nanos,
    last: Nanos,
    longest_silence: Nanos,
    /// Zero only before the first datagram.
    bytes: f64,
    /// The extremes of the virtual buffer, which fills with the stream and drains at `rate`.
    lowest: f64,
    highest: f64,
    /// The nominal rate in bytes a nanosecond. Zero during the first interval.
    rate: f64,
    past: Box<PastIntervals>,
}

impl DeliveryMeter {
    /// Takes a datagram. False if it is to begin the next interval instead.
    #[inline]
    pub fn add(&mut self, now: Nanos, bytes: usize) -> bool {
        let elapsed = now.saturating_sub(self.start);
        let level = self.bytes - self.rate * elapsed as f64;
        self.lowest = self.lowest.min(level);
        self.longest_silence = self.longest_silence.max(now.saturating_sub(self.last));
        self.last = now;
        if elapsed >= SECOND || self.bytes == 0.0 {
            return false;
        }
        self.bytes += bytes as f64;
        self.highest = self.highest.max(level + bytes as f64);
        true
    }

    /// The losses that its first datagram has shown belong to the interval that ends.
    #[cold]
    pub fn begin_interval(&mut self, bytes: usize, losses: LossTotals) {
        if self.bytes > 0.0 {
            self.past.last = self.index(losses);
            self.past.worst = self.past.worst.worse(self.past.last);
            self.rate = self.nominal_rate(losses);
        }
        self.past.losses = losses;
        self.start = self.last;
        self.longest_silence = 0;
        self.bytes = bytes as f64;
        self.lowest = 0.0;
        self.highest = self.bytes;
    }

    /// The index of the current interval, as if it ran on to a full second with no further fault.
    fn index(&self, losses: LossTotals) -> DeliveryIndex {
        let seconds = (self.last.saturating_sub(self.start) as f64 / SECOND as f64).max(1.0);
        let missed = losses.missed_packets - self.past.losses.missed_packets;
        let delay_ms = (self.highest - self.lowest) / self.rate / MILLISECOND as f64;
        // With no rate to go by, an outage still shows the factor: it empties a buffer of its length.
        let is_outage = missed > 0.0 && self.longest_silence >= OUTAGE;
        let outage_ms = is_outage.then_some(self.longest_silence as f64 / MILLISECOND as f64);
        let delay_ms = if self.rate > 0.0 { Some(delay_ms) } else { outage_ms };
        DeliveryIndex {
            delay_factor_ms: delay_ms.map(|delay_ms| (delay_ms * 10.0).round() / 10.0),
            loss_rate: Some((missed.max(0.0) / seconds * 100.0).round() / 100.0),
        }
    }

    /// RFC 4445 drains the buffer at the rate that the sender has, whatever the path delivers. So
    /// lost bytes count, and an outage whose bytes are not known is left out of the time. The median
    /// then removes an interval in which the path held the stream up, or caught up.
    fn nominal_rate(&mut self, losses: LossTotals) -> f64 {
        let PastIntervals { rates, losses: before, .. } = &mut *self.past;
        let elapsed = self.last - self.start;
        let has_outage =
            losses.unmeasured_breaks > before.unmeasured_breaks && self.longest_silence >= OUTAGE;
        let (bytes, time) = match has_outage {
            true => (self.bytes, elapsed.saturating_sub(self.longest_silence)),
            false => (self.bytes + (losses.lost_bytes - before.lost_bytes).max(0.0), elapsed),
        };
        // A few datagrams before an outage do not show a rate.
        if time < OUTAGE {
            return self.rate;
        }
        if rates.is_full() {
            rates.remove(0);
        }
        rates.push(bytes / time as f64);
        let mut sorted = rates.clone();
        sorted.sort_unstable_by(f64::total_cmp);
        sorted[sorted.len() / 2]
    }

    /// The index of the last whole interval.
    pub fn last(&self) -> DeliveryIndex {
        self.past.last
    }

    /// The worst values of any interval, the current one included.
    pub fn worst(&self, losses: LossTotals) -> DeliveryIndex {
        self.past.worst.worse(self.index(losses))
    }
}
