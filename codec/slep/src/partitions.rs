//! How inter macroblocks are divided: tables 7-13, 7-14, 7-17 and 7-18 of ITU-T H.264.

use crate::header::SliceType;

/// The `mb_type` of a B macroblock that is predicted directly.
pub(crate) const B_DIRECT: u32 = 0;
/// The `mb_type` of a P macroblock of four parts that all use reference 0.
pub(crate) const P_8X8_REF0: u32 = 4;

const L0: u8 = 1;
const L1: u8 = 2;
const BOTH: u8 = L0 | L1;

/// A width and a height, in blocks of 4×4 pixels.
pub(crate) type Size = (u8, u8);

/// A rectangle with one reference picture in each list that it uses.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Partition {
    /// Its corner, in blocks of 4×4 pixels.
    pub x: u8,
    pub y: u8,
    pub size: Size,
    /// The size of the pieces that have a motion vector each.
    pub piece: Size,
    /// A bit for each list. A partition with none is predicted directly.
    lists: u8,
}

impl Partition {
    #[inline]
    pub fn uses(&self, list: usize) -> bool {
        self.lists >> list & 1 == 1
    }

    #[inline]
    pub fn pieces(&self) -> u8 {
        1 << (u8::from(self.piece.0 < self.size.0) + u8::from(self.piece.1 < self.size.1))
    }

    /// The corner of one of its pieces.
    #[inline]
    pub fn corner(&self, piece: u8) -> (u8, u8) {
        if self.piece.0 < self.size.0 {
            (self.x + piece % 2, self.y + piece / 2)
        } else {
            (self.x, self.y + piece)
        }
    }
}

/// The first `mb_type` of a slice that is intra.
pub(crate) fn first_intra_type(slice_type: SliceType) -> u32 {
    match slice_type {
        SliceType::I => 0,
        SliceType::P => 5,
        SliceType::B => 23,
    }
}

#[derive(Debug, Default)]
pub(crate) struct Partitioning {
    parts: [Partition; 4],
    count: usize,
}

impl Partitioning {
    /// The partitions of an inter `mb_type`. If there are four, `sub_type` reads each one's
    /// `sub_mb_type`. `None` if that is out of range.
    #[inline]
    pub fn new(
        slice_type: SliceType,
        mb_type: u32,
        mut sub_type: impl FnMut() -> Option<u32>,
    ) -> Option<Self> {
        #[rustfmt::skip]
        const B_HALVES: [[u8; 2]; 9] = [
            [L0, L0], [L1, L1], [L0, L1], [L1, L0], [L0, BOTH], [L1, BOTH], [BOTH, L0], [BOTH, L1],
            [BOTH, BOTH],
        ];
        const P_QUARTERS: [(Size, u8); 4] =
            [((2, 2), L0), ((2, 1), L0), ((1, 2), L0), ((1, 1), L0)];
        #[rustfmt::skip]
        const B_QUARTERS: [(Size, u8); 13] = [
            ((2, 2), 0), ((2, 2), L0), ((2, 2), L1), ((2, 2), BOTH), ((2, 1), L0), ((1, 2), L0),
            ((2, 1), L1), ((1, 2), L1), ((2, 1), BOTH), ((1, 2), BOTH), ((1, 1), L0), ((1, 1), L1),
            ((1, 1), BOTH),
        ];
        let mut own = Self::default();
        match (slice_type, mb_type) {
            (SliceType::P, 0) => own.push(0, 0, (4, 4), (4, 4), L0),
            (SliceType::P, 1 | 2) => own.push_halves(mb_type == 1, [L0, L0]),
            (SliceType::B, 0..=3) => own.push(0, 0, (4, 4), (4, 4), mb_type as u8),
            (SliceType::B, 4..=21) => {
                own.push_halves(mb_type.is_multiple_of(2), B_HALVES[mb_type as usize / 2 - 2])
            }
            _ => {
                let table = if slice_type == SliceType::P { &P_QUARTERS[..] } else { &B_QUARTERS };
                for (x, y) in [(0, 0), (2, 0), (0, 2), (2, 2)] {
                    let &(piece, lists) = table.get(sub_type()? as usize)?;
                    own.push(x, y, (2, 2), piece, lists);
                }
            }
        }
        Some(own)
    }

    #[inline]
    fn push(&mut self, x: u8, y: u8, size: Size, piece: Size, lists: u8) {
        self.parts[self.count] = Partition { x, y, size, piece, lists };
        self.count += 1;
    }

    #[inline]
    fn push_halves(&mut self, is_wide: bool, lists: [u8; 2]) {
        let (size, x, y) = if is_wide { ((4, 2), 0, 2) } else { ((2, 4), 2, 0) };
        self.push(0, 0, size, size, lists[0]);
        self.push(x, y, size, size, lists[1]);
    }

    #[inline]
    pub fn parts(&self) -> &[Partition] {
        &self.parts[..self.count]
    }

    /// Whether no motion vector covers less than 8×8 pixels, as the 8×8 transform requires.
    #[inline]
    pub fn allows_8x8(&self, direct_8x8_inference: bool) -> bool {
        let is_large = |part: &Partition| match part.lists {
            0 => direct_8x8_inference,
            _ => part.piece == part.size,
        };
        self.parts().iter().all(is_large)
    }
}
