//! The encoder of fecwire's own scheme: interleaved Reed-Solomon blocks.
//!
//! A packet goes to its [`run`], which deals its packets out to `depth` [`lane`]s. A lane codes
//! each block into an [`rs_table`], which sends the parity.
//!
//! Invariant: there are at most [`MAX_RUNS`] runs, oldest first, and a run sends all its parity
//! before it is dropped.

mod lane;
mod rs_table;
mod run;
mod slep;
mod stream;

use run::EncoderRun;
pub(super) use slep::SlepRatio;
use smallvec::SmallVec;

use super::{EncoderContext, EncoderCounters};
use crate::{
    Error, Kernel, NEVER, Nanos, Packet, ParityPacket, Pool, Request,
    block::{BlockCache, ParitySink, Retention},
    code::check_shape,
    column::Column,
    media::{Media, Source},
    pool::Quota,
    sequence::{Fit, MAX_RUNS, choose_run},
};

/// The settings that [`crate::Protection`] has checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct CodeParameters {
    pub k: usize,
    pub n: usize,
    pub depth: usize,
    pub block_time: Nanos,
    pub kernel: Kernel,
    pub retention: Retention,
    pub slep: Option<SlepRatio>,
}

impl CodeParameters {
    /// Parity columns for a block of `k`: `ceil((N − K) · sqrt(k / K))`. The spread of a block's
    /// losses shrinks with the root of its length, so a short block needs more than its share.
    pub fn parity_count(&self, k: usize) -> usize {
        let full = self.n - self.k;
        let least_square = (full * full * k).div_ceil(self.k);
        (least_square - 1).isqrt() + 1
    }
}

/// What runs and lanes borrow for the length of one call.
struct BlockContext<'a> {
    now: Nanos,
    code: &'a CodeParameters,
    media_port: u16,
    cache: &'a mut Option<Box<BlockCache>>,
    counters: &'a mut EncoderCounters,
    pool: &'a mut Pool,
    send: &'a mut dyn FnMut(ParityPacket),
}

#[derive(Debug)]
pub(super) struct FecwireEncoder {
    code: CodeParameters,
    media_port: u16,
    runs: Runs,
    /// Made when the first block is kept.
    cache: Option<Box<BlockCache>>,
}

type Runs = SmallVec<[EncoderRun; 1]>;

impl FecwireEncoder {
    pub fn new(code: CodeParameters, media_port: u16) -> Self {
        Self { code, media_port, runs: Runs::new(), cache: None }
    }

