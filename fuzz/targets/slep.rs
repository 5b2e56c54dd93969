//! SLEP from end to end, on real slices that the input damages, loses and repeats.
//!
//! Whatever the slices are, both ends make the same copies. Forged parity may spoil a repair, but
//! it never causes a panic or keeps memory.
#![no_main]

use std::{sync::LazyLock, time::Duration};

use arbitrary::Arbitrary;
use fecwire::tools::lab::h264::rtp::packetize;
use fecwire_codec::{Decoder, Encoder, Event, Packet, Parity, Pool, Protection, Repair, Scheme};

static MEDIA: LazyLock<[Vec<Vec<u8>>; 2]> = LazyLock::new(|| {
    let cavlc = &include_bytes!("../../tests/golden/slep-v1/cavlc.h264")[..];
    let cabac = &include_bytes!("../../tests/golden/slep-v1/cabac.h264")[..];
    [cavlc, cabac].map(|stream| packetize(stream, 400))
});

#[derive(Debug, Arbitrary)]
struct Input {
    is_cabac: bool,
    ratio: u8,
    /// A bit for each of the first packets on the path.
    lost: u64,
    /// Each is a packet, a place in it, and the bits to flip there.
    damage: Vec<(u8, u16, u8)>,
    forgeries: Vec<(u8, u8, u8)>,
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let mut media = MEDIA[usize::from(input.is_cabac)][..24].to_vec();
    for &(packet, at, bits) in &input.damage {
        let payload = &mut media[usize::from(packet) % 24][12..];
        payload[usize::from(at) % payload.len()] ^= bits;
    }
    let ratio = 0.1 + f64::from(input.ratio) / 300.0;
    let mut encoder = Encoder::new(Protection::new(6, 9).unwrap().slep(ratio).unwrap(), 5000);
    let mut pool = Pool::new(1 << 22);
    let mut path = Vec::new();
    for payload in media {
        encoder.media(0, Packet::bare(&payload), 1472, &mut pool, &mut |p| path.push(p.to_vec()));
        path.push(payload);
    }
    encoder.finish(0, &mut pool, &mut |parity| path.push(parity.to_vec()));
    for &(packet, at, bits) in &input.forgeries {
        let mut forged = path[usize::from(packet) % path.len()].clone();
        if Parity::parse(&forged).is_ok() {
            let at = usize::from(at) % forged.len();
            forged[at] ^= bits;
            fecwire_fuzz::seal(&mut forged);
            path.insert(usize::from(packet) % path.len(), forged);
        }
    }

    let repair = Repair::default().scheme(Scheme::Slep).cache(Duration::from_secs(1));
    let mut decoder = Decoder::new(repair);
    let out = &mut |_: Event| {};
    for (_, bytes) in path.iter().enumerate().filter(|(at, _)| input.lost >> (at % 64) & 1 == 0) {
        match Parity::parse(bytes) {
            Ok(parity) => decoder.parity(0, &parity, &[], &mut pool, out),
            Err(_) => decoder.media(0, Packet::bare(bytes), &mut pool, out),
        }
    }
    decoder.finish(0, &mut pool, out);
    assert!(decoder.counters().rejected_repairs == 0 || !input.forgeries.is_empty());
    drop((encoder, decoder));
    assert_eq!(pool.in_use(), 0);
});
