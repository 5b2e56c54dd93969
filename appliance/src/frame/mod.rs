//! Frames: where the UDP datagram lies in one, and how to make another like it.
//!
//! ```text
//! | link | VLAN tags | PPPoE | IPv4 and options, or IPv6 and extensions | UDP | payload | trailer |
//! '--------------------------------- head -------------------------------------'
//! ```

mod build;
mod checksum;
mod link;

use std::net::{IpAddr, Ipv6Addr};

use fecwire_codec::Packet;
use fecwire_xdp::{MAX_EXTENSIONS, MAX_TAGS};
pub use link::Link;
use link::{IPV4, IPV6};

const UDP: u8 = 17;
const UDP_HEADER: usize = 8;

/// An IPv6 address, or an IPv4 address mapped into IPv6.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address(pub u128);

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().into(),
            IpAddr::V6(address) => address.into(),
        })
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        Ipv6Addr::from(address.0).to_canonical()
    }
}

/// VLAN ids, outermost first, and then the PPPoE session: 16 bits each, from the low end. Each id
/// is stored plus one, so that zero means none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tags(pub u64);

impl Tags {
    pub fn vlans(self) -> impl Iterator<Item = u16> {
        (0..MAX_TAGS).map_while(move |i| ((self.0 >> (16 * i)) as u16).checked_sub(1))
    }

    pub fn pppoe_session(self) -> Option<u16> {
        ((self.0 >> 48) as u16).checked_sub(1)
    }
}

/// Where the headers of a UDP datagram lie. All of them are inside the frame.
#[derive(Debug, Clone, Copy)]
pub struct Head {
    pub tags: Tags,
    ip: u16,
    udp: u16,
    /// The address that the UDP checksum covers, which a routing header can hold.
    final_destination: u16,
    v6: bool,
    pppoe: bool,
}

/// What a frame carries.
#[derive(Debug, Clone, Copy)]
pub enum FrameContent {
    /// A whole datagram, which ends at this offset.
    Udp(Head, usize),
    /// Part of a datagram for this address.
    Fragment(Address),
    Other,
}

/// A frame that has been parsed.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    pub bytes: &'a [u8],
    pub content: FrameContent,
}

impl<'a> Frame<'a> {
    #[inline]
    pub fn parse(link: Link, bytes: &'a [u8]) -> Self {
        let whole = |head: Head| {
            let (ip, udp) = (usize::from(head.ip), usize::from(head.udp));
            let (field, start) = if head.v6 { (ip + 4, ip + 40) } else { (ip + 2, ip) };
            let ip_end = start + usize::from(number(bytes, field)?);
            let end = udp + usize::from(number(bytes, udp + 4)?);
            (head.size() <= end && end <= ip_end && ip_end <= bytes.len()).then_some(end)
        };
        let content = match Head::parse(link, bytes) {
            Ok(head) => whole(head).map_or(FrameContent::Other, |end| FrameContent::Udp(head, end)),
            Err(Some(address)) => FrameContent::Fragment(address),
            Err(None) => FrameContent::Other,
        };
        Self { bytes, content }
    }

    /// Parses a frame from a port, and finishes its checksum if the sender left that to a NIC.
    #[inline]
    pub fn receive(link: Link, bytes: &'a mut [u8]) -> Self {
        let frame = Frame::parse(link, bytes);
        let content = frame.content;
        if let (FrameContent::Udp(head, end), true) = (content, frame.checksum_is_unfinished()) {
            head.set_udp_checksum(&mut bytes[..end]);
        }
        Self { bytes, content }
    }

    /// With checksum offload, the field holds only the sum of the pseudo-header. If that happens
    /// to be the right checksum, finishing it changes nothing.
    #[inline]
    pub fn checksum_is_unfinished(&self) -> bool {
        let FrameContent::Udp(head, end) = self.content else { return false };
        let field = usize::from(head.udp) + 6;
        self.bytes[field..field + 2] == checksum::fold(head.pseudo_sum(&self.bytes[..end]))
    }

    /// Whether the UDP checksum is right. `None` if there is none.
    pub fn checksum_is_right(&self) -> Option<bool> {
        let FrameContent::Udp(head, end) = self.content else { return None };
        let datagram = &self.bytes[usize::from(head.udp)..end];
        let sum = head.pseudo_sum(&self.bytes[..end]) + checksum::sum_long(datagram);
        (datagram[6..8] != [0; 2]).then(|| checksum::fold(sum) == [0xff; 2])
    }

    #[inline]
    pub fn datagram(&self) -> Option<Datagram<'a>> {
        let FrameContent::Udp(head, end) = self.content else { return None };
        let (datagram, tail) = self.bytes.split_at(end);
        let (head_bytes, payload) = datagram.split_at(head.size());
        Some(Datagram { head, packet: Packet { head: head_bytes, payload, tail } })
    }
}

