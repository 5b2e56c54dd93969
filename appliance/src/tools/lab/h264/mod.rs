//! H.264 in RTP for the experiments with SLEP: ffmpeg encodes it, and decodes what a viewer got.
//!
//! The video is that of Li, Zhu, Begen and Girod: 704×576 at 30 frames/s and 5 Mbit/s, as IPPP with
//! a GoP of 20. Everything goes through pipes, so no file is left.

pub mod rtp;

use std::{
    ffi::OsString,
    io::{ErrorKind, Read, Write},
    path::Path,
    process::{ChildStdout, Command, Stdio},
    thread,
};

use anyhow::{Context, Result, anyhow, ensure};

use crate::{Nanos, SECOND};

pub const WIDTH: usize = 704;
pub const HEIGHT: usize = 576;
pub const FRAME_RATE: usize = 30;
pub const GOP: usize = 20;
/// The bytes of a frame in 4:2:0.
const FRAME: usize = WIDTH * HEIGHT * 3 / 2;
/// The longest RTP payload. With the RTP header, that is the paper's packet of 1,375 bytes.
const PAYLOAD: usize = 1363;

/// A zoom into a fractal, in which everything moves and there is detail at every scale.
const TEST_PICTURE: &str =
    "mandelbrot=size=704x576:rate=30:maxiter=200:start_scale=1:end_scale=0.1:end_pts=300";

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum H264Profile {
    /// CAVLC.
    Baseline,
    /// CABAC and the 8×8 transform.
    High,
}

impl H264Profile {
    pub const BOTH: [Self; 2] = [Self::Baseline, Self::High];

    pub fn name(self) -> &'static str {
        match self {
            Self::Baseline => "Baseline",
            Self::High => "High",
        }
    }
}

/// Runs ffmpeg on `input`, and lets `read` take its output. Also gives its last complaint.
fn ffmpeg<T>(
    arguments: impl IntoIterator<Item = OsString>,
    input: &[u8],
    read: impl FnOnce(ChildStdout) -> std::io::Result<T>,
) -> Result<(T, String)> {
    let mut command = Command::new("ffmpeg");
    command.args(["-hide_banner", "-nostdin", "-loglevel", "error"]).args(arguments);
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child.map_err(|error| match error.kind() {
        ErrorKind::NotFound => anyhow!("this needs ffmpeg: `sudo apt-get install ffmpeg`"),
        _ => anyhow!("cannot run ffmpeg: {error}"),
    })?;
    let pipes = child.stdin.take().zip(child.stdout.take()).zip(child.stderr.take());
    let ((mut stdin, stdout), mut stderr) = pipes.context("ffmpeg has no pipes")?;
    let mut complaints = Vec::new();
    let output = thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        scope.spawn(|| stderr.read_to_end(&mut complaints));
        read(stdout)
    });
    child.wait()?;
    let complaint = String::from_utf8_lossy(&complaints).lines().last().unwrap_or("").into();
    Ok((output?, complaint))
}

fn words(text: &str) -> impl Iterator<Item = OsString> {
    text.split_whitespace().map(OsString::from)
}

fn read_all(mut output: ChildStdout) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    output.read_to_end(&mut bytes).map(|_| bytes)
}

/// The frames before encoding.
pub struct RawVideo(Vec<u8>);

/// A video as a headend sends it.
pub struct RtpVideo {
    /// Each with its time. They are paced at a constant bit rate.
    pub packets: Vec<(Nanos, Vec<u8>)>,
}

/// What a viewer saw.
pub struct Viewing {
    /// Each frame's mean squared error in luma.
    errors: Vec<f64>,
    /// The frame that [`RawVideo::sample_frame`] names, in 4:2:0.
    sample: Vec<u8>,
}

impl RawVideo {
    /// Takes up to this many frames of a file, or of the test picture. A file's frames are played
    /// at 30 a second, whatever its own rate is.
    pub fn load(file: Option<&Path>, frames: usize) -> Result<Self> {
        let source: Vec<OsString> = match file {
            Some(path) => {
                std::fs::metadata(path)
                    .with_context(|| format!("cannot read {}", path.display()))?;
                let mut name = OsString::from("file:");
                name.push(path);
                words("-protocol_whitelist file -i").chain([name]).collect()
            }
            None => words("-f lavfi -i").chain([TEST_PICTURE.into()]).collect(),
        };
        let output = format!(
            "-an -vf scale={WIDTH}:{HEIGHT},settb=1/{FRAME_RATE},setpts=N -r {FRAME_RATE} \
             -frames:v {frames} -pix_fmt yuv420p -f rawvideo -"
        );
        let (pixels, complaint) = ffmpeg(source.into_iter().chain(words(&output)), &[], read_all)?;
        ensure!(!pixels.is_empty(), "ffmpeg found no video: {complaint}");
        ensure!(pixels.len() >= GOP * FRAME, "the video has fewer than {GOP} frames");
        Ok(Self(pixels))
    }

    pub fn frames(&self) -> usize {
        self.0.len() / FRAME
    }

    /// At most this many of its first frames.
    pub fn first(&self, frames: usize) -> Self {
        Self(self.0[..frames.min(self.frames()) * FRAME].to_vec())
    }

