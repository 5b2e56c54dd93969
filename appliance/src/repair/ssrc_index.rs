//! Finds a worker's flows by SSRC. The index is rebuilt from time to time, so that no datagram can
//! make the worker search all of its flows.
//!
//! A NACK names only an SSRC and sequence numbers, and many encoders give every channel the same
//! SSRC. A NACK is answered only if its port and its numbers leave one channel, since the answer
//! could otherwise be another channel's packet.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use foldhash::HashMap;

use crate::{
    MICROSECOND, MILLISECOND, Nanos, SECOND,
    frame::{Address, FlowKey},
};

const REFRESH: Nanos = 250 * MILLISECOND;

/// Sequence numbers are remembered in ranges of this many.
const RANGE: usize = 64;

/// Which RTP sequence numbers a flow has carried lately. Its worker writes this, and all read it.
#[derive(Debug)]
pub struct RecentNumbers {
    /// For each range of numbers, the time until which one of its packets may be in the cache.
    held_until: Box<[AtomicU64]>,
}

impl Default for RecentNumbers {
    fn default() -> Self {
        Self { held_until: (0..(1 << 16) / RANGE).map(|_| AtomicU64::new(0)).collect() }
    }
}

impl RecentNumbers {
    #[inline]
    pub fn note(&self, sequence: u16, held_until: Nanos) {
        self.held_until[usize::from(sequence) / RANGE].store(held_until, Relaxed);
    }

    fn contains(&self, now: Nanos, sequence: u16) -> bool {
        now < self.held_until[usize::from(sequence) / RANGE].load(Relaxed)
    }
}

/// A channel that sends RTP with some SSRC.
#[derive(Debug, Clone)]
pub struct SsrcUser {
    channel: (Address, u16),
    nack_port: Option<u16>,
    numbers: Arc<RecentNumbers>,
    seen: Nanos,
}

/// The users of each SSRC, shared by all workers.
pub type SsrcRegistry = Arc<Mutex<HashMap<u32, Vec<SsrcUser>>>>;

/// One of a flow's streams.
pub struct IndexedStream<'a> {
    /// The flow's index in its table.
    pub flow: usize,
    pub key: &'a FlowKey,
    pub parity_ssrc: Option<u32>,
    /// The SSRC and the numbers of its media, if NACKs for that are answered.
    pub media: Option<(u32, &'a Arc<RecentNumbers>)>,
    pub nack_port: Option<u16>,
}

/// The channel that a NACK is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NackTarget {
    /// This worker's flow with this index.
    Flow(usize),
    /// A channel of another worker, or one that the box does not carry.
    Elsewhere,
    /// The SSRC is known, but no channel has had these numbers lately.
    Expired,
    Ambiguous,
}

#[derive(Debug, Default)]
pub struct SsrcIndex {
    /// The SSRCs of parity in order, each with its flow's index in the table.
    parity: Vec<(u32, usize)>,
    /// The SSRCs of this worker's media in order, each with every channel that uses it. A channel
    /// of another worker has no index.
    media: Vec<(u32, SsrcUser, Option<usize>)>,
    refreshed: Nanos,
}

impl SsrcIndex {
    /// Whether to rebuild the index. That happens sooner after a lookup has `missed`, but never so
    /// often that it takes much of the worker's time.
    #[inline]
    pub fn is_due(&self, now: Nanos, missed: bool) -> bool {
        let streams = self.parity.len().max(self.media.len());
        let soon = MILLISECOND + 20 * MICROSECOND * streams as Nanos;
        now >= self.refreshed + if missed { soon.min(REFRESH) } else { REFRESH }
    }

    /// Rebuilds the index. A worker never waits, so this does nothing if another has the registry
    /// locked.
    pub fn refresh<'a>(
        &mut self,
        now: Nanos,
        streams: impl Iterator<Item = IndexedStream<'a>>,
        registry: &SsrcRegistry,
    ) {
        let Ok(mut registry) = registry.try_lock() else { return };
        self.parity.clear();
        self.media.clear();
        for IndexedStream { flow, key, parity_ssrc, media, nack_port } in streams {
            self.parity.extend(parity_ssrc.map(|ssrc| (ssrc, flow)));
            let Some((ssrc, numbers)) = media else { continue };
            let channel = (key.destination, key.port);
            let user = SsrcUser { channel, nack_port, numbers: numbers.clone(), seen: now };
            self.media.push((ssrc, user, Some(flow)));
        }
        self.parity.sort_unstable();
        self.sort_media();
        for own in self.media.chunk_by(|a, b| a.0 == b.0) {
            let users = registry.entry(own[0].0).or_default();
            let is_own = |user: &SsrcUser| own.binary_search_by_key(&user.channel, |o| o.1.channel);
            users.retain(|user| is_own(user).is_err());
            users.extend(own.iter().map(|(_, user, _)| user.clone()));
        }
        registry.retain(|_, users| {
            users.retain(|user| now < user.seen + SECOND);
            !users.is_empty()
        });
        for at in 0..self.media.len() {
            let ssrc = self.media[at].0;
            if at == 0 || self.media[at - 1].0 != ssrc {
                self.media.extend(registry[&ssrc].iter().map(|user| (ssrc, user.clone(), None)));
            }
        }
        self.sort_media();
        self.refreshed = now;
    }

    /// Leaves one entry for each SSRC and channel: this worker's own, if it has one.
    fn sort_media(&mut self) {
        self.media.sort_unstable_by_key(|(ssrc, user, flow)| {
            (*ssrc, user.channel, flow.is_none(), *flow)
        });
        self.media.dedup_by_key(|(ssrc, user, _)| (*ssrc, user.channel));
    }

    /// The flows whose parity has this SSRC. There can be several: one stream that is sent to two
    /// groups has the same parity on both.
    pub fn flows_with_parity(&self, ssrc: u32) -> impl Iterator<Item = usize> {
        let from = self.parity.partition_point(|entry| entry.0 < ssrc);
        self.parity[from..].iter().take_while(move |entry| entry.0 == ssrc).map(|entry| entry.1)
    }

    /// Finds the channel for a NACK, which may have come to a `--nack-port`. Where several channels
    /// have the SSRC, just one must have had all of the `numbers` that any of them has had.
    pub fn nack_target(
        &self,
        now: Nanos,
        (ssrc, nack_port): (u32, Option<u16>),
        numbers: impl Iterator<Item = u16>,
    ) -> NackTarget {
        let from = self.media.partition_point(|entry| entry.0 < ssrc);
        let users = self.media[from..].iter().take_while(|entry| entry.0 == ssrc);
        let users = users.filter(|entry| nack_port.is_none() || entry.1.nack_port == nack_port);
        let target = |flow: Option<usize>| flow.map_or(NackTarget::Elsewhere, NackTarget::Flow);
        if users.clone().nth(1).is_none() {
            return target(users.clone().next().and_then(|entry| entry.2));
        }
        // Each candidate has had every number so far that any channel has had.
        let mut candidates: Vec<_> = users.clone().collect();
        let mut has_match = false;
        let mut last_range = None;
        for number in numbers {
            let range = Some(usize::from(number) / RANGE);
            let is_new = std::mem::replace(&mut last_range, range) != range;
            if is_new && users.clone().any(|entry| entry.1.numbers.contains(now, number)) {
                has_match = true;
                candidates.retain(|entry| entry.1.numbers.contains(now, number));
            }
        }
        match candidates[..] {
            _ if !has_match => NackTarget::Expired,
            [only] => target(only.2),
            _ => NackTarget::Ambiguous,
        }
    }
}
