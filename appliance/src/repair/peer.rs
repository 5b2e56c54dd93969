//! What a client has only if it is a peer: its neighbours, the sessions that they open with it, and
//! the pushes that it takes from the server.

use std::{collections::VecDeque, net::SocketAddr};

use foldhash::HashSet;

use super::{
    CallBody, ClientConfig, HmacKey, Outbox, Query, Remote, RepairRole,
    message::{AnswerMode, Offer},
    neighbours::Neighbourhood,
    reliability::Reliability,
    sessions::{SessionConfig, SessionTable},
    unicast::{self, Push},
};
use crate::{MILLISECOND, Nanos, SECOND, stats::ControlCounters};

const MAX_SESSIONS: usize = 4096;

/// A push is fresh for this long after the call whose clock it repeats. It is remembered for as
/// long, so it cannot be used twice.
const PUSH_LIFE: Nanos = 5 * SECOND;
const MAX_PUSHES: usize = 1 << 16;

#[derive(Debug, Clone, Copy)]
pub struct PeerConfig {
    pub listen: SocketAddr,
    /// The share of a flow's packets that it may send to all requesters together.
    pub upload: f64,
    /// Whether it asks for combinations. The paper compares those with copies.
    pub is_coded: bool,
    /// Whether it asks again, and asks the server, when peers fail. In the paper it does not.
    pub falls_back: bool,
}

pub struct PeerState {
    config: PeerConfig,
    /// Every worker sees every call, so only the first one counts them.
    counts_calls: bool,
    sessions: SessionTable,
    neighbourhood: Neighbourhood,
    /// How well queries through the server have done. Behind some NATs they all fail.
    referrals: Reliability,
    /// The fingerprints of recent pushes, and the same in the order in which they came.
    pushes: HashSet<u64>,
    push_times: VecDeque<(Nanos, u64)>,
}

impl PeerState {
    pub(super) fn new(client: &ClientConfig) -> Option<Self> {
        let config = client.peer?;
        let sessions = SessionTable::new(SessionConfig {
            role: RepairRole::Client,
            key: client.key.clone(),
            secret: client.secret.clone(),
            max_sessions: MAX_SESSIONS,
            offer: Offer { mode: AnswerMode::Unicast, ..Offer::default() },
            replies: client.worker == 0,
        });
        Some(Self {
            config,
            counts_calls: client.worker == 0,
            sessions,
            neighbourhood: Neighbourhood::default(),
            referrals: Reliability::default(),
            pushes: HashSet::default(),
            push_times: VecDeque::new(),
        })
    }

    pub fn config(&self) -> &PeerConfig {
        &self.config
    }

    /// How many neighbours it knows that watch a stream.
    pub fn neighbours_known(&self, stream: u32) -> usize {
        self.neighbourhood.known(stream)
    }

    pub(super) fn neighbourhood(&self) -> &Neighbourhood {
        &self.neighbourhood
    }

    pub(super) fn neighbourhood_mut(&mut self) -> &mut Neighbourhood {
        &mut self.neighbourhood
    }

    pub(super) fn referrals(&self) -> &Reliability {
        &self.referrals
    }

    pub(super) fn referrals_mut(&mut self) -> &mut Reliability {
        &mut self.referrals
    }

    /// See [`SessionTable::receive`].
    pub(super) fn call<'a>(
        &mut self,
        now: Nanos,
        from: Remote,
        bytes: &'a [u8],
        outbox: &mut Outbox,
        counters: &mut ControlCounters,
    ) -> Option<CallBody<'a>> {
        let uncounted = &mut ControlCounters::default();
        let counters = if self.counts_calls { counters } else { uncounted };
        self.sessions.receive(now, from, bytes, outbox, counters).map(|(_, body)| body)
    }

    /// Takes a push in this session with the server. Gives the requester and the query of a referral.
    pub(super) fn push(
        &mut self,
        now: Nanos,
        bytes: &[u8],
        (session, key): (u64, &HmacKey),
        watches: impl Fn(u32) -> bool,
        counters: &mut ControlCounters,
    ) -> Option<(SocketAddr, Query)> {
        let (push, echo) =
            Push::read(bytes, session, key).map_err(|error| error.count(counters)).ok()?;
        while let Some((_, old)) = self.push_times.pop_front_if(|(time, _)| now > *time + PUSH_LIFE)
        {
            self.pushes.remove(&old);
        }
        let age = Nanos::from(unicast::echo_of(now).wrapping_sub(echo)) * MILLISECOND;
        let fingerprint = unicast::fingerprint(bytes);
        if age >= PUSH_LIFE || self.pushes.contains(&fingerprint) {
            counters.replayed += 1;
            return None;
        } else if self.pushes.len() == MAX_PUSHES {
            counters.over_limit += 1;
            return None;
        }
        counters.accepted += 1;
        self.pushes.insert(fingerprint);
        self.push_times.push_back((now, fingerprint));
        match push {
            Push::Referral { requester, query } => return Some((requester, query)),
            Push::Table { stream, version, neighbours } if watches(stream) => {
                self.neighbourhood.set_table(stream, version, neighbours);
            }
            Push::Table { .. } => {}
        }
        None
    }
}
