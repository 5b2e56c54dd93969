//! Matching plain media to the lists that name it by check value.
//!
//! Identical packets are common: null packets come in runs. So packets that are unique on both
//! sides are matched first, and those *anchors* say which of the identical ones go where.

use std::slice;

use super::{
    Output,
    block::{Block, Progress},
    context::Context,
    copies::{Arrival, Likeness},
    run::{Phase, Run},
    unnamed::{Unnamed, Waiting},
    window::{Slot, State},
};
use crate::{NEVER, Nanos, code::Columns, column::Column, sequence::ExtendedSeq};

/// Listed packets that a run looks out for at once.
const MAX_AWAITED: usize = 1024;

/// How far out of order a packet is still recognised by half its check value.
const NEAR: ExtendedSeq = 64;

/// A packet that a list named before it came.
#[derive(Debug, Clone, Copy)]
pub(super) struct Awaited {
    /// The bits of its check value that are in `mask`.
    print: u32,
    mask: u32,
    number: ExtendedSeq,
    /// Whether its block lists no other like it.
    unique: bool,
}

impl Awaited {
    fn fits(&self, check: u32) -> bool {
        self.print == check & self.mask
    }
}

/// The slot that awaits a packet.
pub(super) enum Claim {
    Empty(ExtendedSeq),
    Repaired { number: ExtendedSeq, sent: bool },
}

fn is_unique(prints: &[u32], j: usize) -> bool {
    prints.iter().filter(|&&print| print == prints[j]).count() == 1
}

impl Unnamed {
    /// When the last anchor before a block came, or with none near, the earliest packet that is.
    fn time_before(&self, block: &Block, run: &Run) -> Option<Nanos> {
        let near = (block.base - NEAR..block.base).rev().filter_map(|n| run.window.get(n));
        let anchor = near.clone().find(|slot| self.order_of(slot).is_some());
        let received = near.filter(|slot| matches!(slot.state, State::Received { .. }));
        anchor.or_else(|| received.min_by_key(|slot| slot.time)).map(|slot| slot.time)
    }

    /// For each column of a block, the index of its packet in the queue.
    fn match_list(&self, block: &Block, run: &Run, cx: &Context) -> Columns<Option<usize>> {
        let (prints, queue, whole) = (&block.lists.prints[..], &self.queue, block.mask == u32::MAX);
        // What came well before the block is left over. A twin would bring the block its deadline,
        // and any other could match half a check value by chance.
        let floor = self.time_before(block, run).unwrap_or(0);
        let is_unlike_all = |waiting: &Waiting| {
            !waiting.is_stuffing()
                && Likeness::of(waiting, [slice::from_ref(run), &[]], cx) == Likeness::Unique
        };
        let fits = |j: usize, at: &usize| {
            let waiting = &queue[*at];
            waiting.check & block.mask == prints[j]
                && (whole || !waiting.repaired)
                && (waiting.time + cx.grace() >= floor || whole && is_unlike_all(waiting))
        };
        let mut anchors: Columns<Option<usize>> = (0..prints.len())
            .map(|j| {
                let mut candidates = (0..queue.len()).filter(|at| fits(j, at));
                let first = candidates.next().filter(|&at| !queue[at].is_stuffing())?;
                // One that has left already gives way to a twin that has not.
                let second = candidates.next();
                let chosen = second.filter(|_| first < self.sent).unwrap_or(first);
                (is_unique(prints, j) && (whole || second.is_none())).then_some(chosen)
            })
            .collect();
        // Half a check value can match by chance, so it must also be near its place.
        if !whole {
            let placed: Columns<(usize, usize)> =
                anchors.iter().enumerate().filter_map(|(j, at)| Some((j, (*at)?))).collect();
            for pair in placed.windows(2).filter(|pair| pair[0].1 > pair[1].1 + NEAR as usize / 2) {
                (anchors[pair[0].0], anchors[pair[1].0]) = (None, None);
            }
        }
        let mut found = anchors.clone();
        // A block's parity follows its media, so what came after the parity is of later blocks.
        let last = queue.partition_point(|waiting| waiting.order <= block.arrivals);
        let last = last.max(anchors.iter().flatten().max().map_or(0, |at| at + 1));
        // Columns before the first anchor are matched backwards from it, all others forwards.
        // With no anchor, the parity serves as one: earlier twins are of lists that were lost.
        let first = anchors.iter().position(Option::is_some);
        let first = first.unwrap_or(if block.header.stride == 1 { prints.len() } else { 0 });
        let mut before = anchors.get(first).copied().flatten().unwrap_or(last);
        for j in (0..first).rev() {
            found[j] = (0..before).rev().find(|at| fits(j, at));
            before = found[j].unwrap_or(before);
        }
        let mut after = 0;
        for j in first..prints.len() {
            if found[j].is_none() {
                let end = anchors[j..].iter().flatten().next().copied().unwrap_or(last);
                found[j] = (after..end).find(|at| fits(j, at) && !found.contains(&Some(*at)));
            }
            after = found[j].map_or(after, |at| at + 1);
        }
        // Twins are interchangeable: the path, or another lane's list, may have taken this one's.
        let last = last.max(queue.partition_point(|waiting| waiting.order <= run.listed_arrivals));
        let shuffled = run.is_disordered(cx) || block.header.stride > 1;
        for j in 0..prints.len() {
            if found[j].is_none() && (shuffled || whole && !is_unique(prints, j)) {
                let sure = |at: &usize| {
                    fits(j, at) && if queue[*at].is_stuffing() { shuffled } else { whole }
                };
                found[j] =
                    (self.sent..last).rev().find(|at| sure(at) && !found.contains(&Some(*at)));
            }
        }
        found
    }

