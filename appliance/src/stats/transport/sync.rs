//! Where the TS packets lie in a flow's datagrams, and the loss of sync (TR 101 290, indicators 1.1
//! and 1.2). Packets have 188, 192 or 204 bytes, and a sender may cut the stream anywhere.
//!
//! Invariant: while there is a `stride`, the next sync byte is due `skip` bytes into the next
//! datagram. No error is counted until the flow has once been in sync.

use std::cmp::Reverse;

use arrayvec::ArrayVec;

use super::{
    SYNC_BYTE,
    continuity::{ContinuityChecker, HEADER},
};

/// The sizes of packet, each with the number of bytes before its sync byte.
const FORMATS: [(usize, usize); 3] = [(188, 0), (192, 4), (204, 0)];

/// So many bad sync bytes in a row lose sync, and so many good ones gain it.
const TO_LOSE: u8 = 2;
const TO_GAIN: u8 = 5;

/// After this many searches have failed in a row, only one datagram in this many is searched. A
/// flow that is not MPEG-TS then costs little.
const SEARCHES: u32 = 32;

/// Where a datagram's first sync byte is, and the distance to each next one.
#[derive(Debug, Clone, Copy)]
pub(super) struct PacketGrid {
    offset: usize,
    stride: usize,
}

impl PacketGrid {
    /// Each packet, with all that follows it in the datagram.
    fn packets(self, body: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
        (self.offset..body.len()).step_by(self.stride).map(|at| &body[at..])
    }

    fn fits(self, body: &[u8]) -> bool {
        self.packets(body).all(|packet| packet[0] == SYNC_BYTE)
    }

    /// How many packets are null, or continue the one before. Other bytes than the sync byte can be
    /// 0x47 in each packet too, such as half of a PID, but those do not score.
    fn score(self, body: &[u8]) -> usize {
        let headers = self.packets(body).filter_map(<[u8]>::first_chunk::<4>);
        let fields = headers.map(|&[_, high, low, last]| ([high & 0x1f, low], last & 15));
        let pairs = fields.clone().zip(fields.skip(1));
        pairs.filter(|&(a, b)| b.0 == [0x1f, 0xff] || b == (a.0, (a.1 + 1) % 16)).count()
    }

    /// The likeliest grid that has a sync byte in all its places. It needs two of those, or else a
    /// packet that ends with the datagram. One packet does not show its size, so `usual_stride`
    /// settles a tie.
    pub fn find(body: &[u8], usual_stride: usize) -> Option<Self> {
        let starts = body.iter().take(204).enumerate().filter(|(_, byte)| **byte == SYNC_BYTE);
        let grids = starts.flat_map(|(offset, _)| {
            FORMATS.map(|(stride, prefix)| {
                let ends_whole = (body.len() - offset + prefix).is_multiple_of(stride);
                (Self { offset, stride }, ends_whole)
            })
        });
        let possible = grids.filter(|&(grid, ends_whole)| {
            let has_two = grid.offset + grid.stride < body.len();
            grid.offset < grid.stride && (has_two || ends_whole) && grid.fits(body)
        });
        let best = possible.max_by_key(|&(grid, ends_whole)| {
            let is_aligned = ends_whole && FORMATS.contains(&(grid.stride, grid.offset));
            let is_usual = grid.stride == usual_stride;
            (
                grid.score(body),
                is_aligned,
                is_usual,
                ends_whole,
                Reverse((grid.offset, grid.stride)),
            )
        });
        best.map(|(grid, _)| grid)
    }
}

/// Whether these bytes are nothing but whole TS packets.
pub(super) fn is_whole_packets(body: &[u8]) -> bool {
    FORMATS.into_iter().any(|(stride, offset)| {
        !body.is_empty()
            && body.len().is_multiple_of(stride)
            && PacketGrid { offset, stride }.fits(body)
    })
}

