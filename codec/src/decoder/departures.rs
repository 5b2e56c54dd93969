//! The order in which a flow's packets leave, across its runs, its plain media and its other
//! datagrams.
//!
//! Each of those *holders* decides by itself when its packets are due, and may sort them. This
//! keeps the order between holders. Say that `A1 A2 B1 A3` arrive, and run A is holding its packets.
//! They get the tickets 1, 1, 2 and 3. When run B lets `B1` go, it waits here until A has let two
//! packets go, and A's third then leaves after it.
//!
//! Invariant: packets leave in the order of their tickets, unless one has waited for the latency.

use std::collections::VecDeque;

use super::{DecoderCounters, Event};
use crate::{NEVER, Nanos, Packet, Pool, column::Column, pool::Quota, sequence::MAX_RUNS};

/// What has a packet between its arrival and its departure.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum HeldBy {
    /// The queue of plain media, and all runs of that.
    #[default]
    Plain,
    /// The run of RTP with this serial number.
    Run(u32),
    /// Datagrams that are no media, which nothing holds.
    Nobody,
}

/// A place in the order of arrival. Packets that come in a row for one holder share it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket {
    /// See [`super::Decoder::begin_turn`].
    turn: u64,
    serial: u64,
}

/// The tickets of one holder's packets.
#[derive(Debug, Default)]
struct HeldTickets {
    holder: HeldBy,
    /// Each with the number of packets that have it.
    tickets: VecDeque<(Ticket, u32)>,
    last_used: Ticket,
}

impl HeldTickets {
    fn oldest(&self) -> Option<Ticket> {
        self.tickets.front().map(|&(ticket, _)| ticket)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Origin {
    Arrived,
    Repaired {
        distance: i16,
        delay: Nanos,
    },
    /// It arrived twice, for a run that is on probation. It leaves only if the run fails that.
    Copy,
}

#[derive(Debug)]
struct WaitingPacket {
    ticket: Ticket,
    holder: HeldBy,
    origin: Origin,
    since: Nanos,
    column: Column,
}

/// What a packet needs in order to leave, or to wait.
pub(crate) struct Outlet<'a> {
    pub counters: &'a mut DecoderCounters,
    pub pool: &'a mut Pool,
    pub out: &'a mut dyn FnMut(Event),
}

#[derive(Debug, Default)]
pub(crate) struct Departures {
    /// Packets that are held or wait, and one more while other senders go first.
    outstanding: usize,
    latest: Ticket,
    latest_holder: HeldBy,
    /// If all outstanding packets have the latest ticket: their number. They are then in no list.
    in_row: usize,
    allowed_turn: u64,
    holders: Vec<HeldTickets>,
    /// In the order of their tickets.
    waiting: VecDeque<WaitingPacket>,
    /// No packet has been waiting since before this.
    waiting_since: Nanos,
}

impl Departures {
    /// Whether this holder's packets have no others to keep their order with, as is usual.
    #[inline]
    pub fn is_alone(&self, holder: HeldBy) -> bool {
        self.outstanding == self.in_row && (self.in_row == 0 || holder == self.latest_holder)
    }

    /// Notes that the packet which has just come is held.
    #[inline]
    pub fn hold(&mut self, holder: HeldBy) {
        let is_alone = self.is_alone(holder);
        if !is_alone {
            self.list_row();
        }
        self.latest.serial += u64::from(holder != self.latest_holder);
        self.latest_holder = holder;
        self.outstanding += 1;
        match is_alone {
            true => self.in_row += 1,
            false => self.list_latest(1),
        }
    }

    fn list_row(&mut self) {
        if let count @ 1.. = std::mem::take(&mut self.in_row) {
            self.list_latest(count as u32);
        }
    }

    fn list_latest(&mut self, packets: u32) {
        let ticket = self.latest;
        let tickets = &mut self.tickets_of(self.latest_holder).tickets;
        match tickets.back_mut() {
            Some((last, count)) if *last == ticket => *count += packets,
            _ => tickets.push_back((ticket, packets)),
        }
    }

    fn tickets_of(&mut self, holder: HeldBy) -> &mut HeldTickets {
        self.list_row();
        let known = self.holders.iter().position(|own| own.holder == holder);
        let at = known.unwrap_or_else(|| self.add_holder(holder));
        &mut self.holders[at]
    }

    fn add_holder(&mut self, holder: HeldBy) -> usize {
        let idle = self.holders.iter().enumerate().filter(|(_, own)| own.tickets.is_empty());
        let oldest = idle.min_by_key(|(_, own)| own.last_used).map(|(at, _)| at);
        if let Some(at) = oldest.filter(|_| self.holders.len() >= MAX_RUNS + 2) {
            self.holders[at].holder = holder;
            return at;
        }
        self.holders.reserve_exact(1);
        self.holders.push(HeldTickets { holder, ..HeldTickets::default() });
        self.holders.len() - 1
    }

