//! A parity packet on its way out.

use crate::parity::{self, BlockHeader, PieceHeader};

/// A parity packet that is due. It is written straight into the caller's buffer.
#[derive(Debug)]
pub struct ParityPacket<'a> {
    head: &'a [u8],
    index: u8,
    data: &'a [u8],
    /// What goes around the data, unless that is the whole packet.
    frame: Option<(&'a Listing, PieceHeader)>,
}

/// All that a block's parity packets have in common.
#[derive(Debug, Default)]
pub(crate) struct Listing {
    pub header: BlockHeader,
    pub bitmap: Vec<u8>,
    pub checks: Vec<u32>,
    /// The head of the block's first packet.
    pub head: Vec<u8>,
}

impl Listing {
    /// Becomes a copy of `other`, in the memory that it has.
    pub fn copy(&mut self, other: &Self) {
        self.header = other.header;
        self.bitmap.clone_from(&other.bitmap);
        self.checks.clone_from(&other.checks);
        self.head.clone_from(&other.head);
    }
}

impl<'a> ParityPacket<'a> {
    /// One part of a column.
    pub(crate) fn piece(listing: &'a Listing, piece: PieceHeader, column: &'a [u8]) -> Self {
        let data = &column[listing.header.part(piece.part)];
        Self { head: &listing.head, index: piece.index, data, frame: Some((listing, piece)) }
    }

    pub(crate) fn ready(head: &'a [u8], payload: &'a [u8], index: u8) -> Self {
        Self { head, index, data: payload, frame: None }
    }

    /// The head of one of the media packets that it protects.
    pub fn media_head(&self) -> &[u8] {
        self.head
    }

    /// Which parity column of its block it carries. In ST 2022-1, 0 is a column and 1 a row.
    pub fn index(&self) -> usize {
        self.index.into()
    }

    /// The length of its UDP payload.
    pub fn size(&self) -> usize {
        self.frame.map_or(self.data.len(), |(listing, piece)| {
            listing.header.packet_len(listing.bitmap.len(), piece.part)
        })
    }

    /// Writes its UDP payload to the first [`Self::size`] bytes of `out`.
    ///
    /// # Panics
    /// If `out` is shorter.
    pub fn write(&self, out: &mut [u8]) {
        let out = &mut out[..self.size()];
        match self.frame {
            Some((Listing { header, bitmap, checks, .. }, piece)) => {
                parity::write(header, &piece, (bitmap, checks), self.data, out)
            }
            None => out.copy_from_slice(self.data),
        }
    }

    /// Its UDP payload.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut payload = vec![0; self.size()];
        self.write(&mut payload);
        payload
    }
}
