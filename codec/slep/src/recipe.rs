//! All that a coarse copy depends on, besides its packet.

use crate::{
    Obstacle, ParameterSets,
    error::Result,
    header::picture_set_id,
    payload::{self, FRAGMENT, is_slice, unit_type},
    syntax::SliceSyntax,
};

/// How many picture parameter sets a recipe can describe.
const MAX_SETS: usize = 4;

/// How to make the coarse copies of some packets: the size to aim at, and the syntax of their
/// slices. It is sent with their parity, so the receiver needs no parameter sets of its own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Recipe {
    target: u16,
    sets: [SliceSyntax; MAX_SETS],
    count: usize,
}

impl Recipe {
    /// A recipe for copies of at most `target` bytes, which describes no slices yet.
    pub fn new(target: u16) -> Self {
        Self { target, ..Self::default() }
    }

    /// The size that a packet's copy is aimed at.
    pub fn target(&self) -> usize {
        self.target.into()
    }

    /// The same recipe with another target.
    pub fn with_target(self, target: u16) -> Self {
        Self { target, ..self }
    }

    /// Adds the syntax of the slices in an RTP payload. It fails if that adds none of them.
    pub fn describe(&mut self, payload: &[u8], sets: &ParameterSets) -> Result<()> {
        let mut outcome = Err(match unit_type(payload) {
            _ if sets.is_empty() => Obstacle::NoParameterSets,
            FRAGMENT => Obstacle::Fragmented,
            _ => Obstacle::NoSlice,
        });
        for slice in payload::units(payload).filter(|unit| is_slice(unit)) {
            let added = sets.syntax_of(slice).and_then(|syntax| self.add(syntax));
            outcome = outcome.or(added);
        }
        outcome
    }

    fn add(&mut self, syntax: SliceSyntax) -> Result<()> {
        if !self.sets[..self.count].contains(&syntax) {
            *self.sets.get_mut(self.count).ok_or(Obstacle::ChangedParameterSets)? = syntax;
            self.count += 1;
        }
        Ok(())
    }

    pub(crate) fn syntax_of(&self, slice: &[u8]) -> Result<SliceSyntax> {
        let id = picture_set_id(slice)?;
        let found = self.sets[..self.count].iter().find(|syntax| syntax.picture.id == id);
        found.copied().ok_or(Obstacle::NoParameterSets)
    }

    /// Appends the form in which it is sent, which has at most 50 bytes.
    pub fn write(&self, out: &mut impl Extend<u8>) {
        out.extend(self.target.to_be_bytes());
        out.extend(self.sets[..self.count].iter().flat_map(|syntax| syntax.to_bytes()));
    }

    /// Reads that form. `None` if it has the wrong length, or a value that is out of range.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (&target, rest) = bytes.split_first_chunk()?;
        let (sets, []) = rest.as_chunks() else { return None };
        let mut recipe = Self::new(u16::from_be_bytes(target));
        for &set in sets {
            recipe.add(SliceSyntax::from_bytes(set)?).ok()?;
        }
        (recipe.count == sets.len()).then_some(recipe)
    }
}
