//! A stage whose transport stream comes from a pipe, a file or a DVR device, and leaves as a relay's
//! does. It ends when the input has ended and all of it has left.

use std::{
    fs::File,
    io::{self, ErrorKind, Read},
    net::SocketAddr,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::{FileTypeExt, OpenOptionsExt},
    },
    path::PathBuf,
    sync::{
        Arc,
        atomic::{
            AtomicBool,
            Ordering::{Relaxed, SeqCst},
        },
        mpsc,
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{
    libc,
    poll::{PollFd, PollFlags, poll},
};

use super::{
    interface_index,
    pipe_cutter::{PipeCutter, ReadThrottle},
    sender::{self, RelayEgress},
};
use crate::{
    MILLISECOND, Nanos, SECOND,
    driver::worker::{LiveDriver, RepairSockets, WorkerControl, WorkerSet},
    flow::{Descriptor, Port},
    frame::{Frame, Link},
    os::{self, files},
    stage::{DatagramWrapper, Stage, StageConfig},
    stats::Snapshot,
};

const READ_SIZE: usize = 1 << 16;

/// How long after its latency the last packet has surely left.
const DRAIN_MARGIN: Nanos = 20 * MILLISECOND;

#[derive(Debug, Clone)]
pub struct PipeOptions {
    /// `-` is standard input.
    pub path: PathBuf,
    pub to: SocketAddr,
    pub latency: Nanos,
    pub interface: Option<String>,
    pub ttl: u32,
}

pub struct PipeDriver {
    stop: Arc<AtomicBool>,
    workers: Arc<WorkerSet>,
    thread: Option<JoinHandle<(Snapshot, Option<io::Error>)>>,
    /// What the thread gave when it ended by itself.
    ended: Option<Snapshot>,
    name: String,
    to: SocketAddr,
}

fn open(options: &PipeOptions) -> io::Result<File> {
    if options.path.as_os_str() == "-" {
        return io::stdin().as_fd().try_clone_to_owned().map(File::from);
    }
    // Without this flag, opening a named pipe waits for its writer.
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&options.path)
}

impl PipeDriver {
    pub fn start(config: &StageConfig, options: &PipeOptions) -> Result<Self> {
        let name = files::name(&options.path);
        let file = open(options).with_context(|| format!("cannot open {name}: check --flow"))?;
        let kind = file.metadata()?.file_type();
        ensure!(!kind.is_dir(), "{name} is a folder: give --flow a pipe, a file or a DVR device");
        let interface = options.interface.as_deref().map_or(Ok(0), interface_index)?;
        let workers = WorkerSet::new(1, Box::new(|_| {}))?;
        let sockets = RepairSockets::open(&config.repair, 1)?.remove(0);
        // It joins no groups, so nothing listens to this channel.
        let control = WorkerControl::new(&workers, 0, sockets, mpsc::channel().0);
        let wakers = control.wakers()?;
        let senders = sender::open(interface, options.ttl)?;
        let stage = config.stage(Link::RawIp);
        let stop = Arc::<AtomicBool>::default();
        let PipeOptions { to, latency, .. } = *options;
        let run = {
            let stop = stop.clone();
            move || {
                let worker = PipeWorker {
                    control,
                    stage,
                    egress: RelayEgress::new(senders, Arc::default()),
                    wrapper: DatagramWrapper::new(to),
                    cutter: PipeCutter::default(),
                    // A tuner sets its own pace, and overflows if it is kept waiting.
                    throttle: (!kind.is_char_device()).then(ReadThrottle::default),
                    frame: Vec::new(),
                    overruns: 0,
                };
                worker.run(&file, &wakers, latency, &stop)
            }
        };
        let thread = Some(thread::Builder::new().name("relay".into()).spawn(run)?);
        Ok(Self { stop, workers, thread, ended: None, name, to })
    }

    /// Waits for the thread, and gives the error that ended its input, if one did.
    fn join(&mut self) -> Option<io::Error> {
        let (snapshot, error) = self.thread.take()?.join().ok()?;
        self.ended = Some(snapshot);
        error
    }
}

impl LiveDriver for PipeDriver {
    fn workers(&self) -> Arc<WorkerSet> {
        self.workers.clone()
    }

    fn describe(&self) -> String {
        format!("{} to {}", self.name, self.to)
    }

