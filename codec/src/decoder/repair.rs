//! Rebuilding a block's lost packets, and verifying them before they enter their slots.

use super::{
    Output,
    block::{Block, Progress},
    context::Context,
    copies::Runs,
    release::send,
    run::Run,
    table::{copy_stuffing, rebuild},
    unnamed::Unnamed,
    window::State,
};
use crate::{
    NEVER, Nanos,
    code::Columns,
    column::{Column, digest},
    media::{Source, is_null_datagram},
    sequence::ExtendedSeq,
};

impl Run {
    /// Attempts the blocks that have changed. Says when to try those that wait for media.
    #[inline]
    pub fn repair_blocks(
        &mut self,
        others: Runs,
        unnamed: &mut Unnamed,
        cx: &mut Context,
    ) -> Nanos {
        if !self.blocks.retry {
            return NEVER;
        }
        // Parity can overtake its media, so a packet is not lost until a later one has come, or
        // the flow has gone quiet.
        let quiet = self.last_media + cx.grace();
        self.repair_up_to(
            if cx.now < quiet { self.highest } else { ExtendedSeq::MAX },
            others,
            unnamed,
            cx,
        );
        if self.blocks.retry { quiet } else { NEVER }
    }

    /// Repairs all that can be, without waiting for anything.
    pub fn repair_now(&mut self, unnamed: &mut Unnamed, cx: &mut Context) {
        self.repair_groups(true, cx);
        self.name_blocks(|_| true, unnamed, cx);
        self.repair_up_to(ExtendedSeq::MAX, [&[]; 2], unnamed, cx);
    }

    fn repair_up_to(
        &mut self,
        highest: ExtendedSeq,
        others: Runs,
        unnamed: &mut Unnamed,
        cx: &mut Context,
    ) {
        // Taken out, so that a block and the rest of the run can change together.
        let mut list = std::mem::take(&mut self.blocks.list);
        self.blocks.retry = false;
        for block in list.iter_mut().filter(|block| block.progress == Progress::Retry) {
            if block.last > highest {
                self.blocks.retry = true;
            } else if self.attempt(block, others, unnamed, cx) {
                block.close(cx.pool);
            } else {
                block.progress = Progress::Short;
            }
        }
        self.blocks.list = list;
    }

    /// Whether the block is now complete.
    fn attempt(
        &mut self,
        block: &mut Block,
        others: Runs,
        unnamed: &mut Unnamed,
        cx: &mut Context,
    ) -> bool {
        let length = usize::from(block.header.length);
        // Columns that we do not have, and whether any of them is a packet to send.
        let (mut erased, mut wanted) = (Columns::<u8>::new(), false);
        let mut checks = Columns::<u32>::new();
        for (j, number) in block.numbers().enumerate() {
            let slot = self.window.get_mut(number);
            checks.push(slot.as_ref().map_or(0, |slot| slot.check));
            wanted |= slot.as_ref().is_some_and(|slot| slot.is_missing());
            let column = slot.and_then(|slot| slot.column.as_mut());
            if !column.is_some_and(|column| column.pad(length, cx.pool)) {
                erased.push(j as u8);
            }
        }
        let verified = |checks: &[u32]| digest(checks.iter().copied()) == block.header.digest;
        if wanted {
            let stuffing = unnamed.stuffing.as_mut().filter(|_| self.source == Source::Plain);
            let stuffing = stuffing.and_then(|(check, column)| {
                column.pad(length, cx.pool).then_some((*check, &*column))
            });
            let mut whole = true;
            let rebuilt = rebuild(&self.window, block, (&erased, stuffing), cx).or_else(|| {
                whole = false;
                checks =
                    block.lists.prints.iter().copied().filter(|_| block.mask == u32::MAX).collect();
                copy_stuffing(&self.window, block, (&mut erased, stuffing), cx)
            });
            let Some(mut rebuilt) = rebuilt else {
                block.lacks = if block.mask == 0 { erased.len() } else { 0 };
                return false;
            };
            let mut pairs = erased.iter().zip(&mut rebuilt);
            let intact = pairs.all(|(&j, (column, _))| {
                column.verify().map(|check| checks[usize::from(j)] = check).is_some()
            });
            if !(intact && verified(&checks)) {
                cx.counters.rejected_repairs += 1;
                rebuilt.into_iter().for_each(|(column, _)| column.recycle(cx.pool));
                return false;
            }
            for (j, (column, distance)) in erased.iter().map(|&j| usize::from(j)).zip(rebuilt) {
                let (number, check, source) = (block.number(j), checks[j], self.source);
                let strayed = |run: &Run| source != Source::Plain && run.has(source, number, check);
                if others.into_iter().flatten().any(strayed) {
                    // It did arrive, around a restart, and was taken for another run's.
                    self.fill(number, (cx.now, 0), check, Some(column), true, cx);
                } else if self.window.get(number).is_some_and(|slot| slot.is_missing())
                    && (number >= self.next || cx.output() == Output::Immediate)
                    && let Some((original, sent)) =
                        unnamed.take_original(block, (check, &column), cx)
                {
                    column.recycle(cx.pool);
                    self.fill(
                        number,
                        (original.time, original.order),
                        check,
                        original.column,
                        sent,
                        cx,
                    );
                    self.disorder = cx.now;
                } else {
                    let wanted = self.window.get(number).is_some_and(|slot| slot.is_missing());
                    let stands_in = wanted
                        && source == Source::Plain
                        && is_null_datagram(column.packet().payload);
                    if !self.restore(number, check, column, distance, cx) {
                        block.failed = true;
                    } else if stands_in {
                        unnamed.note_stand_in(cx);
                    }
                }
            }
            if !whole {
                return false;
            }
            cx.counters.failed_blocks += u64::from(block.failed);
        } else if !verified(&checks) {
            // It began before the window, or one of these packets belongs to another run.
            return false;
        }
        cx.path.proven = true;
        for number in block.numbers() {
            if let Some(slot) = self.window.get_mut(number) {
                slot.settled = true;
                slot.tidy(cx.pool);
            }
        }
        true
    }

    /// Puts a verified packet in its slot. False if it was needed and comes too late.
    pub fn restore(
        &mut self,
        number: ExtendedSeq,
        check: u32,
        column: Column,
        distance: i16,
        cx: &mut Context,
    ) -> bool {
        let second = self.second_check(&column);
        let Some(slot) = self.window.get_mut(number).filter(|slot| slot.is_missing()) else {
            column.recycle(cx.pool);
            return true;
        };
        let out_of_turn = number < self.next;
        if out_of_turn && cx.output() != Output::Immediate && !slot.straggler {
            column.recycle(cx.pool);
            return false;
        }
        slot.state =
            State::Repaired { delay: cx.now - slot.time, distance, original_came: false, second };
        (slot.time, slot.check, slot.column, slot.sent) = (cx.now, check, Some(column), false);
        if out_of_turn || cx.output() == Output::Immediate {
            send(slot, cx);
        } else if cx.output() == Output::Ordered {
            self.hold(cx.now, number);
        }
        self.count_packet(cx.now);
        true
    }
}
