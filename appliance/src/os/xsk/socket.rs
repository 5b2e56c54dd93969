//! One AF_XDP socket, on one queue of one port.

use std::{
    num::NonZeroU32,
    os::fd::{AsRawFd, BorrowedFd},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    libc,
    poll::{PollFd, PollFlags, poll},
};
use xsk_rs::{
    CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem,
    config::{BindFlags, LibxdpFlags, SocketConfig, UmemConfig},
    socket::Fd,
};

use super::{BATCH, Layout};
use crate::{
    SECOND,
    os::{errno, now, sockets::set_option},
};

/// The half of a socket that receives.
pub struct XskReceiver {
    pub(super) rx: RxQueue,
    pub(super) fill: FillQueue,
    pub(super) queue: usize,
    /// Frames that the kernel has, to receive into.
    pub(super) lent: usize,
    /// How many of those must stay with it. See [`Layout::reserve`].
    pub(super) reserve: usize,
}

/// The half of a socket that sends. When a box works in both directions, the two halves belong to
/// different workers.
pub(super) struct XskSender {
    pub tx: TxQueue,
    pub completion: CompQueue,
    /// Frames that the kernel has, to send.
    pub lent: usize,
}

pub(super) fn new_umem(layout: Layout, frames: usize) -> Result<(Umem, Vec<FrameDesc>)> {
    let config = UmemConfig::builder()
        .frame_size((layout.frame_size as u32).try_into()?)
        .fill_queue_size((layout.ring as u32).try_into()?)
        .comp_queue_size((layout.ring as u32).try_into()?)
        .build()?;
    // Huge pages are mapped and unmapped whole.
    let unit = if layout.huge_pages { (2 << 20) / layout.frame_size } else { 1 };
    let count = NonZeroU32::new(frames.next_multiple_of(unit) as u32).context("no frames")?;
    Ok(Umem::new(config, count, layout.huge_pages)?)
}

fn bind_once(
    umem: &Umem,
    port: &str,
    queue: usize,
    layout: Layout,
) -> Result<(XskReceiver, XskSender)> {
    let mode = if layout.zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
    let config = SocketConfig::builder()
        .rx_queue_size((layout.ring as u32).try_into()?)
        .tx_queue_size((layout.ring as u32 / 4).try_into()?)
        .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
        .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
        .build();
    // SAFETY: libxdp is told to load no program, which is what sharing a UMEM requires.
    let socket = unsafe { Socket::new(config, umem, &port.parse()?, queue as u32) };
    // The crate's own message only says that there was an error. Its cause says which.
    let (tx, rx, rest) = socket.map_err(|error| {
        let error = anyhow::Error::from(error);
        errno(&error).map_or(error, |errno| std::io::Error::from(errno).into())
    })?;
    let (fill, completion) = rest.context("the queue has a socket")?;
    Ok((
        XskReceiver { rx, fill, queue, lent: 0, reserve: 0 },
        XskSender { tx, completion, lent: 0 },
    ))
}

/// The kernel frees a queue some time after its last socket has closed, so this waits for it.
pub(super) fn bind(
    umem: &Umem,
    port: &str,
    queue: usize,
    layout: Layout,
) -> Result<(XskReceiver, XskSender)> {
    let deadline = now() + 3 * SECOND;
    loop {
        match bind_once(umem, port, queue, layout) {
            Err(error) if errno(&error) == Some(Errno::EBUSY) && now() < deadline => {
                thread::sleep(Duration::from_millis(5));
            }
            result => {
                return result.with_context(|| format!("cannot bind to queue {queue} of {port}"));
            }
        }
    }
}

/// Whether a port's first queue has a socket. Asking in copy mode does not disturb the driver.
pub fn is_bound(port: &str) -> Result<bool> {
    let layout =
        Layout { frame_size: 2048, ring: 4, zero_copy: false, huge_pages: false, busy_poll: false };
    match bind_once(&new_umem(layout, 4)?.0, port, 0, layout) {
        Err(error) if errno(&error) == Some(Errno::EBUSY) => Ok(true),
        result => result.map(|_| false),
    }
}

/// Has the driver look at the socket's rings. One that found its fill ring empty does not look
/// again by itself. Unlike `send` and `recv`, this wakes it even where busy polling is preferred.
pub(super) fn wake_driver(socket: &Fd) {
    // SAFETY: the socket is open for as long as it is borrowed.
    let socket = unsafe { BorrowedFd::borrow_raw(socket.as_raw_fd()) };
    poll(&mut [PollFd::new(socket, PollFlags::POLLIN)], 0u16).ok();
}

impl XskReceiver {
    /// Its queue's number.
    pub fn number(&self) -> usize {
        self.queue
    }

    /// How many more frames may be steered to it, if none is taken out of its RX ring.
    pub fn room(&mut self) -> usize {
        self.lent.saturating_sub(self.rx.nb_avail_exact() as usize + self.reserve)
    }

    /// Lends frames from `free` until the kernel has `target` of them, or none is left.
    #[inline]
    pub(super) fn lend(&mut self, free: &mut Vec<FrameDesc>, target: usize) {
        if self.lent < target {
            let keep = free.len().saturating_sub(target - self.lent);
            // SAFETY: free frames are of this UMEM and in no ring, and they leave the list here.
            let given = unsafe { self.fill.produce(&free[keep..]) };
            self.lent += given;
            free.truncate(free.len() - given);
        }
    }

    /// As the kernel's `napi.rst` has it: the driver then runs in this worker's system calls.
    pub(super) fn prefer_busy_polling(&self) -> std::io::Result<()> {
        const PREFER_BUSY_POLL: i32 = 69;
        const BUSY_POLL_BUDGET: i32 = 70;
        let options =
            [(PREFER_BUSY_POLL, 1), (libc::SO_BUSY_POLL, 20), (BUSY_POLL_BUDGET, BATCH as i32)];
        options
            .into_iter()
            .try_for_each(|(option, value)| set_option(self.fd(), libc::SOL_SOCKET, option, &value))
    }

    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the socket is open for as long as its queues exist.
        unsafe { BorrowedFd::borrow_raw(self.rx.fd().as_raw_fd()) }
    }
}
