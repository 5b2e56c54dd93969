//! What a decoder still lacks, for a caller that can get more parity.

use super::{
    Decoder,
    block::{Block, Progress},
    run::{Phase, Run},
    window::State,
};
use crate::{MILLISECOND, NEVER, Nanos, media::Source, sequence::ExtendedSeq};

/// A block that cannot be repaired with the parity that has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shortfall {
    /// The SSRC of the block's parity, and the encoder's number for one of its packets: what a
    /// [`crate::Request`] names. `None` until the flow has had parity.
    pub block: Option<(u32, u32)>,
    /// Media packets that it has lost, and parity columns that it needs beyond those it has.
    pub lost: usize,
    /// See `lost`.
    pub lacks: usize,
    /// The index of the first of its parity to come. With `None`, nothing is known of the block,
    /// and the other fields are guesses from the gaps.
    pub first_index: Option<usize>,
    /// When that came, or else when the block seemed to end. `None` if it has yet to.
    pub closed: Option<Nanos>,
    /// Whether `closed` can be relied on: parity has come, or the blocks before were regular.
    pub is_timed: bool,
    /// Whether the parity that is sent right after the block is over.
    pub is_final: bool,
    /// When a repair would come too late.
    pub expires: Nanos,
}

impl Decoder {
    /// Lists the blocks that are short of parity now.
    pub fn shortfalls(&mut self, now: Nanos, each: &mut dyn FnMut(Shortfall)) {
        let times = Times { now, latency: self.repair.latency, interval: self.path.interval };
        self.streams.runs.iter_mut().for_each(|run| run.shortfalls(times, each));
    }

    /// While this is on, a gap is waited for as long as the latency allows, even when its block's
    /// parity is over or none comes: more is being asked for.
    pub fn expect_more_parity(&mut self, expects: bool) {
        if std::mem::replace(&mut self.path.patient, expects) && !expects && self.deadline != NEVER
        {
            self.deadline = 0;
        }
    }

    /// The SSRC of the flow's latest parity, by which its encoder knows it.
    pub fn parity_stream(&self) -> Option<u32> {
        let linked = self.streams.runs.iter().filter(|run| run.link.is_some());
        Some(linked.max_by_key(|run| run.packets.min(1000))?.link?.ssrc)
    }

    /// Whether the flow has no sequence numbers, so that only parity shows its losses.
    pub fn is_plain(&self) -> bool {
        self.streams.runs.iter().all(|run| run.source == Source::Plain)
    }
}

#[derive(Clone, Copy)]
struct Times {
    now: Nanos,
    latency: Nanos,
    /// Between media packets.
    interval: Nanos,
}

impl Times {
    /// An encoder spreads a block's parity over half the time that its `span` of numbers took.
    fn has_had_parity(self, closed: Nanos, span: ExtendedSeq) -> bool {
        let spread = (span as Nanos * self.interval / 2).min(self.latency / 4);
        self.now >= closed + spread + 2 * MILLISECOND
    }
}

impl Run {
    fn name(&self, number: ExtendedSeq) -> Option<(u32, u32)> {
        self.link.map(|link| (link.ssrc, link.encoder_end.wrapping_add((number - link.end) as u32)))
    }

    fn shortfalls(&mut self, times: Times, each: &mut dyn FnMut(Shortfall)) {
        let from =
            if self.phase == Phase::Running { self.first_gap.max(self.next) } else { self.next };
        let is_gap =
            |number: &ExtendedSeq| self.window.get(*number).is_some_and(|s| s.is_missing());
        self.first_gap = (from..self.window.end()).find(is_gap).unwrap_or(self.window.end());

        let open = self.blocks.list.iter().filter(|block| block.progress == Progress::Short);
        open.filter_map(|block| self.listed(block, times)).for_each(&mut *each);
        self.unlisted(times, each);

        // The flow has stopped, and its last block's parity is lost: so may its last packets be.
        let tail =
            self.link.filter(|link| link.end <= self.highest && self.source != Source::Plain);
        let (since, expires) = (self.last_media, self.last_media + times.latency);
        if let Some(link) =
            tail.filter(|_| (since + times.latency / 2..expires).contains(&times.now))
        {
            let block = self.name(self.highest.max(link.end));
            each(Shortfall {
                block,
                lost: 0,
                lacks: 1,
                first_index: None,
                closed: Some(since),
                is_timed: false,
                is_final: true,
                expires,
            });
        }
    }

