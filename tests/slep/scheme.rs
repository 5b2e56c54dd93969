//! SLEP through the real stages.

use std::time::Duration;

use fecwire::{
    cli::stage_of,
    driver::sim::{Leg, Network, Wire},
    flow::Impairment,
    frame::Link,
    stats::{Mode, Snapshot, summary},
    tools::lab::h264::rtp::units,
};
use fecwire_codec::{
    Combination, Decoder, Encoder, Event, Packet, Parity, Pool, Repair, Scheme, Solution,
};

use super::*;
use crate::support::{
    blocks::seal,
    frames::Shape,
    pcap,
    process::{fecwire, filter},
    scenario::code,
    stream::Stream,
};

/// Checks that every packet has its place and its RTP header, and gives those that are stand-ins.
fn stand_ins(media: &Timed, decoded: &Timed) -> Vec<usize> {
    assert_eq!(decoded.len(), media.len());
    let pairs = payloads(media).into_iter().zip(payloads(decoded)).enumerate();
    let differs = |(number, (sent, got)): (usize, (&[u8], &[u8]))| {
        assert!(got[..13] == sent[..13] && (got == sent || got.len() < sent.len()));
        (got != sent).then_some(number)
    };
    pairs.filter_map(differs).collect()
}

fn parity_bytes(frames: &Timed) -> usize {
    frames.iter().filter(|(_, frame)| is_parity(frame)).map(|(_, frame)| frame.len() - HEAD).sum()
}

fn said(snapshot: &Snapshot) -> String {
    summary(snapshot, Mode::Encode)
}

#[test]
fn a_long_slice_gets_a_stand_in_and_all_else_is_repaired_exactly() {
    for media in videos() {
        let (encoded, _) = stage(ENCODE, &media);
        let (exact, _) = stage("encode -k 10 -n 14", &media);
        assert!(parity_bytes(&encoded) < parity_bytes(&exact) * 2 / 3);
        let (clean, snapshot) = stage(DECODE, &encoded);
        assert!(payloads(&clean) == payloads(&media) && snapshot.totals().coarsened == 0);
        let mut repaired = 0;
        for phase in 0..3 {
            let (decoded, snapshot) = stage(DECODE, &without(&encoded, |n| n % 3 == phase));
            let totals = snapshot.totals();
            let changed = stand_ins(&media, &decoded);
            assert!(changed.iter().all(|&n| n % 3 == phase && media[n].1.len() > HEAD + 190));
            assert!(decoded.iter().all(|(_, frame)| Shape::default().is_valid(frame, 5000)));
            assert_eq!(totals.approximated, changed.len() as u64);
            assert_eq!(totals.received + totals.repaired + totals.approximated, media.len() as u64);
            assert!(totals.approximated > 5 && totals.lost + totals.rejected_repairs == 0);
            repaired += totals.repaired;
        }
        assert!(repaired > 0);
    }
}

#[test]
fn an_aggregate_keeps_its_other_units_and_a_packet_its_extension_and_padding() {
    let [media, _] = videos();
    let slices = [2, 3].map(|number| &media[number].1[HEAD + 12..]);
    let sei = [6, 5, 1, 9, 0x80];
    let mut body = vec![0x78];
    for unit in [slices[0], &sei, slices[1]] {
        body.extend([&(unit.len() as u16).to_be_bytes(), unit].concat());
    }
    let header =
        [&[0xb0], &media[1].1[HEAD + 1..HEAD + 12], &[0xbe, 0xde, 0, 1, 1, 2, 3, 4]].concat();
    let packet = [&header[..], &body, &[0, 0, 3]].concat();
    let media = vec![media[0].clone(), (media[1].0, Shape::default().frame(1, &packet))];
    let (decoded, _) = stage(DECODE, &without(&stage(ENCODE, &media).0, |number| number == 1));
    let copy = payloads(&decoded)[1];
    assert!(
        copy.len() <= packet.len() / 2 && copy.starts_with(&header) && copy.ends_with(&[0, 0, 3])
    );
    let [first, middle, last] = units(&copy[8..copy.len() - 3])[..] else { panic!("{copy:?}") };
    assert!(middle == sei && first.len() < slices[0].len() && last.len() < slices[1].len());
}

#[test]
fn a_decoder_without_the_flag_forwards_the_media_and_says_what_it_ignores() {
    for media in videos() {
        let is_lost = |number| number % 5 == 2;
        let lossy = without(&stage(ENCODE, &media).0, is_lost);
        let ended = filter("decode --flow multicast", &pcap::write(&lossy));
        let parity = lossy.iter().filter(|(_, frame)| is_parity(frame)).count();
        let words = format!("ignored {parity} packets of SLEP parity: --scheme slep");
        assert!(ended.stderr.contains(&words), "{}", ended.stderr);
        assert!(payloads(&pcap::read(&ended.ok()).1) == payloads(&without(&media, is_lost)));
    }
}

