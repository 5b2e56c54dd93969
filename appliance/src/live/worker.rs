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

use core_affinity::CoreId;
use fecwire_xdp::{Pass, steered, steering_limit};
use nix::{
    poll::{PollFd, PollFlags},
    sys::prctl,
};

use super::{
    driver_checks::{CutFrames, SendStall},
    shared::{Mailbox, Shared},
};
use crate::{
    MICROSECOND, MILLISECOND, Nanos,
    frame::{Frame, Link},
    host::{Clerk, Crew},
    os::{
        self,
        xsk::{BATCH, Layout, Sockets, Transmitter},
    },
    report::{Meters, Snapshot},
    stage::{Output, Priority, Stage},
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
pub struct Assignment {
    pub index: usize,
    pub core: usize,
    pub sockets: Sockets,
    pub layout: Layout,
    pub stage: Box<dyn Stage>,
    pub clerk: Clerk,
    pub crew: Arc<Crew>,
    /// Whether parity that comes in is dropped under overload: it is, where it would end anyway.
    pub consumes_parity: bool,
    pub shared: Arc<Shared>,
}

struct Worker {
    index: usize,
    sockets: Sockets,
    layout: Layout,
    stage: Box<dyn Stage>,
    clerk: Clerk,
    crew: Arc<Crew>,
    consumes_parity: bool,
    shared: Arc<Shared>,
    cut_frames: CutFrames,
    send_stall: SendStall,
    /// Frames that have been taken since the program's limits were last raised.
    taken: usize,
    /// Frames that had found this worker's rings full by then.
    overflows: u64,
}

/// Counts what a stage sends, and sends none of it.
#[derive(Default)]
struct Discarding(u64);

impl Output for Discarding {
    fn forward(&mut self) {
        self.0 += 1;
    }

    fn send(&mut self, _: usize, _: Priority, _: &mut dyn FnMut(&mut [u8])) {
        self.0 += 1;
    }
}

/// The output for a frame that was handed over: it is not in this worker's UMEM.
struct Copying<'a>(&'a [u8], &'a mut Transmitter);

impl Output for Copying<'_> {
    fn forward(&mut self) {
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

impl Assignment {
    /// Gives the work of the worker's thread.
    pub fn prepare(self) -> io::Result<impl FnOnce() -> Snapshot> {
        let Self { index, core, sockets, layout, stage, clerk, crew, consumes_parity, shared } =
            self;
        // Copies of the descriptors, because the worker sleeps on them while it holds their owners.
        let mut wakers: Vec<OwnedFd> =
            sockets.fds().map(|fd| fd.try_clone_to_owned()).collect::<io::Result<_>>()?;
        wakers.extend(clerk.wakers()?);
        let worker = Worker {
            index,
            sockets,
            layout,
            stage,
            clerk,
            crew,
            consumes_parity,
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

impl Worker {
    fn run(mut self, mut wakers: Vec<OwnedFd>) -> Snapshot {
        let shared = self.shared.clone();
        let _end = EndOfBeats(&shared, self.index);
        self.serve(&shared, &wakers);
        // What is held leaves before the bridge takes over, so that it is not overtaken.
        self.drop_if_stale(os::now());
        self.sockets.out.expiry = Nanos::MAX;
        self.start_afresh();
        shared.beat(self.index, 0);
        self.linger();
        let Self { sockets, mut stage, mut clerk, .. } = self;
        add_counts(&sockets, stage.meters());
        debug_assert_eq!(stage.meters().events.leaked_frames, 0);
        wakers.drain(..sockets.queues().count());
        drop(sockets);
        // After a driver's fault the box is a wire, but it still answers for its status.
        while !shared.stop.load(SeqCst) {
            clerk.attend(os::now(), &mut *stage, &mut Discarding::default());
            clerk.conclude(&mut *stage, |_| {});
            clerk.sleep(&mut readable(&wakers), BEAT_INTERVAL, || !shared.stop.load(SeqCst));
        }
        stage.snapshot()
    }

    fn serve(&mut self, shared: &Shared, wakers: &[OwnedFd]) {
        let mailbox = &shared.mailboxes[self.index];
        let mut fds = readable(wakers);
        // Until now, frames have gone round the box.
        self.stage.finish(os::now(), &mut self.sockets.out);
        let (mut next_beat, mut lapses, mut last_work, mut spins) = (0, 0, 0, false);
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
                self.start_afresh();
                continue;
            }
            let taken = self.turn(now);
            self.taken += taken;
            if self.taken >= self.layout.ring / LIMIT_STEP {
                self.raise_limits(now, taken < BATCH);
            }
            if taken > 0 {
                (spins, last_work) = (now - last_work < SPIN, now);
            } else if !spins || now - last_work >= SPIN {
                let retry = self.sockets.is_sending().then_some(now + MILLISECOND / 4);
                let wake =
                    self.stage.deadline().into_iter().chain(retry).fold(next_beat, Nanos::min);
                let is_idle = || mailbox.inbox.is_empty() && !shared.stop.load(Relaxed);
                self.clerk.sleep(&mut fds, wake.saturating_sub(os::now()), is_idle);
            } else if now - last_work >= YIELD {
                std::thread::yield_now();
            }
        }
    }

    /// Keeps the program steering. False if the sockets must be closed.
    fn beat(&mut self, now: Nanos) -> bool {
        if self.cut_frames.blames_driver(now) && self.layout.zero_copy {
            self.shared.driver_fault.get_or_init(|| "frames arrive cut short".into());
        }
        if self.shared.driver_fault.get().is_some() {
            return false;
        }
        // This comes first: once steering goes on, old frames cannot be told from new ones.
        self.drop_if_stale(now);
        let cannot_send = self.send_stall.is_stalled(now, self.sockets.out.progress());
        self.shared.mailboxes[self.index].cannot_send.store(cannot_send, Relaxed);
        // A worker that cannot send lets the heartbeat lapse, as if it hung.
        if !cannot_send {
            self.sockets.out.expiry = now + self.shared.max_age.load(Relaxed);
            self.raise_limits(now, false);
            self.shared.beat(self.index, now);
        }
        true
    }

    /// After a long hang, drops what waits in the rings and what the stage holds. The bridge has
    /// carried the stream meanwhile, and these frames would land in the middle of later ones.
    fn drop_if_stale(&mut self, now: Nanos) {
        if now <= self.sockets.out.expiry {
            return;
        }
        let mut stale = Discarding::default();
        while self.sockets.receive(|_, _| stale.forward()) > 0 {}
        let Mailbox { inbox, spare, .. } = &*self.shared.mailboxes[self.index];
        while let Some(bytes) = inbox.pop() {
            stale.forward();
            spare.push(bytes).ok();
        }
        self.stage.finish(now, &mut stale);
        self.sockets.out.dropped.stale += stale.0;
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
                // So that each turn asks again.
                self.taken = self.layout.ring;
                return;
            }
            self.overflows = overflows;
            self.stage.meters().events.resumptions += 1;
            self.stage.finish(now, &mut self.sockets.out);
            self.sockets.flush();
        }
        self.taken = 0;
        for queue in self.sockets.queues_mut() {
            // The count is read first, so a frame that comes in between lowers the limit.
            let count = state.word(steered(queue.number())).load(SeqCst);
            state.word(steering_limit(queue.number())).store(count + queue.room() as u64, SeqCst);
        }
    }

    /// Takes a batch through the stage, and does what is due. Gives a measure of the frames taken.
    #[inline]
    fn turn(&mut self, now: Nanos) -> usize {
        let Self {
            index, sockets, stage, shared, clerk, crew, consumes_parity, cut_frames, ..
        } = self;
        let alone = shared.mailboxes.len() == 1;
        sockets.out.open = shared.may_send.load(Relaxed);
        let received = sockets.receive_for(&mut **stage, Stage::anticipate, |stage, bytes, out| {
            let frame = Frame::receive(Link::Ethernet, bytes);
            let datagram = frame.datagram();
            cut_frames.note(frame.bytes.len(), datagram.is_some());
            // The program steers only UDP, so anything else is damaged. A cable would carry it on.
            let Some(datagram) = datagram else {
                stage.meters().passed.unreadable += 1;
                return out.forward();
            };
            if alone && !out.overloaded {
                return stage.handle(now, &frame, out);
            }
            let (key, is_parity) = clerk.selection.route(&datagram);
            let (owner, may_shed) = (shared.owner(&key, *index), is_parity && *consumes_parity);
            if may_shed && out.overloaded {
                out.dropped.shed_parity += 1;
            } else if owner == *index {
                stage.handle(now, &frame, out);
            } else if hand_over(frame.bytes, &shared.mailboxes[owner]) {
                crew.desks[owner].ring();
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
                stage.handle(now, &frame, &mut Copying(&bytes, &mut sockets.out));
                spare.push(bytes).ok();
                handed += 1;
            }
        }
        // Media goes first: it does not wait for the block that it has filled to be coded.
        sockets.flush();
        if received + handed > 0 {
            stage.meters().departed(os::now() - now);
        }
        clerk.attend(now, &mut **stage, &mut sockets.out);
        stage.poll(now, &mut sockets.out);
        sockets.flush();
        clerk.conclude(&mut **stage, |meters| add_counts(sockets, meters));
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
                Copying(&bytes, &mut sockets.out).forward();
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
