//! Answers other nodes' checks and pulls.
//!
//! Invariant: the entries of a push are packets that this node holds firmly, in its own order. The
//! tags of a pull only decide which of them are worth sending, so a tag that two packets share by
//! chance can delay a repair, but cannot make a wrong one.

use std::ops::Range;

use foldhash::{HashMap, HashMapExt};

use super::{
    block::{self, BlockSums, SlotKind, TsSlot},
    message::{
        CheckItem, CheckMessage, Comparison, ListedPacket, PullMessage, PushEntry, PushKind,
        PushMessage, VerdictMessage,
    },
    placement::embed,
    timeline::Timeline,
};
use crate::{MILLISECOND, Nanos};

/// How much longer than the puller's block this node's may last, and still be the same block.
const SLACK: Nanos = 500 * MILLISECOND;

/// The most packets in one push. Its datagrams come at once, and must fit in a socket's buffer.
pub const MAX_PUSHED: usize = 700;

/// The most packets that are listed without their bytes, in the stretches of one push and in one
/// stretch that cannot be placed.
const MAX_LISTED: usize = 3000;
const MAX_UNPLACEABLE: usize = 32;

/// How many packets of its PID are listed on each side of a run that is sent.
const NEIGHBOURS: usize = 2;

/// A bitmap that is short by this many packets has been misled by a continuity counter.
const COUNTER_CYCLE: usize = 16;

pub fn verdict(timeline: &Timeline, check: &CheckMessage) -> VerdictMessage {
    let blocks = timeline.blocks();
    let stamps =
        blocks.iter().enumerate().filter_map(|(at, block)| Some((block.stamp()?.short(), at)));
    let places: HashMap<u32, usize> = stamps.collect();
    let mut earliest = 0;
    let compare = |pair: &[CheckItem]| {
        let item = pair[0];
        let ends = places.get(&item.stamp).zip(places.get(&pair[1].stamp));
        // Blocks that overlap are not compared, so one check reads each packet at most once.
        let is_block = |&(&start, &end): &(&usize, &usize)| earliest <= start && start < end;
        let Some((&start, &end)) = ends.filter(is_block).filter(|_| item.count > 0) else {
            return (Comparison::Unknown, false);
        };
        earliest = end;
        let sums = blocks.range(start..end).map(|block| block.sums());
        let (count, digest) =
            sums.fold(BlockSums::default(), BlockSums::plus).summary(check.counts_nulls);
        let is_sample = |slot: &TsSlot| {
            slot.is_packet() && PullMessage::tag(check.id, slot.print) == item.sample
        };
        let comparison = match count {
            _ if (count, digest) == (item.count, item.digest) => Comparison::Same,
            count if count >= item.count => Comparison::More,
            _ => Comparison::Fewer,
        };
        (comparison, item.sample != 0 && timeline.slots(start..end).any(is_sample))
    };
    VerdictMessage { id: check.id, items: check.items.windows(2).map(compare).collect() }
}

/// Whether a check and its verdict show that two nodes have the same stream: they know the same
/// stamps, and most of the samples in those blocks are held by both.
pub fn shows_same_stream(items: &[CheckItem], verdict: &VerdictMessage) -> bool {
    let pairs = items.iter().zip(&verdict.items);
    let known = pairs.filter(|(_, (comparison, _))| *comparison != Comparison::Unknown);
    let samples = known.clone().filter(|(item, _)| item.sample != 0).count();
    let found = known.clone().filter(|(_, (_, has_sample))| *has_sample).count();
    known.count() > 0 && 2 * found >= samples
}

