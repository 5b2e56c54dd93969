//! Describes this node's blocks to a peer, in checks and pulls.

use super::{
    block::{self, SlotKind, TsSlot},
    intake::CarriedPid,
    message::{CheckItem, CheckMessage, ListedPacket, MAX_BODY, PidNeighbours, PullMessage},
    timeline::Timeline,
};
use crate::{MILLISECOND, Nanos};

/// The most blocks in a check that only tries a peer, and the most checks that go to one at a time.
const PROBE_BLOCKS: usize = 8;
const MAX_CHECKS: usize = 8;

/// The most datagrams in a pull.
pub const MAX_PULL_PARTS: usize = 64;

/// A packet that is due sooner than this cannot be fetched in time.
const FETCH_TIME: Nanos = 10 * MILLISECOND;

/// A few of these blocks, from the newest to the oldest, since a peer may be ahead or behind.
pub fn spread(blocks: &[usize]) -> Vec<usize> {
    let step = blocks.len().div_ceil(PROBE_BLOCKS).max(1);
    let mut few: Vec<usize> = blocks.iter().copied().rev().step_by(step).collect();
    few.reverse();
    few
}

/// The checks for these blocks, which are in order and have both of their stamps.
pub fn checks(
    timeline: &Timeline,
    blocks: &[usize],
    counts_nulls: bool,
    mut new_id: impl FnMut() -> u32,
) -> Vec<CheckMessage> {
    let stamp = |index: usize| timeline.blocks()[index].stamp().unwrap_or_default().short();
    let mut checks: Vec<CheckMessage> = Vec::new();
    for &index in blocks {
        if checks.last().is_none_or(|check| check.items.len() + 2 > CheckMessage::MAX_ITEMS) {
            if checks.len() == MAX_CHECKS {
                break;
            }
            checks.push(CheckMessage { id: new_id(), counts_nulls, items: Vec::new() });
        }
        let Some(CheckMessage { id, items, .. }) = checks.last_mut() else { break };
        let block = &timeline.blocks()[index];
        let (count, digest) = block.sums().summary(counts_nulls);
        let (first, second) = block.slots().split_at(*id as usize % block.slots().len());
        let is_sample = |slot: &&TsSlot| slot.is_firm() && slot.has_distinct_payload();
        let sample = second.iter().chain(first).find(is_sample);
        let sample = sample.map_or(0, |slot| PullMessage::tag(*id, slot.print));
        items.pop_if(|end| end.stamp == stamp(index));
        items.push(CheckItem { stamp: stamp(index), count, digest, sample });
        items.push(CheckItem { stamp: stamp(index + 1), ..CheckItem::default() });
    }
    checks
}

/// For each of `pids`, which are sorted, the tag of its first packet in `slots`, or 0. On a PID with
/// distinct payloads, it is the first of those.
fn first_tags<'a>(
    id: u32,
    slots: impl Iterator<Item = &'a TsSlot>,
    pids: &[CarriedPid],
) -> Vec<u16> {
    let mut tags = vec![0; pids.len()];
    let mut unseen = pids.len();
    for slot in slots {
        if let Ok(at) = pids.binary_search_by_key(&slot.print.pid(), |carried| carried.pid)
            && tags[at] == 0
            && (slot.has_distinct_payload() || !pids[at].is_distinct)
        {
            tags[at] = PullMessage::tag(id, slot.print);
            unseen -= 1;
            if unseen == 0 {
                break;
            }
        }
    }
    tags
}

/// The pull for a block. `pids` are those that the tuner passes, in order.
pub fn pull(
    now: Nanos,
    timeline: &Timeline,
    index: usize,
    id: u32,
    pids: &[CarriedPid],
    is_urgent: bool,
) -> PullMessage {
    let blocks = index..index + 1;
    let slots: Vec<TsSlot> = timeline.slots(blocks.clone()).copied().collect();
    let mut gaps = Vec::with_capacity(slots.len());
    block::visible_gaps(slots.iter(), |gap| gaps.push(gap as u32));
    let mut packets = Vec::with_capacity(gaps.len());
    let mut nulls = 0;
    for (slot, is_anchor) in slots.iter().zip(block::anchors(&slots)) {
        nulls += u32::from(slot.kind == SlotKind::Null);
        if slot.is_firm() {
            let tag = PullMessage::tag(id, slot.print);
            let nulls = std::mem::take(&mut nulls);
            packets.push(ListedPacket { tag, is_anchor, nulls, missing: gaps[packets.len()] });
        }
    }
    let mut pids = pids.to_vec();
    if pids.len() > PullMessage::MAX_PIDS {
        // Noise that the tuner has not flagged can look like any PID. The block's own come first.
        pids.sort_by_cached_key(|carried| {
            !slots.iter().any(|slot| slot.print.pid() == carried.pid)
        });
        pids.truncate(PullMessage::MAX_PIDS);
        pids.sort_by_key(|carried| carried.pid);
    }
    let before = first_tags(id, timeline.packets_before(&blocks), &pids);
    let after = first_tags(id, timeline.packets_after(&blocks), &pids);
    let neighbours =
        |at: usize| PidNeighbours { pid: pids[at].pid, before: before[at], after: after[at] };
    let start = slots[0].due;
    let milliseconds =
        |from: Nanos, to: Nanos| to.saturating_sub(from).div_ceil(MILLISECOND).min(0xffff) as u16;
    PullMessage {
        id,
        is_urgent,
        start: timeline.blocks()[index].stamp(),
        end: timeline.end_stamp(&blocks).map(|slot| slot.print),
        age: milliseconds(start, now + timeline.latency()),
        duration: milliseconds(start, slots[slots.len() - 1].due),
        expired: milliseconds(start, now + FETCH_TIME),
        pids: (0..pids.len()).map(neighbours).collect(),
        packets,
    }
}

/// A body for each datagram of a pull, or `None` if its block is too large to be described.
pub fn cut(pull: &PullMessage) -> Option<Vec<Vec<u8>>> {
    let bodies: Vec<Vec<u8>> = pull.write().chunks(MAX_BODY).map(<[u8]>::to_vec).collect();
    (bodies.len() <= MAX_PULL_PARTS).then_some(bodies)
}
