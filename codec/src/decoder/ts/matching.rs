//! Which waiting packets a block's list names.
//!
//! Packets that are unique both in the list and in the queue are matched first. Those anchors then
//! say which of the identical packets go where. Say that a list is `N A N N B`, and the queue is
//! `N N A N B`. `A` and `B` are anchors. The first column gets the `N` just before `A`, the third
//! gets the one between `A` and `B`, and the fourth is lost. The queue's first `N` is left over: it
//! belongs to an earlier block.

use super::{
    awaited::{NEAR, is_unique},
    duplicates::Resemblance,
    list_index::ListIndex,
    nulls::NullTemplate,
    queue::{PendingPacket, PendingQueue},
    view::{RunList, RunView},
};
use crate::{
    Nanos,
    code::Columns,
    decoder::{context::Context, fec::ListedBlock, window::Window},
};

/// When the last anchor before a block came, or with none near, the earliest packet that is near.
fn time_before(block: &ListedBlock, window: &Window, nulls: &NullTemplate) -> Option<Nanos> {
    let near = (block.base() - NEAR..block.base()).rev().filter_map(|number| window.get(number));
    let anchor = near.clone().find(|slot| nulls.anchor_order(slot).is_some());
    let received = near.filter(|slot| slot.is_received());
    anchor.or_else(|| received.min_by_key(|slot| slot.time())).map(|slot| slot.time())
}

/// For each column of a block, the index of its packet in the queue.
pub(super) fn find_packets(
    block: &ListedBlock,
    queue: &PendingQueue,
    nulls: &NullTemplate,
    run: RunView,
    cx: &Context,
) -> Columns<Option<usize>> {
    let prints = block.fingerprints();
    let mask = block.mask();
    let whole = block.has_whole_list();
    // A packet that came well before the block is a leftover, and is taken only if it is certainly
    // the block's. An identical one would give the block its own early deadline, and a different
    // one could match half a check value by chance.
    let floor = time_before(block, run.window(), nulls).unwrap_or(0);
    let is_unlike_all = |packet: &PendingPacket| {
        !packet.is_null()
            && Resemblance::of(packet, &(run, &() as &dyn RunList), cx) == Resemblance::Unique
    };
    let fits_after = |floor: Nanos, j: usize, at: usize| {
        let packet = &queue[at];
        packet.check() & mask == prints[j]
            && !packet.is_copy()
            && (whole || !packet.was_rebuilt())
            && (packet.time() + cx.grace() >= floor || whole && is_unlike_all(packet))
    };
    let anchors = find_anchors(block, queue, |j, at| fits_after(floor, j, at));
    // After a step down in delay, the block has overtaken the one before it.
    let has_overtaken = anchors.iter().flatten().any(|&at| queue[at].time() + cx.grace() < floor);
    let fits = |j, at| fits_after(if has_overtaken { 0 } else { floor }, j, at);
    let mut found = anchors.clone();
    // A block's parity follows its media, so what came after the parity is of later blocks.
    let last = queue.count_up_to(block.arrivals());
    let last = last.max(anchors.iter().flatten().max().map_or(0, |at| at + 1));
    // Columns before the first anchor are matched backwards from it, and all others forwards. With
    // no anchor, all are matched backwards from the parity, since earlier packets may be of blocks
    // whose lists were lost. That does not work when other lanes' packets lie between.
    let first = anchors.iter().position(Option::is_some);
    let first = first.unwrap_or(if block.stride() == 1 { prints.len() } else { 0 });
    let mut before = anchors.get(first).copied().flatten().unwrap_or(last);
    for j in (0..first).rev() {
        found[j] = (0..before).rev().find(|&at| fits(j, at));
        before = found[j].unwrap_or(before);
    }
    let mut after = 0;
    for j in first..prints.len() {
        if found[j].is_none() {
            let end = anchors[j..].iter().flatten().next().copied().unwrap_or(last);
            found[j] = (after..end).find(|&at| fits(j, at) && !found.contains(&Some(at)));
        }
        after = found[j].map_or(after, |at| at + 1);
    }
    // A column's packet may not be between its anchors: the path may have moved it, or another
    // lane's list may have taken it. Identical packets are interchangeable, so any other will do.
    let last = last.max(queue.count_up_to(run.progress.arrivals_at_list()));
    let shuffled = run.buffer.arrivals().was_lately_reordered(cx)
        || block.stride() > 1
        || !anchors.iter().flatten().is_sorted();
    for j in 0..prints.len() {
        if found[j].is_none() && (shuffled || whole && !is_unique(block, j)) {
            let sure = |at| fits(j, at) && if queue[at].is_null() { shuffled } else { whole };
            found[j] =
                (queue.sent()..last).rev().find(|&at| sure(at) && !found.contains(&Some(at)));
        }
    }
    found
}

