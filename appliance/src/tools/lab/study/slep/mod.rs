//! SLEP against exact parity, judged by the picture that a viewer sees.

mod forward;
mod joint;
mod picture;

use std::path::PathBuf;

use anyhow::Result;
use picture::SlepPicture;
use serde_json::json;

use crate::{
    os::files::print,
    tools::lab::{
        h264::{FRAME_RATE, H264Profile, HEIGHT, RawVideo, WIDTH},
        plot::{self, Picture},
    },
};

#[derive(Debug, clap::Args)]
pub struct SlepArgs {
    /// Any video that ffmpeg reads [default: a test picture]
    #[arg(long, value_name = "FILE")]
    video: Option<PathBuf>,
    /// Use at most this much of it
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..=60))]
    seconds: u8,
    /// Viewers who repair each other, for Figures 10 and 11
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u16).range(2..=1000))]
    viewers: u16,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also draw it, as .png or .svg
    #[arg(long, value_name = "FILE", value_parser = plot::parse_path)]
    plot: Option<PathBuf>,
}

pub fn run(SlepArgs { video, seconds, viewers, json, plot }: &SlepArgs) -> Result<()> {
    let raw = RawVideo::load(video.as_deref(), usize::from(*seconds) * FRAME_RATE)?;
    let streams = super::each(&H264Profile::BOTH, |&profile| Ok((profile, raw.encode(profile)?)))?;
    let forward = forward::measure(&raw, &streams)?;
    let joint = joint::measure(&raw, usize::from(*viewers))?;
    let frames = raw.frames();
    print(&match json {
        true => format!("{:#}\n", json!({ "frames": frames, "forward": forward, "peers": joint })),
        false => format!(
            "{frames} frames of {WIDTH}×{HEIGHT}. Figures are luma PSNR against the original.\n\n{}\n{}",
            forward::text(&forward),
            joint::text(&joint),
        ),
    })?;
    let picture =
        SlepPicture { forward: &forward, joint: &joint, sample_frame: raw.sample_frame() };
    plot.as_ref().map_or(Ok(()), |path| picture.save(path))
}
