//! Promises 1 to 3 in a swarm: no wrong or misplaced packet, no change without cause, no long delay.

use fecwire::{stats::SwarmState, swarm::SwarmConfig};

use super::{
    multiplex::{AUDIO, Multiplex, NULL, PMT, START, Tuner, VIDEO, in_rtp, pid},
    rig::{Swarm, config},
};
use crate::support::{MS, Nanos, Random, RngExt, SECOND, SeedableRng, Timed};

const LATENCY: Nanos = 2 * SECOND;

/// How many mixtures to try. `FECWIRE_SEEDS` asks for more.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("FECWIRE_SEEDS").map_or(12, |count| count.parse().unwrap())
}

#[test]
fn with_no_peers_any_datagrams_pass_unchanged_and_the_state_says_why() {
    let mut random = Random::seed_from_u64(1);
    let damaged = Multiplex::default().tuner().with_bursts(0..8000, 0.2, 1);
    let mut noise = |time| {
        let length = [0, 1, 187, 188, 376, 1316, 9000][random.random_range(0..7)];
        (START + time * MS, (0..length).map(|_| random.random::<u8>() & 0xfe).collect())
    };
    let with_parity = damaged
        .sent
        .iter()
        .zip(0..)
        .map(|(packet, at)| (START + at * MS / 2, [&packet[..], &[0; 16]].concat()));
    for (feed, is_rtp, state) in [
        (damaged.datagrams(), false, SwarmState::NoPeers),
        (in_rtp(damaged.cut(1400)), true, SwarmState::NoPeers),
        (damaged.cut(333).into_iter().step_by(2).collect(), false, SwarmState::NoPcr),
        (
            Multiplex { programmes: 0, ..Multiplex::default() }.tuner().cut(1000),
            false,
            SwarmState::NoPcr,
        ),
        ((0..4000).map(&mut noise).collect(), false, SwarmState::NotTransportStream),
        (with_parity.collect(), false, SwarmState::NotTransportStream),
    ] {
        for latency in [LATENCY, 0] {
            let mut swarm =
                Swarm::with(&SwarmConfig { latency, ..config() }, vec![feed.clone()], 0.0);
            swarm.is_rtp = is_rtp;
            swarm.run_until(START + 3 * SECOND);
            assert!(latency == 0 || swarm.status(0).state == state, "{:?}", swarm.status(0));
            swarm.run().assert_unchanged(0, &feed, latency);
        }
    }
}

#[test]
fn a_stream_with_no_pcr_is_not_repaired() {
    let tuner = Multiplex { programmes: 0, ..Multiplex::default() }.tuner();
    let tuners = [tuner.clone().losing(3000..3010), tuner];
    Swarm::of(&tuners).assert_unchanged(0, &tuners[0].datagrams(), LATENCY);
}

#[test]
fn another_transmitter_with_the_same_ids_pcrs_and_audio_is_never_merged_in() {
    for has_bare_pcrs in [false, true] {
        let own = Multiplex { has_bare_pcrs, ..Multiplex::default() };
        let twin = Multiplex { picture: 2, ..own }.tuner();
        // This one differs in only one video packet in twenty.
        let mut near_twin = own.packets();
        for packet in near_twin
            .iter_mut()
            .filter(|packet| pid(packet) == VIDEO && packet[3] < 0x20)
            .step_by(20)
        {
            packet[100] ^= 1;
        }
        let victim = own.tuner().with_bursts(2000..7900, 0.2, 1);
        for other in [twin, Tuner::new(near_twin, victim.packet_time)] {
            let mut swarm = Swarm::new(vec![victim.datagrams(), other.datagrams()]);
            swarm.run_until(START + 3 * SECOND);
            assert_eq!(swarm.status(0).state, SwarmState::NoPartner);
            swarm.run().assert_unchanged(0, &victim.datagrams(), LATENCY);
            let tuners = [victim.clone(), other, own.tuner()];
            Swarm::of(&tuners).assert_whole(&tuners);
        }
    }
}

#[test]
fn a_regional_programme_that_begins_during_a_loss_is_not_merged_in() {
    let own = Multiplex { has_bare_pcrs: true, ..Multiplex::default() };
    let regional = Multiplex { picture: 2, ..own }.packets();
    let other = [&own.packets()[..4040], &regional[4040..]].concat();
    let victim = own.tuner().losing(4000..4160);
    let swarm = Swarm::of(&[victim.clone(), Tuner::new(other, victim.packet_time)]);
    assert!(victim.judge(&swarm.output(0)) > 100);
}

#[test]
fn packets_whose_order_nothing_shows_stay_lost_and_are_counted() {
    let tuner = Multiplex { null_share: 0.0, ..Multiplex::default() }.tuner();
    let video: Vec<usize> = (4005..4080).filter(|&at| pid(&tuner.sent[at]) == VIDEO).collect();
    let tuners =
        [tuner.clone().losing_on(VIDEO, video[0], 16), tuner.losing_on(VIDEO, video[16], 17)];
    let mut swarm = Swarm::of(&tuners);
    for (node, missing) in [(0, 16), (1, 17)] {
        assert_eq!(tuners[node].judge(&swarm.output(node)), missing);
        assert_eq!(swarm.counters(node).lost, missing as u64);
    }
}

#[test]
fn a_loss_beside_a_peer_s_loss_on_another_pid_is_repaired() {
    let tuner = Multiplex::default().tuner();
    let is_pair = |&at: &usize| pid(&tuner.sent[at]) == VIDEO && pid(&tuner.sent[at + 1]) == AUDIO;
    let at = (4005..).find(is_pair).unwrap();
    let tuners = [tuner.clone().losing(at..at + 1), tuner.losing(at + 1..at + 2)];
    let swarm = Swarm::of(&tuners);
    // The node that is repaired first is no longer sure of its other packet's place, and keeps it back.
    assert!(tuners[0].judge(&swarm.output(0)) + tuners[1].judge(&swarm.output(1)) <= 1);
}

