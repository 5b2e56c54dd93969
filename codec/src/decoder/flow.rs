//! All runs of one flow: it gives each packet to its run, and begins and ends the runs.
//!
//! Invariant: there are at most [`MAX_RUNS`] runs, oldest first, and a run sends all that it holds
//! before it is dropped.

use smallvec::SmallVec;

use super::{
    Shortfall,
    association::{BlockOwner, block_owner, group_owner},
    context::Context,
    fec::{Fec, ParityLink},
    origin::RunOrigin,
    run::Run,
    shortfall::{self, Timing},
    ts::{self, TsFlow},
    unmatched::UnmatchedParity,
};
use crate::{
    NEVER, Nanos, Packet, Parity, Scheme, SenderTimeline, StreamBreak,
    column::check_value,
    media::{Media, Source},
    sequence::{ExtendedSeq, Fit, MAX_GAP, MAX_RUNS, choose_run, extend},
};

#[derive(Debug, Default)]
pub(crate) struct FlowRuns {
    runs: SmallVec<[Run; 1]>,
    ts: TsFlow,
    unmatched: UnmatchedParity,
    /// Where the last streams of parity ended. After an outage one carries on from there, and
    /// parity from before there is stale.
    ended: Vec<ParityLink>,
    /// The source and the next sequence number of the last run to end.
    last_end: Option<Media>,
    timeline: SenderTimeline,
    /// How many runs have begun.
    begun: u32,
}

impl FlowRuns {
    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    pub fn has_pending_plain_media(&self) -> bool {
        !self.ts.queue().is_empty()
    }

    /// The packet that each run expects next, the newest run first.
    pub fn ends(&self) -> impl Iterator<Item = Media> {
        self.runs.iter().rev().map(Run::end)
    }

    pub fn is_plain(&self) -> bool {
        self.runs.iter().all(|run| run.source() == Source::Plain)
    }

    /// The SSRC of the parity of the newest run, unless an older one has had more packets. Beyond
    /// a thousand, their number does not count.
    pub fn parity_stream(&self) -> Option<u32> {
        let linked = self.runs.iter().filter(|run| run.link().is_some());
        Some(linked.max_by_key(|run| run.buffer().arrivals().count().min(1000))?.link()?.ssrc)
    }

    pub fn shortfalls(&mut self, times: Timing, each: &mut dyn FnMut(Shortfall)) {
        self.runs.iter_mut().for_each(|run| shortfall::list(run, times, each));
    }

    #[inline]
    pub fn prefetch(&self, is_parity: bool) {
        self.runs.iter().for_each(|run| run.prefetch(is_parity));
        self.ts.queue().prefetch();
    }

    /// Takes a packet, does all that is then due, and says when there will be more.
    #[inline]
    pub fn media(&mut self, media: Media, packet: Packet, cx: &mut Context) -> Nanos {
        let stream_break = self.find_break(media, packet, cx);
        match stream_break.is_none().then(|| self.append(media, packet, cx)).flatten() {
            Some(deadline) if deadline > cx.now => return deadline,
            Some(_) => {}
            None => self.any_media(media, packet, stream_break, cx),
        }
        self.poll(cx)
    }

    #[inline]
    fn find_break(&mut self, media: Media, packet: Packet, cx: &Context) -> Option<StreamBreak> {
        (media.source != Source::Plain).then(|| self.timeline.observe(cx.now, packet.payload))?
    }

    /// See [`Run::append`]. That is for a flow that has one run of RTP, and nothing else.
    #[inline]
    fn append(&mut self, media: Media, packet: Packet, cx: &mut Context) -> Option<Nanos> {
        let [run] = &mut self.runs[..] else { return None };
        let is_alone = media.source != Source::Plain
            && self.unmatched.is_empty()
            && self.ts.queue().is_empty()
            && cx.departures.is_alone(run.buffer().holder());
        is_alone.then(|| run.append(media, packet, cx))?
    }

