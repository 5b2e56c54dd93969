//! Limits how many repair packets each requester of a flow gets, with a token bucket for each.

use std::net::IpAddr;

use foldhash::HashMap;

use crate::{Nanos, SECOND};

const MAX_REQUESTERS: usize = 16_384;

/// A bucket that has been idle for this long is forgotten, even if it is not full.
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
    /// What it gained for each media packet then.
    share: f64,
    used: Nanos,
}

fn capacity(share: f64, per_second: u64) -> f64 {
    (share * per_second as f64).max(MIN_CAPACITY)
}

impl RepairBudget {
    #[inline]
    pub fn count_packet(&mut self, now: Nanos) {
        if now >= self.second_ends {
            self.per_second = self.packets - std::mem::replace(&mut self.earlier, self.packets);
            self.second_ends = now + SECOND;
            // A bucket that has filled up again is no different from a new one.
            let Self { packets, per_second, .. } = *self;
            self.buckets.retain(|_, bucket| {
                now < bucket.used + IDLE
                    && bucket.level(packets) < capacity(bucket.share, per_second)
            });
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
        let most = capacity(share, self.per_second.max(self.packets - self.earlier));
        let bucket = self.buckets.entry(requester).or_default();
        bucket.share = share;
        bucket.packets = bucket.level(self.packets).min(most);
        bucket.credited = self.packets;
        bucket.used = now;
        Some(bucket)
    }
}

impl TokenBucket {
    /// What it would hold with no limit, when the flow has had this many packets.
    fn level(&self, packets: u64) -> f64 {
        self.packets + self.share * (packets - self.credited) as f64
    }

    pub fn balance(&self) -> usize {
        self.packets as usize
    }

    pub fn spend(&mut self, packets: usize) {
        self.packets -= packets as f64;
    }
}
