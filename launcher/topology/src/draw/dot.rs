//! A tree for Graphviz.

use crate::Tree;

impl Tree {
    /// DOT that reads back as the same tree.
    pub fn to_dot(&self) -> String {
        let names = self.names();
        let nodes = names.iter().map(|name| format!("  \"{name}\";\n"));
        let edge = |(parent, child): (usize, usize)| {
            format!("  \"{}\" -- \"{}\";\n", names[parent], names[child])
        };
        let statements: String = nodes.chain(self.edges().into_iter().map(edge)).collect();
        format!("graph tree {{\n  node [shape=box, style=rounded];\n{statements}}}\n")
    }
}
