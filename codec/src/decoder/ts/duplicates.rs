//! Whether a plain packet that no list has claimed is a duplicate, and so may be dropped.
//!
//! Invariant: when in doubt, the packet is sent. A duplicate that leaves does little harm, but
//! dropping a packet that is not one would lose media that arrived.
//!
//! Most packets are easy. If the list is `A B C` and `A B B C` arrives, the second `B` is left
//! over, one slot has the same bytes, and so it is a copy.
//!
//! Null datagrams are all alike, so they are counted instead. Say that the list is `A N N B`, both
//! slots for `N` are full, and an `N` is left over. It can be one of three things:
//!
//! 1. The late original of an `N` that was rebuilt. Each rebuilt `N` is counted as a *stand-in*,
//!    and lets one leftover be dropped.
//! 2. The packet of some other slot, which had its turn without it. Each such slot is counted as a
//!    *vacancy*, and makes one leftover be sent.
//! 3. A copy that the path made. It is dropped only if the path has been seen to copy other
//!    packets, and no slot that could be its own is empty.

use super::{
    nulls::NullTemplate,
    queue::{PendingPacket, PendingQueue},
    view::{RunList, RunView},
};
use crate::{
    MILLISECOND, Nanos,
    decoder::{
        context::Context,
        slot::{Slot, SlotState},
    },
    sequence::{ExtendedSeq, RESTART_OVERLAP},
};

/// How far out of order a null datagram is allowed for.
fn horizon(cx: &Context) -> Nanos {
    cx.history().max(2000 * MILLISECOND)
}

/// Packets that are looked at, for a sign that the path makes copies or that a place is past.
const SAMPLE: usize = 16;

/// What the packets in the windows say about one that waits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Resemblance {
    /// None is identical to it.
    Unique,
    /// One is, which arrived or was rebuilt at about the same time.
    Copy { of_arrival: bool },
    /// One is, from some time ago. The stream may repeat itself.
    Repeat,
    /// Several are.
    Common,
    /// Some are, and it is a null datagram.
    Null,
}

impl Resemblance {
    pub fn of(packet: &PendingPacket, runs: &dyn RunList, cx: &Context) -> Self {
        let slots = runs.iter().flat_map(|run| run.window().iter().rev());
        let mut twins = slots.filter(|slot| slot.both_checks() == Some(packet.both_checks()));
        match twins.next() {
            _ if packet.is_copy() => Self::Copy { of_arrival: true },
            None => Self::Unique,
            Some(_) if packet.is_null() => Self::Null,
            Some(_) if twins.next().is_some() => Self::Common,
            // A stream that repeated itself this soon would have more twins in the window.
            Some(twin) if twin.time().abs_diff(packet.time()) <= cx.history() / 4 => {
                Self::Copy { of_arrival: twin.is_received() }
            }
            Some(_) => Self::Repeat,
        }
    }

    pub fn is_copy(self) -> bool {
        matches!(self, Self::Copy { .. })
    }
}

/// Counts events, and forgets each after between one span of time and two.
#[derive(Debug, Default)]
struct ExpiringCount {
    since: Nanos,
    /// In the span before `since`, and in the one after.
    counts: [u32; 2],
}

