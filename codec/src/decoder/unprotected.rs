//! The losses of a flow that passes with no repair, counted with no memory from the pool.
//!
//! Invariant: each number is counted once, when it is 64 behind its sender's highest, or at a flush.

use arrayvec::ArrayVec;

use super::DecoderCounters;
use crate::{
    NEVER, Nanos, SenderTimeline, StreamBreak,
    media::{Media, Source},
    sequence::{MAX_GAP, MAX_RUNS},
};

#[derive(Debug)]
struct SeenNumbers {
    source: Source,
    highest: u16,
    /// Bit `n` is set if `highest − n` is missing.
    missing: u64,
}

impl SeenNumbers {
    /// Takes a number, and gives how many others are now lost for good.
    fn note(&mut self, sequence: u16) -> u64 {
        let step = u32::from(sequence.wrapping_sub(self.highest));
        let behind = u32::from(self.highest.wrapping_sub(sequence));
        if behind <= MAX_GAP as u32 {
            self.missing &= !1u64.unbounded_shl(behind);
            return 0;
        }
        self.highest = sequence;
        if step > MAX_GAP as u32 {
            return self.flush();
        }
        let before = self.missing.count_ones() + step - 1;
        self.missing = self.missing.unbounded_shl(step) | !u64::MAX.unbounded_shl(step) & !1;
        (before - self.missing.count_ones()).into()
    }

    fn flush(&mut self) -> u64 {
        std::mem::take(&mut self.missing).count_ones().into()
    }
}

#[derive(Debug, Default)]
pub(crate) struct UnprotectedFlow {
    senders: ArrayVec<SeenNumbers, MAX_RUNS>,
    timeline: SenderTimeline,
    /// Whether protection is to begin again. It does with the next packet, so that no gap is missed.
    is_ending: bool,
    /// When its gaps count as lost, if no more comes.
    deadline: Option<Nanos>,
}

impl UnprotectedFlow {
    /// Carries on from these packets, which each sender was to send next.
    pub fn new(next: impl Iterator<Item = Media>) -> Self {
        let sender = |Media { source, sequence }| SeenNumbers {
            source,
            highest: sequence.wrapping_sub(1),
            missing: 0,
        };
        Self { senders: next.map(sender).take(MAX_RUNS).collect(), ..Self::default() }
    }

    pub fn is_ending(&self) -> bool {
        self.is_ending
    }

    pub fn set_ending(&mut self, is_ending: bool) {
        self.is_ending = is_ending;
    }

    /// Plain MPEG-TS has no numbers, so only its continuity counters show its losses.
    pub fn note(
        &mut self,
        now: Nanos,
        media: Media,
        payload: &[u8],
        counters: &mut DecoderCounters,
    ) {
        if media.source == Source::Plain {
            return;
        }
        let outage = match self.timeline.observe(now, payload) {
            Some(StreamBreak::Outage { lost }) => Some(lost),
            Some(StreamBreak::Restart { .. }) => {
                counters.restarts += 1;
                self.flush(counters);
                self.senders.clear();
                None
            }
            None => None,
        };
        let fresh = SeenNumbers { source: media.source, highest: media.sequence, missing: 0 };
        counters.lost +=
            match (self.senders.iter_mut().find(|own| own.source == media.source), outage) {
                (Some(sender), None) => sender.note(media.sequence),
                (Some(sender), Some(lost)) => lost + std::mem::replace(sender, fresh).flush(),
                (None, _) => {
                    let oldest = self.senders.is_full().then(|| self.senders.remove(0).flush());
                    self.senders.push(fresh);
                    oldest.unwrap_or(0)
                }
            };
    }

    pub fn set_deadline(&mut self, deadline: Nanos) {
        self.deadline = Some(deadline);
    }

    /// Counts the gaps of a flow that has stopped, and says when to look again.
    pub fn poll(&mut self, now: Nanos, counters: &mut DecoderCounters) -> Nanos {
        if self.deadline.take_if(|&mut deadline| now >= deadline).is_some() {
            self.flush(counters);
        }
        self.deadline.unwrap_or(NEVER)
    }

    /// Forgets where the flow stood.
    pub fn forget(&mut self, counters: &mut DecoderCounters) {
        self.flush(counters);
        *self = Self { is_ending: self.is_ending, ..Self::default() };
    }

    pub fn flush(&mut self, counters: &mut DecoderCounters) {
        counters.lost += self.senders.iter_mut().map(SeenNumbers::flush).sum::<u64>();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_lost_unless_its_packet_was_only_late() {
        let mut numbers = SeenNumbers { source: Source::Rtp(1), highest: 65_534, missing: 0 };
        assert_eq!([1, 0, 0, 2].map(|sequence| numbers.note(sequence)), [0; 4]);
        // Number 65,535 and the 200 before 203 are missing, and 63 of those may yet come.
        assert_eq!((numbers.note(203), numbers.flush()), (138, 63));
        assert_eq!(numbers.note(30_000) + numbers.flush(), 0);
    }
}
