//! Whatever an RTP sender does, the result is that of a clean stream.

use fecwire_codec::Output;

use crate::support::{
    MS, SECOND,
    frames::Shape,
    path::Path,
    scenario::{Scenario, code},
    stream::Stream,
};

/// With random loss, and with the packets around `edge` lost in each possible way.
fn survives(stream: Stream, edge: usize) {
    for depth in [1, 3] {
        let scenario =
            |path| Scenario::new([stream.clone()], path).coded(code(20, 34).depth(depth).unwrap());
        for seed in 0..4 {
            Scenario { seed, ..scenario(Path::lossy(0.08)) }.repairs_all();
        }
        for pattern in 0..64 {
            let lost = (0..6)
                .filter(|bit| pattern >> bit & 1 == 1)
                .map(|bit| edge + bit - 3..edge + bit - 2);
            eprintln!("depth {depth}, pattern {pattern:06b}");
            scenario(Path::losing(lost)).repairs_all();
        }
    }
}

fn small(count: usize) -> Stream {
    Stream::rtp(Shape::default()).with(|s| s.sizes = 40..=40).send(count)
}

#[test]
fn the_sequence_number_wraps() {
    survives(small(0).with(|s| s.sequence = 65_430).send(300), 106);
}

#[test]
fn a_new_ssrc() {
    survives(small(110).restart(9, 1110).send(110), 110);
    survives(small(110).restart(9, 40_000).send(110), 110);
}

#[test]
fn a_restart_on_new_numbers() {
    for sequence in [0, 1500, 30_000] {
        survives(small(110).restart(0x1234_5678, sequence).send(110), 110);
    }
}

#[test]
fn a_restart_on_numbers_just_used() {
    for (sequence, pause) in [(1000, 0), (1000, 300 * MS), (1090, 0), (1100, 0)] {
        eprintln!("from {sequence}");
        survives(small(110).pause(pause).restart(0x1234_5678, sequence).send(130), 110);
    }
    for sequence in 1101..1110 {
        let stream = small(110).restart(0x1234_5678, sequence).send(130);
        Scenario::new([stream], Path::losing([95..97, 125..127])).repairs_all();
    }
}

#[test]
fn a_restart_onto_a_burst_of_numbers_that_were_lost() {
    let stream = small(200).restart(0x1234_5678, 1100).send(130);
    let path = Path::losing([100..116, 230..233]);
    let outcome =
        Scenario { exact: false, ..Scenario::new([stream], path) }.coded(code(40, 46)).run();
    assert!(outcome.records[0].left[200..].iter().all(Option::is_some));
}

#[test]
fn a_straggler_stays_with_its_run_where_an_earlier_run_ended() {
    let stream = small(200).restart(0x1234_5678, 1100).send(200);
    let stream = stream.with(|s| {
        let times: Vec<_> = s.schedule.iter().map(|send| send.0).collect();
        s.schedule[300..320].rotate_left(1);
        s.schedule.iter_mut().zip(times).for_each(|(send, time)| send.0 = time);
    });
    Scenario::new([stream], Path::default()).repairs_all();
}

#[test]
fn any_header_payload_type_and_size() {
    for payload_type in 0..128 {
        let stream =
            small(0).with(|s| (s.payload_type, s.ornate, s.sizes) = (payload_type, true, 0..=200));
        Scenario::new([stream.send(150)], Path::lossy(0.08)).repairs_all();
    }
}

#[test]
fn gaps_swaps_and_duplicates_from_before_the_encoder() {
    survives(small(50).skip(1).send(9).skip(700).send(50), 59);
    survives(small(59).swapped().send(50).swapped().swapped().send(9), 60);
    survives(small(60).repeat(1).send(3).repeat(30).send(50), 60);
}

#[test]
fn a_packet_that_never_existed_is_not_waited_for() {
    let outcome = Scenario::new([small(105).skip(3).send(1000)], Path::default()).repairs_all();
    assert!(outcome.holds().max().unwrap() <= 30 * MS);
    assert_eq!(outcome.decoder.totals().never_sent, 3);
}

#[test]
fn rtcp_and_retransmissions_on_the_same_port() {
    let stream = (0..20).fold(small(30), |s, _| s.send(11).rtcp().send(3).retransmission());
    let outcome =
        Scenario::new([stream.clone()], Path::losing([40..41, 45..47, 200..201])).repairs_all();
    assert_eq!(outcome.decoder.totals().not_media, 20);
    assert!(outcome.holds().skip(250).all(|hold| hold == 0));
    for seed in 0..20 {
        Scenario { seed, ..Scenario::new([stream.clone()], Path::lossy(0.08)) }.run();
    }
}

#[test]
fn flows_that_share_a_port_a_group_or_all_but_a_vlan() {
    let groups = (1..40).map(|n| Shape::to(&format!("239.2.0.{n}:5000")));
    let senders =
        ["10.0.0.8", "10.0.0.9"].map(|a| Shape { source: a.parse().unwrap(), ..Shape::default() });
    let vlans = [100, 200].map(|id| Shape { vlans: vec![(0x8100, id)], ..Shape::default() });
    let streams = groups.chain(senders).chain(vlans).map(|shape| Stream::rtp(shape).send(100));
    assert_eq!(Scenario::new(streams, Path::lossy(0.08)).repairs_all().decoder.flows.len(), 43);
}

#[test]
fn four_packets_a_second() {
    let stream = small(0).with(|s| s.interval = SECOND / 4).send(60);
    let outcome = Scenario::new([stream], Path::losing([0..1, 9..12, 59..60]))
        .coded(code(40, 54))
        .repairs_all();
    assert_eq!(outcome.decoder.totals().repaired, 5);
}

#[test]
fn a_stream_that_ends_in_mid_block_with_its_last_packets_lost() {
    for count in [1, 3, 41, 47, 60] {
        Scenario::new([small(count)], Path::losing([count.max(3) - 3..count])).repairs_all();
    }
}

#[test]
fn paced_output_keeps_the_pace_of_the_sender() {
    let scenario = Scenario::new([small(400)], Path::losing([50..53, 99..101]));
    let outcome = Scenario { output: Output::Paced, ..scenario }.run();
    assert!(outcome.holds().all(|hold| hold == 500 * MS));
    let left: Vec<u64> = outcome.records[0].left.iter().flatten().copied().collect();
    assert!(left.len() == 400 && left.windows(2).all(|pair| pair[1] - pair[0] == MS));
}

#[test]
fn immediate_output_holds_nothing_and_ordered_output_nothing_on_a_clean_path() {
    let lossy = Scenario::new([small(400)], Path::lossy(0.1));
    assert!(Scenario { output: Output::Immediate, ..lossy }.run().holds().all(|hold| hold == 0));
    assert!(
        Scenario::new([small(400)], Path::default()).run().holds().skip(20).all(|hold| hold == 0)
    );
}
