//! Stages take frames and the time, and give frames and their next deadline.
//!
//! AF_XDP ports, capture files and the in-memory wire all drive these same stages.

mod answering;
mod decode;
mod decoded_flow;
mod encode;
mod feedback;
mod framing;
mod holding;
mod impair;
mod parity_framer;
mod sender_turns;
mod service;
mod swarm;

use std::sync::Arc;

pub use swarm::{DatagramWrapper, SwarmStageConfig};

use crate::{
    Nanos,
    flow::{Channel, Descriptor, FlowSelector, Job, Profile, Selection},
    frame::{FrameContent, Link, Priority},
    repair::{Outbox, Remote, RepairConfig, RepairRole},
    stats::{Meters, Mode, Snapshot, WorkerReport},
};

/// Where a stage's frames go, in order.
pub trait Egress {
    /// Sends on a frame of the batch that the stage is handling. Each may be forwarded only once.
    fn forward(&mut self, descriptor: &Descriptor);

    /// Sends a new frame of `len` bytes, all of which `fill` writes.
    fn send(&mut self, len: usize, priority: Priority, fill: &mut dyn FnMut(&mut [u8]));
}

pub trait Stage: Send {
    /// The flows that it works on. Its driver routes frames by these.
    fn selection(&self) -> &Selection;

    /// Takes frames in the order of their arrival. The driver reuses their buffers after the call,
    /// so a frame that is not forwarded during it must be copied, or it is dropped.
    fn handle(&mut self, batch: &[Descriptor], out: &mut dyn Egress);

    /// Does the work whose deadline has come, such as closing a block or releasing a held packet.
    fn poll(&mut self, now: Nanos, out: &mut dyn Egress);

    /// When [`Self::poll`] next has work.
    fn deadline(&self) -> Option<Nanos>;

    /// How long media may wait in a relay's socket. A stage that delays its stream anyway need not
    /// be woken for each datagram.
    fn input_slack(&self) -> Nanos {
        0
    }

    /// Sends all that it holds, and forgets each flow's sequence numbers. This is called when the
    /// box stops, and when frames have bypassed it.
    fn finish(&mut self, now: Nanos, out: &mut dyn Egress);

    fn meters(&mut self) -> &mut Meters;

    fn snapshot(&self) -> Snapshot;

    /// Adds the next few flows to a report, so that no call takes long. Gives true once it has all.
    fn report_flows(&self, _draft: &mut WorkerReport) -> bool {
        true
    }

    /// Takes up another selection of flows, and loses no packet.
    fn reconfigure(&mut self, _now: Nanos, _selection: &Arc<Selection>, _out: &mut dyn Egress) {}

    /// Takes a datagram that came to the repair socket of this role.
    fn control(
        &mut self,
        _now: Nanos,
        _role: RepairRole,
        _from: Remote,
        _bytes: &[u8],
        _out: &mut dyn Egress,
    ) {
    }

    /// The repair datagrams, joins and leaves that it wants sent. The driver empties this after
    /// each poll.
    fn outbox(&mut self) -> Option<&mut Outbox> {
        None
    }
}

/// All that a stage is made from.
#[derive(Debug, Clone)]
pub struct StageConfig {
    /// The kind of stage. Each flow's parameters are in its channel.
    pub job: Job,
    pub selection: Arc<Selection>,
    /// The most bytes after the link header that a parity frame may have.
    pub mtu: usize,
    pub max_flows: usize,
    /// Bytes for held packets and tables.
    pub memory: usize,
    /// Into how many such parts the box's memory is divided.
    pub memory_shares: usize,
    pub repair: RepairConfig,
    /// The rest of what [`Job::Swarm`] needs.
    pub swarm: Option<SwarmStageConfig>,
}

impl StageConfig {
    pub const MTU: usize = 1500;
    pub const MAX_FLOWS: usize = 16_384;
    pub const MEMORY: usize = 768 << 20;

    /// A stage for these flows, with the defaults for all else.
    pub fn new(job: Job, flows: &[FlowSelector]) -> Self {
        Self::of(&Profile::new(job), flows)
    }

    /// The defaults, with one profile for all flows.
    pub fn of(profile: &Profile, flows: &[FlowSelector]) -> Self {
        Self::with_channels(profile.job, Channel::sharing(flows, profile.clone()))
    }

    pub fn with_channels(job: Job, channels: Vec<Channel>) -> Self {
        let mtu = Self::MTU;
        let max_flows = Self::MAX_FLOWS;
        let memory = Self::MEMORY;
        Self {
            job,
            selection: Arc::new(Selection::new(channels)),
            mtu,
            max_flows,
            memory,
            memory_shares: 1,
            repair: RepairConfig::default(),
            swarm: None,
        }
    }

    pub fn mode(&self) -> Mode {
        match self.job {
            Job::Encode(_) => Mode::Encode,
            Job::Decode(_) => Mode::Decode,
            Job::Impair(_) => Mode::Impair,
            Job::Swarm => Mode::Swarm,
        }
    }

    /// The config for one of `workers`. They divide the memory, but not the limit on flows, since
    /// the NIC may send every flow to the same worker.
    pub fn for_worker(&self, worker: usize, workers: usize) -> Self {
        let memory_shares = self.memory_shares * workers;
        let mut config = Self { memory: self.memory / workers, memory_shares, ..self.clone() };
        if let Job::Impair(impairment) = &mut config.job {
            impairment.seed ^= (worker as u64) << 32;
        }
        config.repair = config.repair.for_worker(worker, workers);
        config
    }

    pub fn stage(&self, link: Link) -> Box<dyn Stage> {
        match self.job {
            Job::Encode(_) => Box::new(encode::EncodeStage::new(self, link)),
            Job::Decode(_) => Box::new(decode::DecodeStage::new(self, link)),
            Job::Impair(impairment) => Box::new(impair::ImpairStage::new(impairment, self)),
            Job::Swarm => Box::new(swarm::SwarmStage::new(self)),
        }
    }
}

/// Forwards a frame that belongs to no flow, and counts it.
fn pass(descriptor: &Descriptor, selection: &Selection, meters: &mut Meters, out: &mut dyn Egress) {
    match descriptor.frame.content {
        FrameContent::Fragment(to) if selection.has_address(to) => meters.passed.fragments += 1,
        _ => meters.passed.other += 1,
    }
    out.forward(descriptor);
}

/// The frames of a batch. While one is handled, the next is fetched: a NIC or another core has
/// written it, so it is not in this core's cache.
#[inline]
fn fetching_ahead<'a, 'b>(batch: &'a [Descriptor<'b>]) -> impl Iterator<Item = &'a Descriptor<'b>> {
    batch.iter().enumerate().map(|(at, descriptor)| {
        if let Some(next) = batch.get(at + 1) {
            fecwire_codec::prefetch(next.frame.bytes);
        }
        descriptor
    })
}
