//! Repairs by unicast, from a server and from peers, on virtual time.

use fecwire::{
    driver::sim::{SERVER_ADDRESS, Wire, line_address},
    frame::Link,
    repair::unicast::{Addressed, is_query},
    stats::Snapshot,
};

use crate::support::{
    MS, SECOND,
    audience::{ASK, Audience, PEER, SERVE, alter, seeded},
    frames::Shape,
    process::{FECWIRE, command, fecwire, run},
    rig::FLOW,
    stream::Stream,
};

pub const MODES: [&str; 2] = ["central", "distributed"];

pub fn is_answer(bytes: &[u8]) -> bool {
    matches!(Addressed::peek(bytes), Addressed::Answer(_))
}

/// An encoder that is the server, and peers that each lose 4%.
pub fn peers(stream: &Stream, mode: &str, count: usize) -> Audience {
    let encoder = format!("encode -n 41 {SERVE} --repair-budget 25% --peers {mode}");
    Audience::new(stream, &encoder, None).with_lines(count, 0.04, PEER)
}

fn known(snapshot: Option<Snapshot>) -> usize {
    snapshot.unwrap().details.values().next().unwrap().peers.unwrap()
}

#[test]
fn peers_repair_each_other_whatever_the_media_the_code_and_the_server() {
    let rtp = Stream::rtp(Shape::default());
    let plain = Stream::plain(Shape::default()).send(3000);
    for (stream, code) in [
        (rtp.clone().send(3000), "-n 41"),
        (plain.clone(), "-n 41"),
        (plain, "-n 42"),
        (rtp.clone().with(|own| own.sizes = 10..=900).send(3000), "-k 20 -n 21 --depth 3"),
        (rtp.with(|own| own.sizes = 1460..=1460).send(3000), "-n 41"),
    ] {
        for (mode, is_at_edge) in MODES.into_iter().flat_map(|mode| [(mode, false), (mode, true)]) {
            let serve = format!("{SERVE} --repair-budget 25% --peers {mode}");
            let audience = match is_at_edge {
                true => Audience::new(
                    &stream,
                    &format!("encode {code}"),
                    Some(&format!("decode {serve}")),
                ),
                false => Audience::new(&stream, &format!("encode {code} {serve}"), None),
            };
            let mut audience = audience.with_lines(5, 0.05, PEER);
            audience.play_out();
            let case =
                format!("{code}, plain: {}, {mode}, at the edge: {is_at_edge}", stream.plain);
            audience.assert_whole(0..5, &case);
            let by_peers: u64 = (0..5).map(|line| audience.line(line).supplied).sum();
            let by_server = audience.server().supplied;
            assert!(
                by_peers > 100 && by_peers > 9 * by_server,
                "{case}: {by_peers} and {by_server}"
            );
        }
    }
}

#[test]
fn a_server_answers_the_group_unless_it_is_told_to_answer_the_one_who_asked() {
    let stream = Stream::usual(3000);
    let encode = format!("encode -n 41 {SERVE} --repair-budget 25%");
    let edge = format!("decode {SERVE} --repair-budget 25%");
    for (encoder, edge, is_unicast) in [
        (encode.clone(), None, false),
        (format!("{encode} --repair-answers unicast"), None, true),
        (format!("{encode} --peers central"), None, true),
        ("encode -n 41".into(), Some(&*edge), true),
    ] {
        let mut audience =
            Audience::new(&stream, &encoder, edge).with_lines(1, 0.06, "").with_lines(1, 0.0, "");
        audience.play_out();
        audience.assert_whole(0..2, &encoder);
        let extra_on_the_clean_line = audience.line(1).parity - 3000 / 40;
        assert_eq!(extra_on_the_clean_line == 0, is_unicast, "{encoder}");
        assert_eq!(audience.line(0).taken_from_server > 50, is_unicast, "{encoder}");
    }
}

/// The first release sent zeros in place of the flags, ignored them, and refused version 2. So both
/// mixtures of releases look the same on the wire.
#[test]
fn where_either_end_knows_only_version_1_the_group_gets_the_answers() {
    for mode in MODES {
        let mut audience = peers(&Stream::usual(3000), mode, 2);
        audience.meddle(|datagram| {
            assert_eq!(datagram.bytes[4], 1);
            assert!(datagram.from != SERVER_ADDRESS || datagram.bytes[6..8] == [0, 0]);
            alter(datagram, |bytes| bytes[6..8].fill(0));
            true
        });
        audience.play_out();
        audience.assert_whole(0..2, mode);
        assert!(audience.server().supplied > 50);
    }
}