    fn any_media(
        &mut self,
        media: Media,
        packet: Packet,
        stream_break: Option<StreamBreak>,
        cx: &mut Context,
    ) {
        let check = match media.source {
            Source::Plain => self.plain_media(packet, cx),
            Source::Rtp(_) => self.rtp_media(media, packet, stream_break, cx),
        };
        // If the retry links the stream to a run, the packets that were tried before now fit too.
        if let Some(ssrc) = self.unmatched.stream_listing(media.source, check)
            && self.retry_unmatched(ssrc, cx)
        {
            self.retry_unmatched(ssrc, cx);
        }
    }

    /// Gives the packet's check value.
    #[inline]
    fn rtp_media(
        &mut self,
        media: Media,
        packet: Packet,
        stream_break: Option<StreamBreak>,
        cx: &mut Context,
    ) -> u32 {
        let check = check_value(packet.payload);
        let (index, number) = match choose_run(self.runs.iter().map(|run| run.fit(media, check))) {
            Some((index, Fit::Duplicate(number))) => {
                self.runs[index].duplicate(number, packet, &mut self.ts, cx);
                return check;
            }
            Some((index, Fit::Free { number, .. })) => (index, number),
            _ => {
                let number = ExtendedSeq::from(media.sequence);
                let index = self.begin_run(media.source, number, cx);
                let (older, new) = self.runs.split_at_mut(index);
                if older.iter().any(|run| run.is_echoed_by(media)) {
                    new[0].set_echo();
                }
                older.iter_mut().for_each(|run| run.hand_over(&mut new[0], number, cx));
                (index, number)
            }
        };
        if let Some(stream_break) = stream_break {
            self.note_break(stream_break, index, number, cx);
        }
        self.runs[index].media(number, packet, check, &mut self.ts, cx);
        check
    }

    /// Counts a break that shows with the packet of this number, in the run at `index`.
    fn note_break(
        &mut self,
        stream_break: StreamBreak,
        index: usize,
        number: ExtendedSeq,
        cx: &mut Context,
    ) {
        match stream_break {
            StreamBreak::Outage { lost } => {
                let first_lost = number - lost as ExtendedSeq;
                let source = self.runs[index].source();
                // The run before may have had parity for the first of them, and counts those.
                let older = self.runs[..index].iter().map(Run::end).chain(self.last_end);
                let ends = older.filter(|end| end.source == source);
                let counted = ends.map(|end| extend(end.sequence, first_lost) - first_lost);
                let counted = counted.filter(|count| (0..=MAX_GAP).contains(count)).max();
                self.runs[index].note_outage_from(first_lost + counted.unwrap_or(0));
            }
            StreamBreak::Restart { first } => {
                cx.counters.restarts += 1;
                self.runs[index].note_restart_at(extend(first, number));
            }
        }
    }

    /// Gives the packet's check value.
    fn plain_media(&mut self, packet: Packet, cx: &mut Context) -> u32 {
        let Self { runs, ts, .. } = self;
        let (check, slot) = ts::receive(ts, runs, packet, cx);
        match slot {
            Some(slot) if slot.is_full => runs[slot.run].duplicate(slot.number, packet, ts, cx),
            Some(slot) => runs[slot.run].media(slot.number, packet, check, ts, cx),
            None => {}
        }
        check
    }

    /// The short path for parity of a block that is whole already, which makes nothing due. If it
    /// gives false, the packet must go to [`Self::parity`].
    #[inline]
    pub fn take_spare_parity(&mut self, parity: &Parity) -> bool {
        let [run] = &mut self.runs[..] else { return false };
        run.fec_and_buffer().0.blocks_mut().is_some_and(|blocks| blocks.take_spare(parity))
    }

