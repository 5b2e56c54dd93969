//! Stages take frames and the time, and give frames and their next deadline.
//!
//! AF_XDP ports, capture files and the in-memory wire all drive these same stages.

mod decode;
mod encode;
mod impair;
mod impairment;
mod outbox;
mod profile;
mod reception;

use std::{net::SocketAddr, sync::Arc};

use fecwire_codec::{Protection, Repair};
pub use impairment::{GilbertElliott, Impairment, Impulse};
pub use outbox::{Membership, Outbox, Signal};
pub use profile::Profile;

use crate::{
    Nanos,
    control::Role,
    flow::{Channel, Selection, Selector},
    frame::{Content, Frame, Link},
    report::{Draft, Meters, Mode, Snapshot},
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

    /// Adds a few more flows to a draft. True when it has them all.
    fn survey(&self, _draft: &mut Draft) -> bool {
        true
    }

    /// Takes up another selection of flows, and loses no packet.
    fn reconfigure(&mut self, _now: Nanos, _selection: &Arc<Selection>, _out: &mut dyn Output) {}

    /// Takes a datagram from the repair socket.
    fn control(&mut self, _now: Nanos, _from: SocketAddr, _bytes: &[u8], _out: &mut dyn Output) {}

    /// What it has to say outside the stream. The caller takes it out after each poll.
    fn outbox(&mut self) -> Option<&mut Outbox> {
        None
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Job {
    Encode(Protection),
    Decode(Repair),
    Impair(Impairment),
}

/// All that a stage is made from.
#[derive(Debug, Clone)]
pub struct Settings {
    /// The kind of stage. Each flow's parameters are in its channel.
    pub job: Job,
    pub selection: Arc<Selection>,
    /// The most bytes after the link header that a parity frame may have.
    pub mtu: usize,
    pub max_flows: usize,
    /// Bytes for held packets and tables.
    pub memory: usize,
    /// Its part in repair on request.
    pub role: Option<Role>,
}

impl Settings {
    pub const MTU: usize = 1500;
    pub const MAX_FLOWS: usize = 8192;
    pub const MEMORY: usize = 768 << 20;

    /// The defaults.
    pub fn new(job: Job, flows: &[Selector]) -> Self {
        Self::of(&Profile::new(job), flows)
    }

    /// The defaults, with one profile for all flows.
    pub fn of(profile: &Profile, flows: &[Selector]) -> Self {
        Self::with_channels(profile.job, Channel::sharing(flows, profile.clone()))
    }

    pub fn with_channels(job: Job, channels: Vec<Channel>) -> Self {
        let (mtu, max_flows, memory) = (Self::MTU, Self::MAX_FLOWS, Self::MEMORY);
        Self {
            job,
            selection: Arc::new(Selection::new(channels)),
            mtu,
            max_flows,
            memory,
            role: None,
        }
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
        settings.role = settings.role.map(|role| role.for_worker(worker));
        settings
    }

    pub fn stage(&self, link: Link) -> Box<dyn Stage> {
        match self.job {
            Job::Encode(_) => Box::new(encode::Encode::new(self, link)),
            Job::Decode(_) => Box::new(decode::Decode::new(self, link)),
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
