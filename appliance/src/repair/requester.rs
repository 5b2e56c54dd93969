//! Decides when one flow requests parity from a server that answers to the group, and how much.

use fecwire_codec::{Request, Shortfall};

use super::{RepairClient, message};
use crate::{MILLISECOND, Nanos, stats::theory::binomial_tail};

/// All requests for one block together should fail with no more than this chance.
const GOAL: f64 = 1e-6;

/// The most blocks for which one flow has requests pending.
const MAX_PENDING: usize = 256;

#[derive(Debug)]
struct PendingRequest {
    block: (u32, u32),
    /// When the block was first requested. It is cleared when parity comes, and the delay measured.
    first: Option<Nanos>,
    last: Nanos,
    lacks: usize,
    expires: Nanos,
    /// Whether the current pass has found the block still short of parity.
    seen: bool,
}

#[derive(Debug, Default)]
pub struct Requester {
    pending: Vec<PendingRequest>,
    requests: u64,
}

/// The fewest parity packets to request so that `lacks` of them arrive, except with the chance
/// `failure`.
pub(super) fn with_margin(lacks: usize, loss: f64, failure: f64) -> usize {
    let most = (2 * lacks + 8).min(255);
    let is_enough =
        |&count: &usize| binomial_tail(count, count - lacks, loss.clamp(1e-3, 0.5)) <= failure;
    (lacks..most).find(is_enough).unwrap_or(most)
}

impl Requester {
    /// How many requests it has sent.
    pub fn requests(&self) -> u64 {
        self.requests
    }
    /// Requests parity for a block that is short of it, unless a request is still on its way or the
    /// answer would come too late.
    pub fn consider(
        &mut self,
        now: Nanos,
        shortfall: &Shortfall,
        loss: f64,
        client: &mut RepairClient,
    ) {
        let Shortfall { block: Some(block), lacks, is_final, expires, .. } = *shortfall else {
            return;
        };
        let round_trip = client.round_trip();
        let known = self.pending.iter().position(|request| request.block == block);
        let timeout = round_trip + round_trip / 4 + 8 * MILLISECOND;
        if let Some(request) = known.map(|at| &mut self.pending[at]) {
            request.seen = true;
            if let Some(first) = request.first.take_if(|_| lacks < request.lacks) {
                client.note_answer(now - first);
            }
            if now < request.last + timeout {
                return;
            }
        }
        if !is_final || now + round_trip > expires || !client.is_ready(now) {
            return;
        }
        match known {
            Some(at) => self.pending[at].last = now,
            None if self.pending.len() == MAX_PENDING => return,
            None => self.pending.push(PendingRequest {
                block,
                first: Some(now),
                last: now,
                lacks,
                expires,
                seen: true,
            }),
        }
        // With time for fewer tries, each must ask for more. Allow for half of the requests being
        // lost.
        let tries = ((expires - now) / timeout / 2).clamp(1, 6);
        let columns = with_margin(lacks, loss, GOAL.powf(1.0 / tries as f64));
        let item = message::request(Request { block, columns, round_trip: client.reply_time() });
        client.push(item);
        self.requests += 1;
    }

    /// Ends a pass of [`Self::consider`] over all of the flow's blocks. It forgets those that are
    /// no longer short.
    pub fn finish_pass(&mut self, now: Nanos, client: &mut RepairClient) {
        self.pending.retain_mut(|request| {
            if let Some(first) = request.first.filter(|_| !request.seen && now < request.expires) {
                client.note_answer(now - first);
            }
            std::mem::take(&mut request.seen)
        });
    }
}
