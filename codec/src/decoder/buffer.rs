//! A run's reorder buffer: its [`Window`], [`Playout`] and [`Arrivals`], kept in step.
//!
//! Repair and the matching of plain media put packets in here, and need know nothing else of a run.
//!
//! Invariant: every packet in the window has been counted in the arrivals, and one that arrived and
//! has not left is held by the playout. Until the run starts, its first turn is the window's front.

use super::{
    Output,
    arrivals::Arrivals,
    context::Context,
    departures::HeldBy,
    playout::{Phase, Playout, TurnTime},
    slot::{RebuiltPacket, ReceivedPacket, Slot},
    window::Window,
};
use crate::{
    MILLISECOND, NEVER, Nanos,
    column::second_check,
    kernel::cache::{prefetch, prefetch_after},
    sequence::{ExtendedSeq, Fit, MAX_EARLY, MAX_GAP, RESTART_OVERLAP, extend},
};

/// Slots that are remembered after their turn: a sequence number cannot reach further back.
const MAX_HISTORY: ExtendedSeq = 1 << 15;

#[derive(Debug)]
pub(crate) struct ReorderBuffer {
    window: Window,
    playout: Playout,
    arrivals: Arrivals,
    /// Whether slots keep a [`second_check`], which packets with sequence numbers do not need.
    keeps_second_checks: bool,
    holder: HeldBy,
    /// Packets that came after their turns, and wait. See [`Self::hold_late`].
    late: Vec<ExtendedSeq>,
}

impl ReorderBuffer {
    pub fn new(first: ExtendedSeq, now: Nanos, keeps_second_checks: bool) -> Self {
        Self {
            window: Window::new(first),
            playout: Playout::new(first),
            arrivals: Arrivals::new(first, now),
            keeps_second_checks,
            holder: HeldBy::Plain,
            late: Vec::new(),
        }
    }

    pub fn held_by(self, holder: HeldBy) -> Self {
        Self { holder, ..self }
    }

    pub fn holder(&self) -> HeldBy {
        self.holder
    }

    pub fn window(&self) -> &Window {
        &self.window
    }

