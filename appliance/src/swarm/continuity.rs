//! The second test of a fetched packet: it must fit between its neighbours on its own PID.
//!
//! Anchors say where a packet goes, but they may be on other PIDs. Those can be the same on two
//! transmitters whose video differs, and some tuners write their own tables. A peer's packets may
//! also have been reordered or doubled on their way from its tuner. So the peer must hold this
//! node's packets on both sides of a run, and the run must agree with the continuity counters.

use std::ops::Range;

use foldhash::HashMap;

use super::{block::TsSlot, intake::CarriedPid, packet::Fingerprint};

/// How many of this node's packets on each side of a run may stand as its neighbour, since the peer
/// may have lost the nearest.
const NEAREST: usize = 4;

/// How many packets on each side of a block are searched for one that has come out of order.
const SURROUNDINGS: usize = 256;

const COUNTER_CYCLE: usize = 16;

/// A run that continues neither neighbour is taken only if it is this long. No datagram that a
/// network has moved holds as many packets.
const LONG_RUN: usize = 32;

/// A packet that a peer has sent.
#[derive(Debug, Clone, Copy)]
pub struct FetchedPacket {
    pub print: Fingerprint,
    pub is_anchor: bool,
    pub is_table: bool,
    /// Whether its stretch has other evidence of a loss: damage, or an anchor that is not held.
    pub is_in_loss: bool,
}

/// The packets that this node holds on one PID, in and around a block.
pub struct HeldPid {
    slots: Vec<TsSlot>,
    /// Whether the PID has distinct payloads.
    is_distinct: bool,
    /// For each content that occurs once and seems distinct, its fingerprint.
    singles: HashMap<u64, Option<Fingerprint>>,
    loose: Vec<Fingerprint>,
}

fn gaps(prints: impl Iterator<Item = Fingerprint> + Clone) -> usize {
    prints.clone().zip(prints.skip(1)).map(|(print, next)| print.gap_to(next)).sum()
}

/// For each of `pids`, which are sorted, its packets among the first of `slots`. However far away
/// they are, it also gets its first few, and its first few with distinct payloads if it has such.
pub fn surroundings<'a>(
    slots: impl Iterator<Item = &'a TsSlot>,
    pids: &[CarriedPid],
) -> Vec<Vec<TsSlot>> {
    let mut lists = vec![Vec::new(); pids.len()];
    let mut wanted = vec![NEAREST; pids.len()];
    let mut all_wanted = NEAREST * pids.len();
    for (distance, slot) in slots.enumerate() {
        if distance >= SURROUNDINGS && all_wanted == 0 {
            break;
        }
        let Ok(at) = pids.binary_search_by_key(&slot.print.pid(), |carried| carried.pid) else {
            continue;
        };
        let is_wanted = wanted[at] > 0 && (slot.has_distinct_payload() || !pids[at].is_distinct);
        if is_wanted || distance < SURROUNDINGS || lists[at].len() < NEAREST {
            lists[at].push(*slot);
        }
        wanted[at] -= usize::from(is_wanted);
        all_wanted -= usize::from(is_wanted);
    }
    lists
}

/// Whether the peer has listed one of the first few of `slots`, of those with distinct payloads if
/// there are any.
fn is_witnessed<'a>(
    slots: impl Iterator<Item = &'a TsSlot> + Clone,
    listed: &[Fingerprint],
) -> bool {
    let has_distinct = slots.clone().any(TsSlot::has_distinct_payload);
    let nearest = slots.filter(|slot| slot.has_distinct_payload() || !has_distinct).take(NEAREST);
    nearest.into_iter().any(|slot| listed.contains(&slot.print))
}

/// Whether the packet at one end of a run repeats the first of `slots`, which are beside it, and is
/// not a duplicate of which the peer has both copies and this node only one.
fn is_extra_copy<'a>(
    end: Fingerprint,
    slots: impl Iterator<Item = &'a TsSlot>,
    listed: Option<&Fingerprint>,
) -> bool {
    match slots.take_while(|slot| slot.print == end).count() {
        0 => false,
        1 => listed != Some(&end),
        _ => true,
    }
}

impl HeldPid {
    pub fn new(slots: Vec<TsSlot>, is_distinct: bool) -> Self {
        let mut singles = HashMap::default();
        for slot in &slots {
            // A fetched packet is not marked as distinct if the peer has had it twice.
            let single = (slot.is_distinct || slot.is_fetched()).then_some(slot.print);
            singles.entry(slot.print.content()).and_modify(|print| *print = None).or_insert(single);
        }
        let loose = slots.iter().filter(|slot| slot.is_loose).map(|slot| slot.print).collect();
        Self { slots, is_distinct, singles, loose }
    }

    /// Whether this very packet is held.
    pub fn has(&self, print: Fingerprint) -> bool {
        self.singles.get(&print.content()) == Some(&Some(print)) || self.loose.contains(&print)
    }

