//! TOML and JSON, which share one shape: `edges`, and optionally `nodes` and `root`. JSON may
//! also nest each node's `children` in it.

use super::{Lines, MAX_VALUES, too_deep, too_many_values};
use crate::{Error, MAX_NESTING, error::quoted, graph::Graph, naming::tidy};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::Value;

/// The keys that a TOML file may start with.
pub(super) const KEYS: [&str; 6] = ["edges", "links", "nodes", "root", "name", "title"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(
    dead_code,
    reason = "keys that people, `snaptree tree`, NetworkX and Gephi add are let pass"
)]
struct Document {
    root: Option<Name>,
    nodes: Option<Vec<Node>>,
    #[serde(default, alias = "links", alias = "edge", alias = "link")]
    edges: Vec<Edge>,
    name: Option<IgnoredAny>,
    title: Option<IgnoredAny>,
    renamed: Option<IgnoredAny>,
    dropped: Option<IgnoredAny>,
    directed: Option<IgnoredAny>,
    multigraph: Option<IgnoredAny>,
    graph: Option<IgnoredAny>,
    options: Option<IgnoredAny>,
    attributes: Option<IgnoredAny>,
}

/// Its name, or as Gephi writes it, its key and its label.
#[derive(Deserialize)]
#[serde(try_from = "Value")]
struct Node(Name, Option<String>);

#[derive(Deserialize)]
#[serde(expecting = "a node, with `id` or `name`, and `children`")]
struct Branch {
    id: Option<Name>,
    name: Option<Name>,
    children: Option<Vec<Branch>>,
}

#[derive(Deserialize)]
struct Shape {
    children: Option<IgnoredAny>,
}

impl TryFrom<Value> for Node {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let is_named = value.get("id").or(value.get("name")).is_some();
        let Some(key) = value.get("key").filter(|_| !is_named) else {
            return Ok(Self(value.try_into()?, None));
        };
        let label = value.pointer("/attributes/label").and_then(Value::as_str);
        Ok(Self(key.clone().try_into()?, label.map(str::to_owned)))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "Value")]
struct Name(String);

#[derive(Deserialize)]
#[serde(try_from = "Value")]
struct Edge([Name; 2]);

impl TryFrom<Value> for Name {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        match value.get("id").or(value.get("name")).unwrap_or(&value) {
            Value::String(name) if !tidy(name).is_empty() => Ok(Self(tidy(name))),
            Value::Number(number) if !number.is_f64() => Ok(Self(number.to_string())),
            _ => Err(format!("{value} is not a node's name; write one in quotes")),
        }
    }
}

impl TryFrom<Value> for Edge {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let keys = [
            ("from", "to"),
            ("source", "target"),
            ("parent", "child"),
            ("a", "b"),
        ];
        let by_keys = || {
            keys.iter()
                .find_map(|&(a, b)| value.get(a).zip(value.get(b)))
        };
        let ends = match value.as_array().map(Vec::as_slice) {
            Some([a, b]) => Some((a, b)),
            _ => by_keys(),
        };
        let (a, b) = ends.ok_or_else(|| {
            format!("{value} is not an edge; write two names in a list, or `from` and `to`")
        })?;
        Ok(Self([a.clone().try_into()?, b.clone().try_into()?]))
    }
}

pub(super) fn parse_toml(text: &str) -> Result<Graph, Error> {
    check_limits(text)?;
    let document = toml::from_str(text).map_err(|error: toml::de::Error| {
        let line = error.span().map(|span| Lines::of(text).at(span.start));
        Error::at(line, format!("in this TOML: {}", error.message()))
    });
    graph(document?)
}

