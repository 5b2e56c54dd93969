//! Repairs a block from the combinations that other holders have sent, and from its own parity.
//!
//! Invariant: nothing comes out unless every rebuilt packet matches its check value, and all check
//! values match the digest in the encoder's parity. What comes out is ordinary parity, made from the
//! verified block, so a holder's bytes never reach the decoder itself.

use std::collections::BTreeMap;

use super::{
    BlockView, Combination, ParitySink, ViewedParity, combination::index_of_serial, held::HeldBlock,
};
use crate::{
    Kernel, ReedSolomon,
    code::MAX_COLUMNS,
    column::{Column, digest},
    field::CAUCHY,
    pool::Quota,
};

/// What came of an attempt to repair a block from combinations.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Solution {
    /// It needs this many more.
    Lacks(usize),
    /// There were enough, but the packets that they give are not the encoder's.
    Rejected,
    /// The block is verified, and parity that completes it has been sent.
    Verified,
}

/// The inputs of a repair, with those left out that would add nothing.
struct Equations<'a> {
    copies: BTreeMap<u8, &'a [u8]>,
    /// The missing columns of which there is no copy.
    unknown: Vec<u8>,
    /// The indexes of the parity columns of which all parts have come.
    parity: Vec<u8>,
    /// By parity index.
    combinations: BTreeMap<usize, (Combination, &'a [u8])>,
}

impl<'a> Equations<'a> {
    fn new(view: &BlockView, parity: &[ViewedParity], answers: &[(Combination, &'a [u8])]) -> Self {
        let k = view.packets.len();
        let fits = |(combination, bytes): &&(Combination, &[u8])| {
            bytes.len() == usize::from(view.header.length)
                && combination.columns.columns().all(|j| usize::from(j) < k)
        };
        let answers = answers.iter().filter(fits);
        let copies = answers.clone().filter_map(|(own, bytes)| Some((own.copied()?, *bytes)));
        let copies: BTreeMap<u8, &[u8]> = copies.collect();
        let unknown: Vec<u8> = view.missing().filter(|j| !copies.contains_key(j)).collect();
        let parts = |index: u8| parity.iter().filter(|own| own.index == index).count();
        let whole = parity.iter().filter(|own| own.part == 0).map(|own| own.index);
        let parity: Vec<u8> =
            whole.filter(|&index| parts(index) == usize::from(view.header.parts)).collect();
        let combinations = answers
            .filter(|(own, _)| own.copied().is_none())
            .filter(|(own, _)| unknown.iter().all(|&j| own.columns.contains(j)))
            .map(|&answer| (index_of_serial(answer.0.serial, k), answer))
            .filter(|(index, _)| !parity.contains(&(*index as u8)));
        Self { combinations: combinations.collect(), copies, unknown, parity }
    }

    fn lacks(&self) -> usize {
        self.unknown.len().saturating_sub(self.parity.len() + self.combinations.len())
    }

    /// Gives every column of the block, unverified.
    fn solve(
        &self,
        view: &BlockView,
        parity: &[ViewedParity],
        kernel: Kernel,
    ) -> Option<Vec<Vec<u8>>> {
        let length = usize::from(view.header.length);
        let padded = |column: &Column| {
            let mut bytes = column.bytes(0..column.len()).to_vec();
            bytes.resize(length, 0);
            bytes
        };
        let known = view.packets.iter().zip(0..=u8::MAX).map(|(packet, j)| match packet.held {
            Some((_, column)) => Some(padded(column)),
            None => self.copies.get(&j).map(|copy| copy.to_vec()),
        });
        let known: Vec<Option<Vec<u8>>> = known.collect();
        let media: Vec<Option<&[u8]>> = known.iter().map(Option::as_deref).collect();

        let joined = self.parity.iter().map(|&index| {
            let mut bytes = vec![0; length];
            for own in parity.iter().filter(|own| own.index == index) {
                let rows = view.header.part(own.part);
                bytes[rows.clone()].copy_from_slice(own.column.bytes(0..rows.len()));
            }
            (usize::from(index), bytes)
        });
        let completed = self.combinations.iter().map(|(&index, &(combination, bytes))| {
            let mut factors = [1; 256];
            let mut inputs = vec![bytes];
            for (j, column) in media.iter().enumerate() {
                if let Some(column) = column.filter(|_| !combination.columns.contains(j as u8)) {
                    factors[inputs.len()] = CAUCHY[index][j];
                    inputs.push(column);
                }
            }
            let mut sum = vec![0; length];
            kernel.multiply(&[factors], &inputs, &mut [&mut sum]);
            (index, sum)
        });
        let columns: Vec<_> = joined.chain(completed).take(self.unknown.len()).collect();
        let columns: Vec<_> = columns.iter().map(|(index, bytes)| (*index, &bytes[..])).collect();

        let mut rebuilt = vec![vec![0; length]; self.unknown.len()];
        if !rebuilt.is_empty() {
            let mut outputs: Vec<&mut [u8]> = rebuilt.iter_mut().map(|own| &mut own[..]).collect();
            ReedSolomon::new(kernel).reconstruct(&media, &columns, &mut outputs).ok()?;
        }
        let mut rebuilt = rebuilt.into_iter();
        known.into_iter().map(|column| column.or_else(|| rebuilt.next())).collect()
    }
}

/// Tries to complete a block. If that works, it sends the parity that the block lacks.
pub(crate) fn solve(
    view: &BlockView,
    parity: &[ViewedParity],
    answers: &[(Combination, &[u8])],
    out: &mut ParitySink,
) -> Solution {
    let equations = Equations::new(view, parity, answers);
    if equations.lacks() > 0 {
        return Solution::Lacks(equations.lacks());
    }
    let Some(columns) = equations.solve(view, parity, out.kernel) else {
        return Solution::Rejected;
    };
    let mut rebuilt = Vec::new();
    for j in view.missing().map(usize::from) {
        let Some(mut column) = Column::copy_of(&columns[j], &[], out.pool, Quota::Full) else {
            break;
        };
        rebuilt.push((j, column.verify(), column));
    }
    let mut whole = BlockView { packets: view.packets.clone(), ..*view };
    for (j, check, column) in &rebuilt {
        whole.packets[*j].held = check.map(|check| (check, column));
    }
    let checks = whole.packets.iter().filter_map(|packet| Some(packet.held?.0));
    let is_verified =
        whole.missing().next().is_none() && digest(checks) == view.header.column_digest();
    if is_verified {
        let mut block = HeldBlock::default();
        block.copy(&whole, true, out.pool);
        // The decoder uses its newest parity, so it needs none of what it had, which may be wrong.
        let count = rebuilt.len().max(1);
        let indexes = (0..MAX_COLUMNS - view.packets.len()).rev();
        for index in indexes.filter(|&index| !equations.parity.contains(&(index as u8))).take(count)
        {
            block.send_columns(index..index + 1, out);
        }
        block.clear(out.pool);
    }
    drop(whole);
    rebuilt.into_iter().for_each(|(.., column)| column.recycle(out.pool));
    if is_verified { Solution::Verified } else { Solution::Rejected }
}
