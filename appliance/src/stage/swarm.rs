//! A node in a swarm, as a stage: its stream comes in frames, and its peers use the repair socket.

use std::{net::SocketAddr, sync::Arc};

use fecwire_codec::{Classifier, FlowKind, Packet};
use foldhash::HashMap;

use super::{Egress, Stage, StageConfig};
use crate::{
    MILLISECOND, Nanos,
    flow::{Descriptor, Selection},
    frame::{FlowKey, Head, Link, Priority, Tags},
    repair::{Outbox, Remote, RepairRole},
    stats::{FlowDetail, Meters, Snapshot, TransportMonitor, WorkerReport},
    swarm::{SwarmConfig, SwarmNode, SwarmOutput},
};

/// The most peers for which the stage remembers which of this machine's addresses they use.
const MAX_REMOTES: usize = 4096;

#[derive(Debug, Clone)]
pub struct SwarmStageConfig {
    pub node: SwarmConfig,
    /// What the flow is called, and where it comes in. A pipe has the address 0.0.0.0:0.
    pub name: Arc<str>,
    pub listen: SocketAddr,
    pub to: SocketAddr,
    pub ts_checks: bool,
}

/// Makes frames of raw IP for one destination, with no source address and no UDP checksum.
pub struct DatagramWrapper {
    bytes: Vec<u8>,
    head: Head,
    port: u16,
}

impl DatagramWrapper {
    pub fn new(to: SocketAddr) -> Self {
        let udp = [0; 8];
        let bytes = match to {
            SocketAddr::V4(to) => {
                let ip = [0x45, 0, 0, 0, 0, 0, 0, 0, 1, 17, 0, 0, 0, 0, 0, 0];
                [&ip[..], &to.ip().octets(), &udp].concat()
            }
            SocketAddr::V6(to) => {
                [&[0x60, 0, 0, 0, 0, 0, 17, 1][..], &[0; 16], &to.ip().octets(), &udp].concat()
            }
        };
        let head = Head::parse(Link::RawIp, &bytes).expect("these are the headers of a datagram");
        Self { bytes, head, port: to.port() }
    }

    pub fn frame_len(&self, payload: &[u8]) -> usize {
        self.bytes.len() + payload.len()
    }

    /// `frame` has the length of [`Self::frame_len`].
    pub fn write(&self, payload: &[u8], frame: &mut [u8]) {
        frame[self.bytes.len()..].copy_from_slice(payload);
        self.head.wrap(&self.bytes, self.port, 0, frame);
    }
}

/// All that the node's output passes through.
struct SwarmPorts {
    wrapper: DatagramWrapper,
    after: Option<TransportMonitor>,
    outbox: Outbox,
    /// A peer must hear from the address that it sent to, if this machine has several.
    remotes: HashMap<SocketAddr, Remote>,
    meters: Meters,
}

struct StageOutput<'a> {
    now: Nanos,
    ports: &'a mut SwarmPorts,
    egress: &'a mut dyn Egress,
}

impl SwarmOutput for StageOutput<'_> {
    fn media(&mut self, datagram: &[u8], arrived: Nanos) {
        let SwarmPorts { wrapper, after, meters, .. } = self.ports;
        meters.time_in_box.record(self.now.saturating_sub(arrived), 1);
        if let Some(monitor) = after {
            monitor.observe(self.now, Packet::bare(datagram));
        }
        let fill = &mut |frame: &mut [u8]| wrapper.write(datagram, frame);
        self.egress.send(wrapper.frame_len(datagram), Priority::Media, fill);
    }

    fn message(&mut self, to: SocketAddr, datagram: &[u8]) {
        let SwarmPorts { outbox, remotes, meters, .. } = self.ports;
        let to = remotes.get(&to).copied().unwrap_or(to.into());
        meters.control.over_limit += u64::from(!outbox.send(RepairRole::Server, to, &[datagram]));
    }

    fn repaired(&mut self, packets: usize, waited: Nanos) {
        self.ports.meters.repair_delay.record(waited, packets as u64);
        self.ports.meters.loss_burst.record(packets as u64, 1);
    }
}

