//! Media that a box cannot see, because it is inside a tunnel, under MPLS labels or in fragments.
//!
//! Tunnels are not parsed. Each puts a few headers before an IP packet, so that packet is found by
//! its own length fields, and the outer headers only give the tunnel its name.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use fecwire_codec::Parity;
use serde::Serialize;

use crate::{
    frame::{FlowKey, Frame, Link, Tags},
    stats::RtpFields,
};

const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
const FRAGMENTS: &str = "IP fragments";

/// The most bytes of tunnel headers before an inner packet, and of trailers after it.
const MAX_HEADERS: usize = 160;
const MAX_TRAILER: usize = 32;

const MAX_FLOWS: usize = 1 << 16;

/// An IP packet, or as much of it as one fragment has.
struct IpPacket<'a> {
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    /// The length of the payload by the header, and all that follows the header.
    len: usize,
    payload: &'a [u8],
    is_fragment: bool,
}

fn number(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}

impl<'a> IpPacket<'a> {
    /// `None` too for a fragment that is not the first, since that has no headers to go by.
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        match bytes.first()? {
            0x45..=0x4f => Self::parse_v4(bytes),
            0x60..=0x6f => Self::parse_v6(bytes),
            _ => None,
        }
    }

    fn parse_v4(bytes: &'a [u8]) -> Option<Self> {
        let (header, payload) = bytes.split_at_checked(4 * usize::from(bytes[0] & 15))?;
        let address = |at: usize| Some(Ipv4Addr::from(*header[at..].first_chunk::<4>()?).into());
        let fragment = number(header, 6).filter(|field| field & 0x1fff == 0)?;
        Some(Self {
            source: address(12)?,
            destination: address(16)?,
            protocol: header[9],
            len: usize::from(number(header, 2)?).checked_sub(header.len())?,
            payload,
            is_fragment: fragment & 0x2000 != 0,
        })
    }

    fn parse_v6(bytes: &'a [u8]) -> Option<Self> {
        let (header, payload) = bytes.split_at_checked(40)?;
        let address = |at: usize| Some(Ipv6Addr::from(*header[at..].first_chunk::<16>()?).into());
        let mut packet = Self {
            source: address(8)?,
            destination: address(24)?,
            protocol: header[6],
            len: number(header, 4)?.into(),
            payload,
            is_fragment: false,
        };
        // Hop-by-hop options, routing, fragment and destination options.
        while let 0 | 43 | 44 | 60 = packet.protocol {
            let &[next, words, high, low] = packet.payload.first_chunk()?;
            if packet.protocol == 44 {
                (u16::from_be_bytes([high, low]) >> 3 == 0).then_some(())?;
                packet.is_fragment = true;
            }
            let len = 8 + 8 * usize::from(words);
            packet.protocol = next;
            packet.len = packet.len.checked_sub(len)?;
            packet.payload = packet.payload.get(len..)?;
        }
        Some(packet)
    }

    /// Its flow, and as much as there is of its UDP payload.
    fn udp(&self) -> Option<(FlowKey, &'a [u8])> {
        let port = number(self.payload, 2).filter(|_| self.protocol == UDP)?;
        let payload = self.payload.get(UDP_HEADER..self.len.min(self.payload.len()))?;
        let [source, destination] = [self.source, self.destination].map(Into::into);
        Some((FlowKey { destination, port, source, tags: Tags(0) }, payload))
    }

    fn tunnel_name(&self) -> &'static str {
        let ports = [number(self.payload, 0), number(self.payload, 2)];
        let by_port = ports.into_iter().flatten().rev().find_map(udp_tunnel_name);
        match (self.protocol, number(self.payload, 2)) {
            (UDP, _) => by_port.unwrap_or("a tunnel over UDP"),
            (47, Some(0x88be | 0x22eb)) => "an ERSPAN tunnel",
            (47, _) => "a GRE tunnel",
            (4 | 41, _) => "an IP-in-IP tunnel",
            (103, _) => "a PIM Register tunnel",
            (115, _) => "an L2TP tunnel",
            (137, _) => "an MPLS-in-IP tunnel",
            _ => "a tunnel over IP",
        }
    }
}

fn udp_tunnel_name(port: u16) -> Option<&'static str> {
    Some(match port {
        1701 => "an L2TP tunnel",
        2152 => "a GTP-U tunnel",
        2268 => "an AMT tunnel",
        4754 => "a GRE tunnel",
        4789 | 4790 | 8472 => "a VXLAN tunnel",
        6081 => "a Geneve tunnel",
        6635 => "an MPLS-in-UDP tunnel",
        37008 => "a TZSP tunnel",
        _ => return None,
    })
}

