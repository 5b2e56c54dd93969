//! Drivers move frames between a stage and the world: network ports, UDP sockets, capture files
//! or a simulated network. All of them run the same stages.

pub mod capture;
pub mod sim;
pub mod udp;
pub mod worker;
pub mod xdp;
