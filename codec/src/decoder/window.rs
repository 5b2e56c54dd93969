//! The slots of a run, by extended sequence number.
//!
//! Invariant: there is one slot for each number from `front`, the oldest that is remembered, to the
//! highest that media or parity has shown. Their memory is counted against the pool.

use std::{collections::VecDeque, ops::Range};

use super::{context::Context, slot::Slot};
use crate::{Nanos, column::Column, pool::Quota, pool::Reservation, sequence::ExtendedSeq};

#[derive(Debug)]
pub(crate) struct Window {
    slots: VecDeque<Slot>,
    front: ExtendedSeq,
    /// Where [`Self::seek_first_gap`] last stopped, so that it need not start over each time.
    first_gap: ExtendedSeq,
    reservation: Option<Reservation>,
}

impl Window {
    pub fn new(front: ExtendedSeq) -> Self {
        Self { slots: VecDeque::new(), front, first_gap: ExtendedSeq::MIN, reservation: None }
    }

    pub fn front(&self) -> ExtendedSeq {
        self.front
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// One past the highest number.
    pub fn end(&self) -> ExtendedSeq {
        self.front + self.slots.len() as ExtendedSeq
    }

    /// The highest number. Sequence numbers are extended from here.
    pub fn top(&self) -> ExtendedSeq {
        self.end() - 1
    }

    #[inline]
    pub fn get(&self, number: ExtendedSeq) -> Option<&Slot> {
        self.slots.get((number - self.front) as usize)
    }

    #[inline]
    pub fn get_mut(&mut self, number: ExtendedSeq) -> Option<&mut Slot> {
        self.slots.get_mut((number - self.front) as usize)
    }

    #[inline]
    pub fn column(&self, number: ExtendedSeq) -> Option<&Column> {
        self.get(number)?.column()
    }

    /// Whether this number has a slot, and its packet is missing.
    #[inline]
    pub fn is_missing(&self, number: ExtendedSeq) -> bool {
        self.get(number).is_some_and(Slot::is_missing)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Slot> + ExactSizeIterator {
        self.slots.iter()
    }

    /// The slots from this number on, or none if it is outside the window.
    pub fn iter_from(&self, number: ExtendedSeq) -> impl Iterator<Item = &Slot> {
        (number..).map_while(|number| self.get(number))
    }

    /// Grows at either end to include `number`. `None` if that is over the memory budget.
    #[inline]
    pub fn extend_to(&mut self, number: ExtendedSeq, cx: &mut Context) -> Option<()> {
        let len = (self.end().max(number + 1) - self.front.min(number)) as usize;
        if len > self.slots.capacity() {
            // The 16 bytes are for the slot's entry in the playout's queue of held packets.
            let capacity = (len + len / 8).max(16);
            let bytes = capacity * (size_of::<Slot>() + 16);
            self.reservation = Some(cx.pool.reserve(bytes, Quota::Full)?);
            self.slots.reserve_exact(capacity - self.slots.len());
        }
        while number < self.front {
            self.slots.push_front(Slot::missing(cx.now));
            self.front -= 1;
        }
        while number >= self.end() {
            self.slots.push_back(Slot::missing(cx.now));
        }
        Some(())
    }

    #[inline]
    pub fn pop_front(&mut self) -> Option<Slot> {
        let slot = self.slots.pop_front()?;
        self.front += 1;
        Some(slot)
    }

    /// Moves an empty window.
    pub fn restart_at(&mut self, front: ExtendedSeq) {
        debug_assert!(self.slots.is_empty());
        self.front = front;
        self.first_gap = front;
    }

    /// See [`Slot::mark_listed`].
    #[inline]
    pub fn mark_listed(&mut self, number: ExtendedSeq, after_list: u64) {
        if self.get_mut(number).is_some_and(|slot| slot.mark_listed(after_list)) {
            self.first_gap = self.first_gap.min(number);
        }
    }

    /// Notes that the gap just before `end` was never sent, but for what a list names.
    pub fn mark_gap_skipped(&mut self, end: ExtendedSeq) {
        for number in (self.front..end).rev() {
            match self.get_mut(number) {
                Some(slot) if slot.check().is_none() => slot.mark_skipped(),
                _ => break,
            }
        }
    }

    /// Notes that no more parity is coming for every `stride`th of these numbers.
    pub fn mark_parity_ended(&mut self, numbers: Range<ExtendedSeq>, stride: usize, now: Nanos) {
        for number in (numbers.start..numbers.end.min(self.end())).step_by(stride) {
            if let Some(slot) = self.get_mut(number) {
                slot.mark_parity_ended(now);
            }
        }
    }

    /// The first missing number from `from`, or the end. With `resume`, the numbers that the last
    /// search passed over are taken to be there still.
    pub fn seek_first_gap(&mut self, from: ExtendedSeq, resume: bool) -> ExtendedSeq {
        let from = if resume { from.max(self.first_gap) } else { from };
        self.first_gap = (from..self.end()).find(|&n| self.is_missing(n)).unwrap_or(self.end());
        self.first_gap
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Pool, decoder::fixture::Fixture};

    #[test]
    fn it_grows_at_both_ends_but_not_past_the_budget() {
        Fixture::default().at(0, |cx| {
            *cx.pool = Pool::new(1 << 16);
            let mut window = Window::new(100);
            window.extend_to(103, cx).unwrap();
            window.extend_to(98, cx).unwrap();
            assert_eq!(window.extend_to(3000, cx), None);
            assert_eq!(window.front()..window.end(), 98..104);
            assert!(window.is_missing(98) && !window.is_missing(97) && !window.is_missing(104));
            drop(window);
            assert_eq!(cx.pool.in_use(), 0);
        });
    }

    #[test]
    fn a_reinstated_number_is_found_behind_an_earlier_search() {
        Fixture::default().at(0, |cx| {
            let mut window = Window::new(0);
            window.extend_to(1, cx).unwrap();
            window.get_mut(0).unwrap().mark_skipped();
            assert_eq!(window.seek_first_gap(0, true), 1);
            window.mark_listed(0, 1);
            assert_eq!(window.seek_first_gap(0, true), 0);
        });
    }
}
