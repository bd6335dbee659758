//! Line plots, as inline SVG.

use std::fmt;

use serde::Serialize;

use crate::util::table::{Cell, TextTable, escape_control_chars};

const WIDTH: f64 = 520.0;
const HEIGHT: f64 = 300.0;
const LEFT: f64 = 58.0;
const RIGHT: f64 = WIDTH - 36.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 42.0;
/// The width in pixels of each character of an x-axis label, including margins.
const CHARACTER_WIDTH: f64 = 7.5;
/// The maximum number of points in a series that is drawn with markers.
const MAX_MARKERS: usize = 24;
const COLOURS: [&str; 13] = [
    "#0b5fd0", "#d95f02", "#1b9e77", "#7b52c7", "#d62f7f", "#8c6d1f", "#17a2c4", "#b22222",
    "#7f9c00", "#555555", "#c98a00", "#00606b", "#9a3fa0",
];
/// SVG dash patterns, so that series are distinguishable without colour.
const DASHES: [&str; 4] = ["none", "7 3", "2 3", "9 3 2 3"];

#[derive(Serialize)]
pub(crate) struct Plot {
    pub title: String,
    pub x: PlotAxis,
    pub y: String,
    pub series: Vec<PlotSeries>,
}

#[derive(Clone, Serialize)]
pub(crate) struct PlotAxis {
    pub name: String,
    /// The (value, label) of each tick. If empty, `compute_ticks` generates the ticks.
    #[serde(skip)]
    pub ticks: Vec<(f64, String)>,
}

#[derive(Serialize)]
pub(crate) struct PlotSeries {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

impl PlotAxis {
    pub fn new(name: &str, ticks: impl IntoIterator<Item = (f64, String)>) -> Self {
        let mut ticks: Vec<_> = ticks.into_iter().collect();
        ticks.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self { name: name.to_owned(), ticks }
    }
}

impl Plot {
    /// Converts the plot to a table with a row for each tick and a column for each series.
    pub fn to_table(&self) -> TextTable {
        let names = self.series.iter().map(|series| series.name.as_str());
        let header: Vec<_> = [self.x.name.as_str()].into_iter().chain(names).collect();
        let rows = self.x.ticks.iter().map(|(x, label)| {
            let cells = self.series.iter().map(|series| {
                let point = series.points.iter().find(|point| point.0 == *x);
                point.map_or(Cell::text(""), |point| Cell::Number(point.1, 3))
            });
            [Cell::text(label)].into_iter().chain(cells).collect()
        });
        TextTable::new(&format!("{}: {}", self.title, self.y), &header, rows)
    }

