//! Generic NACKs (RFC 4585, section 6.2.1), and the retransmissions that answer them (RFC 4588).

use super::{RtxConfig, RtxSsrc};

const FEEDBACK: u8 = 205;
const GENERIC_NACK: u8 = 1;

pub fn looks_like_rtcp(bytes: &[u8]) -> bool {
    matches!(bytes, [0x80..=0xbf, 192..=223, ..])
}

/// Calls `each` with the SSRC and sequence number of every packet that a datagram asks for.
/// `None`, perhaps after some calls, if it is not RTCP from end to end.
pub fn nacks(mut bytes: &[u8], mut each: impl FnMut(u32, u16)) -> Option<()> {
    while !bytes.is_empty() {
        let &[first, kind, high, low] = bytes.first_chunk().filter(|_| looks_like_rtcp(bytes))?;
        let (packet, rest) =
            bytes.split_at_checked(4 + 4 * usize::from(u16::from_be_bytes([high, low])))?;
        let padding = if first & 0x20 == 0 { 0 } else { usize::from(*packet.last()?) };
        if (kind, first & 0x1f) == (FEEDBACK, GENERIC_NACK) {
            let words = packet.get(8..packet.len().checked_sub(padding)?)?.as_chunks().0;
            let (&ssrc, entries) = words.split_first()?;
            for &[a, b, c, d] in entries {
                let first = u16::from_be_bytes([a, b]);
                let mask = u32::from(u16::from_be_bytes([c, d]));
                let lost = (0..17).filter(|step| (mask << 1 | 1) >> step & 1 == 1);
                lost.for_each(|step| each(u32::from_be_bytes(ssrc), first.wrapping_add(step)));
            }
        }
        bytes = rest;
    }
    Some(())
}

/// Gives `send` the parts of an RTP packet's retransmission, with this sequence number.
pub fn retransmission<T>(
    packet: &[u8],
    config: &RtxConfig,
    sequence: u16,
    send: impl FnOnce(&[&[u8]]) -> T,
) -> Option<T> {
    let original: &[u8; 12] = packet.first_chunk()?;
    let body = fecwire_codec::Packet::bare(packet).body();
    let padding = if packet[0] & 0x20 == 0 { 0 } else { usize::from(*packet.last()?) };
    let extras = packet.get(12..packet.len().checked_sub(body.len() + padding)?)?;
    let mut header = *original;
    header[..2].copy_from_slice(&[original[0] & !0x20, original[1] & 0x80 | config.payload_type]);
    header[2..4].copy_from_slice(&sequence.to_be_bytes());
    if config.ssrc == RtxSsrc::Own {
        header[8..].iter_mut().zip(b"RTX!").for_each(|(byte, mask)| *byte ^= mask);
    }
    Some(send(&[&header, extras, &original[2..4], body]))
}
