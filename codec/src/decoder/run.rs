//! One run: a stretch of a flow that one source numbers without starting again.
//!
//! This file only puts the parts together, and decides in which order they act.
//!
//! Invariant: a slot has its turn before it leaves the window, and is counted as it leaves. `ts` is
//! there exactly if the media is plain.

use super::{
    buffer::ReorderBuffer,
    context::Context,
    departures::HeldBy,
    fec::{Fec, ListedBlock, ParityLink},
    loss::LossCounter,
    origin::RunOrigin,
    placement::FlowPlacement,
    probation::Probation,
    slot::ReceivedPacket,
    ts::{CurrentRun, RunView, TsFlow, TsHost, TsProgress},
};
use crate::{
    NEVER, Nanos, Packet, Parity,
    block::BlockHeader,
    column::{Column, check_value},
    kernel::cache::prefetch,
    media::{Media, Source},
    pool::Quota,
    sequence::{ExtendedSeq, Fit, MAX_STEP, RUN_IDLE, extend},
};

#[derive(Debug)]
pub(crate) struct Run {
    source: Source,
    origin: RunOrigin,
    probation: Probation,
    buffer: ReorderBuffer,
    loss: LossCounter,
    fec: Fec,
    ts: Option<Box<TsProgress>>,
    /// No slot is to be forgotten before this time.
    next_retirement: Nanos,
}

impl Run {
    pub fn new(source: Source, first: ExtendedSeq, origin: RunOrigin, cx: &Context) -> Self {
        let ts = (source == Source::Plain).then(|| Box::new(TsProgress::new()));
        let buffer = ReorderBuffer::new(first, cx.now, ts.is_some());
        let fec = Fec::new(cx.repair.scheme, source);
        let probation = if ts.is_some() { Probation::PASSED } else { Probation::default() };
        let loss = LossCounter::default();
        Self { source, origin, probation, buffer, loss, fec, ts, next_retirement: 0 }
    }

    /// Gives a run of RTP its serial number among the flow's.
    pub fn numbered(self, serial: u32) -> Self {
        let holder = if self.ts.is_some() { HeldBy::Plain } else { HeldBy::Run(serial) };
        Self { buffer: self.buffer.held_by(holder), ..self }
    }

    pub fn source(&self) -> Source {
        self.source
    }

    pub fn buffer(&self) -> &ReorderBuffer {
        &self.buffer
    }

    pub fn buffer_mut(&mut self) -> &mut ReorderBuffer {
        &mut self.buffer
    }

    pub fn fec(&self) -> &Fec {
        &self.fec
    }

    pub fn fec_and_buffer(&mut self) -> (&mut Fec, &mut ReorderBuffer) {
        (&mut self.fec, &mut self.buffer)
    }

    pub fn link(&self) -> Option<ParityLink> {
        self.fec.blocks()?.grid().link()
    }

    /// The link, moved to the end of the window: up to there, this run counts the losses.
    pub fn link_at_end(&self) -> Option<ParityLink> {
        let end = self.buffer.window().end();
        self.link().map(|link| ParityLink { end, encoder_end: link.encoder_number(end), ..link })
    }

    #[inline]
    pub fn prefetch(&self, is_parity: bool) {
        self.buffer.prefetch();
        self.ts.as_deref().into_iter().for_each(prefetch);
        if let Some(blocks) = self.fec.blocks() {
            blocks.prefetch(is_parity);
        }
    }

    #[inline]
    pub fn fit(&self, media: Media, check: u32) -> Fit {
        if media.source == self.source {
            self.buffer.fit(media.sequence, check)
        } else {
            Fit::Unrelated
        }
    }

