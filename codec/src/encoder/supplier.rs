//! What an encoder does with the blocks that it has kept.

use super::{Encoder, ParityPacket, Run};
use crate::{Nanos, Pool, Request, Supplier, media::Source, supply::Outlet};

/// A stream's sequence number, or `spare` if its run has ended.
fn sequence<'a>(runs: &'a mut [Run], ssrc: u32, spare: &'a mut u16) -> &'a mut u16 {
    let stream = runs.iter_mut().map(|run| &mut run.stream).find(|stream| stream.ssrc == ssrc);
    stream.map_or(spare, |stream| &mut stream.sequence)
}

impl Encoder {
    /// The SSRC of each of its current streams of parity, with that of the media if it is RTP.
    pub fn streams(&self) -> impl Iterator<Item = (u32, Option<u32>)> {
        self.runs.iter().map(|run| match run.source {
            Source::Rtp(media) => (run.stream.ssrc, Some(media)),
            Source::Plain => (run.stream.ssrc, None),
        })
    }

    /// An RTP packet that is in an open block, or in the cache.
    pub fn packet(&self, ssrc: u32, sequence: u16) -> Option<&[u8]> {
        let runs = self.runs.iter().rev().filter(|run| run.source == Source::Rtp(ssrc));
        runs.flat_map(|run| &run.lanes).find_map(|lane| lane.packet(sequence)).or_else(|| {
            let mut own = self
                .cache
                .as_ref()?
                .blocks()
                .filter(|b| b.listing.header.source == Source::Rtp(ssrc));
            own.find_map(|block| block.packet(sequence))
        })
    }

    /// Sends the later epochs that are due by `time`, and forgets the blocks that are then old.
    #[inline]
    pub(super) fn serve_cache(
        &mut self,
        now: Nanos,
        time: Nanos,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) {
        let Self { protection, runs, cache: Some(cache), counters, deadline, .. } = self else {
            return;
        };
        while let Some(ssrc) = cache.due_stream(time, protection) {
            let (kernel, spare) = (protection.kernel, &mut (counters.parity as u16));
            let out =
                &mut Outlet { now, kernel, sequence: sequence(runs, ssrc, spare), pool, send };
            counters.parity += cache.send_epoch(protection, out) as u64;
        }
        cache.expire(time, protection, pool);
        *deadline = cache.deadline(protection).min(*deadline);
    }
}

impl Supplier for Encoder {
    fn supply(
        &mut self,
        now: Nanos,
        request: &Request,
        limit: usize,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) -> Option<(usize, usize)> {
        let Self { protection, runs, cache, counters, .. } = self;
        let block = cache.as_mut()?.find(request.block)?;
        let (kernel, spare) = (protection.kernel, &mut (counters.parity as u16));
        let sequence = sequence(runs, request.block.0, spare);
        let (sent, refused) =
            block.answer(request, limit, &mut Outlet { now, kernel, sequence, pool, send });
        counters.parity += sent as u64;
        counters.supplied += sent as u64;
        Some((sent, refused))
    }
}