/// Whether other packets came between those that were `found` for a block: more than its other
/// lanes have, and not only copies of its own.
pub(super) fn is_interleaved(
    block: &ListedBlock,
    found: &[Option<usize>],
    queue: &PendingQueue,
) -> bool {
    let placed = block.numbers().zip(found).filter_map(|(number, at)| Some((number, (*at)?)));
    let mut anchors = placed.clone().filter(|&(_, at)| !queue[at].is_null());
    let Some((first, last)) = anchors.next().zip(anchors.next_back()) else { return false };
    let is_other =
        |&at: &usize| !block.fingerprints().contains(&(queue[at].check() & block.mask()));
    let span = (last.0 - first.0) as usize;
    let allowed = span - span / block.stride();
    let between = first.1..last.1;
    let own = placed.filter(|(_, at)| between.contains(at)).count();
    between.len() > own + allowed && between.filter(is_other).count() > allowed
}

/// For each column, the index of its packet if that is an anchor. `fits` takes a column and an index.
fn find_anchors(
    block: &ListedBlock,
    queue: &PendingQueue,
    fits: impl Fn(usize, usize) -> bool,
) -> Columns<Option<usize>> {
    let whole = block.has_whole_list();
    let index = ListIndex::new(block.fingerprints());
    // For each column, the first two packets that fit it.
    let mut candidates: Columns<[Option<u32>; 2]> =
        block.fingerprints().iter().map(|_| [None; 2]).collect();
    for at in 0..queue.len() {
        if let Some(j) = index.only_column(queue[at].check() & block.mask())
            && let Some(free) = candidates[j].iter_mut().find(|own| own.is_none())
            && fits(j, at)
        {
            *free = Some(at as u32);
        }
    }
    let anchor = |pair: &[Option<u32>; 2]| {
        let [first, second] = pair.map(|at| Some(at? as usize));
        let first = first.filter(|&at| !queue[at].is_null())?;
        // One that has left already gives way to an identical one that has not.
        let is_copy = |at: usize| queue[at].check() == queue[first].check();
        let chosen = second.filter(|_| first < queue.sent()).unwrap_or(first);
        (whole || second.is_none_or(is_copy)).then_some(chosen)
    };
    let mut anchors: Columns<Option<usize>> = candidates.iter().map(anchor).collect();
    // Half a check value can match by chance, so two anchors that are far out of order both go.
    if !whole {
        let placed: Columns<(usize, usize)> =
            anchors.iter().enumerate().filter_map(|(j, at)| Some((j, (*at)?))).collect();
        for pair in placed.windows(2).filter(|pair| pair[0].1 > pair[1].1 + NEAR as usize / 2) {
            anchors[pair[0].0] = None;
            anchors[pair[1].0] = None;
        }
    }
    anchors
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::{
        fixture::{Fixture, listed, view},
        ts::TsProgress,
    };

    #[test]
    fn anchors_say_which_null_datagram_is_lost() {
        Fixture::default().at(0, |cx| {
            let (buffer, blocks) = listed("NANNB", cx);
            let queue = PendingQueue::of("NNANB", cx);
            let progress = TsProgress::new();
            let block = blocks.first_unmatched().unwrap();
            let found =
                find_packets(block, &queue, &NullTemplate::default(), view(&buffer, &progress), cx);
            assert_eq!(found[..], [Some(1), Some(2), Some(3), None, Some(4)]);
        });
    }
}
