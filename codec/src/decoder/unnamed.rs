//! Plain media, from its arrival until a block's list gives it a number.
//!
//! A list names packets by check value, and identical packets are common: null packets come in
//! runs. So packets that are unique on both sides are matched first, and those *anchors* say
//! which of the identical ones go where. A packet that no list claims is sent on in arrival
//! order, unless the lists show it to be a duplicate.

use std::collections::VecDeque;

use super::{
    Event, Output,
    block::{Block, Progress},
    context::Context,
    run::Run,
    window::{Slot, State},
};
use crate::{
    MILLISECOND, NEVER, Nanos, Packet, Parity, code::Columns, column::Column, media::Source,
    sequence::Number,
};

/// Packets that are kept after they have left, in case their list still comes.
const MAX_SENT: usize = 4096;

#[derive(Debug)]
struct Waiting {
    time: Nanos,
    order: u64,
    check: u32,
    /// `None` once it has moved to a slot.
    column: Option<Column>,
}

#[derive(Debug, Default)]
pub(super) struct Unnamed {
    /// In arrival order. The first `sent` have left already.
    queue: VecDeque<Waiting>,
    sent: usize,
    pub arrivals: u64,
    /// The latest arrival that a list has claimed.
    claimed: u64,
}

impl Unnamed {
    pub fn media(&mut self, runs: &mut [Run], packet: Packet, check: u32, cx: &mut Context) {
        self.arrivals += 1;
        for run in runs.iter_mut().filter(|run| run.source == Source::Plain) {
            match run.awaits(check, cx) {
                Some((number, true)) => return run.media(number, packet, check, self, cx),
                Some((number, false)) => return run.duplicate(number, cx),
                // It is later than all that has been listed.
                None => run.highest = run.top(),
            }
        }
        let column = Column::media(packet, check, cx.pool, cx.standing());
        let holds =
            cx.output() == Output::Paced || cx.output() == Output::Ordered && cx.protected();
        let sent = column.is_none() || !holds;
        if sent {
            for run in runs.iter_mut().filter(|run| run.source == Source::Plain) {
                if cx.output() != Output::Immediate {
                    run.release_before(run.window.end(), self, cx);
                }
            }
            self.send_while(|_| true, runs, cx);
            cx.counters.unprotected += u64::from(column.is_none());
            (cx.out)(Event::Forward);
            cx.counters.received += 1;
        }
        if column.is_some() {
            self.sent += usize::from(sent);
            self.queue.push_back(Waiting { time: cx.now, order: self.arrivals, check, column });
        }
    }

    /// Whether a fair share of a block's packets is waiting here.
    pub fn has_some_of(&self, parity: &Parity) -> bool {
        let here = |print: &u32| self.queue.iter().any(|w| w.check & parity.mask() == *print);
        4 * parity.fingerprints().filter(here).count() >= usize::from(parity.block.k)
    }

    /// For each column of a block, the index of its packet in the queue.
    fn match_list(&self, prints: &[u32], mask: u32) -> Columns<Option<usize>> {
        let fits = |j: usize, at: &usize| self.queue[*at].check & mask == prints[j];
        let all = 0..self.queue.len();
        let mut found: Columns<Option<usize>> = (0..prints.len())
            .map(|j| {
                let mut candidates = all.clone().filter(|at| fits(j, at));
                candidates.next().filter(|_| candidates.next().is_none() && is_unique(prints, j))
            })
            .collect();
        let anchors = found.clone();
        let first = anchors.iter().position(Option::is_some).unwrap_or(0);
        let last_anchor = anchors.iter().flatten().copied().max();
        // Columns before the first anchor are matched backwards from it, all others forwards.
        let mut before = anchors[first].unwrap_or(0);
        for j in (0..first).rev() {
            found[j] = (0..before).rev().find(|at| fits(j, at));
            before = found[j].unwrap_or(before);
        }
        let mut after = 0;
        for j in first..prints.len() {
            if found[j].is_none() {
                let end = anchors[j..].iter().flatten().next().copied().unwrap_or(all.end);
                found[j] = (after..end).find(|at| fits(j, at) && !found.contains(&Some(*at)));
            }
            after = found[j].map_or(after, |at| at + 1);
        }
        // What is still open may have been reordered across an anchor.
        for j in 0..prints.len() {
            if found[j].is_none() {
                let end = if is_unique(prints, j) { all.end } else { last_anchor.unwrap_or(0) };
                found[j] = (self.sent..end).find(|at| fits(j, at) && !found.contains(&Some(*at)));
            }
        }
        found
    }

    /// Moves the packets that a block lists into their slots.
    fn name(&mut self, block: &Block, run: &mut Run, cx: &mut Context) {
        let mut gone = None;
        for (number, at) in block.numbers().zip(self.match_list(&block.lists.prints, block.mask)) {
            let free = run.window.get(number).is_some_and(Slot::is_missing);
            let Some(at) = at.filter(|_| free) else { continue };
            let Waiting { time, order, check, ref mut column } = self.queue[at];
            let sent = at < self.sent;
            if sent {
                gone = Some(number);
            } else if number < run.next {
                continue;
            }
            cx.counters.received += u64::from(!sent);
            run.fill(number, (time, order), check, column.take(), sent, cx);
            (run.highest, run.last_media) = (run.highest.max(number), run.last_media.max(time));
            self.claimed = self.claimed.max(order);
        }
        self.sent -= self.queue.iter().take(self.sent).filter(|w| w.column.is_none()).count();
        self.queue.retain(|waiting| waiting.column.is_some());
        if self.queue.back().is_some_and(|waiting| waiting.order > self.claimed) {
            run.highest = run.highest.max(block.last);
        }
        // What is missing before a packet that has left could only come out of order.
        if let Some(number) = gone.filter(|_| cx.output() != Output::Immediate) {
            run.release_before(number + 1, self, cx);
        }
    }

