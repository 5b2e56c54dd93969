//! The state that only a run of plain media has: which arrivals its lists have claimed.
//!
//! Invariant: `first_order` is at most `first_anchor`, and both only fall.

use std::ops::RangeInclusive;

use super::awaited::AwaitedList;
use crate::sequence::ExtendedSeq;

#[derive(Debug)]
pub(crate) struct TsProgress {
    /// The order of the first packet that its lists have claimed, or `u64::MAX`.
    first_order: u64,
    /// The same, leaving out null datagrams.
    first_anchor: u64,
    /// The order of the last anchor to have its turn. `None` until a listed slot has had one.
    last_order: Option<u64>,
    /// Lists that have been matched, and found packets or had none to look at.
    lists_matched: usize,
    /// How many packets had come when the latest list did.
    arrivals_at_list: u64,
    /// The order of the last list's packets less their numbers, if they came in order. Among
    /// identical packets, several values may be possible.
    shifts: Option<RangeInclusive<i64>>,
    /// The number and the order of the highest anchor that a list has found.
    top_anchor: (ExtendedSeq, u64),
    /// The last numbers of the two highest lists, the lower first.
    list_ends: [ExtendedSeq; 2],
    awaited: AwaitedList,
}

impl TsProgress {
    pub const fn new() -> Self {
        Self {
            first_order: u64::MAX,
            first_anchor: u64::MAX,
            last_order: None,
            lists_matched: 0,
            arrivals_at_list: 0,
            shifts: None,
            top_anchor: (ExtendedSeq::MIN, 0),
            list_ends: [ExtendedSeq::MIN; 2],
            awaited: AwaitedList::new(),
        }
    }

    pub fn first_order(&self) -> u64 {
        self.first_order
    }

    pub(super) fn first_anchor(&self) -> u64 {
        self.first_anchor
    }

    pub(super) fn last_order(&self) -> Option<u64> {
        self.last_order
    }

    pub(super) fn arrivals_at_list(&self) -> u64 {
        self.arrivals_at_list
    }

    /// Until each lane has had a list, some of the run's packets look like those from before it.
    pub fn has_list_for_each(&self, lanes: usize) -> bool {
        self.lists_matched >= lanes
    }

    /// The shift, if only one is possible.
    pub(super) fn shift(&self) -> Option<i64> {
        self.shifts.as_ref().filter(|own| own.start() == own.end()).map(|own| *own.start())
    }

    pub(super) fn shifts(&self) -> Option<RangeInclusive<i64>> {
        self.shifts.clone()
    }

    pub(super) fn set_shifts(&mut self, shifts: Option<RangeInclusive<i64>>) {
        self.shifts = shifts;
    }

    pub(super) fn awaited(&self) -> &AwaitedList {
        &self.awaited
    }

    pub(super) fn awaited_mut(&mut self) -> &mut AwaitedList {
        &mut self.awaited
    }

    pub fn note_list_arrived(&mut self, arrivals: u64) {
        self.arrivals_at_list = arrivals;
    }

    pub(super) fn note_list_matched(&mut self) {
        self.lists_matched += 1;
    }

    /// Notes that a list has claimed the packet with this order. True if it is the first anchor.
    pub(super) fn note_claim(&mut self, order: u64, is_null: bool) -> bool {
        let is_first_anchor = !is_null && self.first_anchor == u64::MAX;
        self.first_order = self.first_order.min(order);
        if !is_null {
            self.first_anchor = self.first_anchor.min(order);
        }
        is_first_anchor
    }

    /// Notes an anchor that a list has found. True if one with a higher number overtook it.
    pub(super) fn note_anchor(&mut self, number: ExtendedSeq, order: u64) -> bool {
        self.top_anchor = self.top_anchor.max((number, order));
        order > self.top_anchor.1
    }

    pub(super) fn note_list_end(&mut self, last: ExtendedSeq) {
        if last > self.list_ends[1] {
            self.list_ends = [self.list_ends[1], last];
        }
    }

    /// Whether two lists have gone past this number.
    pub(super) fn is_well_behind_lists(&self, number: ExtendedSeq) -> bool {
        number <= self.list_ends[0]
    }

    pub(super) fn note_turn(&mut self, order: u64) {
        self.last_order = Some(order);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_null_datagram_is_no_anchor() {
        let mut progress = TsProgress::new();
        let claims = [(3, true), (5, false), (4, false)];
        assert_eq!(
            claims.map(|(order, is_null)| progress.note_claim(order, is_null)),
            [false, true, false]
        );
        assert_eq!((progress.first_order(), progress.first_anchor()), (3, 4));
    }
}
