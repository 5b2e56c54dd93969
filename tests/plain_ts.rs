//! MPEG-TS straight in UDP, which has no numbers.

use fecwire::{flow::Job, stage::StageConfig};
use fecwire_codec::{Output, Repair};

use crate::support::{
    MS, Timed,
    blocks::check_value,
    frames::Shape,
    path::Path,
    scenario::{Scenario, code, through},
    stream::Stream,
};

fn plain() -> Stream {
    Stream::plain(Shape::default())
}

fn settings(job: Job) -> StageConfig {
    StageConfig::new(job, &["239.1.1.1:5000".parse().unwrap()])
}

#[test]
fn losses_are_repaired_in_every_shape_and_size() {
    let streams = Shape::all()
        .into_iter()
        .map(|shape| Stream::plain(shape).with(|s| s.sizes = 1..=7).send(300));
    assert!(Scenario::new(streams, Path::lossy(0.1)).repairs_all().decoder.totals().repaired > 200);
}

#[test]
fn order_is_restored_and_copies_are_dropped() {
    let path = Path { loss: 0.05, reorder: (0.1, 8 * MS), duplicate: 0.05, ..Path::default() };
    for seed in 0..20 {
        let outcome = Scenario { seed, ..Scenario::new([plain().send(500)], path.clone()) }.run();
        assert!(outcome.missing() == 0 && outcome.decoder.totals().duplicates > 5);
    }
}

#[test]
fn runs_of_null_packets_keep_their_length_and_place() {
    let stream = [1, 2, 5, 19, 20, 21, 70, 3]
        .into_iter()
        .fold(plain().nulls(4), |s, run| s.send(run % 4 + 1).nulls(run));
    for (seed, depth) in (0..60).zip([1, 1, 4].into_iter().cycle()) {
        eprintln!("seed {seed}");
        let scenario = Scenario::new([stream.clone()], Path::lossy(0.08))
            .coded(code(20, 34).depth(depth).unwrap());
        Scenario { seed, ..scenario }.repairs_all();
    }
}

#[test]
fn a_stream_of_nothing_but_null_packets() {
    for seed in 0..10 {
        Scenario { seed, ..Scenario::new([plain().nulls(500)], Path::lossy(0.1)) }.repairs_all();
    }
}

#[test]
fn the_longest_block_has_room_for_its_list() {
    Scenario::new([plain().with(|s| s.interval = MS / 2).send(1000)], Path::lossy(0.05))
        .coded(code(212, 255))
        .repairs_all();
}

#[test]
fn without_an_encoder_it_is_held_only_at_first() {
    let scenario = Scenario::new([plain().send(2000)], Path::lossy(0.05));
    assert!(
        Scenario { encoders: vec![(0, None)], ..scenario }
            .run()
            .holds()
            .skip(500)
            .all(|hold| hold == 0)
    );
}

#[test]
fn null_packets_keep_their_number_and_place_on_a_path_that_reorders_and_copies() {
    let stream = [1, 2, 5, 30, 70, 3]
        .into_iter()
        .fold(plain().send(150), |s, run| s.nulls(run).send(run % 7 + 1))
        .send(100);
    let paths = [
        Path { parity_lead: 15 * MS, ..Path::lossy(0.05) },
        Path { reorder: (0.2, 8 * MS), ..Path::lossy(0.05) },
        Path { duplicate: 0.1, ..Path::lossy(0.05) },
        Path { duplicate: 0.1, reorder: (0.2, 8 * MS), ..Path::lossy(0.05) },
    ];
    for (seed, path) in (0..48).zip(paths.iter().cycle()) {
        eprintln!("seed {seed}");
        let scenario = Scenario::new([stream.clone()], path.clone())
            .coded(code(20, 34).depth(1 + seed as usize % 3).unwrap());
        for output in [Output::Ordered, Output::Paced] {
            assert_eq!(Scenario { seed, output, ..scenario.clone() }.run().missing(), 0);
        }
    }
}

#[test]
fn a_list_restores_the_null_packets_of_a_block_that_is_beyond_repair() {
    let stream = plain().send(40).nulls(8).send(52);
    let outcome = Scenario::new([stream], Path::losing([43..58])).coded(code(20, 24)).run();
    let totals = outcome.decoder.totals();
    assert_eq!(
        (outcome.missing(), totals.lost, totals.repaired, totals.failed_blocks),
        (10, 10, 5, 1)
    );
}

#[test]
fn null_packets_that_pass_while_the_encoder_is_a_wire_are_not_taken_for_copies() {
    let stream = plain().send(200).nulls(300).send(200);
    let encoders = vec![(0, Some(code(20, 32))), (300 * MS, None), (400 * MS, Some(code(20, 32)))];
    let path = Path { duplicate: 0.05, ..Path::default() };
    assert_eq!(
        Scenario { encoders, exact: false, ..Scenario::new([stream], path) }.run().missing(),
        0
    );
}

#[test]
fn packets_that_share_a_check_value_are_not_taken_for_each_other() {
    let stream = plain().send(45).namesake().send(4).namesake().send(39).namesake().send(60);
    assert!(
        [50, 90].iter().all(|&i| check_value(stream.payload(i)) == check_value(stream.payload(45)))
    );
    // One is lost beside the other. Then one has no list, and the other is in the window.
    Scenario::new([stream.clone()], Path::losing([50..51])).repairs_all();
    let path = Path { lose_blocks: vec![4], ..Path::default() };
    let stream = plain().send(45).namesake().send(44).namesake().send(60);
    Scenario::new([stream], path).repairs_all();
}