#[test]
fn tables_and_padding_that_a_peer_s_tuner_writes_are_not_taken() {
    let clean = Multiplex { null_share: 0.0, ..Multiplex::default() }.tuner();
    // As dvblast does: its own counters on the tables, and null packets to fill a datagram.
    let rewritten = |tuner: Tuner, offset: u8| {
        let mut tuner = tuner;
        let mut counters = [offset; 2];
        for packet in tuner.got.iter_mut().flatten() {
            if let Some(table) = [0, PMT].iter().position(|&id| id == pid(packet)) {
                counters[table] = (counters[table] + 1) % 16;
                packet[3] = 0x10 | counters[table];
            }
        }
        let mut datagrams = tuner.cut(188 * (4 + usize::from(offset % 3)));
        for (_, datagram) in &mut datagrams {
            while datagram.len() < 7 * 188 {
                datagram.extend([0x47, 0x1f, 0xff, 0x10].into_iter().chain([0xff; 184]));
            }
        }
        datagrams
    };
    for offset in [0, 1, 5, 15] {
        let damaged = clean.clone().with_bursts(100..7900, 0.1, offset.into());
        let feeds = vec![rewritten(damaged, 0), rewritten(clean.clone(), offset)];
        let swarm = Swarm::new(feeds.clone()).run();
        swarm.assert_unchanged(1, &feeds[1], LATENCY);
        let output = swarm.output(0);
        let on = |packets: &[[u8; 188]], id| {
            Vec::from_iter(packets.iter().copied().filter(|p| pid(p) == id))
        };
        assert!([VIDEO, AUDIO].iter().all(|&id| on(&output, id) == on(&clean.sent, id)));
        for id in [0, PMT] {
            let counters: Vec<u8> = on(&output, id).iter().map(|packet| packet[3] & 15).collect();
            assert!(
                counters.windows(2).all(|pair| pair[1] == (pair[0] + 1) % 16),
                "{offset}: {counters:?}"
            );
        }
    }
}

/// Swaps some datagrams with the next, and sends some twice.
fn disordered(mut feed: Timed, random: &mut Random) -> Timed {
    for _ in 0..30 {
        let at = random.random_range(0..feed.len() - 1);
        if random.random() {
            feed.insert(at, feed[at].clone());
        } else {
            let next = feed[at + 1].1.clone();
            feed[at + 1].1 = std::mem::replace(&mut feed[at].1, next);
        }
    }
    feed
}

#[test]
fn datagrams_that_were_swapped_or_doubled_on_their_way_to_a_peer_do_no_harm() {
    for seed in seeds() {
        println!("seed {seed}");
        let random = &mut Random::seed_from_u64(seed);
        let clean = Multiplex { null_share: 0.0, ..Multiplex::default() }.tuner();
        let victim = clean.clone().with_bursts(100..7900, 0.3, seed);
        let is_rtp = seed % 2 == 0;
        let feed =
            |tuner: &Tuner| if is_rtp { in_rtp(tuner.datagrams()) } else { tuner.datagrams() };
        let feeds = vec![feed(&victim), disordered(feed(&clean), random)];
        let mut swarm = Swarm::new(feeds.clone());
        swarm.is_rtp = is_rtp;
        let swarm = swarm.run();
        assert!(victim.judge(&swarm.output(0)) < victim.damaged() / 2);
        swarm.assert_unchanged(1, &feeds[1], LATENCY);
    }
}

#[test]
fn no_mixture_of_streams_and_damage_gives_a_wrong_packet() {
    for seed in seeds() {
        let random = &mut Random::seed_from_u64(seed);
        let multiplex = Multiplex {
            programmes: random.random_range(1..4),
            has_bare_pcrs: random.random(),
            is_repetitive: random.random(),
            null_share: [0.0, 0.1, 0.7][random.random_range(0..3)],
            duplicate_share: [0.0, 0.05][random.random_range(0..2)],
            ..Multiplex::default()
        };
        println!("seed {seed}: {multiplex:?}");
        let twin = Multiplex { picture: 2, ..multiplex }.tuner();
        let clean = multiplex.tuner();
        let damage = |node| {
            let mut tuner = if node == 3 { twin.clone() } else { clean.clone() };
            tuner = tuner.with_bursts(0..8000, random.random_range(0.0..0.4), random.random());
            for _ in 0..[0, 30, 1000][random.random_range(0..3)] {
                let at = random.random_range(0..7999);
                let id = [VIDEO, AUDIO, 0, NULL][random.random_range(0..4)];
                tuner = match random.random_range(0..50) {
                    0 => tuner.losing_on(id, at, 16),
                    1..10 => tuner.flagging(at..at + 1),
                    _ => tuner.losing(at..at + 1),
                };
            }
            tuner
        };
        let tuners: Vec<Tuner> = (0..2 + seed % 4).map(damage).collect();
        let latency = [500 * MS, LATENCY][random.random_range(0..2)];
        let feeds = tuners.iter().map(Tuner::datagrams).collect();
        let loss = [0.0, 0.2][random.random_range(0..2)];
        let mut swarm = Swarm::with(&SwarmConfig { latency, ..config() }, feeds, loss).run();
        for (node, tuner) in tuners.iter().enumerate() {
            let missing = tuner.judge(&swarm.output(node));
            assert_eq!(swarm.counters(node).repaired as usize, tuner.damaged() - missing);
        }
    }
}
