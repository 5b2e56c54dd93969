//! The parameter sets of one stream (clauses 7.3.2.1 and 7.3.2.2 of ITU-T H.264).

use crate::{
    Obstacle,
    bits::{BitReader, stop_bit, unescape},
    error::{Result, require},
    header::picture_set_id,
    payload::{self, FRAGMENT, PICTURE_SET, SEQUENCE_SET, is_slice, unit_type},
    syntax::{PictureSyntax, SequenceSyntax, SliceSyntax},
};

/// The profiles whose sequence parameter sets have no sample format, and those that have one.
const BASIC_PROFILES: [u32; 3] = [66, 77, 88];
const HIGH_PROFILES: [u32; 5] = [100, 110, 122, 244, 44];

/// How many sets of each kind are remembered. Encoders use one, or a few.
const KEPT: usize = 8;

/// A set is read only this far. Even with scaling matrices, all that matters comes earlier.
const MAX_READ: usize = 1024;

/// The latest parameter sets that a stream has carried.
#[derive(Debug, Default)]
pub struct ParameterSets {
    sequences: SetsById<Result<SequenceSyntax>>,
    /// Each comes with the id of its sequence parameter set.
    pictures: SetsById<Result<(u8, PictureSyntax)>>,
    has_had_slices: bool,
    raw: Vec<u8>,
}

impl ParameterSets {
    /// An upper bound on the memory that one takes.
    pub const MAX_SIZE: usize = 3 * MAX_READ;

    /// Takes the stream's next RTP payload, without its RTP header. True if it changes how slices
    /// are read, so that the slices before it must not be read with the sets as they are now.
    pub fn observe(&mut self, payload: &[u8]) -> bool {
        let mut has_changed = false;
        for unit in payload::units(payload) {
            let unit = &unit[..unit.len().min(MAX_READ)];
            let is_new = match unit_type(unit) {
                SEQUENCE_SET => {
                    unescape(unit, &mut self.raw);
                    sequence_set(&self.raw).is_some_and(|(id, set)| self.sequences.put(id, set))
                }
                PICTURE_SET => {
                    unescape(unit, &mut self.raw);
                    picture_set(&self.raw).is_some_and(|(id, set)| self.pictures.put(id, set))
                }
                // A set that comes in fragments is not read, and it may replace any that is known.
                FRAGMENT if matches!(unit_type(&unit[1..]), SEQUENCE_SET | PICTURE_SET) => {
                    self.pictures = SetsById::default();
                    true
                }
                _ => {
                    self.has_had_slices |= is_slice(unit);
                    false
                }
            };
            has_changed |= is_new && self.has_had_slices;
        }
        has_changed
    }

    /// Whether no picture parameter set is known, so that the stream may not be H.264 at all.
    pub fn is_empty(&self) -> bool {
        self.pictures.0.is_empty()
    }

    /// The syntax of the slice in this NAL unit.
    pub(crate) fn syntax_of(&self, slice: &[u8]) -> Result<SliceSyntax> {
        let id = picture_set_id(slice)?;
        let (sequence_id, picture) = self.pictures.get(id).ok_or(Obstacle::NoParameterSets)??;
        let sequence = self.sequences.get(sequence_id).ok_or(Obstacle::NoParameterSets)??;
        Ok(SliceSyntax { sequence, picture })
    }
}

/// At most [`KEPT`] sets, the oldest first.
#[derive(Debug)]
struct SetsById<T>(Vec<(u8, T)>);

impl<T> Default for SetsById<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy + PartialEq> SetsById<T> {
    fn get(&self, id: u8) -> Option<T> {
        self.0.iter().find(|(own, _)| *own == id).map(|&(_, set)| set)
    }

    /// True unless it had just this set already.
    fn put(&mut self, id: u8, set: T) -> bool {
        let is_new = self.get(id) != Some(set);
        self.0.retain(|(own, _)| *own != id);
        if self.0.len() == KEPT {
            self.0.remove(0);
        }
        self.0.push((id, set));
        is_new
    }
}

/// A sequence parameter set and its id. `None` if it has no id, or is of no known profile.
fn sequence_set(raw: &[u8]) -> Option<(u8, Result<SequenceSyntax>)> {
    let mut reader = BitReader::new(raw, 8);
    let profile = reader.bits(8);
    let is_high = HIGH_PROFILES.contains(&profile);
    reader.skip(16); // The constraint flags and the level.
    let id = reader.unsigned_up_to(31).ok()? as u8;
    let end = stop_bit(raw)?;
    (is_high || BASIC_PROFILES.contains(&profile))
        .then(|| (id, sequence_syntax(reader, end, is_high)))
}

