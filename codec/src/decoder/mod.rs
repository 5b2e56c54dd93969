//! The receiving side of one flow.
//!
//! Media and parity are matched to a [`run`] (parity by [`association`]), whose [`window`] has a
//! slot for each number. Parity lists a [`block`], from which [`repair`] fills empty slots, and
//! [`release`] decides when each slot leaves. Plain media waits as [`unnamed`] until a list gives
//! it a number ([`naming`]). What none does was [`unlisted`], or is one of the path's [`copies`].
//! Parity with no run waits among the [`strays`].
//!
//! Other schemes share the runs, windows and release. Their parity makes [`groups`] in place of
//! blocks, which [`foreign`] repairs from.

mod association;
mod block;
mod context;
mod copies;
mod foreign;
mod groups;
mod naming;
mod release;
mod repair;
mod run;
mod shortfall;
mod strays;
mod table;
mod unlisted;
mod unnamed;
mod window;

use std::time::Duration;

use arrayvec::ArrayVec;
use context::{Context, Path};
use run::{Link, Run};
pub use shortfall::Shortfall;
use smallvec::SmallVec;
use strays::Strays;
use unnamed::Unnamed;

use crate::{
    Kernel, MILLISECOND, NEVER, Nanos, Packet, Parity, Pool, Scheme,
    column::check_value,
    media::{Classifier, Media, Source},
    nanos,
    sequence::{ExtendedSeq, Fit, MAX_RUNS, choose_run},
};

/// When packets leave a [`Decoder`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// At once; behind a gap, when the gap is repaired, is known beyond repair, or times out.
    #[default]
    Ordered,
    /// The latency after they arrived, and repaired packets in their own places in between.
    Paced,
    /// At once, so that repaired packets come late.
    Immediate,
}

/// How a flow is repaired. The default is ordered output with a latency of 500 ms.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Repair {
    latency: Nanos,
    output: Output,
    scheme: Scheme,
    kernel: Kernel,
}

impl Default for Repair {
    fn default() -> Self {
        let (output, scheme, kernel) = Default::default();
        Self { latency: 500 * MILLISECOND, output, scheme, kernel }
    }
}

impl Repair {
    /// Holds no packet for longer than this.
    pub fn latency(self, latency: Duration) -> Self {
        Self { latency: nanos(latency), ..self }
    }

    /// Sets when packets leave.
    pub fn output(self, output: Output) -> Self {
        Self { output, ..self }
    }

    /// Uses this kernel in place of the fastest.
    pub fn kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// Expects this scheme's parity. Any but fecwire's goes to [`Decoder::foreign_parity`].
    pub fn scheme(self, scheme: Scheme) -> Self {
        Self { scheme, ..self }
    }
}

/// What a [`Decoder`] gives back. Packets come in the order in which to send them.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Event<'a> {
    /// Send the packet that this call to [`Decoder::media`] was given.
    Forward,
    /// Send a packet that was held.
    #[non_exhaustive]
    Release {
        /// The packet, as it came.
        packet: Packet<'a>,
        /// When it came.
        arrived: Nanos,
    },
    /// Send a packet that was rebuilt and verified.
    #[non_exhaustive]
    Repaired {
        /// The payload, with the head of another packet of its block.
        packet: Packet<'a>,
        /// How many numbers this packet is after that one.
        distance: i16,
        /// The time from noticing the loss to having the packet.
        delay: Nanos,
    },
    /// The path lost this many media packets in a row, whether or not they were repaired.
    LossBurst(u64),
}

/// What a [`Decoder`] has seen and done. Losses are counted when they are final, half a second
/// after the latency has passed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DecoderCounters {
    /// Media packets that arrived, each counted once.
    pub received: u64,
    /// Packets that were rebuilt.
    pub repaired: u64,
    /// Packets that neither arrived nor were rebuilt in time.
    pub lost: u64,
    /// Received packets that came after their turn, and left out of order.
    pub late: u64,
    /// Dropped copies of packets that had been received or repaired.
    pub duplicates: u64,
    /// Sequence numbers that were missing before the encoder.
    pub never_sent: u64,
    /// Datagrams that are neither RTP nor MPEG-TS. They are sent on at once.
    pub not_media: u64,
    /// Received packets that could not be kept: too large, or over the memory budget.
    pub unprotected: u64,
    /// Parity packets that arrived.
    pub parity: u64,
    /// Those of them that fit no media of this flow, or no memory.
    pub stray_parity: u64,
    /// Blocks of which some parity arrived, and that still lost a packet.
    pub failed_blocks: u64,
    /// Repairs that were thrown away because they failed verification.
    pub rejected_repairs: u64,
    /// Gaps in the sequence numbers, less the packets that then filled them. This is known at
    /// once, but includes what was never sent, and is zero for plain media.
    pub missed: u64,
}

