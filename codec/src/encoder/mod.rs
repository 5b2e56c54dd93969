//! The sending side of one flow: it reads media, holds none of it back, and makes parity.

mod cache;
mod lane;
mod matrix;
mod packet;
mod protection;
mod rs_table;
mod run;
mod supplier;

use cache::Cache;
use matrix::Matrix;
pub(crate) use packet::Listing;
pub use packet::ParityPacket;
use protection::MAX_EPOCHS;
pub use protection::Protection;
use run::Run;
use smallvec::SmallVec;

use crate::{
    Error, NEVER, Nanos, Packet, Pool,
    column::{Column, check_value},
    media::{Classifier, Source},
    pool::Standing,
    sequence::{Fit, MAX_RUNS, choose_run},
};

/// What an [`Encoder`] has seen and done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct EncoderCounters {
    /// Media packets, each counted once.
    pub received: u64,
    /// Further copies of a packet.
    pub duplicates: u64,
    /// Datagrams that are neither RTP nor MPEG-TS.
    pub not_media: u64,
    /// Media that no parity covers: too large, too late for a block, or over the memory budget.
    pub unprotected: u64,
    /// Blocks closed.
    pub blocks: u64,
    /// Parity packets made.
    pub parity: u64,
    /// Those of them that were asked for.
    pub supplied: u64,
}

/// What the parts of an encoder share during one call.
struct Context<'a> {
    now: Nanos,
    protection: &'a Protection,
    media_port: u16,
    counters: &'a mut EncoderCounters,
    cache: &'a mut Option<Box<Cache>>,
    pool: &'a mut Pool,
    send: &'a mut dyn FnMut(ParityPacket),
}

/// Makes parity packets for one flow.
///
/// Send each media packet on as it is, then show it to [`Self::media`]. Call [`Self::poll`] at
/// [`Self::deadline`].
#[derive(Debug)]
pub struct Encoder {
    protection: Protection,
    media_port: u16,
    classifier: Classifier,
    /// Oldest first.
    runs: SmallVec<[Run; 1]>,
    /// For ST 2022-1, in their place.
    matrix: Option<Box<Matrix>>,
    cache: Option<Box<Cache>>,
    counters: EncoderCounters,
    deadline: Nanos,
}

impl Encoder {
    /// An encoder for the media that goes to this UDP port.
    pub fn new(protection: Protection, media_port: u16) -> Self {
        let (classifier, runs, matrix, cache, counters) = Default::default();
        Self { protection, media_port, classifier, runs, matrix, cache, counters, deadline: NEVER }
    }

    /// Closes every block, and carries on with other settings. A decoder follows by itself.
    pub fn reconfigure(
        &mut self,
        now: Nanos,
        protection: Protection,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) {
        self.finish(now, pool, send);
        self.protection = protection;
    }

    /// Changes N for the blocks that close from now on.
    pub fn set_n(&mut self, n: usize) -> Result<(), Error> {
        self.protection.with_n(n).map(|protection| self.protection = protection)
    }

