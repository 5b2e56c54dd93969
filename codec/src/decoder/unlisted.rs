//! Plain media whose list was lost. It goes into the slots that no list names, in arrival order.

use super::{
    context::Context,
    copies::{Likeness, Runs},
    run::Run,
    unnamed::{MAX_SENT, Unnamed, Waiting},
    window::{Slot, State},
};
use crate::Nanos;

/// What lies between a run's next slot and the first that has an *anchor*: a packet that arrived,
/// and is unlike any other. Arrivals are zero where they are unknown.
struct Gap {
    /// The first arrival that belongs after the next slot, as far as these slots show.
    before: u64,
    anchor: u64,
    /// Slots that no list names.
    unlisted: usize,
}

impl Unnamed {
    /// Sends what goes before the run's next slot without being listed: packets from before the
    /// run began, or the one that belongs in a slot whose list was lost.
    pub fn release_unlisted(&mut self, older: &[Run], run: &mut Run, cx: &mut Context) {
        let Some(slot) = run.window.get(run.next) else { return };
        if slot.is_unlisted() {
            let at = self.candidate(run, [older, std::slice::from_ref(run)], cx);
            if let Some(Waiting { time, order, check, column, .. }) =
                at.and_then(|at| self.queue.remove(at))
            {
                cx.counters.received += 1;
                run.fill(run.next, (time, order), check, column, false, cx);
            }
        } else if run.last_order.is_none() {
            let first = self.first_of(run);
            self.pass_on_deadlines(first, run);
            let runs = [older, std::slice::from_ref(run)];
            self.send_while(|waiting| waiting.order < first, runs, cx);
            run.last_order = Some(first - 1);
        }
        if let Some(order) = run.window.get(run.next).and_then(|slot| self.order_of(slot)) {
            run.last_order = Some(order);
        }
    }

    /// A packet from before this arrival is dropped if it has been rebuilt. The rebuilt one must
    /// then leave by its deadline.
    fn pass_on_deadlines(&self, before: u64, run: &mut Run) {
        let early = self.queue.iter().skip(self.sent).take_while(|waiting| waiting.order < before);
        for waiting in early.filter(|waiting| !waiting.is_stuffing()) {
            if let Some(number) = run.repair_of(waiting.check) {
                run.hold(waiting.time, number);
            }
        }
    }

    /// The run's first arrival: the first that a list has claimed, or one before that for each
    /// slot with no list before that one's.
    fn first_of(&self, run: &Run) -> u64 {
        if run.first_order == u64::MAX {
            return 1;
        }
        let slots = (run.next..).map_while(|number| run.window.get(number));
        let leading = slots.take_while(|slot| !matches!(slot.state, State::Received { .. }));
        let orders = self.queue.iter().skip(self.sent).rev().map(|waiting| waiting.order);
        let earlier = orders.filter(|&order| order < run.first_order);
        earlier
            .take(leading.filter(|slot| slot.is_unlisted()).count())
            .last()
            .unwrap_or(run.first_order)
    }

    /// Until when the run's next slot must wait, if it has no list. A packet that the lists have
    /// not gone past may belong there, or have its own list still to come.
    pub fn doubt_ends(&self, older: &[Run], run: &Run, cx: &Context) -> Nanos {
        let unlisted = run.window.get(run.next).filter(|slot| slot.is_unlisted());
        let at = unlisted.and_then(|_| self.candidate(run, [older, std::slice::from_ref(run)], cx));
        let doubtful = at.map(|at| &self.queue[at]).filter(|waiting| waiting.order > self.claimed);
        doubtful.map_or(0, |waiting| waiting.time + cx.latency())
    }

    /// The first packet in the queue that came between the neighbours of the run's next slot.
    /// Null packets give way if the others need all the slots.
    fn candidate(&self, run: &Run, runs: Runs, cx: &Context) -> Option<usize> {
        let (from, gap) = (run.last_order.unwrap_or(0) + 1, self.gap(run, cx));
        let fits = |at: &usize| {
            let waiting = &self.queue[*at];
            // A list may have taken this slot's null packet, and left a later one.
            let within =
                waiting.order < gap.before || waiting.order < gap.anchor && waiting.is_stuffing();
            from <= waiting.order && within && !Likeness::of(waiting, runs, cx).is_copy()
        };
        let mut candidates = (self.sent..self.queue.len()).filter(fits);
        let first = candidates.next()?;
        let mut others = candidates.filter(|&at| !self.queue[at].is_stuffing());
        let gives_way =
            self.queue[first].is_stuffing() && others.clone().nth(gap.unlisted - 1).is_some();
        if gives_way { others.next() } else { Some(first) }
    }

    fn gap(&self, run: &Run, cx: &Context) -> Gap {
        let (mut bound, mut anchor, mut unlisted) = (None, None, 0);
        let trusts_parity = !run.is_disordered(cx);
        for slot in (run.next..).map_while(|number| run.window.get(number)).take(MAX_SENT) {
            anchor = self.order_of(slot);
            let own = anchor.or(Some(slot.before).filter(|_| slot.listed && trusts_parity));
            bound = bound.into_iter().chain(own).min();
            unlisted += usize::from(slot.is_unlisted());
            if anchor.is_some() {
                break;
            }
        }
        Gap { before: bound.unwrap_or(0), anchor: anchor.unwrap_or(0), unlisted: unlisted.max(1) }
    }

    /// Null packets are interchangeable, so when one came says nothing about its slot.
    pub fn order_of(&self, slot: &Slot) -> Option<u64> {
        let is_stuffing = self.stuffing.as_ref().is_some_and(|kept| kept.0 == slot.check);
        match slot.state {
            State::Received { order, .. } if !is_stuffing => Some(order),
            _ => None,
        }
    }
}
