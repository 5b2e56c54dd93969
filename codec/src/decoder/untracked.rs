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

    /// Whether there is one with this check value. Each is found only once.
    #[inline]
    pub fn take(&mut self, check: u32, now: Nanos) -> bool {
        while self.entries.pop_front_if(|&mut (until, _)| until < now).is_some() {}
        let at = self.entries.iter().rposition(|&(_, own)| own == check);
        at.and_then(|at| self.entries.remove(at)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_is_found_once_and_only_for_a_while() {
        let mut untracked = UntrackedPackets::default();
        [1, 2].into_iter().for_each(|check| untracked.add(check, 0, 100));
        assert!(untracked.take(1, 100) && !untracked.take(1, 100) && !untracked.take(2, 101));
    }
}
