//! Repair from another scheme's groups. Those formats have no check value, so a rebuilt packet is
//! instead held against all that its neighbours show.

use super::{
    context::Context,
    groups::Group,
    run::{Phase, Run},
    window::Window,
};
use crate::{
    NEVER, Nanos,
    code::Columns,
    column::{Column, SUPPLEMENT},
    media::{Source, rtp_body, transport_stream},
    scheme::{Member, Puzzle, Timestamps},
    sequence::ExtendedSeq,
};

/// A step in timestamps that is taken for a restart: 3 s at 90 kHz.
const MAX_STEP: u32 = 270_000;

/// How far away a neighbour is looked for.
const AROUND: ExtendedSeq = 300;

fn timestamp(packet: &[u8]) -> u32 {
    u32::from_be_bytes([packet[4], packet[5], packet[6], packet[7]])
}

fn step(from: u32, to: u32) -> u32 {
    (to.wrapping_sub(from) as i32).unsigned_abs()
}

impl Window {
    fn column(&self, number: ExtendedSeq) -> Option<&Column> {
        self.get(number)?.column.as_ref()
    }

    /// The nearest packets before and after a number, with how far each is.
    fn neighbours(&self, number: ExtendedSeq) -> [Option<(ExtendedSeq, &Column)>; 2] {
        [-1, 1].map(|way| (1..AROUND).find_map(|far| Some((far, self.column(number + way * far)?))))
    }

    /// The median step between the timestamps of the packets around a number.
    fn usual_step(&self, number: ExtendedSeq) -> u32 {
        let time = |number| self.column(number).map(|column| timestamp(column.packet().payload));
        let steps = (number - 16..number + 16).filter_map(|n| Some(step(time(n)?, time(n + 1)?)));
        let mut steps: Columns<u32> = steps.collect();
        steps.sort_unstable();
        steps.get(steps.len() / 2).copied().unwrap_or(0)
    }
}

impl Run {
    /// Attempts the groups that have changed, again and again while one repair allows another.
    /// Says when to try those that wait.
    pub fn repair_groups(&mut self, impatient: bool, cx: &mut Context) -> Nanos {
        let (mut groups, mut due, mut at) = (std::mem::take(&mut self.groups), NEVER, 0);
        while let Some(group) = groups.get_mut(at) {
            at += 1;
            if !group.changed || group.pieces.is_empty() {
                continue;
            }
            // Its media may only have been overtaken, or be the first of a restarted sender.
            let doubtful = self.suspects.iter().any(|&suspect| group.has(suspect));
            let ready = match group.last() > self.highest || doubtful {
                true => self.last_media + cx.grace(),
                false => 0,
            };
            if cx.now < ready && !impatient {
                due = due.min(ready);
                continue;
            }
            let lost = group.numbers().filter(|&n| self.window.column(n).is_none());
            let lost: Columns<ExtendedSeq> = lost.collect();
            // One parity packet more than it needs lets a repair be checked.
            let ready = group.heard + cx.grace();
            if lost.len() == group.pieces.len()
                && group.expects_more
                && cx.now < ready
                && !impatient
            {
                due = due.min(ready);
                continue;
            }
            group.changed = false;
            if lost.len() > group.pieces.len() {
                continue;
            }
            if self.solve(group, &lost, cx).is_none() {
                cx.counters.rejected_repairs += u64::from(!lost.is_empty());
                continue;
            }
            group.close(cx.pool);
            cx.path.proven = true;
            if !lost.is_empty() {
                groups.iter_mut().for_each(|g| g.changed |= lost.iter().any(|&n| g.has(n)));
                at = 0;
            }
        }
        self.groups = groups;
        due
    }

