//! A worker: one pinned thread that takes frames from its queues through a stage to the out port.

use std::{
    os::fd::{AsFd, OwnedFd},
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

use core_affinity::CoreId;
use nix::{
    poll::{PollFd, PollFlags},
    sys::prctl,
};

use super::shared::{Mailbox, Shared};
use crate::{
    MICROSECOND, MILLISECOND, Nanos,
    driver::worker::{WorkerControl, WorkerSet},
    flow::{Descriptor, Port, Route},
    frame::{Frame, Link},
    os::{
        self,
        xsk::{BATCH, Sockets, Transmitter},
    },
    stage::{Egress, Priority, Stage},
    stats::{Meters, Snapshot},
};

const BEAT_INTERVAL: Nanos = 20 * MILLISECOND;

/// While frames come closer together than this, a worker spins: waking up would delay each.
const SPIN: Nanos = 150 * MICROSECOND;

/// After spinning for this long it offers its core to others, in case it has to share one.
const YIELD: Nanos = 20 * MICROSECOND;

/// How long frames that were steered before the end may take to arrive.
const LINGER: Nanos = 20 * MILLISECOND;

pub struct Worker {
    pub index: usize,
    pub core: usize,
    pub sockets: Sockets,
    /// Copies of the receiving sockets' descriptors and then the clerk's, to sleep on.
    pub wakers: Vec<OwnedFd>,
    pub stage: Box<dyn Stage>,
    pub control: WorkerControl,
    pub workers: Arc<WorkerSet>,
    /// Whether parity that comes in is dropped under overload: it is, where it would end anyway.
    pub consumes_parity: bool,
    pub shared: Arc<Shared>,
}

/// The output for a frame that was handed over: it is not in this worker's UMEM.
struct Copying<'a>(&'a [u8], &'a mut Transmitter);

impl Egress for Copying<'_> {
    fn forward(&mut self, _: &Descriptor) {
        self.1.send(self.0.len(), Priority::Media, &mut |frame| frame.copy_from_slice(self.0));
    }

    fn send(&mut self, len: usize, priority: Priority, fill: &mut dyn FnMut(&mut [u8])) {
        self.1.send(len, priority, fill);
    }
}

/// Makes the box a wire, at once, when a worker ends for any reason.
struct EndOfBeats<'a>(&'a Shared, usize);

impl Drop for EndOfBeats<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, SeqCst);
        self.0.beat(self.1, 0);
    }
}

impl Worker {
    pub fn run(mut self) -> Snapshot {
        core_affinity::set_for_current(CoreId { id: self.core });
        prctl::set_timerslack(MICROSECOND as _).ok();
        let shared = self.shared.clone();
        let end = EndOfBeats(&shared, self.index);
        self.serve(&shared);
        // What is held leaves before the bridge takes over, so that it is not overtaken.
        self.start_afresh();
        drop(end);
        self.linger();
        let mut snapshot = self.stage.snapshot();
        add_counts(&self.sockets, &mut snapshot.meters);
        debug_assert_eq!(snapshot.meters.events.leaked_frames, 0);
        snapshot
    }

    fn serve(&mut self, shared: &Shared) {
        let (mailbox, wakers) = (&shared.mailboxes[self.index], std::mem::take(&mut self.wakers));
        let mut fds: Vec<PollFd> =
            wakers.iter().map(|fd| PollFd::new(fd.as_fd(), PollFlags::POLLIN)).collect();
        // Until now, frames have gone round the box.
        self.stage.finish(os::now(), &mut self.sockets.out);
        let (mut next_beat, mut lapses, mut last_work, mut spins) = (0, 0, 0, false);
        while !shared.stop.load(Relaxed) {
            let now = os::now();
            if now >= next_beat {
                shared.beat(self.index, now);
                next_beat = now + BEAT_INTERVAL;
            }

            if std::mem::replace(&mut lapses, shared.lapses.load(Relaxed)) != lapses {
                self.stage.meters().events.resumptions += 1;
                self.start_afresh();
                continue;
            }
            if self.turn(now) > 0 {
                (spins, last_work) = (now - last_work < SPIN, now);
            } else if !spins || now - last_work >= SPIN {
                let retry = self.sockets.is_sending().then_some(now + MILLISECOND / 4);
                let wake =
                    self.stage.deadline().into_iter().chain(retry).fold(next_beat, Nanos::min);
                let is_idle = || mailbox.inbox.is_empty() && !shared.stop.load(Relaxed);
                self.control.sleep(&mut fds, wake.saturating_sub(os::now()), is_idle);
            } else if now - last_work >= YIELD {
                std::thread::yield_now();
            }
        }
    }

