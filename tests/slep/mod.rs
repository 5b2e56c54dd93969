//! SLEP: parity over coarse copies of H.264 slices.

mod bitstream;
mod format;
mod live;
mod scheme;

use std::{fs, path::Path};

use fecwire::{cli::stage_of, stats::Snapshot, tools::lab::h264::rtp::packetize};

use crate::support::{MS, SECOND, Timed, frames::Shape, scenario::through};

/// Ethernet, IPv4 and UDP.
const HEAD: usize = 42;
const ENCODE: &str = "encode --scheme slep -k 10 -n 14";
const DECODE: &str = "decode --scheme slep";

fn golden(name: &str) -> Vec<u8> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden/slep-v1");
    fs::read(folder.join(name)).unwrap()
}

/// A byte stream as RTP in frames, one each millisecond.
fn frames_of(stream: &[u8]) -> Timed {
    let packets = packetize(stream, 400).into_iter().zip(0u16..);
    let frame = |(packet, at): (Vec<u8>, u16)| {
        (SECOND + u64::from(at) * MS, Shape::default().frame(at, &packet))
    };
    packets.map(frame).collect()
}

/// Video in CAVLC, and video in CABAC with B slices and the 8×8 transform.
fn videos() -> [Timed; 2] {
    ["cavlc.h264", "cabac.h264"].map(|name| frames_of(&golden(name)))
}

/// Takes frames through the stage that a command line gives.
fn stage(arguments: &str, frames: &Timed) -> (Timed, Snapshot) {
    through(&stage_of(&format!("{arguments} --flow multicast")).unwrap(), frames)
}

fn is_parity(frame: &[u8]) -> bool {
    frame[HEAD..].get(12..16) == Some(b"FECW")
}

fn sequence(frame: &[u8]) -> usize {
    u16::from_be_bytes([frame[HEAD + 2], frame[HEAD + 3]]).into()
}

/// The frames, less the media whose sequence numbers are `lost`.
fn without(frames: &Timed, lost: impl Fn(usize) -> bool) -> Timed {
    let is_kept = |(_, frame): &&(u64, Vec<u8>)| is_parity(frame) || !lost(sequence(frame));
    frames.iter().filter(is_kept).cloned().collect()
}

fn payloads(frames: &Timed) -> Vec<&[u8]> {
    frames.iter().map(|(_, frame)| &frame[HEAD..]).collect()
}
