//! The operators' Reed-Solomon parity. After an RTP header:
//!
//! ```text
//! | first (2) | last (2) | count | index | parity length (2) | media length (2) | 0 (2) | data |
//! ```
//!
//! Parity `i` is the value at point `K + i` of the polynomial through the K whole RTP packets at
//! points `0 … K − 1`.

use super::{Coverage, Puzzle, RTP_HEADER, Solver, Timestamps, half};
use crate::{
    Kernel,
    code::{Columns, MAX_COLUMNS},
    field::{EXP, LOG},
    media::TS_PACKET,
    sequence::ExtendedSeq,
};

const HEADER: usize = RTP_HEADER + 12;

pub(super) fn coverage(payload: &[u8]) -> Option<Coverage> {
    let (header, data) = payload.split_first_chunk::<HEADER>()?;
    let (base, parity, index) = (half(header, 12), header[16].into(), header[17].into());
    let count = usize::from(half(header, 14).wrapping_sub(base)) + 1;
    let length = usize::from(half(header, 18));
    let valid = header[0] == 0x80
        && index < parity
        && count + parity <= MAX_COLUMNS
        && length == data.len()
        && usize::from(half(header, 20)) <= length;
    valid.then_some(Coverage { base, stride: 1, count, is_row: false, parity, index, length })
}

/// Which element of the field point `j` is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Points {
    Bytes,
    Powers,
}

impl Points {
    fn at(self, j: usize) -> u8 {
        if self == Self::Bytes { j as u8 } else { EXP[j] }
    }
}

#[derive(Debug)]
pub(super) struct Polynomial {
    kernel: Kernel,
    points: Option<Points>,
    timestamps: Timestamps,
}

impl Polynomial {
    pub fn new(kernel: Kernel) -> Self {
        Self { kernel, points: None, timestamps: Timestamps::Unknown }
    }

    /// Rebuilds with these points, and checks what comes out. Gives what a spare parity packet
    /// says of the timestamps.
    fn attempt(
        &self,
        points: Points,
        puzzle: &Puzzle,
        out: &mut [&mut [u8]],
    ) -> Option<Timestamps> {
        let (k, lost) = (puzzle.members.len(), out.len() - 1);
        let point_of = |parity: &[u8]| points.at(k + usize::from(parity[17]));
        // The newest, so that a damaged one drops out as more come.
        let mut parity = puzzle.parity.iter().rev();
        let media = puzzle.members.iter().enumerate();
        let media = media.filter_map(|(j, member)| Some((points.at(j), member.as_ref()?.padded)));
        let used = parity.by_ref().take(lost).map(|parity| (point_of(parity), &parity[HEADER..]));
        let (known, inputs): (Columns<u8>, Columns<&[u8]>) = media.chain(used).unzip();
        let spare = parity.next();

        // Lagrange's formula, in logarithms. A zero factor has logarithm zero, so it drops out.
        let log = |element: u8| usize::from(LOG[usize::from(element)]);
        let log_product = |x: u8| known.iter().map(|&p| log(x ^ p)).sum::<usize>() % 255;
        let weights: Columns<usize> = known.iter().map(|&p| log_product(p)).collect();
        let targets = puzzle.missing().map(|j| points.at(j)).chain(spare.map(|p| point_of(p)));
        for (x, column) in targets.zip(out.chunks_mut(1)) {
            let (mut row, whole) = ([0; 256], log_product(x) + 2 * 255);
            for ((factor, &p), weight) in row.iter_mut().zip(&known).zip(&weights) {
                *factor = EXP[whole - weight - log(x ^ p)];
            }
            self.kernel.multiply(&[row], &inputs, column);
        }

        let ssrc = puzzle.ssrc.to_be_bytes();
        let fits = |(j, packet): (usize, &&mut [u8])| {
            packet[2..4] == puzzle.sequence(j) && packet[8..RTP_HEADER] == ssrc
        };
        puzzle.missing().zip(out.iter()).all(fits).then_some(())?;
        let Some(spare) = spare.map(|parity| &parity[HEADER..]) else {
            return Some(Timestamps::Unknown);
        };
        let own = &out[lost];
        let trust =
            if own[4..8] == spare[4..8] { Timestamps::Exact } else { Timestamps::Rewritten };
        (own[..4] == spare[..4] && own[8..] == spare[8..]).then_some(trust)
    }
}

impl Solver for Polynomial {
    fn horizon(&mut self, _: &Coverage) -> ExtendedSeq {
        0
    }

    fn solve(
        &mut self,
        puzzle: &Puzzle,
        out: &mut [&mut [u8]],
        lengths: &mut [usize],
    ) -> Option<Timestamps> {
        let shown = match self.points.and_then(|points| self.attempt(points, puzzle, out)) {
            Some(shown) => shown,
            None => {
                // Wrong points spoil the sequence numbers and any spare parity. Once in 256 times
                // one number is right by chance, and then the block is left alone.
                let all = [Points::Bytes, Points::Powers];
                let points = match all.map(|points| self.attempt(points, puzzle, out).is_some()) {
                    [true, false] => Points::Bytes,
                    [false, true] => Points::Powers,
                    // With one packet in a block, all parity is a copy of it.
                    [true, true] if puzzle.members.len() == 1 => Points::Bytes,
                    _ => return None,
                };
                // A chance match is no reason to unlearn.
                let has_spare = puzzle.parity.len() > lengths.len();
                if self.points.is_some() && !has_spare {
                    return None;
                }
                self.points = Some(points);
                self.attempt(points, puzzle, out)?
            }
        };
        if shown != Timestamps::Unknown && self.timestamps != Timestamps::Rewritten {
            self.timestamps = shown;
        }

        // The format has no length for each packet. Padding shows in a transport stream only.
        let longest = usize::from(half(puzzle.parity.last()?, 20));
        let uniform = puzzle.members.iter().flatten().all(|member| member.len == longest);
        for (length, packet) in lengths.iter_mut().zip(out.iter()) {
            let used = packet.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
            *length = match puzzle.is_ts && packet[0] == 0x80 {
                true => RTP_HEADER + used.saturating_sub(RTP_HEADER).next_multiple_of(TS_PACKET),
                false => uniform.then_some(longest)?,
            };
            (used.max(RTP_HEADER)..=packet.len()).contains(length).then_some(())?;
        }
        Some(self.timestamps)
    }
}
