//! Gets one flow's repairs by unicast: it sends queries for the blocks that are short, keeps the
//! answers until they are enough, and asks again when they stop coming.
//!
//! Invariant: a combination or a copy reaches the decoder only as parity of a verified block.

use fecwire_codec::{ColumnSet, Combination, Holder, ParityPacket, Pool, Shortfall, Solution};

use super::{
    ArrivedAnswer, Outbox, Query, QueryShare, RepairClient, RepairForm,
    queries::{OpenQuery, QueryRoute},
    requester::with_margin,
    sourcing::{self, Attempts, PeerRoute, Sources},
};
use crate::{MILLISECOND, Nanos, frame::FlowKey, stats::ControlCounters};

/// The most blocks for which one flow has queries, and the most bytes of answers that it keeps.
const MAX_WANTED: usize = 256;
const MAX_HELD: usize = 1 << 20;

/// A repeated query to the server has enough margin to fail with no more than this chance.
const RETRY_GOAL: f64 = 1e-3;

struct HeldAnswer {
    query: u64,
    share: u8,
    combination: Combination,
    bytes: Vec<u8>,
}

#[derive(Default)]
struct WantedBlock {
    name: (u32, u32),
    attempts: Attempts,
    /// When it was last asked for, and for how long to wait after `active`.
    asked: Nanos,
    timeout: Nanos,
    /// The same as `asked`, or when an answer last came that its own may be queueing behind.
    active: Nanos,
    next_serial: u8,
    answers: Vec<HeldAnswer>,
    /// Answers that failed verification together. Once the block is whole, it shows which was wrong.
    suspects: Vec<HeldAnswer>,
    /// Whether the current pass has found it still short.
    is_seen: bool,
}

/// All that a fetcher needs for one call.
pub struct FetchContext<'a> {
    pub now: Nanos,
    pub flow: &'a FlowKey,
    pub client: &'a mut RepairClient,
    pub holder: Holder<'a>,
    pub pool: &'a mut Pool,
    pub outbox: &'a mut Outbox,
    pub counters: &'a mut ControlCounters,
    /// Parity packets for the caller to give to the decoder.
    pub parity: &'a mut Vec<Vec<u8>>,
}

/// What is known of a flow's path.
#[derive(Debug, Clone, Copy)]
pub struct PathFigures {
    pub latency: Nanos,
    pub loss: f64,
    /// The time between repairs on a line that carries no more of them than `--repair-budget`.
    pub repair_spacing: Nanos,
    /// Whether the media has no sequence numbers, so that only a list shows what a block has lost.
    pub is_plain: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct FetchCounts {
    pub queries: u64,
    pub from_peers: u64,
    pub from_server: u64,
    pub rejected: u64,
}

#[derive(Default)]
pub struct Fetcher {
    wanted: Vec<WantedBlock>,
    /// When the last answer came, and how long after the one before.
    last_answer: Nanos,
    answer_gap: Nanos,
    counts: FetchCounts,
}

impl WantedBlock {
    /// Tries the answers that it holds. Gives how many more repairs it needs, if they tell that.
    fn solve(&mut self, counts: &mut FetchCounts, cx: &mut FetchContext) -> Option<usize> {
        let answers: Vec<_> =
            self.answers.iter().map(|own| (own.combination, &own.bytes[..])).collect();
        if answers.is_empty() {
            return None;
        }
        let keep = &mut |packet: ParityPacket| cx.parity.push(packet.to_vec());
        match cx.holder.solve(cx.now, self.name, &answers, cx.pool, keep)? {
            Solution::Lacks(count) => Some(count),
            Solution::Verified => {
                self.answers.clear();
                Some(0)
            }
            Solution::Rejected => {
                counts.rejected += 1;
                self.suspects.append(&mut self.answers);
                self.attempts.is_spoilt = true;
                self.timeout = 0;
                None
            }
        }
    }

    /// Compares the suspect answers with the block, now that it is whole.
    fn find_wrong_answers(&self, cx: &mut FetchContext) {
        let mut right = Vec::new();
        for HeldAnswer { query, share, combination, bytes } in &self.suspects {
            if cx.holder.is_whole(self.name)
                && cx.holder.combine(self.name, combination, &mut right)
                && right != *bytes
            {
                cx.client.note_wrong_answer(cx.now, *query, *share);
            }
        }
    }

