//! Section 9.1 of Chou, Mohr, Wang and Mehrotra, worked out by the decoder's own optimiser.
//!
//! Each source layer has one packet for each group of frames (GOF), and needs the layers before
//! it. With `R` of them the distortion is `2^(−2R)`. A block is K GOFs, and has W epochs.

use anyhow::Result;
use plotters::{coord::Shift, prelude::*};
use serde_json::json;

use super::{
    PlotArgs, StudyArgs,
    layered_check::{self, AllocationCheck},
};
use crate::{
    layers::{
        LayerSizes,
        allocation::{self, Allocation, SourceLayer},
        policy::{Policy, Trellis},
    },
    os::files::print,
    stats::titled_table,
    tools::lab::plot::{COLOURS, FONT, Picture, builder, legend, line_key},
};

pub const LOSS: f64 = 0.2;
const MAX_RATE: usize = 8;

/// W and K, for one delay of eight GOFs.
const SYSTEMS: [(usize, usize); 4] = [(1, 8), (2, 4), (4, 2), (8, 1)];

/// Points on a curve for each packet of rate.
const STEPS: usize = 4;

pub struct LayeredSystem {
    pub epochs: usize,
    pub k: usize,
    pub sizes: LayerSizes,
    pub policies: Vec<Policy>,
}

/// What source layer `index` takes off the distortion.
pub fn worth(index: usize) -> f64 {
    0.75 * 0.25f64.powi(index as i32)
}

pub fn decibels(distortion: f64) -> f64 {
    -10.0 * distortion.log10()
}

impl LayeredSystem {
    /// Each epoch has one and a half times the block in parity, a packet to a layer. With one
    /// epoch, that is the paper's greatest redundancy of 2.5.
    fn new((epochs, k): (usize, usize)) -> Self {
        let sizes = LayerSizes(vec![vec![1; (3 * k).div_ceil(2)]; epochs]);
        Self { epochs, k, policies: Trellis::new(k, &sizes, LOSS, 1.0).frontier(12), sizes }
    }

    pub fn name(&self) -> String {
        format!("({},{})", self.epochs, self.k)
    }

    /// What a decoder would take within a rate.
    pub fn allocate(&self, rate: f64) -> Allocation {
        let order: Vec<usize> = (0..=MAX_RATE).collect();
        let source = |&index: &usize| SourceLayer {
            worth: worth(index),
            rate: 1.0,
            ancestors: &order[..index],
            policies: &self.policies,
        };
        let taken =
            allocation::within(&order.iter().map(source).collect::<Vec<SourceLayer>>(), rate);
        // The layers beyond these are never taken.
        Allocation { distortion: taken.distortion + 0.25f64.powi(order.len() as i32), ..taken }
    }
}

/// The distortion with no protection: only whole layers are sent, and only those before the first
/// lost one are of use.
fn unprotected(rate: f64) -> f64 {
    1.0 - (0..rate as usize)
        .map(|index| worth(index) * (1.0 - LOSS).powi(index as i32 + 1))
        .sum::<f64>()
}

/// A curve's name, and its signal-to-noise ratio at each of [`rates`].
type Curve = (String, Vec<f64>);

fn rates() -> impl Iterator<Item = f64> {
    (0..=MAX_RATE * STEPS).map(|step| step as f64 / STEPS as f64)
}

