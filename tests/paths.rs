//! Whatever the path does, all that can be recovered is, within the latency.

use fecwire_codec::Output;

use crate::support::{
    MS, SECOND,
    frames::Shape,
    path::Path,
    scenario::{Scenario, code},
    stream::Stream,
};

/// An RTP stream and a plain one.
fn both(count: usize) -> [Stream; 2] {
    let (rtp, plain) = (Stream::rtp(Shape::default()), Stream::plain(Shape::to("239.1.1.2:5000")));
    [rtp.with(|s| s.sizes = 60..=60).send(count), plain.with(|s| s.sizes = 1..=1).send(count)]
}

#[test]
fn depth_multiplies_the_burst_that_is_survived() {
    let scenario = |depth| {
        Scenario::new(both(900), Path::losing([325..365])).coded(code(20, 28).depth(depth).unwrap())
    };
    assert!(scenario(1).run().missing() > 0);
    let outcome = scenario(6).repairs_all();
    assert_eq!(
        (
            outcome.decoder.meters.loss_burst.histogram().len(),
            outcome.decoder.meters.loss_burst.histogram().max()
        ),
        (2, 40)
    );
}

#[test]
fn recovery_is_immediate_after_an_outage_of_5000_packets() {
    for interval in [MS / 20, MS, 2 * MS] {
        let streams = [Stream::rtp(Shape::default()), Stream::plain(Shape::to("239.1.1.2:5000"))];
        let streams =
            streams.map(|s| s.with(|s| (s.interval, s.sizes) = (interval, 1..=1)).send(7000));
        let path = Path {
            outage: 1010 * interval..6002 * interval,
            lose: vec![6005..6007, 6030..6031],
            ..Path::default()
        };
        let outcome = Scenario::new(streams, path).run();
        assert_eq!(
            (outcome.missing(), outcome.decoder.totals().lost),
            (2 * 4990, 2 * 4990),
            "{interval}"
        );
        assert!(outcome.holds().skip(1010).max().unwrap() <= 100 * MS);
    }
}

#[test]
fn delay_steps_up_and_down() {
    let path = Path { loss: 0.08, delay_steps: Some((333 * MS, 150 * MS)), ..Path::default() };
    assert_eq!(Scenario::new(both(3000), path).repairs_all().decoder.totals().late, 0);
}

#[test]
fn parity_overtakes_its_media() {
    for parity_lead in [MS, 10 * MS, 30 * MS, 150 * MS] {
        eprintln!("{parity_lead}");
        Scenario::new(both(1000), Path { loss: 0.08, parity_lead, ..Path::default() })
            .repairs_all();
        let clean =
            Scenario::new(both(1000), Path { parity_lead, ..Path::default() }).repairs_all();
        assert_eq!(clean.decoder.totals().repaired, 0);
    }
}

#[test]
fn reordering_and_duplicates_are_not_loss() {
    let path = Path { reorder: (0.2, 15 * MS), duplicate: 0.1, ..Path::default() };
    let decoder = Scenario::new(both(3000), path).repairs_all().decoder;
    assert_eq!(
        (decoder.meters.loss_burst.histogram().len(), decoder.totals().failed_blocks),
        (0, 0)
    );
    assert!(decoder.totals().duplicates > 400);
}

#[test]
fn damaged_stale_and_unknown_parity_is_dropped_and_counted() {
    let path = Path { loss: 0.03, damage: 0.1, future: 0.1, stale: 0.2, ..Path::default() };
    let decoder = Scenario::new(both(8000), path).repairs_all().decoder;
    assert!(
        decoder.meters.dropped.damaged_parity > 500
            && decoder.meters.dropped.unknown_parity_version > 500
    );
    assert!(decoder.totals().stray_parity > 500);
}

#[test]
fn the_encoder_restarts_with_another_code() {
    let encoders =
        [(0, code(20, 32)), (310 * MS, code(7, 15).depth(4).unwrap()), (777 * MS, code(100, 130))];
    let encoders = encoders.map(|(time, code)| (time, Some(code))).to_vec();
    for seed in 0..10 {
        Scenario {
            seed,
            encoders: encoders.clone(),
            ..Scenario::new(both(1500), Path::lossy(0.06))
        }
        .repairs_all();
    }
}

