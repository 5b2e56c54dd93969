//! What each received packet is, and what the packets together say about the stream.

use std::collections::BTreeMap;

use super::{
    block::{SlotKind, TsSlot},
    deframer::Piece,
    packet::{self, Fingerprint, NULL_PID, RepeatFilter, TS_SIZE, TsBytes},
    timeline::Timeline,
};
use crate::{Nanos, SECOND, stats::SwarmTotals};

/// The stream still counts as having a PID, or null packets, for this long after the last.
const PID_LIFE: Nanos = 60 * SECOND;

/// Which null packets a node may put back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NullPolicy {
    /// The tuner removes them.
    None,
    /// They have only come at the ends of datagrams, so they may be the tuner's own padding. Their
    /// number says nothing about loss then.
    WithRepairs,
    /// They are the multiplex's, and keep its rate.
    All,
}

/// When each kind of input last came.
#[derive(Debug, Clone, Copy, Default)]
pub struct LastSeen {
    pub bytes: Option<Nanos>,
    pub packet: Option<Nanos>,
    pub stamp: Option<Nanos>,
    null: Option<Nanos>,
    inner_null: Option<Nanos>,
}

/// A PID that the tuner passes.
#[derive(Debug, Clone, Copy)]
pub struct CarriedPid {
    pub pid: u16,
    /// Whether it has lately had a distinct payload, as video and audio do and tables do not.
    pub is_distinct: bool,
}

#[derive(Debug, Clone, Copy)]
struct PidHistory {
    last: Fingerprint,
    arrived: Nanos,
    /// Until when it counts as having distinct payloads.
    distinct_until: Nanos,
}

pub struct Intake {
    /// Stamps have a filter to themselves, so that other packets do not push them out.
    stamps: RepeatFilter,
    payloads: RepeatFilter,
    pids: BTreeMap<u16, PidHistory>,
    last: LastSeen,
    previous_kind: SlotKind,
    previous_spans_datagrams: bool,
    /// The stream's id, and that in the last PAT. They differ until a second PAT agrees.
    id: u32,
    announced_id: u32,
}

impl Intake {
    pub fn new() -> Self {
        Self {
            stamps: RepeatFilter::new(1024),
            payloads: RepeatFilter::new(4096),
            pids: BTreeMap::new(),
            last: LastSeen::default(),
            previous_kind: SlotKind::Packet,
            previous_spans_datagrams: false,
            id: 0,
            announced_id: 0,
        }
    }

    /// Adds a piece of the input to the timeline. `is_in_order` is false if its datagram is known
    /// to have been overtaken, or to have come before.
    #[inline]
    pub fn take(
        &mut self,
        arrived: Nanos,
        piece: Piece,
        is_in_order: bool,
        timeline: &mut Timeline,
        totals: &mut SwarmTotals,
    ) {
        self.last.bytes = Some(arrived);
        let (bytes, is_first, spans_datagrams) = match piece {
            Piece::Packet { bytes, is_first, spans_datagrams } => {
                (bytes, is_first, spans_datagrams)
            }
            Piece::Scrap(bytes) => {
                totals.flow.not_media += 1;
                self.previous_kind = SlotKind::Scrap;
                let slot = timeline.new_slot(SlotKind::Scrap, bytes, Some(arrived));
                return timeline.push(slot);
            }
        };
        self.last.packet = Some(arrived);
        let kind = match packet::pid(bytes) {
            _ if packet::is_damaged(bytes) => SlotKind::Flagged,
            NULL_PID => SlotKind::Null,
            _ => SlotKind::Packet,
        };
        totals.flow.received += u64::from(kind != SlotKind::Flagged);
        totals.swarm.flagged_packets += u64::from(kind == SlotKind::Flagged);
        let follows_null = self.previous_kind == SlotKind::Null;
        match kind {
            SlotKind::Null if is_first || spans_datagrams => self.last.inner_null = Some(arrived),
            SlotKind::Null => self.last.null = Some(arrived),
            _ if follows_null && !is_first => self.last.inner_null = Some(arrived),
            _ => {}
        }
        let mut slot = timeline.new_slot(kind, bytes, Some(arrived));
        slot.is_loose = !is_in_order;
        if kind == SlotKind::Packet {
            let print = slot.print;
            slot.is_distinct = is_in_order && self.is_distinct(arrived, print, bytes);
            let gap = self.note_pid(arrived, &slot, timeline.latency());
            // If a whole number of packets was lost between two datagrams, the sync bytes do not
            // show that the packet which spans them is made of two.
            if self.previous_spans_datagrams && gap > 0 {
                timeline.doubt_last();
            }
            if slot.is_stamp() {
                self.last.stamp = Some(arrived);
            } else if print.pid() == 0 {
                self.note_pat(bytes);
            }
        }
        self.previous_kind = kind;
        self.previous_spans_datagrams = spans_datagrams;
        timeline.push(slot);
    }

