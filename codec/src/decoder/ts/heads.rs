//! Copies of datagrams, told by the bytes before the payload.
//!
//! Null datagrams are all alike, but most senders give each its own IPv4 identification, and a copy
//! that the path makes has the original's. Senders that do not, as in IPv6, show no copies here.
//! A flow's first packets show which kind its sender is. After those, only null datagrams are looked
//! at, since the lists tell the copies of all others.
//!
//! Invariant: heads decide nothing unless most packets of one length have had heads of their own.

use std::collections::VecDeque;

use super::queue::Suspicion;
use crate::{MILLISECOND, Nanos, Packet, column::check_value};

const MAX_HEADS: usize = 256;
const FIRST_PACKETS: u8 = 64;

/// How long after its original a copy is recognised. No identification is used again so soon.
const REACH: Nanos = 20 * MILLISECOND;

/// A head ends with the UDP checksum, which differs between payloads whatever the sender is.
const CHECKSUM: usize = 2;

#[derive(Debug, Default)]
pub(super) struct RecentHeads {
    /// A hash of each head with its payload, after the time when it came.
    recent: VecDeque<(Nanos, u32)>,
    /// The hash of the last head, and the length of its payload.
    last: (u32, usize),
    /// New heads less repeated ones, of late.
    variety: u8,
    first_packets: u8,
}

impl RecentHeads {
    /// Whether a packet that is not a null datagram is still to be looked at.
    #[inline]
    pub fn is_learning(&self) -> bool {
        self.first_packets < FIRST_PACKETS
    }

    /// Whether the sender gives each packet a head of its own.
    pub fn can_tell(&self) -> bool {
        self.variety >= 2
    }

    pub fn observe(&mut self, packet: Packet, check: u32, now: Nanos) -> Suspicion {
        let head = check_value(&packet.head[..packet.head.len().saturating_sub(CHECKSUM)]);
        while self.recent.pop_front_if(|&mut (time, _)| time + REACH < now).is_some() {}
        let is_repeat = self.recent.iter().rev().any(|&(_, own)| own == head ^ check);
        if self.recent.len() == MAX_HEADS {
            self.recent.pop_front();
        }
        self.recent.push_back((now, head ^ check));
        let suspicion = match (self.can_tell(), is_repeat) {
            (true, true) => Suspicion::Copy,
            (true, false) => Suspicion::Cleared,
            (false, true) if self.is_learning() => Suspicion::SameHead,
            (false, _) => Suspicion::None,
        };
        let (last_head, last_len) = std::mem::replace(&mut self.last, (head, packet.payload.len()));
        if is_repeat || head == last_head {
            self.variety = self.variety.saturating_sub(1);
        } else if packet.payload.len() == last_len {
            self.variety = (self.variety + 1).min(8);
        }
        self.first_packets = self.first_packets.saturating_add(1);
        suspicion
    }
}

#[cfg(test)]
mod tests {
    use super::{Suspicion::*, *};

    #[test]
    fn a_repeated_head_is_a_copy_only_among_heads_that_differ() {
        let suspicions = |ids: [u8; 5]| {
            let mut heads = RecentHeads::default();
            ids.map(|id| {
                heads.observe(Packet { head: &[id, 0, 0], payload: b"N", tail: &[] }, 7, 0)
            })
        };
        assert_eq!(suspicions([1, 2, 3, 2, 4]), [None, None, None, Copy, None]);
        assert_eq!(suspicions([1, 2, 3, 4, 5]), [None, None, None, Cleared, Cleared]);
        assert_eq!(suspicions([1; 5]), [None, SameHead, SameHead, SameHead, SameHead]);
    }
}
