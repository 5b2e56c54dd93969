//! Plain media, from its arrival until a block's list gives it a number.
//!
//! Invariant: the packets are in order of arrival, and the first `sent` of them have left. Those
//! are kept for a while, because their list may still come and a repair may need them. Where no
//! parity has come for long, only their check values are kept.

use std::{collections::VecDeque, ops::Index};

use crate::{
    MILLISECOND, NEVER, Nanos, Parity, Pool,
    column::{Column, second_check},
    decoder::{context::Context, departures::HeldBy, slot::ReceivedPacket},
    kernel::cache::prefetch_after,
    media::is_null_datagram,
    pool::{Quota, Reservation},
};

/// Packets that are kept after they have left.
pub(super) const MAX_SENT: usize = 4096;

/// Why a packet may be one too many, as far as that was known when it came.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Suspicion {
    None,
    /// An identical packet has been rebuilt and sent. Unless a list claims this one, it is the late
    /// original of that.
    WasRebuilt,
    /// It has the very headers of an earlier one, which may yet turn out to be usual for its sender.
    SameHead,
    /// It has the very headers of an earlier one, and its sender gives each packet its own.
    Copy,
    /// Its headers show that it is no copy.
    Cleared,
}

#[derive(Debug)]
pub(crate) struct PendingPacket {
    time: Nanos,
    order: u64,
    check: u32,
    second_check: u32,
    suspicion: Suspicion,
    is_null: bool,
    /// Whether it has moved to a slot.
    is_taken: bool,
    /// Only a packet that has left can be without one.
    column: Option<Column>,
}

impl PendingPacket {
    pub fn time(&self) -> Nanos {
        self.time
    }

    /// Its place among the flow's arrivals, counted from 1.
    pub fn order(&self) -> u64 {
        self.order
    }

    pub fn check(&self) -> u32 {
        self.check
    }

    pub fn was_rebuilt(&self) -> bool {
        self.suspicion == Suspicion::WasRebuilt
    }

    pub fn may_be_copy(&self) -> bool {
        self.suspicion != Suspicion::Cleared
    }

    pub fn is_copy(&self) -> bool {
        self.suspicion == Suspicion::Copy
    }

    /// See [`crate::decoder::slot::Slot::both_checks`].
    pub fn both_checks(&self) -> (u32, u32) {
        (self.check, self.second_check)
    }

    pub fn is_null(&self) -> bool {
        self.is_null
    }
}

#[derive(Debug, Default)]
pub(crate) struct PendingQueue {
    packets: VecDeque<PendingPacket>,
    sent: usize,
    /// How many plain packets the flow has had: the order of the latest.
    arrivals: u64,
    /// The order of the latest packet that a list has claimed.
    claimed: u64,
    /// Packets after order `counted_from` that left with no number. Each accounts for one empty
    /// slot whose list was lost, which must then not be counted as a loss.
    unplaced: u64,
    counted_from: u64,
    /// For the packets that have no column, which would otherwise count against no budget.
    reservation: Option<Reservation>,
}

impl Index<usize> for PendingQueue {
    type Output = PendingPacket;

    fn index(&self, at: usize) -> &PendingPacket {
        &self.packets[at]
    }
}