/// The blocks that a pull is about, and whether this node has both of their stamps. If it has lost
/// one, the blocks go on for as long as the puller's does.
fn locate(now: Nanos, timeline: &Timeline, pull: &PullMessage) -> Option<(Range<usize>, bool)> {
    let blocks = timeline.blocks();
    let duration = Nanos::from(pull.duration) * MILLISECOND;
    let due = (now + timeline.latency()).saturating_sub(Nanos::from(pull.age) * MILLISECOND);
    let start = pull.start.and_then(|stamp| timeline.find(stamp, due));
    let end_due = start.map_or(due, |start| blocks[start].due()) + duration;
    let end = pull.end.and_then(|stamp| timeline.find(stamp, end_due));
    match (start, end) {
        (Some(start), Some(end)) if start < end && blocks[end].due() <= end_due + SLACK => {
            Some((start..end, true))
        }
        (Some(start), _) => {
            let end = (start + 1..blocks.len()).find(|&at| blocks[at].due() > end_due);
            Some((start..end.unwrap_or(blocks.len()), pull.end.is_none()))
        }
        (None, Some(end)) => {
            let start = (0..end).rfind(|&at| blocks[at].due() + duration < blocks[end].due());
            Some((start.unwrap_or(0)..end, pull.start.is_none()))
        }
        (None, None) => None,
    }
}

/// How one of this node's packets appears in a push.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mention {
    /// The puller seems to have it, and it is not listed.
    Omitted,
    Listed,
    /// The puller lacks it, and it is sent, listed or left out.
    Sent,
    Named,
    Withheld,
}

struct OfferedPacket {
    slot: TsSlot,
    tag: u16,
    is_anchor: bool,
    /// The null packets just before it, and whether they are listed.
    nulls: u32,
    lists_nulls: bool,
    mention: Mention,
}

/// The packets of a run of blocks that are on the PIDs which the puller carries.
fn offer(timeline: &Timeline, blocks: Range<usize>, pull: &PullMessage) -> Vec<OfferedPacket> {
    let slots: Vec<TsSlot> = timeline.slots(blocks).copied().collect();
    let mut packets = Vec::with_capacity(slots.len());
    let mut nulls = 0;
    for (&slot, is_anchor) in slots.iter().zip(block::anchors(&slots)) {
        nulls += u32::from(slot.kind == SlotKind::Null && !slot.is_loose);
        if slot.is_firm() && pull.pids.iter().any(|carried| carried.pid == slot.print.pid()) {
            packets.push(OfferedPacket {
                slot,
                tag: PullMessage::tag(pull.id, slot.print),
                is_anchor,
                nulls: std::mem::take(&mut nulls),
                lists_nulls: false,
                mention: Mention::Omitted,
            });
        }
    }
    packets
}

/// The places, in each list, of the longest run of anchors that both have in the same order.
fn common_anchors(own: &[OfferedPacket], theirs: &[ListedPacket]) -> Vec<(usize, usize)> {
    let mut places: HashMap<u16, Option<usize>> = HashMap::with_capacity(own.len());
    for (at, packet) in own.iter().enumerate().filter(|(_, packet)| packet.is_anchor) {
        places.entry(packet.tag).and_modify(|place| *place = None).or_insert(Some(at));
    }
    let anchors = theirs.iter().enumerate().filter(|(_, packet)| packet.is_anchor);
    let pairs: Vec<(usize, usize)> =
        anchors.filter_map(|(at, packet)| Some(((*places.get(&packet.tag)?)?, at))).collect();
    // Patience sorting: `ends[n]` is the pair that ends the best run of `n + 1` so far.
    let mut ends: Vec<usize> = Vec::new();
    let mut previous = Vec::with_capacity(pairs.len());
    for (index, pair) in pairs.iter().enumerate() {
        let length = ends.partition_point(|&end| pairs[end].0 < pair.0);
        previous.push(length.checked_sub(1).map(|shorter| ends[shorter]));
        match ends.get_mut(length) {
            Some(end) => *end = index,
            None => ends.push(index),
        }
    }
    let run = std::iter::successors(ends.last().copied(), |&index| previous[index]);
    let mut run: Vec<(usize, usize)> = run.map(|index| pairs[index]).collect();
    run.reverse();
    run
}

fn has_more_nulls(own: &[OfferedPacket], theirs: &[ListedPacket]) -> bool {
    own.iter().map(|packet| packet.nulls).sum::<u32>()
        > theirs.iter().map(|packet| packet.nulls).sum()
}

