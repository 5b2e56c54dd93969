//! Turns the packets that a decoder gives back into frames.

use fecwire_codec::Packet;

use super::Egress;
use crate::frame::{Datagram, Frame, Head, Link, Priority};

/// Ethernet's shortest frame, without its FCS.
const MIN_FRAME: usize = 60;

/// How the sender fills in the parts of a frame that parity does not cover. Rebuilt frames follow
/// it, so that they look like the sender's own.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct SenderFraming {
    /// The last IPv4 identification, and whether it differed from the one before.
    ip_id: Option<u16>,
    ip_id_counts: bool,
    /// Whether short frames come padded.
    pads: bool,
}

#[inline]
pub(super) fn release(Packet { head, payload, tail }: Packet, out: &mut dyn Egress) {
    let end = head.len() + payload.len();
    out.send(end + tail.len(), Priority::Media, &mut |frame| {
        frame[..head.len()].copy_from_slice(head);
        frame[head.len()..end].copy_from_slice(payload);
        if !tail.is_empty() {
            frame[end..].copy_from_slice(tail);
        }
    });
}

impl SenderFraming {
    #[inline]
    pub fn observe(&mut self, frame: &Frame, datagram: &Datagram) {
        let id = datagram.ip_id();
        self.ip_id_counts |= self.ip_id.is_some() && self.ip_id != id;
        self.ip_id = id;
        self.pads |= frame.bytes.len() == MIN_FRAME && !datagram.packet.tail.is_empty();
    }

    /// Sends a repaired packet. It borrows the headers of another packet, whose sequence number is
    /// `distance` before its own.
    pub fn rebuild(
        self,
        link: Link,
        packet: Packet,
        port: u16,
        distance: i16,
        out: &mut dyn Egress,
    ) {
        let Ok(head) = Head::parse(link, packet.head) else { return };
        let end = head.size() + packet.payload.len();
        let len = if self.pads { end.max(MIN_FRAME) } else { end };
        let id_step = if self.ip_id_counts { distance as u16 } else { 0 };
        out.send(len, Priority::Media, &mut |frame| {
            frame[head.size()..end].copy_from_slice(packet.payload);
            frame[end..].fill(0);
            head.wrap(packet.head, port, id_step, &mut frame[..end]);
        });
    }
}
