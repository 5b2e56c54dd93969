//! One worker's AF_XDP sockets, over one UMEM, so that forwarding copies nothing.
//!
//! Each frame of the UMEM is in exactly one place: `free`, lent to a queue's fill and RX rings,
//! being handled, `pending`, or in the TX and completion rings. That is what makes it sound to
//! read or write one, and [`Sockets::leaked`] checks it.

use std::{
    num::NonZeroU32,
    os::fd::{AsRawFd, BorrowedFd},
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    libc,
    sys::socket::{MsgFlags, recv, send},
};
use xsk_rs::{
    CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem,
    config::{BindFlags, LibxdpFlags, SocketConfig, UmemConfig},
};

use super::sockets::set_option;
use crate::{
    flow::Descriptor,
    stage::{Egress, Priority},
    stats::DropCounters,
};

/// Frames taken from a queue at once.
pub const BATCH: usize = 64;

/// What the kernel keeps in front of each frame.
const HEADROOM: usize = 256;

#[derive(Debug, Clone, Copy)]
pub struct Layout {
    /// 2,048 or 4,096.
    pub frame_size: usize,
    /// Entries in each RX ring: a power of two.
    pub ring: usize,
    pub zero_copy: bool,
    pub huge_pages: bool,
    pub busy_poll: bool,
}

impl Layout {
    /// The longest frame that fits.
    pub fn max_frame(&self) -> usize {
        self.frame_size - HEADROOM
    }
}

/// The half of a socket that receives.
struct Receiver {
    rx: RxQueue,
    fill: FillQueue,
    /// Frames that the kernel has, to receive into.
    lent: usize,
}

/// The half that sends. When a box works both ways, it is another worker's than the receiver.
struct Sender {
    tx: TxQueue,
    completion: CompQueue,
    /// Frames that the kernel has, to send.
    lent: usize,
}

fn bind(umem: &Umem, port: &str, queue: usize, layout: Layout) -> Result<(Receiver, Sender)> {
    let mode = if layout.zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
    let config = SocketConfig::builder()
        .rx_queue_size((layout.ring as u32).try_into()?)
        .tx_queue_size((layout.ring as u32 / 4).try_into()?)
        .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
        .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
        .build();
    // SAFETY: libxdp is told to load no program, which is what sharing a UMEM requires.
    let (tx, rx, rest) = unsafe { Socket::new(config, umem, &port.parse()?, queue as u32) }?;
    let (fill, completion) = rest.context("the queue has a socket")?;
    let receiver = Receiver { rx, fill, lent: 0 };
    if layout.busy_poll {
        receiver.prefer_busy_polling().context("cannot turn on busy polling")?;
    }
    Ok((receiver, Sender { tx, completion, lent: 0 }))
}

impl Receiver {
    /// As the kernel's `napi.rst` has it: the driver then runs in this worker's system calls.
    fn prefer_busy_polling(&self) -> std::io::Result<()> {
        const PREFER_BUSY_POLL: i32 = 69;
        const BUSY_POLL_BUDGET: i32 = 70;
        let options =
            [(PREFER_BUSY_POLL, 1), (libc::SO_BUSY_POLL, 20), (BUSY_POLL_BUDGET, BATCH as i32)];
        options
            .into_iter()
            .try_for_each(|(option, value)| set_option(self.fd(), libc::SOL_SOCKET, option, &value))
    }

    fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the socket is open for as long as its queues exist.
        unsafe { BorrowedFd::borrow_raw(self.rx.fd().as_raw_fd()) }
    }
}

/// The out port's side, and the frames that are not in use.
pub struct Transmitter {
    umem: Umem,
    layout: Layout,
    rings: Sender,
    free: Vec<FrameDesc>,
    pending: Vec<FrameDesc>,
    /// The frame being handled, until it is forwarded.
    current: Option<FrameDesc>,
    /// The address of the frame being handled. If it is sent and completed meanwhile, it waits in
    /// `current` for the handler to return.
    borrowed: Option<usize>,
    /// While false, all frames are dropped.
    pub open: bool,
    /// While true, parity is dropped.
    pub overloaded: bool,
    /// Whether the port took nothing when it was last tried.
    stuck: bool,
    /// Whether it has taken nothing since it was waited for in vain.
    given_up: bool,
    pub dropped: DropCounters,
}

pub struct Sockets {
    queues: Vec<Receiver>,
    pub out: Transmitter,
    frames: usize,
}

impl Sockets {
    /// Binds to some queues of the in port, and to one of the out port.
    pub fn bind(from: (&str, &[usize]), to: (&str, usize), layout: Layout) -> Result<Self> {
        Ok(Self::bind_ways([from, (to.0, &[to.1])], 1, layout)?.remove(0))
    }

