//! Decides which blocks to check and to pull, from whom and when, and takes in the answers.
//!
//! A block is pulled at once if its counters or a flagged packet show a loss. Every block is also
//! checked against a few partners' digests, which show the losses that the counters hide. A pull
//! goes to one partner after another until the block is whole, or has left.

use std::{collections::VecDeque, net::SocketAddr, ops::Range};

use foldhash::HashMap;

use super::{
    block::{self, RepairProgress, TsSlot},
    intake::{CarriedPid, NullPolicy},
    message::{CheckItem, Comparison, MessageParts, PushKind, PushMessage, VerdictMessage},
    packet::Fingerprint,
    partners::PartnerList,
    placement::{self, PlacementOutcome},
    requests,
    sessions::{Envelope, SessionOutput, SwarmKind},
    supply,
    timeline::Timeline,
};
use crate::{MILLISECOND, Nanos, SECOND};

/// A block is pulled this long after it closes, so that the peers have it too.
const SETTLE: Nanos = 10 * MILLISECOND;

/// A block that lasts longer than this has probably lost stamps, as PCRs are at most 100 ms apart.
pub const LONG_BLOCK: Nanos = 300 * MILLISECOND;

/// A block is whole once so many partners have had the same.
const CONFIRMATIONS: u8 = 3;

/// After this many answers with nothing in them, pulls slow down to one in each pull timeout.
const EAGER_PULLS: u8 = 3;

/// A push is used as it is when no more of it has come for this long.
const PART_WAIT: Nanos = 30 * MILLISECOND;

/// How long an answer is waited for, and how many are waited for at once.
const ANSWER_LIFE: Nanos = 3 * SECOND;
const MAX_OPEN: usize = 2048;

/// How many pushes may be incomplete at once.
const MAX_PARTIAL: usize = 32;

/// A message for a peer, with a body for each datagram.
pub type PeerRequest = (SocketAddr, SwarmKind, Vec<Vec<u8>>);

struct OpenCheck {
    id: u32,
    to: SocketAddr,
    sent: Nanos,
    counts_nulls: bool,
    items: Vec<CheckItem>,
}

#[derive(Clone, Copy)]
struct OpenPull {
    id: u32,
    to: SocketAddr,
    sent: Nanos,
    /// The block's stamps, and when they are due.
    stamps: [Option<Fingerprint>; 2],
    dues: [Nanos; 2],
    /// Whether only a digest had shown the loss.
    is_hidden: bool,
}

/// What the fetcher works on.
pub struct PullContext<'a> {
    pub now: Nanos,
    pub timeline: &'a mut Timeline,
    pub partners: &'a mut PartnerList,
    pub nulls: NullPolicy,
    pub pids: Vec<CarriedPid>,
}

pub struct BlockFetcher {
    pull_timeout: Nanos,
    next_id: u32,
    /// Where in the list of partners the next check goes.
    check_turn: u32,
    checks: VecDeque<OpenCheck>,
    pulls: VecDeque<OpenPull>,
    /// Pushes of which some datagrams have come, and when the last did.
    partial: Vec<(OpenPull, MessageParts, Nanos)>,
    /// No block is to be pulled before this time.
    next_pull: Nanos,
    /// Packets that a peer has had, and that were too late to send.
    expired: u64,
}

/// Whether half of the time for repairing a block is over.
fn is_urgent(now: Nanos, timeline: &Timeline, index: usize) -> bool {
    now + timeline.latency() / 2 >= timeline.blocks()[index].due()
}

impl BlockFetcher {
    pub fn new(pull_timeout: Nanos, first_id: u32) -> Self {
        Self {
            pull_timeout,
            next_id: first_id,
            check_turn: 0,
            checks: VecDeque::new(),
            pulls: VecDeque::new(),
            partial: Vec::new(),
            next_pull: Nanos::MAX,
            expired: 0,
        }
    }

    pub fn deadline(&self) -> Nanos {
        self.partial.iter().map(|(.., last)| last + PART_WAIT).fold(self.next_pull, Nanos::min)
    }

    pub fn take_expired(&mut self) -> u64 {
        std::mem::take(&mut self.expired)
    }

