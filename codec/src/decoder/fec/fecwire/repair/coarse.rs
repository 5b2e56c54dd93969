//! Rebuilding the lost packets of a coarse block (SLEP), as stand-ins.
//!
//! Invariant: a stand-in is placed only if its column matches the check value that was coded with
//! it, and the block matches both its digests: that of the coarse columns, and that of the
//! originals. So it is the very copy that the encoder made. It takes its original's check value, by
//! which the original is known if that comes after all.

use super::{DataTable, ListedBlock, Placement, Unverified, complete};
use crate::{
    Packet,
    block::{CoarseColumn, Retention, split_coarse},
    code::Columns,
    column::{Column, digest},
    decoder::{buffer::ReorderBuffer, context::Context, slot::RebuiltPacket, window::Window},
    pool::Quota,
};

/// See [`super::attempt`].
pub(super) fn attempt(
    block: &mut ListedBlock,
    buffer: &mut ReorderBuffer,
    placement: &mut impl Placement,
    cx: &mut Context,
) -> bool {
    let window = buffer.window();
    let has_gap = block.numbers().any(|number| window.is_missing(number));
    if has_gap || cx.repair.retention != Retention::default() {
        update_copies(block, window, cx);
    }
    if has_gap {
        let Some(rebuilt) = rebuild(block, placement, cx) else { return false };
        for (j, coarse, distance) in rebuilt {
            let packet = stand_in(&coarse.column, cx).map(|(check, column)| RebuiltPacket {
                number: block.number(j),
                check,
                column,
                distance,
            });
            if !packet.is_some_and(|packet| placement.place(packet, block, buffer, cx)) {
                block.mark_failed();
            }
            if let Some(copies) = block.copies_mut() {
                copies.set(j, Some(coarse), cx.pool);
            }
        }
        cx.counters.failed_blocks += u64::from(block.has_failed());
    } else {
        let check = |number| window.get(number).and_then(|slot| slot.check()).unwrap_or(0);
        if digest(block.numbers().map(check)) != block.header().digest {
            return false;
        }
    }
    complete(block, buffer, cx);
    true
}

fn update_copies(block: &mut ListedBlock, window: &Window, cx: &mut Context) {
    for j in 0..usize::from(block.header().k) {
        let slot = window.get(block.number(j));
        if let Some(copies) = block.copies_mut() {
            copies.update(j, slot, cx);
        }
    }
}

/// The missing columns, verified. Each has its place, and its distance from the packet whose head
/// it has. `None` if there is too little parity, or they fail verification.
fn rebuild(
    block: &mut ListedBlock,
    placement: &impl Placement,
    cx: &mut Context,
) -> Option<Columns<(usize, CoarseColumn, i16)>> {
    let header = *block.header();
    let copies = block.copies()?;
    let mut rebuilt = Unverified::new();
    let mut held: Columns<_> = (0..header.k.into()).map(|j| copies.get(j)).collect();
    let erased: Columns<u8> = (0..header.k).filter(|&j| held[usize::from(j)].is_none()).collect();
    let columns = held.iter().map(|own| own.map(|(_, column)| column)).collect();
    let is_whole =
        DataTable { block, columns, placement }.solve(&erased, &mut rebuilt, cx).is_some();
    let checks: Columns<Option<u32>> =
        rebuilt.iter_mut().filter(|_| is_whole).map(|(column, _)| column.verify()).collect();
    for ((&j, check), (column, _)) in erased.iter().zip(&checks).zip(&rebuilt) {
        held[usize::from(j)] = check.map(|check| (check, column));
    }
    let all = || held.iter().flatten();
    let originals = || all().filter_map(|(_, column)| Some(split_coarse(column)?.0));
    let is_verified = originals().count() == held.len()
        && digest(originals()) == header.digest
        && digest(all().map(|&(check, _)| check)) == header.column_digest();
    drop(held);
    if !is_verified {
        rebuilt.into_iter().for_each(|(column, _)| column.recycle(cx.pool));
        match is_whole {
            true => cx.counters.rejected_repairs += 1,
            false => block.note_lacking(erased.len()),
        }
        return None;
    }
    let placed = erased.into_iter().zip(checks.into_iter().flatten()).zip(rebuilt);
    let each = |((j, check), (column, distance))| {
        (usize::from(j), CoarseColumn { check, column }, distance)
    };
    Some(placed.map(each).collect())
}

/// The packet that a coarse column holds, with its original's check value.
fn stand_in(coarse: &Column, cx: &mut Context) -> Option<(u32, Column)> {
    let (check, payload) = split_coarse(coarse)?;
    let packet = Packet { head: coarse.head(), payload, tail: &[] };
    Some((check, Column::media(packet, check, cx.pool, Quota::Full)?))
}
