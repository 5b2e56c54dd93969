//! Parity that fits no run. It is kept for the latency, since it may only have overtaken the
//! media that begins one.
//!
//! Invariant: the packets are in order of arrival. Each is either taken by a run in the end, or
//! counted once as stray parity.

use std::collections::VecDeque;

use super::context::Context;
use crate::{NEVER, Nanos, Parity, column::Column, media::Source, pool::Quota};

const MAX_PACKETS: usize = 512;

/// Fingerprints of each parity packet that arriving media is compared with.
const FINGERPRINTS: usize = 4;

#[derive(Debug)]
struct KeptParity {
    time: Nanos,
    source: Source,
    ssrc: u32,
    mask: u32,
    /// The first of its list. A shorter list has its last one repeated.
    fingerprints: [u32; FINGERPRINTS],
    /// The whole parity packet.
    column: Column,
}

#[derive(Debug, Default)]
pub(crate) struct UnmatchedParity(VecDeque<KeptParity>);

impl UnmatchedParity {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn keep(&mut self, parity: &Parity, head: &[u8], cx: &mut Context) {
        if self.0.len() == MAX_PACKETS {
            self.drop_oldest(cx);
        }
        let Some(column) = Column::copy_of(parity.payload, head, cx.pool, Quota::Half) else {
            cx.counters.stray_parity += 1;
            return;
        };
        let fingerprints =
            std::array::from_fn(|i| parity.fingerprints().take(i + 1).last().unwrap_or(0));
        let header = &parity.block;
        self.0.push_back(KeptParity {
            time: cx.now,
            source: header.source,
            ssrc: header.ssrc,
            mask: parity.mask(),
            fingerprints,
            column,
        });
    }

    /// The SSRC of a stream of parity that lists this media packet, if there is one here.
    #[inline]
    pub fn stream_listing(&self, source: Source, check: u32) -> Option<u32> {
        let lists = |kept: &&KeptParity| {
            kept.source == source && kept.fingerprints.contains(&(check & kept.mask))
        };
        self.0.iter().find(lists).map(|kept| kept.ssrc)
    }

    /// Offers each packet of a stream, with its head, to `take`, and keeps those that it refuses.
    pub fn offer(
        &mut self,
        ssrc: u32,
        cx: &mut Context,
        mut take: impl FnMut(&Parity, &[u8], &mut Context) -> bool,
    ) {
        for _ in 0..self.0.len() {
            let Some(kept) = self.0.pop_front() else { break };
            let payload = kept.column.bytes(0..kept.column.len());
            if kept.ssrc == ssrc
                && Parity::parse(payload).is_ok_and(|parity| take(&parity, kept.column.head(), cx))
            {
                kept.column.recycle(cx.pool);
            } else {
                self.0.push_back(kept);
            }
        }
    }

    /// Drops those that have waited long enough, and says when the next will have.
    #[inline]
    pub fn expire(&mut self, cx: &mut Context) -> Nanos {
        while let Some(oldest) = self.0.front() {
            if cx.now < oldest.time + cx.latency() {
                return oldest.time + cx.latency();
            }
            self.drop_oldest(cx);
            self.0.shrink_to(2 * self.0.len());
        }
        NEVER
    }

    pub fn clear(&mut self, cx: &mut Context) {
        (0..self.0.len()).for_each(|_| self.drop_oldest(cx));
    }

    fn drop_oldest(&mut self, cx: &mut Context) {
        if let Some(kept) = self.0.pop_front() {
            cx.counters.stray_parity += 1;
            kept.column.recycle(cx.pool);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        column::check_value,
        decoder::fixture::{Fixture, parity_of},
        testing::{SSRC, rtp},
    };

    #[test]
    fn parity_is_found_by_its_media_and_is_stray_only_if_nothing_takes_it() {
        Fixture::default().at(0, |cx| {
            let mut unmatched = UnmatchedParity::default();
            for bytes in parity_of(2, 4, [0, 1].map(rtp)) {
                unmatched.keep(&Parity::parse(&bytes).unwrap(), &[], cx);
            }
            let find =
                |number| unmatched.stream_listing(Source::Rtp(SSRC), check_value(&rtp(number)));
            assert_eq!(find(2), None);
            unmatched.offer(find(1).unwrap(), cx, |parity, _, _| parity.index == 0);
            cx.now = unmatched.expire(cx);
            assert_eq!((cx.now, cx.counters.stray_parity), (cx.latency(), 0));
            assert_eq!((unmatched.expire(cx), cx.counters.stray_parity), (NEVER, 1));
        });
    }
}
