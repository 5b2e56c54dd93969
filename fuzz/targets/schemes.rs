//! Any media and any parity of the other schemes, for their decoders and the ST 2022-1 encoder.
#![no_main]

use fecwire_codec::{Decoder, Encoder, Event, Packet, Pool, Protection, Repair, Scheme};

/// Its kind, the time before it, a sequence number, and its bytes.
type Step<'a> = (u8, u8, u8, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Step>)| {
    let (mode, steps) = input;
    let scheme = if mode & 1 == 0 { Scheme::St2022_1 } else { Scheme::OperatorRs };
    let mut decoder = Decoder::new(Repair::default().scheme(scheme));
    let mut pool = Pool::new(1 << 20);
    let matrix =
        Protection::st2022_1(usize::from(mode >> 1 & 3) + 2, usize::from(mode >> 3 & 3) + 1, true);
    let mut encoder = Encoder::new(matrix.expect("it is small"), 5000);
    let mut now = 0;
    let out = &mut |event: Event| {
        if let Event::Repaired { packet, .. } = event {
            assert!(packet.payload.len() >= 12 && packet.payload[0] >> 6 == 2);
        }
    };
    for (kind, wait, sequence, bytes) in steps {
        now += u64::from(wait).pow(4);
        decoder.poll(now, &mut pool, out);
        let header = [0x80, 33, 0, sequence, 0, 0, 0, 0, 0, 0, 0, kind >> 7];
        let mut parity = Vec::new();
        match kind & 3 {
            0 => parity.push(bytes.to_vec()),
            1 => {
                // A header that fits, so that the arithmetic is reached.
                let len = 12 + bytes.len() as u8 % 32;
                let last = sequence.saturating_add(kind >> 2 & 3);
                let own = [0, sequence, 0, last, 3, kind >> 4 & 3, 0, len, 0, len, 0, 0];
                parity.push([&header[..], &own, &header, &bytes[..usize::from(len) - 12]].concat());
            }
            _ => {
                let packet =
                    if kind & 8 == 0 { [&header[..], bytes].concat() } else { bytes.to_vec() };
                encoder.media(now, Packet::bare(&packet), 200, &mut pool, &mut |p| {
                    parity.push(p.to_vec())
                });
                if kind & 1 == 0 {
                    decoder.media(now, Packet::bare(&packet), &mut pool, out);
                }
            }
        }
        parity.iter().for_each(|parity| decoder.foreign_parity(now, parity, &mut pool, out));
        assert!(decoder.deadline().is_none_or(|due| due > now));
    }
    decoder.finish(now, &mut pool, out);
    drop((decoder, encoder));
    assert_eq!(pool.in_use(), 0);
});
