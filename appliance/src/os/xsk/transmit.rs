//! Sending, and which frames are dropped when the out port cannot keep up.

use std::os::fd::AsRawFd;

use arrayvec::ArrayVec;
use nix::{
    errno::Errno,
    sys::socket::{MsgFlags, send},
};
use xsk_rs::{FrameDesc, Umem};

use super::{
    BATCH, Layout, XskDrops,
    socket::{XskSender, wake_driver},
};
use crate::{MILLISECOND, Nanos, frame::Priority, os::now};

/// The out port's side, and the frames that are not in use.
pub struct Transmitter {
    umem: Umem,
    pub(super) layout: Layout,
    rings: XskSender,
    pub(super) free: Vec<FrameDesc>,
    pending: Vec<FrameDesc>,
    /// The frames of the batch being handled, each until it is forwarded.
    current: ArrayVec<Option<FrameDesc>, BATCH>,
    /// Their addresses. A frame that is sent and completed while the handler can still read it goes
    /// back into `current`, and waits there for the handler to return.
    borrowed: ArrayVec<usize, BATCH>,
    /// While false, all frames are dropped.
    open: bool,
    /// While true, parity is dropped.
    pub(super) overloaded: bool,
    /// After this time, whatever is given to it is too old to send, and is dropped.
    expiry: Nanos,
    /// Frames that the driver has taken out of the TX ring, and those that are still in it.
    taken: u64,
    waiting: usize,
    /// Whether the port took nothing when it was last tried.
    stuck: bool,
    /// Whether a wait for the port has timed out, and the port has taken nothing since.
    given_up: bool,
    pub(super) dropped: XskDrops,
}

impl Transmitter {
    pub(super) fn new(umem: Umem, layout: Layout, rings: XskSender, free: Vec<FrameDesc>) -> Self {
        Self {
            umem,
            layout,
            rings,
            pending: Vec::with_capacity(free.len()),
            free,
            current: ArrayVec::new(),
            borrowed: ArrayVec::new(),
            open: true,
            overloaded: false,
            expiry: Nanos::MAX,
            taken: 0,
            waiting: 0,
            stuck: false,
            given_up: false,
            dropped: XskDrops::default(),
        }
    }

    pub fn set_open(&mut self, open: bool) {
        self.open = open;
    }

    pub fn is_overloaded(&self) -> bool {
        self.overloaded
    }

    pub fn expiry(&self) -> Nanos {
        self.expiry
    }

    pub fn set_expiry(&mut self, expiry: Nanos) {
        self.expiry = expiry;
    }

    /// Lends received frames to `handle`, and afterwards frees those that it has not forwarded.
    ///
    /// # Safety
    ///
    /// The frames must be of this UMEM, and in no ring or list.
    #[inline]
    pub(super) unsafe fn handle_batch(
        &mut self,
        batch: &mut [FrameDesc],
        handle: impl FnOnce(&mut [&mut [u8]], &mut Self),
    ) {
        let mut frames = ArrayVec::<&mut [u8], BATCH>::new();
        for desc in batch {
            self.current.push(Some(*desc));
            self.borrowed.push(desc.addr());
            // SAFETY: the frame is ours until `borrowed` is cleared: once forwarded, the kernel
            // only reads it, and it is not reused. The UMEM outlives the slice.
            frames.push(unsafe { &mut *(self.umem.data_mut(desc).contents_mut() as *mut [u8]) });
        }
        handle(&mut frames, self);
        self.borrowed.clear();
        self.free.extend(self.current.drain(..).flatten());
    }

    /// Frames that have yet to leave.
    pub(super) fn backlog(&self) -> usize {
        self.rings.lent + self.pending.len()
    }

    /// How many frames the driver has taken so far, if there are more that it should take.
    pub fn progress(&self) -> Option<u64> {
        (self.open && self.waiting > 0).then_some(self.taken)
    }

    /// The clock is read last thing, because the process can be stopped at any point before.
    fn drop_if_stale(&mut self) {
        if !self.pending.is_empty() && self.expiry != Nanos::MAX && now() > self.expiry {
            self.dropped.stale += self.pending.len() as u64;
            while let Some(desc) = self.pending.pop() {
                self.release(desc);
            }
        }
    }

    /// Takes back a frame that the kernel does not have.
    fn release(&mut self, desc: FrameDesc) {
        match self.borrowed.iter().position(|&address| address == desc.addr()) {
            Some(index) => self.current[index] = Some(desc),
            None => self.free.push(desc),
        }
    }