pub struct SwarmStage {
    selection: Arc<Selection>,
    key: FlowKey,
    name: Arc<str>,
    classifier: Classifier,
    before: Option<TransportMonitor>,
    node: SwarmNode,
    ports: SwarmPorts,
    /// The time of the last call.
    now: Nanos,
}

impl SwarmStage {
    pub fn new(stage: &StageConfig) -> Self {
        let config = stage.swarm.as_ref().expect("a swarm's stage has a swarm's settings");
        let destination = config.listen.ip().into();
        let source = std::net::IpAddr::from([0; 4]).into();
        Self {
            selection: stage.selection.clone(),
            key: FlowKey { destination, port: config.listen.port(), source, tags: Tags::default() },
            name: config.name.clone(),
            classifier: Classifier::default(),
            before: config.ts_checks.then(TransportMonitor::default),
            node: SwarmNode::new(&config.node),
            ports: SwarmPorts {
                wrapper: DatagramWrapper::new(config.to),
                after: config.ts_checks.then(TransportMonitor::default),
                outbox: Outbox::default(),
                remotes: HashMap::default(),
                meters: Meters::default(),
            },
            now: 0,
        }
    }

    fn drive(
        &mut self,
        now: Nanos,
        egress: &mut dyn Egress,
        call: impl FnOnce(&mut SwarmNode, &mut StageOutput),
    ) {
        self.now = now;
        call(&mut self.node, &mut StageOutput { now, ports: &mut self.ports, egress });
        self.ports.meters.control += self.node.take_control_counters();
    }

    fn detail(&self) -> FlowDetail {
        FlowDetail {
            name: Some(self.name.clone()),
            before: self.before.as_ref().and_then(TransportMonitor::quality),
            after: self.ports.after.as_ref().and_then(TransportMonitor::quality),
            ..FlowDetail::default()
        }
    }
}

impl Stage for SwarmStage {
    fn selection(&self) -> &Selection {
        &self.selection
    }

    fn handle(&mut self, batch: &[Descriptor], out: &mut dyn Egress) {
        for &Descriptor { frame, arrived, .. } in batch {
            let Some(datagram) = frame.datagram() else {
                self.ports.meters.passed.unreadable += 1;
                continue;
            };
            let payload = datagram.packet.payload;
            if let Some(monitor) = &mut self.before {
                monitor.observe(arrived, Packet::bare(payload));
            }
            let is_rtp = self.classifier.classify(payload) == FlowKind::Rtp;
            self.drive(arrived, out, |node, out| node.input(arrived, payload, is_rtp, out));
        }
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Egress) {
        if now >= self.node.deadline() {
            self.drive(now, out, |node, out| node.poll(now, out));
        }
    }

    fn deadline(&self) -> Option<Nanos> {
        Some(self.node.deadline())
    }

    fn input_slack(&self) -> Nanos {
        MILLISECOND
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Egress) {
        self.drive(now, out, |node, out| node.finish(now, out));
    }

    fn meters(&mut self) -> &mut Meters {
        &mut self.ports.meters
    }

    fn snapshot(&self) -> Snapshot {
        let mut report = WorkerReport { meters: self.ports.meters.clone(), ..Default::default() };
        self.report_flows(&mut report);
        let mut snapshot = Snapshot::default();
        snapshot.add_report(&report);
        snapshot
    }

    fn report_flows(&self, draft: &mut WorkerReport) -> bool {
        draft.flows.push((self.key, self.node.flow_counters(), self.detail()));
        draft.memory = self.node.memory();
        draft.swarm = Some(self.node.status(self.now));
        true
    }

    fn control(
        &mut self,
        now: Nanos,
        _: RepairRole,
        from: Remote,
        bytes: &[u8],
        out: &mut dyn Egress,
    ) {
        if self.ports.remotes.len() >= MAX_REMOTES {
            self.ports.remotes.clear();
        }
        self.ports.remotes.insert(from.address, from);
        self.drive(now, out, |node, out| node.message(now, from.address, bytes, out));
    }

    fn outbox(&mut self) -> Option<&mut Outbox> {
        Some(&mut self.ports.outbox)
    }
}
