//! A worker: one pinned thread that takes frames from its queues through a stage to the out port.

use std::{
    io,
    os::fd::{AsFd, OwnedFd},
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

use arrayvec::ArrayVec;
use core_affinity::CoreId;
use fecwire_codec::prefetch;
use fecwire_xdp::{Pass, steered, steering_limit};
use nix::{
    poll::{PollFd, PollFlags},
    sys::prctl,
};

use super::{
    driver_checks::{CutFrames, SendStall},
    shared::{HandedFrame, HandoverQueue, XdpShared},
};
use crate::{
    MICROSECOND, MILLISECOND, Nanos,
    driver::worker::{WorkerControl, WorkerSet},
    flow::{Descriptor, Port, Route},
    frame::{Frame, Link, Priority},
    os::{
        self,
        xsk::{BATCH, Layout, Transmitter, XskDrops, XskSockets},
    },
    stage::{Egress, Stage},
    stats::{DropCounters, Meters, Snapshot},
};

const BEAT_INTERVAL: Nanos = 20 * MILLISECOND;

/// While frames come closer together than this, a worker spins: waking up would delay each.
const SPIN: Nanos = 150 * MICROSECOND;

/// After spinning for this long it offers its core to others, in case it has to share one.
const YIELD: Nanos = 20 * MICROSECOND;

/// How long frames that were steered before the end may take to arrive.
const LINGER: Nanos = 20 * MILLISECOND;

/// A busy worker raises the program's limits each time that it has taken this share of a ring.
const LIMIT_STEP: usize = 16;

/// What a worker is started with.
pub struct WorkerConfig {
    pub index: usize,
    pub core: usize,
    /// The port that its frames come in on.
    pub ingress: Port,
    pub sockets: XskSockets,
    pub layout: Layout,
    pub stage: Box<dyn Stage>,
    pub control: WorkerControl,
    pub workers: Arc<WorkerSet>,
    /// Whether incoming parity may be dropped under overload. That is so at a decoder, where it
    /// would go no further anyway.
    pub consumes_parity: bool,
    pub shared: Arc<XdpShared>,
}

struct XdpWorker {
    index: usize,
    ingress: Port,
    sockets: XskSockets,
    layout: Layout,
    stage: Box<dyn Stage>,
    control: WorkerControl,
    workers: Arc<WorkerSet>,
    consumes_parity: bool,
    shared: Arc<XdpShared>,
    cut_frames: CutFrames,
    send_stall: SendStall,
    /// Frames that have been taken since the program's limits were last raised.
    taken: usize,
    /// Frames that had found this worker's rings full by then.
    overflows: u64,
}

/// Counts what a stage sends, and sends none of it.
#[derive(Default)]
struct DiscardingEgress(u64);

impl Egress for DiscardingEgress {
    fn forward(&mut self, _: &Descriptor) {
        self.0 += 1;
    }

    fn send(&mut self, _: usize, _: Priority, _: &mut dyn FnMut(&mut [u8])) {
        self.0 += 1;
    }
}

impl Egress for Transmitter {
    #[inline]
    fn forward(&mut self, descriptor: &Descriptor) {
        Transmitter::forward(self, descriptor.buffer);
    }

    #[inline]
    fn send(&mut self, len: usize, priority: Priority, fill: &mut dyn FnMut(&mut [u8])) {
        Transmitter::send(self, len, priority, fill);
    }
}

/// The egress for frames that were handed over. They are not in this worker's UMEM.
struct CopyingEgress<'a>(&'a mut Transmitter);

impl Egress for CopyingEgress<'_> {
    fn forward(&mut self, descriptor: &Descriptor) {
        send_copy(descriptor.frame.bytes, self.0);
    }

    fn send(&mut self, len: usize, priority: Priority, fill: &mut dyn FnMut(&mut [u8])) {
        self.0.send(len, priority, fill);
    }
}

fn send_copy(bytes: &[u8], out: &mut Transmitter) {
    out.send(bytes.len(), Priority::Media, &mut |frame| frame.copy_from_slice(bytes));
}

/// Makes the box a wire, at once, when a worker ends for any reason.
struct HeartbeatGuard<'a>(&'a XdpShared, usize);

impl Drop for HeartbeatGuard<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, SeqCst);
        self.0.beat(self.1, 0);
    }
}