    /// Takes the oldest ticket of a holder, whichever of its packets is leaving.
    fn take_ticket(&mut self, holder: HeldBy) -> Ticket {
        let own = self.tickets_of(holder);
        let Some((ticket, count)) = own.tickets.front_mut() else { return own.last_used };
        let ticket = *ticket;
        *count -= 1;
        if *count == 0 {
            own.tickets.pop_front();
        }
        own.last_used = ticket;
        self.outstanding -= 1;
        ticket
    }

    /// Notes that a held packet has been dropped as a duplicate.
    pub fn forget(&mut self, holder: HeldBy) {
        self.take_ticket(holder);
    }

    /// Notes that the latest packet of one holder has moved to another, which held none before it.
    pub fn transfer(&mut self, from: HeldBy, to: HeldBy) {
        let tickets = &mut self.tickets_of(from).tickets;
        let Some((ticket, count)) = tickets.pop_back() else { return };
        if count > 1 {
            tickets.push_back((ticket, count - 1));
        }
        self.tickets_of(to).tickets.push_front((ticket, 1));
    }

    /// Lets all packets of `first` leave before any that `second` holds.
    pub fn put_before(&mut self, first: HeldBy, second: HeldBy) {
        let Some(mut limit) = self.tickets_of(second).oldest() else { return };
        limit.serial = limit.serial.saturating_sub(1);
        let own = self.tickets_of(first);
        own.last_used = own.last_used.min(limit);
        own.tickets.iter_mut().for_each(|(ticket, _)| *ticket = limit.min(*ticket));
        for packet in self.waiting.iter_mut().filter(|packet| packet.holder == first) {
            packet.ticket = packet.ticket.min(limit);
        }
        self.waiting.make_contiguous().sort_by_key(|packet| packet.ticket);
    }

    /// Sends the packet that has just come, as soon as all earlier ones have left.
    #[inline]
    pub fn forward(&mut self, holder: HeldBy, packet: Packet, now: Nanos, outlet: Outlet) {
        if self.is_alone(holder) {
            return (outlet.out)(Event::Forward);
        }
        self.hold(holder);
        let ticket = self.take_ticket(holder);
        self.send((ticket, holder), Origin::Arrived, packet, now, Event::Forward, outlet);
    }

    /// The same for a packet that was held.
    #[inline]
    pub fn release(&mut self, holder: HeldBy, packet: Packet, arrived: Nanos, outlet: Outlet) {
        let event = Event::Release { packet, arrived };
        if self.in_row > 0 && holder == self.latest_holder {
            self.in_row -= 1;
            self.outstanding -= 1;
            return (outlet.out)(event);
        }
        let ticket = self.take_ticket(holder);
        self.send((ticket, holder), Origin::Arrived, packet, arrived, event, outlet);
    }

    /// The same for a rebuilt packet. It has no ticket, and goes with its holder's next packet.
    pub fn release_repaired(&mut self, holder: HeldBy, event: Event, now: Nanos, outlet: Outlet) {
        let Event::Repaired { packet, distance, delay } = event else { return };
        if self.is_alone(holder) {
            return (outlet.out)(event);
        }
        let own = self.tickets_of(holder);
        let ticket = own.oldest().unwrap_or(own.last_used);
        let origin = Origin::Repaired { distance, delay };
        self.send((ticket, holder), origin, packet, now, event, outlet);
    }

    /// Keeps a copy that has just come in its place, until [`Self::drop_copies`] or the latency.
    pub fn keep_copy(&mut self, holder: HeldBy, packet: Packet, now: Nanos, outlet: Outlet) {
        self.hold(HeldBy::Nobody);
        let ticket = self.take_ticket(HeldBy::Nobody);
        self.wait((ticket, holder), Origin::Copy, packet, now, Event::Forward, outlet);
    }

    /// Drops the copies of a run that has proved to be RTP.
    pub fn drop_copies(&mut self, holder: HeldBy, outlet: Outlet) {
        let is_copy = |own: &WaitingPacket| (own.holder, own.origin) == (holder, Origin::Copy);
        while let Some(copy) =
            self.waiting.iter().position(is_copy).and_then(|at| self.waiting.remove(at))
        {
            self.outstanding -= 1;
            outlet.counters.duplicates += 1;
            copy.column.recycle(outlet.pool);
        }
    }

    #[inline]
    fn is_due(&self, ticket: Ticket) -> bool {
        ticket.turn <= self.allowed_turn
            && self.holders.iter().all(|own| own.oldest().is_none_or(|oldest| ticket <= oldest))
    }

    fn send(
        &mut self,
        place: (Ticket, HeldBy),
        origin: Origin,
        packet: Packet,
        since: Nanos,
        event: Event,
        mut outlet: Outlet,
    ) {
        let (ticket, _) = place;
        self.send_due(Some(ticket), &mut outlet);
        if self.is_due(ticket) && self.waiting.front().is_none_or(|first| ticket < first.ticket) {
            (outlet.out)(event);
        } else {
            self.wait(place, origin, packet, since, event, outlet);
        }
    }

