//! Lets a worker sleep without missing what another thread leaves for it.
//!
//! The worker sets `asleep` and then looks for work. The other thread leaves work and then reads
//! `asleep`. Each has a fence between its two steps, so at least one sees what the other did.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    sync::atomic::{
        AtomicBool,
        Ordering::{Relaxed, SeqCst},
        fence,
    },
    time::Duration,
};

use nix::{
    poll::{PollFd, ppoll},
    sys::eventfd::{EfdFlags, EventFd},
};

use crate::Nanos;

pub struct Wakeup {
    asleep: AtomicBool,
    /// Set when something has been left in the worker's mailbox.
    notified: AtomicBool,
    event: EventFd,
}

impl Wakeup {
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self { asleep: false.into(), notified: false.into(), event })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }

    /// Makes sure that the worker is awake. This costs a system call only if it was asleep.
    pub fn wake(&self) {
        fence(SeqCst);
        if self.asleep.load(Relaxed) && self.asleep.swap(false, SeqCst) {
            self.event.write(1).ok();
        }
    }

    /// Wakes the worker, and tells it to look in its mailbox.
    pub fn notify(&self) {
        self.notified.store(true, SeqCst);
        self.wake();
    }

    /// Whether the worker has been notified since the last call.
    #[inline]
    pub fn take_notification(&self) -> bool {
        self.notified.load(Relaxed) && self.notified.swap(false, SeqCst)
    }

    /// Sleeps until one of `fds` is readable, unless the worker has been notified or `is_idle`
    /// finds work. Says whether it slept. The last of `fds` must be [`Self::fd`].
    pub fn sleep(
        &self,
        fds: &mut [PollFd],
        duration: Nanos,
        is_idle: impl FnOnce() -> bool,
    ) -> bool {
        self.asleep.store(true, Relaxed);
        fence(SeqCst);
        let sleeps = !self.notified.load(Relaxed) && is_idle();
        if sleeps {
            ppoll(fds, Some(Duration::from_nanos(duration).into()), None).ok();
        }
        self.asleep.store(false, Relaxed);
        if sleeps && fds.last().and_then(PollFd::any) == Some(true) {
            self.event.read().ok();
        }
        sleeps
    }
}