pub(super) fn parse_json(text: &str) -> Result<Graph, Error> {
    // No line of JSON starts with `#` or `/`, so such a line can only be a comment.
    let uncommented = |line| {
        if str::trim_start(line).starts_with(['#', '/']) {
            ""
        } else {
            line
        }
    };
    let text = text.lines().map(uncommented).collect::<Vec<_>>().join("\n");
    check_limits(&text)?;
    let explain = |error: serde_json::Error| {
        let message = error.to_string();
        let cause = message
            .rsplit_once(" at line ")
            .map_or(&*message, |(c, _)| c);
        Error::at(error.line(), format!("in this JSON: {cause}"))
    };
    if !serde_json::from_str(&text)
        .is_ok_and(|shape: Shape| shape.children.is_some() && text.trim_start().starts_with('{'))
    {
        return graph(serde_json::from_str(&text).map_err(explain)?);
    }
    let mut graph = Graph::default();
    grow(&mut graph, serde_json::from_str(&text).map_err(explain)?)?;
    Ok(graph)
}

/// Adds a node and all below it. `check_limits` has bounded the depth.
fn grow(graph: &mut Graph, branch: Branch) -> Result<usize, Error> {
    let nameless = || Error::new("a node has neither `id` nor `name`");
    let Name(id) = branch.id.or(branch.name).ok_or_else(nameless)?;
    if graph.find(&id).is_some() {
        return Err(Error::new(format!(
            "{} stands in the tree twice",
            quoted(&id)
        )));
    }
    let node = graph.node(&id, None)?;
    for child in branch.children.into_iter().flatten() {
        let child = grow(graph, child)?;
        graph.link(node, child, None)?;
    }
    Ok(node)
}

fn graph(document: Document) -> Result<Graph, Error> {
    let mut graph = Graph::default();
    for Node(Name(name), label) in document.nodes.iter().flatten() {
        if graph.find(name).is_some() {
            return Err(Error::new(format!("`nodes` lists {} twice", quoted(name))));
        }
        let node = graph.node(name, None)?;
        graph.label(node, label.as_deref().unwrap_or_default());
    }
    for Edge(ends) in &document.edges {
        let [a, b] = ends.each_ref().map(|Name(name)| {
            if document.nodes.is_some() && graph.find(name).is_none() {
                let cause = format!("an edge ends at {}, which is not in `nodes`", quoted(name));
                return Err(Error::new(cause));
            }
            graph.node(name, None)
        });
        graph.link(a?, b?, None)?;
    }
    if let Some(Name(root)) = &document.root {
        graph.set_root(root, None)?;
    }
    Ok(graph)
}

/// Counts brackets, commas and the dots of keys, outside strings and comments.
fn check_limits(text: &str) -> Result<(), Error> {
    let (mut depth, mut values, mut rest) = (0_usize, 0, text);
    while let Some(at) = rest.find(['[', ']', '{', '}', ',', '.', '"', '\'', '#']) {
        let here = &rest[at..];
        rest = &here[1..];
        match here.as_bytes()[0] {
            b'[' | b'{' => (depth, values) = (depth + 1, values + 1),
            b']' | b'}' => depth = depth.saturating_sub(1),
            b',' | b'.' => values += 1,
            b'#' => rest = rest.split_once('\n').map_or("", |(_, after)| after),
            _ => rest = after_string(here),
        }
        let line = || Lines::of(text).at(text.len() - here.len());
        if depth > MAX_NESTING {
            return Err(too_deep(line()));
        }
        if values > MAX_VALUES {
            return Err(too_many_values(line()));
        }
    }
    Ok(())
}

fn after_string(text: &str) -> &str {
    let quotes = ["\"\"\"", "'''", "\"", "'"];
    let quote = quotes.into_iter().find(|quote| text.starts_with(quote));
    let quote = quote.unwrap_or("\"");
    let mut chars = text[quote.len()..].chars();
    loop {
        if let Some(after) = chars.as_str().strip_prefix(quote) {
            return after;
        }
        match chars.next() {
            Some('\\') if quote.starts_with('"') => _ = chars.next(),
            Some(_) => {}
            None => return "",
        }
    }
}