    fn new_id(&mut self) -> u32 {
        self.next_id = self.next_id.wrapping_add(1);
        self.next_id
    }

    fn schedule(&mut self, progress: &mut RepairProgress, at: Nanos) {
        progress.next_pull = Some(at);
        self.next_pull = self.next_pull.min(at);
    }

    /// Starts afresh on a block that has closed or changed, or that stays open because the input
    /// has stopped.
    pub fn examine(&mut self, now: Nanos, timeline: &mut Timeline, index: usize) {
        let blocks = timeline.blocks();
        let end = timeline.end_stamp(&(index..index + 1)).map(|slot| slot.due);
        // A block with one stamp cannot be checked, but it can be pulled.
        let is_suspect = match (blocks[index].stamp(), end) {
            (None, None) => false,
            (Some(_), Some(end)) => {
                end > blocks[index].due() + LONG_BLOCK
                    || block::has_visible_loss(timeline.slots(index..index + 1))
            }
            _ => true,
        };
        let turn = self.new_id().wrapping_mul(0x9e37_79b9) >> 16;
        let progress = timeline.block_mut(index).progress_mut();
        *progress = RepairProgress { is_suspect, turn, ..RepairProgress::default() };
        if is_suspect {
            self.schedule(progress, now);
        }
    }

    pub fn examine_closed(&mut self, now: Nanos, timeline: &mut Timeline) {
        for index in timeline.take_closed() {
            self.examine(now + SETTLE, timeline, index);
        }
    }

    /// Checks the unconfirmed blocks with the next partner, and the newest with each of `probes`.
    pub fn check(&mut self, context: &mut PullContext, probes: &[SocketAddr]) -> Vec<PeerRequest> {
        let PullContext { now, ref timeline, ref mut partners, nulls, .. } = *context;
        self.checks.retain(|check| now < check.sent + ANSWER_LIFE);
        let is_closed = |&at: &usize| {
            timeline.blocks()[at].stamp().is_some() && timeline.end_stamp(&(at..at + 1)).is_some()
        };
        let closed: Vec<usize> = timeline.waiting().filter(is_closed).collect();
        let is_unconfirmed = |&at: &usize| {
            let progress = timeline.blocks()[at].progress();
            progress.confirmations < CONFIRMATIONS && progress.next_pull.is_none()
        };
        let unconfirmed: Vec<usize> = closed.iter().copied().filter(is_unconfirmed).collect();
        let partner = partners.choose(now, &mut self.check_turn, ANSWER_LIFE);
        let targets = probes.iter().map(|&to| (to, requests::spread(&closed)));
        let mut messages = Vec::new();
        for (to, blocks) in targets.chain(partner.map(|to| (to, unconfirmed))) {
            let counts_nulls = nulls == NullPolicy::All;
            for check in requests::checks(timeline, &blocks, counts_nulls, || self.new_id()) {
                partners.note_question(now, to);
                messages.push((to, SwarmKind::Check, vec![check.write()]));
                let items = check.items;
                self.checks.push_back(OpenCheck {
                    id: check.id,
                    to,
                    sent: now,
                    counts_nulls,
                    items,
                });
            }
        }
        messages
    }

    /// False if the verdict answers no check that is open.
    pub fn take_verdict(
        &mut self,
        context: &mut PullContext,
        from: SocketAddr,
        verdict: &VerdictMessage,
    ) -> bool {
        let PullContext { now, ref mut timeline, ref mut partners, .. } = *context;
        let at = self.checks.iter().position(|check| (check.id, check.to) == (verdict.id, from));
        let Some(check) = at.and_then(|at| self.checks.remove(at)) else { return false };
        match supply::shows_same_stream(&check.items, verdict) {
            true => partners.confirm(now, from, true),
            false => partners.note_failure(from),
        }
        if !partners.contains(from) {
            return true;
        }
        let pairs = check.items.iter().zip(&verdict.items);
        let comparisons: HashMap<(u32, u32), Comparison> =
            pairs.map(|(item, &(how, _))| ((item.stamp, item.digest), how)).collect();
        for index in timeline.waiting() {
            let is_urgent = is_urgent(now, timeline, index);
            let block = timeline.block_mut(index);
            let Some(stamp) = block.stamp() else { continue };
            let name = (stamp.short(), block.sums().summary(check.counts_nulls).1);
            let progress = block.progress_mut();
            let may_have_more = match comparisons.get(&name) {
                Some(Comparison::Same) => {
                    progress.confirm();
                    false
                }
                Some(Comparison::More) => true,
                // A peer with fewer packets can still have some that this node lacks.
                Some(Comparison::Fewer) => is_urgent && progress.confirmations == 0,
                Some(Comparison::Unknown) | None => false,
            };
            if may_have_more && progress.next_pull.is_none() {
                progress.supplier = Some(from);
                self.schedule(progress, now);
            }
        }
        true
    }

