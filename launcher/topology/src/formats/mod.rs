//! The file formats. Each gives a `Graph`.

mod graphml;

use crate::{Error, MAX_NESTING, graph::Graph};

pub(crate) fn parse(text: &str) -> Result<Graph, Error> {
    graphml::parse(text)
}

/// Finds the line of a byte offset.
struct Lines(Vec<usize>);

impl Lines {
    fn of(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(end, _)| end).collect())
    }

    fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|&end| end < offset) + 1
    }
}

fn too_deep(line: usize) -> Error {
    let cause = format!("the file nests deeper than the limit of {MAX_NESTING} levels");
    Error::at(line, cause)
}
