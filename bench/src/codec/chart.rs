//! The codec's speeds as a picture.

use anyhow::Result;
use fecwire::tools::lab::plot::{COLOURS, FONT, Picture, builder, legend, line_key};
use plotters::{coord::Shift, prelude::*};

use super::{CodecRow, SHAPES};

pub struct CodecChart<'a>(pub &'a [CodecRow]);

impl Picture for CodecChart<'_> {
    const SIZE: (u32, u32) = (1100, 460);

    fn draw<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()> {
        let titles = ["Encode", "Decode, a tenth of the media lost"];
        for ((panel, title), rows) in
            area.split_evenly((1, 2)).iter().zip(titles).zip(self.0.chunks(SHAPES.len()))
        {
            let mut chart = builder(panel, title, 64)
                .margin_right(40)
                .build_cartesian_2d(0..SHAPES.len() - 1, (0.01..2000.0_f64).log_scale())?;
            chart
                .configure_mesh()
                // With no light lines at all, plotters loops for ever on an axis of integers.
                .max_light_lines(1)
                .light_line_style(TRANSPARENT)
                .label_style((FONT, 15))
                .x_desc("(K, N)")
                .y_desc("Gbit/s of media, one core")
                .x_label_formatter(&|&index| format!("{:?}", SHAPES[index]))
                .y_label_formatter(&|y| format!("{}", (y * 100.0).round() / 100.0))
                .draw()?;
            let speeds = |row: &CodecRow| {
                let common = [
                    row.gbps,
                    row.isal_gbps,
                    row.reed_solomon_simd_gbps,
                    row.reed_solomon_erasure_gbps,
                ];
                common.into_iter().chain(row.isal_multiply_gbps)
            };
            let names = [
                "fecwire",
                "ISA-L",
                "reed-solomon-simd",
                "reed-solomon-erasure",
                "ISA-L, multiply step alone",
            ];
            let colours = COLOURS.into_iter().chain([RGBColor(130, 130, 130)]);
            for (index, (name, colour)) in
                names.into_iter().zip(colours).take(speeds(&rows[0]).count()).enumerate()
            {
                let points = rows.iter().filter_map(|row| speeds(row).nth(index)).enumerate();
                let line = LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3);
                chart.draw_series(line)?.label(name).legend(line_key(colour.stroke_width(2)));
            }
            legend(&mut chart, SeriesLabelPosition::LowerLeft)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {

    #[test]
    fn it_draws_every_shape() {
        let file = tempfile::Builder::new().suffix(".svg").tempfile().unwrap();
        crate::codec::run(Default::default(), Some(file.path()), 0.002).unwrap();
        assert!(std::fs::read_to_string(file).unwrap().contains("(208, 255)"));
    }
}
