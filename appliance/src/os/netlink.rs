//! Reading and changing network interfaces, through rtnetlink.

use std::{
    fmt, io,
    net::{IpAddr, Ipv4Addr},
    os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
};

use libbpf_rs::XdpFlags;
use netlink_packet_core::{
    ErrorMessage, NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload, NlasIterator,
};
use netlink_packet_route::{
    RouteNetlinkMessage as Message,
    address::{AddressAttribute, AddressMessage},
    link::{
        AfSpecInet, AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InetDevConf, InfoBridge,
        InfoBridgePort, InfoData, InfoKind, InfoPortData, InfoPortKind, InfoVeth, LinkAttribute,
        LinkFlags, LinkInfo, LinkMessage, LinkXdp, Prop,
    },
};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use nix::{
    libc::{MSG_DONTWAIT, RTMGRP_LINK},
    poll::{PollFd, PollFlags, poll},
};

use super::interface::{Hook, Interface};

/// Every link-local group but the first two. A bridge that runs no STP forwards the first anyway,
/// and the kernel never forwards the second, which is for pause frames.
pub const LINK_LOCAL_GROUPS: u16 = 0xfffc;

/// The kernel's own words for why it refused a request.
#[derive(Debug)]
struct Refusal(String, io::Error);

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Refusal {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.1)
    }
}

/// The error, with the message that may follow the copy of the request's header.
fn explain(error: &ErrorMessage) -> io::Error {
    const REQUEST_HEADER: usize = 16;
    const MESSAGE: u16 = 1;
    let attributes = NlasIterator::new(error.header.get(REQUEST_HEADER..).unwrap_or_default());
    match attributes.map_while(Result::ok).find(|attribute| attribute.kind() == MESSAGE) {
        Some(message) => {
            let words = String::from_utf8_lossy(message.value()).trim_end_matches('\0').into();
            io::Error::new(error.to_io().kind(), Refusal(words, error.to_io()))
        }
        None => error.to_io(),
    }
}

/// How to make both ends of a veth pair.
#[derive(Debug, Clone, Copy)]
pub struct Cable {
    pub queues: u32,
    pub mtu: u32,
}

impl Default for Cable {
    fn default() -> Self {
        Self { queues: 1, mtu: 1500 }
    }
}

/// A connection to the network namespace in which it was opened.
pub struct Netlink(Socket);

fn link(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.attributes = attributes;
    message
}

