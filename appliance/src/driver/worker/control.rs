//! What a worker does between batches. Each step is short, and none waits for another thread.

use std::{
    io,
    os::fd::OwnedFd,
    sync::{Arc, mpsc::Sender},
};

use nix::poll::PollFd;

use super::{MembershipChange, RepairSockets, WorkerSet, reports::ReportWriter};
use crate::{
    MILLISECOND, Nanos,
    repair::{OutboxItem, RepairRole},
    stage::{Egress, Stage},
    stats::Meters,
};

pub struct WorkerControl {
    workers: Arc<WorkerSet>,
    index: usize,
    report: ReportWriter,
    sockets: RepairSockets,
    groups: Sender<MembershipChange>,
}

impl WorkerControl {
    pub fn new(
        workers: &Arc<WorkerSet>,
        index: usize,
        sockets: RepairSockets,
        groups: Sender<MembershipChange>,
    ) -> Self {
        Self { workers: workers.clone(), index, report: ReportWriter::default(), sockets, groups }
    }

    /// Gives the stage what has come to the mailbox and to the repair sockets.
    #[inline]
    pub fn handle_input(&mut self, now: Nanos, stage: &mut dyn Stage, out: &mut dyn Egress) {
        let mailboxes = self.workers.mailboxes();
        let own = &mailboxes[self.index];
        if own.wakeup.take_notification() {
            self.report.begin(&own.reports);
            own.reload.apply(now, stage, out);
            own.datagrams.drain(|role, from, bytes| stage.control(now, role, from, bytes, out));
        }
        let shares_client = self.sockets.shares_client();
        self.sockets.read(now, |role, from, bytes| {
            let others =
                if role == RepairRole::Server || shares_client { &mailboxes[1..] } else { &[] };
            for other in others {
                match other.datagrams.push(role, from, bytes) {
                    true => other.wakeup.notify(),
                    false => stage.meters().control.over_limit += 1,
                }
            }
            stage.control(now, role, from, bytes, out);
        });
    }

    /// Carries out what is in the stage's outbox, and works on the report if one is requested.
    /// `add_own` adds the driver's counters to a complete report.
    #[inline]
    pub fn handle_output(&mut self, stage: &mut dyn Stage, add_own: impl FnOnce(&mut Meters)) {
        let mut unsent = self.sockets.send_backlog();
        if let Some(outbox) = stage.outbox() {
            outbox.drain(|item| match item {
                OutboxItem::Datagram(role, to, bytes) => {
                    unsent += u64::from(!self.sockets.send(role, to, bytes))
                }
                OutboxItem::Join(membership) => drop(self.groups.send((membership, true))),
                OutboxItem::Leave(membership) => drop(self.groups.send((membership, false))),
            });
        }
        if unsent > 0 {
            stage.meters().control.unsent += unsent;
        }
        self.report.advance(&self.workers.mailboxes()[self.index].reports, stage, add_own);
    }

    /// What to wake up for, apart from frames. These must come last in [`Self::sleep`]'s list.
    pub fn wakers(&self) -> io::Result<Vec<OwnedFd>> {
        let sockets = self.sockets.readiness().into_iter();
        let wakeup = self.workers.mailboxes()[self.index].wakeup.fd();
        sockets.chain([wakeup]).map(|fd| fd.try_clone_to_owned()).collect()
    }

    /// Sleeps until one of `fds` is readable, unless there is work here or `is_idle` finds some.
    pub fn sleep(&mut self, fds: &mut [PollFd], duration: Nanos, is_idle: impl FnOnce() -> bool) {
        let wakeup = &self.workers.mailboxes()[self.index].wakeup;
        let duration =
            if self.sockets.has_backlog() { duration.min(MILLISECOND) } else { duration };
        if !self.report.is_busy() && wakeup.sleep(fds, duration, is_idle) {
            let mut sockets =
                fds.iter().rev().skip(1).take(self.sockets.readiness().iter().count());
            if sockets.any(|fd| fd.any() == Some(true)) {
                self.sockets.read_soon();
            }
        }
    }
}
