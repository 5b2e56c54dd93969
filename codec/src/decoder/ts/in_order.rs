//! Lists whose packets came just as they were sent. That is the usual case, and the only one on a
//! path that loses nothing.
//!
//! A packet's order of arrival is then its number plus a constant, the *shift*. So each column has
//! just one packet to be compared with, however many of the stream's packets are alike.

use super::{awaited::is_unique, queue::PendingQueue, view::RunView};
use crate::{
    code::Columns,
    decoder::{fec::ListedBlock, slot::SlotState},
};

/// More packets than this before an encoder's first mean that it started in mid-stream.
const FEW: i64 = 3;

/// If all of a block's packets came in order: the shift, and each one's index in the queue.
/// `trusts_shift` says that the run's shift is likely to hold even if the list has come late.
pub(super) fn find_packets(
    block: &ListedBlock,
    queue: &PendingQueue,
    run: RunView,
    trusts_shift: bool,
) -> Option<(i64, Columns<Option<usize>>)> {
    // A block closes before its lane has another packet, so a prompt list leaves few shifts open.
    let latest = block.arrivals() as i64 - block.last();
    let prompt = latest + 1 - block.stride() as i64..=latest;
    let known = run.progress.shift().filter(|shift| trusts_shift || prompt.contains(shift));
    // An encoder's first packet, number 0, is most likely the first that no list has claimed.
    let from_start =
        queue.last_claimed() as i64 + 1 + i64::from(block.header().base) - block.base();
    // If it is only just after that, the packets before it may be its own copies.
    let is_start = block.header().first && known.is_none() && !prompt.contains(&from_start);
    let is_varied = || block.fingerprints().len() >= 3 && is_unique(block, 0);
    if is_start && is_varied() && (from_start..=from_start + FEW).contains(prompt.start()) {
        return None;
    }
    let from_start =
        Some(from_start).filter(|shift| block.header().first && prompt.contains(shift));
    let mut shifts = known.into_iter().chain(from_start).chain(prompt.rev());
    shifts.find_map(|shift| {
        Some((shift, with_shift(block, queue, run, shift).filter(|_| shift <= latest)?))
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
            progress.set_shift(Some(3));
            let (_, found) = find_packets(block, &queue, view(&buffer, &progress), true).unwrap();
            assert_eq!(found[..], [2, 3, 4].map(Some));
            assert_eq!(shift_of(block, &found, &queue), Some(3));
            progress.set_shift(Some(2));
            assert_eq!(find_packets(block, &queue, view(&buffer, &progress), true), None);
        });
    }
}
