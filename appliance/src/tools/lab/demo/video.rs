//! Real video from ffmpeg, and a frame of it as a viewer would see it. Pipes only: no file is left.

use std::{
    io::{ErrorKind, Write},
    process::{Command, Stdio},
    thread,
};

use anyhow::{Result, anyhow, ensure};

pub const WIDTH: u32 = 640;
pub const HEIGHT: u32 = 360;
pub const BITS_PER_SECOND: u64 = 5_000_000;

/// Gives ffmpeg's output, and its complaints.
fn ffmpeg(arguments: &str, input: &[u8]) -> Result<(Vec<u8>, String)> {
    let mut command = Command::new("ffmpeg");
    command.args(["-hide_banner", "-loglevel", "error"]).args(arguments.split_whitespace());
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child.map_err(|error| match error.kind() {
        ErrorKind::NotFound => {
            anyhow!("the demo needs ffmpeg: install it with `sudo apt-get install ffmpeg`")
        }
        _ => anyhow!("cannot run ffmpeg: {error}"),
    })?;
    let stdin = child.stdin.take();
    let output = thread::scope(|scope| {
        // ffmpeg stops reading once it has the frame that it wants.
        scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(input)));
        child.wait_with_output()
    })?;
    Ok((output.stdout, String::from_utf8_lossy(&output.stderr).lines().last().unwrap_or("").into()))
}

/// A test card as H.264 in a transport stream of constant rate.
pub fn transport_stream(seconds: u32) -> Result<Vec<u8>> {
    let arguments = format!(
        "-f lavfi -i testsrc2=size={WIDTH}x{HEIGHT}:rate=25 -t {seconds} -c:v libx264 -threads 1 \
         -preset veryfast -g 25 -bf 0 -b:v 4M -maxrate 4M -bufsize 1M -pix_fmt yuv420p \
         -f mpegts -muxrate {BITS_PER_SECOND} -"
    );
    let (stream, complaint) = ffmpeg(&arguments, &[])?;
    ensure!(!stream.is_empty(), "ffmpeg made no H.264 ({complaint}): install one with libx264");
    Ok(stream)
}

/// What the screen shows at a time on the stream's own clock, as RGB: the last frame that could
/// be decoded, or black if there is none.
pub fn screen_at(stream: &[u8], seconds: f64) -> Result<Vec<u8>> {
    let arguments = format!(
        "-max_error_rate 1 -copyts -threads 1 -f mpegts -i - -an \
         -vf fps=25,trim=start={seconds},scale={WIDTH}:{HEIGHT} -frames:v 1 -pix_fmt rgb24 -f rawvideo -"
    );
    let (mut pixels, _) = ffmpeg(&arguments, stream)?;
    pixels.resize((3 * WIDTH * HEIGHT) as usize, 0);
    Ok(pixels)
}
