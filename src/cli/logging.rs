//! Structured logs on stderr.

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::LogFormat;

static IS_DISABLED: AtomicBool = AtomicBool::new(false);

/// Installs the log subscriber, unless the embedding program has installed one.
pub(super) fn init_logging(format: LogFormat, level: Level) {
    // Limit dependencies to `WARN`: their verbose logs can contain URLs with viewer tokens.
    let filter = Targets::new()
        .with_default(level.min(Level::WARN))
        .with_target(env!("CARGO_CRATE_NAME"), level);
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    // Reporting a failed write on the same closed stderr would panic.
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr.with_filter(|_| !IS_DISABLED.load(Ordering::Relaxed)))
        .with_target(false)
        .log_internal_errors(false);
    let layer = match format {
        LogFormat::Text => layer.with_ansi(colour).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    let _ = tracing_subscriber::registry().with(layer).with(filter).try_init();
}

pub(super) fn disable_logging() {
    IS_DISABLED.store(true, Ordering::Relaxed);
}
