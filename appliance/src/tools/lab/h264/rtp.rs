//! Puts H.264 in RTP packets (RFC 6184), and takes it out again.

use super::{FRAME_RATE, HEIGHT, WIDTH};
use crate::tools::lab::traffic::{RTP_HEADER, rtp_header};

const START_CODE: [u8; 3] = [0, 0, 1];
const PAYLOAD_TYPE: u8 = 96;
const MARKER: u8 = 0x80;
const CLOCK_RATE: u32 = 90_000;
const AGGREGATE: u8 = 24;

fn unit_type(unit: &[u8]) -> u8 {
    unit.first().map_or(0, |header| header & 31)
}

pub fn is_slice(unit: &[u8]) -> bool {
    matches!(unit_type(unit), 1 | 5)
}

/// The NAL units of a byte stream, in which each follows a start code.
pub fn split_stream(stream: &[u8]) -> Vec<&[u8]> {
    let codes = stream.windows(3).enumerate().filter(|(_, three)| *three == START_CODE);
    let starts: Vec<usize> = codes.map(|(at, _)| at).chain([stream.len()]).collect();
    let unit = |pair: &[usize]| {
        let unit = &stream[pair[0] + START_CODE.len()..pair[1]];
        Some(&unit[..=unit.iter().rposition(|&byte| byte != 0)?])
    };
    starts.windows(2).filter_map(unit).collect()
}

/// The NAL units in an RTP packet that [`packetize`] could have made.
pub fn units(packet: &[u8]) -> Vec<&[u8]> {
    let payload = &packet[RTP_HEADER..];
    if unit_type(payload) != AGGREGATE {
        return vec![payload];
    }
    let mut rest = &payload[1..];
    let next = || {
        let (&length, after) = rest.split_first_chunk()?;
        rest = after;
        rest.split_off(..usize::from(u16::from_be_bytes(length)))
    };
    std::iter::from_fn(next).collect()
}

/// Makes packets of a byte stream. Units of one frame share a packet if they fit in `room` bytes.
/// No unit is fragmented, and the timestamps count the frames in the order of coding.
pub fn packetize(stream: &[u8], room: usize) -> Vec<Vec<u8>> {
    let units = split_stream(stream);
    // After a slice, a frame begins with any other unit, or with a slice at macroblock 0.
    let is_inner_slice = |unit: &[u8]| is_slice(unit) && unit.get(1).is_some_and(|&own| own < 0x80);
    let frames = units.chunk_by(|before, unit| !is_slice(before) || is_inner_slice(unit));
    let mut packets = Vec::new();
    for (mut rest, frame) in frames.zip(0..) {
        while !rest.is_empty() {
            let mut size = 1;
            let fits = |unit: &&&[u8]| {
                size += 2 + unit.len();
                size <= room
            };
            let (group, later) = rest.split_at(rest.iter().take_while(fits).count().max(1));
            rest = later;
            let timestamp = frame * (CLOCK_RATE / FRAME_RATE as u32);
            let mut packet = rtp_header(packets.len() as u16, timestamp).to_vec();
            packet[1] = PAYLOAD_TYPE | if rest.is_empty() { MARKER } else { 0 };
            append_payload(group, &mut packet);
            packets.push(packet);
        }
    }
    packets
}

fn append_payload(units: &[&[u8]], packet: &mut Vec<u8>) {
    if let [only] = units {
        return packet.extend_from_slice(only);
    }
    let importance = units.iter().map(|unit| unit[0] & 0x60).max().unwrap_or(0);
    packet.push(importance | AGGREGATE);
    for unit in units {
        packet.extend((unit.len() as u16).to_be_bytes());
        packet.extend_from_slice(unit);
    }
}

/// Puts packets in an IVF file, which keeps the frames' times for the decoder. It starts with the
/// parameter sets of the stream's `first` packet, which a viewer would have from its description.
pub(super) fn to_ivf(first: &[u8], packets: &[Vec<u8>]) -> Vec<u8> {
    let mut file = b"DKIF\0\0\x20\0H264".to_vec();
    file.extend([WIDTH, HEIGHT].iter().flat_map(|&side| (side as u16).to_le_bytes()));
    file.extend([CLOCK_RATE, 1, 0, 0].iter().flat_map(|word| word.to_le_bytes()));
    let timestamp =
        |packet: &[u8]| u32::from_be_bytes([packet[4], packet[5], packet[6], packet[7]]);
    let mut sets = units(first);
    sets.retain(|unit| matches!(unit_type(unit), 7 | 8));
    for frame in packets.chunk_by(|one, next| timestamp(one) == timestamp(next)) {
        let units = sets.drain(..).chain(frame.iter().flat_map(|packet| units(packet)));
        let data = units.flat_map(|unit| [&START_CODE, unit]).collect::<Vec<&[u8]>>().concat();
        file.extend((data.len() as u32).to_le_bytes());
        file.extend(u64::from(timestamp(&frame[0])).to_le_bytes());
        file.extend(data);
    }
    file
}
