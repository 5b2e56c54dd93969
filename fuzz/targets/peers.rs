//! A server and three peers at work, one of which changes what it sends and signs it again, and any
//! bytes from elsewhere. Nothing panics, and nobody sends a repair to an address that has not asked.
//! Whatever parses as a message is written back as the same message.
#![no_main]

use std::{net::SocketAddr, sync::LazyLock};

use fecwire::{
    MILLISECOND, Nanos,
    cli::stage_of,
    driver::sim::{
        AccessNetwork, AccessObserver, LineConfig, LineLoss, RepairDatagram, SERVER_ADDRESS,
        line_address,
    },
    repair::{
        Answer, HmacKey, Query,
        unicast::{Addressed, Push},
    },
    stage::StageConfig,
    tools::lab::traffic::{self, CHANNEL},
};

const STRANGER: ([u8; 4], u16) = ([10, 0, 9, 9], 9);

/// The encoder, a server for each mode, and a peer.
static STAGES: LazyLock<[StageConfig; 4]> = LazyLock::new(|| {
    let serve = "decode --repair-listen 7000 --repair-budget 100% --peers";
    let peer = "decode --repair-from 10.0.0.1:7000 --peer-listen :7001 --peer-upload 100%";
    ["encode -k 4 -n 5", &format!("{serve} central"), &format!("{serve} distributed"), peer]
        .map(|stage| stage_of(&format!("{stage} --flow {CHANNEL} --repair-key key")).unwrap())
});

/// Changes the datagrams of line 0: for each, some bytes are added to it at an offset.
struct Rogue<'a> {
    changes: std::slice::Iter<'a, (u8, &'a [u8])>,
    key: HmacKey,
}

impl AccessObserver for Rogue<'_> {
    fn delivered(&mut self, _: usize, _: Nanos, _: &[u8]) {}

    fn sent(&mut self, _: Nanos, datagram: &mut RepairDatagram) -> bool {
        let is_answer = matches!(Addressed::peek(&datagram.bytes), Addressed::Answer(_));
        assert!(!is_answer || datagram.to != SocketAddr::from(STRANGER));
        if datagram.from == line_address(0)
            && let Some(&(offset, change)) = self.changes.next()
        {
            let bytes = &mut datagram.bytes;
            bytes.truncate(bytes.len() - 16);
            bytes.resize(bytes.len().max(usize::from(offset) + change.len()), 0);
            bytes[offset.into()..].iter_mut().zip(change).for_each(|(byte, mask)| *byte ^= mask);
            let tag = self.key.sign::<16>(&[bytes]);
            bytes.extend(tag);
        }
        true
    }
}

fn check_parsers(bytes: &[u8], key: &HmacKey) {
    if let Some(query) = Query::read(bytes) {
        assert_eq!(Query::read(&query.to_bytes()), Some(query));
        assert!(query.repairs().count() <= query.total.into());
    }
    let signed = [b"FECR\x02", bytes].concat();
    let answer = [&signed[..], &key.sign::<16>(&[&signed])].concat();
    if let Ok(read) = Answer::read(&answer, key) {
        assert_eq!(read.write(key, |parts| parts.concat()), answer);
    }
    let push = [&signed[..], &key.sign::<16>(&[&signed, &[0; 8]])].concat();
    if let Ok((read, echo)) = Push::read(&push, 0, key) {
        let written = read.write((0, echo), key, |parts| parts.concat());
        assert_eq!(Push::read(&written, 0, key), Ok((read, echo)));
    }
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<(u8, &[u8])>)| {
    let (seed, changes) = input;
    let [encoder, central, distributed, peer] = &*STAGES;
    let server = if seed & 1 == 0 { central } else { distributed };
    let mut network = AccessNetwork::new(encoder, Some(server), MILLISECOND, None);
    for line in 0..3 {
        let group = std::net::IpAddr::from(*CHANNEL.ip()).into();
        let seed = 3 * u64::from(seed) + line as u64;
        network.add_line(&LineConfig {
            group,
            loss: LineLoss::Uniform(0.25),
            seed,
            uplink: None,
            downlink: None,
        });
        let mut peer = peer.clone();
        peer.repair.client.as_mut().unwrap().secret = HmacKey::new(&[line as u8]);
        network.set_decoder(line, Some(&peer));
    }
    let rogue = &mut Rogue { changes: changes.iter(), key: HmacKey::new(&[1; 32]) };
    let mut frame = Vec::new();
    for number in 0..100 {
        traffic::frame(CHANNEL, &traffic::rtp_header(number, number.into()), &mut frame);
        network.push(Nanos::from(number) * 2 * MILLISECOND, &frame, rogue);
        if let Some(&(target, bytes)) = changes.get(usize::from(number)) {
            check_parsers(bytes, &rogue.key);
            let to = if target & 1 == 0 { SERVER_ADDRESS } else { line_address(1) };
            network.inject(RepairDatagram { from: STRANGER.into(), to, bytes: bytes.to_vec() });
        }
    }
    network.advance(900 * MILLISECOND, rogue);
});