/// Marks the packets between two anchors, and the second anchor. Gives whether the puller has
/// packets there which this node has not, so that their order among this node's is unknown.
fn mark_stretch(
    own: &mut [OfferedPacket],
    theirs: &[ListedPacket],
    offers_nulls: bool,
    is_urgent: bool,
) -> bool {
    let tags = theirs.iter().map(|packet| packet.tag);
    if !(offers_nulls && has_more_nulls(own, theirs))
        && own.iter().map(|packet| packet.tag).eq(tags)
    {
        return false;
    }
    let places = embed(theirs.len(), own.len(), |their, at| theirs[their].tag == own[at].tag);
    // With as many packets and no zero in the bitmap, nothing is lost: the bytes differ.
    let is_lost = own.len() != theirs.len() || theirs.iter().any(|packet| packet.missing > 0);
    let mut held: HashMap<u16, usize> = HashMap::new();
    for packet in theirs.iter().filter(|_| places.is_none()) {
        *held.entry(packet.tag).or_default() += 1;
    }
    let mut unplaceable = 0;
    for packet in own.iter_mut() {
        packet.lists_nulls = true;
        packet.mention = match held.get_mut(&packet.tag) {
            Some(count @ 1..) => {
                *count -= 1;
                Mention::Listed
            }
            _ if places.is_some() || is_lost && is_urgent => Mention::Sent,
            _ if !is_lost => Mention::Listed,
            _ => {
                unplaceable += 1;
                if unplaceable <= MAX_UNPLACEABLE { Mention::Named } else { Mention::Withheld }
            }
        };
    }
    for &place in places.iter().flatten() {
        own[place].mention = Mention::Listed;
    }
    places.is_none()
}

/// Lists the packets of its PID that follow one that is sent: the nearest few, and the nearest few
/// that have distinct payloads.
fn list_neighbours<'a>(packets: impl Iterator<Item = &'a mut OfferedPacket>) {
    let mut wanted: HashMap<u16, [usize; 2]> = HashMap::new();
    for packet in packets {
        let pid = packet.slot.print.pid();
        if packet.mention == Mention::Sent {
            wanted.insert(pid, [NEIGHBOURS; 2]);
        } else if let Mention::Omitted | Mention::Listed = packet.mention
            && let Some([any, distinct]) = wanted.get_mut(&pid)
        {
            let is_distinct = packet.slot.has_distinct_payload();
            if *any > 0 || *distinct > 0 && is_distinct {
                packet.mention = Mention::Listed;
            }
            *any = any.saturating_sub(1);
            *distinct = distinct.saturating_sub(is_distinct.into());
        }
    }
}

/// The same outside the block, going away from it. `named` has each PID that is sent, with the tag
/// of the puller's own nearest packet, which is listed too however far away it is.
fn outer_neighbours<'a, 'b>(
    id: u32,
    slots: impl Iterator<Item = &'b TsSlot>,
    named: impl Iterator<Item = (u16, u16)>,
) -> Vec<PushEntry<'a>> {
    let mut wanted: Vec<(u16, u16, usize)> =
        named.map(|(pid, tag)| (pid, tag, NEIGHBOURS)).collect();
    let mut entries = Vec::new();
    for TsSlot { print, .. } in slots.filter(|slot| slot.is_firm()) {
        if wanted.is_empty() {
            break;
        }
        let Some(at) = wanted.iter().position(|&(pid, ..)| pid == print.pid()) else { continue };
        let (_, tag, count) = &mut wanted[at];
        let is_named = PullMessage::tag(id, *print) == *tag;
        if is_named || *count > 0 {
            entries.push(PushEntry::Packet { print: *print, is_anchor: false, bytes: None });
        }
        *count = count.saturating_sub(1);
        if is_named {
            *tag = 0;
        }
        if *tag == 0 && *count == 0 {
            wanted.swap_remove(at);
        }
    }
    entries
}

