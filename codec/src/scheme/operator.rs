//! The operators' Reed-Solomon parity. After an RTP header:
//!
//! ```text
//! | first (2) | last (2) | count | index | parity length (2) | media length (2) | 0 (2) | data |
//! ```
//!
//! Parity `i` is the value at point `K + i` of the polynomial through the K whole RTP packets at
//! points `0 … K − 1`.

use super::{Coverage, RTP_HEADER, read_u16};
use crate::code::MAX_COLUMNS;

pub(crate) const HEADER: usize = RTP_HEADER + 12;

pub(super) fn coverage(payload: &[u8]) -> Option<Coverage> {
    let (header, data) = payload.split_first_chunk::<HEADER>()?;
    let base = read_u16(header, 12);
    let parity = header[16].into();
    let index = header[17].into();
    let count = usize::from(read_u16(header, 14).wrapping_sub(base)) + 1;
    let length = usize::from(read_u16(header, 18));
    let valid = header[0] == 0x80
        && index < parity
        && count + parity <= MAX_COLUMNS
        && length == data.len()
        && usize::from(read_u16(header, 20)) <= length;
    valid.then_some(Coverage { base, stride: 1, count, is_row: false, parity, index, length })
}
