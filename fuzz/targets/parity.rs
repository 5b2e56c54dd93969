//! Forged parity with a right CRC, given to a decoder beside any media.
#![no_main]

use fecwire_codec::{Decoder, Event, Packet, Parity, Pool, Repair};

libfuzzer_sys::fuzz_target!(|datagrams: Vec<(u8, &[u8])>| {
    let mut decoder = Decoder::new(Repair::default());
    let mut pool = Pool::new(1 << 20);
    let mut now = 0;
    let out = &mut |_: Event| {};
    for (step, bytes) in datagrams {
        now += u64::from(step).pow(4);
        let _ = Parity::parse(bytes);
        let mut forged = [b"\x80\x76\0\0\0\0\0\0\0\0\0\0FECW\x01", bytes, &[0; 4]].concat();
        forged[11] = step & 3;
        fecwire_fuzz::seal(&mut forged);
        match Parity::parse(&forged) {
            Ok(parity) => decoder.parity(now, &parity, &[], &mut pool, out),
            Err(_) => decoder.media(now, Packet::bare(bytes), &mut pool, out),
        }
        assert!(decoder.deadline().is_none_or(|due| due > now));
    }
    decoder.finish(now, &mut pool, out);
    drop(decoder);
    assert_eq!(pool.in_use(), 0);
});
