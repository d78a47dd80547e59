//! Splits an edge list into cells.
//!
//! A CSV parser accepts any text, so what it would misread in silence (comments, curly quotes,
//! blanks before a quote, a quote left open) is settled first.

use crate::{
    Error, MAX_LINKS,
    formats::{MAX_VALUES, too_many_values},
    naming::tidy,
};

const MAX_ROW_BYTES: usize = 64 << 10;
/// In the order of preference, since the later ones are likelier to be part of a name.
const SEPARATORS: [char; 4] = ['\t', ';', ',', '|'];
const ARROWS: [&str; 11] = [
    "-", "--", "---", "->", "-->", "<->", "=>", "–", "—", "→", "↔",
];

pub(super) struct Row {
    pub line: usize,
    /// Tidied. The last one is not empty.
    pub cells: Vec<String>,
}

/// A row in plain CSV quoting, not yet split.
#[derive(Default)]
struct Record {
    line: usize,
    text: String,
    /// Which of `SEPARATORS` stand between two of its parts.
    has: [bool; 4],
}

/// The rows that hold something, and the separator; `' '` stands for any blanks.
pub(super) fn split(text: &str) -> Result<(Vec<Row>, char), Error> {
    let mut records = records(text)?;
    let declared = records.first().and_then(|first| {
        let rest = first.text.trim_matches('"').strip_prefix("sep=")?;
        Some(rest.chars().next().unwrap_or('\t')).filter(char::is_ascii)
    });
    if declared.is_some() {
        records.remove(0);
    }
    let separator = match declared {
        Some(separator) => separator,
        None => commonest_separator(&records)?,
    };
    if separator != ' ' {
        let rows = cells(&records, separator)?;
        let has_blanks =
            |row: &Row| row.cells.len() > 1 && row.cells.iter().any(|c| c.contains(' '));
        let is_lone = |row: &Row| row.cells.len() == 1;
        // Typed lists mix tabs and spaces, and line their columns up with several tabs.
        let is_padded = records.iter().all(|r| !r.text.starts_with('\t'))
            && records.iter().any(|r| r.text.contains("\t\t"))
            && rows
                .iter()
                .all(|row| row.cells.iter().filter(|c| !c.is_empty()).count() <= 2);
        let is_typed = !rows.iter().any(has_blanks) && rows.iter().any(is_lone);
        if separator == '\t' && is_padded && !is_typed {
            return Ok((rows.into_iter().map(without_gaps).collect(), separator));
        }
        if separator != '\t' || !is_typed {
            return Ok((rows, separator));
        }
    }
    for record in &mut records {
        record.text = record.text.replace(char::is_whitespace, " ");
    }
    let rows = cells(&records, ' ')?.into_iter().map(as_typed);
    Ok((rows.filter(|row| !row.cells.is_empty()).collect(), ' '))
}

fn commonest_separator(records: &[Record]) -> Result<char, Error> {
    let count = |at: usize| records.iter().filter(|record| record.has[at]).count();
    let best = (0..SEPARATORS.len()).rev().max_by_key(|&at| count(at));
    let best = best.unwrap_or(0);
    let has_words = |record: &&Record| record.text.contains(char::is_alphanumeric);
    let is_rare = 2 * count(best) < records.iter().filter(has_words).count();
    let is_typed = |record: &Record| {
        !record.has[best]
            && (record.text.trim().contains(char::is_whitespace) || record.text.contains("->"))
    };
    if count(best) == 0 || is_rare && records.iter().any(is_typed) {
        return Ok(' ');
    }
    // `a,b;c,d` may be two links or one. A decimal comma in a later column is no rival.
    let separator = SEPARATORS[best];
    let has_comma_in_name = |record: &Record| {
        record.has[2]
            && record
                .text
                .split(separator)
                .take(2)
                .any(|name| name.contains(','))
    };
    if separator == ';' && records.iter().all(has_comma_in_name) {
        let cause = "both ',' and ';' could separate the names; write one link a line, and put \
                     names that hold either in quotes";
        return Err(Error::at(records.first().map(|first| first.line), cause));
    }
    Ok(separator)
}

fn cells(records: &[Record], separator: char) -> Result<Vec<Row>, Error> {
    let (mut text, mut starts) = (String::new(), Vec::new());
    for record in records {
        starts.push(text.len() as u64);
        text += &record.text;
        text.push('\n');
    }
    let mut reader = csv::ReaderBuilder::new();
    reader
        .has_headers(false)
        .flexible(true)
        .delimiter(separator as u8);
    let (mut rows, mut cell_count) = (Vec::new(), 0);
    for fields in reader.from_reader(text.as_bytes()).into_records() {
        let fields = fields.map_err(|error| Error::new(error.to_string()))?;
        let start = fields.position().map_or(0, csv::Position::byte);
        let line = records[starts.partition_point(|&s| s <= start) - 1].line;
        if fields
            .iter()
            .take(2)
            .any(|field| field.contains('\n') && field.contains(separator))
        {
            return Err(Error::at(
                line,
                "a quote runs on into the next line; close it",
            ));
        }
        cell_count += fields.len();
        if cell_count > MAX_VALUES {
            return Err(too_many_values(line));
        }
        let mut cells: Vec<String> = fields.iter().map(tidy).collect();
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        if !cells.is_empty() {
            rows.push(Row { line, cells });
        }
    }
    Ok(rows)
}

