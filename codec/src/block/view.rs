//! A block as a decoder has it at one moment, perhaps with gaps.

use super::{BlockHeader, split_coarse};
use crate::{code::Columns, column::Column};

pub(crate) struct BlockView<'a> {
    pub header: &'a BlockHeader,
    /// Empty unless the block is coarse. Its packets' columns are then the coarse ones.
    pub recipe: &'a [u8],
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
    /// The check value by which the block's parity lists a packet, or 0 if that is not here.
    pub fn listed_check(&self, packet: &ViewedPacket) -> u32 {
        match packet.held {
            Some((check, _)) if self.header.coarse.is_none() => check,
            held => held.and_then(|(_, column)| split_coarse(column)).map_or(0, |(check, _)| check),
        }
    }

    /// The places of the packets that are not here.
    pub fn missing(&self) -> impl Iterator<Item = u8> + Clone {
        (0..self.packets.len() as u8).filter(|&j| self.packets[usize::from(j)].held.is_none())
    }
}
