//! A live box: two bridged ports, the XDP program, and workers that run a stage on AF_XDP.

mod attach;
mod cores;
mod ports;
mod shared;
mod worker;

use std::{
    io,
    sync::{Arc, atomic::Ordering::SeqCst},
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};
use attach::Attachment;
pub use attach::XdpMode;
pub use cores::parse_list as parse_cores;
use fecwire_xdp::MAX_FRAME;
use log::{info, warn};
use ports::Ports;
pub use ports::{BRIDGE_PREFIX, find as find_port};
use shared::{MAX_WORKERS, Shared};
use worker::Worker;

use crate::{
    SECOND,
    driver::worker::{Groups, LiveDriver, RepairSockets, WorkerControl, WorkerSet},
    flow::Steering,
    frame::Link,
    os::{self, privileges},
    stage::{Stage, StageConfig},
    stats::{Mode, Snapshot},
};

#[derive(Debug, Clone, Default)]
pub struct XdpOptions {
    pub from: String,
    pub to: String,
    /// `None` takes the out port's.
    pub mtu: Option<usize>,
    /// Empty takes any.
    pub cores: Vec<usize>,
    /// `None` takes the fastest.
    pub mode: Option<XdpMode>,
    pub busy_poll: bool,
    pub huge_pages: bool,
    pub numa_local: bool,
    /// This changes the whole process's user, so it is only for a process that is one box.
    pub drop_privileges: bool,
}

/// One direction of a box.
pub struct LiveBox {
    ports: Ports,
    shared: Arc<Shared>,
    workers: Arc<WorkerSet>,
    threads: Vec<JoinHandle<Snapshot>>,
    cores: Vec<usize>,
    attachment: Attachment,
}

/// An encoder has no use for parity, so that takes the bridge.
fn steering(settings: &StageConfig) -> Steering {
    settings.selection.steering(settings.mode() != Mode::Encode)
}

impl LiveBox {
    /// Sets up in the calling thread's network namespace, and returns once frames are forwarded.
    pub fn start(settings: &StageConfig, options: &XdpOptions) -> Result<Self> {
        let stage = |settings: &StageConfig| settings.stage(Link::Ethernet);
        Ok(Self::start_ways(std::slice::from_ref(settings), options, stage)?.remove(0))
    }

    /// The same for the way from in to out and perhaps the way back, with each worker's stage made
    /// by `stage`.
    pub fn start_ways(
        ways: &[StageConfig],
        options: &XdpOptions,
        stage: impl Fn(&StageConfig) -> Box<dyn Stage>,
    ) -> Result<Vec<Self>> {
        let names = [(&options.from, &options.to), (&options.to, &options.from)];
        let ports: Vec<Ports> = names
            .iter()
            .take(ways.len())
            .map(|(from, to)| Ports::find(from, to))
            .collect::<Result<_>>()?;
        let cores = cores::choose(options)?;
        let bridge = ports[0].bridge()?;
        let steerings: Vec<Steering> = ways.iter().map(steering).collect();
        let attachments = attach::attach(&ports[0], &steerings, &cores, options)?;
        let mut parts = Vec::new();
        for ((ports, attachment), settings) in ports.into_iter().zip(attachments).zip(ways) {
            let sockets = RepairSockets::open(&settings.repair, attachment.workers.len())?;
            parts.push((Self::new(ports, attachment)?, sockets));
        }
        if options.drop_privileges {
            privileges::drop_all()?;
        }
        let groups = Groups::new(bridge).spawn()?;
        for ((live, sockets), settings) in parts.iter_mut().zip(ways) {
            let mtu = options.mtu.unwrap_or(usize::MAX).min(live.ports.to.mtu);
            let settings = StageConfig {
                mtu: mtu.min(live.attachment.layout.max_frame() - 18),
                ..settings.clone()
            };
            for (index, socket) in sockets.drain(..).enumerate() {
                let control = WorkerControl::new(&live.workers, index, socket, groups.clone());
                live.spawn(
                    index,
                    control,
                    stage(&settings.for_worker(index, live.cores.len())),
                    settings.mode(),
                )?;
            }
        }
        parts.into_iter().map(|(mut live, _)| live.wait_until_forwarding().map(|()| live)).collect()
    }

