//! When each slot of a run has its turn to leave, and when a gap is given up.
//!
//! Invariant: slots have their turns in order, once each, and no turn is later than the latency
//! after the arrival of any packet that is held behind it.

use std::collections::VecDeque;

use super::{
    Output,
    arrivals::Arrivals,
    context::Context,
    departures::HeldBy,
    slot::{Slot, SlotState},
    window::Window,
};
use crate::{
    NEVER, Nanos,
    kernel::cache::{prefetch, prefetch_after},
    sequence::ExtendedSeq,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Waiting for parity to say where the run begins: its first packets may have been lost.
    Starting,
    /// The beginning is known since this time, and the runs that it replaced are draining.
    Queued(Nanos),
    Running,
}

/// When the next slot should have its turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct TurnTime {
    /// The time that the output mode asks for.
    pub wanted: Nanos,
    /// The deadline of the oldest packet that is held. This wins if it is earlier.
    pub latest: Nanos,
}

#[derive(Debug)]
pub(crate) struct Playout {
    phase: Phase,
    /// The slot whose turn it is.
    next: ExtendedSeq,
    /// Packets that wait for their turn, by the time they came. Some may have left already.
    held: VecDeque<(Nanos, ExtendedSeq)>,
    /// For paced output: when the slot before `next` was due.
    last_due: Option<Nanos>,
}

