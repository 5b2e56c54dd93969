//! A datagram on the media's port, and the headers of RTP and MPEG-TS in it.

/// A UDP payload and the bytes around it, which the codec keeps and gives back without reading.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet<'a> {
    /// Whatever comes before the payload, such as link, IP and UDP headers.
    pub head: &'a [u8],
    /// The UDP payload.
    pub payload: &'a [u8],
    /// Whatever comes after it, such as link padding.
    pub tail: &'a [u8],
}

impl<'a> Packet<'a> {
    /// A payload with nothing around it.
    pub fn bare(payload: &'a [u8]) -> Self {
        Self { head: &[], payload, tail: &[] }
    }

    /// The payload after any RTP header, and without RTP padding.
    pub fn body(&self) -> &'a [u8] {
        rtp_body(self.payload).unwrap_or(self.payload)
    }

    /// Whether the payload looks like RTP or MPEG-TS, judged on this packet alone.
    pub fn is_media(&self) -> bool {
        crate::Classifier::default().media(self.payload).is_some()
    }
}

/// Where a packet's sequence number comes from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Source {
    /// The RTP sender with this SSRC.
    Rtp(u32),
    /// Plain MPEG-TS has none, so the encoder counts the packets and lists their check values.
    #[default]
    Plain,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Media {
    pub source: Source,
    /// Zero for plain media.
    pub sequence: u16,
}

impl Media {
    pub const PLAIN: Self = Self { source: Source::Plain, sequence: 0 };
}

pub(crate) const TS_SYNC: u8 = 0x47;
pub(crate) const TS_PACKET: usize = 188;

/// The sizes of a TS packet: alone, behind a timestamp, and followed by Reed-Solomon bytes.
pub(crate) const TS_SIZES: [usize; 3] = [TS_PACKET, 192, 204];

/// The fields of an RTP header. Only the flow's kind says whether a datagram really has one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct RtpHeader {
    pub ssrc: u32,
    pub timestamp: u32,
    pub sequence: u16,
    pub payload_type: u8,
}

impl RtpHeader {
    #[inline]
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let &[first, second, s0, s1, t0, t1, t2, t3, ssrc @ ..] = payload.first_chunk::<12>()?;
        (first >> 6 == 2).then_some(Self {
            ssrc: u32::from_be_bytes(ssrc),
            timestamp: u32::from_be_bytes([t0, t1, t2, t3]),
            sequence: u16::from_be_bytes([s0, s1]),
            payload_type: second & 0x7f,
        })
    }

    #[inline]
    pub fn media(self) -> Media {
        Media { source: Source::Rtp(self.ssrc), sequence: self.sequence }
    }
}

/// What an RTP packet carries, if its header and padding fit in it.
#[inline]
pub(crate) fn rtp_body(payload: &[u8]) -> Option<&[u8]> {
    RtpHeader::parse(payload)?;
    let padding = if payload[0] & 0x20 == 0 { 0 } else { usize::from(*payload.last()?) };
    payload.get(rtp_header_len(payload)?..payload.len().checked_sub(padding)?)
}

/// The same, if that is whole transport stream packets.
pub(crate) fn transport_stream(payload: &[u8]) -> Option<&[u8]> {
    let is_ts = |body: &&[u8]| body.len().is_multiple_of(TS_PACKET) && in_sync(body, 0, TS_PACKET);
    rtp_body(payload).filter(|body| !body.is_empty()).filter(is_ts)
}

/// The length of an RTP header with its CSRCs and extension.
fn rtp_header_len(payload: &[u8]) -> Option<usize> {
    let first = *payload.first()?;
    let fixed = 12 + 4 * usize::from(first & 15);
    if first & 0x10 == 0 { Some(fixed) } else { Some(fixed + unit_len(payload.get(fixed..)?)?) }
}

/// The length of an RTCP packet or an RTP extension: both count words after their first.
fn unit_len(bytes: &[u8]) -> Option<usize> {
    let &[_, _, high, low] = bytes.first_chunk()?;
    Some(4 + 4 * usize::from(u16::from_be_bytes([high, low])))
}

/// Whether RTCP packets fill the datagram exactly (RFC 3550, appendix A.2).
pub(crate) fn is_rtcp(payload: &[u8]) -> bool {
    let mut rest = payload;
    while let [0x80..=0xbf, 192..=223, ..] = rest {
        match unit_len(rest).and_then(|len| rest.get(len..)) {
            Some([]) => return true,
            Some(next) => rest = next,
            None => break,
        }
    }
    false
}

fn in_sync(payload: &[u8], at: usize, step: usize) -> bool {
    payload[at..].iter().step_by(step).all(|&byte| byte == TS_SYNC)
}

/// Whether a datagram holds only MPEG-TS null packets. A stream has many such datagrams, and they
/// are usually identical.
pub(crate) fn is_null_datagram(payload: &[u8]) -> bool {
    payload
        .chunks(TS_PACKET)
        .all(|ts| matches!(ts, [TS_SYNC, high, 0xff, ..] if high & 0x1f == 0x1f))
}
