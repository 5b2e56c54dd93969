//! Rebuilding a block's lost packets, and verifying them before they enter their slots.
//!
//! Invariant: a packet is placed only if it matches the check value that was coded with it, and the
//! check values of the whole block match its digest.

mod coarse;

use super::{ListedBlock, view};
use crate::{
    Pool, ReedSolomon,
    code::Columns,
    column::{Column, digest},
    decoder::{buffer::ReorderBuffer, context::Context, slot::RebuiltPacket, window::Window},
    kernel::cache::touch,
    pool::LINE,
    pool::Quota,
};

/// The steps of a repair that depend on the kind of media, or on the flow's other runs.
pub(crate) trait Placement {
    /// Pads whatever [`Self::twin`] may give, other than the block's own columns, to this length.
    fn pad_twins(&mut self, _length: usize, _pool: &mut Pool) {}

    /// A packet that is identical to the block's column `j`, which then needs no parity.
    fn twin<'a>(
        &'a self,
        _: &ListedBlock,
        _columns: &[Option<&'a Column>],
        _j: usize,
    ) -> Option<&'a Column> {
        None
    }

    /// Takes a verified packet. False if it was missing, and comes too late.
    fn place(
        &mut self,
        packet: RebuiltPacket,
        block: &ListedBlock,
        buffer: &mut ReorderBuffer,
        cx: &mut Context,
    ) -> bool;
}

/// Unverified columns, each with its distance from the packet whose head it has.
type Unverified = Columns<(Column, i16)>;

/// Repairs what can be repaired, and says whether the block is now complete.
pub(super) fn attempt(
    block: &mut ListedBlock,
    buffer: &mut ReorderBuffer,
    placement: &mut impl Placement,
    cx: &mut Context,
) -> bool {
    if block.header().coarse.is_some() {
        return coarse::attempt(block, buffer, placement, cx);
    }
    let length = usize::from(block.header().length);
    if cx.pool.exceeds_cpu_cache() {
        block.numbers().filter_map(|number| buffer.window().get(number)).for_each(touch);
    }
    // Columns that are not here. Some may be of packets that have left, and need no repair.
    let mut erased = Columns::<u8>::new();
    let mut has_gap = false;
    let mut checks = Columns::<u32>::new();
    for (j, number) in block.numbers().enumerate() {
        let slot = buffer.window_mut().get_mut(number);
        checks.push(slot.as_ref().and_then(|slot| slot.check()).unwrap_or(0));
        has_gap |= slot.as_ref().is_some_and(|slot| slot.is_missing());
        if !slot.is_some_and(|slot| slot.pad(length, cx.pool)) {
            erased.push(j as u8);
        }
    }
    let expected = block.header().digest;
    let matches_digest = |checks: &[u32]| digest(checks.iter().copied()) == expected;
    if has_gap {
        placement.pad_twins(length, cx.pool);
        let table = DataTable::new(buffer.window(), block, &erased, placement);
        let mut rebuilt = Unverified::new();
        let is_whole = table.solve(&erased, &mut rebuilt, cx).is_some();
        if !is_whole {
            rebuilt.clear();
            let copied = table.copy_twins(buffer.window(), &mut erased, &mut rebuilt, cx);
            if copied.is_none() {
                drop(table);
                block.note_lacking(erased.len());
                return false;
            }
            checks = block.fingerprints().iter().copied().collect();
        }
        drop(table);
        let intact = erased.iter().zip(&mut rebuilt).all(|(&j, (column, _))| {
            let Some(check) = column.verify() else { return false };
            checks[usize::from(j)] = check;
            true
        });
        if !(intact && matches_digest(&checks)) {
            cx.counters.rejected_repairs += 1;
            rebuilt.drain(..).for_each(|(column, _)| column.recycle(cx.pool));
            return false;
        }
        for (j, (column, distance)) in erased.iter().map(|&j| usize::from(j)).zip(rebuilt.drain(..))
        {
            let packet =
                RebuiltPacket { number: block.number(j), check: checks[j], column, distance };
            if !placement.place(packet, block, buffer, cx) {
                block.mark_failed();
            }
        }
        if !is_whole {
            return false;
        }
        cx.counters.failed_blocks += u64::from(block.has_failed());
    } else if !matches_digest(&checks) {
        // It began before the window, or one of these packets belongs to another run.
        return false;
    }
    complete(block, buffer, cx);
    true
}