    /// The lost columns of which it has no copy. Each try starts with another of them.
    fn columns_to_copy(&self, lost: &ColumnSet, count: usize) -> ColumnSet {
        let is_copied = |column: u8| {
            self.answers.iter().any(|own| own.combination.columns.columns().eq([column]))
        };
        let open: Vec<u8> = lost.columns().filter(|&column| !is_copied(column)).collect();
        let first = self.attempts.to_peers as usize * count;
        (first..first + count.min(open.len())).map(|at| open[at % open.len()]).collect()
    }

    fn query(
        &mut self,
        form: RepairForm,
        columns: ColumnSet,
        needed: usize,
        total: usize,
    ) -> Query {
        let needed = needed.clamp(1, 255) as u8;
        let total = total.clamp(needed.into(), 255) as u8;
        let serial = self.next_serial;
        self.next_serial = serial.wrapping_add(total);
        let share = QueryShare::SERVER;
        Query {
            id: 0,
            block: self.name,
            form,
            columns,
            needed,
            total,
            serial,
            share,
            may_refer: false,
        }
    }

    /// Combinations make the best use of redundancy, but only a peer that has all of the lost
    /// packets can make them. So every try after the first asks for copies, twice over.
    fn query_for_peers(
        &mut self,
        lost: Option<ColumnSet>,
        needed: usize,
        client: &RepairClient,
    ) -> Query {
        let is_first = self.attempts.to_peers == 0 && !self.attempts.is_spoilt;
        let redundancy = client.offer().redundancy.max(if is_first { 1.0 } else { 2.0 });
        let redundancy = if self.attempts.is_spoilt { 1.0 } else { redundancy };
        let total = (needed as f64 * redundancy - 1e-9).ceil() as usize;
        let is_coded = is_first && client.peer().is_some_and(|peer| peer.config().is_coded);
        match lost {
            None => self.query(RepairForm::Parity, ColumnSet::default(), needed, total),
            Some(lost) if is_coded => self.query(RepairForm::Coded, lost, needed, total),
            Some(lost) => {
                self.query(RepairForm::Copies, self.columns_to_copy(&lost, needed), needed, total)
            }
        }
    }

    /// A server sends parity if it has the whole block. If not, it can use the list of lost columns.
    fn query_for_server(&mut self, lost: Option<ColumnSet>, needed: usize) -> Query {
        let form = if lost.is_some() { RepairForm::Coded } else { RepairForm::Parity };
        self.query(form, lost.unwrap_or_default(), needed, needed)
    }
}

impl Fetcher {
    pub fn counts(&self) -> FetchCounts {
        self.counts
    }

    pub fn answer(&mut self, arrived: &ArrivedAnswer, cx: &mut FetchContext) {
        let &ArrivedAnswer { answer, query, sent, .. } = arrived;
        let now = cx.now;
        self.counts.from_server += u64::from(answer.share == QueryShare::SERVER);
        self.counts.from_peers += u64::from(answer.share != QueryShare::SERVER);
        self.answer_gap = now - std::mem::replace(&mut self.last_answer, now);
        for block in self.wanted.iter_mut().filter(|block| block.asked >= sent) {
            block.active = now;
        }
        let held = self.wanted.iter().flat_map(|block| block.answers.iter().chain(&block.suspects));
        let has_room = held.map(|own| own.bytes.len()).sum::<usize>() < MAX_HELD;
        let listed = cx.holder.lost_columns(query.block).map(|(name, _)| name);
        let is_meant =
            |block: &&mut WantedBlock| block.name == query.block || Some(block.name) == listed;
        let Some(block) = self.wanted.iter_mut().find(is_meant) else { return };
        block.attempts.was_answered = true;
        let columns = match answer.form {
            // Parity from peers could displace the server's, which is to replace what was wrong.
            RepairForm::Parity
                if block.attempts.is_spoilt && answer.share != QueryShare::SERVER =>
            {
                return;
            }
            RepairForm::Parity => return cx.parity.push(answer.body.to_vec()),
            _ if !has_room => return cx.counters.over_limit += 1,
            RepairForm::Coded => query.columns,
            RepairForm::Copies => [answer.number].into_iter().collect(),
        };
        let combination = Combination { columns, serial: answer.number };
        let bytes = answer.body.to_vec();
        block.answers.push(HeldAnswer {
            query: answer.id,
            share: answer.share.index,
            combination,
            bytes,
        });
        block.solve(&mut self.counts, cx);
    }

