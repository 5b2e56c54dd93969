//! SLEP at the encoder: it follows a run's parameter sets, and makes a closing block coarse.
//!
//! Invariant: a block is either coarse as a whole, or left as it was and counted with the reason.

use fecwire_slep::{Obstacle, ParameterSets, Recipe};

use super::{BlockContext, lane::TableEntry, stream::ParityStream};
use crate::{
    Pool,
    block::{CoarseColumn, CoarseHeader, CoarseWorkspace, ORIGINAL_CHECK},
    code::Columns,
    column::digest,
    media::{Source, rtp_body, transport_stream},
    pool::{Quota, Reservation},
    sequence::ExtendedSeq,
};

/// The size of a coarse copy, in thousandths of its block's longest packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::encoder) struct SlepRatio(u16);

impl SlepRatio {
    /// `None` unless it is from 0.1 to 1.
    pub fn new(ratio: f64) -> Option<Self> {
        (0.1..=1.0).contains(&ratio).then(|| Self((1000.0 * ratio).round() as u16))
    }

    /// Whether copies would be as long as their packets.
    pub fn is_whole(self) -> bool {
        self.0 == 1000
    }

    fn of(self, length: usize) -> usize {
        length * usize::from(self.0) / 1000
    }
}

/// What a run has shown of its video.
#[derive(Debug)]
pub(super) struct VideoState {
    sets: ParameterSets,
    /// The packet that last changed the sets. Slices before it cannot be read with them.
    changed_at: ExtendedSeq,
    _reservation: Reservation,
}

impl VideoState {
    /// Takes a run's next packet. The state is made with the first one that may be H.264.
    pub fn observe(
        state: &mut Option<Box<Self>>,
        number: ExtendedSeq,
        payload: &[u8],
        pool: &mut Pool,
    ) {
        let Some(body) = rtp_body(payload).filter(|_| transport_stream(payload).is_none()) else {
            return;
        };
        if state.is_none() {
            *state = pool.reserve(ParameterSets::MAX_SIZE, Quota::Full).map(|_reservation| {
                let sets = ParameterSets::default();
                Box::new(Self { sets, changed_at: ExtendedSeq::MIN, _reservation })
            });
        }
        if let Some(own) = state
            && own.sets.observe(body)
        {
            own.changed_at = own.changed_at.max(number);
        }
    }
}

/// Puts coarse columns in place of a block's own, and its recipe in `recipe_bytes`. `None` if the
/// block stays as it is, and gets exact parity.
pub(super) fn coarsen(
    entries: &mut [TableEntry],
    ratio: SlepRatio,
    stream: &ParityStream,
    recipe_bytes: &mut Vec<u8>,
    cx: &mut BlockContext,
) -> Option<CoarseHeader> {
    let longest = entries.iter().map(|entry| entry.column.packet().payload.len()).max()?;
    // A block that saves less than half of what the ratio asks for is not worth its stand-ins.
    let limit = (longest + ratio.of(longest)) / 2;
    let mut columns = Columns::new();
    let made = choose_recipe(entries, ratio.of(longest), limit, stream).and_then(|recipe| {
        make_columns(entries, &recipe, limit, &mut columns, cx).map(|()| recipe)
    });
    let recipe = made.inspect_err(|&obstacle| cx.counters.slep_obstacle = Some(obstacle));
    let Some(recipe) = recipe.ok().filter(|_| columns.len() == entries.len()) else {
        cx.counters.exact_blocks += 1;
        columns.into_iter().for_each(|own| own.column.recycle(cx.pool));
        return None;
    };
    recipe_bytes.clear();
    recipe.write(recipe_bytes);
    let header = CoarseHeader::new(digest(columns.iter().map(|own| own.check)), recipe_bytes)?;
    for (entry, coarse) in entries.iter_mut().zip(columns) {
        std::mem::replace(&mut entry.column, coarse.column).recycle(cx.pool);
    }
    Some(header)
}

/// Parity is as long as the longest column. So a packet that has no copy raises the target of all
/// the others, and may be no longer than `limit`.
fn choose_recipe(
    entries: &[TableEntry],
    mut target: usize,
    limit: usize,
    stream: &ParityStream,
) -> Result<Recipe, Obstacle> {
    let payloads = entries.iter().map(|entry| entry.column.packet().payload);
    if stream.source() == Source::Plain || payloads.clone().any(|p| transport_stream(p).is_some()) {
        return Err(Obstacle::TransportStream);
    }
    let video = stream.video().ok_or(Obstacle::NoParameterSets)?;
    if entries[0].number < video.changed_at {
        return Err(Obstacle::ChangedParameterSets);
    }
    let mut recipe = Recipe::new(0);
    for payload in payloads {
        if payload.len() <= target {
            continue;
        }
        match recipe.describe(rtp_body(payload).unwrap_or_default(), &video.sets) {
            Ok(()) => {}
            Err(_) if payload.len() <= limit => target = payload.len(),
            Err(obstacle) => return Err(obstacle),
        }
    }
    Ok(recipe.with_target(target as u16))
}

/// It stops early, with no error, if there is no memory.
fn make_columns(
    entries: &[TableEntry],
    recipe: &Recipe,
    limit: usize,
    columns: &mut Columns<CoarseColumn>,
    cx: &mut BlockContext,
) -> Result<(), Obstacle> {
    for entry in entries {
        let mut packet = entry.column.packet();
        if cx.code.retention.keep_for() > 0 {
            // A NACK is answered with the original.
            packet.tail = packet.payload;
        }
        let (coarse, outcome) = CoarseWorkspace::column(packet, entry.check, recipe, cx.pool);
        let Some(coarse) = coarse else { break };
        cx.counters.coarsened += 1;
        let length = coarse.column.packet().payload.len() - ORIGINAL_CHECK;
        columns.push(coarse);
        if length > limit {
            return outcome.and(Err(Obstacle::NoResidual));
        }
    }
    Ok(())
}
