//! Stages take frames and the time, and give frames and their next deadline.
//!
//! AF_XDP ports, capture files and the in-memory wire all drive these same stages.

mod decode;
mod encode;
mod impair;
mod impairment;

use std::sync::Arc;

use fecwire_codec::{Protection, Repair};
pub use impairment::{GilbertElliott, Impairment, Impulse};

use crate::{
    Nanos,
    flow::{ParityPort, Selection, Selector},
    frame::{Content, Frame, Link},
    report::{Meters, Mode, Snapshot},
};

/// What gives way when a port cannot keep up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    Media,
    Parity,
}

/// Where a stage's frames go, in order.
pub trait Output {
    /// Sends on the frame that the stage is handling, without a copy.
    fn forward(&mut self);

    /// Sends a new frame of `len` bytes, all of which `fill` writes.
    fn send(&mut self, len: usize, priority: Priority, fill: &mut dyn FnMut(&mut [u8]));
}

pub trait Stage: Send {
    /// Shows the frames that are about to be handled, for the sake of the cache alone.
    fn anticipate(&self, _frames: &mut dyn Iterator<Item = &[u8]>) {}

    /// Takes a frame. Unless it is forwarded during the call, it is held or dropped.
    fn handle(&mut self, now: Nanos, frame: &Frame, out: &mut dyn Output);

    /// Does what is due.
    fn poll(&mut self, now: Nanos, out: &mut dyn Output);

    /// When [`Self::poll`] next has work.
    fn deadline(&self) -> Option<Nanos>;

    /// Sends all that it holds, and forgets where the flows stood.
    fn finish(&mut self, now: Nanos, out: &mut dyn Output);

    fn meters(&mut self) -> &mut Meters;

    fn snapshot(&self) -> Snapshot;
}

#[derive(Debug, Clone, Copy)]
pub enum Job {
    Encode(Protection),
    Decode(Repair),
    Impair(Impairment),
}

/// All that a stage is made from.
#[derive(Debug, Clone)]
pub struct Settings {
    pub job: Job,
    pub selection: Arc<Selection>,
    /// The most bytes after the link header that a parity frame may have.
    pub mtu: usize,
    pub max_flows: usize,
    /// Bytes for held packets and tables.
    pub memory: usize,
}

impl Settings {
    pub const MTU: usize = 1500;
    pub const MAX_FLOWS: usize = 8192;
    pub const MEMORY: usize = 768 << 20;

    /// The defaults.
    pub fn new(job: Job, flows: &[Selector]) -> Self {
        let selection = Arc::new(Selection::new(flows, ParityPort::default()));
        Self { job, selection, mtu: Self::MTU, max_flows: Self::MAX_FLOWS, memory: Self::MEMORY }
    }

    pub fn mode(&self) -> Mode {
        match self.job {
            Job::Encode(_) => Mode::Encode,
            Job::Decode(_) => Mode::Decode,
            Job::Impair(_) => Mode::Impair,
        }
    }

    /// The share of one of `workers`. RSS can put every flow on one, so each may hold them all.
    pub fn for_worker(&self, worker: usize, workers: usize) -> Self {
        let mut settings = Self { memory: self.memory / workers, ..self.clone() };
        if let Job::Impair(impairment) = &mut settings.job {
            impairment.seed ^= (worker as u64) << 32;
        }
        settings
    }

    pub fn stage(&self, link: Link) -> Box<dyn Stage> {
        match self.job {
            Job::Encode(protection) => Box::new(encode::Encode::new(protection, self, link)),
            Job::Decode(repair) => Box::new(decode::Decode::new(repair, self, link)),
            Job::Impair(impairment) => Box::new(impair::Impair::new(impairment, self)),
        }
    }
}

/// Forwards a frame that holds no whole datagram.
fn pass(frame: &Frame, selection: &Selection, meters: &mut Meters, out: &mut dyn Output) {
    match frame.content {
        Content::Fragment(to) if selection.has_address(to) => meters.passed.fragments += 1,
        _ => meters.passed.other += 1,
    }
    out.forward();
}