#[test]
fn the_server_answers_a_peer_that_is_alone() {
    for mode in MODES {
        let mut audience = peers(&Stream::usual(3000), mode, 1);
        audience.play_out();
        audience.assert_whole([0], mode);
        assert!(audience.line(0).taken_from_server > 30);
    }
}

#[test]
fn peers_that_never_deliver_cost_no_packet_and_are_asked_less() {
    for (mode, latency) in MODES.into_iter().flat_map(|mode| [(mode, "500ms"), (mode, "130ms")]) {
        let encoder = format!("encode -n 41 {SERVE} --repair-budget 25% --peers {mode}");
        let flags = format!("{PEER} --latency {latency}");
        let mut audience =
            Audience::new(&Stream::usual(6000), &encoder, None).with_lines(4, 0.03, &flags);
        audience.meddle(|datagram| datagram.from == SERVER_ADDRESS || !is_answer(&datagram.bytes));
        audience.play_out();
        audience.assert_whole(0..4, &format!("{mode}, {latency}"));
        let [to_server, to_peer] =
            [SERVER_ADDRESS, line_address(0)].map(|to| audience.count_to(to, 3 * SECOND, is_query));
        assert!(to_peer * 4 < to_server, "{mode}, {latency}: {to_peer} and {to_server}");
    }
}

#[test]
fn a_broken_peer_causes_no_wrong_packet_and_no_loss_and_is_left_out() {
    for mode in MODES {
        let mut audience = peers(&Stream::usual(5000), mode, 5);
        audience.meddle(|datagram| {
            if datagram.from == line_address(0) && is_answer(&datagram.bytes) {
                let is_parity = datagram.bytes[5] == 6;
                alter(datagram, |bytes| {
                    bytes[400] ^= 1;
                    if is_parity {
                        let (covered, crc) = bytes[16..].split_last_chunk_mut().unwrap();
                        *crc = crc_fast::crc32_iscsi(covered).to_be_bytes();
                    }
                });
            }
            true
        });
        audience.play_out();
        audience.assert_whole(0..5, mode);
        assert!((1..5).any(|line| audience.line(line).rejected_repairs > 0));
        let [broken, sound] =
            [0, 1].map(|line| audience.count_to(line_address(line), 2 * SECOND, is_query));
        assert!(broken * 5 < sound, "{mode}: {broken} and {sound}");
    }
}

#[test]
fn survivors_lose_nothing_when_a_peer_dies_and_then_the_server() {
    for (mode, stream) in
        MODES.into_iter().zip([Stream::usual(12_000), Stream::plain(Shape::default()).send(12_000)])
    {
        let edge = format!("decode {SERVE} --repair-budget 25% --peers {mode}");
        let mut audience =
            Audience::new(&stream, "encode -n 42", Some(&edge)).with_lines(5, 0.04, PEER);
        audience.play_to(1000);
        audience.network.set_decoder(4, None);
        audience.play_to(2000);
        audience.network.set_server(None);
        audience.play_to(9000);
        audience.network.set_server(Some(&seeded(&edge, 99)));
        audience.play_to(11_500);
        assert_eq!(known(audience.network.server()), 4, "{mode}: a new server learns who is there");
        audience.play_out();
        audience.assert_whole(0..4, mode);
    }
}

#[test]
fn the_server_tracks_joins_timeouts_and_leaves_and_tables_are_bounded() {
    let mut audience = peers(&Stream::usual(5000), "distributed", 13);
    audience.play_to(500);
    assert_eq!([audience.network.server(), audience.network.decoder(0)].map(known), [13, 10]);
    (3..13).for_each(|line| audience.network.set_decoder(line, None));
    audience.play_to(2500);
    assert_eq!(known(audience.network.server()), 13);
    audience.play_to(4200);
    assert_eq!([audience.network.server(), audience.network.decoder(0)].map(known), [3, 2]);
    // A decoder leaves when its flow has been quiet for 1.5 s, which is sooner than it times out.
    audience.wait(1700 * MS);
    assert_eq!(known(audience.network.server()), 0);
}