    /// Uses the pushes that have stopped short, and makes the pulls that are due.
    pub fn poll(&mut self, context: &mut PullContext, out: &mut SessionOutput) -> Vec<PeerRequest> {
        let now = context.now;
        while let Some(at) = self.partial.iter().position(|(.., last)| now >= last + PART_WAIT) {
            let (pull, parts, _) = self.partial.swap_remove(at);
            self.apply(context, pull, &parts, false, out);
        }
        if now < self.next_pull {
            return Vec::new();
        }
        self.next_pull = Nanos::MAX;
        while self.pulls.pop_front_if(|pull| now >= pull.sent + ANSWER_LIFE).is_some() {
            out.totals.swarm.unanswered_pulls += 1;
        }
        let PullContext { timeline, partners, pids, .. } = context;
        let mut messages = Vec::new();
        for index in timeline.waiting() {
            let progress = timeline.block_mut(index).progress_mut();
            let Some(due) = progress.next_pull else { continue };
            if now < due {
                self.next_pull = self.next_pull.min(due);
                continue;
            }
            let supplier = progress.supplier.take().filter(|&peer| partners.contains(peer));
            let to = supplier
                .or_else(|| partners.choose(now, &mut progress.turn, 2 * self.pull_timeout));
            let is_hidden = !progress.is_suspect;
            self.schedule(progress, now + self.pull_timeout);
            let Some(to) = to.filter(|_| self.pulls.len() < MAX_OPEN) else { continue };
            let is_urgent = is_urgent(now, timeline, index);
            let pull = requests::pull(now, timeline, index, self.new_id(), pids, is_urgent);
            let Some(bodies) = requests::cut(&pull) else { continue };
            let start = timeline.blocks()[index].due();
            let dues = [start, start + Nanos::from(pull.duration) * MILLISECOND];
            let stamps = [pull.start, pull.end];
            self.pulls.push_back(OpenPull { id: pull.id, to, sent: now, stamps, dues, is_hidden });
            partners.note_question(now, to);
            out.totals.flow.requests += 1;
            messages.push((to, SwarmKind::Pull, bodies));
        }
        messages
    }

    /// Takes a datagram of the push with this id. False if that answers no pull that is open.
    pub fn take_push(
        &mut self,
        context: &mut PullContext,
        (from, id): (SocketAddr, u32),
        envelope: &Envelope,
        body: &[u8],
        out: &mut SessionOutput,
    ) -> bool {
        let is_it = |pull: &OpenPull| (pull.id, pull.to) == (id, from);
        let (pull, mut parts) = if let Some(at) = self.partial.iter().position(|(p, ..)| is_it(p)) {
            let (pull, parts, _) = self.partial.swap_remove(at);
            (pull, parts)
        } else if let Some(pull) =
            self.pulls.iter().position(is_it).and_then(|at| self.pulls.remove(at))
        {
            (pull, MessageParts::default())
        } else {
            return false;
        };
        let is_whole = parts.add(envelope.part.into(), envelope.parts.into(), body);
        if is_whole || self.partial.len() == MAX_PARTIAL {
            self.apply(context, pull, &parts, is_whole, out);
        } else {
            self.partial.push((pull, parts, context.now));
        }
        true
    }

    /// The blocks that a pull was for, which repairs may have split since, unless they have left.
    fn find(timeline: &Timeline, pull: &OpenPull) -> Option<Range<usize>> {
        let [start, end] = [0, 1].map(|side| timeline.find(pull.stamps[side]?, pull.dues[side]));
        let start = start.or_else(|| end?.checked_sub(1))?;
        let blocks = start..end.unwrap_or(start + 1);
        (!blocks.is_empty() && blocks.end > timeline.waiting().start).then_some(blocks)
    }

