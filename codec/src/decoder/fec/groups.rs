//! The groups of packets that another scheme's parity covers, and when to solve each.
//!
//! Invariant: a group keeps each parity packet once, and has none left once it is solved. It is
//! attempted again only after it has gained media or parity.

use smallvec::SmallVec;

use super::{
    plausibility,
    solver::{GroupMember, SolverInput},
};
use crate::{
    Coverage, NEVER, Nanos, Pool,
    code::Columns,
    column::{Column, SUPPLEMENT},
    decoder::{buffer::ReorderBuffer, context::Context, playout::Phase, slot::RebuiltPacket},
    media::transport_stream,
    pool::Quota,
    sequence::ExtendedSeq,
};

/// Groups that a run keeps at once.
const MAX_GROUPS: usize = 512;

#[derive(Debug)]
struct ParityGroup {
    coverage: Coverage,
    base: ExtendedSeq,
    /// Whole parity packets, with their indexes.
    parity: SmallVec<[(usize, Column); 1]>,
    /// When the last of them came.
    last_parity: Nanos,
    expects_more: bool,
    /// Whether it is worth another attempt.
    changed: bool,
}

impl ParityGroup {
    fn numbers(&self) -> impl Iterator<Item = ExtendedSeq> + Clone + use<> {
        (self.base..=self.last()).step_by(self.coverage.stride)
    }

    fn last(&self) -> ExtendedSeq {
        self.base + self.coverage.span()
    }

    fn has(&self, number: ExtendedSeq) -> bool {
        (self.base..=self.last()).contains(&number)
            && (number - self.base) % self.coverage.stride as ExtendedSeq == 0
    }

    fn is_solved(&self) -> bool {
        self.parity.is_empty()
    }

    fn close(&mut self, pool: &mut Pool) {
        self.parity.drain(..).for_each(|(_, column)| column.recycle(pool));
    }

    /// Rebuilds the `lost` packets into the buffer. `None` if the result is not to be believed.
    fn solve(
        &self,
        ssrc: u32,
        lost: &[ExtendedSeq],
        buffer: &mut ReorderBuffer,
        cx: &mut Context,
    ) -> Option<()> {
        let end = SUPPLEMENT + self.coverage.length;
        for number in self.numbers() {
            if let Some(slot) = buffer.window_mut().get_mut(number)
                && let Some(len) = slot.column().map(Column::len)
            {
                (len <= end && slot.pad(end, cx.pool)).then_some(())?;
            }
        }
        let window = buffer.window();
        let mut rebuilt = Columns::<(Column, i16)>::new();
        let mut is_ts = true;
        for &number in lost {
            let [before, after] = plausibility::neighbours(window, number);
            let (distance, nearest) = before.or(after.map(|(far, column)| (-far, column)))?;
            is_ts &= transport_stream(nearest.packet().payload).is_some();
            let column = Column::blank(end, (nearest.head(), &[]), cx.pool, Quota::Full)?;
            rebuilt.push((column, distance as i16));
        }
        let mut scratch = Column::blank(end, (&[], &[]), cx.pool, Quota::Full)?;

        let member = |number| {
            let column = window.column(number)?;
            Some(GroupMember {
                padded: column.bytes(SUPPLEMENT..end),
                len: column.len() - SUPPLEMENT,
            })
        };
        let members: Columns<Option<GroupMember>> = self.numbers().map(member).collect();
        let parity: Columns<&[u8]> = self.parity.iter().map(|(_, c)| c.bytes(0..c.len())).collect();
        let input = SolverInput {
            coverage: self.coverage,
            ssrc,
            members: &members,
            parity: &parity,
            is_ts,
        };
        let mut lengths: Columns<usize> = lost.iter().map(|_| 0).collect();
        let columns = rebuilt.iter_mut().map(|(column, _)| column).chain([&mut scratch]);
        let mut out: Columns<&mut [u8]> = columns.map(|c| c.bytes_mut(SUPPLEMENT..end)).collect();
        let trust = cx.solver.as_mut()?.solve(&input, &mut out, &mut lengths);
        let credible = trust.is_some_and(|trust| {
            let mut packets = lost.iter().zip(&mut out).zip(&lengths);
            packets.all(|((&number, packet), &len)| {
                plausibility::check_packet(window, number, &mut packet[..len], trust, is_ts)
            }) && (lost.is_empty() || plausibility::has_steady_timestamps(window, self.numbers()))
        });
        drop((out, members));
        scratch.recycle(cx.pool);

        for ((&number, (mut column, distance)), &len) in
            lost.iter().zip(rebuilt.drain(..)).zip(&lengths)
        {
            // What came before the first packet that was seen may have gone round the decoder.
            let may_precede = !buffer.playout().is_running()
                && !cx.path.was_bypassed(buffer.arrivals().first_time());
            let wanted = number >= buffer.window().front() || may_precede;
            if credible && wanted && buffer.extend_to(number, cx).is_some() {
                let check = column.set_payload_len(len);
                buffer.insert_rebuilt(RebuiltPacket { number, check, column, distance }, cx);
            } else {
                column.recycle(cx.pool);
            }
        }
        credible.then_some(())
    }
}

