//! The messages between peers and a server: their bytes, and what must not be obeyed.

use std::{fs, net::SocketAddr, path::Path};

use fecwire::{
    driver::sim::{RepairDatagram, SERVER_ADDRESS, line_address},
    repair::{
        Answer, Query, QueryShare, RepairCommand, RepairForm,
        message::{self, MessageHeader, MessageKind, QueryFailure},
        unicast::{Push, echo_of, is_query},
    },
    stats::ControlCounters,
};

use crate::{
    peers::{MODES, is_answer, peers},
    support::{
        MS, Random, RngExt, SECOND, SeedableRng,
        audience::{Audience, key},
        stream::Stream,
    },
};

const SESSION: u64 = 0x1122_3344_5566_7700;
const ID: u64 = 0xa1a2_a3a4_a5a6_a700;
const STREAM: u32 = 0xcafe_0001;

/// An address that is on no line, and has asked for nothing.
const BYSTANDER: &str = "10.0.9.9:9";

fn golden(name: &str) -> Vec<u8> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden/repair-v2");
    fs::read(folder.join(format!("{name}.bin"))).unwrap()
}

fn joined(parts: &[&[u8]]) -> Vec<u8> {
    parts.concat()
}

#[test]
fn the_messages_of_version_2_are_still_written_and_read() {
    let key = &key();
    let columns = [3, 4, 9].into_iter().collect();
    let form = RepairForm::Coded;
    let share = QueryShare::SERVER;
    let query = Query {
        id: ID,
        block: (STREAM, 1000),
        form,
        columns,
        needed: 2,
        total: 3,
        serial: 4,
        share,
        may_refer: true,
    };
    let failure =
        QueryFailure { stream: STREAM, id: (ID >> 32) as u32, shares: 6, was_wrong: true };
    let items = [message::watch(STREAM, 77), message::leave(STREAM + 1), message::failure(failure)];
    for (name, kind, flags, body) in [
        ("call", MessageKind::Call, [3, 0], items.as_flattened()),
        ("reply", MessageKind::Reply, [0x83, 30], &[][..]),
        ("query", MessageKind::Query, [3, 0], &query.to_bytes()[..]),
    ] {
        let cookie = std::array::from_fn(|at| at as u8);
        let header =
            MessageHeader { kind, flags, session: SESSION, counter: 9, time: 5 * SECOND, cookie };
        assert_eq!(header.write(body, key, joined), golden(name), "{name}");
        assert_eq!(MessageHeader::read(&golden(name), &[kind], key), Ok((header, body)));
    }
    assert_eq!(Query::read(&query.to_bytes()), Some(query));
    let watch = RepairCommand::Watch { stream: STREAM, version: 77 };
    let commands =
        [watch, RepairCommand::Leave { stream: STREAM + 1 }, RepairCommand::Failure(failure)];
    assert_eq!(items.each_ref().map(message::command), commands.map(Some));

    let second = query.spread(3).nth(1).unwrap();
    let addresses: [SocketAddr; 2] =
        ["10.1.0.2:7001", "[fd00::3]:7002"].map(|own| own.parse().unwrap());
    for (name, push) in [
        ("referral", Push::Referral { requester: addresses[0], query: second }),
        (
            "table",
            Push::Table {
                stream: STREAM,
                version: 77,
                neighbours: addresses.into_iter().collect(),
            },
        ),
    ] {
        assert_eq!(push.write((SESSION, 5000), key, joined), golden(name), "{name}");
        assert_eq!(Push::read(&golden(name), SESSION, key), Ok((push, 5000)));
    }
    for (name, form, share, number) in [
        ("parity", RepairForm::Parity, share, 0),
        ("combination", RepairForm::Coded, second.share, 5),
        ("copy", RepairForm::Copies, second.share, 9),
    ] {
        let answer = Answer { id: ID, share, form, number, body: b"body" };
        assert_eq!(answer.write(key, joined), golden(name), "{name}");
        assert_eq!(Answer::read(&golden(name), key), Ok(answer));
    }
}

/// The counters of the server and of three lines together.
fn counters(audience: &Audience) -> ControlCounters {
    let mut sum = audience.network.server().unwrap().meters.control;
    (0..3).for_each(|line| sum += audience.network.decoder(line).unwrap().meters.control);
    sum
}

/// Three peers whose stream has just ended, while they still hold its blocks, and all that they and
/// the server have sent.
fn after_a_stream(mode: &str) -> (Audience, Vec<RepairDatagram>) {
    let mut audience = peers(&Stream::usual(600), mode, 3);
    audience.play_to(600);
    audience.wait(300 * MS);
    let sent = audience.datagrams().cloned().collect();
    (audience, sent)
}

