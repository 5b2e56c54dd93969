//! Packets and parity for the unit tests.

use crate::{Encoder, Packet, Pool};

pub const SSRC: u32 = 7;

pub fn rtp(number: u16) -> Vec<u8> {
    let timestamp = 90 * u32::from(number);
    let header = [&[0x80, 33][..], &number.to_be_bytes(), &timestamp.to_be_bytes()].concat();
    [&header[..], &SSRC.to_be_bytes(), &[number as u8; 20]].concat()
}

/// All parity that an encoder makes for these payloads.
pub fn encode(mut encoder: Encoder, media: impl IntoIterator<Item = Vec<u8>>) -> Vec<Vec<u8>> {
    let mut pool = Pool::new(1 << 22);
    let mut parity = Vec::new();
    for payload in media {
        encoder.media(0, Packet::bare(&payload), 1472, &mut pool, &mut |p| parity.push(p.to_vec()));
    }
    encoder.finish(0, &mut pool, &mut |p| parity.push(p.to_vec()));
    parity
}
