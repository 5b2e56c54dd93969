//! Parity layers that receivers subscribe to, after Chou, Mohr, Wang and Mehrotra.
//!
//! A block's parity columns are split into layers, each on a group of its own. Layers of later
//! epochs are sent late, so that joining one is like asking for a repair.

pub mod allocation;
mod igmp;
pub mod policy;
mod programme;
mod reporter;
mod strategy;

use std::str::FromStr;

pub use programme::{Programme, ProgrammeFlow};
pub use strategy::{LayerSubscription, PolicyTable, Strategy};

use crate::{Nanos, frame::Address};
pub use igmp::HostAddresses;
pub use reporter::MembershipReporter;

const MAX_LAYERS: usize = 32;

/// The columns in each layer of each epoch: `2,2,4/4/8`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct LayerSizes(pub Vec<Vec<usize>>);

impl FromStr for LayerSizes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = |text: &str| text.trim().parse::<u8>().ok().filter(|&n| n > 0).map(usize::from);
        let epochs: Option<Vec<Vec<usize>>> =
            text.split('/').map(|epoch| epoch.split(',').map(size).collect()).collect();
        let fits = |epochs: &Vec<Vec<usize>>| {
            epochs.len() <= 8 && epochs.iter().flatten().count() <= MAX_LAYERS
        };
        epochs.filter(fits).map(Self).ok_or_else(|| {
            "give the parity packets in each of up to 32 layers, with / before each of up to 7 later \
             epochs, such as 2,2,4,8/4,4/8"
                .into()
        })
    }
}

impl LayerSizes {
    /// The columns in each epoch.
    pub fn totals(&self) -> Vec<usize> {
        self.0.iter().map(|epoch| epoch.iter().sum()).collect()
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layers {
    pub sizes: LayerSizes,
    /// The time between epochs.
    pub epoch: Nanos,
    /// Layer `i` goes to the media's group plus `i + 1` times this step.
    pub step: u128,
}

impl Layers {
    pub fn has_epochs(&self) -> bool {
        self.sizes.0.len() > 1
    }

    /// The layer that a parity index is in. Parity that is made on request is in none.
    pub fn of_index(&self, index: usize) -> Option<usize> {
        position(self.sizes.0.iter().flatten().copied(), index)
    }

    fn epoch_of(&self, index: usize) -> Option<usize> {
        position(self.sizes.0.iter().map(|epoch| epoch.iter().sum()), index)
    }

    /// The first `count` layers of an epoch, as bits.
    fn mask(&self, epoch: usize, count: usize) -> u32 {
        let before: usize = self.sizes.0[..epoch].iter().map(Vec::len).sum();
        (((1u64 << count.min(self.sizes.0[epoch].len())) - 1) << before) as u32
    }

    pub fn group(&self, media: Address, layer: usize) -> Address {
        Address(media.0.wrapping_add(self.step.wrapping_mul(layer as u128 + 1)))
    }

    pub fn groups(&self, media: Address) -> impl Iterator<Item = Address> {
        (0..self.sizes.0.iter().flatten().count()).map(move |layer| self.group(media, layer))
    }
}

/// Lays ranges of these lengths end to end, and finds the one that contains `index`.
fn position(mut lengths: impl Iterator<Item = usize>, index: usize) -> Option<usize> {
    let mut end = 0;
    lengths.position(|length| {
        end += length;
        index < end
    })
}
