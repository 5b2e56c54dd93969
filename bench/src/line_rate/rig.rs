//! The traffic rig: an AF_XDP generator on one core, and the device on another.

use std::{hint::spin_loop, thread::sleep, time::Duration};

use anyhow::{Result, ensure};
use core_affinity::CoreId;
use fecwire::{
    MILLISECOND, Nanos, SECOND,
    driver::sim::Wire,
    flow::Job,
    frame::{Link, Priority},
    os::{
        netlink::{Cable, Netlink},
        now,
        xsk::XskSockets,
    },
    stage::StageConfig,
    tools::lab::{
        testbed::Testbed,
        traffic::{self, CHANNEL, HEAD, Pattern},
    },
};
use fecwire_codec::Protection;
use hdrhistogram::Histogram;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::device::{Device, LAYOUT, steer_all};

/// The number of packets after which sequence numbers repeat, so that they can be sent in a loop.
const CYCLE: u32 = 1 << 16;

/// Frames that may wait in the device's ring: below where a box calls itself overloaded.
const WINDOW: u64 = 4096;

pub struct FrameLoop {
    frames: Vec<Vec<u8>>,
}

impl FrameLoop {
    /// Media alone, or what a decoder would get of it over a path with this loss.
    pub fn new(path: Option<(Protection, f64)>) -> Self {
        let encoder = path
            .map(|(code, _)| StageConfig::new(Job::Encode(code), &[traffic::selector(CHANNEL)]));
        let mut wire = Wire::new(Link::Ethernet, &encoder);
        let pattern = Pattern::default();
        let mut frames = Vec::new();
        let mut frame = Vec::new();
        let mut random = Xoshiro256PlusPlus::seed_from_u64(6);
        let sink = &mut |_, frame: &[u8]| {
            let lost = path.is_some_and(|(_, loss)| random.random_bool(loss));
            frames.extend((!lost).then(|| frame.to_vec()));
        };
        for number in 0..CYCLE {
            traffic::frame(CHANNEL, &pattern.packet(number), &mut frame);
            wire.push(u64::from(number) * MILLISECOND, &frame, sink);
        }
        wire.run_out(sink);
        Self { frames }
    }

    /// Frames for each packet of media.
    pub fn density(&self) -> f64 {
        self.frames.len() as f64 / f64::from(CYCLE)
    }
}

pub struct Rig<'a> {
    device: Device,
    generator: XskSockets,
    sink: Netlink,
    sink_index: u32,
    frame_loop: &'a FrameLoop,
    sent: u64,
    testbed: Testbed,
}

impl<'a> Rig<'a> {
    pub fn new(job: Option<Job>, frame_loop: &'a FrameLoop, core: CoreId) -> Result<Self> {
        let testbed = Testbed::new(1, Cable::default())?;
        // The generator only sends, but sockets come in pairs.
        testbed.headend.connect("idle", &testbed.headend, "idle-peer", Cable::default())?;
        let generator =
            testbed.headend.run(|| XskSockets::bind(("idle", &[0]), ("eth", 0), LAYOUT))?;
        let device = Device::start(&testbed.boxes[0], job, core)?;
        let sink = testbed.viewer.run(Netlink::open)?;
        let sink_index = testbed.viewer.run(|| sink.by_name("eth"))?.index;
        Ok(Self { device, generator, sink, sink_index, frame_loop, sent: 0, testbed })
    }

    fn send(&mut self, count: u64) {
        for _ in 0..count {
            let frame = &self.frame_loop.frames[self.sent as usize % self.frame_loop.frames.len()];
            self.generator
                .out()
                .send(frame.len(), Priority::Media, &mut |out| out.copy_from_slice(frame));
            self.sent += 1;
        }
        self.generator.flush();
    }

    fn taken(&self) -> u64 {
        self.device.taken()
    }

    /// Frames that the device has taken and that the sink has got.
    fn counts(&self) -> Result<[u64; 2]> {
        Ok([self.taken(), self.sink.by_index(self.sink_index)?.received_frames])
    }

    /// The count of frames on whichever side of the device carries both media and parity.
    fn frames_since(&self, before: [u64; 2]) -> Result<f64> {
        let after = self.counts()?;
        Ok((after[0] - before[0]).max(after[1] - before[1]) as f64)
    }

    fn wait_until_taken(&self, target: u64) -> bool {
        let timeout = now() + 100 * MILLISECOND;
        while self.taken() < target && now() < timeout {
            spin_loop();
        }
        self.taken() >= target
    }

