//! The end-to-end tests: one family of scenarios in each file, and one binary for all.
#![allow(clippy::single_range_in_vec_init)]

mod support;

mod allocation;
mod captures;
mod command_line;
mod formats;
mod frame_shapes;
mod impair;
mod lab;
mod limits;
mod live_faults;
mod live_repair;
mod mixed;
mod paths;
mod plain_ts;
mod rtp_senders;
