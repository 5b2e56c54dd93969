//! The client's end of the protocol: one session with a server, for all of a worker's flows. The
//! client sends calls, and the server sends a reply to each.

use std::net::SocketAddr;

use super::{
    HmacKey, Outbox, RepairRole,
    message::{MAX_ITEMS, MessageError, MessageHeader, MessageItem, MessageKind},
};
use crate::{MILLISECOND, Nanos, SECOND, stats::ControlCounters};

/// A server that has left calls unanswered for this long is taken for dead.
const SERVER_TIMEOUT: Nanos = SECOND;

#[derive(Debug, Clone)]
pub struct ClientConfig {
    pub server: SocketAddr,
    pub key: HmacKey,
    /// A random number, which tells this client from all others and from its own earlier runs.
    pub session: u64,
}

pub struct RepairClient {
    server: SocketAddr,
    key: HmacKey,
    /// The header of the last call.
    header: MessageHeader,
    items: Vec<MessageItem>,
    /// The counter of the last call that got a reply, and the time of the first that has not.
    replied: u64,
    waiting_since: Option<Nanos>,
    /// An estimate of the shortest time from a call to its reply.
    reply_time: Nanos,
    /// An estimate of the shortest time from a request to its parity, which takes the media's path.
    answer_time: Nanos,
}

/// Moves an estimate down at once, and up slowly. A long sample usually means that a packet was
/// lost and sent again, not that the path is slow.
fn follow(estimate: &mut Nanos, sample: Nanos) {
    *estimate =
        if *estimate == 0 { sample } else { sample.min((15 * *estimate + sample) / 16) }.max(1);
}

impl RepairClient {
    pub fn new(ClientConfig { server, key, session }: ClientConfig) -> Self {
        let kind = MessageKind::Call;
        let header = MessageHeader { kind, session, counter: 0, time: 0, cookie: [0; _] };
        Self {
            server,
            key,
            header,
            items: Vec::new(),
            replied: 0,
            waiting_since: None,
            reply_time: 0,
            answer_time: 0,
        }
    }

    /// Whether the server answers, or has not yet had the time to.
    pub fn is_server_alive(&self, now: Nanos) -> bool {
        self.waiting_since.is_none_or(|since| now < since + SERVER_TIMEOUT)
    }

    /// Whether the session is open, so that the server would act on a request.
    pub fn is_ready(&self, now: Nanos) -> bool {
        self.replied > 0 && self.is_server_alive(now)
    }

    /// Whether the first reply is overdue, so that it is time to call again.
    pub fn awaits_first_reply(&self, now: Nanos) -> bool {
        self.replied == 0 && self.is_server_alive(now) && now >= self.header.time + 20 * MILLISECOND
    }

    pub fn reply_time(&self) -> Nanos {
        self.reply_time
    }

    pub fn round_trip(&self) -> Nanos {
        self.reply_time.max(self.answer_time)
    }

    pub fn note_answer(&mut self, delay: Nanos) {
        follow(&mut self.answer_time, delay);
    }

    pub fn push(&mut self, item: MessageItem) {
        self.items.push(item);
    }

    #[inline]
    pub fn flush(&mut self, now: Nanos, outbox: &mut Outbox, counters: &mut ControlCounters) {
        for items in self.items.chunks(MAX_ITEMS) {
            self.header.counter += 1;
            self.header.time = now;
            let sent = self.header.write(items, &self.key, |parts| {
                outbox.send(RepairRole::Client, self.server, parts)
            });
            counters.over_limit += u64::from(!sent);
            self.waiting_since.get_or_insert(now);
        }
        self.items.clear();
    }

    pub fn receive(&mut self, now: Nanos, bytes: &[u8], counters: &mut ControlCounters) {
        match MessageHeader::read(bytes, MessageKind::Reply, &self.key) {
            Err(MessageError::Malformed) => counters.malformed += 1,
            Err(MessageError::Unauthenticated) => counters.unauthenticated += 1,
            Ok((reply, _)) if reply.session != self.header.session => counters.replayed += 1,
            Ok((reply, _))
                if reply.counter <= self.replied || now.wrapping_sub(reply.time) > 2 * SECOND =>
            {
                counters.late += 1;
            }
            Ok((reply, _)) => {
                counters.accepted += 1;
                self.replied = reply.counter;
                self.waiting_since = None;
                self.header.cookie = reply.cookie;
                follow(&mut self.reply_time, now - reply.time);
            }
        }
    }
}