#[derive(Debug, Default)]
pub(super) struct SyncTracker {
    /// Zero while no packets have been found.
    stride: u16,
    skip: u16,
    /// Whether it is in sync, with no streak and no partial header.
    is_steady: bool,
    in_sync: bool,
    has_been_in_sync: bool,
    /// Whether the sender has ever cut a packet in two.
    is_cut: bool,
    /// Sync bytes in a row that contradict `in_sync`.
    streak: u8,
    /// The start of a header, with which the last datagram ended.
    partial: ArrayVec<u8, HEADER>,
    failed_searches: u32,
    sync_losses: u64,
    sync_byte_errors: u64,
}

impl SyncTracker {
    /// The size of a packet, once the flow has shown itself to be a transport stream.
    pub fn packet_size(&self) -> Option<usize> {
        self.has_been_in_sync.then_some(self.stride.into())
    }

    pub fn sync_losses(&self) -> u64 {
        self.sync_losses
    }

    pub fn sync_byte_errors(&self) -> u64 {
        self.sync_byte_errors
    }

    fn grid(&self) -> Option<PacketGrid> {
        (self.stride > 0)
            .then_some(PacketGrid { offset: self.skip.into(), stride: self.stride.into() })
    }

    /// Whether a sync byte is where the next one is due.
    #[inline]
    pub fn starts_in_sync(&self, body: &[u8]) -> bool {
        self.stride > 0 && body.get(usize::from(self.skip)) == Some(&SYNC_BYTE)
    }

    /// Whether these bytes could be the stream's next, by their sync bytes and their first counter.
    pub fn could_follow(&self, body: &[u8], continuity: &ContinuityChecker) -> bool {
        self.grid().is_none_or(|grid| {
            let mut headers = grid.packets(body).filter_map(<[u8]>::first_chunk);
            grid.fits(body)
                && headers.find_map(|&header| continuity.is_next(header)).unwrap_or(true)
        })
    }

    /// Checks the stream's next bytes. False if they are not known to be part of a transport stream.
    #[inline]
    pub fn scan(&mut self, body: &[u8], continuity: &mut ContinuityChecker) -> bool {
        let mut at = usize::from(self.skip);
        if self.is_steady {
            while let Some(&header) = body.get(at..).and_then(<[u8]>::first_chunk)
                && continuity.take_expected(header)
            {
                at += usize::from(self.stride);
            }
            if at >= body.len() {
                self.move_on(at - body.len());
                return true;
            }
        }
        let is_stream = self.scan_rest(body, at, continuity).is_some();
        self.is_steady = self.in_sync && self.streak == 0 && self.partial.is_empty();
        is_stream && self.has_been_in_sync
    }

    #[inline]
    fn move_on(&mut self, skip: usize) {
        self.is_cut |= skip as u16 != self.skip;
        self.skip = skip as u16;
    }

    /// Checks a datagram from the packet at `at`, or from its start if the packets have moved.
    fn scan_rest(
        &mut self,
        body: &[u8],
        mut at: usize,
        continuity: &mut ContinuityChecker,
    ) -> Option<()> {
        if !self.has_been_in_sync && self.grid().is_some_and(|grid| !grid.fits(body)) {
            // Those were no sync bytes after all.
            *self = Self { failed_searches: self.failed_searches, ..Self::default() };
            *continuity = ContinuityChecker::default();
        }
        let mut is_on_trial = false;
        if self.is_mostly_in_place(body) {
            self.complete_header(body, continuity);
        } else if let Some(found) = self.search(body) {
            self.move_to(found);
            continuity.note_loss();
            at = found.offset;
            // The bytes before the packets may be another protocol's header, and no part of the
            // stream. The next datagram will tell.
            is_on_trial = !self.has_been_in_sync && !is_whole_packets(body);
        } else if self.stride > 0 && (self.is_cut || body.len().is_multiple_of(self.stride.into()))
        {
            // It is part of the stream, but damaged.
            self.partial.clear();
        } else {
            return None;
        }
        while let Some(packet @ [first, ..]) = body.get(at..) {
            let is_good = is_on_trial || self.count_sync_byte(*first == SYNC_BYTE);
            let is_taken =
                is_good && packet.first_chunk().is_some_and(|&h| continuity.take_expected(h));
            if is_good && !is_taken {
                match packet.first_chunk() {
                    Some(&header) => continuity.take(header),
                    None => self.partial.extend(packet.iter().copied()),
                }
            }
            at += usize::from(self.stride);
        }
        self.move_on(at - body.len());
        Some(())
    }

