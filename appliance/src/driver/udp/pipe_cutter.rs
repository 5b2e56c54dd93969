//! Makes datagrams of the bytes from a pipe, and keeps a file from being read faster than it plays.

use crate::{
    MILLISECOND, Nanos, SECOND,
    swarm::packet::{self, SYNC, TS_SIZE},
};

const DATAGRAM: usize = 7 * TS_SIZE;

/// Whole packets wait this long for a datagram to fill, and a part of one this long for its rest.
const PACKET_WAIT: Nanos = 20 * MILLISECOND;
const BYTE_WAIT: Nanos = 500 * MILLISECOND;

/// How far the PCR may run ahead of the clock before reading pauses.
const LEAD: Nanos = 200 * MILLISECOND;

/// Invariant: every byte is given out once, in order. Datagrams start on packets where they can.
#[derive(Default)]
pub struct PipeCutter {
    bytes: Vec<u8>,
    /// When the oldest of `bytes` was read.
    since: Nanos,
}

impl PipeCutter {
    pub fn add(&mut self, now: Nanos, bytes: &[u8]) {
        if self.bytes.is_empty() {
            self.since = now;
        }
        self.bytes.extend_from_slice(bytes);
    }

    pub fn deadline(&self) -> Option<Nanos> {
        let wait = if self.bytes.len() < TS_SIZE { BYTE_WAIT } else { PACKET_WAIT };
        (!self.bytes.is_empty()).then_some(self.since + wait)
    }

    pub fn cut(&mut self, now: Nanos, is_last: bool, mut each: impl FnMut(&[u8])) {
        let is_due = is_last || self.deadline().is_some_and(|deadline| now >= deadline);
        let least = if is_last || self.bytes.len() < TS_SIZE { 1 } else { TS_SIZE };
        let mut rest = &self.bytes[..];
        while rest.len() >= if is_due { least } else { DATAGRAM } {
            let next = &rest[..rest.len().min(DATAGRAM)];
            let is_start =
                |&at: &usize| next[at..].iter().step_by(TS_SIZE).take(3).all(|&b| b == SYNC);
            let len = match (0..next.len().min(TS_SIZE)).find(is_start) {
                Some(skipped @ 1..) => skipped,
                _ if next.len() < TS_SIZE => next.len(),
                _ => next.len() - next.len() % TS_SIZE,
            };
            each(&next[..len]);
            rest = &rest[len..];
        }
        let done = self.bytes.len() - rest.len();
        if done > 0 {
            self.bytes.drain(..done);
            self.since = now;
        }
    }
}

/// Follows the PCR of what has been read.
#[derive(Default)]
pub struct ReadThrottle {
    /// The last PCR, its PID, and when it was read.
    last: Option<(u64, u16, Nanos)>,
    /// When that PCR would have been read in real time.
    position: Nanos,
}

impl ReadThrottle {
    pub fn observe(&mut self, now: Nanos, datagram: &[u8]) {
        for bytes in datagram.as_chunks().0.iter().filter(|bytes| !packet::is_damaged(bytes)) {
            let Some(pcr) = packet::pcr(bytes) else { continue };
            let pid = packet::pid(bytes);
            let step = match self.last {
                Some((before, own, _)) if own == pid => packet::pcr_interval(before, pcr),
                Some((.., read)) if now < read + SECOND => continue,
                _ => 0,
            };
            // Reading runs a little fast, so that a live source with a fast clock is never held back.
            let step = if step < SECOND { step - step / 1000 } else { 0 };
            self.position = (self.position + step).max(now.saturating_sub(SECOND));
            if self.last.replace((pcr, pid, now)).is_none() {
                self.position = now;
            }
        }
    }

    /// When more may be read.
    pub fn resumes(&self) -> Nanos {
        self.position.saturating_sub(LEAD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datagrams_start_on_packets_wherever_the_pipe_starts() {
        let bytes = [packet::NULL_PACKET; 17].concat();
        let mut cutter = PipeCutter::default();
        let mut lengths = Vec::new();
        for read in bytes[100..3100].chunks(777) {
            cutter.add(0, read);
            cutter.cut(0, false, |datagram| lengths.push(datagram.len()));
        }
        for now in [PACKET_WAIT, PACKET_WAIT + BYTE_WAIT] {
            assert_eq!(cutter.deadline(), Some(now));
            cutter.cut(now, false, |datagram| lengths.push(datagram.len()));
        }
        assert_eq!(lengths, [88, 1316, 1316, 188, 92]);
    }
}
