//! What the project's pictures share: a font that needs no system library, and a file format
//! chosen by name.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use plotters::{coord::Shift, prelude::*, style::register_font};

pub const FONT: &str = "sans-serif";

/// Colours that stay apart for colour-blind readers (Okabe and Ito).
pub const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];

pub trait Picture {
    const SIZE: (u32, u32);

    fn draw<B: DrawingBackend<ErrorType: 'static>>(
        &self,
        area: &DrawingArea<B, Shift>,
    ) -> Result<()>;

    /// Writes a PNG or an SVG file.
    fn save(&self, path: &Path) -> Result<()> {
        register_font(FONT, FontStyle::Normal, dejavu::sans::regular())
            .map_err(|_| anyhow!("the font is damaged"))?;
        let drawn = match is_svg(path)? {
            true => paint(self, SVGBackend::new(path, Self::SIZE)),
            false => paint(self, BitMapBackend::new(path, Self::SIZE)),
        };
        drawn.map_err(|error| anyhow!("cannot write {}: {error}", path.display()))
    }
}

/// Starts a chart with a title, and with this much room for the labels of its y axis.
pub fn builder<'a, B: DrawingBackend>(
    area: &'a DrawingArea<B, Shift>,
    title: &str,
    y_labels: u32,
) -> ChartBuilder<'a, 'static, B> {
    let mut builder = ChartBuilder::on(area);
    builder.caption(title, (FONT, 22)).margin(14).x_label_area_size(44).y_label_area_size(y_labels);
    builder
}

/// What stands for a line in a legend.
pub fn line_key(style: ShapeStyle) -> impl Fn((i32, i32)) -> PathElement<(i32, i32)> {
    move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style)
}

/// Draws the labels of a chart's series, in a box.
pub fn legend<'a, B: DrawingBackend<ErrorType: 'static> + 'a, C: CoordTranslate>(
    chart: &mut ChartContext<'a, B, C>,
    position: SeriesLabelPosition,
) -> Result<()> {
    let mut labels = chart.configure_series_labels();
    labels.position(position).label_font((FONT, 14));
    Ok(labels.background_style(WHITE.mix(0.9)).border_style(BLACK.mix(0.3)).draw()?)
}

fn paint<B: DrawingBackend<ErrorType: 'static>>(
    picture: &(impl Picture + ?Sized),
    backend: B,
) -> Result<()> {
    let area = backend.into_drawing_area();
    area.fill(&WHITE)?;
    picture.draw(&area)?;
    Ok(area.present()?)
}

fn is_svg(path: &Path) -> Result<bool> {
    match path.extension().map(|extension| extension.to_ascii_lowercase()) {
        Some(extension) if extension == "svg" || extension == "png" => Ok(extension == "svg"),
        _ => bail!("end the name with .png or .svg"),
    }
}

/// Checks a flag's value before the work that the picture shows is done.
pub fn parse_path(text: &str) -> Result<std::path::PathBuf> {
    let path = Path::new(text);
    is_svg(path)?;
    match path.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
        Some(folder) => bail!("there is no folder {}", folder.display()),
        None => Ok(path.into()),
    }
}
