//! How nodes find each other.

use fecwire::{driver::sim::SwarmNetwork, swarm::SwarmConfig};

use super::{
    multiplex::{Multiplex, Tuner},
    rig::{Swarm, config},
};
use crate::support::{MS, SECOND};

/// A thin stream, so that many nodes can run for long.
fn station(stream_id: u16, picture: u64, seconds: u64) -> Tuner {
    Multiplex {
        seconds,
        packets_per_second: 100,
        stream_id,
        picture,
        null_share: 0.0,
        ..Multiplex::default()
    }
    .tuner()
}

#[test]
fn each_node_finds_the_few_others_with_its_stream_among_many() {
    // Forty stations have four listeners each. Each pair of stations has the same ids.
    let stations: Vec<_> = (0..40).map(|n| station(1 + n / 2, n.into(), 20).datagrams()).collect();
    let mut swarm = Swarm::new((0..160).map(|node| stations[node % 40].clone()).collect());
    swarm.step = 50 * MS;
    swarm.run_until(15 * SECOND);
    for node in 0..160 {
        assert_eq!(swarm.status(node).partners, 3, "node {node}");
    }
}

#[test]
fn the_swarm_heals_when_the_first_node_and_others_leave_and_new_ones_join() {
    let clean = station(1, 1, 60);
    let tuners: Vec<Tuner> =
        (0..8).map(|node| clean.clone().losing(5000 + 50 * node..5020 + 50 * node)).collect();
    let mut swarm = Swarm::new(tuners.iter().map(Tuner::datagrams).collect());
    swarm.step = 10 * MS;
    for late in [6, 7] {
        swarm.network.switch_off(late);
    }
    swarm.run_until(2 * SECOND);
    for gone in [0, 1, 2] {
        swarm.network.switch_off(gone);
    }
    swarm.run_until(10 * SECOND);
    for (late, known) in [(6, 3), (7, 5)] {
        swarm
            .network
            .start(late, &SwarmConfig { join: vec![SwarmNetwork::address(known)], ..config() });
    }
    swarm.run_until(40 * SECOND);
    for node in 3..8 {
        assert_eq!((swarm.status(node).peers, swarm.status(node).partners), (4, 4), "node {node}");
    }
    // The first node comes back, and knows of nobody.
    swarm.network.start(0, &SwarmConfig { join: Vec::new(), ..config() });
    let mut swarm = swarm.run();
    for node in [0, 3, 4, 5, 6, 7] {
        assert_eq!(
            (swarm.counters(node).repaired, swarm.counters(node).lost),
            (20, 0),
            "node {node}"
        );
    }
}

#[test]
fn a_node_that_restarts_is_taken_back_at_once() {
    let clean = Multiplex { seconds: 6, ..Multiplex::default() }.tuner();
    let tuners = [clean.clone().losing(6000..6100), clean];
    let mut swarm = Swarm::new(tuners.iter().map(Tuner::datagrams).collect());
    swarm.run_until(3 * SECOND);
    swarm.network.start(1, &config());
    swarm.run().assert_whole(&tuners[..1]);
}
