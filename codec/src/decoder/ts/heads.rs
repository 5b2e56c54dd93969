//! Copies of null datagrams, told by the bytes before the payload.
//!
//! Null datagrams are all alike, but most senders give each its own IPv4 identification, and a copy
//! that the path makes has the original's. Senders that do not, as in IPv6, show no copies here.
//!
//! Invariant: heads decide nothing unless most null datagrams have had heads of their own.

use std::collections::VecDeque;

use crate::{MILLISECOND, Nanos, column::check_value};

const MAX_HEADS: usize = 256;

/// How long after its original a copy is recognised. No identification is used again so soon.
const REACH: Nanos = 20 * MILLISECOND;

#[derive(Debug, Default)]
pub(super) struct RecentHeads {
    /// Each head's hash, after the time when it came.
    heads: VecDeque<(Nanos, u32)>,
    /// New heads less repeated ones, of late.
    variety: u8,
}

impl RecentHeads {
    /// Takes the head of a null datagram, and says whether that is a copy, if heads can tell.
    pub fn is_copy(&mut self, head: &[u8], now: Nanos) -> Option<bool> {
        let hash = check_value(head);
        let is_like_last = self.heads.back().is_some_and(|&(_, last)| last == hash);
        while self.heads.pop_front_if(|&mut (time, _)| time + REACH < now).is_some() {}
        let is_copy = self.heads.iter().rev().any(|&(_, own)| own == hash);
        if self.heads.len() == MAX_HEADS {
            self.heads.pop_front();
        }
        self.heads.push_back((now, hash));
        let can_tell = self.variety >= 2;
        self.variety = match is_copy || is_like_last {
            true => self.variety.saturating_sub(1),
            false => (self.variety + 1).min(8),
        };
        can_tell.then_some(is_copy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_head_is_a_copy_only_among_heads_that_differ() {
        let copies = |ids: [u8; 5]| {
            let mut heads = RecentHeads::default();
            ids.map(|id| heads.is_copy(&[id], 0))
        };
        assert_eq!(copies([1, 2, 3, 2, 4]), [None, None, Some(false), Some(true), Some(false)]);
        assert_eq!(copies([1; 5]), [None; 5]);
    }
}
