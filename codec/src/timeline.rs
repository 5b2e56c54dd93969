//! Whether a break in an RTP stream was an outage or a restart of its sender.
//!
//! Sequence numbers alone cannot tell: both make them jump. But a sender that ran on through an
//! outage has kept its clock and its rate, so its timestamp and its number have both advanced in
//! step with the time that has passed. One that restarted has chosen new values for them.
//!
//! Invariant: each break is reported once, and a second sender beside the first is no break.

use crate::{
    MILLISECOND, Nanos,
    media::RtpHeader,
    sequence::{MAX_GAP, MAX_STEP, RUN_IDLE},
};

/// How long a new numbering must go on, with nothing of the old one, to be a restart.
const TAKEOVER: Nanos = 250 * MILLISECOND;

/// How far a timestamp may be from the time of arrival, for jitter and for reordered pictures.
const TIMESTAMP_SLACK: f64 = 1.0;

/// A break in an RTP stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum StreamBreak {
    /// The sender ran on while nothing arrived for over 2 s, or for over 3,000 packets.
    Outage {
        /// The packets that are missing just before this one. They may be more than 65,535.
        lost: u64,
    },
    /// The sender has started again, or another has taken its place. That is certain only a quarter
    /// of a second later, when this is reported.
    Restart {
        /// The first sequence number that arrived after the restart.
        first: u16,
    },
}

/// A stretch of one sender's packets, from which its packet rate and its clock rate follow.
#[derive(Debug, Clone, Copy)]
struct Stretch {
    last: RtpHeader,
    first_time: Nanos,
    last_time: Nanos,
    /// By how much the number and the timestamp have advanced since the first packet.
    numbers: u64,
    ticks: i64,
}

impl Stretch {
    fn new(now: Nanos, header: RtpHeader) -> Self {
        Self { last: header, first_time: now, last_time: now, numbers: 0, ticks: 0 }
    }

    /// How far a packet's number is after the last, if it is of this sender.
    #[inline]
    fn step_to(&self, header: RtpHeader) -> Option<u16> {
        (header.ssrc == self.last.ssrc).then(|| header.sequence.wrapping_sub(self.last.sequence))
    }

    #[inline]
    fn ticks_to(&self, header: RtpHeader) -> i64 {
        (header.timestamp.wrapping_sub(self.last.timestamp) as i32).into()
    }

    #[inline]
    fn advance(&mut self, now: Nanos, header: RtpHeader, numbers: u64) {
        self.numbers += numbers;
        self.ticks += self.ticks_to(header);
        self.last = header;
        self.last_time = now;
    }

    /// Carries on after a break, which is left out of the rates.
    fn resume(&mut self, now: Nanos, header: RtpHeader) {
        self.first_time += now - self.last_time;
        self.last = header;
        self.last_time = now;
    }

    /// By how much the number has advanced, if the sender has run on up to this packet.
    fn numbers_to(&self, now: Nanos, header: RtpHeader) -> Option<u64> {
        let step = f64::from(self.step_to(header)?);
        let span = (self.last_time - self.first_time).max(1) as f64 / 1e9;
        let silence = (now - self.last_time) as f64 / 1e9;
        let expected = silence * self.numbers as f64 / span;
        let numbers = step + 65536.0 * ((expected - step) / 65536.0).round().max(0.0);
        // Whether the timestamp has advanced by about this much, however often it has wrapped.
        let has_advanced_by = |ticks: f64, slack: f64| {
            let error = self.ticks_to(header).wrapping_sub(ticks as i64) as i32;
            f64::from(error).abs() <= slack + ticks.abs() / 4.0
        };
        // A short stretch gives a poor clock rate, so that of all video is tried as well.
        let clock_rate = self.ticks as f64 / span;
        let keeps_time = [clock_rate, 90_000.0]
            .into_iter()
            .any(|rate| has_advanced_by(silence * rate, TIMESTAMP_SLACK * rate.abs()));
        // A variable rate can differ much from its mean.
        let keeps_rate = (expected / 4.0..=expected * 4.0).contains(&numbers);
        let is_near = (1.0..=MAX_GAP as f64).contains(&numbers);
        // A sender that paused has stopped its numbers, and may have stopped its clock too.
        let has_paused = (1.0..=f64::from(MAX_STEP)).contains(&numbers)
            && has_advanced_by(0.0, TIMESTAMP_SLACK * clock_rate.abs());
        (keeps_time && (is_near || keeps_rate) || has_paused).then_some(numbers as u64)
    }
}

/// Finds the outages and the restarts of one RTP flow. Show it each packet as it arrives.
///
/// Shorter gaps are not reported. Whoever counts them must allow for reordering.
#[derive(Debug, Default)]
pub struct SenderTimeline {
    current: Option<Stretch>,
    /// The packets since the last of `current`, if they have a numbering of their own.
    successor: Option<Stretch>,
}

impl SenderTimeline {
    /// Takes a UDP payload that [`crate::Classifier`] has found to be RTP.
    #[inline]
    pub fn observe(&mut self, now: Nanos, payload: &[u8]) -> Option<StreamBreak> {
        let header = RtpHeader::parse(payload)?;
        if let Some(current) = &mut self.current
            && current.step_to(header) == Some(1)
            && (current.last_time..current.last_time + RUN_IDLE).contains(&now)
            && self.successor.is_none()
        {
            current.advance(now, header, 1);
            return None;
        }
        self.observe_break(now, header)
    }

