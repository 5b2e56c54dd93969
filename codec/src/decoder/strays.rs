//! Parity that fits no run. It is kept for the latency, since it may only have overtaken the
//! media that begins one.

use std::collections::VecDeque;

use super::{Streams, context::Context};
use crate::{NEVER, Nanos, Parity, column::Column, media::Source, pool::Quota};

const MAX_STRAYS: usize = 512;

/// Fingerprints of a stray that an arriving packet is compared with.
const CLUES: usize = 4;

#[derive(Debug)]
struct Stray {
    time: Nanos,
    source: Source,
    ssrc: u32,
    mask: u32,
    clues: [u32; CLUES],
    /// The whole parity packet.
    column: Column,
}

#[derive(Debug, Default)]
pub(super) struct Strays(VecDeque<Stray>);

impl Strays {
    pub fn keep(&mut self, parity: &Parity, head: &[u8], cx: &mut Context) {
        if self.0.len() == MAX_STRAYS {
            self.drop_oldest(cx);
        }
        let len = parity.payload.len();
        let Some(mut column) = Column::blank(len, (head, &[]), cx.pool, Quota::Half) else {
            cx.counters.stray_parity += 1;
            return;
        };
        column.bytes_mut(0..len).copy_from_slice(parity.payload);
        let (mut prints, mut last) = (parity.fingerprints(), 0);
        let clues = [(); CLUES].map(|()| {
            last = prints.next().unwrap_or(last);
            last
        });
        let (source, ssrc, mask) = (parity.block.source, parity.block.ssrc, parity.mask());
        self.0.push_back(Stray { time: cx.now, source, ssrc, mask, clues, column });
    }

    fn drop_oldest(&mut self, cx: &mut Context) {
        if let Some(stray) = self.0.pop_front() {
            cx.counters.stray_parity += 1;
            stray.column.recycle(cx.pool);
        }
    }

    /// Drops those that have waited long enough, and says when the next will have.
    #[inline]
    pub fn settle(&mut self, cx: &mut Context) -> Nanos {
        while let Some(oldest) = self.0.front() {
            if cx.now < oldest.time + cx.latency() {
                return oldest.time + cx.latency();
            }
            self.drop_oldest(cx);
            self.0.shrink_to(2 * self.0.len());
        }
        NEVER
    }

    pub fn finish(&mut self, cx: &mut Context) {
        (0..self.0.len()).for_each(|_| self.drop_oldest(cx));
    }
}

impl Streams {
    /// Gives a parity packet to its run, if it has one. When that ties a new stream of parity to
    /// the run, the stream's strays follow.
    #[inline]
    pub(super) fn take_parity(&mut self, parity: &Parity, head: &[u8], cx: &mut Context) -> bool {
        let relinked = self.parity(parity, head, cx);
        if relinked == Some(true) {
            self.retry_stream(parity.block.ssrc, cx);
        }
        relinked.is_some()
    }

    /// If a stray names the packet that has just come, tries all parity of its stream again.
    #[inline]
    pub(super) fn retry_strays(&mut self, source: Source, check: u32, cx: &mut Context) {
        let names =
            |stray: &&Stray| stray.source == source && stray.clues.contains(&(check & stray.mask));
        let Some(ssrc) = self.strays.0.iter().find(names).map(|stray| stray.ssrc) else { return };
        if self.retry_stream(ssrc, cx) {
            self.retry_stream(ssrc, cx);
        }
    }

    /// Whether the stream became tied to a run, so that those tried before that now have one.
    fn retry_stream(&mut self, ssrc: u32, cx: &mut Context) -> bool {
        let mut tied = false;
        for _ in 0..self.strays.0.len() {
            let Some(stray) = self.strays.0.pop_front() else { break };
            let (payload, head) = (stray.column.bytes(0..stray.column.len()), stray.column.head());
            let parity = (stray.ssrc == ssrc).then(|| Parity::parse(payload).ok()).flatten();
            if let Some(relinked) = parity.and_then(|parity| self.parity(&parity, head, cx)) {
                tied |= relinked;
                cx.path.parity(cx.now);
                stray.column.recycle(cx.pool);
            } else {
                self.strays.0.push_back(stray);
            }
        }
        tied
    }
}
