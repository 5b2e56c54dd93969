//! The RTP stream that carries the parity of one run. The run's lanes share it.

use super::slep::VideoState;
use crate::{column::mix, media::Source, sequence::ExtendedSeq};

#[derive(Debug)]
pub(super) struct ParityStream {
    /// The media that it protects.
    source: Source,
    ssrc: u32,
    /// The sequence number of its next packet.
    sequence: u16,
    /// The lowest number of that media.
    lowest: ExtendedSeq,
    /// With SLEP, what that media has shown of its video.
    video: Option<Box<VideoState>>,
}

impl ParityStream {
    pub fn new(source: Source, ssrc: u32, lowest: ExtendedSeq) -> Self {
        Self { source, ssrc, sequence: mix(ssrc) as u16, lowest, video: None }
    }

    pub fn source(&self) -> Source {
        self.source
    }

    pub fn ssrc(&self) -> u32 {
        self.ssrc
    }

    pub fn sequence_mut(&mut self) -> &mut u16 {
        &mut self.sequence
    }

    pub fn video(&self) -> Option<&VideoState> {
        self.video.as_deref()
    }

    pub fn video_mut(&mut self) -> &mut Option<Box<VideoState>> {
        &mut self.video
    }

    pub fn lowest(&self) -> ExtendedSeq {
        self.lowest
    }

    pub fn note_media(&mut self, number: ExtendedSeq) {
        self.lowest = self.lowest.min(number);
    }
}
