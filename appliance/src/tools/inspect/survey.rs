//! The UDP flows of a capture: where each was seen, and which parity belongs to which media.

use std::collections::BTreeMap;

use fecwire_codec::Pool;
use foldhash::HashMap;

use super::{
    finding::{DetectedFec, FlowFinding},
    hidden::{HiddenFlow, HiddenMedia},
    tally::{FlowTally, ParityInfo},
};
use crate::{
    Nanos, SECOND,
    driver::capture::{CaptureInterface, CapturePoint},
    frame::{FlowKey, Frame},
    stage::StageConfig,
};

/// A flow at one place. With no interface, it is the flow on all interfaces together.
type SeenFlow = (FlowKey, CapturePoint);

/// Each flow may have a tally for its interface, and one for all interfaces.
const MAX_TALLIES: usize = 8 * StageConfig::MAX_FLOWS;

pub struct Survey {
    flows: HashMap<SeenFlow, FlowTally>,
    hidden: HiddenMedia,
    interface_names: HashMap<CaptureInterface, String>,
    pool: Pool,
    now: Nanos,
    /// Datagrams of flows beyond the limit.
    uncounted: u64,
}

impl Default for Survey {
    fn default() -> Self {
        Self {
            flows: HashMap::default(),
            hidden: HiddenMedia::default(),
            interface_names: HashMap::default(),
            pool: Pool::new(512 << 20),
            now: 0,
            uncounted: 0,
        }
    }
}

impl Survey {
    /// Takes an Ethernet frame. False unless it is a datagram of a flow, and no copy of another.
    pub fn add(&mut self, time: Nanos, point: CapturePoint, frame: &Frame) -> bool {
        let is_hidden = self.hidden.add(frame);
        let Some(datagram) = frame.datagram().filter(|_| !is_hidden) else { return false };
        let key = datagram.key();
        if self.flows.len() >= MAX_TALLIES && !self.flows.contains_key(&(key, point)) {
            self.uncounted += 1;
            return false;
        }
        // Flows that have stopped give their memory back.
        if time / SECOND > self.now / SECOND {
            self.poll(time);
        }
        self.now = self.now.max(time);
        let mut count_at = |point| {
            let tally = self.flows.entry((key, point)).or_insert_with(|| FlowTally::new(self.now));
            tally.add(self.now, datagram.packet, &mut self.pool)
        };
        if point.interface.is_some() {
            count_at(CapturePoint { interface: None, ..point });
        }
        count_at(point)
    }

    fn poll(&mut self, until: Nanos) {
        for tally in self.flows.values_mut() {
            tally.poll(until, &mut self.pool);
        }
    }

    pub fn uncounted(&self) -> u64 {
        self.uncounted
    }

    /// Lets time run on until every loss is counted.
    pub fn finish(&mut self) {
        self.poll(Nanos::MAX);
    }

    pub fn name_interfaces(&mut self, name: impl Fn(CaptureInterface) -> String) {
        let interfaces = self.flows.keys().filter_map(|(_, point)| point.interface);
        self.interface_names = interfaces.map(|interface| (interface, name(interface))).collect();
    }

    pub fn hidden_flows(&self) -> Vec<HiddenFlow> {
        self.hidden.findings()
    }

    /// Each flow at each place, in order, with its parity folded into it.
    pub fn findings(&self) -> Vec<FlowFinding> {
        // A sender's media and parity for one group take the same way, so they are judged together.
        let mut channels: BTreeMap<FlowKey, Vec<FlowFinding>> = BTreeMap::new();
        for (&(key, point), tally) in &self.flows {
            let finding = tally.finding(key, point, !self.hidden.has_fragments(key));
            channels.entry(FlowKey { port: 0, ..key }).or_default().push(finding);
        }
        let mut all = Vec::new();
        for mut found in channels.into_values() {
            found.sort_by_key(|finding| (finding.point, finding.key));
            choose_places(&mut found);
            let has_several = found.iter().any(|finding| finding.point != found[0].point);
            let mut found = found.into_iter().peekable();
            while let Some(point) = found.peek().map(|finding| finding.point) {
                let here = std::iter::from_fn(|| found.next_if(|finding| finding.point == point));
                for mut finding in self.fold_parity(here.collect()) {
                    finding.seen_on = has_several.then(|| self.place_name(point));
                    all.push(finding);
                }
            }
        }
        all.sort_by_key(|finding| (finding.key, finding.point));
        all
    }