    /// Sockets from the first port to the second and, with two `ways`, back. Each sends on the
    /// first of the other port's queues. A queue can have only one UMEM, so they divide its frames.
    pub fn bind_ways(
        ports: [(&str, &[usize]); 2],
        ways: usize,
        layout: Layout,
    ) -> Result<Vec<Self>> {
        let shares = ports.map(|(_, queues)| layout.ring * queues.len() + layout.ring / 2);
        let config = UmemConfig::builder()
            .frame_size((layout.frame_size as u32).try_into()?)
            .fill_queue_size((layout.ring as u32).try_into()?)
            .comp_queue_size((layout.ring as u32).try_into()?)
            .build()?;
        let count =
            NonZeroU32::new(shares[..ways].iter().sum::<usize>() as u32).context("no frames")?;
        let (umem, mut free) = Umem::new(config, count, layout.huge_pages)?;
        let halves = |(port, queues): (&str, &[usize])| -> Result<(Vec<Receiver>, Vec<Sender>)> {
            queues.iter().map(|&queue| bind(&umem, port, queue, layout)).collect()
        };
        let (first, second) = (halves(ports[0])?, halves(ports[1])?);
        let each = [(first.0, second.1), (second.0, first.1)].into_iter().zip(shares).take(ways);
        let way = |((queues, mut senders), share): ((Vec<Receiver>, Vec<Sender>), usize)| {
            Self::new(
                umem.clone(),
                free.drain(..share).collect(),
                queues,
                senders.remove(0),
                layout,
            )
        };
        Ok(each.map(way).collect())
    }

    fn new(
        umem: Umem,
        free: Vec<FrameDesc>,
        queues: Vec<Receiver>,
        rings: Sender,
        layout: Layout,
    ) -> Self {
        let frames = free.len();
        let out = Transmitter {
            umem,
            layout,
            rings,
            free,
            pending: Vec::with_capacity(frames),
            current: None,
            borrowed: None,
            open: true,
            overloaded: false,
            stuck: false,
            given_up: false,
            dropped: DropCounters::default(),
        };
        let mut sockets = Self { queues, out, frames };
        sockets.refill();
        sockets
    }

    /// The receiving sockets, in the order of their queues.
    pub fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.queues.iter().map(Receiver::fd)
    }

    /// Takes up to a batch from each queue, and says how many the fullest gave. A frame that
    /// `handle` does not forward is dropped.
    #[inline]
    pub fn receive(&mut self, mut handle: impl FnMut(&mut [u8], &mut Transmitter)) -> usize {
        self.receive_for(&mut handle, |_, _| {}, |handle, bytes, out| handle(bytes, out))
    }

    /// The same, with each batch shown to `preview` first. Both work on `user`.
    #[inline]
    pub fn receive_for<T: ?Sized>(
        &mut self,
        user: &mut T,
        preview: impl Fn(&T, &mut dyn Iterator<Item = &[u8]>),
        mut handle: impl FnMut(&mut T, &mut [u8], &mut Transmitter),
    ) -> usize {
        let (out, mut most) = (&mut self.out, 0);
        let mut batch = [FrameDesc::default(); BATCH];
        out.overloaded = false;
        for queue in &mut self.queues {
            // SAFETY: the descriptors that the kernel gives back are of this UMEM.
            let count = unsafe { queue.rx.consume(&mut batch) };
            if count == 0
                && (out.layout.busy_poll || out.layout.zero_copy && queue.fill.needs_wakeup())
            {
                recv(queue.fd().as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT).ok();
            }
            (queue.lent, most) = (queue.lent - count, most.max(count));
            out.overloaded |=
                count == BATCH && queue.rx.nb_avail_exact() as usize > out.layout.ring / 4 * 3;
            if count > 1 {
                // SAFETY: the frames are ours, and nothing writes to them during the call.
                let read = |desc| unsafe { out.umem.data(desc) }.contents();
                preview(user, &mut batch[..count].iter().map(read));
            }
            for desc in &mut batch[..count] {
                (out.current, out.borrowed) = (Some(*desc), Some(desc.addr()));
                // SAFETY: the frame is ours until `borrowed` is cleared: once forwarded, the
                // kernel only reads it, and it is not reused. The UMEM outlives the slice.
                let bytes = unsafe { &mut *(out.umem.data_mut(desc).contents_mut() as *mut [u8]) };
                handle(user, bytes, out);
                out.borrowed = None;
                out.free.extend(out.current.take());
            }
        }
        most
    }

    /// Sends what is pending, and gives the queues frames to receive into.
    #[inline]
    pub fn flush(&mut self) {
        self.out.flush();
        self.refill();
    }

    fn refill(&mut self) {
        let free = &mut self.out.free;
        for queue in self.queues.iter_mut().filter(|queue| queue.lent < self.out.layout.ring) {
            let keep = free.len().saturating_sub(self.out.layout.ring - queue.lent);
            // SAFETY: free frames are of this UMEM and in no ring, and they leave the list here.
            let given = unsafe { queue.fill.produce(&free[keep..]) };
            queue.lent += given;
            free.truncate(free.len() - given);
        }
    }

    /// Whether any frame has yet to leave.
    pub fn is_sending(&self) -> bool {
        self.out.rings.lent + self.out.pending.len() > 0
    }

    pub fn dropped(&self) -> DropCounters {
        let statistics = self.queues.iter().filter_map(|queue| queue.rx.fd().xdp_statistics().ok());
        let rx_overrun = statistics.map(|s| s.rx_dropped() + s.rx_ring_full()).sum();
        DropCounters { rx_overrun, ..self.out.dropped }
    }

    /// Frames that are in no place, or in two.
    pub fn leaked(&self) -> u64 {
        let lent: usize =
            self.queues.iter().map(|queue| queue.lent).chain([self.out.rings.lent]).sum();
        self.frames.abs_diff(lent + self.out.free.len() + self.out.pending.len()) as u64
    }
}

