//! Any datagrams on the repair sockets of a working encoder and decoder, signed or not, and any
//! bytes as an HTTP request. An encoder never answers with more than it was sent and its budget.
#![no_main]

use std::{net::SocketAddr, sync::LazyLock};

use fecwire::{
    MILLISECOND,
    cli::stage_of,
    driver::sim::Wire,
    frame::Link,
    monitor::http,
    repair::{HmacKey, OutboxItem, RepairRole, rtcp},
    stage::StageConfig,
    tools::lab::traffic::{self, CHANNEL},
};

static STAGES: LazyLock<[StageConfig; 2]> = LazyLock::new(|| {
    let encode =
        "encode -k 4 --adapt 5..9 --repair-listen 7000 --nack-allow 10.0.0.0/8 --repair-budget 50%";
    [encode, "decode --repair-from 10.0.0.1:7000"]
        .map(|stage| stage_of(&format!("{stage} --flow {CHANNEL} --repair-key key")).unwrap())
});

libfuzzer_sys::fuzz_target!(|steps: Vec<(u8, &[u8])>| {
    let (mut wire, key, mut frame) =
        (Wire::new(Link::Ethernet, &*STAGES), HmacKey::new(&[1; 32]), Vec::new());
    let (mut cookie, mut retransmitted) = ([0; 16], 0);
    for (&(how, bytes), number) in steps.iter().zip(0u16..) {
        let (now, sink) =
            (wire.now() + u64::from(how >> 4) * 20 * MILLISECOND, &mut |_, _: &[u8]| {});
        traffic::frame(CHANNEL, &traffic::rtp_header(number, 0), &mut frame);
        wire.push(now, &frame, sink);
        let mut datagram = bytes.to_vec();
        if how & 2 != 0 && datagram.len() >= 48 {
            datagram[..5].copy_from_slice(b"FECR\x01");
            datagram[32..48].copy_from_slice(&cookie);
            datagram.extend(key.sign::<16>(&[&datagram]));
        }
        wire.with_stage(now, usize::from(how & 1), sink, |stage, now, out| {
            let role = if how & 1 == 0 { RepairRole::Server } else { RepairRole::Client };
            stage.control(now, role, SocketAddr::from(([10, 0, 0, 2], 9)).into(), &datagram, out);
            stage.outbox().unwrap().drain(|signal| match signal {
                OutboxItem::Datagram(.., reply @ [b'F', _, _, _, _, 2, ..]) => {
                    assert!(reply.len() <= datagram.len());
                    cookie.copy_from_slice(&reply[32..48]);
                }
                OutboxItem::Datagram(.., [0x80, ..]) => retransmitted += 1,
                _ => {}
            });
        });
        assert!(2 * retransmitted <= u32::from(number) + 1);
        rtcp::retransmission(bytes, &Default::default(), 1, |_| {});
        http::route(bytes);
    }
});
