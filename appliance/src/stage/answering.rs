//! Answers to queries, by unicast: what a server and a peer have in common, and a peer's own part.

use std::{
    collections::VecDeque,
    net::{IpAddr, Ipv6Addr},
};

use fecwire_codec::{Holder, ParityPacket, Pool};

use crate::{
    MILLISECOND, Nanos,
    repair::{Answer, HmacKey, Outbox, Query, Remote, RepairBudget, RepairForm, RepairRole},
    stats::ControlCounters,
};

/// A peer may get a query just before it has the block's list, or has repaired the packets itself.
/// It keeps such a query for this long, and tries again at this interval.
const WAIT: Nanos = 100 * MILLISECOND;
const RETRY_INTERVAL: Nanos = 4 * MILLISECOND;
const MAX_WAITING: usize = 256;

/// The name under which a peer's budget has the bucket for all requesters together.
const EVERYONE: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);

/// Sends the answers to one query, until a limit.
pub(super) struct AnswerWriter<'a> {
    pub query: &'a Query,
    pub to: (RepairRole, Remote),
    pub key: &'a HmacKey,
    pub outbox: &'a mut Outbox,
    pub counters: &'a mut ControlCounters,
    /// How many more packets the budget allows.
    pub limit: usize,
}

impl AnswerWriter<'_> {
    fn send(&mut self, form: RepairForm, number: u8, body: &[u8]) {
        if self.limit == 0 {
            self.counters.over_budget += 1;
            return;
        }
        let (role, to) = self.to;
        let answer = Answer { id: self.query.id, share: self.query.share, form, number, body };
        let is_sent = answer.write(self.key, |parts| self.outbox.send(role, to, parts));
        self.counters.over_limit += u64::from(!is_sent);
        self.limit -= usize::from(is_sent);
    }

    pub fn send_parity(&mut self, packet: ParityPacket) {
        self.send(RepairForm::Parity, 0, &packet.to_vec());
    }

    /// Sends those of the query's repairs that a decoder can make. Gives false if it can make none.
    pub fn send_from(&mut self, now: Nanos, holder: &mut Holder, pool: &mut Pool) -> bool {
        let query = self.query;
        let mut bytes = Vec::new();
        let mut is_held = false;
        for (number, combination) in query.repairs() {
            if self.limit == 0 {
                // Nothing is computed for a requester that is over its budget.
                self.counters.over_budget += 1;
                is_held = true;
            } else if query.form == RepairForm::Parity {
                let send = &mut |packet: ParityPacket| self.send_parity(packet);
                is_held |= holder.parity(now, query.block, number, pool, send) > 0;
            } else if holder.combine(query.block, &combination, &mut bytes) {
                self.send(query.form, number, &bytes);
                is_held = true;
            }
        }
        is_held
    }
}

/// What a peer may upload of one flow: a share of its packets in all, and half of that to any one
/// address.
#[derive(Debug, Default)]
pub(super) struct UploadBudget(RepairBudget);

impl UploadBudget {
    #[inline]
    pub fn count_packet(&mut self, now: Nanos) {
        self.0.count_packet(now);
    }

    pub fn balance(&mut self, now: Nanos, requester: IpAddr, share: f64) -> usize {
        let mut of = |name, share| self.0.bucket(now, name, share).map_or(0, |own| own.balance());
        of(EVERYONE, share).min(of(requester, share / 2.0))
    }

    pub fn spend(&mut self, now: Nanos, requester: IpAddr, share: f64, packets: usize) {
        for (name, share) in [(EVERYONE, share), (requester, share / 2.0)] {
            if let Some(bucket) = self.0.bucket(now, name, share) {
                bucket.spend(packets);
            }
        }
    }
}

/// The queries that a peer could not answer when they came.
#[derive(Debug, Default)]
pub(super) struct WaitingQueries {
    /// Each with the time at which it came, oldest first.
    queries: VecDeque<(Nanos, Remote, Query)>,
    next_try: Nanos,
}

impl WaitingQueries {
    /// Gives false if there is no room.
    pub fn push(&mut self, now: Nanos, requester: Remote, query: Query) -> bool {
        let has_room = self.queries.len() < MAX_WAITING;
        self.queries.extend(has_room.then_some((now, requester, query)));
        has_room
    }

    /// Offers each query to `answer` if that is due, and gives how many have been given up.
    #[inline]
    pub fn retry(&mut self, now: Nanos, mut answer: impl FnMut(Remote, &Query) -> bool) -> u64 {
        if self.queries.is_empty() || now < self.next_try {
            return 0;
        }
        self.next_try = now + RETRY_INTERVAL;
        let expired = self.queries.partition_point(|&(came, ..)| now >= came + WAIT);
        self.queries.drain(..expired);
        self.queries.retain(|(_, requester, query)| !answer(*requester, query));
        expired as u64
    }
}
