//! What the UDP flows of a capture are: media, with its losses, or parity for some media.

use std::{collections::BTreeMap, time::Duration};

use fecwire_codec::{Coverage, Decoder, Event, Output, Parity, Pool, Repair, Scheme};
use foldhash::HashMap;

use super::finding::{DetectedFec, FlowFinding};
use crate::{
    Nanos, SECOND,
    frame::{Address, Datagram, FlowKey, Frame, Tags},
    stage::StageConfig,
    stats::TransportMonitor,
};

/// Lengths of burst that are told apart. Longer ones count as this long.
const MAX_BURST: u64 = 4096;

/// The kinds of parity, in the order of [`FlowTally::parity`].
const SCHEMES: [Scheme; 3] = [Scheme::Fecwire, Scheme::St2022_1, Scheme::OperatorRs];

/// What a parity packet says of itself.
#[derive(Debug, Clone, Copy)]
enum ParityInfo {
    /// The media's port, K, the parity count and the depth.
    Own(u16, (usize, usize, usize)),
    Foreign(Coverage),
}

/// All datagrams to one port.
struct FlowTally {
    packets: u64,
    bytes: u64,
    times: (Nanos, Nanos),
    /// For each scheme: how many packets can be read as its parity, and the header of the largest
    /// block.
    parity: [(u64, Option<ParityInfo>); 3],
    /// The last media sequence number that a parity header named, and the last that an RTP header
    /// had.
    base: u16,
    sequence: u16,
    /// This decoder gets no parity. It is used only to tell loss from reordering and restarts.
    decoder: Decoder,
    bursts: BTreeMap<u64, u64>,
    monitor: TransportMonitor,
    plain: u64,
}

pub struct Survey {
    flows: HashMap<FlowKey, FlowTally>,
    pool: Pool,
    now: Nanos,
    /// Datagrams of flows beyond the limit.
    uncounted: u64,
}

fn count_bursts(bursts: &mut BTreeMap<u64, u64>) -> impl FnMut(Event) {
    |event| {
        if let Event::LossBurst(length) = event {
            *bursts.entry(length.min(MAX_BURST)).or_default() += 1;
        }
    }
}

impl FlowTally {
    fn new(now: Nanos) -> Self {
        let decoder = Decoder::new(
            Repair::default().output(Output::Immediate).latency(Duration::from_millis(100)),
        );
        Self {
            packets: 0,
            bytes: 0,
            times: (now, now),
            parity: Default::default(),
            base: 0,
            sequence: 0,
            decoder,
            bursts: BTreeMap::new(),
            monitor: TransportMonitor::default(),
            plain: 0,
        }
    }

    fn add(&mut self, now: Nanos, Datagram { packet, .. }: Datagram, pool: &mut Pool) {
        self.packets += 1;
        self.bytes += packet.body().len() as u64;
        self.times.1 = now;
        let own = Parity::parse(packet.payload)
            .ok()
            .map(|parity| ParityInfo::Own(parity.media_port(), parity.shape()));
        for (scheme, (count, parity_info)) in SCHEMES.into_iter().zip(&mut self.parity) {
            let new = if scheme == Scheme::Fecwire {
                own
            } else {
                scheme.coverage(packet.payload).map(ParityInfo::Foreign)
            };
            *count += u64::from(new.is_some());
            match (new, *parity_info) {
                (Some(ParityInfo::Own(_, shape)), Some(ParityInfo::Own(_, largest)))
                    if shape.0 < largest.0 => {}
                (Some(ParityInfo::Foreign(coverage)), _) => {
                    *parity_info = new;
                    self.base = coverage.base;
                }
                _ => *parity_info = new.or(*parity_info),
            }
        }
        if own.is_none() {
            self.sequence = packet
                .payload
                .get(2..4)
                .map_or(0, |bytes| u16::from_be_bytes([bytes[0], bytes[1]]));
            self.monitor.observe(now, packet);
            self.decoder.media(now, packet, pool, &mut count_bursts(&mut self.bursts));
            self.plain += u64::from(self.decoder.is_plain());
        }
    }

    /// The scheme and header of its parity, if most of its packets are parity.
    fn parity_info(&self) -> Option<(Scheme, ParityInfo)> {
        SCHEMES.into_iter().zip(self.parity).find_map(|(scheme, (count, parity_info))| {
            Some((scheme, parity_info.filter(|_| 2 * count > self.packets)?))
        })
    }

