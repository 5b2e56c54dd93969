//! The sending side of one flow: it reads media, holds none of it back, and makes parity.

mod lane;
mod rs_table;
mod run;

use std::time::Duration;

pub use rs_table::ParityPacket;
use run::Run;
use smallvec::SmallVec;

use crate::{
    Error, Kernel, MILLISECOND, NEVER, Nanos, Packet, Pool,
    code::check_shape,
    column::{Column, check_value},
    media::Classifier,
    nanos,
    parity::MAX_STRIDE,
    pool::Standing,
    sequence::{Fit, MAX_RUNS, choose_run},
};

/// How a flow is protected.
#[derive(Debug, Clone, Copy)]
pub struct Protection {
    k: usize,
    n: usize,
    depth: usize,
    block_time: Nanos,
    kernel: Kernel,
}

impl Protection {
    /// `n − k` parity packets for each `k` of media, at depth 1 with a block time of 200 ms.
    pub fn new(k: usize, n: usize) -> Result<Self, Error> {
        check_shape(k, n)?;
        Ok(Self { k, n, depth: 1, block_time: 200 * MILLISECOND, kernel: Kernel::default() })
    }

    /// Fills `depth` tables in turn, which survives a burst `depth` times as long.
    pub fn depth(self, depth: usize) -> Result<Self, Error> {
        let in_range = (1..=MAX_STRIDE).contains(&depth);
        in_range.then_some(Self { depth, ..self }).ok_or(Error::Depth { depth })
    }

    /// Closes a block short when its first packet is this old.
    pub fn block_time(self, block_time: Duration) -> Self {
        Self { block_time: nanos(block_time), ..self }
    }

    /// Uses this kernel in place of the fastest.
    pub fn kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// Parity columns for a block of `k`: `ceil((N − K) · sqrt(k / K))`. The spread of a block's
    /// losses shrinks with the root of its length, so a short block needs more than its share.
    fn parity_count(&self, k: usize) -> usize {
        let full = self.n - self.k;
        let least_square = (full * full * k).div_ceil(self.k);
        (least_square - 1).isqrt() + 1
    }
}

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
}

/// What the parts of an encoder share during one call.
struct Context<'a> {
    now: Nanos,
    protection: &'a Protection,
    media_port: u16,
    counters: &'a mut EncoderCounters,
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
    counters: EncoderCounters,
    deadline: Nanos,
}

impl Encoder {
    /// An encoder for the media that goes to this UDP port.
    pub fn new(protection: Protection, media_port: u16) -> Self {
        let (classifier, runs, counters) = Default::default();
        Self { protection, media_port, classifier, runs, counters, deadline: NEVER }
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
        let Self { protection, media_port, classifier, runs, counters, deadline } = self;
        let known = |source| runs.iter().find(|run| run.source == source).map(|r| r.payload_type);
        let Some(media) = classifier.classify(now, packet.payload, known) else {
            counters.not_media += 1;
            return;
        };
        let check = check_value(packet.payload);
        let cx = &mut Context { now, protection, media_port: *media_port, counters, pool, send };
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
    }

    /// Closes the blocks and sends the parity that are due.
    #[inline]
    pub fn poll(&mut self, now: Nanos, pool: &mut Pool, send: &mut dyn FnMut(ParityPacket)) {
        if now < self.deadline {
            return;
        }
        let Self { protection, media_port, runs, counters, .. } = self;
        let cx = &mut Context { now, protection, media_port: *media_port, counters, pool, send };
        for index in 0..runs.len() {
            let (older, rest) = runs.split_at_mut(index);
            rest[0].poll(older, cx);
        }
        runs.retain(|run| run.deadline() > now);
        self.deadline = runs.iter().map(Run::deadline).min().unwrap_or(NEVER);
    }

    /// When [`Self::poll`] next has work. `None` once the flow has been idle for some seconds.
    pub fn deadline(&self) -> Option<Nanos> {
        (self.deadline != NEVER).then_some(self.deadline)
    }

    /// Closes every block and sends all parity now.
    pub fn finish(&mut self, now: Nanos, pool: &mut Pool, send: &mut dyn FnMut(ParityPacket)) {
        let Self { protection, media_port, runs, counters, .. } = self;
        let cx = &mut Context { now, protection, media_port: *media_port, counters, pool, send };
        runs.drain(..).for_each(|mut run| run.finish(cx));
        self.deadline = NEVER;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_block_gets_parity_by_the_root_of_its_length() {
        for (full, n) in [(1, 2), (40, 54), (10, 12), (100, 255), (254, 255), (4, 255)] {
            for k in 1..=full {
                let real = (n - full) as f64 * (k as f64 / full as f64).sqrt();
                let count = Protection::new(full, n).unwrap().parity_count(k);
                assert_eq!(count, (real - 1e-9).ceil() as usize, "{k} of ({full}, {n})");
            }
        }
    }
}
