//! A decoder's part in repair on request: it supplies from the blocks that it keeps, and completes
//! its own blocks with what other holders supply.

use super::{
    fec::{ListedBlock, view_of},
    run::Run,
    window::Window,
};
use crate::{
    ColumnSet, Combination, Kernel, Nanos, ParityPacket, Pool, Request, Solution, Supplier,
    block::{BlockCache, ParitySink, ViewedParity, solve},
    sequence::ExtendedSeq,
};

/// The blocks of a [`crate::Decoder`], as they are now.
///
/// A block is named as in [`crate::Shortfall::block`]. A decoder holds only blocks of which some
/// parity has come, since that lists their packets, and only with [`crate::Repair::cache`].
#[derive(Debug)]
pub struct Holder<'a> {
    runs: &'a [Run],
    cache: Option<&'a mut BlockCache>,
    kernel: Kernel,
}

impl<'a> Holder<'a> {
    pub(super) fn new(runs: &'a [Run], cache: Option<&'a mut BlockCache>, kernel: Kernel) -> Self {
        Self { runs, cache, kernel }
    }

    fn short_block(&self, (ssrc, number): (u32, u32)) -> Option<(&'a ListedBlock, &'a Window)> {
        let lists = |block: &&ListedBlock| {
            let offset = number.wrapping_sub(block.header().base);
            block.header().ssrc == ssrc && block.lists(block.base() + ExtendedSeq::from(offset))
        };
        let of_run =
            |run: &'a Run| Some((run.fec().blocks()?.short().find(lists)?, run.buffer().window()));
        self.runs.iter().find_map(of_run)
    }

    /// For a block that is short of parity, and whose list has come: the name that its
    /// [`crate::Shortfall`] has now, and the columns that it has lost.
    pub fn lost_columns(&self, block: (u32, u32)) -> Option<((u32, u32), ColumnSet)> {
        let (block, window) = self.short_block(block)?;
        let name = (block.header().ssrc, block.header().base);
        Some((name, view_of(block, window).missing().collect()))
    }

    /// Tries to complete a short block with what other holders have made by [`Self::combine`]. If
    /// the result is verified, `send` gets parity to give to the decoder. `None` if the block is
    /// not short.
    pub fn solve(
        &self,
        now: Nanos,
        block: (u32, u32),
        answers: &[(Combination, &[u8])],
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) -> Option<Solution> {
        let (block, window) = self.short_block(block)?;
        let parity = block.parity().iter();
        let parity = parity.map(|own| ViewedParity {
            index: own.index,
            part: own.part,
            column: &own.column,
        });
        let parity: Vec<ViewedParity> = parity.collect();
        let out = &mut ParitySink { now, kernel: self.kernel, sequence: &mut 0, pool, send };
        Some(solve(&view_of(block, window), &parity, answers, out))
    }

    /// Puts a combination's bytes in `out`. False if one of its packets is not held.
    pub fn combine(
        &mut self,
        block: (u32, u32),
        combination: &Combination,
        out: &mut Vec<u8>,
    ) -> bool {
        let block = self.cache.as_mut().and_then(|cache| cache.find(block));
        block.is_some_and(|block| block.combine(combination, self.kernel, out).is_some())
    }

    /// Sends the parity column that has a [`Combination::serial`], and says how many packets that
    /// took: none, unless the whole block is held.
    pub fn parity(
        &mut self,
        now: Nanos,
        block: (u32, u32),
        serial: u8,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) -> usize {
        let out =
            &mut ParitySink { now, kernel: self.kernel, sequence: &mut serial.into(), pool, send };
        let block = self.cache.as_mut().and_then(|cache| cache.find(block));
        block.map_or(0, |block| block.send_serial(serial, out))
    }

    /// Whether a block is held whole, and has been verified against its digest.
    pub fn is_whole(&mut self, block: (u32, u32)) -> bool {
        self.cache.as_mut().and_then(|cache| cache.find(block)).is_some_and(|own| own.is_whole())
    }
}

