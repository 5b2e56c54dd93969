//! The receiving side of one flow.
//!
//! A flow's packets fall into *runs*, each of which is numbered without starting again. The
//! modules below use only those that are listed before them, except that the context carries the
//! flow's solver for [`fec`].
//!
//! | module | job |
//! | --- | --- |
//! | [`events`] | what a decoder gives back |
//! | [`departures`] | the order of arrival, kept across runs and kinds of datagram |
//! | [`untracked`] | datagrams that have left, and that no run has a record of |
//! | [`estimate`], [`context`] | the flow's rate, whether parity is coming, and the times that follow |
//! | [`slot`], [`window`] | what is known about each extended sequence number |
//! | [`arrivals`] | how a run's media has come |
//! | [`playout`] | when packets leave: ordered, paced or immediate |
//! | [`buffer`] | a window, its arrivals and its playout, kept in step |
//! | [`origin`], [`probation`] | how a run began, and whether it has shown that it is RTP |
//! | [`loss`] | what is counted as lost or never sent |
//! | [`fec`] | parity and repair, for each scheme |
//! | [`ts`] | all that exists only for plain MPEG-TS, which has no numbers |
//! | [`placement`] | where a rebuilt packet goes |
//! | [`run`] | those parts put together |
//! | [`shortfall`] | what a run still lacks |
//! | [`association`], [`unmatched`] | which run parity belongs to, and parity that has none yet |
//! | [`holder`] | blocks that are kept for other decoders, and repairs that come from them |
//! | [`flow`] | all runs of the flow |
//! | [`unprotected`] | the losses of a flow for which there is no memory |

mod arrivals;
mod association;
mod buffer;
mod context;
mod departures;
mod estimate;
mod events;
mod fec;
#[cfg(test)]
mod fixture;
mod flow;
mod holder;
mod loss;
mod origin;
mod placement;
mod playout;
mod probation;
mod run;
mod shortfall;
mod slot;
mod ts;
mod unmatched;
mod unprotected;
mod untracked;
mod window;

use std::time::Duration;

use context::Context;
use departures::{Departures, HeldBy};
use estimate::PathEstimate;
pub use events::{DecoderCounters, Event};
use fec::Solver;
use flow::FlowRuns;
pub use holder::Holder;
pub use shortfall::Shortfall;
use unprotected::UnprotectedFlow;
use untracked::UntrackedPackets;

use crate::{
    Classifier, FlowKind, Kernel, MILLISECOND, NEVER, Nanos, Packet, Parity, Pool, Scheme,
    block::{BlockCache, Retention},
    column::{MAX_PAYLOAD, check_value},
    media::{Media, Source},
    nanos,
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
    /// This is never SLEP, which is fecwire's scheme with stand-ins allowed.
    scheme: Scheme,
    allows_stand_ins: bool,
    kernel: Kernel,
    retention: Retention,
}

impl Default for Repair {
    fn default() -> Self {
        Self {
            latency: 500 * MILLISECOND,
            output: Output::default(),
            scheme: Scheme::default(),
            allows_stand_ins: false,
            kernel: Kernel::default(),
            retention: Retention::default(),
        }
    }
}

impl Repair {
    /// Holds no packet for longer than this.
    pub fn latency(self, latency: Duration) -> Self {
        Self { latency: nanos(latency), ..self }
    }

    /// Keeps blocks for this long, so that [`Decoder::holder`] can supply others from them.
    pub fn cache(self, time: Duration) -> Self {
        Self { retention: self.retention.with_cache_time(nanos(time)), ..self }
    }

    /// Sets when packets leave.
    pub fn output(self, output: Output) -> Self {
        Self { output, ..self }
    }

    /// Uses this kernel in place of the fastest.
    pub fn kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// Expects this scheme's parity. Any but fecwire's and SLEP's goes to
    /// [`Decoder::foreign_parity`].
    pub fn scheme(self, scheme: Scheme) -> Self {
        Self { scheme: scheme.base(), allows_stand_ins: scheme == Scheme::Slep, ..self }
    }
}

