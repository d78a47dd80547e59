//! What commands print: JSON, figures in words, tables and progress.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use snaptree_daemon::text::printable;
use std::{
    fmt::Display,
    io::{self, Write},
    time::Duration,
};

/// Like `println!`, but a reader that has gone away, such as `head`, is not an error.
pub fn line(text: impl Display) -> io::Result<()> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Prints a report as one JSON document.
pub fn json(report: &impl Serialize) -> io::Result<()> {
    line(serde_json::to_string_pretty(report)?)
}

/// `12,345`
pub fn number(value: u64) -> String {
    indicatif::HumanCount(value).to_string()
}

/// `1 message`, `12,345 messages`
pub fn count(value: u64, noun: &str) -> String {
    let plural = if value == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", number(value))
}

/// `1.50 MiB`
pub fn bytes(value: u64) -> String {
    indicatif::BinaryBytes(value).to_string()
}

/// `40 ms`, `2.5 s`, `3m 20s`
pub fn duration(value: Duration) -> String {
    match value.as_secs() {
        0 => format!("{} ms", value.as_millis()),
        1..60 => format!("{:.1} s", value.as_secs_f64()),
        seconds => humantime::format_duration(Duration::from_secs(seconds)).to_string(),
    }
}

/// Lines up rows in columns, with each cell made [`printable`].
pub fn table(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let escape = |row: Vec<String>| row.iter().map(|cell| printable(cell)).collect();
    let rows: Vec<Vec<String>> = rows.into_iter().map(escape).collect();
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    let pad = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths);
        let padded: String = cells.map(|(cell, w)| format!("{cell:w$}  ")).collect();
        padded.trim_end().to_owned()
    };
    rows.iter().map(pad).collect::<Vec<_>>().join("\n")
}

/// A bar on standard error, drawn only if that is a terminal and erased when dropped.
pub fn progress(length: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template);
    length
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_lines_up_and_shows_escapes_as_text() {
        let rows = [["Zürich", "1"], ["\u{1b}[2J\n", "2"]];
        let table = table(rows.map(|row| row.map(String::from).to_vec()));
        assert_eq!(table, "Zürich       1\n\\u{1b}[2J\\n  2");
    }
}
