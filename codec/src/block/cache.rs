//! Closed blocks, kept for requests and for the parity of later epochs.
//!
//! Invariant: the blocks are in the order in which they closed, and the first `served[e]` of them
//! have had later epoch `e`.

use std::collections::VecDeque;

use super::{
    BlockListing, BlockView, ParitySink, Retention, held::HeldBlock, retention::MAX_EPOCHS,
};
use crate::{NEVER, Nanos, Pool, column::Column, media::Source, sequence::ExtendedSeq};

/// The most blocks that a flow keeps.
const MAX_BLOCKS: usize = 8192;

/// A decoder adds to a block only while that is among this many of its newest.
const RECENT_BLOCKS: usize = 512;

#[derive(Debug, Default)]
pub(crate) struct BlockCache {
    /// Each with the time at which it closed.
    blocks: VecDeque<(Nanos, HeldBlock)>,
    /// An empty block, whose vectors the next one reuses.
    spare: Option<HeldBlock>,
    served: [usize; MAX_EPOCHS],
}

impl BlockCache {
    pub fn insert(
        &mut self,
        now: Nanos,
        listing: &BlockListing,
        columns: impl Iterator<Item = (ExtendedSeq, Column)>,
        retention: &Retention,
        pool: &mut Pool,
    ) {
        let mut block = self.make_room(pool);
        block.fill(listing, columns, retention.scheduled_columns());
        self.blocks.push_back((now, block));
    }

    /// Keeps a copy of what a decoder has of a block, unless that adds nothing.
    pub fn keep(&mut self, now: Nanos, view: &BlockView, is_verified: bool, pool: &mut Pool) {
        let packets = view.packets.len() - view.missing().count();
        let mut recent = self.blocks.iter_mut().rev().take(RECENT_BLOCKS).map(|(_, block)| block);
        match recent.find(|block| block.header() == view.header) {
            Some(old) if old.is_whole() || !is_verified && old.packets() >= packets => {}
            Some(old) => old.copy(view, is_verified, pool),
            None => {
                let mut block = self.make_room(pool);
                block.copy(view, is_verified, pool);
                self.blocks.push_back((now, block));
            }
        }
    }

    /// Gives an empty block. Old ones go first if memory is short: forward parity matters more than
    /// the cache, and new flows must find room.
    fn make_room(&mut self, pool: &mut Pool) -> HeldBlock {
        while !self.blocks.is_empty() && (self.blocks.len() == MAX_BLOCKS || pool.is_crowded()) {
            self.drop_oldest(pool);
        }
        self.spare.take().unwrap_or_default()
    }

    fn drop_oldest(&mut self, pool: &mut Pool) {
        if let Some((_, mut block)) = self.blocks.pop_front() {
            block.clear(pool);
            self.spare = Some(block);
            self.served.iter_mut().for_each(|served| *served = served.saturating_sub(1));
        }
    }

    /// The payload of an RTP packet. Like [`Self::find`], this looks at the newest blocks first,
    /// since most requests are for those.
    pub fn packet(&self, ssrc: u32, sequence: u16) -> Option<&[u8]> {
        let blocks = self.blocks.iter().rev().map(|(_, block)| block);
        blocks
            .filter(|block| block.header().source == Source::Rtp(ssrc))
            .find_map(|block| block.packet(sequence))
    }

    /// The block that a request names.
    pub fn find(&mut self, id: (u32, u32)) -> Option<&mut HeldBlock> {
        self.blocks.iter_mut().rev().map(|(_, block)| block).find(|block| block.accounts_for(id))
    }

    /// The next of the later epochs to be due, with its time.
    fn next_epoch(&self, retention: &Retention) -> Option<(Nanos, usize)> {
        let due = |epoch: usize| {
            let (closed, _) = self.blocks.get(self.served[epoch])?;
            Some((closed + (epoch as Nanos + 1) * retention.epoch(), epoch))
        };
        (0..retention.later_epochs()).filter_map(due).min()
    }

    /// The SSRC of the stream whose later parity is due by `time`, if any is.
    pub fn due_stream(&self, time: Nanos, retention: &Retention) -> Option<u32> {
        let (_, epoch) = self.next_epoch(retention).filter(|&(due, _)| due <= time)?;
        Some(self.blocks[self.served[epoch]].1.header().ssrc)
    }

    /// Sends the next epoch of one block, and says how many packets that took.
    pub fn send_epoch(&mut self, retention: &Retention, out: &mut ParitySink) -> usize {
        let Some((_, epoch)) = self.next_epoch(retention) else { return 0 };
        self.served[epoch] += 1;
        let indexes = retention.epoch_start(epoch)..retention.epoch_start(epoch + 1);
        self.blocks[self.served[epoch] - 1].1.send_columns(indexes, out)
    }

    pub fn expire(&mut self, time: Nanos, retention: &Retention, pool: &mut Pool) {
        while self.blocks.front().is_some_and(|(closed, _)| closed + retention.keep_for() <= time) {
            self.drop_oldest(pool);
        }
        if self.blocks.is_empty() {
            *self = Self::default();
        }
    }

    pub fn deadline(&self, retention: &Retention) -> Nanos {
        let Some((closed, _)) = self.blocks.front() else { return NEVER };
        (closed + retention.keep_for()).min(self.next_epoch(retention).map_or(NEVER, |next| next.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_due_for_its_epoch_and_then_for_expiry() {
        let pool = &mut Pool::new(1 << 20);
        let retention = Retention::default().with_cache_time(500).with_epochs(100, &[1]).unwrap();
        let mut cache = BlockCache::default();
        cache.insert(1000, &BlockListing::default(), std::iter::empty(), &retention, pool);
        assert_eq!(cache.deadline(&retention), 1100);
        assert_eq!(cache.due_stream(1099, &retention), None);
        assert_eq!(cache.due_stream(1100, &retention), Some(0));
        cache.expire(1499, &retention, pool);
        assert_eq!(cache.blocks.len(), 1);
        cache.expire(1500, &retention, pool);
        assert_eq!(cache.deadline(&retention), NEVER);
    }
}
