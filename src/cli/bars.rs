//! Renders a title's cache coverage as text bars for a terminal.

use crate::admin::{RenditionCoverage, TitleCoverage, ViewerStats};
use crate::util::quantity::{format_bitrate, format_percent, format_size};
use crate::util::table::{Cell, TextTable, format_thousands};

const BAR_GLYPHS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// Draws the viewer retention curve, then a coverage bar per rendition and per node.
pub(super) fn draw_coverage(stored: &TitleCoverage, viewers: Option<&ViewerStats>) -> String {
    let caption = format!("{} of the title is stored.", format_percent(stored.share));
    let mut rows = Vec::new();
    if let Some(reach) = viewers.and_then(|viewers| viewers.reach.as_ref()) {
        let height = |share: &f64| match (share * 8.0).ceil() as usize {
            0 => ' ',
            height => BAR_GLYPHS[height.min(8) - 1],
        };
        let curve = Cell::Text(reach.iter().map(height).collect());
        rows.push(vec![Cell::text("viewer retention"), curve]);
    }
    for RenditionCoverage { label, size_bytes, anywhere, nodes, .. } in &stored.renditions {
        let size = Cell::Quantity(format_size(*size_bytes));
        let share = |share| Cell::Quantity(format_percent(share));
        rows.push(vec![
            Cell::text(label),
            draw_bar(&anywhere.columns),
            share(anywhere.share),
            size,
        ]);
        rows.extend(nodes.iter().map(|(node, part)| {
            vec![Cell::text(format!("  on {node}")), draw_bar(&part.columns), share(part.share)]
        }));
    }
    TextTable::new(&caption, &["", "from the start to the end", "stored", "of"], rows).to_string()
}

fn draw_bar(columns: &[f64]) -> Cell {
    let shade = |share: &f64| match *share {
        ..=0.0 => '·',
        0.99.. => '█',
        _ => '▒',
    };
    Cell::Text(columns.iter().map(shade).collect())
}

pub(super) fn format_traffic(ViewerStats { traffic, .. }: &ViewerStats) -> String {
    let [delivered, fetched] = [traffic.delivered_bytes, traffic.origin_bytes].map(format_size);
    let [starts, stalls] = [traffic.starts, traffic.stalls].map(format_thousands);
    let rate = traffic
        .mean_bits_per_second
        .map(|bits| format!("; mean bitrate: {}", format_bitrate(bits)));
    format!(
        "Starts: {starts}; delivered: {delivered}; from the origin: {fetched}; stalls: {stalls}{}.\n",
        rate.unwrap_or_default()
    )
}
