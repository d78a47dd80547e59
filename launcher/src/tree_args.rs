//! The flags that choose a tree.

use anyhow::Context;
use snaptree_topology::{Loaded, Options, Tree};

/// More renamed nodes than this are counted rather than listed.
const MAX_LISTED_NAMES: usize = 12;

#[derive(clap::Args, Clone, Debug, Default)]
pub struct TreeArgs {
    /// chain:N, star:N, binary:N, random:N:SEED, or a file (edge list, CSV, TOML, JSON, DOT,
    /// GraphML, GML)
    #[arg(long, value_name = "TREE")]
    pub tree: Option<String>,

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

impl TreeArgs {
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
            spanning_tree: self.spanning_tree,
            root: self.root.clone(),
            encoding: self.encoding.clone(),
        };
        let loaded = snaptree_topology::load(spec, &options)?;
        print_notes(&loaded);
        Ok(loaded)
    }
}

fn print_notes(loaded: &Loaded) {
    for note in &loaded.notes {
        eprintln!("note: {note}");
    }
    for (label, name) in loaded.renamed.iter().take(MAX_LISTED_NAMES) {
        eprintln!("note: a node labelled {label:?} is named {name}");
    }
    if let more @ 1.. = loaded.renamed.len().saturating_sub(MAX_LISTED_NAMES) {
        eprintln!("note: {more} more are renamed; `snaptree tree --json` lists them all");
    }
    for (a, b) in &loaded.dropped {
        eprintln!("note: dropped the link {a} - {b}");
    }
}
