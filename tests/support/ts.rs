//! Transport streams with true continuity counters, and the ways in which senders carry them.

use super::{MS, Random, RngExt, SeedableRng, Timed, frames::Shape, stream::START};

pub const SSRC: u32 = 0x1234;

/// So many packets of 188, 192 or 204 bytes: mostly video, some audio, and this share of nulls.
pub fn packets(count: usize, size: usize, nulls: f64) -> Vec<Vec<u8>> {
    let mut random = Random::seed_from_u64(size as u64);
    let mut counters = [0u8; 2];
    let packet = |index: usize| {
        let mut bytes = vec![0xff; size];
        let start = if size == 192 { 4 } else { 0 };
        if random.random_bool(nulls) {
            bytes[start..start + 4].copy_from_slice(&[0x47, 0x1f, 0xff, 0x10]);
        } else {
            rand::Rng::fill_bytes(&mut random, &mut bytes);
            let pid = usize::from(index % 10 == 9);
            bytes[start..start + 4].copy_from_slice(&[0x47, 1, pid as u8, 0x10 | counters[pid]]);
            counters[pid] = (counters[pid] + 1) % 16;
        }
        bytes
    };
    (0..count).map(packet).collect()
}

/// The stream in datagrams of this many bytes.
pub fn cut(packets: &[Vec<u8>], bytes: usize) -> Vec<Vec<u8>> {
    packets.concat().chunks(bytes).map(Vec::from).collect()
}

/// Datagrams of seven packets of 188 bytes.
pub fn datagrams(count: usize) -> Vec<Vec<u8>> {
    cut(&packets(7 * count, 188, 0.0), 1316)
}

/// Each in RTP, from this number on. The timestamps are right for one packet a millisecond.
pub fn in_rtp(bodies: &[Vec<u8>], ssrc: u32, first: u16) -> Vec<Vec<u8>> {
    let packet = |(index, body): (usize, &Vec<u8>)| {
        let sequence = first.wrapping_add(index as u16).to_be_bytes();
        let timestamp = (u32::from(first) << 16).wrapping_add(90 * index as u32).to_be_bytes();
        [&[0x80, 33][..], &sequence, &timestamp, &ssrc.to_be_bytes(), body].concat()
    };
    bodies.iter().enumerate().map(packet).collect()
}

/// Frames to 239.1.1.1:5000, one a millisecond.
pub fn paced(payloads: &[Vec<u8>]) -> Timed {
    let shape = Shape::default();
    (0..).zip(payloads).map(|(n, payload)| (START + n * MS, shape.frame(0, payload))).collect()
}

pub fn without(frames: &Timed, is_lost: impl Fn(usize) -> bool) -> Timed {
    let kept = frames.iter().enumerate().filter(|(index, _)| !is_lost(*index));
    kept.map(|(_, frame)| frame.clone()).collect()
}

/// Both, in order of time.
pub fn merged(first: Timed, second: impl IntoIterator<Item = (u64, Vec<u8>)>) -> Timed {
    let mut all = first;
    all.extend(second);
    all.sort_by_key(|frame| frame.0);
    all
}
