//! Made-up RTP, and the frames that carry it.

use std::net::{Ipv4Addr, SocketAddrV4};

use rand::{Rng, SeedableRng, rngs::Xoshiro256PlusPlus};

use crate::{
    flow::FlowSelector,
    frame::{Head, Link, TS_PAYLOAD},
};

pub const HEADEND: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);
pub const CHANNEL: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 1), 5000);

/// Ethernet, IPv4 and UDP.
pub const HEAD: usize = 42;
pub const RTP_HEADER: usize = 12;

pub const PACKET: usize = RTP_HEADER + TS_PAYLOAD;

pub fn selector(destination: SocketAddrV4) -> FlowSelector {
    std::net::SocketAddr::from(destination).into()
}

/// A header for MPEG-TS in RTP (RFC 2250).
pub fn rtp_header(sequence: u16, timestamp: u32) -> [u8; RTP_HEADER] {
    let [s0, s1] = sequence.to_be_bytes();
    let [t0, t1, t2, t3] = timestamp.to_be_bytes();
    [0x80, 33, s0, s1, t0, t1, t2, t3, b'l', b'a', b'b', 0]
}

/// Puts a UDP payload from the headend in a frame, with valid checksums.
pub fn frame(destination: SocketAddrV4, payload: &[u8], out: &mut Vec<u8>) {
    let [_, b, c, d] = destination.ip().octets();
    let mut head = [0; HEAD];
    head[..14].copy_from_slice(&[1, 0, 0x5e, b & 0x7f, c, d, 2, 0, 0, 0, 0, 1, 8, 0]);
    head[14..26].copy_from_slice(&[0x45, 0x88, 0, 0, 0, 0, 0x40, 0, 16, 17, 0, 0]);
    head[26..30].copy_from_slice(&HEADEND.octets());
    head[30..34].copy_from_slice(&destination.ip().octets());
    head[34..].copy_from_slice(&[0x9c, 0x40, 0, 0, 0, 0, 0xff, 0xff]);
    out.resize(HEAD + payload.len(), 0);
    out[HEAD..].copy_from_slice(payload);
    let offsets = Head::parse(Link::Ethernet, &head).expect("the head above is valid");
    offsets.wrap(&head, destination.port(), 0, out);
}

/// An endless stream of packets that all differ, and that a receiver can check with no copy.
pub struct Pattern(Vec<u8>);

impl Default for Pattern {
    fn default() -> Self {
        let mut noise = vec![0; Self::PERIOD + TS_PAYLOAD];
        Xoshiro256PlusPlus::seed_from_u64(2).fill_bytes(&mut noise);
        Self(noise)
    }
}

impl Pattern {
    const PERIOD: usize = 65_521;

    fn body(&self, number: u32) -> &[u8] {
        &self.0[number as usize * 1319 % Self::PERIOD..][..TS_PAYLOAD]
    }

    pub fn packet(&self, number: u32) -> [u8; PACKET] {
        let mut packet = [0; PACKET];
        packet[..RTP_HEADER].copy_from_slice(&rtp_header(number as u16, number));
        packet[RTP_HEADER..].copy_from_slice(self.body(number));
        packet
    }

    /// The number of a packet, if every byte of it is right.
    pub fn verify(&self, packet: &[u8]) -> Option<u32> {
        let (header, body) = packet.split_first_chunk::<RTP_HEADER>()?;
        let number = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
        (*header == rtp_header(number as u16, number) && body == self.body(number))
            .then_some(number)
    }
}
