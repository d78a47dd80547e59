//! Edge lists and CSV: two names a row, perhaps under a title and a header.

mod header;
mod rows;
mod table;

use crate::{Error, error::quoted, graph::Graph};
use header::Header;
use rows::Row;
use std::collections::HashSet;

/// Titles and the header must stand within this many rows of the top.
const MAX_HEAD_ROWS: usize = 10;

pub(super) fn parse(text: &str) -> Result<Graph, Error> {
    let (rows, separator) = rows::split(text)?;
    let mut graph = Graph::default();
    match find_header(&rows) {
        Some((at, header)) => table::read(&mut graph, &rows, at, &header)?,
        None => read_pairs(&mut graph, &rows, separator)?,
    }
    Ok(graph)
}

/// A row is the header if it has a header's words, and they are not the names of nodes.
fn find_header(rows: &[Row]) -> Option<(usize, Header)> {
    let mut head = rows.iter().enumerate().take(MAX_HEAD_ROWS);
    let (at, header) = head.find_map(|(at, row)| Some((at, header::recognise(&row.cells)?)))?;
    let titles = header.ends.map(|column| &rows[at].cells[column]);
    let is_like_title = |name: &String| {
        let has_stem = |stem| header::key(name).starts_with(stem) && name.len() == titles[0].len();
        titles.contains(&name) || header.stem.is_some_and(has_stem)
    };
    let others = rows.iter().filter(|row| row.cells != rows[at].cells);
    let mut names = others.flat_map(|row| header.ends.map(|column| row.cells.get(column)));
    let is_only_link = rows.len() == 1 && header.stem.is_some();
    (!is_only_link && !names.any(|name| name.is_some_and(is_like_title))).then_some((at, header))
}

fn read_pairs(graph: &mut Graph, rows: &[Row], separator: char) -> Result<(), Error> {
    if let [Row { line, cells }] = rows
        && let [only] = &cells[..]
        && snaptree_text::names::check(only).is_ok()
    {
        graph
            .notes
            .push(format!("the tree is the single node {only}"));
        return graph.node(only, *line).map(drop);
    }
    let width = rows.last().map_or(2, |last| last.cells.len());
    let titles = rows.iter().take(MAX_HEAD_ROWS).enumerate();
    let titles = titles.take_while(|&(at, row)| is_title(row, &rows[at + 1..], width));
    // A list of names, one of them with a blank, must not pass for titles above a link.
    let most_titles = rows.len().saturating_sub(usize::from(separator == ' ')) / 2;
    let (titles, body) = rows.split_at(
        Some(titles.count())
            .filter(|&n| n <= most_titles)
            .unwrap_or(0),
    );
    for title in titles {
        skip(graph, title, "a title");
    }
    let could_be_header =
        |first: &&Row| !names_any_of(&first.cells[..first.cells.len().min(2)], &body[1..]);
    if let Some(first) = body.first().filter(could_be_header) {
        let (line, text, known) = (first.line, shown(first), header::EXAMPLES);
        graph.hint_if_apart = format!(
            ". If line {line} is a title or a header, start it with #. {text} is no known header, as {known} are"
        );
    }
    for (index, row) in body.iter().enumerate() {
        let hint = if index > 0 { &*graph.hint_if_apart } else { "" };
        let (a, b) = pair(row, separator, body[0].cells.len()).map_err(|error| error.and(hint))?;
        link(graph, a, b, row.line)?;
    }
    if body.first().is_some_and(|first| first.cells.len() > 2) {
        let note = "the numbers after each link's two names are ignored";
        graph.notes.push(note.to_owned());
    }
    Ok(())
}

/// A title does not have the shape of the links below it, and names none of their nodes.
fn is_title(row: &Row, below: &[Row], width: usize) -> bool {
    let words: Vec<String> = match &row.cells[..] {
        // Two words may be a link whose separator was forgotten.
        [only] if only.split(' ').count() == 2 => {
            only.split(' ').chain([&**only]).map(String::from).collect()
        }
        [only] => only
            .split([',', ';'])
            .map(|part| part.trim().to_owned())
            .collect(),
        cells => cells.to_vec(),
    };
    let has_other_shape =
        row.cells.len() != width || !row.cells.iter().skip(2).all(|c| is_number(c));
    let is_link = |row: &Row| row.cells.len() >= 2 && row.cells[2..].iter().all(|c| is_number(c));
    has_other_shape && below.last().is_some_and(is_link) && !names_any_of(&words, below)
}

fn names_any_of(names: &[String], rows: &[Row]) -> bool {
    let names: HashSet<_> = names.iter().collect();
    let mut ends = rows
        .iter()
        .filter(|row| row.cells.len() > 1)
        .flat_map(|row| &row.cells[..2]);
    ends.any(|name| names.contains(name))
}

/// The two names of a row. More cells may follow only where they can be nothing but weights.
fn pair(row: &Row, separator: char, width: usize) -> Result<(&str, &str), Error> {
    let between = match separator {
        ' ' => "blanks".to_owned(),
        other => format!("{other:?}"),
    };
    let cause = match &row.cells[..] {
        [a, b, more @ ..] if !a.is_empty() && !b.is_empty() => {
            let is_whole = |cell: &String| cell.parse::<u64>().is_ok();
            let could_be_node = |cell: &String| !is_number(cell) || is_whole(cell) && is_whole(b);
            if more.is_empty() || row.cells.len() == width && !more.iter().any(could_be_node) {
                return Ok((a, b));
            }
            format!(
                "has {} cells separated by {between}, and a link has two. Put a name that holds \
                 {between} in quotes, or name the columns in a header such as `source`, `target`, \
                 `weight`",
                row.cells.len()
            )
        }
        _ => format!("is not two names separated by {between}"),
    };
    Err(Error::at(row.line, format!("{} {cause}", shown(row))))
}

fn is_number(cell: &str) -> bool {
    cell.contains(|c: char| c.is_ascii_digit()) && cell.replace(',', ".").parse::<f64>().is_ok()
}

fn link(graph: &mut Graph, a: &str, b: &str, line: usize) -> Result<[usize; 2], Error> {
    let (a, b) = (graph.node(a, line)?, graph.node(b, line)?);
    graph.link(a, b, line)?;
    Ok([a, b])
}

fn skip(graph: &mut Graph, row: &Row, role: &str) {
    graph.notes.push(format!(
        "line {}, {}, is taken as {role}",
        row.line,
        shown(row)
    ));
}

fn shown(row: &Row) -> String {
    quoted(row.cells.join(" ").trim())
}
