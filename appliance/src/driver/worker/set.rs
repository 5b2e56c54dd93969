//! A stage's workers, as the other threads see them.

use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use crossbeam_utils::CachePadded;

use super::{
    WorkerMailbox, lock,
    reload::ReloadSlot,
    repair_sockets::DatagramInbox,
    reports::{ReportReader, ReportSlot},
    wakeup::Wakeup,
};
use crate::{
    MILLISECOND, Nanos,
    flow::Selection,
    os,
    stats::{Meters, Snapshot},
};

/// Adds what is counted outside the workers, such as by the XDP program.
type ExtraCounters = Box<dyn Fn(&mut Meters) + Send + Sync>;

pub struct WorkerSet {
    mailboxes: Vec<CachePadded<WorkerMailbox>>,
    readers: Mutex<Vec<ReportReader>>,
    extra_counters: ExtraCounters,
    /// Why no frames can pass, if none can.
    fault: Mutex<Option<String>>,
    stalled: AtomicBool,
}

impl WorkerSet {
    pub fn new(workers: usize, extra_counters: ExtraCounters) -> io::Result<Arc<Self>> {
        let mailbox = |_| {
            let wakeup = Wakeup::new()?;
            Ok(CachePadded::new(WorkerMailbox {
                wakeup,
                reload: ReloadSlot::new(),
                reports: ReportSlot::new(),
                datagrams: DatagramInbox::new(),
            }))
        };
        Ok(Arc::new(Self {
            mailboxes: (0..workers).map(mailbox).collect::<io::Result<_>>()?,
            readers: Mutex::new((0..workers).map(|_| ReportReader::new()).collect()),
            extra_counters,
            fault: Mutex::default(),
            stalled: false.into(),
        }))
    }

    #[inline]
    pub(super) fn mailboxes(&self) -> &[CachePadded<WorkerMailbox>] {
        &self.mailboxes
    }

    /// Makes sure that a worker is awake to see what its driver has just left for it.
    pub fn wake(&self, worker: usize) {
        self.mailboxes[worker].wakeup.wake();
    }

    /// What has been measured so far. For a worker that does not answer, its last report is used.
    pub fn snapshot(&self) -> Snapshot {
        let mut readers = lock(&self.readers);
        for (reader, mailbox) in readers.iter_mut().zip(&self.mailboxes) {
            if reader.request(&mailbox.reports) {
                mailbox.wakeup.notify();
            }
        }
        let all = || {
            let each = readers.iter_mut().zip(&self.mailboxes);
            each.fold(true, |all, (reader, mailbox)| reader.collect(&mailbox.reports) & all)
        };
        self.stalled.store(!wait_until(500 * MILLISECOND, all), Relaxed);
        self.add_up(&readers)
    }

    /// The final measurements, from the snapshots that the workers returned when they ended.
    pub fn final_snapshot(&self, snapshots: Vec<Snapshot>) -> Snapshot {
        let mut readers = lock(&self.readers);
        for ((reader, mailbox), snapshot) in readers.iter_mut().zip(&self.mailboxes).zip(snapshots)
        {
            reader.finish(&mailbox.reports, snapshot);
        }
        self.add_up(&readers)
    }

    fn add_up(&self, readers: &[ReportReader]) -> Snapshot {
        let mut sum = Snapshot::default();
        for reader in readers {
            reader.add_to(&mut sum);
        }
        (self.extra_counters)(&mut sum.meters);
        sum
    }

    /// Gives all workers a new selection, and waits up to a second for them to take it up. A worker
    /// that hangs takes it up when it resumes.
    pub fn reconfigure(&self, selection: &Arc<Selection>) {
        for mailbox in &self.mailboxes {
            mailbox.reload.offer(selection.clone());
            mailbox.wakeup.notify();
        }
        wait_until(1000 * MILLISECOND, || {
            self.mailboxes.iter().all(|mailbox| !mailbox.reload.is_pending())
        });
    }

    pub fn set_fault(&self, fault: Option<String>) {
        *lock(&self.fault) = fault;
    }

    /// Whether a worker missed the last snapshot.
    pub fn is_stalled(&self) -> bool {
        self.stalled.load(Relaxed)
    }

    /// Why the stage is not at work, if it is not.
    pub fn trouble(&self) -> Option<String> {
        lock(&self.fault)
            .clone()
            .or_else(|| self.is_stalled().then(|| "a worker does not answer".into()))
    }
}

fn wait_until(timeout: Nanos, mut done: impl FnMut() -> bool) -> bool {
    let end = os::now() + timeout;
    while !done() {
        if os::now() > end {
            return done();
        }
        thread::sleep(Duration::from_micros(300));
    }
    true
}
