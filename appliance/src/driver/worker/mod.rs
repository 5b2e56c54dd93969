//! What every live driver of a stage shares, on AF_XDP or on ordinary sockets: how workers are
//! read and reconfigured, and how a stage's outbox is carried out.
//!
//! A worker never waits for another thread. It finds its errands on its [`WorkerMailbox`], between batches.

mod control;
#[path = "../../host/groups.rs"]
mod groups;

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{
            AtomicBool,
            Ordering::{Relaxed, SeqCst},
            fence,
        },
    },
    thread,
    time::Duration,
};

use anyhow::Result;
pub use control::{WorkerControl, repair_sockets};
use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;
pub use groups::{Change, Groups};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::{
    MILLISECOND, Nanos,
    flow::Selection,
    os,
    stats::{Meters, Snapshot, WorkerReport},
};

/// A running stage, as the thread that started it sees it.
pub trait LiveDriver {
    fn workers(&self) -> Arc<WorkerSet>;

    /// Its ports and workers, in a line.
    fn describe(&self) -> String;

    /// Follows the ports for a moment, or until a signal comes. False once a worker has ended.
    fn watch(&mut self, milliseconds: u16) -> Result<bool>;

    /// Releases what is held, and ends.
    fn stop(&mut self) -> Result<Snapshot>;
}

/// A lock that is still of use after a thread has panicked with it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Datagrams from the repair socket that can be on their way to one worker.
const MESSAGES: usize = 256;

pub struct WorkerMailbox {
    asleep: AtomicBool,
    bell: EventFd,
    /// Set when something has been left here.
    called: AtomicBool,
    blank: ArrayQueue<Box<WorkerReport>>,
    filled: ArrayQueue<Box<WorkerReport>>,
    selection: ArrayQueue<Arc<Selection>>,
    /// Set while a selection has yet to take effect.
    reconfiguring: AtomicBool,
    messages: ArrayQueue<(SocketAddr, Vec<u8>)>,
    spare: ArrayQueue<Vec<u8>>,
}

impl WorkerMailbox {
    fn new() -> io::Result<Self> {
        let (asleep, called, reconfiguring) = Default::default();
        let bell = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        let (blank, filled, selection) =
            (ArrayQueue::new(1), ArrayQueue::new(1), ArrayQueue::new(1));
        let (messages, spare) = (ArrayQueue::new(MESSAGES), ArrayQueue::new(MESSAGES));
        while spare.push(Vec::new()).is_ok() {}
        Ok(Self { asleep, bell, called, blank, filled, selection, reconfiguring, messages, spare })
    }

    /// Makes sure that the worker is awake to see what has just been left for it.
    pub fn ring(&self) {
        fence(SeqCst);
        if self.asleep.load(Relaxed) && self.asleep.swap(false, SeqCst) {
            self.bell.write(1).ok();
        }
    }

    fn call(&self) {
        self.called.store(true, SeqCst);
        self.ring();
    }
}

/// What has been read from one worker.
#[derive(Default)]
struct ReportReader {
    /// Its last draft, without the histograms.
    last: Snapshot,
    /// All the histograms that it has handed over.
    histograms: Meters,
    /// `None` while the worker has it.
    report: Option<Box<WorkerReport>>,
}

impl ReportReader {
    fn collect(&mut self, mailbox: &WorkerMailbox) -> bool {
        if let Some(mut report) = mailbox.filled.pop() {
            self.histograms.add_histograms(&report.meters);
            report.meters.clear_histograms();
            self.last = Snapshot::default();
            self.last.add_report(&report);
            self.report = Some(report);
        }
        self.report.is_some()
    }
}

/// Adds what is measured outside the workers.
type ExtraCounters = Box<dyn Fn(&mut Meters) + Send + Sync>;

/// A stage's workers, for any thread to read.
pub struct WorkerSet {
    pub mailboxes: Vec<CachePadded<WorkerMailbox>>,
    readings: Mutex<Vec<ReportReader>>,
    outside: ExtraCounters,
    /// Why no frames can pass, if none can.
    obstacle: Mutex<Option<String>>,
    stalled: AtomicBool,
}

impl WorkerSet {
    pub fn new(workers: usize, outside: ExtraCounters) -> io::Result<Arc<Self>> {
        let mailboxes = (0..workers)
            .map(|_| WorkerMailbox::new().map(CachePadded::new))
            .collect::<io::Result<_>>()?;
        let reading = |_| ReportReader { report: Some(Box::default()), ..ReportReader::default() };
        let (readings, (obstacle, stalled)) =
            (Mutex::new((0..workers).map(reading).collect()), Default::default());
        Ok(Arc::new(Self { mailboxes, readings, outside, obstacle, stalled }))
    }

    /// What has been measured so far. A worker that does not answer stands as it last did.
    pub fn snapshot(&self) -> Snapshot {
        let mut readings = lock(&self.readings);
        for (reading, mailbox) in readings.iter_mut().zip(&self.mailboxes) {
            reading.collect(mailbox);
            if let Some(mut report) = reading.report.take() {
                report.flows.clear();
                report.flows.reserve(2 * reading.last.flows.len() + 64);
                report.next = 0;
                mailbox.blank.force_push(report);
                mailbox.call();
            }
        }
        let all = || {
            readings
                .iter_mut()
                .zip(&self.mailboxes)
                .filter_map(|(r, mailbox)| (!r.collect(mailbox)).then_some(()))
                .count()
                == 0
        };
        self.stalled.store(!wait_until(500 * MILLISECOND, all), Relaxed);
        self.add_up(&readings)
    }

    /// The same, from what the workers gave as they ended.
    pub fn conclude(&self, snapshots: Vec<Snapshot>) -> Snapshot {
        let mut readings = lock(&self.readings);
        for ((reading, mailbox), snapshot) in
            readings.iter_mut().zip(&self.mailboxes).zip(snapshots)
        {
            reading.collect(mailbox);
            reading.last = snapshot;
        }
        self.add_up(&readings)
    }

    fn add_up(&self, readings: &[ReportReader]) -> Snapshot {
        let mut sum = Snapshot::default();
        for reading in readings {
            sum.add(&reading.last);
            sum.meters.add_histograms(&reading.histograms);
        }
        (self.outside)(&mut sum.meters);
        sum
    }

    /// Returns when all workers have taken up the selection. One that hangs will when it resumes.
    pub fn reconfigure(&self, selection: &Arc<Selection>) {
        for mailbox in &self.mailboxes {
            mailbox.reconfiguring.store(true, SeqCst);
            mailbox.selection.force_push(selection.clone());
            mailbox.call();
        }
        wait_until(1000 * MILLISECOND, || {
            self.mailboxes.iter().all(|mailbox| !mailbox.reconfiguring.load(SeqCst))
        });
    }

    pub fn set_obstacle(&self, obstacle: Option<String>) {
        *lock(&self.obstacle) = obstacle;
    }

    /// Whether a worker missed the last snapshot.
    pub fn is_stalled(&self) -> bool {
        self.stalled.load(Relaxed)
    }

    /// Why the stage is not at work, if it is not.
    pub fn trouble(&self) -> Option<String> {
        lock(&self.obstacle)
            .clone()
            .or_else(|| self.is_stalled().then(|| "a worker does not answer".into()))
    }
}

fn wait_until(patience: Nanos, mut done: impl FnMut() -> bool) -> bool {
    let end = os::now() + patience;
    while !done() {
        if os::now() > end {
            return done();
        }
        thread::sleep(Duration::from_micros(300));
    }
    true
}
