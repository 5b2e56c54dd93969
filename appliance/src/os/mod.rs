//! Bindings to Linux. Apart from the kernels, only this module has `unsafe`.
#![allow(unsafe_code)]

pub mod ethtool;
pub mod files;
pub mod firewall;
pub mod interface;
pub mod netlink;
pub mod netns;
pub mod packet;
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

/// The machine's memory in bytes, or zero if that cannot be told.
pub fn total_memory() -> usize {
    nix::sys::sysinfo::sysinfo().map_or(0, |info| info.ram_total() as usize)
}

/// The running kernel's release, such as "6.1.0-40-amd64", and its first two numbers.
pub fn kernel() -> nix::Result<(String, [u32; 2])> {
    let release = nix::sys::utsname::uname()?.release().to_string_lossy().into_owned();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    let version = [(); 2].map(|()| numbers.next().and_then(Result::ok).unwrap_or(0));
    Ok((release, version))
}