    fn listed(&self, block: &Block, times: Times) -> Option<Shortfall> {
        let slot = |number| self.window.get(number);
        let wanted = block.numbers().filter(|&number| number >= self.first_gap).filter_map(slot);
        let (missed, doomed) = wanted.into_iter().find_map(|slot| match slot.state {
            State::Missing { doomed } => Some((slot.time, doomed != NEVER)),
            _ => None,
        })?;
        let lost = block.numbers().filter(|&n| slot(n).is_none_or(|s| s.column.is_none())).count();
        let pieces = &block.lists.pieces;
        let in_part = |part| pieces.iter().filter(|piece| piece.part == part).count();
        let columns = (0..block.header.parts).map(in_part).min().unwrap_or(0);

        Some(Shortfall {
            block: Some((block.header.ssrc, block.header.base)),
            lost,
            lacks: lost.saturating_sub(columns).max(1),
            first_index: Some(pieces.first().map_or(0, |piece| piece.index.into())),
            closed: Some(block.opened),
            is_timed: true,
            is_final: doomed || times.has_had_parity(block.opened, block.last - block.base + 1),
            expires: missed + times.latency,
        })
    }

    /// When a packet came or, from its neighbours, would have. `None` if that is yet to show.
    fn time_of(&self, number: ExtendedSeq) -> Option<Nanos> {
        let came = |number| {
            self.window
                .get(number)
                .filter(|slot| matches!(slot.state, State::Received { .. }))
                .map(|slot| slot.time)
        };
        let nearest = |way: ExtendedSeq| {
            (0..64).find_map(|far| Some((far as Nanos, came(number + way * far)?)))
        };
        let ((ahead, after), before) = (nearest(1)?, nearest(-1));
        Some(before.map_or(after, |(back, before)| {
            after - after.saturating_sub(before) * ahead / (back + ahead).max(1)
        }))
    }

    /// Gaps that no list names, in the blocks that they would have if all blocks were full.
    fn unlisted(&self, times: Times, each: &mut dyn FnMut(Shortfall)) {
        let stride = self.blocks.lanes().max(1);
        let span = (self.longest_block.max(1) * stride) as ExtendedSeq;
        let origin = self.link.map_or(0, |link| link.end);
        let gap = |number| self.window.get(number).filter(|s| s.is_unlisted());
        for mut number in self.first_gap..self.first_gap + stride as ExtendedSeq {
            while number < self.window.end() {
                let Some(slot) = gap(number) else {
                    number += stride as ExtendedSeq;
                    continue;
                };
                let end = number + span - (number - origin).rem_euclid(span);
                let lost = (number..end).step_by(stride).filter_map(gap).count();
                let is_timed = self.regular_blocks >= 4 && (number - origin).abs() < 64 * span;
                let closed = match is_timed {
                    true => self.time_of(end - 1),
                    false => self.window.get(end).filter(|_| self.link.is_some()).map(|s| s.time),
                };
                each(Shortfall {
                    block: self.name(number),
                    lost,
                    lacks: lost,
                    first_index: None,
                    closed,
                    is_timed,
                    is_final: slot.state != State::MISSING
                        || closed.is_some_and(|closed| times.has_had_parity(closed, span))
                        || times.now >= slot.time + times.latency / 2,
                    expires: slot.time + times.latency,
                });
                number += ((end - number) as usize).next_multiple_of(stride) as ExtendedSeq;
            }
        }
    }
}