    /// Takes a packet into its block. No parity packet for it will exceed `room` bytes.
    ///
    /// A block that it fills is coded by the next call, so the packet need not wait for that.
    pub fn media(
        &mut self,
        now: Nanos,
        packet: Packet,
        room: usize,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) {
        self.poll(now, pool, send);
        let Self { protection, media_port, classifier, runs, matrix, cache, counters, deadline } =
            self;
        let sources = runs.iter().map(|run| (run.source, run.payload_type));
        let sources = sources.chain(matrix.as_ref().and_then(|matrix| matrix.source));
        let known = |source| sources.clone().find(|own| own.0 == source).map(|own| own.1);
        let Some(media) = classifier.classify(now, packet.payload, known) else {
            counters.not_media += 1;
            return;
        };
        let cx =
            &mut Context { now, protection, media_port: *media_port, counters, cache, pool, send };
        if let Some(shape) = protection.matrix {
            if matrix.is_none() && media.source != Source::Plain {
                *matrix = Matrix::new(shape, cx).map(Box::new);
            }
            if let Some(matrix) = matrix.as_mut().filter(|_| media.source != Source::Plain) {
                matrix.media(media, Packet { tail: &[], ..packet }, room, cx);
                *deadline = matrix.deadline(protection.block_time);
            } else {
                cx.counters.received += 1;
                cx.counters.unprotected += 1;
            }
            return;
        }
        let check = check_value(packet.payload);
        let choice = choose_run(runs.iter().map(|run| run.fit(media, check)));
        if let Some((_, Fit::Duplicate(_))) = choice {
            cx.counters.duplicates += 1;
            return;
        }
        cx.counters.received += 1;
        let standing = if cx.counters.blocks == 0 { Standing::New } else { Standing::Proven };
        let Some(column) = Column::media(Packet { tail: &[], ..packet }, check, cx.pool, standing)
        else {
            cx.counters.unprotected += 1;
            return;
        };
        let (index, number) = if let Some((index, Fit::Free { number, .. })) = choice {
            (index, number)
        } else {
            if runs.len() == MAX_RUNS {
                let shortest = (0..MAX_RUNS).min_by_key(|&i| runs[i].weight(now)).unwrap_or(0);
                runs.remove(shortest).finish(cx);
            }
            let Some(run) = Run::new(media, check, standing, cx) else {
                cx.counters.unprotected += 1;
                return column.recycle(cx.pool);
            };
            runs.push(run);
            (runs.len() - 1, media.sequence.into())
        };
        *deadline = runs[index].add(number, check, column, room, cx).min(*deadline);
        if let Some(cache) = cache {
            *deadline = cache.deadline(protection).min(*deadline);
        }
    }

    /// Closes the blocks and sends the parity that are due.
    #[inline]
    pub fn poll(&mut self, now: Nanos, pool: &mut Pool, send: &mut dyn FnMut(ParityPacket)) {
        if now < self.deadline {
            return;
        }
        let Self { protection, media_port, runs, matrix, cache, counters, .. } = self;
        let cx =
            &mut Context { now, protection, media_port: *media_port, counters, cache, pool, send };
        for index in 0..runs.len() {
            let (older, rest) = runs.split_at_mut(index);
            rest[0].poll(older, cx);
        }
        runs.retain(|run| run.deadline() > now);
        if let Some(active) = matrix.as_mut().filter(|m| now >= m.deadline(protection.block_time)) {
            active.flush(cx);
        }
        matrix.take_if(|matrix| now >= matrix.deadline(protection.block_time));
        let matrix = matrix.as_ref().map_or(NEVER, |matrix| matrix.deadline(protection.block_time));
        self.deadline = runs.iter().map(Run::deadline).fold(matrix, Nanos::min);
        self.serve_cache(now, now, pool, send);
    }

    /// When [`Self::poll`] next has work. `None` once the flow has been idle for some seconds.
    pub fn deadline(&self) -> Option<Nanos> {
        (self.deadline != NEVER).then_some(self.deadline)
    }

    /// Closes every block and sends all parity now.
    pub fn finish(&mut self, now: Nanos, pool: &mut Pool, send: &mut dyn FnMut(ParityPacket)) {
        let Self { protection, media_port, runs, matrix, cache, counters, .. } = self;
        let cx =
            &mut Context { now, protection, media_port: *media_port, counters, cache, pool, send };
        runs.drain(..).for_each(|mut run| run.finish(cx));
        matrix.take().into_iter().for_each(|mut matrix| matrix.flush(cx));
        self.deadline = NEVER;
        self.serve_cache(now, NEVER - 1, pool, send);
    }

    /// Starts to fetch what the next packet will need from memory.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch(&self) {
        self.runs.iter().for_each(Run::prefetch);
    }

    /// The totals so far.
    pub fn counters(&self) -> EncoderCounters {
        self.counters
    }
}