/// The UDP datagram that fills the rest of these bytes, or overruns them if they are `cut_short`.
fn inner_udp(bytes: &[u8], cut_short: bool) -> Option<(FlowKey, &[u8])> {
    (0..bytes.len().min(MAX_HEADERS)).find_map(|at| {
        let inner = IpPacket::parse(&bytes[at..])?;
        let trailer = inner.payload.len().checked_sub(inner.len);
        let fills = trailer.map_or(cut_short, |trailer| trailer <= MAX_TRAILER);
        let lengths_agree =
            inner.is_fragment || usize::from(number(inner.payload, 4)?) == inner.len;
        inner.udp().filter(|_| fills && lengths_agree)
    })
}

/// What hides a datagram in an Ethernet frame, with that datagram's flow and payload.
fn uncover<'a>(frame: &Frame<'a>) -> Option<(&'static str, FlowKey, &'a [u8])> {
    let mut at = Link::Ethernet.header_len();
    while let 0x8100 | 0x88a8 | 0x9100 = number(frame.bytes, at - 2)? {
        at += 4;
    }
    let rest = &frame.bytes[at..];
    let under = |name| inner_udp(rest, false).map(|(key, payload)| (name, key, payload));
    let outer = match number(frame.bytes, at - 2)? {
        0x0800 | 0x86dd => IpPacket::parse(rest)?,
        0x8864 => IpPacket::parse(rest.get(8..)?)?,
        0x8847 | 0x8848 => return under("MPLS"),
        0x88e7 => return under("a MAC-in-MAC tunnel"),
        _ => return under("a link header that is not known"),
    };
    if let Some((key, payload)) = inner_udp(outer.payload, outer.is_fragment) {
        return Some((outer.tunnel_name(), key, payload));
    }
    let (key, payload) = outer.udp().filter(|_| outer.is_fragment)?;
    Some((FRAGMENTS, key, payload))
}

/// Whether there are three sync bytes a TS packet apart, or else just one or two whole packets.
fn has_ts_packets(payload: &[u8]) -> bool {
    let is_sync = |at| payload.get(at) == Some(&0x47);
    let is_run =
        |at| [188, 192, 204].iter().any(|size| is_sync(at + size) && is_sync(at + 2 * size));
    (0..204).any(|at| is_sync(at) && is_run(at)) || is_sync(0) && payload.len().is_multiple_of(188)
}

#[derive(Debug, Default)]
struct HiddenTally {
    packets: u64,
    /// Those of them that were MPEG-TS, or RTP that follows the packet before.
    media: u64,
    last_rtp: Option<RtpFields>,
}

/// What `inspect` reports about such a flow.
#[derive(Debug, Serialize)]
pub struct HiddenFlow {
    #[serde(skip)]
    pub key: FlowKey,
    flow: String,
    inside: &'static str,
    packets: u64,
}

impl HiddenFlow {
    pub fn text(&self) -> String {
        let Self { flow, inside, packets, .. } = self;
        let advice = match *inside {
            FRAGMENTS => "send smaller datagrams, or raise the MTU",
            _ => "put the boxes where the media has its own headers",
        };
        format!(
            "{flow}\n  media inside {inside}, {packets} packets, whose loss is not measured\n  \
             A box passes these unprotected: {advice}.\n"
        )
    }
}

#[derive(Debug, Default)]
pub(super) struct HiddenMedia {
    flows: BTreeMap<(FlowKey, &'static str), HiddenTally>,
}

impl HiddenMedia {
    /// Takes an Ethernet frame. True if it hides a datagram.
    pub fn add(&mut self, frame: &Frame) -> bool {
        let Some((inside, key, payload)) = uncover(frame) else { return false };
        let has_room = self.flows.len() < MAX_FLOWS || self.flows.contains_key(&(key, inside));
        if has_room && Parity::peek_media_port(payload).is_none() {
            let tally = self.flows.entry((key, inside)).or_default();
            let rtp = RtpFields::parse(payload);
            let is_rtp = rtp.zip(tally.last_rtp).is_some_and(|(new, last)| new.follows(last));
            tally.packets += 1;
            tally.media += u64::from(is_rtp || has_ts_packets(payload));
            tally.last_rtp = rtp;
        }
        true
    }

    /// Whether some of a flow's datagrams came in fragments.
    pub fn has_fragments(&self, key: FlowKey) -> bool {
        self.flows.contains_key(&(FlowKey { tags: Tags(0), ..key }, FRAGMENTS))
    }

    pub fn findings(&self) -> Vec<HiddenFlow> {
        // A mirror port's copies do not follow one another, so a third is enough.
        let media = self.flows.iter().filter(|(_, tally)| 3 * tally.media >= tally.packets);
        let finding = |(&(key, inside), tally): (&(FlowKey, _), &HiddenTally)| HiddenFlow {
            key,
            flow: key.to_string(),
            inside,
            packets: tally.packets,
        };
        media.map(finding).collect()
    }
}
