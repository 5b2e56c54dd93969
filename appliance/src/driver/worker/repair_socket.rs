//! One UDP socket of the repair protocol. It answers from the address that was asked, also when it
//! listens on all of the machine's addresses.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use nix::{
    libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo},
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
        setsockopt, sockopt,
    },
};
use socket2::SockRef;

use crate::{os::sockets, repair::Remote};

const RECEIVE_BUFFER: usize = 1 << 20;

/// The answer to a long NACK leaves in one burst.
const SEND_BUFFER: usize = 4 << 20;

/// Room for the control message that has a datagram's destination, suitably aligned.
#[repr(align(8))]
struct ControlRoom([u8; 128]);

pub struct RepairUdpSocket {
    socket: UdpSocket,
    bound: SocketAddr,
}

impl RepairUdpSocket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        sockets::enlarge(&SockRef::from(&socket), RECEIVE_BUFFER)?;
        if setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER).is_err() {
            SockRef::from(&socket).set_send_buffer_size(SEND_BUFFER)?;
        }
        match address {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self { bound: socket.local_addr()?, socket })
    }

    pub fn address(&self) -> SocketAddr {
        self.bound
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// The length and the sender of the next datagram, if one has come.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<(usize, Remote)> {
        let mut control = ControlRoom([0; _]);
        let slices = &mut [IoSliceMut::new(buffer)];
        let fd = self.socket.as_raw_fd();
        let message =
            recvmsg::<SockaddrStorage>(fd, slices, Some(&mut control.0), MsgFlags::empty()).ok()?;
        let sender = message.address?;
        let v4 = sender.as_sockaddr_in().map(|&own| SocketAddr::V4(own.into()));
        let address = v4.or_else(|| Some(SocketAddr::V6((*sender.as_sockaddr_in6()?).into())))?;
        let destination = |control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(IpAddr::V4(Ipv4Addr::from(u32::from_be(info.ipi_spec_dst.s_addr))))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                Some(IpAddr::V6(Ipv6Addr::from(info.ipi6_addr.s6_addr)))
            }
            _ => None,
        };
        let asked = message.cmsgs().into_iter().flatten().find_map(destination);
        let asked = asked.filter(|asked| !asked.is_multicast()).unwrap_or(self.bound.ip());
        let local = Some(SocketAddr::new(asked, self.bound.port()));
        Some((message.bytes, Remote { address, local }))
    }

    pub fn send(&self, to: Remote, bytes: &[u8]) -> io::Result<()> {
        let send = |source: &[ControlMessage]| {
            let address = SockaddrStorage::from(to.address);
            let fd = self.socket.as_raw_fd();
            sendmsg(fd, &[IoSlice::new(bytes)], source, MsgFlags::empty(), Some(&address))
        };
        match to.local.map(|local| local.ip()).filter(|&source| source != self.bound.ip()) {
            None => send(&[]),
            Some(IpAddr::V4(source)) => {
                let ipi_spec_dst = in_addr { s_addr: source.to_bits().to_be() };
                let ipi_addr = in_addr { s_addr: 0 };
                let info = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr };
                send(&[ControlMessage::Ipv4PacketInfo(&info)])
            }
            Some(IpAddr::V6(source)) => {
                let ipi6_addr = in6_addr { s6_addr: source.octets() };
                send(&[ControlMessage::Ipv6PacketInfo(&in6_pktinfo { ipi6_addr, ipi6_ifindex: 0 })])
            }
        }?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_socket_on_every_address_answers_from_the_one_that_was_asked() {
        for any in [IpAddr::from(Ipv4Addr::UNSPECIFIED), Ipv6Addr::UNSPECIFIED.into()] {
            let server = RepairUdpSocket::bind((any, 0).into()).unwrap();
            server.socket.set_nonblocking(false).unwrap();
            let client = UdpSocket::bind("127.0.0.1:0").unwrap();
            for socket in [&server.socket, &client] {
                socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
            }
            let asked =
                [2, 3].map(|host| SocketAddr::from(([127, 0, 0, host], server.bound.port())));
            let callers = asked.map(|address| {
                client.send_to(b"?", address).unwrap();
                server.receive(&mut [0; 8]).unwrap().1
            });
            for (caller, address) in callers.into_iter().zip(asked) {
                server.send(caller, b"!").unwrap();
                assert_eq!(client.recv_from(&mut [0; 8]).unwrap().1, address);
            }
        }
    }
}
