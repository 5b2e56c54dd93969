//! One run at the encoder: the numbers it has used lately, and its lanes.
//!
//! Invariant: `history` ends at `highest`, so a number that is in it goes into a block only once.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::{
    BlockContext,
    lane::{Lane, TableEntry},
    slep::VideoState,
    stream::ParityStream,
};
use crate::{
    MILLISECOND, NEVER, Nanos,
    column::{Column, mix},
    kernel::cache::prefetch_after,
    media::{Media, Source},
    pool::{Quota, Reservation},
    sequence::{ExtendedSeq, Fit, MAX_EARLY, MAX_GAP, RESTART_OVERLAP, RUN_IDLE, extend},
};

/// Numbers for which a run remembers the check value.
const HISTORY: usize = 512;

#[derive(Debug)]
pub(super) struct EncoderRun {
    stream: ParityStream,
    highest: ExtendedSeq,
    /// Check values of the numbers up to `highest`.
    history: VecDeque<Option<u32>>,
    /// ExtendedSeq `n` goes to lane `n mod depth`.
    lanes: SmallVec<[Lane; 1]>,
    born: Nanos,
    last_media: Nanos,
    has_closed_block: bool,
    _reservation: Reservation,
}

impl EncoderRun {
    pub fn new(media: Media, check: u32, cx: &mut BlockContext) -> Option<Self> {
        let bytes = HISTORY * size_of::<Option<u32>>() + cx.code.depth * Lane::size(cx.code);
        // The SSRC must differ between runs and between processes, yet be the same each time that
        // a capture is replayed. So it is a hash of the first packet and its time.
        let ssrc = mix(check ^ mix(cx.now as u32 ^ mix(cx.counters.received as u32)));
        let lowest = ExtendedSeq::from(media.sequence);
        Some(Self {
            _reservation: cx.pool.reserve(bytes, Quota::Full)?,
            stream: ParityStream::new(media.source, ssrc, lowest),
            highest: lowest - 1,
            history: VecDeque::new(),
            lanes: (0..cx.code.depth).map(|_| Lane::default()).collect(),
            born: cx.now,
            last_media: cx.now,
            has_closed_block: false,
        })
    }

    pub fn stream(&self) -> &ParityStream {
        &self.stream
    }

    pub fn stream_mut(&mut self) -> &mut ParityStream {
        &mut self.stream
    }

    /// The payload with this sequence number, if it is in an open block.
    pub fn packet(&self, sequence: u16) -> Option<&[u8]> {
        self.lanes.iter().find_map(|lane| lane.packet(sequence))
    }

    #[inline]
    pub fn fit(&self, media: Media, check: u32) -> Fit {
        let number = match media.source {
            source if source != self.stream.source() => return Fit::Unrelated,
            Source::Plain => self.highest + 1,
            Source::Rtp(_) => extend(media.sequence, self.highest),
        };
        let distance = (number - self.highest - 1).abs();
        let free =
            Fit::Free { number, ahead: number - self.highest - 1, last_media: self.last_media };
        if number > self.highest {
            return if distance <= MAX_GAP { free } else { Fit::Unrelated };
        }
        match self.history.len().checked_sub(distance as usize).map(|at| self.history[at]) {
            Some(Some(seen)) if seen == check => Fit::Duplicate(number),
            Some(Some(_)) => Fit::Taken { last_media: self.last_media },
            Some(None) => free,
            None if !self.has_closed_block
                && self.last_media <= self.born + RESTART_OVERLAP
                && distance <= MAX_EARLY =>
            {
                free
            }
            _ => Fit::Unrelated,
        }
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch_after(self.history.back());
        self.next_lane().prefetch();
    }

    pub fn lanes(&self) -> &[Lane] {
        &self.lanes
    }

    /// The lane of the packet that comes next, if they come in order.
    #[inline]
    fn next_lane(&self) -> &Lane {
        match &self.lanes[..] {
            [only] => only,
            lanes => &lanes[(self.highest + 1).rem_euclid(lanes.len() as ExtendedSeq) as usize],
        }
    }

    /// Adds a packet, and says when its lane next has work.
    #[inline]
    pub fn add(
        &mut self,
        number: ExtendedSeq,
        check: u32,
        column: Column,
        room: usize,
        cx: &mut BlockContext,
    ) -> Nanos {
        if number == self.highest + 1 {
            self.push_history(Some(check));
            self.highest = number;
        } else {
            self.note_out_of_order(number, check);
        }
        self.stream.note_media(number);
        if cx.code.slep.is_some() {
            VideoState::observe(self.stream.video_mut(), number, column.packet().payload, cx.pool);
        }
        self.last_media = cx.now;

        let depth = self.lanes.len() as ExtendedSeq;
        let lane = &mut self.lanes[if depth == 1 { 0 } else { number.rem_euclid(depth) as usize }];
        let room = room.min(usize::from(u16::MAX)) as u16;
        lane.add(TableEntry { number, check, room, column }, &mut self.stream, cx);
        lane.deadline()
    }

    #[inline]
    fn push_history(&mut self, check: Option<u32>) {
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(check);
    }

    fn note_out_of_order(&mut self, number: ExtendedSeq, check: u32) {
        (self.highest..number).take(HISTORY).for_each(|_| self.push_history(None));
        self.highest = self.highest.max(number);
        let behind = (self.highest - number) as usize;
        while self.history.len() <= behind {
            self.history.push_front(None);
        }
        let at = self.history.len() - 1 - behind;
        self.history[at] = Some(check);
    }

    /// Does what is due. The runs that this one replaced send all their parity before it sends its
    /// first, so that the decoder knows where they end before it starts on this one.
    #[inline]
    pub fn poll(&mut self, older: &mut [EncoderRun], cx: &mut BlockContext) {
        for lane in self.lanes.iter_mut() {
            if cx.now < lane.deadline() {
                continue;
            }
            if !std::mem::replace(&mut self.has_closed_block, true) {
                let replaced = older.iter_mut().filter(|run| run.last_media <= self.born);
                replaced.for_each(|run| run.finish(cx));
            }
            lane.poll(&mut self.stream, cx);
        }
    }

    /// When a lane next has work or, if none has any, when the run ends.
    #[inline]
    pub fn deadline(&self) -> Nanos {
        match self.lanes.iter().map(Lane::deadline).min() {
            Some(NEVER) | None => self.last_media + RUN_IDLE,
            Some(deadline) => deadline,
        }
    }

    /// How much would be lost by ending this run to make room for another.
    pub fn weight(&self, now: Nanos) -> usize {
        if now > self.last_media + 500 * MILLISECOND { 0 } else { self.history.len() }
    }

    pub fn finish(&mut self, cx: &mut BlockContext) {
        self.lanes.iter_mut().for_each(|lane| lane.finish(&mut self.stream, cx));
    }
}
