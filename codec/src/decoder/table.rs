//! A block's Network Data Table at the decoder: computing the columns that it lacks.

use super::{block::Block, context::Context, window::Window};
use crate::{ReedSolomon, code::Columns, column::Column, media::is_null_datagram, pool::LINE};

/// The kept datagram of null packets, with its check value.
type Stuffing<'a> = Option<(u32, &'a Column)>;

/// A block's columns, as far as they are here.
struct Table<'a> {
    block: &'a Block,
    columns: Columns<Option<&'a Column>>,
    stuffing: Stuffing<'a>,
}

impl<'a> Table<'a> {
    fn new(window: &'a Window, block: &'a Block, erased: &[u8], stuffing: Stuffing<'a>) -> Self {
        let mut columns = Columns::<Option<&Column>>::new();
        columns.extend(block.numbers().map(|number| window.get(number)?.column.as_ref()));
        erased.iter().for_each(|&j| columns[usize::from(j)] = None);
        Self { block, columns, stuffing }
    }

    /// Null packets repeat, and a twin is as good as the original. Any other packet that shares a
    /// lost one's check value may do so by chance, and would pass verification.
    fn twin(&self, j: usize) -> Option<&'a Column> {
        let (prints, mask) = (&self.block.lists.prints, self.block.mask);
        let print = *prints.get(j)?;
        let mut others = self.columns.iter().zip(prints).filter(|_| mask == u32::MAX);
        let in_block = others.find_map(|(&column, &own)| column.filter(|_| own == print));
        let kept = self.stuffing.filter(|(check, _)| check & mask == print);
        in_block.filter(|twin| is_null_datagram(twin.packet().payload)).or(kept.map(|kept| kept.1))
    }

    /// Room for column `j`, with its twin's bytes if it has one. It has the head of the block's
    /// nearest packet, and comes with its distance from that packet.
    #[inline]
    fn blank(&self, j: usize, twin: Option<&Column>, cx: &mut Context) -> Option<(Column, i16)> {
        let (block, length) = (self.block, usize::from(self.block.header.length));
        let mut around = (0..j).rev().chain(j + 1..self.columns.len());
        let (sibling, distance) = match around.find_map(|i| Some((self.columns[i]?, i))) {
            Some((column, i)) => (column, (block.number(j) - block.number(i)) as i16),
            None => (&block.lists.pieces.first()?.column, j as i16),
        };
        let mut column = Column::blank(length, (sibling.head(), &[]), cx.pool, cx.quota())?;
        if let Some(twin) = twin {
            column.bytes_mut(0..length).copy_from_slice(twin.bytes(0..length));
        }
        Some((column, distance))
    }
}

/// A whole list names the null packets even of a block that is beyond repair. Gives those that are
/// missing, if any, and narrows `erased` to them.
pub(super) fn copy_stuffing(
    window: &Window,
    block: &Block,
    (erased, stuffing): (&mut Columns<u8>, Stuffing),
    cx: &mut Context,
) -> Option<Columns<(Column, i16)>> {
    if block.mask != u32::MAX {
        return None;
    }
    let table = Table::new(window, block, erased, stuffing);
    let is_missing = |j| window.get(block.number(j)).is_some_and(|slot| slot.is_missing());
    erased.retain(|j| is_missing(usize::from(*j)) && table.twin(usize::from(*j)).is_some());
    let copies = erased.iter().map(|&j| table.blank(j.into(), table.twin(j.into()), cx));
    copies.collect::<Option<Columns<_>>>().filter(|copies| !copies.is_empty())
}

/// Computes the `erased` columns, unverified.
pub(super) fn rebuild(
    window: &Window,
    block: &Block,
    (erased, stuffing): (&[u8], Stuffing),
    cx: &mut Context,
) -> Option<Columns<(Column, i16)>> {
    let (header, pieces) = (&block.header, &block.lists.pieces);
    let table = Table::new(window, block, erased, stuffing);
    let mut inputs = table.columns.clone();
    erased.iter().for_each(|&j| inputs[usize::from(j)] = table.twin(usize::from(j)));
    let unknown = inputs.iter().filter(|column| column.is_none()).count();
    let of_part = |part: u8| pieces.iter().rev().filter(move |piece| piece.part == part);
    if (0..header.parts).any(|part| of_part(part).count() < unknown) {
        return None;
    }

    if cx.pool.exceeds_cpu_cache() {
        let columns = inputs.iter().flatten().copied().chain(pieces.iter().map(|p| &p.column));
        columns.for_each(Column::prefetch);
    }
    let mut rebuilt = Columns::<(Column, i16)>::new();
    for j in erased.iter().map(|&j| usize::from(j)) {
        rebuilt.push(table.blank(j, inputs[j], cx)?);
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