pub fn run(PlotArgs { common: StudyArgs { json, packets }, plot }: &PlotArgs) -> Result<()> {
    let systems = SYSTEMS.map(LayeredSystem::new);
    let curve = |name: &str, distortion: &dyn Fn(f64) -> f64| {
        (name.to_owned(), rates().map(|rate| decibels(distortion(rate)) + 0.0).collect())
    };
    let mut curves: Vec<Curve> = vec![curve("no protection", &unprotected)];
    curves.extend(super::each(&systems, |system| {
        Ok(curve(&system.name(), &|rate| system.allocate(rate).distortion))
    })?);
    curves.push(curve("capacity", &|rate| 0.25f64.powf((1.0 - LOSS) * rate)));
    let gain = |better: &Curve, worse: &Curve| {
        better.1.iter().zip(&worse.1).map(|(a, b)| a - b).fold(0.0, f64::max)
    };
    let fec = gain(&curves[1], &curves[0]);
    let bound = gain(&curves[5], &curves[1]);
    let arq = curves[2..5].iter().map(|curve| gain(curve, &curves[1])).fold(0.0, f64::max);
    let jobs: Vec<(&LayeredSystem, f64)> =
        systems.iter().flat_map(|system| [(system, 2.0), (system, 4.0)]).collect();
    let checks = super::each(&jobs, |&(system, rate)| layered_check::run(system, rate, *packets))?;

    print(&if *json {
        let snr = |step: usize| {
            let pairs = curves.iter().map(|(name, values)| (name.clone(), json!(values[step])));
            serde_json::Map::from_iter(pairs)
        };
        let rows: Vec<_> = rates()
            .enumerate()
            .map(|(step, rate)| json!({ "packets_per_gof": rate, "snr_db": snr(step) }))
            .collect();
        let study = json!({ "loss": LOSS, "max_fec_gain_db": fec, "max_pseudo_arq_gain_db": arq, "capacity_gain_db": bound, "rows": rows, "checks": checks });
        format!("{study:#}\n")
    } else {
        let row = |rate: usize| {
            let cells = curves.iter().map(move |curve| format!("{:.1}", curve.1[rate * STEPS]));
            [rate.to_string()].into_iter().chain(cells)
        };
        let names: Vec<&str> = curves.iter().map(|curve| &*curve.0).collect();
        format!(
            "Signal-to-noise ratio in dB at 20% loss, for (W,K): W epochs and blocks of K.\n\n{}\n\
             FEC gains up to {fec:.1} dB (the paper: 18).\n\
             Pseudo-ARQ gains up to {arq:.1} dB more (the paper: 13; capacity allows {bound:.1}).\n\n\
             Some allocations, through the real stages:\n\n{}",
            titled_table(&format!("packets/GOF|{}", names.join("|")), (1..=MAX_RATE).map(row)),
            layered_check::text(&checks)
        )
    })?;
    plot.as_ref().map_or(Ok(()), |path| LayeredChart(&curves, &checks).save(path))
}

struct LayeredChart<'a>(&'a [Curve], &'a [AllocationCheck]);

impl Picture for LayeredChart<'_> {
    const SIZE: (u32, u32) = (800, 520);

    fn draw<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()> {
        let mut builder = builder(area, "Layered FEC and pseudo-ARQ, at 20% loss", 54);
        let mut chart = builder.build_cartesian_2d(0.0..MAX_RATE as f64, 0.0..40.0)?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .label_style((FONT, 15))
            .x_desc("packets for each group of frames")
            .y_desc("signal-to-noise ratio, dB");
        mesh.x_label_formatter(&|x| format!("{x}"))
            .y_label_formatter(&|y| format!("{y}"))
            .draw()?;
        let colours = [RGBColor(130, 130, 130)].into_iter().chain(COLOURS).chain([BLACK]);
        for ((name, values), colour) in
            self.0.iter().zip(colours).collect::<Vec<_>>().into_iter().rev()
        {
            let style = colour.stroke_width(if colour == BLACK { 1 } else { 2 });
            let label = name.replacen('(', "(W,K) = (", 1);
            let line = LineSeries::new(rates().zip(values.iter().copied()), style);
            chart.draw_series(line)?.label(label).legend(line_key(style));
            let own = self.1.iter().filter(|check| check.system == *name);
            let points = own.map(|check| (check.measured_packets_per_gof, check.measured_snr_db));
            chart.draw_series(points.map(|point| Circle::new(point, 4, colour.filled())))?;
        }
        chart
            .draw_series(None::<Circle<(f64, f64), i32>>)?
            .label("measured, through the real stages")
            .legend(|(x, y)| Circle::new((x + 9, y), 4, BLACK.filled()));
        legend(&mut chart, SeriesLabelPosition::UpperLeft)
    }
}
