//! The arithmetic of the schemes whose parity covers groups, and what each has learnt of the sender.

use super::{operator::OperatorSolver, st2022::St2022Solver};
use crate::{Coverage, Kernel, Scheme, sequence::ExtendedSeq};

/// A packet of a group, padded with zeros to the coverage's length.
#[derive(Debug, Clone, Copy)]
pub(super) struct GroupMember<'a> {
    pub padded: &'a [u8],
    pub len: usize,
}

/// A group's packets, and at least as many of its parity packets as are missing, and at least one.
pub(super) struct SolverInput<'a> {
    pub coverage: Coverage,
    pub ssrc: u32,
    pub members: &'a [Option<GroupMember<'a>>],
    /// In the order in which they came.
    pub parity: &'a [&'a [u8]],
    /// Whether the flow carries MPEG-TS.
    pub is_ts: bool,
}

impl SolverInput<'_> {
    pub fn sequence(&self, member: usize) -> [u8; 2] {
        self.coverage.base.wrapping_add((member * self.coverage.stride) as u16).to_be_bytes()
    }

    pub fn missing(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(|&j| self.members[j].is_none())
    }
}

/// How far the timestamps of rebuilt packets can be believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum TimestampTrust {
    Exact,
    Unknown,
    /// The sender changes them after it has made the parity.
    Rewritten,
}

/// One for each flow, so that what it learns outlives the flow's runs.
#[derive(Debug)]
pub(crate) enum Solver {
    St2022(St2022Solver),
    Operator(OperatorSolver),
}

impl Solver {
    /// `None` for fecwire's own scheme, which has blocks.
    pub fn new(scheme: Scheme, kernel: Kernel) -> Option<Self> {
        match scheme {
            Scheme::Fecwire | Scheme::Slep => None,
            Scheme::St2022_1 => Some(Self::St2022(St2022Solver::default())),
            Scheme::OperatorRs => Some(Self::Operator(OperatorSolver::new(kernel))),
        }
    }

    /// How many numbers before this group the flow's parity can still repair a packet.
    pub fn horizon(&mut self, coverage: &Coverage) -> ExtendedSeq {
        match self {
            Self::St2022(solver) => solver.horizon(coverage),
            Self::Operator(_) => 0,
        }
    }

    /// Writes each missing packet to a buffer of `out`, and its length to `lengths`. `out` has one
    /// buffer more, to work in. `None` if the parity and the packets do not go together.
    pub(super) fn solve(
        &mut self,
        input: &SolverInput,
        out: &mut [&mut [u8]],
        lengths: &mut [usize],
    ) -> Option<TimestampTrust> {
        match self {
            Self::St2022(solver) => solver.solve(input, out, lengths),
            Self::Operator(solver) => solver.solve(input, out, lengths),
        }
    }
}