    /// Takes a packet of fecwire's own parity.
    #[inline]
    pub fn parity(&mut self, parity: &Parity, head: &[u8], cx: &mut Context) {
        if cx.repair.scheme != Scheme::Fecwire {
            cx.counters.stray_parity += 1;
            return;
        }
        let Some(relinked) = self.give_to_run(parity, head, cx) else {
            return self.unmatched.keep(parity, head, cx);
        };
        if relinked {
            self.retry_unmatched(parity.block.ssrc, cx);
        }
        cx.path.note_parity(cx.now);
    }

    /// Tries a stream's unmatched parity again. True if that has linked the stream to a run.
    fn retry_unmatched(&mut self, ssrc: u32, cx: &mut Context) -> bool {
        let mut linked = false;
        let mut unmatched = std::mem::take(&mut self.unmatched);
        unmatched.offer(ssrc, cx, |parity, head, cx| {
            let Some(relinked) = self.give_to_run(parity, head, cx) else { return false };
            linked |= relinked;
            cx.path.note_parity(cx.now);
            true
        });
        self.unmatched = unmatched;
        linked
    }

    /// `None` if no run takes the packet. Otherwise, whether it has linked its run to a new stream.
    #[inline]
    fn give_to_run(&mut self, parity: &Parity, head: &[u8], cx: &mut Context) -> Option<bool> {
        let mut runs = self.runs.iter().enumerate();
        let known = runs.find_map(|(index, run)| Some((index, run.fec().blocks()?.find(parity)?)));
        let mut relinked = false;
        let (index, block) = match known {
            Some(known) => known,
            None => {
                let (index, base) = self.associate(parity, cx)?;
                let run = &mut self.runs[index];
                let before = run.link();
                let block = run.open_block(base, parity, &mut self.ts, cx)?;
                relinked = before.map(|link| link.ssrc) != run.link().map(|link| link.ssrc);
                if relinked {
                    self.remember_end(before);
                }
                (index, block)
            }
        };
        self.runs[index].block_parity(block, parity, head, &mut self.ts, cx).map(|()| relinked)
    }

    /// Finds or begins the run of a new block. Gives its index, and the block's base there.
    fn associate(&mut self, parity: &Parity, cx: &mut Context) -> Option<(usize, ExtendedSeq)> {
        let header = &parity.block;
        let BlockOwner { run, base, ahead } =
            block_owner(&self.runs, &self.ended, parity, &self.ts, cx)?;
        let index = run.unwrap_or_else(|| self.begin_run(header.source, base, cx));
        if self.runs[index].learn_beginning(base, header, ahead, cx) {
            if ahead.is_some() {
                self.ended.retain(|link| link.ssrc != header.ssrc);
            } else if header.lists_by_fingerprint() {
                self.ts.queue_mut().reset_unplaced();
            }
            // The encoder sends all parity of the runs before this one first.
            let began = self.runs[index].buffer().arrivals().first_time();
            for older in &mut self.runs[..index] {
                let (fec, buffer) = older.fec_and_buffer();
                if let Some(blocks) = fec.blocks_mut() {
                    blocks.unlink(header.ssrc);
                }
                if buffer.arrivals().last_time() < began && cx.now > began + cx.grace() {
                    buffer.mark_all_parity_ended(cx.now);
                }
            }
        }
        Some((index, base))
    }

    /// Takes a packet of another scheme's parity. `None` if no run takes it.
    pub fn group_parity(&mut self, payload: &[u8], cx: &mut Context) -> Option<()> {
        let coverage = cx.repair.scheme.coverage(payload)?;
        let horizon = cx.solver.as_mut()?.horizon(&coverage);
        let (index, base) = group_owner(&self.runs, &coverage, horizon.max(2 * coverage.span()))?;
        let (older, rest) = self.runs.split_at_mut(index);
        let (Fec::Groups(groups), buffer) = rest[0].fec_and_buffer() else { return None };
        if groups.end_parity_before(base - horizon, buffer, cx.now) {
            let began = buffer.arrivals().first_time();
            let older = older.iter_mut().map(Run::buffer_mut);
            for replaced in older.filter(|buffer| buffer.arrivals().last_time() <= began) {
                replaced.mark_all_parity_ended(cx.now);
            }
        }
        groups.add_parity(coverage, base, payload, cx)
    }

