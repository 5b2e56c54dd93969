//! Network namespaces that have no name. They last only as long as something refers to them, so
//! nothing is left behind however the process ends.

use std::{
    fs::File,
    io,
    net::Ipv4Addr,
    os::fd::{AsFd, OwnedFd},
    panic, thread,
};

use nix::sched::{CloneFlags, setns, unshare};

use super::netlink::{Cable, Netlink};

#[derive(Debug)]
pub struct Namespace(OwnedFd);

/// A thread's namespace is its own, so work in another needs a thread of its own.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| panic::resume_unwind(panic))
}

impl Namespace {
    /// An empty namespace, with no link to any other.
    pub fn new() -> io::Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?.into()))
        })
    }

    /// Does `work` inside. The sockets, threads and processes that it makes stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)
                .expect("whoever made a namespace may enter it");
            work()
        })
    }

    /// Joins two namespaces by a veth pair with these names, and brings it up.
    pub fn connect(&self, name: &str, other: &Self, peer: &str, cable: Cable) -> io::Result<()> {
        self.run(|| Netlink::open()?.add_veth(name, (other.0.as_fd(), peer), cable))?;
        [(self, name), (other, peer)].into_iter().try_for_each(|(namespace, name)| {
            namespace.run(|| {
                let netlink = Netlink::open()?;
                let index = netlink.by_name(name)?.index;
                netlink.silence(index);
                netlink.set_up(index, true)
            })
        })
    }

    /// Gives an interface an address in a /24.
    pub fn add_address(&self, name: &str, address: Ipv4Addr) -> io::Result<()> {
        self.run(|| {
            let netlink = Netlink::open()?;
            netlink.add_address(netlink.by_name(name)?.index, address, 24)
        })
    }
}
