//! Packets that a list has named and that have not come. One that was only overtaken by its list
//! goes straight to its slot when it does come.
//!
//! Invariant: each entry is claimed at most once.

use std::collections::VecDeque;

use super::holds_packet;
use crate::{
    decoder::{
        buffer::ReorderBuffer, context::Context, fec::ListedBlock, slot::SlotState, window::Window,
    },
    sequence::ExtendedSeq,
};

const MAX_AWAITED: usize = 1024;

/// How far out of order a packet is still recognised by half its check value.
pub(super) const NEAR: ExtendedSeq = 64;

#[derive(Debug, Clone, Copy)]
struct AwaitedPacket {
    /// The bits of its check value that are in `mask`.
    fingerprint: u32,
    mask: u32,
    number: ExtendedSeq,
    /// Whether its block lists no other like it.
    unique: bool,
}

impl AwaitedPacket {
    fn fits(&self, check: u32) -> bool {
        self.fingerprint == check & self.mask
    }

    fn mark(&self, last_bytes: &mut [u64; 4]) {
        match self.mask as u8 {
            u8::MAX => {
                last_bytes[self.fingerprint as usize % 256 / 64] |= 1 << (self.fingerprint % 64)
            }
            _ => *last_bytes = [u64::MAX; 4],
        }
    }
}

/// The slot that awaits a packet.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum SlotClaim {
    Empty(ExtendedSeq),
    Repaired { number: ExtendedSeq, sent: bool },
}

#[derive(Debug)]
pub(super) struct AwaitedList {
    packets: VecDeque<AwaitedPacket>,
    /// A bit for each last byte that an awaited packet's check value may have. Most packets that come
    /// are not awaited, and this shows it with no search.
    last_bytes: [u64; 4],
}

/// Whether a block lists no other packet like its column `j`.
pub(super) fn is_unique(block: &ListedBlock, j: usize) -> bool {
    let prints = block.fingerprints();
    prints.iter().filter(|&&print| print == prints[j]).count() == 1
}

/// Whether packets may be coming after their lists.
fn may_be_overtaken(buffer: &ReorderBuffer, cx: &Context) -> bool {
    buffer.arrivals().count() == 0 || buffer.arrivals().was_lately_reordered(cx)
}

impl AwaitedList {
    pub const fn new() -> Self {
        Self { packets: VecDeque::new(), last_bytes: [0; 4] }
    }

    pub fn add(&mut self, block: &ListedBlock, j: usize) {
        if self.packets.len() == MAX_AWAITED {
            self.packets.pop_front();
        }
        let awaited = AwaitedPacket {
            fingerprint: block.fingerprints()[j],
            mask: block.mask(),
            number: block.number(j),
            unique: is_unique(block, j),
        };
        awaited.mark(&mut self.last_bytes);
        self.packets.push_back(awaited);
    }

    /// Forgets a block's packets, so that its list can be matched again now that it is whole. Those
    /// that have left the window go too.
    pub fn forget(&mut self, block: &ListedBlock, window: &Window) {
        while self.packets.pop_front_if(|awaited| awaited.number < window.front()).is_some() {}
        if self.packets.iter().any(|awaited| awaited.number >= block.base()) {
            self.packets.retain(|awaited| !block.lists(awaited.number));
        }
        self.last_bytes = [0; 4];
        self.packets.iter().for_each(|awaited| awaited.mark(&mut self.last_bytes));
    }

    /// Whether the slot with this number is known to await some other packet than this.
    pub fn rules_out(&self, number: ExtendedSeq, check: u32) -> bool {
        self.packets
            .iter()
            .rfind(|awaited| awaited.number == number)
            .is_some_and(|own| !own.fits(check))
    }

    /// The slot that awaits a packet which has just come, and is not a null datagram.
    ///
    /// A stream can repeat itself, as a test pattern does. A packet that is one of many alike is
    /// then more likely new than missing, unless packets have lately come after their lists.
    #[inline]
    pub fn claim(
        &mut self,
        check: u32,
        payload: &[u8],
        buffer: &ReorderBuffer,
        cx: &Context,
    ) -> Option<SlotClaim> {
        if self.last_bytes[check as usize % 256 / 64] >> (check % 64) & 1 == 0 {
            return None;
        }
        let window = buffer.window();
        let highest = buffer.arrivals().highest();
        let overtaken = may_be_overtaken(buffer, cx);
        let alike = self.packets.iter().enumerate().filter(|(_, awaited)| awaited.fits(check));
        let twins = || window.iter().filter(|slot| holds_packet(slot, check, payload)).count();
        let claims = alike.filter_map(|(at, &AwaitedPacket { number, unique, mask, .. })| {
            let slot = window.get(number)?;
            let is_ahead = number > highest;
            let near = number + NEAR > highest || cx.now <= slot.time() + cx.grace();
            let is_due = is_ahead || overtaken && near;
            let whole = mask == u32::MAX;
            match slot.state() {
                SlotState::Missing { .. }
                    if unique && (is_due || whole && twins() == 0) || is_ahead && overtaken =>
                {
                    Some((at, SlotClaim::Empty(number), whole))
                }
                SlotState::Repaired { original_came: false, .. }
                    if unique && holds_packet(slot, check, payload) && twins() == 1 =>
                {
                    Some((at, SlotClaim::Repaired { number, sent: slot.is_sent() }, true))
                }
                _ => None,
            }
        });
        // A match of the whole check value beats a match of half.
        let (at, claim, _) = claims.min_by_key(|&(.., sure)| !sure)?;
        self.packets.remove(at);
        Some(claim)
    }

    /// The same for a null datagram, which takes the first empty slot that awaits one like it.
    pub fn claim_null(
        &mut self,
        check: u32,
        buffer: &ReorderBuffer,
        cx: &Context,
    ) -> Option<SlotClaim> {
        if !may_be_overtaken(buffer, cx) {
            return None;
        }
        let reach = buffer.playout().next()..buffer.arrivals().highest() + NEAR;
        let is_open = |awaited: &AwaitedPacket| {
            awaited.fits(check)
                && reach.contains(&awaited.number)
                && buffer.window().is_missing(awaited.number)
        };
        let open = self.packets.iter().enumerate().filter(|(_, awaited)| is_open(awaited));
        let (at, _) = open.min_by_key(|(_, awaited)| awaited.number)?;
        self.packets.remove(at).map(|awaited| SlotClaim::Empty(awaited.number))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::fixture::{Fixture, listed, plain};

    #[test]
    fn packets_that_their_list_overtook_claim_their_slots_once() {
        Fixture::default().at(0, |cx| {
            let (buffer, blocks) = listed("NAN", cx);
            let block = blocks.first_unmatched().unwrap();
            let [null, a, _] = *block.fingerprints() else { panic!() };
            let mut awaited = AwaitedList::new();
            (0..3).for_each(|j| awaited.add(block, j));
            assert!(awaited.rules_out(1, null) && !awaited.rules_out(2, null));
            for expected in [Some(SlotClaim::Empty(1)), None] {
                assert_eq!(awaited.claim(a, &plain("A")[0], &buffer, cx), expected);
            }
            for expected in [Some(0), Some(2), None] {
                assert_eq!(awaited.claim_null(null, &buffer, cx), expected.map(SlotClaim::Empty));
            }
        });
    }
}
