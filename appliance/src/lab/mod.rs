//! The laboratory: the paper's testbed, and the experiments that run on it.

pub mod demo;
pub mod network;
pub mod plot;
pub mod study;
pub mod table2;
pub mod testbed;
pub mod theory;
pub mod traffic;

use fecwire_codec::{Protection, Repair};

use crate::{
    flow::Selector,
    stage::{Impairment, Job, Settings},
};

/// The paper's testbed as stages: an encoder for `flows`, a path that impairs all UDP, a decoder.
pub fn stages(
    flows: &[Selector],
    protection: Protection,
    path: Impairment,
    repair: Repair,
) -> [Settings; 3] {
    [
        Settings::new(Job::Encode(protection), flows),
        Settings::new(Job::Impair(path), &[Selector::any()]),
        Settings::new(Job::Decode(repair), flows),
    ]
}
