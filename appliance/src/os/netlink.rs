//! Network interfaces, through rtnetlink.

use std::{
    io,
    net::{IpAddr, Ipv4Addr},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::{
    RouteNetlinkMessage as Message,
    address::{AddressAttribute, AddressMessage},
    link::{
        AfSpecInet6, AfSpecUnspec, BridgePortState, In6AddrGenMode, InfoBridge, InfoBridgePort,
        InfoData, InfoKind, InfoPortData, InfoVeth, LinkAttribute, LinkFlags, LinkInfo,
        LinkLayerType, LinkMessage,
    },
};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use nix::libc::{MSG_DONTWAIT, RTMGRP_LINK};

/// What the kernel says of an interface.
#[derive(Debug, Clone, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub mtu: usize,
    pub is_ethernet: bool,
    pub is_bridge: bool,
    pub is_veth: bool,
    pub has_link: bool,
    pub received_frames: u64,
    /// The bridge or bond that it is a port of.
    pub controller: Option<u32>,
    /// Whether it is a bridge's port, in the forwarding state.
    pub forwards: bool,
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
    (message.header.index, message.attributes) = (index, attributes);
    message
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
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
            NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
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
        let mut found = Interface {
            index,
            is_ethernet: link.header.link_layer_type == LinkLayerType::Ether,
            has_link: link.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            ..Interface::default()
        };
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => found.name = name,
                LinkAttribute::Stats64(stats) => found.received_frames = stats.rx_packets,
                LinkAttribute::Mtu(mtu) => found.mtu = mtu as usize,
                LinkAttribute::Controller(index) => found.controller = Some(index),
                LinkAttribute::LinkInfo(infos) => {
                    let forwarding = InfoBridgePort::State(BridgePortState::Forwarding);
                    found.is_bridge = infos.contains(&LinkInfo::Kind(InfoKind::Bridge));
                    found.is_veth = infos.contains(&LinkInfo::Kind(InfoKind::Veth));
                    found.forwards = infos.iter().any(|info| {
                        matches!(info, LinkInfo::PortData(InfoPortData::BridgePort(port))
                            if port.contains(&forwarding))
                    });
                }
                _ => {}
            }
        }
        Ok(found)
    }

    /// Makes a bridge that is as much like a wire as Linux allows, and says nothing of its own.
    pub fn add_bridge(&self, name: &str) -> io::Result<Interface> {
        // The kernel refuses to forward the first three link-local groups: STP, pause and LACP.
        // It forwards STP all the same while the bridge takes no part in it.
        let settings = vec![InfoBridge::MulticastSnooping(false), InfoBridge::GroupFwdMask(0xfff8)];
        let info =
            vec![LinkInfo::Kind(InfoKind::Bridge), LinkInfo::Data(InfoData::Bridge(settings))];
        let attributes = vec![LinkAttribute::IfName(name.into()), LinkAttribute::LinkInfo(info)];
        self.create(Message::NewLink(link(0, attributes)))?;
        let bridge = self.by_name(name)?;
        self.silence(bridge.index);
        Ok(bridge)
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
            let (name, mtu) = (LinkAttribute::IfName(name.into()), LinkAttribute::Mtu(cable.mtu));
            let (rx, tx) = (
                LinkAttribute::NumRxQueues(cable.queues),
                LinkAttribute::NumTxQueues(cable.queues),
            );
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
        (message.header.index, message.header.prefix_len) = (index, prefix_len);
        message.attributes.push(AddressAttribute::Local(IpAddr::V4(address)));
        self.create(Message::NewAddress(message))
    }
}

/// Becomes readable when any interface changes.
pub struct LinkWatch(Socket);

impl LinkWatch {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, RTMGRP_LINK as u32))?;
        Ok(Self(socket))
    }

    /// Discards the news: the caller asks afresh, so it does not matter if some was missed.
    pub fn clear(&self) {
        while self.0.recv(&mut &mut [0; 16][..], MSG_DONTWAIT).is_ok() {}
    }
}

impl AsFd for LinkWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