    /// The short path for an RTP packet that is just past all others, in a run that has no other
    /// work. It does what [`Self::media`] and [`Self::poll`] would, unless the time that it gives
    /// has come already. With `None` it has done nothing.
    #[inline]
    pub fn append(&mut self, media: Media, packet: Packet, cx: &mut Context) -> Option<Nanos> {
        let end = self.buffer.window().end();
        let step = media.sequence.wrapping_sub(end as u16);
        let applies = media.source == self.source
            && step < MAX_STEP
            && cx.now < self.next_retirement
            && self.probation.has_passed()
            && self.buffer.is_steady()
            && self.fec.blocks().is_some_and(|blocks| !blocks.has_ready());
        applies.then_some(())?;
        let number = end + ExtendedSeq::from(step);
        let (Some(column), check) = Column::media_with_check(packet, cx.pool, Quota::Full) else {
            return None;
        };
        if self.buffer.extend_to(number, cx).is_none() {
            column.recycle(cx.pool);
            return None;
        }
        cx.counters.received += 1;
        self.buffer.arrivals_mut().note_sequence(number, cx.counters);
        self.buffer.arrivals_mut().note_media(number, cx.now);
        let sent = self.buffer.playout().passes_at_once(number, self.buffer.arrivals(), cx);
        match sent {
            true => cx.forward(self.buffer.holder(), packet),
            false => cx.departures.hold(self.buffer.holder()),
        }
        let column = Some(column);
        let packet =
            ReceivedPacket { time: cx.now, order: 0, check, second_check: 0, column, sent };
        self.buffer.insert(number, packet, cx);
        if sent && number == self.buffer.playout().next() {
            self.buffer.advance(cx);
        }
        let turn = self.buffer.turn_time(cx).map_or(NEVER, |turn| turn.wanted.min(turn.latest));
        Some(turn.min(self.next_retirement))
    }

    /// Takes the packet that has just arrived, into a free slot.
    #[inline]
    pub fn media(
        &mut self,
        number: ExtendedSeq,
        packet: Packet,
        check: u32,
        ts: &mut TsFlow,
        cx: &mut Context,
    ) {
        cx.counters.received += 1;
        let had_slot = number < self.buffer.window().end();
        if self.buffer.extend_to(number, cx).is_none() {
            // With no memory to reach it, let everything go and carry on from there.
            self.drain(&[], ts, cx);
            self.buffer.restart_at(number, cx);
            self.fec.restart_at(number);
        }
        let holder = self.buffer.holder();
        if !self.probation.has_passed() && self.buffer.arrivals().count() > 0 {
            let in_sequence =
                self.buffer.window().get(number - 1).is_some_and(|slot| slot.check().is_some());
            self.probation.note_step(number - self.buffer.arrivals().highest(), in_sequence);
            if self.probation.has_passed() {
                cx.drop_copies(holder);
            }
        }
        let arrivals = self.buffer.arrivals_mut();
        if self.ts.is_none() {
            arrivals.note_sequence(number, cx.counters);
        }
        self.fec.note_media(number, had_slot, number <= arrivals.highest());
        arrivals.note_media(number, cx.now);
        if had_slot {
            arrivals.note_reordering(cx.now);
        }

        let slot = self.buffer.window().get(number);
        let column = slot.and_then(|_| Column::media(packet, check, cx.pool, Quota::Full));
        let is_late = number < self.buffer.playout().next();
        self.buffer.release_late(cx.grace(), cx);
        let sent = column.is_none()
            || self.buffer.playout().passes_at_once(number, self.buffer.arrivals(), cx)
                && !(is_late && self.probation.has_passed() && self.buffer.hold_late(number, cx));
        if column.is_none() {
            cx.counters.unprotected += 1;
            self.release_before(number, ts, cx);
        }
        if sent {
            if self.probation.is_in_doubt() {
                self.buffer.send_as_arrived(NEVER, cx);
            }
            cx.counters.late += u64::from(is_late);
            cx.forward(holder, packet);
        } else {
            cx.departures.hold(holder);
        }
        let order = ts.queue().arrivals();
        let second_check = self.buffer.second_check(packet.payload);
        let packet = ReceivedPacket { time: cx.now, order, check, second_check, column, sent };
        self.buffer.insert(number, packet, cx);
    }

