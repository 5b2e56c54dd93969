//! A driver's queues, rings, offloads and counters, through the ethtool ioctl.

use std::{io, os::fd::AsRawFd};

use nix::{errno::Errno, libc};
use socket2::{Domain, Socket, Type};

const GET_DRIVER: u32 = 0x03;
const GET_RINGS: u32 = 0x10;
const GET_STRINGS: u32 = 0x1b;
const GET_STATISTICS: u32 = 0x1d;
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_CHANNELS: u32 = 0x3c;
const FLAG_RX_VLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;

/// Runs the command in the first word.
///
/// # Safety
///
/// `words` must have room for the kernel's answer, whose length the kernel does not check.
unsafe fn call(interface: &str, words: &mut [u32]) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let data = libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() };
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: data };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    // SAFETY: the name ends with a zero, and the caller vouches for the room in `words`.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &mut request) })?;
    Ok(())
}

/// Runs a command for flags, channels or rings.
fn ethtool(interface: &str, command: u32, argument: u32) -> io::Result<[u32; 9]> {
    let mut words = [command, argument, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: none of those commands' structures has more than nine words.
    unsafe { call(interface, &mut words) }?;
    Ok(words)
}

fn text(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
    bytes.take_while(|&byte| byte != 0).map(char::from).collect()
}

/// The driver's name, and the number of its counters.
fn driver_info(interface: &str) -> io::Result<(String, usize)> {
    let mut words = [0; 49];
    words[0] = GET_DRIVER;
    // SAFETY: `struct ethtool_drvinfo` has 49 words.
    unsafe { call(interface, &mut words) }?;
    Ok((text(&words[1..9]), words[45] as usize))
}

pub fn driver(interface: &str) -> Option<String> {
    Some(driver_info(interface).ok()?.0)
}

/// One of the counters that `ethtool -S` lists.
pub fn counter(interface: &str, name: &str) -> Option<u64> {
    const STATISTICS_SET: u32 = 1;
    const NAME_WORDS: usize = 8;
    // The list grows if someone adds queues between the calls. The longest that a driver has, with
    // hundreds of queues, is under a quarter of this margin.
    let room = driver_info(interface).ok()?.1 + (1 << 17);
    let mut names = vec![0; 3 + NAME_WORDS * room];
    names[..2].copy_from_slice(&[GET_STRINGS, STATISTICS_SET]);
    let mut values = vec![0; 2 + 2 * room];
    values[0] = GET_STATISTICS;
    // SAFETY: each has its header, and room for more entries than the driver has.
    unsafe { call(interface, &mut names).and_then(|()| call(interface, &mut values)) }.ok()?;
    let count = Some(names[2]).filter(|&count| count == values[1])? as usize;
    let index = names[3..].chunks(NAME_WORDS).take(count).position(|each| text(each) == name)?;
    let halves = [values[2 + 2 * index], values[3 + 2 * index]].map(u32::to_ne_bytes);
    Some(u64::from_ne_bytes(halves.as_flattened().try_into().ok()?))
}

/// The descriptors in each of the NIC's own receive rings.
pub fn receive_ring(interface: &str) -> Option<usize> {
    let [.., receive, _, _, _] = ethtool(interface, GET_RINGS, 0).ok()?;
    Some(receive as usize).filter(|&count| count > 0)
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
