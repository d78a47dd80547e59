//! Trees from generators and from files, through the crate's public interface.
#![allow(clippy::unwrap_used)]

mod edge_lists;
mod exports;
mod formats;
mod limits;
mod properties;
mod trees;
mod zoo;

use snaptree_topology::{Error, Loaded, Options, Tree};

/// Loads `content` from a file with this extension.
fn load_as(extension: &str, content: impl AsRef<[u8]>) -> Result<Loaded, Error> {
    let file = tempfile::NamedTempFile::with_suffix(format!(".{extension}")).unwrap();
    std::fs::write(&file, content).unwrap();
    snaptree_topology::load(file.path().to_str().unwrap(), &Options::default())
}

fn generate(spec: &str) -> Tree {
    let loaded = snaptree_topology::load(spec, &Options::default());
    loaded.unwrap().tree
}

/// `parent>child` for every link, or the refusal.
fn outcome(content: &str) -> String {
    match load_as("txt", content) {
        Ok(loaded) => links(&loaded.tree),
        Err(error) => error.to_string(),
    }
}

fn links(tree: &Tree) -> String {
    let link = |(a, b): (usize, usize)| format!("{}>{}", tree.names()[a], tree.names()[b]);
    let links: Vec<_> = tree.edges().into_iter().map(link).collect();
    links.join(" ")
}

#[track_caller]
fn assert_all_read_as(expected: &str, contents: &[&str]) {
    let outcomes = contents.iter().map(|content| (content, outcome(content)));
    let wrong: Vec<_> = outcomes.filter(|(_, read)| read != expected).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[track_caller]
fn assert_all_refused(cases: &[(&str, &str)]) {
    let outcomes = cases.iter().map(|(content, cause)| {
        (
            content.get(..80).unwrap_or(content),
            cause,
            outcome(content),
        )
    });
    let wrong: Vec<_> = outcomes
        .filter(|(_, cause, said)| !said.contains(*cause))
        .collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}