    fn observe_break(&mut self, now: Nanos, header: RtpHeader) -> Option<StreamBreak> {
        let current = self.current.get_or_insert(Stretch::new(now, header));
        let now = now.max(current.last_time);
        if header == current.last {
            return None;
        }
        let step_from = |stretch: &Stretch| stretch.step_to(header).filter(|&step| step > 0);
        let step = step_from(current).unwrap_or(u16::MAX);
        let own_step = self.successor.as_ref().and_then(step_from).unwrap_or(u16::MAX);
        if let Some(successor) = &mut self.successor
            && own_step <= step.min(MAX_STEP)
        {
            successor.advance(now.max(successor.last_time), header, own_step.into());
            if now < successor.first_time + TAKEOVER {
                return None;
            }
            let first = header.sequence.wrapping_sub(successor.numbers as u16);
            // One stray packet before a stream is no sender that has stopped.
            let had_sender = current.numbers > 0;
            self.current = self.successor.take();
            return had_sender.then_some(StreamBreak::Restart { first });
        }
        let was_idle = now >= current.last_time + RUN_IDLE;
        let numbers = match step {
            ..=MAX_STEP if !was_idle => Some(step.into()),
            _ => current.numbers_to(now, header),
        };
        let Some(numbers) = numbers else {
            // The path may reorder and copy a successor's packets too.
            let is_late = |successor: &Stretch| {
                successor.numbers > 0
                    && successor.step_to(header).is_some_and(|step| step.wrapping_neg() <= MAX_STEP)
            };
            if !self.successor.as_ref().is_some_and(is_late) {
                self.successor = Some(Stretch::new(now, header));
            }
            return None;
        };
        self.successor = None;
        if !was_idle && numbers <= MAX_GAP as u64 {
            current.advance(now, header, numbers);
            return None;
        }
        current.resume(now, header);
        (numbers > 1).then(|| StreamBreak::Outage { lost: numbers - 1 })
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    /// A sender of 2,000 packets a second: its SSRC, and its number and timestamp at time zero.
    type Sender = (u32, u16, u32);
    const FIRST: Sender = (7, 65_000, 4_294_000_000);

    /// The breaks in a flow that has each sender's packets for a range of half milliseconds.
    fn breaks(parts: &[(Sender, Range<u64>)]) -> Vec<StreamBreak> {
        let mut timeline = SenderTimeline::default();
        let mut found = Vec::new();
        for ((ssrc, sequence, timestamp), range) in parts {
            for n in range.clone() {
                let payload = [
                    &[0x80, 33][..],
                    &sequence.wrapping_add(n as u16).to_be_bytes(),
                    &timestamp.wrapping_add((45 * n) as u32).to_be_bytes(),
                    &ssrc.to_be_bytes(),
                ];
                found.extend(timeline.observe(n * MILLISECOND / 2, &payload.concat()));
            }
        }
        found
    }

    #[test]
    fn an_outage_is_counted_whole_however_often_the_numbers_wrap() {
        for lost in [3001, 4500, 40_000, 65_535, 65_536, 200_000, 100_000_000] {
            let found = breaks(&[(FIRST, 0..2000), (FIRST, 2000 + lost..4000 + lost)]);
            assert_eq!(found, [StreamBreak::Outage { lost }]);
        }
        assert_eq!(breaks(&[(FIRST, 0..2000), (FIRST, 4000..6000)]), []);
    }

    #[test]
    fn a_new_ssrc_timestamp_or_numbering_is_a_restart() {
        let (ssrc, sequence, timestamp) = FIRST;
        for start in [2000, 2500, 8000] {
            for second in
                [(8, sequence, timestamp), (ssrc, 1000, 1 << 30), (ssrc, 40_000, timestamp)]
            {
                let found = breaks(&[(FIRST, 0..2000), (second, start..start + 2000)]);
                let first = second.1.wrapping_add(start as u16);
                assert_eq!(found, [StreamBreak::Restart { first }], "{second:?} from {start}");
            }
        }
    }

    #[test]
    fn a_restart_on_numbers_just_used_is_one() {
        let again = (FIRST.0, FIRST.1 - 100, 0);
        let found = breaks(&[(FIRST, 0..2000), (again, 2000..4000)]);
        assert!(matches!(found[..], [StreamBreak::Restart { .. }]));
    }

    #[test]
    fn a_pause_a_second_sender_and_late_packets_are_no_break() {
        let paused = (FIRST.0, FIRST.1 - 10_000, FIRST.2);
        assert_eq!(breaks(&[(FIRST, 0..2000), (paused, 12_000..14_000)]), []);
        let turns = (0..400).flat_map(|n| [FIRST, (9, 0, 0)].map(|s| (s, 10 * n..10 * n + 10)));
        assert_eq!(breaks(&turns.collect::<Vec<_>>()), []);
        assert_eq!(breaks(&[(FIRST, 0..2000), (FIRST, 1000..1900), (FIRST, 2000..4000)]), []);
    }
}
