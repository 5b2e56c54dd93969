//! The parity formats of other equipment.
//!
//! Each is a module with two things: a `coverage` function that reads a parity header, and a
//! [`Solver`] that does the arithmetic. Windows, order, deadlines and counters are the decoder's.

mod operator;
pub(crate) mod st2022;

use std::fmt::Debug;

use crate::{Kernel, sequence::ExtendedSeq};

pub(crate) const RTP_HEADER: usize = 12;

/// A format of parity.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// This crate's own, which verifies every repair.
    #[default]
    Fecwire,
    /// SMPTE ST 2022-1: XOR over the rows and columns of a matrix.
    St2022_1,
    /// The Reed-Solomon parity that some IPTV operators send. It can only be decoded.
    OperatorRs,
}

/// What a parity packet of another scheme protects: `count` packets, `stride` apart, from `base`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coverage {
    /// The first sequence number.
    pub base: u16,
    /// The step between sequence numbers.
    pub stride: usize,
    /// How many media packets.
    pub count: usize,
    /// Whether they are a row of an ST 2022-1 matrix.
    pub is_row: bool,
    /// How many parity packets they have.
    pub parity: usize,
    /// Which of those this is.
    pub(crate) index: usize,
    /// The longest packet that it can stand for.
    pub(crate) length: usize,
}

impl Scheme {
    /// Reads a UDP payload as this scheme's parity. For fecwire's own, see [`crate::Parity`].
    pub fn coverage(self, payload: &[u8]) -> Option<Coverage> {
        let coverage = match self {
            _ if payload.first()? >> 6 != 2 => None,
            Self::Fecwire => None,
            Self::St2022_1 => st2022::coverage(payload),
            Self::OperatorRs => operator::coverage(payload),
        };
        coverage.filter(|c| (RTP_HEADER..=crate::column::MAX_PAYLOAD).contains(&c.length))
    }

    pub(crate) fn solver(self, kernel: Kernel) -> Option<Box<dyn Solver>> {
        match self {
            Self::Fecwire => None,
            Self::St2022_1 => Some(Box::<st2022::Xor>::default()),
            Self::OperatorRs => Some(Box::new(operator::Polynomial::new(kernel))),
        }
    }
}

/// A packet of a group, padded with zeros to the coverage's length.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Member<'a> {
    pub padded: &'a [u8],
    pub len: usize,
}

/// A group's packets, and at least as many of its parity packets as are missing, and at least one.
pub(crate) struct Puzzle<'a> {
    pub coverage: Coverage,
    pub ssrc: u32,
    pub members: &'a [Option<Member<'a>>],
    /// In the order in which they came.
    pub parity: &'a [&'a [u8]],
    /// Whether the flow carries MPEG-TS.
    pub is_ts: bool,
}

impl Puzzle<'_> {
    fn sequence(&self, member: usize) -> [u8; 2] {
        self.coverage.base.wrapping_add((member * self.coverage.stride) as u16).to_be_bytes()
    }

    fn missing(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(|&j| self.members[j].is_none())
    }
}

/// How far the timestamps of rebuilt packets can be believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Timestamps {
    Exact,
    Unknown,
    /// They are changed after the parity is made.
    Rewritten,
}

/// One flow's arithmetic, and what it has learnt of the sender.
pub(crate) trait Solver: Debug + Send + Sync {
    /// How many numbers before this group the flow's parity can still repair a packet.
    fn horizon(&mut self, coverage: &Coverage) -> ExtendedSeq;

    /// Writes each missing packet to a buffer of `out`, and its length to `lengths`. `out` has one
    /// buffer more, to work in. `None` if the parity and the packets do not go together.
    fn solve(
        &mut self,
        puzzle: &Puzzle,
        out: &mut [&mut [u8]],
        lengths: &mut [usize],
    ) -> Option<Timestamps>;
}

fn half(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}
