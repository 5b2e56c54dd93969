//! A slot for each number of a run, from the oldest remembered to the highest known.

use std::collections::VecDeque;

use super::context::Context;
use crate::{
    NEVER, Nanos, Pool,
    column::{Column, second_check},
    pool::Reservation,
    sequence::ExtendedSeq,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// Not here. `doomed` is when parity showed that no more is coming for it, or `NEVER`.
    Missing { doomed: Nanos },
    /// The encoder never saw this number.
    NeverSent,
    /// For plain media, `order` counts the flow's arrivals, and `second` is its [`second_check`].
    Received { order: u64, second: u32 },
    /// `delay` and `distance` are those of [`super::Event::Repaired`].
    Repaired { delay: Nanos, distance: i16, original_came: bool, second: u32 },
}

impl State {
    pub const MISSING: Self = Self::Missing { doomed: NEVER };
}

#[derive(Debug)]
pub(super) struct Slot {
    pub state: State,
    /// When the packet arrived or was rebuilt, or else when it was first missed.
    pub time: Nanos,
    pub check: u32,
    /// For a listed slot of plain media: its parity came before this arrival.
    pub before: u64,
    /// Kept until the packet has been sent and its block is settled.
    pub column: Option<Column>,
    pub sent: bool,
    pub settled: bool,
    /// Whether a block's list names it.
    pub listed: bool,
    /// Whether it reached the encoder out of order, after being reported as never sent.
    pub straggler: bool,
}

impl Slot {
    pub fn missing(time: Nanos) -> Self {
        let (sent, settled, listed, straggler) = Default::default();
        Self {
            state: State::MISSING,
            time,
            check: 0,
            before: 0,
            column: None,
            sent,
            settled,
            listed,
            straggler,
        }
    }

    pub fn is_missing(&self) -> bool {
        matches!(self.state, State::Missing { .. })
    }

    /// Whether it is missing, and no list names it.
    pub fn is_unlisted(&self) -> bool {
        self.is_missing() && !self.listed
    }

    /// Whether it has this packet of plain media, or a twin.
    pub fn has_plain(&self, check: u32, payload: &[u8]) -> bool {
        match self.state {
            State::Received { second, .. } | State::Repaired { second, .. } => {
                self.check == check && second == second_check(payload)
            }
            State::Missing { .. } | State::NeverSent => false,
        }
    }

    /// Whether it has a rebuilt packet with this check value.
    pub fn is_repair_of(&self, check: u32) -> bool {
        matches!(self.state, State::Repaired { .. }) && self.check == check
    }

    /// The check value of its packet, if it has one.
    #[inline]
    pub fn check(&self) -> Option<u32> {
        matches!(self.state, State::Received { .. } | State::Repaired { .. }).then_some(self.check)
    }

    /// Gives the column back once nothing needs it.
    #[inline]
    pub fn tidy(&mut self, pool: &mut Pool) {
        if let Some(column) = self.column.take_if(|_| self.sent && self.settled) {
            column.recycle(pool);
        }
    }
}

#[derive(Debug)]
pub(super) struct Window {
    slots: VecDeque<Slot>,
    front: ExtendedSeq,
    charge: Option<Reservation>,
}

impl Window {
    pub fn new(front: ExtendedSeq) -> Self {
        Self { slots: VecDeque::new(), front, charge: None }
    }

    pub fn front(&self) -> ExtendedSeq {
        self.front
    }

    /// One past the highest number.
    pub fn end(&self) -> ExtendedSeq {
        self.front + self.slots.len() as ExtendedSeq
    }

    #[inline]
    pub fn get(&self, number: ExtendedSeq) -> Option<&Slot> {
        self.slots.get((number - self.front) as usize)
    }

    #[inline]
    pub fn get_mut(&mut self, number: ExtendedSeq) -> Option<&mut Slot> {
        self.slots.get_mut((number - self.front) as usize)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Slot> + ExactSizeIterator {
        self.slots.iter()
    }

    /// Grows at either end to include `number`, unless that is over the memory budget.
    #[inline]
    pub fn reach(&mut self, number: ExtendedSeq, cx: &mut Context) -> Option<&mut Slot> {
        let len = (self.end().max(number + 1) - self.front.min(number)) as usize;
        if len > self.slots.capacity() {
            // A slot can also have an entry in its run's queue of held packets.
            let capacity = len.next_power_of_two().max(16);
            self.charge = Some(cx.pool.reserve(capacity * (size_of::<Slot>() + 32), cx.quota())?);
            self.slots.reserve_exact(capacity - self.slots.len());
        }
        while number < self.front {
            self.slots.push_front(Slot::missing(cx.now));
            self.front -= 1;
        }
        while number >= self.end() {
            self.slots.push_back(Slot::missing(cx.now));
        }
        self.get_mut(number)
    }

    pub fn pop_front(&mut self) -> Option<Slot> {
        self.slots.pop_front().inspect(|_| self.front += 1)
    }

    /// Moves an empty window.
    pub fn restart_at(&mut self, front: ExtendedSeq) {
        debug_assert!(self.slots.is_empty());
        self.front = front;
    }
}
