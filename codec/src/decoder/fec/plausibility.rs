//! Whether a packet that another scheme has rebuilt can be believed. Those formats have no check
//! value, so the packet is compared with its neighbours instead.

use super::solver::TimestampTrust;
use crate::{
    code::Columns,
    column::Column,
    decoder::window::Window,
    media::{rtp_body, transport_stream},
    sequence::ExtendedSeq,
};

/// A step in timestamps that is taken for a restart: 3 s at 90 kHz.
const MAX_STEP: u32 = 270_000;

/// How far away a neighbour is looked for.
const MAX_DISTANCE: ExtendedSeq = 300;

fn timestamp(packet: &[u8]) -> u32 {
    u32::from_be_bytes([packet[4], packet[5], packet[6], packet[7]])
}

fn timestamp_at(window: &Window, number: ExtendedSeq) -> Option<u32> {
    Some(timestamp(window.column(number)?.packet().payload))
}

fn step(from: u32, to: u32) -> u32 {
    (to.wrapping_sub(from) as i32).unsigned_abs()
}

/// Whether a sender could go from one timestamp to the other in so many packets.
fn is_steady(from: u32, to: u32, packets: ExtendedSeq, usual_step: u32) -> bool {
    u64::from(step(from, to)) <= u64::from(MAX_STEP) + 4 * packets as u64 * u64::from(usual_step)
}

/// The nearest packets before and after a number, with how far each is.
pub(super) fn neighbours(
    window: &Window,
    number: ExtendedSeq,
) -> [Option<(ExtendedSeq, &Column)>; 2] {
    [-1, 1].map(|way| {
        (1..MAX_DISTANCE).find_map(|far| Some((far, window.column(number + way * far)?)))
    })
}

/// The median step between the timestamps of the packets around a number.
fn usual_step(window: &Window, number: ExtendedSeq) -> u32 {
    let step_after = |n| Some(step(timestamp_at(window, n)?, timestamp_at(window, n + 1)?));
    let mut steps: Columns<u32> = (number - 16..number + 16).filter_map(step_after).collect();
    steps.sort_unstable();
    steps.get(steps.len() / 2).copied().unwrap_or(0)
}

/// Whether a rebuilt packet is like its neighbours. Gives it a timestamp between theirs if its own
/// means nothing.
pub(super) fn check_packet(
    window: &Window,
    number: ExtendedSeq,
    packet: &mut [u8],
    trust: TimestampTrust,
    is_ts: bool,
) -> bool {
    let around = neighbours(window, number).map(|n| n.map(|(far, c)| (far, c.packet().payload)));
    let usual = usual_step(window, number);
    let own = timestamp(packet);
    let (guess, between) = match around.map(|n| n.map(|(far, p)| (far, timestamp(p)))) {
        [Some((back, from)), Some((ahead, to))] => {
            let rise = i64::from(to.wrapping_sub(from) as i32);
            let between =
                u64::from(step(from, own)) + u64::from(step(own, to)) == rise.unsigned_abs();
            (from.wrapping_add((rise * back / (back + ahead)) as u32), between)
        }
        [Some((back, from)), None] => {
            let guess = from.wrapping_add(usual.wrapping_mul(back as u32));
            (guess, step(own, guess) <= usual)
        }
        [None, Some((ahead, to))] => {
            let guess = to.wrapping_sub(usual.wrapping_mul(ahead as u32));
            (guess, step(own, guess) <= usual)
        }
        [None, None] => return false,
    };
    if trust == TimestampTrust::Rewritten || trust == TimestampTrust::Unknown && !between {
        packet[4..8].copy_from_slice(&guess.to_be_bytes());
    }
    let is_like = |&(far, other): &(ExtendedSeq, &[u8])| {
        let same_payload_type = (other[1] ^ packet[1]) & 0x7f == 0;
        same_payload_type && is_steady(timestamp(other), timestamp(packet), far, usual)
    };
    around.iter().flatten().any(is_like)
        && if is_ts { transport_stream(packet) } else { rtp_body(packet) }.is_some()
}

/// Whether the timestamps of these packets run on without a jump. A sender that restarts and
/// carries on with the next numbers makes one, and its parity then does not cover both sides.
pub(super) fn has_steady_timestamps(
    window: &Window,
    numbers: impl Iterator<Item = ExtendedSeq> + Clone,
) -> bool {
    let usual = numbers.clone().next().map_or(0, |first| usual_step(window, first));
    let times = numbers.filter_map(|number| Some((number, timestamp_at(window, number)?)));
    times.clone().zip(times.skip(1)).all(|((a, from), (b, to))| is_steady(from, to, b - a, usual))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        decoder::fixture::{Fixture, buffer_with},
        testing::rtp,
    };

    #[test]
    fn a_wild_timestamp_is_refused_if_it_should_be_exact_and_replaced_if_not() {
        Fixture::default().at(0, |cx| {
            let buffer = buffer_with(&[0, 1, 3], cx);
            let mut packet = rtp(2);
            packet[4] = 0x40;
            assert!(!check_packet(buffer.window(), 2, &mut packet, TimestampTrust::Exact, false));
            assert!(check_packet(buffer.window(), 2, &mut packet, TimestampTrust::Unknown, false));
            assert_eq!(packet, rtp(2));
            packet[1] = 96;
            assert!(!check_packet(buffer.window(), 2, &mut packet, TimestampTrust::Exact, false));
        });
    }
}
