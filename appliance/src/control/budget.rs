//! What each requester of a flow may still get.

use std::net::IpAddr;

use foldhash::HashMap;

use crate::{Nanos, SECOND};

const MAX_REQUESTERS: usize = 1024;

/// An account that has been idle for this long is full, and so need not be remembered.
const IDLE: Nanos = 10 * SECOND;

/// Packets that even a slow flow can save up for.
const LEAST_SAVINGS: f64 = 8.0;

#[derive(Debug, Default)]
pub struct Budgets {
    accounts: HashMap<IpAddr, Account>,
    /// Media packets: all, those before this second, and those of the last.
    packets: u64,
    earlier: u64,
    per_second: u64,
    second_ends: Nanos,
}

#[derive(Debug, Default)]
pub struct Account {
    packets: f64,
    /// The flow's packets when it was last credited, and when that was.
    credited: u64,
    used: Nanos,
    /// Of its retransmissions.
    sequence: u16,
}

impl Budgets {
    #[inline]
    pub fn count_packet(&mut self, now: Nanos) {
        if now >= self.second_ends {
            self.per_second = self.packets - std::mem::replace(&mut self.earlier, self.packets);
            self.second_ends = now + SECOND;
            self.accounts.retain(|_, account| now < account.used + IDLE);
        }
        self.packets += 1;
    }

    /// An account earns `share` of the flow's packets, and saves up one second's worth at most.
    /// `None` if there are too many.
    pub fn account(&mut self, now: Nanos, requester: IpAddr, share: f64) -> Option<&mut Account> {
        if self.accounts.len() >= MAX_REQUESTERS && !self.accounts.contains_key(&requester) {
            return None;
        }
        let most =
            (share * self.per_second.max(self.packets - self.earlier) as f64).max(LEAST_SAVINGS);
        let account = self.accounts.entry(requester).or_default();
        account.packets =
            (account.packets + share * (self.packets - account.credited) as f64).min(most);
        (account.credited, account.used) = (self.packets, now);
        Some(account)
    }
}

impl Account {
    pub fn balance(&self) -> usize {
        self.packets as usize
    }

    pub fn spend(&mut self, packets: usize) {
        self.packets -= packets as f64;
    }

    pub fn next_sequence(&mut self) -> u16 {
        self.sequence = self.sequence.wrapping_add(1);
        self.sequence
    }
}
