//! Graphviz's DOT.
//!
//! No crate will do: `dot-parser` is under the GPL, and `graphviz-rust` refuses accents in bare
//! names and `a -- {b c}`.

use super::{
    tokens::{Token, Tokens},
    too_deep,
};
use crate::{Error, MAX_NESTING, graph::Graph, naming::tidy};
use html_escape::decode_html_entities;

struct Parser<'a> {
    tokens: Tokens<'a>,
    graph: Graph,
    /// The graph's `root` attribute, and its line.
    root: Option<(String, usize)>,
}

pub(super) fn parse(text: &str) -> Result<Graph, Error> {
    let mut parser = Parser {
        tokens: Tokens::new(text),
        graph: Graph::default(),
        root: None,
    };
    let mut keyword = parser.tokens.next()?;
    if keyword.is_keyword("strict") {
        keyword = parser.tokens.next()?;
    }
    if !keyword.is_keyword("graph") && !keyword.is_keyword("digraph") {
        return Err(parser.tokens.unexpected(keyword, "`graph` or `digraph`"));
    }
    parser.body(0)?;
    parser.tokens.accept(Token::Symbol(';'))?;
    let last = parser.tokens.next()?;
    if last != Token::End {
        return Err(parser.tokens.unexpected(last, "nothing after the graph"));
    }
    if let Some((root, line)) = parser.root {
        parser.graph.set_root(&root, Some(line))?;
    }
    Ok(parser.graph)
}

impl Parser<'_> {
    /// `[name] { statements }`; gives the nodes in it.
    fn body(&mut self, depth: usize) -> Result<Vec<usize>, Error> {
        if self.tokens.peek()? != Token::Symbol('{') {
            self.id("a name or '{'")?;
        }
        let open = self.tokens.next()?;
        if open != Token::Symbol('{') {
            return Err(self.tokens.unexpected(open, "'{'"));
        }
        if depth >= MAX_NESTING {
            return Err(too_deep(self.tokens.line));
        }
        let mut members = Vec::new();
        while !self.tokens.accept(Token::Symbol('}'))? {
            if !self.tokens.accept(Token::Symbol(';'))? {
                self.statement(depth, &mut members)?;
            }
        }
        members.sort_unstable();
        members.dedup();
        Ok(members)
    }

    fn statement(&mut self, depth: usize, members: &mut Vec<usize>) -> Result<(), Error> {
        let mut ahead = self.tokens.clone();
        let (first, second) = (ahead.next()?, ahead.next()?);
        let is_default = ["graph", "node", "edge"]
            .iter()
            .any(|k| first.is_keyword(k));
        if is_default || second == Token::Symbol('=') {
            let root = if is_default {
                self.tokens.next()?;
                if second != Token::Symbol('[') {
                    return Err(ahead.unexpected(second, "'[' after a DOT keyword"));
                }
                let [root] = self.attribute_lists(["root"])?;
                root.filter(|_| first.is_keyword("graph"))
            } else {
                self.attribute()?.filter(|it| it.0 == "root").map(|it| it.1)
            };
            if let Some(root) = root.filter(|root| depth == 0 && !root.is_empty()) {
                self.root = Some((root, self.tokens.line));
            }
            return Ok(());
        }

        let mut tails = self.end(depth)?;
        let mut is_edge = false;
        members.extend(&tails);
        while self.tokens.accept(Token::Edge)? {
            let line = self.tokens.line;
            let heads = self.end(depth)?;
            for &tail in &tails {
                for &head in &heads {
                    self.graph.link(tail, head, line)?;
                }
            }
            members.extend(&heads);
            (tails, is_edge) = (heads, true);
        }
        // A label that Graphviz fills in, or that lays out a record, is no name.
        let is_name = |label: &String| !is_edge && !label.contains("\\N") && !label.contains('|');
        let labels = self.attribute_lists(["label", "name"])?;
        if let Some(label) = labels.into_iter().flatten().find(is_name) {
            let one_line = label
                .replace("\\n", " ")
                .replace("\\l", " ")
                .replace("\\r", " ");
            for node in tails {
                self.graph.label(node, &decode_html_entities(&one_line));
            }
        }
        Ok(())
    }

    /// One side of an edge: a subgraph, or nodes with commas between them.
    fn end(&mut self, depth: usize) -> Result<Vec<usize>, Error> {
        let first = self.tokens.peek()?;
        if first.is_keyword("subgraph") {
            self.tokens.next()?;
        }
        if first.is_keyword("subgraph") || first == Token::Symbol('{') {
            return self.body(depth + 1);
        }
        let mut nodes = Vec::new();
        while nodes.is_empty() || self.tokens.accept(Token::Symbol(','))? {
            let id = self.id("a node or '}'")?;
            nodes.push(self.graph.node(&id, self.tokens.line)?);
            while self.tokens.accept(Token::Symbol(':'))? {
                self.id("a port")?;
            }
        }
        Ok(nodes)
    }

    /// Reads any number of `[key=value, ...]`, and gives the last value of each `wanted` key.
    fn attribute_lists<const N: usize>(
        &mut self,
        wanted: [&str; N],
    ) -> Result<[Option<String>; N], Error> {
        let mut found = [const { None }; N];
        while self.tokens.accept(Token::Symbol('['))? {
            while !self.tokens.accept(Token::Symbol(']'))? {
                if let Some((key, value)) = self.attribute()?
                    && let Some(place) = wanted.iter().position(|&it| it == key)
                {
                    found[place] = Some(value);
                }
                self.tokens.accept(Token::Symbol(','))?;
                self.tokens.accept(Token::Symbol(';'))?;
            }
        }
        Ok(found)
    }

    /// Reads `key=value`, and gives both unless the value is HTML.
    fn attribute(&mut self) -> Result<Option<(String, String)>, Error> {
        let key = self.id("an attribute or ']'")?;
        let equals = self.tokens.next()?;
        if equals != Token::Symbol('=') {
            return Err(self.tokens.unexpected(equals, "'='"));
        }
        let is_html = matches!(self.tokens.peek()?, Token::Html(_));
        let value = self.id("a value")?;
        Ok((!is_html).then_some((key, value)))
    }

    fn id(&mut self, expected: &str) -> Result<String, Error> {
        match self.tokens.next()? {
            // Dashes alone are an edge that was mistyped.
            Token::Word(word) if word.contains(|c| !matches!(c, '-' | '+' | '.')) => Ok(tidy(word)),
            Token::Html(html) => Ok(tidy(html)),
            Token::Quoted(first) => {
                let mut text = first.to_owned();
                while self.tokens.accept(Token::Word("+"))? {
                    match self.tokens.next()? {
                        Token::Quoted(more) => text += more,
                        other => return Err(self.tokens.unexpected(other, "a string after '+'")),
                    }
                }
                Ok(tidy(&text.replace("\\\n", "").replace("\\\"", "\"")))
            }
            other => Err(self.tokens.unexpected(other, expected)),
        }
    }
}
