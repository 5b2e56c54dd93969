//! Other equipment's parity, made from the formats' descriptions.

use super::{
    MS, Random, RngExt, SeedableRng, Timed, blocks::multiply, frames::Shape, stream::START,
};

/// MPEG-TS in RTP, with these many transport stream packets in each.
pub fn channel(
    count: usize,
    (ssrc, first): (u32, u16),
    sizes: std::ops::RangeInclusive<usize>,
    seed: u64,
) -> Vec<Vec<u8>> {
    let mut random = Random::seed_from_u64(seed);
    let origin: u32 = random.random();
    let packet = |index: usize| {
        let mut bytes = vec![0; 12 + 188 * random.random_range(sizes.clone())];
        rand::Rng::fill_bytes(&mut random, &mut bytes);
        bytes[..4].copy_from_slice(
            &[[0x80, 33], first.wrapping_add(index as u16).to_be_bytes()].concat(),
        );
        bytes[4..12].copy_from_slice(
            &[origin.wrapping_add(90 * index as u32).to_be_bytes(), ssrc.to_be_bytes()].concat(),
        );
        bytes[12..].chunks_mut(188).for_each(|ts| ts[0] = 0x47);
        bytes
    };
    (0..count).map(packet).collect()
}

/// Datagrams for ports of 239.1.1.1. Time moves on a millisecond for each to port 5000.
pub fn frames<'a>(datagrams: impl IntoIterator<Item = &'a (u16, Vec<u8>)>) -> Timed {
    let mut time = START;
    let frame = |(port, payload): &(u16, Vec<u8>)| {
        time += if *port == 5000 { MS } else { 0 };
        (time, Shape::to(&format!("239.1.1.1:{port}")).frame(0, payload))
    };
    datagrams.into_iter().map(frame).collect()
}

pub fn media(packets: &[Vec<u8>]) -> Vec<(u16, Vec<u8>)> {
    packets.iter().map(|packet| (5000, packet.clone())).collect()
}

pub fn payloads(frames: &Timed) -> Vec<Vec<u8>> {
    frames.iter().map(|(_, frame)| frame[42..].to_vec()).collect()
}

/// RFC 2733's sum of a row or, with a `stride` above zero, of a column.
pub fn xor(packets: &[&Vec<u8>], stride: u8) -> Vec<u8> {
    let mut parity = vec![0; 16 + packets.iter().map(|packet| packet.len()).max().unwrap()];
    for packet in packets {
        let length = (packet.len() as u16 - 12).to_be_bytes();
        for (at, bytes) in
            [(14, &length[..]), (16, &packet[1..2]), (20, &packet[4..8]), (28, &packet[12..])]
        {
            parity[at..].iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
        }
    }
    parity[..2].copy_from_slice(&[0x80, 96]);
    parity[12..14].copy_from_slice(&packets[0][2..4]);
    parity[16] |= 0x80;
    parity[24..27].copy_from_slice(&[
        if stride == 0 { 0x40 } else { 0 },
        stride.max(1),
        packets.len() as u8,
    ]);
    parity
}

/// The operators' parity for a block, by Lagrange's formula, at points `j` or `2^j`.
pub fn operator(block: &[Vec<u8>], count: usize, powers: bool) -> Vec<Vec<u8>> {
    let point = |j: usize| if powers { (0..j).fold(1, |x, _| multiply(x, 2)) } else { j as u8 };
    let points: Vec<u8> = (0..block.len() + count).map(point).collect();
    let length = block.iter().map(Vec::len).max().unwrap();
    let one = |index: usize| {
        let (mut data, x) = (vec![0; length], points[block.len() + index]);
        for (packet, &own) in block.iter().zip(&points) {
            let product = |x: u8| {
                points[..block.len()]
                    .iter()
                    .filter(|&&p| p != own)
                    .fold(1, |all, &p| multiply(all, x ^ p))
            };
            let (above, below) = (product(x), product(own));
            let factor = (1..=255).find(|&factor| multiply(factor, below) == above).unwrap();
            data.iter_mut().zip(packet).for_each(|(sum, &byte)| *sum ^= multiply(byte, factor));
        }
        let size = (length as u16).to_be_bytes();
        let rtp = [0x80, 127, 0, index as u8, 0, 0, 0, 0, 0, 0, 0, 0];
        [
            &rtp[..],
            &block[0][2..4],
            &block[block.len() - 1][2..4],
            &[count as u8, index as u8],
            &size,
            &size,
            &[0, 0],
            &data,
        ]
        .concat()
    };
    (0..count).map(one).collect()
}
