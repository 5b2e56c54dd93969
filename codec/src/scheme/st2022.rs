//! SMPTE ST 2022-1, which is RFC 2733 with a longer header.
//!
//! ```text
//! | V, P X CC summed | M summed, PT | sequence | timestamp | SSRC = 0 |            0
//! | base (2) | length summed (2) | E = 1, PT summed | mask = 0 (3) |              12
//! | timestamp summed (4) | X = 0, D, type = 0, index = 0 | offset | NA | 0 |      20
//! | all that follows the fixed RTP header, summed |                               28
//! ```

use super::{Coverage, Puzzle, RTP_HEADER, Solver, Timestamps, half};
use crate::sequence::ExtendedSeq;

pub(crate) const HEADER: usize = 28;
/// The most columns, and the most rows.
pub(crate) const MAX_SIDE: usize = 20;
const ROW: u8 = 0x40;

pub(super) fn coverage(payload: &[u8]) -> Option<Coverage> {
    let (header, data) = payload.split_first_chunk::<HEADER>()?;
    let (is_row, stride, count) = (header[24] == ROW, header[25].into(), header[26].into());
    let valid = header[16] & 0x80 != 0
        && header[17..20] == [0; 3]
        && header[24] & !ROW == 0
        && (1..=if is_row { 1 } else { MAX_SIDE }).contains(&stride)
        && (1..=MAX_SIDE).contains(&count);
    let (base, length) = (half(header, 12), RTP_HEADER + data.len());
    valid.then_some(Coverage { base, stride, count, is_row, parity: 1, index: 0, length })
}

fn xor(sum: &mut [u8], bytes: &[u8]) {
    sum.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
}

/// Adds an RTP packet to a parity packet in the making, which is long enough for it.
pub(crate) fn add(parity: &mut [u8], packet: &[u8]) {
    xor(&mut parity[..2], &[packet[0] & 0x3f, packet[1] & 0x80]);
    xor(&mut parity[14..16], &((packet.len() - RTP_HEADER) as u16).to_be_bytes());
    parity[16] ^= packet[1] & 0x7f;
    xor(&mut parity[20..24], &packet[4..8]);
    xor(&mut parity[HEADER..], &packet[RTP_HEADER..]);
}

/// Fills in the fields that are not sums.
pub(crate) fn write_header(
    parity: &mut [u8],
    (base, stride, count): (u16, u8, u8),
    is_row: bool,
    (sequence, timestamp): (u16, u32),
) {
    parity[0] |= 0x80;
    parity[1] |= 96;
    parity[2..4].copy_from_slice(&sequence.to_be_bytes());
    parity[4..8].copy_from_slice(&timestamp.to_be_bytes());
    parity[12..14].copy_from_slice(&base.to_be_bytes());
    parity[16] |= 0x80;
    parity[24..27].copy_from_slice(&[if is_row { ROW } else { 0 }, stride, count]);
}

/// Senders agree on plain packets. FFmpeg also sums CSRCs, extensions and padding, as RFC 2733
/// says, and GStreamer leaves them out. So each kind of group is trusted by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Plain,
    Marked,
    Ornate,
}

impl Kind {
    fn of(packet: &[u8]) -> Self {
        match (packet[0] & 0x3f, packet[1] & 0x80) {
            (0, 0) => Self::Plain,
            (0, _) => Self::Marked,
            _ => Self::Ornate,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Xor {
    /// For each kind, whether its last whole group matched its parity.
    matched: [Option<bool>; 3],
    /// Whether the flow has had CSRCs, of which GStreamer's parity shows no trace.
    has_csrcs: bool,
    /// Packets in a matrix, once a column has shown that.
    matrix: Option<usize>,
}

impl Solver for Xor {
    fn horizon(&mut self, coverage: &Coverage) -> ExtendedSeq {
        if !coverage.is_row {
            self.matrix = Some(coverage.stride * coverage.count);
        }
        // A matrix's last column comes a matrix later, and staggered columns chain on further.
        3 * self.matrix.unwrap_or(coverage.count * MAX_SIDE) as ExtendedSeq
    }

    fn solve(
        &mut self,
        puzzle: &Puzzle,
        out: &mut [&mut [u8]],
        lengths: &mut [usize],
    ) -> Option<Timestamps> {
        let (parity, sum) = (*puzzle.parity.last()?, &mut *out[0]);
        sum[..2].copy_from_slice(&[parity[0], parity[1] & 0x80 | parity[16] & 0x7f]);
        sum[4..8].copy_from_slice(&parity[20..24]);
        sum[RTP_HEADER..].copy_from_slice(&parity[HEADER..]);
        let (mut length, mut kind) = (usize::from(half(parity, 14)), Kind::Plain);
        for member in puzzle.members.iter().flatten() {
            xor(sum, member.padded);
            (length, kind) =
                (length ^ (member.len - RTP_HEADER), kind.max(Kind::of(member.padded)));
            self.has_csrcs |= member.padded[0] & 15 != 0;
        }
        sum[0] = 0x80 | sum[0] & 0x3f;
        let padded =
            sum.get(RTP_HEADER + length..).is_some_and(|rest| rest.iter().all(|&b| b == 0));
        let Some(member) = puzzle.missing().next() else {
            let matches = padded && length == 0 && sum[..2] == [0x80, 0] && sum[4..8] == [0; 4];
            self.matched[kind as usize] = Some(matches);
            return matches.then_some(Timestamps::Exact);
        };
        sum[2..4].copy_from_slice(&puzzle.sequence(member));
        sum[8..RTP_HEADER].copy_from_slice(&puzzle.ssrc.to_be_bytes());
        lengths[0] = RTP_HEADER + length;
        let kind = if self.has_csrcs { Kind::Ornate } else { kind.max(Kind::of(sum)) };
        // Sync bytes in their places show how a sender treats the parts around a payload.
        let trusted = self.matched[kind as usize].unwrap_or(kind != Kind::Ornate || puzzle.is_ts);
        (padded && trusted).then_some(Timestamps::Exact)
    }
}
