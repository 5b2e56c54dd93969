//! What a swarm repairs, and how the repaired stream leaves.

use fecwire::swarm::SwarmConfig;

use super::{
    multiplex::{
        AUDIO, Multiplex, PMT, SDT, START, Tuner, VIDEO, ffmpeg_tuner, has_pcr, in_rtp, pid,
    },
    rig::{Swarm, config},
};
use crate::support::{MS, SECOND, Timed, have_program};

/// Repairs a tuner from one that loses nothing, and checks that its stream is whole.
fn repaired(tuner: Tuner) -> Swarm {
    let tuners = [tuner.clone(), Tuner::new(tuner.sent, tuner.packet_time)];
    let swarm = Swarm::of(&tuners);
    swarm.assert_whole(&tuners);
    swarm
}

#[test]
fn every_kind_of_multiplex_is_restored_to_the_byte() {
    let usual = Multiplex::default();
    for multiplex in [
        usual.clone(),
        Multiplex { programmes: 6, packets_per_second: 5000, ..usual },
        Multiplex { is_scrambled: true, has_bare_pcrs: true, ..usual },
        Multiplex { is_repetitive: true, ..usual },
        Multiplex { null_share: 0.8, has_bare_pcrs: true, ..usual },
        Multiplex { null_share: 0.0, ..usual },
        Multiplex { first_pcr: (300 << 33) - 54_000_000, ..usual },
        Multiplex { pcr_jump: Some((4000, (300 << 33) - 40_000_000)), ..usual },
        Multiplex { pcr_jump: Some((4000, 1 << 36)), ..usual },
    ] {
        println!("{multiplex:?}");
        let tuner = multiplex.tuner().with_bursts(100..7900, 0.1, 1).losing(3950..4050);
        let damaged = tuner.damaged() as u64;
        let counters = repaired(tuner).counters(0);
        assert_eq!((counters.repaired, counters.lost), (damaged, 0));
    }
}

#[test]
fn nodes_that_all_lose_packets_make_each_other_whole() {
    let tuner = Multiplex { programmes: 2, ..Multiplex::default() }.tuner();
    let tuners = [1, 2, 3, 4, 5, 6].map(|seed| tuner.clone().with_bursts(100..7900, 0.15, seed));
    let feeds = tuners.iter().map(Tuner::datagrams).collect();
    let swarm = Swarm::with(&config(), feeds, 0.05).run();
    for (node, tuner) in tuners.iter().enumerate() {
        assert_eq!(tuner.judge(&swarm.output(node)), 0);
    }
}

#[test]
fn losses_that_the_counter_hides_are_found_by_digests() {
    for count in [16, 32] {
        let tuner = Multiplex::default().tuner().losing_on(VIDEO, 4010, count);
        let mut swarm = repaired(tuner);
        assert_eq!(swarm.status(0).counters.hidden_losses, 1);
        assert_eq!(swarm.status(0).counters.copies, 1);
        assert_eq!(swarm.counters(1).supplied, count as u64);
    }
}

#[test]
fn blocks_of_equal_length_with_different_losses_merge_rightly() {
    let tuner = Multiplex::default().tuner();
    let first = tuner.clone().losing_on(VIDEO, 4005, 16).losing(4040..4041);
    let tuners = [first, tuner.losing_on(VIDEO, 4050, 16)];
    Swarm::of(&tuners).assert_whole(&tuners);
}

#[test]
fn audio_and_tables_are_repaired_by_themselves() {
    for (id, count) in [(AUDIO, 1), (AUDIO, 16), (AUDIO, 100), (0, 1), (0, 5), (PMT, 2), (SDT, 1)] {
        println!("{count} on PID {id}");
        repaired(Multiplex::default().tuner().losing_on(id, 2000, count));
    }
}

#[test]
fn the_last_packet_of_a_sparse_pid_is_repaired_with_no_successor() {
    repaired(Multiplex::default().tuner().losing_on(SDT, 7000, 1));
}

#[test]
fn blocks_that_lost_stamps_are_split_again_even_if_the_peer_lost_others() {
    let tuner = Multiplex::default().tuner();
    assert!(has_pcr(&tuner.sent[4000]) && has_pcr(&tuner.sent[4080]));
    let tuners = [tuner.clone().losing(3990..4010), tuner.losing(4070..4090)];
    Swarm::of(&tuners).assert_whole(&tuners);
}

#[test]
fn losses_before_the_first_stamp_and_after_the_last_are_repaired() {
    let mut tuner = Multiplex::default().tuner();
    tuner = Tuner::new(tuner.sent[10..].to_vec(), tuner.packet_time);
    repaired(tuner.losing(20..30).losing(7950..7960));
}

