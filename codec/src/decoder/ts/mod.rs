//! All that exists only for plain MPEG-TS, which has no sequence numbers.
//!
//! The encoder counts such packets, and each block's parity has a *list* of their check values. A
//! packet waits in the [`queue`] until a list gives it a number and a slot: most lists find their
//! packets [`in_order`], and the others need [`matching`].
//! If the list comes first, the packet is [`awaited`]. A packet that no list claims either
//! had its list lost ([`unlisted`]) or may be one of the path's [`duplicates`].
//!
//! A *null datagram* holds only null packets, and is identical to many others ([`nulls`]). Any other
//! packet that arrived and has a slot is an *anchor*: it ties a place in the *order* of arrival to a
//! number. The examples write `N` for a null datagram, and other letters for other packets.
//!
//! Invariant: a packet that has come is in the queue or in a slot, never both. It leaves within the
//! latency, unless it is dropped as a duplicate.

mod awaited;
mod duplicates;
mod heads;
mod in_order;
mod list_index;
mod matching;
mod nulls;
mod progress;
mod queue;
mod reception;
mod unlisted;
mod view;

use duplicates::{DuplicateFilter, Resemblance};
use heads::RecentHeads;
use in_order::InOrder;
use nulls::NullTemplate;
pub(super) use progress::TsProgress;
use queue::{PendingPacket, PendingQueue, Suspicion};
pub(super) use reception::{TsHost, receive, release_due, release_repairs_of_overdue};
pub(super) use view::{CurrentRun, RunList, RunView};

use super::{
    Output,
    buffer::ReorderBuffer,
    context::Context,
    departures::HeldBy,
    estimate::DISTURBANCE,
    fec::{ListedBlock, Placement},
    slot::{RebuiltPacket, Slot, SlotState},
};
use crate::{
    Nanos, Packet, Pool,
    code::Columns,
    column::{Column, second_check},
    media::is_null_datagram,
    sequence::ExtendedSeq,
};

/// Whether a slot has a packet with these very bytes, as far as two hashes can tell.
#[inline]
fn holds_packet(slot: &Slot, check: u32, payload: &[u8]) -> bool {
    slot.both_checks().is_some_and(|(own, second)| own == check && second == second_check(payload))
}

/// The plain media of one flow. Its runs share this, since a packet has no run until it has a list.
#[derive(Debug, Default)]
pub(super) struct TsFlow {
    queue: PendingQueue,
    nulls: NullTemplate,
    heads: RecentHeads,
    duplicates: DuplicateFilter,
    /// Until when the path counts as one that loses, copies or reorders, since a list has shown so.
    disturbed_until: Nanos,
    /// Until when the packets of a gap may be on their way, since others have overtaken theirs.
    overtaken_until: Nanos,
}

impl TsFlow {
    pub fn queue(&self) -> &PendingQueue {
        &self.queue
    }

    pub fn queue_mut(&mut self) -> &mut PendingQueue {
        &mut self.queue
    }

    /// Whether all lists have lately found their packets in order.
    fn is_clean(&self, cx: &Context) -> bool {
        cx.now >= self.disturbed_until
    }

    /// If the run's next slot is empty and no list has filled it: the index of the packet that belongs there.
    fn packet_for_next_slot(
        &self,
        run: RunView,
        older: &dyn RunList,
        cx: &Context,
    ) -> Option<usize> {
        let slot = run.buffer.next_slot().filter(|slot| slot.is_missing())?;
        match run.progress.shift().filter(|_| self.is_clean(cx)) {
            Some(shift) => self.queue.find_order((run.next() + shift) as u64, self.queue.sent()),
            None if slot.is_listed() => None,
            None => unlisted::packet_for_next_slot(&self.queue, &self.nulls, run, older, cx),
        }
    }

    /// Counts a packet that has just come, and says whether it is a null datagram.
    fn note_arrival(&mut self, packet: Packet, check: u32, cx: &mut Context) -> bool {
        self.queue.count_arrival();
        let is_null = is_null_datagram(packet.payload);
        if is_null {
            self.nulls.observe(packet, check, cx);
        }
        is_null
    }

    /// What the head of a packet that has just come says about it.
    #[inline]
    fn suspicion(&mut self, packet: Packet, check: u32, is_null: bool, now: Nanos) -> Suspicion {
        if !is_null && !self.heads.is_learning() {
            return Suspicion::None;
        }
        let could_tell = self.heads.can_tell();
        let suspicion = self.heads.observe(packet, check, now);
        if self.heads.can_tell() && !could_tell && self.heads.is_learning() {
            self.queue.confirm_copies();
        }
        suspicion
    }

    /// Whether nothing has lately shown that packets which are alike may be the path's copies.
    fn keeps_twins(&self, cx: &Context) -> bool {
        self.is_clean(cx) && !cx.path.has_copied_parity(cx.now)
    }