#[derive(Debug)]
pub(crate) struct GroupSet {
    /// That of the media, which these formats leave out of their sums.
    ssrc: u32,
    groups: Vec<ParityGroup>,
    /// The slots before this number have been told that their parity has ended.
    ended_before: ExtendedSeq,
}

impl GroupSet {
    pub(super) fn new(ssrc: u32) -> Self {
        Self { ssrc, groups: Vec::new(), ended_before: ExtendedSeq::MIN }
    }

    pub fn restart_at(&mut self, number: ExtendedSeq) {
        self.ended_before = number;
    }

    /// Notes that no more parity is coming for anything before `number`. True if that shows
    /// where the run begins, since no repair can reach before its front any more.
    pub fn end_parity_before(
        &mut self,
        number: ExtendedSeq,
        buffer: &mut ReorderBuffer,
        now: Nanos,
    ) -> bool {
        let from = self.ended_before.max(buffer.playout().next());
        buffer.window_mut().mark_parity_ended(from..number, 1, now);
        self.ended_before = self.ended_before.max(number.min(buffer.window().end()));
        let begins =
            buffer.playout().phase() == Phase::Starting && number > buffer.window().front();
        if begins {
            buffer.playout_mut().queue(now);
        }
        begins
    }

    /// Adds a parity packet to the group at `base`. `None` if it is too large, or there is no
    /// memory for it.
    pub fn add_parity(
        &mut self,
        coverage: Coverage,
        base: ExtendedSeq,
        payload: &[u8],
        cx: &mut Context,
    ) -> Option<()> {
        if coverage.is_too_large() {
            return None;
        }
        let shape = Coverage { index: 0, ..coverage };
        let known = self.groups.iter().rposition(|g| (g.base, g.coverage) == (base, shape));
        let expects_more = coverage.index + 1 < coverage.parity;
        if let Some(group) = known.map(|at| &mut self.groups[at]) {
            group.expects_more &= expects_more;
            if group.is_solved() || group.parity.iter().any(|&(index, _)| index == coverage.index) {
                return Some(());
            }
        }
        let column = Column::copy_of(payload, &[], cx.pool, Quota::Full)?;
        if known.is_none() {
            if self.groups.len() == MAX_GROUPS {
                self.groups.remove(0).close(cx.pool);
            }
            let parity = SmallVec::new();
            self.groups.push(ParityGroup {
                coverage: shape,
                base,
                parity,
                last_parity: 0,
                expects_more,
                changed: true,
            });
        }
        let at = known.unwrap_or(self.groups.len() - 1);
        let group = &mut self.groups[at];
        group.parity.push((coverage.index, column));
        group.last_parity = cx.now;
        group.changed = true;
        Some(())
    }

    pub(super) fn note_change(&mut self, number: ExtendedSeq) {
        self.groups.iter_mut().for_each(|group| group.changed |= group.has(number));
    }