impl PendingQueue {
    pub fn len(&self) -> usize {
        self.packets.len()
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    /// How many have left, which is also the index of the next to leave.
    pub fn sent(&self) -> usize {
        self.sent
    }

    pub fn arrivals(&self) -> u64 {
        self.arrivals
    }

    pub fn unsent(&self) -> impl DoubleEndedIterator<Item = &PendingPacket> {
        self.packets.range(self.sent..)
    }

    #[inline]
    pub fn next_unsent(&self) -> Option<&PendingPacket> {
        self.packets.get(self.sent)
    }

    /// The next packet to leave, if it has waited for the latency.
    #[inline]
    pub fn overdue(&self, cx: &Context) -> Option<&PendingPacket> {
        self.next_unsent().filter(|packet| cx.now >= packet.time + cx.latency())
    }

    /// How many of the packets came no later than this order.
    pub fn count_up_to(&self, order: u64) -> usize {
        self.packets.partition_point(|packet| packet.order <= order)
    }

    /// The index of the packet with this order. It is found at once if it is at `guess`.
    #[inline]
    pub fn find_order(&self, order: u64, guess: usize) -> Option<usize> {
        if self.packets.get(guess).is_some_and(|packet| packet.order == order) {
            return Some(guess);
        }
        self.packets.binary_search_by_key(&order, |packet| packet.order).ok()
    }

    /// The order of the latest packet that a list has claimed.
    pub fn last_claimed(&self) -> u64 {
        self.claimed
    }

    /// Whether the lists have gone past a packet, by claiming one that came after it.
    pub fn is_passed_over(&self, packet: &PendingPacket) -> bool {
        packet.order < self.claimed
    }

    /// Whether a packet came after all that the lists have claimed.
    pub fn has_newer_than_lists(&self) -> bool {
        self.packets.back().is_some_and(|packet| !self.is_passed_over(packet))
    }

    /// Whether a block's packets are here: a fair share of them, or of those that are here.
    pub fn has_some_of(&self, parity: &Parity) -> bool {
        let here = |print: &u32| self.packets.iter().any(|p| p.check & parity.mask() == *print);
        let found = parity.fingerprints().filter(here).count();
        found > 0 && 4 * found >= usize::from(parity.block.k).min(self.len())
    }

    /// When the oldest packet that has not left must do so.
    #[inline]
    pub fn deadline(&self, cx: &Context) -> Nanos {
        self.next_unsent().map_or(NEVER, |packet| packet.time + cx.latency())
    }

    /// Gives the packet that has just come its order, whether or not it is then queued.
    pub(super) fn count_arrival(&mut self) {
        self.arrivals += 1;
    }

    /// Queues the packet that has just come. If it is `sent`, all before it must be.
    #[inline]
    pub(super) fn push(
        &mut self,
        payload: &[u8],
        (column, check): (Option<Column>, u32),
        suspicion: Suspicion,
        sent: bool,
        cx: &mut Context,
    ) {
        if column.is_none() && self.packets.len() == self.packets.capacity() {
            let bytes = 2 * self.packets.len().max(2) * size_of::<PendingPacket>();
            let Some(reservation) = cx.pool.reserve(bytes, Quota::Half) else {
                return cx.note_untracked(check);
            };
            self.reservation = Some(reservation);
        }
        self.sent += usize::from(sent);
        self.packets.push_back(PendingPacket {
            time: cx.now,
            order: self.arrivals,
            check,
            second_check: second_check(payload),
            suspicion,
            is_null: is_null_datagram(payload),
            is_taken: false,
            column,
        });
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch_after(self.packets.back());
    }

    /// The sender has turned out to give each packet its own head.
    pub(super) fn confirm_copies(&mut self) {
        for packet in self.packets.iter_mut().filter(|own| own.suspicion == Suspicion::SameHead) {
            packet.suspicion = Suspicion::Copy;
        }
    }

    pub(super) fn note_claimed(&mut self, order: u64) {
        self.claimed = self.claimed.max(order);
    }

    /// Takes a packet out for its slot, and counts it as received if it has not been yet. Indexes
    /// stay as they are until [`Self::close_holes`].
    pub(super) fn take(&mut self, at: usize, cx: &mut Context) -> ReceivedPacket {
        let sent = at < self.sent;
        cx.counters.received += u64::from(!sent);
        let packet = &mut self.packets[at];
        packet.is_taken = true;
        let PendingPacket { time, order, check, second_check, .. } = *packet;
        ReceivedPacket { time, order, check, second_check, column: packet.column.take(), sent }
    }

    pub(super) fn close_holes(&mut self) {
        self.sent -= self.packets.range(..self.sent).filter(|p| p.is_taken).count();
        self.packets.retain(|packet| !packet.is_taken);
    }

    /// The same as [`Self::take`] and then [`Self::close_holes`].
    pub(super) fn remove(&mut self, at: usize, cx: &mut Context) -> ReceivedPacket {
        let packet = self.take(at, cx);
        self.forget(at, cx.pool);
        packet
    }

    pub(super) fn forget(&mut self, at: usize, pool: &mut Pool) {
        self.sent -= usize::from(at < self.sent);
        if let Some(column) = self.packets.remove(at).and_then(|packet| packet.column) {
            column.recycle(pool);
        }
    }

    pub(super) fn send_next(&mut self, cx: &mut Context) {
        let packet = &self.packets[self.sent];
        if let Some(column) = &packet.column {
            cx.counters.received += 1;
            cx.release(HeldBy::Plain, column.packet(), packet.time);
        }
        self.sent += 1;
    }

    /// Forgets the packets that left long ago, and says when to look again.
    pub(super) fn expire(&mut self, cx: &mut Context) -> Nanos {
        while let Some(oldest) = self.packets.front().filter(|_| self.sent > 0) {
            let expiry = oldest.time + cx.history();
            if cx.now < expiry && self.sent <= MAX_SENT {
                return expiry + 100 * MILLISECOND;
            }
            if cx.now < expiry {
                cx.note_untracked(oldest.check);
            }
            self.unplaced += u64::from(oldest.order > self.counted_from);
            self.forget(0, cx.pool);
        }
        NEVER
    }

    /// Forgets all packets, which must have left.
    pub(super) fn clear(&mut self, pool: &mut Pool) {
        while !self.is_empty() {
            self.forget(0, pool);
        }
        self.shrink();
    }

    /// Gives back the memory of a queue that is empty.
    pub(super) fn shrink(&mut self) {
        self.reservation = None;
        self.packets.shrink_to_fit();
    }

    /// Starts the count of unplaced packets afresh, for a run that earlier packets are no part of.
    pub fn reset_unplaced(&mut self) {
        self.counted_from = self.arrivals;
        self.unplaced = 0;
    }

    /// Sets one unplaced packet against an empty slot. False if there is none.
    pub fn take_one_unplaced(&mut self) -> bool {
        let has_one = self.unplaced > 0;
        self.unplaced -= u64::from(has_one);
        has_one
    }

    /// Takes all unplaced packets that came before this order, to set them against an outage.
    pub fn take_unplaced_before(&mut self, order: u64) -> u64 {
        let here = self.packets.iter().filter(|p| self.counted_from < p.order && p.order < order);
        let count = std::mem::take(&mut self.unplaced) + here.count() as u64;
        self.counted_from = order.min(self.arrivals);
        count
    }
}

#[cfg(test)]
impl PendingQueue {
    /// A queue of the packets that [`crate::decoder::fixture::plain`] makes.
    pub(super) fn of(letters: &str, cx: &mut Context) -> Self {
        use crate::decoder::fixture::{column, plain};
        let mut queue = Self::default();
        for payload in plain(letters) {
            queue.count_arrival();
            let stored = (Some(column(&payload, cx)), crate::column::check_value(&payload));
            queue.push(&payload, stored, Suspicion::None, false, cx);
        }
        queue
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::fixture::Fixture;

    #[test]
    fn a_packet_is_counted_once_whether_it_is_claimed_before_or_after_it_leaves() {
        Fixture::default().at(0, |cx| {
            let mut queue = PendingQueue::of("ABC", cx);
            queue.send_next(cx);
            assert!(queue.take(0, cx).sent && !queue.take(1, cx).sent);
            queue.close_holes();
            assert_eq!((queue.len(), queue.sent(), cx.counters.received), (1, 0, 2));
            assert_eq!(queue.next_unsent().unwrap().order(), 3);
        });
    }

    #[test]
    fn a_packet_that_no_list_ever_claims_accounts_for_one_empty_slot() {
        Fixture::default().at(0, |cx| {
            let mut queue = PendingQueue::of("AB", cx);
            queue.send_next(cx);
            cx.now = queue.expire(cx);
            assert!(!queue.take_one_unplaced());
            assert_eq!(queue.expire(cx), NEVER);
            assert!(queue.take_one_unplaced() && !queue.take_one_unplaced());
            assert_eq!(queue.len(), 1);
        });
    }
}
