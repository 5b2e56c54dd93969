//! With too little memory, the channels that fit are protected in full, and the rest pass.

use fecwire::{flow::Job, stage::StageConfig, stats::Snapshot};
use fecwire_codec::Repair;

use crate::support::{
    MS, SECOND, Timed,
    frames::Shape,
    scenario::{code, through},
    stream::{START, Stream},
};

const CHANNELS: usize = 40;
const PACKETS: usize = 600;

fn channel(number: usize, start: u64, packets: usize) -> Timed {
    let shape = Shape::to(&format!("239.2.0.{number}:5000"));
    Stream::rtp(shape)
        .with(|s| (s.sizes, s.time, s.interval) = (1316..=1316, start, 2 * MS))
        .send(packets)
        .timed()
}

fn merged(channels: impl Iterator<Item = Timed>) -> Timed {
    let mut frames: Timed = channels.flatten().collect();
    frames.sort_by_key(|frame| frame.0);
    frames
}

fn stage(job: Job, memory: usize, frames: &Timed) -> (Timed, Snapshot) {
    through(
        &StageConfig { memory, ..StageConfig::new(job, &["multicast".parse().unwrap()]) },
        frames,
    )
}

fn is_media(frame: &[u8]) -> bool {
    frame[43] == 33
}

/// Every channel loses one packet in ten, but not its first or its last.
fn lossy(mut frames: Timed) -> Timed {
    frames.retain(|(_, frame)| !is_media(frame) || Stream::index_of(&frame[42..]) % 10 != 4);
    frames
}

fn of_channel(frames: &Timed, number: usize) -> Vec<&[u8]> {
    let own =
        frames.iter().filter(|(_, frame)| is_media(frame) && usize::from(frame[33]) == number);
    own.map(|(_, frame)| &frame[42..]).collect()
}

/// How many channels come out whole, and the memory that the box that is short says it lacks.
fn whole_channels(sent: &Timed, [encoder_memory, decoder_memory]: [usize; 2]) -> (usize, usize) {
    let (coded, encoder) = stage(Job::Encode(code(40, 54)), encoder_memory, sent);
    let arrived = lossy(coded);
    let (out, decoder) = stage(Job::Decode(Repair::default()), decoder_memory, &arrived);
    let mut whole = 0;
    for (number, counters) in decoder.flows.values().enumerate() {
        let [sent, arrived, out] = [sent, &arrived, &out].map(|frames| of_channel(frames, number));
        let mut in_order = sent.iter();
        assert!(out.iter().all(|packet| in_order.any(|own| own == packet)), "channel {number}");
        assert!(arrived.iter().all(|packet| out.contains(packet)), "channel {number}");
        assert_eq!(counters.lost as usize, sent.len() - out.len(), "channel {number}");
        // Those that began first are the ones that are protected.
        whole += usize::from(out == sent && whole == number);
    }
    (whole, encoder.meters.shortage.most_missing().max(decoder.meters.shortage.most_missing()))
}

#[test]
fn protection_falls_in_step_with_memory_and_the_advice_is_enough() {
    const AMPLE: usize = 1 << 30;
    // All start at once, so their blocks also close at once; or they start one after another.
    for stagger in [0, 3 * MS] {
        let sent = merged((0..CHANNELS).map(|n| channel(n, START + n as u64 * stagger, PACKETS)));
        assert_eq!(whole_channels(&sent, [AMPLE; 2]), (CHANNELS, 0));
        for end in 0..2 {
            let with = |memory| {
                whole_channels(&sent, [0, 1].map(|at| if at == end { memory } else { AMPLE }))
            };
            let (few, missing) = with(1 << 20);
            let (more, _) = with(2 << 20);
            assert!(
                (5..CHANNELS).contains(&few) && more >= 2 * few - 3,
                "{stagger} {end}: {few}, {more}"
            );
            assert_eq!(with((1 << 20) + missing), (CHANNELS, 0), "{stagger} {end}");
            assert!(
                with(((1 << 20) + missing) / 2).0 < CHANNELS,
                "{stagger} {end}: {missing} is too much"
            );
        }
    }
}

#[test]
fn a_channel_that_passes_is_protected_again_once_others_have_ended() {
    let packets = |number| if number == 15 { 6000 } else { 500 };
    let sent = merged((0..16).map(|number| channel(number, START, packets(number))));
    let (coded, _) = stage(Job::Encode(code(40, 54)), 1 << 20, &sent);
    let (mut out, decoder) = stage(Job::Decode(Repair::default()), 1 << 20, &lossy(coded));
    assert!(decoder.flows.values().last().unwrap().unprotected > 0);
    out.retain(|(_, frame)| Stream::index_of(&frame[42..]) as u64 * 2 * MS >= 9 * SECOND);
    assert_eq!(of_channel(&out, 15), of_channel(&sent, 15)[4500..]);
    assert_eq!(decoder.meters.shortage.missing(), 0);
}