    /// Notes that a list has claimed the packet that came at `time` for the slot with this number.
    fn note_claim(
        &mut self,
        run: &mut CurrentRun,
        number: ExtendedSeq,
        (time, order): (Nanos, u64),
        is_null: bool,
        cx: &Context,
    ) {
        self.queue.note_claimed(order);
        self.duplicates.note_claim(is_null, cx);
        if run.progress.note_claim(order, is_null) {
            // This is the run's first anchor. A later slot whose packet came before it was given a
            // null datagram from before the run, so that slot's own is still to be sent.
            let later = run.buffer.window().iter_from(number + 1);
            let misplaced = later.filter(|slot| slot.check().is_some() && slot.time() < time);
            misplaced.for_each(|_| self.duplicates.note_vacancy(cx));
        }
    }

    /// For each column of a block, the index of its packet in the queue. `None` if all have come,
    /// but are among so many identical ones that they cannot be told apart. Their slots are then
    /// marked, and they stay in the queue.
    fn find_packets(
        &mut self,
        block: &ListedBlock,
        run: &mut CurrentRun,
        cx: &Context,
    ) -> Option<Columns<Option<usize>>> {
        let in_order = in_order::find_packets(block, &self.queue, run.view(), self.keeps_twins(cx));
        run.progress.note_list_end(block.last());
        let (shift, found) = match in_order {
            Some(InOrder::Found(shift, found)) => (Some(shift), found),
            Some(InOrder::Alike(shifts)) => {
                for number in block.numbers() {
                    let order = (number + shifts.start()) as u64;
                    if let Some(slot) = run.buffer.window_mut().get_mut(number) {
                        slot.mark_in_queue(order);
                    }
                }
                run.buffer.arrivals_mut().count_packet(cx.now);
                run.buffer.arrivals_mut().note_media(block.last(), cx.now);
                run.progress.set_shifts(Some(shifts));
                run.progress.note_list_matched();
                return None;
            }
            None => {
                let found = matching::find_packets(block, &self.queue, &self.nulls, run.view(), cx);
                (in_order::shift_of(block, &found, &self.queue), found)
            }
        };
        let is_expected = |shift: i64| run.progress.shifts().is_none_or(|own| own.contains(&shift));
        if !shift.is_some_and(is_expected) {
            self.disturbed_until = cx.now + DISTURBANCE;
        }
        if shift.is_none() && matching::is_interleaved(block, &found, &self.queue) {
            self.overtaken_until = cx.now + cx.latency();
        }
        run.progress.set_shifts(shift.map(|shift| shift..=shift));
        Some(found)
    }

    /// Moves the packets that a block lists into their slots, and awaits the others. False if the
    /// block has lost nothing, and none of its packets needs a slot.
    pub fn match_list(
        &mut self,
        block: &ListedBlock,
        run: &mut CurrentRun,
        cx: &mut Context,
    ) -> bool {
        let count_before = run.buffer.arrivals().count();
        let mut previous_anchor = 0;
        let mut last_sent_anchor = None;
        run.progress.awaited_mut().forget(block, run.buffer.window());
        let Some(found) = self.find_packets(block, run, cx) else { return false };
        for (j, &at) in found.iter().enumerate() {
            let number = block.number(j);
            let Some(slot) = run.buffer.window().get(number) else { continue };
            let Some(at) = at.filter(|_| slot.is_missing()) else {
                if !slot.is_received() {
                    run.progress.awaited_mut().add(block, j);
                }
                continue;
            };
            let sent = at < self.queue.sent();
            let had_turn = number < run.buffer.playout().next();
            if had_turn && !sent {
                // The slot would never send it, so it must leave from the queue.
                continue;
            }
            let is_null = self.queue[at].is_null();
            let packet = self.queue.take(at, cx);
            let time = packet.time;
            let order = packet.order;
            run.buffer.insert(number, packet, cx);
            run.buffer.arrivals_mut().note_media(number, time);
            self.note_claim(run, number, (time, order), is_null, cx);
            if !is_null {
                if run.progress.note_anchor(number, order) || previous_anchor > order {
                    run.buffer.arrivals_mut().note_reordering(cx.now);
                }
                previous_anchor = order;
                if sent {
                    last_sent_anchor = Some(number);
                }
            } else if sent && !had_turn {
                // This slot will send nothing, because the null datagram that it got has left. If
                // that was an earlier slot's, this slot's own is still to be sent.
                self.duplicates.note_vacancy(cx);
            }
        }
        self.queue.close_holes();
        if run.buffer.arrivals().count() > count_before || self.queue.is_empty() {
            run.progress.note_list_matched();
        }
        // Media has gone past the block, so what the block lacks is not merely still to come.
        if self.queue.has_newer_than_lists() {
            run.buffer.arrivals_mut().raise_highest(block.last());
        }
        if run.origin.may_have_been_bypassed() {
            run.buffer.drop_leading_gaps();
        }
        // What is missing before a packet that has left could only come out of order.
        if let Some(number) = last_sent_anchor.filter(|_| cx.output() != Output::Immediate) {
            self.release_before(number + 1, run, cx);
        }
        true
    }

