//! A parity packet on its way out.

use super::{BlockListing, PartHeader};

/// A parity packet that is due. It is written straight into the caller's buffer.
#[derive(Debug)]
pub struct ParityPacket<'a> {
    head: &'a [u8],
    index: u8,
    data: &'a [u8],
    /// What goes around the data, unless that is the whole packet.
    frame: Option<(&'a BlockListing, PartHeader)>,
}

impl<'a> ParityPacket<'a> {
    /// One part of a column.
    pub(crate) fn part(listing: &'a BlockListing, header: PartHeader, column: &'a [u8]) -> Self {
        let data = &column[listing.header().part(header.part)];
        Self { head: listing.head(), index: header.index, data, frame: Some((listing, header)) }
    }

    /// A packet whose payload is complete already.
    pub(crate) fn whole(head: &'a [u8], payload: &'a [u8], index: u8) -> Self {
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
        self.frame.map_or(self.data.len(), |(listing, header)| listing.packet_len(header.part))
    }

    /// Writes its UDP payload to the first [`Self::size`] bytes of `out`.
    ///
    /// # Panics
    /// If `out` is shorter.
    pub fn write(&self, out: &mut [u8]) {
        let out = &mut out[..self.size()];
        match self.frame {
            Some((listing, header)) => listing.write(&header, self.data, out),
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
