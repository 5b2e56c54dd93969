//! Sequence numbers, and the runs that they fall into.
//!
//! A *run* is a stretch of a flow that one source numbers without starting again. A new SSRC, a
//! large jump, or a used number with another check value begins a new one. Runs can overlap in
//! time: retransmissions have their own SSRC, and a path can reorder packets around a restart.

use arrayvec::ArrayVec;

use crate::{MILLISECOND, Nanos};

/// A sequence number, extended so that it does not wrap.
pub(crate) type ExtendedSeq = i64;

/// A jump forward by more than this begins a new run (`MAX_DROPOUT` in RFC 3550).
pub(crate) const MAX_GAP: ExtendedSeq = 3000;

/// A step forward by up to this shows that a sender's numbers advance, even if some are lost.
pub(crate) const MAX_STEP: u16 = 16;

/// How far before its first packet a young run still takes a packet as reordered.
pub(crate) const MAX_EARLY: ExtendedSeq = 64;

/// How long after a run's beginning or end its packets may still be out of order across it.
pub(crate) const RESTART_OVERLAP: Nanos = 25 * MILLISECOND;

/// Runs that one flow can have at once.
pub(crate) const MAX_RUNS: usize = 8;

/// A run ends when it has been idle for this long.
pub(crate) const RUN_IDLE: Nanos = 2000 * MILLISECOND;

/// The number with these low 16 bits that is closest to `near`.
#[inline]
pub(crate) fn extend(sequence: u16, near: ExtendedSeq) -> ExtendedSeq {
    near + ExtendedSeq::from(sequence.wrapping_sub(near as u16) as i16)
}

/// How a packet fits one run.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Fit {
    /// The run has this very packet.
    Duplicate(ExtendedSeq),
    /// Its number is free, and this far after the one that the run expects.
    Free { number: ExtendedSeq, ahead: ExtendedSeq, last_media: Nanos },
    /// A different packet has its number.
    Taken { last_media: Nanos },
    /// Another source, or a number out of reach.
    Unrelated,
}

/// A run in which a packet's number is free.
struct Candidate {
    index: usize,
    number: ExtendedSeq,
    ahead: ExtendedSeq,
    last_media: Nanos,
}

/// Picks a packet's run, from how it fits each. A run that already has the packet wins. Next is
/// the most recently active of the runs that the packet nearly continues, and then the closest.
///
/// A run counts as replaced when another of its source has had media [`RESTART_OVERLAP`] later. A
/// replaced run gets only the very next number that it expects. It does not even get that if the
/// active run has used the number (the sender has restarted again) or has just skipped it (the
/// packet is a late one of the active run).
#[inline]
pub(crate) fn choose_run(fits: impl Iterator<Item = Fit>) -> Option<(usize, Fit)> {
    const NEAR: ExtendedSeq = 16;
    let mut free = ArrayVec::<Candidate, MAX_RUNS>::new();
    // The latest media of any run that has another packet under this number.
    let mut taken = 0;
    for (index, fit) in fits.enumerate() {
        match fit {
            Fit::Duplicate(_) => return Some((index, fit)),
            Fit::Free { number, ahead, last_media } => {
                free.push(Candidate { index, number, ahead, last_media })
            }
            Fit::Taken { last_media } => taken = taken.max(last_media),
            Fit::Unrelated => {}
        }
    }
    let choose = |&Candidate { index, number, ahead, last_media }: &Candidate| {
        (index, Fit::Free { number, ahead, last_media })
    };
    if let ([only], 0) = (&free[..], taken) {
        return Some(choose(only));
    }
    let latest = free.iter().fold(taken, |latest, run| latest.max(run.last_media));
    let is_active = |run: &Candidate| run.last_media + RESTART_OVERLAP >= latest;
    let is_late = free.iter().any(|run| is_active(run) && (-MAX_EARLY..0).contains(&run.ahead));
    // A run with no media yet was begun by parity that overtook its media.
    let eligible = |run: &&Candidate| {
        run.last_media == 0 || is_active(run) || run.ahead == 0 && taken < latest && !is_late
    };
    let rank = |run: &&Candidate| (-run.ahead.abs().max(NEAR), run.last_media);
    free.iter().filter(eligible).max_by_key(rank).map(choose)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_extended_across_a_wrap_in_both_directions() {
        assert_eq!(extend(2, 65_530), 65_538);
        assert_eq!(extend(65_530, 65_538), 65_530);
        assert_eq!(extend(65_535, 0), -1);
    }

    #[test]
    fn a_replaced_run_gets_only_its_next_number() {
        let free = |ahead, ms| Fit::Free { number: 0, ahead, last_media: ms * MILLISECOND };
        let chosen = |fits: [Fit; 2]| choose_run(fits.into_iter()).map(|(index, _)| index);
        assert_eq!(chosen([free(0, 100), free(500, 900)]), Some(0));
        assert_eq!(chosen([free(1, 100), free(500, 900)]), Some(1));
        assert_eq!(chosen([free(0, 100), Fit::Taken { last_media: 900 * MILLISECOND }]), None);
    }
}