/// A frame that holds a whole UDP datagram.
#[derive(Debug, Clone, Copy)]
pub struct Datagram<'a> {
    pub head: Head,
    pub packet: Packet<'a>,
}

impl Datagram<'_> {
    /// The source and the destination.
    #[inline]
    pub fn addresses(&self) -> (Address, Address) {
        let (v6, ip) = (self.head.v6, usize::from(self.head.ip));
        let at = |offset| address(self.packet.head, v6, ip + offset).unwrap_or(Address(0));
        if v6 { (at(8), at(24)) } else { (at(12), at(16)) }
    }

    /// The destination port.
    #[inline]
    pub fn port(&self) -> u16 {
        number(self.packet.head, usize::from(self.head.udp) + 2).unwrap_or(0)
    }

    /// The identification field of IPv4.
    #[inline]
    pub fn ip_id(&self) -> Option<u16> {
        number(self.packet.head, usize::from(self.head.ip) + 4).filter(|_| !self.head.v6)
    }
}

impl Head {
    /// Reads the headers and ignores their length fields. A fragment's error has its destination.
    #[inline]
    pub fn parse(link: Link, bytes: &[u8]) -> Result<Self, Option<Address>> {
        let field = |at| number(bytes, at).ok_or(None);
        let (mut kind, mut ip) = (link.ether_type(bytes).ok_or(None)?, link.header_len());
        let mut tags = 0;
        for i in 0..MAX_TAGS {
            if !matches!(kind, 0x8100 | 0x88a8 | 0x9100) {
                break;
            }
            tags |= u64::from((field(ip)? & 0xfff) + 1) << (16 * i);
            (kind, ip) = (field(ip + 2)?, ip + 4);
        }
        let pppoe = kind == 0x8864;
        if pppoe {
            tags |= u64::from(field(ip + 2)?.wrapping_add(1)) << 48;
            kind = match field(ip + 6)? {
                0x0021 => IPV4,
                0x0057 => IPV6,
                _ => return Err(None),
            };
            ip += 8;
        }
        let (udp, final_destination) = match kind {
            IPV4 => ipv4(bytes, ip)?,
            IPV6 => ipv6(bytes, ip)?,
            _ => return Err(None),
        };
        field(udp + 6)?;
        let [ip, udp, final_destination] = [ip, udp, final_destination].map(|at| at as u16);
        Ok(Self { tags: Tags(tags), ip, udp, final_destination, v6: kind == IPV6, pppoe })
    }

    /// Bytes before the payload.
    #[inline]
    pub fn size(&self) -> usize {
        usize::from(self.udp) + UDP_HEADER
    }
}

/// The offsets of the UDP header and of the final destination.
#[inline]
fn ipv4(bytes: &[u8], ip: usize) -> Result<(usize, usize), Option<Address>> {
    let header: &[u8; 20] = bytes.get(ip..).and_then(<[u8]>::first_chunk).ok_or(None)?;
    if !(0x45..=0x4f).contains(&header[0]) || header[9] != UDP {
        return Err(None);
    }
    if header[6] & 0x3f != 0 || header[7] != 0 {
        return Err(address(header, false, 16));
    }
    Ok((ip + 4 * usize::from(header[0] & 15), ip + 16))
}

fn ipv6(bytes: &[u8], ip: usize) -> Result<(usize, usize), Option<Address>> {
    let header = bytes.get(ip..ip + 40).filter(|header| header[0] >> 4 == 6).ok_or(None)?;
    let (mut next, mut at, mut final_destination) = (header[6], ip + 40, ip + 24);
    for _ in 0..=MAX_EXTENSIONS {
        let &[following, words, route, left] =
            bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(None)?;
        let end = at + 8 + 8 * usize::from(words);
        match (next, route) {
            (UDP, _) => return Ok((at, final_destination)),
            (44, _) => return Err(address(header, true, 24)),
            // A segment list starts with the last hop, and the older routes end with it.
            (43, 4) if left > 0 && words >= 2 => final_destination = at + 8,
            (43, 0 | 2) if left > 0 && words >= 2 => final_destination = end - 16,
            (0 | 43 | 60, _) => {}
            _ => break,
        }
        (next, at) = (following, end);
    }
    Err(None)
}

#[inline]
fn number(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}

#[inline]
fn address(bytes: &[u8], v6: bool, at: usize) -> Option<Address> {
    let bytes = bytes.get(at..)?;
    Some(Address(match v6 {
        true => u128::from_be_bytes(*bytes.first_chunk()?),
        false => 0xffff << 32 | u128::from(u32::from_be_bytes(*bytes.first_chunk()?)),
    }))
}