#[test]
fn null_packets_are_put_back_without_being_sent() {
    let tuner = Multiplex { null_share: 0.5, ..Multiplex::default() }.tuner();
    let mut swarm = repaired(tuner.losing_on(0x1fff, 4000, 100));
    assert_eq!(swarm.status(0).counters.restored_nulls, 100);
    assert_eq!(swarm.counters(1).supplied, 0);
}

#[test]
fn legal_duplicates_stay_and_are_no_loss() {
    let tuner = Multiplex { duplicate_share: 0.05, ..Multiplex::default() }.tuner();
    let mut swarm = repaired(tuner.clone());
    assert_eq!((swarm.counters(0).lost, swarm.counters(0).repaired), (0, 0));
    repaired(tuner.losing(3000..3300).flagging(5000..5040));
}

#[test]
fn a_fade_within_the_latency_is_repaired_and_paced() {
    for multiplex in
        [Multiplex::default(), Multiplex { is_repetitive: true, ..Multiplex::default() }]
    {
        let tuner = Multiplex { seconds: 6, ..multiplex }.tuner();
        for faded in [tuner.clone().losing(4000..7000), tuner.flagging(4000..7000)] {
            let swarm = repaired(faded);
            let times: Vec<_> = swarm.record.media[0].iter().map(|(time, _)| *time).collect();
            assert!(times.windows(2).all(|pair| pair[1] - pair[0] <= 8 * MS));
            assert!(times.windows(10).all(|ten| ten[9] - ten[0] >= 20 * MS));
        }
    }
}

#[test]
fn a_fade_beyond_the_latency_is_repaired_as_far_as_time_allows_and_the_rest_is_counted() {
    let clean = Multiplex { seconds: 9, null_share: 0.0, ..Multiplex::default() }.tuner();
    let tuners = [clean.clone().losing(4000..10_000).losing(14_000..14_100), clean];
    let mut swarm = Swarm::of(&tuners);
    let missing = tuners[0].judge(&swarm.output(0));
    assert!((2000..2500).contains(&missing), "{missing}");
    let lost = swarm.counters(0).lost as usize;
    assert!(lost <= missing && lost > missing - 50, "{lost} of {missing}");
    assert_eq!(swarm.status(0).counters.fades, 1);
}

#[test]
fn peers_that_are_most_of_a_second_apart_repair_each_other() {
    let tuner = Multiplex::default().tuner();
    let tuners = [tuner.clone().losing(3000..3100), tuner.losing(5000..5100)];
    let later = tuners[1].datagrams().into_iter().map(|(time, bytes)| (time + 800 * MS, bytes));
    Swarm::new(vec![tuners[0].datagrams(), later.collect()]).run().assert_whole(&tuners);
}

#[test]
fn a_stream_that_is_played_in_a_loop_is_repaired() {
    let once = Multiplex { seconds: 2, ..Multiplex::default() }.tuner();
    let tuner = Tuner::new(once.sent.repeat(4), once.packet_time);
    repaired(tuner.losing(5000..5100).losing(9000..9050).losing(13_500..13_516));
}

#[test]
fn streams_that_are_cut_anywhere_are_repaired_when_packets_or_datagrams_are_lost() {
    let clean = Multiplex::default().tuner();
    for (length, is_rtp) in [(1472, false), (1000, true), (100, false), (1316, true)] {
        println!("cut at {length}");
        let feed =
            |tuner: &Tuner| if is_rtp { in_rtp(tuner.cut(length)) } else { tuner.cut(length) };
        let mut damaged = feed(&clean.clone().losing(2000..2040).flagging(2500..2510));
        damaged.retain(|(time, _)| !(3000..3020).contains(&(time / MS)));
        let mut swarm = Swarm::new(vec![damaged, feed(&clean)]);
        swarm.is_rtp = is_rtp;
        let swarm = swarm.run();
        assert!(swarm.output(0) == clean.sent);
        let numbers =
            swarm.record.media[0].iter().map(|(_, rtp)| u16::from_be_bytes([rtp[2], rtp[3]]));
        let numbers: Vec<u16> = numbers.filter(|_| is_rtp).collect();
        assert!(numbers.windows(2).all(|pair| pair[1] == pair[0].wrapping_add(1)));
    }
}

