//! All that is known about one sequence number.
//!
//! Invariant: a packet is sent at most once, and its bytes are kept until it has been sent and no
//! repair can need it any more.

use super::{Event, context::Context, departures::HeldBy};
use crate::{
    NEVER, Nanos, Pool,
    column::{Column, check_value},
    sequence::ExtendedSeq,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SlotState {
    /// `parity_ended` is when it became clear that no more parity is coming for it, or `NEVER`.
    Missing { parity_ended: Nanos },
    /// The encoder never saw this number.
    NeverSent,
    /// For plain media, `order` is the packet's place among the flow's arrivals, and `second` is
    /// its [`crate::column::second_check`].
    Received { order: u64, second: u32 },
    /// Its packet is one of many identical ones in the queue of plain media, and leaves from there.
    /// It has at least this order.
    InQueue { order: u64 },
    /// `delay` and `distance` are those of [`Event::Repaired`].
    Repaired { delay: Nanos, distance: i16, original_came: bool, second: u32 },
}

const MISSING: SlotState = SlotState::Missing { parity_ended: NEVER };

/// A packet that arrived, on its way into a slot.
pub(crate) struct ReceivedPacket {
    pub time: Nanos,
    pub order: u64,
    pub check: u32,
    /// Zero unless the media is plain.
    pub second_check: u32,
    /// `None` if there was no memory for a copy.
    pub column: Option<Column>,
    /// Whether it has left already.
    pub sent: bool,
}

/// A packet that was rebuilt and verified, on its way into a slot.
pub(crate) struct RebuiltPacket {
    pub number: ExtendedSeq,
    pub check: u32,
    pub column: Column,
    /// As in [`Event::Repaired`].
    pub distance: i16,
}

/// A slot is one cache line.
#[derive(Debug)]
#[repr(align(64))]
pub(crate) struct Slot {
    state: SlotState,
    /// When the packet arrived or was rebuilt, or else when it was first missed.
    time: Nanos,
    /// Zero while there is no packet.
    check: u32,
    /// If it is listed: the order of the first plain packet to arrive after its list.
    after_list: u64,
    column: Option<Column>,
    sent: bool,
    /// Whether a repair may still need the column.
    needed: bool,
    /// Whether a block's list names it.
    listed: bool,
    /// Whether a block lists it after an earlier block reported it as never sent. That happens
    /// when it reached the encoder out of order.
    reinstated: bool,
}

impl Slot {
    pub fn missing(time: Nanos) -> Self {
        Self {
            state: MISSING,
            time,
            check: 0,
            after_list: 0,
            column: None,
            sent: false,
            needed: true,
            listed: false,
            reinstated: false,
        }
    }

    pub fn state(&self) -> SlotState {
        self.state
    }

    pub fn time(&self) -> Nanos {
        self.time
    }

    /// The check value of its packet, if it has one.
    #[inline]
    pub fn check(&self) -> Option<u32> {
        (self.is_received() || self.is_repaired()).then_some(self.check)
    }

    /// The check value and the second check of its packet, if it has one.
    pub fn both_checks(&self) -> Option<(u32, u32)> {
        match self.state {
            SlotState::Received { second, .. } | SlotState::Repaired { second, .. } => {
                Some((self.check, second))
            }
            SlotState::Missing { .. } | SlotState::NeverSent | SlotState::InQueue { .. } => None,
        }
    }

    pub fn after_list(&self) -> Option<u64> {
        self.listed.then_some(self.after_list)
    }

    pub fn column(&self) -> Option<&Column> {
        self.column.as_ref()
    }

    pub fn is_missing(&self) -> bool {
        matches!(self.state, SlotState::Missing { .. })
    }

    pub fn is_received(&self) -> bool {
        matches!(self.state, SlotState::Received { .. })
    }

    pub fn is_repaired(&self) -> bool {
        matches!(self.state, SlotState::Repaired { .. })
    }

    /// Whether it has a rebuilt packet with this check value.
    pub fn is_repair_of(&self, check: u32) -> bool {
        self.is_repaired() && self.check == check
    }

    /// Whether it is missing, and no more parity is coming for it.
    pub fn has_parity_ended(&self) -> bool {
        self.is_missing() && self.state != MISSING
    }

    /// Whether it is missing, and no list names it.
    pub fn is_unlisted_gap(&self) -> bool {
        self.is_missing() && !self.listed
    }

    pub fn is_listed(&self) -> bool {
        self.listed
    }

    pub fn is_sent(&self) -> bool {
        self.sent
    }

    pub fn is_needed(&self) -> bool {
        self.needed
    }

    pub fn is_reinstated(&self) -> bool {
        self.reinstated
    }

    #[inline]
    pub fn receive(&mut self, packet: ReceivedPacket, cx: &mut Context) {
        self.state = SlotState::Received { order: packet.order, second: packet.second_check };
        self.time = packet.time;
        self.check = packet.check;
        self.column = packet.column;
        self.sent = packet.sent;
        self.needed = cx.keeps_columns();
        self.free_if_done(cx.pool);
    }

    #[inline]
    pub fn repair(&mut self, packet: RebuiltPacket, second: u32, now: Nanos) {
        let delay = now - self.time;
        self.state =
            SlotState::Repaired { delay, distance: packet.distance, original_came: false, second };
        self.time = now;
        self.check = packet.check;
        self.column = Some(packet.column);
        self.sent = false;
    }

    /// Takes the time of an identical packet that came earlier, and gives its own.
    pub fn swap_time(&mut self, time: Nanos) -> Nanos {
        std::mem::replace(&mut self.time, time)
    }

    /// Gives up its packet, which belongs to another run, and is missing again.
    pub fn vacate(&mut self) -> ReceivedPacket {
        let empty = Self { listed: self.listed, ..Self::missing(self.time) };
        let Self { time, check, column, sent, .. } = std::mem::replace(self, empty);
        ReceivedPacket { time, order: 0, check, second_check: 0, column, sent }
    }

    /// Notes that a list names it. True if that makes a number that was never sent a missing one.
    #[inline]
    pub fn mark_listed(&mut self, after_list: u64) -> bool {
        self.listed = true;
        self.after_list = after_list;
        let reinstates = self.state == SlotState::NeverSent;
        self.reinstated |= reinstates;
        // Its parity has only begun, even if that of a later block came first.
        if reinstates || self.is_missing() {
            self.state = MISSING;
        }
        reinstates
    }

    pub fn mark_in_queue(&mut self, order: u64) {
        if self.is_missing() {
            self.state = SlotState::InQueue { order };
        }
    }

    /// Notes that a list has skipped it. A packet, or another list that names it, counts for more.
    pub fn mark_skipped(&mut self) {
        if self.is_unlisted_gap() {
            self.state = SlotState::NeverSent;
        }
    }

    pub fn mark_parity_ended(&mut self, now: Nanos) {
        if let SlotState::Missing { parity_ended } = &mut self.state {
            *parity_ended = now.min(*parity_ended);
        }
    }

    /// Notes that a rebuilt packet had only been overtaken. False if it has no rebuilt packet.
    pub fn mark_original_came(&mut self) -> bool {
        let SlotState::Repaired { original_came, .. } = &mut self.state else { return false };
        *original_came = true;
        true
    }

    /// Notes that its block is complete, so that no repair needs it.
    #[inline]
    pub fn mark_unneeded(&mut self, pool: &mut Pool) {
        self.needed = false;
        self.free_if_done(pool);
    }

    /// Pads its column for a repair. False if it has none, or there is no memory.
    #[inline]
    pub fn pad(&mut self, length: usize, pool: &mut Pool) -> bool {
        self.column.as_mut().is_some_and(|column| column.pad(length, pool))
    }

    /// Drops a packet that has not left, and gives its check value.
    pub fn discard_unsent(&mut self, pool: &mut Pool) -> Option<u32> {
        self.column.take_if(|_| !self.sent)?.recycle(pool);
        Some(self.check)
    }

    /// Sends its packet, if it has one that has not left.
    #[inline]
    pub fn send(&mut self, holder: HeldBy, cx: &mut Context) {
        let Some(column) = self.column.as_ref().filter(|_| !self.sent) else { return };
        let packet = column.packet();
        if let SlotState::Repaired { delay, distance, .. } = self.state {
            if cx.repair.allows_stand_ins && check_value(packet.payload) != self.check {
                cx.counters.approximated += 1;
            } else {
                cx.counters.repaired += 1;
            }
            cx.release_repaired(holder, Event::Repaired { packet, distance, delay });
        } else {
            cx.release(holder, packet, self.time);
        }
        self.sent = true;
        self.free_if_done(cx.pool);
    }

    #[inline]
    fn free_if_done(&mut self, pool: &mut Pool) {
        if let Some(column) = self.column.take_if(|_| self.sent && !self.needed) {
            column.recycle(pool);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::fixture::{Fixture, received};

    #[test]
    fn a_packet_leaves_once_and_is_kept_until_its_block_is_complete() {
        let mut fixture = Fixture::default();
        fixture.at(0, |cx| {
            let mut slot = Slot::missing(0);
            slot.receive(received(b"media", cx), cx);
            slot.send(HeldBy::Plain, cx);
            slot.send(HeldBy::Plain, cx);
            assert!(cx.pool.in_use() > 0);
            slot.mark_unneeded(cx.pool);
            assert_eq!(cx.pool.in_use(), 0);
        });
        assert_eq!(fixture.sent(), [b"media"]);
    }

    #[test]
    fn a_later_list_reinstates_a_number_that_was_skipped() {
        let mut slot = Slot::missing(0);
        slot.mark_skipped();
        assert_eq!(slot.state(), SlotState::NeverSent);
        assert!(slot.mark_listed(1));
        slot.mark_skipped();
        assert!(slot.is_missing() && slot.is_reinstated());
    }
}
