//! RTP packets by SSRC and sequence number, for a server that answers NACKs and is no encoder. It
//! needs no parity, so it also works for a flow that has none.
//!
//! Invariant: `places` has the place of the newest packet of `packets` with each name.

use std::collections::{HashMap, VecDeque};

use crate::{Nanos, Packet, Pool, column::Column, pool::Quota};

/// Half of all sequence numbers. An older packet's number would soon mean another packet.
const MAX_PACKETS: usize = 1 << 15;

/// The RTP packets that a flow has carried lately.
#[derive(Debug, Default)]
pub struct RtpCache {
    /// In order of arrival, each with the time at which it expires.
    packets: VecDeque<(Nanos, Column)>,
    /// Places count all packets that were ever kept, of which `dropped` have gone.
    places: HashMap<(u32, u16), usize>,
    dropped: usize,
}

/// The SSRC and the sequence number, if the payload can be RTP. RTCP's packet types are left out.
fn name(payload: &[u8]) -> Option<(u32, u16)> {
    let &[first, second, high, low, _, _, _, _, ssrc @ ..] = payload.first_chunk::<12>()?;
    let is_rtp = first >> 6 == 2 && !(200..=207).contains(&second);
    is_rtp.then(|| (u32::from_be_bytes(ssrc), u16::from_be_bytes([high, low])))
}

impl RtpCache {
    /// Keeps a UDP payload until `expires`, if it is RTP and memory is plentiful.
    pub fn insert(&mut self, payload: &[u8], expires: Nanos, pool: &mut Pool) {
        let Some(name) = name(payload) else { return };
        while !self.packets.is_empty() && (self.packets.len() == MAX_PACKETS || pool.is_crowded()) {
            self.drop_oldest(pool);
        }
        if let Some(column) = Column::media(Packet::bare(payload), 0, pool, Quota::Half) {
            self.places.insert(name, self.dropped + self.packets.len());
            self.packets.push_back((expires, column));
        }
    }

    fn drop_oldest(&mut self, pool: &mut Pool) {
        let Some((_, column)) = self.packets.pop_front() else { return };
        if let Some(name) = name(column.packet().payload)
            && self.places.get(&name) == Some(&self.dropped)
        {
            self.places.remove(&name);
        }
        self.dropped += 1;
        column.recycle(pool);
    }

    /// Drops the packets that have expired by `time`.
    pub fn expire(&mut self, time: Nanos, pool: &mut Pool) {
        while self.packets.front().is_some_and(|&(expires, _)| expires <= time) {
            self.drop_oldest(pool);
        }
    }

    /// The payload of a packet, if it is held.
    pub fn packet(&self, ssrc: u32, sequence: u16) -> Option<&[u8]> {
        let place = self.places.get(&(ssrc, sequence))? - self.dropped;
        Some(self.packets[place].1.packet().payload)
    }

    /// The SSRCs of the oldest packet and of the two newest. Those show a sender that has just been
    /// replaced, and two that take turns.
    pub fn sources(&self) -> impl Iterator<Item = u32> {
        let packets = self.packets.front().into_iter().chain(self.packets.iter().rev().take(2));
        packets.filter_map(|(_, column)| Some(name(column.packet().payload)?.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{SSRC, rtp};

    #[test]
    fn a_number_that_is_used_again_gives_the_newer_packet_until_that_expires() {
        let pool = &mut Pool::new(1 << 20);
        let mut cache = RtpCache::default();
        let newer = [rtp(7), vec![1]].concat();
        cache.insert(&rtp(7), 10, pool);
        cache.insert(&newer, 20, pool);
        cache.expire(19, pool);
        assert_eq!(cache.packet(SSRC, 7), Some(&newer[..]));
        cache.expire(20, pool);
        assert_eq!((cache.packet(SSRC, 7), pool.in_use()), (None, 0));
    }
}