impl Playout {
    pub fn new(next: ExtendedSeq) -> Self {
        Self { phase: Phase::Starting, next, held: VecDeque::new(), last_due: None }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn is_running(&self) -> bool {
        self.phase == Phase::Running
    }

    pub fn next(&self) -> ExtendedSeq {
        self.next
    }

    /// Notes that the run's beginning is known, and that it may start from this time.
    pub fn queue(&mut self, since: Nanos) {
        self.phase = Phase::Queued(since);
    }

    pub fn start(&mut self) {
        self.phase = Phase::Running;
    }

    /// Moves the first turn, unless the run has started.
    #[inline]
    pub fn begin_at(&mut self, number: ExtendedSeq) {
        if !self.is_running() {
            self.next = number;
        }
    }

    /// Carries on from `number`, after all slots have had their turns.
    pub fn restart_at(&mut self, number: ExtendedSeq) {
        self.held.clear();
        self.next = number;
    }

    /// Makes sure that this slot has its turn within the latency after `time`.
    #[inline]
    pub fn hold(&mut self, time: Nanos, number: ExtendedSeq) {
        if self.held.back().is_none_or(|&last| last.0 <= time) {
            self.held.push_back((time, number));
        } else {
            self.held.insert(self.held.partition_point(|&other| other.0 <= time), (time, number));
        }
    }

    pub fn forget_held(&mut self, number: ExtendedSeq) {
        self.held.retain(|&(_, held)| held != number);
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch_after(self.held.back());
        if let Some(oldest) = self.held.front() {
            prefetch(oldest);
        }
    }

    /// Whether a packet that has just arrived need not wait at all.
    #[inline]
    pub fn passes_at_once(&self, number: ExtendedSeq, arrivals: &Arrivals, cx: &Context) -> bool {
        let in_turn = cx.output() == Output::Ordered
            && self.is_running()
            && number == self.next
            && (arrivals.gap_fillers().is_empty() || !cx.is_protected());
        in_turn || number < self.next || cx.output() == Output::Immediate
    }

    /// When a run that has not started does so. `delay` is how long it waits once it is queued.
    /// With `None` it is not ready, and starts only when a packet has been held for the latency.
    pub fn start_time(&self, first_time: Nanos, delay: Option<Nanos>, cx: &Context) -> Nanos {
        let earliest = self.held.front().map_or(first_time, |&(time, _)| time.min(first_time));
        let start = match (self.phase, delay) {
            (_, None) => NEVER,
            (Phase::Queued(since), Some(delay)) => since + delay,
            _ if cx.is_protected() => NEVER,
            _ => first_time + cx.reorder_window(),
        };
        start.min(earliest + cx.latency())
    }

    /// When the next slot should have its turn. `None` if every slot has had it.
    #[inline]
    pub fn turn_time(
        &mut self,
        window: &Window,
        arrivals: &Arrivals,
        cx: &Context,
    ) -> Option<TurnTime> {
        while self.held.pop_front_if(|&mut (_, number)| number < self.next).is_some() {}
        let slot = window.get(self.next)?;
        let wanted = match cx.output() {
            Output::Paced => self.paced_time(slot, cx),
            Output::Ordered | Output::Immediate => self.ordered_time(slot, arrivals, cx),
        };
        let latest = self.held.front().map_or(NEVER, |&(time, _)| time + cx.latency());
        Some(TurnTime { wanted, latest })
    }

    #[inline]
    fn ordered_time(&self, slot: &Slot, arrivals: &Arrivals, cx: &Context) -> Nanos {
        let may_be_restart = || cx.is_protected() && arrivals.gap_fillers().contains(&self.next);
        match slot.state() {
            SlotState::Missing { .. } if !cx.is_protected() => slot.time() + cx.reorder_window(),
            SlotState::Missing { .. } if cx.path.is_requesting() => slot.time() + cx.latency(),
            SlotState::Missing { parity_ended } => {
                // A gap is given up a grace after three things: its parity has ended, a later
                // packet has come, and the path last reordered. Until then, the packet or its
                // parity may only have been overtaken.
                let later_packet = self.held.front().map_or(NEVER, |&(time, _)| time);
                let since = parity_ended.max(arrivals.reordered_at()).max(later_packet);
                since.saturating_add(cx.grace()).min(slot.time() + cx.latency())
            }
            SlotState::NeverSent => slot.time() + cx.reorder_window(),
            _ if !slot.is_sent() && may_be_restart() => slot.time() + cx.grace(),
            _ => 0,
        }
    }

    /// A packet that did not arrive gets an even share of the time between its neighbours.
    fn paced_time(&self, slot: &Slot, cx: &Context) -> Nanos {
        let limit = slot.time() + cx.latency();
        if slot.is_received() {
            return if slot.is_sent() { 0 } else { limit };
        }
        if matches!(slot.state(), SlotState::InQueue { .. }) {
            return 0;
        }
        let Some(&(time, number)) = self.held.front() else {
            let last = self.last_due.filter(|_| slot.is_repaired());
            return last.map_or(limit, |last| limit.min(last + cx.path.interval()));
        };
        let after = time + cx.latency();
        let steps = (number - self.next) as u64;
        let share = match self.last_due {
            Some(last) => last + after.saturating_sub(last) / (steps + 1),
            None => after.saturating_sub(steps * cx.path.interval()),
        };
        // After a pause in the flow, the share is long past while the gap's parity is still to
        // come. So a gap waits for at least three quarters of the latency.
        if slot.is_repaired() { share.min(limit) } else { share.max(after - cx.latency() / 4) }
    }

    /// Notes the time for which the next slot's turn was set, which paces the slots after it.
    #[inline]
    pub fn note_due(&mut self, due: Nanos) {
        self.last_due = Some(due.max(self.last_due.unwrap_or(0)));
    }

    /// Gives the next slot its turn: its packet leaves, or the gap is passed over.
    #[inline]
    pub fn advance(&mut self, window: &mut Window, holder: HeldBy, cx: &mut Context) {
        if let Some(slot) = window.get_mut(self.next) {
            slot.send(holder, cx);
        }
        self.next += 1;
    }

    /// Takes the packet that has been held longest, if it came by this time, or else gives its time.
    pub fn take_oldest_held(&mut self, by: Nanos) -> Result<ExtendedSeq, Option<Nanos>> {
        let oldest = self.held.pop_front_if(|&mut (time, _)| time <= by);
        oldest.map(|(_, number)| number).ok_or(self.held.front().map(|&(time, _)| time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MILLISECOND as MS, decoder::fixture::Fixture};

    /// Slots 0 and 1 are missing, and slot 2 has been held since 30 ms.
    fn behind_a_gap(cx: &mut Context) -> (Playout, Window, Arrivals) {
        let mut playout = Playout::new(0);
        let mut window = Window::new(0);
        window.extend_to(2, cx).unwrap();
        playout.hold(30 * MS, 2);
        (playout, window, Arrivals::new(0, 0))
    }

    #[test]
    fn a_gap_waits_for_the_latency_unless_its_parity_has_ended() {
        Fixture::default().at(30 * MS, |cx| {
            let (mut playout, mut window, arrivals) = behind_a_gap(cx);
            let turn = playout.turn_time(&window, &arrivals, cx);
            assert_eq!(turn, Some(TurnTime { wanted: 530 * MS, latest: 530 * MS }));
            window.mark_parity_ended(0..1, 1, 50 * MS);
            assert_eq!(playout.turn_time(&window, &arrivals, cx).unwrap().wanted, 70 * MS);
            cx.path.set_requesting(true);
            assert_eq!(playout.turn_time(&window, &arrivals, cx).unwrap().wanted, 530 * MS);
        });
    }

    #[test]
    fn paced_gaps_share_the_time_between_their_neighbours() {
        Fixture::with_output(Output::Paced).at(30 * MS, |cx| {
            let (mut playout, window, arrivals) = behind_a_gap(cx);
            playout.note_due(500 * MS);
            assert_eq!(playout.turn_time(&window, &arrivals, cx).unwrap().wanted, 510 * MS);
        });
    }

    #[test]
    fn the_oldest_packet_sets_the_deadline_whatever_its_number() {
        Fixture::default().at(30 * MS, |cx| {
            let (mut playout, window, arrivals) = behind_a_gap(cx);
            playout.hold(10 * MS, 1);
            assert_eq!(playout.turn_time(&window, &arrivals, cx).unwrap().latest, 510 * MS);
            assert_eq!(playout.start_time(30 * MS, None, cx), 510 * MS);
        });
    }
}
