//! An encoder's closed blocks, kept for requests and for the parity of later epochs.

use std::collections::VecDeque;

use super::{Listing, MAX_EPOCHS, Protection, lane::Entry};
use crate::{
    NEVER, Nanos, Pool,
    supply::{HeldBlock, Outlet},
};

/// The most blocks that a flow keeps.
const MAX_BLOCKS: usize = 8192;

#[derive(Debug, Default)]
pub(super) struct Cache {
    /// With the time that each closed, oldest first.
    blocks: VecDeque<(Nanos, HeldBlock)>,
    spare: Option<HeldBlock>,
    /// For each later epoch, how many of the blocks have had it.
    served: [usize; MAX_EPOCHS],
}

impl Cache {
    pub fn keep(
        &mut self,
        now: Nanos,
        listing: &Listing,
        entries: impl Iterator<Item = Entry>,
        protection: &Protection,
        pool: &mut Pool,
    ) {
        // Forward parity matters more, and new flows must find room.
        while !self.blocks.is_empty() && (self.blocks.len() == MAX_BLOCKS || pool.is_crowded()) {
            self.drop_oldest(pool);
        }
        let mut block = self.spare.take().unwrap_or_default();
        block.listing.copy(listing);
        let offset = |entry: &Entry| (entry.number as u32).wrapping_sub(listing.header.base) as u16;
        block.columns.extend(entries.map(|entry| (offset(&entry), entry.column)));
        (block.fresh, block.answers) = (protection.epoch_start(MAX_EPOCHS), Default::default());
        self.blocks.push_back((now, block));
    }

    fn drop_oldest(&mut self, pool: &mut Pool) {
        if let Some((_, mut block)) = self.blocks.pop_front() {
            block.columns.drain(..).for_each(|(_, column)| column.recycle(pool));
            self.spare = Some(block);
            self.served.iter_mut().for_each(|served| *served = served.saturating_sub(1));
        }
    }

    /// Newest first, where what is asked for mostly is.
    pub fn blocks(&self) -> impl Iterator<Item = &HeldBlock> {
        self.blocks.iter().rev().map(|(_, block)| block)
    }

    pub fn find(&mut self, name: (u32, u32)) -> Option<&mut HeldBlock> {
        self.blocks.iter_mut().rev().map(|(_, block)| block).find(|block| block.accounts_for(name))
    }

    /// The next of the later epochs to be due, with its time.
    fn next_epoch(&self, protection: &Protection) -> Option<(Nanos, usize)> {
        let due = |epoch: usize| {
            let (closed, _) = self.blocks.get(self.served[epoch])?;
            Some((closed + (epoch as Nanos + 1) * protection.epoch, epoch))
        };
        (0..protection.later_epochs()).filter_map(due).min()
    }

    /// The stream whose later parity is due by `time`, if any is.
    pub fn due_stream(&self, time: Nanos, protection: &Protection) -> Option<u32> {
        let (_, epoch) = self.next_epoch(protection).filter(|&(due, _)| due <= time)?;
        Some(self.blocks[self.served[epoch]].1.listing.header.ssrc)
    }

    /// Sends the next epoch of one block, and says how many packets that took.
    pub fn send_epoch(&mut self, protection: &Protection, out: &mut Outlet) -> usize {
        let Some((_, epoch)) = self.next_epoch(protection) else { return 0 };
        self.served[epoch] += 1;
        let indexes = protection.epoch_start(epoch)..protection.epoch_start(epoch + 1);
        self.blocks[self.served[epoch] - 1].1.make(indexes, out)
    }

    pub fn expire(&mut self, time: Nanos, protection: &Protection, pool: &mut Pool) {
        while self.blocks.front().is_some_and(|(closed, _)| closed + protection.keeps() <= time) {
            self.drop_oldest(pool);
        }
        if self.blocks.is_empty() {
            *self = Self::default();
        }
    }

    pub fn deadline(&self, protection: &Protection) -> Nanos {
        let Some((closed, _)) = self.blocks.front() else { return NEVER };
        (closed + protection.keeps()).min(self.next_epoch(protection).map_or(NEVER, |next| next.0))
    }
}
