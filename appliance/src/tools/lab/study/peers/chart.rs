//! Figures 6 to 9, as one picture.

use anyhow::Result;
use plotters::{coord::Shift, prelude::*};

use super::{
    audience::PeerScenario,
    plan::{PEER_MODES, PeerResults, PeerSeries, asking_name, mode_name},
};
use crate::tools::lab::plot::{COLOURS, FONT, Picture, builder, legend, line_key};

pub struct PeerChart<'a>(pub &'a PeerResults);

/// One chart of the picture. Its x axis is logarithmic.
struct PeerPanel<'a> {
    title: String,
    x_name: &'a str,
    y_name: &'a str,
    lines: Vec<(String, Vec<(f64, f64)>)>,
    /// The top of the y axis is at least this, so that two panels can share a scale.
    y_top: f64,
    legend: SeriesLabelPosition,
}

impl PeerPanel<'_> {
    fn draw<B: DrawingBackend<ErrorType: 'static>>(
        self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()> {
        let ticks: Vec<f64> = self.lines[0].1.iter().map(|point| point.0).collect();
        let points = self.lines.iter().flat_map(|line| &line.1);
        let top = points.map(|point| point.1).fold(self.y_top, f64::max).max(1e-3) * 1.08;
        let x_axis =
            (ticks[0] / 1.15..ticks[ticks.len() - 1] * 1.15).log_scale().with_key_points(ticks);
        let mut chart = builder(area, &self.title, 58).build_cartesian_2d(x_axis, 0.0..top)?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .y_labels(7)
            .label_style((FONT, 15))
            .x_desc(self.x_name)
            .y_desc(self.y_name);
        let short = |value: &f64| format!("{}", (value * 1e3).round() / 1e3);
        mesh.x_label_formatter(&short).y_label_formatter(&short).draw()?;
        for ((name, points), colour) in self.lines.into_iter().zip(COLOURS) {
            let style = colour.stroke_width(2);
            chart
                .draw_series(LineSeries::new(points.clone(), style))?
                .label(name)
                .legend(line_key(style));
            chart.draw_series(
                points.into_iter().map(|point| Circle::new(point, 3, colour.filled())),
            )?;
        }
        legend(&mut chart, self.legend)
    }
}

fn lines<'a>(
    figure: impl Iterator<Item = &'a PeerSeries>,
    name: impl Fn(&PeerScenario) -> String,
    point: impl Fn(&PeerScenario) -> Option<(f64, f64)>,
) -> Vec<(String, Vec<(f64, f64)>)> {
    figure.map(|series| (name(&series[0]), series.iter().filter_map(&point).collect())).collect()
}

impl Picture for PeerChart<'_> {
    const SIZE: (u32, u32) = (1100, 1400);

    fn draw<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()> {
        let results = self.0;
        let mut panels = Vec::new();
        let by_audience =
            |title: &str, y_name, value: &dyn Fn(&PeerScenario) -> Option<f64>| PeerPanel {
                title: title.into(),
                x_name: "viewers",
                y_name,
                lines: lines(
                    results.audience.iter(),
                    |own| mode_name(own.mode).into(),
                    |own| Some((own.viewers as f64, value(own)?)),
                ),
                y_top: 0.0,
                legend: SeriesLabelPosition::UpperLeft,
            };
        panels.push(by_audience("Figure 6: what the server sends", "Mbit/s", &|own| {
            Some(results.rate(results.of(own).server_bytes()) / 1e6)
        }));
        panels.push(by_audience("Packets left lost in those runs", "in 10,000", &|own| {
            Some(1e4 * results.of(own).residual_loss()?)
        }));
        type Abscissa = fn(&PeerScenario) -> f64;
        let figures: [(_, _, _, Abscissa); 3] = [
            (7, &results.uplink, "uplink for repairs, m_PU", |own| own.uplink),
            (8, &results.downlink, "downlink for repairs, m_PD", |own| own.downlink),
            (9, &results.server_rate, "server's rate, Mbit/s", |own| {
                own.server_rate.unwrap_or(0.0) / 1e6
            }),
        ];
        for (number, figure, x_name, x_of) in figures {
            let point =
                |own: &PeerScenario| Some((x_of(own), 100.0 * results.of(own).failure_rate()?));
            let y_top =
                figure.iter().flatten().filter_map(point).map(|own| own.1).fold(0.0, f64::max);
            panels.extend(PEER_MODES.map(|mode| PeerPanel {
                title: format!("Figure {number}: {}", mode_name(mode)),
                x_name,
                y_name: "bursts that fail, %",
                lines: lines(
                    figure.iter().filter(|series| series[0].mode == mode),
                    asking_name,
                    point,
                ),
                y_top,
                legend: SeriesLabelPosition::UpperRight,
            }));
        }
        let panels = panels.into_iter().zip(area.split_evenly((4, 2)));
        panels
            .filter(|(panel, _)| !panel.lines[0].1.is_empty())
            .try_for_each(|(panel, area)| panel.draw(&area))
    }
}
