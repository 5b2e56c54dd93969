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
    RelayMailbox,
    sender::{RelayEgress, RelaySender},
    sockets::{ReceiveSocket, RelaySockets},
};
use crate::{
    Nanos, SECOND,
    driver::worker::WorkerControl,
    frame::{Address, Frame, Link},
    os::{self, sockets},
    stage::Stage,
    stats::{Meters, Snapshot},
};

pub const BATCH: usize = 32;

/// Room for the IPv6 and UDP headers, and then for any datagram.
const HEAD: usize = 48;
const SLOT: usize = HEAD + (1 << 16);

pub struct RelayWorker {
    pub control: WorkerControl,
    pub wakers: Vec<OwnedFd>,
    pub stage: Box<dyn Stage>,
    pub sender: RelaySender,
    pub shared: Arc<RelayMailbox>,
}

struct ReceiveBuffers {
    slots: Vec<u8>,
    /// For IPv4 and for IPv6: a header keeps the length of its last address.
    incoming: [MultiHeaders<SockaddrStorage>; 2],
    outgoing: MultiHeaders<SockaddrStorage>,
}

pub fn address(storage: SockaddrStorage) -> Option<SocketAddr> {
    let v4 = storage.as_sockaddr_in().map(|&address| SocketAddr::V4(address.into()));
    v4.or_else(|| storage.as_sockaddr_in6().map(|&address| SocketAddr::V6(address.into())))
}

/// Writes IP and UDP headers, with no checksums, in front of the payload in a slot.
fn prepend_headers(slot: &mut [u8], len: usize, from: IpAddr, to: SocketAddr) -> &[u8] {
    let (source, destination) =
        (Address::from(from).0.to_be_bytes(), Address::from(to.ip()).0.to_be_bytes());
    let ([u0, u1], [p0, p1]) = (((len + 8) as u16).to_be_bytes(), to.port().to_be_bytes());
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

fn add_counts(sender: &RelaySender, meters: &mut Meters) {
    meters.dropped += sender.dropped;
    meters.dropped.rx_overrun += sender
        .listening
        .receivers
        .iter()
        .map(|receiver| sockets::drops(&*receiver.socket))
        .sum::<u64>();
}

impl RelayWorker {
    pub fn run(mut self) -> Snapshot {
        let headers = || MultiHeaders::preallocate(BATCH, None);
        let buffers = &mut ReceiveBuffers {
            slots: vec![0; BATCH * SLOT],
            incoming: [headers(), headers()],
            outgoing: headers(),
        };
        while let Some(new) = self.serve(&self.sender.listening.clone(), buffers) {
            let closing = self
                .sender
                .listening
                .receivers
                .iter()
                .filter(|old| new.receivers.iter().all(|receiver| receiver.bound != old.bound));
            self.sender.dropped.rx_overrun +=
                closing.map(|receiver| sockets::drops(&*receiver.socket)).sum::<u64>();
            self.sender.listening = new;
        }
        let now = os::now();
        self.sender
            .listening
            .clone()
            .receivers
            .iter()
            .for_each(|receiver| self.drain(now, receiver, buffers));
        let out = &mut RelayEgress {
            sender: &mut self.sender,
            headers: &mut buffers.outgoing,
            current: &[],
        };
        self.stage.finish(now, out);
        out.flush();
        let mut snapshot = self.stage.snapshot();
        add_counts(&self.sender, &mut snapshot.meters);
        snapshot
    }

    /// Runs until there is other wiring, or until the end.
    fn serve(
        &mut self,
        listening: &RelaySockets,
        buffers: &mut ReceiveBuffers,
    ) -> Option<Arc<RelaySockets>> {
        let (shared, wakers) = (self.shared.clone(), std::mem::take(&mut self.wakers));
        let fds = listening
            .receivers
            .iter()
            .map(|receiver| receiver.socket.as_fd())
            .chain(wakers.iter().map(AsFd::as_fd));
        let mut fds: Vec<PollFd> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let goes_on = || !shared.stop.load(Relaxed) && shared.listening.is_empty();
        while goes_on() {
            poll(&mut fds, 0u8).ok();
            let now = os::now();
            for (receiver, _) in
                listening.receivers.iter().zip(&fds).filter(|(_, fd)| fd.any() == Some(true))
            {
                self.drain(now, receiver, buffers);
            }
            let out = &mut RelayEgress {
                sender: &mut self.sender,
                headers: &mut buffers.outgoing,
                current: &[],
            };
            out.flush();
            self.stage.meters().departed(os::now() - now);
            self.control.attend(now, &mut *self.stage, out);
            self.stage.poll(now, out);
            out.flush();
            self.control.conclude(&mut *self.stage, |meters| add_counts(&self.sender, meters));
            let wake = self.stage.deadline().unwrap_or(now + SECOND);
            self.control.sleep(&mut fds, wake.saturating_sub(os::now()), goes_on);
        }
        drop(fds);
        self.wakers = wakers;
        shared.listening.pop().filter(|_| !shared.stop.load(Relaxed))
    }

    /// Takes what a socket has, but not so much that the others or the timers starve.
    fn drain(
        &mut self,
        now: Nanos,
        receiver: &ReceiveSocket,
        ReceiveBuffers { slots, incoming, outgoing }: &mut ReceiveBuffers,
    ) {
        let incoming = &mut incoming[usize::from(receiver.bound.is_ipv6())];
        for _ in 0..64 {
            let mut rooms = slots.chunks_mut(SLOT).map(|slot| &mut slot[HEAD..]);
            let mut slices: [[IoSliceMut; 1]; BATCH] =
                std::array::from_fn(|_| [IoSliceMut::new(rooms.next().unwrap_or_default())]);
            let Ok(received) = recvmmsg(
                receiver.socket.as_raw_fd(),
                incoming,
                &mut slices,
                MsgFlags::MSG_DONTWAIT,
                None,
            ) else {
                return;
            };
            let received: ArrayVec<_, BATCH> = received
                .map(|message| (message.bytes, message.address.and_then(address)))
                .collect();

            for (slot, &(len, from)) in slots.chunks_mut(SLOT).zip(&received) {
                let from = from.map_or(receiver.bound.ip(), |from| from.ip());
                let Some(&(_, to)) =
                    receiver.flows.iter().find(|(flow, _)| flow.has_source(from.into()))
                else {
                    self.sender.dropped.other_source += 1;
                    continue;
                };
                let current = prepend_headers(slot, len, from, to);
                let out = &mut RelayEgress { sender: &mut self.sender, headers: outgoing, current };
                self.stage.handle(now, &Frame::parse(Link::RawIp, current), out);
            }
            if received.len() < BATCH {
                return;
            }
        }
    }
}
