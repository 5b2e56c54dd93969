//! Plain media whose list was lost. It goes into the slots that no list names, in arrival order.
//!
//! Say that blocks are three long, the sender sends `A B C  D N E  F G H`, and all parity of the
//! middle block is lost. The other two lists put `A B C` in slots 0 to 2 and `F G H` in slots 6 to
//! 8. `D N E` stay in the queue. When slot 3 has its turn, it takes the first packet that came
//! after `C` and before `F`, which is `D`, and slots 4 and 5 do likewise.
//!
//! Had the queue been `D N N E`, there would be one packet too many for the three slots. The second
//! `N` then gives way to `E`, because a null datagram loses nothing by leaving late.

use super::{
    duplicates::Resemblance,
    nulls::NullTemplate,
    queue::{MAX_SENT, PendingQueue},
    view::{RunList, RunView},
};
use crate::decoder::context::Context;

/// What lies from a run's next slot up to its first anchor. An order is zero where it is unknown,
/// so that no packet comes before it.
struct GapBounds {
    /// The first order that belongs after the next slot, as the anchor or a list on the way shows.
    before: u64,
    /// The order of the anchor.
    anchor: u64,
    /// Empty slots that no list names.
    unlisted: usize,
}

fn gap_bounds(run: RunView, nulls: &NullTemplate, cx: &Context) -> GapBounds {
    let mut before = None;
    let mut anchor = None;
    let mut unlisted = 0;
    // If the path keeps the order, what came after a list is of later blocks.
    let keeps_order = !run.buffer.arrivals().was_lately_reordered(cx);
    for slot in run.window().iter_from(run.next()).take(MAX_SENT) {
        anchor = nulls.anchor_order(slot);
        if let Some(own) = anchor.or(slot.after_list().filter(|_| keeps_order)) {
            before = Some(own.min(before.unwrap_or(own)));
        }
        unlisted += usize::from(slot.is_unlisted_gap());
        if anchor.is_some() {
            break;
        }
    }
    GapBounds {
        before: before.unwrap_or(0),
        anchor: anchor.unwrap_or(0),
        unlisted: unlisted.max(1),
    }
}

/// The index of the packet that belongs in the run's next slot, which is empty and has no list.
pub(super) fn packet_for_next_slot(
    queue: &PendingQueue,
    nulls: &NullTemplate,
    run: RunView,
    older: &dyn RunList,
    cx: &Context,
) -> Option<usize> {
    let from = run.progress.last_order().unwrap_or(0) + 1;
    let gap = gap_bounds(run, nulls, cx);
    let fits = |&at: &usize| {
        let packet = &queue[at];
        // The next list may have taken this slot's null datagram, and left a later one of its own.
        let end = if packet.is_null() { gap.before.max(gap.anchor) } else { gap.before };
        (from..end).contains(&packet.order())
            && !Resemblance::of(packet, &(run, older), cx).is_copy()
    };
    let mut candidates = (queue.sent()..queue.len()).filter(fits);
    let first = candidates.next()?;
    let mut others = candidates.filter(|&at| !queue[at].is_null());
    let gives_way = queue[first].is_null() && others.clone().nth(gap.unlisted - 1).is_some();
    if gives_way { others.next() } else { Some(first) }
}

/// The order of the run's first packet. That is the first that a list has claimed, or one earlier
/// for each slot with no list that lies before it. What came before that is from before the run.
pub(super) fn first_order_of(run: RunView, queue: &PendingQueue) -> u64 {
    let claimed = run.progress.first_order();
    if claimed == u64::MAX {
        return 1;
    }
    let leading = run.window().iter_from(run.next()).take_while(|slot| !slot.is_received());
    let earlier =
        queue.unsent().rev().map(|packet| packet.order()).filter(|&order| order < claimed);
    earlier.take(leading.filter(|slot| slot.is_unlisted_gap()).count()).last().unwrap_or(claimed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decoder::{
        buffer::ReorderBuffer,
        fixture::{Fixture, view},
        ts::TsProgress,
    };

    /// Which of `letters` goes into the first of so many empty slots, which the last letter follows.
    fn chosen(letters: &str, slots: i64) -> Option<usize> {
        let mut chosen = None;
        Fixture::default().at(0, |cx| {
            let mut queue = PendingQueue::of(letters, cx);
            let mut buffer = ReorderBuffer::new(0, 0, true);
            buffer.extend_to(slots, cx).unwrap();
            buffer.insert(slots, queue.remove(letters.len() - 1, cx), cx);
            let progress = TsProgress::new();
            chosen = packet_for_next_slot(
                &queue,
                &NullTemplate::default(),
                view(&buffer, &progress),
                &(),
                cx,
            );
        });
        chosen
    }

    #[test]
    fn a_null_datagram_gives_way_only_if_the_others_need_all_the_slots() {
        assert_eq!(chosen("NEF", 2), Some(0));
        assert_eq!(chosen("NEF", 1), Some(1));
    }

    #[test]
    fn a_copy_takes_no_slot() {
        assert_eq!(chosen("FF", 1), None);
    }
}
