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

use super::{Crew, Desk, groups::Change};
use crate::{
    MICROSECOND, Nanos,
    control::Role,
    flow::Selection,
    os::sockets,
    report::{Draft, Meters},
    stage::{Output, Settings, Signal, Stage},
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
        Some(Role::Server(terms)) => {
            let advice = || {
                format!(
                    "cannot listen on {}: give --repair-listen a free port, and an address of this machine",
                    terms.listen
                )
            };
            let socket = bind(terms.listen).with_context(advice)?;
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

pub struct Clerk {
    /// The one that the stage has.
    pub selection: Arc<Selection>,
    crew: Arc<Crew>,
    index: usize,
    draft: Option<Box<Draft>>,
    socket: RepairSocket,
    /// Whether other workers need what it reads.
    shares: bool,
    next_read: Nanos,
    groups: Sender<Change>,
}

impl Clerk {
    pub fn new(
        crew: &Arc<Crew>,
        index: usize,
        socket: RepairSocket,
        settings: &Settings,
        groups: Sender<Change>,
    ) -> Self {
        let (selection, shares) =
            (settings.selection.clone(), matches!(settings.role, Some(Role::Server(_))));
        Self {
            selection,
            crew: crew.clone(),
            index,
            draft: None,
            socket,
            shares,
            next_read: 0,
            groups,
        }
    }

    fn desk(&self) -> &Desk {
        &self.crew.desks[self.index]
    }

    /// Takes what has been left on the desk, and what has come to the repair socket.
    #[inline]
    pub fn attend(&mut self, now: Nanos, stage: &mut dyn Stage, out: &mut dyn Output) {
        if self.desk().called.load(Relaxed) {
            self.answer(now, stage, out);
        }
        if matches!(self.socket, Some((_, true))) && now >= self.next_read {
            self.listen(now, stage, out);
        }
    }

    #[cold]
    fn answer(&mut self, now: Nanos, stage: &mut dyn Stage, out: &mut dyn Output) {
        let desk = &self.crew.desks[self.index];
        desk.called.store(false, SeqCst);
        self.draft = self.draft.take().or_else(|| desk.blank.pop());
        if let Some(selection) = desk.selection.pop() {
            stage.reconfigure(now, &selection, out);
            self.selection = selection;
            desk.reconfiguring.store(false, SeqCst);
        }
        for (from, bytes) in
            std::iter::from_fn(|| desk.messages.pop()).take(desk.messages.capacity())
        {
            stage.control(now, from, &bytes, out);
            desk.spare.push(bytes).ok();
        }
    }

    fn listen(&mut self, now: Nanos, stage: &mut dyn Stage, out: &mut dyn Output) {
        let Some((socket, _)) = &self.socket else { return };
        let mut buffer = [0; 2048];
        for _ in 0..READ_BATCH {
            let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
            for desk in self.crew.desks.iter().skip(1).filter(|_| self.shares) {
                let Some(mut copy) = desk.spare.pop() else {
                    stage.meters().control.over_limit += 1;
                    continue;
                };
                buffer[..len].clone_into(&mut copy);
                desk.messages.push((from, copy)).ok();
                desk.call();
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
                Signal::Datagram(to, bytes) => {
                    let sent = self
                        .socket
                        .as_ref()
                        .is_some_and(|(socket, _)| socket.send_to(bytes, to).is_ok());
                    unsent += u64::from(!sent);
                }
                Signal::Join(membership) => drop(self.groups.send((membership, true))),
                Signal::Leave(membership) => drop(self.groups.send((membership, false))),
            });
        }
        if unsent > 0 {
            stage.meters().control.unsent += unsent;
        }
        if let Some(mut draft) = self.draft.take_if(|draft| stage.survey(draft)) {
            stage.meters().hand_over(&mut draft.meters);
            own(&mut draft.meters);
            self.desk().filled.force_push(draft);
        }
    }

    /// What to wake up for, apart from frames. These come last in the list for [`Self::sleep`].
    pub fn wakers(&self) -> std::io::Result<Vec<OwnedFd>> {
        let socket =
            self.socket.iter().filter(|(_, reads)| *reads).map(|(socket, _)| socket.as_fd());
        socket
            .chain([self.desk().bell.as_fd()])
            .map(|fd: BorrowedFd| fd.try_clone_to_owned())
            .collect()
    }

    /// Sleeps until one of `fds` is readable, unless there is work or `is_idle` finds some.
    pub fn sleep(&mut self, fds: &mut [PollFd], duration: Nanos, is_idle: impl FnOnce() -> bool) {
        let desk = self.desk();
        desk.asleep.store(true, Relaxed);
        fence(SeqCst);
        let sleeps = self.draft.is_none() && !desk.called.load(Relaxed) && is_idle();
        if sleeps {
            ppoll(fds, Some(Duration::from_nanos(duration).into()), None).ok();
        }
        desk.asleep.store(false, Relaxed);
        let mut own = fds.iter().rev().map(|fd| sleeps && fd.any() == Some(true));
        if own.next() == Some(true) {
            desk.bell.read().ok();
        }
        if own.next() == Some(true) {
            self.next_read = 0;
        }
    }
}
