//! Where log lines go, and in which form.

use crate::config::{Log, LogFormat};
use std::io::{self, IsTerminal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

/// Sends this process's log to standard error. A second call changes nothing.
pub fn init(log: &Log) {
    let level = log.level.parse().unwrap_or(LevelFilter::INFO);
    // Libraries stay at warnings: below that, HTTP/2 may print headers, and so tokens.
    let filter = Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target("snaptree", level);
    // Reporting a failed write would panic once standard error is closed.
    let lines = fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let no_colour = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let colour = io::stderr().is_terminal() && !no_colour;
    let lines = match log.format {
        LogFormat::Text => lines.with_ansi(colour).boxed(),
        LogFormat::Json => lines
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .boxed(),
    };
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .try_init();
}
