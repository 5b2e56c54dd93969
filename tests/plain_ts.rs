//! MPEG-TS straight in UDP, which has no numbers.

use crate::support::{
    MS,
    frames::Shape,
    path::Path,
    scenario::{Scenario, code},
    stream::Stream,
};

fn plain() -> Stream {
    Stream::plain(Shape::default())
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
