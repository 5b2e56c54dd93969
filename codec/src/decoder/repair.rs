//! Rebuilding a block's lost packets, and verifying them before they enter their slots.

use super::{
    Output,
    block::{Block, Progress},
    context::Context,
    release::send,
    run::Run,
    unnamed::Unnamed,
    window::{State, Window},
};
use crate::{
    NEVER, Nanos, ReedSolomon,
    code::Columns,
    column::{Column, digest},
    media::Source,
    pool::LINE,
    sequence::Number,
};

/// The flow's runs before and after this one.
type Others<'a> = [&'a [Run]; 2];

impl Run {
    /// Attempts the blocks that have changed. Says when to try those that wait for media.
    #[inline]
    pub fn repair_blocks(
        &mut self,
        others: Others,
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
            if cx.now < quiet { self.highest } else { Number::MAX },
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
        self.repair_up_to(Number::MAX, [&[]; 2], unnamed, cx);
    }

    fn repair_up_to(
        &mut self,
        highest: Number,
        others: Others,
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
        others: Others,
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
            let Some(mut rebuilt) = rebuild(&self.window, block, (&erased, stuffing), cx) else {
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
                    && let Some((original, sent)) = unnamed.take_original(block, check, cx)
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
                    block.failed |= !self.restore(number, check, column, distance, cx);
                }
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
        number: Number,
        check: u32,
        column: Column,
        distance: i16,
        cx: &mut Context,
    ) -> bool {
        let Some(slot) = self.window.get_mut(number).filter(|slot| slot.is_missing()) else {
            column.recycle(cx.pool);
            return true;
        };
        let out_of_turn = number < self.next;
        if out_of_turn && cx.output() != Output::Immediate && !slot.straggler {
            column.recycle(cx.pool);
            return false;
        }
        slot.state = State::Repaired { delay: cx.now - slot.time, distance, original_came: false };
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

/// Computes the `erased` columns, unverified. Each has the head of the block's nearest packet,
/// and comes with its distance from that packet.
fn rebuild(
    window: &Window,
    block: &Block,
    (erased, stuffing): (&[u8], Option<(u32, &Column)>),
    cx: &mut Context,
) -> Option<Columns<(Column, i16)>> {
    let (header, pieces) = (&block.header, &block.lists.pieces);
    let mut columns = Columns::<Option<&Column>>::new();
    columns.extend(block.numbers().map(|number| window.get(number)?.column.as_ref()));
    erased.iter().for_each(|&j| columns[usize::from(j)] = None);

    // Plain media repeats itself, in null packets above all: a twin is as good as the original.
    let prints = &block.lists.prints;
    let twin = |j: usize| {
        let print = *prints.get(j)?;
        let mut others = columns.iter().zip(prints).filter(|_| block.mask == u32::MAX);
        let in_block = others.find_map(|(&column, &own)| column.filter(|_| own == print));
        in_block
            .or(stuffing.filter(|(check, _)| check & block.mask == print).map(|(_, column)| column))
    };
    let mut inputs = columns.clone();
    erased.iter().for_each(|&j| inputs[usize::from(j)] = twin(usize::from(j)));
    let unknown = inputs.iter().filter(|column| column.is_none()).count();
    let of_part = |part: u8| pieces.iter().rev().filter(move |piece| piece.part == part);
    if (0..header.parts).any(|part| of_part(part).count() < unknown) {
        return None;
    }

    if cx.pool.outgrows_cache() {
        let columns = inputs.iter().flatten().copied().chain(pieces.iter().map(|p| &p.column));
        columns.for_each(Column::prefetch);
    }
    let length = usize::from(header.length);
    let mut rebuilt = Columns::<(Column, i16)>::new();
    for j in erased.iter().map(|&j| usize::from(j)) {
        let mut around = (0..j).rev().chain(j + 1..columns.len());
        let (sibling, distance) = match around.find_map(|i| Some((columns[i]?, i))) {
            Some((column, i)) => (column, (block.number(j) - block.number(i)) as i16),
            None => (&pieces.first()?.column, j as i16),
        };
        let mut column =
            Column::blank(length, (sibling.envelope().0, &[]), cx.pool, cx.standing())?;
        if let Some(twin) = inputs[j] {
            column.bytes_mut(0..length).copy_from_slice(twin.bytes(0..length));
        }
        rebuilt.push((column, distance));
    }
    for part in 0..header.parts {
        let start = header.part(part).start;
        let len = header.part(part).len().next_multiple_of(LINE);
        let (mut media, mut parity, mut outputs) = (Columns::new(), Columns::new(), Columns::new());
        media.extend(inputs.iter().map(|column| column.map(|c| c.bytes(start..start + len))));
        let chosen = of_part(part).take(unknown);
        parity.extend(chosen.map(|piece| (usize::from(piece.index), piece.column.bytes(0..len))));
        let solved =
            erased.iter().zip(&mut rebuilt).filter(|(j, _)| inputs[usize::from(**j)].is_none());
        outputs.extend(solved.map(|(_, (column, _))| column.bytes_mut(start..start + len)));
        ReedSolomon::new(cx.repair.kernel).reconstruct(&media, &parity, &mut outputs).ok()?;
    }
    Some(rebuilt)
}
