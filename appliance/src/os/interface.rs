//! What the kernel says of a network interface.

use netlink_packet_route::link::{
    BridgePortState, BridgeStpState, InfoBridge, InfoBridgePort, InfoData, InfoKind, InfoPortData,
    LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, Prop,
};

/// An interface at one moment.
#[derive(Debug, Clone, Default)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    pub alternative_names: Vec<String>,
    pub mac: [u8; 6],
    pub mtu: usize,
    pub is_ethernet: bool,
    pub is_veth: bool,
    /// Whether it is switched on, as by `ip link set up`.
    pub is_up: bool,
    pub has_link: bool,
    pub received_frames: u64,
    /// Frames that the NIC had no buffer for, as far as its driver counts them here.
    pub missed_frames: u64,
    /// The XDP program on it, and where that runs.
    pub program: Option<(u32, Hook)>,
    /// The bridge or bond that it is a port of.
    pub controller: Option<u32>,
    /// Whether it is a bridge's port, in the forwarding state.
    pub forwards: bool,
    /// The link-local groups that a bridge, or a port of one, forwards. Bit `n` stands for
    /// 01:80:C2:00:00:0n.
    pub group_mask: u16,
    /// `None` if it is no bridge.
    pub bridge: Option<BridgeOptions>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct BridgeOptions {
    pub runs_stp: bool,
    pub snoops: bool,
    pub filters_vlans: bool,
    /// Whether it is set to show its IPv4 and its IPv6 traffic to the host's firewall.
    pub calls_firewall: [bool; 2],
}

/// Where an XDP program runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hook {
    /// In the driver, or on the NIC.
    Native,
    /// In the network stack.
    Generic,
}

impl Interface {
    pub(super) fn read(link: LinkMessage) -> Self {
        let mut found = Self {
            index: link.header.index,
            is_ethernet: link.header.link_layer_type == LinkLayerType::Ether,
            is_up: link.header.flags.contains(LinkFlags::Up),
            has_link: link.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            ..Self::default()
        };
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => found.name = name,
                LinkAttribute::Address(mac) => found.mac = mac.try_into().unwrap_or_default(),
                LinkAttribute::Mtu(mtu) => found.mtu = mtu as usize,
                LinkAttribute::Controller(index) => found.controller = Some(index),
                LinkAttribute::Stats64(stats) => {
                    found.received_frames = stats.rx_packets;
                    // igb and igc count some frames in both.
                    found.missed_frames = stats.rx_missed_errors.max(stats.rx_fifo_errors);
                }
                LinkAttribute::PropList(properties) => {
                    let name = |property| match property {
                        Prop::AltIfName(name) => Some(name),
                        _ => None,
                    };
                    found.alternative_names = properties.into_iter().filter_map(name).collect();
                }
                LinkAttribute::Xdp(facts) => {
                    found.program = facts.iter().find_map(|fact| match *fact {
                        LinkXdp::DrvProgId(id) | LinkXdp::HwProgId(id) => Some((id, Hook::Native)),
                        LinkXdp::SkbProgId(id) => Some((id, Hook::Generic)),
                        _ => None,
                    });
                }
                LinkAttribute::LinkInfo(infos) => {
                    infos.iter().for_each(|info| found.read_info(info));
                }
                _ => {}
            }
        }
        found
    }

    fn read_info(&mut self, info: &LinkInfo) {
        match info {
            LinkInfo::Kind(InfoKind::Veth) => self.is_veth = true,
            LinkInfo::Data(InfoData::Bridge(options)) => {
                let calls = [InfoBridge::NfCallIpTables(true), InfoBridge::NfCallIp6Tables(true)];
                self.bridge = Some(BridgeOptions {
                    runs_stp: !options.contains(&InfoBridge::StpState(BridgeStpState::Disabled)),
                    snoops: options.contains(&InfoBridge::MulticastSnooping(true)),
                    filters_vlans: options.contains(&InfoBridge::VlanFiltering(true)),
                    calls_firewall: calls.map(|call| options.contains(&call)),
                });
                for option in options {
                    if let InfoBridge::GroupFwdMask(mask) = option {
                        self.group_mask = *mask;
                    }
                }
            }
            LinkInfo::PortData(InfoPortData::BridgePort(options)) => {
                for option in options {
                    match option {
                        InfoBridgePort::State(BridgePortState::Forwarding) => self.forwards = true,
                        InfoBridgePort::GroupFwdMask(mask) => self.group_mask = *mask,
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }
}
