//! IGMP and MLD on the wire: reading queries and writing reports, as whole Ethernet frames.
//!
//! MLD is IGMP for IPv6. Its version 1 (RFC 2710) matches IGMPv2 (RFC 2236), and its version 2
//! (RFC 3810) matches IGMPv3 (RFC 3376).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fecwire_xdp::MAX_TAGS;

use crate::{
    MILLISECOND, Nanos,
    frame::{Tags, internet_checksum},
};

const IGMP: u8 = 2;
const ICMPV6: u8 = 58;

/// From the oldest to the newest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum IgmpVersion {
    Igmp1,
    /// IGMPv2 or MLDv1: one group in a message, and no sources.
    Groups,
    /// IGMPv3 or MLDv2.
    Sources,
}

/// A VLAN, and one version of IP in it. Each has its own querier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct QuerierDomain {
    pub vlans: Tags,
    pub is_ipv6: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct MembershipQuery {
    pub network: QuerierDomain,
    /// The EtherType of its outermost tag.
    pub outer_tag: Option<u16>,
    pub version: IgmpVersion,
    /// `None` asks for all groups.
    pub group: Option<IpAddr>,
    pub max_delay: Nanos,
}

fn number(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}

/// The newer versions' delays, whose upper half of codes is a small floating-point format.
fn delay_code(code: u16, mantissa_bits: u32) -> Nanos {
    let implied = 1 << mantissa_bits;
    match code >> mantissa_bits {
        ..8 => code.into(),
        exponent => Nanos::from(code & (implied - 1) | implied) << ((exponent & 7) + 3),
    }
}

fn ipv6_pseudo_header(addresses: &[u8], len: usize) -> Vec<u8> {
    [addresses, &(len as u32).to_be_bytes(), &[0, 0, 0, ICMPV6]].concat()
}

impl MembershipQuery {
    /// `None` for any frame that is not a whole query with a right checksum.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let mut at = 12;
        let mut vlans = Vec::new();
        while vlans.len() < MAX_TAGS && matches!(number(frame, at)?, 0x8100 | 0x88a8 | 0x9100) {
            vlans.push(number(frame, at + 2)? & 0xfff);
            at += 4;
        }
        let (version, group, max_delay) = match number(frame, at)? {
            0x0800 => igmp_query(&frame[at + 2..])?,
            0x86dd => mld_query(&frame[at + 2..])?,
            _ => return None,
        };
        Some(Self {
            network: QuerierDomain {
                vlans: Tags::of_vlans(vlans.iter().copied()),
                is_ipv6: group.is_ipv6(),
            },
            outer_tag: number(frame, 12).filter(|_| at > 12),
            version,
            group: Some(group).filter(|group| !group.is_unspecified()),
            max_delay,
        })
    }
}

fn igmp_query(packet: &[u8]) -> Option<(IgmpVersion, IpAddr, Nanos)> {
    let message = packet.get(4 * usize::from(packet.first()? & 15)..number(packet, 2)?.into())?;
    let &[0x11, code, _, _, a, b, c, d] = message.first_chunk()? else { return None };
    let (version, tenths) = match message.len() {
        _ if packet.get(9) != Some(&IGMP) || internet_checksum(message) != [0; 2] => return None,
        8 if code == 0 => (IgmpVersion::Igmp1, 100),
        8 => (IgmpVersion::Groups, code.into()),
        12.. => (IgmpVersion::Sources, delay_code(code.into(), 4)),
        _ => return None,
    };
    Some((version, [a, b, c, d].into(), tenths * 100 * MILLISECOND))
}