/// Repairs one flow. It learns K, N and the depth from the parity.
///
/// Give it the flow's media and parity as they arrive, and call [`Self::poll`] at
/// [`Self::deadline`].
#[derive(Debug)]
pub struct Decoder {
    repair: Repair,
    path: Path,
    counters: DecoderCounters,
    streams: Streams,
    deadline: Nanos,
}

/// All that a decoder holds.
#[derive(Debug, Default)]
struct Streams {
    classifier: Classifier,
    /// Oldest first.
    runs: SmallVec<[Run; 1]>,
    unnamed: Unnamed,
    strays: Strays,
    /// Where the last streams of parity ended. After an outage one carries on from there, and
    /// parity from before there is stale.
    ended: ArrayVec<Link, { 2 * MAX_RUNS }>,
}

impl Decoder {
    /// A decoder that has seen nothing yet.
    pub fn new(repair: Repair) -> Self {
        let (counters, streams) = Default::default();
        Self { repair, path: Path::new(&repair), counters, streams, deadline: NEVER }
    }

    /// Carries on with other settings. Held packets stay in their order.
    pub fn reconfigure(
        &mut self,
        now: Nanos,
        repair: Repair,
        pool: &mut Pool,
        out: &mut dyn FnMut(Event),
    ) {
        // Plain packets that wait for their list have no place in another kind of output.
        let waits = !self.streams.unnamed.queue.is_empty() && repair.output != self.repair.output;
        if repair.scheme != self.repair.scheme || waits {
            self.finish(now, pool, out);
            self.path = Path::new(&repair);
        }
        self.repair = repair;
        self.step(now, pool, out, |_, _| {});
    }

    /// Takes a datagram from the media's port. Unless [`Event::Forward`] comes during this call,
    /// it is held or was a duplicate.
    pub fn media(
        &mut self,
        now: Nanos,
        packet: Packet,
        pool: &mut Pool,
        out: &mut dyn FnMut(Event),
    ) {
        self.poll(now, pool, out);
        let Streams { classifier, runs, .. } = &mut self.streams;
        let known = |source| runs.iter().find(|run| run.source == source)?.payload_type;
        let Some(media) = classifier.classify(now, packet.payload, known) else {
            self.counters.not_media += 1;
            return out(Event::Forward);
        };
        if media.source == Source::Plain && self.repair.scheme != Scheme::Fecwire {
            self.counters.received += 1;
            self.counters.unprotected += 1;
            return out(Event::Forward);
        }
        self.path.media(now, &self.repair);
        self.step(now, pool, out, |streams, cx| streams.media(media, packet, cx));
    }

    /// Takes a parity packet. Its `head` goes with a repaired packet when no media of the block
    /// has arrived.
    pub fn parity(
        &mut self,
        now: Nanos,
        parity: &Parity,
        head: &[u8],
        pool: &mut Pool,
        out: &mut dyn FnMut(Event),
    ) {
        self.poll(now, pool, out);
        self.counters.parity += 1;
        self.step(now, pool, out, |streams, cx| {
            if cx.repair.scheme != Scheme::Fecwire {
                cx.counters.stray_parity += 1;
            } else if streams.take_parity(parity, head, cx) {
                cx.path.parity(now);
            } else {
                streams.strays.keep(parity, head, cx);
            }
        });
    }

    /// Takes a UDP payload for which the scheme has a [`Scheme::coverage`].
    pub fn foreign_parity(
        &mut self,
        now: Nanos,
        payload: &[u8],
        pool: &mut Pool,
        out: &mut dyn FnMut(Event),
    ) {
        self.poll(now, pool, out);
        self.counters.parity += 1;
        self.step(now, pool, out, |streams, cx| {
            let coverage = cx.repair.scheme.coverage(payload);
            match coverage.and_then(|coverage| streams.foreign_parity(coverage, payload, cx)) {
                Some(()) => cx.path.parity(now),
                None => cx.counters.stray_parity += 1,
            }
        });
    }

