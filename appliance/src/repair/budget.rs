//! Limits how many repair packets each requester of a flow gets, with a token bucket for each.

use std::net::IpAddr;

use foldhash::HashMap;

use crate::{Nanos, SECOND};

const MAX_REQUESTERS: usize = 1024;

/// A bucket that has been idle for this long is full, and so need not be remembered.
const IDLE: Nanos = 10 * SECOND;

/// A bucket can hold at least this many packets, however slow the flow is.
const MIN_CAPACITY: f64 = 8.0;

#[derive(Debug, Default)]
pub struct RepairBudget {
    buckets: HashMap<IpAddr, TokenBucket>,
    /// The flow's media packets: in all, before the current second, and during the last second.
    packets: u64,
    earlier: u64,
    per_second: u64,
    second_ends: Nanos,
}

#[derive(Debug, Default)]
pub struct TokenBucket {
    packets: f64,
    /// The flow's packet count when the bucket was last filled.
    credited: u64,
    used: Nanos,
}

impl RepairBudget {
    #[inline]
    pub fn count_packet(&mut self, now: Nanos) {
        if now >= self.second_ends {
            self.per_second = self.packets - std::mem::replace(&mut self.earlier, self.packets);
            self.second_ends = now + SECOND;
            self.buckets.retain(|_, bucket| now < bucket.used + IDLE);
        }
        self.packets += 1;
    }

    /// A requester's bucket. It gains `share` of a packet for each media packet, and holds at most
    /// one second's worth. Gives `None` if there are too many requesters.
    pub fn bucket(
        &mut self,
        now: Nanos,
        requester: IpAddr,
        share: f64,
    ) -> Option<&mut TokenBucket> {
        if self.buckets.len() >= MAX_REQUESTERS && !self.buckets.contains_key(&requester) {
            return None;
        }
        let most =
            (share * self.per_second.max(self.packets - self.earlier) as f64).max(MIN_CAPACITY);
        let bucket = self.buckets.entry(requester).or_default();
        bucket.packets =
            (bucket.packets + share * (self.packets - bucket.credited) as f64).min(most);
        bucket.credited = self.packets;
        bucket.used = now;
        Some(bucket)
    }
}

impl TokenBucket {
    pub fn balance(&self) -> usize {
        self.packets as usize
    }

    pub fn spend(&mut self, packets: usize) {
        self.packets -= packets as f64;
    }
}
