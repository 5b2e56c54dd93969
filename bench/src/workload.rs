//! Channels of 5 Mbit/s through an encoding and a decoding stage, with each stage timed by itself.
//!
//! Frames are made, lost and checked outside the timing, a batch at a time. So a stage finds its
//! input in the cache, as it does when the kernel or a NIC with DDIO has just written it.

use std::{
    net::{Ipv4Addr, SocketAddrV4},
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;
use fecwire::{
    Nanos, SECOND,
    flow::{Descriptor, Job, Port},
    frame::{Frame, Link, Priority, TS_PAYLOAD},
    stage::{Egress, Stage, StageConfig},
    tools::lab::traffic::{self, HEAD, PACKET, Pattern},
};
use fecwire_codec::{Protection, Repair};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

pub const K: usize = 40;
pub const N: usize = 54;
pub const LOSS: f64 = 0.1;

/// The time between the packets of one channel.
pub const INTERVAL: Nanos = 8 * TS_PAYLOAD as Nanos * SECOND / 5_000_000;

const BATCH: usize = 64;

/// Frames with their times. Like a UMEM, it keeps its buffers.
#[derive(Default)]
struct FrameBuffers {
    buffers: Vec<(Nanos, Vec<u8>)>,
    len: usize,
}

impl FrameBuffers {
    fn push(&mut self, time: Nanos) -> &mut Vec<u8> {
        if self.len == self.buffers.len() {
            self.buffers.push((time, Vec::with_capacity(2048)));
        }
        self.len += 1;
        let (own, buffer) = &mut self.buffers[self.len - 1];
        *own = time;
        buffer
    }
}

/// What a stage sends. A forwarded frame is not copied until the clock has stopped.
#[derive(Default)]
struct RecordingEgress {
    now: Nanos,
    sent: FrameBuffers,
    /// For each forwarded frame, its index in `sent` and its index in the input.
    forwarded: Vec<(usize, usize)>,
}

impl Egress for RecordingEgress {
    fn forward(&mut self, descriptor: &Descriptor) {
        self.now = descriptor.arrived;
        self.forwarded.push((self.sent.len, descriptor.buffer));
        self.sent.push(self.now);
    }

    fn send(&mut self, len: usize, _: Priority, fill: &mut dyn FnMut(&mut [u8])) {
        let buffer = self.sent.push(self.now);
        buffer.resize(len, 0);
        fill(buffer);
    }
}

struct TimedStage {
    stage: Box<dyn Stage>,
    port: RecordingEgress,
    busy: Duration,
    /// Bytes of heap that the stage has, and the most that it has had.
    heap: i64,
    peak_heap: i64,
}

impl TimedStage {
    fn new(job: Job) -> Self {
        let config = StageConfig {
            memory: 4 << 30,
            ..StageConfig::new(job, &["multicast".parse().expect("it is a flow")])
        };
        Self {
            stage: config.stage(Link::Ethernet),
            port: RecordingEgress::default(),
            busy: Duration::ZERO,
            heap: 0,
            peak_heap: 0,
        }
    }

    fn run(&mut self, input: &mut FrameBuffers, mut arrives: impl FnMut() -> bool) {
        let Self { stage, port, busy, .. } = self;
        port.sent.len = 0;
        let frames = input.buffers[..input.len].iter_mut().enumerate();
        let mut arrivals: Vec<_> = frames.filter(|_| arrives()).collect();
        let heap = allocation_counter::measure(|| {
            let start = Instant::now();
            // The stage gets batches of the size that a worker would give it.
            for frames in arrivals.chunks_mut(BATCH) {
                let selection = stage.selection();
                let mut batch = ArrayVec::<Descriptor, BATCH>::new();
                for &mut (buffer, &mut (arrived, ref mut bytes)) in frames {
                    let frame = Frame::receive(Link::Ethernet, bytes);
                    let route = selection.route(&frame);
                    batch.push(Descriptor { frame, route, arrived, ingress: Port::In, buffer });
                }
                stage.handle(&batch, port);
                port.now = batch[batch.len() - 1].arrived;
                stage.poll(port.now, port);
            }
            *busy += start.elapsed();
        });
        self.heap += heap.bytes_current;
        self.peak_heap = self.peak_heap.max(self.heap);
        for (place, index) in port.forwarded.drain(..) {
            port.sent.buffers[place].1.clone_from(&input.buffers[index].1);
        }
    }
}

pub struct Workload {
    encoder: TimedStage,
    decoder: TimedStage,
    flows: u64,
    /// How many packet slots have passed. The channels take them in rotation.
    slot: u64,
    media: FrameBuffers,
    pattern: Pattern,
    random: Xoshiro256PlusPlus,
    sent: u64,
    verified: u64,
}

impl Workload {
    pub fn new(flows: usize, repair: Repair) -> Self {
        Self {
            encoder: TimedStage::new(Job::Encode(
                Protection::new(K, N).expect("the shape is valid"),
            )),
            decoder: TimedStage::new(Job::Decode(repair)),
            flows: flows as u64,
            slot: 0,
            media: FrameBuffers::default(),
            pattern: Pattern::default(),
            random: Xoshiro256PlusPlus::seed_from_u64(5),
            sent: 0,
            verified: 0,
        }
    }

    /// Runs until the decoder's history is full, which is all that memory grows for.
    pub fn warm_up(&mut self) {
        self.run((self.flows * (SECOND / INTERVAL) * 5 / 4) as usize);
    }

    /// Sends about this many packets. Gives each stage's nanoseconds for one of them.
    pub fn run(&mut self, packets: usize) -> [f64; 2] {
        let before = (self.sent, [self.encoder.busy, self.decoder.busy]);
        (0..packets.div_ceil(BATCH)).for_each(|_| self.batch());
        let busy = [self.encoder.busy - before.1[0], self.decoder.busy - before.1[1]];
        busy.map(|busy| busy.as_nanos() as f64 / (self.sent - before.0) as f64)
    }

    fn batch(&mut self) {
        self.media.len = 0;
        while self.media.len < BATCH {
            let round = self.slot / self.flows;
            let flow = self.slot % self.flows;
            self.slot += 1;
            // Channels start at different times, so that their blocks do not close together.
            let Some(number) = round.checked_sub(flow * 7 % K as u64) else { continue };
            let group = SocketAddrV4::new(Ipv4Addr::from_bits(0xef01_0000 + flow as u32), 5000);
            let frame = self.media.push(self.slot * INTERVAL / self.flows);
            traffic::frame(group, &self.pattern.packet(number as u32), frame);
            self.sent += 1;
        }
        self.encoder.run(&mut self.media, || true);
        self.decoder.run(&mut self.encoder.port.sent, || !self.random.random_bool(LOSS));
        let FrameBuffers { buffers, len } = &self.decoder.port.sent;
        for (_, frame) in &buffers[..*len] {
            assert!(
                frame.len() == HEAD + PACKET && self.pattern.verify(&frame[HEAD..]).is_some(),
                "a wrong packet"
            );
        }
        self.verified += *len as u64;
    }

    /// The most bytes of heap that the encoder and the decoder have each had.
    pub fn peak_heaps(&self) -> [i64; 2] {
        [self.encoder.peak_heap, self.decoder.peak_heap]
    }

    /// The share of the packets that the decoder has rebuilt.
    pub fn repaired(&self) -> f64 {
        let totals = self.decoder.stage.snapshot().totals();
        totals.repaired as f64 / self.verified as f64
    }
}