    /// Moves the packets that a block lists into their slots, and looks out for the others.
    fn name(&mut self, block: &Block, run: &mut Run, cx: &mut Context) {
        let (mut gone, prints, mask) = (None, &block.lists.prints, block.mask);
        let mut previous = 0;
        let packets = run.packets;
        run.awaited.retain(|awaited| !block.lists_number(awaited.number));
        for (j, at) in self.match_list(block, run, cx).into_iter().enumerate() {
            let number = block.number(j);
            let Some(state) = run.window.get(number).map(|slot| slot.state) else { continue };
            let Some(at) = at.filter(|_| run.window.get(number).is_some_and(Slot::is_missing))
            else {
                if !matches!(state, State::Received { .. }) {
                    run.look_out_for(number, (prints[j], mask), is_unique(prints, j));
                }
                continue;
            };
            let (sent, stuffing) = (at < self.sent, self.queue[at].is_stuffing());
            let Waiting { time, order, check, ref mut column, .. } = self.queue[at];
            if sent {
                gone = if stuffing { gone } else { Some(number) };
            } else if number < run.next {
                continue;
            }
            cx.counters.received += u64::from(!sent);
            run.fill(number, (time, order), check, column.take(), sent, cx);
            (run.highest, run.last_media) = (run.highest.max(number), run.last_media.max(time));
            self.note_claim(run, number, Arrival { time, order, is_stuffing: stuffing, sent }, cx);
            if !stuffing && std::mem::replace(&mut previous, order) > order {
                run.disorder = cx.now;
            }
        }
        self.sent -= self.queue.iter().take(self.sent).filter(|w| w.column.is_none()).count();
        self.queue.retain(|waiting| waiting.column.is_some());
        run.lists += usize::from(run.packets > packets || self.queue.is_empty());
        if self.queue.back().is_some_and(|waiting| waiting.order > self.claimed) {
            run.highest = run.highest.max(block.last);
        }
        // The packets before the first that was seen may have gone round the decoder.
        while run.joined
            && !run.follows
            && run.phase != Phase::Running
            && run.packets > 0
            && run.window.get(run.window.front()).is_some_and(Slot::is_missing)
        {
            run.window.pop_front();
            run.next = run.window.front();
        }
        // What is missing before a packet that has left could only come out of order.
        if let Some(number) = gone.filter(|_| cx.output() != Output::Immediate) {
            run.release_before(number + 1, self, cx);
        }
    }

    /// Takes a rebuilt packet's original, if half a list could not place it.
    pub fn take_original(
        &mut self,
        block: &Block,
        (check, rebuilt): (u32, &Column),
        cx: &mut Context,
    ) -> Option<(Waiting, bool)> {
        let is_same = |column: &Column| column.packet().payload == rebuilt.packet().payload;
        let is_original = |waiting: &Waiting| {
            waiting.check == check
                && !waiting.is_stuffing()
                && waiting.column.as_ref().is_some_and(is_same)
        };
        let at = (0..self.queue.len())
            .find(|&at| block.mask != u32::MAX && is_original(&self.queue[at]))?;
        let sent = at < self.sent;
        self.sent -= usize::from(sent);
        cx.counters.received += u64::from(!sent);
        Some((self.queue.remove(at)?, sent))
    }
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