    /// Sends what goes before the run's next slot without being listed: packets from before the
    /// run began, or the one that belongs in a slot whose list was lost.
    pub fn release_unlisted(&mut self, run: &mut Run, cx: &mut Context) {
        let order_of = |slot: &Slot| match slot.state {
            State::Received { order } => Some(order),
            _ => None,
        };
        let Some(slot) = run.window.get(run.next) else { return };
        let following = || {
            let first_held = |&(_, number): &(Nanos, Number)| order_of(run.window.get(number)?);
            run.held.iter().filter(|held| held.1 >= run.next).find_map(first_held)
        };
        match run.last_order {
            None => {
                let Some(first) = following() else { return };
                self.send_while(|waiting| waiting.order < first, &[], cx);
                run.last_order = Some(first - 1);
            }
            Some(last) if slot.is_missing() && !slot.listed => {
                let between = last + 1..following().unwrap_or(0);
                let at =
                    (self.sent..self.queue.len()).find(|&i| between.contains(&self.queue[i].order));
                if let Some(Waiting { time, order, check, column }) =
                    at.and_then(|i| self.queue.remove(i))
                {
                    cx.counters.received += 1;
                    run.fill(run.next, (time, order), check, column, false, cx);
                }
            }
            Some(_) => {}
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
        if cx.now >= self.deadline(cx) {
            runs.iter_mut().for_each(|run| run.name_blocks(|_| true, self, cx));
        }
    }

    /// Sends and forgets what is due, and says when there will be more.
    #[inline]
    pub fn settle(&mut self, runs: &[Run], cx: &mut Context) -> Nanos {
        if self.queue.is_empty() {
            return NEVER;
        }
        let (now, latency, history) = (cx.now, cx.latency(), cx.history());
        if let Some(oldest) = self.queue.get(self.sent).filter(|w| now >= w.time + latency) {
            cx.path.waited_in_vain(oldest.time, cx.repair);
        }
        let all = cx.output() == Output::Ordered && !cx.protected();
        self.send_while(|waiting| all || now >= waiting.time + latency, runs, cx);
        while let Some(oldest) = self.queue.front().filter(|_| self.sent > 0) {
            if now < oldest.time + history && self.sent <= MAX_SENT && cx.keeps_columns() {
                return self.deadline(cx).min(oldest.time + history + 100 * MILLISECOND);
            }
            self.forget(0, cx);
            self.sent -= 1;
        }
        if self.queue.is_empty() {
            self.queue.shrink_to(MAX_SENT / 8);
        }
        self.deadline(cx)
    }

    pub fn finish(&mut self, cx: &mut Context) {
        self.send_while(|_| true, &[], cx);
        while !self.queue.is_empty() {
            self.forget(0, cx);
        }
        self.sent = 0;
    }

    fn forget(&mut self, at: usize, cx: &mut Context) {
        if let Some(column) = self.queue.remove(at).and_then(|waiting| waiting.column) {
            column.recycle(cx.pool);
        }
    }

    /// Sends packets in arrival order, or drops them as duplicates of what is in `runs`.
    fn send_while(&mut self, due: impl Fn(&Waiting) -> bool, runs: &[Run], cx: &mut Context) {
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
    /// copy if it came while the last parity did, and nothing else is like it.
    fn is_duplicate(&self, waiting: &Waiting, runs: &[Run], cx: &Context) -> bool {
        let slots = || runs.iter().flat_map(|run| run.window.iter().rev());
        let twins = || slots().filter(|slot| slot.check() == Some(waiting.check));
        if waiting.order < self.claimed {
            let unlisted = |slot: &Slot| slot.is_missing() && !slot.listed;
            let count = twins().take(2).count();
            count == 1 || count > 1 && !slots().any(unlisted)
        } else {
            waiting.time <= cx.path.last_parity + cx.grace() && twins().take(2).count() == 1
        }
    }
}

fn is_unique(prints: &[u32], j: usize) -> bool {
    prints.iter().filter(|&&print| print == prints[j]).count() == 1
}

impl Run {
    /// Matches waiting packets to the lists of the chosen blocks, where that is still to do.
    pub fn name_blocks(
        &mut self,
        chosen: impl Fn(&Block) -> bool,
        unnamed: &mut Unnamed,
        cx: &mut Context,
    ) {
        let mut list = std::mem::take(&mut self.blocks.list);
        for block in list.iter_mut().filter(|b| b.progress == Progress::Unnamed && chosen(b)) {
            unnamed.name(block, self, cx);
            (block.progress, self.blocks.retry) = (Progress::Retry, true);
        }
        self.blocks.list = list;
    }

    /// The slot that a list has named for a packet with this check value, and whether it is
    /// still empty. Only `immediate` output asks about filled ones: it cannot wait to find out.
    fn awaits(&self, check: u32, cx: &Context) -> Option<(Number, bool)> {
        let immediate = cx.output() == Output::Immediate;
        let named = |block: &&Block| match block.progress {
            Progress::Unnamed => false,
            progress => block.mask == u32::MAX && (immediate || progress != Progress::Closed),
        };
        self.blocks.list.iter().filter(named).find_map(|block| {
            let prints = &block.lists.prints;
            (0..prints.len()).filter(|&j| prints[j] == check).find_map(|j| {
                let number = block.number(j);
                match self.window.get(number)?.state {
                    State::Missing { .. } if number >= self.next || is_unique(prints, j) => {
                        Some((number, true))
                    }
                    State::Repaired { original_came: false, .. } if immediate => {
                        is_unique(prints, j).then_some((number, false))
                    }
                    _ => None,
                }
            })
        })
    }
}