fn with_alternative_name(index: u32, name: &str) -> LinkMessage {
    link(index, vec![LinkAttribute::PropList(vec![Prop::AltIfName(name.into())])])
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        Ok(Self(socket))
    }

    fn request(&self, message: Message, flags: u16) -> io::Result<Option<Message>> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;
        let (reply, _) = self.0.recv_from_full()?;
        match NetlinkMessage::<Message>::deserialize(&reply).map_err(io::Error::other)?.payload {
            NetlinkPayload::Error(error) if error.code.is_some() => Err(explain(&error)),
            NetlinkPayload::InnerMessage(message) => Ok(Some(message)),
            _ => Ok(None),
        }
    }

    fn create(&self, message: Message) -> io::Result<()> {
        self.request(message, NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }

    fn change(&self, link: LinkMessage) -> io::Result<()> {
        self.request(Message::SetLink(link), NLM_F_ACK).map(drop)
    }

    pub fn by_name(&self, name: &str) -> io::Result<Interface> {
        self.by_index(nix::net::if_::if_nametoindex(name)?)
    }

    pub fn by_index(&self, index: u32) -> io::Result<Interface> {
        let Some(Message::NewLink(link)) =
            self.request(Message::GetLink(link(index, vec![])), 0)?
        else {
            return Err(io::Error::other("the kernel did not describe the interface"));
        };
        Ok(Interface::read(link))
    }

    /// Makes a bridge that does not snoop multicast, and answers no ARP for the addresses of the
    /// host's other interfaces.
    pub fn add_bridge(&self, name: &str) -> io::Result<Interface> {
        let settings = vec![InfoBridge::MulticastSnooping(false)];
        let info =
            vec![LinkInfo::Kind(InfoKind::Bridge), LinkInfo::Data(InfoData::Bridge(settings))];
        let attributes = vec![LinkAttribute::IfName(name.into()), LinkAttribute::LinkInfo(info)];
        self.create(Message::NewLink(link(0, attributes)))?;
        let bridge = self.by_name(name)?;
        let mut ipv4 = InetDevConf::default();
        ipv4.arp_ignore = 1;
        let ipv4 = AfSpecUnspec::Inet(vec![AfSpecInet::DevConfRequest(ipv4)]);
        self.change(link(bridge.index, vec![LinkAttribute::AfSpecUnspec(vec![ipv4])]))?;
        self.silence(bridge.index);
        Ok(bridge)
    }

    /// Makes a bridge's port forward all that a cable would: link-local groups too, and frames for
    /// any address, wherever that was last seen.
    pub fn forward_everything(&self, port: u32) -> io::Result<()> {
        let options = vec![
            InfoBridgePort::GroupFwdMask(LINK_LOCAL_GROUPS),
            InfoBridgePort::Learning(false),
            InfoBridgePort::Flush,
        ];
        let info = vec![
            LinkInfo::PortKind(InfoPortKind::Bridge),
            LinkInfo::PortData(InfoPortData::BridgePort(options)),
        ];
        let message = Message::NewLink(link(port, vec![LinkAttribute::LinkInfo(info)]));
        self.request(message, NLM_F_ACK).map(drop)
    }

    /// Puts an XDP program on a port, where it stays when this process ends. Unless it `replaces`
    /// one, the kernel refuses if the port has a program.
    pub fn attach(
        &self,
        port: u32,
        program: BorrowedFd,
        hook: Hook,
        replaces: bool,
    ) -> io::Result<()> {
        let guard = if replaces { XdpFlags::NONE } else { XdpFlags::UPDATE_IF_NOEXIST };
        self.set_program(port, program.as_raw_fd(), hook, guard)
    }

    pub fn detach(&self, port: u32, hook: Hook) -> io::Result<()> {
        self.set_program(port, -1, hook, XdpFlags::NONE)
    }

    fn set_program(
        &self,
        port: u32,
        program: RawFd,
        hook: Hook,
        flags: XdpFlags,
    ) -> io::Result<()> {
        let mode = if hook == Hook::Native { XdpFlags::DRV_MODE } else { XdpFlags::SKB_MODE };
        let xdp = vec![LinkXdp::Fd(program), LinkXdp::Flags((mode | flags).bits())];
        self.change(link(port, vec![LinkAttribute::Xdp(xdp)]))
    }

    pub fn add_alternative_name(&self, index: u32, name: &str) -> io::Result<()> {
        self.create(Message::NewLinkProp(with_alternative_name(index, name)))
    }

    pub fn remove_alternative_name(&self, index: u32, name: &str) -> io::Result<()> {
        self.request(Message::DelLinkProp(with_alternative_name(index, name)), NLM_F_ACK).map(drop)
    }

    /// Keeps an interface from giving itself an IPv6 address. A kernel without IPv6 refuses,
    /// which is as good.
    pub fn silence(&self, index: u32) {
        let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        self.change(link(index, vec![LinkAttribute::AfSpecUnspec(vec![mode])])).ok();
    }

    /// Makes a veth pair, whose `peer` end is in another namespace.
    pub fn add_veth(&self, name: &str, peer: (BorrowedFd, &str), cable: Cable) -> io::Result<()> {
        let end = |name: &str, more: LinkAttribute| {
            let name = LinkAttribute::IfName(name.into());
            let mtu = LinkAttribute::Mtu(cable.mtu);
            let rx = LinkAttribute::NumRxQueues(cable.queues);
            let tx = LinkAttribute::NumTxQueues(cable.queues);
            link(0, vec![name, mtu, rx, tx, more])
        };
        let peer = InfoVeth::Peer(end(peer.1, LinkAttribute::NetNsFd(peer.0.as_raw_fd())));
        let info = vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(InfoData::Veth(peer))];
        self.create(Message::NewLink(end(name, LinkAttribute::LinkInfo(info))))
    }

    pub fn set_up(&self, index: u32, up: bool) -> io::Result<()> {
        let mut message = link(index, vec![]);
        message.header.change_mask = LinkFlags::Up;
        message.header.flags.set(LinkFlags::Up, up);
        self.change(message)
    }

    pub fn set_controller(&self, index: u32, controller: u32) -> io::Result<()> {
        self.change(link(index, vec![LinkAttribute::Controller(controller)]))
    }

    pub fn add_address(&self, index: u32, address: Ipv4Addr, prefix_len: u8) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = netlink_packet_route::AddressFamily::Inet;
        message.header.index = index;
        message.header.prefix_len = prefix_len;
        message.attributes.push(AddressAttribute::Local(IpAddr::V4(address)));
        self.create(Message::NewAddress(message))
    }
}

/// Tells when any interface changes.
pub struct LinkWatch(Socket);

impl LinkWatch {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, RTMGRP_LINK as u32))?;
        Ok(Self(socket))
    }

    /// Waits until an interface changes or a signal comes, at most for this long. True on a change.
    /// The news is discarded: the caller asks afresh, so it does not matter if some was missed.
    pub fn wait(&self, milliseconds: u16) -> bool {
        let changed = poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], milliseconds);
        while self.0.recv(&mut &mut [0; 16][..], MSG_DONTWAIT).is_ok() {}
        changed == Ok(1)
    }
}