    /// Attempts the groups that have changed, again and again while one repair allows another.
    /// Says when to try those that wait. Unless in a `hurry`, it then drops the finished ones.
    pub(super) fn repair(
        &mut self,
        buffer: &mut ReorderBuffer,
        hurry: bool,
        cx: &mut Context,
    ) -> Nanos {
        let mut due = NEVER;
        let mut at = 0;
        while let Some(group) = self.groups.get_mut(at) {
            at += 1;
            if !group.changed || group.is_solved() {
                continue;
            }
            let mut waits_until = |time: Nanos| {
                let waits = cx.now < time && !hurry;
                if waits {
                    due = due.min(time);
                }
                waits
            };
            // Its media may only have been overtaken, or be the first of a restarted sender.
            let arrivals = buffer.arrivals();
            let in_doubt = group.last() > arrivals.highest()
                || arrivals.gap_fillers().iter().any(|&number| group.has(number));
            if in_doubt && waits_until(arrivals.last_time() + cx.grace()) {
                continue;
            }
            let lost = group.numbers().filter(|&number| buffer.window().column(number).is_none());
            let lost: Columns<ExtendedSeq> = lost.collect();
            // One parity packet more than it needs would let the repair be checked.
            let has_no_spare = lost.len() == group.parity.len();
            if has_no_spare && group.expects_more && waits_until(group.last_parity + cx.grace()) {
                continue;
            }
            group.changed = false;
            if lost.len() > group.parity.len() {
                continue;
            }
            if group.solve(self.ssrc, &lost, buffer, cx).is_none() {
                cx.counters.rejected_repairs += u64::from(!lost.is_empty());
                continue;
            }
            group.close(cx.pool);
            cx.path.note_verified_block();
            if !lost.is_empty() {
                lost.iter().for_each(|&number| self.note_change(number));
                at = 0;
            }
        }
        if !hurry {
            self.drop_finished(false, buffer, cx);
        }
        due
    }

    pub(super) fn clear(&mut self, buffer: &ReorderBuffer, cx: &mut Context) {
        self.drop_finished(true, buffer, cx);
    }

    /// Drops the groups that have done their work, or whose time is past, or else `all`.
    fn drop_finished(&mut self, all: bool, buffer: &ReorderBuffer, cx: &mut Context) {
        let playout = buffer.playout();
        self.groups.retain_mut(|group| {
            let passed = !group.changed && group.last() < playout.next() && playout.is_running();
            let expired = all || cx.now >= group.last_parity + cx.history();
            let done = expired || if group.is_solved() { !group.expects_more } else { passed };
            if done && !group.is_solved() {
                let has_gap = group.numbers().any(|number| buffer.window().is_missing(number));
                cx.counters.failed_blocks += u64::from(has_gap);
                group.close(cx.pool);
            }
            !done
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Encoder, Protection, Repair, Scheme,
        decoder::fixture::{Fixture, buffer_with},
        testing::{SSRC, encode, rtp},
    };

    #[test]
    fn one_repair_allows_the_next() {
        // In a matrix of 4 × 2 that lacks 1, 2 and 6, the first row needs the third column, which
        // needs the second row. Only those three parity packets are given.
        let matrix = Protection::st2022_1(4, 2, true).unwrap();
        let parity = encode(Encoder::new(matrix, 5000), (0..8).map(rtp));
        let mut fixture = Fixture::new(Repair::default().scheme(Scheme::St2022_1));
        fixture.at(0, |cx| {
            let mut buffer = buffer_with(&[0, 3, 4, 5, 7, 8], cx);
            let mut groups = GroupSet::new(SSRC);
            for bytes in [0, 4, 1].map(|index| &parity[index]) {
                let coverage = Scheme::St2022_1.coverage(bytes).unwrap();
                groups.add_parity(coverage, coverage.base.into(), bytes, cx).unwrap();
            }
            assert_eq!(groups.repair(&mut buffer, false, cx), NEVER);
            assert!(groups.groups.is_empty());
            buffer.release_before(9, cx, |_, _| {});
        });
        assert_eq!(fixture.sent(), Vec::from_iter((0..9).map(rtp)));
    }
}
