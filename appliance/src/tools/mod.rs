//! The commands that do not run a box. Nothing that a box runs depends on them.

pub mod detach;
pub mod doctor;
pub mod inspect;
pub mod lab;
pub mod plan;
pub mod status;
