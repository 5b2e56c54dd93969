//! Continuity counters (TR 101 290, indicator 1.4) and the error flag (indicator 2.1).
//!
//! Invariant: a PID's state is in its slot of `expected` if that slot names it, and otherwise in
//! `pids`. A PID that is in a slot is in `pids` too, where its state is out of date.

use super::SYNC_BYTE;

/// The bytes of a TS packet that the checks read: its header, and the start of its adaptation field.
pub(super) const HEADER: usize = 6;

/// PIDs beyond these are not checked for continuity.
const MAX_PIDS: usize = 256;

/// So many slots fill one cache line.
const SLOTS: usize = 16;

// The fields of a header, read as one big-endian word.
const SYNC: u32 = 0xff00_0000;
const ERROR_FLAG: u32 = 0x0080_0000;
const PID: u32 = 0x001f_ff00;
const HAS_FIELD: u32 = 0x20;
const HAS_PAYLOAD: u32 = 0x10;
const COUNTER: u32 = 0x0f;

const GOOD_SYNC: u32 = (SYNC_BYTE as u32) << 24;

/// The fields that can be foreseen.
const FORESEEN: u32 = SYNC | ERROR_FLAG | PID | HAS_PAYLOAD | COUNTER;

/// Marks an expected header whose PID's last packet was a repeat, of which one is allowed. It is
/// outside [`FORESEEN`], so the next packet does not match, and gets the full check.
const REPEATED: u32 = 0x40;

/// No packet matches this, and no PID is kept under it, since its PID is that of null packets.
const EMPTY: u32 = u32::MAX;

#[derive(Debug)]
struct PidState {
    /// The header that its next packet should have.
    expected: u32,
    /// Packets with the error flag since its last. Any of them may have been one of its own.
    errored: u8,
    /// Whether bytes have been lost since its last. The same counter again is then no repeat.
    follows_loss: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct ContinuityCounts {
    pub errors: u64,
    /// Packets that the counters skipped.
    pub skipped: u64,
    pub transport_errors: u64,
    pub null_packets: u64,
}

#[derive(Debug)]
pub(super) struct ContinuityChecker {
    /// The next header of each PID that has been seen lately, in a slot that depends on the PID.
    expected: [u32; SLOTS],
    /// In order of PID.
    pids: Vec<PidState>,
    counts: ContinuityCounts,
}

impl Default for ContinuityChecker {
    fn default() -> Self {
        Self { expected: [EMPTY; SLOTS], pids: Vec::new(), counts: ContinuityCounts::default() }
    }
}

/// Fibonacci hashing, which puts neighbouring PIDs in different slots.
#[inline]
fn slot_of(header: u32) -> usize {
    ((header & PID).wrapping_mul(0x9e37_79b9 >> 8) >> 28) as usize
}

/// The header that follows one with a payload, whose other fields have been cleared.
#[inline]
fn successor(foreseen: u32) -> u32 {
    // When the counter wraps, it carries into the flags above it.
    (foreseen + 1) & !HAS_FIELD | HAS_PAYLOAD
}

#[inline]
fn is_null(header: u32) -> bool {
    header & (SYNC | ERROR_FLAG | PID) == GOOD_SYNC | PID
}

impl ContinuityChecker {
    pub fn counts(&self) -> ContinuityCounts {
        self.counts
    }

    /// Takes the usual packet, which is a null packet or just what its PID was expected to send.
    /// For any other it changes nothing, and gives false.
    #[inline]
    pub fn take_expected(&mut self, header: [u8; 4]) -> bool {
        let foreseen = u32::from_be_bytes(header) & FORESEEN;
        let slot = &mut self.expected[slot_of(foreseen)];
        if *slot == foreseen {
            *slot = successor(foreseen);
            return true;
        }
        self.counts.null_packets += u64::from(is_null(foreseen));
        is_null(foreseen)
    }

    /// Whether a packet is the next of its PID. `None` if its counter does not show that.
    pub fn is_next(&self, header: [u8; 4]) -> Option<bool> {
        let header = u32::from_be_bytes(header);
        let index = self.find(header).ok().filter(|_| header & HAS_PAYLOAD != 0)?;
        let in_slot = self.expected[slot_of(header)];
        let expected =
            if in_slot & PID == header & PID { in_slot } else { self.pids[index].expected };
        Some(expected & COUNTER == header & COUNTER)
    }