    fn wait(
        &mut self,
        (ticket, holder): (Ticket, HeldBy),
        origin: Origin,
        packet: Packet,
        since: Nanos,
        event: Event,
        mut outlet: Outlet,
    ) {
        let at = self.waiting.partition_point(|other| other.ticket <= ticket);
        let Some(column) = Column::media(packet, 0, outlet.pool, Quota::Full) else {
            // With no memory to wait in, it is better early than dropped.
            (0..at).for_each(|_| self.send_first(&mut outlet));
            outlet.counters.received += u64::from(origin == Origin::Copy);
            return (outlet.out)(event);
        };
        self.waiting_since =
            if self.waiting.is_empty() { since } else { self.waiting_since.min(since) };
        self.outstanding += 1;
        self.waiting.insert(at, WaitingPacket { ticket, holder, origin, since, column });
    }

    /// Sends the waiting packets that are due, up to the `last` ticket.
    #[inline]
    fn send_due(&mut self, last: Option<Ticket>, outlet: &mut Outlet) {
        while let Some(first) = self.waiting.front()
            && first.origin != Origin::Copy
            && last.is_none_or(|last| first.ticket <= last)
            && self.is_due(first.ticket)
        {
            self.send_first(outlet);
        }
    }

    fn send_first(&mut self, outlet: &mut Outlet) {
        let Some(WaitingPacket { origin, since, column, .. }) = self.waiting.pop_front() else {
            return;
        };
        self.outstanding -= 1;
        outlet.counters.received += u64::from(origin == Origin::Copy);
        let packet = column.packet();
        (outlet.out)(match origin {
            Origin::Repaired { distance, delay } => Event::Repaired { packet, distance, delay },
            Origin::Arrived | Origin::Copy => Event::Release { packet, arrived: since },
        });
        column.recycle(outlet.pool);
    }

    /// Sends what is due, and says when a packet will next have waited for the latency.
    #[inline]
    pub fn poll(&mut self, now: Nanos, latency: Nanos, mut outlet: Outlet) -> Nanos {
        if self.waiting.is_empty() {
            return NEVER;
        }
        if now >= self.waiting_since + latency {
            let last = self.waiting.iter().rposition(|packet| now >= packet.since + latency);
            (0..last.map_or(0, |at| at + 1)).for_each(|_| self.send_first(&mut outlet));
            self.waiting_since = self.waiting.iter().fold(now, |min, own| min.min(own.since));
        }
        self.send_due(None, &mut outlet);
        if self.waiting.is_empty() { NEVER } else { self.waiting_since + latency }
    }

    /// Sends all that waits, after the holders have let go of everything.
    pub fn flush(&mut self, mut outlet: Outlet) {
        debug_assert!(self.in_row == 0 && self.holders.iter().all(|own| own.tickets.is_empty()));
        while !self.waiting.is_empty() {
            self.send_first(&mut outlet);
        }
    }

    /// Sets the turn of the packets that come from now on, and the last turn that may leave.
    pub fn set_turns(&mut self, turn: Option<u64>, allowed: Option<u64>) {
        self.list_row();
        self.outstanding -= usize::from(self.latest.turn > self.allowed_turn);
        self.latest.turn = turn.unwrap_or(0).max(self.latest.turn);
        self.allowed_turn = allowed.unwrap_or(0).max(self.allowed_turn);
        self.outstanding += usize::from(self.latest.turn > self.allowed_turn);
    }

    /// The turn of the oldest packet that is held or waits.
    pub fn oldest_turn(&self) -> Option<u64> {
        let held = self.holders.iter().filter_map(HeldTickets::oldest);
        let held = held.chain((self.in_row > 0).then_some(self.latest));
        Some(held.chain(self.waiting.front().map(|first| first.ticket)).min()?.turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::fixture::Fixture;

    const A: HeldBy = HeldBy::Run(1);
    const B: HeldBy = HeldBy::Run(2);

    #[test]
    fn holders_leave_in_the_order_of_arrival_and_sort_only_their_own() {
        let mut fixture = Fixture::default();
        fixture.at(0, |cx| {
            [A, A].into_iter().for_each(|holder| cx.departures.hold(holder));
            cx.forward(B, Packet::bare(b"B1"));
            cx.departures.hold(A);
            for payload in [b"A3", b"A1", b"A2"] {
                cx.release(A, Packet::bare(payload), 0);
            }
            cx.forward(B, Packet::bare(b"B2"));
        });
        assert_eq!(fixture.sent(), [&b"A3"[..], b"A1", b"B1", b"A2", b"forward"]);
    }

    #[test]
    fn a_copy_leaves_at_the_latency_unless_it_is_dropped() {
        let mut fixture = Fixture::default();
        fixture.at(0, |cx| {
            cx.keep_copy(A, Packet::bare(b"A1"));
            cx.keep_copy(B, Packet::bare(b"B1"));
            cx.forward(A, Packet::bare(b"A2"));
            cx.drop_copies(A);
            cx.now = cx.poll_departures();
            assert_eq!((cx.now, cx.counters.duplicates), (cx.latency(), 1));
            assert_eq!((cx.poll_departures(), cx.pool.in_use()), (NEVER, 0));
        });
        assert_eq!(fixture.sent(), [b"B1", b"A2"]);
    }
}
