//! Which run a parity packet belongs to. These functions only decide, and change nothing.
//!
//! Numbers alone cannot tell, since a sender may restart on numbers that it has just used. In
//! fecwire's parity the fingerprints can, and its SSRC decides when none of those packets has come.

use super::{context::Context, fec::ParityLink, run::Run, ts::TsFlow};
use crate::{
    Coverage, Parity,
    sequence::{ExtendedSeq, MAX_EARLY, MAX_GAP, RESTART_OVERLAP, extend},
};

/// How strong a run's claim to a block is. The fields are in order of weight.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ClaimStrength {
    /// Fingerprints that match the run's packets, less those that do not.
    evidence: i32,
    /// Whether the block is where the run's stream of parity has it.
    linked: bool,
    /// Whether it may be taken with no evidence.
    plausible: bool,
    nearness: ExtendedSeq,
}

/// What a run takes on no evidence from another stream of parity, as after the encoder restarts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Accepts {
    /// Another run has taken over from it.
    Nothing,
    /// Its media is flowing. A block ahead of that must wait for the media to bear it out.
    UnlistedLosses,
    /// Its media has stopped, so it also takes blocks ahead of that.
    BlocksAhead,
}

/// Where a new block belongs.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct BlockOwner {
    /// The run's index. `None` if the block begins a new run.
    pub run: Option<usize>,
    /// The block's base in that run's numbers.
    pub base: ExtendedSeq,
    /// How far the block lies past the place where its stream of parity was last seen, if it was.
    pub ahead: Option<ExtendedSeq>,
}

/// The block's base in this run's numbers, unless the block cannot be this run's.
fn claim(run: &Run, parity: &Parity, accepts: Accepts) -> Option<(ExtendedSeq, ClaimStrength)> {
    let header = &parity.block;
    let window = run.buffer().window();
    let highest = run.buffer().arrivals().highest();
    if header.source != run.source() {
        return None;
    }
    let linked = run.link().and_then(|link| Some(link.end + link.distance_to(header)?));
    // Only the encoder numbers plain media, so another stream's numbers mean nothing to this run.
    let base = if header.lists_by_fingerprint() {
        linked?
    } else {
        extend(header.base as u16, window.top())
    };
    let last = base + parity.last_offset() as ExtendedSeq;
    let reach = if run.buffer().playout().is_running() { 0 } else { MAX_GAP };
    if last < window.front() - reach || base > window.end() + MAX_GAP {
        return None;
    }
    let mut evidence = 0;
    for (offset, print) in parity.offsets().zip(parity.fingerprints()).take(8) {
        if let Some(check) = window.get(base + offset as ExtendedSeq).and_then(|slot| slot.check())
        {
            evidence += if check & parity.mask() == print { 1 } else { -1 };
        }
    }
    let linked = linked == Some(base);
    let expected = if last > highest {
        accepts == Accepts::BlocksAhead
    } else {
        accepts != Accepts::Nothing && run.link().is_some_and(|link| base >= link.end)
    };
    let plausible = linked || run.link().is_none() || expected;
    let nearness = -(base - highest - 1).abs();
    (evidence >= 0).then_some((base, ClaimStrength { evidence, linked, plausible, nearness }))
}

/// Finds the run of a block that is new. `ended` has the places where earlier streams of parity
/// ended. `None` if that cannot be told yet, or the parity is stale.
pub(super) fn block_owner(
    runs: &[Run],
    ended: &[ParityLink],
    parity: &Parity,
    ts: &TsFlow,
    cx: &Context,
) -> Option<BlockOwner> {
    let header = &parity.block;
    let links = runs.iter().filter_map(Run::link_at_end).chain(ended.iter().copied());
    let ahead = links.filter_map(|link| link.distance_to(header)).min();
    let resumes = ahead.is_some_and(|ahead| ahead >= 0);
    let last_media = |run: &Run| run.buffer().arrivals().last_time();
    let latest = runs.iter().filter(|run| run.source() == header.source).map(last_media).max();
    let silence = cx.now - latest.unwrap_or(0).max(cx.path.last_parity());
    let is_silent = silence > (cx.latency() / 4).max(4 * cx.path.interval());
    let accepts = |run: &Run| match last_media(run) + RESTART_OVERLAP >= latest.unwrap_or(0) {
        false => Accepts::Nothing,
        true if resumes || is_silent => Accepts::BlocksAhead,
        true => Accepts::UnlistedLosses,
    };
    let claims =
        runs.iter().enumerate().filter_map(|(i, run)| Some((i, claim(run, parity, accepts(run))?)));
    let owner = |run, base| Some(BlockOwner { run, base, ahead });
    match claims.max_by_key(|&(_, (_, strength))| strength) {
        Some((index, (base, claim))) if claim.evidence > 0 || claim.linked => {
            owner(Some(index), base)
        }
        // Nothing of it has arrived, and it lies behind what its encoder has sent since.
        _ if ahead.is_some() && !resumes => None,
        Some((index, (base, claim))) if claim.plausible => owner(Some(index), base),
        // It fits a run, yet could begin another, or be forged. What comes next will tell.
        Some(_) if !resumes => None,
        _ => {
            // Parity may begin a run that has no media yet. Beside another run of the same source,
            // it does so only if it could rebuild its whole block.
            let overtook_media = header.first && (latest.is_none() || header.k <= header.count);
            let media_waits = header.lists_by_fingerprint() && ts.queue().has_some_of(parity);
            owner(None, header.base.into()).filter(|_| overtook_media || media_waits || resumes)
        }
    }
}

