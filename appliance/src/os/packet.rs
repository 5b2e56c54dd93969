//! A packet socket on which a port sends IGMP and MLD, and hears them, in any VLAN.

use std::{io, os::fd::AsRawFd};

use nix::{errno::Errno, libc};
use socket2::{Domain, SockFilter, Socket, Type};

use super::sockets::{bind_to_port, set_option};

/// Lets through IGMP, and IPv6 that starts with hop-by-hop options as MLD does. The kernel has taken
/// the outermost VLAN tag out by then, and this looks behind up to two more.
fn membership_filter() -> Vec<SockFilter> {
    const LOAD_HALF: u16 = 0x28;
    const LOAD_BYTE: u16 = 0x30;
    const JUMP_IF_EQUAL: u16 = 0x15;
    const RETURN: u16 = 0x06;
    let behind_tags = |tags: u32| {
        let ip = 14 + 4 * tags;
        [
            SockFilter::new(LOAD_HALF, 0, 0, ip - 2),
            SockFilter::new(JUMP_IF_EQUAL, 0, 2, 0x0800),
            SockFilter::new(LOAD_BYTE, 0, 0, ip + 9),
            SockFilter::new(JUMP_IF_EQUAL, 3, 4, 2),
            SockFilter::new(JUMP_IF_EQUAL, 0, 4, 0x86dd),
            SockFilter::new(LOAD_BYTE, 0, 0, ip + 6),
            SockFilter::new(JUMP_IF_EQUAL, 0, 1, 0),
            SockFilter::new(RETURN, 0, 0, u32::MAX),
            SockFilter::new(RETURN, 0, 0, 0),
        ]
    };
    (0..3).flat_map(behind_tags).chain([SockFilter::new(RETURN, 0, 0, 0)]).collect()
}

/// It hears frames that come in by the port, and those that the bridge sends out by it.
pub struct MembershipSocket(Socket);

impl MembershipSocket {
    pub fn open(port: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.attach_filter(&membership_filter())?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_AUXDATA, &1)?;
        bind_to_port(&socket, port)?;
        Ok(Self(socket))
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.0.send(frame).map(drop)
    }

    /// The start of the next frame, with all its tags, as it was on the wire. It does not wait.
    pub fn receive(&self) -> io::Result<Vec<u8>> {
        /// The one control message that this socket asks for.
        #[repr(C)]
        struct ControlMessage(libc::cmsghdr, libc::tpacket_auxdata);
        let mut frame = vec![0u8; 2048];
        let mut part = libc::iovec { iov_base: frame.as_mut_ptr().cast(), iov_len: frame.len() };
        // SAFETY: both are made of integers and pointers, for which zero is a valid value.
        let (mut message, mut control): (libc::msghdr, ControlMessage) =
            unsafe { std::mem::zeroed() };
        message.msg_iov = &mut part;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<ControlMessage>() as _;
        // SAFETY: the buffers that the message points to outlive the call, and are as long as it says.
        let len = Errno::result(unsafe { libc::recvmsg(self.0.as_raw_fd(), &mut message, 0) })?;
        frame.truncate(len as usize);
        let ControlMessage(_, outside) = control;
        if outside.tp_status & libc::TP_STATUS_VLAN_VALID != 0 && frame.len() >= 12 {
            let tag = [outside.tp_vlan_tpid, outside.tp_vlan_tci].map(u16::to_be_bytes);
            frame.splice(12..12, tag.into_iter().flatten());
        }
        Ok(frame)
    }
}
