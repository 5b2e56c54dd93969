//! The study's picture: quality against loss, the same frame under each protection, and the
//! distributions of the frames' quality with repair from peers.

use anyhow::{Context, Result};
use plotters::{coord::Shift, prelude::*};

use super::{
    forward::{ComparedScheme, ForwardRow, HEADLINE_LOSS, LOSSES},
    joint::JointRow,
};
use crate::tools::lab::{
    h264::{H264Profile, HEIGHT, WIDTH},
    plot::{COLOURS, FONT, Picture, builder, legend, line_key},
};

const CHART_HEIGHT: u32 = 360;
const CAPTION: u32 = 62;
const SCREEN: (u32, u32) = (WIDTH as u32 / 2, HEIGHT as u32 / 2);
const GAP: u32 = 12;
const FRAMES_HEIGHT: u32 = CAPTION + SCREEN.1 + GAP;

pub struct SlepPicture<'a> {
    pub forward: &'a [ForwardRow],
    pub joint: &'a [JointRow],
    pub sample_frame: usize,
}

/// The range of an axis in dB that holds all these values.
fn decibels(values: impl Iterator<Item = f64> + Clone) -> std::ops::Range<f64> {
    let lowest = values.clone().fold(f64::INFINITY, f64::min);
    lowest.floor() - 1.0..values.fold(lowest, f64::max).ceil() + 1.0
}

impl SlepPicture<'_> {
    fn draw_curves<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
        profile: H264Profile,
    ) -> Result<()> {
        let mut builder = builder(area, &format!("{} profile", profile.name()), 56);
        let losses = 0.0..100.0 * LOSSES[LOSSES.len() - 1] + 0.5;
        let mut chart = builder
            .build_cartesian_2d(losses, decibels(self.forward.iter().map(|row| row.psnr)))?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).label_style((FONT, 15)).x_desc("packet loss").y_desc("PSNR in dB");
        mesh.x_label_formatter(&|x| format!("{x}%"))
            .y_label_formatter(&|y| format!("{y}"))
            .draw()?;
        for (contender, colour) in ComparedScheme::ALL.into_iter().rev().zip(COLOURS) {
            let rows = self.forward.iter();
            let rows = rows.filter(|row| (row.profile, row.protection) == (profile, contender));
            let points = rows.map(|row| (100.0 * row.loss, row.psnr));
            let line = LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3);
            chart
                .draw_series(line)?
                .label(contender.name())
                .legend(line_key(colour.stroke_width(2)));
        }
        legend(&mut chart, SeriesLabelPosition::LowerLeft)
    }

    fn draw_distributions<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
        rows: &[JointRow],
    ) -> Result<()> {
        let case = rows[0].case;
        let mut builder = builder(area, &format!("Figure {}, {}", case.figure, case.peers), 70);
        let psnrs = decibels(self.joint.iter().flat_map(|row| &row.frame_psnrs).copied());
        let frames = rows[0].frame_psnrs.len() as f64;
        let mut chart = builder.build_cartesian_2d(psnrs, (1.0 / frames..1.0).log_scale())?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).label_style((FONT, 15)).y_labels(5);
        mesh.x_desc("PSNR of a frame in dB").y_desc("frames at or below it");
        let percent = |share: &f64| format!("{}%", (100.0 * share) as f32);
        mesh.x_label_formatter(&|x| format!("{x}")).y_label_formatter(&percent).draw()?;
        for (row, colour) in rows.iter().zip(COLOURS) {
            let style = colour.stroke_width(2);
            let points =
                row.frame_psnrs.iter().zip(1..).map(|(&own, rank)| (own, f64::from(rank) / frames));
            chart
                .draw_series(LineSeries::new(points, style))?
                .label(row.case.name())
                .legend(line_key(style));
        }
        legend(&mut chart, SeriesLabelPosition::UpperLeft)
    }

    fn draw_frames<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()> {
        let percent = 100.0 * HEADLINE_LOSS;
        let title = format!("Frame {} at {percent:.0}% loss, High profile", self.sample_frame + 1);
        area.draw(&Text::new(title, (GAP as i32, 8), (FONT, 22)))?;
        let is_shown =
            |row: &&ForwardRow| (row.profile, row.loss) == (H264Profile::High, HEADLINE_LOSS);
        for (row, place) in self.forward.iter().filter(is_shown).zip(0..) {
            let left = (GAP + place * (SCREEN.0 + GAP)) as i32;
            let psnr = row.viewing.frame_psnr(self.sample_frame);
            let caption = format!("{}: {psnr:.1} dB", row.protection.name());
            area.draw(&Text::new(caption, (left, CAPTION as i32 - 22), (FONT, 17)))?;
            let pixels = row.viewing.sample_rgb();
            let screen = BitMapElement::with_ref((left, CAPTION as i32), SCREEN, &pixels);
            area.draw::<BitMapElement<_>, _>(&screen.context("the frame is too short")?)?;
        }
        Ok(())
    }
}

impl Picture for SlepPicture<'_> {
    const SIZE: (u32, u32) = (3 * SCREEN.0 + 4 * GAP, 3 * CHART_HEIGHT + FRAMES_HEIGHT);

    fn draw<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()> {
        let (curves, rest) = area.split_vertically(CHART_HEIGHT);
        for (panel, profile) in curves.split_evenly((1, 2)).iter().zip(H264Profile::BOTH) {
            self.draw_curves(panel, profile)?;
        }
        let (frames, rest) = rest.split_vertically(FRAMES_HEIGHT);
        self.draw_frames(&frames)?;
        let is_same_panel = |one: &JointRow, next: &JointRow| one.case.peers == next.case.peers;
        for (panel, rows) in
            rest.split_evenly((2, 2)).iter().zip(self.joint.chunk_by(is_same_panel))
        {
            self.draw_distributions(panel, rows)?;
        }
        Ok(())
    }
}
