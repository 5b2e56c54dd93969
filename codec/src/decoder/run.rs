//! One run at the decoder: how media enters its window, and how slots are accounted for when
//! they leave it.

use std::collections::VecDeque;

use arrayvec::ArrayVec;

use super::{
    Event, Output,
    block::Blocks,
    context::Context,
    groups::Group,
    naming::Awaited,
    release::send,
    unnamed::Unnamed,
    window::{Slot, State, Window},
};
use crate::{
    MILLISECOND, NEVER, Nanos, Packet,
    column::{Column, second_check},
    kernel::cache::{prefetch, prefetch_after},
    media::{Media, Source},
    sequence::{ExtendedSeq, Fit, MAX_EARLY, MAX_GAP, RESTART_OVERLAP, RUN_IDLE, extend},
};

/// Slots that are remembered after their turn: a sequence number cannot reach further back.
const MAX_HISTORY: ExtendedSeq = 1 << 15;

/// Ties a run to one of the encoder's.
#[derive(Debug, Clone, Copy)]
pub(super) struct Link {
    pub ssrc: u32,
    /// One past the highest packet listed so far, as this run and as the encoder number it.
    pub end: ExtendedSeq,
    pub encoder_end: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// Waiting for parity to say where the run begins: its first packets may have been lost.
    Starting,
    /// The beginning is known since this time, and the runs that it replaced are draining.
    Queued(Nanos),
    Running,
}

#[derive(Debug)]
pub(super) struct Run {
    pub source: Source,
    /// `None` until media arrives.
    pub payload_type: Option<u8>,
    pub phase: Phase,
    pub window: Window,
    pub blocks: Blocks,
    /// The most packets that a block has had.
    pub longest_block: usize,
    /// How many listed blocks in a row were that long, and began where such blocks would.
    pub regular_blocks: u8,
    /// For another scheme, in place of blocks; and the number before which it can repair nothing.
    pub groups: Vec<Group>,
    pub doomed_to: ExtendedSeq,
    /// No slot from `next` up to here is missing.
    pub first_gap: ExtendedSeq,
    pub link: Option<Link>,
    /// The slot whose turn it is to leave.
    pub next: ExtendedSeq,
    /// The highest number received.
    pub highest: ExtendedSeq,
    /// Packets that wait for their turn, by the time they came. Some may have left already.
    pub held: VecDeque<(Nanos, ExtendedSeq)>,
    /// Packets that filled a gap since `highest` last rose. Until it rises again they may be the
    /// first of a sender that restarted on just-used numbers.
    pub suspects: ArrayVec<ExtendedSeq, 8>,
    pub born: Nanos,
    pub last_media: Nanos,
    /// When a packet last came later than one that was sent after it.
    pub disorder: Nanos,
    /// For paced output: when the slot before `next` was due.
    pub last_due: Option<Nanos>,
    /// For plain media: the arrival order of the last packet to leave.
    pub last_order: Option<u64>,
    /// Whether parity has yet to show where it begins.
    pub joined: bool,
    /// Whether it took over from another run, so that none of it can have gone round the decoder.
    pub follows: bool,
    /// Whether it carries on an earlier run after an outage.
    pub resumed: bool,
    /// Packets that were lost between an earlier run and this one, and are still to be counted.
    pub outage: u64,
    /// For plain media: the first arrival that its lists have claimed, and how many lists have.
    pub first_order: u64,
    pub lists: usize,
    /// The first of those arrivals that is not all null packets.
    pub first_anchor: u64,
    /// For plain media: how many packets had come when the latest list did.
    pub listed_arrivals: u64,
    /// For plain media: the check values of listed packets that have not come, and their numbers.
    pub awaited: VecDeque<Awaited>,
    /// Losses in a row, up to the window's front.
    pub burst: u64,
    /// Packets received or repaired.
    pub packets: u64,
}

impl Run {
    pub fn new(source: Source, number: ExtendedSeq, now: Nanos) -> Self {
        Self {
            source,
            payload_type: None,
            phase: Phase::Starting,
            window: Window::new(number),
            blocks: Blocks::default(),
            longest_block: 0,
            regular_blocks: 0,
            groups: Vec::new(),
            doomed_to: ExtendedSeq::MIN,
            first_gap: ExtendedSeq::MIN,
            link: None,
            next: number,
            highest: number - 1,
            held: VecDeque::new(),
            suspects: ArrayVec::new(),
            born: now,
            last_media: now,
            disorder: 0,
            last_due: None,
            last_order: None,
            joined: false,
            follows: false,
            resumed: false,
            outage: 0,
            first_order: u64::MAX,
            lists: 0,
            first_anchor: u64::MAX,
            listed_arrivals: 0,
            awaited: VecDeque::new(),
            burst: 0,
            packets: 0,
        }
    }

