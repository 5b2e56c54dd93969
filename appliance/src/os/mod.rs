//! Bindings to Linux. Apart from the kernels, only this module has `unsafe`.
#![allow(unsafe_code)]

pub mod ethtool;
pub mod files;
pub mod netlink;
pub mod netns;
pub mod privileges;
pub mod sockets;
pub mod xdp;
pub mod xsk;

use std::io;

use nix::{
    errno::Errno,
    time::{ClockId, clock_gettime},
};

use crate::{Nanos, SECOND};

/// The monotonic clock, which the XDP program reads too.
#[inline]
pub fn now() -> Nanos {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    time.tv_sec() as Nanos * SECOND + time.tv_nsec() as Nanos
}

/// The system call's error behind a failure, if there is one.
pub fn errno(error: &anyhow::Error) -> Option<Errno> {
    error.chain().find_map(|cause| match cause.downcast_ref::<io::Error>() {
        Some(cause) => cause.raw_os_error().map(Errno::from_raw),
        None => cause.downcast_ref::<Errno>().copied(),
    })
}
