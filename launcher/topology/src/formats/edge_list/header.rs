//! Recognises a header row by its words.

/// What the two ends of a link are called, in the forms that `key` leaves.
const END_NAMES: [(&str, &str); 19] = [
    ("parent", "child"),
    ("source", "target"),
    ("source", "destination"),
    ("source", "dest"),
    ("src", "dst"),
    ("src", "dest"),
    ("from", "to"),
    ("origin", "destination"),
    ("start", "end"),
    ("upstream", "downstream"),
    ("local", "remote"),
    ("node", "neighbour"),
    ("node", "neighbor"),
    ("aend", "zend"),
    ("von", "nach"),
    ("quelle", "ziel"),
    ("de", "vers"),
    ("origen", "destino"),
    ("origem", "destino"),
];

/// What a column of parents is called, and beside it the column of their children.
const PARENT_NAMES: [&str; 4] = ["parent", "uplink", "upstream", "reportsto"];
const CHILD_NAMES: [&str; 6] = ["node", "name", "id", "host", "site", "device"];

pub(super) const EXAMPLES: &str =
    "`source`/`target`, `from`/`to`, `parent`/`child` or `name`/`parent`";

/// Stems of numbered columns: `node1,node2` or `Site A,Site B`.
const STEMS: [&str; 9] = [
    "node", "site", "host", "end", "endpoint", "vertex", "name", "column", "device",
];

pub(super) struct Header {
    /// The columns of a link's two ends.
    pub ends: [usize; 2],
    /// Whether the first end is the parent of the second.
    pub is_parent_first: bool,
    /// A column of ids, by which parents may be given.
    pub id: Option<usize>,
    /// For numbered columns, whose titles could as well be nodes.
    pub stem: Option<&'static str>,
}

pub(super) fn recognise(cells: &[String]) -> Option<Header> {
    let keys: Vec<String> = cells.iter().map(|cell| key(cell)).collect();
    let column = |name: &str| {
        let without_noun = |key: &String| {
            let nouns = ["node", "name", "id", "site", "host"];
            key.strip_prefix(name)
                .is_some_and(|rest| nouns.contains(&rest))
        };
        let exact = keys.iter().position(|key| key == name);
        exact.or_else(|| keys.iter().position(without_noun))
    };
    let families = PARENT_NAMES
        .into_iter()
        .flat_map(|parent| CHILD_NAMES.map(|child| (parent, child)));
    let named = END_NAMES.into_iter().chain(families).find_map(|(a, b)| {
        let mut ends = [column(a)?, column(b)?];
        let is_id =
            |key: &String| ["id", "nodeid", "siteid", "hostid", "deviceid"].contains(&&**key);
        let id = keys.iter().position(is_id);
        // `node_id`, `node_name` and `parent_id`.
        let name = keys
            .iter()
            .position(|key| *key == format!("{b}name") || key == "name");
        ends[1] = name.filter(|_| id == Some(ends[1])).unwrap_or(ends[1]);
        Some(Header {
            ends,
            is_parent_first: a == "parent" || CHILD_NAMES.contains(&b),
            id: id.filter(|id| !ends.contains(id)),
            stem: None,
        })
    });
    named.or_else(|| {
        let pairs = STEMS
            .iter()
            .flat_map(|stem| [(stem, '1', '2'), (stem, 'a', 'b')]);
        pairs.into_iter().find_map(|(stem, a, b)| {
            Some(Header {
                ends: [
                    column(&format!("{stem}{a}"))?,
                    column(&format!("{stem}{b}"))?,
                ],
                is_parent_first: false,
                id: None,
                stem: Some(stem),
            })
        })
    })
}

/// A title without its case, blanks and punctuation.
pub(super) fn key(title: &str) -> String {
    title
        .to_lowercase()
        .replace(|c: char| !c.is_alphanumeric(), "")
}
