//! The rows below a header.

use super::{header::Header, header::key, link, rows::Row, shown, skip};
use crate::{Error, error::quoted, graph::Graph};
use std::collections::HashSet;

/// Ways to write that a node has no parent, as `key` leaves them. A dash leaves nothing.
const NO_PARENT: [&str; 6] = ["", "null", "none", "na", "nil", "nan"];
const NO_PARENT_ID: [&str; 2] = ["0", "-1"];
const TOTALS: [&str; 8] = [
    "total",
    "totals",
    "grandtotal",
    "sum",
    "count",
    "summe",
    "gesamt",
    "suma",
];

fn cell(row: &Row, column: usize) -> Option<&str> {
    row.cells
        .get(column)
        .map(String::as_str)
        .filter(|cell| !cell.is_empty())
}

fn is_nobody(cell: &str) -> bool {
    let is_word = cell.chars().any(char::is_alphanumeric);
    (NO_PARENT.contains(&&*key(cell)) && (is_word || cell.chars().all(|c| "-–—".contains(c))))
        || cell == "\\N"
}

pub(super) fn read(
    graph: &mut Graph,
    rows: &[Row],
    at: usize,
    header: &Header,
) -> Result<(), Error> {
    let titles = &rows[at].cells;
    // Files that were joined repeat their header.
    let mut body = Vec::from_iter(rows[at + 1..].iter().filter(|row| row.cells != *titles));
    if body.is_empty() {
        return Err(Error::at(
            rows[at].line,
            "there is a header, but no link below it",
        ));
    }
    skip_units_and_totals(graph, &mut body, header);
    let id_column = id_column(&body, header);
    let ends = [header.ends[0], id_column.unwrap_or(header.ends[1])];
    let children: HashSet<_> = body.iter().filter_map(|row| cell(row, ends[1])).collect();
    let is_parent = |name: &str| {
        let is_blank = is_nobody(name) || (id_column.is_some() && NO_PARENT_ID.contains(&name));
        !header.is_parent_first || !is_blank || children.contains(name)
    };
    let mut orphan = None;
    for row in &body {
        check_width(row, titles.len())?;
        let child = match (
            cell(row, ends[0]).filter(|it| is_parent(it)),
            cell(row, ends[1]),
        ) {
            (Some(a), Some(b)) if a != b || !header.is_parent_first => {
                let [parent, child] = link(graph, a, b, row.line)?;
                orphan = orphan.or((!children.contains(a)).then_some(parent));
                child
            }
            (_, Some(root)) if header.is_parent_first && graph.root.is_none() => {
                let root = graph.node(root, row.line)?;
                *graph.root.insert(root)
            }
            (_, child) => {
                let [a, b] = ends.map(|column| quoted(&titles[column]));
                let is_second_root = header.is_parent_first && child.is_some();
                let why = if is_second_root {
                    ", since only the root has no parent"
                } else {
                    ""
                };
                let cause = format!("{} needs a name under both {a} and {b}{why}", shown(row));
                return Err(Error::at(row.line, cause));
            }
        };
        if id_column.is_some() {
            graph.label(child, cell(row, header.ends[1]).unwrap_or_default());
        }
    }
    graph.root = graph.root.or(orphan.filter(|_| header.is_parent_first));
    for title in &rows[..at] {
        let mut ends = header
            .ends
            .iter()
            .filter_map(|&column| title.cells.get(column));
        let could_be_link = (2..=titles.len()).contains(&title.cells.len());
        if could_be_link && ends.any(|name| graph.find(name).is_some()) {
            let cause = format!("{} names a node, but stands above the header", shown(title));
            return Err(Error::at(title.line, cause));
        }
        skip(graph, title, "a title");
    }
    if header.stem.is_some() {
        skip(graph, &rows[at], "the header");
    }
    Ok(())
}

fn check_width(row: &Row, columns: usize) -> Result<(), Error> {
    let cells = row.cells.len();
    if cells <= columns {
        return Ok(());
    }
    let cause = format!(
        "{} has {cells} cells, but the header has {columns}; put a name that holds a separator in quotes",
        shown(row)
    );
    Err(Error::at(row.line, cause))
}

/// The column of ids, if more parents are found there than among the names.
fn id_column(body: &[&Row], header: &Header) -> Option<usize> {
    let parents_among = |column| {
        let known: HashSet<_> = body.iter().filter_map(|row| cell(row, column)).collect();
        let parents = body.iter().filter_map(|row| cell(row, header.ends[0]));
        parents.filter(|parent| known.contains(parent)).count()
    };
    let id = header.id.filter(|_| header.is_parent_first)?;
    (parents_among(id) > parents_among(header.ends[1])).then_some(id)
}

/// A first row of units, and a last one of totals. Neither names a node that another row has.
fn skip_units_and_totals(graph: &mut Graph, body: &mut Vec<&Row>, header: &Header) {
    fn ends<'a>(row: &'a Row, header: &Header) -> impl Iterator<Item = &'a str> {
        let columns = header.ends.into_iter().chain(header.id);
        columns.filter_map(|column| cell(row, column))
    }
    let stands_apart = |row: &Row, others: &[&Row]| {
        let mut named = others
            .iter()
            .flat_map(|other| ends(other, header))
            .filter(|it| !is_nobody(it));
        !others.is_empty() && !named.any(|name| ends(row, header).any(|end| end == name))
    };
    let is_unit = |cell: &str| key(cell).is_empty() || cell.starts_with(['(', '[']);
    if let [first, others @ ..] = &body[..]
        && ends(first, header).all(is_unit)
        && stands_apart(first, others)
    {
        skip(graph, body.remove(0), "a row of units");
    }
    let is_total = |cell: &String| TOTALS.contains(&&*key(cell));
    if let [others @ .., last] = &body[..]
        && (last.cells.iter().any(is_total) || ends(last, header).next().is_none())
        && stands_apart(last, others)
    {
        skip(graph, last, "a row of totals");
        body.pop();
    }
}