    /// Names the blocks that have waited long enough for the other half of their list, and says
    /// when the next will have.
    pub fn name_halves(&mut self, unnamed: &mut Unnamed, cx: &mut Context) -> Nanos {
        let (now, patience) = (cx.now, cx.latency() / 4);
        self.name_blocks(|block| now >= block.opened + patience, unnamed, cx);
        let waiting = self.blocks.list.iter().find(|block| block.progress == Progress::Unnamed);
        waiting.map_or(NEVER, |block| block.opened + patience)
    }

    /// The slot that has a rebuilt packet with this check value, and has yet to have its turn.
    pub fn repair_of(&self, check: u32) -> Option<ExtendedSeq> {
        let is_it = |slot: &Slot| slot.is_repair_of(check);
        (self.next..self.window.end()).find(|&number| self.window.get(number).is_some_and(is_it))
    }

    fn look_out_for(&mut self, number: ExtendedSeq, (print, mask): (u32, u32), unique: bool) {
        if self.awaited.len() == MAX_AWAITED {
            self.awaited.pop_front();
        }
        self.awaited.push_back(Awaited { print, mask, number, unique });
    }

    /// Whether packets have lately come after ones that were sent later, or after their list.
    pub fn is_disordered(&self, cx: &Context) -> bool {
        self.disorder > 0 && cx.now < self.disorder + cx.history()
    }

    /// Whether the slot with this number may be for a packet with this check value.
    pub fn may_await(&self, number: ExtendedSeq, check: u32) -> bool {
        let listed = self.window.get(number).is_some_and(|slot| slot.listed);
        let own = self.awaited.iter().rfind(|awaited| listed && awaited.number == number);
        own.is_none_or(|awaited| awaited.fits(check))
    }

    /// Whether packets may be coming after their lists.
    fn is_overtaken(&self, cx: &Context) -> bool {
        self.packets == 0 || self.is_disordered(cx)
    }

    /// The slot that awaits a packet which has just come, and is not all null packets.
    ///
    /// One of many alike is more likely a new one than one that is missing, unless packets have
    /// lately been seen to come after their list.
    pub fn claim_arrival(&mut self, check: u32, payload: &[u8], cx: &Context) -> Option<Claim> {
        while self.awaited.pop_front_if(|awaited| awaited.number < self.window.front()).is_some() {}
        let overtaken = self.is_overtaken(cx);
        let alike = self.awaited.iter().enumerate().filter(|(_, awaited)| awaited.fits(check));
        // In a stream that repeats itself, it is more likely the next round's.
        let twins = || self.window.iter().filter(|slot| slot.has_plain(check, payload)).count();
        let claims = alike.filter_map(|(at, &Awaited { number, unique, mask, .. })| {
            let (slot, is_next) = (self.window.get(number)?, number > self.highest);
            let near = number + NEAR > self.highest || cx.now <= slot.time + cx.grace();
            let (is_due, whole) = (is_next || overtaken && near, mask == u32::MAX);
            match slot.state {
                State::Missing { .. }
                    if unique && (is_due || whole && twins() == 0) || is_next && overtaken =>
                {
                    Some((at, Claim::Empty(number), whole))
                }
                State::Repaired { original_came: false, .. }
                    if unique && slot.has_plain(check, payload) && twins() == 1 =>
                {
                    Some((at, Claim::Repaired { number, sent: slot.sent }, true))
                }
                _ => None,
            }
        });
        let (at, claim, _) = claims.min_by_key(|&(.., sure)| !sure)?;
        self.awaited.remove(at);
        Some(claim)
    }

    /// The same for a datagram of null packets, which any slot that awaits its like can take.
    pub fn claim_stuffing(&mut self, check: u32, cx: &Context) -> Option<Claim> {
        let reach = self.next..self.highest + NEAR;
        let is_open = |awaited: &Awaited| {
            awaited.fits(check)
                && reach.contains(&awaited.number)
                && self.window.get(awaited.number).is_some_and(Slot::is_missing)
        };
        let awaited = self.awaited.iter().enumerate().take_while(|_| self.is_overtaken(cx));
        let (at, _) = awaited.filter(|(_, a)| is_open(a)).min_by_key(|(_, a)| a.number)?;
        self.awaited.remove(at).map(|awaited| Claim::Empty(awaited.number))
    }
}