    pub(super) fn write_svg(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let max = |part: fn(&(f64, f64)) -> f64| {
            self.series.iter().flat_map(|series| &series.points).map(part).fold(0.0, f64::max)
        };
        let rows = compute_ticks(max(|point| point.1));
        let columns = match self.x.ticks.is_empty() {
            true => compute_ticks(max(|point| point.0)),
            false => self.x.ticks.clone(),
        };
        let (x, y) = (AxisScale::new(&columns, LEFT, RIGHT), AxisScale::new(&rows, BOTTOM, TOP));
        let title = escape_html(&self.title);
        writeln!(f, "<figure><figcaption>{title}</figcaption>")?;
        writeln!(f, r#"<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">"#)?;
        for (value, label) in &rows {
            let at = y.to_pixels(*value);
            writeln!(f, r#"<path class="grid" d="M{LEFT} {at:.1}H{RIGHT}"/>"#)?;
            write_text(f, LEFT - 6.0, at + 4.0, r#"text-anchor="end""#, label)?;
        }
        let mut label_end = f64::MIN;
        for (value, label) in &columns {
            let at = x.to_pixels(*value);
            writeln!(f, r#"<path class="grid" d="M{at:.1} {TOP}V{BOTTOM}"/>"#)?;
            let half = CHARACTER_WIDTH * label.chars().count() as f64 / 2.0;
            if at - half >= label_end {
                label_end = at + half;
                write_text(f, at, BOTTOM + 17.0, r#"text-anchor="middle""#, label)?;
            }
        }
        let name = format!("{}{}", self.x.name, if x.log { " (log scale)" } else { "" });
        write_text(f, (LEFT + RIGHT) / 2.0, HEIGHT - 6.0, r#"text-anchor="middle""#, &name)?;
        let rotated = r#"text-anchor="middle" transform="rotate(-90)""#;
        write_text(f, -(TOP + BOTTOM) / 2.0, 12.0, rotated, &self.y)?;
        // The primary series is first and widest, so overlapping series stay visible on top of it.
        for (index, series) in self.series.iter().enumerate() {
            series.write_svg(f, index, &x, &y)?;
        }
        writeln!(f, "</svg>\n<ul class=\"legend\">")?;
        for (index, series) in self.series.iter().enumerate() {
            let sample = format!(r#"<path d="M0 4H26" {}/>"#, format_stroke(index));
            let name = escape_html(&series.name);
            writeln!(f, r#"<li><svg width="26" height="8">{sample}</svg> {name}</li>"#)?;
        }
        let caption = escape_html(&self.build_caption().unwrap_or_default());
        writeln!(f, "</ul><p>{caption}</p></figure>")
    }

    /// Builds a caption with the first series' trend, and the other series of lowest final value.
    fn build_caption(&self) -> Option<String> {
        let compare_x = |a: &&(f64, f64), b: &&(f64, f64)| a.0.total_cmp(&b.0);
        let end = |series: &PlotSeries| series.points.iter().max_by(compare_x).copied();
        let first = self.series.first()?;
        let ((from_x, from), (to_x, to)) = (*first.points.iter().min_by(compare_x)?, end(first)?);
        let tick = |x: f64| Some(&self.x.ticks.iter().find(|tick| tick.0 == x)?.1);
        let (name, unit) = (&first.name, &self.y);
        let mut text = match tick(from_x).zip(tick(to_x)) {
            Some((from_x, to_x)) => {
                format!("From {from_x} to {to_x}, {name} goes from {from:.3} to {to:.3} {unit}")
            }
            None => format!("In the end, {name} is at {to:.3} {unit}"),
        };
        let others = self.series[1..].iter().filter_map(|it| Some((&it.name, end(it)?.1)));
        if let Some((other, min)) = others.min_by(|a, b| a.1.total_cmp(&b.1)) {
            let which = if self.series.len() > 2 { ", the lowest of the others," } else { "" };
            text += &format!("; {other}{which} ends at {min:.3}");
        }
        Some(text + ".")
    }
}

impl PlotSeries {
    fn write_svg(
        &self,
        f: &mut fmt::Formatter,
        index: usize,
        x: &AxisScale,
        y: &AxisScale,
    ) -> fmt::Result {
        let mut points = self.points.clone();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let format_point =
            |point: &(f64, f64)| format!("{:.1},{:.1}", x.to_pixels(point.0), y.to_pixels(point.1));
        let line = points.iter().map(format_point).collect::<Vec<_>>().join(" ");
        let (name, colour) = (escape_html(&self.name), COLOURS[index % COLOURS.len()]);
        let (stroke, radius) = (format_stroke(index), if index == 0 { 4.5 } else { 2.5 });
        writeln!(f, r#"<polyline points="{line}" {stroke}><title>{name}</title></polyline>"#)?;
        for &(x_value, value) in points.iter().filter(|_| points.len() <= MAX_MARKERS) {
            let centre =
                format!(r#"cx="{:.1}" cy="{:.1}""#, x.to_pixels(x_value), y.to_pixels(value));
            let tooltip = format!("<title>{name}: {value:.3}</title>");
            writeln!(f, r#"<circle {centre} r="{radius}" fill="{colour}">{tooltip}</circle>"#)?;
        }
        Ok(())
    }
}

fn format_stroke(index: usize) -> String {
    let (colour, dashes) = (COLOURS[index % COLOURS.len()], DASHES[index % DASHES.len()]);
    let width = if index == 0 { 4.5 } else { 1.7 };
    format!(r#"fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}""#)
}

fn write_text(f: &mut fmt::Formatter, x: f64, y: f64, attributes: &str, text: &str) -> fmt::Result {
    writeln!(f, r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{}</text>"#, escape_html(text))
}

/// A linear or logarithmic mapping from axis values to pixels.
struct AxisScale {
    values: (f64, f64),
    pixels: (f64, f64),
    log: bool,
}

impl AxisScale {
    fn new(ticks: &[(f64, String)], from: f64, to: f64) -> Self {
        let values = (ticks.first().map_or(0.0, |t| t.0), ticks.last().map_or(1.0, |t| t.0));
        Self { values, pixels: (from, to), log: values.0 > 0.0 && values.1 / values.0 >= 16.0 }
    }

    fn to_pixels(&self, value: f64) -> f64 {
        let transform = |value: f64| if self.log { value.ln() } else { value };
        let part = match transform(self.values.1) - transform(self.values.0) {
            0.0 => 0.5,
            range => (transform(value) - transform(self.values.0)) / range,
        };
        self.pixels.0 + part * (self.pixels.1 - self.pixels.0)
    }
}

/// Ticks at steps of 1, 2 or 5 times a power of ten, from zero to `max` or just past it.
fn compute_ticks(max: f64) -> Vec<(f64, String)> {
    let max = if max > 0.0 { max } else { 1.0 };
    let power = 10f64.powf((max / 6.0).log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|multiple| multiple * power);
    let step = steps.into_iter().find(|step| max / step <= 6.0).unwrap_or(10.0 * power);
    let (unit, suffix) = match max {
        1e6.. => (1e6, "M"),
        1e4.. => (1e3, "k"),
        _ => (1.0, ""),
    };
    let decimals = (-(step / unit).log10()).ceil().max(0.0) as usize;
    let tick = |count: u32| {
        let value = f64::from(count) * step;
        let label = format!("{:.decimals$}{suffix}", value / unit);
        (value, if count == 0 { "0".into() } else { label })
    };
    (0..=(max / step).ceil() as u32).map(tick).collect()
}

/// Escapes untrusted `text` for HTML and SVG.
pub(super) fn escape_html(text: &str) -> String {
    let text = escape_control_chars(text).replace('&', "&amp;");
    text.replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn computes_round_ticks_covering_data_range() {
        let labels = |max| compute_ticks(max).into_iter().map(|tick| tick.1).collect::<Vec<_>>();
        assert_eq!(labels(4.52), ["0", "1", "2", "3", "4", "5"]);
        assert_eq!(labels(0.07), ["0", "0.02", "0.04", "0.06", "0.08"]);
        assert_eq!(labels(1.55e6), ["0", "0.5M", "1.0M", "1.5M", "2.0M"]);
    }
}
