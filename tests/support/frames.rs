//! Frames of every shape.

use std::net::{IpAddr, SocketAddr};

#[derive(Debug, Clone)]
pub struct Shape {
    pub source: IpAddr,
    pub destination: SocketAddr,
    /// Each tag's protocol and control field.
    pub vlans: Vec<(u16, u16)>,
    pub pppoe: Option<u16>,
    /// IPv4 options, or IPv6 hop-by-hop, routing and destination headers.
    pub options: bool,
    pub zero_checksum: bool,
    pub padded: bool,
    pub trailer: usize,
}

/// The last hop of the routing header, which the UDP checksum covers.
const LAST_HOP: [u8; 16] = [0xfd, 9, 9, 9, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 9];

pub fn sum(parts: &[&[u8]]) -> u16 {
    let mut total = 0u64;
    for part in parts {
        let (words, odd) = part.as_chunks::<2>();
        total += words.iter().map(|word| u64::from(u16::from_be_bytes(*word))).sum::<u64>();
        total += odd.first().map_or(0, |&byte| u64::from(byte) << 8);
    }
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

impl Default for Shape {
    fn default() -> Self {
        Self::to("239.1.1.1:5000")
    }
}

impl Shape {
    pub fn to(destination: &str) -> Self {
        let destination: SocketAddr = destination.parse().unwrap();
        let source = if destination.is_ipv4() { "10.77.0.1" } else { "fd00::1" }.parse().unwrap();
        let (vlans, pppoe, options, zero_checksum, padded, trailer) = Default::default();
        Self { source, destination, vlans, pppoe, options, zero_checksum, padded, trailer }
    }

    /// One of each kind, all to port 5000 of different groups.
    pub fn all() -> Vec<Self> {
        let (v4, v6) = (
            |n| Self::to(&format!("239.1.1.{n}:5000")),
            |n| Self::to(&format!("[ff3e::{n}]:5000")),
        );
        vec![
            v4(1),
            v6(1),
            Self { vlans: vec![(0x8100, 0xa064)], ..v4(2) },
            Self { vlans: vec![(0x88a8, 7), (0x8100, 4095)], ..v4(3) },
            Self { pppoe: Some(0x1234), ..v4(4) },
            Self { options: true, ..v4(5) },
            Self { options: true, ..v6(2) },
            Self { zero_checksum: true, ..v4(6) },
            Self { padded: true, ..v4(7) },
            Self { trailer: 9, ..v4(8) },
            Self { vlans: vec![(0x9100, 0), (0x8100, 2)], pppoe: Some(1), options: true, ..v6(3) },
        ]
    }

    pub fn ip_offset(&self) -> usize {
        14 + 4 * self.vlans.len() + self.pppoe.map_or(0, |_| 8)
    }

    pub fn head_len(&self) -> usize {
        let ip =
            [[40, 80], [20, 28]][usize::from(self.source.is_ipv4())][usize::from(self.options)];
        self.ip_offset() + ip + 8
    }

    pub fn frame(&self, id: u16, payload: &[u8]) -> Vec<u8> {
        let (v4, at) = (self.source.is_ipv4(), self.ip_offset());
        let (source, to) = (octets(self.source), octets(self.destination.ip()));
        let ip_len = (self.head_len() - at + payload.len()) as u16;
        let mut frame = Vec::with_capacity(self.head_len() + payload.len() + self.trailer);
        let put = |frame: &mut Vec<u8>, words: &[u16]| {
            frame.extend(words.iter().flat_map(|w| w.to_be_bytes()))
        };
        frame.extend([1, 0, 0x5e, 1, 1, to[to.len() - 1], 2, 0, 0, 0, 0, source[source.len() - 1]]);
        self.vlans.iter().for_each(|&(protocol, control)| put(&mut frame, &[protocol, control]));
        match self.pppoe {
            Some(session) => put(
                &mut frame,
                &[0x8864, 0x1100, session, ip_len + 2, if v4 { 0x21 } else { 0x57 }],
            ),
            None => put(&mut frame, &[if v4 { 0x0800 } else { 0x86dd }]),
        }
        if v4 {
            put(
                &mut frame,
                &[if self.options { 0x4788 } else { 0x4588 }, ip_len, id, 0x4000, 0x1011, 0],
            );
            frame.extend(source.iter().chain(&to));
            if self.options {
                frame.extend([0x94, 4, 0, 0, 1, 1, 1, 0]);
            }
            let check = !sum(&[&frame[at..]]);
            frame[at + 10..at + 12].copy_from_slice(&check.to_be_bytes());
        } else {
            put(
                &mut frame,
                &[0x6881, 0x2345, ip_len - 40, if self.options { 0x0010 } else { 0x1110 }],
            );
            frame.extend(source.iter().chain(&to));
            if self.options {
                frame.extend([43, 0, 1, 4, 0, 0, 0, 0, 60, 2, 2, 1, 0, 0, 0, 0]);
                frame.extend(LAST_HOP.iter().chain(&[17, 0, 1, 4, 0, 0, 0, 0]));
            }
        }
        let (udp, udp_len) = (frame.len(), payload.len() as u16 + 8);
        put(&mut frame, &[40_000, self.destination.port(), udp_len, 0]);
        frame.extend_from_slice(payload);
        if !self.zero_checksum {
            let to = if self.options && !v4 { &LAST_HOP[..] } else { &to };
            let check = !sum(&[&source, to, &[0, 17], &udp_len.to_be_bytes(), &frame[udp..]]);
            frame[udp + 6..udp + 8]
                .copy_from_slice(&if check == 0 { 0xffff } else { check }.to_be_bytes());
        }
        frame.resize(frame.len() + self.trailer, 0xee);
        frame.resize(frame.len().max(if self.padded { 60 } else { 0 }), 0);
        frame
    }

    pub fn port(&self, frame: &[u8]) -> u16 {
        let at = self.head_len() - 6;
        u16::from_be_bytes([frame[at], frame[at + 1]])
    }

    pub fn payload<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        let at = self.head_len();
        &frame[at..at - 8 + usize::from(u16::from_be_bytes([frame[at - 4], frame[at - 3]]))]
    }

    /// Whether the frame has this shape's tags, session and addresses, and its port or parity's.
    pub fn owns(&self, frame: &[u8], model: &[u8]) -> bool {
        let (at, v4) = (self.ip_offset(), self.source.is_ipv4());
        let addresses = if v4 { at + 12..at + 20 } else { at + 8..at + 40 };
        let link = ..at - self.pppoe.map_or(0, |_| 4);
        frame.len() >= self.head_len()
            && frame[link] == model[link]
            && frame[addresses.clone()] == model[addresses]
            && [0, 6].contains(&self.port(frame).wrapping_sub(self.destination.port()))
    }

    /// Whether this is what the shape's sender would send to `port`, with valid lengths and
    /// checksums. Parity covers neither the IPv4 identification nor a trailer.
    pub fn is_valid(&self, frame: &[u8], port: u16) -> bool {
        let (at, destination) =
            (self.ip_offset() + 4, SocketAddr::new(self.destination.ip(), port));
        let bare = Self { destination, trailer: 0, padded: false, ..self.clone() };
        frame.starts_with(
            &bare.frame(u16::from_be_bytes([frame[at], frame[at + 1]]), self.payload(frame)),
        )
    }
}
