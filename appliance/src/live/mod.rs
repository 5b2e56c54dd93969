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
    time::Duration,
};

use anyhow::{Result, anyhow};
pub use attach::XdpMode;
pub use cores::parse_list as parse_cores;
use fecwire_xdp::{MAX_FRAME, Pass};
use log::{info, warn};
use ports::Ports;
use shared::{MAX_WORKERS, Shared};
use worker::Worker;

use crate::{
    MILLISECOND, SECOND,
    frame::Link,
    os::{self, privileges},
    report::{Mode, Snapshot},
    stage::{Settings, Stage},
};

#[derive(Debug, Clone, Default)]
pub struct Options {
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

pub struct LiveBox {
    ports: Ports,
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Snapshot>>,
    cores: Vec<usize>,
    port_closures: u64,
    attachment: attach::Attachment,
}

impl LiveBox {
    /// Sets up in the calling thread's network namespace, and returns once frames are forwarded.
    pub fn start(settings: &Settings, options: &Options) -> Result<Self> {
        Self::start_with(settings, options, |settings| settings.stage(Link::Ethernet))
    }

    /// The same, with each worker's stage made by `stage`.
    pub fn start_with(
        settings: &Settings,
        options: &Options,
        stage: impl Fn(&Settings) -> Box<dyn Stage>,
    ) -> Result<Self> {
        let ports = Ports::find(&options.from, &options.to)?;
        let cores = cores::choose(options)?;
        ports.bridge()?;
        let steering = settings.selection.steering(settings.mode() != Mode::Encode);
        let mut attachment = attach::attach(&ports, &steering, &cores, options)?;
        let (sockets, max_frame) =
            (std::mem::take(&mut attachment.workers), attachment.layout.max_frame());
        let count = sockets.len();
        let shared = Arc::new(Shared::new(attachment.program.state()?, count, max_frame)?);
        // Less four bytes, for a tag that is put back.
        shared.state.word(MAX_FRAME).store(max_frame as u64 - 4, SeqCst);
        let mtu = options.mtu.unwrap_or(usize::MAX).min(ports.to.mtu).min(max_frame - 18);
        let settings = Settings { mtu, ..settings.clone() };
        if options.drop_privileges {
            privileges::drop_all()?;
        }

        let cores = cores[..count].to_vec();
        let mut live =
            Self { ports, shared, threads: Vec::new(), cores, port_closures: 0, attachment };
        for (index, (core, sockets)) in sockets.into_iter().enumerate() {
            let worker = Worker {
                index,
                core,
                wakers: sockets
                    .fds()
                    .map(|fd| fd.try_clone_to_owned())
                    .collect::<io::Result<_>>()?,
                sockets,
                stage: stage(&settings.for_worker(index, count)),
                parity_port: settings.selection.parity_port,
                consumes_parity: settings.mode() == Mode::Decode,
                shared: live.shared.clone(),
            };
            let thread = thread::Builder::new().name(format!("worker-{index}"));
            live.threads.push(thread.spawn(|| worker.run())?);
        }
        live.wait_until_forwarding()?;
        Ok(live)
    }

    /// A port that has just come up takes a moment to forward. One with no cable never does, and
    /// the box then waits for it as it would later.
    fn wait_until_forwarding(&mut self) -> Result<()> {
        let patience = os::now() + 2 * SECOND;
        while (!self.shared.is_steering() || self.ports.obstacle()?.is_some())
            && os::now() < patience
        {
            self.ports.wait(2);
        }
        // As if open, so that a port which is not is reported.
        self.follow_ports(true)?;
        self.port_closures = 0;
        Ok(())
    }

    /// Steered frames skip the bridge, so the box must itself stop for a port that is blocked.
    fn follow_ports(&mut self, was_open: bool) -> Result<()> {
        let obstacle = self.ports.obstacle()?;
        self.shared.may_send.store(obstacle.as_ref().is_none_or(|o| !o.at_out), SeqCst);
        self.shared.set_open(obstacle.is_none());
        match (obstacle, was_open) {
            (Some(obstacle), true) => {
                self.port_closures += 1;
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

    /// The ports, the mode and the workers, in a line.
    pub fn describe(&self) -> String {
        let (Ports { from, to, .. }, mode) = (&self.ports, self.attachment.mode);
        let cores = self.cores.iter().map(usize::to_string).collect::<Vec<String>>().join(",");
        match self.cores.len() {
            1 => format!("{} to {}, {mode}, 1 worker on core {cores}", from.name, to.name),
            count => {
                format!("{} to {}, {mode}, {count} workers on cores {cores}", from.name, to.name)
            }
        }
    }

    /// Follows the ports for a moment, or until a signal comes. False once a worker has ended.
    pub fn watch(&mut self) -> Result<bool> {
        if self.ports.wait(100) {
            self.follow_ports(self.shared.is_open())?;
        }
        Ok(!self.shared.stop.load(SeqCst))
    }

    /// What has been measured so far. A worker that does not answer in time is left out.
    pub fn snapshot(&self) -> Snapshot {
        for mailbox in &self.shared.mailboxes {
            mailbox.snapshots.pop();
            mailbox.asked.store(true, SeqCst);
            mailbox.ring();
        }
        let patience = os::now() + 500 * MILLISECOND;
        let mailboxes = || self.shared.mailboxes.iter();
        while mailboxes().any(|mailbox| mailbox.snapshots.is_empty()) && os::now() < patience {
            thread::sleep(Duration::from_micros(200));
        }
        self.add_up(mailboxes().filter_map(|mailbox| mailbox.snapshots.pop()))
    }

    fn add_up(&self, workers: impl Iterator<Item = Snapshot>) -> Snapshot {
        let (mut sum, state) = (Snapshot::default(), &self.shared.state);
        workers.for_each(|snapshot| sum.add(&snapshot));
        let passed = &mut sum.meters.passed;
        passed.other += state.passed(Pass::Other);
        passed.fragments += state.passed(Pass::Fragment);
        passed.too_large += state.passed(Pass::TooLarge);
        passed.bypassed += state.passed(Pass::Bypass);
        sum.meters.events.port_closures = self.port_closures;
        sum
    }

    /// Releases what is held, and leaves the ports to the bridge.
    pub fn stop(mut self) -> Result<Snapshot> {
        let snapshots: Option<Vec<Snapshot>> = self.join().into_iter().collect();
        let failure = || anyhow!("a worker failed, and the box is now a wire: start it again");
        Ok(self.add_up(snapshots.ok_or_else(failure)?.into_iter()))
    }

    fn join(&mut self) -> Vec<Option<Snapshot>> {
        self.shared.stop.store(true, SeqCst);
        self.shared.mailboxes.iter().for_each(|mailbox| mailbox.ring());
        self.threads.drain(..).map(|thread| thread.join().ok()).collect()
    }
}

impl Drop for LiveBox {
    fn drop(&mut self) {
        self.join();
    }
}
