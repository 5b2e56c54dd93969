//! The parity packet, version 1. `docs/parity-format.md` is the specification.
//!
//! ```text
//!  0                   1                   2                   3
//!  0 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9 0 1 2 3 4 5 6 7 8 9 0 1
//! +---------------+---------------+-------------------------------+
//! |     0x80      |      118      |        sequence number        |  0
//! |                           timestamp                           |  4
//! |                             SSRC                              |  8
//! +---------------------------------------------------------------+
//! |                            "FECW"                             | 12
//! |    version    |     flags     |       k       |     index     | 16
//! |     count     |    stride     |          media port           | 20
//! |                          media SSRC                           | 24
//! |                             base                              | 28
//! |             lead              |         column length         | 32
//! |                            digest                             | 36
//! | part  |parts-1| bitmap length | bitmap, fingerprints, data …  | 40
//! |                            CRC-32C                            |
//! +---------------------------------------------------------------+
//! ```

use std::ops::Range;

use super::coarse::{COARSE_VERSION, CoarseHeader};
use crate::{
    Nanos,
    code::MAX_COLUMNS,
    column::{MAX_PAYLOAD, SUPPLEMENT},
    kernel::crc::{copy_with_crc32c, crc32c},
    media::Source,
    pool::LINE,
};

const RTP_START: [u8; 2] = [0x80, 118];
const MAGIC: [u8; 4] = *b"FECW";
const VERSION: u8 = 1;
const FIXED: usize = 42;
const TRAILER: usize = 4;

const FIRST: u8 = 1;
const PLAIN: u8 = 2;
const WIDE: u8 = 4;

pub(crate) const MAX_STRIDE: usize = 64;
const MAX_PARTS: usize = 16;
const MAX_BITMAP: usize = 64;
/// RTP parity carries this many fingerprints: enough to tell one run from another.
const RTP_FINGERPRINTS: usize = 8;

/// How many steps of `stride` a block may span, its first packet included.
pub(crate) fn max_span(stride: usize) -> usize {
    (8 * MAX_BITMAP).min(16384 / stride)
}

/// What all parity packets of one block say alike.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct BlockHeader {
    /// The parity's own SSRC: one for each of the encoder's runs.
    pub ssrc: u32,
    pub source: Source,
    pub media_port: u16,
    /// The run has no packet before `base − lead`.
    pub first: bool,
    /// Fingerprints are whole check values. Otherwise even indexes carry the high halves, and odd
    /// indexes the low.
    pub wide: bool,
    pub k: u8,
    /// Parity columns that the encoder sends unasked.
    pub count: u8,
    pub stride: u8,
    /// The number of the first column's packet.
    pub base: u32,
    /// From `base − lead` to the last packet, a number in this block's lane that the block does
    /// not list never reached the encoder.
    pub lead: i16,
    /// Bytes in a column.
    pub length: u16,
    pub digest: u32,
    /// Packets that each column is split over.
    pub parts: u8,
    /// This is there if the columns are coarse copies of the packets.
    pub coarse: Option<CoarseHeader>,
}

impl BlockHeader {
    /// The digest of the columns' own check values.
    pub(crate) fn column_digest(&self) -> u32 {
        self.coarse.map_or(self.digest, CoarseHeader::digest)
    }

    /// Whether the fingerprints cover every packet, because they are all that identifies one.
    pub(crate) fn lists_by_fingerprint(&self) -> bool {
        self.source == Source::Plain
    }

    fn fingerprints(&self) -> usize {
        let k = usize::from(self.k);
        if self.lists_by_fingerprint() { k } else { k.min(RTP_FINGERPRINTS) }
    }

    fn fingerprint_width(&self) -> usize {
        if self.wide { 4 } else { 2 }
    }

    /// The bytes of a column that one part carries.
    pub(crate) fn part(&self, part: u8) -> Range<usize> {
        let length = usize::from(self.length);
        let size = length.div_ceil(usize::from(self.parts)).next_multiple_of(LINE);
        (size * usize::from(part)).min(length)..(size * (usize::from(part) + 1)).min(length)
    }

    pub(crate) fn packet_len(&self, bitmap: usize, part: u8) -> usize {
        let list = bitmap + self.fingerprints() * self.fingerprint_width();
        FIXED + self.coarse.map_or(0, CoarseHeader::len) + list + self.part(part).len() + TRAILER
    }

    /// Splits the columns into as few parts as keep each packet within `room` bytes.
    pub(crate) fn fit(mut self, bitmap: usize, room: usize) -> Option<Self> {
        self.parts = (1..=MAX_PARTS as u8)
            .find(|&parts| Self { parts, ..self }.packet_len(bitmap, 0) <= room)?;
        Some(self)
    }
}

/// What differs between the parity packets of a block.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PartHeader {
    pub sequence: u16,
    pub timestamp: u32,
    pub index: u8,
    pub part: u8,
}

