//! Reads, checks and draws the trees that snaptree runs on.

mod draw;
mod error;
mod formats;
mod generate;
mod graph;
mod naming;
mod tree;

pub use error::Error;
pub use tree::Tree;

use snaptree_text::text;
use std::path::Path;

/// The most nodes in a tree.
pub const MAX_NODES: usize = 100_000;
/// The most links in a file, repeated and dropped ones included.
pub const MAX_LINKS: usize = 1_000_000;
/// The size of the largest file.
pub const MAX_FILE_BYTES: u64 = 32 << 20;
/// How deep a file's elements, lists or subgraphs may nest. The tree itself may have any depth.
pub const MAX_NESTING: usize = 32;

/// What to do where a file alone does not decide.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Drop the links that close cycles, rather than refuse the graph.
    pub spanning_tree: bool,
    /// The name or label of the root; otherwise it is the first node.
    pub root: Option<String>,
    /// For a file in a code page.
    pub encoding: Option<String>,
}

/// A tree, and where it differs from the file that it came from.
#[derive(Clone, Debug)]
pub struct Loaded {
    pub tree: Tree,
    /// Labels that could not serve as names, each with the name that it got.
    pub renamed: Vec<(String, String)>,
    /// The links that `spanning_tree` left out.
    pub dropped: Vec<(String, String)>,
    /// Whatever else was skipped or merged, in words.
    pub notes: Vec<String>,
}

/// Makes the tree of a generator (`chain:N`, `star:N`, `binary:N`, `random:N:SEED`, `ring:N`,
/// `grid:WxH`) or a file.
pub fn load(spec: &str, options: &Options) -> Result<Loaded, Error> {
    let path = Path::new(spec);
    if generate::is_generator(spec) && !path.is_file() {
        return generate::graph(spec)?.into_tree(options);
    }
    if let Ok(false) = path.try_exists() {
        return Err(Error::new(format!(
            "{spec:?} is neither a file nor one of {}",
            generate::FORMS
        )));
    }
    let parse = |text: &str| formats::parse(text, path)?.into_tree(options);
    match text::read(path, MAX_FILE_BYTES, options.encoding.as_deref()) {
        Ok(text) => parse(&text).map_err(|error| error.in_file(spec)),
        // What cannot be read may all be in remarks. A name or an id that has any is refused.
        Err(error) => {
            (error.lossy_text().and_then(|text| parse(text).ok())).ok_or_else(|| error.into())
        }
    }
}
