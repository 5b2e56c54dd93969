//! Socket options and addresses that neither socket2 nor nix has.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::fd::{AsFd, AsRawFd},
    ptr,
};

use nix::{
    errno::Errno,
    libc::{self, c_int, sockaddr_storage},
};
use socket2::{Domain, SockAddr, Socket, Type};

pub(super) fn set_option<T>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
    value: &T,
) -> io::Result<()> {
    let fd = socket.as_fd().as_raw_fd();
    let len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the value is this long, and outlives the call.
    Errno::result(unsafe { libc::setsockopt(fd, level, name, ptr::from_ref(value).cast(), len) })?;
    Ok(())
}

fn storage(address: IpAddr) -> sockaddr_storage {
    let mut storage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
    // SAFETY: that is the type which the storage has on Linux.
    *unsafe { storage.view_as() }
}

/// Joins or leaves a group, with IGMP or MLD. With an interface of 0, the routes choose one.
pub fn set_member(
    socket: &Socket,
    interface: u32,
    (group, source): (IpAddr, Option<IpAddr>),
    joined: bool,
) -> io::Result<()> {
    /// `group_source_req`, of which `group_req` is the start.
    #[repr(C)]
    struct GroupRequest<const N: usize>(u32, [sockaddr_storage; N]);
    let level = if group.is_ipv4() { libc::IPPROTO_IP } else { libc::IPPROTO_IPV6 };
    match source {
        None => {
            let name = if joined { libc::MCAST_JOIN_GROUP } else { libc::MCAST_LEAVE_GROUP };
            set_option(socket, level, name, &GroupRequest(interface, [storage(group)]))
        }
        Some(source) => {
            let name =
                if joined { libc::MCAST_JOIN_SOURCE_GROUP } else { libc::MCAST_LEAVE_SOURCE_GROUP };
            set_option(socket, level, name, &GroupRequest(interface, [group, source].map(storage)))
        }
    }
}

/// Sends IPv4 multicast by an interface, which need have no address.
pub fn set_multicast_interface(socket: &Socket, interface: u32) -> io::Result<()> {
    let any = libc::in_addr { s_addr: 0 };
    let request =
        libc::ip_mreqn { imr_multiaddr: any, imr_address: any, imr_ifindex: interface as c_int };
    set_option(socket, libc::IPPROTO_IP, libc::IP_MULTICAST_IF, &request)
}

/// Asks for a receive buffer, past `net.core.rmem_max` if the process may. Gives what it got.
pub fn enlarge(socket: &Socket, bytes: usize) -> io::Result<usize> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, &(bytes as c_int))
        .or_else(|_| socket.set_recv_buffer_size(bytes))?;
    Ok(socket.recv_buffer_size()? / 2)
}

/// Datagrams that found the socket's buffer full.
pub fn drops(socket: impl AsFd) -> u64 {
    let mut words = [0u32; 9];
    let fd = socket.as_fd().as_raw_fd();
    let mut len = size_of_val(&words) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes.
    unsafe {
        libc::getsockopt(
            fd,
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            words.as_mut_ptr().cast(),
            &mut len,
        )
    };
    words[libc::SK_MEMINFO_DROPS as usize].into()
}

/// Makes a packet socket send by an interface, and hear every protocol on it.
pub(super) fn bind_to_port(socket: &Socket, interface: u32) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: interface as c_int,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let start = ptr::from_ref(&address).cast();
    let len = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the address is this long, and outlives the call.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), start, len) })?;
    Ok(())
}

/// A socket that gets a copy of every frame on an interface, which is promiscuous while it lives.
pub fn tap(interface: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    enlarge(&socket, 64 << 20)?;
    bind_to_port(&socket, interface)?;
    let mr_type = libc::PACKET_MR_PROMISC as u16;
    let request = libc::packet_mreq {
        mr_ifindex: interface as c_int,
        mr_type,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_option(&socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)?;
    Ok(socket)
}
