//! A block as a decoder has it at one moment, perhaps with gaps.

use super::BlockHeader;
use crate::{code::Columns, column::Column};

pub(crate) struct BlockView<'a> {
    pub header: &'a BlockHeader,
    pub packets: Columns<ViewedPacket<'a>>,
}

#[derive(Clone, Copy)]
pub(crate) struct ViewedPacket<'a> {
    /// Its number less the block's base.
    pub offset: u16,
    /// Its check value and its column, if it is here.
    pub held: Option<(u32, &'a Column)>,
}

/// One parity packet's share of a column, as a decoder has received it.
#[derive(Clone, Copy)]
pub(crate) struct ViewedParity<'a> {
    pub index: u8,
    pub part: u8,
    pub column: &'a Column,
}

impl BlockView<'_> {
    /// The places of the packets that are not here.
    pub fn missing(&self) -> impl Iterator<Item = u8> + Clone {
        (0..self.packets.len() as u8).filter(|&j| self.packets[usize::from(j)].held.is_none())
    }
}
