//! The path of the stream through a node: datagrams in, the timeline, and datagrams out.
//!
//! Invariant: if nothing repairs the timeline, the datagrams that leave are those that came, in the
//! same order, whatever their bytes are. None is held past the latency.

use fecwire_codec::Packet;

use super::{
    SwarmOutput,
    block::SlotKind,
    deframer::Deframer,
    fetcher::LONG_BLOCK,
    intake::Intake,
    packet::{NULL_PID, SYNC, TS_SIZE, pid},
    reframer::Reframer,
    tally::{LossSign, LossTally},
    timeline::{Leaving, Timeline},
};
use crate::{
    MILLISECOND, Nanos, SECOND,
    stats::{SwarmState, SwarmTotals},
};

/// Packets leave in steps of this length, so that the node is not woken for each.
const STEP: Nanos = MILLISECOND;

/// The input counts as having no packets, or no PCR, after this long without.
const ABSENCE: Nanos = SECOND;

/// An RTP number that is at most this far behind the highest is of a datagram out of order.
const REORDERING: u16 = 100;

pub struct DelayedStream {
    deframer: Deframer,
    intake: Intake,
    timeline: Timeline,
    reframer: Reframer,
    tally: LossTally,
    memory_limit: usize,
    highest_number: Option<u16>,
    recent_digests: [u32; 8],
    /// When the open block will count as stalled, unless more comes.
    stalls: Option<Nanos>,
}

impl DelayedStream {
    pub fn new(latency: Nanos, memory_limit: usize) -> Self {
        Self {
            deframer: Deframer::default(),
            intake: Intake::new(),
            timeline: Timeline::new(latency),
            reframer: Reframer::default(),
            tally: LossTally::default(),
            memory_limit,
            highest_number: None,
            recent_digests: [0; 8],
            stalls: None,
        }
    }

    pub fn intake(&self) -> &Intake {
        &self.intake
    }

    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    pub fn timeline_mut(&mut self) -> &mut Timeline {
        &mut self.timeline
    }

    pub fn lost(&self) -> u64 {
        self.tally.lost()
    }

    pub fn memory(&self) -> usize {
        self.timeline.memory() + self.reframer.memory()
    }

    /// How long the input may pause before what has come is used as it is.
    fn patience(&self) -> Nanos {
        self.timeline.latency() / 4
    }

    pub fn input(
        &mut self,
        now: Nanos,
        datagram: &[u8],
        is_rtp: bool,
        totals: &mut SwarmTotals,
        out: &mut dyn SwarmOutput,
    ) {
        let body = if is_rtp { Packet::bare(datagram).body() } else { datagram };
        let start = body.as_ptr().addr() - datagram.as_ptr().addr();
        let is_in_order = match start {
            0 => self.is_new(body),
            _ => self.advances(u16::from_be_bytes([datagram[2], datagram[3]])),
        };
        self.reframer.expect(now, datagram, start..start + body.len());
        let Self { deframer, intake, timeline, .. } = self;
        deframer.push(now, body, &mut |arrived, piece| {
            intake.take(arrived, piece, is_in_order, timeline, totals)
        });
        self.stalls = Some(now + self.patience());

        // Over the limit, what has left is forgotten first, and then the rest leaves early.
        let mut until = now;
        while self.memory() > self.memory_limit && until <= now + self.timeline.latency() {
            if !self.timeline.forget_first() {
                let before = totals.flow.unprotected;
                until += self.timeline.latency() / 64 + 1;
                self.release(now, until, false, totals, out);
                totals.swarm.early_packets += totals.flow.unprotected - before;
            }
        }
        while self.memory() > self.memory_limit && self.timeline.forget_first() {}
    }

    /// Notes a plain datagram, and says whether it is other than a copy of a recent one.
    fn is_new(&mut self, body: &[u8]) -> bool {
        // Parts of packets can be alike, and so can null packets. Others differ in their counters.
        let (packets, rest) = body.as_chunks::<TS_SIZE>();
        let are_null = packets.iter().all(|packet| pid(packet) == NULL_PID);
        if !rest.is_empty() || body.first() != Some(&SYNC) || are_null {
            return true;
        }
        let digest = crc_fast::crc32_iscsi(body);
        let is_new = !self.recent_digests.contains(&digest);
        self.recent_digests.rotate_right(1);
        self.recent_digests[0] = digest;
        is_new
    }

