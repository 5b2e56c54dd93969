//! All that a picture parameter set and its sequence parameter set say about the syntax of a slice.

/// Invariant: every field is in the range that the standard allows it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct SliceSyntax {
    pub sequence: SequenceSyntax,
    pub picture: PictureSyntax,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct SequenceSyntax {
    /// The size in macroblocks, 1 to 256.
    pub width: u16,
    pub height: u16,
    pub frame_num_bits: u8,
    /// The bits of `pic_order_cnt_lsb`, or 0 if slices have none.
    pub order_bits: u8,
    /// Whether slices have `delta_pic_order_cnt[0]`.
    pub has_order_delta: bool,
    pub direct_8x8_inference: bool,
    pub has_scaling_matrix: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct PictureSyntax {
    pub id: u8,
    pub cabac: bool,
    pub has_bottom_field_order: bool,
    /// The default lengths of the two reference lists, 1 to 32.
    pub references: [u8; 2],
    /// Whether P slices, and B slices, have a table of weights.
    pub has_weights: [bool; 2],
    pub initial_qp: u8,
    /// For Cb and Cr, −12 to 12.
    pub chroma_qp_offsets: [i8; 2],
    pub has_deblocking_control: bool,
    pub has_redundant_count: bool,
    pub transform_8x8: bool,
    pub constrained_intra: bool,
    pub has_scaling_matrix: bool,
}

impl SliceSyntax {
    pub const BYTES: usize = 12;

    pub fn macroblocks(&self) -> u32 {
        u32::from(self.sequence.width) * u32::from(self.sequence.height)
    }

    pub fn has_scaling_matrix(&self) -> bool {
        self.sequence.has_scaling_matrix || self.picture.has_scaling_matrix
    }

    /// The form that `docs/slep-format.md` specifies.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let Self { sequence, picture } = self;
        let flags = [
            picture.cabac,
            picture.transform_8x8,
            sequence.direct_8x8_inference,
            picture.has_weights[0],
            picture.has_weights[1],
            picture.has_deblocking_control,
            picture.has_redundant_count,
            picture.has_bottom_field_order,
            sequence.has_order_delta,
            picture.constrained_intra,
            sequence.has_scaling_matrix,
            picture.has_scaling_matrix,
        ];
        let flags = flags.iter().rev().fold(0, |flags, &flag| flags << 1 | u16::from(flag));
        [
            picture.id,
            (sequence.width - 1) as u8,
            (sequence.height - 1) as u8,
            sequence.frame_num_bits,
            sequence.order_bits,
            picture.references[0],
            picture.references[1],
            picture.initial_qp,
            picture.chroma_qp_offsets[0] as u8,
            picture.chroma_qp_offsets[1] as u8,
            (flags >> 8) as u8,
            flags as u8,
        ]
    }

    /// `None` if a field is out of range.
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Option<Self> {
        let [id, width, height, frame_num_bits, order_bits, l0, l1, initial_qp, cb, cr, high, low] =
            bytes;
        let flag = |bit: u32| u16::from_be_bytes([high, low]) >> bit & 1 == 1;
        let sequence = SequenceSyntax {
            width: u16::from(width) + 1,
            height: u16::from(height) + 1,
            frame_num_bits,
            order_bits,
            has_order_delta: flag(8),
            direct_8x8_inference: flag(2),
            has_scaling_matrix: flag(10),
        };
        let picture = PictureSyntax {
            id,
            cabac: flag(0),
            has_bottom_field_order: flag(7),
            references: [l0, l1],
            has_weights: [flag(3), flag(4)],
            initial_qp,
            chroma_qp_offsets: [cb as i8, cr as i8],
            has_deblocking_control: flag(5),
            has_redundant_count: flag(6),
            transform_8x8: flag(1),
            constrained_intra: flag(9),
            has_scaling_matrix: flag(11),
        };
        let is_in_range = (4..=16).contains(&frame_num_bits)
            && matches!(order_bits, 0 | 4..=16)
            && picture.references.iter().all(|count| (1..=32).contains(count))
            && initial_qp <= 51
            && picture.chroma_qp_offsets.iter().all(|offset| (-12..=12).contains(offset))
            && high < 16;
        is_in_range.then_some(Self { sequence, picture })
    }
}