/// The index of the run of another scheme's parity, and the group's base there.
///
/// These formats do not say whose numbers they mean. After a restart, parity for the earlier run's
/// last packets can come for `lag` packets more, so parity that both runs could own is used by
/// neither.
pub(super) fn group_owner(
    runs: &[Run],
    coverage: &Coverage,
    lag: ExtendedSeq,
) -> Option<(usize, ExtendedSeq)> {
    let place = |run: &Run| {
        let window = run.buffer().window();
        let base = extend(coverage.base, window.top());
        let near =
            base + coverage.span() >= window.front() - MAX_EARLY && base <= window.top() + MAX_GAP;
        near.then_some(base)
    };
    let arrivals = |index: usize| runs[index].buffer().arrivals();
    let placed = || runs.iter().enumerate().rev().filter_map(|(i, run)| Some((i, place(run)?)));
    let begun = placed().find(|&(i, base)| base <= arrivals(i).highest());
    let (index, base) = begun.or_else(|| placed().next())?;
    let own = arrivals(index);
    let is_rival = |(i, base): (usize, ExtendedSeq)| {
        let highest = arrivals(i).highest();
        if i < index {
            base <= highest && base + coverage.span() + lag >= highest && own.count() <= lag as u64
        } else {
            i > index && base <= highest + MAX_EARLY
        }
    };
    // A group that reaches past the end of a replaced run may hold its successor's packets.
    let replaced =
        (index + 1..runs.len()).any(|newer| arrivals(newer).first_time() >= own.last_time());
    let straddles = replaced && base + coverage.span() > own.highest();
    (!straddles && !placed().any(is_rival)).then_some((index, base))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Encoder, Protection, Scheme,
        decoder::{
            fixture::{Fixture, parity_of, received},
            origin::RunOrigin,
        },
        media::Source,
        testing::{SSRC, encode, rtp},
    };

    /// Packets 0 and 1, which differ from one start of the sender to the next.
    fn media(start: u8) -> [Vec<u8>; 2] {
        [0, 1].map(|number| [rtp(number), vec![start]].concat())
    }

    fn run_of(start: u8, cx: &mut Context) -> Run {
        let mut run = Run::new(Source::Rtp(SSRC), 0, RunOrigin::new(false), cx);
        for (payload, number) in media(start).iter().zip(0..) {
            run.buffer_mut().extend_to(number, cx).unwrap();
            run.buffer_mut().arrivals_mut().note_media(number, 0);
            run.buffer_mut().insert(number, received(payload, cx), cx);
        }
        run
    }

    #[test]
    fn fingerprints_tell_runs_with_the_same_numbers_apart() {
        Fixture::default().at(0, |cx| {
            let runs = [0, 1].map(|start| run_of(start, cx));
            let owner = |start| {
                let bytes = parity_of(2, 3, media(start));
                let parity = Parity::parse(&bytes[0]).unwrap();
                block_owner(&runs, &[], &parity, &TsFlow::default(), cx).map(|owner| owner.run)
            };
            assert_eq!([0, 1, 2].map(owner), [Some(Some(0)), Some(Some(1)), None]);
        });
    }

    #[test]
    fn a_group_that_two_runs_could_own_is_used_by_neither() {
        let matrix = Protection::st2022_1(1, 2, false).unwrap();
        let column =
            Scheme::St2022_1.coverage(&encode(Encoder::new(matrix, 5000), media(0))[0]).unwrap();
        Fixture::default().at(0, |cx| {
            let runs = [0, 1].map(|start| run_of(start, cx));
            assert_eq!(group_owner(&runs[..1], &column, 10), Some((0, 0)));
            assert_eq!(group_owner(&runs, &column, 10), None);
        });
    }
}
