//! The laboratory: the paper's testbed, and the experiments that run on it.

pub mod broadcast;
pub mod demo;
pub mod h264;
pub mod plot;
pub mod study;
pub mod table2;
pub mod testbed;
pub mod traffic;

use fecwire_codec::{Protection, Repair};

use crate::{
    flow::{FlowSelector, Impairment, Job},
    stage::StageConfig,
};

/// The paper's testbed as stages: an encoder for `flows`, a path that impairs all UDP, a decoder.
pub fn stages(
    flows: &[FlowSelector],
    protection: Protection,
    path: Impairment,
    repair: Repair,
) -> [StageConfig; 3] {
    [
        StageConfig::new(Job::Encode(protection), flows),
        StageConfig::new(Job::Impair(path), &[FlowSelector::any()]),
        StageConfig::new(Job::Decode(repair), flows),
    ]
}
