//! Plain media, from its arrival until a block's list gives it a number.
//!
//! A packet that no list claims is sent on in arrival order, unless the lists show it to be a
//! duplicate.

use std::collections::VecDeque;

use super::{
    Event, Output,
    context::Context,
    naming::Claim,
    run::Run,
    window::{Slot, State},
};
use crate::{
    MILLISECOND, NEVER, Nanos, Packet, Parity,
    column::Column,
    media::{Source, is_stuffing},
};

/// Packets that are kept after they have left, in case their list still comes.
const MAX_SENT: usize = 4096;

#[derive(Debug)]
pub(super) struct Waiting {
    pub time: Nanos,
    pub order: u64,
    pub check: u32,
    /// Whether its like has been repaired and sent: unless a list claims it, it is that packet.
    pub repaired: bool,
    /// `None` once it has moved to a slot.
    pub column: Option<Column>,
}

#[derive(Debug, Default)]
pub(super) struct Unnamed {
    /// In arrival order. The first `sent` have left already.
    pub queue: VecDeque<Waiting>,
    pub sent: usize,
    pub arrivals: u64,
    /// The latest arrival that a list has claimed.
    pub claimed: u64,
    /// Packets since arrival `listed_from` that left with no number. As many slots whose list was
    /// lost are not losses.
    pub unplaced: u64,
    pub listed_from: u64,
    /// The last datagram of null packets, with its check value: it can stand in for lost ones.
    pub stuffing: Option<(u32, Column)>,
}

impl Unnamed {
    pub fn media(&mut self, runs: &mut [Run], packet: Packet, check: u32, cx: &mut Context) {
        self.arrivals += 1;
        let holds =
            cx.output() == Output::Paced || cx.output() == Output::Ordered && cx.protected();
        let mut repaired = false;
        for run in runs.iter_mut().filter(|run| run.source == Source::Plain) {
            match run.claim_arrival(check, packet.payload, cx) {
                Some(Claim::Empty(number)) => {
                    self.claimed = self.arrivals;
                    return run.media(number, packet, check, self, cx);
                }
                Some(Claim::Repaired { number, sent }) if !sent || !holds => {
                    return run.duplicate(number, packet, self, cx);
                }
                Some(Claim::Repaired { number, .. }) => {
                    run.original_came(number, cx.now);
                    repaired = true;
                }
                // It is later than all that has been listed.
                None => run.highest = run.top(),
            }
        }
        if self.stuffing.as_ref().is_none_or(|kept| kept.0 != check) && is_stuffing(packet.payload)
        {
            self.forget_stuffing(cx);
            self.stuffing =
                Column::media(packet, check, cx.pool, cx.standing()).map(|copy| (check, copy));
        }
        let column = Column::media(packet, check, cx.pool, cx.standing());
        let sent = column.is_none() || !holds;
        if sent {
            for run in runs.iter_mut().filter(|run| run.source == Source::Plain) {
                if cx.output() != Output::Immediate {
                    run.release_before(run.window.end(), self, cx);
                }
            }
            self.send_while(|_| true, [runs, &[]], cx);
            cx.counters.unprotected += u64::from(column.is_none());
            (cx.out)(Event::Forward);
            cx.counters.received += 1;
        }
        if column.is_some() {
            self.sent += usize::from(sent);
            let (time, order) = (cx.now, self.arrivals);
            self.queue.push_back(Waiting { time, order, check, repaired, column });
        }
    }

    /// Whether a block's packets are waiting here: a fair share of them, or of those that wait.
    pub fn has_some_of(&self, parity: &Parity) -> bool {
        let here = |print: &u32| self.queue.iter().any(|w| w.check & parity.mask() == *print);
        let found = parity.fingerprints().filter(here).count();
        found > 0 && 4 * found >= usize::from(parity.block.k).min(self.queue.len())
    }

