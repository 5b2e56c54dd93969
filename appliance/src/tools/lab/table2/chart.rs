//! Table 2 as a picture.

use anyhow::Result;
use plotters::{coord::Shift, prelude::*};

use super::{LOSS, Table2Row};
use crate::{
    stats::theory,
    tools::lab::plot::{COLOURS, FONT, Picture, builder, legend, line_key},
};

/// The lowest percentage drawn. Zeros have no place on a logarithmic axis.
const FLOOR: f64 = 1e-3;

pub struct Table2Chart<'a>(pub &'a [Table2Row]);

impl Picture for Table2Chart<'_> {
    const SIZE: (u32, u32) = (1100, 460);

    fn draw<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()> {
        let (left, right) = area.split_horizontally(Self::SIZE.0 / 2);
        self.panel(&left, true)?;
        self.panel(&right, false)
    }
}

impl Table2Chart<'_> {
    fn panel<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
        blocks: bool,
    ) -> Result<()> {
        let what = if blocks { "Blocks that fail" } else { "Packets that stay lost" };
        let mut chart = builder(area, &format!("{what}, at 10% loss"), 64)
            .build_cartesian_2d(0.0..65.0, (FLOOR..100.0).log_scale())?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .label_style((FONT, 15))
            .x_desc("parity, as a share of the media")
            .x_label_formatter(&|x| format!("{x}%"))
            .y_label_formatter(&|y| format!("{}%", (y * 1e3).round() / 1e3))
            .draw()?;
        let overhead = |k: usize, n: usize| 100.0 * (n - k) as f64 / k as f64;
        let mut lengths: Vec<usize> = self.0.iter().map(|row| row.k).collect();
        lengths.dedup();
        for (k, colour) in lengths.into_iter().zip(COLOURS) {
            let predict = if blocks { theory::block_failure } else { theory::residual_loss };
            let curve = (k + 1..=255.min(k * 13 / 8))
                .map(|n| (overhead(k, n), 100.0 * predict(k, n, LOSS)));
            let style = colour.stroke_width(2);
            let line = LineSeries::new(curve.filter(|point| point.1 >= FLOOR), style);
            chart.draw_series(line)?.label(format!("theory, K = {k}")).legend(line_key(style));
            for row in self.0.iter().filter(|row| row.k == k) {
                let x = overhead(k, row.n);
                let (y, [low, high]) = match blocks {
                    true => (row.block_failure_percent, row.block_failure_interval_percent),
                    false => (row.residual_loss_percent, row.residual_loss_interval_percent),
                };
                if y >= FLOOR {
                    chart
                        .plotting_area()
                        .draw(&PathElement::new([(x, low.max(FLOOR)), (x, high)], colour))?;
                    chart.plotting_area().draw(&Circle::new((x, y), 4, colour.filled()))?;
                }
            }
        }
        chart
            .draw_series(None::<Circle<(f64, f64), i32>>)?
            .label("measured, with 95% interval")
            .legend(|(x, y)| Circle::new((x + 9, y), 4, BLACK.filled()));
        if blocks {
            let printed = self.0.iter().filter(|row| row.paper_percent > 0.0);
            let point = |row: &Table2Row| (overhead(row.k, row.n), row.paper_percent);
            chart
                .draw_series(printed.map(|row| Cross::new(point(row), 6, BLACK)))?
                .label("the paper")
                .legend(|(x, y)| Cross::new((x + 9, y), 6, BLACK));
        }
        legend(&mut chart, SeriesLabelPosition::UpperRight)
    }
}