/// Answers a pull with at most `allowance` packets, the earliest first.
pub fn push<'a>(
    now: Nanos,
    timeline: &'a Timeline,
    pull: &PullMessage,
    mut allowance: usize,
) -> PushMessage<'a> {
    let Some((blocks, has_both_stamps)) = locate(now, timeline, pull) else {
        return PushMessage::empty(pull.id, PushKind::UnknownBlock);
    };
    let mut own = offer(timeline, blocks.clone(), pull);
    let theirs = &pull.packets;
    let anchors = common_anchors(&own, theirs);
    // Null packets that have only moved, because two datagrams were swapped, are not lost.
    let ends = anchors.first().zip(anchors.last());
    let offers_nulls = ends.is_some_and(|(first, last)| {
        has_more_nulls(&own[first.0 + 1..=last.0], &theirs[first.1 + 1..=last.1])
    });
    let mut is_subset = true;
    for pair in anchors.windows(2) {
        let [(left, their_left), (right, their_right)] = [pair[0], pair[1]];
        let stretch = &mut own[left + 1..=right];
        is_subset &= !mark_stretch(
            stretch,
            &theirs[their_left + 1..=their_right],
            offers_nulls,
            pull.is_urgent,
        );
        if own[right].mention != Mention::Omitted {
            own[left].mention = Mention::Listed;
            own[right].mention = Mention::Listed;
        }
    }
    if own.iter().all(|packet| packet.mention == Mention::Omitted) {
        let is_same = has_both_stamps && (own.len() >= theirs.len() || pull.start.is_none());
        let kind = if is_same { PushKind::SameBlock } else { PushKind::NothingToAdd };
        return PushMessage::empty(pull.id, kind);
    }
    let bitmap_len: usize = theirs.iter().map(|packet| packet.missing as usize + 1).sum();
    let is_copy = has_both_stamps && is_subset && own.len() >= bitmap_len + COUNTER_CYCLE;
    let mut push =
        PushMessage::empty(pull.id, if is_copy { PushKind::Copy } else { PushKind::Merge });

    let useful_from = own[0].slot.due + Nanos::from(pull.expired) * MILLISECOND;
    for packet in &mut own {
        match packet.mention {
            Mention::Omitted if is_copy && theirs.len() <= MAX_LISTED => {
                packet.mention = Mention::Listed
            }
            Mention::Sent if pull.expired > 0 && packet.slot.due < useful_from => {
                push.expired += 1;
                packet.mention = Mention::Withheld;
            }
            Mention::Sent if allowance > 0 && !packet.slot.is_doubtful => allowance -= 1,
            Mention::Sent | Mention::Withheld => {
                push.withheld += 1;
                packet.mention = Mention::Withheld;
            }
            Mention::Named => push.withheld += 1,
            Mention::Omitted | Mention::Listed => {}
        }
    }
    list_neighbours(own.iter_mut());
    list_neighbours(own.iter_mut().rev());
    let is_sent = |pid: u16| {
        own.iter().any(|packet| packet.mention == Mention::Sent && packet.slot.print.pid() == pid)
    };
    let sent_pids: Vec<_> = pull.pids.iter().filter(|carried| is_sent(carried.pid)).collect();
    let named = sent_pids.iter().map(|carried| (carried.pid, carried.before));
    push.entries = outer_neighbours(pull.id, timeline.packets_before(&blocks), named);
    push.entries.reverse();
    for packet in &own {
        if let Mention::Omitted | Mention::Withheld = packet.mention {
            continue;
        }
        if packet.lists_nulls && packet.nulls > 0 {
            push.entries.push(PushEntry::Nulls(packet.nulls.min(0xffff) as u16));
        }
        let bytes = (packet.mention == Mention::Sent).then(|| timeline.bytes(&packet.slot));
        let OfferedPacket { slot, is_anchor, .. } = *packet;
        push.entries.push(PushEntry::Packet { print: slot.print, is_anchor, bytes });
    }
    let named = sent_pids.iter().map(|carried| (carried.pid, carried.after));
    push.entries.extend(outer_neighbours(pull.id, timeline.packets_after(&blocks), named));
    push
}