impl WorkerConfig {
    /// Gives the function for the worker's thread to run.
    pub fn prepare(self) -> io::Result<impl FnOnce() -> Snapshot> {
        let Self { index, core, ingress, sockets, layout, stage, control, workers, shared, .. } =
            self;
        // The worker sleeps on copies of the file descriptors, since it must use the sockets that
        // own them while the list exists.
        let mut wakers: Vec<OwnedFd> =
            sockets.fds().map(|fd| fd.try_clone_to_owned()).collect::<io::Result<_>>()?;
        wakers.extend(control.wakers()?);
        let worker = XdpWorker {
            index,
            ingress,
            sockets,
            layout,
            stage,
            control,
            workers,
            consumes_parity: self.consumes_parity,
            shared,
            cut_frames: CutFrames::default(),
            send_stall: SendStall::default(),
            taken: 0,
            overflows: 0,
        };
        Ok(move || {
            core_affinity::set_for_current(CoreId { id: core });
            prctl::set_timerslack(MICROSECOND as _).ok();
            worker.run(wakers)
        })
    }
}

fn readable(wakers: &[OwnedFd]) -> Vec<PollFd<'_>> {
    wakers.iter().map(|fd| PollFd::new(fd.as_fd(), PollFlags::POLLIN)).collect()
}

impl XdpWorker {
    fn run(mut self, mut wakers: Vec<OwnedFd>) -> Snapshot {
        let shared = self.shared.clone();
        let _end = HeartbeatGuard(&shared, self.index);
        self.serve(&shared, &wakers);
        // What is held leaves before the bridge takes over, so that it is not overtaken.
        self.drop_if_stale(os::now());
        self.sockets.out().set_expiry(Nanos::MAX);
        self.restart_flows();
        shared.beat(self.index, 0);
        self.linger();
        // A peer tells the server that it leaves.
        self.control.handle_output(&mut *self.stage, |_| {});
        let Self { sockets, mut stage, mut control, .. } = self;
        add_counts(&sockets, stage.meters());
        debug_assert_eq!(stage.meters().events.leaked_frames, 0);
        wakers.drain(..sockets.queues().count());
        drop(sockets);
        // After a driver's fault the box is a wire, but it still answers for its status.
        while !shared.stop.load(SeqCst) {
            control.handle_input(os::now(), &mut *stage, &mut DiscardingEgress::default());
            control.handle_output(&mut *stage, |_| {});
            control.sleep(&mut readable(&wakers), BEAT_INTERVAL, || !shared.stop.load(SeqCst));
        }
        stage.snapshot()
    }

    fn serve(&mut self, shared: &XdpShared, wakers: &[OwnedFd]) {
        let handover = &shared.handovers[self.index];
        let mut fds = readable(wakers);
        // Until now, frames have bypassed the stage.
        self.stage.finish(os::now(), self.sockets.out());
        let mut next_beat = 0;
        let mut lapses = 0;
        let mut last_work = 0;
        let mut spins = false;
        while !shared.stop.load(Relaxed) {
            let now = os::now();
            if now >= next_beat {
                if !self.beat(now) {
                    return;
                }
                next_beat = now + BEAT_INTERVAL;
            }
            if std::mem::replace(&mut lapses, shared.lapses.load(Relaxed)) != lapses {
                self.stage.meters().events.resumptions += 1;
                self.restart_flows();
                continue;
            }
            let taken = self.run_once(now);
            self.taken += taken;
            if self.taken >= self.layout.ring / LIMIT_STEP {
                self.raise_limits(now, taken < BATCH);
            }
            if taken > 0 {
                spins = now - last_work < SPIN;
                last_work = now;
            } else if !spins || now - last_work >= SPIN {
                let retry = self.sockets.is_sending().then_some(now + MILLISECOND / 4);
                let wake =
                    self.stage.deadline().into_iter().chain(retry).fold(next_beat, Nanos::min);
                let is_idle = || handover.inbox.is_empty() && !shared.stop.load(Relaxed);
                self.control.sleep(&mut fds, wake.saturating_sub(os::now()), is_idle);
            } else if now - last_work >= YIELD {
                std::thread::yield_now();
            }
        }
    }

