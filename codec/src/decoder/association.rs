//! Which run a parity packet belongs to, and what it says about where that run begins.
//!
//! Numbers alone cannot tell, since a sender may restart on numbers it has just used. The
//! fingerprints in the parity can, and the parity's SSRC decides when none of them has arrived.

use super::{
    Streams,
    context::Context,
    run::{Link, Phase, Run},
};
use crate::{
    Parity,
    media::Source,
    sequence::{ExtendedSeq, MAX_GAP, RESTART_OVERLAP, extend},
};

impl Link {
    /// The block's base, less the end of what this link has listed, if it is that link's parity.
    fn ahead(&self, parity: &Parity) -> Option<ExtendedSeq> {
        let ahead = parity.block.base.wrapping_sub(self.encoder_end) as i32;
        (self.ssrc == parity.block.ssrc).then_some(ahead.into())
    }
}

/// How strong a run's claim to a block is. The fields are in order of weight.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Strength {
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
enum Expects {
    /// Another run has taken over from it.
    Nothing,
    /// Blocks for its losses that have had no list.
    Losses,
    /// Blocks ahead of its media too. While that flows, they wait for it to bear them out.
    More,
}

impl Run {
    /// The block's base in this run's numbers, unless the block cannot be this run's.
    fn claim(&self, parity: &Parity, expects: Expects) -> Option<(ExtendedSeq, Strength)> {
        if parity.block.source != self.source {
            return None;
        }
        let linked = self.link.and_then(|link| Some(link.end + link.ahead(parity)?));
        let base = match self.source {
            Source::Plain => linked?,
            Source::Rtp(_) => extend(parity.block.base as u16, self.top()),
        };
        let last = base + parity.last_offset() as ExtendedSeq;
        let reach = if self.phase == Phase::Running { 0 } else { MAX_GAP };
        if last < self.window.front() - reach || base > self.window.end() + MAX_GAP {
            return None;
        }
        let mut evidence = 0;
        for (offset, print) in parity.offsets().zip(parity.fingerprints()).take(8) {
            if let Some(check) =
                self.window.get(base + offset as ExtendedSeq).and_then(|s| s.check())
            {
                evidence += if check & parity.mask() == print { 1 } else { -1 };
            }
        }
        let (linked, nearness) = (linked == Some(base), -(base - self.highest - 1).abs());
        let unlisted = self.link.is_some_and(|link| base >= link.end);
        let expected = if last > self.highest {
            expects == Expects::More
        } else {
            unlisted && expects != Expects::Nothing
        };
        let plausible = linked || self.link.is_none() || expected;
        (evidence >= 0).then_some((base, Strength { evidence, linked, plausible, nearness }))
    }

    fn reach_back(&mut self, from: ExtendedSeq, cx: &mut Context) {
        if from < self.window.front() {
            self.reach(from, cx);
        }
    }
}

impl Streams {
    /// Gives a parity packet to its run. If it has none, that is `None`, and otherwise whether
    /// this has tied the run to another stream of parity.
    #[inline]
    pub(super) fn parity(
        &mut self,
        parity: &Parity,
        head: &[u8],
        cx: &mut Context,
    ) -> Option<bool> {
        let known = self
            .runs
            .iter()
            .enumerate()
            .find_map(|(index, run)| run.blocks.find(parity).map(|block| (index, block)));
        let mut relinked = false;
        let (index, block) = match known {
            Some(known) => known,
            None => {
                let (index, base) = self.associate(parity, cx)?;
                let before = self.runs[index].link;
                let block = self.runs[index].open_block(base, parity, &mut self.unnamed, cx)?;
                relinked =
                    before.map(|link| link.ssrc) != self.runs[index].link.map(|link| link.ssrc);
                if relinked {
                    self.remember(before);
                }
                (index, block)
            }
        };
        self.runs[index].parity(block, parity, head, &mut self.unnamed, cx).map(|()| relinked)
    }