    #[inline]
    fn split<'a>(&'a mut self, cx: EncoderContext<'a>) -> (&'a mut Runs, BlockContext<'a>) {
        let Self { code, media_port, runs, cache } = self;
        let EncoderContext { now, counters, pool, send } = cx;
        (runs, BlockContext { now, code, media_port: *media_port, cache, counters, pool, send })
    }

    pub fn set_n(&mut self, n: usize) -> Result<(), Error> {
        let k = self.code.k;
        check_shape(k, n)?;
        let retention = self.code.retention.with_first_columns(n - k);
        check_shape(k, k + retention.scheduled_columns())?;
        self.code = CodeParameters { n, retention, ..self.code };
        Ok(())
    }

    /// Takes a packet, and says when that gives [`Self::poll`] work.
    #[inline]
    pub fn media<'a>(
        &'a mut self,
        media: Media,
        packet: Packet,
        room: usize,
        cx: EncoderContext<'a>,
    ) -> Nanos {
        let (runs, mut cx) = self.split(cx);
        let (column, check) = Column::media_with_check(packet, cx.pool, Quota::Full);
        let choice = match &runs[..] {
            [only] if let fit @ Fit::Free { .. } = only.fit(media, check) => Some((0, fit)),
            runs => choose_run(runs.iter().map(|run| run.fit(media, check))),
        };
        if let Some((_, Fit::Duplicate(_))) = choice {
            cx.counters.duplicates += 1;
            if let Some(column) = column {
                column.recycle(cx.pool);
            }
            return NEVER;
        }
        cx.counters.received += 1;
        let Some(column) = column else {
            cx.counters.unprotected += 1;
            return NEVER;
        };
        let (index, number) = if let Some((index, Fit::Free { number, .. })) = choice {
            (index, number)
        } else {
            if runs.len() == MAX_RUNS {
                let shortest = (0..MAX_RUNS).min_by_key(|&i| runs[i].weight(cx.now)).unwrap_or(0);
                runs.remove(shortest).finish(&mut cx);
            }
            let Some(run) = EncoderRun::new(media, check, &mut cx) else {
                cx.counters.unprotected += 1;
                column.recycle(cx.pool);
                return NEVER;
            };
            runs.push(run);
            (runs.len() - 1, media.sequence.into())
        };
        let due = runs[index].add(number, check, column, room, &mut cx);
        cx.cache.as_ref().map_or(due, |cache| due.min(cache.deadline(&cx.code.retention)))
    }

    /// Does what is due, and says when there will be more.
    #[inline]
    pub fn poll<'a>(&'a mut self, cx: EncoderContext<'a>) -> Nanos {
        let (runs, mut cx) = self.split(cx);
        for index in 0..runs.len() {
            let (older, rest) = runs.split_at_mut(index);
            rest[0].poll(older, &mut cx);
        }
        let earliest = |runs: &Runs| runs.iter().map(EncoderRun::deadline).fold(NEVER, Nanos::min);
        let mut due = earliest(runs);
        if due <= cx.now {
            runs.retain(|run| run.deadline() > cx.now);
            due = earliest(runs);
        }
        due.min(serve_cache(runs, cx.now, &mut cx))
    }

    pub fn finish<'a>(&'a mut self, cx: EncoderContext<'a>) {
        let (runs, mut cx) = self.split(cx);
        runs.drain(..).for_each(|mut run| run.finish(&mut cx));
        serve_cache(runs, NEVER - 1, &mut cx);
    }

    /// See [`crate::Supplier::supply`].
    pub fn supply(
        &mut self,
        request: &Request,
        limit: usize,
        cx: EncoderContext,
    ) -> Option<(usize, usize)> {
        let EncoderContext { now, counters, pool, send } = cx;
        let block = self.cache.as_mut()?.find(request.block)?;
        let spare = &mut (counters.parity as u16);
        let sequence = sequence_of(&mut self.runs, request.block.0).unwrap_or(spare);
        let out = &mut ParitySink { now, kernel: self.code.kernel, sequence, pool, send };
        let (sent, refused) = block.answer(request, limit, out);
        counters.parity += sent as u64;
        counters.supplied += sent as u64;
        Some((sent, refused))
    }

    #[inline]
    pub fn prefetch(&self) {
        self.runs.iter().for_each(EncoderRun::prefetch);
    }

    #[inline]
    pub fn prefetch_parity(&self, now: Nanos, step: usize) {
        self.runs
            .iter()
            .flat_map(EncoderRun::lanes)
            .for_each(|lane| lane.prefetch_parity(now, step));
    }

    /// See [`crate::Encoder::streams`].
    pub fn streams(&self) -> impl Iterator<Item = (u32, Option<u32>)> {
        self.runs.iter().map(|run| match run.stream().source() {
            Source::Rtp(media) => (run.stream().ssrc(), Some(media)),
            Source::Plain => (run.stream().ssrc(), None),
        })
    }

    /// See [`crate::Encoder::packet`].
    pub fn packet(&self, ssrc: u32, sequence: u16) -> Option<&[u8]> {
        let mut runs =
            self.runs.iter().rev().filter(|run| run.stream().source() == Source::Rtp(ssrc));
        runs.find_map(|run| run.packet(sequence))
            .or_else(|| self.cache.as_ref()?.packet(ssrc, sequence))
    }
}

/// The sequence number of a stream of parity. A cached block can outlive its run: that gives
/// `None`, and the caller makes a number up.
fn sequence_of(runs: &mut [EncoderRun], ssrc: u32) -> Option<&mut u16> {
    Some(runs.iter_mut().find(|run| run.stream().ssrc() == ssrc)?.stream_mut().sequence_mut())
}

/// Sends the later epochs that are due by `time`, forgets the blocks that are then old, and says
/// when the cache next has work.
#[inline]
fn serve_cache(runs: &mut [EncoderRun], time: Nanos, cx: &mut BlockContext) -> Nanos {
    let Some(cache) = cx.cache else { return NEVER };
    let CodeParameters { kernel, ref retention, .. } = *cx.code;
    while let Some(ssrc) = cache.due_stream(time, retention) {
        let spare = &mut (cx.counters.parity as u16);
        let sequence = sequence_of(runs, ssrc).unwrap_or(spare);
        let out = &mut ParitySink { now: cx.now, kernel, sequence, pool: cx.pool, send: cx.send };
        cx.counters.parity += cache.send_epoch(retention, out) as u64;
    }
    cache.expire(time, retention, cx.pool);
    cache.deadline(retention)
}

#[cfg(test)]
mod tests {
    use crate::{Encoder, Parity, Protection, testing};

    #[test]
    fn a_copy_is_coded_once_and_a_restart_gets_a_stream_of_its_own() {
        let encoder = Encoder::new(Protection::new(4, 5).unwrap(), 5000);
        let parity = testing::encode(encoder, [1, 2, 2, 9000].map(testing::rtp));
        let blocks: Vec<_> =
            parity.iter().map(|bytes| Parity::parse(bytes).unwrap().block).collect();
        let [old, new] = blocks[..] else { panic!("{blocks:?}") };
        assert_eq!([(old.base, old.k), (new.base, new.k)], [(1, 2), (9000, 1)]);
        assert_ne!(old.ssrc, new.ssrc);
    }
}