#[test]
fn the_decoder_needs_no_parameter_sets_and_a_change_of_them_gets_exact_parity() {
    let media = frames_of(&[golden("cavlc.h264"), golden("cabac.h264")].concat());
    let (encoded, snapshot) = stage(ENCODE, &media);
    assert!(said(&snapshot).contains("1 of "), "{}", said(&snapshot));
    assert!(said(&snapshot).contains("because the parameter sets have just changed"));
    let has_sets = |number: usize| units(&media[number].1[HEAD..])[0][0] & 31 == 7;
    let (decoded, snapshot) = stage(DECODE, &without(&encoded, |n| has_sets(n) || n % 4 == 1));
    let changed = stand_ins(&media, &decoded);
    assert!(changed[0] < 10 && changed[changed.len() - 1] > media.len() - 20);
    assert_eq!(snapshot.totals().rejected_repairs, 0);
}

#[test]
fn any_other_flow_gets_the_very_parity_of_the_usual_scheme_and_the_reason_is_given() {
    let [video, _] = videos();
    let changed = |change: fn(&mut [u8])| {
        let mut frames = video.clone();
        frames[1..].iter_mut().for_each(|(_, frame)| change(&mut frame[HEAD + 12..]));
        frames.truncate(20);
        frames
    };
    for (media, reason) in [
        (Stream::usual(30).timed(), ""),
        (Stream::plain(Shape::default()).send(30).timed(), "the flow is MPEG-TS"),
        (video[1..11].to_vec(), "no H.264 parameter sets"),
        (changed(|body| body[..2].copy_from_slice(&[28, 1])), "the slices are fragmented"),
        (changed(|body| body[8..].fill(0x11)), "the slices cannot be parsed"),
    ] {
        let (encoded, snapshot) = stage(ENCODE, &media);
        assert!(encoded == stage("encode -k 10 -n 14", &media).0, "{reason}");
        assert!(said(&snapshot).contains(&format!("because {reason}")), "{}", said(&snapshot));
        assert_eq!(snapshot.totals().exact_blocks, snapshot.totals().blocks);
    }
}

#[test]
fn parity_with_another_recipe_digest_or_column_gives_no_stand_in() {
    let [media, _] = videos();
    let (encoded, _) = stage(ENCODE, &media[..10].to_vec());
    // These are in the two digests, the target, the initial QP and the column.
    for at in [39, 45, 48, 56, 100] {
        let mut lossy = without(&encoded, |number| number == 4);
        for (_, frame) in lossy.iter_mut().filter(|(_, frame)| is_parity(frame)) {
            frame[HEAD + at] ^= 8;
            seal(&mut frame[HEAD..]);
        }
        let (decoded, snapshot) = stage(DECODE, &lossy);
        assert_eq!((decoded.len(), snapshot.totals().lost), (9, 1), "{at}");
    }
}

#[test]
fn forged_parity_costs_at_most_two_copies_of_each_packet() {
    let [media, _] = videos();
    let mut frames = without(&stage(ENCODE, &media[..10].to_vec()).0, |number| number == 4);
    let (time, parity) = frames.iter().find(|(_, frame)| is_parity(frame)).unwrap().clone();
    frames.retain(|(_, frame)| !is_parity(frame));
    for digest in 1..100 {
        let mut forged = parity.clone();
        forged[HEAD + 45] ^= digest;
        seal(&mut forged[HEAD..]);
        frames.push((time, forged));
    }
    assert_eq!(stage(DECODE, &frames).1.totals().coarsened, 18);
}

#[test]
fn an_original_that_was_only_late_takes_the_place_of_its_stand_in() {
    let [media, _] = videos();
    let mut frames = without(&stage(ENCODE, &media).0, |number| number == 4);
    frames.push((media[4].0 + 300 * MS, media[4].1.clone()));
    frames.sort_by_key(|(time, _)| *time);
    let (decoded, _) = stage(&format!("{DECODE} --output paced"), &frames);
    assert!(payloads(&decoded) == payloads(&media));
    let (decoded, snapshot) = stage(DECODE, &frames);
    assert_eq!((stand_ins(&media, &decoded), snapshot.totals().duplicates), (vec![4], 1));
}

/// The video, over and over.
fn long_video() -> Timed {
    frames_of(&golden("cabac.h264").repeat(30))
}

#[test]
fn steady_video_allocates_nothing() {
    let path = "impair --loss 10%".into();
    let lines = [ENCODE, DECODE].map(|own| format!("{own} --flow multicast"));
    let stages = [&lines[0], &path, &lines[1]].map(|line| stage_of(line).unwrap());
    let mut wire = Wire::new(Link::Ethernet, &stages);
    let count = |frames: &[(u64, Vec<u8>)]| {
        let push = |(time, frame): &(u64, Vec<u8>)| wire.push(*time, frame, &mut |_, _| {});
        allocation_counter::measure(|| frames.iter().for_each(push)).count_total
    };
    let allocations: Vec<u64> = long_video().chunks_exact(100).map(count).collect();
    assert!(allocations[0] > 0 && allocations.contains(&0), "{allocations:?}");
}

