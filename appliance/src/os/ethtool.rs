//! A driver's queues and VLAN stripping, through the ethtool ioctl.

use std::{io, os::fd::AsRawFd};

use nix::{errno::Errno, libc};
use socket2::{Domain, Socket, Type};

const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_CHANNELS: u32 = 0x3c;
const FLAG_RX_VLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;

/// Runs one of the commands above. None of their structures has more than nine words.
fn ethtool(interface: &str, command: u32, argument: u32) -> io::Result<[u32; 9]> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut words = [command, argument, 0, 0, 0, 0, 0, 0, 0];
    let data = libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() };
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: data };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    // SAFETY: the name ends with a zero, and `words` outlives the call and is large enough.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &mut request) })?;
    Ok(words)
}

/// The receive and transmit queues in use. A driver that does not say has one of each.
pub fn queues(interface: &str) -> (usize, usize) {
    let [.., rx, tx, _, combined] = ethtool(interface, GET_CHANNELS, 0).unwrap_or_default();
    ((rx + combined).max(1) as usize, (tx + combined).max(1) as usize)
}

/// Whether the NIC takes VLAN tags out of the frames that it receives.
pub fn strips_tags(interface: &str) -> bool {
    ethtool(interface, GET_FLAGS, 0).is_ok_and(|[_, flags, ..]| flags & FLAG_RX_VLAN != 0)
}

/// Whether the NIC merges the frames that it receives, which drivers refuse to do under XDP.
pub fn merges_frames(interface: &str) -> bool {
    ethtool(interface, GET_FLAGS, 0).is_ok_and(|[_, flags, ..]| flags & FLAG_LRO != 0)
}

/// As `ethtool -K INTERFACE rxvlan off`.
pub fn keep_tags(interface: &str) -> io::Result<()> {
    let [_, flags, ..] = ethtool(interface, GET_FLAGS, 0)?;
    ethtool(interface, SET_FLAGS, flags & !FLAG_RX_VLAN).map(drop)
}