    #[inline]
    pub fn prefetch(&self, is_parity: bool) {
        prefetch_after(self.window.get(self.top()));
        prefetch_after(self.window.get(self.window.front()));
        self.window.get(self.next).into_iter().for_each(prefetch);
        prefetch_after(self.held.back());
        self.held.front().into_iter().for_each(prefetch);
        self.blocks.list.front().into_iter().for_each(prefetch);
        self.blocks.list.back().filter(|_| is_parity).into_iter().for_each(prefetch);
    }

    /// The highest number known, from media or parity: sequence numbers are extended from here.
    pub fn top(&self) -> ExtendedSeq {
        self.window.end() - 1
    }

    #[inline]
    pub fn fit(&self, media: Media, check: u32) -> Fit {
        let number = extend(media.sequence, self.top());
        let young = self.phase != Phase::Running
            && (self.packets == 0 || self.last_media <= self.born + RESTART_OVERLAP);
        let earliest = self.window.front() - if young { MAX_EARLY } else { 0 };
        if media.source != self.source || !(earliest..=self.top() + 1 + MAX_GAP).contains(&number) {
            return Fit::Unrelated;
        }
        match self.window.get(number).and_then(Slot::check) {
            Some(own) if own == check => Fit::Duplicate(number),
            Some(_) => Fit::Taken { last_media: self.last_media },
            None => {
                let last_media = if self.packets == 0 { 0 } else { self.last_media };
                Fit::Free { number, ahead: number - self.highest - 1, last_media }
            }
        }
    }

    /// Takes a packet whose slot is full. If its repair has yet to leave, it takes that place.
    pub fn duplicate(
        &mut self,
        number: ExtendedSeq,
        packet: Packet,
        unnamed: &mut Unnamed,
        cx: &mut Context,
    ) {
        if let Some(slot) = self.original_came(number, cx.now)
            && let Some(column) = slot.column.take_if(|_| !slot.sent)
        {
            column.recycle(cx.pool);
            let (check, settled) = (slot.check, slot.settled);
            self.media(number, packet, check, unnamed, cx);
            self.suspects.clear();
            if let Some(slot) = self.window.get_mut(number) {
                slot.settled |= settled;
                slot.tidy(cx.pool);
            }
        } else {
            cx.counters.duplicates += 1;
        }
    }

    /// Notes that a repaired packet had only been overtaken. `None` if it was not repaired.
    pub fn original_came(&mut self, number: ExtendedSeq, now: Nanos) -> Option<&mut Slot> {
        let slot = self.window.get_mut(number)?;
        let State::Repaired { original_came, .. } = &mut slot.state else { return None };
        (*original_came, self.disorder) = (true, now);
        Some(slot)
    }

    /// Counts a packet as received or repaired. A run that parity began is born with its first.
    #[inline]
    pub fn count_packet(&mut self, time: Nanos) {
        if self.packets == 0 {
            self.born = time;
        }
        self.packets += 1;
    }

    /// Whether this very packet is in the window, under the same sequence number.
    pub fn has(&self, source: Source, number: ExtendedSeq, check: u32) -> bool {
        let slot = self.window.get(extend(number as u16, self.top()));
        self.source == source && slot.and_then(Slot::check) == Some(check)
    }

