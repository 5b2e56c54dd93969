//! `fecwire swarm`: its nodes on virtual time, its protocol and its command line.

mod command;
pub mod multiplex;
mod overlay;
mod protocol;
mod repairs;
mod rig;
mod safety;