#[test]
fn repairs_are_spread_evenly_and_with_the_redundancy_that_is_set() {
    for (mode, redundancy) in [("central", 2), ("distributed", 3)] {
        let encoder = format!("encode -n 41 {SERVE} --peers {mode} --peer-redundancy {redundancy}");
        let audience = Audience::new(&Stream::usual(4000), &encoder, None);
        let mut audience = audience.with_lines(6, 0.0, PEER).with_lines(1, 0.08, PEER);
        audience.play_out();
        let given: Vec<u64> = (0..6).map(|line| audience.line(line).supplied).collect();
        let total: u64 = given.iter().sum();
        assert!(given.iter().all(|&own| own.abs_diff(total / 6) < total / 30), "{mode}: {given:?}");
        // One parity packet for each of the 100 blocks has come unasked.
        let needed = audience.line(6).repaired - 90;
        assert!(total.abs_diff(redundancy * needed) < total / 5, "{mode}: {total} for {needed}");
    }
}

#[test]
fn a_peer_keeps_to_its_upload_for_one_requester_and_for_all() {
    for (mode, requesters, most) in
        [("central", 1, 100), ("distributed", 1, 100), ("distributed", 4, 200)]
    {
        let encoder = format!("encode -n 41 {SERVE} --repair-budget 50% --peers {mode}");
        let audience = Audience::new(&Stream::usual(5000), &encoder, None);
        let mut audience = audience
            .with_lines(1, 0.0, &format!("{PEER} --peer-upload 4%"))
            .with_lines(requesters, 0.1, &format!("{PEER} --peer-upload 0%"));
        audience.play_out();
        audience.assert_whole(0..=requesters, mode);
        let supplied = audience.line(0).supplied;
        // A peer that is over its budget fails some queries, and is then asked less.
        assert!((most / 10..=most).contains(&supplied), "{mode}, {requesters}: {supplied}");
        assert!(audience.network.decoder(0).unwrap().meters.control.over_budget > 0);
    }
}

#[test]
fn a_server_in_the_path_passes_the_parity_on_to_the_decoders_behind_it() {
    for (flags, parity) in
        [(SERVE, 140), ("--repair-listen 10.0.0.1:7000 --nack-allow 10.0.0.0/8", 0)]
    {
        let stages = ["encode".into(), format!("decode {flags}"), "decode".into()]
            .map(|own| seeded(&own, 0));
        let mut wire = Wire::new(Link::Ethernet, &stages);
        for (time, frame) in Stream::usual(400).timed() {
            wire.push(time, &frame, &mut |_, _| {});
        }
        wire.run_out(&mut |_, _| {});
        assert_eq!(
            (wire.snapshot(2).totals().received, wire.snapshot(2).totals().parity),
            (400, parity)
        );
    }
}

#[test]
fn flags_for_peers_that_cannot_work_are_refused() {
    let key = crate::requests::key_file();
    for (arguments, cause) in [
        ("encode --peers central".into(), "--peers needs --repair-listen"),
        (
            "decode --repair-listen 7000 --nack-allow 10.0.0.0/8 --peers central".into(),
            "--peers needs --repair-key",
        ),
        (format!("encode {SERVE} --peer-redundancy 2"), "--peer-redundancy needs --peers"),
        (format!("encode {SERVE} --peers central --peer-redundancy 0.5"), "give 1 to 4"),
        (format!("encode {SERVE} --peers central --repair-answers group"), "answers by unicast"),
        (format!("decode {PEER}"), "--peer-listen needs --repair-from"),
        (format!("decode {ASK} --peer-listen 7001"), "cannot reach"),
    ] {
        let arguments: String =
            arguments.replace("-key key", &format!("-key {}", key.path().display()));
        fecwire(&format!("{arguments} {FLOW} --in a --out b")).failed(2, cause);
    }
}

#[test]
fn the_study_measures_every_figure_and_draws_them() {
    let folder = tempfile::tempdir().unwrap();
    let study = "study peers --json --seconds 2 --viewers 4 --plot figures.svg";
    let study = run(command(FECWIRE, study).current_dir(&folder), &[]).json();
    for figure in ["figure_6", "figure_7", "figure_8", "figure_9", "redundancy", "wide_lines"] {
        let rows = study[figure].as_array().unwrap();
        let is_measured = |row: &serde_json::Value| {
            row["dropped"].as_u64() > Some(0) && row["failure_rate"].is_f64()
        };
        assert!(rows.len() >= 3 && rows.iter().all(is_measured), "{figure}");
    }
    assert!(study["wide_lines"].as_array().unwrap().iter().all(|row| row["left_lost"] == 0));
    let picture = std::fs::read_to_string(folder.path().join("figures.svg")).unwrap();
    assert!((6..=9).all(|number| picture.contains(&format!("Figure {number}"))));
}