/// Lets go of the columns of a block that is whole and verified.
#[inline]
fn complete(block: &ListedBlock, buffer: &mut ReorderBuffer, cx: &mut Context) {
    cx.path.note_verified_block();
    view::keep(block, buffer.window(), true, cx);
    for number in block.numbers() {
        if let Some(slot) = buffer.window_mut().get_mut(number) {
            slot.mark_unneeded(cx.pool);
        }
    }
}

/// A block's Network Data Table, as far as it is here.
struct DataTable<'a, P> {
    block: &'a ListedBlock,
    columns: Columns<Option<&'a Column>>,
    placement: &'a P,
}

impl<'a, P: Placement> DataTable<'a, P> {
    #[inline]
    fn new(window: &'a Window, block: &'a ListedBlock, erased: &[u8], placement: &'a P) -> Self {
        let mut columns = Columns::new();
        columns.extend(block.numbers().map(|number| window.column(number)));
        erased.iter().for_each(|&j| columns[usize::from(j)] = None);
        Self { block, columns, placement }
    }

    fn twin(&self, j: usize) -> Option<&'a Column> {
        self.placement.twin(self.block, &self.columns, j)
    }

    /// Room for column `j`, with its twin's bytes if it has one. It has the head of the block's
    /// nearest packet, and comes with its distance from that packet.
    #[inline]
    fn blank(&self, j: usize, twin: Option<&Column>, cx: &mut Context) -> Option<(Column, i16)> {
        let block = self.block;
        let length = usize::from(block.header().length);
        let mut around = (0..j).rev().chain(j + 1..self.columns.len());
        let (nearest, distance) = match around.find_map(|i| Some((self.columns[i]?, i))) {
            Some((column, i)) => (column, (block.number(j) - block.number(i)) as i16),
            None => (&block.parity().first()?.column, j as i16),
        };
        let mut column = Column::blank(length, (nearest.head(), &[]), cx.pool, Quota::Full)?;
        if let Some(twin) = twin {
            column.bytes_mut(0..length).copy_from_slice(twin.bytes(0..length));
        }
        Some((column, distance))
    }

    /// For a block with too little parity. A whole list still shows which of its missing packets
    /// have twins. Copies those, and narrows `erased` to them. `None` if there are none.
    fn copy_twins(
        &self,
        window: &Window,
        erased: &mut Columns<u8>,
        rebuilt: &mut Unverified,
        cx: &mut Context,
    ) -> Option<()> {
        self.block.has_whole_list().then_some(())?;
        erased.retain(|&mut j| {
            window.is_missing(self.block.number(j.into())) && self.twin(j.into()).is_some()
        });
        for j in erased.iter().map(|&j| usize::from(j)) {
            rebuilt.push(self.blank(j, self.twin(j), cx)?);
        }
        (!rebuilt.is_empty()).then_some(())
    }

    /// Computes the `erased` columns. `None` if there is too little parity, or memory.
    fn solve(&self, erased: &[u8], rebuilt: &mut Unverified, cx: &mut Context) -> Option<()> {
        let header = self.block.header();
        let parity = self.block.parity();
        let mut inputs = self.columns.clone();
        erased.iter().for_each(|&j| inputs[usize::from(j)] = self.twin(usize::from(j)));
        let unknown = inputs.iter().filter(|column| column.is_none()).count();
        let of_part = |part: u8| parity.iter().rev().filter(move |own| own.part == part);
        if (0..header.parts).any(|part| of_part(part).count() < unknown) {
            return None;
        }

        if cx.pool.exceeds_cpu_cache() {
            let columns = inputs.iter().flatten().copied().chain(parity.iter().map(|p| &p.column));
            columns.for_each(Column::touch);
        }
        for j in erased.iter().map(|&j| usize::from(j)) {
            rebuilt.push(self.blank(j, inputs[j], cx)?);
        }
        for part in 0..header.parts {
            let start = header.part(part).start;
            let len = header.part(part).len().next_multiple_of(LINE);
            let mut media = Columns::new();
            media.extend(inputs.iter().map(|column| column.map(|c| c.bytes(start..start + len))));
            let mut chosen = Columns::new();
            let newest = of_part(part).take(unknown);
            chosen.extend(newest.map(|own| (usize::from(own.index), own.column.bytes(0..len))));
            let mut outputs = Columns::new();
            let unknowns = erased
                .iter()
                .zip(&mut *rebuilt)
                .filter(|(j, _)| inputs[usize::from(**j)].is_none());
            outputs.extend(unknowns.map(|(_, (column, _))| column.bytes_mut(start..start + len)));
            ReedSolomon::new(cx.repair.kernel).reconstruct(&media, &chosen, &mut outputs).ok()?;
        }
        Some(())
    }
}
