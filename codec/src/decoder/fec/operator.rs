//! Repair by the operators' Reed-Solomon parity: Lagrange interpolation through the packets and the
//! parity that have come.
//!
//! The format does not say which elements of the field its points are, so that is learnt.
//!
//! Invariant: a packet is given out only if its rebuilt sequence number and SSRC are right, and any
//! spare parity packet agrees.

use super::solver::{SolverInput, TimestampTrust};
use crate::{
    Kernel,
    code::Columns,
    field::{EXP, LOG},
    media::TS_PACKET,
    scheme::{RTP_HEADER, operator::HEADER, read_u16},
};

/// Which element of the field point `j` is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum PointSet {
    Bytes,
    Powers,
}

impl PointSet {
    fn at(self, j: usize) -> u8 {
        if self == Self::Bytes { j as u8 } else { EXP[j] }
    }
}

#[derive(Debug)]
pub(crate) struct OperatorSolver {
    kernel: Kernel,
    points: Option<PointSet>,
    timestamps: TimestampTrust,
}

impl OperatorSolver {
    pub fn new(kernel: Kernel) -> Self {
        Self { kernel, points: None, timestamps: TimestampTrust::Unknown }
    }

    /// Rebuilds with these points, and checks what comes out. Gives what a spare parity packet
    /// says of the timestamps.
    fn attempt(
        &self,
        points: PointSet,
        input: &SolverInput,
        out: &mut [&mut [u8]],
    ) -> Option<TimestampTrust> {
        let k = input.members.len();
        let lost = out.len() - 1;
        let point_of = |parity: &[u8]| points.at(k + usize::from(parity[17]));
        // Use the newest parity, so that a damaged packet drops out as more come.
        let mut parity = input.parity.iter().rev();
        let media = input.members.iter().enumerate();
        let media = media.filter_map(|(j, member)| Some((points.at(j), member.as_ref()?.padded)));
        let used = parity.by_ref().take(lost).map(|parity| (point_of(parity), &parity[HEADER..]));
        let (known, inputs): (Columns<u8>, Columns<&[u8]>) = media.chain(used).unzip();
        let spare = parity.next();

        // Lagrange's formula, in logarithms. A zero factor has logarithm zero, so it drops out.
        let log = |element: u8| usize::from(LOG[usize::from(element)]);
        let log_product = |x: u8| known.iter().map(|&p| log(x ^ p)).sum::<usize>() % 255;
        let weights: Columns<usize> = known.iter().map(|&p| log_product(p)).collect();
        let targets = input.missing().map(|j| points.at(j)).chain(spare.map(|p| point_of(p)));
        for (x, column) in targets.zip(out.chunks_mut(1)) {
            let mut row = [0; 256];
            let whole = log_product(x) + 2 * 255;
            for ((factor, &p), weight) in row.iter_mut().zip(&known).zip(&weights) {
                *factor = EXP[whole - weight - log(x ^ p)];
            }
            self.kernel.multiply(&[row], &inputs, column);
        }

        let ssrc = input.ssrc.to_be_bytes();
        let fits = |(j, packet): (usize, &&mut [u8])| {
            packet[2..4] == input.sequence(j) && packet[8..RTP_HEADER] == ssrc
        };
        input.missing().zip(out.iter()).all(fits).then_some(())?;
        let Some(spare) = spare.map(|parity| &parity[HEADER..]) else {
            return Some(TimestampTrust::Unknown);
        };
        let own = &out[lost];
        let trust = if own[4..8] == spare[4..8] {
            TimestampTrust::Exact
        } else {
            TimestampTrust::Rewritten
        };
        (own[..4] == spare[..4] && own[8..] == spare[8..]).then_some(trust)
    }

    pub(super) fn solve(
        &mut self,
        input: &SolverInput,
        out: &mut [&mut [u8]],
        lengths: &mut [usize],
    ) -> Option<TimestampTrust> {
        let shown = match self.points.and_then(|points| self.attempt(points, input, out)) {
            Some(shown) => shown,
            None => {
                // Wrong points spoil the sequence numbers and any spare parity. Once in 256 times
                // one number is right by chance, and then the block is left alone.
                let all = [PointSet::Bytes, PointSet::Powers];
                let points = match all.map(|points| self.attempt(points, input, out).is_some()) {
                    [true, false] => PointSet::Bytes,
                    [false, true] => PointSet::Powers,
                    // With one packet in a block, all parity is a copy of it.
                    [true, true] if input.members.len() == 1 => PointSet::Bytes,
                    _ => return None,
                };
                // A match with no spare parity to confirm it may be chance, so it does not replace
                // the points that have worked before.
                let has_spare = input.parity.len() > lengths.len();
                if self.points.is_some() && !has_spare {
                    return None;
                }
                self.points = Some(points);
                self.attempt(points, input, out)?
            }
        };
        if shown != TimestampTrust::Unknown && self.timestamps != TimestampTrust::Rewritten {
            self.timestamps = shown;
        }

        // The format has no length for each packet. Padding shows in a transport stream only.
        let longest = usize::from(read_u16(input.parity.last()?, 20));
        let uniform = input.members.iter().flatten().all(|member| member.len == longest);
        for (length, packet) in lengths.iter_mut().zip(out.iter()) {
            let used = packet.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
            *length = match input.is_ts && packet[0] == 0x80 {
                true => RTP_HEADER + used.saturating_sub(RTP_HEADER).next_multiple_of(TS_PACKET),
                false => uniform.then_some(longest)?,
            };
            (used.max(RTP_HEADER)..=packet.len()).contains(length).then_some(())?;
        }
        Some(self.timestamps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Scheme,
        testing::{SSRC, rtp},
    };

    #[test]
    fn a_rebuilt_packet_must_have_the_sequence_number_of_its_gap() {
        // For a block of one packet, each parity packet is a copy of it.
        let solve = |packet: Vec<u8>| {
            let parity =
                [&rtp(0)[..RTP_HEADER], &[0, 5, 0, 5, 1, 0, 0, 32, 0, 32, 0, 0], &packet].concat();
            let coverage = Scheme::OperatorRs.coverage(&parity).unwrap();
            let input = SolverInput {
                coverage,
                ssrc: SSRC,
                members: &[None],
                parity: &[&parity],
                is_ts: false,
            };
            let mut out = vec![0; 32];
            let mut solver = OperatorSolver::new(Kernel::default());
            solver.solve(&input, &mut [&mut out, &mut [0; 32]], &mut [0]).map(|_| out)
        };
        assert_eq!(solve(rtp(5)), Some(rtp(5)));
        assert_eq!(solve(rtp(6)), None);
    }
}
