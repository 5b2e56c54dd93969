//! The sockets of the repair protocol.
//!
//! All workers send from the server's sockets. The first worker reads them, and copies each datagram
//! to the others, since any of them may have the flow. The same goes for a peer's socket. Any other
//! client has a socket for each worker.

use std::{
    collections::VecDeque,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    os::fd::{AsFd, BorrowedFd},
    sync::Arc,
};

use anyhow::{Context, Result};
use crossbeam_queue::ArrayQueue;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::repair_socket::RepairUdpSocket;
use crate::{
    MICROSECOND, Nanos,
    repair::{ClientConfig, PeerConfig, Remote, RepairConfig, RepairRole, ServerConfig},
};

/// A busy worker reads its sockets this often, and takes this many datagrams from each at a time.
const READ_INTERVAL: Nanos = 200 * MICROSECOND;
const READ_BATCH: usize = 16;

/// How many copied datagrams can wait for one worker.
const INBOX: usize = 256;

/// How many datagrams can wait for room in a socket's send buffer.
const BACKLOG: usize = 8192;

/// The sockets that one worker uses.
pub struct RepairSockets {
    /// The server's main socket comes before those for `--nack-port`.
    sockets: Vec<(RepairRole, Arc<RepairUdpSocket>)>,
    /// Tells which of the sockets that this worker reads have datagrams, if it reads any.
    readable: Option<Epoll>,
    shares_client: bool,
    next_read: Nanos,
    buffer: Vec<u8>,
    backlog: VecDeque<(RepairRole, Remote, Vec<u8>)>,
}

fn open_server(config: &ServerConfig) -> Result<Vec<(RepairRole, Arc<RepairUdpSocket>)>> {
    let main = (
        config.listen.port(),
        "give --repair-listen or --peer-listen a free port, and an address of this machine",
    );
    let others = config.nack_ports.iter().map(|&port| (port, "give --nack-port a free port"));
    let open = |(port, advice): (u16, &str)| {
        let mut address = config.listen;
        address.set_port(port);
        let socket = RepairUdpSocket::bind(address)
            .with_context(|| format!("cannot listen on {address}: {advice}"))?;
        Ok((RepairRole::Server, Arc::new(socket)))
    };
    [main].into_iter().chain(others).map(open).collect()
}

fn open_client(config: &ClientConfig) -> Result<(RepairRole, Arc<RepairUdpSocket>)> {
    if let Some(PeerConfig { listen, .. }) = config.peer {
        let advice = "give --peer-listen a free port, and an address of this machine";
        let socket = RepairUdpSocket::bind(listen)
            .with_context(|| format!("cannot listen on {listen}: {advice}"))?;
        return Ok((RepairRole::Client, Arc::new(socket)));
    }
    let any: IpAddr = match config.server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = RepairUdpSocket::bind((any, 0).into());
    Ok((RepairRole::Client, Arc::new(socket.context("cannot open a socket for --repair-from")?)))
}

impl RepairSockets {
    /// Opens the sockets of all workers.
    pub fn open(config: &RepairConfig, workers: usize) -> Result<Vec<Self>> {
        let mut shared = config.server.as_ref().map(open_server).transpose()?.unwrap_or_default();
        let peer = config.client.as_ref().filter(|client| client.peer.is_some());
        shared.extend(peer.map(open_client).transpose()?);
        let for_worker = |worker| {
            let mut sockets = shared.clone();
            sockets.extend(
                config.client.as_ref().filter(|_| peer.is_none()).map(open_client).transpose()?,
            );
            let sockets = Self::new(sockets, if worker == 0 { 0 } else { shared.len() })?;
            Ok(Self { shares_client: peer.is_some(), ..sockets })
        };
        (0..workers).map(for_worker).collect()
    }

    /// The worker reads the sockets from the index `first_read` on.
    fn new(
        sockets: Vec<(RepairRole, Arc<RepairUdpSocket>)>,
        first_read: usize,
    ) -> io::Result<Self> {
        let mut readable = None;
        let mut buffer = Vec::new();
        if first_read < sockets.len() {
            let epoll = readable.insert(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
            for (index, (_, socket)) in sockets.iter().enumerate().skip(first_read) {
                epoll.add(socket.fd(), EpollEvent::new(EpollFlags::EPOLLIN, index as u64))?;
            }
            buffer.resize(1 << 16, 0);
        }
        Ok(Self {
            sockets,
            readable,
            shares_client: false,
            next_read: 0,
            buffer,
            backlog: VecDeque::new(),
        })
    }

    /// Whether all workers have one client socket, which only the first reads.
    pub fn shares_client(&self) -> bool {
        self.shares_client
    }

    /// A descriptor that is readable while a datagram waits for this worker.
    pub fn readiness(&self) -> Option<BorrowedFd<'_>> {
        self.readable.as_ref().map(|epoll| epoll.0.as_fd())
    }

