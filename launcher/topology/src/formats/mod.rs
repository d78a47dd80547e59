//! The file formats. Each gives a `Graph`.

mod document;
mod dot;
mod edge_list;
mod gml;
mod graphml;
mod tokens;

use crate::{Error, MAX_NESTING, graph::Graph};
use std::{borrow::Cow, path::Path};
use tokens::{Token, Tokens};

/// Parsers build every cell, value or element before nodes and links can be counted.
const MAX_VALUES: usize = 3_000_000;

type Parser = fn(&str) -> Result<Graph, Error>;

/// The content decides, so that pipes and misnamed files work. Where it shows no format, the
/// extension does, so that a broken file is not taken for an edge list.
pub(crate) fn parse(text: &str, path: &Path) -> Result<Graph, Error> {
    let text = &*without_fences(text);
    let extension = path.extension().unwrap_or_default().to_string_lossy();
    let parser = match (&*extension.to_lowercase(), recognise(text)) {
        ("csv" | "tsv", _) => edge_list::parse,
        (_, Some(parser)) => parser,
        ("graphml" | "xml", _) => graphml::parse,
        ("gml", _) => gml::parse,
        ("dot" | "gv", _) => dot::parse,
        ("toml", _) => document::parse_toml,
        ("json", _) => document::parse_json,
        ("yaml" | "yml" | "net" | "mtx" | "adjlist" | "tgf", _) => {
            return Err(Error::new(format!(
                ".{extension} files are not read; use an edge list, CSV, TOML, JSON, DOT, \
                 GraphML or GML"
            )));
        }
        _ => edge_list::parse,
    };
    parser(text)
}

/// Empties the lines that Markdown puts around a pasted file.
fn without_fences(text: &str) -> Cow<'_, str> {
    if !text.trim_start().starts_with("```") {
        return text.into();
    }
    let lines = text
        .lines()
        .map(|line| if line.starts_with("```") { "" } else { line });
    lines.collect::<Vec<_>>().join("\n").into()
}

fn recognise(text: &str) -> Option<Parser> {
    let is_content = |line: &&str| !line.is_empty() && !line.starts_with('#');
    let first_line = text.lines().map(str::trim).find(is_content)?;
    let key = first_line.split_once('=').map(|(key, _)| key.trim());
    if first_line.starts_with('<') {
        return Some(graphml::parse);
    }
    if first_line.starts_with('{') {
        return Some(document::parse_json);
    }
    if first_line.starts_with("[[") || key.is_some_and(|key| document::KEYS.contains(&key)) {
        return Some(document::parse_toml);
    }
    let mut tokens = Tokens::new(text);
    let head: Vec<_> = (0..8).map_while(|_| tokens.next().ok()).collect();
    let is_graph = |token: &Token| token.is_keyword("graph") || token.is_keyword("digraph");
    match head[head.iter().position(is_graph)? + 1..] {
        [Token::Symbol('{'), ..] | [_, Token::Symbol('{'), ..] => Some(dot::parse),
        [Token::Symbol('['), ..] => Some(gml::parse),
        _ => None,
    }
}

/// Finds the line of a byte offset.
struct Lines(Vec<usize>);

impl Lines {
    fn of(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(end, _)| end).collect())
    }

    fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|&end| end < offset) + 1
    }
}

fn too_deep(line: usize) -> Error {
    let cause = format!("the file nests deeper than the limit of {MAX_NESTING} levels");
    Error::at(line, cause)
}

fn too_many_values(line: usize) -> Error {
    let cause = format!("there are more cells, values or tags than the limit of {MAX_VALUES}");
    Error::at(line, cause)
}