fn without_gaps(mut row: Row) -> Row {
    row.cells.retain(|cell| !cell.is_empty());
    row
}

/// Reads `a, b;`, `a->b`, `a b #remark` and `New York -- Boston` as two names.
fn as_typed(mut row: Row) -> Row {
    for cell in &mut row.cells {
        cell.truncate(cell.trim_end_matches([',', ';']).len());
    }
    let Row { line, mut cells } = without_gaps(row);
    let is_remark = |cell: &String| cell.starts_with('#') || cell.starts_with("//");
    if let Some(remark) = cells.iter().skip(2).position(is_remark) {
        cells.truncate(2 + remark);
    }
    if let [only] = &cells[..]
        && let Some((a, b)) = only.split_once("->")
    {
        cells = vec![a.to_owned(), b.to_owned()];
    }
    let sides = cells.split(|cell| ARROWS.contains(&cell.as_str()));
    let sides: Vec<_> = sides.map(|words| words.join(" ")).collect();
    let cells = if sides.len() > 1 { sides } else { cells };
    without_gaps(Row { line, cells })
}

fn records(text: &str) -> Result<Vec<Record>, Error> {
    let mut records = Vec::new();
    let (mut record, mut closer) = (Record::default(), None);
    for (line, number) in text.lines().zip(1..) {
        if closer.is_none() {
            let start = line.trim_start();
            if start.is_empty()
                || ["#", "%", "//", "\"# "]
                    .iter()
                    .any(|c| start.starts_with(c))
            {
                continue;
            }
            record.line = number;
        }
        if record.text.len() + line.len() > MAX_ROW_BYTES {
            if closer.is_some() {
                break;
            }
            let cause = format!("the row is longer than the limit of {MAX_ROW_BYTES} bytes");
            return Err(Error::at(number, cause));
        }
        closer = record.append(line, closer);
        if closer.is_some() {
            record.text.push('\n');
        } else if records.len() > MAX_LINKS {
            let cause = format!("there are more links than the limit of {MAX_LINKS}");
            return Err(Error::at(number, cause));
        } else {
            records.push(std::mem::take(&mut record));
        }
    }
    match closer {
        Some(_) => Err(Error::at(record.line, "a quote is opened and never closed")),
        None => Ok(records),
    }
}

impl Record {
    /// Adds a line. `closer` ends the quote that is open, before and after.
    fn append(&mut self, line: &str, mut closer: Option<char>) -> Option<char> {
        let is_boundary = |c: char| c.is_whitespace() || SEPARATORS.contains(&c);
        let ends_cell = |rest: &str| rest.chars().next().is_none_or(is_boundary);
        // An apostrophe opens a quote only if another one ends a cell later on.
        let last_closer = |c| {
            line.rmatch_indices(c)
                .find(|(at, c): &(_, &str)| ends_cell(&line[at + c.len()..]))
        };
        let [last_straight, last_curly] =
            ['\'', '’'].map(|c| last_closer(c).map_or(0, |(at, _)| at));
        let mut seen = [false; 4];
        let mut last_solid: Option<char> = None;
        let mut chars = line.char_indices();
        while let Some((at, c)) = chars.next() {
            let rest = chars.as_str();
            if let Some(close) = closer {
                if c == '"' && close == '"' && rest.starts_with('"') {
                    chars.next();
                } else if c == close && (c == '"' || ends_cell(rest)) {
                    closer = None;
                    last_solid = Some('"');
                    self.text.push('"');
                    continue;
                }
                self.text
                    .extend((c == '"').then_some('"').into_iter().chain([c]));
                continue;
            }
            let starts_cell = self.text.chars().next_back().is_none_or(is_boundary);
            let is_after_separator = last_solid.is_none_or(|last| SEPARATORS.contains(&last));
            let is_comment = c == '#' && ends_cell(rest);
            let is_networkx_data = c == '{' && rest.starts_with(['\'', '}']);
            if is_comment && self.text.ends_with([' ', '\t']) || is_networkx_data && starts_cell {
                break;
            }
            closer = match c {
                _ if !starts_cell => None,
                '"' => Some('"'),
                '“' => Some('”'),
                '„' => Some('“'),
                '\'' if at < last_straight => Some('\''),
                '‘' if at < last_curly => Some('’'),
                _ => None,
            };
            if let Some(separator) = SEPARATORS.iter().position(|&s| s == c) {
                // A tab after a comma is padding.
                seen[separator] |= last_solid.is_some() && !(c == '\t' && is_after_separator);
                last_solid = Some(c);
            } else if !c.is_whitespace() {
                self.has = std::array::from_fn(|s| self.has[s] || seen[s]);
                last_solid = Some(c);
            }
            if closer.is_some() && is_after_separator {
                self.drop_padding();
            }
            self.text.push(if closer.is_some() { '"' } else { c });
        }
        closer
    }

    fn drop_padding(&mut self) {
        let unpadded = self.text.trim_end();
        let kept = if unpadded.ends_with([',', ';', '|']) {
            unpadded
        } else {
            self.text.trim_end_matches(' ')
        };
        self.text.truncate(kept.len());
    }
}
