//! Another scheme's parity: the groups of packets that it covers, and which run each belongs to.

use smallvec::SmallVec;

use super::{
    Streams,
    context::Context,
    run::{Phase, Run},
};
use crate::{
    Coverage, Nanos, Pool,
    column::Column,
    media::Source,
    sequence::{ExtendedSeq, MAX_EARLY, MAX_GAP, extend},
};

/// Groups that a run keeps at once.
const MAX_GROUPS: usize = 512;

#[derive(Debug)]
pub(super) struct Group {
    pub coverage: Coverage,
    pub base: ExtendedSeq,
    /// Whole parity packets, with their indexes. None are left once it is solved.
    pub pieces: SmallVec<[(usize, Column); 1]>,
    /// When the last of them came, and whether more are to come.
    pub heard: Nanos,
    pub expects_more: bool,
    /// Whether it is worth another attempt.
    pub changed: bool,
}

impl Group {
    pub fn numbers(&self) -> impl Iterator<Item = ExtendedSeq> + Clone + use<> {
        (self.base..=self.last()).step_by(self.coverage.stride)
    }

    pub fn last(&self) -> ExtendedSeq {
        self.base + span(&self.coverage)
    }

    pub fn has(&self, number: ExtendedSeq) -> bool {
        (self.base..=self.last()).contains(&number)
            && (number - self.base) % self.coverage.stride as ExtendedSeq == 0
    }

    pub fn close(&mut self, pool: &mut Pool) {
        self.pieces.drain(..).for_each(|(_, column)| column.recycle(pool));
    }
}

fn span(coverage: &Coverage) -> ExtendedSeq {
    (coverage.stride * (coverage.count - 1)) as ExtendedSeq
}

impl Streams {
    /// Gives a parity packet to its run. `None` if it has none, or might belong to two.
    pub(super) fn foreign_parity(
        &mut self,
        coverage: Coverage,
        payload: &[u8],
        cx: &mut Context,
    ) -> Option<()> {
        let horizon = cx.path.solver.as_mut()?.horizon(&coverage);
        let (index, base) = self.owner(&coverage, horizon.max(2 * span(&coverage)))?;
        let (older, rest) = self.runs.split_at_mut(index);
        let run = &mut rest[0];
        let hopeless = base - horizon;
        run.doom(run.doomed_to.max(run.next)..hopeless, 1, cx.now);
        run.doomed_to = run.doomed_to.max(hopeless.min(run.window.end()));
        if run.phase == Phase::Starting && hopeless > run.window.front() {
            run.phase = Phase::Queued(cx.now);
            for older in older.iter_mut().filter(|older| older.last_media <= run.born) {
                older.doom(older.next..older.window.end(), 1, cx.now);
            }
        }
        run.add_piece(coverage, base, payload, cx)
    }

    /// These formats do not say whose numbers they mean. After a restart, parity for the earlier
    /// run's last packets can come for `lag` packets more, so parity that both runs could own is
    /// used by neither.
    fn owner(&self, coverage: &Coverage, lag: ExtendedSeq) -> Option<(usize, ExtendedSeq)> {
        let place = |run: &Run| {
            let base = extend(coverage.base, run.top());
            let near = base + span(coverage) >= run.window.front() - MAX_EARLY
                && base <= run.top() + MAX_GAP;
            (near && run.source != Source::Plain).then_some(base)
        };
        let placed =
            || self.runs.iter().enumerate().rev().filter_map(|(i, r)| Some((i, place(r)?)));
        let begun = placed().find(|&(i, base)| base <= self.runs[i].highest);
        let (index, base) = begun.or_else(|| placed().next())?;
        let run = &self.runs[index];
        let rival = |(i, base): (usize, ExtendedSeq)| {
            let (other, last) = (&self.runs[i], base + span(coverage));
            if i < index {
                base <= other.highest && last + lag >= other.highest && run.packets <= lag as u64
            } else {
                i > index && base <= other.highest + MAX_EARLY
            }
        };
        // A group that reaches past the end of a replaced run may hold its successor's packets.
        let replaced = self.runs[index + 1..].iter().any(|newer| newer.born >= run.last_media);
        let straddles = replaced && base + span(coverage) > run.highest;
        (!straddles && !placed().any(rival)).then_some((index, base))
    }
}

impl Run {
    fn add_piece(
        &mut self,
        coverage: Coverage,
        base: ExtendedSeq,
        payload: &[u8],
        cx: &mut Context,
    ) -> Option<()> {
        let shape = Coverage { index: 0, ..coverage };
        let known = self.groups.iter().rposition(|g| (g.base, g.coverage) == (base, shape));
        let is_old = |&(index, _): &(usize, Column)| index == coverage.index;
        let expects_more = coverage.index + 1 < coverage.parity;
        if let Some(group) = known.map(|at| &mut self.groups[at]) {
            group.expects_more &= expects_more;
            if group.pieces.is_empty() || group.pieces.iter().any(is_old) {
                return Some(());
            }
        }
        let column = Column::copy_of(payload, &[], cx.pool, cx.quota())?;
        if known.is_none() {
            if self.groups.len() == MAX_GROUPS {
                self.groups.remove(0).close(cx.pool);
            }
            let pieces = SmallVec::new();
            self.groups.push(Group {
                coverage: shape,
                base,
                pieces,
                heard: 0,
                expects_more,
                changed: true,
            });
        }
        let at = known.unwrap_or(self.groups.len() - 1);
        let group = &mut self.groups[at];
        group.pieces.push((coverage.index, column));
        (group.heard, group.changed) = (cx.now, true);
        Some(())
    }

    /// Drops the groups that have done their work, or whose time is past, or else `all`.
    pub fn close_groups(&mut self, all: bool, cx: &mut Context) {
        let (window, next) = (&self.window, self.next);
        self.groups.retain_mut(|group| {
            let solved = group.pieces.is_empty();
            let passed = !group.changed && group.last() < next && self.phase == Phase::Running;
            let expired = all || cx.now >= group.heard + cx.history();
            let done = expired || if solved { !group.expects_more } else { passed };
            if done && !solved {
                let missing = |number| window.get(number).is_some_and(|slot| slot.is_missing());
                cx.counters.failed_blocks += u64::from(group.numbers().any(missing));
                group.close(cx.pool);
            }
            !done
        });
    }
}
