//! For how long a closed block is kept, and which of its parity columns are sent when.
//!
//! A block's first columns go out as it closes. More can follow in *epochs*, at fixed times after
//! that. Columns beyond those are sent only on request.

use crate::{Error, Nanos};

/// Epochs after a block's first.
pub(super) const MAX_EPOCHS: usize = 7;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Retention {
    /// For how long requests can be answered.
    cache_time: Nanos,
    /// The time between epochs.
    epoch: Nanos,
    /// Columns that a full block sends as it closes.
    first: u8,
    /// The columns of each later epoch. Zero ends the list.
    later: [u8; MAX_EPOCHS],
}

impl Retention {
    pub fn with_first_columns(self, count: usize) -> Self {
        Self { first: count as u8, ..self }
    }

    pub fn with_cache_time(self, cache_time: Nanos) -> Self {
        Self { cache_time, ..self }
    }

    pub fn with_epochs(self, epoch: Nanos, columns: &[usize]) -> Result<Self, Error> {
        if columns.len() > MAX_EPOCHS || columns.contains(&0) {
            return Err(Error::Epochs);
        }
        let later = std::array::from_fn(|i| columns.get(i).map_or(0, |&count| count as u8));
        Ok(Self { epoch, later, ..self })
    }

    pub fn epoch(&self) -> Nanos {
        self.epoch
    }

    pub fn later_epochs(&self) -> usize {
        self.later.iter().take_while(|&&count| count > 0).count()
    }

    /// The index of the first column of a later epoch. Those epochs are counted from 0.
    pub fn epoch_start(&self, epoch: usize) -> usize {
        self.later[..epoch]
            .iter()
            .fold(self.first.into(), |start, &count| start + usize::from(count))
    }

    /// Columns that are sent unasked, in all epochs together.
    pub fn scheduled_columns(&self) -> usize {
        self.epoch_start(MAX_EPOCHS)
    }

    /// For how long a closed block is kept.
    pub fn keep_for(&self) -> Nanos {
        self.cache_time.max(self.later_epochs() as Nanos * self.epoch)
    }
}