impl ExpiringCount {
    fn age(&mut self, now: Nanos, span: Nanos) {
        if now >= self.since + span {
            let kept = if now < self.since + 2 * span { self.counts[1] } else { 0 };
            self.since = now;
            self.counts = [kept, 0];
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

    /// Takes the oldest event off the count. False if there is none.
    fn take(&mut self, now: Nanos, span: Nanos) -> bool {
        self.age(now, span);
        let Some(count) = self.counts.iter_mut().find(|count| **count > 0) else { return false };
        *count -= 1;
        true
    }
}

#[derive(Debug, Default)]
pub(super) struct DuplicateFilter {
    vacancies: ExpiringCount,
    stand_ins: ExpiringCount,
    /// Whether any packet has been seen to arrive twice.
    path_copies: bool,
    /// When a list last claimed an anchor.
    last_anchor: Nanos,
}

impl DuplicateFilter {
    /// Notes that a null datagram has been rebuilt.
    pub fn note_stand_in(&mut self, cx: &Context) {
        self.stand_ins.add(cx.now, horizon(cx));
    }

    /// Notes a slot whose own null datagram may still be in the queue, or still be to come.
    pub fn note_vacancy(&mut self, cx: &Context) {
        self.vacancies.add(cx.now, horizon(cx));
    }

    /// Notes that a list has claimed a packet.
    ///
    /// In a long stretch of nothing but null datagrams, each list takes the earliest ones. So the
    /// one that belongs to a vacancy is not left over until the stretch ends, and the vacancy must
    /// be remembered until then.
    pub fn note_claim(&mut self, is_null: bool, cx: &Context) {
        if !is_null {
            self.last_anchor = cx.now;
        } else if cx.now > self.last_anchor + horizon(cx) / 4 {
            self.vacancies.prolong(cx.now, horizon(cx));
            self.stand_ins.prolong(cx.now, horizon(cx));
        }
    }

    /// Notes that the run's next slot is having its turn. That is a vacancy if it is empty and may
    /// be for a null datagram, or if it has no list, since what it holds is then only a guess.
    pub fn note_turn(&mut self, run: RunView, nulls: &NullTemplate, cx: &Context) {
        let guessed = run.buffer.next_slot().is_some_and(|slot| !slot.is_listed());
        if guessed || may_lack_null(run, run.next(), nulls) {
            self.note_vacancy(cx);
        }
    }

    /// Whether the next packet to leave the queue is to be dropped. On a path that `is_clean`, all
    /// lists have found their packets in order.
    pub fn drops_next(
        &mut self,
        queue: &PendingQueue,
        nulls: &NullTemplate,
        runs: &dyn RunList,
        is_clean: bool,
        cx: &Context,
    ) -> bool {
        let packet = &queue[queue.sent()];
        let has_no_slot = || runs.iter().any(|run| has_no_slot_for(packet, run, nulls, queue, cx));
        if is_clean {
            // Only a copy just before a pause can have come without a later list showing it.
            let was_passed_by = |run: RunView| run.blocks?.end_after(packet.order());
            return runs.iter().any(|run| was_passed_by(run).is_some())
                && Resemblance::of(packet, runs, cx).is_copy()
                && has_no_slot();
        }
        // Only a list that had the chance to claim it shows that it is one too many. At the end of
        // a flow no list can go past it, so there it is enough that parity was still coming.
        let had_its_list =
            queue.is_passed_over(packet) || packet.time() <= cx.path.last_parity() + cx.grace();
        let resemblance = Resemblance::of(packet, runs, cx);
        if resemblance == Resemblance::Null {
            // On a path that reorders, a late original is the likelier case, so it is tried first.
            let reorders = runs.iter().any(|run| run.buffer.arrivals().was_ever_reordered());
            let may_be_original =
                had_its_list && runs.iter().any(|run| has_stand_in(packet, run, nulls, cx));
            let mut is_original = || may_be_original && self.stand_ins.take(cx.now, horizon(cx));
            if reorders && is_original() {
                return true;
            } else if self.vacancies.take(cx.now, horizon(cx)) {
                return false;
            } else if is_original() {
                return true;
            }
        }
        let drops = match resemblance {
            Resemblance::Unique => false,
            Resemblance::Copy { .. } => packet.was_rebuilt() || had_its_list,
            Resemblance::Repeat => has_no_slot(),
            // An encoder may have let it pass unlisted, so the path must be known to make copies.
            Resemblance::Null | Resemblance::Common => {
                had_its_list
                    && packet.may_be_copy()
                    && (self.path_copies
                        || cx.path.has_copied_parity(cx.now)
                        || holds_a_copy(queue, runs, cx))
                    && has_no_slot()
            }
        };
        self.path_copies |= drops && resemblance == Resemblance::Copy { of_arrival: true };
        drops
    }
}

/// Whether one of the next leftovers in the queue shows that the path makes copies.
fn holds_a_copy(queue: &PendingQueue, runs: &dyn RunList, cx: &Context) -> bool {
    let leftovers = queue.unsent().take_while(|packet| queue.is_passed_over(packet));
    let mut sample = leftovers.filter(|packet| !packet.is_null()).take(SAMPLE);
    sample.any(|packet| Resemblance::of(packet, runs, cx) == Resemblance::Copy { of_arrival: true })
}

/// Whether a slot is empty, and no list says that it is for anything but a null datagram.
fn may_lack_null(run: RunView, number: ExtendedSeq, nulls: &NullTemplate) -> bool {
    let Some(slot) = run.window().get(number).filter(|slot| slot.is_missing()) else {
        return false;
    };
    let is_for_another = |check| run.progress.awaited().rules_out(number, check);
    !(slot.is_listed() && nulls.only_check().is_some_and(is_for_another))
}

/// The number before which a packet's own slot must be, if the run shows one. That is the number of
/// the first anchor that came well after it.
fn slot_limit(
    packet: &PendingPacket,
    run: RunView,
    nulls: &NullTemplate,
    cx: &Context,
) -> Option<ExtendedSeq> {
    let window = run.window();
    let numbers = window.front()..window.end();
    let came_by_then =
        |slot: &Slot| slot.is_received() && slot.time() <= packet.time() + cx.grace();
    let is_later_anchor = |&number: &ExtendedSeq| {
        let order = window.get(number).and_then(|slot| nulls.anchor_order(slot));
        order.is_some_and(|order| order > packet.order())
    };
    let last = numbers.clone().rfind(|&number| window.get(number).is_some_and(came_by_then));
    let mut later =
        (last.map_or(numbers.start, |last| last + 1)..numbers.end).filter(is_later_anchor);
    if run.buffer.arrivals().was_ever_reordered() {
        // Any one anchor may only have been delayed, so it takes several.
        return later.nth(SAMPLE / 2);
    }
    later
        .next()
        .or_else(|| run.blocks?.end_after(packet.order()))
        .or_else(|| numbers.clone().rfind(is_later_anchor).map(|_| numbers.end))
}

/// Whether the run has rebuilt an identical packet, in a slot that can be this one's.
fn has_stand_in(packet: &PendingPacket, run: RunView, nulls: &NullTemplate, cx: &Context) -> bool {
    let Some(at) = run.window().iter().position(|slot| slot.is_repair_of(packet.check())) else {
        // One that has left the window was earlier than any packet that is still to leave.
        return run.progress.first_order() < packet.order();
    };
    slot_limit(packet, run, nulls, cx)
        .is_none_or(|end| run.window().front() + (at as ExtendedSeq) < end)
}

/// Whether a packet came well within a run, which has no empty slot that could be its own.
fn has_no_slot_for(
    packet: &PendingPacket,
    run: RunView,
    nulls: &NullTemplate,
    queue: &PendingQueue,
    cx: &Context,
) -> bool {
    let arrivals = run.buffer.arrivals();
    // Up to the first anchor, identical packets from before the run may have taken its slots, and
    // left the run's own packets over.
    let inside = if run.origin.has_earlier_media() {
        let slack = if arrivals.was_ever_reordered() { horizon(cx) } else { RESTART_OVERLAP };
        run.progress.first_anchor() < packet.order()
            && arrivals.first_time() + slack <= packet.time()
    } else {
        run.progress.first_order() < packet.order()
    };
    let may_be_own = |number| match packet.is_null() {
        // An empty slot that has had its turn is among the vacancies instead.
        true => number >= run.next() && may_lack_null(run, number, nulls),
        false => run.window().is_missing(number),
    };
    let is_full = |end| !(run.window().front()..end).any(may_be_own);
    // Where a flow stops, few anchors follow. They are enough if nothing else came after them.
    let at_the_end = || {
        let is_later = |slot: &&Slot| match slot.state() {
            SlotState::Repaired { original_came, .. } => {
                original_came && slot.check() != Some(packet.check())
            }
            _ => nulls.anchor_order(slot).is_some_and(|order| order > packet.order()),
        };
        let is_copy = |other| Resemblance::of(other, &(run, &() as &dyn RunList), cx).is_copy();
        let mut newer = queue.unsent().rev().take_while(|other| !queue.is_passed_over(other));
        let is_followed = run.window().iter().rev().take(SAMPLE).filter(is_later).nth(2).is_some();
        (is_followed && newer.all(is_copy)).then_some(run.window().end())
    };
    inside && slot_limit(packet, run, nulls, cx).or_else(at_the_end).is_some_and(is_full)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::{
        buffer::ReorderBuffer,
        fixture::{Fixture, view},
        ts::TsProgress,
    };

    /// Whether the one packet is dropped that is left over when a list claims all but the third.
    fn drops_third(letters: &str, prepare: impl Fn(&mut DuplicateFilter, &Context)) -> bool {
        let mut drops = false;
        Fixture::default().at(0, |cx| {
            let mut queue = PendingQueue::of(letters, cx);
            let mut buffer = ReorderBuffer::new(0, 0, true);
            let mut progress = TsProgress::new();
            for (number, at) in [(0, 0), (1, 1), (2, 3)] {
                queue.note_claimed(queue[at].order());
                progress.note_claim(queue[at].order(), queue[at].is_null());
                buffer.extend_to(number, cx).unwrap();
                buffer.insert(number, queue.take(at, cx), cx);
            }
            queue.close_holes();
            let mut filter = DuplicateFilter::default();
            prepare(&mut filter, cx);
            let runs = (view(&buffer, &progress), &() as &dyn RunList);
            drops = filter.drops_next(&queue, &NullTemplate::default(), &runs, false, cx);
        });
        drops
    }

    #[test]
    fn a_leftover_is_dropped_if_a_slot_has_the_same_bytes() {
        assert!(drops_third("ABBC", |_, _| {}));
        assert!(!drops_third("ABXC", |_, _| {}));
    }

    #[test]
    fn a_null_datagram_is_dropped_only_if_the_path_copies_and_there_is_no_vacancy() {
        assert!(!drops_third("ANNC", |_, _| {}));
        assert!(drops_third("ANNC", |filter, _| filter.path_copies = true));
        assert!(!drops_third("ANNC", |filter, cx| {
            filter.path_copies = true;
            filter.note_vacancy(cx);
        }));
    }

    #[test]
    fn an_event_is_counted_for_one_span_to_two() {
        for (now, is_counted) in [(1199, true), (1200, false)] {
            let mut count = ExpiringCount::default();
            count.add(1000, 100);
            assert_eq!(count.take(now, 100), is_counted);
            assert!(!count.take(now, 100));
        }
    }
}
