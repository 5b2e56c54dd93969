//! All that a block's parity packets have in common: its header, and the list of its packets.
//!
//! Invariant: `bitmap` is empty if the block skips no number of its lane. Otherwise it has one bit
//! set for each of `checks`.

use super::{BlockHeader, PartHeader, parity};
use crate::{column::digest, kernel::cache::prefetch};

#[derive(Debug, Default)]
pub(crate) struct BlockListing {
    header: BlockHeader,
    bitmap: Vec<u8>,
    /// It counts only if the block is coarse.
    recipe: Vec<u8>,
    /// Each packet's check value.
    checks: Vec<u32>,
    /// The head of the block's first packet.
    head: Vec<u8>,
}

impl BlockListing {
    /// Lists a block's packets in order, each as its number less the first's, and its check value.
    pub fn list(
        &mut self,
        packets: impl DoubleEndedIterator<Item = (usize, u32)> + Clone,
        stride: usize,
    ) {
        self.checks.clear();
        self.checks.extend(packets.clone().map(|(_, check)| check));
        self.bitmap.clear();
        let steps = packets.map(|(offset, _)| offset / stride);
        let span = steps.clone().next_back().unwrap_or(0) + 1;
        if span != self.checks.len() {
            self.bitmap.resize(span.div_ceil(8), 0);
            steps.for_each(|at| self.bitmap[at / 8] |= 0x80 >> (at % 8));
        }
    }

    pub fn digest(&self) -> u32 {
        digest(self.checks.iter().copied())
    }

    /// The header with as few parts as keep each packet, with this list, within `room` bytes.
    pub fn split_to_fit(&self, header: BlockHeader, room: usize) -> Option<BlockHeader> {
        header.fit(self.bitmap.len(), room)
    }

    pub fn set_headers(&mut self, header: BlockHeader, head: &[u8]) {
        self.header = header;
        head.clone_into(&mut self.head);
    }

    /// Becomes a copy of `other`, in the memory that it already has.
    pub fn copy_from(&mut self, other: &Self) {
        self.set_headers(other.header, &other.head);
        self.bitmap.clone_from(&other.bitmap);
        self.recipe.clone_from(&other.recipe);
        self.checks.clone_from(&other.checks);
    }

    pub fn header(&self) -> &BlockHeader {
        &self.header
    }

    pub fn recipe_mut(&mut self) -> &mut Vec<u8> {
        &mut self.recipe
    }

    pub fn head(&self) -> &[u8] {
        &self.head
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch(&self.head[..]);
        prefetch(&self.checks[0]);
    }

    pub fn packet_len(&self, part: u8) -> usize {
        self.header.packet_len(self.bitmap.len(), part)
    }

    /// Writes the parity packet that carries `data`. `out` has exactly its length.
    pub fn write(&self, part: &PartHeader, data: &[u8], out: &mut [u8]) {
        parity::write(&self.header, part, (&self.bitmap, &self.recipe, &self.checks), data, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_block_that_skips_numbers_has_a_bitmap() {
        let mut listing = BlockListing::default();
        listing.list([(0, 1), (2, 2), (18, 3)].into_iter(), 2);
        assert_eq!(listing.bitmap, [0b1100_0000, 0b0100_0000]);
        listing.list([(0, 1), (2, 2), (4, 3)].into_iter(), 2);
        assert!(listing.bitmap.is_empty());
    }
}
