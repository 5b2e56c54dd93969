//! Forward parity alone, on a path that loses packets at random.

use anyhow::Result;
use fecwire_codec::Scheme;
use serde::Serialize;

use crate::{
    Nanos,
    config::Settings,
    driver::sim::Wire,
    flow::{FlowSelector, Impairment, Job},
    frame::Link,
    stage::StageConfig,
    stats::{Mode, titled_table},
    tools::lab::{
        h264::{H264Profile, RawVideo, RtpVideo, Viewing},
        study::{each, stage},
        traffic::{self, CHANNEL, HEAD},
    },
};

pub const LOSSES: [f64; 6] = [0.0, 0.02, 0.05, 0.1, 0.15, 0.2];
/// The loss at which the schemes are compared in words and in pictures.
pub const HEADLINE_LOSS: f64 = 0.1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ComparedScheme {
    Unprotected,
    Exact,
    Slep,
}

impl ComparedScheme {
    pub const ALL: [Self; 3] = [Self::Unprotected, Self::Exact, Self::Slep];

    pub fn name(self) -> &'static str {
        match self {
            Self::Unprotected => "no protection",
            Self::Exact => "exact (40, 45)",
            Self::Slep => "SLEP (40, 50), β = 0.5",
        }
    }

    fn settings(self) -> Option<Settings> {
        let (scheme, n) = match self {
            Self::Unprotected => return None,
            Self::Exact => (Scheme::Fecwire, 45),
            Self::Slep => (Scheme::Slep, 50),
        };
        Some(Settings { scheme, k: 40, n, slep_ratio: 0.5, ..Settings::default() })
    }
}

#[derive(Serialize)]
pub struct ForwardRow {
    pub profile: H264Profile,
    pub protection: ComparedScheme,
    pub loss: f64,
    pub psnr: f64,
    /// The bytes of parity as a share of the media's, both with all their headers.
    overhead: f64,
    packets: usize,
    repaired: u64,
    approximated: u64,
    lost: usize,
    #[serde(skip)]
    pub viewing: Viewing,
}

/// What an encoder sends: each frame with its time.
type Sent = Vec<(Nanos, Vec<u8>)>;

/// Sends frames through stages in a row, and gives what leaves the last.
fn carry(frames: &Sent, wire: &mut Wire) -> Sent {
    let mut out = Sent::new();
    let sink = &mut |time, frame: &[u8]| out.push((time, frame.to_vec()));
    frames.iter().for_each(|(time, frame)| wire.push(*time, frame, sink));
    wire.run_out(sink);
    out
}

fn framed(video: &RtpVideo) -> Sent {
    let frame = |(time, packet): &(Nanos, Vec<u8>)| {
        let mut frame = Vec::new();
        traffic::frame(CHANNEL, packet, &mut frame);
        (*time, frame)
    };
    video.packets.iter().map(frame).collect()
}

pub fn measure(raw: &RawVideo, streams: &[(H264Profile, RtpVideo)]) -> Result<Vec<ForwardRow>> {
    let bytes = |frames: &Sent| frames.iter().map(|(_, frame)| frame.len()).sum::<usize>() as f64;
    let codes: Vec<_> =
        streams.iter().flat_map(|own| ComparedScheme::ALL.map(|c| (own, c))).collect();
    let encoded = each(&codes, |((_, video), contender)| {
        let media = framed(video);
        let encoder = contender.settings().map(|own| stage(Mode::Encode, &own)).transpose()?;
        let sent = carry(&media, &mut Wire::new(Link::Ethernet, &encoder));
        Ok((bytes(&sent) / bytes(&media) - 1.0, sent))
    })?;
    let jobs = codes.iter().zip(&encoded).flat_map(|own| LOSSES.map(|loss| (own, loss)));
    each(
        &jobs.collect::<Vec<_>>(),
        |&((&((profile, video), protection), (overhead, sent)), loss)| {
            let path = Job::Impair(Impairment { seed: 1, loss, ..Impairment::default() });
            let path = StageConfig::new(path, &[FlowSelector::any()]);
            let decoder = protection.settings().map(|own| stage(Mode::Decode, &own)).transpose()?;
            let mut wire = Wire::new(Link::Ethernet, [&path].into_iter().chain(&decoder));
            let frames = carry(sent, &mut wire);
            let received: Vec<_> = frames.iter().map(|(_, frame)| frame[HEAD..].to_vec()).collect();
            let counters = decoder.map(|_| wire.snapshot(1).totals()).unwrap_or_default();
            let viewing = raw.view(video, &received)?;
            Ok(ForwardRow {
                profile: *profile,
                protection,
                loss,
                psnr: viewing.psnr(),
                overhead: *overhead,
                packets: video.packets.len(),
                repaired: counters.repaired,
                approximated: counters.approximated,
                lost: video.packets.len() - received.len(),
                viewing,
            })
        },
    )
}

pub fn text(rows: &[ForwardRow]) -> String {
    let losses = LOSSES.map(|loss| format!("{:.0}% loss", 100.0 * loss)).join("|");
    let line = |rows: &[ForwardRow]| {
        let ForwardRow { profile, protection, overhead, .. } = &rows[0];
        let overhead = format!("{:.1}%", 100.0 * overhead);
        let psnrs = rows.iter().map(|row| format!("{:.1} dB", row.psnr));
        let name = format!("{}, {}", profile.name(), protection.name());
        [name, overhead].into_iter().chain(psnrs).collect::<Vec<String>>()
    };
    let titles = format!("forward parity|its bytes|{losses}");
    let mut text = titled_table(&titles, rows.chunks(LOSSES.len()).map(line)) + "\n";
    let headline: Vec<_> = rows.iter().filter(|row| row.loss == HEADLINE_LOSS).collect();
    for [_, exact, slep] in headline.as_chunks().0 {
        text += &format!(
            "{} at {:.0}% loss: SLEP is {:+.1} dB from exact parity, for {:.2} times its bytes.\n",
            slep.profile.name(),
            100.0 * HEADLINE_LOSS,
            slep.psnr - exact.psnr,
            slep.overhead / exact.overhead,
        );
    }
    text
}