    /// Takes the packet that has just arrived, into a free slot.
    #[inline]
    pub fn media(
        &mut self,
        number: ExtendedSeq,
        packet: Packet,
        check: u32,
        unnamed: &mut Unnamed,
        cx: &mut Context,
    ) {
        cx.counters.received += 1;
        let expected = number < self.window.end();
        if self.reach(number, cx).is_none() {
            self.start_over(number, unnamed, cx);
        }
        if number > self.highest
            || self.source != Source::Plain && self.suspects.try_push(number).is_err()
        {
            self.suspects.clear();
        }
        if self.source != Source::Plain && self.packets > 0 {
            let skipped = (number - self.highest - 1).max(-1);
            cx.counters.missed = cx.counters.missed.saturating_add_signed(skipped);
        }
        if number <= self.highest {
            self.groups.iter_mut().for_each(|group| group.changed |= group.has(number));
        }
        (self.highest, self.last_media) = (self.highest.max(number), cx.now);
        if expected {
            self.disorder = cx.now;
            self.blocks.wake(number);
        }

        let column =
            self.window.get(number).and_then(|_| Column::media(packet, check, cx.pool, cx.quota()));
        let late = number < self.next;
        let in_turn = cx.output() == Output::Ordered
            && self.phase == Phase::Running
            && number == self.next
            && (self.suspects.is_empty() || !cx.protected());
        let sent = late || in_turn || column.is_none() || cx.output() == Output::Immediate;
        if column.is_none() {
            cx.counters.unprotected += 1;
            self.release_before(number, unnamed, cx);
        }
        if sent {
            cx.counters.late += u64::from(late);
            (cx.out)(Event::Forward);
        }
        self.fill(number, (cx.now, unnamed.arrivals), check, column, sent, cx);
    }

    /// Extends the window, and before the run has started, its beginning too.
    #[inline]
    pub fn reach(&mut self, number: ExtendedSeq, cx: &mut Context) -> Option<()> {
        self.window.reach(number, cx)?;
        if self.phase != Phase::Running {
            self.next = self.window.front();
        }
        Some(())
    }

    /// Puts a received packet in its slot. It came at `time`, as arrival number `order`.
    #[inline]
    pub fn fill(
        &mut self,
        number: ExtendedSeq,
        (time, order): (Nanos, u64),
        check: u32,
        column: Option<Column>,
        sent: bool,
        cx: &mut Context,
    ) {
        self.count_packet(time);
        let second = column.as_ref().map_or(0, |column| self.second_check(column));
        let Some(slot) = self.window.get_mut(number) else {
            return column.into_iter().for_each(|column| column.recycle(cx.pool));
        };
        slot.state = State::Received { order, second };
        (slot.time, slot.check, slot.column, slot.sent) = (time, check, column, sent);
        slot.settled = !cx.keeps_columns();
        slot.tidy(cx.pool);
        if !sent {
            self.hold(time, number);
        }
    }

    /// Only plain media needs one.
    #[inline]
    pub fn second_check(&self, column: &Column) -> u32 {
        if self.source == Source::Plain { second_check(column.packet().payload) } else { 0 }
    }

    #[inline]
    pub fn hold(&mut self, time: Nanos, number: ExtendedSeq) {
        if self.held.back().is_none_or(|&last| last.0 <= time) {
            self.held.push_back((time, number));
        } else {
            self.held.insert(self.held.partition_point(|&other| other.0 <= time), (time, number));
        }
    }

    /// `new` begins at `number`, which this run has used. Packets that have just filled gaps below
    /// it were its first: the suspects, and any that came long after their neighbours.
    pub fn hand_over(&mut self, new: &mut Run, number: ExtendedSeq, cx: &mut Context) {
        let (conflict, suspects) = (extend(number as u16, self.top()), self.suspects.take());
        let time_of = |number| self.window.get(number).map_or(NEVER, |slot| slot.time);
        let since = time_of(conflict)
            .saturating_add(RESTART_OVERLAP)
            .max(time_of(self.highest).saturating_sub(RESTART_OVERLAP));
        let (mut suspect, mut lowest) = (conflict, conflict);
        while self.source == new.source && suspect > lowest - MAX_EARLY {
            suspect -= 1;
            let is_new =
                |slot: &Slot| matches!(slot.state, State::Received { .. }) && slot.time >= since;
            let moved = number - (conflict - suspect);
            if !(suspects.contains(&suspect) || self.window.get(suspect).is_some_and(is_new))
                || new.reach(moved, cx).is_none()
                || !new.window.get(moved).is_some_and(Slot::is_missing)
            {
                continue;
            }
            lowest = suspect;
            let Some(slot) = self.window.get_mut(suspect) else { continue };
            let Slot { time, check, column, sent, listed, .. } =
                std::mem::replace(slot, Slot::missing(slot.time));
            slot.listed = listed;
            self.held.retain(|&(_, held)| held != suspect);
            self.blocks.wake(suspect);
            new.fill(moved, (time, 0), check, column, sent, cx);
        }
    }

