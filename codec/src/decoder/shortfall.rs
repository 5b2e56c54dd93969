//! What a run still lacks, for a caller that can get more parity.

use super::{
    fec::{BlockGrid, ListedBlock},
    run::Run,
    window::Window,
};
use crate::{MILLISECOND, Nanos, media::Source, sequence::ExtendedSeq};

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

#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub now: Nanos,
    pub latency: Nanos,
    /// Between media packets.
    pub interval: Nanos,
}

impl Timing {
    /// An encoder spreads a block's parity over half the time that its `span` of numbers took.
    fn has_had_parity(self, closed: Nanos, span: ExtendedSeq) -> bool {
        let spread = (span as Nanos * self.interval / 2).min(self.latency / 4);
        self.now >= closed + spread + 2 * MILLISECOND
    }
}

pub(super) fn list(run: &mut Run, times: Timing, each: &mut dyn FnMut(Shortfall)) {
    let buffer = run.buffer_mut();
    let next = buffer.playout().next();
    // Until the run starts, it can gain gaps at its front.
    let resume = buffer.playout().is_running();
    let first_gap = buffer.window_mut().seek_first_gap(next, resume);

    let window = run.buffer().window();
    let Some(blocks) = run.fec().blocks() else {
        return unlisted(window, &BlockGrid::default(), first_gap, times, each);
    };
    blocks.short().filter_map(|block| listed(window, block, first_gap, times)).for_each(&mut *each);
    unlisted(window, blocks.grid(), first_gap, times, each);

    // If the flow has stopped and its last block's parity is lost, its last packets may be too.
    let arrivals = run.buffer().arrivals();
    let since = arrivals.last_time();
    let expires = since + times.latency;
    if let Some(link) = run.link().filter(|link| link.end <= arrivals.highest())
        && matches!(run.source(), Source::Rtp(_))
        && (since + times.latency / 2..expires).contains(&times.now)
    {
        let block = Some((link.ssrc, link.encoder_number(arrivals.highest())));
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

fn listed(
    window: &Window,
    block: &ListedBlock,
    first_gap: ExtendedSeq,
    times: Timing,
) -> Option<Shortfall> {
    let wanted = block.numbers().filter(|&number| number >= first_gap);
    let gap = wanted.filter_map(|number| window.get(number)).find(|slot| slot.is_missing())?;
    let lost = block.numbers().filter(|&number| window.column(number).is_none()).count();
    let in_part = |part| block.parity().iter().filter(|own| own.part == part).count();
    let columns = (0..block.header().parts).map(in_part).min().unwrap_or(0);
    let span = block.last() - block.base() + 1;
    Some(Shortfall {
        block: Some((block.header().ssrc, block.header().base)),
        lost,
        lacks: lost.saturating_sub(columns).max(1),
        first_index: Some(block.parity().first().map_or(0, |first| first.index.into())),
        closed: Some(block.opened()),
        is_timed: true,
        is_final: gap.has_parity_ended() || times.has_had_parity(block.opened(), span),
        expires: gap.time() + times.latency,
    })
}

/// When a packet came or, from its neighbours, would have. `None` if no later one has come yet.
fn arrival_time(window: &Window, number: ExtendedSeq) -> Option<Nanos> {
    let came =
        |number| window.get(number).filter(|slot| slot.is_received()).map(|slot| slot.time());
    let nearest =
        |way: ExtendedSeq| (0..64).find_map(|far| Some((far as Nanos, came(number + way * far)?)));
    let (ahead, after) = nearest(1)?;
    Some(nearest(-1).map_or(after, |(back, before)| {
        after - after.saturating_sub(before) * ahead / (back + ahead).max(1)
    }))
}

/// Gaps that no list names, in the blocks that they would have if all blocks were full.
fn unlisted(
    window: &Window,
    grid: &BlockGrid,
    first_gap: ExtendedSeq,
    times: Timing,
    each: &mut dyn FnMut(Shortfall),
) {
    let stride = grid.lanes().max(1);
    let span = (grid.longest_block().max(1) * stride) as ExtendedSeq;
    let origin = grid.link().map_or(0, |link| link.end);
    let gap = |number| window.get(number).filter(|slot| slot.is_unlisted_gap());
    for mut number in first_gap..first_gap + stride as ExtendedSeq {
        while number < window.end() {
            let Some(slot) = gap(number) else {
                number += stride as ExtendedSeq;
                continue;
            };
            let end = number + span - (number - origin).rem_euclid(span);
            let lost = (number..end).step_by(stride).filter_map(gap).count();
            let is_timed = grid.is_regular() && (number - origin).abs() < 64 * span;
            let closed = match is_timed {
                true => arrival_time(window, end - 1),
                false => grid.link().and(window.get(end)).map(|slot| slot.time()),
            };
            each(Shortfall {
                block: grid.link().map(|link| (link.ssrc, link.encoder_number(number))),
                lost,
                lacks: lost,
                first_index: None,
                closed,
                is_timed,
                is_final: slot.has_parity_ended()
                    || closed.is_some_and(|closed| times.has_had_parity(closed, span))
                    || times.now >= slot.time() + times.latency / 2,
                expires: slot.time() + times.latency,
            });
            number += ((end - number) as usize).next_multiple_of(stride) as ExtendedSeq;
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{Decoder, Packet, Parity, Pool, Repair, decoder::fixture::parity_of, testing::rtp};

    #[test]
    fn gaps_are_guessed_at_until_a_list_says_what_their_block_lacks() {
        let mut decoder = Decoder::new(Repair::default());
        let mut pool = Pool::new(1 << 20);
        let shortfalls = |decoder: &mut Decoder| {
            let mut all = Vec::new();
            decoder.shortfalls(0, &mut |own| all.push((own.lost, own.lacks, own.first_index)));
            all
        };
        for payload in [0, 3].map(rtp) {
            decoder.media(0, Packet::bare(&payload), &mut pool, &mut |_| {});
        }
        assert_eq!(shortfalls(&mut decoder), [(1, 1, None); 2]);
        let bytes = parity_of(4, 6, (0..4).map(rtp));
        decoder.parity(0, &Parity::parse(&bytes[1]).unwrap(), &[], &mut pool, &mut |_| {});
        assert_eq!(shortfalls(&mut decoder), [(2, 1, Some(1))]);
    }
}
