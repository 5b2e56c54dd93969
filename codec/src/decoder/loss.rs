//! What is counted as lost or never sent, and how long each burst of loss was.
//!
//! Invariant: each number is counted once, as its slot leaves the window. Only then is it certain
//! that the packet is neither late nor repairable.

use super::{Event, context::Context, slot::SlotState};
use crate::sequence::ExtendedSeq;

#[derive(Debug, Default)]
pub(crate) struct LossCounter {
    /// Packets that the path lost in a row, up to the window's front.
    burst: u64,
    /// The first number of an outage between an earlier run and this one, until that is counted.
    outage_from: Option<ExtendedSeq>,
    is_echo: bool,
}

impl LossCounter {
    /// Says whether the run has only stray packets of another. The gaps between those are no loss.
    pub fn set_echo(&mut self, is_echo: bool) {
        self.is_echo = is_echo;
    }

    pub fn is_echo(&self) -> bool {
        self.is_echo
    }

    pub fn note_outage_from(&mut self, number: ExtendedSeq) {
        self.outage_from = Some(number);
    }

    /// Counts the outage before the run's `first` slot, once. `arrived` says how many of its
    /// packets did come.
    #[inline]
    pub fn count_outage(
        &mut self,
        first: ExtendedSeq,
        arrived: impl FnOnce() -> u64,
        cx: &mut Context,
    ) {
        if let Some(from) = self.outage_from.take().filter(|&from| from < first) {
            let lost = ((first - from) as u64).saturating_sub(arrived());
            self.burst += lost;
            cx.counters.lost += lost;
        }
    }

    #[inline]
    pub fn count_slot(&mut self, state: SlotState, cx: &mut Context) {
        match state {
            SlotState::Missing { .. } => {
                cx.counters.lost += 1;
                self.burst += 1;
            }
            SlotState::Repaired { original_came: false, .. } => self.burst += 1,
            SlotState::NeverSent => cx.counters.never_sent += 1,
            SlotState::Received { .. } | SlotState::InQueue { .. } | SlotState::Repaired { .. } => {
                self.end_burst(cx)
            }
        }
    }

    #[inline]
    pub fn end_burst(&mut self, cx: &mut Context) {
        if self.burst > 0 {
            (cx.out)(Event::LossBurst(std::mem::take(&mut self.burst)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::fixture::Fixture;

    #[test]
    fn a_burst_has_the_outage_and_the_repairs_but_not_what_was_never_sent() {
        let repaired =
            |original_came| SlotState::Repaired { delay: 0, distance: 1, original_came, second: 0 };
        let missing = SlotState::Missing { parity_ended: 0 };
        let mut fixture = Fixture::default();
        fixture.at(0, |cx| {
            let mut loss = LossCounter::default();
            loss.note_outage_from(10);
            for state in [missing, SlotState::NeverSent, repaired(false), repaired(true), missing] {
                loss.count_outage(15, || 2, cx);
                loss.count_slot(state, cx);
            }
            loss.end_burst(cx);
            assert_eq!((cx.counters.lost, cx.counters.never_sent), (5, 1));
        });
        assert_eq!(fixture.bursts(), [5, 1]);
    }
}