    /// Keeps the program steering. False if the sockets must be closed.
    fn beat(&mut self, now: Nanos) -> bool {
        if self.cut_frames.driver_is_at_fault(now) && self.layout.zero_copy {
            self.shared.driver_fault.get_or_init(|| "frames arrive cut short".into());
        }
        if self.shared.driver_fault.get().is_some() {
            return false;
        }
        // This comes first: once steering goes on, old frames cannot be told from new ones.
        self.drop_if_stale(now);
        let cannot_send = self.send_stall.is_stalled(now, self.sockets.out().progress());
        self.shared.handovers[self.index].cannot_send.store(cannot_send, Relaxed);
        // A worker that cannot send lets the heartbeat lapse, as if it hung.
        if !cannot_send {
            self.sockets.out().set_expiry(now + self.shared.max_age.load(Relaxed));
            self.raise_limits(now, false);
            self.shared.beat(self.index, now);
        }
        true
    }

    /// After a long hang, drops what waits in the rings and what the stage holds. The bridge has
    /// carried the stream meanwhile, and these frames would land in the middle of later ones.
    fn drop_if_stale(&mut self, now: Nanos) {
        if now <= self.sockets.out().expiry() {
            return;
        }
        let mut stale = DiscardingEgress::default();
        while self.sockets.receive(|frames, _| stale.0 += frames.len() as u64) > 0 {}
        let HandoverQueue { inbox, spare, .. } = &*self.shared.handovers[self.index];
        while let Some(HandedFrame { bytes, .. }) = inbox.pop() {
            stale.0 += 1;
            spare.push(bytes).ok();
        }
        self.stage.finish(now, &mut stale);
        self.stage.meters().dropped.stale += stale.0;
        self.sockets.flush();
    }

    /// Lets the program steer as many frames as the rings have room for. Once it has reached a
    /// limit, frames take the bridge until the rings are `empty`: if only some of a flow's frames
    /// went round the box, they would all arrive out of order.
    fn raise_limits(&mut self, now: Nanos, empty: bool) {
        let state = &self.shared.state;
        let overflows = |queue| state.word(Pass::RingFull.counter(queue)).load(Relaxed);
        let overflows = self.sockets.queues().map(overflows).sum();
        if overflows != self.overflows {
            if !empty {
                // This makes the main loop call again after every batch.
                self.taken = self.layout.ring;
                return;
            }
            self.overflows = overflows;
            self.stage.meters().events.resumptions += 1;
            self.stage.finish(now, self.sockets.out());
            self.sockets.flush();
        }
        self.taken = 0;
        for queue in self.sockets.queues_mut() {
            // The count is read first, so a frame that comes in between lowers the limit.
            let count = state.word(steered(queue.number())).load(SeqCst);
            state.word(steering_limit(queue.number())).store(count + queue.room() as u64, SeqCst);
        }
    }

    /// Takes a batch through the stage, and does the work that is due. Gives the size of the
    /// largest batch, so that a full one shows that more frames are waiting.
    #[inline]
    fn run_once(&mut self, now: Nanos) -> usize {
        self.sockets.out().set_open(self.shared.may_send.load(Relaxed));
        let received = self.receive(now);
        let handed = self.receive_handed_over(now, received == BATCH);
        let Self { sockets, stage, control, .. } = self;
        // Media goes first: it does not wait for the block that it has filled to be coded.
        sockets.flush();
        if received + handed > 0 {
            stage.meters().departed(os::now() - now);
        }
        control.handle_input(now, &mut **stage, sockets.out());
        stage.poll(now, sockets.out());
        sockets.flush();
        control.handle_output(&mut **stage, |meters| add_counts(sockets, meters));
        received.max(handed)
    }

    /// Takes frames from the rings. Those of this worker's flows go to the stage, and the others to
    /// their owners.
    #[inline]
    fn receive(&mut self, now: Nanos) -> usize {
        let Self { index, ingress, consumes_parity, .. } = *self;
        let Self { sockets, stage, shared, workers, cut_frames, .. } = self;
        let alone = shared.handovers.len() == 1;
        sockets.receive(|frames, out| {
            let mut batch = ArrayVec::<Descriptor, BATCH>::new();
            // A NIC or another core has written the frames, so none is in this core's cache.
            frames.iter().filter_map(|bytes| bytes.first()).for_each(prefetch);
            for (buffer, bytes) in frames.iter_mut().enumerate() {
                let frame = Frame::receive(Link::Ethernet, bytes);
                let route = stage.selection().route(&frame);
                cut_frames.note(frame.bytes.len(), route.is_some());
                if let Some(Route { key, is_parity }) = &route {
                    let owner = if alone { index } else { shared.owner(key, index) };
                    let may_shed = *is_parity && consumes_parity;
                    if may_shed && out.is_overloaded() {
                        stage.meters().dropped.shed_parity += 1;
                        continue;
                    } else if owner == index {
                        batch.push(Descriptor { frame, route, arrived: now, ingress, buffer });
                        continue;
                    } else if hand_over(&frame, route, &shared.handovers[owner]) {
                        workers.wake(owner);
                        stage.meters().events.handovers += 1;
                        continue;
                    } else if may_shed {
                        stage.meters().dropped.shed_parity += 1;
                        continue;
                    }
                    stage.meters().passed.handover_full += 1;
                } else {
                    // The program steers only UDP, so this is damaged. A cable would carry it on.
                    stage.meters().passed.unreadable += 1;
                }
                // This frame goes past the stage, but must not overtake those that came before it.
                stage.handle(&batch, out);
                batch.clear();
                out.forward(buffer);
            }
            stage.handle(&batch, out);
        })
    }

