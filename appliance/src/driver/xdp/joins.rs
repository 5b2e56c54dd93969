//! A box's joins. It sends IGMP and MLD on its in port itself, because the kernel's do not last on
//! a bridge with no address, and cannot be sent in a VLAN that has no interface here.

use std::{
    io,
    net::Ipv4Addr,
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError, Sender, channel},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use log::warn;

use super::shared::XdpShared;
use crate::{
    driver::worker::MembershipChange,
    layers::{HostAddresses, MembershipReporter},
    os::{self, interface::Interface, packet::MembershipSocket},
};

/// How often queries are looked for while any group is joined, and otherwise.
const BUSY: Duration = Duration::from_millis(20);
const IDLE: Duration = Duration::from_millis(500);

/// The most frames that are read at once, so that a flood does not hold up the joins.
const READ_BATCH: usize = 256;

pub struct Joins {
    /// A box with no layers has no use for it, so the error waits for the first join.
    socket: io::Result<MembershipSocket>,
    reporter: MembershipReporter,
}

fn ipv4_address(interface: &Interface) -> Option<Ipv4Addr> {
    let mut own =
        nix::ifaddrs::getifaddrs().ok()?.filter(|own| own.interface_name == interface.name);
    own.find_map(|own| Some(own.address?.as_sockaddr_in()?.ip()))
}

impl Joins {
    /// Needs privileges. Only a decoder `listens`.
    pub fn open(port: &Interface, bridge: &Interface, listens: bool) -> Self {
        let socket = if listens {
            MembershipSocket::open(port.index)
        } else {
            Err(io::ErrorKind::Unsupported.into())
        };
        let host = HostAddresses { mac: port.mac, ipv4: ipv4_address(bridge) };
        Self { socket, reporter: MembershipReporter::new(host, os::now()) }
    }

    /// The thread leaves all groups, and ends, when the last sender has gone.
    pub fn spawn(
        self,
        shared: Arc<XdpShared>,
    ) -> io::Result<(Sender<MembershipChange>, JoinHandle<()>)> {
        let (sender, changes) = channel();
        let run = move || match self.socket {
            Ok(socket) => serve(&socket, self.reporter, &changes, &shared),
            Err(error) => {
                if let Ok((membership, _)) = changes.recv() {
                    warn!("cannot join {}: no packet socket: {error}", membership.group);
                }
            }
        };
        Ok((sender, thread::Builder::new().name("joins".into()).spawn(run)?))
    }
}

fn serve(
    socket: &MembershipSocket,
    mut reporter: MembershipReporter,
    changes: &Receiver<MembershipChange>,
    shared: &XdpShared,
) {
    // A report that is lost here is like one that is lost on the wire: the next query asks again.
    let mut send = |frame: &[u8]| drop(socket.send(frame));
    let mut was_open = true;
    loop {
        let first = changes.recv_timeout(if reporter.is_empty() { IDLE } else { BUSY });
        let now = os::now();
        for frame in std::iter::from_fn(|| socket.receive().ok()).take(READ_BATCH) {
            reporter.handle_frame(now, &frame);
        }
        for (membership, joined) in first.into_iter().chain(changes.try_iter()) {
            reporter.change(now, membership, joined);
        }
        // A switch forgets a port's groups when its link goes down.
        let is_open = shared.is_open();
        if is_open && !was_open {
            reporter.report_all(now);
        }
        was_open = is_open;
        let has_ended = first == Err(RecvTimeoutError::Disconnected);
        if has_ended {
            reporter.leave_all(now);
        }
        if is_open {
            reporter.poll(now, &mut send);
        }
        if has_ended {
            return;
        }
    }
}
