//! The slice header (clause 7.3.3 of ITU-T H.264). A coarse slice copies it, so it is only read.

use crate::{
    Obstacle,
    bits::BitReader,
    error::{Result, require},
    payload::{IDR_SLICE, unit_type},
    syntax::SliceSyntax,
};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum SliceType {
    P,
    B,
    #[default]
    I,
}

/// What the macroblocks of a slice depend on.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SliceHeader {
    pub first_macroblock: u32,
    pub slice_type: SliceType,
    /// The lengths of the two reference lists.
    pub references: [u8; 2],
    pub cabac_init_idc: u8,
    pub qp: u8,
    /// The position of the first bit after the header, counted from the start of the NAL unit.
    pub end: usize,
}

/// The picture parameter set that a slice names. The unit may still be escaped: in a picture of
/// the sizes that are supported, the codes up to there never hold 22 zeros in a row.
pub(crate) fn picture_set_id(unit: &[u8]) -> Result<u8> {
    let mut reader = BitReader::new(unit, 8);
    reader.skip_codes(2)?;
    Ok(reader.unsigned_up_to(255)? as u8)
}

impl SliceHeader {
    pub fn read(raw: &[u8], syntax: &SliceSyntax) -> Result<Self> {
        let SliceSyntax { sequence, picture } = syntax;
        let is_idr = unit_type(raw) == IDR_SLICE;
        let mut reader = BitReader::new(raw, 1);
        let is_reference = reader.bits(2) != 0;
        reader.skip(5);
        let first_macroblock = reader.unsigned_up_to(syntax.macroblocks() - 1)?;
        let (slice_type, lists) = match reader.unsigned_up_to(9)? % 5 {
            0 => (SliceType::P, 1),
            1 => (SliceType::B, 2),
            2 => (SliceType::I, 0),
            _ => return Err(Obstacle::CodingTool),
        };
        require(reader.unsigned()? == picture.id.into())?;
        reader.skip(sequence.frame_num_bits.into());
        reader.skip_codes(is_idr.into())?; // idr_pic_id
        reader.skip(sequence.order_bits.into());
        reader.skip_codes(sequence.has_order_delta.into())?;
        if sequence.order_bits > 0 || sequence.has_order_delta {
            reader.skip_codes(picture.has_bottom_field_order.into())?;
        }
        reader.skip_codes(picture.has_redundant_count.into())?;
        reader.skip((slice_type == SliceType::B).into()); // direct_spatial_mv_pred_flag

        let mut references = picture.references;
        if lists > 0 && reader.flag() {
            for count in &mut references[..lists] {
                *count = reader.unsigned_up_to(31)? as u8 + 1;
            }
        }
        for _ in 0..lists {
            skip_list_modification(&mut reader)?;
        }
        if lists > 0 && picture.has_weights[lists - 1] {
            skip_weights(&mut reader, references[..lists].iter().sum())?;
        }
        if is_reference && is_idr {
            reader.skip(2);
        } else if is_reference {
            skip_reference_marking(&mut reader)?;
        }

        let has_init_idc = picture.cabac && lists > 0;
        let cabac_init_idc = if has_init_idc { reader.unsigned_up_to(2)? as u8 } else { 0 };
        let initial_qp = i32::from(picture.initial_qp);
        let qp = (initial_qp + reader.signed_within(-initial_qp, 51 - initial_qp)?) as u8;
        if picture.has_deblocking_control && reader.unsigned_up_to(2)? != 1 {
            reader.skip_codes(2)?;
        }
        let end = reader.position();
        require(end < 8 * raw.len())?;
        Ok(Self { first_macroblock, slice_type, references, cabac_init_idc, qp, end })
    }
}

// The loops below end with the data, since the zeros past its end are no valid code.

fn skip_list_modification(reader: &mut BitReader) -> Result<()> {
    if reader.flag() {
        while reader.unsigned_up_to(3)? != 3 {
            reader.skip_codes(1)?;
        }
    }
    Ok(())
}

fn skip_weights(reader: &mut BitReader, references: u8) -> Result<()> {
    reader.skip_codes(2)?;
    for _ in 0..references {
        // There is a weight and an offset for luma, and then for both chroma planes.
        for codes in [2, 4] {
            if reader.flag() {
                reader.skip_codes(codes)?;
            }
        }
    }
    Ok(())
}

fn skip_reference_marking(reader: &mut BitReader) -> Result<()> {
    let mut has_more = reader.flag();
    while has_more {
        match reader.unsigned_up_to(6)? {
            0 => has_more = false,
            3 => reader.skip_codes(2)?,
            5 => {}
            _ => reader.skip_codes(1)?,
        }
    }
    Ok(())
}
