//! The calling end of one session, with a server or with a peer.

use std::net::SocketAddr;

use super::{
    HmacKey, Outbox, Query, RepairRole,
    message::{self, MessageHeader, MessageItem, MessageKind, Offer},
};
use crate::{Nanos, SECOND, stats::ControlCounters};

/// Whoever has left calls unanswered for this long is taken for dead.
const TIMEOUT: Nanos = SECOND;

/// Moves an estimate down at once, and up slowly. A long sample usually means that a packet was
/// lost and sent again, not that the path is slow.
pub(super) fn follow(estimate: &mut Nanos, sample: Nanos) {
    *estimate =
        if *estimate == 0 { sample } else { sample.min((15 * *estimate + sample) / 16) }.max(1);
}

#[derive(Debug)]
pub struct Caller {
    address: SocketAddr,
    /// The header of the last call.
    header: MessageHeader,
    /// The counter of the last call that got a reply, and when that reply came.
    replied: u64,
    heard: Nanos,
    /// The time of the first call that wanted a reply and has had none.
    waiting_since: Option<Nanos>,
    /// Whether the last reply said that its call was not obeyed, for lack of a cookie.
    is_challenged: bool,
    /// An estimate of the shortest time from a call to its reply.
    reply_time: Nanos,
}

impl Caller {
    pub fn new(address: SocketAddr, session: u64) -> Self {
        let kind = MessageKind::Call;
        let header =
            MessageHeader { kind, flags: [0; 2], session, counter: 0, time: 0, cookie: [0; _] };
        Self {
            address,
            header,
            replied: 0,
            heard: 0,
            waiting_since: None,
            is_challenged: false,
            reply_time: 0,
        }
    }

    pub fn session(&self) -> u64 {
        self.header.session
    }

    /// Whether the other end answers, or has not yet had the time to.
    pub fn is_alive(&self, now: Nanos) -> bool {
        self.waiting_since.is_none_or(|since| now < since + TIMEOUT)
    }

    /// Whether the other end would act on a request.
    pub fn is_ready(&self, now: Nanos) -> bool {
        self.replied > 0 && self.is_alive(now)
    }

    /// Whether the session has yet to open, and the last call was at least `interval` ago.
    pub fn should_try_again(&self, now: Nanos, interval: Nanos) -> bool {
        let is_opening = self.replied == 0 || self.is_challenged;
        is_opening && self.is_alive(now) && now >= self.header.time + interval
    }

    /// Whether a call is without its reply, or the last reply is older than `interval`.
    pub fn is_in_doubt(&self, now: Nanos, interval: Nanos) -> bool {
        self.is_challenged || self.waiting_since.is_some() || now >= self.heard + interval
    }

    pub fn reply_time(&self) -> Nanos {
        self.reply_time
    }

    /// These two give false if the outbox is full.
    pub fn call(
        &mut self,
        now: Nanos,
        items: &[MessageItem],
        wants_reply: bool,
        key: &HmacKey,
        outbox: &mut Outbox,
    ) -> bool {
        self.header.kind = MessageKind::Call;
        self.send(now, items.as_flattened(), wants_reply, key, outbox)
    }

    pub fn query(
        &mut self,
        now: Nanos,
        query: &Query,
        wants_reply: bool,
        key: &HmacKey,
        outbox: &mut Outbox,
    ) -> bool {
        self.header.kind = MessageKind::Query;
        self.send(now, &query.to_bytes(), wants_reply, key, outbox)
    }

    fn send(
        &mut self,
        now: Nanos,
        body: &[u8],
        wants_reply: bool,
        key: &HmacKey,
        outbox: &mut Outbox,
    ) -> bool {
        self.header.flags =
            [message::TAKES_UNICAST | if wants_reply { 0 } else { message::NO_REPLY }, 0];
        self.header.counter += 1;
        self.header.time = now;
        if wants_reply {
            self.waiting_since.get_or_insert(now);
        }
        self.header.write(body, key, |parts| outbox.send(RepairRole::Client, self.address, parts))
    }

    /// Takes an authentic reply for this session, and gives its offer unless it is stale.
    pub fn receive(
        &mut self,
        now: Nanos,
        reply: &MessageHeader,
        counters: &mut ControlCounters,
    ) -> Option<Offer> {
        if reply.counter == self.replied || reply.counter > self.header.counter {
            counters.replayed += 1;
            return None;
        } else if reply.counter < self.replied || now.wrapping_sub(reply.time) > 2 * SECOND {
            counters.late += 1;
            return None;
        }
        counters.accepted += 1;
        self.replied = reply.counter;
        self.heard = now;
        self.waiting_since = None;
        self.header.cookie = reply.cookie;
        follow(&mut self.reply_time, now - reply.time);
        let (offer, is_challenged) = Offer::read(reply.flags);
        self.is_challenged = is_challenged;
        Some(offer)
    }
}
