//! Table and number formatting for terminal output.

use std::fmt;

use serde::{Serialize, Serializer};
use tabled::builder::Builder;
use tabled::settings::object::Columns;
use tabled::settings::{Alignment, Padding, Style};

#[derive(Serialize)]
pub(crate) struct TextTable {
    pub caption: String,
    pub header: Vec<String>,
    pub rows: Vec<Vec<Cell>>,
}

#[derive(Clone)]
pub(crate) enum Cell {
    Text(String),
    /// Right-aligned text.
    Quantity(String),
    /// A number and its count of decimal places.
    Number(f64, usize),
}

impl Cell {
    pub fn text(text: impl ToString) -> Self {
        Self::Text(text.to_string())
    }
}

impl Serialize for Cell {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Text(text) | Self::Quantity(text) => text.serialize(serializer),
            Self::Number(number, _) => number.serialize(serializer),
        }
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Text(text) | Self::Quantity(text) => f.write_str(&escape_control_chars(text)),
            Self::Number(number, decimals) => write!(f, "{number:.decimals$}"),
        }
    }
}

/// Escapes the control characters of untrusted `text`, so that a terminal does not interpret them.
pub(crate) fn escape_control_chars(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

/// Formats `count` with thousands separators, as in `1,234,567`.
pub(crate) fn format_thousands(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", format_thousands(count / 1000), count % 1000),
    }
}

impl TextTable {
    pub fn new(caption: &str, header: &[&str], rows: impl IntoIterator<Item = Vec<Cell>>) -> Self {
        let header = header.iter().map(|&name| name.to_owned()).collect();
        Self { caption: caption.to_owned(), header, rows: Vec::from_iter(rows) }
    }

    pub fn is_numeric(&self, column: usize) -> bool {
        self.rows
            .iter()
            .any(|row| matches!(row.get(column), Some(Cell::Number(..) | Cell::Quantity(_))))
    }
}

impl fmt::Display for TextTable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let body = self.rows.iter().map(|row| row.iter().map(Cell::to_string).collect());
        let mut table = Builder::from_iter([self.header.clone()].into_iter().chain(body)).build();
        table.with(Style::empty()).with(Padding::new(0, 2, 0, 0));
        for column in (0..self.header.len()).filter(|column| self.is_numeric(*column)) {
            table.modify(Columns::one(column), Alignment::right());
        }
        if !self.caption.is_empty() {
            writeln!(f, "{}", self.caption)?;
        }
        table.to_string().lines().try_for_each(|line| writeln!(f, "{}", line.trim_end()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aligns_columns_with_70000_character_cell() {
        let (name, padding) = ("é".repeat(70_000), " ".repeat(70_000 - "video".len()));
        let row = vec![Cell::text(&name), Cell::Number(7.0, 0)];
        let table = TextTable::new("", &["video", "views"], [row]);
        assert_eq!(table.to_string(), format!("video{padding}  views\n{name}      7\n"));
    }

    #[test]
    fn aligns_columns_by_display_width() {
        let row = vec![Cell::text("映画祭"), Cell::Number(7.0, 0)];
        let table = TextTable::new("", &["video", "views"], [row]);
        assert_eq!(table.to_string(), "video   views\n映画祭      7\n");
    }
}
