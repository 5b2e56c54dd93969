//! One run at the encoder: the numbers it has used lately, and its lanes.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::{
    Context,
    lane::{Entry, Lane},
    rs_table::Stream,
};
use crate::{
    MILLISECOND, NEVER, Nanos,
    column::{Column, mix},
    kernel::cache::prefetch_after,
    media::{Media, Source},
    pool::{Charge, Standing},
    sequence::{Fit, MAX_EARLY, MAX_GAP, Number, RUN_IDLE, STRAGGLE, extend},
};

/// Numbers for which a run remembers the check value.
const HISTORY: usize = 512;

#[derive(Debug)]
pub(super) struct Run {
    pub source: Source,
    pub payload_type: u8,
    pub stream: Stream,
    highest: Number,
    /// Check values of the numbers up to `highest`.
    history: VecDeque<Option<u32>>,
    /// Number `n` goes to lane `n mod depth`.
    pub lanes: SmallVec<[Lane; 1]>,
    born: Nanos,
    last_media: Nanos,
    /// Whether a block has closed.
    announced: bool,
    _charge: Charge,
}

impl Run {
    pub fn new(media: Media, check: u32, standing: Standing, cx: &mut Context) -> Option<Self> {
        let protection = cx.protection;
        let bytes = HISTORY * size_of::<Option<u32>>() + protection.depth * Lane::size(protection);
        // Unlike another run's, and another process's, yet the same when a capture is replayed.
        let ssrc = mix(check ^ mix(cx.now as u32 ^ mix(cx.counters.received as u32)));
        let lowest = Number::from(media.sequence);
        Some(Self {
            _charge: cx.pool.charge(bytes, standing)?,
            source: media.source,
            payload_type: media.payload_type,
            stream: Stream { source: media.source, ssrc, sequence: mix(ssrc) as u16, lowest },
            highest: lowest - 1,
            history: VecDeque::new(),
            lanes: (0..protection.depth).map(|_| Lane::default()).collect(),
            born: cx.now,
            last_media: cx.now,
            announced: false,
        })
    }

    #[inline]
    pub fn fit(&self, media: Media, check: u32) -> Fit {
        let number = match media.source {
            source if source != self.source => return Fit::Foreign,
            Source::Plain => self.highest + 1,
            Source::Rtp(_) => extend(media.sequence, self.highest),
        };
        let distance = (number - self.highest - 1).abs();
        let free =
            Fit::Free { number, ahead: number - self.highest - 1, last_media: self.last_media };
        if number > self.highest {
            return if distance <= MAX_GAP { free } else { Fit::Foreign };
        }
        match self.history.len().checked_sub(distance as usize).map(|at| self.history[at]) {
            Some(Some(seen)) if seen == check => Fit::Duplicate(number),
            Some(Some(_)) => Fit::Taken { last_media: self.last_media },
            Some(None) => free,
            None if !self.announced
                && self.last_media <= self.born + STRAGGLE
                && distance <= MAX_EARLY =>
            {
                free
            }
            _ => Fit::Foreign,
        }
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch_after(self.history.back());
        self.lanes[(self.highest + 1).rem_euclid(self.lanes.len() as Number) as usize].prefetch();
    }

    /// Adds a packet, and says when its lane next has work.
    #[inline]
    pub fn add(
        &mut self,
        number: Number,
        check: u32,
        column: Column,
        room: usize,
        cx: &mut Context,
    ) -> Nanos {
        for _ in (self.highest..number).take(HISTORY) {
            if self.history.len() == HISTORY {
                self.history.pop_front();
            }
            self.history.push_back(None);
        }
        self.highest = self.highest.max(number);
        let behind = (self.highest - number) as usize;
        while self.history.len() <= behind {
            self.history.push_front(None);
        }
        let at = self.history.len() - 1 - behind;
        self.history[at] = Some(check);
        self.stream.lowest = self.stream.lowest.min(number);
        self.last_media = cx.now;

        let depth = self.lanes.len() as Number;
        let lane = &mut self.lanes[if depth == 1 { 0 } else { number.rem_euclid(depth) as usize }];
        let room = room.min(usize::from(u16::MAX)) as u16;
        lane.add(Entry { number, check, room, column }, &mut self.stream, cx);
        lane.deadline()
    }

    /// Does what is due. Before a run's first parity goes all parity of the runs that it
    /// replaced, so that the decoder knows their ends before it starts on this one.
    pub fn poll(&mut self, older: &mut [Run], cx: &mut Context) {
        for lane in self.lanes.iter_mut() {
            if cx.now < lane.deadline() {
                continue;
            }
            if !std::mem::replace(&mut self.announced, true) {
                let replaced = older.iter_mut().filter(|run| run.last_media <= self.born);
                replaced.for_each(|run| run.finish(cx));
            }
            lane.poll(&mut self.stream, cx);
        }
    }

    /// When a lane next has work or, if none has any, when the run ends.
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

    pub fn finish(&mut self, cx: &mut Context) {
        self.lanes.iter_mut().for_each(|lane| lane.finish(&mut self.stream, cx));
    }
}