    /// Makes the next [`Self::read`] look at the sockets, however soon it comes.
    pub fn read_soon(&mut self) {
        self.next_read = 0;
    }

    /// Calls `each` for the datagrams that have come, unless it has looked very recently.
    #[inline]
    pub fn read(&mut self, now: Nanos, mut each: impl FnMut(RepairRole, Remote, &[u8])) {
        let Some(epoll) = self.readable.as_ref().filter(|_| now >= self.next_read) else { return };
        let mut events = [EpollEvent::empty(); 4];
        let ready = epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        for event in &events[..ready] {
            let (role, socket) = &self.sockets[event.data() as usize];
            for _ in 0..READ_BATCH {
                let Some((len, from)) = socket.receive(&mut self.buffer) else { break };
                each(*role, from, &self.buffer[..len]);
            }
        }
        self.next_read = now + READ_INTERVAL;
    }

    fn send_now(&self, role: RepairRole, to: Remote, bytes: &[u8]) -> io::Result<()> {
        let has_port = |socket: &RepairUdpSocket| {
            to.local.is_none_or(|local| local.port() == socket.address().port())
        };
        let found = self.sockets.iter().find(|(own, socket)| *own == role && has_port(socket));
        found.ok_or(io::ErrorKind::NotConnected)?.1.send(to, bytes)
    }

    /// Gives false if the kernel would not send it. While the send buffer is full, datagrams wait
    /// for [`Self::send_backlog`].
    pub fn send(&mut self, role: RepairRole, to: Remote, bytes: &[u8]) -> bool {
        if self.backlog.is_empty() {
            match self.send_now(role, to, bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result.is_ok(),
            }
        }
        let has_room = self.backlog.len() < BACKLOG;
        if has_room {
            self.backlog.push_back((role, to, bytes.to_vec()));
        }
        has_room
    }

    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Sends the waiting datagrams that now have room, and gives how many the kernel refused.
    #[inline]
    pub fn send_backlog(&mut self) -> u64 {
        let mut refused = 0;
        while let Some((role, to, bytes)) = self.backlog.front() {
            match self.send_now(*role, *to, bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                result => refused += u64::from(result.is_err()),
            }
            self.backlog.pop_front();
        }
        refused
    }
}

/// Copies of the shared sockets' datagrams, for a worker that does not read them.
pub struct DatagramInbox {
    waiting: ArrayQueue<(RepairRole, Remote, Vec<u8>)>,
    spare: ArrayQueue<Vec<u8>>,
}

impl DatagramInbox {
    pub fn new() -> Self {
        let spare = ArrayQueue::new(INBOX);
        while spare.push(Vec::new()).is_ok() {}
        Self { waiting: ArrayQueue::new(INBOX), spare }
    }

    /// Gives false if the inbox is full.
    pub fn push(&self, role: RepairRole, from: Remote, bytes: &[u8]) -> bool {
        let Some(mut copy) = self.spare.pop() else { return false };
        bytes.clone_into(&mut copy);
        self.waiting.push((role, from, copy)).is_ok()
    }

    pub fn drain(&self, mut each: impl FnMut(RepairRole, Remote, &[u8])) {
        for (role, from, bytes) in std::iter::from_fn(|| self.waiting.pop()).take(INBOX) {
            each(role, from, &bytes);
            self.spare.push(bytes).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::repair::HmacKey;

    #[test]
    fn one_worker_can_be_a_server_and_a_client() {
        let key = HmacKey::new(b"key");
        let listen = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let client = Some(ClientConfig {
            server: listen,
            key: key.clone(),
            secret: key.clone(),
            worker: 0,
            workers: 1,
            peer: None,
        });
        let server = Some(ServerConfig {
            listen,
            key: None,
            secret: key,
            offer: Default::default(),
            nack_allow: Vec::new(),
            nack_ports: Vec::new(),
            rtx: Default::default(),
            replies: true,
            registry: Arc::default(),
        });
        let mut sockets =
            RepairSockets::open(&RepairConfig { server, client }, 1).unwrap().remove(0);
        let mut to = Remote::from(sockets.sockets[0].1.address());
        for [sender, receiver] in
            [[RepairRole::Client, RepairRole::Server], [RepairRole::Server, RepairRole::Client]]
        {
            assert!(sockets.send(sender, to, b"hello"));
            let deadline = crate::os::now() + crate::SECOND;
            let mut got = None;
            while got.is_none() && crate::os::now() < deadline {
                sockets.read(crate::os::now(), |role, from, _| got = Some((role, from)));
            }
            let (role, from) = got.unwrap();
            assert_eq!(role, receiver);
            to = from;
        }
    }
}