    fn new(ports: Ports, attachment: Attachment) -> Result<Self> {
        let cores: Vec<usize> = attachment.workers.iter().map(|(core, _)| *core).collect();
        let max_frame = attachment.layout.max_frame();
        let shared = Arc::new(Shared::new(attachment.program.state()?, cores.len(), max_frame));
        // Less four bytes, for a tag that is put back.
        shared.state.word(MAX_FRAME).store(max_frame as u64 - 4, SeqCst);
        let counts = shared.clone();
        let workers =
            WorkerSet::new(cores.len(), Box::new(move |meters| counts.add_counts(meters)))?;
        Ok(Self { ports, shared, workers, threads: Vec::new(), cores, attachment })
    }

    fn spawn(
        &mut self,
        index: usize,
        control: WorkerControl,
        stage: Box<dyn Stage>,
        mode: Mode,
    ) -> Result<()> {
        let (core, sockets) = self.attachment.workers.remove(0);
        let mut wakers: Vec<_> =
            sockets.fds().map(|fd| fd.try_clone_to_owned()).collect::<io::Result<_>>()?;
        wakers.extend(control.wakers()?);
        let (workers, shared, consumes_parity) =
            (self.workers.clone(), self.shared.clone(), mode == Mode::Decode);
        let worker = Worker {
            index,
            core,
            sockets,
            wakers,
            stage,
            control,
            workers,
            consumes_parity,
            shared,
        };
        self.threads
            .push(thread::Builder::new().name(format!("worker-{index}")).spawn(|| worker.run())?);
        Ok(())
    }

    /// Checks that the program can take another selection. Nothing changes yet.
    pub fn prepare(&mut self, settings: &StageConfig) -> Result<()> {
        self.attachment.program.prepare(&steering(settings))
    }

    /// Workers come first: they then know each flow that is steered to them, and have let go of
    /// each that the bridge takes over.
    pub fn commit(&mut self, settings: &StageConfig) -> Result<()> {
        self.workers.reconfigure(&settings.selection);
        self.attachment.program.commit(&steering(settings))
    }

    /// A port that has just come up takes a moment to forward. One with no cable never does, and
    /// the box then waits for it as it would later.
    fn wait_until_forwarding(&mut self) -> Result<()> {
        let timeout = os::now() + 2 * SECOND;
        while (!self.shared.is_steering() || self.ports.obstacle()?.is_some())
            && os::now() < timeout
        {
            self.ports.wait(2);
        }
        // As if open, so that a port which is not is reported.
        self.follow_ports(true)?;
        self.shared.port_closures.store(0, SeqCst);
        Ok(())
    }

    /// Steered frames skip the bridge, so the box must itself stop for a port that is blocked.
    fn follow_ports(&mut self, was_open: bool) -> Result<()> {
        let obstacle = self.ports.obstacle()?;
        self.shared.may_send.store(obstacle.as_ref().is_none_or(|o| !o.at_out), SeqCst);
        self.shared.set_open(obstacle.is_none());
        self.workers.set_obstacle(obstacle.as_ref().map(|obstacle| obstacle.cause.clone()));
        match (obstacle, was_open) {
            (Some(obstacle), true) => {
                self.shared.port_closures.fetch_add(1, SeqCst);
                warn!("{}: waiting for it", obstacle.cause);
            }
            (None, false) => info!("both ports forward again"),
            _ => {}
        }
        Ok(())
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
        self.threads.drain(..).map(|thread| thread.join().ok()).collect()
    }
}

impl LiveDriver for LiveBox {
    fn workers(&self) -> Arc<WorkerSet> {
        self.workers.clone()
    }

    fn describe(&self) -> String {
        let (Ports { from, to, .. }, mode) = (&self.ports, self.attachment.mode);
        let cores = self.cores.iter().map(usize::to_string).collect::<Vec<String>>().join(",");
        match self.cores.len() {
            1 => format!("{} to {}, {mode}, 1 worker on core {cores}", from.name, to.name),
            count => {
                format!("{} to {}, {mode}, {count} workers on cores {cores}", from.name, to.name)
            }
        }
    }

    fn watch(&mut self, milliseconds: u16) -> Result<bool> {
        if self.ports.wait(milliseconds) {
            self.follow_ports(self.shared.is_open())?;
        }
        Ok(!self.shared.stop.load(SeqCst))
    }

    fn stop(&mut self) -> Result<Snapshot> {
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
