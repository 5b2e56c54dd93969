//! Whether a plain packet that no list has claimed is a copy, and so may be dropped.
//!
//! Dropping one that is not would lose media that arrived. So a packet is compared by more than
//! its check value, and a datagram of null packets goes only when all its like are accounted for.

use super::{
    context::Context,
    run::Run,
    unnamed::{Unnamed, Waiting},
    window::{Slot, State},
};
use crate::{
    MILLISECOND, Nanos,
    sequence::{ExtendedSeq, RESTART_OVERLAP},
};

/// A flow's runs, in two slices because one of them is often borrowed apart.
pub(super) type Runs<'a> = [&'a [Run]; 2];

/// How far out of order a datagram of null packets is allowed for.
fn horizon(cx: &Context) -> Nanos {
    cx.history().max(2000 * MILLISECOND)
}

/// Packets that are looked at, for a sign that the path makes copies or that a place is past.
const WITNESSES: usize = 16;

/// What the packets in the window say about one that waits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Likeness {
    /// None is like it.
    Unique,
    /// One is, which arrived or was rebuilt at about the same time.
    Copy { of_arrival: bool },
    /// One is, from some time ago. The stream may repeat itself.
    Echo,
    /// Several are.
    Common,
    /// Some are, and it is all null packets.
    Null,
}

impl Likeness {
    pub fn of(waiting: &Waiting, runs: Runs, cx: &Context) -> Self {
        let Some(payload) = waiting.column.as_ref().map(|column| column.packet().payload) else {
            return Self::Unique;
        };
        let slots = runs.into_iter().flatten().flat_map(|run| run.window.iter().rev());
        let mut twins = slots.filter(|slot| slot.has_plain(waiting.check, payload));
        match twins.next() {
            None => Self::Unique,
            Some(_) if waiting.is_stuffing() => Self::Null,
            Some(_) if twins.next().is_some() => Self::Common,
            // A stream that repeated itself this soon would have more twins in the window.
            Some(twin) if twin.time.abs_diff(waiting.time) <= cx.history() / 4 => {
                Self::Copy { of_arrival: matches!(twin.state, State::Received { .. }) }
            }
            Some(_) => Self::Echo,
        }
    }

    pub fn is_copy(self) -> bool {
        matches!(self, Self::Copy { .. })
    }
}

/// Counts events, each for between one span of time and two.
#[derive(Debug, Default)]
struct Tally {
    since: Nanos,
    /// In the span before `since`, and in the one after.
    counts: [u32; 2],
}

impl Tally {
    fn age(&mut self, now: Nanos, span: Nanos) {
        if now >= self.since + span {
            let kept = if now < self.since + 2 * span { self.counts[1] } else { 0 };
            (self.since, self.counts) = (now, [kept, 0]);
        }
    }

    fn add(&mut self, now: Nanos, span: Nanos) {
        self.age(now, span);
        self.counts[1] = self.counts[1].saturating_add(1);
    }

    /// Gives what is counted at least another span.
    fn prolong(&mut self, now: Nanos, span: Nanos) {
        self.age(now, span);
        self.since = now;
    }

    fn take(&mut self, now: Nanos, span: Nanos) -> bool {
        self.age(now, span);
        self.counts.iter_mut().find(|count| **count > 0).map(|count| *count -= 1).is_some()
    }
}

/// What a datagram of null packets can be, if no list claims it and it is not a copy.
#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// It is late for a slot that was passed over.
    vacancies: Tally,
    /// It is late for a slot that was filled by repair.
    stand_ins: Tally,
    /// Whether any packet has been seen to arrive twice.
    path_copies: bool,
    /// When a list last claimed a packet that is not all null packets.
    last_anchor: Nanos,
}

/// A packet that a list claims.
pub(super) struct Arrival {
    pub time: Nanos,
    pub order: u64,
    pub is_stuffing: bool,
    /// Whether it has left already.
    pub sent: bool,
}

impl Unnamed {
    /// Notes that a datagram of null packets has been rebuilt.
    pub fn note_stand_in(&mut self, cx: &Context) {
        self.ledger.stand_ins.add(cx.now, cx.history());
    }

    /// Notes that a list has claimed a packet for the slot with this number.
    ///
    /// A slot may have been given another's null packet, so that its own is still to leave: if
    /// that one had left, or if it came before the run's first anchor and lies after it.
    pub fn note_claim(
        &mut self,
        run: &mut Run,
        number: ExtendedSeq,
        arrival: Arrival,
        cx: &Context,
    ) {
        let Arrival { time, order, is_stuffing, sent } = arrival;
        self.claimed = self.claimed.max(order);
        run.first_order = run.first_order.min(order);
        let mut doubtful = usize::from(is_stuffing && sent && number >= run.next);
        if !is_stuffing {
            if run.first_anchor == u64::MAX {
                let later = (number + 1..).map_while(|number| run.window.get(number));
                doubtful = later.filter(|slot| slot.check().is_some() && slot.time < time).count();
            }
            run.first_anchor = run.first_anchor.min(order);
            self.ledger.last_anchor = cx.now;
        } else if cx.now > self.ledger.last_anchor + horizon(cx) / 4 {
            // Each list takes the earliest, so one with no slot is left over only when they end.
            self.ledger.vacancies.prolong(cx.now, horizon(cx));
        }
        (0..doubtful).for_each(|_| self.ledger.vacancies.add(cx.now, horizon(cx)));
    }

