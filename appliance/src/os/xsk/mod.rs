//! One worker's AF_XDP sockets, over one UMEM, so that forwarding copies nothing.
//!
//! Each frame of the UMEM is in exactly one place: `free`, lent to a queue's fill and RX rings,
//! being handled, `pending`, or in the TX and completion rings. That is what makes it sound to
//! read or write one, and [`XskSockets::leaked`] checks it.

mod layout;
mod socket;
mod transmit;

use std::os::fd::{AsRawFd, BorrowedFd};

use anyhow::{Context, Result};
pub use layout::Layout;
use nix::sys::socket::{MsgFlags, recv};
use socket::XskSender;
pub use socket::{XskReceiver, is_bound};
pub use transmit::Transmitter;
use xsk_rs::{FrameDesc, Umem};

use super::ethtool;

/// Frames taken from a queue at once.
pub const BATCH: usize = 64;

/// Frames that the sockets have dropped. The box's counters of the same names say why.
#[derive(Debug, Clone, Copy, Default)]
pub struct XskDrops {
    pub rx_overrun: u64,
    pub tx_full: u64,
    pub tx_refused: u64,
    pub port_closed: u64,
    pub shed_parity: u64,
    pub stale: u64,
}

pub struct XskSockets {
    queues: Vec<XskReceiver>,
    out: Transmitter,
    frames: usize,
}

/// The sockets on one port's queues, with the frames that they have not been lent.
struct BoundPort {
    receivers: Vec<XskReceiver>,
    senders: Vec<XskSender>,
    free: Vec<FrameDesc>,
}

/// How many frames one port's queues get.
struct FrameShare {
    reserve: usize,
    per_queue: usize,
    total: usize,
}

impl FrameShare {
    /// In zero-copy, a port that only sends still receives its other traffic into the UMEM.
    fn new((port, queues): (&str, &[usize]), steers: bool, layout: Layout) -> Self {
        let reserve = layout.reserve(ethtool::receive_ring(port).unwrap_or(layout.ring));
        let (per_queue, for_sending) = match (steers, layout.zero_copy) {
            (true, _) => (layout.ring, layout.ring / 2),
            (false, true) => (reserve, 0),
            (false, false) => (0, 0),
        };
        Self { reserve, per_queue, total: per_queue * queues.len() + for_sending }
    }

    /// In zero-copy, a bound queue receives nothing until it has frames, so each gets them at once.
    fn bind(
        &self,
        (port, queues): (&str, &[usize]),
        umem: &Umem,
        free: Vec<FrameDesc>,
        layout: Layout,
    ) -> Result<BoundPort> {
        let mut bound = BoundPort { receivers: Vec::new(), senders: Vec::new(), free };
        for &queue in queues {
            let (mut receiver, sender) = socket::bind(umem, port, queue, layout)?;
            receiver.reserve = self.reserve;
            receiver.lend(&mut bound.free, self.per_queue);
            socket::wake_driver(receiver.rx.fd());
            if layout.busy_poll {
                receiver.prefer_busy_polling().context("cannot turn on busy polling")?;
            }
            bound.receivers.push(receiver);
            bound.senders.push(sender);
        }
        Ok(bound)
    }
}

impl XskSockets {
    /// Binds to some queues of the in port, and to one of the out port.
    pub fn bind(from: (&str, &[usize]), to: (&str, usize), layout: Layout) -> Result<Self> {
        Ok(Self::bind_directions([from, (to.0, &[to.1])], 1, layout)?.remove(0))
    }

    /// Sockets from the first port to the second and, with two `ways`, back. Each sends on the
    /// first of the other port's queues. A queue can have only one UMEM, so they divide its frames.
    pub fn bind_directions(
        ports: [(&str, &[usize]); 2],
        directions: usize,
        layout: Layout,
    ) -> Result<Vec<Self>> {
        let shares = [
            FrameShare::new(ports[0], true, layout),
            FrameShare::new(ports[1], directions == 2, layout),
        ];
        let (umem, mut free) = socket::new_umem(layout, shares[0].total + shares[1].total)?;
        let mut bind = |side: usize| {
            let frames = free.drain(..shares[side].total).collect();
            shares[side].bind(ports[side], &umem, frames, layout)
        };
        let mut first = bind(0)?;
        let mut second = bind(1)?;
        let senders = [second.senders.remove(0), first.senders.remove(0)];
        let direction =
            |(BoundPort { receivers, free, .. }, sender): (BoundPort, XskSender)| Self {
                frames: free.len() + receivers.iter().map(|queue| queue.lent).sum::<usize>(),
                queues: receivers,
                out: Transmitter::new(umem.clone(), layout, sender, free),
            };
        Ok([first, second].into_iter().zip(senders).take(directions).map(direction).collect())
    }

    /// The numbers of the queues that it receives from.
    pub fn queues(&self) -> impl Iterator<Item = usize> {
        self.queues.iter().map(|receiver| receiver.queue)
    }

    pub fn queues_mut(&mut self) -> &mut [XskReceiver] {
        &mut self.queues
    }

    /// The receiving sockets, in the order of their queues.
    pub fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.queues.iter().map(XskReceiver::fd)
    }

    #[inline]
    pub fn out(&mut self) -> &mut Transmitter {
        &mut self.out
    }

    /// Gives `handle` a batch of frames from each queue that has some, and says how many the
    /// fullest gave. A frame that `handle` does not forward is dropped.
    #[inline]
    pub fn receive(&mut self, mut handle: impl FnMut(&mut [&mut [u8]], &mut Transmitter)) -> usize {
        let out = &mut self.out;
        let mut most = 0;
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
            queue.lent -= count;
            most = most.max(count);
            out.overloaded |= count == BATCH
                && queue.rx.nb_avail_exact() as usize > (out.layout.ring - queue.reserve) / 4 * 3;
            if count > 0 {
                // SAFETY: the frames have just left the RX ring of a socket on this UMEM.
                unsafe { out.handle_batch(&mut batch[..count], &mut handle) };
            }
        }
        most
    }

    /// Sends what is pending, and gives the queues frames to receive into.
    #[inline]
    pub fn flush(&mut self) {
        self.out.flush();
        for queue in &mut self.queues {
            queue.lend(&mut self.out.free, self.out.layout.ring);
        }
    }

    /// Whether any frame has yet to leave.
    pub fn is_sending(&self) -> bool {
        self.out.backlog() > 0
    }

    pub fn dropped(&self) -> XskDrops {
        let statistics = self.queues.iter().filter_map(|queue| queue.rx.fd().xdp_statistics().ok());
        let rx_overrun = statistics.map(|s| s.rx_dropped() + s.rx_ring_full()).sum();
        XskDrops { rx_overrun, ..self.out.dropped }
    }

    /// Frames that are in no place, or in two.
    pub fn leaked(&self) -> u64 {
        let lent: usize = self.queues.iter().map(|queue| queue.lent).sum();
        self.frames.abs_diff(lent + self.out.free.len() + self.out.backlog()) as u64
    }
}