    fn solve(&mut self, group: &Group, lost: &[ExtendedSeq], cx: &mut Context) -> Option<()> {
        let (Source::Rtp(ssrc), end) = (self.source, SUPPLEMENT + group.coverage.length) else {
            return None;
        };
        for number in group.numbers() {
            if let Some(column) = self.window.get_mut(number).and_then(|s| s.column.as_mut()) {
                (column.len() <= end && column.pad(end, cx.pool)).then_some(())?;
            }
        }
        let (mut rebuilt, mut distances) = (Columns::<Column>::new(), Columns::<i16>::new());
        let mut is_ts = true;
        for &number in lost {
            let [before, after] = self.window.neighbours(number);
            let (distance, sibling) = before.or(after.map(|(far, column)| (-far, column)))?;
            is_ts &= transport_stream(sibling.packet().payload).is_some();
            rebuilt.push(Column::blank(end, (sibling.head(), &[]), cx.pool, cx.quota())?);
            distances.push(distance as i16);
        }
        let mut scratch = Column::blank(end, (&[], &[]), cx.pool, cx.quota())?;

        let member = |number| {
            let column = self.window.column(number)?;
            Some(Member { padded: column.bytes(SUPPLEMENT..end), len: column.len() - SUPPLEMENT })
        };
        let members: Columns<Option<Member>> = group.numbers().map(member).collect();
        let parity: Columns<&[u8]> =
            group.pieces.iter().map(|(_, c)| c.bytes(0..c.len())).collect();
        let puzzle =
            Puzzle { coverage: group.coverage, ssrc, members: &members, parity: &parity, is_ts };
        let mut lengths: Columns<usize> = lost.iter().map(|_| 0).collect();
        let buffers = rebuilt.iter_mut().chain([&mut scratch]);
        let mut out: Columns<&mut [u8]> = buffers.map(|c| c.bytes_mut(SUPPLEMENT..end)).collect();
        let trust = cx.path.solver.as_mut()?.solve(&puzzle, &mut out, &mut lengths);
        let credible = trust.is_some_and(|trust| {
            let mut packets = lost.iter().zip(&mut out).zip(&lengths);
            packets.all(|((&n, packet), &len)| self.vet(n, &mut packet[..len], trust, is_ts))
                && (lost.is_empty() || self.is_of_one_life(group))
        });
        drop((out, members));
        scratch.recycle(cx.pool);

        for (((&number, mut column), len), distance) in
            lost.iter().zip(rebuilt).zip(lengths).zip(distances)
        {
            // What came before the first packet that was seen may have gone round the decoder.
            let may_precede = self.phase != Phase::Running && !cx.path.was_bypassed(self.born);
            let wanted = number >= self.window.front() || may_precede;
            if credible && wanted && self.reach(number, cx).is_some() {
                let check = column.set_payload_len(len);
                self.restore(number, check, column, distance, cx);
            } else {
                column.recycle(cx.pool);
            }
        }
        credible.then_some(())
    }

    /// Whether a rebuilt packet is like its neighbours. Gives it a timestamp between theirs if its
    /// own means nothing.
    fn vet(&self, number: ExtendedSeq, packet: &mut [u8], trust: Timestamps, is_ts: bool) -> bool {
        let around =
            self.window.neighbours(number).map(|n| n.map(|(far, c)| (far, c.packet().payload)));
        let usual = self.window.usual_step(number);
        let own = timestamp(packet);
        let (guess, between) = match around.map(|n| n.map(|(far, p)| (far, timestamp(p)))) {
            [Some((back, from)), Some((ahead, to))] => {
                let rise = i64::from(to.wrapping_sub(from) as i32);
                let between =
                    u64::from(step(from, own)) + u64::from(step(own, to)) == rise.unsigned_abs();
                (from.wrapping_add((rise * back / (back + ahead)) as u32), between)
            }
            [Some((back, from)), None] => {
                let guess = from.wrapping_add(usual.wrapping_mul(back as u32));
                (guess, step(own, guess) <= usual)
            }
            [None, Some((ahead, to))] => {
                let guess = to.wrapping_sub(usual.wrapping_mul(ahead as u32));
                (guess, step(own, guess) <= usual)
            }
            [None, None] => return false,
        };
        if trust == Timestamps::Rewritten || trust == Timestamps::Unknown && !between {
            packet[4..8].copy_from_slice(&guess.to_be_bytes());
        }
        let is_like = |&(far, other): &(ExtendedSeq, &[u8])| {
            let limit = u64::from(MAX_STEP) + 4 * far as u64 * u64::from(usual);
            (other[1] ^ packet[1]) & 0x7f == 0
                && u64::from(step(timestamp(other), timestamp(packet))) <= limit
        };
        around.iter().flatten().any(is_like)
            && if is_ts { transport_stream(packet) } else { rtp_body(packet) }.is_some()
    }

    /// Whether a group's timestamps run on without a jump, which a restart on the next numbers
    /// would make.
    fn is_of_one_life(&self, group: &Group) -> bool {
        let usual = u64::from(self.window.usual_step(group.base));
        let time = |n| Some((n, timestamp(self.window.column(n)?.packet().payload)));
        let times = group.numbers().filter_map(time);
        times.clone().zip(times.skip(1)).all(|((a, from), (b, to))| {
            u64::from(step(from, to)) <= u64::from(MAX_STEP) + 4 * (b - a) as u64 * usual
        })
    }
}
