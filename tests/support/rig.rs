//! Live boxes in namespaces that have no link to the outside, and go when the test does.

use std::{
    net::{SocketAddrV4, UdpSocket},
    ops::{Deref, Range},
    os::fd::AsRawFd,
    sync::{Mutex, MutexGuard, PoisonError},
    thread::sleep,
    time::{Duration, Instant},
};

use fecwire::{
    os::{
        netlink::{Cable, Netlink},
        netns::Namespace,
        privileges,
        sockets::enlarge,
    },
    tools::lab::{
        testbed::Testbed,
        traffic::{HEADEND, Pattern},
    },
};
use nix::{ifaddrs::getifaddrs, sys::socket::bind};
use socket2::{Domain, SockRef, Socket, Type};
use tempfile::NamedTempFile;

use super::{
    have,
    process::{FECWIRE, Running, command, run},
};

pub const FLOW: &str = "--flow 239.1.1.1:5000";

pub struct Rig {
    testbed: Testbed,
    _turn: MutexGuard<'static, ()>,
}

impl Deref for Rig {
    type Target = Testbed;

    fn deref(&self) -> &Testbed {
        &self.testbed
    }
}

/// Live tests take turns, or they would starve each other's heartbeats. `None` without root.
pub fn live_turn() -> Option<MutexGuard<'static, ()>> {
    static TURN: Mutex<()> = Mutex::new(());
    let able = privileges::check().is_ok() && Namespace::new().is_ok();
    have(able, "root").then(|| TURN.lock().unwrap_or_else(PoisonError::into_inner))
}

/// Runs a program inside.
pub fn exec(namespace: &Namespace, program: &str, arguments: &str) -> String {
    String::from_utf8(namespace.run(|| run(&mut command(program, arguments), &[])).ok()).unwrap()
}

impl Rig {
    pub fn new(boxes: usize, cable: Cable) -> Option<Self> {
        live_turn().map(|_turn| Self { testbed: Testbed::new(boxes, cable).unwrap(), _turn })
    }

    /// Starts the binary in a box.
    pub fn fecwire(&self, index: usize, arguments: &str) -> Running {
        let arguments = format!("{arguments} --in in --out out --report -");
        self.boxes[index].run(|| Running::start(&mut command(FECWIRE, &arguments), "ready"))
    }

    /// Makes a box a plain bridge, on which nftables drops the UDP that matches.
    pub fn drop_with_nftables(&self, index: usize, rule: &str) {
        self.boxes[index].run(|| {
            let netlink = Netlink::open().unwrap();
            let bridge = netlink.add_bridge("path").unwrap().index;
            for port in ["in", "out"] {
                netlink.set_controller(netlink.by_name(port).unwrap().index, bridge).unwrap();
            }
            netlink.set_up(bridge, true).unwrap();
            let rules = format!(
                "table netdev path {{ chain loss {{ type filter hook ingress devices = {{ in, out }} priority 0\n\
                 meta l4proto udp {rule} drop\n}}\n}}\n"
            );
            run(&mut command("nft", "-f -"), rules.as_bytes()).ok();
            while !["in", "out"].iter().all(|port| netlink.by_name(port).unwrap().forwards) {
                sleep(Duration::from_millis(10));
            }
        });
    }

    /// A socket in the headend that sends whole frames.
    pub fn raw_sender(&self) -> Socket {
        self.headend.run(|| {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
            let ours = getifaddrs().unwrap().filter(|interface| interface.interface_name == "eth");
            let link =
                ours.filter_map(|interface| interface.address?.as_link_addr().copied()).next();
            bind(socket.as_raw_fd(), &link.unwrap()).unwrap();
            socket
        })
    }

    pub fn channel(&self, to: SocketAddrV4) -> Channel {
        Channel::new(to, self.sender().unwrap(), self.receiver(to).unwrap())
    }

    /// Gives the headend and the viewer what other programs expect: loopback, and a route for groups.
    pub fn ready_hosts(&self) {
        for host in [&self.headend, &self.viewer] {
            exec(host, "ip", "link set lo up");
            exec(host, "ip", "route add 224.0.0.0/4 dev eth");
        }
    }

    /// A socket in the headend that gets what other programs there send to a group.
    pub fn at_source(&self, group: SocketAddrV4) -> UdpSocket {
        let socket = self.headend.run(|| UdpSocket::bind(group).unwrap());
        enlarge(&SockRef::from(&socket), 16 << 20).unwrap();
        socket.join_multicast_v4(group.ip(), &HEADEND).unwrap();
        socket
    }
}

/// What a socket gets, until it is quiet for a second.
pub fn drain(socket: &UdpSocket) -> Vec<Vec<u8>> {
    socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    let mut buffer = [0; 2048];
    std::iter::from_fn(|| socket.recv(&mut buffer).ok().map(|len| buffer[..len].to_vec())).collect()
}

/// A box that runs from a file which only root can read.
pub struct Configured {
    pub running: Running,
    file: NamedTempFile,
}

impl Configured {
    fn write(file: &NamedTempFile, config: &str) {
        std::fs::write(file, format!("in = 'in'\nout = 'out'\nreport = '-'\n{config}")).unwrap();
    }

    pub fn start(inside: &Namespace, config: &str) -> Self {
        let file = NamedTempFile::new().unwrap();
        Self::write(&file, config);
        Self {
            running: inside
                .run(|| Running::start(command(FECWIRE, "run").arg(file.path()), "ready")),
            file,
        }
    }

    pub fn reload(&mut self, config: &str, answer: &str) {
        Self::write(&self.file, config);
        self.running.signal(nix::sys::signal::SIGHUP);
        self.running.wait_for(answer);
    }
}

/// Ordinary sockets at both ends, with checksum offload left on.
pub struct Channel {
    to: SocketAddrV4,
    sender: UdpSocket,
    receiver: UdpSocket,
    pattern: Pattern,
}

impl Channel {
    pub fn new(to: SocketAddrV4, sender: UdpSocket, receiver: UdpSocket) -> Self {
        enlarge(&SockRef::from(&receiver), 64 << 20).unwrap();
        Self { to, sender, receiver, pattern: Pattern::default() }
    }

    /// Sends these packets, so many a second.
    pub fn send(&self, numbers: Range<u32>, rate: u32) {
        let start = Instant::now();
        for (number, count) in numbers.zip(0..) {
            sleep(
                (start + Duration::from_secs(count) / rate)
                    .saturating_duration_since(Instant::now()),
            );
            self.sender.send_to(&self.pattern.packet(number), self.to).unwrap();
        }
    }

    /// The numbers of what arrives, each checked bit for bit, until it is quiet for this long.
    pub fn receive(&self, quiet_ms: u64) -> Vec<u32> {
        self.receiver.set_read_timeout(Some(Duration::from_millis(quiet_ms))).unwrap();
        let mut buffer = [0; 2048];
        let next =
            || self.receiver.recv(&mut buffer).ok().map(|len| self.pattern.verify(&buffer[..len]));
        std::iter::from_fn(next).map(|number| number.expect("a wrong packet")).collect()
    }

    /// Sends packets, which must all arrive, once and in order.
    pub fn assert_carries(&self, numbers: Range<u32>, rate: u32) {
        self.send(numbers.clone(), rate);
        assert_numbers(&self.receive(700), numbers);
    }
}

pub fn assert_numbers(got: &[u32], expected: Range<u32>) {
    let first_wrong = got.iter().zip(expected.clone()).find(|(got, expected)| *got != expected);
    assert_eq!((first_wrong, got.len()), (None, expected.len()));
}
