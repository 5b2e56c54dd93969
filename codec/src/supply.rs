//! Parity that is made after its block has gone: whoever holds a block can make any column of it.

use std::ops::Range;

use crate::{
    Kernel, Nanos, ParityPacket, Pool,
    code::{Columns, MAX_COLUMNS},
    column::Column,
    encoder::Listing,
    field::CAUCHY,
    parity::PieceHeader,
    pool::{LINE, Standing},
};

/// A call for parity that the caller has not had.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Request {
    /// As in [`crate::Shortfall::block`].
    pub block: (u32, u32),
    /// How many columns.
    pub columns: usize,
    /// The caller's round trip. Columns that were sent for others within it are still on their
    /// way, and count towards these.
    pub round_trip: Nanos,
}

/// Something that holds blocks, and can make fresh parity for them.
pub trait Supplier {
    /// Answers with at most `limit` packets. Gives how many it sent and how many the limit kept
    /// back, or `None` if it does not hold the block.
    fn supply(
        &mut self,
        now: Nanos,
        request: &Request,
        limit: usize,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) -> Option<(usize, usize)>;
}

/// A whole block, padded to its length.
#[derive(Debug, Default)]
pub(crate) struct HeldBlock {
    pub listing: Listing,
    /// Each packet's number less the base, and its column.
    pub columns: Vec<(u16, Column)>,
    /// The next index that nobody has had.
    pub fresh: usize,
    /// The times and sizes of the last answers.
    pub answers: [(Nanos, usize); 4],
}

/// Where a block's further parity goes.
pub(crate) struct Outlet<'a> {
    pub now: Nanos,
    pub kernel: Kernel,
    /// The parity stream's next RTP sequence number.
    pub sequence: &'a mut u16,
    pub pool: &'a mut Pool,
    pub send: &'a mut dyn FnMut(ParityPacket),
}

impl HeldBlock {
    /// Whether the block accounts for this number of this stream, by listing it or leaving it out.
    pub fn accounts_for(&self, (stream, number): (u32, u32)) -> bool {
        let header = &self.listing.header;
        let (offset, last) = (number.wrapping_sub(header.base) as i32, self.columns.last());
        header.ssrc == stream
            && (-i32::from(header.lead.max(0))..=last.map_or(0, |last| last.0.into()))
                .contains(&offset)
            && offset % i32::from(header.stride) == 0
    }

    pub fn packet(&self, sequence: u16) -> Option<&[u8]> {
        let offset = sequence.wrapping_sub(self.listing.header.base as u16);
        let at = self.columns.binary_search_by_key(&offset, |column| column.0).ok()?;
        Some(self.columns[at].1.packet().payload)
    }

    /// See [`Supplier::supply`].
    pub fn answer(&mut self, request: &Request, limit: usize, out: &mut Outlet) -> (usize, usize) {
        let recent = self.answers.iter().filter(|(time, _)| out.now < time + request.round_trip);
        let indexes = MAX_COLUMNS - self.columns.len();
        let wanted = request.columns.min(indexes).saturating_sub(recent.map(|a| a.1).sum());
        let parts = usize::from(self.listing.header.parts);
        let count = wanted.min(limit / parts);
        let mut sent = 0;
        for _ in 0..count {
            // When all have been sent, the oldest are the likeliest to be of use.
            let index = self.fresh % indexes;
            sent += self.make(index..index + 1, out);
            self.fresh = index + 1;
        }
        if count > 0 {
            self.answers.rotate_right(1);
            self.answers[0] = (out.now, count);
        }
        (sent, (wanted - count) * parts)
    }

    /// Sends these columns, and says how many packets that took.
    pub fn make(&self, indexes: Range<usize>, out: &mut Outlet) -> usize {
        let header = &self.listing.header;
        let rows = 0..usize::from(header.length).next_multiple_of(LINE);
        let Some(mut parity) = Column::blank(rows.end, (&[], &[]), out.pool, Standing::Proven)
        else {
            return 0;
        };
        let media: Columns<&[u8]> = self.columns.iter().map(|c| c.1.bytes(rows.clone())).collect();
        for index in indexes.clone() {
            out.kernel.multiply(&CAUCHY[index..], &media, &mut [parity.bytes_mut(rows.clone())]);
            for part in 0..header.parts {
                let piece = PieceHeader::next(out.sequence, out.now, (index as u8, part));
                (out.send)(ParityPacket::piece(&self.listing, piece, parity.bytes(rows.clone())));
            }
        }
        parity.recycle(out.pool);
        indexes.len() * usize::from(header.parts)
    }
}