    /// Goes over all blocks that are short, asks for those that are due, and forgets all others.
    pub fn pass(&mut self, shortfalls: &[Shortfall], path: &PathFigures, cx: &mut FetchContext) {
        // A block is named by any of its packets until its list comes, and then by the first.
        for block in &mut self.wanted {
            block.name = cx.holder.lost_columns(block.name).map_or(block.name, |(name, _)| name);
        }
        let backlog = shortfalls.iter().map(|shortfall| shortfall.lacks).sum();
        for shortfall in shortfalls {
            let Some(name) = shortfall.block else { continue };
            let known = self.wanted.iter().position(|block| block.name == name);
            if known.is_none() && shortfall.is_final && self.wanted.len() < MAX_WANTED {
                self.wanted.push(WantedBlock { name, ..WantedBlock::default() });
            } else if known.is_none() {
                continue;
            }
            self.consider(known.unwrap_or(self.wanted.len() - 1), shortfall, (backlog, path), cx);
        }
        self.wanted.retain_mut(|block| {
            if !block.is_seen {
                block.find_wrong_answers(cx);
            }
            std::mem::take(&mut block.is_seen)
        });
    }

    /// `backlog` is the number of repairs that all of the flow's blocks lack.
    fn consider(
        &mut self,
        index: usize,
        shortfall: &Shortfall,
        (backlog, path): (usize, &PathFigures),
        cx: &mut FetchContext,
    ) {
        let now = cx.now;
        let block = &mut self.wanted[index];
        block.is_seen = true;
        let lacks = block.solve(&mut self.counts, cx);
        let lost = cx.holder.lost_columns(block.name).map(|(_, columns)| columns);
        let needed = match lacks {
            Some(0) => return,
            _ if block.attempts.is_spoilt => shortfall.lost.max(1),
            Some(count) => count,
            // Two parity packets bring the whole list, and most of the block may have come.
            None if path.is_plain && lost.is_none() => shortfall.lacks.min(2),
            None => shortfall.lacks,
        };
        let time_left = shortfall.expires.saturating_sub(now);
        let is_flowing = now < self.last_answer + self.answer_gap * 3 / 2 + MILLISECOND
            && needed as Nanos * self.answer_gap < time_left;
        let must_fall_back = block.attempts.to_server == 0
            && time_left <= sourcing::server_reserve(cx.client, path.latency)
            && cx.client.is_ready(now)
            && !is_flowing;
        if now < block.active + block.timeout && !must_fall_back {
            return;
        }
        let times = (time_left, path.latency);
        let Sources { peers, server } =
            sourcing::choose(now, block.name.0, block.attempts, times, cx.client);
        if peers.is_none() && !server {
            return;
        }
        let is_retry = block.attempts.to_peers + block.attempts.to_server > 0;
        let from_server = match &peers {
            _ if server && is_retry => with_margin(needed, path.loss, RETRY_GOAL),
            _ if server => needed,
            Some(peers) if !is_retry => head_start(peers, backlog, time_left, path, cx).min(needed),
            _ => 0,
        };
        let from_peers = if server { needed } else { needed - from_server };
        let may_be_dead = is_retry && !block.attempts.was_answered;
        let mut ask = |query, route, timeout, cx: &mut FetchContext| {
            let open = OpenQuery { query, flow: *cx.flow, route, sent: now, active: now, timeout };
            cx.client.ask(open, may_be_dead, cx.outbox, cx.counters);
            self.counts.queries += 1;
            timeout
        };
        block.timeout = 0;
        if from_server > 0 {
            let query = block.query_for_server(lost, from_server);
            block.timeout = ask(query, QueryRoute::Server, sourcing::server_timeout(cx.client), cx);
            block.attempts.to_server += u32::from(server);
        }
        if let Some(PeerRoute { route, timeout, .. }) = peers.filter(|_| from_peers > 0) {
            let query = block.query_for_peers(lost, from_peers, cx.client);
            block.timeout = ask(query, route, timeout, cx).max(block.timeout);
            block.attempts.to_peers += 1;
        }
        block.attempts.was_answered = false;
        block.asked = now;
        block.active = now;
    }
}

/// A narrow line may need all of a block's time to carry the repairs of a long burst. It must then
/// not stand idle while the query goes to the peers, which are further away than the server. This
/// gives the number of repairs that the line can carry from the server in that time.
fn head_start(
    peers: &PeerRoute,
    backlog: usize,
    time_left: Nanos,
    path: &PathFigures,
    cx: &FetchContext,
) -> usize {
    let client = &*cx.client;
    let is_tight = peers.delay + (backlog as Nanos + 1) * path.repair_spacing > time_left;
    if !is_tight || !client.is_ready(cx.now) || !sourcing::falls_back(client) {
        return 0;
    }
    peers.delay.saturating_sub(client.reply_time()).div_ceil(path.repair_spacing.max(1)) as usize
}