    /// Says for each packet of a run whether it may go before the held packet at `place`. `listed`
    /// is what the peer has listed on this PID before the run, and after it.
    pub fn admit(
        &self,
        place: usize,
        run: &[FetchedPacket],
        listed: [&[Fingerprint]; 2],
        is_urgent: bool,
    ) -> Vec<bool> {
        let (head, tail) = self.admitted(place, run, listed, is_urgent).unwrap_or_default();
        (0..run.len()).map(|at| head.contains(&at) || tail.contains(&at)).collect()
    }

    fn admitted(
        &self,
        place: usize,
        run: &[FetchedPacket],
        [listed_before, listed_after]: [&[Fingerprint]; 2],
        is_urgent: bool,
    ) -> Option<(Range<usize>, Range<usize>)> {
        let (before, after) = self.slots.split_at(place);
        let beside = [before.last(), after.first()];
        let is_beside = |print| beside.iter().flatten().any(|slot| slot.print == print);
        if beside.iter().flatten().any(|slot| slot.is_loose)
            || run.iter().any(|packet| self.has(packet.print) && !is_beside(packet.print))
        {
            return None;
        }
        // A duplicate may have been made on its way to the peer, so it alone is no sign of a loss.
        if run.iter().all(|packet| is_beside(packet.print) && !packet.is_in_loss) {
            return None;
        }
        let [first, last] = [run.first()?.print, run.last()?.print];
        if is_extra_copy(first, before.iter().rev(), listed_before.last())
            || is_extra_copy(last, after.iter(), listed_after.first())
        {
            return None;
        }
        let awaits_witness = self.is_distinct && !after.iter().any(TsSlot::has_distinct_payload);
        if awaits_witness && !is_urgent
            || !before.is_empty() && !is_witnessed(before.iter().rev(), listed_before)
            || !after.is_empty() && !is_witnessed(after.iter(), listed_after)
        {
            return None;
        }
        // The stretches of the run in which the counter has no gap.
        let mut start = 0;
        let pieces =
            run.chunk_by(|packet, next| packet.print.gap_to(next.print) == 0).map(|piece| {
                start += piece.len();
                start - piece.len()..start
            });
        let pieces: Vec<_> = pieces.collect();
        let head = pieces
            .first()
            .cloned()
            .filter(|_| before.last().is_some_and(|left| left.print.gap_to(first) == 0));
        let tail = pieces
            .last()
            .cloned()
            .filter(|_| after.first().is_some_and(|right| last.gap_to(right.print) == 0));
        let (left, right) = match beside {
            [Some(left), Some(right)] => (left, right),
            // The next packet of a sparse PID may come too late to be waited for. A fetched packet
            // cannot vouch for more, or a PID that the tuner has dropped would go on for ever.
            [Some(left), None] => {
                let is_next = listed_before.last() == Some(&left.print) && !left.is_fetched();
                return head.filter(|_| is_urgent && is_next).map(|head| (head, 0..0));
            }
            [None, Some(right)] => {
                let is_next = listed_after.first() == Some(&right.print);
                return tail.filter(|_| is_next).map(|tail| (0..0, tail));
            }
            [None, None] => return None,
        };
        // Two packets that are alike may be a duplicate, or a table that has been lost 15 times.
        let gap = if left.print == right.print {
            COUNTER_CYCLE - 1
        } else {
            left.print.gap_to(right.print)
        };
        let shows_gap = gap > 0 || left.is_fetched() || right.is_fetched();
        let is_table = run.iter().any(|packet| packet.is_table);
        if is_table && !shows_gap && run.len() < COUNTER_CYCLE {
            // Nothing is missing here, so the peer's tuner has numbered these itself.
            return None;
        }
        let prints = run.iter().map(|packet| packet.print);
        let gaps_left = gaps([left.print].into_iter().chain(prints).chain([right.print]));
        if gaps_left == 0 || gaps_left + run.len() <= gap {
            return Some((0..run.len(), 0..0));
        }

        // The run does not fit the gap. Either it is part of a loss of 16 or more, or the peer's
        // copy is out of order. Only pieces that can be nothing but the former are taken.
        let is_sure = |piece: &Range<usize>| {
            let piece = &run[piece.clone()];
            let is_new = !piece.iter().any(|packet| self.has(packet.print));
            let is_lost =
                |packet: &FetchedPacket| packet.is_anchor || packet.is_in_loss && !is_table;
            is_new && (shows_gap || piece.iter().any(is_lost))
        };
        let head = head.filter(is_sure).unwrap_or_default();
        let is_apart = |tail: &Range<usize>| {
            run[head.clone()].iter().all(|packet| packet.print != run[tail.start].print)
        };
        let tail = tail.filter(is_sure).filter(is_apart).unwrap_or_default();
        if head.is_empty() && tail.is_empty() {
            let long = pieces.into_iter().filter(|piece| piece.len() >= LONG_RUN);
            return long.into_iter().find(is_sure).map(|piece| (piece, 0..0));
        }
        Some((head, tail))
    }
}
