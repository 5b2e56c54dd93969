//! What a run measures. It goes by the frames and datagrams in the network, and not by the stages'
//! own counters.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use super::audience::LATENCY;
use crate::{
    MILLISECOND, Nanos, SECOND,
    driver::sim::{AccessObserver, DATAGRAM_HEADERS, RepairDatagram, SERVER_ADDRESS, line_at},
    repair::unicast::{Addressed, is_query},
    tools::lab::traffic,
};

/// A viewer's losses count from this long after it has joined until this long before it departs.
const SETTLING: Nanos = SECOND;
const LAST_CHANCE: Nanos = LATENCY + 100 * MILLISECOND;

/// Sums over the measured time. Bytes include IP and UDP headers.
#[derive(Debug, Clone, Default)]
pub struct Outcome {
    /// Media packets that were sent to viewers, those that the lines lost, and those left lost.
    pub packets: u64,
    pub dropped: u64,
    pub left_lost: u64,
    /// Bursts that lost media, and those that were not wholly repaired.
    pub bursts: u64,
    pub failed_bursts: u64,
    pub server_repair_bytes: u64,
    pub server_control_bytes: u64,
    pub server_datagrams_out: u64,
    /// What all viewers sent, and the most that one of them did.
    pub peer_repair_bytes: u64,
    pub peer_control_bytes: u64,
    pub most_from_one_peer: u64,
    /// Queries and referrals that went to peers, and those of them whose peer had departed.
    pub peer_queries: u64,
    pub to_departed: u64,
    /// The server's time for each query, and for each other datagram.
    pub query_times: Vec<Duration>,
    pub call_times: Vec<Duration>,
}

impl Outcome {
    pub fn add(&mut self, other: &Self) {
        self.packets += other.packets;
        self.dropped += other.dropped;
        self.left_lost += other.left_lost;
        self.bursts += other.bursts;
        self.failed_bursts += other.failed_bursts;
        self.server_repair_bytes += other.server_repair_bytes;
        self.server_control_bytes += other.server_control_bytes;
        self.server_datagrams_out += other.server_datagrams_out;
        self.peer_repair_bytes += other.peer_repair_bytes;
        self.peer_control_bytes += other.peer_control_bytes;
        self.most_from_one_peer = self.most_from_one_peer.max(other.most_from_one_peer);
        self.peer_queries += other.peer_queries;
        self.to_departed += other.to_departed;
        self.query_times.extend(&other.query_times);
        self.call_times.extend(&other.call_times);
    }

    pub fn server_bytes(&self) -> u64 {
        self.server_repair_bytes + self.server_control_bytes
    }

    /// The paper's P(E_F). `None` if no burst lost any media.
    pub fn failure_rate(&self) -> Option<f64> {
        (self.bursts > 0).then(|| self.failed_bursts as f64 / self.bursts as f64)
    }

    pub fn residual_loss(&self) -> Option<f64> {
        (self.packets > 0).then(|| self.left_lost as f64 / self.packets as f64)
    }
}

#[derive(Default)]
struct LineTally {
    watching_since: Option<Nanos>,
    /// For each burst by its start, the packets that it lost and those of them still missing.
    bursts: BTreeMap<Nanos, (u64, u64)>,
    /// The burst of each missing packet, by the packet's number.
    missing: BTreeMap<u32, Nanos>,
    /// For how long its losses have counted, up to when it last departed.
    counted: Nanos,
    sent_bytes: u64,
}

pub struct Tally {
    measured: Range<Nanos>,
    lines: Vec<LineTally>,
    outcome: Outcome,
}

/// The number of a media packet, which the lab's traffic has as its timestamp.
fn media_number(frame: &[u8]) -> Option<u32> {
    let (head, payload) = frame.split_at_checked(traffic::HEAD)?;
    let is_media = head[36..38] == traffic::CHANNEL.port().to_be_bytes();
    Some(u32::from_be_bytes(*payload.get(4..)?.first_chunk()?)).filter(|_| is_media)
}

impl Tally {
    pub fn new(lines: usize, measured: Range<Nanos>) -> Self {
        Self {
            measured,
            lines: (0..lines).map(|_| LineTally::default()).collect(),
            outcome: Outcome::default(),
        }
    }

    pub fn set_watching(&mut self, now: Nanos, line: usize, is_watching: bool) {
        let line = &mut self.lines[line];
        if let Some(since) = std::mem::replace(&mut line.watching_since, is_watching.then_some(now))
        {
            let end = now.saturating_sub(LAST_CHANCE).min(self.measured.end);
            line.counted += end.saturating_sub((since + SETTLING).max(self.measured.start));
            line.bursts.retain(|&start, _| start < end);
            line.missing.clear();
        }
    }

    /// `interval` is the time between a programme's packets.
    pub fn finish(mut self, interval: Nanos) -> Outcome {
        (0..self.lines.len()).for_each(|line| self.set_watching(Nanos::MAX, line, false));
        let mut outcome = self.outcome;
        for line in &self.lines {
            outcome.packets += line.counted / interval;
            outcome.most_from_one_peer = outcome.most_from_one_peer.max(line.sent_bytes);
            for &(dropped, missing) in line.bursts.values() {
                outcome.bursts += 1;
                outcome.failed_bursts += u64::from(missing > 0);
                outcome.dropped += dropped;
                outcome.left_lost += missing;
            }
        }
        outcome
    }
}

impl AccessObserver for Tally {
    fn delivered(&mut self, line: usize, _: Nanos, frame: &[u8]) {
        let LineTally { missing, bursts, .. } = &mut self.lines[line];
        let burst = media_number(frame).and_then(|number| missing.remove(&number));
        if let Some((_, missing)) = burst.and_then(|burst| bursts.get_mut(&burst)) {
            *missing -= 1;
        }
    }

    fn lost(&mut self, line: usize, burst: Nanos, frame: &[u8]) {
        let line = &mut self.lines[line];
        let counts = self.measured.contains(&burst)
            && line.watching_since.is_some_and(|since| burst >= since + SETTLING);
        if let Some(number) = media_number(frame).filter(|_| counts) {
            let (dropped, missing) = line.bursts.entry(burst).or_default();
            *dropped += 1;
            *missing += 1;
            line.missing.insert(number, burst);
        }
    }

    fn sent(&mut self, now: Nanos, datagram: &mut RepairDatagram) -> bool {
        if !self.measured.contains(&now) {
            return true;
        }
        let outcome = &mut self.outcome;
        let size = (datagram.bytes.len() + DATAGRAM_HEADERS) as u64;
        let is_repair = matches!(Addressed::peek(&datagram.bytes), Addressed::Answer(_));
        *match (datagram.from == SERVER_ADDRESS, is_repair) {
            (true, true) => &mut outcome.server_repair_bytes,
            (true, false) => &mut outcome.server_control_bytes,
            (false, true) => &mut outcome.peer_repair_bytes,
            (false, false) => &mut outcome.peer_control_bytes,
        } += size;
        match line_at(datagram.from) {
            Some(line) => self.lines[line].sent_bytes += size,
            None => outcome.server_datagrams_out += 1,
        }
        if let Some(line) = line_at(datagram.to).filter(|_| is_query(&datagram.bytes)) {
            outcome.peer_queries += 1;
            outcome.to_departed += u64::from(self.lines[line].watching_since.is_none());
        }
        true
    }

    fn served(&mut self, now: Nanos, datagram: &RepairDatagram, time: Duration) {
        if self.measured.contains(&now) {
            let Outcome { query_times, call_times, .. } = &mut self.outcome;
            if is_query(&datagram.bytes) { query_times } else { call_times }.push(time);
        }
    }
}
