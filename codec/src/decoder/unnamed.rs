//! Plain media, from its arrival until a block's list gives it a number.
//!
//! A packet that no list claims is sent on in arrival order, unless it is a copy.

use std::collections::VecDeque;

use super::{
    Event, Output,
    context::Context,
    copies::{Arrival, Ledger, Likeness, Runs},
    naming::Claim,
    run::Run,
    window::{Slot, State},
};
use crate::{
    MILLISECOND, NEVER, Nanos, Packet, Parity,
    column::Column,
    media::{Source, is_null_datagram},
};

/// Packets that are kept after they have left, in case their list still comes.
pub(super) const MAX_SENT: usize = 4096;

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

impl Waiting {
    pub fn is_stuffing(&self) -> bool {
        self.column.as_ref().is_some_and(|column| is_null_datagram(column.packet().payload))
    }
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
    /// Whether there have been different ones.
    pub stuffing_varies: bool,
    pub ledger: Ledger,
}

impl Unnamed {
    pub fn media(&mut self, runs: &mut [Run], packet: Packet, check: u32, cx: &mut Context) {
        self.arrivals += 1;
        let holds =
            cx.output() == Output::Paced || cx.output() == Output::Ordered && cx.protected();
        let (stuffing, mut repaired) = (is_null_datagram(packet.payload), false);
        if stuffing && self.stuffing.as_ref().is_none_or(|kept| kept.0 != check) {
            self.stuffing_varies |= self.stuffing.is_some();
            self.forget_stuffing(cx);
            self.stuffing =
                Column::media(packet, check, cx.pool, cx.quota()).map(|copy| (check, copy));
        }
        for run in runs.iter_mut().filter(|run| run.source == Source::Plain) {
            let claim = if stuffing {
                run.claim_stuffing(check, cx)
            } else {
                run.claim_arrival(check, packet.payload, cx)
            };
            match claim {
                Some(Claim::Empty(number)) => {
                    let (time, order) = (cx.now, self.arrivals);
                    let arrival = Arrival { time, order, is_stuffing: stuffing, sent: false };
                    self.note_claim(run, number, arrival, cx);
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
        let column = Column::media(packet, check, cx.pool, cx.quota());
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
            let copies = due.take_while(|w| cx.now >= w.time + cx.latency()).filter(|w| {
                matches!(Likeness::of(w, [runs, &[]], cx), Likeness::Copy { .. } | Likeness::Echo)
            });
            if let Some(last) = copies.filter_map(|w| run.repair_of(w.check)).max() {
                runs[index].release_before(last + 1, self, cx);
            }
        }
    }

    /// Repairs at the end of what has been listed go before a packet that came after all of it.
    fn release_last_repairs(&mut self, runs: &mut [Run], cx: &mut Context) {
        let is_repaired = |slot: &Slot| matches!(slot.state, State::Repaired { .. });
        for run in runs.iter_mut().filter(|run| run.source == Source::Plain) {
            while run.window.get(run.next).is_some_and(is_repaired) {
                run.release_before(run.next + 1, self, cx);
            }
        }
    }

    /// Sends and forgets what is due, and says when there will be more.
    #[inline]
    pub fn settle(&mut self, runs: &mut [Run], cx: &mut Context) -> Nanos {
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
            if oldest.order > self.claimed {
                self.release_last_repairs(runs, cx);
            }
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
    pub fn send_while(&mut self, due: impl Fn(&Waiting) -> bool, runs: Runs, cx: &mut Context) {
        while self.queue.get(self.sent).is_some_and(&due) {
            if self.drops_next(runs, cx) {
                cx.counters.duplicates += 1;
                self.forget(self.sent, cx);
                continue;
            }
            let waiting = &self.queue[self.sent];
            if let Some(column) = &waiting.column {
                cx.counters.received += 1;
                (cx.out)(Event::Release { packet: column.packet(), arrived: waiting.time });
            }
            self.sent += 1;
        }
    }
}