    /// Takes a batch of the frames that other workers have handed over. Most are parity, which is
    /// of no use before its media, so they wait while the rings have more and the inbox has room.
    #[inline]
    fn receive_handed_over(&mut self, now: Nanos, rings_have_more: bool) -> usize {
        let HandoverQueue { inbox, spare, .. } = &*self.shared.handovers[self.index];
        if self.shared.handovers.len() == 1
            || inbox.is_empty()
            || rings_have_more && inbox.len() <= inbox.capacity() / 2
        {
            return 0;
        }
        let frames: ArrayVec<_, BATCH> = std::iter::from_fn(|| inbox.pop()).take(BATCH).collect();
        let mut batch = ArrayVec::<Descriptor, BATCH>::new();
        for &HandedFrame { ref bytes, content, route } in &frames {
            let frame = Frame { bytes, content };
            batch.push(Descriptor { frame, route, arrived: now, ingress: self.ingress, buffer: 0 });
        }
        self.stage.handle(&batch, &mut CopyingEgress(self.sockets.out()));
        drop(batch);
        let count = frames.len();
        for HandedFrame { bytes, .. } in frames {
            spare.push(bytes).ok();
        }
        count
    }

    /// Handles the frames that are waiting, and makes the stage send all that it holds and forget
    /// its sequence numbers. Otherwise it would take frames that bypassed it for lost.
    fn restart_flows(&mut self) {
        let limit = os::now() + 2 * BEAT_INTERVAL;
        while self.run_once(os::now()) == BATCH && os::now() < limit {}
        self.stage.finish(os::now(), self.sockets.out());
        self.sockets.flush();
    }

    /// Forwards the last frames as the bridge now does, until all workers have stopped.
    fn linger(&mut self) {
        let Self { index, sockets, stage, shared, .. } = self;
        let start = os::now();
        let handover = &shared.handovers[*index];
        let mut end = start + LINGER;
        while os::now() < end.min(start + 50 * LINGER) {
            let mut count = 0;
            sockets.receive(|frames, out| {
                for (index, bytes) in frames.iter_mut().enumerate() {
                    Frame::receive(Link::Ethernet, bytes);
                    out.forward(index);
                    count += 1;
                }
            });
            while let Some(frame) = handover.inbox.pop() {
                send_copy(&frame.bytes, sockets.out());
                count += 1;
            }
            sockets.flush();
            stage.meters().passed.bypassed += count;
            let others_run = shared.handovers.iter().any(|other| other.beat.load(SeqCst) != 0);
            // A worker that was slow to see the end may have renewed the heartbeat.
            shared.beat(*index, 0);
            if count > 0 || others_run || sockets.is_sending() {
                end = os::now() + LINGER;
            }
            if count == 0 {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }
}

fn add_counts(sockets: &XskSockets, meters: &mut Meters) {
    let XskDrops { rx_overrun, tx_full, tx_refused, port_closed, shed_parity, stale } =
        sockets.dropped();
    let none = DropCounters::default();
    meters.dropped +=
        DropCounters { rx_overrun, tx_full, tx_refused, port_closed, shed_parity, stale, ..none };
    meters.events.leaked_frames = sockets.leaked();
}

/// Gives a copy of a frame to the worker that owns its flow. Gives false if that has no room.
fn hand_over(frame: &Frame, route: Option<Route>, owner: &HandoverQueue) -> bool {
    let Some(mut bytes) = owner.spare.pop() else { return false };
    frame.bytes.clone_into(&mut bytes);
    // This cannot fail, since there are no more buffers than the inbox has places.
    owner.inbox.push(HandedFrame { bytes, content: frame.content, route }).is_ok()
}
