//! Live boxes in namespaces that have no link to the outside, and go when the test does.

use std::{
    io::Read,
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
        sockets::{enlarge, tap},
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
    process::{Ended, FECWIRE, Running, command, fecwire, run},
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

/// Runs shell commands inside.
pub fn shell(namespace: &Namespace, script: &str) -> String {
    String::from_utf8(namespace.run(|| run(command("sh", "-ec").arg(script), &[])).ok()).unwrap()
}

/// Waits for at most ten seconds.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(10), "never: {what}");
        sleep(Duration::from_millis(20));
    }
}

/// Every frame on an interface, without its outermost VLAN tag.
pub struct Tap(Socket);

impl Tap {
    pub fn open(namespace: &Namespace, port: &str) -> Self {
        Self(namespace.run(|| tap(Netlink::open()?.by_name(port)?.index)).unwrap())
    }

    /// Those that have come, until it is quiet for this long.
    pub fn frames(&self, quiet_ms: u64) -> Vec<Vec<u8>> {
        self.0.set_read_timeout(Some(Duration::from_millis(quiet_ms))).unwrap();
        let mut buffer = [0; 10_000];
        let next = || (&self.0).read(&mut buffer).ok().map(|len| buffer[..len].to_vec());
        std::iter::from_fn(next).collect()
    }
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

    /// Runs the binary in a box, to its end.
    pub fn attempt(&self, index: usize, arguments: &str) -> Ended {
        self.boxes[index].run(|| fecwire(arguments))
    }

    pub fn status(&self, index: usize) -> serde_json::Value {
        self.attempt(index, "status --json").json()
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

    /// Sends these packets while something else happens. Gives what arrived, in order of number.
    pub fn carry_during(&self, numbers: Range<u32>, rate: u32, event: impl FnOnce()) -> Vec<u32> {
        std::thread::scope(|scope| {
            scope.spawn(|| self.send(numbers, rate));
            sleep(Duration::from_millis(300));
            event();
        });
        let mut got = self.receive(700);
        got.sort();
        got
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
