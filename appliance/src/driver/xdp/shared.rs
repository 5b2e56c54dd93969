//! All that a box's threads share: the heartbeat, which worker owns which flow, and the queues by
//! which workers hand frames to each other.

use std::{
    hash::BuildHasher,
    sync::{
        Arc, OnceLock,
        atomic::{
            AtomicBool, AtomicU8, AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
};

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;
use fecwire_xdp::{ALIVE_UNTIL, OPEN, Pass};
use foldhash::fast::RandomState;

use crate::{
    MILLISECOND, Nanos,
    flow::Route,
    frame::{FlowKey, FrameContent},
    os::xdp::XdpState,
    stats::Meters,
};

/// The program passes everything once the heartbeat is this old.
pub const HEARTBEAT_LIFE: Nanos = 100 * MILLISECOND;

const NO_OWNER: u8 = u8::MAX;
pub const MAX_WORKERS: usize = NO_OWNER as usize;

/// Frames that can be on their way to one worker.
const INBOX: usize = 4096;

/// A copy of a frame for the worker that owns its flow, with what the first worker found in it.
pub struct HandedFrame {
    pub bytes: Vec<u8>,
    pub content: FrameContent,
    pub route: Option<Route>,
}

pub struct HandoverQueue {
    /// Frames that came on another worker's queue, and buffers for more.
    pub inbox: ArrayQueue<HandedFrame>,
    pub spare: ArrayQueue<Vec<u8>>,
    /// When the worker last showed that it runs. Zero before it starts, and after it ends.
    pub beat: AtomicU64,
    /// Set while the out port has a link but takes none of its frames.
    pub cannot_send: AtomicBool,
}

/// Why zero-copy harms the traffic, once it does. Both directions of a box then close their
/// sockets for good: while one is open, the NIC receives all of that queue's traffic into it.
pub type DriverFault = Arc<OnceLock<String>>;

pub struct XdpShared {
    pub driver_fault: DriverFault,
    /// After a hang of this long, what waited in the box is dropped.
    pub max_age: AtomicU64,
    pub nic_drops: AtomicU64,
    pub state: XdpState,
    pub handovers: Vec<CachePadded<HandoverQueue>>,
    pub stop: AtomicBool,
    /// False while the out port is down or blocked.
    pub may_send: AtomicBool,
    /// How many times the heartbeat has lapsed, so that frames bypassed the workers. Each time, all
    /// workers restart their flows.
    pub lapses: AtomicU64,
    pub port_closures: AtomicU64,
    /// The owner of the flows with each hash. It is the first worker that saw one of them, and so
    /// the one to which the NIC sends their media.
    owners: Vec<AtomicU8>,
    hasher: RandomState,
}

impl XdpShared {
    pub fn new(
        state: XdpState,
        workers: usize,
        max_frame: usize,
        driver_fault: DriverFault,
    ) -> Self {
        let handover = |_| {
            let inbox = ArrayQueue::new(INBOX);
            let spare = ArrayQueue::new(INBOX);
            while workers > 1 && spare.push(Vec::with_capacity(max_frame)).is_ok() {}
            CachePadded::new(HandoverQueue {
                inbox,
                spare,
                beat: 0.into(),
                cannot_send: false.into(),
            })
        };
        let handovers = (0..workers).map(handover).collect();
        let owners = (0..1 << 16).map(|_| AtomicU8::new(NO_OWNER)).collect();
        Self {
            driver_fault,
            max_age: HEARTBEAT_LIFE.into(),
            nic_drops: 0.into(),
            state,
            handovers,
            stop: false.into(),
            may_send: false.into(),
            lapses: 0.into(),
            port_closures: 0.into(),
            owners,
            hasher: RandomState::default(),
        }
    }

    #[inline]
    pub fn owner(&self, key: &FlowKey, claimant: usize) -> usize {
        let owner = &self.owners[self.hasher.hash_one(key) as u16 as usize];
        match owner.load(Relaxed) {
            NO_OWNER => (owner.compare_exchange(NO_OWNER, claimant as u8, Relaxed, Relaxed))
                .map_or_else(usize::from, |_| claimant),
            owner => owner.into(),
        }
    }

    /// Keeps the program steering for as long as *every* worker runs: a flow's frames can come on
    /// any queue. A `now` of zero stops it.
    pub fn beat(&self, worker: usize, now: Nanos) {
        self.handovers[worker].beat.store(now, SeqCst);
        let oldest =
            self.handovers.iter().map(|handover| handover.beat.load(SeqCst)).min().unwrap_or(0);
        let until = if oldest == 0 { 0 } else { oldest + HEARTBEAT_LIFE };
        let before = self.state.word(ALIVE_UNTIL).swap(until, SeqCst);
        if (1..now).contains(&before) && now < until {
            self.lapses.fetch_add(1, SeqCst);
        }
    }

    /// Adds what the program and the main thread have counted.
    pub fn add_counts(&self, Meters { passed, dropped, events, .. }: &mut Meters) {
        passed.other += self.state.passed(Pass::Other);
        passed.fragments += self.state.passed(Pass::Fragment);
        passed.too_large += self.state.passed(Pass::TooLarge);
        passed.bypassed += self.state.passed(Pass::Bypass);
        passed.ring_full += self.state.passed(Pass::RingFull);
        dropped.nic_overrun = self.nic_drops.load(Relaxed);
        events.port_closures = self.port_closures.load(Relaxed);
    }

    pub fn is_steering(&self) -> bool {
        self.state.word(ALIVE_UNTIL).load(Relaxed) != 0
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.state.word(OPEN).load(Relaxed) != 0
    }

    pub fn set_open(&self, open: bool) {
        self.state.word(OPEN).store(open.into(), SeqCst);
    }
}