    /// Notes that the run's next slot is having its turn. If it has no list, whatever it holds may
    /// not be its own.
    pub fn note_turn(&mut self, run: &Run, cx: &Context) {
        let guessed = run.window.get(run.next).is_some_and(|slot| !slot.listed);
        if guessed || self.may_lack_stuffing(run, run.next) {
            self.ledger.vacancies.add(cx.now, horizon(cx));
        }
    }

    fn may_lack_stuffing(&self, run: &Run, number: ExtendedSeq) -> bool {
        let only = self.stuffing.as_ref().filter(|_| !self.stuffing_varies);
        run.window.get(number).is_some_and(Slot::is_missing)
            && only.is_none_or(|&(check, _)| run.may_await(number, check))
    }

    /// Whether the next packet to leave is to be dropped.
    ///
    /// A copy goes if the lists have gone past it. At the end of a flow they cannot: there, it goes
    /// if parity was still coming.
    pub fn drops_next(&mut self, runs: Runs, cx: &Context) -> bool {
        let waiting = &self.queue[self.sent];
        let had_its_list =
            waiting.order < self.claimed || waiting.time <= cx.path.last_parity + cx.grace();
        let likeness = Likeness::of(waiting, runs, cx);
        if likeness == Likeness::Null {
            let disordered = runs.into_iter().flatten().any(|run| run.disorder > 0);
            let may_be_rebuilt = had_its_list
                && runs.into_iter().flatten().any(|run| self.has_stand_in(waiting, run, cx));
            let Ledger { vacancies, stand_ins, .. } = &mut self.ledger;
            let mut stood_in = || may_be_rebuilt && stand_ins.take(cx.now, cx.history());
            if disordered && stood_in() {
                return true;
            } else if vacancies.take(cx.now, horizon(cx)) {
                return false;
            } else if stood_in() {
                return true;
            }
        }
        let has_no_place =
            || runs.into_iter().flatten().any(|run| self.has_no_place(waiting, run, cx));
        let drops = match likeness {
            Likeness::Unique => false,
            Likeness::Copy { .. } => waiting.repaired || had_its_list,
            Likeness::Echo => has_no_place(),
            // An encoder may have let it pass unlisted, so the path must be known to make copies.
            Likeness::Null | Likeness::Common => {
                had_its_list && self.path_copies(runs, cx) && has_no_place()
            }
        };
        self.ledger.path_copies |= drops && likeness == Likeness::Copy { of_arrival: true };
        drops
    }

    fn path_copies(&self, runs: Runs, cx: &Context) -> bool {
        let passed = self.queue.iter().skip(self.sent).take_while(|w| w.order < self.claimed);
        let mut witnesses = passed.filter(|waiting| !waiting.is_stuffing()).take(WITNESSES);
        let came_twice =
            |waiting| Likeness::of(waiting, runs, cx) == Likeness::Copy { of_arrival: true };
        self.ledger.path_copies || witnesses.any(came_twice)
    }

    /// The number before which a packet's place must be, if the run shows one.
    fn bound(&self, waiting: &Waiting, run: &Run, cx: &Context) -> Option<ExtendedSeq> {
        let (numbers, slot) = (run.window.front()..run.window.end(), |n| run.window.get(n));
        // It can be no later than the first packet to come well after it and be unlike it.
        let came_by = |slot: &Slot| {
            matches!(slot.state, State::Received { .. }) && slot.time <= waiting.time + cx.grace()
        };
        let is_anchor = |number: &ExtendedSeq| {
            let order = slot(*number).and_then(|slot| self.order_of(slot));
            order.is_some_and(|order| order > waiting.order)
        };
        let last = numbers.clone().rfind(|&number| slot(number).is_some_and(came_by));
        let mut later =
            (last.map_or(numbers.start, |last| last + 1)..numbers.end).filter(is_anchor);
        match run.disorder {
            0 => later
                .next()
                .or_else(|| run.blocks.end_after(waiting.order))
                .or_else(|| numbers.clone().rfind(is_anchor).map(|_| numbers.end)),
            // Any one of them may only have been delayed.
            _ => later.nth(WITNESSES / 2),
        }
    }

    /// Whether the run has rebuilt a twin of this packet, in a place that can be its own.
    fn has_stand_in(&self, waiting: &Waiting, run: &Run, cx: &Context) -> bool {
        run.window.iter().position(|slot| slot.is_repair_of(waiting.check)).is_some_and(|at| {
            self.bound(waiting, run, cx)
                .is_none_or(|end| run.window.front() + (at as ExtendedSeq) < end)
        })
    }

    /// Whether a packet came well within a run, which has no slot left for it.
    fn has_no_place(&self, waiting: &Waiting, run: &Run, cx: &Context) -> bool {
        // Up to the first anchor, twins from before the run may have taken the slots of its own.
        let slack = if run.disorder > 0 { horizon(cx) } else { RESTART_OVERLAP };
        let inside = match run.joined || run.follows || run.resumed {
            true => run.first_anchor < waiting.order && run.born + slack <= waiting.time,
            false => run.first_order < waiting.order,
        };
        let lacks = |number| match waiting.is_stuffing() {
            true => number >= run.next && self.may_lack_stuffing(run, number),
            false => run.window.get(number).is_some_and(Slot::is_missing),
        };
        let is_full = |end| !(run.window.front()..end).any(lacks);
        inside && self.bound(waiting, run, cx).is_some_and(is_full)
    }
}