#[test]
fn a_restarted_encoder_s_parity_may_come_before_any_of_its_media() {
    for (k, n, depth) in [(1, 2, 1), (3, 8, 1), (3, 8, 2), (20, 32, 1)] {
        let encoders =
            vec![(0, Some(code(40, 54))), (300 * MS, Some(code(k, n).depth(depth).unwrap()))];
        let lost = Path::losing([300..300 + k.min(9)]);
        for path in [lost.clone(), Path { parity_lead: 30 * MS, ..lost }] {
            eprintln!("{k} {n} {depth} {}", path.parity_lead);
            Scenario { encoders: encoders.clone(), ..Scenario::new(both(600), path) }.repairs_all();
        }
    }
}

#[test]
fn an_encoder_that_restarts_in_an_outage_repairs_its_end() {
    let encoders = vec![(0, Some(code(40, 54))), (300 * MS, Some(code(20, 32)))];
    for count in [600, 465] {
        let path = Path { outage: 280 * MS..470 * MS, ..Path::default() };
        let [rtp, _] = both(count);
        let outcome = Scenario { encoders: encoders.clone(), ..Scenario::new([rtp], path) }.run();
        assert!(outcome.records[0].left[460..].iter().all(Option::is_some), "{count}");
    }
}

#[test]
fn a_decoder_that_starts_in_mid_stream_repeats_nothing_that_went_round_it() {
    for start in 300..345 {
        let outcome =
            Scenario { decoder_starts: start * MS, ..Scenario::new(both(700), Path::lossy(0.05)) }
                .run();
        assert!(
            outcome
                .records
                .iter()
                .all(|record| record.left[..start as usize].iter().all(Option::is_none))
        );
        assert!(
            outcome.records.iter().all(|record| record.left[360..].iter().all(Option::is_some))
        );
    }
}

#[test]
fn with_no_encoder_only_a_short_reorder_window_is_held_until_parity_is_back() {
    let path = Path { loss: 0.05, reorder: (0.05, 5 * MS), ..Path::default() };
    let encoders = vec![(0, None), (2 * SECOND, Some(code(20, 32))), (4 * SECOND, None)];
    let outcome = Scenario { encoders, exact: false, ..Scenario::new(both(6000), path) }.run();
    let record = &outcome.records[0];
    for index in (520..1900).chain(4600..6000) {
        assert!(
            record.arrived[index].is_none_or(|time| record.left[index].unwrap() - time <= 20 * MS)
        );
    }
    assert!(
        outcome.records.iter().all(|record| record.left[2040..4000].iter().all(Option::is_some))
    );
    assert!(record.left.iter().flatten().is_sorted());
}

#[test]
fn a_block_beyond_repair_is_not_waited_out() {
    let outcome = Scenario::new([Stream::usual(1000)], Path::losing([101..117])).run();
    assert!(outcome.holds().max().unwrap() <= 40 * MS);
    let totals = outcome.decoder.totals();
    assert_eq!((totals.lost, totals.failed_blocks, totals.received), (16, 1, 984));
}

#[test]
fn the_latency_holds_when_it_is_too_short_for_any_repair() {
    for latency in [0, MS, 7 * MS] {
        for output in [Output::Ordered, Output::Paced, Output::Immediate] {
            let path = Path { loss: 0.2, reorder: (0.2, 30 * MS), ..Path::default() };
            let outcome =
                Scenario { latency, output, exact: false, ..Scenario::new(both(1000), path) }.run();
            assert!(outcome.holds().max().unwrap() <= latency);
        }
    }
}

#[test]
fn parity_is_spread_between_the_media() {
    let outcome = Scenario::new([Stream::usual(400)], Path::default()).coded(code(40, 54)).run();
    assert!(outcome.parity.windows(2).all(|pair| pair[1].time - pair[0].time >= MS));
}
