//! Frames: where the UDP datagram lies in one, and how to make another like it.
//!
//! ```text
//! | link | VLAN tags | PPPoE | IPv4 and options, or IPv6 and extensions | UDP | payload | trailer |
//! '--------------------------------- head -------------------------------------'
//! ```

mod address;
mod checksum;
mod head;
mod key;
mod link;

pub use address::{Address, Prefix, not_an_address};
pub use checksum::internet_checksum;
use fecwire_codec::Packet;
pub use head::Head;
pub use key::{FlowKey, Tags};
pub use link::Link;

/// Seven transport stream packets, as IPTV sends them.
pub const TS_PAYLOAD: usize = 7 * 188;

/// When a port cannot keep up, parity is dropped before media.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    Media,
    Parity,
}

/// What a frame carries.
#[derive(Debug, Clone, Copy)]
pub enum FrameContent {
    /// A whole datagram, which ends at this offset.
    Udp(Head, usize),
    /// An IP fragment of a datagram that is going to this address.
    Fragment(Address),
    Other,
}

impl FrameContent {
    /// Writes the right UDP checksum into the frame that this was parsed from.
    pub fn finish_checksum(self, frame: &mut [u8]) {
        if let Self::Udp(head, end) = self {
            head.set_udp_checksum(&mut frame[..end]);
        }
    }
}

/// A frame that has been parsed.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    pub bytes: &'a [u8],
    pub content: FrameContent,
}

impl<'a> Frame<'a> {
    #[inline(always)]
    pub fn parse(link: Link, bytes: &'a [u8]) -> Self {
        let content = match Head::parse(link, bytes) {
            Ok(head) => head
                .datagram_end(bytes)
                .map_or(FrameContent::Other, |end| FrameContent::Udp(head, end)),
            Err(Some(address)) => FrameContent::Fragment(address),
            Err(None) => FrameContent::Other,
        };
        Self { bytes, content }
    }

    /// Parses a frame from a port, and finishes its checksum if the sender left that to a NIC.
    #[inline(always)]
    pub fn receive(link: Link, bytes: &'a mut [u8]) -> Self {
        let frame = Frame::parse(link, bytes);
        let content = frame.content;
        if frame.checksum_is_unfinished() {
            content.finish_checksum(bytes);
        }
        Self { bytes, content }
    }

    /// Whether the sender left the checksum to its NIC. The field then holds only the sum of the
    /// pseudo-header. If that happens to be the right checksum, finishing it changes nothing.
    #[inline(always)]
    pub fn checksum_is_unfinished(&self) -> bool {
        let FrameContent::Udp(head, end) = self.content else { return false };
        head.has_offloaded_checksum(&self.bytes[..end])
    }

    /// Whether the UDP checksum is right. `None` if there is none.
    pub fn checksum_is_right(&self) -> Option<bool> {
        let FrameContent::Udp(head, end) = self.content else { return None };
        head.checksum_is_right(&self.bytes[..end])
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
    /// The flow that this datagram belongs to if it is media.
    #[inline]
    pub fn key(&self) -> FlowKey {
        self.head.key(self.packet.head)
    }

    /// The identification field of IPv4.
    #[inline]
    pub fn ip_id(&self) -> Option<u16> {
        self.head.ip_id(self.packet.head)
    }
}

#[inline]
fn number(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}
