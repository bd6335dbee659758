//! Human-readable results: text tables, or one HTML page with plots.

mod html;
mod plot;
mod recommendation;
mod sizing;

use std::fmt;

use serde::Serialize;

pub(crate) use plot::{Plot, PlotAxis, PlotSeries};
pub(crate) use sizing::build_report;

use crate::util::table::{TextTable, escape_control_chars};

pub(crate) struct ReportDocument {
    pub title: String,
    /// The report's conclusion, which is displayed before the introduction.
    pub summary: Option<String>,
    pub introduction: String,
    pub sections: Vec<ReportSection>,
}

#[derive(Default, Serialize)]
pub(crate) struct ReportSection {
    pub title: String,
    pub note: String,
    pub plots: Vec<Plot>,
    pub tables: Vec<TextTable>,
}

impl fmt::Display for ReportDocument {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.summary.iter().try_for_each(|summary| writeln!(f, "{summary}\n"))?;
        for section in self.sections.iter().filter(|section| !section.tables.is_empty()) {
            writeln!(f, "{}", escape_control_chars(&section.title))?;
            if !section.note.is_empty() {
                writeln!(f, "{}", section.note)?;
            }
            section.tables.iter().try_for_each(|table| write!(f, "\n{table}"))?;
            writeln!(f)?;
        }
        writeln!(f, "{}", self.introduction)
    }
}