#[test]
fn one_programme_is_repaired_from_a_whole_multiplex_and_gets_no_other_pid() {
    let whole = Multiplex { programmes: 3, ..Multiplex::default() }.tuner();
    let is_passed = |packet: &[u8; 188]| [0, PMT, VIDEO + 1, AUDIO + 1].contains(&pid(packet));
    let mut filtered = whole.clone().losing(3000..3200).losing(5000..5016);
    for (got, sent) in filtered.got.iter_mut().zip(&whole.sent) {
        got.take_if(|_| !is_passed(sent));
    }
    let swarm = Swarm::of(&[filtered, whole.clone()]);
    assert!(swarm.output(0).into_iter().eq(whole.sent.into_iter().filter(is_passed)));
}

#[test]
fn repair_goes_on_with_other_peers_after_a_retune() {
    let station = |id: u16| Multiplex {
        seconds: 8,
        stream_id: id,
        picture: id.into(),
        ..Multiplex::default()
    };
    let [first, second] = [1, 2].map(|id| station(id).tuner());
    let sent = [&first.sent[..7000], &second.sent[7000..]].concat();
    let viewer = Tuner::new(sent, first.packet_time).losing(3000..3100).losing(12_000..12_100);
    let tuners = [viewer, first, second];
    Swarm::of(&tuners).assert_whole(&tuners);
}

#[test]
fn a_sender_s_bursts_leave_evenly() {
    let feed = Multiplex { seconds: 6, ..Multiplex::default() }.tuner().datagrams();
    let bursts: Timed =
        feed.into_iter().map(|(time, bytes)| (time.next_multiple_of(200 * MS), bytes)).collect();
    let swarm = Swarm::new(vec![bursts.clone()]).run();
    swarm.assert_unchanged(0, &bursts, 2 * SECOND);
    let times = swarm.record.media[0].iter().map(|(time, _)| *time);
    let times: Vec<_> =
        times.filter(|time| (START + 2500 * MS..START + 7500 * MS).contains(time)).collect();
    // Datagrams are 3.5 ms apart.
    assert!(times.windows(2).all(|pair| (2 * MS..=5 * MS).contains(&(pair[1] - pair[0]))));
}

#[test]
fn memory_follows_the_rate_and_the_latency_and_keeps_to_its_limit() {
    let peak = |programmes, packets_per_second, latency, memory| {
        let feed =
            Multiplex { seconds: 12, programmes, packets_per_second, ..Multiplex::default() };
        let feed = feed.tuner().datagrams();
        let mut swarm =
            Swarm::with(&SwarmConfig { latency, memory, ..config() }, vec![feed.clone()], 0.0);
        let mut peak = 0;
        for tenth in 0..200 {
            swarm.run_until(tenth * 100 * MS);
            peak = peak.max(swarm.network.node(0).unwrap().memory());
        }
        assert!(
            swarm.record.media[0]
                .iter()
                .map(|(_, bytes)| bytes)
                .eq(feed.iter().map(|(_, bytes)| bytes))
        );
        peak as f64 / (188 * packets_per_second * latency / SECOND) as f64
    };
    for (rate, latency) in [(1000, SECOND), (4000, SECOND), (1000, 3 * SECOND)] {
        assert!((2.0..2.7).contains(&peak(1, rate, latency, usize::MAX)));
        assert!(peak(0, rate, latency, usize::MAX) < 5.2);
    }
    assert!(peak(1, 4000, 2 * SECOND, 188 * 4000) <= 0.5);
}

#[test]
fn a_steady_stream_allocates_nothing_for_each_packet() {
    struct Nobody;
    impl fecwire::driver::sim::SwarmObserver for Nobody {
        fn media(&mut self, _: u64, _: usize, _: &[u8]) {}
    }
    let feed = Multiplex { seconds: 8, packets_per_second: 7000, ..Multiplex::default() }
        .tuner()
        .datagrams();
    let mut network = Swarm::new(vec![Timed::new(); 2]).network;
    let mut send = |datagrams: &[(u64, Vec<u8>)]| {
        for (_, datagram) in datagrams {
            network.advance(MS, &mut Nobody);
            network.input(0, datagram, false, &mut Nobody);
            network.input(1, datagram, false, &mut Nobody);
        }
    };
    send(&feed[..6000]);
    // These are 28,000 packets. Only the checks and the gossip, a few each second, may allocate.
    let allocations = allocation_counter::measure(|| send(&feed[6000..])).count_total;
    assert!(allocations < 1000, "{allocations}");
}

#[test]
fn ffmpeg_s_constant_rate_is_kept_when_every_node_loses_null_packets() {
    if !have_program("ffmpeg") {
        return;
    }
    let clean = ffmpeg_tuner();
    let damage = |seed| clean.clone().with_bursts(300..clean.sent.len() - 300, 0.06, seed);
    let tuners = [1, 2, 3, 4].map(damage);
    Swarm::of(&tuners).assert_whole(&tuners);
}
