//! One run of the paper's simulation: viewers of many programmes, each behind a line of its own.

use std::{
    collections::BTreeSet,
    net::{Ipv4Addr, SocketAddrV4},
    time::Duration,
};

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::tally::{Outcome, Tally};
use crate::{
    MILLISECOND, Nanos, SECOND,
    config::{self, Settings},
    driver::sim::{
        AccessNetwork, DATAGRAM_HEADERS, LineConfig, LineLoss, SERVER_ADDRESS, exponential,
        line_address,
    },
    flow::FlowSelector,
    frame::Address,
    repair::{AnswerMode, HmacKey, Offer},
    stage::StageConfig,
    stats::Mode,
    tools::lab::traffic::{self, Pattern},
};

/// The paper's Table 1. A packet's size includes its IP and UDP headers.
const PROGRAMMES: usize = 200;
const STREAM_RATE: f64 = 5e6;
const PACKET_SIZE: usize = 1375;
const LINE_DELAY: Nanos = 20 * MILLISECOND;
const LOSS: LineLoss = LineLoss::Bursts { length: 8 * MILLISECOND, gap: 2 * SECOND };
const REPAIR_SHARE: f64 = 0.1;
pub const LATENCY: Nanos = 500 * MILLISECOND;

/// A block takes the paper's FEC delay of 50 ms. The paper sends no forward parity, but here one
/// packet for each block is the least, since it carries the check values.
const K: usize = 22;

/// A viewer that departs says nothing, so the server lists it for about this long. It then comes
/// back, and watches nine times as long on average. So a tenth of the listed peers have departed.
const AWAY: Nanos = 3 * SECOND;

/// Viewers have joined by this time, and then may begin to depart.
const JOINING: Nanos = 1500 * MILLISECOND;

/// Programmes share only the server's link. If that has no limit they are run apart, about this many
/// viewers at a time, which takes less memory.
const PART_SIZE: usize = 200;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct PeerScenario {
    pub viewers: usize,
    pub mode: AnswerMode,
    pub redundancy: f64,
    pub is_coded: bool,
    pub falls_back: bool,
    pub has_departures: bool,
    /// The paper's m_PU and m_PD: a line's rates for repairs, in tenths of the stream's rate.
    pub uplink: f64,
    pub downlink: f64,
    pub server_rate: Option<f64>,
}

fn group(programme: usize) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, programme as u8 + 1), traffic::CHANNEL.port())
}

/// The programme of each viewer, by Zipf's law with a shape of 1.
fn programmes_of(viewers: usize) -> Vec<usize> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let weight = |programme: usize| 1.0 / (programme + 1) as f64;
    let total: f64 = (0..PROGRAMMES).map(weight).sum();
    let mut draw = || {
        let mut rest = random.random::<f64>() * total;
        let is_drawn = |&programme: &usize| {
            rest -= weight(programme);
            rest < 0.0
        };
        (0..PROGRAMMES).find(is_drawn).unwrap_or(0)
    };
    (0..viewers).map(|_| draw()).collect()
}

/// A viewer, and when it next departs or comes back.
struct Viewer {
    decoder: StageConfig,
    random: Xoshiro256PlusPlus,
    is_watching: bool,
    next_change: Nanos,
}

impl Viewer {
    fn change(&mut self, now: Nanos, line: usize, network: &mut AccessNetwork, tally: &mut Tally) {
        self.is_watching = !self.is_watching;
        if let Some(client) = &mut self.decoder.repair.client {
            client.secret = HmacKey::new(&self.random.random::<u64>().to_be_bytes());
        }
        network.set_decoder(line, self.is_watching.then_some(&self.decoder));
        tally.set_watching(now, line, self.is_watching);
        let stay = if self.is_watching { exponential(9 * AWAY, &mut self.random) } else { AWAY };
        self.next_change = now.max(JOINING) + stay;
    }
}

