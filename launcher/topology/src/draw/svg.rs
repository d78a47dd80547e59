//! A tree as an image: the root on the left and a row per leaf, so that no two names overlap.

use crate::Tree;
use unicode_width::UnicodeWidthStr;

// In pixels.
const CHAR_WIDTH: usize = 8;
const PADDING: usize = 10;
const BOX_HEIGHT: usize = 24;
const ROW_HEIGHT: usize = 32;
const COLUMN_GAP: usize = 48;
const MARGIN: usize = 16;

/// A node's box; `middle` is the height at which its links attach.
struct Place {
    left: usize,
    width: usize,
    middle: usize,
}

impl Tree {
    /// A standalone SVG document.
    pub fn to_svg(&self) -> String {
        self.to_svg_with(&[])
    }

    /// The same with further links, which are dashed.
    pub fn to_svg_with(&self, spares: &[(usize, usize)]) -> String {
        let places = self.places();
        let width = MARGIN + places.iter().map(|p| p.left + p.width).max().unwrap_or(0);
        let height = MARGIN + BOX_HEIGHT / 2 + places.iter().map(|p| p.middle).max().unwrap_or(0);
        let edges = self.edges().into_iter();
        let spares = spares.iter().map(|&(a, b)| spare(&places[a], &places[b]));
        let links = String::from_iter(
            edges
                .map(|(a, b)| link(&places[a], &places[b]))
                .chain(spares),
        );
        let nodes = self.names().iter().zip(&places).enumerate();
        let boxes: String = nodes
            .map(|(node, (name, place))| named_box(name, place, node == 0))
            .collect();
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img">
<title>A tree with the root {root}</title>
<rect width="100%" height="100%" fill="#fff"/>
<g fill="none" stroke="#8593a3" stroke-width="1.5">
{links}</g>
<g font-family="ui-monospace, Menlo, Consolas, monospace" font-size="13" text-anchor="middle" fill="#17212b">
{boxes}</g>
</svg>
"##,
            root = self.names()[0]
        )
    }

    fn places(&self) -> Vec<Place> {
        let width = |node: usize| self.names()[node].width() * CHAR_WIDTH + 2 * PADDING;
        let mut column_widths = vec![0; self.len()];
        for node in 0..self.len() {
            column_widths[self.depth(node)] = width(node).max(column_widths[self.depth(node)]);
        }
        let place = |node| Place {
            left: MARGIN,
            width: width(node),
            middle: 0,
        };
        let mut places: Vec<_> = (0..self.len()).map(place).collect();
        let order = self.preorder();
        let mut next_row = MARGIN + BOX_HEIGHT / 2;
        for &node in &order {
            if let Some(parent) = self.parent(node) {
                let column_width = column_widths[self.depth(parent)];
                places[node].left = places[parent].left + column_width + COLUMN_GAP;
            }
            if self.children(node).is_empty() {
                places[node].middle = next_row;
                next_row += ROW_HEIGHT;
            }
        }
        for &node in order.iter().rev() {
            let children = self.children(node);
            if let Some((&first, &last)) = children.first().zip(children.last()) {
                places[node].middle = places[first].middle.midpoint(places[last].middle);
            }
        }
        places
    }
}

fn link(parent: &Place, child: &Place) -> String {
    let (start, end) = (parent.left + parent.width, child.left);
    // It bends only between the columns, clear of wider boxes beside the parent.
    let (bend, turn) = (end - COLUMN_GAP, end - COLUMN_GAP / 2);
    let (from, to) = (parent.middle, child.middle);
    format!("<path d=\"M{start} {from}H{bend}C{turn} {from} {turn} {to} {end} {to}\"/>\n")
}

fn spare(one: &Place, other: &Place) -> String {
    let [from, to] = [one, other].map(|it| format!("{} {}", it.left + it.width / 2, it.middle));
    format!("<path d=\"M{from}L{to}\" stroke-dasharray=\"4 4\"/>\n")
}

fn named_box(
    name: &str,
    &Place {
        left,
        width,
        middle,
    }: &Place,
    is_root: bool,
) -> String {
    let fill = if is_root { "#cfe3ff" } else { "#f1f5f9" };
    let (top, centre, baseline) = (middle - BOX_HEIGHT / 2, left + width / 2, middle + 4);
    format!(
        "<rect x=\"{left}\" y=\"{top}\" width=\"{width}\" height=\"{BOX_HEIGHT}\" rx=\"6\" \
         fill=\"{fill}\" stroke=\"#52657a\"/><text x=\"{centre}\" y=\"{baseline}\">{name}</text>\n"
    )
}
