//! GraphML, as the Topology Zoo, NetworkX, igraph, Gephi and yEd write it.

use super::{Lines, MAX_VALUES, too_deep, too_many_values};
use crate::{Error, MAX_NESTING, graph::Graph};
use roxmltree::{Document, Node, ParsingOptions};
use std::collections::HashSet;

/// The XML parser compares each attribute of an element with all the others.
const MAX_ATTRIBUTES: usize = 256;

pub(super) fn parse(text: &str) -> Result<Graph, Error> {
    let lines = Lines::of(text);
    // XML allows nothing before its declaration, but a pasted file often has something there.
    let mut start = 0;
    for line in text.split_inclusive('\n') {
        if !line.starts_with('#') && !line.trim().is_empty() {
            start += line.len() - line.trim_start().len();
            break;
        }
        start += line.len();
    }
    let line_at = |offset| lines.at(start + offset);
    let xml = &text[start..];
    check_limits(xml, line_at)?;
    let options = ParsingOptions {
        allow_dtd: true,
        ..ParsingOptions::default()
    };
    let document = Document::parse_with_options(xml, options).map_err(|error| {
        let line = match error {
            roxmltree::Error::UnclosedRootNode | roxmltree::Error::UnexpectedEndOfStream => {
                line_at(xml.trim_end().len())
            }
            _ => line_at(0) + error.pos().row as usize - 1,
        };
        Error::at(line, format!("this is not well-formed XML: {error}"))
    })?;
    read(document.root_element(), |node| line_at(node.range().start))
}

fn read(root: Node, line_of: impl Fn(Node) -> usize) -> Result<Graph, Error> {
    if !root.has_tag_name("graphml") {
        let cause = format!("this XML is <{}>, not <graphml>", root.tag_name().name());
        return Err(Error::at(line_of(root), cause));
    }
    let mut graphs = root.children().filter(|node| node.has_tag_name("graph"));
    if let Some(second) = graphs.nth(1) {
        return Err(Error::at(line_of(second), "a second graph; keep only one"));
    }
    let elements = |name| {
        let is_in_graph = |node: &Node| node.parent().is_some_and(|up| up.has_tag_name("graph"));
        root.descendants()
            .filter(move |node| node.has_tag_name(name) && is_in_graph(node))
    };
    if let Some(hyperedge) = elements("hyperedge").next() {
        let cause = "a hyperedge is not a link between two nodes";
        return Err(Error::at(line_of(hyperedge), cause));
    }
    let linked: HashSet<_> = elements("edge").flat_map(ends).flatten().collect();
    let label_keys = ["label", "name"].map(|name| node_key(root, name));

    let mut graph = Graph::default();
    for node in elements("node") {
        let id = node.attribute("id");
        let id = id.ok_or_else(|| Error::at(line_of(node), "a node has no id"))?;
        let is_group = node.children().any(|child| child.has_tag_name("graph"));
        if !is_group || linked.contains(id) {
            graph.declare(id, label(node, label_keys), line_of(node))?;
        }
    }
    for edge in elements("edge") {
        graph.link_declared(ends(edge), line_of(edge))?;
    }
    Ok(graph)
}

fn ends<'a>(edge: Node<'a, '_>) -> [Option<&'a str>; 2] {
    [edge.attribute("source"), edge.attribute("target")]
}

/// The id of the key that gives nodes the attribute `name`.
fn node_key<'a>(root: Node<'a, '_>, name: &str) -> Option<&'a str> {
    let is_wanted = |key: &Node| {
        let attribute = key.attribute("attr.name").or(key.attribute("id"));
        key.has_tag_name("key")
            && matches!(key.attribute("for"), None | Some("node" | "all"))
            && attribute.is_some_and(|attribute| attribute.eq_ignore_ascii_case(name))
    };
    root.children().find(is_wanted)?.attribute("id")
}

fn label<'a>(node: Node<'a, '_>, keys: [Option<&str>; 2]) -> Option<&'a str> {
    let data = || node.children().filter(|child| child.has_tag_name("data"));
    let keyed = keys.into_iter().flatten();
    let keyed = keyed.filter_map(|key| data().find(|data| data.attribute("key") == Some(key)));
    let drawn_by_yed = data()
        .flat_map(|data| data.descendants())
        .filter(|element| element.has_tag_name("NodeLabel"));
    let mut texts = keyed.chain(drawn_by_yed).filter_map(|label| label.text());
    texts.find(|text| !text.trim().is_empty())
}

/// Walks the tags without recursion, since the parser recurses once per level.
fn check_limits(xml: &str, line_at: impl Fn(usize) -> usize) -> Result<(), Error> {
    let (mut depth, mut tags, mut rest) = (0_usize, 0, xml);
    while let Some(start) = rest.find('<') {
        let tag = &rest[start..];
        let line = || line_at(xml.len() - tag.len());
        tags += 1;
        if tags > MAX_VALUES {
            return Err(too_many_values(line()));
        }
        let opaque = [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>")];
        if let Some((open, close)) = opaque.iter().find(|(open, _)| tag.starts_with(open)) {
            rest = tag[open.len()..].split_once(close).map_or("", |(_, r)| r);
            continue;
        }
        let (length, attributes) = measure_tag(tag);
        let (tag, after) = tag.split_at(length);
        if tag.starts_with("<!") {
            if tag.contains('[') {
                let cause = "a DOCTYPE that defines entities or elements is not read";
                return Err(Error::at(line(), cause));
            }
        } else if tag.starts_with("</") {
            depth = depth.saturating_sub(1);
        } else if !tag.ends_with("/>") {
            depth += 1;
        }
        if depth > MAX_NESTING {
            return Err(too_deep(line()));
        }
        if attributes > MAX_ATTRIBUTES {
            let cause = format!("an element has more than {MAX_ATTRIBUTES} attributes");
            return Err(Error::at(line(), cause));
        }
        rest = after;
    }
    Ok(())
}

/// The length of the tag that starts `text`, and the number of its quoted values.
fn measure_tag(text: &str) -> (usize, usize) {
    let (mut quote, mut values) = (None, 0);
    for (offset, byte) in text.bytes().enumerate() {
        match (quote, byte) {
            (None, b'>') => return (offset + 1, values),
            (None, b'"' | b'\'') => (quote, values) = (Some(byte), values + 1),
            (Some(open), _) if open == byte => quote = None,
            _ => {}
        }
    }
    (text.len(), values)
}
