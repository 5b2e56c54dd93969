//! A live box: two bridged ports, the XDP program, and workers that run a stage on AF_XDP.

mod attach;
pub mod bridge;
pub mod claim;
mod cores;
mod driver_checks;
mod firewall;
pub mod hook;
mod joins;
mod link_loss;
mod nic_drops;
mod ports;
mod shared;
mod worker;

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result, bail};
use attach::Attachment;
pub use attach::XdpMode;
use claim::PortClaim;
pub use cores::parse_list as parse_cores;
use fecwire_xdp::{MAX_FRAME, TAKES_MULTI_BUFFER};
use hook::PortProgram;
use joins::Joins;
pub use link_loss::{LinkLossHelper, follow_links};
use log::{error, info, warn};
use nic_drops::NicDrops;
pub use ports::find as find_port;
use ports::{PortFault, PortPair};
use shared::{DriverFault, HEARTBEAT_LIFE, MAX_WORKERS, XdpShared};
use worker::WorkerConfig;

use super::worker::{LiveDriver, RepairSockets, WorkerControl, WorkerSet};
use crate::{
    Nanos, SECOND,
    flow::Port,
    frame::Link,
    os::{self, interface::Interface, netlink::Netlink, privileges, xdp::Steering, xsk::Layout},
    stage::{Stage, StageConfig},
    stats::{Mode, Snapshot},
};

#[derive(Debug, Clone, Default)]
pub struct XdpOptions {
    pub from: String,
    pub to: String,
    /// With `None`, the out port's MTU is used.
    pub mtu: Option<usize>,
    /// If this is empty, the workers may run on any core.
    pub cores: Vec<usize>,
    /// With `None`, the fastest mode that works is used.
    pub mode: Option<XdpMode>,
    pub busy_poll: bool,
    pub huge_pages: bool,
    pub numa_local: bool,
    /// Whether the caller is to start a [`LinkLossHelper`]. The box itself does not read this.
    pub propagate_link_loss: bool,
    /// This changes the whole process's user, so it is only for a process that is one box.
    pub drop_privileges: bool,
}

/// One direction of a box.
pub struct LiveBox {
    ports: PortPair,
    shared: Arc<XdpShared>,
    workers: Arc<WorkerSet>,
    threads: Vec<JoinHandle<Snapshot>>,
    cores: Vec<usize>,
    attachment: Attachment,
    joins: Option<JoinHandle<()>>,
    /// For the in port and, unless the other direction has it, the out port.
    nic_drops: Vec<NicDrops>,
    /// When the ports are next read, if nothing changes.
    next_reading: Nanos,
    has_reported_fault: bool,
    /// Whether `br_netfilter` was loaded when the ports were last read.
    has_bridge_netfilter: bool,
    /// The box's hold on both ports, which ends after its sockets do.
    _claims: Arc<[PortClaim; 2]>,
}

/// An encoder has no use for incoming parity, so it leaves that to the bridge.
fn steering(config: &StageConfig) -> Steering {
    config.selection.steering(config.mode() != Mode::Encode)
}

/// The shortest latency of any flow. While the heartbeat lasts, nothing overtakes what waits in
/// the box, so that is worth sending however short the latency is.
fn max_age(config: &StageConfig) -> Nanos {
    let latencies = config.selection.channels().iter().map(|channel| channel.profile.latency);
    latencies.min().unwrap_or(0).max(HEARTBEAT_LIFE)
}

/// Refuses ports that another box or program has, before anything about them is changed.
fn claim_ports(ports: &PortPair, directions: usize) -> Result<[PortClaim; 2]> {
    claim::ensure_unserved(ports.from())?;
    claim::ensure_unserved(ports.to())?;
    // Version 0.1.0 attaches by a link, which the kernel removes a moment after the process ends.
    let deadline = os::now() + SECOND;
    let foreign = |port: &Interface| match PortProgram::of(port) {
        PortProgram::Foreign(id, _) => Some(hook::foreign(port, id)),
        _ => None,
    };
    while let Some(message) = ports.read()?.iter().take(directions).find_map(foreign) {
        if os::now() > deadline {
            bail!(message);
        }
        ports.wait(20);
    }
    Ok([PortClaim::new(ports.from())?, PortClaim::new(ports.to())?])
}

impl LiveBox {
    /// Sets up in the calling thread's network namespace, and returns once frames are forwarded.
    pub fn start(config: &StageConfig, options: &XdpOptions) -> Result<Self> {
        let stage = |config: &StageConfig| config.stage(Link::Ethernet);
        Ok(Self::start_directions(std::slice::from_ref(config), options, stage)?.remove(0))
    }