    /// Frames a second, with the generator as far ahead as the ring allows. It also gives the share
    /// of the time for which the generator waited. If that is near zero, the generator is the
    /// limit.
    pub fn sustained(&mut self, duration: Nanos) -> Result<(f64, f64)> {
        let before = self.counts()?;
        let first = self.sent;
        let start = now();
        let mut waited = 0;
        while now() < start + duration {
            self.send(64);
            let target = (before[0] + self.sent - first).saturating_sub(WINDOW);
            let since = now();
            self.wait_until_taken(target);
            waited += now() - since;
        }
        self.wait_until_taken(before[0] + self.sent - first);
        let elapsed = (now() - start) as f64;
        Ok((self.frames_since(before)? / elapsed * SECOND as f64, waited as f64 / elapsed))
    }

    /// The device's time for a frame, without any effect from the generator. The device is paused,
    /// its ring is filled, and it is timed while it empties the ring.
    pub fn busy_ns_per_frame(&mut self) -> Result<f64> {
        self.device.set_pause(true);
        self.send(1);
        while !self.device.is_paused() {
            spin_loop();
        }
        let before = self.counts()?;
        self.send(WINDOW);
        let start = now();
        self.device.set_pause(false);
        self.wait_until_taken(before[0] + WINDOW);
        let elapsed = (now() - start) as f64;
        Ok(elapsed / self.frames_since(before)?)
    }

    /// Offers media at a fixed rate. Gives the rate that the generator kept up, if the device
    /// took every frame and dropped none.
    pub fn trial(&mut self, media_pps: f64, duration: Nanos) -> Option<f64> {
        let mishandled = self.device.mishandled();
        let taken = self.taken();
        let first = self.sent;
        let start = now();
        let frames_per_ns = media_pps * self.frame_loop.density() / SECOND as f64;
        while now() < start + duration {
            let due = ((now() - start) as f64 * frames_per_ns) as u64;
            self.send(due.saturating_sub(self.sent - first).min(64));
        }
        let rate = (self.sent - first) as f64 / self.frame_loop.density() / (now() - start) as f64
            * SECOND as f64;
        (self.wait_until_taken(taken + self.sent - first) && self.device.mishandled() == mishandled)
            .then_some(rate)
    }

    /// The 99th percentile of the time from the generator's send to the sink's receive. Both
    /// veths are part of it, for every device alike. Each packet is checked.
    pub fn transit_p99(
        &mut self,
        media_pps: f64,
        slices: usize,
        duration: Nanos,
    ) -> Result<Vec<f64>> {
        let viewer = &self.testbed.viewer;
        viewer.connect("idle", viewer, "idle-peer", Cable::default())?;
        let mut sink = viewer.run(|| {
            let sink = XskSockets::bind(("eth", &[0]), ("idle", 0), LAYOUT)?;
            steer_all("eth", &sink).map(|()| sink)
        })?;
        let pattern = Pattern::default();
        let mut departures = vec![0; CYCLE as usize];
        let interval = (SECOND as f64 / media_pps) as Nanos;
        let slice = |_| {
            let mut times = Histogram::<u64>::new_with_max(10 * SECOND, 3)?;
            let mut wrong = 0;
            let start = now();
            let mut due = start;
            while now() < start + duration + MILLISECOND {
                let frame =
                    &self.frame_loop.frames[self.sent as usize % self.frame_loop.frames.len()];
                let number = usize::from(u16::from_be_bytes([frame[HEAD + 2], frame[HEAD + 3]]));
                let is_media = frame[HEAD + 1] == 33;
                if now() < start + duration && now() >= due {
                    if is_media {
                        departures[number] = now();
                    }
                    due = due.max(now() - interval)
                        + (interval as f64 / self.frame_loop.density()) as Nanos;
                    self.send(1);
                }
                sink.receive(|frames, _| {
                    for frame in frames {
                        let time = now();
                        match pattern.verify(&frame[HEAD..]) {
                            Some(number) => {
                                times.saturating_record(time - departures[number as usize])
                            }
                            None => wrong += u64::from(frame[HEAD + 1] == 33),
                        }
                    }
                });
                sink.flush();
            }
            ensure!(wrong == 0 && !times.is_empty(), "the device sent wrong packets, or none");
            Ok(times.value_at_quantile(0.99) as f64)
        };
        (0..slices).map(slice).collect()
    }

    /// The share of a core that the process uses while no frame comes.
    pub fn idle_share(&self, duration: Duration) -> Result<f64> {
        let used = || {
            nix::time::clock_gettime(nix::time::ClockId::CLOCK_PROCESS_CPUTIME_ID)
                .map(Duration::from)
        };
        let before = used()?;
        sleep(duration);
        Ok((used()? - before).div_duration_f64(duration))
    }
}