    /// Takes a batch through the stage, and does what is due. Gives a measure of the frames taken.
    #[inline]
    fn turn(&mut self, now: Nanos) -> usize {
        let Self { index, sockets, stage, shared, control, workers, consumes_parity, .. } = self;
        let alone = shared.mailboxes.len() == 1;
        sockets.out.open = shared.may_send.load(Relaxed);
        let received = sockets.receive(|bytes, out| {
            let frame = Frame::receive(Link::Ethernet, bytes);
            let route = stage.selection().route(&frame);
            let batch = [Descriptor { frame, route, arrived: now, ingress: Port::In, buffer: 0 }];
            let Some(Route { key, is_parity }) = route.filter(|_| !alone || out.overloaded) else {
                return stage.handle(&batch, out);
            };
            let (owner, may_shed) = (shared.owner(&key, *index), is_parity && *consumes_parity);
            if may_shed && out.overloaded {
                out.dropped.shed_parity += 1;
            } else if owner == *index {
                stage.handle(&batch, out);
            } else if hand_over(frame.bytes, &shared.mailboxes[owner]) {
                workers.wake(owner);
                stage.meters().events.handovers += 1;
            } else if may_shed {
                out.dropped.shed_parity += 1;
            } else {
                stage.meters().passed.handover_full += 1;
                out.forward();
            }
        });
        // The inbox is mostly parity, which is no use before the media that waits in the rings.
        let Mailbox { inbox, spare, .. } = &*shared.mailboxes[*index];
        let mut handed = 0;
        if !alone && (received < BATCH || inbox.len() > inbox.capacity() / 2) {
            for bytes in std::iter::from_fn(|| inbox.pop()).take(BATCH) {
                let frame = Frame::parse(Link::Ethernet, &bytes);
                let route = stage.selection().route(&frame);
                let batch =
                    [Descriptor { frame, route, arrived: now, ingress: Port::In, buffer: 0 }];
                stage.handle(&batch, &mut Copying(&bytes, &mut sockets.out));
                spare.push(bytes).ok();
                handed += 1;
            }
        }
        // Media goes first: it does not wait for the block that it has filled to be coded.
        sockets.flush();
        if received + handed > 0 {
            stage.meters().departed(os::now() - now);
        }
        control.handle_input(now, &mut **stage, &mut sockets.out);
        stage.poll(now, &mut sockets.out);
        sockets.flush();
        control.handle_output(&mut **stage, |meters| add_counts(sockets, meters));
        received.max(handed)
    }

    /// Takes in what is waiting and lets everything go. After frames have gone round the box, a
    /// stage that carried on would take them for lost.
    fn start_afresh(&mut self) {
        let limit = os::now() + 2 * BEAT_INTERVAL;
        while self.turn(os::now()) == BATCH && os::now() < limit {}
        self.stage.finish(os::now(), &mut self.sockets.out);
        self.sockets.flush();
    }

    /// Forwards the last frames as the bridge now does, until all workers have stopped.
    fn linger(&mut self) {
        let Self { index, sockets, stage, shared, .. } = self;
        let (start, mailbox) = (os::now(), &shared.mailboxes[*index]);
        let mut end = start + LINGER;
        while os::now() < end.min(start + 50 * LINGER) {
            let mut count = 0;
            sockets.receive(|bytes, out| {
                Frame::receive(Link::Ethernet, bytes);
                out.forward();
                count += 1;
            });
            while let Some(bytes) = mailbox.inbox.pop() {
                sockets
                    .out
                    .send(bytes.len(), Priority::Media, &mut |to| to.copy_from_slice(&bytes));
                count += 1;
            }
            sockets.flush();
            stage.meters().passed.bypassed += count;
            let others_run = shared.mailboxes.iter().any(|other| other.beat.load(SeqCst) != 0);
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

fn add_counts(sockets: &Sockets, meters: &mut Meters) {
    meters.dropped += sockets.dropped();
    meters.events.leaked_frames = sockets.leaked();
}

/// False if the owner has no room.
fn hand_over(frame: &[u8], owner: &Mailbox) -> bool {
    let Some(mut copy) = owner.spare.pop() else { return false };
    frame.clone_into(&mut copy);
    // There are no more buffers than the inbox has places.
    owner.inbox.push(copy).ok();

    true
}
