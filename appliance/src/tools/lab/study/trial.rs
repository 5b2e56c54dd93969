//! One channel through a [`Network`], judged by the bytes that come out.

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::{
    MILLISECOND, Nanos, SECOND,
    driver::sim::{Leg, Network},
    stage::StageConfig,
    tools::lab::traffic::{self, CHANNEL, HEAD, Pattern},
};

/// A channel of 1,000 packets a second, which is 10.5 Mbit/s.
pub struct Trial {
    network: Network,
    pattern: Pattern,
    /// For each leg, the packets that have come out.
    arrived: Vec<Vec<bool>>,
    sent: u32,
    faulty: u64,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Measured {
    /// Packets on the leg beyond the media, as a share of it.
    pub overhead: f64,
    pub lost: u64,
    pub residual_loss: f64,
}

impl Trial {
    pub fn new(encoder: &StageConfig, legs: Vec<Leg>) -> Self {
        Self {
            arrived: vec![Vec::new(); legs.len()],
            network: Network::new(encoder, legs),
            pattern: Pattern::default(),
            sent: 0,
            faulty: 0,
        }
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    pub fn set_return_loss(&mut self, leg: usize, loss: f64) {
        self.network.set_return_loss(leg, loss);
    }

    pub fn send(&mut self, count: u32) {
        let Self { network, pattern, arrived, sent, faulty } = self;
        let mut frame = Vec::new();
        arrived.iter_mut().for_each(|arrived| arrived.resize((*sent + count) as usize, false));
        for number in std::mem::replace(sent, *sent + count)..*sent {
            traffic::frame(CHANNEL, &pattern.packet(number), &mut frame);
            let time = SECOND + Nanos::from(number) * MILLISECOND;
            network.push(time, &frame, &mut |leg, _, frame| {
                let number = pattern.verify(&frame[HEAD..]);
                match number.and_then(|number| arrived[leg].get_mut(number as usize)) {
                    Some(arrived @ false) => *arrived = true,
                    _ => *faulty += 1,
                }
            });
        }
    }

    /// Sends `count` packets, and a second's more so that their repairs are over.
    pub fn measure(&mut self, count: u32) -> Result<Vec<Measured>> {
        let carried = |trial: &Self| {
            (0..trial.arrived.len()).map(|leg| trial.network.carried(leg)).collect::<Vec<u64>>()
        };
        let first = self.sent as usize;
        let before = carried(self);
        self.send(count);
        let after = carried(self);
        self.send(1000);
        let faulty = self.faulty;
        ensure!(faulty == 0, "{faulty} packets were wrong or repeated: please report this");
        let leg = |(leg, arrived): (usize, &Vec<bool>)| {
            let lost =
                arrived[first..][..count as usize].iter().filter(|&&arrived| !arrived).count()
                    as u64;
            Measured {
                overhead: (after[leg] - before[leg]) as f64 / f64::from(count) - 1.0,
                lost,
                residual_loss: lost as f64 / f64::from(count),
            }
        };
        Ok(self.arrived.iter().enumerate().map(leg).collect())
    }
}