    /// The frame that pictures show: the last of the GoP in the middle.
    pub fn sample_frame(&self) -> usize {
        self.frames() / GOP / 2 * GOP + GOP - 1
    }

    pub fn encode(&self, profile: H264Profile) -> Result<RtpVideo> {
        let arguments = format!(
            "-f rawvideo -s {WIDTH}x{HEIGHT} -r {FRAME_RATE} -i - -c:v libx264 -threads 1 \
             -profile:v {} -b:v 5M -maxrate 5M -bufsize 2M -g {GOP} -bf 0 -sc_threshold 0 \
             -x264-params slice-max-size={PAYLOAD} -f h264 -",
            profile.name().to_lowercase()
        );
        let (stream, complaint) = ffmpeg(words(&arguments), &self.0, read_all)?;
        ensure!(!stream.is_empty(), "ffmpeg made no H.264 ({complaint}): install one with libx264");
        let packets = rtp::packetize(&stream, PAYLOAD);
        let bytes: usize = packets.iter().map(Vec::len).sum();
        let per_byte =
            (self.frames() as Nanos * SECOND / FRAME_RATE as Nanos) as f64 / bytes as f64;
        let mut sent = 0;
        let timed = |packet: Vec<u8>| {
            sent += packet.len();
            ((sent as f64 * per_byte) as Nanos, packet)
        };
        Ok(RtpVideo { packets: packets.into_iter().map(timed).collect() })
    }

    /// Decodes the packets of `sent` that a viewer has `received`, with ffmpeg's own concealment,
    /// and compares each frame with the original. A frame that is lost whole repeats the one before.
    pub fn view(&self, sent: &RtpVideo, received: &[Vec<u8>]) -> Result<Viewing> {
        let arguments = format!(
            "-max_error_rate 1 -copyts -threads 1 -flags2 showall -f ivf -i - \
             -vf fps={FRAME_RATE}:start_time=0 -pix_fmt yuv420p -f rawvideo -"
        );
        let file = rtp::to_ivf(&sent.packets[0].1, received);
        let compare = |mut output: ChildStdout| {
            let mut viewing = Viewing { errors: Vec::new(), sample: Vec::new() };
            let mut shown = vec![128; FRAME];
            let mut decoded = 0;
            for (number, original) in self.0.chunks_exact(FRAME).enumerate() {
                decoded += usize::from(output.read_exact(&mut shown).is_ok());
                viewing.errors.push(luma_error(original, &shown));
                if number == self.sample_frame() {
                    viewing.sample.clone_from(&shown);
                }
            }
            Ok((decoded > 0 || received.is_empty()).then_some(viewing))
        };
        let (viewing, complaint) = ffmpeg(words(&arguments), &file, compare)?;
        viewing.with_context(|| format!("ffmpeg decoded no frame: {complaint}"))
    }
}

fn luma_error(original: &[u8], shown: &[u8]) -> f64 {
    let square = |(&a, &b): (&u8, &u8)| u32::from(u16::from(a.abs_diff(b)).wrapping_pow(2));
    let row = |(a, b): (&[u8], &[u8])| a.iter().zip(b).map(square).fold(0, u32::wrapping_add);
    let rows = original.chunks(WIDTH).zip(shown.chunks(WIDTH)).take(HEIGHT);
    rows.map(|rows| f64::from(row(rows))).sum::<f64>() / (WIDTH * HEIGHT) as f64
}

/// The luma PSNR of frames with these errors. It comes from their mean, as in ffmpeg's `psnr`
/// filter. No error at all counts as 100 dB.
pub fn psnr_of_errors(errors: &[f64]) -> f64 {
    let mean = errors.iter().sum::<f64>() / errors.len() as f64;
    (10.0 * (255.0 * 255.0 / mean).log10()).min(100.0)
}

impl Viewing {
    pub fn psnr(&self) -> f64 {
        psnr_of_errors(&self.errors)
    }

    pub fn frame_psnr(&self, frame: usize) -> f64 {
        psnr_of_errors(&self.errors[frame..=frame])
    }

    pub fn into_errors(self) -> Vec<f64> {
        self.errors
    }

    /// The sample frame at half its width and height, as RGB by BT.601.
    pub fn sample_rgb(&self) -> Vec<u8> {
        let (luma, chroma) = self.sample.split_at(WIDTH * HEIGHT);
        let (blue, red) = chroma.split_at(WIDTH * HEIGHT / 4);
        let pixel = |at: usize| {
            let corner = at / (WIDTH / 2) * 2 * WIDTH + at % (WIDTH / 2) * 2;
            let four = [0, 1, WIDTH, WIDTH + 1].map(|step| f32::from(luma[corner + step]));
            let grey = 1.164 * (four.iter().sum::<f32>() / 4.0 - 16.0);
            let [blue, red] = [blue, red].map(|plane| f32::from(plane[at]) - 128.0);
            [1.596 * red, -0.392 * blue - 0.813 * red, 2.017 * blue].map(|own| (grey + own) as u8)
        };
        (0..blue.len()).flat_map(pixel).collect()
    }
}
