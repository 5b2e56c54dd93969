//! Coarse blocks (SLEP), whose parity is over coarse copies of their packets.
//! `docs/slep-format.md` is the specification.
//!
//! A coarse block lists the original packets, as any block does. Only its columns differ: each is
//! an ordinary media column whose payload is the original's check value, and then the copy.
//!
//! ```text
//! | length (2) | check value of what follows (4) | original's check value (4) | copy | zeros |
//! ```

use std::num::NonZeroU8;

use fecwire_slep::{Coarsener, Obstacle, Recipe};

use crate::{
    Packet, Pool,
    column::{Column, check_value},
    media::rtp_body,
    pool::Quota,
};

/// The version byte of a coarse block's parity. The high bit makes every decoder that does not know
/// the format drop it, and the other bits count the versions of this format.
pub(super) const COARSE_VERSION: u8 = 0x81;

/// The bytes in front of the recipe: the digest, and the recipe's length.
const FIXED: usize = 5;

/// The bytes that the original's check value adds to a column.
pub(crate) const ORIGINAL_CHECK: usize = 4;

/// What the parity of a coarse block says beyond that of any other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct CoarseHeader {
    /// The digest of the check values of the coarse columns.
    digest: u32,
    recipe_len: NonZeroU8,
}

impl CoarseHeader {
    pub fn new(digest: u32, recipe: &[u8]) -> Option<Self> {
        Some(Self { digest, recipe_len: NonZeroU8::new(recipe.len().try_into().ok()?)? })
    }

    pub fn digest(self) -> u32 {
        self.digest
    }

    /// Its length in a packet, with the recipe.
    pub(super) fn len(self) -> usize {
        FIXED + usize::from(self.recipe_len.get())
    }

    /// Writes it and the recipe at the start of `out`, and gives the rest of that.
    pub(super) fn write<'a>(self, recipe: &[u8], out: &'a mut [u8]) -> &'a mut [u8] {
        let (own, rest) = out.split_at_mut(self.len());
        own[..4].copy_from_slice(&self.digest.to_be_bytes());
        own[4] = self.recipe_len.get();
        own[FIXED..].copy_from_slice(recipe);
        rest
    }

    /// Takes it and a valid recipe off the start of `bytes`.
    pub(super) fn read<'a>(bytes: &mut &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (&[digest @ .., length], rest) = bytes.split_first_chunk::<FIXED>()?;
        let (recipe, rest) = rest.split_at_checked(length.into())?;
        Recipe::read(recipe)?;
        *bytes = rest;
        Some((Self::new(u32::from_be_bytes(digest), recipe)?, recipe))
    }
}

/// A column of a coarse block, and its own check value.
#[derive(Debug)]
pub(crate) struct CoarseColumn {
    pub check: u32,
    pub column: Column,
}

/// The check value of the packet that a coarse column stands for, and the copy of that packet.
pub(crate) fn split_coarse(column: &Column) -> Option<(u32, &[u8])> {
    let (&check, copy) = column.packet().payload.split_first_chunk::<ORIGINAL_CHECK>()?;
    Some((u32::from_be_bytes(check), copy))
}

/// The memory in which coarse copies are made. A [`Pool`] keeps one for all its flows.
#[derive(Debug, Default)]
pub(crate) struct CoarseWorkspace {
    coarsener: Coarsener,
    payload: Vec<u8>,
}

impl CoarseWorkspace {
    /// Makes the coarse column of a packet, with its head and its tail. It is `None` if there is no
    /// memory for it. The error says why a packet that is over the target is its own copy.
    pub fn column(
        packet: Packet,
        check: u32,
        recipe: &Recipe,
        pool: &mut Pool,
    ) -> (Option<CoarseColumn>, Result<(), Obstacle>) {
        let mut workspace = pool.coarse_workspace().take().unwrap_or_default();
        let outcome = workspace.copy(packet.payload, check, recipe);
        let payload = &workspace.payload[..];
        let check = check_value(payload);
        let mut column = |packet| Column::media(packet, check, pool, Quota::Full);
        // A jumbo packet's tail may not fit, and nothing depends on it.
        let column = column(Packet { payload, ..packet })
            .or_else(|| column(Packet { payload, tail: &[], ..packet }));
        *pool.coarse_workspace() = Some(workspace);
        (column.map(|column| CoarseColumn { check, column }), outcome)
    }

    /// The copy keeps the RTP header and any padding as they are.
    fn copy(&mut self, original: &[u8], check: u32, recipe: &Recipe) -> Result<(), Obstacle> {
        self.payload.clear();
        self.payload.extend(check.to_be_bytes());
        let Some(body) = rtp_body(original) else {
            self.payload.extend_from_slice(original);
            return Err(Obstacle::NoSlice);
        };
        let start = body.as_ptr().addr() - original.as_ptr().addr();
        self.payload.extend_from_slice(&original[..start]);
        let overhead = original.len() - body.len();
        let outcome = self.coarsener.coarsen(body, overhead, recipe, &mut self.payload);
        self.payload.extend_from_slice(&original[start + body.len()..]);
        outcome
    }
}