    /// Sends what goes before the run's next slot without being listed: packets from before the
    /// run began, or the one that belongs in a slot whose list was lost.
    pub fn release_unlisted(&mut self, older: &[Run], run: &mut Run, cx: &mut Context) {
        // Null packets are interchangeable, so when one came says nothing about its slot.
        let stuffing = self.stuffing.as_ref().map(|&(check, _)| check);
        let order_of = |slot: &Slot| match slot.state {
            State::Received { order } if Some(slot.check) != stuffing => Some(order),
            _ => None,
        };
        let Some(slot) = run.window.get(run.next) else { return };
        // The first arrival that belongs after this slot, as far as the next slots show.
        let following = || {
            let (mut bound, trusts_parity) = (None, !run.is_disordered(cx));
            for slot in (run.next..).map_while(|number| run.window.get(number)).take(MAX_SENT) {
                let own =
                    order_of(slot).or(Some(slot.before).filter(|_| slot.listed && trusts_parity));
                bound = bound.into_iter().chain(own).min();
                if order_of(slot).is_some() {
                    break;
                }
            }
            bound
        };
        let runs = [older, std::slice::from_ref(run)];
        let unlisted = slot.is_missing() && !slot.listed;
        match run.last_order {
            None if !unlisted => {
                let first = if run.first_order == u64::MAX { 1 } else { run.first_order };
                self.send_while(|waiting| waiting.order < first, runs, cx);
                run.last_order = Some(first - 1);
            }
            last if unlisted => {
                // A packet that the lists have not gone past may have its own still to come.
                let between = last.unwrap_or(0) + 1..following().unwrap_or(0).min(self.claimed);
                let fits =
                    |waiting: &Waiting| between.contains(&waiting.order) && !is_copy(waiting, runs);
                let at = (self.sent..self.queue.len()).find(|&at| fits(&self.queue[at]));
                if let Some(Waiting { time, order, check, column, .. }) =
                    at.and_then(|i| self.queue.remove(i))
                {
                    cx.counters.received += 1;
                    run.fill(run.next, (time, order), check, column, false, cx);
                }
            }
            _ => {}
        }
        if let Some(order) = run.window.get(run.next).and_then(order_of) {
            run.last_order = Some(order);
        }
    }

    /// When the oldest packet that has not left must do so.
    #[inline]
    fn deadline(&self, cx: &Context) -> Nanos {
        self.queue.get(self.sent).map_or(NEVER, |waiting| waiting.time + cx.latency())
    }

    /// Half a list is better than none, once a packet is about to leave without its number.
    #[inline]
    pub fn name_before_deadline(&mut self, runs: &mut [Run], cx: &mut Context) {
        if cx.now >= self.deadline(cx) && self.queue[self.sent].order > self.claimed {
            runs.iter_mut().for_each(|run| run.name_blocks(|_| true, self, cx));
        }
        if cx.now >= self.deadline(cx) && !runs.is_empty() {
            self.hurry_repairs(runs, cx);
        }
    }

    /// A packet that no list could place may have been rebuilt instead. That must then leave by
    /// the packet's deadline.
    fn hurry_repairs(&mut self, runs: &mut [Run], cx: &mut Context) {
        for index in 0..runs.len() {
            let (run, due) = (&runs[index], self.queue.iter().skip(self.sent));
            let copies = due
                .take_while(|w| cx.now >= w.time + cx.latency())
                .filter(|w| is_copy(w, [runs, &[]]));
            let repair = |waiting: &Waiting| {
                let is_it = |slot: &Slot| {
                    matches!(slot.state, State::Repaired { .. }) && slot.check == waiting.check
                };
                (run.next..run.window.end())
                    .find(|&number| run.window.get(number).is_some_and(is_it))
            };
            if let Some(last) = copies.filter_map(repair).max() {
                runs[index].release_before(last + 1, self, cx);
            }
        }
    }

