//! The study's picture: a row of four charts for each of the paper's figures.

use anyhow::Result;
use plotters::{coord::Shift, prelude::*};

use super::{LOSSES, PAPER_UPLOAD, SwarmFigures, VIEWER_TIMEOUTS, trial::SwarmResult};
use crate::tools::lab::plot::{self, COLOURS, FONT, Picture};

/// A logarithmic axis has no 0, so "none" is drawn here, as in the paper.
const NONE: f64 = 1e-5;

const SHARES: [f64; 6] = [NONE, 1e-4, 1e-3, 1e-2, 1e-1, 1.0];

fn share_label(&share: &f64) -> String {
    match share {
        _ if share < 2.0 * NONE => "none".into(),
        _ => format!("{}%", (share * 1e4).round() / 100.0),
    }
}

fn shares() -> impl Ranged<ValueType = f64> + plotters::coord::ranged1d::ValueFormatter<f64> {
    (0.7 * NONE..1.0).log_scale().with_key_points(SHARES.into())
}

/// From light for the shortest viewer timeout to dark for the longest.
fn viewer_colour(index: usize) -> HSLColor {
    let step = index as f64 / (VIEWER_TIMEOUTS.len() - 1) as f64;
    HSLColor(0.1 + 0.6 * step, 0.8, 0.55 - 0.25 * step)
}

fn fixed_loss<B: DrawingBackend<ErrorType: 'static>>(
    area: &DrawingArea<B, Shift>,
    runs: &[SwarmResult],
) -> Result<()> {
    let title = format!("Fig. 7: pull timeout {} ms", runs[0].setup.pull_timeout_ms);
    let mut chart = plot::builder(area, &title, 70).build_cartesian_2d(0.0..48.0, shares())?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc("missing before repair, %").y_desc("missing after").y_label_formatter(&share_label);
    mesh.x_labels(6).x_label_formatter(&|x| format!("{x:.0}"));
    mesh.max_light_lines(0).label_style((FONT, 14)).draw()?;
    let before = |run: &SwarmResult| 100.0 * run.mean.missing_before;
    let unrepaired = runs[..LOSSES.len()].iter().map(|run| (before(run), run.mean.missing_before));
    let line = LineSeries::new(unrepaired, BLACK.stroke_width(2));
    chart.draw_series(line)?.label("0 s").legend(plot::line_key(BLACK.stroke_width(2)));
    for (index, runs) in runs.chunks(LOSSES.len()).enumerate() {
        let style = viewer_colour(index).stroke_width(2);
        let points = runs.iter().map(|run| (before(run), run.mean.missing_after.max(NONE)));
        let label = format!("{} s", runs[0].setup.viewer_timeout_ms as f64 / 1e3);
        let line = LineSeries::new(points, style).point_size(3);
        chart.draw_series(line)?.label(label).legend(plot::line_key(style));
    }
    plot::legend(&mut chart, SeriesLabelPosition::MiddleRight)
}

fn before_and_after<B: DrawingBackend<ErrorType: 'static>>(
    area: &DrawingArea<B, Shift>,
    title: &str,
    run: &SwarmResult,
) -> Result<()> {
    let mut chart = plot::builder(area, title, 70).build_cartesian_2d(shares(), shares())?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc("a node's missing packets before repair").y_desc("missing after");
    mesh.x_label_formatter(&share_label).y_label_formatter(&share_label);
    mesh.max_light_lines(0).label_style((FONT, 14)).draw()?;
    chart.draw_series(LineSeries::new([(NONE, NONE), (1.0, 1.0)], BLACK.mix(0.5)))?;
    let points =
        run.each.iter().map(|node| (node.missing_before.max(NONE), node.missing_after.max(NONE)));
    chart.draw_series(points.map(|point| Circle::new(point, 3, COLOURS[0].mix(0.6).filled())))?;
    Ok(())
}

fn bandwidth<B: DrawingBackend<ErrorType: 'static>>(
    area: &DrawingArea<B, Shift>,
    run: &SwarmResult,
) -> Result<()> {
    let title = format!("Fig. 9: pull timeout {} ms", run.setup.pull_timeout_ms);
    let rates = (0.5..500.0).log_scale().with_key_points(vec![1.0, 10.0, 100.0]);
    let mut chart = plot::builder(area, &title, 70).build_cartesian_2d(shares(), rates)?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc("a node's missing packets before repair").y_desc("KB/s");
    mesh.x_label_formatter(&share_label).y_label_formatter(&|y| format!("{y:.0}"));
    mesh.max_light_lines(0).label_style((FONT, 14)).draw()?;
    for (side, label) in ["upload", "download"].into_iter().enumerate() {
        let style = COLOURS[side].mix(0.6).filled();
        let points = run.each.iter().map(|node| {
            let rate = [node.upload_bytes_per_second, node.download_bytes_per_second][side];
            Circle::new((node.missing_before.max(NONE), (rate / 1e3).clamp(0.5, 500.0)), 3, style)
        });
        chart
            .draw_series(points)?
            .label(label)
            .legend(move |(x, y)| Circle::new((x + 9, y), 4, style));
    }
    let paper = LineSeries::new([NONE, 1.0].map(|x| (x, PAPER_UPLOAD / 1e3)), BLACK);
    chart.draw_series(paper)?.label("the paper's upload").legend(plot::line_key(BLACK.into()));
    plot::legend(&mut chart, SeriesLabelPosition::UpperLeft)
}

impl Picture for SwarmFigures {
    const SIZE: (u32, u32) = (1760, 1440);

    fn draw<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()> {
        let areas = area.split_evenly((4, 4));
        let by_pull_timeout = self.figure_7.chunks(VIEWER_TIMEOUTS.len() * LOSSES.len());
        for (column, runs) in by_pull_timeout.enumerate() {
            fixed_loss(&areas[column], runs)?;
            let run = &self.figure_8[column];
            let title =
                format!("Fig. 8: viewer timeout {} s", run.setup.viewer_timeout_ms as f64 / 1e3);
            before_and_after(&areas[4 + column], &title, run)?;
            bandwidth(&areas[8 + column], &self.figure_9[column])?;
            let run = &self.figure_10[column];
            let title = format!("Fig. 10: {}% of messages lost", 100.0 * run.setup.message_loss);
            before_and_after(&areas[12 + column], &title, run)?;
        }
        Ok(())
    }
}
