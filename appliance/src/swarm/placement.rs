//! Decides which packets of a push are let in, and where.
//!
//! Both nodes hold packets of one broadcast, in its order, with some missing. Take two anchors that
//! both hold, and the *stretch* between them. If the peer's stretch has all of this node's packets,
//! in the same order, then the peer's stretch is right here too, however many packets either has
//! lost. If each has packets that the other lacks, nothing shows which came first, and the stretch
//! waits for another peer. Lengths and offsets, which the paper relies on, play no part.
//!
//! Once half of the latency is over, packets on other PIDs no longer hold up a stretch. Each PID
//! keeps its own order, and those packets are marked as loose.

use std::ops::Range;

use foldhash::{HashMap, HashMapExt, HashSet};

use super::{
    block::{self, SlotKind, TsSlot},
    continuity::{FetchedPacket, HeldPid, surroundings},
    intake::{CarriedPid, NullPolicy},
    message::PushEntry,
    packet::{self, Fingerprint, NULL_PACKET},
    timeline::Timeline,
};

/// The most null packets that one push can add.
const MAX_NULLS: usize = 1 << 16;

/// Finds each item of a short list in a long one, in order, and gives their places there. Where
/// there is a choice, they keep to the two ends, as the packets around one loss do.
pub fn embed(
    short: usize,
    long: usize,
    is_same: impl Fn(usize, usize) -> bool,
) -> Option<Vec<usize>> {
    let common = (0..short.min(long)).take_while(|&at| is_same(at, at)).count();
    let mut places: Vec<usize> = (0..short).collect();
    let mut rest = common..long;
    for item in (common..short).rev() {
        places[item] = rest.rfind(|&at| is_same(item, at))?;
    }
    Some(places)
}

/// What a push has done.
#[derive(Debug, Default)]
pub struct PlacementOutcome {
    /// The slots that are to replace those of the blocks, if anything was added.
    pub slots: Option<Vec<TsSlot>>,
    /// The length of each run of packets that was added.
    pub runs: Vec<usize>,
    /// Packets that were sent, are not held, and could not be placed. Then those of them that are
    /// distinct, and so cannot be tables which the peer's tuner has written.
    pub refused: usize,
    pub refused_distinct: usize,
    /// Stretches in which the two nodes have different bytes under the same counters.
    pub conflicts: usize,
}

/// What becomes of one entry of a push.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fate {
    Unused,
    /// It is the held slot at this index.
    Held(usize),
    /// It goes before the held slot at this index.
    Added(usize),
}

/// The slots and the entries between two anchors.
struct AnchorGap {
    slots: Range<usize>,
    entries: Range<usize>,
    /// Whether this node has packets here that the peer has not.
    has_extras: bool,
}

struct Placer<'a> {
    slots: Vec<TsSlot>,
    entries: &'a [PushEntry<'a>],
    fates: Vec<Fate>,
    /// See [`FetchedPacket::is_in_loss`].
    in_loss: Vec<bool>,
    is_urgent: bool,
    outcome: PlacementOutcome,
}

pub fn place(
    timeline: &mut Timeline,
    blocks: Range<usize>,
    entries: &[PushEntry],
    carried: &[CarriedPid],
    nulls: NullPolicy,
    is_urgent: bool,
) -> PlacementOutcome {
    let mut placer = Placer {
        slots: timeline.slots(blocks.clone()).copied().collect(),
        entries,
        fates: vec![Fate::Unused; entries.len()],
        in_loss: vec![false; entries.len()],
        is_urgent,
        outcome: PlacementOutcome::default(),
    };
    let stretches = placer.stretches();
    let stretches: Vec<AnchorGap> = stretches.into_iter().filter_map(|s| placer.align(s)).collect();
    if placer.outcome.conflicts > 0 {
        placer.fates.fill(Fate::Unused);
    }
    placer.check_pids(timeline, &blocks, carried);
    if placer.outcome.conflicts == 0 {
        placer.splice(timeline, &stretches, nulls);
    }
    placer.outcome
}

