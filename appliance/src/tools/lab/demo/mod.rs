//! `fecwire demo`: one programme goes over a lossy path twice, once with protection.

mod stream;
mod video;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use fecwire_codec::{Protection, Repair};
use plotters::{coord::Shift, prelude::*};
use serde_json::json;
use stream::ReceivedStreams;
use video::{HEIGHT, WIDTH};

use super::{
    plot::{self, FONT, Picture},
    testbed::Testbed,
    traffic::{self, CHANNEL, RTP_HEADER},
};
use crate::{
    config::values,
    flow::Impairment,
    frame::TS_PAYLOAD,
    os::{files::print, netlink::Cable, privileges},
    stats::{self, Mode},
};

/// The strongest code in the paper's table.
const K: usize = 40;
const N: usize = 58;

/// What ffmpeg's multiplexer adds to the time of every frame.
const FIRST_TIMESTAMP: f64 = 1.4;

#[derive(Debug, clap::Args)]
pub struct DemoArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Where to save the picture
    #[arg(long, value_name = "FILE", default_value = "fecwire-demo.png", value_parser = plot::parse_path)]
    picture: PathBuf,
    /// How long the video is
    #[arg(long, value_name = "N", default_value_t = 6, value_parser = clap::value_parser!(u32).range(2..=120))]
    seconds: u32,
    /// The share of packets that the path loses
    #[arg(long, value_name = "SHARE", default_value = "10%", value_parser = values::share)]
    loss: f64,
    /// The seed of the losses
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

pub fn run(args: &DemoArgs) -> Result<()> {
    let sent = video::transport_stream(args.seconds)?;
    let packet = |(body, number): (&[u8], u32)| {
        let timestamp = stream::departure(number) * 9 / 100_000;
        [&traffic::rtp_header(number as u16, timestamp as u32), body].concat()
    };
    let packets: Vec<Vec<u8>> = sent.chunks(TS_PAYLOAD).zip(0..).map(packet).collect();
    let path = Impairment { loss: args.loss, seed: args.seed, ..Impairment::default() };
    let flows = [traffic::selector(CHANNEL)];
    let stages = super::stages(&flows, Protection::new(K, N)?, path, Repair::default());

    let testbed = privileges::check().ok().and_then(|()| Testbed::new(3, Cable::default()).ok());
    let loss = 100.0 * args.loss;
    eprintln!("headend → encode ({K}, {N}) → {loss:.1}% loss → decode → viewer");
    let ReceivedStreams { with, without, decoder } = match &testbed {
        Some(testbed) => stream::live(testbed, &stages, &packets)?,
        None => {
            eprintln!(
                "Without root this runs on the in-memory wire. With sudo it uses AF_XDP boxes."
            );
            stream::in_memory(&stages, &packets)
        }
    };

    let identical = with == packets;
    let missing = |received: &[Vec<u8>]| packets.len().saturating_sub(received.len());
    let screen = |title: &str, received: &[Vec<u8>]| -> Result<(String, Vec<u8>)> {
        let stream: Vec<u8> =
            received.iter().flat_map(|packet| &packet[RTP_HEADER..]).copied().collect();
        let caption = format!("{title}: {} of {} packets lost", missing(received), packets.len());
        Ok((caption, video::screen_at(&stream, FIRST_TIMESTAMP + f64::from(args.seconds) - 0.6)?))
    };
    let picture = SideBySide([screen("Without repair", &without)?, screen("With fecwire", &with)?]);
    let saved = picture.save(&args.picture);

    if args.json {
        let report = json!({
            "live": testbed.is_some(),
            "k": K,
            "n": N,
            "loss_percent": loss,
            "sent": packets.len(),
            "lost_without_repair": missing(&without),
            "repaired": decoder.totals().repaired,
            "lost": missing(&with),
            "identical": identical,
            "picture": saved.is_ok().then(|| args.picture.to_string_lossy()),
            "decoder": stats::to_json(&decoder, Mode::Decode),
        });
        print(&format!("{report:#}\n"))?;
    } else {
        let [(without, _), (with, _)] = &picture.0;
        print(&format!("\n{}\n{without}.\n{with}.\n", stats::summary(&decoder, Mode::Decode)))?;
        if identical {
            print("The received stream is identical to the one that was sent.\n")?;
        }
        if saved.is_ok() {
            print(&format!(
                "The same frame, without and with repair: {}\n",
                args.picture.display()
            ))?;
        }
    }
    ensure!(
        identical,
        "the received stream differs from the one sent: ({K}, {N}) is for up to about 15% loss"
    );
    saved.context("choose another place with --picture")
}

/// Two screens, each with its caption.
struct SideBySide([(String, Vec<u8>); 2]);

const GAP: u32 = 12;
const CAPTION: u32 = 44;

impl Picture for SideBySide {
    const SIZE: (u32, u32) = (2 * WIDTH + 3 * GAP, CAPTION + HEIGHT + GAP);

    fn draw<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()> {
        for ((caption, pixels), left) in self.0.iter().zip([GAP, 2 * GAP + WIDTH].map(|x| x as i32))
        {
            area.draw(&Text::new(caption.as_str(), (left, GAP as i32), (FONT, 24)))?;
            let screen = BitMapElement::with_ref((left, CAPTION as i32), (WIDTH, HEIGHT), pixels);
            area.draw::<BitMapElement<_>, _>(&screen.context("the frame is too short")?)?;
        }
        Ok(())
    }
}
