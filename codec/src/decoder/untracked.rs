//! Datagrams that have left, and that no run or queue has a record of: those that were taken for no
//! media, and those that were forgotten early. The encoder may have judged otherwise and listed
//! one. It then looks lost, and rebuilding it would send it twice.
//!
//! Invariant: the entries are in order of time, and there are at most [`MAX_ENTRIES`].

use std::collections::VecDeque;

use crate::Nanos;

const MAX_ENTRIES: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct UntrackedPackets {
    /// Each one's check value, after the time until which it is remembered.
    entries: VecDeque<(Nanos, u32)>,
}

impl UntrackedPackets {
    pub fn add(&mut self, check: u32, now: Nanos, keep_for: Nanos) {
        while self.entries.pop_front_if(|&mut (until, _)| until < now).is_some() {}
        if self.entries.len() == MAX_ENTRIES {
            self.entries.pop_front();
        }
        self.entries.push_back((now + keep_for, check));
    }

    /// Whether there is one with this check value. If it `may_have_twins`, as plain media does, it is
    /// found only once.
    #[inline]
    pub fn find(&mut self, check: u32, may_have_twins: bool, now: Nanos) -> bool {
        while self.entries.pop_front_if(|&mut (until, _)| until < now).is_some() {}
        let at = self.entries.iter().rposition(|&(_, own)| own == check);
        if let Some(at) = at.filter(|_| may_have_twins) {
            self.entries.remove(at);
        }
        at.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_packet_is_found_once_and_only_for_a_while() {
        let mut untracked = UntrackedPackets::default();
        [1, 2].into_iter().for_each(|check| untracked.add(check, 0, 100));
        assert!(untracked.find(1, false, 100) && untracked.find(1, true, 100));
        assert!(!untracked.find(1, true, 100) && !untracked.find(2, true, 101));
    }
}
