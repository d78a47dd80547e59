//! The flags that choose a tree.

use anyhow::Context;
use snaptree_topology::{Loaded, Options, Tree};

/// More renamed nodes than this are counted rather than listed.
const MAX_LISTED_NAMES: usize = 12;

#[derive(clap::Args, Clone, Debug, Default)]
pub struct TreeArgs {
    /// chain:N, star:N, binary:N, random:N:SEED, ring:N, grid:WxH, or a file (edge list, CSV,
    /// TOML, JSON, DOT, GraphML, GML)
    #[arg(long, value_name = "TREE")]
    pub tree: Option<String>,

    /// Accept a graph with cycles, and keep the links beyond a tree as spares
    #[arg(
        long,
        conflicts_with = "spanning_tree",
        help_heading = "Reading a tree"
    )]
    pub(crate) mesh: bool,

    /// Accept a graph with cycles, and list the links that are dropped to make it a tree
    #[arg(long, help_heading = "Reading a tree")]
    spanning_tree: bool,

    /// The node that dials no other [default: the first]
    #[arg(long, value_name = "NODE", help_heading = "Reading a tree")]
    root: Option<String>,

    /// The code page of a file that is not Unicode, such as windows-1252
    #[arg(long, value_name = "NAME", help_heading = "Reading a tree")]
    encoding: Option<String>,
}

/// A tree, and the links that stand by until one of its own fails.
#[derive(Clone, Debug)]
pub struct Mesh {
    pub tree: Tree,
    /// In each, the later node comes second, and dials the earlier.
    pub spares: Vec<(usize, usize)>,
}

impl Mesh {
    /// With every link that `loaded` has dropped.
    pub fn of(loaded: Loaded) -> Self {
        let ends = |(a, b): &(String, String)| {
            let (a, b) = (loaded.tree.index_of(a)?, loaded.tree.index_of(b)?);
            (a != b).then(|| (a.min(b), a.max(b)))
        };
        Self {
            spares: loaded.dropped.iter().filter_map(ends).collect(),
            tree: loaded.tree,
        }
    }

    /// The nodes that `node` dials beside its parent.
    pub fn peers(&self, node: usize) -> impl Iterator<Item = usize> {
        self.spares
            .iter()
            .filter(move |it| it.1 == node)
            .map(|it| it.0)
    }

    /// Every link as (the node that is dialled, the one that dials).
    pub fn links(&self) -> Vec<(usize, usize)> {
        [self.tree.edges(), self.spares.clone()].concat()
    }

    /// `a - b, c - d`
    pub(crate) fn spares_in_words(&self) -> String {
        let names = self.tree.names();
        let spares = self
            .spares
            .iter()
            .map(|&(a, b)| format!("{} - {}", names[a], names[b]));
        Vec::from_iter(spares).join(", ")
    }
}

impl TreeArgs {
    /// That of `--tree`, or else of `default`. It has spares only with `--mesh`.
    pub(crate) fn mesh_or(&self, default: &str) -> anyhow::Result<Mesh> {
        Ok(self.keep_spares(self.read(self.tree.as_deref().unwrap_or(default))?))
    }

    pub(crate) fn require_mesh(&self) -> anyhow::Result<Mesh> {
        Ok(self.keep_spares(self.require_with_changes()?))
    }

    pub(crate) fn keep_spares(&self, mut loaded: Loaded) -> Mesh {
        loaded.dropped.retain(|_| self.mesh);
        Mesh::of(loaded)
    }

    /// The tree, if `--tree` was given.
    pub fn load(&self) -> anyhow::Result<Option<Tree>> {
        let spec = self.tree.as_deref();
        spec.map(|spec| self.load_or(spec)).transpose()
    }

    /// The tree of `--tree`, or else of `default`.
    pub fn load_or(&self, default: &str) -> anyhow::Result<Tree> {
        Ok(self.read(self.tree.as_deref().unwrap_or(default))?.tree)
    }

    pub fn require(&self) -> anyhow::Result<Tree> {
        Ok(self.require_with_changes()?.tree)
    }

    pub(crate) fn require_with_changes(&self) -> anyhow::Result<Loaded> {
        let missing = "--tree is required: a file, or a generator such as binary:7";
        self.read(self.tree.as_deref().context(missing)?)
    }

    fn read(&self, spec: &str) -> anyhow::Result<Loaded> {
        let options = Options {
            spanning_tree: self.spanning_tree || self.mesh,
            root: self.root.clone(),
            encoding: self.encoding.clone(),
        };
        let loaded = snaptree_topology::load(spec, &options)?;
        print_notes(&loaded, self.mesh);
        Ok(loaded)
    }
}

fn print_notes(loaded: &Loaded, is_mesh: bool) {
    for note in &loaded.notes {
        eprintln!("note: {note}");
    }
    for (label, name) in loaded.renamed.iter().take(MAX_LISTED_NAMES) {
        eprintln!("note: a node labelled {label:?} is named {name}");
    }
    if let more @ 1.. = loaded.renamed.len().saturating_sub(MAX_LISTED_NAMES) {
        eprintln!("note: {more} more are renamed; `snaptree tree --json` lists them all");
    }
    for (a, b) in loaded.dropped.iter().filter(|(a, b)| !is_mesh || a == b) {
        eprintln!("note: dropped the link {a} - {b}");
    }
}
