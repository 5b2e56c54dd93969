//! One row: packets go through an encoder, a lossy path and a decoder, and are checked at the end.

use std::{net::UdpSocket, time::Duration};

use anyhow::{Context, Result, ensure};
use fecwire_codec::{Output, Protection, Repair};
use indicatif::ProgressBar;

use crate::{
    MILLISECOND,
    driver::{sim::Wire, worker::LiveDriver},
    flow::Impairment,
    frame::Link,
    os::netlink::Cable,
    stage::StageConfig,
    stats::DropCounters,
    tools::lab::{
        self,
        testbed::Testbed,
        traffic::{self, CHANNEL, HEAD, Pattern},
    },
};

/// Packets between updates of the progress bar.
const STEP: u32 = 4096;

#[derive(Debug, Clone, Copy)]
pub struct Table2Trial {
    pub k: usize,
    pub n: usize,
    pub blocks: usize,
    pub loss: f64,
    pub seed: u64,
}

/// What came out, judged by its bytes and not by the stages' counters.
pub struct ArrivalLog {
    pattern: Pattern,
    k: usize,
    arrived: Vec<bool>,
    highest: u32,
    verified: u64,
    /// Packets that were wrong, or came twice.
    faulty: u64,
}

impl ArrivalLog {
    fn take(&mut self, packet: &[u8]) {
        let number = self.pattern.verify(packet);
        match number.and_then(|number| self.arrived.get_mut(number as usize)) {
            Some(arrived @ false) => {
                *arrived = true;
                self.verified += 1;
            }
            _ => self.faulty += 1,
        }
        self.highest = self.highest.max(number.unwrap_or(0));
    }

    fn drain(&mut self, socket: &UdpSocket) {
        let mut buffer = [0; 2048];
        while let Ok(len) = socket.recv(&mut buffer) {
            self.take(&buffer[..len]);
        }
    }

    fn checked(self) -> Result<Self> {
        let faulty = self.faulty;
        ensure!(faulty == 0, "{faulty} packets were wrong or repeated: please report this");
        Ok(self)
    }

    pub fn verified(&self) -> u64 {
        self.verified
    }

    pub fn losses_by_block(&self) -> impl Iterator<Item = usize> {
        self.arrived.chunks(self.k).map(|block| block.iter().filter(|&&arrived| !arrived).count())
    }
}

impl Table2Trial {
    pub fn packets(&self) -> u32 {
        (self.k * self.blocks) as u32
    }

    fn prepare(&self, output: Output) -> Result<([StageConfig; 3], ArrivalLog)> {
        // The paper's blocks are always full.
        let protection = Protection::new(self.k, self.n)?.block_time(Duration::from_secs(1));
        let path = Impairment { loss: self.loss, seed: self.seed, ..Impairment::default() };
        let repair = Repair::default().output(output);
        let stages = lab::stages(&[traffic::selector(CHANNEL)], protection, path, repair);
        let pattern = Pattern::default();
        let arrived = vec![false; self.packets() as usize];
        Ok((stages, ArrivalLog { pattern, k: self.k, arrived, highest: 0, verified: 0, faulty: 0 }))
    }

    pub fn in_memory(self, progress: &ProgressBar) -> Result<ArrivalLog> {
        let (stages, mut tally) = self.prepare(Output::Ordered)?;
        let mut wire = Wire::new(Link::Ethernet, &stages);
        let mut frame = Vec::new();
        for number in 0..self.packets() {
            traffic::frame(CHANNEL, &tally.pattern.packet(number), &mut frame);
            wire.push(u64::from(number) * MILLISECOND, &frame, &mut |_, out| {
                tally.take(&out[HEAD..])
            });
            if number % STEP == STEP - 1 {
                progress.inc(STEP.into());
            }
        }
        wire.run_out(&mut |_, out| tally.take(&out[HEAD..]));
        tally.checked()
    }

    /// Runs the trial through live boxes. The sender stays a fixed distance ahead of the receiver,
    /// so that no ring overflows however fast the machine is. The output is immediate, since a
    /// packet held behind a failed block would stall the sender.
    pub fn live(self, progress: &ProgressBar) -> Result<ArrivalLog> {
        const AHEAD: u32 = 600;
        let (stages, mut tally) = self.prepare(Output::Immediate)?;
        let testbed = Testbed::new(3, Cable::default())
            .context("cannot make network namespaces: run --live as root, or leave it out")?;
        let boxes = testbed.start(&stages)?;
        let sender = testbed.sender()?;
        let receiver = testbed.receiver(CHANNEL)?;
        receiver.set_read_timeout(Some(Duration::from_secs(5)))?;
        let mut buffer = [0; 2048];
        for number in 0..self.packets() {
            sender.send_to(&tally.pattern.packet(number), CHANNEL)?;
            while number % 64 == 0 && number > tally.highest + AHEAD {
                let len = receiver.recv(&mut buffer).context("nothing comes through the boxes")?;
                tally.take(&buffer[..len]);
            }
            if number % STEP == STEP - 1 {
                progress.inc(STEP.into());
            }
        }
        receiver.set_read_timeout(Some(Duration::from_millis(30)))?;
        for mut live in boxes {
            tally.drain(&receiver);
            let meters = live.stop()?.meters;
            let own = DropCounters { impaired_parity: 0, ..meters.dropped };
            if own != DropCounters::default() || meters.events.resumptions > 0 {
                let k = self.k;
                let n = self.n;
                progress.suspend(|| {
                    log::warn!("({k}, {n}): the machine was too busy, and lost packets of its own")
                });
            }
        }
        tally.drain(&receiver);
        tally.checked()
    }
}