impl Supplier for Holder<'_> {
    fn supply(
        &mut self,
        now: Nanos,
        request: &Request,
        limit: usize,
        pool: &mut Pool,
        send: &mut dyn FnMut(ParityPacket),
    ) -> Option<(usize, usize)> {
        let block = self.cache.as_mut()?.find(request.block).filter(|block| block.is_whole())?;
        let sequence = &mut ((now >> 10) as u16);
        Some(block.answer(
            request,
            limit,
            &mut ParitySink { now, kernel: self.kernel, sequence, pool, send },
        ))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{
        Decoder, Event, MILLISECOND, Packet, Parity, Repair,
        decoder::fixture::{parity_of, plain},
        testing::rtp,
    };

    const LATER: Nanos = 100 * MILLISECOND;

    /// A decoder that has had a block of eight with one parity packet, less the `lost` packets.
    struct TestDecoder {
        decoder: Decoder,
        pool: Pool,
        sent: Vec<Vec<u8>>,
        block: (u32, u32),
    }

    fn record(sent: &mut Vec<Vec<u8>>, event: Event) {
        if let Event::Release { packet, .. } | Event::Repaired { packet, .. } = event {
            sent.push(packet.payload.to_vec());
        }
    }

    impl TestDecoder {
        fn new(media: &[Vec<u8>], lost: &[usize]) -> Self {
            let mut decoder = Decoder::new(Repair::default().cache(Duration::from_secs(1)));
            decoder.expect_more_parity(true);
            let mut pool = Pool::new(1 << 24);
            let mut sent = Vec::new();
            let out = &mut |event: Event| record(&mut sent, event);
            for (_, payload) in media.iter().enumerate().filter(|(j, _)| !lost.contains(j)) {
                decoder.media(0, Packet::bare(payload), &mut pool, out);
            }
            let bytes = parity_of(8, 9, media.to_vec());
            let parity = Parity::parse(&bytes[0]).unwrap();
            decoder.parity(0, &parity, &[], &mut pool, out);
            decoder.poll(LATER, &mut pool, out);
            Self { decoder, pool, sent, block: (parity.block.ssrc, parity.block.base) }
        }

        fn combine(&mut self, columns: &[u8], serial: u8) -> Option<(Combination, Vec<u8>)> {
            let combination = Combination { columns: columns.iter().copied().collect(), serial };
            let mut bytes = Vec::new();
            let is_held = self.decoder.holder().combine(self.block, &combination, &mut bytes);
            is_held.then_some((combination, bytes))
        }

        fn solve(&mut self, answers: &[&(Combination, Vec<u8>)]) -> Option<Solution> {
            let answers: Vec<_> = answers.iter().map(|(own, bytes)| (*own, &bytes[..])).collect();
            let mut parity = Vec::new();
            let keep = &mut |packet: ParityPacket| parity.push(packet.to_vec());
            let solution =
                self.decoder.holder().solve(LATER, self.block, &answers, &mut self.pool, keep);
            for bytes in parity {
                let out = &mut |event: Event| record(&mut self.sent, event);
                self.decoder.parity(
                    LATER,
                    &Parity::parse(&bytes).unwrap(),
                    &[],
                    &mut self.pool,
                    out,
                );
            }
            solution
        }
    }

    fn blocks() -> [Vec<Vec<u8>>; 2] {
        let uneven = |number: u16| [rtp(number), vec![7; 9 * usize::from(number)]].concat();
        [(0..8).map(uneven).collect(), plain("ABCDEFGH")]
    }

    #[test]
    fn any_two_answers_of_a_holder_with_gaps_of_its_own_repair_three_losses() {
        for media in blocks() {
            let mut peer = TestDecoder::new(&media, &[5, 6]);
            assert!(
                peer.combine(&[1, 5], 0).is_none() && !peer.decoder.holder().is_whole(peer.block)
            );
            let asked =
                [(&[1, 2, 3][..], 0), (&[1, 2, 3], 1), (&[1, 2, 3], 2), (&[2], 3), (&[3], 4)];
            let answers = asked.map(|(columns, serial)| peer.combine(columns, serial).unwrap());
            for (first, second) in
                (0..5).flat_map(|second| (0..second).map(move |first| (first, second)))
            {
                let mut viewer = TestDecoder::new(&media, &[1, 2, 3]);
                let (_, lost) = viewer.decoder.holder().lost_columns(viewer.block).unwrap();
                assert!(lost.columns().eq(1..=3));
                assert_eq!(viewer.solve(&[&answers[first]; 2]), Some(Solution::Lacks(1)));
                assert_eq!(
                    viewer.solve(&[&answers[first], &answers[second]]),
                    Some(Solution::Verified)
                );
                assert!(viewer.sent == media);
                assert!(viewer.decoder.holder().is_whole(viewer.block));
            }
        }
    }

    #[test]
    fn a_damaged_answer_and_a_copy_of_another_packet_are_rejected() {
        for media in blocks() {
            let mut peer = TestDecoder::new(&media, &[]);
            let mut damaged = peer.combine(&[1, 2], 0).unwrap();
            damaged.1[9] ^= 1;
            let mut misplaced = peer.combine(&[1], 0).unwrap();
            misplaced.1 = peer.combine(&[4], 0).unwrap().1;
            let right = peer.combine(&[2], 0).unwrap();
            let mut viewer = TestDecoder::new(&media, &[1, 2]);
            assert_eq!(viewer.solve(&[&damaged]), Some(Solution::Rejected));
            assert_eq!(viewer.solve(&[&misplaced, &right]), Some(Solution::Rejected));
            assert_eq!(viewer.decoder.counters().repaired, 0);
        }
    }

    #[test]
    fn a_block_is_kept_for_the_cache_time_and_its_memory_comes_back() {
        let mut peer = TestDecoder::new(&blocks()[0], &[]);
        for (time, is_held) in [(999, true), (1100, false)] {
            peer.decoder.poll(time * MILLISECOND, &mut peer.pool, &mut |_| {});
            assert_eq!(peer.combine(&[1], 0).is_some(), is_held);
        }
        let mut peer = TestDecoder::new(&blocks()[0], &[]);
        peer.decoder.finish(LATER, &mut peer.pool, &mut |_| {});
        assert_eq!((peer.decoder.deadline(), peer.pool.in_use()), (None, 0));
    }
}
