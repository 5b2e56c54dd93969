//! A worker's queries that may still be answered.
//!
//! Invariant: an answer is taken only for an open query, and only once.

use std::collections::BTreeMap;

use super::{
    Answer, Query, RepairForm,
    unicast::{NeighbourList, QueryShare},
};
use crate::{MILLISECOND, Nanos, SECOND, frame::FlowKey, stats::ControlCounters};

const MAX_OPEN: usize = 16_384;

/// A query stays open for this long after it has been judged, for answers that are slow.
const LINGER: Nanos = SECOND;

const CHECK_INTERVAL: Nanos = 10 * MILLISECOND;

/// A parity column comes in at most this many packets.
const MAX_PARTS: usize = 16;

/// Whom a query goes to.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "a box would be allocated for each query")]
pub enum QueryRoute {
    /// The server, which answers itself.
    Server,
    /// The server, which passes it on to peers of its choice (PAR-CT).
    Referred,
    /// These peers, one for each share (PAR-DT).
    Direct(NeighbourList),
}

#[derive(Debug)]
pub struct OpenQuery {
    pub query: Query,
    pub flow: FlowKey,
    pub route: QueryRoute,
    pub sent: Nanos,
    /// When it was sent or last answered, and how long to wait from then.
    pub active: Nanos,
    pub timeout: Nanos,
}

struct QueryProgress {
    open: OpenQuery,
    /// How many shares there are, once that is known, and a bit for each that has been answered.
    shares: Option<u8>,
    answered: u16,
    fingerprints: Vec<u64>,
    is_judged: bool,
}

#[derive(Default)]
pub struct QueryTable {
    queries: BTreeMap<u64, QueryProgress>,
    next_check: Nanos,
}

impl QueryTable {
    pub fn has_room(&self) -> bool {
        self.queries.len() < MAX_OPEN
    }

    pub fn insert(&mut self, open: OpenQuery) {
        let shares = match &open.route {
            QueryRoute::Server => Some(0),
            QueryRoute::Referred => None,
            QueryRoute::Direct(peers) => Some(peers.len() as u8),
        };
        let id = open.query.id;
        let fingerprints = Vec::new();
        self.queries.insert(
            id,
            QueryProgress { open, shares, answered: 0, fingerprints, is_judged: false },
        );
    }

    pub fn get(&self, id: u64) -> Option<&OpenQuery> {
        self.queries.get(&id).map(|progress| &progress.open)
    }

    /// Takes an authentic answer, and counts it. Gives its query if it is to be used.
    pub fn accept(
        &mut self,
        now: Nanos,
        answer: &Answer,
        fingerprint: u64,
        counters: &mut ControlCounters,
    ) -> Option<&OpenQuery> {
        let Some(progress) = self.queries.get_mut(&answer.id) else {
            counters.late += 1;
            return None;
        };
        let parts = if answer.form == RepairForm::Parity { MAX_PARTS } else { 1 };
        if progress.fingerprints.contains(&fingerprint) {
            counters.replayed += 1;
            return None;
        } else if progress.fingerprints.len() >= usize::from(progress.open.query.total) * parts {
            counters.over_limit += 1;
            return None;
        }
        counters.accepted += 1;
        let QueryShare { index, count } = answer.share;
        progress.fingerprints.push(fingerprint);
        progress.shares.get_or_insert(count);
        progress.answered |= 1 << index;
        progress.open.active = now;
        Some(&progress.open)
    }

    /// Judges the queries whose answers have stopped, and closes old ones. `failed` gets each query
    /// that went to peers and lacks a share, with a bit for each such share. If a referred query has
    /// had no answer at all, every bit is set.
    #[inline]
    pub fn judge(&mut self, now: Nanos, mut failed: impl FnMut(&OpenQuery, u16)) {
        if self.queries.is_empty() || now < self.next_check {
            return;
        }
        self.next_check = now + CHECK_INTERVAL;
        self.queries.retain(|_, progress| {
            let due = progress.open.active + progress.open.timeout;
            if now >= due && !std::mem::replace(&mut progress.is_judged, true) {
                let all = progress.shares.map_or(u16::MAX, |count| (1 << count) - 1);
                if all & !progress.answered != 0 {
                    failed(&progress.open, all & !progress.answered);
                }
            }
            now < due + LINGER
        });
    }
}
