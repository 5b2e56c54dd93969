//! When packets leave. Stamps leave as far apart as their PCRs say, and the packets between two of
//! them are spaced evenly, as ISO/IEC 13818-1 has them arrive.
//!
//! Invariant: a received packet is due no later than the latency after it came, and no more than a
//! quarter of the latency before that. So a sender's bursts are smoothed as far as that allows.

use super::{
    block::{SlotKind, TsSlot},
    packet::{Fingerprint, pcr_interval},
};
use crate::{MILLISECOND, Nanos, SECOND};

/// Another PID takes over the clock when this one has had no PCR for so long.
const CLOCK_SILENCE: Nanos = 500 * MILLISECOND;

/// The longest that the standard lets a stream go without a PCR.
const PCR_PERIOD: Nanos = 100 * MILLISECOND;

/// A longer step in the PCR is a discontinuity, announced or not.
const LONGEST_STEP: Nanos = 60 * SECOND;

/// The last stamp that set the clock.
#[derive(Debug, Clone, Copy)]
struct ClockReading {
    pid: u16,
    pcr: u64,
    arrived: Nanos,
    /// When it would have come from a sender with no bursts.
    ideal: Nanos,
}

pub struct Pacer {
    latency: Nanos,
    last: Option<ClockReading>,
    /// The least by which a packet has come after its ideal time, in the second that ends then.
    least_lag: Nanos,
    second_ends: Nanos,
    /// The same for the second before. The clock is that far ahead of the sender's, and gives it
    /// up over this second.
    drift: Nanos,
}

impl Pacer {
    pub fn new(latency: Nanos) -> Self {
        Self { latency, last: None, least_lag: 0, second_ends: 0, drift: 0 }
    }

    pub fn latency(&self) -> Nanos {
        self.latency
    }

    pub fn is_clock(&self, pid: u16) -> bool {
        self.last.is_some_and(|last| last.pid == pid)
    }

    /// When a received stamp is due, or `None` if it is not on the clock's PID.
    pub fn read(&mut self, arrived: Nanos, stamp: Fingerprint, pcr: u64) -> Option<Nanos> {
        let ideal = match self.last {
            Some(last) if last.pid == stamp.pid() => {
                let step = pcr_interval(last.pcr, pcr);
                if stamp.is_discontinuity() || step > LONGEST_STEP {
                    last.ideal + (arrived - last.arrived)
                } else {
                    last.ideal + step + self.drift * (step.min(SECOND) / 1000) / (SECOND / 1000)
                }
            }
            Some(last) if arrived < last.arrived + CLOCK_SILENCE => return None,
            _ => arrived,
        };
        let ideal = ideal.clamp(arrived.saturating_sub(self.latency / 4), arrived);
        self.least_lag = self.least_lag.min(arrived - ideal);
        if arrived >= self.second_ends {
            // The lag has shrunk during the second, so giving up all of it would overshoot.
            self.drift = std::mem::replace(&mut self.least_lag, Nanos::MAX) / 2;
            self.second_ends = arrived + SECOND;
        }
        self.last = Some(ClockReading { pid: stamp.pid(), pcr, arrived, ideal });
        Some(ideal + self.latency)
    }

    /// Notes the least that the packets before the last stamp have had to spare, when evenly spaced.
    /// It is below 0 if the sender has sent some that much ahead, and then the clock moves ahead too.
    pub fn note_margin(&mut self, margin: i64) {
        self.least_lag = self.least_lag.min(margin.max(0) as Nanos);
        // More than the time between PCRs means that stamps were lost.
        let overshoot = Some((-margin).max(0) as Nanos).filter(|&time| time <= PCR_PERIOD);
        if let Some((last, overshoot)) = self.last.as_mut().zip(overshoot) {
            last.ideal = last.ideal.saturating_sub(overshoot);
        }
    }

    /// The time nearest to `even` at which a slot may leave.
    pub fn limit(&self, slot: &TsSlot, even: Nanos) -> Nanos {
        match slot.arrived.filter(|_| slot.kind != SlotKind::Removed) {
            Some(arrived) => {
                let latest = arrived + self.latency;
                even.clamp(latest - self.latency / 4, latest)
            }
            None => even,
        }
    }
}
