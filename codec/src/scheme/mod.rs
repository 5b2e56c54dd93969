//! The parity formats of other equipment.
//!
//! Each is a module with a `coverage` function that reads a parity header, and with whatever else
//! the encoder and the decoder share. The decoder's arithmetic is in `decoder/fec/`.

pub(crate) mod operator;
pub(crate) mod st2022;

use crate::sequence::ExtendedSeq;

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
    /// This crate's own, and also its parity over coarse copies of H.264 slices. A decoder then
    /// sends such a copy in a lost packet's place. See [`crate::Protection::slep`].
    Slep,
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

impl Coverage {
    /// The most packets in an ST 2022-1 matrix whose columns are decoded.
    pub const MAX_MATRIX: usize = 4096;

    /// Whether it is a column of a larger matrix than that. A decoder makes no use of it.
    pub fn is_too_large(&self) -> bool {
        self.stride * self.count > Self::MAX_MATRIX
    }

    /// The last sequence number less the first.
    pub(crate) fn span(&self) -> ExtendedSeq {
        (self.stride * (self.count - 1)) as ExtendedSeq
    }
}

impl Scheme {
    /// The scheme whose blocks, ports and headers this one uses.
    pub fn base(self) -> Self {
        if self == Self::Slep { Self::Fecwire } else { self }
    }

    /// Reads a UDP payload as this scheme's parity. For fecwire's own, see [`crate::Parity`].
    pub fn coverage(self, payload: &[u8]) -> Option<Coverage> {
        let coverage = match self {
            _ if payload.first()? >> 6 != 2 => None,
            Self::Fecwire | Self::Slep => None,
            Self::St2022_1 => st2022::coverage(payload),
            Self::OperatorRs => operator::coverage(payload),
        };
        coverage.filter(|c| (RTP_HEADER..=crate::column::MAX_PAYLOAD).contains(&c.length))
    }
}

pub(crate) fn read_u16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}
