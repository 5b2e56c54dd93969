//! The in-memory wire: stages in a row, on virtual time.

use crate::{
    Nanos,
    flow::{Descriptor, Port, Route},
    frame::{Frame, Link, Priority},
    stage::{Egress, Stage, StageConfig},
    stats::Snapshot,
};

/// Takes the frames that leave the last stage, with their times.
pub type Sink<'a> = &'a mut dyn FnMut(Nanos, &[u8]);

struct Hop {
    stage: Box<dyn Stage>,
    /// Where the stage builds its frames.
    scratch: Vec<u8>,
}

pub struct Wire {
    link: Link,
    hops: Vec<Hop>,
    now: Nanos,
}

/// The rest of the wire, as a stage sees it.
struct Downstream<'a, 'b> {
    link: Link,
    now: Nanos,
    scratch: &'a mut Vec<u8>,
    rest: &'a mut [Hop],
    sink: Sink<'b>,
}

impl Egress for Downstream<'_, '_> {
    fn forward(&mut self, descriptor: &Descriptor) {
        feed(self.link, self.now, descriptor.frame, self.rest, self.sink);
    }

    fn send(&mut self, len: usize, _: Priority, fill: &mut dyn FnMut(&mut [u8])) {
        self.scratch.resize(len.max(self.scratch.len()), 0);
        let bytes = &mut self.scratch[..len];
        fill(bytes);
        feed(self.link, self.now, Frame::parse(self.link, bytes), self.rest, self.sink);
    }
}

/// Takes a frame through `hops`. Each is a box with flows of its own, so each routes it afresh.
fn feed(link: Link, now: Nanos, frame: Frame, hops: &mut [Hop], sink: Sink) {
    let route = hops.first().and_then(|hop| hop.stage.selection().route(&frame));
    feed_routed(link, now, frame, route, hops, sink);
}

fn feed_routed(
    link: Link,
    now: Nanos,
    frame: Frame,
    route: Option<Route>,
    hops: &mut [Hop],
    sink: Sink,
) {
    let [Hop { stage, scratch }, rest @ ..] = hops else { return sink(now, frame.bytes) };
    let descriptor = Descriptor { frame, route, arrived: now, ingress: Port::In, buffer: 0 };
    stage.handle(&[descriptor], &mut Downstream { link, now, scratch, rest, sink });
}

impl Wire {
    pub fn new<'a>(link: Link, stages: impl IntoIterator<Item = &'a StageConfig>) -> Self {
        let hop = |config: &StageConfig| Hop { stage: config.stage(link), scratch: Vec::new() };
        Self { link, hops: stages.into_iter().map(hop).collect(), now: 0 }
    }

    pub fn now(&self) -> Nanos {
        self.now
    }

    /// Puts a frame in at `time`, or at the wire's current time if that is later.
    pub fn push(&mut self, time: Nanos, frame: &[u8], sink: Sink) {
        self.advance(time, sink);
        feed(self.link, self.now, Frame::parse(self.link, frame), &mut self.hops, sink);
    }

    /// The same for a frame that the caller has already parsed, and routed for the first stage.
    pub fn push_routed(&mut self, time: Nanos, frame: Frame, route: Option<Route>, sink: Sink) {
        self.advance(time, sink);
        feed_routed(self.link, self.now, frame, route, &mut self.hops, sink);
    }

    /// Fires the timers up to `time`, each at its own moment.
    pub fn advance(&mut self, time: Nanos, sink: Sink) {
        while self.fire_next(time, sink) {}
        self.now = self.now.max(time);
    }

    /// Lets time run on until all timers have fired.
    pub fn run_out(&mut self, sink: Sink) {
        while self.fire_next(Nanos::MAX, sink) {}
    }

    /// Stops the stages at `time`, as SIGTERM stops a box.
    pub fn finish(&mut self, time: Nanos, sink: Sink) {
        self.advance(time, sink);
        let link = self.link;
        let now = self.now;
        let mut hops = &mut self.hops[..];
        while let [Hop { stage, scratch }, rest @ ..] = hops {
            stage.finish(now, &mut Downstream { link, now, scratch, rest, sink });
            hops = rest;
        }
    }

    fn fire_next(&mut self, until: Nanos, sink: Sink) -> bool {
        let deadlines =
            self.hops.iter().zip(0..).filter_map(|(hop, i)| Some((hop.stage.deadline()?, i)));
        let Some((due, index)) = deadlines.min().filter(|&(due, _)| due <= until) else {
            return false;
        };
        self.now = self.now.max(due);
        let link = self.link;
        let now = self.now;
        if let [Hop { stage, scratch }, rest @ ..] = &mut self.hops[index..] {
            stage.poll(now, &mut Downstream { link, now, scratch, rest, sink });
        }
        true
    }

    /// When a timer next fires.
    pub fn deadline(&self) -> Option<Nanos> {
        self.hops.iter().filter_map(|hop| hop.stage.deadline()).min()
    }

    /// Advances to `time`, and lets `work` use the stage at `index` as a worker does between
    /// batches.
    pub fn with_stage(
        &mut self,
        time: Nanos,
        index: usize,
        sink: Sink,
        work: impl FnOnce(&mut dyn Stage, Nanos, &mut dyn Egress),
    ) {
        self.advance(time, sink);
        let link = self.link;
        let now = self.now;
        if let [Hop { stage, scratch }, rest @ ..] = &mut self.hops[index..] {
            work(&mut **stage, now, &mut Downstream { link, now, scratch, rest, sink });
        }
    }

    /// What the stage at `index` has measured.
    pub fn snapshot(&self, index: usize) -> Snapshot {
        self.hops[index].stage.snapshot()
    }
}
