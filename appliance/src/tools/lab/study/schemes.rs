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
    stats::{Mode, titled_table},
    tools::lab::plot::{COLOURS, FONT, Picture, builder, legend, line_key},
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
        let mut impairment = Impairment { seed: 1, ..Impairment::default() };
        match path {
            "uniform" => impairment.loss = LOSS,
            _ => impairment.gilbert_elliott = GilbertElliott::bursts(LOSS, BURST),
        }
        let leg = Leg::new(impairment, stage(Mode::Decode, settings)?);
        let mut trial = Trial::new(&stage(Mode::Encode, settings)?, vec![leg]);
        trial.send(1000);
        let measured = trial.measure(*packets)?[0];
        Ok(SchemeRow { series: SERIES[*series], code: code.clone(), path, measured })
    })?;
    let line = |pair: &[SchemeRow]| {
        let SchemeRow { series, code, measured, .. } = &pair[0];
        let overhead = format!("{:.1}%", 100.0 * measured.overhead);
        let [uniform, bursts] = [0, 1].map(|path| pair[path].measured.lost.to_string());
        [series.to_string(), code.clone(), overhead, uniform, bursts]
    };
    let titles = "scheme|code|parity|lost: uniform|lost: bursts";
    print(&match json {
        true => format!(
            "{:#}\n",
            json!({ "loss": LOSS, "mean_burst_packets": BURST, "packets": packets, "rows": rows })
        ),
        false => format!(
            "{packets} packets at 1,000 a second, 3% loss, --latency {LATENCY:?}. Bursts are {BURST} packets long on average.\n\n{}",
            titled_table(titles, rows.chunks(2).map(line))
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
            let mut builder = builder(panel, title, 70);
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
                chart.draw_series(line)?.label(series).legend(line_key(colour.stroke_width(2)));
                chart.draw_series(rows().map(|row| {
                    let style = if row.measured.lost > 0 { colour.filled() } else { colour.into() };
                    Circle::new(point(row), 4, style)
                }))?;
                let label = |row: &SchemeRow| {
                    let offset = if series == SERIES[1] { (-40, 9) } else { (6, -16) };
                    let font = (FONT, 13).into_font().color(&colour);
                    EmptyElement::at(point(row)) + Text::new(row.code.clone(), offset, font)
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
