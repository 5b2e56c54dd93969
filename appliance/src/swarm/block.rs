//! A block: a packet with a PCR, which is its *stamp*, and all that follows up to the next one.
//!
//! The stamp's fingerprint names the block. So the PCR's value needs no arithmetic, and a wrap, a
//! discontinuity or a second PCR PID is no special case.
//!
//! Invariant: a block's sums are those of its slots.

use std::net::SocketAddr;

use foldhash::{HashMap, HashMapExt};

use super::{packet::Fingerprint, store::StoreIndex};
use crate::Nanos;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SlotKind {
    /// A good packet, other than a null packet.
    Packet,
    Null,
    /// A flagged packet, and bytes that are no packet. These leave as they came, unless replaced.
    Flagged,
    Scrap,
    /// Damage that a repair has removed. It sends nothing, but still stands for bytes that came.
    Removed,
}

/// One packet's place in the stream.
#[derive(Debug, Clone, Copy)]
pub struct TsSlot {
    pub kind: SlotKind,
    /// Only a slot of the kind `Packet` has one.
    pub print: Fingerprint,
    pub bytes: StoreIndex,
    pub len: u8,
    /// How many bytes of the input it stands for. A fetched packet may stand for a damaged one.
    pub input_len: u8,
    /// When it came, or `None` if it was fetched.
    pub arrived: Option<Nanos>,
    pub due: Nanos,
    /// Whether its content seems to occur only once, so that it can mark a place in the stream.
    pub is_distinct: bool,
    /// Whether its place among other PIDs' packets is in doubt. It is then kept from peers.
    pub is_loose: bool,
    /// Whether it may be made of the halves of two packets. Its bytes are then kept from peers.
    pub is_doubtful: bool,
    /// Whether its turn to leave has passed.
    pub is_gone: bool,
}

impl TsSlot {
    pub fn is_packet(&self) -> bool {
        self.kind == SlotKind::Packet
    }

    pub fn is_damaged(&self) -> bool {
        matches!(self.kind, SlotKind::Flagged | SlotKind::Scrap)
    }

    /// Whether it may be listed to a peer, and be matched with a peer's packet.
    pub fn is_firm(&self) -> bool {
        self.is_packet() && !self.is_loose
    }

    pub fn is_stamp(&self) -> bool {
        self.is_packet() && self.is_distinct && self.print.has_pcr()
    }

    /// Whether it is evidence of which transmitter a stream is from. Tables, filler and packets with
    /// only a PCR can be the same on two.
    pub fn has_distinct_payload(&self) -> bool {
        self.is_distinct && self.print.has_payload()
    }

    pub fn is_fetched(&self) -> bool {
        self.arrived.is_none()
    }
}

/// Says for each of a run of slots whether it is an *anchor*: a packet that can be only one packet
/// of the broadcast, so that two nodes which hold it know that they are at the same place.
pub fn anchors(slots: &[TsSlot]) -> Vec<bool> {
    let mut counts: HashMap<u64, u32> = HashMap::with_capacity(slots.len());
    for slot in slots.iter().filter(|slot| slot.is_packet()) {
        *counts.entry(slot.print.content()).or_default() += 1;
    }
    // A stamp stays an anchor when it is sent twice: it is its copy that is not distinct.
    let is_anchor = |slot: &TsSlot| {
        slot.is_firm()
            && slot.is_distinct
            && (slot.print.has_pcr() || counts[&slot.print.content()] == 1)
    };
    slots.iter().map(is_anchor).collect()
}

/// For each firm slot of a run, how many packets the counters and the error flag show to be missing
/// just before it. This is the paper's bitmap.
pub fn visible_gaps<'a>(slots: impl Iterator<Item = &'a TsSlot>, mut each: impl FnMut(usize)) {
    // A PID that shares its place with another is only checked less well.
    let mut last: [Option<Fingerprint>; 61] = [None; 61];
    let mut skipped = 0;
    let mut damaged = 0;
    for slot in slots {
        damaged += usize::from(slot.is_damaged());
        if !slot.is_packet() {
            continue;
        }
        let pid = slot.print.pid();
        let before = last[usize::from(pid) % last.len()].replace(slot.print);
        skipped += before.filter(|print| print.pid() == pid).map_or(0, |p| p.gap_to(slot.print));
        if slot.is_firm() {
            each(std::mem::take(&mut skipped).max(std::mem::take(&mut damaged)));
        }
    }
}

