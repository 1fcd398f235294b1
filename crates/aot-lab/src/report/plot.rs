//! Plots as SVG, with every interval drawn.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::stats::Estimate;
use crate::units::show_number;

const WIDTH: u32 = 860;
const FONT: (&str, u32) = ("sans-serif", 16);
/// Okabe and Ito's colours, which stay apart for the colour-blind.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(240, 228, 66),
];
const GRID: RGBColor = RGBColor(228, 228, 228);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

pub struct Plot {
    /// The file's name without its ending.
    pub name: &'static str,
    title: &'static str,
    /// What the estimates measure.
    measure: &'static str,
    body: Body,
}

enum Body {
    Bars(Vec<(String, Estimate)>),
    Lines { across: &'static str, is_logarithmic: bool, series: Vec<Series> },
}

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, Estimate)>,
}

impl Plot {
    pub fn bars(
        name: &'static str,
        title: &'static str,
        measure: &'static str,
        bars: impl IntoIterator<Item = (String, Estimate)>,
    ) -> Self {
        Self { name, title, measure, body: Body::Bars(bars.into_iter().collect()) }
    }

    pub fn lines(
        name: &'static str,
        title: &'static str,
        [across, measure]: [&'static str; 2],
        series: impl IntoIterator<Item = Series>,
    ) -> Self {
        let series = series.into_iter().collect();
        Self { name, title, measure, body: Body::Lines { across, is_logarithmic: false, series } }
    }

    /// Gives lines a logarithmic horizontal axis.
    pub fn logarithmic(mut self) -> Self {
        if let Body::Lines { is_logarithmic, .. } = &mut self.body {
            *is_logarithmic = true;
        }
        self
    }

    pub fn to_svg(&self) -> anyhow::Result<String> {
        let mut svg = String::new();
        let height = if let Body::Bars(bars) = &self.body { 110 + 32 * bars.len() as u32 } else { 400 };
        let area = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        area.fill(&WHITE)?;
        let below = area.margin(8, 4, 8, 16).titled(self.title, (FONT.0, 20))?;
        match &self.body {
            Body::Bars(bars) => self.draw_bars(&below, bars)?,
            Body::Lines { across, is_logarithmic, series } => {
                self.draw_lines(&below, across, *is_logarithmic, series)?
            }
        }
        area.present()?;
        drop((below, area));
        Ok(svg)
    }

    fn draw_bars(&self, area: &Area<'_>, bars: &[(String, Estimate)]) -> Drawn {
        let range = span(bars.iter().flat_map(|(_, bar)| [0.0, bar.low, bar.high]));
        let labels = 16 + 7 * bars.iter().map(|(label, _)| label.chars().count()).max().unwrap_or(0) as u32;
        let mut chart = ChartBuilder::on(area)
            .margin_top(8)
            .x_label_area_size(46)
            .y_label_area_size(labels)
            .build_cartesian_2d(range.clone(), 0.0..bars.len() as f64)?;
        let mut mesh = chart.configure_mesh();
        mesh.disable_y_mesh().disable_y_axis().max_light_lines(0).bold_line_style(GRID);
        mesh.label_style(FONT).x_labels(7).x_label_formatter(&tick).x_desc(self.measure).draw()?;
        for (row, (label, bar)) in bars.iter().rev().enumerate().filter(|(_, bar)| bar.1.value.is_finite()) {
            let y = row as f64 + 0.5;
            let style = TextStyle::from(FONT).pos(Pos::new(HPos::Right, VPos::Center));
            let plot = chart.plotting_area();
            plot.draw(&Rectangle::new([(0.0, y - 0.3), (bar.value, y + 0.3)], COLOURS[5].filled()))?;
            plot.draw(&ErrorBar::new_horizontal(y, bar.low, bar.value, bar.high, BLACK.filled(), 6))?;
            plot.draw(&(EmptyElement::at((range.start, y)) + Text::new(label.clone(), (-8, 0), style)))?;
        }
        Ok(())
    }

    fn draw_lines(&self, area: &Area<'_>, across: &str, is_logarithmic: bool, series: &[Series]) -> Drawn {
        let place = |x: f64| if is_logarithmic { x.log10() } else { x };
        let points = || series.iter().flat_map(|line| &line.points);
        let xs = span(points().map(|(x, _)| place(*x)));
        let ys = span(points().flat_map(|(_, y)| [0.0, y.high]));
        let longest = series.iter().map(|line| line.name.chars().count()).max().unwrap_or(0) as u32;
        let (left, legend) = area.split_horizontally(WIDTH - 70 - 7 * longest);
        // On a logarithmic axis, only as many labels as there are powers of ten.
        let labels =
            if is_logarithmic { ((xs.end.floor() - xs.start.ceil()) as usize + 1).max(2) } else { 10 };
        let label = |x: &f64| tick(&if is_logarithmic { 10f64.powf(*x) } else { *x });
        let mut chart = ChartBuilder::on(&left)
            .margin_top(8)
            .x_label_area_size(46)
            .y_label_area_size(64)
            .build_cartesian_2d(xs, 0.0..ys.end)?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).bold_line_style(GRID).label_style(FONT).x_labels(labels).y_labels(8);
        mesh.x_label_formatter(&label).y_label_formatter(&tick).x_desc(across).y_desc(self.measure).draw()?;
        for ((row, line), colour) in (0..).zip(series).zip(COLOURS.iter().cycle()) {
            let points = line.points.iter().filter(|(_, y)| y.value.is_finite()).map(|(x, y)| (place(*x), y));
            let bar = |(x, y): (f64, &Estimate)| {
                ErrorBar::new_vertical(x, y.low, y.value, y.high, colour.filled(), 6)
            };
            chart.draw_series(points.clone().map(bar))?;
            chart.draw_series(LineSeries::new(points.map(|(x, y)| (x, y.value)), colour.stroke_width(2)))?;
            let y = 24 + 24 * row;
            legend.draw(&PathElement::new([(12, y), (32, y)], colour.stroke_width(3)))?;
            let style = TextStyle::from(FONT).pos(Pos::new(HPos::Left, VPos::Center));
            legend.draw_text(&line.name, &style, (38, y))?;
        }
        Ok(())
    }
}

fn tick(value: &f64) -> String {
    show_number((value * 1e6).round() / 1e6 + 0.0)
}

/// A range a little wider than the values, and never empty.
fn span(values: impl Iterator<Item = f64>) -> std::ops::Range<f64> {
    let bounds = values.filter(|value| value.is_finite()).map(|value| (value, value));
    let (low, high) = bounds.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default();
    let margin = if high > low { (high - low) / 30.0 } else { 1.0 };
    low - margin..high + margin
}
