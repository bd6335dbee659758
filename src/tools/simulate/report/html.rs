//! Renders a report as a self-contained HTML page with no scripts.

use std::fmt;

use super::ReportDocument;
use super::plot::escape_html;
use crate::util::table::TextTable;

const STYLE: &str = include_str!("style.css");
/// The maximum number of sections in an HTML page that has no table of contents.
const MAX_SECTIONS_WITHOUT_CONTENTS: usize = 3;

impl ReportDocument {
    pub fn to_html(&self) -> String {
        fmt::from_fn(|f| self.write_html(f)).to_string()
    }

    fn write_html(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let escape_paragraph = |text: &str| escape_html(&text.replace('\n', " "));
        let title = escape_html(&self.title);
        writeln!(
            f,
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{STYLE}</style>\n<h1>{title}</h1>"
        )?;
        if let Some(summary) = &self.summary {
            writeln!(f, "<p class=\"lead\">{}</p>", escape_paragraph(summary))?;
        }
        writeln!(f, "<p>{}</p>", escape_paragraph(&self.introduction))?;
        let numbered = || self.sections.iter().zip(1..);
        if self.sections.len() > MAX_SECTIONS_WITHOUT_CONTENTS {
            writeln!(f, "<nav aria-label=\"Contents\"><ol>")?;
            for (section, number) in numbered() {
                writeln!(f, "<li><a href=\"#s{number}\">{}</a></li>", escape_html(&section.title))?;
            }
            writeln!(f, "</ol></nav>")?;
        }
        for (section, number) in numbered() {
            writeln!(f, "<section id=\"s{number}\">\n<h2>{}</h2>", escape_html(&section.title))?;
            writeln!(f, "<p>{}</p>\n<div class=\"plots\">", escape_paragraph(&section.note))?;
            section.plots.iter().try_for_each(|plot| plot.write_svg(f))?;
            writeln!(f, "</div>")?;
            section.tables.iter().try_for_each(|table| write_table(f, table))?;
            writeln!(f, "</section>")?;
        }
        writeln!(f, "</html>")
    }
}

fn write_table(f: &mut fmt::Formatter, table: &TextTable) -> fmt::Result {
    let class = |column: usize| if table.is_numeric(column) { " class=\"number\"" } else { "" };
    let caption = escape_html(&table.caption);
    write!(f, "<div class=\"table\"><table><caption>{caption}</caption>\n<tr>")?;
    for (column, name) in table.header.iter().enumerate() {
        write!(f, "<th{}>{}</th>", class(column), escape_html(name))?;
    }
    for row in &table.rows {
        write!(f, "</tr>\n<tr>")?;
        for (column, cell) in row.iter().enumerate() {
            write!(f, "<td{}>{}</td>", class(column), escape_html(&cell.to_string()))?;
        }
    }
    writeln!(f, "</tr></table></div>")
}