/// Repairs one flow. It learns K, N and the depth from the parity.
///
/// Give it the flow's media and parity as they arrive, and call [`Self::poll`] at
/// [`Self::deadline`].
#[derive(Debug)]
pub struct Decoder {
    repair: Repair,
    path: PathEstimate,
    solver: Option<Solver>,
    classifier: Classifier,
    departures: Departures,
    untracked: UntrackedPackets,
    flow: FlowRuns,
    /// Made when the first block is kept.
    cache: Option<Box<BlockCache>>,
    /// There while protection is off. The flow then has no runs.
    unprotected: Option<Box<UnprotectedFlow>>,
    counters: DecoderCounters,
    deadline: Nanos,
}

impl Decoder {
    /// A decoder that has seen nothing yet.
    pub fn new(repair: Repair) -> Self {
        Self {
            repair,
            path: PathEstimate::default(),
            solver: Solver::new(repair.scheme, repair.kernel),
            classifier: Classifier::default(),
            departures: Departures::default(),
            untracked: UntrackedPackets::default(),
            flow: FlowRuns::default(),
            cache: None,
            unprotected: None,
            counters: DecoderCounters::default(),
            deadline: NEVER,
        }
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
        let waits = self.flow.has_pending_plain_media() && repair.output != self.repair.output;
        let forbids_stand_ins = self.repair.allows_stand_ins && !repair.allows_stand_ins;
        if repair.scheme != self.repair.scheme || waits || forbids_stand_ins {
            self.finish(now, pool, out);
            self.path = PathEstimate::default();
            self.solver = Solver::new(repair.scheme, repair.kernel);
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
        if packet.payload.len() > MAX_PAYLOAD {
            // It cannot wait, so all that came before it must leave now.
            self.step(now, pool, out, |flow, cx| flow.release_all(cx));
        }
        let Some(media) = self.classifier.media(packet.payload) else {
            self.counters.not_media += 1;
            return self.step(now, pool, out, |_, cx| {
                cx.note_untracked(check_value(packet.payload));
                cx.forward(HeldBy::Nobody, packet);
            });
        };
        if self.unprotected.is_some() {
            self.note_unprotected(now, media, packet);
        }
        let has_no_scheme = media.source == Source::Plain && self.repair.scheme != Scheme::Fecwire;
        if has_no_scheme || self.unprotected.is_some() {
            self.counters.received += 1;
            self.counters.unprotected += 1;
            return self.step(now, pool, out, |_, cx| cx.forward(HeldBy::Nobody, packet));
        }
        self.path.note_media(now, self.repair.latency);
        self.call(now, pool, out, |flow, cx| flow.media(media, packet, cx));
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
        if parity.is_coarse() && !self.repair.allows_stand_ins {
            self.counters.ignored_parity += 1;
            return;
        }
        self.counters.parity += 1;
        if self.unprotected.is_some() {
            self.counters.stray_parity += 1;
            return;
        }
        if self.repair.scheme == Scheme::Fecwire && self.flow.take_spare_parity(parity) {
            return self.path.note_parity(now);
        }
        self.step(now, pool, out, |flow, cx| flow.parity(parity, head, cx));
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
        if self.unprotected.is_some() {
            self.counters.stray_parity += 1;
            return;
        }
        self.step(now, pool, out, |flow, cx| match flow.group_parity(payload, cx) {
            Some(()) => cx.path.note_parity(now),
            None => cx.counters.stray_parity += 1,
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
        self.step(now, pool, out, |flow, cx| flow.finish(cx));
        self.path.note_bypass(now);
        if let Some(unprotected) = &mut self.unprotected {
            unprotected.forget(&mut self.counters);
        }
    }

    /// Turns protection off or on. While it is off, the decoder has no memory from the pool, and
    /// only counts its media and its losses. With too little memory for all flows, that lets the
    /// others have enough.
    pub fn set_protected(
        &mut self,
        now: Nanos,
        is_protected: bool,
        pool: &mut Pool,
        out: &mut dyn FnMut(Event),
    ) {
        if let Some(unprotected) = &mut self.unprotected {
            unprotected.set_ending(is_protected);
        } else if !is_protected {
            let unprotected = UnprotectedFlow::new(self.flow.ends());
            self.finish(now, pool, out);
            self.unprotected = Some(Box::new(unprotected));
        }
    }

    #[cold]
    fn note_unprotected(&mut self, now: Nanos, media: Media, packet: Packet) {
        let Some(unprotected) = &mut self.unprotected else { return };
        unprotected.note(now, media, packet.payload, &mut self.counters);
        unprotected.set_deadline(now + self.repair.latency + 500 * MILLISECOND);
        if unprotected.is_ending() {
            unprotected.flush(&mut self.counters);
            self.unprotected = None;
            self.path = PathEstimate::default();
            self.path.note_bypass(now);
        }
    }

    /// For senders that take turns on one group, each with a decoder of its own. The packets that
    /// come from now on are of this turn, and wait until [`Self::allow_turn`] has reached it or the
    /// latency has passed. Turns are numbered upwards, and a new decoder is in turn 0.
    #[doc(hidden)]
    pub fn begin_turn(&mut self, turn: u64) {
        self.departures.set_turns(Some(turn), None);
    }

    /// Lets the packets of all turns up to this one leave when they are due.
    #[doc(hidden)]
    pub fn allow_turn(&mut self, turn: u64) {
        if self.oldest_turn().is_some() {
            self.deadline = 0;
        }
        self.departures.set_turns(None, Some(turn));
    }

    /// The turn of the oldest packet that has not left.
    #[doc(hidden)]
    pub fn oldest_turn(&self) -> Option<u64> {
        self.departures.oldest_turn()
    }

    /// Starts to fetch what the next packet will need from memory.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch(&self, is_parity: bool) {
        self.flow.prefetch(is_parity);
    }

    /// The totals so far.
    pub fn counters(&self) -> DecoderCounters {
        self.counters
    }

    /// Lists the blocks that are short of parity now.
    pub fn shortfalls(&mut self, now: Nanos, each: &mut dyn FnMut(Shortfall)) {
        let times =
            shortfall::Timing { now, latency: self.repair.latency, interval: self.path.interval() };
        self.flow.shortfalls(times, each);
    }

    /// Its blocks: to supply other decoders from, or to complete with what they supply.
    pub fn holder(&mut self) -> Holder<'_> {
        Holder::new(self.flow.runs(), self.cache.as_deref_mut(), self.repair.kernel)
    }

    /// While this is on, a gap is waited for as long as the latency allows, even when its block's
    /// parity is over or none comes: more is being asked for.
    pub fn expect_more_parity(&mut self, expects: bool) {
        // Gaps that were being waited for may be due at once.
        if self.path.is_requesting() && !expects && self.deadline != NEVER {
            self.deadline = 0;
        }
        self.path.set_requesting(expects);
    }

    /// The SSRC of the flow's latest parity, by which its encoder knows it.
    pub fn parity_stream(&self) -> Option<u32> {
        self.flow.parity_stream()
    }

    /// What the flow carries, as far as its datagrams have shown.
    pub fn kind(&self) -> FlowKind {
        self.classifier.kind()
    }

    /// Whether the flow has no sequence numbers, so that only parity shows its losses.
    pub fn is_plain(&self) -> bool {
        self.flow.is_plain()
    }

    /// Makes a change, and then does all that is due.
    #[inline]
    fn step(
        &mut self,
        now: Nanos,
        pool: &mut Pool,
        out: &mut dyn FnMut(Event),
        change: impl FnOnce(&mut FlowRuns, &mut Context),
    ) {
        self.call(now, pool, out, |flow, cx| {
            change(flow, cx);
            flow.poll(cx)
        });
    }

    /// Lends the flow's runs a context for some `work`, which gives their next deadline.
    #[inline]
    fn call(
        &mut self,
        now: Nanos,
        pool: &mut Pool,
        out: &mut dyn FnMut(Event),
        work: impl FnOnce(&mut FlowRuns, &mut Context) -> Nanos,
    ) {
        let Self { repair, path, solver, counters, departures, untracked, flow, cache, .. } = self;
        let cx = &mut Context {
            now,
            repair,
            path,
            solver,
            cache,
            counters,
            departures,
            untracked,
            pool,
            out,
        };
        self.deadline = work(flow, cx);
        if let Some(unprotected) = &mut self.unprotected {
            self.deadline = self.deadline.min(unprotected.poll(now, counters));
        }
        if let Some(cache) = cache {
            // An idle flow is polled no more, so it keeps nothing.
            let time = if self.deadline == NEVER { NEVER } else { now };
            cache.expire(time, &repair.retention, pool);
            self.deadline = self.deadline.min(cache.deadline(&repair.retention));
        }
    }
}