impl PartHeader {
    /// The header of a stream's next packet, which carries this index and part.
    pub(crate) fn next(sequence: &mut u16, now: Nanos, (index, part): (u8, u8)) -> Self {
        let sequence = std::mem::replace(sequence, sequence.wrapping_add(1));
        Self { sequence, timestamp: (now / 1000 * 9 / 100) as u32, index, part } // 90 kHz
    }
}

/// Writes a parity packet into `out`, which has exactly `packet_len` bytes.
pub(crate) fn write(
    block: &BlockHeader,
    own: &PartHeader,
    (bitmap, recipe, checks): (&[u8], &[u8], &[u32]),
    data: &[u8],
    out: &mut [u8],
) {
    let (plain, media_ssrc) = match block.source {
        Source::Rtp(ssrc) => (0, ssrc),
        Source::Plain => (PLAIN, 0),
    };
    let flags = plain | if block.first { FIRST } else { 0 } | if block.wide { WIDE } else { 0 };
    let (covered, trailer) = out.split_at_mut(out.len() - TRAILER);
    let (fixed, rest) = covered.split_at_mut(FIXED);
    fixed[..2].copy_from_slice(&RTP_START);
    fixed[2..4].copy_from_slice(&own.sequence.to_be_bytes());
    fixed[4..8].copy_from_slice(&own.timestamp.to_be_bytes());
    fixed[8..12].copy_from_slice(&block.ssrc.to_be_bytes());
    fixed[12..16].copy_from_slice(&MAGIC);
    let version = if block.coarse.is_some() { COARSE_VERSION } else { VERSION };
    fixed[16..22].copy_from_slice(&[version, flags, block.k, own.index, block.count, block.stride]);
    fixed[22..24].copy_from_slice(&block.media_port.to_be_bytes());
    fixed[24..28].copy_from_slice(&media_ssrc.to_be_bytes());
    fixed[28..32].copy_from_slice(&block.base.to_be_bytes());
    fixed[32..34].copy_from_slice(&block.lead.to_be_bytes());
    fixed[34..36].copy_from_slice(&block.length.to_be_bytes());
    fixed[36..40].copy_from_slice(&block.digest.to_be_bytes());
    fixed[40..].copy_from_slice(&[own.part << 4 | (block.parts - 1), bitmap.len() as u8]);

    let (list, _) = rest.split_at_mut(rest.len() - data.len());
    let (for_bitmap, prints) = list.split_at_mut(bitmap.len());
    for_bitmap.copy_from_slice(bitmap);
    let prints = match block.coarse {
        Some(coarse) => coarse.write(recipe, prints),
        None => prints,
    };
    if block.wide {
        let prints = prints.as_chunks_mut().0.iter_mut();
        prints.zip(checks).for_each(|(print, check)| *print = check.to_be_bytes());
    } else {
        let prints = prints.as_chunks_mut().0.iter_mut();
        let shift = half_shift(own.index);
        prints.zip(checks).for_each(|(print, c)| *print = ((c >> shift) as u16).to_be_bytes());
    }
    trailer.copy_from_slice(&copy_with_crc32c(data, covered).to_be_bytes());
}

/// Where in a check value the half lies that a parity index carries.
fn half_shift(index: u8) -> u32 {
    if index.is_multiple_of(2) { 16 } else { 0 }
}

/// Why a UDP payload is no usable parity packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParityError {
    /// It is something else, such as another stream on the same port.
    #[error("not fecwire parity")]
    Foreign,
    /// It is parity in a format that this release does not know.
    #[error("parity of unknown version {0}")]
    Version(u8),
    /// It is cut short, fails its CRC, or contradicts itself.
    #[error("damaged parity")]
    Damaged,
}

/// A parity packet that has been checked.
#[derive(Debug, Clone, Copy)]
pub struct Parity<'a> {
    pub(crate) block: BlockHeader,
    pub(crate) index: u8,
    pub(crate) part: u8,
    bitmap: &'a [u8],
    /// Empty unless the block is coarse.
    pub(crate) recipe: &'a [u8],
    fingerprints: &'a [u8],
    pub(crate) data: &'a [u8],
    /// The whole UDP payload.
    pub(crate) payload: &'a [u8],
}

impl<'a> Parity<'a> {
    /// The media port that a payload names, if it starts like parity of any version. This reads
    /// a few bytes and checks nothing more: it is for sorting packets ahead of [`Self::parse`].
    #[inline]
    pub fn peek_media_port(payload: &[u8]) -> Option<u16> {
        let fixed: &[u8; FIXED] = payload.first_chunk()?;
        (fixed[..2] == RTP_START && fixed[12..16] == MAGIC)
            .then(|| u16::from_be_bytes([fixed[22], fixed[23]]))
    }

