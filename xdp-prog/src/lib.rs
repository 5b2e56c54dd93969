//! The XDP program as user space sees it. Internal to fecwire: any of it may change.
#![no_std]
#![doc(hidden)]

mod layout;

pub use layout::*;

/// The program in `program/`, as `xdp-prog/build` compiles it.
pub static OBJECT: &[u8] = include_bytes!("../steer.o");