    /// Takes a packet whose slot is full. If its repair has yet to leave, it takes that place.
    pub fn duplicate(
        &mut self,
        number: ExtendedSeq,
        packet: Packet,
        ts: &mut TsFlow,
        cx: &mut Context,
    ) {
        let is_repaired = self.buffer.window().get(number).is_some_and(|slot| slot.is_repaired());
        let is_known_to_copy = cx.counters.duplicates > 0 || cx.path.has_copied_parity(cx.now);
        if let Some(slot) = self.buffer.note_original(number, cx.now)
            && let Some(check) = slot.discard_unsent(cx.pool)
        {
            let is_needed = slot.is_needed();
            self.media(number, packet, check, ts, cx);
            // Its bytes match the rebuilt packet's, so it is no sign of a restart.
            self.buffer.arrivals_mut().take_gap_fillers();
            if !is_needed && let Some(slot) = self.buffer.window_mut().get_mut(number) {
                slot.mark_unneeded(cx.pool);
            }
        } else if self.probation.has_passed() || is_repaired || is_known_to_copy {
            cx.counters.duplicates += 1;
        } else {
            cx.note_untracked(check_value(packet.payload));
            cx.keep_copy(self.buffer.holder(), packet);
        }
    }

    /// See [`ReorderBuffer::hand_over`].
    pub fn hand_over(&mut self, new: &mut Run, number: ExtendedSeq, cx: &mut Context) {
        let gap_fillers = self.buffer.arrivals_mut().take_gap_fillers();
        if self.source == new.source {
            self.buffer.hand_over(&mut new.buffer, number, &gap_fillers, cx, |vacated| {
                if let Some(blocks) = self.fec.blocks_mut() {
                    blocks.note_change(vacated);
                }
            });
        }
    }

    /// The source, and the sequence number up to which this run counts the losses.
    pub fn end(&self) -> Media {
        Media { source: self.source, sequence: self.buffer.window().end() as u16 }
    }

    /// Notes that the packets from this number on were lost, if the run has had none yet.
    pub fn note_outage_from(&mut self, number: ExtendedSeq) {
        self.loss.set_echo(false);
        if self.buffer.arrivals().count() == 0 {
            self.loss.note_outage_from(number);
        }
    }

    /// Whether a packet that begins a run only repeats a number that this run has passed. It is
    /// then a straggler, or one that RIST has sent again under the next SSRC.
    pub fn is_echoed_by(&self, media: Media) -> bool {
        let highest = self.buffer.arrivals().highest();
        let is_related = matches!((self.source, media.source), (Source::Rtp(own), Source::Rtp(other)) if other.wrapping_sub(own) <= 1);
        is_related && self.probation.has_passed() && extend(media.sequence, highest) <= highest
    }

    /// See [`LossCounter::set_echo`].
    pub fn set_echo(&mut self) {
        self.loss.set_echo(true);
    }

    /// Notes that the sender restarted on this number, so that a gap before it is no loss.
    pub fn note_restart_at(&mut self, number: ExtendedSeq) {
        self.loss.set_echo(false);
        self.buffer.window_mut().mark_gap_skipped(number);
    }

    /// See [`RunOrigin::apply`].
    pub fn learn_beginning(
        &mut self,
        base: ExtendedSeq,
        header: &BlockHeader,
        ahead: Option<ExtendedSeq>,
        cx: &mut Context,
    ) -> bool {
        if !self.origin.apply(base, header, ahead, &mut self.buffer, cx) {
            return false;
        }
        if let Some(ahead) = ahead {
            self.loss.note_outage_from(base - ahead);
        }
        true
    }

