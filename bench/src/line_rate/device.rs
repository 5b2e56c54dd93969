//! What is measured: a box, or a bare forwarder. Each tells the rig how many frames it has taken.

use std::{
    hint::spin_loop,
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};
use core_affinity::CoreId;
use fecwire::{
    Nanos,
    driver::xdp::{LiveBox, XdpOptions},
    flow::{Descriptor, FlowSelector, Impairment, Job, Selection},
    frame::Link,
    os::{
        interface::Hook,
        netlink::Netlink,
        netns::Namespace,
        xdp::{XdpFeatures, XdpMaps},
        xsk::{Layout, XskSockets},
    },
    stage::{Egress, Stage, StageConfig},
    stats::{DropCounters, Meters, Snapshot},
};
use fecwire_xdp::{ALIVE_UNTIL, MAX_FRAME, OPEN, steering_limit};

use super::frames::ALL_CHANNELS;

/// The same layout of rings and frames that a box uses.
pub const LAYOUT: Layout =
    Layout { frame_size: 2048, ring: 8192, zero_copy: false, huge_pages: false, busy_poll: false };

#[derive(Default)]
struct DeviceSync {
    /// Frames that have been taken, and sent on.
    taken: AtomicU64,
    /// Set to make the device wait, which it confirms in `paused`.
    pause: AtomicBool,
    paused: AtomicBool,
    stop: AtomicBool,
}

impl DeviceSync {
    fn end_of_batch(&self, count: u64) {
        if count > 0 {
            self.taken.fetch_add(count, SeqCst);
        }
        if self.pause.load(SeqCst) {
            self.paused.store(true, SeqCst);
            while self.pause.load(SeqCst) {
                spin_loop();
            }
            self.paused.store(false, SeqCst);
        }
    }
}

/// Steers all UDP on `port` into `sockets`, for as long as those are open.
pub fn steer_all(port: &str, sockets: &XskSockets) -> Result<()> {
    let config = StageConfig::new(Job::Impair(Impairment::default()), &[FlowSelector::any()]);
    let mut maps = XdpMaps::new(&config.selection.steering(false))?;
    maps.set_socket(0, sockets.fds().next().context("no socket")?)?;
    let state = maps.state()?;
    for word in [ALIVE_UNTIL, OPEN, steering_limit(0)] {
        state.word(word).store(u64::MAX, SeqCst);
    }
    state.word(MAX_FRAME).store(LAYOUT.max_frame() as u64, SeqCst);
    let netlink = Netlink::open()?;
    let program = maps.program(XdpFeatures::default())?;
    Ok(netlink.attach(netlink.by_name(port)?.index, program.as_fd(), Hook::Native, true)?)
}

struct CountingStage {
    stage: Box<dyn Stage>,
    count: u64,
    sync: Arc<DeviceSync>,
}

impl Stage for CountingStage {
    fn selection(&self) -> &Selection {
        self.stage.selection()
    }

    fn handle(&mut self, batch: &[Descriptor], out: &mut dyn Egress) {
        self.count += batch.len() as u64;
        self.stage.handle(batch, out);
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Egress) {
        self.stage.poll(now, out);
        self.sync.end_of_batch(std::mem::take(&mut self.count));
    }

    fn deadline(&self) -> Option<Nanos> {
        self.stage.deadline()
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Egress) {
        self.stage.finish(now, out);
    }

    fn meters(&mut self) -> &mut Meters {
        self.stage.meters()
    }

    fn snapshot(&self) -> Snapshot {
        self.stage.snapshot()
    }
}

enum DeviceKind {
    Bare(Option<JoinHandle<()>>),
    Fecwire(Box<LiveBox>),
}

pub struct Device {
    kind: DeviceKind,
    sync: Arc<DeviceSync>,
}

impl Device {
    /// With no job it is the bare forwarder, which never sleeps, reads no clock and no frame, and
    /// moves descriptors from ring to ring in batches.
    pub fn start(namespace: &Namespace, job: Option<Job>, core: CoreId) -> Result<Self> {
        let sync = Arc::<DeviceSync>::default();
        let kind = namespace.run(|| -> Result<DeviceKind> {
            let Some(job) = job else {
                let mut sockets = XskSockets::bind(("in", &[0]), ("out", 0), LAYOUT)?;
                let sync = sync.clone();
                steer_all("in", &sockets)?;
                return Ok(DeviceKind::Bare(Some(thread::spawn(move || {
                    core_affinity::set_for_current(core);
                    while !sync.stop.load(SeqCst) {
                        let count = sockets.receive(|frames, out| {
                            (0..frames.len()).for_each(|index| out.forward(index))
                        });
                        sockets.flush();
                        sync.end_of_batch(count as u64);
                    }
                }))));
            };
            let options = XdpOptions {
                from: "in".into(),
                to: "out".into(),
                cores: vec![core.id],
                ..XdpOptions::default()
            };
            let counted = |config: &StageConfig| -> Box<dyn Stage> {
                Box::new(CountingStage {
                    stage: config.stage(Link::Ethernet),
                    count: 0,
                    sync: sync.clone(),
                })
            };
            let config = StageConfig::new(job, &[ALL_CHANNELS.parse().expect("it is a flow")]);
            Ok(DeviceKind::Fecwire(Box::new(
                LiveBox::start_directions(&[config], &options, counted)?.remove(0),
            )))
        })?;
        Ok(Self { kind, sync })
    }

    pub fn taken(&self) -> u64 {
        self.sync.taken.load(SeqCst)
    }

    /// Makes the device wait at the end of its next batch, or lets it go on.
    pub fn set_pause(&self, pause: bool) {
        self.sync.pause.store(pause, SeqCst);
    }

    pub fn is_paused(&self) -> bool {
        self.sync.paused.load(SeqCst)
    }

    /// Frames that a box has dropped, or left to the bridge.
    pub fn mishandled(&self) -> u64 {
        let DeviceKind::Fecwire(live) = &self.kind else { return 0 };
        let meters = live.snapshot().meters;
        DropCounters::named(&meters.dropped).map(|(_, count)| count).sum::<u64>()
            + meters.passed.bypassed
            + meters.passed.ring_full
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.sync.pause.store(false, SeqCst);
        self.sync.stop.store(true, SeqCst);
        if let DeviceKind::Bare(thread) = &mut self.kind {
            thread.take().map(JoinHandle::join);
        }
    }
}
