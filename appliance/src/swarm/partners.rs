//! The peers that a node pulls from.
//!
//! Stream ids only say where to look: two transmitters can have the same ids, and even the same
//! PCRs. A peer becomes a *partner* by showing that it holds payloads which this node has received.
//! It stops being one when it no longer does, falls silent, or has other bytes in the same places.
//!
//! Invariant: no partner is barred, and there are at most [`MAX_PARTNERS`].

use std::{collections::BTreeMap, net::SocketAddr};

use crate::{MILLISECOND, Nanos, SECOND};

const MAX_PARTNERS: usize = 16;

/// A node with fewer partners than this looks for more at every check.
const ENOUGH: usize = 12;

/// With fewer than this, it also tries the nearest few of the peers whose stream ids differ.
const FEW: usize = 3;
const NEAREST_OTHERS: usize = 16;

/// How many peers are tried at once, and how often one is tried when there are enough partners.
const PROBES: usize = 4;
const RENEWAL: Nanos = 10 * SECOND;

/// A partner is dropped after so many checks in a row that it fails, or so long with no answer.
const MAX_FAILURES: u8 = 4;
const SILENCE: Nanos = 2 * SECOND;

/// A peer is tried again after the first of these times, which doubles up to the second.
const RETRY: [Nanos; 2] = [125 * MILLISECOND, 30 * SECOND];

/// A peer is barred for this long once it has had so many conflicts, none older than that.
const BAR: Nanos = 60 * SECOND;
const MAX_CONFLICTS: usize = 3;

const MAX_RECORDS: usize = 4096;

struct Partner {
    address: SocketAddr,
    failures: u8,
    /// When it was first asked something since it last answered.
    asked: Option<Nanos>,
}

/// What has come of trying a peer.
#[derive(Default)]
struct PeerRecord {
    tries: u32,
    next_try: Nanos,
    conflicts: usize,
    conflicts_expire: Nanos,
}

impl PeerRecord {
    fn is_barred(&self, now: Nanos) -> bool {
        self.conflicts >= MAX_CONFLICTS && now < self.conflicts_expire
    }
}

#[derive(Default)]
pub struct PartnerList {
    partners: Vec<Partner>,
    records: BTreeMap<SocketAddr, PeerRecord>,
    next_renewal: Nanos,
}

impl PartnerList {
    pub fn count(&self) -> usize {
        self.partners.len()
    }

    pub fn contains(&self, address: SocketAddr) -> bool {
        self.partners.iter().any(|partner| partner.address == address)
    }

    /// Whether a peer has been tried several times, and has not shown the same stream.
    pub fn is_stranger(&self, now: Nanos, address: SocketAddr) -> bool {
        self.records.get(&address).is_some_and(|record| record.tries > 2 || record.is_barred(now))
    }

    /// The partner whose turn it is, passing over any that has owed an answer for longer than
    /// `patience`. Moves `turn` on, so that the next call gives another.
    pub fn choose(&self, now: Nanos, turn: &mut u32, patience: Nanos) -> Option<SocketAddr> {
        let count = self.partners.len();
        let nth = |step: usize| &self.partners[(*turn as usize + step) % count];
        let is_prompt = |&step: &usize| nth(step).asked.is_none_or(|asked| now <= asked + patience);
        let step = (0..count).find(is_prompt).or((count > 0).then_some(0))?;
        let address = nth(step).address;
        *turn = turn.wrapping_add(step as u32 + 1);
        Some(address)
    }

    fn partner(&mut self, address: SocketAddr) -> Option<&mut Partner> {
        self.partners.iter_mut().find(|partner| partner.address == address)
    }

    pub fn note_question(&mut self, now: Nanos, address: SocketAddr) {
        if let Some(partner) = self.partner(address) {
            partner.asked.get_or_insert(now);
        }
    }

    pub fn note_message(&mut self, address: SocketAddr) {
        if let Some(partner) = self.partner(address) {
            partner.asked = None;
        }
    }

    /// Notes that a peer holds this node's payloads. If `may_replace`, it becomes a partner even
    /// when there is no room, in the place of the one that has been there longest.
    pub fn confirm(&mut self, now: Nanos, address: SocketAddr, may_replace: bool) {
        if let Some(record) = self.records.get_mut(&address) {
            record.tries = 0;
            if record.is_barred(now) {
                return;
            }
        }
        if let Some(partner) = self.partner(address) {
            return partner.failures = 0;
        }
        if self.partners.len() == MAX_PARTNERS && may_replace {
            self.partners.remove(0);
        }
        if self.partners.len() < MAX_PARTNERS {
            self.partners.push(Partner { address, failures: 0, asked: None });
        }
    }

    /// Notes a check in which a peer did not show the same stream.
    pub fn note_failure(&mut self, address: SocketAddr) {
        if let Some(partner) = self.partner(address) {
            partner.failures += 1;
        }
        self.partners.retain(|partner| partner.failures < MAX_FAILURES);
    }

    /// Notes that a peer has had other bytes than this node in so many places.
    pub fn note_conflicts(&mut self, now: Nanos, address: SocketAddr, conflicts: usize) {
        let record = self.records.entry(address).or_default();
        record.conflicts =
            conflicts + if now < record.conflicts_expire { record.conflicts } else { 0 };
        record.conflicts_expire = now + BAR;
        if record.is_barred(now) {
            self.partners.retain(|partner| partner.address != address);
        }
    }

    /// Forgets what is known of one peer's stream, or of all, because that or this node's has changed.
    pub fn forget(&mut self, address: Option<SocketAddr>) {
        self.records.retain(|&known, _| address.is_some_and(|address| address != known));
    }

    pub fn drop_silent(&mut self, now: Nanos) {
        self.partners.retain(|partner| partner.asked.is_none_or(|asked| now < asked + SILENCE));
    }

    /// Picks the peers to try from T-MAN's view, in which each has whether its stream id is the same.
    pub fn probes(
        &mut self,
        now: Nanos,
        nearest: impl Iterator<Item = (SocketAddr, bool)>,
    ) -> Vec<SocketAddr> {
        let count = match self.partners.len() {
            ..ENOUGH => PROBES,
            _ if now >= self.next_renewal => 1,
            _ => return Vec::new(),
        };
        self.next_renewal = now + RENEWAL;
        let is_stale =
            |record: &PeerRecord| now > (record.next_try + RETRY[1]).max(record.conflicts_expire);
        self.records.retain(|_, record| !is_stale(record));
        let is_due = |address: SocketAddr| match self.records.get(&address) {
            Some(record) => now >= record.next_try && !record.is_barred(now),
            None => self.records.len() < MAX_RECORDS,
        };
        let (same, others): (Vec<_>, Vec<_>) = nearest.partition(|&(_, is_same)| is_same);
        let others = others.into_iter().take(if self.count() < FEW { NEAREST_OTHERS } else { 0 });
        let candidates = same.into_iter().chain(others).map(|(address, _)| address);
        let probes = candidates.filter(|&address| !self.contains(address) && is_due(address));
        let probes: Vec<SocketAddr> = probes.take(count).collect();
        for &address in &probes {
            let record = self.records.entry(address).or_default();
            record.next_try = now + (RETRY[0] << record.tries.min(16)).min(RETRY[1]);
            record.tries += 1;
        }
        probes
    }
}