    /// Checks a UDP payload.
    pub fn parse(payload: &'a [u8]) -> Result<Self, ParityError> {
        // Two marks of the three are enough, so that parity with one damaged byte is reported as
        // damaged, and not passed on as someone else's packet.
        let marks = [(0, &RTP_START[..]), (12, &MAGIC[..2]), (14, &MAGIC[2..])];
        match marks.iter().filter(|&&(at, mark)| payload.get(at..at + 2) == Some(mark)).count() {
            0 | 1 => Err(ParityError::Foreign),
            3 if payload.get(16).is_some_and(|own| ![VERSION, COARSE_VERSION].contains(own)) => {
                Err(ParityError::Version(payload[16]))
            }
            3 => Self::read(payload).filter(Self::is_consistent).ok_or(ParityError::Damaged),
            _ => Err(ParityError::Damaged),
        }
    }

    /// The UDP port of the media that this protects.
    pub fn media_port(&self) -> u16 {
        self.block.media_port
    }

    /// The block's media packets, the parity columns that are sent right after it, and the depth.
    pub fn shape(&self) -> (usize, usize, usize) {
        (self.block.k.into(), self.block.count.into(), self.block.stride.into())
    }

    /// Whether it is parity over coarse copies, which only a decoder of [`crate::Scheme::Slep`] uses.
    pub fn is_coarse(&self) -> bool {
        self.block.coarse.is_some()
    }

    fn read(payload: &'a [u8]) -> Option<Self> {
        let (covered, &crc) = payload.split_last_chunk::<TRAILER>()?;
        let (fixed, rest) = covered.split_first_chunk::<FIXED>()?;
        if crc32c(covered) != u32::from_be_bytes(crc) {
            return None;
        }
        let half = |at: usize| u16::from_be_bytes([fixed[at], fixed[at + 1]]);
        let word = |at: usize| u32::from(half(at)) << 16 | u32::from(half(at + 2));
        let flags = fixed[17];
        let (bitmap, mut rest) = rest.split_at_checked(usize::from(fixed[41]))?;
        let (coarse, recipe) = match fixed[16] {
            COARSE_VERSION => {
                CoarseHeader::read(&mut rest).map(|(own, recipe)| (Some(own), recipe))?
            }
            _ => (None, &[][..]),
        };
        let block = BlockHeader {
            ssrc: word(8),
            source: if flags & PLAIN == 0 { Source::Rtp(word(24)) } else { Source::Plain },
            media_port: half(22),
            first: flags & FIRST != 0,
            wide: flags & WIDE != 0,
            k: fixed[18],
            count: fixed[20],
            stride: fixed[21],
            base: word(28),
            lead: half(32) as i16,
            length: half(34),
            digest: word(36),
            parts: (fixed[40] & 15) + 1,
            coarse,
        };
        let (fingerprints, data) =
            rest.split_at_checked(block.fingerprints() * block.fingerprint_width())?;
        Some(Self {
            block,
            index: fixed[19],
            part: fixed[40] >> 4,
            bitmap,
            recipe,
            fingerprints,
            data,
            payload,
        })
    }

    fn is_consistent(&self) -> bool {
        let k = usize::from(self.block.k);
        let stride = usize::from(self.block.stride);
        let listed = || self.bitmap.iter().map(|byte| byte.count_ones() as usize).sum::<usize>();
        k >= 1
            && !(self.is_coarse() && self.block.lists_by_fingerprint())
            && k + usize::from(self.index) < MAX_COLUMNS
            && (1..=MAX_STRIDE).contains(&stride)
            && (SUPPLEMENT..=SUPPLEMENT + MAX_PAYLOAD).contains(&usize::from(self.block.length))
            && self.part < self.block.parts
            && self.data.len() == self.block.part(self.part).len()
            && self.bitmap.len() <= MAX_BITMAP
            && self.bitmap.first().is_none_or(|first| first & 0x80 != 0 && listed() == k)
            && self.last_offset() < max_span(stride) * stride
    }

    /// Each column's packet number, less `base`.
    pub(crate) fn offsets(&self) -> impl DoubleEndedIterator<Item = usize> + use<'a> {
        let bitmap = self.bitmap;
        let stride = usize::from(self.block.stride);
        let steps = if bitmap.is_empty() { usize::from(self.block.k) } else { 8 * bitmap.len() };
        let listed = move |i: &usize| bitmap.get(i / 8).is_none_or(|b| b & (0x80 >> (i % 8)) != 0);
        (0..steps).filter(listed).map(move |step| step * stride)
    }

    pub(crate) fn last_offset(&self) -> usize {
        self.offsets().next_back().unwrap_or(0)
    }

    /// The bits of a check value that this packet's fingerprints give.
    pub(crate) fn mask(&self) -> u32 {
        if self.block.wide { u32::MAX } else { 0xffff << half_shift(self.index) }
    }

    /// Those bits of the leading columns' check values, each in its place.
    pub(crate) fn fingerprints(&self) -> impl Iterator<Item = u32> + use<'a> {
        let shift = self.mask().trailing_zeros();
        let value =
            move |print: &[u8]| print.iter().fold(0, |v, &b| v << 8 | u32::from(b)) << shift;
        self.fingerprints.chunks_exact(self.block.fingerprint_width()).map(value)
    }
}
