/// Why a packet has no coarse copy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // The messages say what the variants are.
pub enum Obstacle {
    #[error("the flow is MPEG-TS, not H.264 in RTP")]
    TransportStream,
    #[error("no H.264 parameter sets have come in the flow")]
    NoParameterSets,
    #[error("the parameter sets have just changed")]
    ChangedParameterSets,
    #[error("the video is interlaced")]
    Interlaced,
    #[error("the video is not 8-bit 4:2:0")]
    SampleFormat,
    #[error("the picture is more than 4096 pixels wide or high")]
    PictureSize,
    #[error("the video uses slice groups, switching slices, PCM or near-lossless levels")]
    CodingTool,
    #[error("the slices are fragmented, since they do not fit a packet")]
    Fragmented,
    #[error("the longest packets hold no slices")]
    NoSlice,
    #[error("the slices cannot be parsed")]
    Malformed,
    #[error("the slices have too little residual to shrink")]
    NoResidual,
}

pub(crate) type Result<T> = std::result::Result<T, Obstacle>;

/// Refuses a stream that breaks a rule of the standard.
#[inline]
pub(crate) fn require(rule: bool) -> Result<()> {
    if rule { Ok(()) } else { Err(Obstacle::Malformed) }
}
