//! SMPTE ST 2022-1, which is RFC 2733 with a longer header.
//!
//! ```text
//! | V, P X CC summed | M summed, PT | sequence | timestamp | SSRC = 0 |            0
//! | base (2) | length summed (2) | E = 1, PT summed | mask = 0 (3) |              12
//! | timestamp summed (4) | X = 0, D, type = 0, index = 0 | offset | NA | 0 |      20
//! | all that follows the fixed RTP header, summed |                               28
//! ```

use super::{Coverage, RTP_HEADER, read_u16};

pub(crate) const HEADER: usize = 28;
/// The most columns, and the most rows, that the standard allows. The encoder keeps to it.
pub(crate) const MAX_SIDE: usize = 20;
/// The standard allows row parity only with at least this many columns.
pub(crate) const MIN_ROW: usize = 4;
const ROW: u8 = 0x40;

pub(super) fn coverage(payload: &[u8]) -> Option<Coverage> {
    let (header, data) = payload.split_first_chunk::<HEADER>()?;
    let is_row = header[24] == ROW;
    let stride = header[25].into();
    let count = header[26].into();
    let valid = header[16] & 0x80 != 0
        && header[17..20] == [0; 3]
        && header[24] & !ROW == 0
        && if is_row { stride == 1 } else { stride >= 1 }
        && count >= 1;
    let base = read_u16(header, 12);
    let length = RTP_HEADER + data.len();
    valid.then_some(Coverage { base, stride, count, is_row, parity: 1, index: 0, length })
}

pub(crate) fn xor(sum: &mut [u8], bytes: &[u8]) {
    sum.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
}

/// Adds an RTP packet to a parity packet in the making, which is long enough for it.
pub(crate) fn add(parity: &mut [u8], packet: &[u8]) {
    xor(&mut parity[..2], &[packet[0] & 0x3f, packet[1] & 0x80]);
    xor(&mut parity[14..16], &((packet.len() - RTP_HEADER) as u16).to_be_bytes());
    parity[16] ^= packet[1] & 0x7f;
    xor(&mut parity[20..24], &packet[4..8]);
    xor(&mut parity[HEADER..], &packet[RTP_HEADER..]);
}

/// Fills in the fields that are not sums.
pub(crate) fn write_header(
    parity: &mut [u8],
    (base, stride, count): (u16, u8, u8),
    is_row: bool,
    (sequence, timestamp): (u16, u32),
) {
    parity[0] |= 0x80;
    parity[1] |= 96;
    parity[2..4].copy_from_slice(&sequence.to_be_bytes());
    parity[4..8].copy_from_slice(&timestamp.to_be_bytes());
    parity[12..14].copy_from_slice(&base.to_be_bytes());
    parity[16] |= 0x80;
    parity[24..27].copy_from_slice(&[if is_row { ROW } else { 0 }, stride, count]);
}
