//! Where log lines go, and in which form.

use crate::config::{Log, LogFormat};
use parking_lot::Mutex;
use std::io::{self, IsTerminal};
use std::sync::{OnceLock, mpsc};
use std::time::Duration;
use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{Registry, filter::Targets, fmt, prelude::*, reload};

/// Further lines are dropped and counted, so that a log that nobody reads holds nothing up.
const MAX_UNWRITTEN_LINES: usize = 1024;
const FINISH_PATIENCE: Duration = Duration::from_millis(500);

static WRITER: OnceLock<(ErrorCounter, Mutex<Option<WorkerGuard>>)> = OnceLock::new();

static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

fn filter(log: &Log) -> Targets {
    let level = log.level.parse().unwrap_or(LevelFilter::INFO);
    // Libraries stay at warnings: below that, HTTP/2 may print headers, and so tokens.
    Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target("snaptree", level)
}

pub(crate) fn set_level(log: &Log) {
    // Without `init`, the log is somebody else's.
    let _ = FILTER.get().map(|handle| handle.reload(filter(log)));
}

/// Sends this process's log to standard error, from a thread of its own. A second call changes
/// nothing.
pub fn init(log: &Log) {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(MAX_UNWRITTEN_LINES)
        .thread_name("log")
        .finish(io::stderr());
    let _ = WRITER.set((writer.error_counter(), Some(guard).into()));
    let (filter, handle) = reload::Layer::new(filter(log));
    let _ = FILTER.set(handle);
    // Reporting a failed write would write to standard error on this thread.
    let lines = fmt::layer()
        .with_writer(writer)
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
        .with(filter)
        .with(lines)
        .try_init();
}

/// Ends the log, and gives its last lines a moment to be written.
pub fn finish() {
    let guard = WRITER.get().and_then(|(_, guard)| guard.lock().take());
    let (written, wait) = mpsc::channel::<()>();
    // The guard itself may block on a log that nobody reads.
    let _ = std::thread::Builder::new().spawn(move || drop((guard, written)));
    let _ = wait.recv_timeout(FINISH_PATIENCE);
}

pub(crate) fn dropped_lines() -> u64 {
    (WRITER.get()).map_or(0, |(counter, _)| counter.dropped_lines() as u64)
}