    /// Gives all slots before `number` their turns, due or not.
    pub fn release_before(&mut self, number: ExtendedSeq, run: &mut CurrentRun, cx: &mut Context) {
        let CurrentRun { buffer, origin, progress, blocks } = run;
        buffer.release_before(number, cx, |buffer, cx| {
            let run = &mut CurrentRun { buffer, origin: *origin, progress, blocks: *blocks };
            self.before_turn(run, &(), cx);
        });
    }

    /// Until when ordered output must keep the run's next slot open.
    ///
    /// After a step down in delay, later packets and their lists come first. With no numbers, only
    /// a list shows that, so a gap with no list waits for one more. And the packet that seems to
    /// belong in such a gap may instead have its own list still to come.
    pub fn turn_waits_until(&self, run: RunView, older: &dyn RunList, cx: &Context) -> Nanos {
        if cx.output() != Output::Ordered {
            return 0;
        } else if let Some(twin) = self.twin_before_run(run, older, cx) {
            return twin.time() + cx.latency();
        }
        let Some(gap) = run.buffer.next_slot().filter(|slot| slot.is_missing()) else { return 0 };
        if cx.is_protected() && !gap.is_listed() && !run.progress.is_well_behind_lists(run.next()) {
            return gap.time() + cx.latency();
        } else if cx.is_protected() && cx.now < self.overtaken_until {
            return self.overtaken_until.min(gap.time() + cx.latency());
        }
        let at = self.packet_for_next_slot(run, older, cx);
        let in_doubt =
            at.map(|at| &self.queue[at]).filter(|packet| !self.queue.is_passed_over(packet));
        in_doubt.map_or(0, |packet| packet.time() + cx.latency())
    }

    /// A packet from just before a run that has yet to begin, and identical to one of the run's.
    /// Either the path has copied it, or the sender has repeated it as the encoder started. A path
    /// that copies will soon do so again, so that is waited for.
    fn twin_before_run(
        &self,
        run: RunView,
        older: &dyn RunList,
        cx: &Context,
    ) -> Option<&PendingPacket> {
        self.queue.next_unsent().filter(|packet| {
            run.progress.last_order().is_none()
                && packet.order() < run.progress.first_order()
                && self.keeps_twins(cx)
                && Resemblance::of(packet, &(run, older), cx).is_copy()
        })
    }

    /// Readies the run's next slot for its turn. A slot whose list was lost gets its packet from
    /// the queue. Before the run's first listed slot, the packets from before the run leave.
    pub fn before_turn(&mut self, run: &mut CurrentRun, older: &dyn RunList, cx: &mut Context) {
        let Some(slot) = run.buffer.next_slot().filter(|_| cx.output() != Output::Immediate) else {
            return;
        };
        if let SlotState::InQueue { order } = slot.state() {
            let is_ordered = cx.output() == Output::Ordered;
            let runs = &(run.view(), older);
            return self.send_while(|packet| is_ordered && packet.order() <= order, runs, cx);
        }
        if !slot.is_unlisted_gap() && run.progress.last_order().is_none() {
            self.send_before_run(run, older, cx);
        }
        if let Some(at) = self.packet_for_next_slot(run.view(), older, cx) {
            run.buffer.insert(run.buffer.playout().next(), self.queue.remove(at, cx), cx);
        }
        if let Some(SlotState::Received { order, .. }) = run.buffer.next_slot().map(Slot::state)
            && self.keeps_twins(cx)
        {
            self.send_while(|packet| packet.order() < order, &(run.view(), older), cx);
        }
        if let Some(order) = run.buffer.next_slot().and_then(|slot| self.nulls.anchor_order(slot)) {
            run.progress.note_turn(order);
            self.send_unlisted_before(order, run.view(), older, cx);
        }
        self.duplicates.note_turn(run.view(), &self.nulls, cx);
    }

    /// Packets that the encoder left out of its lists keep their place, if the path keeps the order.
    fn send_unlisted_before(
        &mut self,
        order: u64,
        run: RunView,
        older: &dyn RunList,
        cx: &mut Context,
    ) {
        let is_left_out = |packet: &PendingPacket| {
            packet.order() < order
                && !run.buffer.arrivals().was_ever_reordered()
                && !packet.is_null()
                && run.blocks.is_some_and(|blocks| blocks.end_after(packet.order()).is_some())
        };
        self.send_while(is_left_out, &(run, older), cx);
    }