#[test]
fn packets_whose_list_is_lost_leave_in_their_place() {
    for (interval, depth) in [(MS, 1), (MS, 3), (9 * MS, 2), (250 * MS, 1)] {
        let stream = plain().with(|s| s.interval = interval).send(30).nulls(6).send(30);
        // Between two null packets, it is unknown which of the two was lost.
        for block in (1..30).chain(35..60) {
            eprintln!("{interval} {depth} {block}");
            // The next packet is rebuilt, so no list shows when it would have come.
            let path = Path { lose_blocks: vec![block], ..Path::losing([block + 1..block + 2]) };
            let scenario =
                Scenario::new([stream.clone()], path).coded(code(1, 2).depth(depth).unwrap());
            assert_eq!(scenario.run().missing(), 0);
        }
    }
}

#[test]
fn a_stream_that_repeats_itself_comes_out_whole() {
    let source = plain().with(|s| s.sizes = 1..=1).send(3000).timed();

    let payloads =
        |frames: &Timed| frames.iter().map(|(_, frame)| frame[42..].to_vec()).collect::<Vec<_>>();
    for (period, loses_lists) in
        [1, 2, 7, 20, 30, 150, 300, 700, 950].into_iter().flat_map(|p| [(p, false), (p, true)])
    {
        let looped =
            source.iter().enumerate().map(|(i, (time, _))| (*time, source[i % period].1.clone()));
        let sent: Timed = looped.collect();
        let (mut frames, _) = through(&settings(Job::Encode(code(20, 32))), &sent);
        // A block loses either some media or all its parity.
        let (mut media, mut parity) = (0.., 0..);
        let has_parity = |block: usize| !loses_lists || block % 9 != 5;
        frames.retain(|(_, frame)| match frame[42] {
            0x47 => media.next().is_some_and(|i| i % 13 != 6 || !has_parity(i / 20)),
            _ => parity.next().is_some_and(|i| has_parity(i / 12)),
        });
        for output in [Output::Ordered, Output::Paced] {
            let (out, _) =
                through(&settings(Job::Decode(Repair::default().output(output))), &frames);
            let case = format!("{period} {loses_lists} {output:?}: {} came out", out.len());
            // With no list, one round of a short loop cannot be told from the next.
            if loses_lists && period < 700 {
                assert!(
                    out.len() >= frames.iter().filter(|(_, frame)| frame[42] == 0x47).count(),
                    "{case}"
                );
            } else {
                assert!(payloads(&out) == payloads(&sent), "{case}");
            }
        }
    }
}

#[test]
fn a_copy_is_dropped_even_when_it_comes_much_later() {
    let sent = plain().send(1000).timed();
    let (mut frames, _) = through(&settings(Job::Encode(code(20, 32))), &sent);
    frames.extend(
        [(100, 200), (300, 400)].map(|(i, late)| (sent[i].0 + late * MS, sent[i].1.clone())),
    );
    frames.sort_by_key(|frame| frame.0);
    let (out, snapshot) = through(&settings(Job::Decode(Repair::default())), &frames);
    assert_eq!((out.len(), snapshot.totals().duplicates), (1000, 2));
}

#[test]
fn copies_are_dropped_from_a_long_run_of_null_packets_that_ends_the_stream() {
    let path = Path { duplicate: 0.3, ..Path::default() };
    for seed in 0..5 {
        let scenario = Scenario::new([plain().send(100).nulls(1510)], path.clone());
        Scenario { seed, ..scenario }.run();
    }
}

#[test]
fn a_lost_list_costs_no_null_packet_however_long_they_go_on() {
    for (depth, seed) in [(1, 0), (2, 1), (2, 2), (5, 3), (5, 4)] {
        let path = Path { duplicate: 0.001, lose_blocks: vec![160, 161], ..Path::default() };
        let scenario = Scenario::new([plain().send(3000).nulls(9000).send(100)], path);
        let scenario = scenario.coded(code(20, 24).depth(depth).unwrap());
        assert_eq!(Scenario { seed, exact: false, ..scenario }.run().missing(), 0);
    }
}

#[test]
fn a_step_down_in_delay_lets_later_packets_overtake_and_changes_nothing() {
    for (interval, step, depth) in
        [(2 * MS, 200, 1), (MS, 30, 1), (MS / 4, 100, 3), (9 * MS, 250, 1)]
    {
        let stream = plain().with(|s| (s.interval, s.sizes) = (interval, 1..=1));
        let count = (1500 * MS / interval) as usize;
        let stream = stream.send(count).nulls(9).send(30).nulls(3).send(count);
        for (loss, end) in
            [0.0, 0.03].into_iter().flat_map(|loss| [1500, 1511, 1577].map(|end| (loss, end)))
        {
            let detour = Some((400 * MS..end * MS, step * MS));
            let scenario = Scenario::new([stream.clone()], Path { detour, ..Path::lossy(loss) });
            let outcome = scenario.coded(code(40, 54).depth(depth).unwrap()).repairs_all();
            assert_eq!(outcome.decoder.totals().late, 0);
        }
    }
}
