//! Channels of 5 Mbit/s through an encoding and a decoding stage, with each stage timed by itself.
//!
//! Frames are made, lost and checked outside the timing. That is done a batch at a time, so that a
//! stage finds its input in the cache, as it does when the kernel has just copied it. For the case
//! of a NIC that has written it, thousands of frames are made at a time.

use std::{
    net::{Ipv4Addr, SocketAddrV4},
    time::{Duration, Instant},
};

use arrayvec::ArrayVec;
use fecwire::{
    Nanos, SECOND,
    flow::{Descriptor, Job, Port, Profile},
    frame::{Frame, Link, Priority, TS_PAYLOAD},
    stage::{Egress, Stage, StageConfig},
    tools::lab::traffic::{self, HEAD, PACKET, Pattern, RTP_HEADER},
};
use fecwire_codec::{Output, Protection, Repair};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::heap;

pub const K: usize = 40;
pub const N: usize = 54;
pub const LOSS: f64 = 0.1;

/// The time between the packets of one channel.
pub const INTERVAL: Nanos = 8 * TS_PAYLOAD as Nanos * SECOND / 5_000_000;

const BATCH: usize = 64;

/// Frames that fill several times the largest L2 cache.
const COLD_FRAMES: usize = 4096;

/// What a workload sends, and over which path.
#[derive(Debug, Clone, Copy)]
pub struct Lineup {
    pub flows: usize,
    pub loss: f64,
    /// Whether the transport stream comes with no RTP header.
    pub plain: bool,
    pub ts_checks: bool,
    /// Whether frames have left the L2 cache by the time that a stage reads them.
    pub cold: bool,
    pub output: Output,
}

impl Lineup {
    pub fn of(flows: usize) -> Self {
        Self {
            flows,
            loss: LOSS,
            plain: false,
            ts_checks: false,
            cold: false,
            output: Output::Ordered,
        }
    }

    /// How many frames are made at a time.
    pub fn frames(&self) -> usize {
        if self.cold { COLD_FRAMES } else { BATCH }
    }
}

/// An RTP packet with seven transport stream packets: six of video and one of audio. It is made
/// from its number, which is the first thing in the video.
pub fn packet(pattern: &Pattern, number: u32) -> [u8; PACKET] {
    let mut packet = pattern.packet(number);
    for (index, ts) in packet[RTP_HEADER..].chunks_mut(188).enumerate() {
        let counter = if index == 6 { number } else { 6 * number + index as u32 };
        ts[..4].copy_from_slice(&[0x47, 1, u8::from(index == 6), 0x10 | (counter % 16) as u8]);
    }
    packet[RTP_HEADER + 4..][..4].copy_from_slice(&number.to_be_bytes());
    packet
}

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
    fn new(job: Job, ts_checks: bool) -> Self {
        let profile = Profile { ts_checks, ..Profile::new(job) };
        let flows = ["multicast".parse().expect("it is a flow")];
        let config = StageConfig { memory: 4 << 30, ..StageConfig::of(&profile, &flows) };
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
        let heap_before = heap::in_use();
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
        self.heap += heap::in_use() - heap_before;
        self.peak_heap = self.peak_heap.max(self.heap);
        for (place, index) in port.forwarded.drain(..) {
            port.sent.buffers[place].1.clone_from(&input.buffers[index].1);
        }
    }
}

pub struct Workload {
    encoder: TimedStage,
    decoder: TimedStage,
    lineup: Lineup,
    /// How many packet slots have passed. The channels take them in rotation.
    slot: u64,
    media: FrameBuffers,
    pattern: Pattern,
    random: Xoshiro256PlusPlus,
    sent: u64,
    verified: u64,
}

impl Workload {
    pub fn new(lineup: Lineup) -> Self {
        let code = Protection::new(K, N).expect("the shape is valid");
        let repair = Repair::default().output(lineup.output);
        Self {
            encoder: TimedStage::new(Job::Encode(code), lineup.ts_checks),
            decoder: TimedStage::new(Job::Decode(repair), lineup.ts_checks),
            lineup,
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
        self.run(self.lineup.flows * (SECOND / INTERVAL) as usize * 5 / 4);
    }

    /// Sends about this many packets. Gives each stage's nanoseconds for one of them.
    pub fn run(&mut self, packets: usize) -> [f64; 2] {
        let before = (self.sent, [self.encoder.busy, self.decoder.busy]);
        (0..packets.div_ceil(self.lineup.frames())).for_each(|_| self.batch());
        let busy = [self.encoder.busy - before.1[0], self.decoder.busy - before.1[1]];
        busy.map(|busy| busy.as_nanos() as f64 / (self.sent - before.0) as f64)
    }

    fn batch(&mut self) {
        self.media.len = 0;
        let flows = self.lineup.flows as u64;
        let start = if self.lineup.plain { RTP_HEADER } else { 0 };
        while self.media.len < self.lineup.frames() {
            let round = self.slot / flows;
            let flow = self.slot % flows;
            self.slot += 1;
            // Channels start at different times, so that their blocks do not close together.
            let Some(number) = round.checked_sub(flow * 7 % K as u64) else { continue };
            let group = SocketAddrV4::new(Ipv4Addr::from_bits(0xef01_0000 + flow as u32), 5000);
            let frame = self.media.push(self.slot * INTERVAL / flows);
            traffic::frame(group, &packet(&self.pattern, number as u32)[start..], frame);
            self.sent += 1;
        }
        self.encoder.run(&mut self.media, || true);
        self.decoder
            .run(&mut self.encoder.port.sent, || !self.random.random_bool(self.lineup.loss));
        let FrameBuffers { buffers, len } = &self.decoder.port.sent;
        for (_, frame) in &buffers[..*len] {
            let number = frame[HEAD + RTP_HEADER - start + 4..].first_chunk();
            let number = u32::from_be_bytes(*number.expect("a wrong packet"));
            assert!(frame[HEAD..] == packet(&self.pattern, number)[start..], "a wrong packet");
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