    /// Does all that is due, and says when there will be more.
    #[inline]
    pub fn poll(&mut self, cx: &mut Context) -> Nanos {
        if let Some(overdue) = self.ts.queue().overdue(cx) {
            // It is about to leave without a number, so half a list is better than none.
            if !self.ts.queue().is_passed_over(overdue) {
                self.runs.iter_mut().for_each(|run| run.match_lists(|_| true, &mut self.ts, cx));
            }
            ts::release_repairs_of_overdue(&mut self.ts, &mut self.runs, cx);
        }
        let mut deadline = NEVER;
        let mut index = 0;
        while index < self.runs.len() {
            let (older, [run, newer @ ..]) = self.runs.split_at_mut(index) else { break };
            if let Some(due) = run.poll(older, newer, &mut self.ts, cx) {
                deadline = deadline.min(due);
                index += 1;
            } else {
                self.end_run(index, cx);
            }
        }
        deadline
            .min(ts::release_due(&mut self.ts, &mut self.runs, cx))
            .min(self.unmatched.expire(cx))
            .min(cx.poll_departures())
    }

    /// Sends all that is held, due or not.
    pub fn release_all(&mut self, cx: &mut Context) {
        for run in &mut self.runs {
            run.release_before(ExtendedSeq::MAX, &mut self.ts, cx);
        }
        self.ts.send_all(cx);
        cx.flush_departures();
    }

    /// Sends everything, and forgets where the flow stood.
    pub fn finish(&mut self, cx: &mut Context) {
        while !self.runs.is_empty() {
            self.end_run(0, cx);
        }
        self.ts.finish(cx);
        cx.flush_departures();
        self.unmatched.clear(cx);
        self.ended.clear();
        self.timeline = SenderTimeline::default();
    }

    fn begin_run(&mut self, source: Source, first: ExtendedSeq, cx: &mut Context) -> usize {
        if self.runs.len() == MAX_RUNS {
            // An idle run makes room, or else the one with the fewest packets.
            let weight = |&index: &usize| {
                let arrivals = self.runs[index].buffer().arrivals();
                if cx.now > arrivals.last_time() + cx.latency() { 0 } else { arrivals.count() + 1 }
            };
            let index = (0..MAX_RUNS).min_by_key(weight).unwrap_or(0);
            self.runs[index].note_untracked(cx);
            self.end_run(index, cx);
        }
        let follows = |run: &Run| run.source() == source && run.buffer().arrivals().count() > 0;
        let origin = RunOrigin::new(self.runs.iter().any(follows));
        self.begun = self.begun.wrapping_add(1);
        self.runs.push(Run::new(source, first, origin, cx).numbered(self.begun));
        self.runs.len() - 1
    }

    fn end_run(&mut self, index: usize, cx: &mut Context) {
        self.last_end = Some(self.runs[index].end());
        let link = self.runs.remove(index).finish(&self.runs, &mut self.ts, cx);
        self.remember_end(link);
    }