    fn send_before_run(&mut self, run: &mut CurrentRun, older: &dyn RunList, cx: &mut Context) {
        let first = unlisted::first_order_of(run.view(), &self.queue);
        // One of these is about to be dropped if it has been rebuilt. The rebuilt packet must then
        // leave by the original's deadline.
        let earlier = self.queue.unsent().take_while(|packet| packet.order() < first);
        for packet in earlier.filter(|packet| !packet.is_null()) {
            if let Some(number) = run.view().repair_of(packet.check()) {
                run.buffer.playout_mut().hold(packet.time(), number);
            }
        }
        self.send_while(|packet| packet.order() < first, &(run.view(), older), cx);
        run.progress.note_turn(first - 1);
    }

    /// Sends packets in arrival order, or drops them as duplicates of what is in `runs`.
    fn send_while(
        &mut self,
        due: impl Fn(&PendingPacket) -> bool,
        runs: &dyn RunList,
        cx: &mut Context,
    ) {
        while self.queue.next_unsent().is_some_and(&due) {
            let is_clean = self.keeps_twins(cx);
            if self.duplicates.drops_next(&self.queue, &self.nulls, runs, is_clean, cx) {
                cx.counters.duplicates += 1;
                cx.departures.forget(HeldBy::Plain);
                self.queue.forget(self.queue.sent(), cx.pool);
            } else {
                self.queue.send_next(cx);
            }
        }
    }

    /// Gives back the memory of a flow that has gone idle.
    fn release_memory(&mut self, pool: &mut Pool) {
        self.queue.shrink();
        self.heads = RecentHeads::default();
        self.nulls.forget(pool);
    }

    /// Sends all that is in the queue, after the flow's runs have sent theirs.
    pub fn send_all(&mut self, cx: &mut Context) {
        self.send_while(|_| true, &(), cx);
    }

    /// Sends everything, after the flow's runs have ended.
    pub fn finish(&mut self, cx: &mut Context) {
        self.send_all(cx);
        self.queue.clear(cx.pool);
        self.nulls.forget(cx.pool);
    }

    /// The index of a waiting packet with the same bytes as a rebuilt one.
    pub fn find_original(&self, rebuilt: &RebuiltPacket) -> Option<usize> {
        let second = || second_check(rebuilt.column.packet().payload);
        (0..self.queue.len()).find(|&at| {
            let packet = &self.queue[at];
            packet.check() == rebuilt.check
                && !packet.is_null()
                && packet.both_checks().1 == second()
        })
    }
}

impl Placement for TsFlow {
    fn pad_twins(&mut self, length: usize, pool: &mut Pool) {
        self.nulls.pad(length, pool);
    }

    fn twin<'a>(
        &'a self,
        block: &ListedBlock,
        columns: &[Option<&'a Column>],
        j: usize,
    ) -> Option<&'a Column> {
        self.nulls.twin(block, columns, j)
    }

    #[inline]
    fn place(
        &mut self,
        packet: RebuiltPacket,
        block: &ListedBlock,
        buffer: &mut ReorderBuffer,
        cx: &mut Context,
    ) -> bool {
        let number = packet.number;
        let is_missing = buffer.window().is_missing(number);
        // Half a list may have failed to place a packet that did arrive. Then that one is used.
        if is_missing
            && !block.has_whole_list()
            && (number >= buffer.playout().next() || cx.output() == Output::Immediate)
            && let Some(at) = self.find_original(&packet)
        {
            packet.column.recycle(cx.pool);
            buffer.insert(number, self.queue.remove(at, cx), cx);
            buffer.arrivals_mut().note_reordering(cx.now);
            return true;
        }
        let stands_in = is_missing && is_null_datagram(packet.column.packet().payload);
        let in_time = buffer.insert_rebuilt(packet, cx);
        if in_time && stands_in {
            self.duplicates.note_stand_in(cx);
        }
        in_time
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::{
        fixture::{Fixture, listed, plain},
        origin::RunOrigin,
    };

    #[test]
    fn a_list_restores_the_order_and_what_came_before_the_run_leaves_first() {
        let mut fixture = Fixture::default();
        fixture.at(0, |cx| {
            let (mut buffer, blocks) = listed("ABC", cx);
            let mut flow = TsFlow { queue: PendingQueue::of("XBAC", cx), ..TsFlow::default() };
            let progress = &mut TsProgress::new();
            let run = &mut CurrentRun {
                buffer: &mut buffer,
                origin: RunOrigin::new(false),
                progress,
                blocks: None,
            };
            flow.match_list(blocks.first_unmatched().unwrap(), run, cx);
            flow.release_before(3, run, cx);
            assert_eq!(cx.counters.received, 4);
        });
        assert_eq!(fixture.sent(), plain("XABC"));
    }
}
