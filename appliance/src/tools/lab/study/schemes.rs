//! ST 2022-1 against Reed-Solomon, with one `--latency` for both.
//!
//! A matrix of 100 packets has its last column parity 200 packets after its first media. A block's
//! parity takes half as long as its media, so that same delay is enough for 132 packets.

use std::time::Duration;

use anyhow::Result;
use fecwire_codec::Scheme;
use plotters::{coord::Shift, prelude::*};
use serde::Serialize;
use serde_json::json;

use super::{Measured, PlotArgs, StudyArgs, Trial, stage};
use crate::{
    config::Settings,
    driver::sim::Leg,
    flow::{GilbertElliott, Impairment},
    os::files::print,
    stats::{Mode, table},
    tools::lab::plot::{COLOURS, FONT, Picture, legend},
};

const LOSS: f64 = 0.03;
const BURST: f64 = 4.0;
const K: usize = 132;
const LATENCY: Duration = Duration::from_millis(210);

const SERIES: [&str; 3] = ["fecwire", "ST 2022-1, columns", "ST 2022-1, columns and rows"];
const PATHS: [&str; 2] = ["uniform", "bursts"];

#[derive(Serialize)]
struct SchemeRow {
    series: &'static str,
    code: String,
    path: &'static str,
    #[serde(flatten)]
    measured: Measured,
}

/// Each code's series, its name, and its settings.
fn codes() -> Vec<(usize, String, Settings)> {
    let base = || Settings { latency: LATENCY, ..Settings::default() };
    let block = |n| (0, format!("({K},{n})"), Settings { k: K, n, ..base() });
    let matrix = |(series, columns, rows)| {
        let scheme = Scheme::St2022_1;
        let settings = Settings { scheme, columns, rows, column_only: series == 1, ..base() };
        (series, format!("{columns}×{rows}"), settings)
    };
    let blocks = [4, 7, 10, 13, 17, 22, 27, 33, 40].map(|parity| block(K + parity));
    let matrices = [(1, 5, 20), (1, 10, 10), (1, 20, 5), (2, 10, 10), (2, 20, 5)].map(matrix);
    blocks.into_iter().chain(matrices).collect()
}

pub fn run(PlotArgs { common: StudyArgs { json, packets }, plot }: &PlotArgs) -> Result<()> {
    let codes = codes();
    let jobs: Vec<_> = codes.iter().flat_map(|code| PATHS.map(|path| (code, path))).collect();
    let rows = super::each(&jobs, |&((series, code, settings), path)| {
        let impairment = match path {
            "uniform" => Impairment { loss: LOSS, seed: 1, ..Impairment::default() },
            _ => Impairment {
                gilbert_elliott: GilbertElliott::bursts(LOSS, BURST),
                seed: 1,
                ..Impairment::default()
            },
        };
        let leg = Leg::new(impairment, stage(Mode::Decode, settings)?);
        let mut trial = Trial::new(&stage(Mode::Encode, settings)?, vec![leg]);
        trial.send(1000);
        Ok(SchemeRow {
            series: SERIES[*series],
            code: code.clone(),
            path,
            measured: trial.measure(*packets)?[0],
        })
    })?;
    let line = |pair: &[SchemeRow]| {
        let start = [
            pair[0].series.into(),
            pair[0].code.clone(),
            format!("{:.1}%", 100.0 * pair[0].measured.overhead),
        ];
        start.into_iter().chain(pair.iter().map(|row| row.measured.lost.to_string())).collect()
    };
    let titles =
        ["scheme", "code", "parity", "lost: uniform", "lost: bursts"].map(String::from).to_vec();
    print(&match json {
        true => format!(
            "{:#}\n",
            json!({ "loss": LOSS, "mean_burst_packets": BURST, "packets": packets, "rows": rows })
        ),
        false => format!(
            "{packets} packets at 1,000 a second, 3% loss, --latency {LATENCY:?}. Bursts are {BURST} packets long on average.\n\n{}",
            table(
                &[titles].into_iter().chain(rows.chunks(2).map(line)).collect::<Vec<Vec<String>>>()
            )
        ),
    })?;
    plot.as_ref().map_or(Ok(()), |path| SchemeChart(&rows, 0.5 / f64::from(*packets)).save(path))
}

/// The rows, and the share at which to draw those that lost nothing.
struct SchemeChart<'a>(&'a [SchemeRow], f64);

impl Picture for SchemeChart<'_> {
    const SIZE: (u32, u32) = (1100, 480);

    fn draw<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()> {
        let titles = ["3% loss of single packets", "3% loss in bursts of 4 on average"];
        for ((panel, path), title) in area.split_evenly((1, 2)).iter().zip(PATHS).zip(titles) {
            let mut builder = ChartBuilder::on(panel);
            builder
                .caption(title, (FONT, 22))
                .margin(14)
                .x_label_area_size(44)
                .y_label_area_size(70);
            let mut chart =
                builder.build_cartesian_2d(0.0..33.0, (self.1 / 2.0..0.05).log_scale())?;
            let mut mesh = chart.configure_mesh();
            mesh.max_light_lines(0)
                .label_style((FONT, 15))
                .x_desc("parity, as a share of the media")
                .y_desc("media that stays lost");
            mesh.x_label_formatter(&|x| format!("{x}%"))
                .y_label_formatter(&|y| format!("{y:.0e}"))
                .draw()?;
            for (series, colour) in SERIES.into_iter().zip(COLOURS) {
                let rows = || self.0.iter().filter(|row| (row.series, row.path) == (series, path));
                let point = |row: &SchemeRow| {
                    (100.0 * row.measured.overhead, row.measured.residual_loss.max(self.1))
                };
                let line = LineSeries::new(rows().map(point), colour.stroke_width(2));
                chart.draw_series(line)?.label(series).legend(move |(x, y)| {
                    PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2))
                });
                chart.draw_series(rows().map(|row| {
                    Circle::new(
                        point(row),
                        4,
                        if row.measured.lost > 0 { colour.filled() } else { colour.into() },
                    )
                }))?;
                let label = |row: &SchemeRow| {
                    EmptyElement::at(point(row))
                        + Text::new(
                            row.code.clone(),
                            if series == SERIES[1] { (-40, 9) } else { (6, -16) },
                            (FONT, 13).into_font().color(&colour),
                        )
                };
                chart.draw_series(rows().filter(|_| series != SERIES[0]).map(label))?;
            }
            chart
                .draw_series(None::<Circle<(f64, f64), i32>>)?
                .label("none lost")
                .legend(|(x, y)| Circle::new((x + 9, y), 4, BLACK));
            if path == PATHS[1] {
                legend(&mut chart, SeriesLabelPosition::LowerLeft)?;
            }
        }
        Ok(())
    }
}