    /// Takes any packet that has a sync byte.
    pub fn take(&mut self, [a, b, c, d, field_len, field_flags]: [u8; HEADER]) {
        if self.take_expected([a, b, c, d]) {
            return;
        }
        let header = u32::from_be_bytes([a, b, c, d]);
        if header & ERROR_FLAG != 0 {
            return self.take_errored();
        }
        let slot = slot_of(header);
        self.vacate(slot);
        let mut next = successor(header & FORESEEN | HAS_PAYLOAD);
        match self.find(header) {
            Ok(index) => {
                let is_announced = header & HAS_FIELD != 0 && field_len > 0 && field_flags >= 0x80;
                let pid = &mut self.pids[index];
                let errored = std::mem::take(&mut pid.errored);
                let follows_loss = std::mem::take(&mut pid.follows_loss);
                // A packet with no payload has the counter of the one before it.
                let has_payload = header & HAS_PAYLOAD != 0;
                let counter = (header & COUNTER) + u32::from(!has_payload);
                let skipped = (counter.wrapping_sub(pid.expected) & COUNTER) as u8;
                let is_fault = !is_announced && skipped > errored;
                if is_fault && has_payload && skipped == 15 && !follows_loss {
                    self.counts.errors += u64::from(pid.expected & REPEATED != 0);
                    next |= REPEATED;
                } else if is_fault {
                    self.counts.errors += 1;
                    self.counts.skipped += u64::from(skipped - errored);
                }
            }
            Err(_) if self.pids.len() == MAX_PIDS => return,
            Err(index) => self
                .pids
                .insert(index, PidState { expected: next, errored: 0, follows_loss: false }),
        }
        self.expected[slot] = next;
    }

    /// TR 101 290 derives no further error from such a packet. Its PID is not known, so each PID
    /// may skip one more.
    fn take_errored(&mut self) {
        self.counts.transport_errors += 1;
        for pid in self.all_pids() {
            pid.errored = pid.errored.saturating_add(1);
        }
    }

    /// Notes that the sync bytes have shown a loss.
    pub fn note_loss(&mut self) {
        for pid in self.all_pids() {
            pid.follows_loss = true;
        }
    }

    /// Empties the slots, so that the next packet of each PID gets the full check.
    fn all_pids(&mut self) -> &mut [PidState] {
        for slot in 0..SLOTS {
            self.vacate(slot);
        }
        &mut self.pids
    }

    fn find(&self, header: u32) -> Result<usize, usize> {
        self.pids.binary_search_by_key(&(header & PID), |pid| pid.expected & PID)
    }

    fn vacate(&mut self, slot: usize) {
        let expected = std::mem::replace(&mut self.expected[slot], EMPTY);
        if expected != EMPTY
            && let Ok(index) = self.find(expected)
        {
            self.pids[index].expected = expected;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(pid: u16, counter: u8) -> [u8; HEADER] {
        let [high, low] = pid.to_be_bytes();
        [SYNC_BYTE, high, low, 0x10 | counter, 0, 0]
    }

    /// The errors, and the packets skipped.
    fn check(packets: impl IntoIterator<Item = [u8; HEADER]>) -> (u64, u64) {
        let mut checker = ContinuityChecker::default();
        packets.into_iter().for_each(|packet| checker.take(packet));
        (checker.counts.errors, checker.counts.skipped)
    }

    #[test]
    fn continuity_follows_the_standard() {
        let payload = |counter| packet(256, counter);
        assert_eq!(check([14, 15, 0, 0, 1, 1, 2].map(payload)), (0, 0));
        assert_eq!(check([3, 3, 3].map(payload)), (1, 0));
        assert_eq!(check([14, 2, 3].map(payload)), (1, 3));
        assert_eq!(check([payload(15), [SYNC_BYTE, 1, 0, 0x2f, 183, 0], payload(0)]), (0, 0));
        assert_eq!(check([payload(3), [SYNC_BYTE, 1, 0, 0x39, 1, 0x80], payload(10)]), (0, 0));
        assert_eq!(check([0, 9, 9, 9].map(|counter| packet(0x1fff, counter))), (0, 0));
    }

    #[test]
    fn the_same_counter_after_a_known_loss_has_skipped_fifteen() {
        let mut checker = ContinuityChecker::default();
        checker.take(packet(256, 3));
        checker.note_loss();
        checker.take(packet(256, 3));
        assert_eq!((checker.counts.errors, checker.counts.skipped), (1, 15));
    }

    #[test]
    fn pids_that_share_a_slot_keep_their_own_counters() {
        let all = || (0..40).flat_map(|round| (0..100).map(move |pid| (pid, round)));
        let as_packet = |(pid, round): (u16, u8)| packet(37 * pid, round % 16);
        assert_eq!(check(all().map(as_packet)), (0, 0));
        assert_eq!(
            check(all().filter(|&(pid, round)| pid >= 60 || round != 20).map(as_packet)),
            (60, 60)
        );
    }

    #[test]
    fn a_packet_with_the_error_flag_causes_no_other_error_and_hides_none() {
        let errored = packet(0x8000 | 257, 9);
        assert_eq!(
            check([packet(256, 1), packet(257, 1), errored, packet(257, 2), packet(256, 3)]),
            (0, 0)
        );
        assert_eq!(check([packet(256, 1), errored, packet(256, 5)]), (1, 2));
        assert_eq!(check([packet(256, 1), errored, packet(256, 2), packet(256, 4)]), (1, 1));
    }
}
