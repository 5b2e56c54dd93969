//! Sequence numbers, and the runs that they fall into.
//!
//! A *run* is a stretch of a flow that one source numbers without starting again. A new SSRC, a
//! large jump, or a used number with another check value begins a new one. Runs can overlap in
//! time: retransmissions have their own SSRC, and a path can reorder packets around a restart.

use arrayvec::ArrayVec;

use crate::{MILLISECOND, Nanos};

/// A sequence number, extended so that it does not wrap.
pub(crate) type Number = i64;

/// A jump forward by more than this begins a new run (`MAX_DROPOUT` in RFC 3550).
pub(crate) const MAX_GAP: Number = 3000;

/// How far before its first packet a young run still takes a packet as reordered.
pub(crate) const MAX_EARLY: Number = 64;

/// How long after a run's beginning or end its packets may still be out of order across it.
pub(crate) const STRAGGLE: Nanos = 25 * MILLISECOND;

/// Runs that one flow can have at once.
pub(crate) const MAX_RUNS: usize = 8;

/// A run ends when it has been idle for this long.
pub(crate) const RUN_IDLE: Nanos = 2000 * MILLISECOND;

/// The number with these low 16 bits that is closest to `near`.
#[inline]
pub(crate) fn extend(sequence: u16, near: Number) -> Number {
    near + Number::from(sequence.wrapping_sub(near as u16) as i16)
}

/// How a packet fits one run.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Fit {
    /// The run has this very packet.
    Duplicate(Number),
    /// Its number is free, and this far after the one that the run expects.
    Free { number: Number, ahead: Number, last_media: Nanos },
    /// A different packet has its number.
    Taken { last_media: Nanos },
    /// Another source, or a number out of reach.
    Foreign,
}

/// Picks a packet's run, from how it fits each: the one that has it already, else the most
/// recently active of those that it nearly continues, else the closest.
///
/// A run that another of its source has taken over from soon has no more stragglers. After that it
/// gets only its very next number, and not even that if the sender is seen to restart, or the
/// other has just missed that number.
#[inline]
pub(crate) fn choose_run(fits: impl Iterator<Item = Fit>) -> Option<(usize, Fit)> {
    const NEAR: Number = 16;
    let (mut free, mut taken) = (ArrayVec::<_, MAX_RUNS>::new(), 0);
    for (index, fit) in fits.enumerate() {
        match fit {
            Fit::Duplicate(_) => return Some((index, fit)),
            Fit::Free { ahead, last_media, .. } => free.push((ahead, last_media, (index, fit))),
            Fit::Taken { last_media } => taken = taken.max(last_media),
            Fit::Foreign => {}
        }
    }
    if let ([(_, _, only)], 0) = (&free[..], taken) {
        return Some(*only);
    }
    let latest = free.iter().fold(taken, |latest, &(_, active, _)| latest.max(active));
    let is_active = |active: Nanos| active + STRAGGLE >= latest;
    let straggles = free
        .iter()
        .any(|&(ahead, active, _)| is_active(active) && (-MAX_EARLY..0).contains(&ahead));
    // A run with no media yet was begun by parity that overtook it.
    let eligible = |&&(ahead, active, _): &&(Number, Nanos, _)| {
        active == 0 || is_active(active) || ahead == 0 && taken < latest && !straggles
    };
    let best = free
        .iter()
        .filter(eligible)
        .max_by_key(|&&(ahead, active, _)| (-ahead.abs().max(NEAR), active));
    best.map(|&(_, _, choice)| choice)
}
