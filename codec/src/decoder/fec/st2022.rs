//! Repair by SMPTE ST 2022-1: a row's or a column's one missing packet is the XOR of the others
//! and the parity.
//!
//! Invariant: a repair is refused if the last complete group with that kind of RTP header did not
//! match its parity.

use super::solver::{SolverInput, TimestampTrust};
use crate::{
    Coverage,
    scheme::{
        RTP_HEADER, read_u16,
        st2022::{HEADER, xor},
    },
    sequence::ExtendedSeq,
};

/// Senders all sum a basic RTP header in the same way, but differ on the rest. FFmpeg sums CSRCs,
/// extensions and padding, as RFC 2733 says, and GStreamer leaves them out. So trust in a sender's
/// parity is kept separately for each kind of header.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum HeaderKind {
    Basic,
    /// The marker bit is set.
    Marked,
    /// It has CSRCs, an extension or padding.
    Extended,
}

impl HeaderKind {
    fn of(packet: &[u8]) -> Self {
        match (packet[0] & 0x3f, packet[1] & 0x80) {
            (0, 0) => Self::Basic,
            (0, _) => Self::Marked,
            _ => Self::Extended,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct St2022Solver {
    /// For each kind, whether its last whole group matched its parity.
    matched: [Option<bool>; 3],
    /// Whether the flow has had CSRCs, of which GStreamer's parity shows no trace.
    has_csrcs: bool,
    /// Packets in a matrix, once a column has shown that.
    matrix: Option<usize>,
}

impl St2022Solver {
    pub(super) fn horizon(&mut self, coverage: &Coverage) -> ExtendedSeq {
        if !coverage.is_row {
            self.matrix = Some(coverage.stride * coverage.count);
        }
        // A matrix's last column comes a matrix later, and staggered columns chain on further.
        // Until a column has come, there may be as many rows as its header can name.
        let matrix = self.matrix.unwrap_or(coverage.count * usize::from(u8::MAX));
        3 * matrix.min(Coverage::MAX_MATRIX) as ExtendedSeq
    }

    pub(super) fn solve(
        &mut self,
        input: &SolverInput,
        out: &mut [&mut [u8]],
        lengths: &mut [usize],
    ) -> Option<TimestampTrust> {
        let parity = *input.parity.last()?;
        let sum = &mut *out[0];
        sum[..2].copy_from_slice(&[parity[0], parity[1] & 0x80 | parity[16] & 0x7f]);
        sum[4..8].copy_from_slice(&parity[20..24]);
        sum[RTP_HEADER..].copy_from_slice(&parity[HEADER..]);
        let mut length = usize::from(read_u16(parity, 14));
        let mut kind = HeaderKind::Basic;
        for member in input.members.iter().flatten() {
            xor(sum, member.padded);
            length ^= member.len - RTP_HEADER;
            kind = kind.max(HeaderKind::of(member.padded));
            self.has_csrcs |= member.padded[0] & 15 != 0;
        }
        sum[0] = 0x80 | sum[0] & 0x3f;
        let padded =
            sum.get(RTP_HEADER + length..).is_some_and(|rest| rest.iter().all(|&b| b == 0));
        let Some(member) = input.missing().next() else {
            let matches = padded && length == 0 && sum[..2] == [0x80, 0] && sum[4..8] == [0; 4];
            self.matched[kind as usize] = Some(matches);
            return matches.then_some(TimestampTrust::Exact);
        };
        sum[2..4].copy_from_slice(&input.sequence(member));
        sum[8..RTP_HEADER].copy_from_slice(&input.ssrc.to_be_bytes());
        lengths[0] = RTP_HEADER + length;
        let kind =
            if self.has_csrcs { HeaderKind::Extended } else { kind.max(HeaderKind::of(sum)) };
        // With no complete group to go by, extended headers are trusted only for MPEG-TS. There a
        // wrong sum puts the sync bytes out of place, and the packet is refused for that.
        let trusted =
            self.matched[kind as usize].unwrap_or(kind != HeaderKind::Extended || input.is_ts);
        (padded && trusted).then_some(TimestampTrust::Exact)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Encoder, Protection, Scheme,
        decoder::fec::solver::GroupMember,
        testing::{SSRC, encode, rtp},
    };

    #[test]
    fn repairs_stop_while_complete_groups_do_not_match_their_parity() {
        let matrix = Protection::st2022_1(1, 2, false).unwrap();
        let column = &encode(Encoder::new(matrix, 5000), [0, 1].map(rtp))[0];
        let coverage = Scheme::St2022_1.coverage(column).unwrap();
        let mut solver = St2022Solver::default();
        let mut solve = |second: Option<u16>| {
            let packets = [Some(rtp(0)), second.map(rtp)];
            let members = packets
                .each_ref()
                .map(|p| p.as_ref().map(|p| GroupMember { padded: p, len: p.len() }));
            let input = SolverInput {
                coverage,
                ssrc: SSRC,
                members: &members,
                parity: &[column],
                is_ts: false,
            };
            let mut out = vec![0; coverage.length];
            solver.solve(&input, &mut [&mut out], &mut [0]).map(|_| out)
        };
        assert_eq!(solve(None), Some(rtp(1)));
        assert_eq!(solve(Some(9)), None);
        assert_eq!(solve(None), None);
        assert!(solve(Some(1)).is_some());
        assert_eq!(solve(None), Some(rtp(1)));
    }
}
