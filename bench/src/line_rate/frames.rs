//! The frames that the generator sends: one channel's, made in advance, and sent in a loop.
//!
//! With more channels, they take turns, and each sends the same loop to a group of its own.

use fecwire::{
    MILLISECOND,
    driver::sim::Wire,
    flow::Job,
    frame::Link,
    stage::StageConfig,
    tools::lab::traffic::{self, CHANNEL, Pattern},
};
use fecwire_codec::Protection;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

/// The number of packets after which sequence numbers repeat, so that they can be sent in a loop.
const CYCLE: u32 = 1 << 16;

pub const ALL_CHANNELS: &str = "239.1.0.0/16:5000";

/// Where in a frame the last two bytes of its addresses are.
const MAC: usize = 4;
const SOURCE: usize = 28;
const GROUP: usize = 32;

pub struct FrameLoop {
    frames: Vec<Vec<u8>>,
    flows: u64,
}

impl FrameLoop {
    /// Media alone, or what a decoder would get of it over a path with this loss.
    pub fn new(path: Option<(Protection, f64)>, flows: u16) -> Self {
        let encoder = path
            .map(|(code, _)| StageConfig::new(Job::Encode(code), &[traffic::selector(CHANNEL)]));
        let mut wire = Wire::new(Link::Ethernet, &encoder);
        let pattern = Pattern::default();
        let mut frames = Vec::new();
        let mut frame = Vec::new();
        let mut random = Xoshiro256PlusPlus::seed_from_u64(6);
        let sink = &mut |_, frame: &[u8]| {
            let lost = path.is_some_and(|(_, loss)| random.random_bool(loss));
            frames.extend((!lost).then(|| frame.to_vec()));
        };
        for number in 0..CYCLE {
            traffic::frame(CHANNEL, &pattern.packet(number), &mut frame);
            wire.push(u64::from(number) * MILLISECOND, &frame, sink);
        }
        wire.run_out(sink);
        Self { frames, flows: flows.into() }
    }

    /// Frames for each packet of media.
    pub fn density(&self) -> f64 {
        self.frames.len() as f64 / f64::from(CYCLE)
    }

    pub fn flows(&self) -> u64 {
        self.flows
    }

    /// The frame at this place in the traffic, as the first channel has it, and its own channel.
    /// Channels are at different places in the loop, so that their blocks do not close together.
    pub fn model(&self, index: u64) -> (&[u8], u16) {
        let flow = index % self.flows;
        let place = index / self.flows + flow * 7 % 216;
        (&self.frames[place as usize % self.frames.len()], flow as u16)
    }
}

fn word(frame: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([frame[at], frame[at + 1]])
}

/// Moves a frame of the first channel to another. The source address falls by as much as the group
/// rises, so that both checksums stay right.
pub fn readdress(frame: &mut [u8], flow: u16) {
    let group = word(frame, GROUP) + flow;
    let (source, borrowed) = word(frame, SOURCE).overflowing_sub(flow);
    for (at, value) in [(MAC, group), (GROUP, group), (SOURCE, source - u16::from(borrowed))] {
        frame[at..at + 2].copy_from_slice(&value.to_be_bytes());
    }
}

pub fn flow_of(frame: &[u8]) -> u16 {
    word(frame, GROUP).wrapping_sub(CHANNEL.ip().to_bits() as u16)
}

#[cfg(test)]
mod tests {
    use fecwire::frame::{Frame, internet_checksum};

    use super::*;

    #[test]
    fn a_frame_of_another_channel_has_right_checksums() {
        for flow in [0, 1, 2, 999, 16_383] {
            let mut frame = Vec::new();
            traffic::frame(CHANNEL, b"media", &mut frame);
            readdress(&mut frame, flow);
            assert_eq!((flow_of(&frame), internet_checksum(&frame[14..34])), (flow, [0; 2]));
            assert_eq!(Frame::parse(Link::Ethernet, &frame).checksum_is_right(), Some(true));
        }
    }
}