impl Transmitter {
    /// Goes on for as long as the port takes frames: in copy mode, one call sends 32 at most.
    fn flush(&mut self) {
        while self.rings.lent + self.pending.len() > 0 {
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
            let completed = self.reclaim();
            let left = self.layout.ring / 4 - self.rings.tx.nb_free_exact() as usize;
            self.stuck = left == waiting && completed == 0;
            self.given_up &= self.stuck;
            if self.stuck || left + self.pending.len() == 0 {
                break;
            }
        }
    }

    fn reclaim(&mut self) -> usize {
        let (mut batch, before) = ([FrameDesc::default(); BATCH], self.rings.lent);
        while self.rings.lent > 0 {
            // SAFETY: the descriptors that the kernel gives back are of this UMEM.
            let count = unsafe { self.rings.completion.consume(&mut batch) };
            self.rings.lent -= count;
            for &desc in &batch[..count] {
                match self.borrowed == Some(desc.addr()) {
                    true => self.current = Some(desc),
                    false => self.free.push(desc),
                }
            }
            if count < BATCH {
                break;
            }
        }
        before - self.rings.lent
    }

    /// Whether there is room for one more frame. If not, it is counted as dropped.
    #[inline]
    fn admits(&mut self, priority: Priority) -> bool {
        let backlog = |out: &Self| out.rings.lent + out.pending.len();
        // Parity gets half the room that media does. The rest of the UMEM is the fill rings'.
        let limit =
            if priority == Priority::Parity { self.layout.ring / 4 } else { self.layout.ring / 2 }
                - 1;
        if self.pending.len() >= 2 * BATCH && !self.stuck {
            self.flush();
        }
        if backlog(self) >= limit {
            self.wait_for_room(limit, priority);
        }
        let counter = match priority {
            _ if !self.open => &mut self.dropped.port_closed,
            Priority::Parity if self.overloaded || backlog(self) >= limit => {
                &mut self.dropped.shed_parity
            }
            Priority::Media if backlog(self) >= limit => &mut self.dropped.tx_full,
            _ => return true,
        };
        *counter += 1;
        false
    }

    /// A burst of released media can outrun a NIC that is working, which is worth a short wait.
    /// A port that has taken nothing for that long is not waited for again until it moves.
    #[cold]
    fn wait_for_room(&mut self, limit: usize, priority: Priority) {
        const PATIENCE: crate::Nanos = crate::MILLISECOND;
        let start = super::now();
        while priority == Priority::Media
            && !self.given_up
            && self.rings.lent + self.pending.len() >= limit
        {
            self.flush();
            self.given_up = self.stuck && super::now() > start + PATIENCE;
        }
    }
}

impl Transmitter {
    #[inline]
    pub fn forward(&mut self) {
        if self.admits(Priority::Media) {
            self.pending.extend(self.current.take());
        }
    }
}

impl Egress for Transmitter {
    #[inline]
    fn forward(&mut self, _: &Descriptor) {
        Transmitter::forward(self);
    }

    #[inline]
    fn send(&mut self, len: usize, priority: Priority, fill: &mut dyn FnMut(&mut [u8])) {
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
