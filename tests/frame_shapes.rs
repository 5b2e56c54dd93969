//! Every shape of frame is protected, and comes back with its own headers.

use fecwire::{flow::Job, stage::StageConfig};
use fecwire_codec::Repair;

use crate::support::{
    frames::Shape,
    path::Path,
    scenario::{Scenario, code, through},
    stream::{START, Stream},
};

#[test]
fn every_shape_is_repaired() {
    for sizes in [1316..=1316, 0..=30, 0..=1300] {
        let stream = |shape| Stream::rtp(shape).with(|s| s.sizes = sizes.clone()).send(300);
        let outcome =
            Scenario::new(Shape::all().into_iter().map(stream), Path::lossy(0.1)).repairs_all();
        assert_eq!(outcome.decoder.flows.len(), Shape::all().len());
        assert!(outcome.decoder.flows.values().all(|flow| flow.repaired > 10));
    }
}

#[test]
fn media_that_fills_the_mtu_is_protected_by_parity_within_it() {
    for mtu in [576, 1280, 1500, 9000] {
        let full = |shape: Shape| {
            let size = mtu + 14 - shape.head_len() - 12;
            Stream::rtp(shape).with(|s| s.sizes = size..=size).send(200)
        };
        let scenario = Scenario::new(Shape::all().into_iter().map(full), Path::lossy(0.05));
        assert!(Scenario { mtu, ..scenario }.repairs_all().decoder.totals().repaired > 50);
    }
}

#[test]
fn a_repaired_frame_continues_the_ip_identification_and_the_padding() {
    let stream =
        Stream::rtp(Shape { padded: true, ..Shape::default() }).with(|s| s.sizes = 0..=9).send(40);
    let flows = ["239.1.1.1:5000".parse().unwrap()];
    let (mut frames, _) =
        through(&StageConfig::new(Job::Encode(code(20, 24)), &flows), &stream.timed());
    frames.retain(|(_, frame)| ![0, 7, 8, 39].iter().any(|&i| *frame == stream.packets[i].frame));
    let (out, _) = through(&StageConfig::new(Job::Decode(Repair::default()), &flows), &frames);
    assert!(
        out.iter().map(|(_, frame)| frame).eq(stream.packets.iter().map(|packet| &packet.frame))
    );
}

#[test]
fn fragments_and_broken_frames_pass_untouched_and_are_counted() {
    let payload = Stream::usual(1).payload(0).to_vec();
    let (v4, v6) =
        (Shape::default().frame(0, &payload), Shape::to("[ff3e::1]:5000").frame(0, &payload));
    let changed =
        |frame: &[u8], at: usize, byte: u8| [&frame[..at], &[byte], &frame[at + 1..]].concat();
    let fragments = [changed(&v4, 20, 0x20), changed(&v4, 21, 9), changed(&v6, 20, 44)];
    let broken =
        [changed(&v4, 14, 0x44), changed(&v4, 16, 9), changed(&v4, 38, 9), changed(&v4, 23, 6)];
    let cut = (0..100).flat_map(|len| [v4[..len].to_vec(), v6[..len].to_vec()]);
    let frames =
        fragments.into_iter().chain(broken).chain(cut).map(|frame| (START, frame)).collect();
    for job in [Job::Encode(code(1, 2)), Job::Decode(Repair::default())] {
        let (out, snapshot) =
            through(&StageConfig::new(job, &["multicast".parse().unwrap()]), &frames);
        assert!(out == frames);
        assert_eq!((snapshot.meters.passed.fragments, snapshot.meters.passed.other), (3, 204));
    }
}

#[test]
fn a_datagram_too_large_to_code_passes_and_is_counted() {
    let stream = Stream::usual(30)
        .with(|s| s.sizes = 20_000..=20_000)
        .send(1)
        .with(|s| s.sizes = 9..=9)
        .send(30);
    let flows = ["239.1.1.1:5000".parse().unwrap()];
    let (frames, encoder) =
        through(&StageConfig::new(Job::Encode(code(20, 24)), &flows), &stream.timed());
    let (out, decoder) =
        through(&StageConfig::new(Job::Decode(Repair::default()), &flows), &frames);
    assert!(
        out.iter().map(|(_, frame)| frame).eq(stream.packets.iter().map(|packet| &packet.frame))
    );
    assert_eq!((encoder.totals().unprotected, decoder.totals().unprotected), (1, 1));
}