    fn is_mostly_in_place(&self, body: &[u8]) -> bool {
        self.grid().is_some_and(|grid| {
            let good = grid.packets(body).filter(|packet| packet[0] == SYNC_BYTE).count();
            2 * good >= grid.packets(body).count()
        })
    }

    fn complete_header(&mut self, body: &[u8], continuity: &mut ContinuityChecker) {
        if !self.partial.is_empty() {
            self.partial.extend(body.iter().copied().take(self.partial.remaining_capacity()));
            if let Some(&header) = self.partial.first_chunk() {
                continuity.take(header);
                self.partial.clear();
            }
        }
    }

    fn search(&mut self, body: &[u8]) -> Option<PacketGrid> {
        let failed = self.failed_searches;
        self.failed_searches = failed.wrapping_add(1);
        (failed < SEARCHES || failed.is_multiple_of(SEARCHES))
            .then(|| PacketGrid::find(body, self.stride.into()))?
    }

    /// Takes up packets in another place, as after the loss of a datagram that was cut anywhere. An
    /// analyser that reads the bytes in turn would have lost sync, so that is what is counted.
    fn move_to(&mut self, grid: PacketGrid) {
        while self.in_sync {
            self.count_sync_byte(false);
        }
        self.streak = 0;
        self.partial.clear();
        self.stride = grid.stride as u16;
        self.skip = grid.offset as u16;
    }

    /// Gives back `is_good`.
    fn count_sync_byte(&mut self, is_good: bool) -> bool {
        self.sync_byte_errors += u64::from(!is_good);
        self.streak = if is_good == self.in_sync { 0 } else { self.streak + 1 };
        if self.streak == if self.in_sync { TO_LOSE } else { TO_GAIN } {
            self.sync_losses += u64::from(self.in_sync);
            self.in_sync = is_good;
            self.has_been_in_sync = true;
            self.streak = 0;
            self.failed_searches = 0;
        }
        is_good
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn track(datagrams: impl IntoIterator<Item = Vec<u8>>) -> (SyncTracker, u64) {
        let mut tracker = SyncTracker::default();
        let mut continuity = ContinuityChecker::default();
        for datagram in datagrams {
            tracker.scan(&datagram, &mut continuity);
        }
        (tracker, continuity.counts().errors)
    }

    #[test]
    fn sync_is_lost_after_two_bad_bytes_and_found_after_five_good() {
        let packet = |sync| [&[sync, 1, 0, 0x20][..], &[0; 184]].concat();
        let (tracker, _) = track(b"GGGGGxGxxGGxxGGGGGxx".map(packet));
        assert_eq!((tracker.sync_byte_errors, tracker.sync_losses), (7, 2));
        assert_eq!(track(b"GGGGxGGxG".map(packet)).0.packet_size(), None);
    }

    #[test]
    fn a_pid_that_ends_in_0x47_is_not_taken_for_the_sync_byte() {
        let packet = |n: u8| [&[SYNC_BYTE, 1, SYNC_BYTE, 0x10 | (n % 16)][..], &[n; 184]].concat();
        let stream: Vec<u8> = (0..60).flat_map(packet).collect();
        let (tracker, errors) = track(stream[1..].chunks(1472).map(Vec::from));
        assert_eq!((tracker.skip, tracker.sync_byte_errors, errors), (0, 0, 0));
    }
}