#[test]
fn requests_are_answered_with_coarse_parity() {
    let media = long_video();
    let keyed =
        |line: &str| stage_of(&format!("{line} --flow 239.1.1.1:5000 --repair-key key")).unwrap();
    let encoder =
        keyed("encode --scheme slep -n 41 --repair-listen 10.0.0.1:7000 --repair-budget 50%");
    let decoder = keyed("decode --scheme slep --repair-from 10.0.0.1:7000");
    let path = Impairment { loss: 0.1, delay: MS, seed: 1, ..Impairment::default() };
    let mut network =
        Network::new(&encoder, vec![Leg { return_delay: MS, ..Leg::new(path, decoder) }]);
    let mut decoded = Timed::new();
    let sink = &mut |_, time, frame: &[u8]| decoded.push((time, frame.to_vec()));
    media.iter().for_each(|(time, frame)| network.push(*time, frame, sink));
    network.advance(10 * SECOND, sink);
    let approximated = stand_ins(&media, &decoded).len() as u64;
    assert!(approximated > 2 * network.encoder().totals().blocks);
    assert_eq!(network.decoder(0).totals().approximated, approximated);
}

/// A decoder that keeps its blocks, and what it has sent.
struct Peer(Decoder, Pool, Vec<Vec<u8>>);

impl Peer {
    fn take(&mut self, now: u64, payload: &[u8]) {
        let Self(decoder, pool, sent) = self;
        let out = &mut |event: Event| match event {
            Event::Release { packet, .. } | Event::Repaired { packet, .. } => {
                sent.push(packet.payload.to_vec())
            }
            _ => {}
        };
        match Parity::parse(payload) {
            Ok(parity) => decoder.parity(now, &parity, &[], pool, out),
            Err(_) => decoder.media(now, Packet::bare(payload), pool, out),
        }
    }
}

#[test]
fn peers_combine_the_coarse_copies_and_a_nack_gets_the_original() {
    let [_, video] = videos();
    let media = &payloads(&video)[..10];
    let cache = Duration::from_secs(1);
    let mut encoder = Encoder::new(code(10, 11).slep(0.5).unwrap().cache(cache), 5000);
    let pool = &mut Pool::new(1 << 22);
    let mut parity = Vec::new();
    media.iter().for_each(|own| encoder.media(0, Packet::bare(own), 1472, pool, &mut |_| {}));
    encoder.poll(0, pool, &mut |packet| parity = packet.to_vec());
    let word = |bytes: &[u8], at: usize| u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap());
    assert_eq!(encoder.packet(word(media[2], 8), 2), Some(media[2]));

    // The second peer has only a stand-in of packet 2, and that serves as well.
    let [mut whole, mut mended, mut asker] = [&[][..], &[2], &[2, 3, 4]].map(|lost| {
        let decoder = Decoder::new(Repair::default().scheme(Scheme::Slep).cache(cache));
        let mut peer = Peer(decoder, Pool::new(1 << 22), Vec::new());
        (0..10).filter(|j| !lost.contains(j)).for_each(|j| peer.take(0, media[j]));
        peer.take(0, &parity);
        peer
    });
    let block = (word(&parity, 8), word(&parity, 28));
    let (_, columns) = asker.0.holder().lost_columns(block).unwrap();
    let answers = [(&mut whole, 0), (&mut mended, 1)].map(|(peer, serial)| {
        let combination = Combination { columns, serial };
        let mut bytes = Vec::new();
        assert!(peer.0.holder().combine(block, &combination, &mut bytes) && bytes.len() < 230);
        (combination, bytes)
    });
    let answers = answers.each_ref().map(|(combination, bytes)| (*combination, &bytes[..]));
    let mut made = Vec::new();
    let solution = asker.0.holder().solve(0, block, &answers, pool, &mut |p| made.push(p.to_vec()));
    assert_eq!(solution, Some(Solution::Verified));
    made.iter().for_each(|parity| asker.take(0, parity));
    assert_eq!((asker.0.counters().approximated, &asker.2[2]), (3, &mended.2[2]));
}

#[test]
fn the_ratio_is_checked_and_1_means_exact_parity() {
    let encode =
        |flags: &str| fecwire(&format!("encode --flow multicast --read - --write - {flags}"));
    encode("--slep-ratio 0.5").failed(2, "--slep-ratio needs --scheme slep");
    encode("--scheme slep --slep-ratio 0.05").failed(2, "choose 0.1 to 1");
    let [media, _] = videos();
    assert!(stage("encode --scheme slep --slep-ratio 1", &media).0 == stage("encode", &media).0);
}
