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

use super::{BATCH, sockets::RelaySockets};
use crate::{
    flow::Descriptor,
    frame::{Frame, Link, Priority},
    os::sockets,
    stage::Egress,
    stats::DropCounters,
};

/// The sockets to send from: one for IPv4, and one for IPv6 if the machine has that.
pub type SendSockets = [Option<Socket>; 2];

pub fn open(interface: u32, ttl: u32) -> io::Result<SendSockets> {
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
        // A burst of released media can briefly outrun a healthy NIC, so a send may wait a little.
        socket.set_write_timeout(Some(Duration::from_millis(10)))?;
        socket.set_send_buffer_size(4 << 20)?;
    }
    Ok(sockets)
}

pub struct RelayEgress {
    sockets: SendSockets,
    listening: Arc<RelaySockets>,
    headers: MultiHeaders<SockaddrStorage>,
    bytes: Vec<u8>,
    /// The datagrams that wait for the next flush: where each goes, and its place in `bytes`.
    pending: ArrayVec<(SocketAddr, Range<usize>), BATCH>,
    dropped: DropCounters,
}

impl RelayEgress {
    pub fn new(sockets: SendSockets, listening: Arc<RelaySockets>) -> Self {
        let headers = MultiHeaders::preallocate(BATCH, None);
        Self {
            sockets,
            listening,
            headers,
            bytes: Vec::new(),
            pending: ArrayVec::new(),
            dropped: DropCounters::default(),
        }
    }

    /// Takes the destinations of a reloaded config.
    pub fn reconfigure(&mut self, listening: Arc<RelaySockets>) {
        self.listening = listening;
    }

    pub fn dropped(&self) -> DropCounters {
        self.dropped
    }

    pub fn flush(&mut self) {
        let Self { sockets, headers, bytes, pending, dropped, .. } = self;
        let mut rest = &pending[..];
        while let [(first, _), ..] = rest {
            let run = rest.iter().take_while(|(to, _)| to.is_ipv6() == first.is_ipv6());
            let slices: ArrayVec<[IoSlice; 1], BATCH> =
                run.clone().map(|(_, at)| [IoSlice::new(&bytes[at.clone()])]).collect();
            let addresses: ArrayVec<Option<SockaddrStorage>, BATCH> =
                run.map(|&(to, _)| Some(to.into())).collect();
            let socket = sockets[usize::from(first.is_ipv6())].as_ref().ok_or(Errno::EAFNOSUPPORT);
            let none: [ControlMessage; 0] = [];
            let sent = socket.map(Socket::as_raw_fd).and_then(|fd| {
                Ok(sendmmsg(fd, headers, &slices, &addresses, none, MsgFlags::empty())?.count())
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
                        let cause = error.desc();
                        warn!("cannot send to {first}: {cause}. Check --to and --interface");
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

impl Egress for RelayEgress {
    fn forward(&mut self, descriptor: &Descriptor) {
        if self.pending.is_full() {
            self.flush();
        }
        if let Some(datagram) = descriptor.frame.datagram()
            && let Some(to) = self.listening.destination(&datagram)
        {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(datagram.packet.payload);
            self.pending.push((to, start..self.bytes.len()));
        }
    }

    fn send(&mut self, len: usize, _: Priority, fill: &mut dyn FnMut(&mut [u8])) {
        if self.pending.is_full() {
            self.flush();
        }
        let start = self.bytes.len();
        self.bytes.resize(start + len, 0);
        fill(&mut self.bytes[start..]);
        if let Some(datagram) = Frame::parse(Link::RawIp, &self.bytes[start..]).datagram()
            && let Some(to) = self.listening.destination(&datagram)
        {
            let payload = start + datagram.head.size();
            self.pending.push((to, payload..payload + datagram.packet.payload.len()));
        } else {
            self.bytes.truncate(start);
        }
    }
}