impl PeerScenario {
    pub fn parts(&self) -> usize {
        if self.server_rate.is_some() { 1 } else { self.viewers.div_ceil(PART_SIZE) }
    }

    fn stage(&self, mode: Mode, flow: FlowSelector) -> Result<StageConfig> {
        let settings = &Settings {
            k: K,
            n: K + 1,
            latency: Duration::from_nanos(LATENCY),
            cache: Duration::from_nanos(LATENCY + 5 * LINE_DELAY),
            repair_budget: REPAIR_SHARE,
            repair_key: Some("key".into()),
            repair_listen: (mode == Mode::Encode).then_some(SERVER_ADDRESS),
            repair_from: Some(SERVER_ADDRESS),
            peer_listen: self.mode.has_peers().then(|| line_address(0)),
            ..Settings::default()
        };
        let mut repair = config::repair_config(settings, mode, &|_| Ok(vec![1; 32]))?;
        if let Some(server) = &mut repair.server {
            server.offer = Offer { mode: self.mode, redundancy: self.redundancy };
            server.secret = HmacKey::new(b"the same in every run");
        }
        if let Some(peer) = repair.client.as_mut().and_then(|client| client.peer.as_mut()) {
            peer.is_coded = self.is_coded;
            peer.falls_back = self.falls_back;
        }
        Ok(StageConfig { repair, ..StageConfig::of(&config::profile(settings, mode)?, &[flow]) })
    }

    /// Runs the programmes of one part, and measures for this long.
    pub fn run(&self, part: usize, duration: Nanos) -> Result<Outcome> {
        let encoder = self.stage(Mode::Encode, FlowSelector::any())?;
        let mut network = AccessNetwork::new(&encoder, None, LINE_DELAY, self.server_rate);
        let mut viewers = Vec::new();
        let mut programmes = BTreeSet::new();
        for (seed, programme) in (0..).zip(programmes_of(self.viewers)) {
            if programme % self.parts() != part {
                continue;
            }
            let [uplink, downlink] =
                [self.uplink, self.downlink].map(|own| Some(own * REPAIR_SHARE * STREAM_RATE));
            let address = Address::from(std::net::IpAddr::from(*group(programme).ip()));
            network.add_line(&LineConfig { group: address, loss: LOSS, seed, uplink, downlink });
            let mut random = Xoshiro256PlusPlus::seed_from_u64(!seed);
            let next_change = random.random_range(0..JOINING / 3);
            let decoder = self.stage(Mode::Decode, traffic::selector(group(programme)))?;
            viewers.push(Viewer { decoder, random, is_watching: false, next_change });
            programmes.insert(programme);
        }

        let start = JOINING + if self.has_departures { AWAY } else { 0 };
        let mut tally = Tally::new(viewers.len(), start..start + duration);
        let interval = (8.0 * PACKET_SIZE as f64 / STREAM_RATE * SECOND as f64) as Nanos;
        let pattern = Pattern::default();
        let mut payload = [0; PACKET_SIZE - DATAGRAM_HEADERS];
        let mut frame = Vec::new();
        for number in 0..(start + duration + LATENCY + 10 * LINE_DELAY) / interval {
            let now = number * interval;
            for (line, viewer) in viewers.iter_mut().enumerate() {
                if now >= viewer.next_change && (self.has_departures || !viewer.is_watching) {
                    viewer.change(now, line, &mut network, &mut tally);
                }
            }
            payload[..traffic::PACKET].copy_from_slice(&pattern.packet(number as u32));
            for &programme in &programmes {
                // Each programme has an SSRC of its own, and they begin in turn, so that their blocks
                // do not all close at once.
                if number >= (programme % K) as u64 {
                    payload[traffic::RTP_HEADER - 1] = programme as u8;
                    traffic::frame(group(programme), &payload, &mut frame);
                    network.push(
                        now + interval * programme as Nanos / PROGRAMMES as Nanos,
                        &frame,
                        &mut tally,
                    );
                }
            }
        }
        Ok(tally.finish(interval))
    }
}
