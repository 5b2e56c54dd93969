//! One allocation of the layered study, through the real stages. As in the paper, the decoder is
//! told the loss, and joins and leaves take no time.

use std::{
    net::{Ipv4Addr, SocketAddrV4},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, ensure};
use fecwire_codec::{Protection, Repair};
use serde::Serialize;

use super::layered::{LOSS, LayeredSystem, decibels, worth};
use crate::{
    MILLISECOND, Nanos,
    driver::sim::{Leg, Network},
    flow::{Channel, Impairment, Job, Profile},
    frame::Link,
    layers::{Layers, PolicyTable, Strategy},
    stage::StageConfig,
    stats::titled_table,
    tools::lab::traffic::{self, HEAD, Pattern},
};

const GOF: Nanos = 40 * MILLISECOND;

/// GOFs that are left out of the count, at each end.
const MARGIN: u32 = 400;

#[derive(Debug, Serialize)]
pub struct AllocationCheck {
    pub system: String,
    pub packets_per_gof: f64,
    pub snr_db: f64,
    pub measured_packets_per_gof: f64,
    pub measured_snr_db: f64,
}

fn group(layer: usize) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 1 + layer as u8), 5000)
}

pub fn run(system: &LayeredSystem, rate: f64, packets: u32) -> Result<AllocationCheck> {
    let LayeredSystem { k, sizes, policies, .. } = system;
    let allocation = system.allocate(rate);
    let layers = Layers { sizes: sizes.clone(), epoch: *k as Nanos * GOF, step: 1 << 16 };
    let totals = sizes.totals();
    let protection =
        Protection::new(*k, k + totals[0])?.block_time(Duration::from_nanos(2 * layers.epoch));
    let encode = Job::Encode(protection.epochs(Duration::from_nanos(layers.epoch), &totals[1..])?);
    let decode = Job::Decode(Repair::default().latency(Duration::from_nanos(16 * GOF)));
    let taken: Vec<usize> = allocation.choices.iter().map_while(|&choice| choice).collect();
    let config = |job: Job| {
        let channel = |(layer, &choice): (usize, &usize)| {
            let strategy =
                Some(Strategy::Target(Arc::new(PolicyTable::fixed(*k, &policies[choice]))));
            let profile =
                Arc::new(Profile { layers: Some(layers.clone()), strategy, ..Profile::new(job) });
            Channel { name: None, selector: traffic::selector(group(layer)), profile }
        };
        StageConfig::with_channels(job, taken.iter().enumerate().map(channel).collect())
    };
    let leg = Leg::new(Impairment { loss: LOSS, seed: 1, ..Impairment::default() }, config(decode));
    let mut network = Network::new(&config(encode), vec![leg]);
    let pattern = Pattern::default();
    let mut frame = Vec::new();

    let count = packets / 4;
    let mut arrived = vec![0u32; (count + 2 * MARGIN) as usize];
    let mut carried = Vec::new();
    let mut is_right = true;
    for gof in 0..count + 2 * MARGIN {
        for layer in 0..taken.len() {
            traffic::frame(group(layer), &pattern.packet(gof), &mut frame);
            network.push(Nanos::from(gof) * GOF, &frame, &mut |_, _, frame| {
                // The last byte of the IPv4 destination.
                let layer = frame[Link::Ethernet.header_len() + 19] - 1;
                match pattern.verify(&frame[HEAD..]) {
                    Some(gof) => arrived[gof as usize] |= 1 << layer,
                    None => is_right = false,
                }
            });
        }
        carried.extend([MARGIN, MARGIN + count].contains(&gof).then(|| network.carried(0)));
    }
    ensure!(is_right, "a packet was wrong: please report this");
    let distortion =
        |layers: &u32| 1.0 - (0..layers.trailing_ones() as usize).map(worth).sum::<f64>();
    let mean = arrived[MARGIN as usize..][..count as usize].iter().map(distortion).sum::<f64>()
        / f64::from(count);
    Ok(AllocationCheck {
        system: system.name(),
        packets_per_gof: allocation.rate,
        snr_db: decibels(allocation.distortion),
        measured_packets_per_gof: (carried[1] - carried[0]) as f64 / f64::from(count),
        measured_snr_db: decibels(mean),
    })
}

pub fn text(checks: &[AllocationCheck]) -> String {
    let row = |check: &AllocationCheck| {
        let rates = [check.packets_per_gof, check.measured_packets_per_gof];
        let figures = rates.into_iter().chain([check.snr_db, check.measured_snr_db]);
        [check.system.clone()].into_iter().chain(figures.map(|figure| format!("{figure:.2}")))
    };
    titled_table("(W,K)|packets/GOF|measured|dB|measured", checks.iter().map(row))
}
