//! The traffic rig: an AF_XDP generator on one core, and the device on another.

use std::{hint::spin_loop, thread::sleep, time::Duration};

use anyhow::{Result, ensure};
use core_affinity::CoreId;
use fecwire::{
    MILLISECOND, Nanos, SECOND,
    flow::Job,
    frame::Priority,
    os::{
        netlink::{Cable, Netlink},
        now,
        xsk::XskSockets,
    },
    tools::lab::{
        testbed::Testbed,
        traffic::{HEAD, Pattern},
    },
};
use hdrhistogram::Histogram;

use super::{
    device::{Device, LAYOUT, steer_all},
    frames::{FrameLoop, flow_of, readdress},
};

/// Packets whose times of departure are remembered.
const DEPARTURES: u64 = 1 << 20;

/// Frames that may wait in the device's ring: below where a box calls itself overloaded.
const WINDOW: u64 = 4096;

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
            let (frame, flow) = self.frame_loop.model(self.sent);
            self.generator.out().send(frame.len(), Priority::Media, &mut |out| {
                out.copy_from_slice(frame);
                readdress(out, flow);
            });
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

    /// Runs until each channel is past its start, and the device has all the memory that it needs.
    pub fn warm_up(&mut self, duration: Nanos) -> Result<()> {
        let flows = self.frame_loop.flows();
        let start = now();
        while now() < start + if flows == 1 { duration } else { 12 * duration }
            || self.sent < 200 * flows
        {
            self.sustained(10 * MILLISECOND)?;
        }
        Ok(())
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
        let mut departures = vec![0; DEPARTURES as usize];
        let flows = self.frame_loop.flows();
        let place = |number: u16, flow: u16| {
            ((u64::from(number) * flows + u64::from(flow)) % DEPARTURES) as usize
        };
        let interval = (SECOND as f64 / media_pps) as Nanos;
        let slice = |_| {
            let mut times = Histogram::<u64>::new_with_max(10 * SECOND, 3)?;
            let mut wrong = 0;
            let start = now();
            let mut due = start;
            while now() < start + duration + MILLISECOND {
                let (frame, flow) = self.frame_loop.model(self.sent);
                let number = u16::from_be_bytes([frame[HEAD + 2], frame[HEAD + 3]]);
                let is_media = frame[HEAD + 1] == 33;
                if now() < start + duration && now() >= due {
                    if is_media {
                        departures[place(number, flow)] = now();
                    }
                    due = due.max(now() - interval)
                        + (interval as f64 / self.frame_loop.density()) as Nanos;
                    self.send(1);
                }
                sink.receive(|frames, _| {
                    for frame in frames {
                        let time = now();
                        match pattern.verify(&frame[HEAD..]) {
                            Some(number) => times.saturating_record(
                                time - departures[place(number as u16, flow_of(frame))],
                            ),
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