fn sequence_syntax(mut reader: BitReader, end: usize, is_high: bool) -> Result<SequenceSyntax> {
    if is_high {
        // These are the chroma format, the two bit depths less 8, and the flag for lossless coding.
        let is_usual = reader.unsigned()? == 1
            && reader.unsigned()? == 0
            && reader.unsigned()? == 0
            && !reader.flag();
        if !is_usual {
            return Err(Obstacle::SampleFormat);
        }
    }
    let has_scaling_matrix = is_high && skip_scaling_matrix(&mut reader, 8)?;
    let frame_num_bits = reader.unsigned_up_to(12)? as u8 + 4;
    let mut order_bits = 0;
    let mut has_order_delta = false;
    match reader.unsigned_up_to(2)? {
        0 => order_bits = reader.unsigned_up_to(12)? as u8 + 4,
        1 => {
            has_order_delta = !reader.flag();
            reader.skip_codes(2)?;
            let cycle = reader.unsigned_up_to(255)?;
            reader.skip_codes(cycle)?;
        }
        _ => {}
    }
    reader.skip_codes(1)?; // max_num_ref_frames
    reader.skip(1); // gaps_in_frame_num_value_allowed_flag
    let mut side = || match reader.unsigned()? {
        less_one @ 0..256 => Ok(less_one as u16 + 1),
        _ => Err(Obstacle::PictureSize),
    };
    let width = side()?;
    let height = side()?;
    let is_progressive = reader.flag();
    let direct_8x8_inference = reader.flag();
    require(reader.position() < end)?;
    if !is_progressive {
        return Err(Obstacle::Interlaced);
    }
    Ok(SequenceSyntax {
        width,
        height,
        frame_num_bits,
        order_bits,
        has_order_delta,
        direct_8x8_inference,
        has_scaling_matrix,
    })
}

/// A picture parameter set and its id. `None` if it has no id.
fn picture_set(raw: &[u8]) -> Option<(u8, Result<(u8, PictureSyntax)>)> {
    let mut reader = BitReader::new(raw, 8);
    let id = reader.unsigned_up_to(255).ok()? as u8;
    Some((id, picture_syntax(reader, stop_bit(raw)?, id)))
}

fn picture_syntax(mut reader: BitReader, end: usize, id: u8) -> Result<(u8, PictureSyntax)> {
    let sequence_id = reader.unsigned_up_to(31)? as u8;
    let cabac = reader.flag();
    let has_bottom_field_order = reader.flag();
    if reader.unsigned_up_to(7)? > 0 {
        return Err(Obstacle::CodingTool);
    }
    let references = [reader.unsigned_up_to(31)? as u8 + 1, reader.unsigned_up_to(31)? as u8 + 1];
    let has_weights = [reader.flag(), reader.bits(2) == 1];
    // Deeper samples allow a lower QP. Their sequence parameter set gives the better reason.
    let initial_qp = (26 + reader.signed_within(-62, 25)?).max(0) as u8;
    reader.skip_codes(1)?; // pic_init_qs_minus26
    let mut chroma_qp_offsets = [reader.signed_within(-12, 12)? as i8; 2];
    let has_deblocking_control = reader.flag();
    let constrained_intra = reader.flag();
    let has_redundant_count = reader.flag();
    let mut transform_8x8 = false;
    let mut has_scaling_matrix = false;
    if reader.position() < end {
        transform_8x8 = reader.flag();
        has_scaling_matrix = skip_scaling_matrix(&mut reader, if transform_8x8 { 8 } else { 6 })?;
        chroma_qp_offsets[1] = reader.signed_within(-12, 12)? as i8;
    }
    require(reader.position() == end)?;
    let picture = PictureSyntax {
        id,
        cabac,
        has_bottom_field_order,
        references,
        has_weights,
        initial_qp,
        chroma_qp_offsets,
        has_deblocking_control,
        has_redundant_count,
        transform_8x8,
        constrained_intra,
        has_scaling_matrix,
    };
    Ok((sequence_id, picture))
}

/// Passes over a scaling matrix, and says whether there is one.
fn skip_scaling_matrix(reader: &mut BitReader, lists: usize) -> Result<bool> {
    if !reader.flag() {
        return Ok(false);
    }
    for list in 0..lists {
        if !reader.flag() {
            continue;
        }
        let mut scale = 8;
        for _ in 0..if list < 6 { 16 } else { 64 } {
            scale = (scale + reader.signed_within(-128, 127)?) & 255;
            if scale == 0 {
                break;
            }
        }
    }
    Ok(true)
}