pub fn has_visible_loss<'a>(slots: impl Iterator<Item = &'a TsSlot>) -> bool {
    let mut missing = 0;
    visible_gaps(slots, |gap| missing += gap);
    missing > 0
}

/// What two nodes compare. The sums of two blocks add up to those of both joined.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct BlockSums {
    packets: u32,
    nulls: u32,
    /// The sum of the packets' short digests. Those leave out the counter, since some tuners
    /// number the tables themselves.
    digest: u32,
}

impl BlockSums {
    pub fn plus(self, other: Self) -> Self {
        Self {
            packets: self.packets + other.packets,
            nulls: self.nulls + other.nulls,
            digest: self.digest.wrapping_add(other.digest),
        }
    }

    /// The count and the digest that a check gives.
    pub fn summary(self, counts_nulls: bool) -> (u16, u32) {
        let nulls = if counts_nulls { self.nulls } else { 0 };
        ((self.packets + nulls).min(0xffff) as u16, self.digest.wrapping_add(nulls))
    }
}

/// How far the repair of a block has come.
#[derive(Debug, Clone, Copy, Default)]
pub struct RepairProgress {
    /// When to pull next, if the block is thought to lack something.
    pub next_pull: Option<Nanos>,
    /// A peer whose digest has shown that it has more.
    pub supplier: Option<SocketAddr>,
    /// Whether the block itself gives reason to pull, whatever the digests say.
    pub is_suspect: bool,
    /// Where in the list of partners the next pull goes.
    pub turn: u32,
    /// Answers in a row that brought nothing.
    pub fruitless: u8,
    /// Peers that have had the same packets.
    pub confirmations: u8,
    /// Packets that a peer is known to have, and this node has not.
    pub owed: u32,
}

impl RepairProgress {
    /// Notes a peer that has nothing more.
    pub fn confirm(&mut self) {
        self.confirmations = self.confirmations.saturating_add(1);
        self.owed = 0;
    }
}

pub struct PcrBlock {
    slots: Vec<TsSlot>,
    sums: BlockSums,
    /// The stamp's PCR, if that is on the PID which paces the output.
    clock: Option<u64>,
    progress: RepairProgress,
}

impl PcrBlock {
    /// `room` is an empty list, for its capacity.
    pub fn new(room: Vec<TsSlot>, first: TsSlot, clock: Option<u64>) -> Self {
        let progress = RepairProgress::default();
        let mut block = Self { slots: room, sums: BlockSums::default(), clock, progress };
        block.push(first);
        block
    }

    #[inline]
    pub fn push(&mut self, slot: TsSlot) {
        self.sums.nulls += u32::from(slot.kind == SlotKind::Null);
        if slot.is_packet() {
            self.sums.packets += 1;
            self.sums.digest = self.sums.digest.wrapping_add(slot.print.short());
        }
        self.slots.push(slot);
    }

    /// There is at least one.
    pub fn slots(&self) -> &[TsSlot] {
        &self.slots
    }

    /// For changing times and marks. A slot's kind and fingerprint must stay.
    pub fn slots_mut(&mut self) -> &mut [TsSlot] {
        &mut self.slots
    }

    pub fn into_slots(self) -> Vec<TsSlot> {
        self.slots
    }

    /// A block has no stamp at the start of a stream, or where there has long been no PCR.
    pub fn stamp(&self) -> Option<Fingerprint> {
        Some(self.slots[0]).filter(TsSlot::is_stamp).map(|slot| slot.print)
    }

    pub fn due(&self) -> Nanos {
        self.slots[0].due
    }

    pub fn sums(&self) -> BlockSums {
        self.sums
    }

    pub fn clock(&self) -> Option<u64> {
        self.clock
    }

    pub fn progress(&self) -> &RepairProgress {
        &self.progress
    }

    pub fn progress_mut(&mut self) -> &mut RepairProgress {
        &mut self.progress
    }
}