    fn watch(&mut self, milliseconds: u16) -> Result<bool> {
        nix::poll::ppoll(&mut [], Some(Duration::from_millis(milliseconds.into()).into()), None)
            .ok();
        if self.thread.as_ref().is_some_and(|thread| !thread.is_finished()) {
            return Ok(true);
        }
        self.join().map_or(Ok(false), Err).with_context(|| format!("cannot read {}", self.name))
    }

    fn stop(&mut self) -> Result<Snapshot> {
        self.stop.store(true, SeqCst);
        self.workers.wake(0);
        self.join();
        let snapshot = self.ended.take().context("the node failed: start it again")?;
        Ok(self.workers.final_snapshot(vec![snapshot]))
    }
}

impl Drop for PipeDriver {
    fn drop(&mut self) {
        self.stop().ok();
    }
}

struct PipeWorker {
    control: WorkerControl,
    stage: Box<dyn Stage>,
    egress: RelayEgress,
    wrapper: DatagramWrapper,
    cutter: PipeCutter,
    throttle: Option<ReadThrottle>,
    frame: Vec<u8>,
    /// Times that a DVR device's buffer has overflowed.
    overruns: u64,
}

impl PipeWorker {
    fn run(
        mut self,
        mut file: &File,
        wakers: &[OwnedFd],
        latency: Nanos,
        stop: &AtomicBool,
    ) -> (Snapshot, Option<io::Error>) {
        let fds = [file.as_fd()].into_iter().chain(wakers.iter().map(AsFd::as_fd));
        let mut fds: Vec<PollFd> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let mut buffer = vec![0; READ_SIZE];
        let mut failure = None;
        let mut drained = None;
        while !stop.load(Relaxed) && drained.is_none_or(|drained| os::now() < drained) {
            let now = os::now();
            let resumes = drained.or(self.throttle.as_ref().map(ReadThrottle::resumes));
            let pause = resumes.filter(|&resumes| now < resumes);
            if pause.is_none() && poll(&mut fds[..1], 0u8) == Ok(1) {
                match file.read(&mut buffer) {
                    Ok(len @ 1..) => self.cutter.add(now, &buffer[..len]),
                    Err(error) if error.raw_os_error() == Some(libc::EOVERFLOW) => {
                        self.overruns += 1
                    }
                    Err(error)
                        if matches!(
                            error.kind(),
                            ErrorKind::WouldBlock | ErrorKind::Interrupted
                        ) => {}
                    end => {
                        failure = end.err();
                        drained = Some(now + latency + DRAIN_MARGIN);
                    }
                }
            }
            self.feed(now, drained.is_some());
            let Self { control, stage, egress, overruns, cutter, .. } = &mut self;
            control.handle_input(now, &mut **stage, egress);
            stage.poll(now, egress);
            egress.flush();
            control.handle_output(&mut **stage, |meters| {
                meters.dropped += egress.dropped();
                meters.dropped.rx_overrun += *overruns;
            });
            let times = [stage.deadline(), cutter.deadline(), pause, drained];
            let wake = times.into_iter().flatten().fold(now + SECOND, Nanos::min);
            let watched = &mut fds[usize::from(pause.is_some() || drained.is_some())..];
            control.sleep(watched, wake.saturating_sub(os::now()), || !stop.load(Relaxed));
        }
        let now = os::now();
        self.feed(now, true);
        self.stage.finish(now, &mut self.egress);
        self.egress.flush();
        let mut snapshot = self.stage.snapshot();
        snapshot.meters.dropped += self.egress.dropped();
        snapshot.meters.dropped.rx_overrun += self.overruns;
        (snapshot, failure)
    }

    /// Gives the stage the datagrams that have been read.
    fn feed(&mut self, now: Nanos, is_last: bool) {
        let Self { stage, egress, wrapper, cutter, throttle, frame, .. } = self;
        cutter.cut(now, is_last, |payload| {
            if let Some(throttle) = throttle {
                throttle.observe(now, payload);
            }
            frame.resize(wrapper.frame_len(payload), 0);
            wrapper.write(payload, frame);
            let frame = Frame::parse(Link::RawIp, frame);
            let descriptor =
                Descriptor { frame, route: None, arrived: now, ingress: Port::In, buffer: 0 };
            stage.handle(&[descriptor], egress);
        });
    }
}
