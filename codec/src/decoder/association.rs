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
    sequence::{MAX_GAP, Number, extend},
};

impl Link {
    /// The block's base, less the end of what this link has listed, if it is that link's parity.
    fn ahead(&self, parity: &Parity) -> Option<Number> {
        let ahead = parity.block.base.wrapping_sub(self.encoder_end) as i32;
        (self.ssrc == parity.block.ssrc).then_some(ahead.into())
    }
}

impl Run {
    /// The block's base in this run's numbers, and how strong the run's claim to it is.
    fn claim(&self, parity: &Parity) -> Option<(Number, (i32, bool, Number))> {
        if parity.block.source != self.source {
            return None;
        }
        let linked = self.link.and_then(|link| Some(link.end + link.ahead(parity)?));
        let base = match self.source {
            Source::Plain => linked?,
            Source::Rtp(_) => extend(parity.block.base as u16, self.top()),
        };
        let last = base + parity.last_offset() as Number;
        let reach = if self.phase == Phase::Running { 0 } else { MAX_GAP };
        if last < self.window.front() - reach || base > self.window.end() + MAX_GAP {
            return None;
        }
        let mut evidence = 0;
        for (offset, print) in parity.offsets().zip(parity.fingerprints()).take(8) {
            if let Some(check) = self.window.get(base + offset as Number).and_then(|s| s.check()) {
                evidence += if check & parity.mask() == print { 1 } else { -1 };
            }
        }
        let distance = (base - self.highest - 1).abs();
        // Parity of another stream, with nothing to bear it out, waits among the strays.
        let plausible = linked == Some(base) || self.link.is_none();
        (evidence > 0 || evidence == 0 && plausible)
            .then_some((base, (evidence, linked == Some(base), -distance)))
    }
}

impl Streams {
    /// Gives a parity packet to its run. `None` if it has none.
    #[inline]
    pub(super) fn parity(&mut self, parity: &Parity, head: &[u8], cx: &mut Context) -> Option<()> {
        let known = self
            .runs
            .iter()
            .enumerate()
            .find_map(|(index, run)| run.blocks.find(parity).map(|block| (index, block)));
        let (index, block) = match known {
            Some(known) => known,
            None => {
                let (index, base) = self.associate(parity, cx)?;
                let before = self.runs[index].link;
                let block = self.runs[index].open_block(base, parity, &mut self.unnamed, cx)?;
                if before.map(|link| link.ssrc) != self.runs[index].link.map(|link| link.ssrc) {
                    self.remember(before);
                }
                (index, block)
            }
        };
        self.runs[index].parity(block, parity, head, &mut self.unnamed, cx)
    }

    /// Finds or begins the run of a new block. Gives its index, and the block's base there.
    fn associate(&mut self, parity: &Parity, cx: &mut Context) -> Option<(usize, Number)> {
        let header = &parity.block;
        let links = self.runs.iter().filter_map(Run::link_at_end);
        let ahead = links.chain(self.ended.iter().copied()).filter_map(|l| l.ahead(parity)).min();
        let claims =
            self.runs.iter().enumerate().filter_map(|(i, run)| Some((i, run.claim(parity)?)));
        let (index, base) = match claims.max_by_key(|&(_, (_, strength))| strength) {
            // Nothing of it has arrived, and it lies behind what its encoder has sent since.
            Some((_, (_, (0, false, _)))) | None if ahead.is_some_and(|ahead| ahead < 0) => {
                return None;
            }
            Some((index, (base, _))) => (index, base),
            None => {
                let alone = self.runs.iter().all(|run| run.source != header.source);
                let overtook_media = header.first && (alone || header.k <= header.count);
                let plain = header.source == Source::Plain && self.unnamed.has_some_of(parity);

                if !overtook_media && !plain && ahead.is_none() {
                    return None;
                }
                let base = Number::from(header.base);
                (self.begin_run(header.source, base, cx), base)
            }
        };
        if self.runs[index].phase == Phase::Starting {
            self.begin(index, base, parity, ahead, cx);
        }
        Some((index, base))
    }

    /// Settles where a run begins. `ahead` is how far the block lies past the end of an earlier
    /// run with the same encoder, if there was one: what lies between was lost in an outage.
    ///
    /// Otherwise, unless the block is its run's first, the decoder has joined in mid-stream. The
    /// packets before those it saw may have gone round it, so it does not rebuild them.
    fn begin(
        &mut self,
        index: usize,
        base: Number,
        parity: &Parity,
        ahead: Option<Number>,
        cx: &mut Context,
    ) {
        let header = &parity.block;
        let lead = match ahead {
            Some(ahead) => Some(ahead.min(Number::from(header.stride) - 1)),
            None => header.first.then_some(Number::from(header.lead).clamp(0, MAX_GAP)),
        };
        let run = &mut self.runs[index];
        if let Some(from) = lead.map(|lead| base - lead).filter(|&from| from < run.window.front()) {
            run.reach(from, cx);
        }
        run.joined = lead.is_none();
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
            if older.last_media <= born && cx.now > born + cx.grace() {
                older.doom(older.next..older.window.end(), 1, cx.now);
            }
        }
    }
}
