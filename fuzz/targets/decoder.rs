//! A real encoder, an erratic sender and a hostile path. Whatever they do, the decoder gives only
//! packets that were sent, gives all that arrived, and holds none past the latency.
#![no_main]

use std::{collections::HashSet, time::Duration};

use arbitrary::Arbitrary;
use fecwire_codec::{
    Decoder, Encoder, Event, Nanos, Output, Packet, Parity, ParityPacket, Pool, Protection, Repair,
    Request, Supplier,
};

const OUTPUTS: [Output; 3] = [Output::Ordered, Output::Paced, Output::Immediate];
const LATENCY: Nanos = 100_000_000;

#[derive(Debug, Arbitrary)]
enum Step {
    Rtp {
        ssrc: bool,
        count: u8,
        size: u8,
    },
    Plain {
        fill: u8,
        count: u8,
    },
    Jump(i16),
    RestartEncoder {
        k: u8,
        parity: u8,
        depth: u8,
        small_mtu: bool,
    },
    Wait(u8),
    Reconfigure(u8),
    /// Answers the decoder's shortfalls, and tells it whether to expect more.
    Ask(bool),
    Deliver(u8),
    Lose(u8),
    Repeat(u8),
    Swap(u8),
    /// Changes a byte of the next packet, if it is parity, and mends its CRC.
    Forge {
        at: u8,
        mask: u8,
    },
}

#[derive(Default)]
struct Oracle {
    sent: HashSet<Vec<u8>>,
    /// Arrived, and not yet seen to leave.
    owed: HashSet<Vec<u8>>,
    left: HashSet<Vec<u8>>,
}

impl Oracle {
    fn on(&mut self, event: Event, now: Nanos, current: &[u8]) {
        let payload = match event {
            Event::Forward => current,
            Event::Release { packet, arrived, .. } => {
                assert!(now <= arrived + LATENCY, "held too long");
                packet.payload
            }
            Event::Repaired { packet, .. } => packet.payload,
            _ => return,
        };
        assert!(self.sent.contains(payload), "a wrong packet");
        self.left.insert(payload.to_vec());
    }
}

fn encoder(k: u8, parity: u8, depth: u8) -> Encoder {
    let k = usize::from(k % 20) + 1;
    let code = Protection::new(k, k + usize::from(parity % 8) + 1).expect("it is small");
    let code = code.depth(usize::from(depth % 4) + 1).expect("it is small");
    let code = code.epochs(Duration::from_millis(20), &[1, 2][..usize::from(depth / 4 % 3)]);
    let code = code.expect("it is small").cache(Duration::from_millis(200));
    Encoder::new(code.block_time(Duration::from_millis(40)), 5000)
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Step>)| {
    let (mode, steps) = input;
    let output = OUTPUTS[usize::from(mode % 3)];
    let repair = Repair::default().output(output).latency(Duration::from_nanos(LATENCY));
    let mut decoder = Decoder::new(repair);
    let mut pool = Pool::new(1 << (16 + mode / 32));
    let mut sender = encoder(3, 1, 0);
    let mut sender_pool = Pool::new(1 << 24);
    let mut room = 1472;
    // What is on its way, and whether it is parity.
    let mut path = std::collections::VecDeque::<(bool, Vec<u8>)>::new();
    let mut oracle = Oracle::default();
    let mut now = 1;
    let mut sequence = 0u16;
    for (step, serial) in steps.into_iter().take(300).chain([Step::Deliver(255)]).zip(0u16..) {
        let mut media = Vec::new();
        match step {
            Step::Rtp { ssrc, count, size } => media.extend((0..=count % 16).map(|_| {
                sequence = sequence.wrapping_add(1);
                let [a, b] = sequence.to_be_bytes();
                let [c, d] = serial.to_be_bytes();
                let mut packet = vec![0x80, 33, a, b, 0, 0, c, d, 0, 0, 0, ssrc.into()];
                packet.resize(12 + usize::from(size), b);
                packet
            })),
            Step::Plain { fill, count } => media.extend((0..=count % 16).map(|i| match fill {
                0 => [&[0x47, 0x1f][..], &[0xff; 186]].concat(),
                // Packets that end in their own CRC all have one check value.
                1..4 => {
                    let covered = [&[0x47, 1, i][..], &[fill; 181]].concat();
                    [&covered[..], &crc_fast::crc32_iscsi(&covered).to_le_bytes()].concat()
                }
                _ => [&[0x47, 1, i][..], &[fill; 185]].concat(),
            })),
            Step::Jump(by) => sequence = sequence.wrapping_add_signed(by),
            Step::RestartEncoder { k, parity, depth, small_mtu } => {
                sender = encoder(k, parity, depth);
                room = if small_mtu { 200 } else { 1472 };
            }
            Step::Wait(root) => {
                let until = now + Nanos::from(root).pow(4);
                while let Some(due) = decoder.deadline().filter(|&due| due <= until) {
                    assert!(due > now, "a timer that does not move on");
                    now = due;
                    decoder.poll(now, &mut pool, &mut |event| oracle.on(event, now, &[]));
                }
                now = until;
            }
            Step::Deliver(count) => {
                for (is_parity, bytes) in path.drain(..path.len().min(count.into())) {
                    let out = &mut |event: Event| oracle.on(event, now, &bytes);
                    if !is_parity {
                        decoder.media(now, Packet::bare(&bytes), &mut pool, out);
                        oracle.owed.insert(bytes);
                    } else if let Ok(parity) = Parity::parse(&bytes) {
                        decoder.parity(now, &parity, &[], &mut pool, out);
                    }
                }
            }
            Step::Reconfigure(mode) => {
                let repair = repair.output(OUTPUTS[usize::from(mode % 3)]);
                decoder
                    .reconfigure(now, repair, &mut pool, &mut |event| oracle.on(event, now, &[]));
            }
            Step::Ask(expects) => {
                decoder.shortfalls(now, &mut |shortfall| {
                    let Some(block) = shortfall.block else { return };
                    let request = Request { block, columns: shortfall.lacks, round_trip: 0 };
                    let send = &mut |parity: ParityPacket| path.push_back((true, parity.to_vec()));
                    sender.supply(now, &request, 4, &mut sender_pool, send);
                });
                decoder.expect_more_parity(expects);
                decoder.poll(now, &mut pool, &mut |event| oracle.on(event, now, &[]));
            }
            Step::Lose(at) => drop(path.remove(at.into())),
            Step::Repeat(at) => path.extend(path.get(at.into()).cloned()),
            Step::Swap(at) if usize::from(at) < path.len() => path.swap(0, at.into()),
            Step::Swap(_) => {}
            Step::Forge { at, mask } => {
                if let Some((true, bytes)) = path.front_mut() {
                    let at = usize::from(at) % bytes.len();
                    bytes[at] ^= mask;
                    fecwire_fuzz::seal(bytes);
                }
            }
        }
        for packet in media {
            path.push_back((false, packet.clone()));
            let send = &mut |parity: ParityPacket| path.push_back((true, parity.to_vec()));
            sender.media(now, Packet::bare(&packet), room, &mut sender_pool, send);
            oracle.sent.insert(packet);
        }
        sender.poll(now, &mut sender_pool, &mut |parity| path.push_back((true, parity.to_vec())));
    }
    decoder.finish(now, &mut pool, &mut |event| oracle.on(event, now, &[]));
    assert!(oracle.owed.is_subset(&oracle.left), "media arrived and never left");
    drop(decoder);
    assert_eq!(pool.in_use(), 0);
});