    fn apply(
        &mut self,
        context: &mut PullContext,
        pull: OpenPull,
        parts: &MessageParts,
        is_whole: bool,
        out: &mut SessionOutput,
    ) {
        let PullContext { now, ref mut timeline, ref mut partners, nulls, ref pids } = *context;
        let mut bodies = parts.bodies().filter_map(PushMessage::read);
        let Some(mut push) = bodies.next() else { return };
        push.entries.extend(bodies.flat_map(|part| part.entries));
        let counters = &mut out.totals.swarm;
        match push.kind {
            PushKind::Merge => counters.merges += 1,
            PushKind::Copy => counters.copies += 1,
            _ => counters.cant_help += 1,
        }
        let Some(blocks) = Self::find(timeline, &pull).filter(|_| partners.contains(pull.to))
        else {
            return out.totals.control.late += 1;
        };
        let is_urgent = is_urgent(now, timeline, blocks.start);
        let PlacementOutcome { slots, runs, refused, refused_distinct, conflicts } =
            placement::place(timeline, blocks.clone(), &push.entries, pids, nulls, is_urgent);
        out.totals.flow.rejected_repairs += refused as u64;
        let has_more = refused > 0 || push.withheld > 0 || !is_whole;
        let owed = push.withheld.saturating_add(refused_distinct as u32);
        if let Some(slots) = slots {
            counters.hidden_losses += u64::from(pull.is_hidden);
            let noticed = pull.dues[1].saturating_sub(timeline.latency());
            for run in runs {
                out.output.repaired(run, now.saturating_sub(noticed));
            }
            let late = self.accept(now, timeline, blocks, slots, has_more.then_some(owed));
            out.totals.flow.late += late;
            self.expired += late + u64::from(push.expired);
            return;
        }
        if conflicts > 0 {
            counters.conflicts += conflicts as u64;
            partners.note_conflicts(now, pull.to, conflicts);
        }
        if blocks.len() > 1 {
            return;
        }
        let progress = timeline.block_mut(blocks.start).progress_mut();
        let has_looked =
            matches!(push.kind, PushKind::Merge | PushKind::Copy | PushKind::NothingToAdd);
        if conflicts > 0 {
            // The wrong bytes may be this node's own, and then each further peer would be blamed.
            progress.confirmations = CONFIRMATIONS;
        } else if push.kind == PushKind::SameBlock || has_looked && !has_more && pull.is_hidden {
            progress.confirm();
        } else {
            progress.owed = progress.owed.max(owed.saturating_add(push.expired));
        }
        let is_lacking = progress.is_suspect && progress.confirmations < CONFIRMATIONS
            || conflicts == 0 && (has_more || push.kind == PushKind::OverBudget);
        progress.next_pull = None;
        if is_lacking {
            progress.fruitless = progress.fruitless.saturating_add(1);
            let doublings = progress.fruitless.checked_sub(EAGER_PULLS);
            let pause = doublings.map_or(0, |n| (SETTLE << n.min(16)).min(self.pull_timeout));
            self.schedule(progress, now + pause);
        }
    }

    /// Puts repaired slots in the timeline. `owed` is given if the peer has still more. Gives how
    /// many of the packets have come too late.
    fn accept(
        &mut self,
        now: Nanos,
        timeline: &mut Timeline,
        blocks: Range<usize>,
        slots: Vec<TsSlot>,
        owed: Option<u32>,
    ) -> u64 {
        let (blocks, late) = timeline.replace(now, blocks, slots);
        for index in blocks.clone() {
            self.examine(now, timeline, index);
        }
        // What is still missing is most likely in the block that lasts longest.
        let all = timeline.blocks();
        let duration =
            |&at: &usize| all.get(at + 1).map(|next| next.due().saturating_sub(all[at].due()));
        let waiting = blocks.filter(|at| timeline.waiting().contains(at));
        if let Some((index, owed)) = waiting.max_by_key(duration).zip(owed) {
            let progress = timeline.block_mut(index).progress_mut();
            progress.owed = owed;
            self.schedule(progress, now);
        }
        late
    }
}
