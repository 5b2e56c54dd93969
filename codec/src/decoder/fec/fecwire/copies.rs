//! The coarse columns of a coarse block (SLEP), made from the packets that have arrived.
//!
//! They are made only when they are needed: for a repair, or to supply other decoders.
//!
//! Invariant: after [`CoarseCopies::update`], each column is padded to the block's length, and
//! stands for the packet that its slot has.

use fecwire_slep::Recipe;

use crate::{
    Parity, Pool,
    block::{CoarseColumn, CoarseWorkspace, split_coarse},
    column::Column,
    decoder::{context::Context, slot::Slot},
};

#[derive(Debug, Default)]
pub(crate) struct CoarseCopies {
    /// As the parity has it.
    recipe: Vec<u8>,
    length: usize,
    columns: Vec<Option<CoarseColumn>>,
}

impl CoarseCopies {
    /// Makes `copies` those of a new block, in the memory of the last one, whose columns have been
    /// cleared. A block that is not coarse has none.
    #[inline]
    pub fn reset(copies: &mut Option<Box<Self>>, parity: &Parity) {
        if !parity.is_coarse() {
            *copies = None;
            return;
        }
        let own = copies.get_or_insert_default();
        parity.recipe.clone_into(&mut own.recipe);
        own.length = parity.block.length.into();
        own.columns.resize_with(parity.block.k.into(), || None);
    }

    pub fn recipe(&self) -> &[u8] {
        &self.recipe
    }

    /// Column `j` and its own check value, if it is here.
    pub fn get(&self, j: usize) -> Option<(u32, &Column)> {
        self.columns[j].as_ref().map(|own| (own.check, &own.column))
    }

    /// Makes column `j`, unless it is here.
    pub fn update(&mut self, j: usize, slot: Option<&Slot>, cx: &mut Context) {
        let check = slot.and_then(Slot::check);
        if self.get(j).and_then(|(_, column)| Some(split_coarse(column)?.0)) == check {
            return;
        }
        self.set(j, None, cx.pool);
        // Real parity needs one copy of each packet. Forged parity could ask for them without end.
        if cx.counters.coarsened < 2 * cx.counters.received
            && let Some((check, original)) = check.zip(slot.and_then(Slot::column))
            && let Some(recipe) = Recipe::read(&self.recipe)
        {
            cx.counters.coarsened += 1;
            let (column, _) = CoarseWorkspace::column(original.packet(), check, &recipe, cx.pool);
            self.set(j, column, cx.pool);
        }
    }

    /// Takes a column in place of any that it had. One that is too long cannot be the encoder's.
    pub fn set(&mut self, j: usize, mut column: Option<CoarseColumn>, pool: &mut Pool) {
        let length = self.length;
        let unfit =
            column.take_if(|own| own.column.len() > length || !own.column.pad(length, pool));
        for own in unfit.into_iter().chain(std::mem::replace(&mut self.columns[j], column)) {
            own.column.recycle(pool);
        }
    }

    pub fn clear(&mut self, pool: &mut Pool) {
        (0..self.columns.len()).for_each(|j| self.set(j, None, pool));
    }
}
