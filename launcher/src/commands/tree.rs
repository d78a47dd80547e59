//! `snaptree tree`

use crate::{
    exit::{Outcome, Verdict},
    output::{self, count},
    tree_args::{Mesh, TreeArgs},
};
use serde::Serialize;
use snaptree_topology::Loaded;

const EXAMPLES: &str = "\
Examples:
  snaptree tree --tree binary:7
  snaptree tree --tree sites.csv --json
  snaptree tree --tree backbone.graphml --spanning-tree --root Denver
  snaptree tree --tree ring:6 --mesh
  snaptree tree --tree random:30:1 --svg > tree.svg

An edge list has two node names a line. docs/topologies.md describes every format.";

/// Check a topology, and show it as text, JSON, DOT or SVG
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print {"nodes": [names], "edges": [[parent, child], ...]}, with the root first, and
    /// "spares" for a mesh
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
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    spares: Vec<[&'a str; 2]>,
}

pub fn run(args: Args) -> Outcome {
    let mut loaded = args.tree.require_with_changes()?;
    let mesh = args.tree.keep_spares(loaded.clone());
    loaded.dropped.retain(|(a, b)| !args.tree.mesh || a == b);
    let Mesh { tree, spares } = &mesh;
    if args.json {
        output::json(&report(&loaded, spares))?;
    } else if args.dot {
        output::line(tree.to_dot_with(spares).trim_end())?;
    } else if args.svg {
        output::line(tree.to_svg_with(spares).trim_end())?;
    } else {
        output::line(tree.draw(|_| String::new()))?;
        if !spares.is_empty() {
            output::line(format!("Spare links: {}", mesh.spares_in_words()))?;
        }
        output::line(summary(&mesh))?;
    }
    Ok(Verdict::Passed)
}

fn report<'a>(loaded: &'a Loaded, spares: &[(usize, usize)]) -> Report<'a> {
    let nodes = loaded.tree.names();
    let named = |&(a, b): &(usize, usize)| [&*nodes[a], &*nodes[b]];
    Report {
        nodes,
        edges: loaded.tree.edges().iter().map(named).collect(),
        renamed: &loaded.renamed,
        dropped: &loaded.dropped,
        spares: spares.iter().map(named).collect(),
    }
}

fn summary(mesh: &Mesh) -> String {
    let (tree, mut degrees) = (&mesh.tree, vec![0; mesh.tree.len()]);
    for node in mesh.links().into_iter().flat_map(<[usize; 2]>::from) {
        degrees[node] += 1;
    }
    let degree = degrees.into_iter().max().unwrap_or(0);
    format!(
        "{}, diameter {}, largest degree {degree} (at most {} per node)",
        count(tree.len() as u64, "node"),
        tree.diameter(),
        count(2 * degree + 1, "buffer")
    )
}
