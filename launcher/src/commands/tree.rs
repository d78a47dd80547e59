//! `snaptree tree`

use crate::{
    exit::{Outcome, Verdict},
    output::{self, count},
    tree_args::TreeArgs,
};
use serde::Serialize;
use snaptree_topology::{Loaded, Tree};

const EXAMPLES: &str = "\
Examples:
  snaptree tree --tree binary:7
  snaptree tree --tree sites.csv --json
  snaptree tree --tree backbone.graphml --spanning-tree --root Denver
  snaptree tree --tree random:30:1 --svg > tree.svg

An edge list has two node names a line. docs/topologies.md describes every format.";

/// Check a topology, and show it as text, JSON, DOT or SVG
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print {"nodes": [names], "edges": [[parent, child], ...]}, with the root first
    #[arg(long, group = "format")]
    json: bool,
    /// Print the tree in Graphviz's language
    #[arg(long, group = "format")]
    dot: bool,
    /// Print the tree as an SVG image
    #[arg(long, group = "format")]
    svg: bool,
    #[command(flatten)]
    tree: TreeArgs,
}

#[derive(Serialize)]
struct Report<'a> {
    nodes: &'a [String],
    edges: Vec<[&'a str; 2]>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    renamed: &'a [(String, String)],
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    dropped: &'a [(String, String)],
}

pub fn run(args: Args) -> Outcome {
    let loaded = args.tree.require_with_changes()?;
    let tree = &loaded.tree;
    if args.json {
        output::json(&report(&loaded))?;
    } else if args.dot {
        output::line(tree.to_dot().trim_end())?;
    } else if args.svg {
        output::line(tree.to_svg().trim_end())?;
    } else {
        output::line(tree.draw(|_| String::new()))?;
        output::line(summary(tree))?;
    }
    Ok(Verdict::Passed)
}

fn report(loaded: &Loaded) -> Report<'_> {
    let nodes = loaded.tree.names();
    let edges = loaded.tree.edges().into_iter();
    Report {
        nodes,
        edges: edges.map(|(a, b)| [&*nodes[a], &*nodes[b]]).collect(),
        renamed: &loaded.renamed,
        dropped: &loaded.dropped,
    }
}

fn summary(tree: &Tree) -> String {
    let degree = tree.max_degree() as u64;
    format!(
        "{}, diameter {}, largest degree {degree} (at most {} per node)",
        count(tree.len() as u64, "node"),
        tree.diameter(),
        count(2 * degree + 1, "buffer")
    )
}