    /// Releases what is due.
    #[inline]
    pub fn poll(&mut self, now: Nanos, pool: &mut Pool, out: &mut dyn FnMut(Event)) {
        if now >= self.deadline {
            self.step(now, pool, out, |_, _| {});
        }
    }

    /// When [`Self::poll`] next has work. `None` once the flow has been idle for some seconds.
    pub fn deadline(&self) -> Option<Nanos> {
        (self.deadline != NEVER).then_some(self.deadline)
    }

    /// Releases everything now, and forgets where the flow stood: packets that go round the
    /// decoder after this are neither rebuilt nor counted as lost.
    pub fn finish(&mut self, now: Nanos, pool: &mut Pool, out: &mut dyn FnMut(Event)) {
        self.step(now, pool, out, |streams, cx| {
            while !streams.runs.is_empty() {
                streams.end_run(0, cx);
            }
            streams.unnamed.finish(cx);
            streams.strays.finish(cx);
            streams.ended.clear();
            cx.path.bypassed = Some(now);
        });
    }

    /// Starts to fetch what the next packet will need from memory.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch(&self, is_parity: bool) {
        self.streams.runs.iter().for_each(|run| run.prefetch(is_parity));
    }

    /// The totals so far.
    pub fn counters(&self) -> DecoderCounters {
        self.counters
    }

    #[inline]
    fn step(
        &mut self,
        now: Nanos,
        pool: &mut Pool,
        out: &mut dyn FnMut(Event),
        change: impl FnOnce(&mut Streams, &mut Context),
    ) {
        let Self { repair, path, counters, streams, .. } = self;
        let cx = &mut Context { now, repair, path, counters, pool, out };
        change(streams, cx);
        self.deadline = streams.settle(cx);
    }
}

impl Streams {
    #[inline]
    fn media(&mut self, media: Media, packet: Packet, cx: &mut Context) {
        let check = check_value(packet.payload);
        if media.source == Source::Plain {
            self.unnamed.media(&mut self.runs, packet, check, cx);
            return self.retry_strays(media.source, check, cx);
        }
        let fits = self.runs.iter().map(|run| run.fit(media, check));
        let (index, number) = match choose_run(fits) {
            Some((index, Fit::Duplicate(number))) => {
                return self.runs[index].duplicate(number, packet, &mut self.unnamed, cx);
            }
            Some((index, Fit::Free { number, .. })) => (index, number),
            _ => {
                let number = ExtendedSeq::from(media.sequence);
                let index = self.begin_run(media.source, number, cx);
                let (older, new) = self.runs.split_at_mut(index);
                older.iter_mut().for_each(|run| run.hand_over(&mut new[0], number, cx));
                (index, number)
            }
        };
        self.runs[index].payload_type = Some(media.payload_type);
        self.runs[index].media(number, packet, check, &mut self.unnamed, cx);
        self.retry_strays(media.source, check, cx);
    }

    fn begin_run(&mut self, source: Source, number: ExtendedSeq, cx: &mut Context) -> usize {
        if self.runs.len() == MAX_RUNS {
            self.end_run((0..MAX_RUNS).min_by_key(|&i| self.runs[i].weight(cx)).unwrap_or(0), cx);
        }

        let follows = self.runs.iter().any(|run| run.source == source && run.packets > 0);
        self.runs.push(Run { follows, ..Run::new(source, number, cx.now) });
        self.runs.len() - 1
    }

    fn end_run(&mut self, index: usize, cx: &mut Context) {
        let link = self.runs.remove(index).finish(&mut self.unnamed, cx);
        self.remember(link);
    }

    fn remember(&mut self, link: Option<Link>) {
        if link.is_some() && self.ended.is_full() {
            self.ended.remove(0);
        }
        self.ended.extend(link);
    }

    /// Does all that is due, and says when there will be more.
    #[inline]
    fn settle(&mut self, cx: &mut Context) -> Nanos {
        let (mut deadline, mut index) = (NEVER, 0);
        self.unnamed.name_before_deadline(&mut self.runs, cx);
        while index < self.runs.len() {
            let (older, rest) = self.runs.split_at_mut(index);
            let Some((run, newer)) = rest.split_first_mut() else { break };
            match run.settle((older, newer), &mut self.unnamed, cx) {
                Some(due) => (deadline, index) = (deadline.min(due), index + 1),
                None => self.end_run(index, cx),
            }
        }
        deadline.min(self.unnamed.settle(&mut self.runs, cx)).min(self.strays.settle(cx))
    }
}
