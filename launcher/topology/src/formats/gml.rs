//! GML: nested lists of keys and values.

use super::{
    tokens::{Token, Tokens},
    too_deep,
};
use crate::{Error, MAX_NESTING, graph::Graph};
use html_escape::decode_html_entities;
use std::collections::HashSet;

/// The plain values of a `node [...]` or an `edge [...]` that matter here.
#[derive(Default)]
struct Element<'a> {
    line: usize,
    id: Option<&'a str>,
    label: Option<&'a str>,
    name: Option<&'a str>,
    ends: [Option<&'a str>; 2],
    is_group: Option<&'a str>,
}

pub(super) fn parse(text: &str) -> Result<Graph, Error> {
    let mut tokens = Tokens::new(text);
    tokens.has_escapes = false;
    let mut graph = None;
    loop {
        match tokens.next()? {
            Token::End => {
                return graph.ok_or_else(|| Error::new("there is no `graph [ ... ]` in it"));
            }
            key if key.is_keyword("graph") && graph.is_some() => {
                return Err(Error::at(tokens.line, "a second graph; keep only one"));
            }
            key if key.is_keyword("graph") => graph = Some(read_graph(&mut tokens)?),
            Token::Word(_) => _ = value(&mut tokens, 0)?,
            other => return Err(tokens.unexpected(other, "a GML key")),
        }
    }
}

fn read_graph(tokens: &mut Tokens) -> Result<Graph, Error> {
    let mut graph = Graph::default();
    // An edge may come before its nodes.
    let (mut edges, mut groups) = (Vec::new(), Vec::new());
    open_list(tokens)?;
    while let Some(key) = next_key(tokens)? {
        if key.eq_ignore_ascii_case("node") {
            let node = read_element(tokens)?;
            match node.is_group {
                Some("1") => groups.push(node),
                _ => declare(&mut graph, &node)?,
            }
        } else if key.eq_ignore_ascii_case("edge") {
            let edge = read_element(tokens)?;
            edges.push((edge.ends, edge.line));
        } else {
            value(tokens, 1)?;
        }
    }
    // yEd's groups are boxes around nodes, unless a link ends at one.
    let linked: HashSet<_> = edges.iter().flat_map(|&(ends, _)| ends).collect();
    for group in groups.iter().filter(|group| linked.contains(&group.id)) {
        declare(&mut graph, group)?;
    }
    for (ends, line) in edges {
        graph.link_declared(ends, line)?;
    }
    Ok(graph)
}

fn declare(graph: &mut Graph, node: &Element) -> Result<(), Error> {
    let id = node
        .id
        .ok_or_else(|| Error::at(node.line, "a node has no id"))?;
    let label = node.label.or(node.name).map(decode_html_entities);
    graph.declare(id, label.as_deref(), node.line)
}

fn read_element<'a>(tokens: &mut Tokens<'a>) -> Result<Element<'a>, Error> {
    let mut element = Element {
        line: tokens.line,
        ..Element::default()
    };
    open_list(tokens)?;
    while let Some(key) = next_key(tokens)? {
        let value = value(tokens, 2)?;
        let field = match &*key.to_ascii_lowercase() {
            "id" => &mut element.id,
            "label" => &mut element.label,
            "name" => &mut element.name,
            "source" => &mut element.ends[0],
            "target" => &mut element.ends[1],
            "isgroup" => &mut element.is_group,
            "node" | "edge" if value.is_none() => {
                return Err(Error::at(
                    element.line,
                    "the list that starts here lacks its ']'",
                ));
            }
            _ => continue,
        };
        // Keys are case-sensitive, so an attribute `Source` must not displace `source`.
        let is_exact = !key.contains(char::is_uppercase);
        if is_exact || field.is_none() {
            *field = value;
        }
    }
    Ok(element)
}

fn open_list(tokens: &mut Tokens) -> Result<(), Error> {
    match tokens.next()? {
        Token::Symbol('[') => Ok(()),
        other => Err(tokens.unexpected(other, "'['")),
    }
}

/// `None` at the end of the list.
fn next_key<'a>(tokens: &mut Tokens<'a>) -> Result<Option<&'a str>, Error> {
    match tokens.next()? {
        Token::Word(key) => Ok(Some(key)),
        Token::Symbol(']') => Ok(None),
        other => Err(tokens.unexpected(other, "a GML key or ']'")),
    }
}

/// A plain value, or `None` after skipping a list.
fn value<'a>(tokens: &mut Tokens<'a>, depth: usize) -> Result<Option<&'a str>, Error> {
    match tokens.next()? {
        Token::Word(text) | Token::Quoted(text) => Ok(Some(text)),
        Token::Symbol('[') if depth >= MAX_NESTING => Err(too_deep(tokens.line)),
        Token::Symbol('[') => {
            while next_key(tokens)?.is_some() {
                value(tokens, depth + 1)?;
            }
            Ok(None)
        }
        other => Err(tokens.unexpected(other, "a number, a quoted string or '['")),
    }
}
