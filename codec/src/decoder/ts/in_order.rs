//! Lists whose packets came just as they were sent. That is the usual case, and the only one on a
//! path that loses nothing.
//!
//! A packet's order of arrival is then its number plus a constant, the *shift*. So each column has
//! just one packet to be compared with, however many of the stream's packets are alike.

use std::ops::RangeInclusive;

use super::{queue::PendingQueue, view::RunView};
use crate::{
    code::Columns,
    decoder::{fec::ListedBlock, slot::SlotState},
};

/// How a block's packets have come, if all have, and in order.
#[derive(Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "a box would be allocated for each block")]
pub(super) enum InOrder {
    /// With this shift, and at these indexes of the queue.
    Found(i64, Columns<Option<usize>>),
    /// With one of these shifts. The packets are so alike that it could be the first or the last.
    Alike(RangeInclusive<i64>),
}

/// `trusts_shift` says that the run's shift is likely to hold even if the list has come late.
pub(super) fn find_packets(
    block: &ListedBlock,
    queue: &PendingQueue,
    run: RunView,
    trusts_shift: bool,
) -> Option<InOrder> {
    // A block closes before its lane has another packet, so a prompt list leaves few shifts open.
    let latest = block.arrivals() as i64 - block.last();
    let prompt = latest + 1 - block.stride() as i64..=latest;
    let is_prompt = |shifts: &RangeInclusive<i64>| prompt.contains(shifts.start());
    let known = run.progress.shifts().filter(|shifts| trusts_shift || is_prompt(shifts));
    // An encoder's first packet, number 0, is most likely the first that no list has claimed.
    let from_start =
        queue.last_claimed() as i64 + 1 + i64::from(block.header().base) - block.base();
    let from_start =
        Some(from_start..=from_start).filter(|shifts| block.header().first && is_prompt(shifts));
    known.into_iter().chain(from_start).chain([prompt.clone()]).find_map(|shifts| {
        let possible = shifts.rev().filter(|&shift| shift <= latest);
        let mut fitting =
            possible.filter_map(|shift| Some((shift, with_shift(block, queue, run, shift)?)));
        let (last, found) = fitting.next()?;
        Some(match trusts_shift.then(|| fitting.next_back()).flatten() {
            Some((first, _)) => InOrder::Alike(first..=last),
            None => InOrder::Found(last, found),
        })
    })
}

fn with_shift(
    block: &ListedBlock,
    queue: &PendingQueue,
    run: RunView,
    shift: i64,
) -> Option<Columns<Option<usize>>> {
    let mut found = Columns::new();
    let mut at = 0;
    for (number, &print) in block.numbers().zip(block.fingerprints()) {
        let order = (number + shift) as u64;
        // It may have had its turn before the list came, or been found by the list's first half.
        if let Some(slot) = run.window().get(number)
            && let SlotState::Received { order: own, .. } = slot.state()
        {
            (own == order && slot.check()? & block.mask() == print).then_some(())?;
            found.push(None);
            continue;
        }
        at = queue.find_order(order, at)?;
        (queue[at].check() & block.mask() == print && !queue[at].is_copy()).then_some(())?;
        found.push(Some(at));
        at += 1;
    }
    Some(found)
}

/// The shift of the packets that were found for a block, if they are all there and have the same.
pub(super) fn shift_of(
    block: &ListedBlock,
    found: &[Option<usize>],
    queue: &PendingQueue,
) -> Option<i64> {
    let shift = |(number, at): (i64, &Option<usize>)| Some(queue[(*at)?].order() as i64 - number);
    let mut shifts = block.numbers().zip(found).map(shift);
    let first = shifts.next()??;
    shifts.all(|own| own == Some(first)).then_some(first)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::{
        fixture::{Fixture, listed, view},
        ts::TsProgress,
    };

    #[test]
    fn the_shift_says_which_of_many_identical_packets_are_a_block_s() {
        Fixture::default().at(0, |cx| {
            let (buffer, blocks) = listed("ABA", cx);
            let block = blocks.first_unmatched().unwrap();
            let queue = PendingQueue::of("ABABABA", cx);
            let mut progress = TsProgress::new();
            progress.set_shifts(Some(1..=4));
            let in_order = find_packets(block, &queue, view(&buffer, &progress), true);
            assert_eq!(in_order, Some(InOrder::Alike(1..=3)));
            progress.set_shifts(Some(2..=4));
            let in_order = find_packets(block, &queue, view(&buffer, &progress), true);
            let Some(InOrder::Found(3, found)) = in_order else { panic!("{in_order:?}") };
            assert_eq!(found[..], [2, 3, 4].map(Some));
            assert_eq!(shift_of(block, &found, &queue), Some(3));
            progress.set_shifts(Some(2..=2));
            assert_eq!(find_packets(block, &queue, view(&buffer, &progress), true), None);
        });
    }
}