    pub fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }

    pub fn playout(&self) -> &Playout {
        &self.playout
    }

    pub fn playout_mut(&mut self) -> &mut Playout {
        &mut self.playout
    }

    pub fn arrivals(&self) -> &Arrivals {
        &self.arrivals
    }

    pub fn arrivals_mut(&mut self) -> &mut Arrivals {
        &mut self.arrivals
    }

    /// The slot whose turn it is, if any is left.
    pub fn next_slot(&self) -> Option<&Slot> {
        self.window.get(self.playout.next())
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch_after(self.window.get(self.window.top()));
        if let Some(slot) = self.next_slot() {
            prefetch(slot);
        }
        self.playout.prefetch();
    }

    /// How an RTP packet of the run's source fits.
    #[inline]
    pub fn fit(&self, sequence: u16, check: u32) -> Fit {
        let Self { window, arrivals, .. } = self;
        let number = extend(sequence, window.top());
        let last_media = arrivals.last_time();
        let young = !self.playout.is_running()
            && (arrivals.count() == 0 || last_media <= arrivals.first_time() + RESTART_OVERLAP);
        let earliest = window.front() - if young { MAX_EARLY } else { 0 };
        if !(earliest..=window.end() + MAX_GAP).contains(&number) {
            return Fit::Unrelated;
        }
        match window.get(number).and_then(Slot::check) {
            Some(own) if own == check => Fit::Duplicate(number),
            Some(_) => Fit::Taken { last_media },
            None => {
                let last_media = if arrivals.count() == 0 { 0 } else { last_media };
                Fit::Free { number, ahead: number - arrivals.highest() - 1, last_media }
            }
        }
    }

    /// Whether this very packet is here, under the sequence number that another run gives it.
    pub fn contains(&self, number: ExtendedSeq, check: u32) -> bool {
        self.window.get(extend(number as u16, self.window.top())).and_then(Slot::check)
            == Some(check)
    }

    /// Gives `number` a slot. `None` if there is no memory for that.
    #[inline]
    pub fn extend_to(&mut self, number: ExtendedSeq, cx: &mut Context) -> Option<()> {
        self.window.extend_to(number, cx)?;
        self.playout.begin_at(self.window.front());
        Some(())
    }

    /// Forgets the gaps before the first packet, if the run has one and has not started.
    pub fn drop_leading_gaps(&mut self) {
        let may_move = !self.playout.is_running() && self.arrivals.count() > 0;
        while may_move && self.window.is_missing(self.window.front()) {
            self.window.pop_front();
            self.playout.begin_at(self.window.front());
        }
    }

    /// Carries on from `number`, with a window that has been emptied.
    pub fn restart_at(&mut self, number: ExtendedSeq, cx: &mut Context) {
        self.window.restart_at(number);
        self.playout.restart_at(number);
        self.arrivals.restart_at(number);
        self.extend_to(number, cx);
    }

    #[inline]
    pub fn second_check(&self, payload: &[u8]) -> u32 {
        if self.keeps_second_checks { second_check(payload) } else { 0 }
    }

    /// Puts a received packet in its slot. One that has no slot must have been sent.
    #[inline]
    pub fn insert(&mut self, number: ExtendedSeq, packet: ReceivedPacket, cx: &mut Context) {
        self.arrivals.count_packet(packet.time);
        if let Some(slot) = self.window.get_mut(number) {
            if !packet.sent {
                self.playout.hold(packet.time, number);
            }
            slot.receive(packet, cx);
        } else if let Some(column) = packet.column {
            column.recycle(cx.pool);
        }
    }

    /// Whether a packet that has come after its turn is to wait all the same. One that fills an old
    /// gap may be the first of a sender that has restarted, which the next packets will show.
    pub fn hold_late(&mut self, number: ExtendedSeq, cx: &Context) -> bool {
        let is_old = |gap: &Slot| cx.now > gap.time() + RESTART_OVERLAP;
        let waits = cx.output() != Output::Immediate
            && cx.is_protected()
            && self.arrivals.gap_fillers().contains(&number)
            && (self.window.get(number).is_some_and(is_old) || !self.late.is_empty());
        self.late.extend(waits.then_some(number));
        waits
    }

    /// Sends the late packets that have waited for `wait`, or that the run has carried on after.
    /// Gives the time when the next will have waited.
    #[inline]
    pub fn release_late(&mut self, wait: Nanos, cx: &mut Context) -> Nanos {
        let mut due = NEVER;
        self.late.retain(|&number| {
            let is_held = |slot: &&mut Slot| slot.is_received() && !slot.is_sent();
            let Some(slot) = self.window.get_mut(number).filter(is_held) else { return false };
            let waits =
                cx.now < slot.time() + wait && self.arrivals.gap_fillers().contains(&number);
            if waits {
                due = due.min(slot.time() + wait);
            } else {
                cx.counters.late += 1;
                slot.send(self.holder, cx);
            }
            waits
        });
        due
    }

    /// Whether it is running, and nothing is in doubt about the packets that it has had.
    #[inline]
    pub fn is_steady(&self) -> bool {
        self.playout.is_running() && self.late.is_empty() && !self.has_too_long_a_history()
    }

    #[inline]
    pub fn has_too_long_a_history(&self) -> bool {
        self.playout.next() - self.window.front() >= MAX_HISTORY
    }

    /// Puts a verified packet in its slot. False if it was missing, and comes too late.
    pub fn insert_rebuilt(&mut self, packet: RebuiltPacket, cx: &mut Context) -> bool {
        let number = packet.number;
        let second = self.second_check(packet.column.packet().payload);
        let Some(slot) = self.window.get_mut(number).filter(|slot| slot.is_missing()) else {
            packet.column.recycle(cx.pool);
            return true;
        };
        let out_of_turn = number < self.playout.next();
        if out_of_turn && cx.output() != Output::Immediate && !slot.is_reinstated() {
            packet.column.recycle(cx.pool);
            return false;
        }
        slot.repair(packet, second, cx.now);
        if out_of_turn || cx.output() == Output::Immediate {
            slot.send(self.holder, cx);
        } else if cx.output() == Output::Ordered {
            self.playout.hold(cx.now, number);
        }
        self.arrivals.count_packet(cx.now);
        true
    }

    /// Notes that the original of a rebuilt packet has come. `None` if the slot has no such packet.
    pub fn note_original(&mut self, number: ExtendedSeq, now: Nanos) -> Option<&mut Slot> {
        let slot = self.window.get_mut(number)?;
        slot.mark_original_came().then_some(())?;
        self.arrivals.note_reordering(now);
        Some(slot)
    }

    /// Notes that no more parity is coming for any slot that is still to have its turn.
    pub fn mark_all_parity_ended(&mut self, now: Nanos) {
        self.window.mark_parity_ended(self.playout.next()..self.window.end(), 1, now);
    }

    /// Whether the `older` run fell silent when this one began. Its packets then go first.
    pub fn has_replaced(&self, older: &Self, cx: &Context) -> bool {
        older.arrivals.count() > 0
            && self.arrivals.count() > 0
            && older.arrivals.last_time() <= self.arrivals.first_time() + cx.grace()
    }

    /// When a run that has not started does so. Unless a deadline comes first, it waits until it
    /// `has_lists` enough, and the `older` runs that it replaced have drained.
    pub fn start_time<'a>(
        &self,
        older: impl Iterator<Item = &'a Self>,
        has_lists: bool,
        cx: &Context,
    ) -> Nanos {
        let mut replaced = older.filter(|run| self.has_replaced(run, cx)).peekable();
        // The last parity of a replaced run may have been overtaken by the first of this one.
        let delay = if replaced.peek().is_some() { cx.grace() } else { 0 };
        let is_ready = has_lists
            && self.arrivals.count() > 0
            && replaced.all(|run| run.playout.next() >= run.window.end());
        self.playout.start_time(self.arrivals.first_time(), is_ready.then_some(delay), cx)
    }

    pub fn start(&mut self, cx: &mut Context) {
        let first_time = self.arrivals.first_time();
        if self.playout.phase() == Phase::Starting && cx.now >= first_time + cx.latency() {
            cx.path.note_timeout(first_time, cx.latency());
        }
        self.playout.start();
    }

    /// When to look at the oldest slot again. `None` if it can be forgotten now.
    #[inline]
    pub fn keeps_oldest_until(&self, cx: &Context) -> Option<Nanos> {
        let behind = self.playout.next() - self.window.front();
        if behind <= 0 || !self.playout.is_running() {
            return Some(NEVER);
        }
        let expiry = self.window.get(self.window.front())?.time() + cx.history();
        // The time is set late, so that many slots are forgotten in one go.
        (cx.now < expiry && behind <= MAX_HISTORY).then_some(expiry + 50 * MILLISECOND)
    }

    #[inline]
    pub fn turn_time(&mut self, cx: &Context) -> Option<TurnTime> {
        self.playout.turn_time(&self.window, &self.arrivals, cx)
    }

    /// See [`Playout::advance`].
    #[inline]
    pub fn advance(&mut self, cx: &mut Context) {
        self.playout.advance(&mut self.window, self.holder, cx);
    }

    /// Sends the held packets that came by this time in the order in which they came, whatever
    /// their numbers. Gives the time of the oldest that is left.
    pub fn send_as_arrived(&mut self, by: Nanos, cx: &mut Context) -> Option<Nanos> {
        loop {
            match self.playout.take_oldest_held(by).map(|number| self.window.get_mut(number)) {
                Ok(Some(slot)) => slot.send(self.holder, cx),
                Ok(None) => {}
                Err(oldest) => return oldest,
            }
        }
    }

    /// Gives all slots before `number` their turns, due or not. `prepare` is called before each.
    pub fn release_before(
        &mut self,
        number: ExtendedSeq,
        cx: &mut Context,
        mut prepare: impl FnMut(&mut Self, &mut Context),
    ) {
        self.playout.start();
        self.release_late(0, cx);
        while self.playout.next() < number.min(self.window.end()) {
            prepare(self, cx);
            self.advance(cx);
        }
    }

    /// Moves the first packets of a restarted sender to its `new` run, which begins at `number`.
    /// `vacated` is told of each slot that this empties.
    ///
    /// Say that 100 and 101 are lost and 102 arrives, and then the sender restarts at 100. Its new
    /// 100 and 101 are taken for late packets, and only its new 102 shows the restart. So packets
    /// just below `number` move if they are among the `gap_fillers`, or came long after this
    /// run's own packet with that number.
    pub fn hand_over(
        &mut self,
        new: &mut Self,
        number: ExtendedSeq,
        gap_fillers: &[ExtendedSeq],
        cx: &mut Context,
        mut vacated: impl FnMut(ExtendedSeq),
    ) {
        let conflict = extend(number as u16, self.window.top());
        let time_of = |number| self.window.get(number).map_or(NEVER, Slot::time);
        let since = time_of(conflict)
            .saturating_add(RESTART_OVERLAP)
            .max(time_of(self.arrivals.highest()).saturating_sub(RESTART_OVERLAP));
        let is_recent = |slot: &Slot| slot.is_received() && slot.time() >= since;
        let mut old = conflict;
        let mut lowest_moved = conflict;
        while old > lowest_moved - MAX_EARLY {
            old -= 1;
            let moved = number - (conflict - old);
            if !(gap_fillers.contains(&old) || self.window.get(old).is_some_and(is_recent))
                || new.extend_to(moved, cx).is_none()
                || !new.window.is_missing(moved)
            {
                continue;
            }
            lowest_moved = old;
            let Some(slot) = self.window.get_mut(old) else { continue };
            if slot.is_received() && !slot.is_sent() {
                cx.departures.transfer(self.holder, new.holder);
            }
            new.insert(moved, slot.vacate(), cx);
            self.playout.forget_held(old);
            vacated(old);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        decoder::fixture::{Fixture, buffer_with, rebuilt},
        testing::rtp,
    };

    #[test]
    fn a_repair_is_dropped_once_its_turn_has_passed() {
        let mut fixture = Fixture::default();
        fixture.at(0, |cx| {
            let mut buffer = buffer_with(&[0, 3], cx);
            buffer.release_before(2, cx, |_, _| {});
            assert!(!buffer.insert_rebuilt(rebuilt(1, &rtp(1), cx), cx));
            assert!(buffer.insert_rebuilt(rebuilt(2, &rtp(2), cx), cx));
            buffer.release_before(4, cx, |_, _| {});
        });
        assert_eq!(fixture.sent(), [0, 2, 3].map(rtp));
    }

    #[test]
    fn a_number_is_a_duplicate_only_with_the_same_check_value() {
        Fixture::default().at(0, |cx| {
            let buffer = buffer_with(&[5], cx);
            let check = crate::column::check_value(&rtp(5));
            assert!(matches!(buffer.fit(5, check), Fit::Duplicate(5)));
            assert!(matches!(buffer.fit(5, !check), Fit::Taken { .. }));
            assert!(matches!(buffer.fit(7, check), Fit::Free { ahead: 1, .. }));
            assert!(matches!(buffer.fit(9000, check), Fit::Unrelated));
        });
    }

    #[test]
    fn gap_fillers_move_to_the_run_of_a_restarted_sender() {
        Fixture::default().at(0, |cx| {
            let mut old = buffer_with(&[99, 102, 100, 101], cx);
            let mut new = ReorderBuffer::new(102, 0, false);
            let mut vacated = Vec::new();
            old.hand_over(&mut new, 102, &[100, 101], cx, |number| vacated.push(number));
            assert_eq!(vacated, [101, 100]);
            assert!(old.window().is_missing(100) && !old.window().is_missing(99));
            assert_eq!((new.playout().next(), new.arrivals().count()), (100, 2));
        });
    }
}