    /// The same for the way from in to out and perhaps the way back, with each worker's stage made
    /// by `stage`.
    pub fn start_directions(
        directions: &[StageConfig],
        options: &XdpOptions,
        stage: impl Fn(&StageConfig) -> Box<dyn Stage>,
    ) -> Result<Vec<Self>> {
        let names = [(&options.from, &options.to), (&options.to, &options.from)];
        let found = names.iter().take(directions.len()).map(|(from, to)| PortPair::find(from, to));
        let ports: Vec<PortPair> = found.collect::<Result<_>>()?;
        let cores = cores::choose(options)?;
        let claims = Arc::new(claim_ports(&ports[0], directions.len())?);
        let [from, to] = &ports[0].read()?;
        let bridge = bridge::set_up(&Netlink::open()?, [from, to])?;
        let steerings: Vec<Steering> = directions.iter().map(steering).collect();
        let attachments = attach::attach([from, to], &steerings, &cores, options)?;
        let driver_fault = DriverFault::default();
        let mut parts = Vec::new();
        let mut joins = Vec::new();
        for ((ports, attachment), config) in ports.into_iter().zip(attachments).zip(directions) {
            let sockets = RepairSockets::open(&config.repair, attachment.workers.len())?;
            joins.push(Joins::open(ports.from(), &bridge, config.mode() == Mode::Decode));
            let mut live = Self::new(ports, attachment, &driver_fault, &claims)?;
            live.nic_drops.truncate(2 / directions.len());
            parts.push((live, sockets));
        }
        if options.drop_privileges {
            privileges::drop_all()?;
        }
        let directions = parts.iter_mut().zip(directions).zip(joins).zip([Port::In, Port::Out]);
        for ((((live, sockets), config), joins), ingress) in directions {
            let (groups, thread) = joins.spawn(live.shared.clone())?;
            live.joins = Some(thread);
            live.shared.max_age.store(max_age(config), SeqCst);
            let mtu = options.mtu.unwrap_or(usize::MAX).min(live.ports.to().mtu);
            let mtu = mtu.min(live.attachment.layout.max_frame() - 18);
            let config = StageConfig { mtu, ..config.clone() };
            for (index, socket) in sockets.drain(..).enumerate() {
                let control = WorkerControl::new(&live.workers, index, socket, groups.clone());
                let stage = stage(&config.for_worker(index, live.cores.len()));
                live.spawn(index, ingress, control, stage, config.mode())?;
            }
        }
        parts.into_iter().map(|(mut live, _)| live.wait_until_forwarding().map(|()| live)).collect()
    }

    fn new(
        ports: PortPair,
        attachment: Attachment,
        driver_fault: &DriverFault,
        claims: &Arc<[PortClaim; 2]>,
    ) -> Result<Self> {
        let cores: Vec<usize> = attachment.workers.iter().map(|(core, _)| *core).collect();
        let max_frame = attachment.layout.max_frame();
        let state = attachment.maps.state()?;
        let shared = Arc::new(XdpShared::new(state, cores.len(), max_frame, driver_fault.clone()));
        // Four bytes are left free, for a VLAN tag that the program may put back.
        shared.state.word(MAX_FRAME).store(max_frame as u64 - 4, SeqCst);
        // Before Linux 6.6 a socket drops a frame that lies in several buffers.
        let takes_multi_buffer = !attachment.layout.zero_copy && os::kernel()?.1 >= [6, 6];
        shared.state.word(TAKES_MULTI_BUFFER).store(takes_multi_buffer.into(), SeqCst);
        let counts = shared.clone();
        let workers =
            WorkerSet::new(cores.len(), Box::new(move |meters| counts.add_counts(meters)))?;
        Ok(Self {
            nic_drops: ports.read()?.iter().map(NicDrops::new).collect(),
            ports,
            shared,
            workers,
            threads: Vec::new(),
            cores,
            attachment,
            joins: None,
            next_reading: 0,
            has_reported_fault: false,
            has_bridge_netfilter: firewall::sees_bridges().is_some(),
            _claims: claims.clone(),
        })
    }

    fn spawn(
        &mut self,
        index: usize,
        ingress: Port,
        control: WorkerControl,
        stage: Box<dyn Stage>,
        mode: Mode,
    ) -> Result<()> {
        let (core, sockets) = self.attachment.workers.remove(0);
        let config = WorkerConfig {
            index,
            core,
            ingress,
            sockets,
            layout: self.attachment.layout,
            stage,
            control,
            workers: self.workers.clone(),
            consumes_parity: mode == Mode::Decode,
            shared: self.shared.clone(),
        };
        let thread = thread::Builder::new().name(format!("worker-{index}"));
        self.threads.push(thread.spawn(config.prepare()?)?);
        Ok(())
    }

    /// Checks that the program can take another selection. Nothing changes yet.
    pub fn prepare(&mut self, config: &StageConfig) -> Result<()> {
        self.attachment.maps.prepare(&steering(config))
    }

    /// Takes up the prepared selection. The workers change before the program does. They then know
    /// each flow that is steered to them, and have released each that the bridge takes over.
    pub fn commit(&mut self, config: &StageConfig) -> Result<()> {
        self.workers.reconfigure(&config.selection);
        self.shared.max_age.store(max_age(config), SeqCst);
        self.attachment.maps.commit(&steering(config))
    }