/// Puts datagrams in, checks that they bring no repair to anyone, and gives the counters before and
/// after.
fn assert_ignored(audience: &mut Audience, datagrams: &[RepairDatagram]) -> [ControlCounters; 2] {
    let answers =
        |audience: &Audience| audience.datagrams().filter(|own| is_answer(&own.bytes)).count();
    let before = (counters(audience), answers(audience));
    assert!(before.1 > 20 && datagrams.len() > 10);
    datagrams.iter().for_each(|datagram| audience.network.inject(datagram.clone()));
    audience.wait(30 * MS);
    assert_eq!(answers(audience), before.1);
    [before.0, counters(audience)]
}

#[test]
fn a_replayed_message_is_counted_and_not_obeyed() {
    for mode in MODES {
        let (mut audience, mut sent) = after_a_stream(mode);
        // Some were lost on their lines. Those arrive now, so the second round has only replays.
        sent.retain(|datagram| datagram.bytes[4] == 2);
        sent.iter().for_each(|datagram| audience.network.inject(datagram.clone()));
        sent.iter().for_each(|datagram| audience.network.inject(datagram.clone()));
        audience.wait(150 * MS);
        let [before, after] = assert_ignored(&mut audience, &sent);
        let counted = after.replayed + after.late - before.replayed - before.late;
        assert!(counted as usize > sent.len() * 9 / 10, "{mode}: {counted} of {}", sent.len());
    }
}

#[test]
fn a_query_from_an_address_that_has_proved_nothing_gets_only_a_challenge_no_longer_than_itself() {
    for mode in MODES {
        let (mut audience, mut sent) = after_a_stream(mode);
        let from = BYSTANDER.parse().unwrap();
        sent.retain(|datagram| is_query(&datagram.bytes) && datagram.from != SERVER_ADDRESS);
        sent.iter_mut().for_each(|datagram| datagram.from = from);
        let [before, after] = assert_ignored(&mut audience, &sent);
        let replies: Vec<usize> =
            audience.datagrams().filter(|own| own.to == from).map(|own| own.bytes.len()).collect();
        assert_eq!(replies.len() as u64, after.challenged - before.challenged);
        assert!(!replies.is_empty() && replies.iter().all(|&length| length <= sent[0].bytes.len()));
    }
}

#[test]
fn a_subscriber_with_the_key_cannot_forge_a_referral_or_a_table() {
    let (mut audience, sent) = after_a_stream("central");
    let key = &key();
    let requester = BYSTANDER.parse().unwrap();
    let is_own = |own: &&RepairDatagram| own.from == line_address(1) && is_query(&own.bytes);
    let (_, body) =
        MessageHeader::read(&sent.iter().rfind(is_own).unwrap().bytes, &[MessageKind::Query], key)
            .unwrap();
    let query = Query::read(body).unwrap();
    let table = Push::Table {
        stream: query.block.0,
        version: 1,
        neighbours: [requester].into_iter().collect(),
    };
    // It knows every session that it is a party to, among them its neighbour's with itself.
    let seen = sent
        .iter()
        .filter(|own| own.bytes[4] == 1 && [own.from, own.to].contains(&line_address(1)));
    let sessions = seen.map(|own| u64::from_be_bytes(own.bytes[8..16].try_into().unwrap()));
    let forge = |session| {
        [Push::Referral { requester, query }, table.clone()].map(|push| {
            let bytes = push.write((session, echo_of(800 * MS)), key, joined);
            RepairDatagram { from: SERVER_ADDRESS, to: line_address(0), bytes }
        })
    };
    let forged: Vec<RepairDatagram> = sessions.flat_map(forge).collect();
    let [before, after] = assert_ignored(&mut audience, &forged);
    assert!((after.unauthenticated - before.unauthenticated) as usize > forged.len() * 3 / 4);
    audience.wait(300 * MS);
    assert!(audience.datagrams().all(|own| own.to != requester));
}

#[test]
fn a_message_that_is_cut_or_changed_is_counted_and_not_obeyed() {
    let random = &mut Random::seed_from_u64(1);
    for mode in MODES {
        let (mut audience, mut sent) = after_a_stream(mode);
        for RepairDatagram { bytes, .. } in &mut sent {
            let at = random.random_range(1..bytes.len());
            match random.random_bool(0.5) {
                true => bytes.truncate(at),
                false => bytes[at] ^= 1 << random.random_range(0..8),
            }
        }
        let [before, after] = assert_ignored(&mut audience, &sent);
        assert!(
            after.malformed > before.malformed && after.unauthenticated > before.unauthenticated
        );
        let counted =
            after.malformed + after.unauthenticated - before.malformed - before.unauthenticated;
        assert!(counted as usize > sent.len() * 9 / 10, "{mode}: {counted} of {}", sent.len());
    }
}
