//! Reports trace replay progress on standard error.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::util::table::format_thousands;

const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// A progress bar on a terminal; otherwise a log line every `LOG_INTERVAL`.
pub(super) struct ReplayProgress {
    bar: ProgressBar,
    last_logged_at: Instant,
}

impl ReplayProgress {
    pub fn new(total: Option<u64>) -> Self {
        let (bar, template) = match total {
            Some(total) => (
                ProgressBar::new(total),
                "{bar:30} {human_pos} of {human_len} requests, {eta} left",
            ),
            None => (ProgressBar::no_length(), "{spinner} {human_pos} requests in {elapsed}"),
        };
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style);
        }
        Self { bar, last_logged_at: Instant::now() }
    }

    pub fn advance(&mut self, requests: u64) {
        self.bar.inc(requests);
        if self.last_logged_at.elapsed() >= LOG_INTERVAL && !io::stderr().is_terminal() {
            self.last_logged_at = Instant::now();
            let total = self.bar.length().map(|total| format!(" of {}", format_thousands(total)));
            let done = format_thousands(self.bar.position());
            eprintln!("{done}{} requests replayed", total.unwrap_or_default());
        }
    }
}

impl Drop for ReplayProgress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
