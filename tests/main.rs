//! The end-to-end tests: one family of scenarios in each file, and one binary for all.
#![allow(clippy::single_range_in_vec_init)]

mod support;

mod allocation;
mod captures;
mod command_line;
mod config;
mod drivers;
mod ffmpeg_udp;
mod formats;
mod frame_shapes;
mod impair;
mod inspect;
mod lab;
mod layers;
mod limits;
mod live_bridge;
mod live_config;
mod live_faults;
mod live_joins;
mod live_peers;
mod live_repair;
mod live_restart;
mod live_swarm;
mod lossless;
mod manual;
mod mixed;
mod nacks;
mod operator_rs;
mod overload;
mod package;
mod paths;
mod peer_protocol;
mod peers;
mod plain_ts;
mod plan;
mod relay;
mod requests;
mod rtp_senders;
mod slep;
mod st2022;
mod structure;
mod swarm;
mod transport;
mod watching;