    /// A port that has just come up takes a moment to forward. One with no cable never does, and
    /// the box then waits for it as it would later.
    fn wait_until_forwarding(&mut self) -> Result<()> {
        let deadline = os::now() + 2 * SECOND;
        while (!self.shared.is_steering() || PortFault::between(&self.ports.read()?).is_some())
            && os::now() < deadline
        {
            self.ports.wait(2);
        }
        // Pretend that the ports were open, so that one which is closed is reported.
        self.follow_ports(true)?;
        self.shared.port_closures.store(0, SeqCst);
        Ok(())
    }

    /// Steered frames skip the bridge, so the box must itself stop for a port that is blocked.
    fn follow_ports(&mut self, was_open: bool) -> Result<()> {
        let ports = self.ports.read()?;
        self.next_reading = os::now() + SECOND / 2;
        self.check_drivers(&ports);
        self.check_firewall();
        let fault = PortFault::between(&ports);
        self.shared.may_send.store(fault.as_ref().is_none_or(|o| !o.at_out), SeqCst);
        self.shared.set_open(fault.is_none());
        let is_stalled = self.shared.handovers.iter().any(|each| each.cannot_send.load(SeqCst));
        let stall = is_stalled.then(|| {
            let name = &ports[1].name;
            format!("the driver of {name} takes no frames, so the box leaves them to the bridge")
        });
        let cause = fault.as_ref().map(|fault| fault.cause.clone());
        self.workers.set_fault(cause.or_else(|| self.driver_fault()).or(stall));
        match (fault, was_open) {
            (Some(fault), true) => {
                self.shared.port_closures.fetch_add(1, SeqCst);
                warn!("{}: waiting for it", fault.cause);
            }
            (None, false) => info!("both ports forward again"),
            _ => {}
        }
        Ok(())
    }

    fn check_drivers(&mut self, ports: &[Interface; 2]) {
        for (drops, port) in self.nic_drops.iter_mut().zip(ports) {
            self.shared.nic_drops.fetch_add(drops.since_last(port), SeqCst);
        }
        let limit = Layout::MAX_ZERO_COPY_MTU;
        let too_large = |port: &&Interface| self.attachment.layout.zero_copy && port.mtu > limit;
        if let Some(Interface { name, .. }) = ports.iter().find(too_large) {
            self.shared.driver_fault.get_or_init(|| format!("the MTU of {name} is over {limit}"));
        }
        if let Some(fault) = self.driver_fault().filter(|_| !self.has_reported_fault) {
            error!("{fault}");
            self.has_reported_fault = true;
        }
    }

    fn driver_fault(&self) -> Option<String> {
        self.shared.driver_fault.get().map(|fault| {
            format!(
                "{fault} in zero-copy, so the box has left all traffic to the bridge: start it \
                 again with --xdp-mode native"
            )
        })
    }

    /// A box that has given up its privileges cannot read the firewall's rules.
    fn check_firewall(&mut self) {
        let is_loaded = firewall::sees_bridges().is_some();
        if is_loaded && !self.has_bridge_netfilter {
            warn!("br_netfilter was loaded, so a firewall may cut the wire: run `fecwire doctor`");
        }
        self.has_bridge_netfilter = is_loaded;
    }

    pub fn mode(&self) -> XdpMode {
        self.attachment.mode
    }

    pub fn snapshot(&self) -> Snapshot {
        self.workers.snapshot()
    }

    fn join(&mut self) -> Vec<Option<Snapshot>> {
        self.shared.stop.store(true, SeqCst);
        (0..self.cores.len()).for_each(|worker| self.workers.wake(worker));
        let snapshots = self.threads.drain(..).map(|thread| thread.join().ok()).collect();
        // The workers held the senders, so the joins' thread now leaves its groups and ends.
        self.joins.take().map(JoinHandle::join);
        snapshots
    }
}

impl LiveDriver for LiveBox {
    fn workers(&self) -> Arc<WorkerSet> {
        self.workers.clone()
    }

    fn describe(&self) -> String {
        let [from, to] = [self.ports.from(), self.ports.to()].map(|port| &port.name);
        let mode = self.attachment.mode;
        let cores = self.cores.iter().map(usize::to_string).collect::<Vec<String>>().join(",");
        match self.cores.len() {
            1 => format!("{from} to {to}, {mode}, 1 worker on core {cores}"),
            count => format!("{from} to {to}, {mode}, {count} workers on cores {cores}"),
        }
    }

    fn watch(&mut self, milliseconds: u16) -> Result<bool> {
        if self.ports.wait(milliseconds) || os::now() >= self.next_reading {
            self.follow_ports(self.shared.is_open())?;
        }
        Ok(!self.shared.stop.load(SeqCst))
    }

    fn stop(&mut self) -> Result<Snapshot> {
        if let Ok(ports) = self.ports.read() {
            self.check_drivers(&ports);
        }
        let snapshots: Option<Vec<Snapshot>> = self.join().into_iter().collect();
        Ok(self.workers.final_snapshot(
            snapshots.context("a worker failed, and the box is now a wire: start it again")?,
        ))
    }
}

impl Drop for LiveBox {
    fn drop(&mut self) {
        self.join();
    }
}