impl Placer<'_> {
    fn print(&self, entry: usize) -> Option<Fingerprint> {
        match self.entries[entry] {
            PushEntry::Packet { print, .. } => Some(print),
            PushEntry::Nulls(_) => None,
        }
    }

    /// The packet of an entry that has its bytes.
    fn fetched(&self, entry: usize) -> Option<FetchedPacket> {
        match self.entries[entry] {
            PushEntry::Packet { print, is_anchor, bytes: Some(bytes) } => Some(FetchedPacket {
                print,
                is_anchor,
                is_table: packet::is_table(bytes),
                is_in_loss: self.in_loss[entry],
            }),
            _ => None,
        }
    }

    fn is_added(&self, entry: usize) -> bool {
        matches!(self.fates[entry], Fate::Added(_))
    }

    /// The stretches in which the push has entries. There are none if the two nodes have any anchors
    /// in different orders.
    fn stretches(&mut self) -> Vec<AnchorGap> {
        let anchors = self.slots.iter().enumerate().zip(block::anchors(&self.slots));
        let mut places = HashMap::with_capacity(self.slots.len());
        places
            .extend(anchors.filter(|&(_, is_anchor)| is_anchor).map(|((at, s), _)| (s.print, at)));
        let mut pairs: Vec<(usize, usize)> = Vec::new();
        for (index, entry) in self.entries.iter().enumerate() {
            if let PushEntry::Packet { print, is_anchor: true, .. } = entry
                && let Some(&place) = places.get(print)
            {
                self.fates[index] = Fate::Held(place);
                pairs.push((place, index));
            }
        }
        if !pairs.is_sorted_by(|pair, next| pair.0 < next.0) {
            return Vec::new();
        }
        let stretch = |ends: &[(usize, usize)]| AnchorGap {
            slots: ends[0].0 + 1..ends[1].0,
            entries: ends[0].1 + 1..ends[1].1,
            has_extras: false,
        };
        pairs.windows(2).map(stretch).filter(|stretch| !stretch.entries.is_empty()).collect()
    }

    /// Finds held slots among entries. The entries without bytes are those that the peer took to be
    /// held, so they are tried first.
    fn find(&self, slots: &[usize], entries: &[usize]) -> Option<Vec<usize>> {
        let among = |entries: &[usize]| {
            let is_same = |slot: usize, at: usize| {
                Some(self.slots[slots[slot]].print) == self.print(entries[at])
            };
            let places = embed(slots.len(), entries.len(), is_same)?;
            Some(places.into_iter().map(|at| entries[at]).collect())
        };
        let listed: Vec<usize> =
            entries.iter().copied().filter(|&entry| self.fetched(entry).is_none()).collect();
        among(&listed).or_else(|| among(entries))
    }

    /// Gives each fetched packet of a stretch its place, or gives `None` if the stretch must wait.
    fn align(&mut self, mut stretch: AnchorGap) -> Option<AnchorGap> {
        let mut slots: Vec<usize> =
            stretch.slots.clone().filter(|&at| self.slots[at].is_firm()).collect();
        let entries: Vec<usize> =
            stretch.entries.clone().filter(|&entry| self.print(entry).is_some()).collect();
        let mut blocked_pids = Vec::new();
        let mut found = self.find(&slots, &entries);
        if found.is_none() {
            blocked_pids = self.blocked_pids(&slots, &entries);
            slots.retain(|&at| !blocked_pids.contains(&self.slots[at].print.pid()));
            found = self.find(&slots, &entries).filter(|_| self.is_urgent);
            stretch.has_extras = true;
        }
        for (entry, &slot) in found?.into_iter().zip(&slots) {
            self.fates[entry] = Fate::Held(slot);
        }
        let mut next = stretch.slots.end;
        for &entry in entries.iter().rev() {
            if let Fate::Held(slot) = self.fates[entry] {
                next = slot;
            } else if self.fetched(entry).is_some_and(|p| !blocked_pids.contains(&p.print.pid())) {
                self.fates[entry] = Fate::Added(next);
            }
        }
        let is_new_anchor = |&entry: &usize| {
            self.is_added(entry) && self.fetched(entry).is_some_and(|packet| packet.is_anchor)
        };
        let shows_loss = self.is_damaged(&stretch) || entries.iter().any(is_new_anchor);
        self.in_loss[stretch.entries.clone()].fill(shows_loss);
        Some(stretch)
    }

    /// The PIDs on which this node has packets that the peer has not. Counts a conflict if, on one
    /// of them, the peer has as many packets with the same counters, and distinct ones differ.
    fn blocked_pids(&mut self, slots: &[usize], entries: &[usize]) -> Vec<u16> {
        let mut pids: Vec<u16> = slots.iter().map(|&at| self.slots[at].print.pid()).collect();
        pids.sort_unstable();
        pids.dedup();
        let mut conflicts = 0;
        pids.retain(|&pid| {
            let own = slots.iter().map(|&at| &self.slots[at]).filter(|s| s.print.pid() == pid);
            let own: Vec<&TsSlot> = own.collect();
            let theirs = entries.iter().filter_map(|&entry| self.print(entry));
            let theirs: Vec<Fingerprint> = theirs.filter(|print| print.pid() == pid).collect();
            let pairs = || own.iter().zip(&theirs);
            let is_conflict = own.len() == theirs.len()
                && pairs().all(|(slot, print)| slot.print.counter() == print.counter())
                && pairs().any(|(slot, &print)| slot.is_distinct && slot.print != print);
            conflicts += usize::from(is_conflict);
            embed(own.len(), theirs.len(), |slot, at| own[slot].print == theirs[at]).is_none()
        });
        self.outcome.conflicts += conflicts.min(1);
        pids
    }

    /// Takes back the packets that do not fit between their neighbours on their own PID.
    fn check_pids(&mut self, timeline: &Timeline, blocks: &Range<usize>, carried: &[CarriedPid]) {
        let fetched = (0..self.entries.len()).filter_map(|entry| self.fetched(entry));
        let sent: HashSet<u16> = fetched.map(|packet| packet.print.pid()).collect();
        let pids: Vec<CarriedPid> =
            carried.iter().copied().filter(|carried| sent.contains(&carried.pid)).collect();
        for entry in 0..self.entries.len() {
            let is_carried =
                |print: Fingerprint| pids.iter().any(|carried| carried.pid == print.pid());
            if self.is_added(entry) && !self.print(entry).is_some_and(is_carried) {
                self.fates[entry] = Fate::Unused;
            }
        }
        let before = surroundings(timeline.packets_before(blocks), &pids);
        let after = surroundings(timeline.packets_after(blocks), &pids);
        for ((CarriedPid { pid, is_distinct }, mut slots), after) in
            pids.into_iter().zip(before).zip(after)
        {
            let is_on_pid =
                |&at: &usize| self.slots[at].is_packet() && self.slots[at].print.pid() == pid;
            let inside: Vec<usize> = (0..self.slots.len()).filter(is_on_pid).collect();
            let outside = slots.len();
            slots.reverse();
            slots.extend(inside.iter().map(|&at| self.slots[at]).chain(after));
            let held = HeldPid::new(slots, is_distinct);

            let on_pid = |entry| self.print(entry).filter(|p| p.pid() == pid).map(|p| (entry, p));
            let (entries, prints): (Vec<usize>, Vec<Fingerprint>) =
                (0..self.entries.len()).filter_map(on_pid).unzip();
            // Each added packet's index in `entries`, and its place among the held packets.
            let place = |(at, &entry): (usize, &usize)| match self.fates[entry] {
                Fate::Added(next) => Some((at, outside + inside.partition_point(|&s| s < next))),
                _ => None,
            };
            let added: Vec<(usize, usize)> = entries.iter().enumerate().filter_map(place).collect();
            for run in added.chunk_by(|one, next| one.1 == next.1) {
                let [(first, place), (last, _)] = [run[0], run[run.len() - 1]];
                let packets: Vec<FetchedPacket> =
                    run.iter().filter_map(|&(at, _)| self.fetched(entries[at])).collect();
                let listed = [&prints[..first], &prints[last + 1..]];
                let admitted = held.admit(place, &packets, listed, self.is_urgent);
                for (&(at, _), _) in
                    run.iter().zip(admitted).filter(|&(_, is_admitted)| !is_admitted)
                {
                    self.fates[entries[at]] = Fate::Unused;
                }
            }
            for &entry in entries.iter().filter(|&&entry| self.fates[entry] == Fate::Unused) {
                if let Some(packet) = self.fetched(entry).filter(|packet| !held.has(packet.print)) {
                    self.outcome.refused += 1;
                    self.outcome.refused_distinct += usize::from(packet.is_anchor);
                }
            }
        }
    }

    fn adds_to(&self, stretch: &AnchorGap) -> bool {
        stretch.entries.clone().any(|entry| self.is_added(entry))
    }

    fn is_damaged(&self, stretch: &AnchorGap) -> bool {
        self.slots[stretch.slots.clone()].iter().any(TsSlot::is_damaged)
    }

    fn nulls_in(&self, entries: Range<usize>) -> usize {
        let count = |entry: &PushEntry| if let PushEntry::Nulls(n) = *entry { n.into() } else { 0 };
        self.entries[entries].iter().map(count).sum()
    }

    /// Makes the new list of slots.
    fn splice(&mut self, timeline: &mut Timeline, stretches: &[AnchorGap], policy: NullPolicy) {
        let mut out = Vec::with_capacity(self.slots.len() + self.entries.len());
        let mut done = 0;
        let mut null_limit = MAX_NULLS;
        let has_loose = self.slots.iter().any(|slot| slot.is_loose);
        for stretch in stretches {
            let adds = self.adds_to(stretch);
            let takes_nulls = match policy {
                NullPolicy::None => false,
                _ if stretch.has_extras => adds,
                NullPolicy::All if !has_loose => true,
                NullPolicy::All | NullPolicy::WithRepairs => adds || self.is_damaged(stretch),
            };
            let own_nulls = count_nulls(&self.slots[stretch.slots.clone()]);
            let lacking = self.nulls_in(stretch.entries.clone()).saturating_sub(own_nulls);
            let mut new_nulls = if takes_nulls { lacking.min(null_limit) } else { 0 };
            null_limit -= new_nulls;
            if !adds && new_nulls == 0 {
                continue;
            }
            out.extend(&self.slots[done..stretch.slots.start]);
            done = stretch.slots.start;
            let mut first_entry = stretch.entries.start;
            for entry in stretch.entries.start..=stretch.entries.end {
                let Fate::Held(slot) = self.fates[entry] else { continue };
                self.fill(timeline, done..slot, first_entry..entry, &mut new_nulls, &mut out);
                done = slot + usize::from(slot < stretch.slots.end);
                out.extend(&self.slots[slot..done]);
                first_entry = entry + 1;
            }
        }
        if !out.is_empty() {
            out.extend(&self.slots[done..]);
            self.outcome.slots = Some(out);
        }
    }

    /// Merges the slots and the entries that lie between two packets which both nodes hold.
    fn fill(
        &mut self,
        timeline: &mut Timeline,
        slots: Range<usize>,
        entries: Range<usize>,
        new_nulls: &mut usize,
        out: &mut Vec<TsSlot>,
    ) {
        let middle = self.slots[slots.start - 1].due.midpoint(self.slots[slots.end].due);
        let mut own_nulls = count_nulls(&self.slots[slots.clone()]);
        let mut their_nulls = self.nulls_in(entries.clone());
        let settle = |&slot: &TsSlot| match slot.kind {
            _ if slot.is_damaged() && !slot.is_gone => TsSlot { kind: SlotKind::Removed, ..slot },
            SlotKind::Packet => TsSlot { is_loose: true, ..slot },
            _ => slot,
        };
        let mut own = self.slots[slots].iter().map(settle).peekable();
        let is_spare = |slot: &TsSlot| slot.kind == SlotKind::Removed && !slot.is_gone;
        // The peer does not have these, so they go to whichever end they were nearer.
        let comes_first = |slot: &TsSlot| {
            slot.kind != SlotKind::Null && !is_spare(slot) && (slot.is_gone || slot.due <= middle)
        };
        let mut run = 0;
        let mut has_inserted = false;
        for entry in entries {
            let (kind, bytes, count, is_anchor) = match self.entries[entry] {
                PushEntry::Nulls(count) => (SlotKind::Null, &NULL_PACKET, count, false),
                PushEntry::Packet { bytes: Some(bytes), is_anchor, .. } if self.is_added(entry) => {
                    run += 1;
                    (SlotKind::Packet, bytes, 1, is_anchor)
                }
                PushEntry::Packet { .. } => continue,
            };
            for _ in 0..count {
                out.extend(std::iter::from_fn(|| own.next_if(comes_first)));
                if kind == SlotKind::Null {
                    // Held null packets are those before the loss, and then the last ones.
                    let is_lost = their_nulls > own_nulls && *new_nulls > 0;
                    their_nulls -= 1;
                    let is_own =
                        |slot: &TsSlot| slot.kind == SlotKind::Null && !(has_inserted && is_lost);
                    if let Some(slot) = own.next_if(is_own) {
                        own_nulls -= 1;
                        out.push(slot);
                        continue;
                    } else if !is_lost {
                        continue;
                    }
                    *new_nulls -= 1;
                }
                let mut slot = timeline.new_slot(kind, bytes, None);
                slot.is_distinct = is_anchor;
                match own.next_if(is_spare) {
                    Some(damaged) => {
                        slot.input_len = damaged.input_len;
                        timeline.discard(damaged);
                    }
                    None => has_inserted = true,
                }
                out.push(slot);
            }
        }
        out.extend(own);
        self.outcome.runs.extend((run > 0).then_some(run));
    }
}

fn count_nulls(slots: &[TsSlot]) -> usize {
    slots.iter().filter(|slot| slot.kind == SlotKind::Null).count()
}
