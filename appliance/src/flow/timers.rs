//! One timer for each flow, in a binary heap that also records each flow's position. A timer can
//! therefore be moved in place, and leaves no stale entry behind.

use arrayvec::ArrayVec;

use crate::Nanos;

const UNSET: u32 = u32::MAX;

#[derive(Debug, Default)]
pub(super) struct Timers {
    heap: Vec<(Nanos, u32)>,
    /// Each flow's place in the heap.
    places: Vec<u32>,
}

impl Timers {
    /// The earliest timer, and its flow.
    #[inline]
    pub fn first(&self) -> Option<(Nanos, usize)> {
        self.heap.first().map(|&(time, flow)| (time, flow as usize))
    }

    pub fn count(&self) -> usize {
        self.heap.len()
    }

    /// The flows whose timers are due by `now`, the earliest first, as many as fit.
    #[inline]
    pub fn due<const MAX: usize>(&self, now: Nanos) -> ArrayVec<usize, MAX> {
        // A timer is due only if its parent in the heap is, so the search goes down from the top.
        let is_due = |place: usize| self.heap.get(place).is_some_and(|timer| timer.0 <= now);
        let mut due = ArrayVec::new();
        due.extend(is_due(0).then_some(0));
        let mut next = 0;
        while let Some(&parent) = due.get(next) {
            for child in [2 * parent + 1, 2 * parent + 2] {
                if is_due(child) && !due.is_full() {
                    due.push(child);
                }
            }
            due[next] = self.heap[parent].1 as usize;
            next += 1;
        }
        due
    }

    pub fn set(&mut self, flow: usize, time: Nanos) {
        if flow >= self.places.len() {
            self.places.resize(flow + 1, UNSET);
        }
        if self.places[flow] == UNSET {
            self.places[flow] = self.heap.len() as u32;
            self.heap.push((time, flow as u32));
        }
        self.sift(self.places[flow] as usize, (time, flow as u32));
    }

    pub fn clear(&mut self, flow: usize) {
        let Some(place) = self.places.get_mut(flow).filter(|place| **place != UNSET) else {
            return;
        };
        let place = std::mem::replace(place, UNSET) as usize;
        if let Some(last) = self.heap.pop().filter(|_| place < self.heap.len()) {
            self.sift(place, last);
        }
    }

    /// Puts `timer` where it belongs, starting from the hole at `place`.
    fn sift(&mut self, mut place: usize, timer: (Nanos, u32)) {
        while place > 0 && self.heap[(place - 1) / 2].0 > timer.0 {
            self.put(place, self.heap[(place - 1) / 2]);
            place = (place - 1) / 2;
        }
        while let Some(left) = self.heap.get(2 * place + 1) {
            let right_first = self.heap.get(2 * place + 2).is_some_and(|right| right.0 < left.0);
            let child = 2 * place + 1 + usize::from(right_first);
            if self.heap[child].0 >= timer.0 {
                break;
            }
            self.put(place, self.heap[child]);
            place = child;
        }
        self.put(place, timer);
    }

    #[inline]
    fn put(&mut self, place: usize, timer: (Nanos, u32)) {
        self.heap[place] = timer;
        self.places[timer.1 as usize] = place as u32;
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

    use super::*;

    #[test]
    fn the_first_timer_is_always_the_earliest() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut timers = Timers::default();
        let mut model = [None; 50];
        for _ in 0..10_000 {
            let flow = rng.random_range(0..50);
            model[flow] = rng.random_bool(0.7).then(|| rng.random_range(0..1000));
            match model[flow] {
                Some(time) => timers.set(flow, time),
                None => timers.clear(flow),
            }
            let mut due = timers.due::<50>(300).to_vec();
            due.sort();
            assert!(
                due.into_iter()
                    .eq((0..50).filter(|&flow| model[flow].is_some_and(|time| time <= 300)))
            );
            let earliest = model.iter().flatten().min().copied();
            assert_eq!(timers.first().map(|(time, _)| time), earliest);
            assert_eq!(timers.first().and_then(|(_, flow)| model[flow]), earliest);
        }
    }
}