    fn place_name(&self, CapturePoint { interface, direction }: CapturePoint) -> String {
        let interface = interface.and_then(|interface| self.interface_names.get(&interface));
        let words = interface.cloned().into_iter().chain(direction.map(|way| way.to_string()));
        Vec::from_iter(words).join(", ")
    }

    /// Takes one sender's flows to one address at one place, and folds the parity into the media.
    fn fold_parity(&self, found: Vec<FlowFinding>) -> Vec<FlowFinding> {
        let (parity, mut found): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|finding| finding.kind == "parity");
        for finding in parity {
            if self.attach(&finding, &mut found).is_none() {
                found.push(finding);
            }
        }
        found
    }

    fn attach(&self, parity: &FlowFinding, found: &mut [FlowFinding]) -> Option<()> {
        let tally = |finding: &FlowFinding| &self.flows[&(finding.key, finding.point)];
        let (scheme, parity_info) = tally(parity).parity_info()?;
        let port = parity.key.port;
        // The other schemes do not name the media's port. Their media is taken to be the flow whose
        // sequence numbers are nearest to those that they name.
        let distance = |media: &FlowFinding| match parity_info {
            ParityInfo::Own(media_port, _) => (media_port == media.key.port).then_some((0, 0)),
            ParityInfo::Foreign(coverage) => {
                let usual = if coverage.is_row { 4 } else { 2 };
                let numbers = tally(media).last_sequence().wrapping_sub(coverage.base) as i16;
                let ports = port.wrapping_sub(usual).abs_diff(media.key.port);
                let lag = 2 * coverage.stride * coverage.count;
                Some((usize::from(numbers.unsigned_abs()).saturating_sub(lag) / 2048, ports))
            }
        };
        let candidates = found.iter_mut().filter(|media| media.is_media());
        let (_, media) = candidates
            .filter_map(|media| Some((distance(media)?, media)))
            .min_by_key(|(distance, _)| *distance)?;
        // Of two kinds of parity for one flow, the second is listed by itself.
        let fec = media.fec.get_or_insert_with(|| DetectedFec::new(scheme));
        (fec.kind == scheme).then_some(())?;
        match parity_info {
            ParityInfo::Own(_, shape) => fec.note_block(port, shape),
            ParityInfo::Foreign(coverage) => fec.note_coverage(port, coverage),
        }
        fec.packets += tally(parity).packets();
        Some(())
    }
}

/// Keeps either the findings for each interface, or those for all interfaces together. A flow that
/// passes through several is listed for each. One that is shared out among them, as over bonded
/// links, would seem to have lost much on each, and is listed once.
fn choose_places(found: &mut Vec<FlowFinding>) {
    let (apart, together): (Vec<&FlowFinding>, Vec<&FlowFinding>) =
        found.iter().partition(|finding| finding.point.interface.is_some());
    let total = |findings: &[&FlowFinding], count: fn(&FlowFinding) -> u64| -> u64 {
        findings.iter().map(|&finding| count(finding)).sum()
    };
    let packets = |finding: &FlowFinding| finding.packets;
    let has_no_overlap = 100 * total(&together, packets) >= 99 * total(&apart, packets);
    let is_shared_out = has_no_overlap
        && 2 * total(&together, FlowFinding::faults) < total(&apart, FlowFinding::faults);
    let keeps_apart = !apart.is_empty() && !is_shared_out;
    found.retain(|finding| finding.point.interface.is_some() == keeps_apart);
}
