//! The NAL units in an RTP payload (RFC 6184).

pub(crate) const SEQUENCE_SET: u8 = 7;
pub(crate) const PICTURE_SET: u8 = 8;
/// STAP-A, which holds several units, each behind two bytes of length.
pub(crate) const AGGREGATE: u8 = 24;
/// FU-A, which holds a part of one unit.
pub(crate) const FRAGMENT: u8 = 28;
const SLICE: u8 = 1;
pub(crate) const IDR_SLICE: u8 = 5;

/// The type of a NAL unit. It is 0, which means "unspecified", if the unit is empty or is marked as
/// damaged.
pub(crate) fn unit_type(unit: &[u8]) -> u8 {
    unit.first().filter(|&&header| header < 0x80).map_or(0, |header| header & 31)
}

pub(crate) fn is_slice(unit: &[u8]) -> bool {
    matches!(unit_type(unit), SLICE | IDR_SLICE)
}

/// Whether the payload is an aggregation packet that its units fill exactly.
pub(crate) fn is_aggregate(payload: &[u8]) -> bool {
    let filled = || aggregated(payload).map(|unit| 2 + unit.len()).sum::<usize>();
    unit_type(payload) == AGGREGATE && 1 + filled() == payload.len()
}

fn aggregated(payload: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let mut rest = payload.get(1..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (&length, after) = rest.split_first_chunk()?;
        let (unit, after) = after.split_at_checked(u16::from_be_bytes(length).into())?;
        rest = after;
        Some(unit)
    })
}

/// The units of an aggregation packet, or else the payload as one unit.
pub(crate) fn units(payload: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let is_aggregate = is_aggregate(payload);
    let several = aggregated(if is_aggregate { payload } else { &[] });
    several.chain((!is_aggregate).then_some(payload))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_aggregate_is_split_only_if_its_lengths_add_up() {
        let payload = [AGGREGATE, 0, 1, 0x67, 0, 2, 0x65, 9];
        assert!(units(&payload).eq([&[0x67][..], &[0x65, 9]]));
        assert!(units(&payload[..7]).eq([&payload[..7]]));
    }
}
