//! A relay's output: the payloads of a stage's frames, sent in batches.

use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    ops::Range,
    os::fd::AsRawFd,
    sync::Arc,
    time::Duration,
};

use arrayvec::ArrayVec;
use log::warn;
use nix::{
    errno::Errno,
    sys::socket::{ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg},
};
use socket2::{Domain, Socket, Type};

use super::{sockets::RelaySockets, worker::BATCH};
use crate::{
    frame::{Frame, Link},
    os::sockets,
    stage::{Egress, Priority},
    stats::DropCounters,
};

pub struct RelaySender {
    /// For IPv4 and for IPv6, where the machine has that.
    sockets: [Option<Socket>; 2],
    pub listening: Arc<RelaySockets>,
    bytes: Vec<u8>,
    pending: ArrayVec<(SocketAddr, Range<usize>), BATCH>,
    pub dropped: DropCounters,
}

/// The outlet, with what only its thread can have.
pub struct RelayEgress<'a> {
    pub sender: &'a mut RelaySender,
    pub headers: &'a mut MultiHeaders<SockaddrStorage>,
    pub current: &'a [u8],
}

impl RelaySender {
    pub fn new(interface: u32, ttl: u32, listening: Arc<RelaySockets>) -> io::Result<Self> {
        let v4 = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        let v6 = Socket::new(Domain::IPV6, Type::DGRAM, None).ok();
        v4.set_multicast_ttl_v4(ttl)?;
        sockets::set_multicast_interface(&v4, interface)?;
        if let Some(v6) = &v6 {
            v6.set_multicast_hops_v6(ttl)?;
            v6.set_multicast_if_v6(interface)?;
        }
        let sockets = [Some(v4), v6];
        for socket in sockets.iter().flatten() {
            // A burst of released media can outrun a NIC that is working, which is worth a wait.
            socket.set_write_timeout(Some(Duration::from_millis(10)))?;
            socket.set_send_buffer_size(4 << 20)?;
        }
        Ok(Self {
            sockets,
            listening,
            bytes: Vec::new(),
            pending: ArrayVec::new(),
            dropped: DropCounters::default(),
        })
    }
}

impl RelayEgress<'_> {
    pub fn flush(&mut self) {
        let RelaySender { sockets, bytes, pending, dropped, .. } = &mut *self.sender;
        let mut rest = &pending[..];
        while let [(first, _), ..] = rest {
            let run = rest.iter().take_while(|(to, _)| to.is_ipv6() == first.is_ipv6());
            let slices: ArrayVec<[IoSlice; 1], BATCH> =
                run.clone().map(|(_, at)| [IoSlice::new(&bytes[at.clone()])]).collect();
            let addresses: ArrayVec<Option<SockaddrStorage>, BATCH> =
                run.map(|&(to, _)| Some(to.into())).collect();
            let socket = sockets[usize::from(first.is_ipv6())].as_ref().ok_or(Errno::EAFNOSUPPORT);
            let none: [ControlMessage; 0] = [];
            let sent = socket.and_then(|socket| {
                Ok(sendmmsg(
                    socket.as_raw_fd(),
                    self.headers,
                    &slices,
                    &addresses,
                    none,
                    MsgFlags::empty(),
                )?
                .count())
            });
            let done = match sent {
                Ok(count) => count,
                Err(Errno::EINTR) => 0,
                Err(Errno::EAGAIN) => {
                    dropped.tx_full += slices.len() as u64;
                    slices.len()
                }
                Err(error) => {
                    if dropped.tx_refused == 0 {
                        warn!(
                            "cannot send to {first}: {}. Check --to and --interface",
                            error.desc()
                        );
                    }
                    dropped.tx_refused += 1;
                    1
                }
            };
            rest = &rest[done..];
        }
        pending.clear();
        bytes.clear();
    }
}

impl Egress for RelayEgress<'_> {
    fn forward(&mut self) {
        let current = self.current;
        self.send(current.len(), Priority::Media, &mut |frame| frame.copy_from_slice(current));
    }

    fn send(&mut self, len: usize, _: Priority, fill: &mut dyn FnMut(&mut [u8])) {
        if self.sender.pending.is_full() {
            self.flush();
        }
        let RelaySender { listening, bytes, pending, .. } = &mut *self.sender;
        let start = bytes.len();
        bytes.resize(start + len, 0);
        fill(&mut bytes[start..]);
        let addressed =
            Frame::parse(Link::RawIp, &bytes[start..]).datagram().and_then(|datagram| {
                let (key, payload) = (datagram.key(), start + datagram.head.size());
                let own = SocketAddr::new(key.destination.into(), key.port);
                // What a decoder passes on from a parity port has nowhere to go.
                let to = listening
                    .destinations
                    .as_ref()
                    .map_or(Some(own), |destinations| destinations.get(&own).copied())?;
                Some((to, payload..payload + datagram.packet.payload.len()))
            });
        match addressed {
            Some(datagram) => pending.push(datagram),
            None => bytes.truncate(start),
        }
    }
}