fn mld_query(packet: &[u8]) -> Option<(IgmpVersion, IpAddr, Nanos)> {
    // Hop-by-hop options come first, with the router alert.
    let &[ICMPV6, words] = packet.get(40..)?.first_chunk().filter(|_| packet[6] == 0)? else {
        return None;
    };
    let message = packet.get(48 + 8 * usize::from(words)..40 + usize::from(number(packet, 4)?))?;
    let summed = [&ipv6_pseudo_header(&packet[8..40], message.len()), message].concat();
    let code = number(message, 4)?;
    let (version, milliseconds) = match message.len() {
        _ if message[0] != 130 || internet_checksum(&summed) != [0; 2] => return None,
        24 => (IgmpVersion::Groups, code.into()),
        28.. => (IgmpVersion::Sources, delay_code(code, 12)),
        _ => return None,
    };
    Some((version, (*message[8..].first_chunk::<16>()?).into(), milliseconds * MILLISECOND))
}

/// What a report says of a group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum GroupStatus {
    Joined,
    StillJoined,
    Left,
}

#[derive(Debug, Clone, Copy)]
pub struct GroupRecord {
    pub status: GroupStatus,
    pub group: IpAddr,
    pub source: Option<IpAddr>,
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

impl GroupRecord {
    /// As the newer versions write it.
    fn bytes(&self) -> Vec<u8> {
        let kind = match (self.status, self.source) {
            (GroupStatus::StillJoined, Some(_)) => 1, // MODE_IS_INCLUDE
            (GroupStatus::StillJoined, None) => 2,    // MODE_IS_EXCLUDE
            (GroupStatus::Left, None) => 3,           // CHANGE_TO_INCLUDE_MODE
            (GroupStatus::Joined, None) => 4,         // CHANGE_TO_EXCLUDE_MODE
            (GroupStatus::Joined, Some(_)) => 5,      // ALLOW_NEW_SOURCES
            (GroupStatus::Left, Some(_)) => 6,        // BLOCK_OLD_SOURCES
        };
        let addresses = [self.group].into_iter().chain(self.source).flat_map(octets);
        [kind, 0, 0, self.source.is_some().into()].into_iter().chain(addresses).collect()
    }

