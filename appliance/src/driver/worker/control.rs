//! A worker's errands: each takes little time, and none waits.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::{
        Arc,
        atomic::{
            Ordering::{Relaxed, SeqCst},
            fence,
        },
        mpsc::Sender,
    },
    time::Duration,
};

use anyhow::{Context, Result};
use nix::poll::{PollFd, ppoll};
use socket2::SockRef;

use super::{Change, WorkerMailbox, WorkerSet};
use crate::{
    MICROSECOND, Nanos,
    flow::Selection,
    os::sockets,
    repair::{OutboxItem, Role},
    stage::{Egress, Stage, StageConfig},
    stats::{Meters, WorkerReport},
};

/// A busy worker reads the repair socket this often, and takes this many datagrams at once.
const READ_INTERVAL: Nanos = 200 * MICROSECOND;
const READ_BATCH: usize = 16;

/// A worker's repair socket, and whether it is the one to read it.
pub type RepairSocket = Option<(Arc<UdpSocket>, bool)>;

/// An encoder's workers share one socket, and a decoder's have one each.
pub fn repair_sockets(role: Option<&Role>, workers: usize) -> Result<Vec<RepairSocket>> {
    let bind = |address: SocketAddr| {
        let socket = UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        sockets::enlarge(&SockRef::from(&socket), 1 << 20)?;
        std::io::Result::Ok(Arc::new(socket))
    };
    match role {
        None => Ok(vec![None; workers]),
        Some(Role::Server(config)) => {
            let advice = || {
                format!(
                    "cannot listen on {}: give --repair-listen a free port, and an address of this machine",
                    config.listen
                )
            };
            let socket = bind(config.listen).with_context(advice)?;
            Ok((0..workers).map(|worker| Some((socket.clone(), worker == 0))).collect())
        }
        Some(Role::Client { server, .. }) => {
            let any = if server.is_ipv4() {
                (Ipv4Addr::UNSPECIFIED, 0).into()
            } else {
                (Ipv6Addr::UNSPECIFIED, 0).into()
            };
            (0..workers)
                .map(|_| {
                    Ok(Some((bind(any).context("cannot open a socket for --repair-from")?, true)))
                })
                .collect()
        }
    }
}

pub struct WorkerControl {
    /// The one that the stage has.
    pub selection: Arc<Selection>,
    workers: Arc<WorkerSet>,
    index: usize,
    report: Option<Box<WorkerReport>>,
    socket: RepairSocket,
    /// Whether other workers need what it reads.
    shares: bool,
    next_read: Nanos,
    groups: Sender<Change>,
}

impl WorkerControl {
    pub fn new(
        workers: &Arc<WorkerSet>,
        index: usize,
        socket: RepairSocket,
        settings: &StageConfig,
        groups: Sender<Change>,
    ) -> Self {
        let (selection, shares) =
            (settings.selection.clone(), matches!(settings.role, Some(Role::Server(_))));
        Self {
            selection,
            workers: workers.clone(),
            index,
            report: None,
            socket,
            shares,
            next_read: 0,
            groups,
        }
    }

    fn mailbox(&self) -> &WorkerMailbox {
        &self.workers.mailboxes[self.index]
    }

    /// Takes what has been left on the desk, and what has come to the repair socket.
    #[inline]
    pub fn attend(&mut self, now: Nanos, stage: &mut dyn Stage, out: &mut dyn Egress) {
        if self.mailbox().called.load(Relaxed) {
            self.answer(now, stage, out);
        }
        if matches!(self.socket, Some((_, true))) && now >= self.next_read {
            self.listen(now, stage, out);
        }
    }

    #[cold]
    fn answer(&mut self, now: Nanos, stage: &mut dyn Stage, out: &mut dyn Egress) {
        let mailbox = &self.workers.mailboxes[self.index];
        mailbox.called.store(false, SeqCst);
        self.report = self.report.take().or_else(|| mailbox.blank.pop());
        if let Some(selection) = mailbox.selection.pop() {
            stage.reconfigure(now, &selection, out);
            self.selection = selection;
            mailbox.reconfiguring.store(false, SeqCst);
        }
        for (from, bytes) in
            std::iter::from_fn(|| mailbox.messages.pop()).take(mailbox.messages.capacity())
        {
            stage.control(now, from, &bytes, out);
            mailbox.spare.push(bytes).ok();
        }
    }

    fn listen(&mut self, now: Nanos, stage: &mut dyn Stage, out: &mut dyn Egress) {
        let Some((socket, _)) = &self.socket else { return };
        let mut buffer = [0; 2048];
        for _ in 0..READ_BATCH {
            let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
            for mailbox in self.workers.mailboxes.iter().skip(1).filter(|_| self.shares) {
                let Some(mut copy) = mailbox.spare.pop() else {
                    stage.meters().control.over_limit += 1;
                    continue;
                };
                buffer[..len].clone_into(&mut copy);
                mailbox.messages.push((from, copy)).ok();
                mailbox.call();
            }
            stage.control(now, from, &buffer[..len], out);
        }
        self.next_read = now + READ_INTERVAL;
    }

    /// Ends a turn: carries out what the stage has to say, and adds a few flows to a draft. `own`
    /// adds the driver's measurements to one that is complete.
    #[inline]
    pub fn conclude(&mut self, stage: &mut dyn Stage, own: impl FnOnce(&mut Meters)) {
        let mut unsent = 0;
        if let Some(outbox) = stage.outbox() {
            outbox.drain(|signal| match signal {
                OutboxItem::Datagram(to, bytes) => {
                    let sent = self
                        .socket
                        .as_ref()
                        .is_some_and(|(socket, _)| socket.send_to(bytes, to).is_ok());
                    unsent += u64::from(!sent);
                }
                OutboxItem::Join(membership) => drop(self.groups.send((membership, true))),
                OutboxItem::Leave(membership) => drop(self.groups.send((membership, false))),
            });
        }
        if unsent > 0 {
            stage.meters().control.unsent += unsent;
        }
        if let Some(mut report) = self.report.take_if(|report| stage.report_flows(report)) {
            stage.meters().hand_over(&mut report.meters);
            own(&mut report.meters);
            self.mailbox().filled.force_push(report);
        }
    }

    /// What to wake up for, apart from frames. These come last in the list for [`Self::sleep`].
    pub fn wakers(&self) -> std::io::Result<Vec<OwnedFd>> {
        let socket =
            self.socket.iter().filter(|(_, reads)| *reads).map(|(socket, _)| socket.as_fd());
        socket
            .chain([self.mailbox().bell.as_fd()])
            .map(|fd: BorrowedFd| fd.try_clone_to_owned())
            .collect()
    }

    /// Sleeps until one of `fds` is readable, unless there is work or `is_idle` finds some.
    pub fn sleep(&mut self, fds: &mut [PollFd], duration: Nanos, is_idle: impl FnOnce() -> bool) {
        let mailbox = self.mailbox();
        mailbox.asleep.store(true, Relaxed);
        fence(SeqCst);
        let sleeps = self.report.is_none() && !mailbox.called.load(Relaxed) && is_idle();
        if sleeps {
            ppoll(fds, Some(Duration::from_nanos(duration).into()), None).ok();
        }
        mailbox.asleep.store(false, Relaxed);
        let mut own = fds.iter().rev().map(|fd| sleeps && fd.any() == Some(true));
        if own.next() == Some(true) {
            mailbox.bell.read().ok();
        }
        if own.next() == Some(true) {
            self.next_read = 0;
        }
    }
}