    fn finding(&self, key: FlowKey) -> FlowFinding {
        let counters = self.decoder.counters();
        let seconds = (self.times.1 - self.times.0) as f64 / SECOND as f64;
        let kind = match self.parity_info() {
            Some(_) => "parity",
            None if 2 * counters.not_media > self.packets => "other",
            None if 2 * self.plain > self.packets => "plain",
            None => "rtp",
        };
        let packets_per_second =
            if seconds > 0.0 { (self.packets - 1) as f64 / seconds } else { 0.0 };
        let lost = (kind == "rtp").then_some(counters.lost);
        FlowFinding {
            key,
            flow: key.to_string(),
            kind,
            packets: self.packets,
            packets_per_second,
            bits_per_second: packets_per_second * 8.0 * self.bytes as f64 / self.packets as f64,
            lost,
            loss_percent: lost
                .map(|lost| 100.0 * lost as f64 / (counters.received + lost).max(1) as f64),
            duplicates: lost.map(|_| counters.duplicates),
            bursts: if kind == "rtp" { self.bursts.clone() } else { BTreeMap::new() },
            transport_stream: self.monitor.quality(),
            fec: None,
            command: None,
        }
    }
}

impl Default for Survey {
    fn default() -> Self {
        Self { flows: HashMap::default(), pool: Pool::new(512 << 20), now: 0, uncounted: 0 }
    }
}

impl Survey {
    pub fn add(&mut self, time: Nanos, frame: &Frame) {
        let Some(datagram) = frame.datagram() else { return };
        let key = datagram.key();
        if self.flows.len() >= 4 * StageConfig::MAX_FLOWS && !self.flows.contains_key(&key) {
            self.uncounted += 1;
            return;
        }
        // Flows that have stopped give their memory back.
        if time / SECOND > self.now / SECOND {
            self.poll(time);
        }
        self.now = self.now.max(time);
        let tally = self.flows.entry(key).or_insert_with(|| FlowTally::new(self.now));
        tally.add(self.now, datagram, &mut self.pool);
    }

    fn poll(&mut self, until: Nanos) {
        for FlowTally { decoder, bursts, .. } in self.flows.values_mut() {
            while let Some(due) = decoder.deadline().filter(|&due| due <= until) {
                decoder.poll(due, &mut self.pool, &mut count_bursts(bursts));
            }
        }
    }

    pub fn uncounted(&self) -> u64 {
        self.uncounted
    }

    /// Lets time run on until every loss is counted.
    pub fn finish(&mut self) {
        self.poll(Nanos::MAX);
    }

    /// Each flow, in order, with its parity folded into it.
    pub fn findings(&self) -> Vec<FlowFinding> {
        let mut found: BTreeMap<FlowKey, FlowFinding> =
            self.flows.iter().map(|(&key, tally)| (key, tally.finding(key))).collect();
        let parity = found.values().filter(|finding| finding.kind == "parity");
        for key in Vec::from_iter(parity.map(|finding| finding.key)) {
            let tally = &self.flows[&key];
            let Some((scheme, parity_info)) = tally.parity_info() else { continue };
            let group = FlowKey { port: 0, source: Address(0), tags: Tags(0), ..key };
            let near = found
                .range_mut(group..)
                .take_while(|(other, _)| other.destination == key.destination);
            let near = near.filter(|(other, media)| {
                (other.source, other.tags) == (key.source, key.tags)
                    && ["rtp", "plain"].contains(&media.kind)
            });
            // The other schemes do not name the media's port. Their media is taken to be the flow
            // whose sequence numbers are nearest to those that they name.
            let distance = |media: &FlowKey| match parity_info {
                ParityInfo::Own(port, _) => (port == media.port).then_some((0, 0)),
                ParityInfo::Foreign(coverage) => {
                    let usual = if coverage.is_row { 4 } else { 2 };
                    let numbers =
                        (self.flows[media].sequence.wrapping_sub(tally.base) as i16).unsigned_abs();
                    Some((numbers / 2048, key.port.wrapping_sub(usual).abs_diff(media.port)))
                }
            };
            let Some((_, media)) = near
                .filter_map(|(other, media)| Some((distance(other)?, media)))
                .min_by_key(|(distance, _)| *distance)
            else {
                continue;
            };
            // Of two kinds of parity for one flow, the second is listed by itself.
            let fec = media.fec.get_or_insert_with(|| DetectedFec::new(scheme));
            if fec.kind == scheme {
                match parity_info {
                    ParityInfo::Own(_, shape) => fec.note_block(key.port, shape),
                    ParityInfo::Foreign(coverage) => fec.note_coverage(key.port, coverage),
                }
                fec.packets += tally.packets;
                found.remove(&key);
            }
        }
        found.into_values().collect()
    }
}
