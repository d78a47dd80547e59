//! A tree for Graphviz.

use crate::Tree;

impl Tree {
    /// DOT that reads back as the same tree.
    pub fn to_dot(&self) -> String {
        self.to_dot_with(&[])
    }

    /// The same with further links, which are dashed.
    pub fn to_dot_with(&self, spares: &[(usize, usize)]) -> String {
        let names = self.names();
        let nodes = names.iter().map(|name| format!("  \"{name}\";\n"));
        let edge = |(parent, child): (usize, usize)| {
            format!("  \"{}\" -- \"{}\";\n", names[parent], names[child])
        };
        let spares = spares
            .iter()
            .map(|&link| edge(link).replace(";\n", " [style=dashed];\n"));
        let edges = self.edges().into_iter().map(edge).chain(spares);
        let statements: String = nodes.chain(edges).collect();
        format!("graph tree {{\n  node [shape=box, style=rounded];\n{statements}}}\n")
    }
}
