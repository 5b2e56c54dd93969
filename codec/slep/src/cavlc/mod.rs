//! Slice data in CAVLC (clauses 7.3.4, 7.3.5 and 9.2 of ITU-T H.264).

mod block;
mod read;
mod tables;
mod vlc;
mod write;

pub(crate) use read::read;
pub(crate) use write::CavlcWriter;