    /// Sends pending frames for as long as the port takes them. That needs a loop, since in copy
    /// mode one system call sends at most 32.
    pub(super) fn flush(&mut self) {
        self.drop_if_stale();
        while self.backlog() > 0 {
            let tx = &mut self.rings.tx;
            let room = tx.nb_free_exact() as usize;
            // SAFETY: pending frames are of this UMEM and in no ring, and they leave the list here.
            let count = unsafe { tx.produce(&self.pending[..room.min(self.pending.len())]) };
            self.pending.drain(..count);
            self.rings.lent += count;
            let waiting = self.layout.ring / 4 - (room - count);
            if waiting > 0 && (tx.needs_wakeup() || self.layout.busy_poll) {
                // xsk-rs would hide this error, which means that the driver dropped a frame.
                let kick = send(tx.fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
                self.dropped.tx_refused += u64::from(kick == Err(Errno::EBUSY));
            }
            // With busy polling, that call runs only the queue's receiving side. Where the sending
            // side has an interrupt of its own, as on igb, the driver has still to be woken.
            if self.layout.busy_poll
                && self.layout.zero_copy
                && tx.nb_free_exact() as usize == room - count
                && waiting > 0
            {
                wake_driver(tx.fd());
            }
            let completed = self.reclaim();
            let left = self.layout.ring / 4 - self.rings.tx.nb_free_exact() as usize;
            self.taken += (self.waiting + count - left) as u64;
            self.waiting = left;
            self.stuck = left == waiting && completed == 0;
            self.given_up &= self.stuck;
            if self.stuck || left + self.pending.len() == 0 {
                break;
            }
        }
    }

    fn reclaim(&mut self) -> usize {
        let mut batch = [FrameDesc::default(); BATCH];
        let before = self.rings.lent;
        while self.rings.lent > 0 {
            // SAFETY: the descriptors that the kernel gives back are of this UMEM.
            let count = unsafe { self.rings.completion.consume(&mut batch) };
            self.rings.lent -= count;
            batch[..count].iter().for_each(|&desc| self.release(desc));
            if count < BATCH {
                break;
            }
        }
        before - self.rings.lent
    }

    /// Whether there is room for one more frame. If not, it is counted as dropped.
    #[inline]
    fn admits(&mut self, priority: Priority) -> bool {
        // Parity gets half the room that media does. The rest of the UMEM is the fill rings'.
        let limit =
            if priority == Priority::Parity { self.layout.ring / 4 } else { self.layout.ring / 2 }
                - 1;
        if self.pending.len() >= 2 * BATCH && !self.stuck {
            self.flush();
        }
        if self.backlog() >= limit {
            self.wait_for_room(limit, priority);
        }
        let counter = match priority {
            _ if !self.open => &mut self.dropped.port_closed,
            Priority::Parity if self.overloaded || self.backlog() >= limit => {
                &mut self.dropped.shed_parity
            }
            Priority::Media if self.backlog() >= limit => &mut self.dropped.tx_full,
            _ => return true,
        };
        *counter += 1;
        false
    }

    /// A burst of released media can outrun a NIC that is working, which is worth a short wait.
    /// A port that has taken nothing for that long is not waited for again until it moves.
    #[cold]
    fn wait_for_room(&mut self, limit: usize, priority: Priority) {
        const TIMEOUT: Nanos = MILLISECOND;
        let start = now();
        while priority == Priority::Media && !self.given_up && self.backlog() >= limit {
            self.flush();
            self.given_up = self.stuck && now() > start + TIMEOUT;
        }
    }

    /// Sends on the frame at `index` of the batch being handled, without a copy.
    #[inline]
    pub fn forward(&mut self, index: usize) {
        if self.admits(Priority::Media) {
            self.pending.extend(self.current[index].take());
        }
    }

    /// Sends a new frame of `len` bytes, all of which `fill` writes.
    #[inline]
    pub fn send(&mut self, len: usize, priority: Priority, fill: &mut dyn FnMut(&mut [u8])) {
        if !self.admits(priority) {
            return;
        }
        let Some(mut desc) = self.free.pop_if(|_| len <= self.layout.max_frame()) else {
            self.dropped.tx_refused += 1;
            return;
        };
        // SAFETY: a free frame is of this UMEM, and nothing else refers to it.
        let mut data = unsafe { self.umem.data_mut(&mut desc) };
        data.cursor().set_pos(len);
        if data.len() == len {
            fill(data.contents_mut());
            self.pending.push(desc);
        } else {
            self.dropped.tx_refused += 1;
            self.free.push(desc);
        }
    }
}
