//! A relay's one thread: batches of datagrams from its sockets, through the stage.

use std::{
    io::IoSliceMut,
    net::{IpAddr, SocketAddr},
    os::fd::{AsFd, AsRawFd, OwnedFd},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use arrayvec::ArrayVec;
use nix::{
    poll::{PollFd, PollFlags, poll},
    sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg},
};

use super::{
    BATCH, RelayMailbox,
    sender::{RelayEgress, SendSockets},
    sockets::{ReceiveSocket, RelaySockets},
};
use crate::{
    Nanos, SECOND,
    driver::worker::WorkerControl,
    flow::{Descriptor, Port},
    frame::{Address, Frame, Link},
    os::{self, sockets},
    stage::Stage,
    stats::{DropCounters, Snapshot},
};

/// A slot has room for IPv6 and UDP headers, and after them for a datagram of any size.
const HEAD: usize = 48;
const SLOT: usize = HEAD + (1 << 16);

pub struct RelayWorker {
    control: WorkerControl,
    stage: Box<dyn Stage>,
    egress: RelayEgress,
    listening: Arc<RelaySockets>,
    /// A slot for each datagram of a batch.
    slots: Vec<u8>,
    /// IPv4 and IPv6 have one each, because a header keeps the length of its last address.
    headers: [MultiHeaders<SockaddrStorage>; 2],
    dropped: DropCounters,
}

pub fn address(storage: SockaddrStorage) -> Option<SocketAddr> {
    let v4 = storage.as_sockaddr_in().map(|&address| SocketAddr::V4(address.into()));
    v4.or_else(|| storage.as_sockaddr_in6().map(|&address| SocketAddr::V6(address.into())))
}

/// Writes IP and UDP headers, with no checksums, in front of the payload in a slot.
fn prepend_headers(slot: &mut [u8], len: usize, from: IpAddr, to: SocketAddr) -> &[u8] {
    let source = Address::from(from).0.to_be_bytes();
    let destination = Address::from(to.ip()).0.to_be_bytes();
    let [u0, u1] = ((len + 8) as u16).to_be_bytes();
    let [p0, p1] = to.port().to_be_bytes();
    slot[40..HEAD].copy_from_slice(&[0, 0, p0, p1, u0, u1, 0, 0]);
    if to.is_ipv4() {
        let [t0, t1] = ((len + 28) as u16).to_be_bytes();
        slot[20..32].copy_from_slice(&[0x45, 0, t0, t1, 0, 0, 0, 0, 1, 17, 0, 0]);
        slot[32..36].copy_from_slice(&source[12..]);
        slot[36..40].copy_from_slice(&destination[12..]);
        &slot[20..HEAD + len]
    } else {
        slot[..8].copy_from_slice(&[0x60, 0, 0, 0, u0, u1, 17, 1]);
        slot[8..24].copy_from_slice(&source);
        slot[24..40].copy_from_slice(&destination);
        &slot[..HEAD + len]
    }
}

fn overruns<'a>(receivers: impl IntoIterator<Item = &'a ReceiveSocket>) -> u64 {
    receivers.into_iter().map(|receiver| sockets::drops(&*receiver.socket)).sum()
}

impl RelayWorker {
    pub fn new(
        control: WorkerControl,
        stage: Box<dyn Stage>,
        senders: SendSockets,
        listening: Arc<RelaySockets>,
    ) -> Self {
        Self {
            control,
            stage,
            egress: RelayEgress::new(senders, listening.clone()),
            listening,
            slots: vec![0; BATCH * SLOT],
            headers: std::array::from_fn(|_| MultiHeaders::preallocate(BATCH, None)),
            dropped: DropCounters::default(),
        }
    }