    fn remember_end(&mut self, link: Option<ParityLink>) {
        let Some(link) = link else { return };
        if self.ended.len() == 2 * MAX_RUNS {
            self.ended.remove(0);
        }
        self.ended.push(link);
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

    use super::*;
    use crate::{
        Classifier, DecoderCounters, Encoder, MILLISECOND, Output, ParityPacket, Pool, Protection,
        decoder::fixture::{Fixture, parity_of, plain},
        testing::rtp,
    };

    fn feed(flow: &mut FlowRuns, payload: &[u8], cx: &mut Context) {
        match Parity::parse(payload) {
            Ok(parity) => flow.parity(&parity, &[], cx),
            Err(_) => {
                let media = Classifier::default().media(payload).unwrap();
                flow.media(media, Packet::bare(payload), cx);
            }
        }
        flow.poll(cx);
    }

    /// Each call's deadline and counters, and what was sent, on a path with some of every fault.
    fn play(
        output: Output,
        seed: u64,
        takes_short_path: bool,
    ) -> (Vec<(Nanos, DecoderCounters)>, Vec<Vec<u8>>) {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut path = Vec::new();
        let mut encoder = Encoder::new(Protection::new(10, 13).unwrap(), 5000);
        let mut pool = Pool::new(1 << 24);
        for number in 0..1500u16 {
            let now = Nanos::from(number) * MILLISECOND;
            let payload = rtp(number.wrapping_sub(700));
            path.push((now, payload.clone()));
            let send = &mut |parity: ParityPacket| path.push((now, parity.to_vec()));
            encoder.poll(now, &mut pool, send);
            encoder.media(now, Packet::bare(&payload), 1472, &mut pool, send);
        }
        path.retain(|_| !random.random_bool(0.1));
        for _ in 0..20 {
            let (time, payload) = path[random.random_range(0..path.len())].clone();
            path.push((time + random.random_range(0..60 * MILLISECOND), payload));
            let late = random.random_range(0..path.len());
            path[late].0 += random.random_range(0..60 * MILLISECOND);
        }
        path.sort_by_key(|&(time, _)| time);
        let mut calls = Vec::new();
        let mut fixture = Fixture::with_output(output);
        fixture.at(0, |cx| {
            let mut flow = FlowRuns::default();
            let mut deadline = NEVER;
            for (time, payload) in &path {
                while deadline <= *time {
                    cx.now = deadline;
                    deadline = flow.poll(cx);
                }
                cx.now = *time;
                let packet = Packet::bare(payload);
                deadline = match (Parity::parse(payload), Classifier::default().media(payload)) {
                    (Ok(parity), _) if takes_short_path && flow.take_spare_parity(&parity) => {
                        deadline
                    }
                    (Ok(parity), _) => {
                        flow.parity(&parity, &[], cx);
                        flow.poll(cx)
                    }
                    (_, media) if takes_short_path => flow.media(media.unwrap(), packet, cx),
                    (_, media) => {
                        let stream_break = flow.find_break(media.unwrap(), packet, cx);
                        flow.any_media(media.unwrap(), packet, stream_break, cx);
                        flow.poll(cx)
                    }
                };
                calls.push((deadline, *cx.counters));
            }
            let next = rtp(flow.runs[0].end().sequence);
            let media = Classifier::default().media(&next).unwrap();
            assert!(flow.append(media, Packet::bare(&next), cx).is_some() || seed > 0);
        });
        (calls, fixture.sent().to_vec())
    }

    #[test]
    fn the_short_paths_do_what_the_general_ones_do() {
        for output in [Output::Ordered, Output::Paced, Output::Immediate] {
            for seed in 0..20 {
                assert!(play(output, seed, true) == play(output, seed, false), "{output:?} {seed}");
            }
        }
    }

    #[test]
    fn one_run_too_many_ends_another_and_loses_nothing() {
        let sent: Vec<_> = (0..=MAX_RUNS as u16).map(|run| rtp(5000 * run)).collect();
        let mut fixture = Fixture::default();
        fixture.at(0, |cx| {
            let mut flow = FlowRuns::default();
            sent.iter().for_each(|payload| feed(&mut flow, payload, cx));
            assert_eq!(flow.runs.len(), MAX_RUNS);
            flow.finish(cx);
        });
        assert_eq!(fixture.sent(), sent);
    }

    #[test]
    fn a_lost_null_datagram_needs_no_parity() {
        let mut fixture = Fixture::default();
        fixture.at(0, |cx| {
            let mut flow = FlowRuns::default();
            for payload in [plain("ANC"), parity_of(5, 6, plain("ANBNC"))].concat() {
                feed(&mut flow, &payload, cx);
            }
            flow.finish(cx);
        });
        assert_eq!(fixture.sent(), plain("ANBNC"));
    }
}
