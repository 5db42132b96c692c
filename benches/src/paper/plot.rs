//! Line plots, as SVG.

use crate::lab::Lab;
use crate::progress;
use crate::report::grouped;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;
use std::error::Error;

const FONT: &str = "sans-serif";

/// A construction has the same colour in every plot. These are Okabe and Ito's, for the colour-blind.
pub const NAIVE: RGBColor = RGBColor(213, 94, 0);
pub const NORMAL: RGBColor = RGBColor(0, 114, 178);
pub const JOURNAL: RGBColor = RGBColor(0, 158, 115);
pub const BASELINE: RGBColor = RGBColor(90, 90, 90);

pub struct Series {
    pub name: &'static str,
    pub colour: RGBColor,
    pub values: Vec<f64>,
}

pub struct Plot<'p> {
    pub file: &'p str,
    pub title: &'p str,
    pub x_label: &'p str,
    pub y_label: &'p str,
    pub logarithmic: bool,
    pub xs: &'p [u32],
    pub series: Vec<Series>,
}

impl Plot<'_> {
    /// Draws the plot, and saves it if the lab has a place for plots.
    pub fn publish(&self, lab: &Lab) {
        let values = || self.series.iter().flat_map(|s| s.values.iter().copied());
        let (least, most) = (
            values().fold(f64::MAX, f64::min),
            values().fold(0.0, f64::max),
        );
        let svg = if self.logarithmic {
            self.draw((least / 2.0..most * 2.0).log_scale())
        } else {
            self.draw(0.0..most * 1.05)
        };
        let svg = svg.expect("drawing into a string succeeds");
        if let Some(directory) = &lab.plots {
            let path = directory.join(self.file);
            let saved =
                std::fs::create_dir_all(directory).and_then(|()| std::fs::write(&path, svg));
            saved.unwrap_or_else(|error| panic!("cannot write {}: {error}", path.display()));
            progress::step(&format!("wrote {}", self.file));
        }
    }

    fn draw<Y>(&self, y_range: Y) -> Result<String, Box<dyn Error>>
    where
        Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    {
        let mut svg = String::new();
        let canvas = SVGBackend::with_string(&mut svg, (820, 380)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let (left, legend) = canvas.split_horizontally(600);
        let last = f64::from(self.xs[self.xs.len() - 1]);
        let mut chart = ChartBuilder::on(&left)
            .caption(self.title, (FONT, 20))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(84)
            .build_cartesian_2d(0.0..last * 1.04, y_range)?;
        chart
            .configure_mesh()
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .x_labels(6)
            .y_labels(8)
            .x_label_formatter(&tick)
            .y_label_formatter(&tick)
            .label_style((FONT, 15))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;

        for (line, series) in (0..).zip(&self.series) {
            let xs = self.xs.iter().map(|&x| f64::from(x));
            let points = xs.zip(series.values.iter().copied());
            let style = series.colour.filled().stroke_width(2);
            chart.draw_series(LineSeries::new(points, style).point_size(3))?;
            let y = 56 + 26 * line;
            legend.draw(&PathElement::new([(0, y), (22, y)], style))?;
            legend.draw(&Text::new(series.name, (30, y - 6), (FONT, 15)))?;
        }
        canvas.present()?;
        drop(chart);
        drop((left, legend, canvas));
        Ok(svg)
    }
}

fn tick(value: &f64) -> String {
    if *value >= 1000.0 {
        grouped(*value)
    } else {
        ((value * 1e6).round() / 1e6).to_string()
    }
}