    pub(super) fn run(mut self, shared: &RelayMailbox, wakers: &[OwnedFd]) -> Snapshot {
        while let Some(new) = self.serve(shared, wakers) {
            let closes =
                |old: &&ReceiveSocket| new.receivers().iter().all(|new| new.bound != old.bound);
            self.dropped.rx_overrun += overruns(self.listening.receivers().iter().filter(closes));
            self.egress.reconfigure(new.clone());
            self.listening = new;
        }
        let now = os::now();
        for receiver in self.listening.clone().receivers() {
            self.drain(now, receiver);
        }
        self.stage.finish(now, &mut self.egress);
        self.egress.flush();
        // A peer tells the server that it leaves.
        self.control.handle_output(&mut *self.stage, |_| {});
        let mut snapshot = self.stage.snapshot();
        snapshot.meters.dropped += drops(self.dropped, &self.egress, &self.listening);
        snapshot
    }

    /// Runs until a reload brings other sockets, which it returns, or until the relay stops.
    fn serve(&mut self, shared: &RelayMailbox, wakers: &[OwnedFd]) -> Option<Arc<RelaySockets>> {
        let listening = self.listening.clone();
        let fds = listening.receivers().iter().map(|receiver| receiver.socket.as_fd());
        let fds = fds.chain(wakers.iter().map(AsFd::as_fd));
        let mut fds: Vec<PollFd> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let goes_on = || !shared.stop.load(Relaxed) && shared.listening.is_empty();
        while goes_on() {
            poll(&mut fds, 0u8).ok();
            let now = os::now();
            for (receiver, fd) in listening.receivers().iter().zip(&fds) {
                if fd.any() == Some(true) {
                    self.drain(now, receiver);
                }
            }
            let Self { control, stage, egress, dropped, .. } = self;
            egress.flush();
            stage.meters().departed(os::now() - now);
            control.handle_input(now, &mut **stage, egress);
            stage.poll(now, egress);
            egress.flush();
            control.handle_output(&mut **stage, |meters| {
                meters.dropped += drops(*dropped, egress, &listening)
            });
            let wake = self.stage.deadline().unwrap_or(now + SECOND);
            let duration = wake.saturating_sub(os::now());
            let media_can_wait = duration <= self.stage.input_slack();
            let first = if media_can_wait { listening.receivers().len() } else { 0 };
            self.control.sleep(&mut fds[first..], duration, goes_on);
        }
        shared.listening.pop().filter(|_| !shared.stop.load(Relaxed))
    }

    /// Takes what a socket has, but not so much that the others or the timers starve.
    fn drain(&mut self, now: Nanos, receiver: &ReceiveSocket) {
        let Self { stage, egress, slots, headers, dropped, .. } = self;
        let headers = &mut headers[usize::from(receiver.bound.is_ipv6())];
        let fd = receiver.socket.as_raw_fd();
        for _ in 0..64 {
            let mut rooms = slots.chunks_mut(SLOT).map(|slot| &mut slot[HEAD..]);
            let mut slices: [[IoSliceMut; 1]; BATCH] =
                std::array::from_fn(|_| [IoSliceMut::new(rooms.next().unwrap_or_default())]);
            let Ok(received) = recvmmsg(fd, headers, &mut slices, MsgFlags::MSG_DONTWAIT, None)
            else {
                return;
            };
            let received: ArrayVec<_, BATCH> = received
                .map(|message| (message.bytes, message.address.and_then(address)))
                .collect();

            let selection = stage.selection();
            let mut batch = ArrayVec::<Descriptor, BATCH>::new();
            for (slot, &(len, from)) in slots.chunks_mut(SLOT).zip(&received) {
                let from = from.map_or(receiver.bound.ip(), |from| from.ip());
                let Some(&(_, to)) =
                    receiver.flows.iter().find(|(flow, _)| flow.has_source(from.into()))
                else {
                    dropped.other_source += 1;
                    continue;
                };
                let frame = Frame::parse(Link::RawIp, prepend_headers(slot, len, from, to));
                let route = selection.route(&frame);
                batch.push(Descriptor { frame, route, arrived: now, ingress: Port::In, buffer: 0 });
            }
            stage.handle(&batch, egress);
            if received.len() < BATCH {
                return;
            }
        }
    }
}

/// Adds up what was dropped on the way in, on the way out, and by the kernel.
fn drops(mut sum: DropCounters, egress: &RelayEgress, listening: &RelaySockets) -> DropCounters {
    sum += egress.dropped();
    sum.rx_overrun += overruns(listening.receivers());
    sum
}
