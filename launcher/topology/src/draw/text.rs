//! A tree for a terminal.

use crate::Tree;
use std::collections::VecDeque;
use unicode_width::UnicodeWidthStr;

/// Deeper branches go on in a drawing of their own, so that lines stay short.
const MAX_INDENT_LEVELS: usize = 16;

impl Tree {
    /// One line per node, each ending in a line break, with `annotate(node)` in a column beside it.
    pub fn draw(&self, mut annotate: impl FnMut(usize) -> String) -> String {
        let rows = self.rows();
        let node_rows = rows.iter().filter(|(_, node)| node.is_some());
        let width = node_rows.map(|(art, _)| art.width()).max().unwrap_or(0);
        let mut drawing = String::new();
        for (art, node) in rows {
            let annotation = node.map(&mut annotate).unwrap_or_default();
            let gap = " ".repeat(width.saturating_sub(art.width()) + 2);
            drawing += format!("{art}{gap}{annotation}").trim_end();
            drawing.push('\n');
        }
        drawing
    }

    fn rows(&self) -> Vec<(String, Option<usize>)> {
        let mut rows = vec![(self.names()[0].clone(), Some(0))];
        let mut tops = VecDeque::from([0]);
        while let Some(top) = tops.pop_front() {
            if top != 0 {
                rows.push((format!("\n{} (continued)", self.names()[top]), None));
            }
            self.branch(top, "", &mut rows, &mut tops);
        }
        rows
    }

    fn branch(
        &self,
        node: usize,
        indent: &str,
        rows: &mut Vec<(String, Option<usize>)>,
        tops: &mut VecDeque<usize>,
    ) {
        for &child in self.children(node) {
            let is_last = self.children(node).last() == Some(&child);
            let (fork, stem) = if is_last {
                ("└─ ", "   ")
            } else {
                ("├─ ", "│  ")
            };
            let mut art = format!("{indent}{fork}{}", self.names()[child]);
            let is_cut_off = self.depth(child).is_multiple_of(MAX_INDENT_LEVELS);
            if is_cut_off && !self.children(child).is_empty() {
                art += " …";
                tops.push_back(child);
            }
            rows.push((art, Some(child)));
            if !is_cut_off {
                self.branch(child, &format!("{indent}{stem}"), rows, tops);
            }
        }
    }
}