    /// Finds or begins the run of a new block. Gives its index, and the block's base there.
    fn associate(&mut self, parity: &Parity, cx: &mut Context) -> Option<(usize, ExtendedSeq)> {
        let header = &parity.block;
        let links = self.runs.iter().filter_map(Run::link_at_end);
        let ahead = links.chain(self.ended.iter().copied()).filter_map(|l| l.ahead(parity)).min();
        let resumes = ahead.is_some_and(|ahead| ahead >= 0);
        let own = self.runs.iter().filter(|run| run.source == header.source);
        let latest = own.map(|run| run.last_media).max().unwrap_or(0);
        let silence = cx.now - latest.max(cx.path.last_parity);
        let is_silent = silence > (cx.latency() / 4).max(4 * cx.path.interval);
        let claim = |run: &Run| {
            let expects = match run.last_media + RESTART_OVERLAP >= latest {
                false => Expects::Nothing,
                true if resumes || is_silent => Expects::More,
                true => Expects::Losses,
            };
            run.claim(parity, expects)
        };
        let claims = self.runs.iter().enumerate().filter_map(|(i, run)| Some((i, claim(run)?)));
        let best = claims.max_by_key(|&(_, (_, strength))| strength);
        let is_sure = |claim: Strength| claim.evidence > 0 || claim.linked;
        let (index, base) = match best {
            Some((index, (base, claim))) if is_sure(claim) => (index, base),
            // Nothing of it has arrived, and it lies behind what its encoder has sent since.
            _ if ahead.is_some() && !resumes => return None,
            Some((index, (base, claim))) if claim.plausible => (index, base),
            // It fits a run, yet could begin another, or be forged. What comes next will tell.
            Some(_) if !resumes => return None,
            _ => {
                let alone = self.runs.iter().all(|run| run.source != header.source);
                let overtook_media = header.first && (alone || header.k <= header.count);
                let plain = header.source == Source::Plain && self.unnamed.has_some_of(parity);

                if !overtook_media && !plain && ahead.is_none() {
                    return None;
                }
                let base = ExtendedSeq::from(header.base);
                (self.begin_run(header.source, base, cx), base)
            }
        };
        let run = &mut self.runs[index];
        match run.phase {
            Phase::Starting => self.begin(index, base, parity, ahead, cx),
            Phase::Queued(_) if run.joined && (header.first || run.follows) => {
                run.reach_back(base - ExtendedSeq::from(header.lead).clamp(0, MAX_GAP), cx);
                run.joined = !header.first;
            }
            Phase::Queued(_) | Phase::Running => {}
        }
        Some((index, base))
    }

    /// Settles where a run begins. `ahead` is how far the block lies past the end of an earlier
    /// run with the same encoder, if there was one: what lies between was lost in an outage.
    ///
    /// Otherwise, unless the block is its run's first or the run follows another, the decoder has
    /// joined in mid-stream. The packets before those it saw may have gone round it, so it does not
    /// rebuild them.
    fn begin(
        &mut self,
        index: usize,
        base: ExtendedSeq,
        parity: &Parity,
        ahead: Option<ExtendedSeq>,
        cx: &mut Context,
    ) {
        let header = &parity.block;
        let run = &mut self.runs[index];
        let lead = match ahead {
            Some(ahead) => Some(ahead.min(ExtendedSeq::from(header.stride) - 1)),
            None => (header.first || run.follows)
                .then_some(ExtendedSeq::from(header.lead).clamp(0, MAX_GAP)),
        };
        lead.into_iter().for_each(|lead| run.reach_back(base - lead, cx));
        (run.joined, run.resumed) = (ahead.is_none() && !header.first, ahead.is_some());
        // Nothing says where a joined run begins, so its first packets get time to sort themselves.
        run.phase =
            Phase::Queued(cx.now.max(if run.joined { run.born + cx.reorder_window() } else { 0 }));
        if let Some(ahead) = ahead {
            run.outage = (ahead - (base - run.window.front())).max(0) as u64;
            self.ended.retain(|link| link.ssrc != header.ssrc);
        } else if header.source == Source::Plain {
            (self.unnamed.listed_from, self.unnamed.unplaced) = (self.unnamed.arrivals, 0);
        }
        // The encoder has sent all parity of the runs before this one.
        let born = self.runs[index].born;
        for older in &mut self.runs[..index] {
            older.link.take_if(|link| link.ssrc == header.ssrc);
            if older.last_media < born && cx.now > born + cx.grace() {
                older.doom(older.next..older.window.end(), 1, cx.now);
            }
        }
    }
}