    /// With no memory to reach `number`, lets everything go and carries on from there.
    fn start_over(&mut self, number: ExtendedSeq, unnamed: &mut Unnamed, cx: &mut Context) {
        self.drain(unnamed, cx);
        self.window.restart_at(number);
        (self.next, self.highest) = (number, number - 1);
        (self.first_gap, self.doomed_to) = (number, number);
        self.reach(number, cx);
    }

    /// Does all that is due. Gives the time of the next work, or `None` if the run has ended.
    #[inline]
    pub fn settle(
        &mut self,
        (older, newer): (&mut [Run], &[Run]),
        unnamed: &mut Unnamed,
        cx: &mut Context,
    ) -> Option<Nanos> {
        let mut due =
            if self.source == Source::Plain { self.name_halves(unnamed, cx) } else { NEVER };
        due = due.min(self.repair_blocks([older, newer], unnamed, cx));
        if !self.groups.is_empty() {
            due = due.min(self.repair_groups(false, cx));
            self.close_groups(false, cx);
        }
        due = due.min(self.release(older, unnamed, cx));
        self.close_blocks(cx);
        while let Some(slot) = self.window.get(self.window.front()) {
            let behind = self.next - self.window.front();
            let expiry = slot.time + cx.history();
            if behind <= 0 || self.phase != Phase::Running {
                return Some(due);
            } else if cx.now < expiry && behind <= MAX_HISTORY {
                // Later than needed: a busy flow does this as its packets come, with no timer.
                return Some(due.min(expiry + 100 * MILLISECOND));
            }
            self.retire(unnamed, cx);
        }
        let end = self.last_media + cx.history().max(RUN_IDLE);
        (cx.now < end).then_some(end.min(due))
    }

    /// Forgets the oldest slot. Only now is it certain that a missing packet was lost.
    #[inline]
    fn retire(&mut self, unnamed: &mut Unnamed, cx: &mut Context) {
        let Some(mut slot) = self.window.pop_front() else { return };
        debug_assert!(slot.sent || slot.column.is_none());
        send(&mut slot, cx);
        slot.column.into_iter().for_each(|column| column.recycle(cx.pool));
        if self.outage > 0 {
            let outage = std::mem::take(&mut self.outage);
            let came = if self.source == Source::Plain {
                unnamed.take_unplaced(self.first_order)
            } else {
                0
            };
            self.burst += outage.saturating_sub(came);
            cx.counters.lost += outage.saturating_sub(came);
        }
        match slot.state {
            // Parity that no media bears out proves no loss.
            _ if self.packets == 0 => {}
            State::Missing { .. }
                if self.source == Source::Plain && !slot.listed && unnamed.unplaced > 0 =>
            {
                unnamed.unplaced -= 1;
                self.end_burst(cx);
            }
            State::Missing { .. } => {
                if slot.listed {
                    self.blocks.fail(self.window.front() - 1);
                }
                cx.counters.lost += 1;
                self.burst += 1;
            }
            State::Repaired { original_came: false, .. } => self.burst += 1,
            State::NeverSent => cx.counters.never_sent += 1,
            State::Received { .. } | State::Repaired { .. } => self.end_burst(cx),
        }
    }

    #[inline]
    fn end_burst(&mut self, cx: &mut Context) {
        if self.burst > 0 {
            (cx.out)(Event::LossBurst(std::mem::take(&mut self.burst)));
        }
    }

    fn drain(&mut self, unnamed: &mut Unnamed, cx: &mut Context) {
        self.repair_now(unnamed, cx);
        self.release_before(self.window.end(), unnamed, cx);
        self.drop_all_blocks(cx);
        self.close_groups(true, cx);
        while self.window.front() < self.window.end() {
            self.retire(unnamed, cx);
        }
        self.held.clear();
    }

    pub fn finish(mut self, unnamed: &mut Unnamed, cx: &mut Context) -> Option<Link> {
        self.drain(unnamed, cx);
        self.end_burst(cx);
        self.link_at_end()
    }

    /// The link, moved to the end of the window: up to there, this run counts the losses.
    pub fn link_at_end(&self) -> Option<Link> {
        let (link, end) = (self.link?, self.window.end());
        Some(Link {
            end,
            encoder_end: link.encoder_end.wrapping_add((end - link.end) as u32),
            ..link
        })
    }

    /// How much would be lost by ending this run to make room for another.
    pub fn weight(&self, cx: &Context) -> u64 {
        if cx.now > self.last_media + cx.latency() { 0 } else { self.packets + 1 }
    }
}
