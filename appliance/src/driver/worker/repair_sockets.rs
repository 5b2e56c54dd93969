//! The sockets of the repair protocol.
//!
//! All workers send from one server socket. The first worker reads it, and copies each datagram to
//! the others, since any of them may have the flow. Each worker has a client socket to itself.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::Arc,
};

use anyhow::{Context, Result};
use crossbeam_queue::ArrayQueue;
use socket2::SockRef;

use crate::{
    MICROSECOND, Nanos,
    os::sockets,
    repair::{ClientConfig, RepairConfig, RepairRole, ServerConfig},
};

/// A busy worker reads its sockets this often, and takes this many datagrams from each at a time.
const READ_INTERVAL: Nanos = 200 * MICROSECOND;
const READ_BATCH: usize = 16;

/// How many copied datagrams can wait for one worker.
const INBOX: usize = 256;

/// The sockets that one worker uses.
pub struct RepairSockets {
    server: Option<Arc<UdpSocket>>,
    reads_server: bool,
    client: Option<UdpSocket>,
    next_read: Nanos,
}

fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    socket.set_nonblocking(true)?;
    sockets::enlarge(&SockRef::from(&socket), 1 << 20)?;
    Ok(socket)
}

impl RepairSockets {
    /// Opens the sockets of all workers.
    pub fn open(config: &RepairConfig, workers: usize) -> Result<Vec<Self>> {
        let open_server = |&ServerConfig { listen, .. }| {
            let advice = "give --repair-listen a free port, and an address of this machine";
            bind(listen).with_context(|| format!("cannot listen on {listen}: {advice}"))
        };
        let open_client = |&ClientConfig { server, .. }| {
            let any: IpAddr = if server.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            bind((any, 0).into()).context("cannot open a socket for --repair-from")
        };
        let server = config.server.as_ref().map(open_server).transpose()?.map(Arc::new);
        let for_worker = |worker| {
            let client = config.client.as_ref().map(open_client).transpose()?;
            Ok(Self { server: server.clone(), reads_server: worker == 0, client, next_read: 0 })
        };
        (0..workers).map(for_worker).collect()
    }

    /// The sockets that this worker reads.
    pub fn readable(&self) -> impl Iterator<Item = (RepairRole, &UdpSocket)> {
        let server = self.server.as_deref().filter(|_| self.reads_server);
        let both = [(RepairRole::Server, server), (RepairRole::Client, self.client.as_ref())];
        both.into_iter().filter_map(|(role, socket)| Some((role, socket?)))
    }

    /// Makes the next [`Self::read`] look at the sockets, however soon it comes.
    pub fn read_soon(&mut self) {
        self.next_read = 0;
    }

    /// Calls `each` for the datagrams that have come, unless it has looked very recently.
    #[inline]
    pub fn read(&mut self, now: Nanos, mut each: impl FnMut(RepairRole, SocketAddr, &[u8])) {
        if now < self.next_read {
            return;
        }
        for (role, socket) in self.readable() {
            let mut buffer = [0; 2048];
            for _ in 0..READ_BATCH {
                let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
                each(role, from, &buffer[..len]);
            }
        }
        self.next_read = now + READ_INTERVAL;
    }

    /// Gives false if the kernel would not send it.
    pub fn send(&self, role: RepairRole, to: SocketAddr, bytes: &[u8]) -> bool {
        let socket = match role {
            RepairRole::Server => self.server.as_deref(),
            RepairRole::Client => self.client.as_ref(),
        };
        socket.is_some_and(|socket| socket.send_to(bytes, to).is_ok())
    }
}

/// Copies of the server socket's datagrams, for a worker that does not read it.
pub struct DatagramInbox {
    waiting: ArrayQueue<(SocketAddr, Vec<u8>)>,
    spare: ArrayQueue<Vec<u8>>,
}

impl DatagramInbox {
    pub fn new() -> Self {
        let spare = ArrayQueue::new(INBOX);
        while spare.push(Vec::new()).is_ok() {}
        Self { waiting: ArrayQueue::new(INBOX), spare }
    }

    /// Gives false if the inbox is full.
    pub fn push(&self, from: SocketAddr, bytes: &[u8]) -> bool {
        let Some(mut copy) = self.spare.pop() else { return false };
        bytes.clone_into(&mut copy);
        self.waiting.push((from, copy)).is_ok()
    }

    pub fn drain(&self, mut each: impl FnMut(SocketAddr, &[u8])) {
        for (from, bytes) in std::iter::from_fn(|| self.waiting.pop()).take(INBOX) {
            each(from, &bytes);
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
        let client = Some(ClientConfig { server: listen, key: key.clone(), session: 1 });
        let server = Some(ServerConfig {
            listen,
            key: None,
            secret: key,
            nack_allow: Vec::new(),
            rtx_payload_type: 97,
            rtx_port: None,
            replies: true,
            registry: Arc::default(),
        });
        let mut sockets =
            RepairSockets::open(&RepairConfig { server, client }, 1).unwrap().remove(0);
        let mut to = sockets.server.as_ref().unwrap().local_addr().unwrap();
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