    /// Takes in the list of a block that is new to this run, and gives its index.
    pub fn open_block(
        &mut self,
        base: ExtendedSeq,
        parity: &Parity,
        ts: &mut TsFlow,
        cx: &mut Context,
    ) -> Option<usize> {
        let last = base + parity.last_offset() as ExtendedSeq;
        if last >= self.buffer.window().end() {
            self.buffer.extend_to(last, cx)?;
        }
        // Parity goes out in order, so the other half of an earlier list is not coming.
        let stride = ExtendedSeq::from(parity.block.stride);
        self.match_lists(|block| block.last() + 1 - stride < base, ts, cx);
        let arrivals = ts.queue().arrivals();
        let index = self.fec.blocks_mut()?.open(base, parity, arrivals, &mut self.buffer, cx)?;
        if let Some(progress) = &mut self.ts {
            progress.note_list_arrived(arrivals);
        }
        Some(index)
    }

    /// Adds a parity packet to the block at `index`. `None` if there is no memory for it.
    #[inline]
    pub fn block_parity(
        &mut self,
        index: usize,
        parity: &Parity,
        head: &[u8],
        ts: &mut TsFlow,
        cx: &mut Context,
    ) -> Option<()> {
        let blocks = self.fec.blocks_mut()?;
        if let Some(base) = blocks.add_parity(index, parity, head, self.buffer.window_mut(), cx)? {
            self.match_lists(|block| block.base() == base, ts, cx);
        }
        Some(())
    }

    /// Matches waiting plain media to the lists of the `chosen` blocks, where that is still to do.
    #[inline]
    pub fn match_lists(
        &mut self,
        chosen: impl Fn(&ListedBlock) -> bool,
        ts: &mut TsFlow,
        cx: &mut Context,
    ) {
        if let Self { ts: Some(progress), fec: Fec::Blocks(blocks), buffer, origin, .. } = self {
            let run = &mut CurrentRun { buffer, origin: *origin, progress, blocks: None };
            blocks.match_lists(chosen, cx, |block, cx| ts.match_list(block, run, cx));
        }
    }

    /// Does all that is due. Gives the time of the next work, or `None` if the run has ended.
    #[inline]
    pub fn poll(
        &mut self,
        older: &mut [Run],
        newer: &[Run],
        ts: &mut TsFlow,
        cx: &mut Context,
    ) -> Option<Nanos> {
        let mut due = NEVER;
        if self.ts.is_some() {
            // Half a list waits for its other half for a quarter of the latency.
            let wait = cx.latency() / 4;
            let now = cx.now;
            self.match_lists(|block| now >= block.opened() + wait, ts, cx);
            let waiting = self.fec.blocks().and_then(|blocks| blocks.first_unmatched());
            due = waiting.map_or(NEVER, |block| block.opened() + wait);
        }
        due = due.min(self.repair([older, newer], false, ts, cx));
        due = due.min(self.buffer.release_late(cx.grace(), cx));
        due = due.min(self.release(older, ts, cx));
        let retirement = self.retire_old(ts, cx);
        if let Some(blocks) = self.fec.blocks_mut() {
            blocks.drop_finished(&self.buffer, cx);
        }
        if let Some(later) = retirement {
            return Some(due.min(later));
        }
        let end = self.buffer.arrivals().last_time() + cx.history().max(RUN_IDLE);
        (cx.now < end).then_some(end.min(due))
    }

    #[inline]
    fn repair(
        &mut self,
        others: [&[Run]; 2],
        hurry: bool,
        ts: &mut TsFlow,
        cx: &mut Context,
    ) -> Nanos {
        let is_in_another_run = |media: Media, check| {
            let mut same_source =
                others.into_iter().flatten().filter(|run| run.source == media.source);
            same_source.any(|run| run.buffer.contains(media.sequence.into(), check))
        };
        let placement = &mut FlowPlacement { is_in_another_run, ts, is_plain: self.ts.is_some() };
        self.fec.repair(&mut self.buffer, placement, hurry, cx)
    }