    /// Gives how many packets the counter shows to be missing before this one.
    fn note_pid(&mut self, arrived: Nanos, slot: &TsSlot, latency: Nanos) -> usize {
        let new = PidHistory { last: slot.print, arrived, distinct_until: 0 };
        let history = self.pids.entry(slot.print.pid()).or_insert(new);
        history.arrived = arrived;
        if slot.has_distinct_payload() {
            history.distinct_until = arrived + 2 * latency;
        }
        std::mem::replace(&mut history.last, slot.print).gap_to(slot.print)
    }

    fn is_distinct(&mut self, now: Nanos, print: Fingerprint, bytes: &TsBytes) -> bool {
        if print.has_pcr() {
            return !self.stamps.is_repeat(now, print);
        }
        !packet::is_usually_repeated(bytes) && !self.payloads.is_repeat(now, print)
    }

    fn note_pat(&mut self, bytes: &TsBytes) {
        let Some(id) = stream_id(bytes) else { return };
        if self.id == 0 || id == self.announced_id {
            self.id = id;
        }
        self.announced_id = id;
    }

    /// The `transport_stream_id`, and below it the programme number. It is 0 until a PAT has come.
    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn last_seen(&self) -> LastSeen {
        self.last
    }

    /// The PIDs that the tuner passes, in their order.
    pub fn pids(&self, now: Nanos) -> Vec<CarriedPid> {
        let recent = self.pids.iter().filter(|(_, history)| now < history.arrived + PID_LIFE);
        let carried = |(&pid, history): (&u16, &PidHistory)| CarriedPid {
            pid,
            is_distinct: now < history.distinct_until,
        };
        recent.map(carried).collect()
    }

    pub fn null_policy(&self, now: Nanos) -> NullPolicy {
        let is_recent = |time: Option<Nanos>| time.is_some_and(|time| now < time + PID_LIFE);
        if is_recent(self.last.inner_null) {
            NullPolicy::All
        } else if is_recent(self.last.null) {
            NullPolicy::WithRepairs
        } else {
            NullPolicy::None
        }
    }
}

/// Reads the start of a PAT. For several programmes, the low half is the sum of their numbers.
fn stream_id(bytes: &[u8; TS_SIZE]) -> Option<u32> {
    let (&pointer, rest) = packet::unit_start(bytes)?.split_first()?;
    let (&header, entries) = rest.get(usize::from(pointer)..)?.split_first_chunk::<8>()?;
    let [0, length_high, length_low, id_high, id_low, _, 0, _] = header else { return None };
    let length = usize::from(u16::from_be_bytes([length_high, length_low]) & 0xfff);
    let programmes = entries.as_chunks::<4>().0.iter().take(length.checked_sub(9)? / 4);
    let numbers = programmes.map(|entry| u16::from_be_bytes([entry[0], entry[1]]));
    let programme = numbers.fold(0, u16::wrapping_add);
    Some(u32::from(u16::from_be_bytes([id_high, id_low])) << 16 | u32::from(programme))
}