    /// Sends and forgets what is due, and says when there will be more.
    #[inline]
    pub fn settle(&mut self, runs: &[Run], cx: &mut Context) -> Nanos {
        if self.queue.is_empty() {
            if runs.is_empty() {
                self.queue.shrink_to_fit();
                self.forget_stuffing(cx);
            }
            return NEVER;
        }
        let (now, latency, history) = (cx.now, cx.latency(), cx.history());
        if let Some(oldest) = self.queue.get(self.sent).filter(|w| now >= w.time + latency) {
            cx.path.waited_in_vain(oldest.time, cx.repair);
        }
        let all = cx.output() == Output::Ordered && !cx.protected();
        self.send_while(|waiting| all || now >= waiting.time + latency, [runs, &[]], cx);
        while let Some(oldest) = self.queue.front().filter(|_| self.sent > 0) {
            if now < oldest.time + history && self.sent <= MAX_SENT && cx.keeps_columns() {
                return self.deadline(cx).min(oldest.time + history + 100 * MILLISECOND);
            }
            self.unplaced += u64::from(oldest.order > self.listed_from);
            self.forget(0, cx);
            self.sent -= 1;
        }
        if self.queue.is_empty() { self.settle(runs, cx) } else { self.deadline(cx) }
    }

    pub fn finish(&mut self, cx: &mut Context) {
        self.send_while(|_| true, [&[]; 2], cx);
        while !self.queue.is_empty() {
            self.forget(0, cx);
        }
        self.sent = 0;
        self.forget_stuffing(cx);
    }

    /// How many packets that came before this arrival have no number, and are not yet set off.
    pub fn take_unplaced(&mut self, before: u64) -> u64 {
        let here = self.queue.iter().filter(|w| self.listed_from < w.order && w.order < before);
        let count = std::mem::take(&mut self.unplaced) + here.count() as u64;
        self.listed_from = before.min(self.arrivals);
        count
    }

    fn forget_stuffing(&mut self, cx: &mut Context) {
        self.stuffing.take().into_iter().for_each(|(_, column)| column.recycle(cx.pool));
    }

    fn forget(&mut self, at: usize, cx: &mut Context) {
        if let Some(column) = self.queue.remove(at).and_then(|waiting| waiting.column) {
            column.recycle(cx.pool);
        }
    }

    /// Sends packets in arrival order, or drops them as duplicates of what is in `runs`.
    fn send_while(&mut self, due: impl Fn(&Waiting) -> bool, runs: [&[Run]; 2], cx: &mut Context) {
        while let Some(waiting) = self.queue.get(self.sent).filter(|waiting| due(waiting)) {
            if self.is_duplicate(waiting, runs, cx) {
                cx.counters.duplicates += 1;
                self.forget(self.sent, cx);
                continue;
            }
            if let Some(column) = &waiting.column {
                cx.counters.received += 1;
                (cx.out)(Event::Release { packet: column.packet(), arrived: waiting.time });
            }
            self.sent += 1;
        }
    }

    /// A packet with a twin in the window is a copy if the lists have gone past it with no slot
    /// left that could be its own. At the end of a flow they cannot go past it: there, it is a
    /// copy if parity was still coming, and nothing else is like it.
    fn is_duplicate(&self, waiting: &Waiting, runs: [&[Run]; 2], cx: &Context) -> bool {
        if is_copy(waiting, runs) {
            return waiting.repaired
                || waiting.order < self.claimed
                || waiting.time <= cx.path.last_parity + cx.grace();
        }
        // One of many alike is dropped only on a path that is known to make copies.
        cx.counters.duplicates > 0
            && waiting.order < self.claimed
            && runs.into_iter().flatten().any(|run| run.first_order < waiting.order)
            && !runs.into_iter().flatten().any(|run| run.is_disordered(cx))
            && slots(runs).any(|slot| slot.check() == Some(waiting.check))
            && !slots(runs).any(Slot::is_missing)
    }
}

fn slots(runs: [&[Run]; 2]) -> impl Iterator<Item = &Slot> {
    runs.into_iter().flatten().flat_map(|run| run.window.iter().rev())
}

/// Whether one slot has the same packet, which is not of a kind that repeats.
fn is_copy(waiting: &Waiting, runs: [&[Run]; 2]) -> bool {
    let twins = slots(runs).filter(|slot| slot.check() == Some(waiting.check));
    waiting.column.as_ref().is_some_and(|column| !is_stuffing(column.packet().payload))
        && twins.take(2).count() == 1
}