    /// Its destination and its message in an older version. IGMPv1 has no way to leave.
    fn alone(&self, version: IgmpVersion) -> Option<(IpAddr, Vec<u8>)> {
        let has_left = self.status == GroupStatus::Left;
        let (to, head): (IpAddr, &[u8]) = match (self.group, version, has_left) {
            (IpAddr::V6(_), _, false) => (self.group, &[131, 0, 0, 0, 0, 0, 0, 0]),
            (IpAddr::V6(_), _, true) => (link_local_group(2), &[132, 0, 0, 0, 0, 0, 0, 0]),
            (_, IgmpVersion::Igmp1, false) => (self.group, &[0x12, 0, 0, 0]),
            (_, IgmpVersion::Igmp1, true) => return None,
            (_, _, false) => (self.group, &[0x16, 0, 0, 0]),
            (_, _, true) => ([224, 0, 0, 2].into(), &[0x17, 0, 0, 0]),
        };
        Some((to, [head, &octets(self.group)].concat()))
    }
}

fn link_local_group(number: u16) -> IpAddr {
    [0xff02, 0, 0, 0, 0, 0, 0, number].into()
}

/// The addresses that reports come from.
#[derive(Debug, Clone, Copy)]
pub struct HostAddresses {
    pub mac: [u8; 6],
    /// For untagged IGMP. Other reports come from 0.0.0.0, which RFC 3376 has routers accept.
    pub ipv4: Option<Ipv4Addr>,
}

impl HostAddresses {
    /// Switches may ignore MLD from `::`, so it comes from the address that RFC 4291 derives.
    fn link_local(&self) -> Ipv6Addr {
        let [a, b, c, d, e, f] = self.mac;
        [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into()
    }

    /// Writes the frames that carry these records.
    pub fn report(
        &self,
        network: QuerierDomain,
        outer_tag: Option<u16>,
        version: IgmpVersion,
        records: &[GroupRecord],
        send: &mut dyn FnMut(&[u8]),
    ) {
        /// So many records with a source each fit IPv6's least MTU.
        const RECORDS: usize = 32;
        let together = |records: &[GroupRecord]| {
            let (to, kind) = match network.is_ipv6 {
                true => (link_local_group(0x16), 143),
                false => ([224, 0, 0, 22].into(), 0x22),
            };
            let head = [kind, 0, 0, 0, 0, 0, 0, records.len() as u8];
            (to, head.into_iter().chain(records.iter().flat_map(GroupRecord::bytes)).collect())
        };
        let messages: Vec<(IpAddr, Vec<u8>)> = match version {
            IgmpVersion::Sources => records.chunks(RECORDS).map(together).collect(),
            _ => records.iter().filter_map(|record| record.alone(version)).collect(),
        };
        for (to, message) in messages {
            send(&self.frame(network.vlans, outer_tag, to, message));
        }
    }

    fn frame(&self, vlans: Tags, outer_tag: Option<u16>, to: IpAddr, message: Vec<u8>) -> Vec<u8> {
        let (mac, ether_type, packet) = match to {
            IpAddr::V4(to) => {
                let [_, b, c, d] = to.octets();
                let from = self.ipv4.filter(|_| vlans == Tags::default());
                let packet = ipv4_packet(from.unwrap_or(Ipv4Addr::UNSPECIFIED), to, message);
                ([1, 0, 0x5e, b & 0x7f, c, d], 0x0800_u16, packet)
            }
            IpAddr::V6(to) => {
                let [.., a, b, c, d] = to.octets();
                ([0x33, 0x33, a, b, c, d], 0x86dd, ipv6_packet(self.link_local(), to, message))
            }
        };
        let mut frame = [mac, self.mac].concat();
        // Until a query shows otherwise, the outer of several tags is taken to be 802.1ad's.
        let mut tag = outer_tag.unwrap_or(if vlans.vlans().count() > 1 { 0x88a8 } else { 0x8100 });
        for id in vlans.vlans() {
            frame.extend([tag, id].map(u16::to_be_bytes).as_flattened());
            tag = 0x8100;
        }
        frame.extend(ether_type.to_be_bytes());
        frame.extend(packet);
        frame.resize(frame.len().max(60), 0);
        frame
    }
}

/// With the precedence of network control, a time to live of 1, and the router alert option.
fn ipv4_packet(from: Ipv4Addr, to: Ipv4Addr, mut message: Vec<u8>) -> Vec<u8> {
    let sum = internet_checksum(&message);
    message[2..4].copy_from_slice(&sum);
    let [high, low] = (24 + message.len() as u16).to_be_bytes();
    let start = [0x46, 0xc0, high, low, 0, 0, 0x40, 0, 1, IGMP, 0, 0];
    let mut packet = [&start[..], &from.octets(), &to.octets(), &[0x94, 4, 0, 0]].concat();
    let sum = internet_checksum(&packet);
    packet[10..12].copy_from_slice(&sum);
    [packet, message].concat()
}

/// With a hop limit of 1, and the router alert option.
fn ipv6_packet(from: Ipv6Addr, to: Ipv6Addr, mut message: Vec<u8>) -> Vec<u8> {
    let addresses = [from.octets(), to.octets()].concat();
    let sum =
        internet_checksum(&[&ipv6_pseudo_header(&addresses, message.len())[..], &message].concat());
    message[2..4].copy_from_slice(&sum);
    let [high, low] = (8 + message.len() as u16).to_be_bytes();
    [&[0x60, 0, 0, 0, high, low, 0, 1][..], &addresses, &[ICMPV6, 0, 5, 2, 0, 0, 1, 0], &message]
        .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_delays_are_floating_point() {
        assert_eq!([127, 0x80, 0xff].map(|code| delay_code(code, 4)), [127, 128, 31_744]);
        assert_eq!(
            [0x7fff, 0x8000, 0xffff].map(|code| delay_code(code, 12)),
            [32_767, 32_768, 8_387_584]
        );
    }
}
