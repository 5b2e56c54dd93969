//! When each slot of a run leaves, and when a gap is given up.

use super::{
    Event, Output,
    context::Context,
    run::{Phase, Run},
    unnamed::Unnamed,
    window::{Slot, State},
};
use crate::{NEVER, Nanos, media::Source, sequence::ExtendedSeq};

impl Run {
    /// Lets go of the slots that are due, and says when the next will be.
    #[inline]
    pub fn release(&mut self, older: &mut [Run], unnamed: &mut Unnamed, cx: &mut Context) -> Nanos {
        if self.phase != Phase::Running {
            let start = self.start_time(older, cx);
            if cx.now < start {
                return start;
            }
            if self.phase == Phase::Starting && cx.now >= self.born + cx.latency() {
                cx.path.waited_in_vain(self.born, cx.repair);
            }
            for run in older.iter_mut() {
                if self.replaced(run, cx) {
                    run.release_before(run.window.end(), unnamed, cx);
                }
            }
            self.phase = Phase::Running;
        }
        loop {
            let oldest = self.oldest_held();
            let Some(slot) = self.window.get(self.next) else { return NEVER };
            let due = match cx.output() {
                Output::Paced => self.paced_time(slot, oldest, cx),
                Output::Ordered | Output::Immediate => self.ordered_time(slot, oldest, cx),
            };
            let may_wait = self.source == Source::Plain && cx.output() == Output::Ordered;
            let due = if may_wait && cx.now >= due {
                due.max(unnamed.doubt_ends(older, self, cx))
            } else {
                due
            };
            let due = due.min(oldest.map_or(NEVER, |(time, _)| time + cx.latency()));
            if cx.now < due {
                return due;
            }
            self.last_due = Some(due.max(self.last_due.unwrap_or(0)));
            self.advance(older, unnamed, cx);
        }
    }

    /// Lets go of all slots before `number`, due or not.
    pub fn release_before(&mut self, number: ExtendedSeq, unnamed: &mut Unnamed, cx: &mut Context) {
        self.phase = Phase::Running;
        while self.next < number.min(self.window.end()) {
            self.advance(&[], unnamed, cx);
        }
    }

    /// Whether `older` fell silent when this run began. Its packets then go first.
    fn replaced(&self, older: &Run, cx: &Context) -> bool {
        older.packets > 0 && self.packets > 0 && older.last_media <= self.born + cx.grace()
    }

    fn start_time(&self, older: &[Run], cx: &Context) -> Nanos {
        let earliest = self.held.front().map_or(self.born, |&(time, _)| time.min(self.born));
        let mut replaced = older.iter().filter(|run| self.replaced(run, cx)).peekable();
        // The last parity of a replaced run may have been overtaken by the first of this one.
        let grace = if replaced.peek().is_some() { cx.grace() } else { 0 };
        let start = match self.phase {
            _ if self.packets == 0 => NEVER,
            // Until each lane has had a list, the run's packets look like those from before it.
            _ if self.source == Source::Plain && self.lists < self.blocks.lanes() => NEVER,
            _ if replaced.any(|run| run.next < run.window.end()) => NEVER,
            Phase::Queued(since) => since + grace,
            _ if cx.protected() => NEVER,
            _ => self.born + cx.reorder_window(),
        };
        start.min(earliest + cx.latency())
    }

    /// The held packet that came first: its deadline binds every slot before it.
    #[inline]
    fn oldest_held(&mut self) -> Option<(Nanos, ExtendedSeq)> {
        while self.held.pop_front_if(|&mut (_, number)| number < self.next).is_some() {}
        self.held.front().copied()
    }

    #[inline]
    fn ordered_time(
        &self,
        slot: &Slot,
        oldest: Option<(Nanos, ExtendedSeq)>,
        cx: &Context,
    ) -> Nanos {
        match slot.state {
            State::Missing { .. } if !cx.protected() => slot.time + cx.reorder_window(),
            State::Missing { .. } if cx.path.patient => slot.time + cx.latency(),
            State::Missing { doomed } => {
                // While packets come out of order, so may this one, or its parity.
                let behind = oldest.map_or(NEVER, |(time, _)| time);
                let hopeless = doomed.max(self.disorder).max(behind).saturating_add(cx.grace());
                hopeless.min(slot.time + cx.latency())
            }
            State::NeverSent => slot.time + cx.reorder_window(),
            _ if !slot.sent && cx.protected() && self.suspects.contains(&self.next) => {
                slot.time + cx.grace()
            }
            _ => 0,
        }
    }

    /// A packet that did not arrive gets an even share of the time between its neighbours.
    fn paced_time(&self, slot: &Slot, oldest: Option<(Nanos, ExtendedSeq)>, cx: &Context) -> Nanos {
        let limit = slot.time + cx.latency();
        match (slot.state, oldest) {
            (State::Received { .. }, _) => {
                if slot.sent {
                    0
                } else {
                    limit
                }
            }
            (State::Repaired { .. }, None) => {
                self.last_due.map_or(limit, |last| limit.min(last + cx.path.interval))
            }
            (_, None) => limit,
            (state, Some((time, number))) => {
                let (after, steps) = (time + cx.latency(), (number - self.next) as u64);
                let share = match self.last_due {
                    Some(last) => last + after.saturating_sub(last) / (steps + 1),
                    None => after.saturating_sub(steps * cx.path.interval),
                };
                // After a pause in the flow that time is long past, yet parity is still to come.
                let repaired = matches!(state, State::Repaired { .. });
                if repaired { share.min(limit) } else { share.max(after - cx.latency() / 4) }
            }
        }
    }

    /// Sends the slot at `next`, or passes over it.
    #[inline]
    fn advance(&mut self, older: &[Run], unnamed: &mut Unnamed, cx: &mut Context) {
        if self.source == Source::Plain && cx.output() != Output::Immediate {
            unnamed.release_unlisted(older, self, cx);
            unnamed.note_turn(self, cx);
        }
        if let Some(slot) = self.window.get_mut(self.next) {
            send(slot, cx);
        }
        self.next += 1;
    }
}

/// Sends a slot's packet, if it has one that has not left.
#[inline]
pub(super) fn send(slot: &mut Slot, cx: &mut Context) {
    let Some(column) = slot.column.as_ref().filter(|_| !slot.sent) else { return };
    let packet = column.packet();
    (cx.out)(match slot.state {
        State::Repaired { delay, distance, .. } => {
            cx.counters.repaired += 1;
            Event::Repaired { packet, distance, delay }
        }
        _ => Event::Release { packet, arrived: slot.time },
    });
    slot.sent = true;
    slot.tidy(cx.pool);
}