    /// Notes an RTP number, and says whether it is past all before it.
    fn advances(&mut self, number: u16) -> bool {
        let is_behind = |highest: u16| highest.wrapping_sub(number) <= REORDERING;
        let advances = !self.highest_number.is_some_and(is_behind);
        if advances {
            self.highest_number = Some(number);
        }
        advances
    }

    pub fn deadline(&self) -> Nanos {
        let latency = self.timeline.latency();
        let times = [
            self.timeline.next_due().map(|due| due - due % STEP),
            self.reframer.waiting_since().map(|arrived| arrived + latency),
            self.deframer.waiting_since().map(|arrived| arrived + self.patience()),
            self.stalls,
        ];
        times.into_iter().flatten().min().unwrap_or(Nanos::MAX)
    }

    pub fn poll(
        &mut self,
        now: Nanos,
        is_protected: bool,
        totals: &mut SwarmTotals,
        out: &mut dyn SwarmOutput,
    ) {
        if self.deframer.waiting_since().is_some_and(|arrived| now >= arrived + self.patience()) {
            self.flush_input(totals);
        }
        self.release(now, now - now % STEP + (STEP - 1), is_protected, totals, out);
        self.timeline.forget_old(now);
    }

    pub fn finish(
        &mut self,
        now: Nanos,
        is_protected: bool,
        totals: &mut SwarmTotals,
        out: &mut dyn SwarmOutput,
    ) {
        self.release(now, Nanos::MAX, is_protected, totals, out);
    }

    fn flush_input(&mut self, totals: &mut SwarmTotals) {
        let Self { deframer, intake, timeline, .. } = self;
        deframer.flush(&mut |arrived, piece| intake.take(arrived, piece, true, timeline, totals));
    }

    fn release(
        &mut self,
        now: Nanos,
        until: Nanos,
        is_protected: bool,
        totals: &mut SwarmTotals,
        out: &mut dyn SwarmOutput,
    ) {
        let came_by = until.checked_sub(self.timeline.latency());
        if self.deframer.waiting_since().is_some_and(|arrived| Some(arrived) <= came_by) {
            self.flush_input(totals);
        }
        let Self { timeline, reframer, tally, .. } = self;
        timeline.release(until, |departure| match departure {
            Leaving::Slot(slot, bytes) => {
                let is_fetched = u64::from(slot.is_fetched());
                match slot.kind {
                    SlotKind::Packet => {
                        tally.packet_left(now, slot.print);
                        totals.flow.repaired += is_fetched;
                    }
                    SlotKind::Null => totals.swarm.restored_nulls += is_fetched,
                    SlotKind::Flagged => tally.note(now, LossSign::Flagged, 1),
                    SlotKind::Scrap => {}
                    SlotKind::Removed => return reframer.push(&[], slot.input_len.into(), out),
                }
                totals.flow.unprotected += u64::from(!is_protected && !slot.is_fetched());
                reframer.push(bytes, slot.input_len.into(), out);
            }
            Leaving::Block(block, duration) => {
                tally.note(now, LossSign::PeerHasMore, block.progress().owed.into());
                if block.stamp().is_some() && duration > 2 * LONG_BLOCK {
                    totals.swarm.fades += 1;
                }
            }
        });
        if let Some(came_by) = came_by {
            self.reframer.expire(came_by, out);
        }
    }

    /// Counts packets that a peer has had, and that were too late to send.
    pub fn note_expired(&mut self, now: Nanos, packets: u64) {
        self.tally.note(now, LossSign::PeerHasMore, packets);
    }

    /// The open block, once, if the input has stopped. It may have to leave before it closes.
    pub fn take_stalled_block(&mut self, now: Nanos) -> Option<usize> {
        self.stalls.take_if(|&mut stalls| now >= stalls)?;
        self.timeline.waiting().last()
    }

    /// Whether nothing has come lately.
    pub fn is_idle(&self, now: Nanos) -> bool {
        self.intake.last_seen().bytes.is_none_or(|came| now > came + ABSENCE)
    }

    /// What is wrong with the input, if it cannot be repaired.
    pub fn obstacle(&self, now: Nanos) -> Option<SwarmState> {
        let last = self.intake.last_seen();
        let is_absent =
            |time: Option<Nanos>| time.is_none_or(|time| Some(time + ABSENCE) < last.bytes);
        if self.is_idle(now) {
            Some(SwarmState::NoInput)
        } else if is_absent(last.packet) {
            Some(SwarmState::NotTransportStream)
        } else {
            is_absent(last.stamp).then_some(SwarmState::NoPcr)
        }
    }
}
