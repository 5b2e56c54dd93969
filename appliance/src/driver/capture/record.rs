//! One captured frame, and where it was captured.

use std::fmt;

use flate2::Crc;

use crate::{
    Nanos,
    frame::{Frame, Link},
};

/// The length of Ethernet's frame check sequence.
const FCS: usize = 4;

/// Linux's `PACKET_OUTGOING`.
const OUTGOING: u8 = 4;

/// Whether the capturing machine received a frame, or sent it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum FrameDirection {
    Inbound,
    Outbound,
}

impl FrameDirection {
    /// From the packet type of a Linux packet socket.
    pub fn of_packet_type(packet_type: u8) -> Self {
        if packet_type == OUTGOING { Self::Outbound } else { Self::Inbound }
    }
}

impl fmt::Display for FrameDirection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Inbound => "inbound",
            Self::Outbound => "outbound",
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum CaptureInterface {
    /// Its place among the interfaces that a pcapng file describes.
    Described(u32),
    /// Linux's index for it, which `tcpdump -i any` notes in each frame.
    Indexed(u32),
}

/// Where a frame was captured, as far as the capture says.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CapturePoint {
    pub interface: Option<CaptureInterface>,
    pub direction: Option<FrameDirection>,
}

/// A frame as its file has it.
pub(super) struct StoredFrame<'a> {
    /// Nanoseconds since 1970, or `None` if the file gives this frame no time.
    pub time: Option<i128>,
    pub link_type: u16,
    pub bytes: &'a [u8],
    pub original_len: u32,
    /// How many bytes of FCS the file says that it has.
    pub fcs_len: usize,
    pub point: CapturePoint,
}

#[derive(Debug, Default)]
pub struct Record {
    pub time: Nanos,
    pub link: Link,
    /// The frame, which never has an FCS.
    pub bytes: Vec<u8>,
    /// The frame's length on the wire, which a short snaplen makes more than `bytes` has.
    pub original_len: usize,
    pub point: CapturePoint,
}

impl Record {
    /// Takes all of a stored frame but its time.
    pub(super) fn fill(&mut self, link: Link, stored: &StoredFrame) {
        let whole_len = stored.bytes.len().max(stored.original_len as usize);
        self.link = link;
        self.original_len = whole_len - fcs_len(link, stored, whole_len);
        stored.bytes[..self.original_len.min(stored.bytes.len())].clone_into(&mut self.bytes);
        self.point = stored.point;
        match (link, stored.bytes) {
            (Link::Cooked, &[_, packet_type, ..]) => {
                self.point.direction = Some(FrameDirection::of_packet_type(packet_type));
            }
            (Link::Cooked2, &[_, _, _, _, a, b, c, d, _, _, packet_type, ..]) => {
                let index = u32::from_be_bytes([a, b, c, d]);
                self.point.interface = Some(CaptureInterface::Indexed(index));
                self.point.direction = Some(FrameDirection::of_packet_type(packet_type));
            }
            _ => {}
        }
    }
}

/// The length of the FCS at the end of a frame. Many taps record one without saying so, and some
/// files announce one that the frames which the machine itself sent do not have.
fn fcs_len(link: Link, stored: &StoredFrame, whole_len: usize) -> usize {
    let missing = whole_len - stored.bytes.len();
    let datagram = Frame::parse(link, stored.bytes).datagram();
    let spare = datagram.map_or(whole_len, |datagram| datagram.packet.tail.len() + missing);
    if (1..=spare).contains(&stored.fcs_len) {
        stored.fcs_len
    } else if link == Link::Ethernet && missing == 0 && spare >= FCS && has_right_fcs(stored.bytes)
    {
        FCS
    } else {
        0
    }
}

fn has_right_fcs(frame: &[u8]) -> bool {
    frame.split_last_chunk::<FCS>().is_some_and(|(covered, fcs)| {
        let mut crc = Crc::new();
        crc.update(covered);
        !covered.is_empty() && crc.sum() == u32::from_le_bytes(*fcs)
    })
}
