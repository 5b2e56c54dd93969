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
    flow::Selector,
    frame::{Frame, Link},
    lab::traffic::{self, CHANNEL},
    live::{LiveBox, Options},
    os::{
        interface::Hook,
        netlink::Netlink,
        netns::Namespace,
        xdp::{Features, Maps},
        xsk::{Layout, Sockets},
    },
    report::{Dropped, Meters, Snapshot},
    stage::{Impairment, Job, Output, Settings, Stage},
};
use fecwire_xdp::{ALIVE_UNTIL, MAX_FRAME, OPEN, steering_limit};

/// As a box has it.
pub const LAYOUT: Layout =
    Layout { frame_size: 2048, ring: 8192, zero_copy: false, huge_pages: false, busy_poll: false };

#[derive(Default)]
pub struct Signals {
    /// Frames that have been taken, and sent on.
    pub taken: AtomicU64,
    /// Set to make the device wait, which it confirms in `paused`.
    pub pause: AtomicBool,
    pub paused: AtomicBool,
    stop: AtomicBool,
}

impl Signals {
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
pub fn steer_all(port: &str, sockets: &Sockets) -> Result<()> {
    let settings = Settings::new(Job::Impair(Impairment::default()), &[Selector::any()]);
    let mut maps = Maps::new(&settings.selection.steering(false))?;
    maps.set_socket(0, sockets.fds().next().context("no socket")?)?;
    let state = maps.state()?;
    for word in [ALIVE_UNTIL, OPEN, steering_limit(0)] {
        state.word(word).store(u64::MAX, SeqCst);
    }
    state.word(MAX_FRAME).store(LAYOUT.max_frame() as u64, SeqCst);
    let netlink = Netlink::open()?;
    let program = maps.program(Features::default())?;
    Ok(netlink.attach(netlink.by_name(port)?.index, program.as_fd(), Hook::Native, true)?)
}

struct Counted {
    stage: Box<dyn Stage>,
    count: u64,
    signals: Arc<Signals>,
}

impl Stage for Counted {
    fn anticipate(&self, frames: &mut dyn Iterator<Item = &[u8]>) {
        self.stage.anticipate(frames);
    }

    fn handle(&mut self, now: Nanos, frame: &Frame, out: &mut dyn Output) {
        self.count += 1;
        self.stage.handle(now, frame, out);
    }

    fn poll(&mut self, now: Nanos, out: &mut dyn Output) {
        self.stage.poll(now, out);
        self.signals.end_of_batch(std::mem::take(&mut self.count));
    }

    fn deadline(&self) -> Option<Nanos> {
        self.stage.deadline()
    }

    fn finish(&mut self, now: Nanos, out: &mut dyn Output) {
        self.stage.finish(now, out);
    }

    fn meters(&mut self) -> &mut Meters {
        self.stage.meters()
    }

    fn snapshot(&self) -> Snapshot {
        self.stage.snapshot()
    }
}

enum Kind {
    Bare(Option<JoinHandle<()>>),
    Fecwire(Box<LiveBox>),
}

pub struct Device {
    kind: Kind,
    pub signals: Arc<Signals>,
}

impl Device {
    /// With no job it is the bare forwarder, which never sleeps, reads no clock and no frame, and
    /// moves descriptors from ring to ring in batches.
    pub fn start(namespace: &Namespace, job: Option<Job>, core: CoreId) -> Result<Self> {
        let signals = Arc::<Signals>::default();
        let kind = namespace.run(|| -> Result<Kind> {
            let Some(job) = job else {
                let (mut sockets, signals) =
                    (Sockets::bind(("in", &[0]), ("out", 0), LAYOUT)?, signals.clone());
                steer_all("in", &sockets)?;
                return Ok(Kind::Bare(Some(thread::spawn(move || {
                    core_affinity::set_for_current(core);
                    while !signals.stop.load(SeqCst) {
                        let count = sockets.receive(|_, out| out.forward());
                        sockets.flush();
                        signals.end_of_batch(count as u64);
                    }
                }))));
            };
            let options = Options {
                from: "in".into(),
                to: "out".into(),
                cores: vec![core.id],
                ..Options::default()
            };
            let counted = |settings: &Settings| -> Box<dyn Stage> {
                Box::new(Counted {
                    stage: settings.stage(Link::Ethernet),
                    count: 0,
                    signals: signals.clone(),
                })
            };
            let settings = Settings::new(job, &[traffic::selector(CHANNEL)]);
            Ok(Kind::Fecwire(Box::new(
                LiveBox::start_ways(&[settings], &options, counted)?.remove(0),
            )))
        })?;
        Ok(Self { kind, signals })
    }

    /// Frames that a box has dropped, or left to the bridge.
    pub fn mishandled(&self) -> u64 {
        let Kind::Fecwire(live) = &self.kind else { return 0 };
        let meters = live.snapshot().meters;
        Dropped::named(&meters.dropped).map(|(_, count)| count).sum::<u64>()
            + meters.passed.bypassed
            + meters.passed.ring_full
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.signals.pause.store(false, SeqCst);
        self.signals.stop.store(true, SeqCst);
        if let Kind::Bare(thread) = &mut self.kind {
            thread.take().map(JoinHandle::join);
        }
    }
}