    /// Gives the slots that are due their turns, and says when the next will be.
    #[inline]
    fn release(&mut self, older: &mut [Run], ts: &mut TsFlow, cx: &mut Context) -> Nanos {
        if self.probation.is_in_doubt()
            && let Some(oldest) =
                self.buffer.send_as_arrived(cx.now.saturating_sub(cx.latency()), cx)
        {
            return oldest + cx.latency();
        }
        if !self.buffer.playout().is_running()
            && let Some(start) = self.try_start(older, ts, cx)
        {
            return start;
        }
        let older = &*older;
        while let Some(turn) = self.buffer.turn_time(cx) {
            let mut due = turn.wanted;
            if self.ts.is_some() && cx.now >= due {
                due = due.max(ts.turn_waits_until(self.view(), &older, cx));
            }
            due = due.min(turn.latest);
            if cx.now < due {
                return due;
            }
            self.buffer.playout_mut().note_due(due);
            if let Some(mut run) = self.as_plain() {
                ts.before_turn(&mut run, &older, cx);
            }
            self.buffer.advance(cx);
        }
        NEVER
    }

    /// Starts the run, after the runs that it replaced, or else says when it can.
    fn try_start(&mut self, older: &mut [Run], ts: &mut TsFlow, cx: &mut Context) -> Option<Nanos> {
        let lanes = self.fec.blocks().map_or(0, |blocks| blocks.grid().lanes());
        let has_lists = self.ts.as_ref().is_none_or(|progress| progress.has_list_for_each(lanes));
        let start = self.buffer.start_time(older.iter().map(Run::buffer), has_lists, cx);
        if cx.now < start {
            return Some(start);
        }
        self.buffer.start(cx);
        for run in older.iter_mut().filter(|run| run.ts.is_some() == self.ts.is_some()) {
            if self.buffer.has_replaced(&run.buffer, cx) {
                // Only a path that reorders can have mixed the two. Otherwise the senders did.
                if run.buffer.arrivals().was_ever_reordered() && run.probation.has_passed() {
                    cx.departures.put_before(run.buffer.holder(), self.buffer.holder());
                }
                run.release_before(ExtendedSeq::MAX, ts, cx);
            }
        }
        None
    }

    /// Gives all slots before `number` their turns, due or not.
    pub fn release_before(&mut self, number: ExtendedSeq, ts: &mut TsFlow, cx: &mut Context) {
        if self.probation.is_in_doubt() {
            self.buffer.send_as_arrived(NEVER, cx);
        }
        match self.as_plain() {
            Some(mut run) => ts.release_before(number, &mut run, cx),
            None => self.buffer.release_before(number, cx, |_, _| {}),
        }
    }

    /// Forgets the slots that are old enough, and says when to look again. `None` if none is left.
    #[inline]
    fn retire_old(&mut self, ts: &mut TsFlow, cx: &mut Context) -> Option<Nanos> {
        if cx.now < self.next_retirement && !self.buffer.has_too_long_a_history() {
            return Some(self.next_retirement);
        }
        while !self.buffer.window().is_empty() {
            if let Some(later) = self.buffer.keeps_oldest_until(cx) {
                self.next_retirement = if later == NEVER { 0 } else { later };
                return Some(later);
            }
            self.retire(ts, cx);
        }
        None
    }

    /// Forgets the oldest slot, and counts it.
    #[inline]
    fn retire(&mut self, ts: &mut TsFlow, cx: &mut Context) {
        let number = self.buffer.window().front();
        let Some(mut slot) = self.buffer.window_mut().pop_front() else { return };
        debug_assert!(slot.is_sent() || slot.column().is_none());
        slot.send(self.buffer.holder(), cx);
        slot.mark_unneeded(cx.pool);
        // Plain packets that left with no number did arrive, though no slot shows it.
        let unplaced =
            |progress: &TsProgress| ts.queue_mut().take_unplaced_before(progress.first_order());
        self.loss.count_outage(number, || self.ts.as_deref().map_or(0, unplaced), cx);
        if self.buffer.arrivals().count() == 0 {
            // Parity that no media bears out proves no loss.
            return;
        }
        if slot.is_unlisted_gap() && self.loss.is_echo() {
            return;
        }
        if slot.is_unlisted_gap() && self.ts.is_some() && ts.queue_mut().take_one_unplaced() {
            return self.loss.end_burst(cx);
        }
        if slot.is_missing()
            && slot.is_listed()
            && let Some(blocks) = self.fec.blocks_mut()
        {
            blocks.note_lost(number);
        }
        self.loss.count_slot(slot.state(), cx);
    }

