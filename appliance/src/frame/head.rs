//! The headers in front of a UDP payload: reading them, and copying them into a new frame. Parity
//! and repaired packets get a copy of the media's headers, so that they take the media's path.

use fecwire_xdp::{MAX_EXTENSIONS, MAX_TAGS};

use super::{
    Address, FlowKey, Link, Tags, checksum,
    link::{IPV4, IPV6},
    number,
};

const UDP: u8 = 17;
const UDP_HEADER: usize = 8;

/// Where the headers of a UDP datagram lie. All of them are inside the frame.
#[derive(Debug, Clone, Copy)]
pub struct Head {
    tags: Tags,
    ip: u16,
    udp: u16,
    /// The address that the UDP checksum covers, which a routing header can hold.
    final_destination: u16,
    v6: bool,
    pppoe: bool,
}

impl Head {
    /// Reads the headers, and ignores their length fields. For an IP fragment, the error holds its
    /// destination address.
    #[inline(always)]
    pub fn parse(link: Link, bytes: &[u8]) -> Result<Self, Option<Address>> {
        let field = |at| number(bytes, at).ok_or(None);
        let mut kind = link.ether_type(bytes).ok_or(None)?;
        let mut ip = link.header_len();
        let mut tags = 0;
        for i in 0..MAX_TAGS {
            if !matches!(kind, 0x8100 | 0x88a8 | 0x9100) {
                break;
            }
            tags |= u64::from((field(ip)? & 0xfff) + 1) << (16 * i);
            kind = field(ip + 2)?;
            ip += 4;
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

    /// The offset at which the datagram ends, if its length fields agree and `frame` has all of it.
    #[inline]
    pub(super) fn datagram_end(&self, frame: &[u8]) -> Option<usize> {
        let ip = usize::from(self.ip);
        let udp = usize::from(self.udp);
        let (field, start) = if self.v6 { (ip + 4, ip + 40) } else { (ip + 2, ip) };
        let ip_end = start + usize::from(number(frame, field)?);
        let end = udp + usize::from(number(frame, udp + 4)?);
        (self.size() <= end && end <= ip_end && ip_end <= frame.len()).then_some(end)
    }

    #[inline(always)]
    pub(super) fn key(&self, head: &[u8]) -> FlowKey {
        let at =
            |offset| address(head, self.v6, usize::from(self.ip) + offset).unwrap_or(Address(0));
        let (source, destination) = if self.v6 { (at(8), at(24)) } else { (at(12), at(16)) };
        let port = number(head, usize::from(self.udp) + 2).unwrap_or(0);
        FlowKey { destination, port, source, tags: self.tags }
    }

    #[inline]
    pub(super) fn ip_id(&self, head: &[u8]) -> Option<u16> {
        number(head, usize::from(self.ip) + 4).filter(|_| !self.v6)
    }

    /// `frame` ends where the datagram does.
    #[inline(always)]
    pub(super) fn has_offloaded_checksum(&self, frame: &[u8]) -> bool {
        let field = usize::from(self.udp) + 6;
        frame[field..field + 2] == checksum::fold(self.pseudo_sum(frame))
    }

    /// `frame` ends where the datagram does.
    pub(super) fn checksum_is_right(&self, frame: &[u8]) -> Option<bool> {
        let datagram = &frame[usize::from(self.udp)..];
        let sum = self.pseudo_sum(frame) + checksum::sum_long(datagram);
        (datagram[6..8] != [0; 2]).then(|| checksum::fold(sum) == [0xff; 2])
    }
    /// Makes `frame` a valid datagram to `port`, by copying `head` to its start and setting the
    /// lengths and checksums. The payload must already be in place. `head` is the bytes that `self`
    /// was parsed from, and `id_step` is added to their IPv4 identification.
    #[inline]
    pub fn wrap(&self, head: &[u8], port: u16, id_step: u16, frame: &mut [u8]) {
        let ip = usize::from(self.ip);
        let udp = usize::from(self.udp);
        let end = frame.len();
        frame[..head.len()].copy_from_slice(head);
        let mut set = |at: usize, value: usize| {
            frame[at..at + 2].copy_from_slice(&(value as u16).to_be_bytes());
        };
        let old = |at: usize| usize::from(u16::from_be_bytes([head[at], head[at + 1]]));
        set(udp + 2, port.into());
        set(udp + 4, end - udp);
        if self.pppoe {
            set(ip - 4, end - ip + 2);
        }
        if self.v6 {
            set(ip + 4, end - ip - 40);
        } else {
            let id = (old(ip + 4) + usize::from(id_step)) & 0xffff;
            set(ip + 2, end - ip);
            set(ip + 4, id);
            // The sum reads from `head`, since reading the fields just written would stall the CPU.
            let changed = u64::from(((end - ip) as u16).to_be()) + u64::from((id as u16).to_be());
            let kept =
                [ip..ip + 2, ip + 6..ip + 10, ip + 12..udp].map(|at| checksum::sum(&head[at]));
            let sum = checksum::fold(changed + kept.iter().sum::<u64>());
            set(ip + 10, usize::from(!u16::from_be_bytes(sum)));
        }
        // If the sender leaves the UDP checksum out, so does the copy.
        if old(udp + 6) != 0 {
            self.set_udp_checksum(frame);
        }
    }

    /// Changes a head's multicast destination, and its Ethernet address to match. Checksums are
    /// left to [`Self::wrap`].
    pub fn regroup(&self, link: Link, head: &mut [u8], group: Address) {
        let ip = usize::from(self.ip);
        let octets = group.0.to_be_bytes();
        let [.., a, b, c, d] = octets;
        let (at, address, mac) = match self.v6 {
            true => (ip + 24, &octets[..], [0x33, 0x33, a, b, c, d]),
            false => (ip + 16, &octets[12..], [1, 0, 0x5e, b & 0x7f, c, d]),
        };
        head[at..at + address.len()].copy_from_slice(address);
        if link == Link::Ethernet && head[0] & 1 == 1 {
            head[..6].copy_from_slice(&mac);
        }
    }

    /// `frame` ends where the datagram does.
    #[inline]
    pub(super) fn set_udp_checksum(&self, frame: &mut [u8]) {
        let udp = usize::from(self.udp);
        let sum = checksum::sum_long(&frame[self.size()..])
            + self.pseudo_sum(frame)
            + checksum::sum(&frame[udp..udp + 6]);
        let field = checksum::fold(sum).map(|byte| !byte);
        frame[udp + 6..udp + 8].copy_from_slice(&if field == [0; 2] { [0xff; 2] } else { field });
    }

    #[inline(always)]
    fn pseudo_sum(&self, frame: &[u8]) -> u64 {
        let ip = usize::from(self.ip);
        let to = usize::from(self.final_destination);
        let addresses = match self.v6 {
            true => checksum::sum(&frame[ip + 8..ip + 24]) + checksum::sum(&frame[to..to + 16]),
            false => checksum::sum(&frame[ip + 12..ip + 20]),
        };
        let length = (frame.len() - usize::from(self.udp)) as u16;
        addresses + u64::from(u16::from(UDP).to_be()) + u64::from(length.to_be())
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
    let mut next = header[6];
    let mut at = ip + 40;
    let mut final_destination = ip + 24;
    for _ in 0..=MAX_EXTENSIONS {
        let &[following, words, route, left] =
            bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(None)?;
        let end = at + 8 + 8 * usize::from(words);
        match (next, route) {
            (UDP, _) => return Ok((at, final_destination)),
            (44, _) => return Err(address(header, true, 24)),
            // The last hop is first in a segment routing header, and last in the older kinds.
            (43, 4) if left > 0 && words >= 2 => final_destination = at + 8,
            (43, 0 | 2) if left > 0 && words >= 2 => final_destination = end - 16,
            (0 | 43 | 60, _) => {}
            _ => break,
        }
        next = following;
        at = end;
    }
    Err(None)
}

#[inline]
fn address(bytes: &[u8], v6: bool, at: usize) -> Option<Address> {
    let bytes = bytes.get(at..)?;
    Some(Address(match v6 {
        true => u128::from_be_bytes(*bytes.first_chunk()?),
        false => 0xffff << 32 | u128::from(u32::from_be_bytes(*bytes.first_chunk()?)),
    }))
}