    /// Remembers the packets of a run that ends while their parity may still be to come.
    pub fn note_untracked(&self, cx: &mut Context) {
        let checks = self.buffer.window().iter().filter_map(|slot| slot.check());
        checks.for_each(|check| cx.note_untracked(check));
    }

    /// Repairs what can be repaired, sends everything, and empties the window.
    fn drain(&mut self, others: &[Run], ts: &mut TsFlow, cx: &mut Context) {
        self.match_lists(|_| true, ts, cx);
        self.repair([others, &[]], true, ts, cx);
        self.release_before(ExtendedSeq::MAX, ts, cx);
        self.fec.clear(&self.buffer, cx);
        while !self.buffer.window().is_empty() {
            self.retire(ts, cx);
        }
    }

    /// Ends the run, and gives the place where its stream of parity ended.
    pub fn finish(
        mut self,
        others: &[Run],
        ts: &mut TsFlow,
        cx: &mut Context,
    ) -> Option<ParityLink> {
        self.drain(others, ts, cx);
        self.loss.end_burst(cx);
        self.link_at_end()
    }
}

impl TsHost for Run {
    fn view(&self) -> RunView<'_> {
        static NO_CLAIMS: TsProgress = TsProgress::new();
        let progress = self.ts.as_deref().unwrap_or(&NO_CLAIMS);
        RunView { buffer: &self.buffer, origin: self.origin, progress, blocks: self.fec.blocks() }
    }

    #[inline]
    fn as_plain(&mut self) -> Option<CurrentRun<'_>> {
        let progress = self.ts.as_mut()?;
        Some(CurrentRun {
            buffer: &mut self.buffer,
            origin: self.origin,
            progress,
            blocks: self.fec.blocks(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        decoder::fixture::{Fixture, rebuilt},
        testing::{SSRC, rtp},
    };

    fn run_with(numbers: &[u16], ts: &mut TsFlow, cx: &mut Context) -> Run {
        let mut run = Run::new(Source::Rtp(SSRC), numbers[0].into(), RunOrigin::new(false), cx);
        for &number in numbers {
            let payload = rtp(number);
            run.media(number.into(), Packet::bare(&payload), check_value(&payload), ts, cx);
        }
        run
    }

    #[test]
    fn a_gap_is_given_up_at_the_latency_and_counted_only_later() {
        let mut fixture = Fixture::default();
        fixture.at(0, |cx| {
            let ts = &mut TsFlow::default();
            let mut run = run_with(&[0, 2], ts, cx);
            cx.now = run.poll(&mut [], &[], ts, cx).unwrap();
            assert_eq!(cx.now, cx.latency());
            cx.now = run.poll(&mut [], &[], ts, cx).unwrap();
            assert_eq!((run.buffer.playout().next(), cx.counters.lost), (3, 0));
            run.poll(&mut [], &[], ts, cx);
            assert_eq!(cx.counters.lost, 1);
        });
        assert_eq!(fixture.sent(), [0, 2].map(rtp));
    }

    #[test]
    fn an_original_replaces_its_repair_until_that_has_left() {
        Fixture::default().at(0, |cx| {
            let ts = &mut TsFlow::default();
            let mut run = run_with(&[0, 2], ts, cx);
            run.buffer.insert_rebuilt(rebuilt(1, &rtp(1), cx), cx);
            (0..2).for_each(|_| run.duplicate(1, Packet::bare(&rtp(1)), ts, cx));
            run.finish(&[], ts, cx);
            let counters = &cx.counters;
            assert_eq!((counters.received, counters.repaired, counters.duplicates), (3, 0, 1));
        });
    }
}
