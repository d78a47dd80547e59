use crate::{generate, load_as};
use proptest::prelude::*;
use snaptree_text::names;
use snaptree_topology::Tree;
use std::collections::HashSet;

fn trees() -> impl Strategy<Value = Tree> {
    (2..24_usize, any::<u64>()).prop_map(|(size, seed)| generate(&format!("random:{size}:{seed}")))
}

/// The tree in every format, with `labels` in place of its names.
fn written(tree: &Tree, labels: &[String]) -> Vec<String> {
    let nodes = |write: &dyn Fn(usize, &str) -> String| {
        String::from_iter((0..tree.len()).map(|node| write(node, &labels[node])))
    };
    let edges = |write: &dyn Fn(usize, usize) -> String| {
        String::from_iter(tree.edges().into_iter().map(|(a, b)| write(a, b)))
    };
    let entities =
        |label: &str| String::from_iter(label.chars().map(|c| format!("&#{};", u32::from(c))));
    let pairs = tree
        .edges()
        .into_iter()
        .map(|(a, b)| [&labels[a], &labels[b]]);
    let pairs = serde_json::to_string(&Vec::from_iter(pairs)).unwrap();
    let cell = |node: usize| format!("\"{}\"", labels[node].replace('"', "\"\""));
    let lists =
        [",", ";", "\t", " "].map(|gap| edges(&|a, b| format!("{}{gap}{}\r\n", cell(a), cell(b))));
    let documents = [
        format!("edges = {pairs}"),
        format!("{{\"edges\": {pairs}}}"),
        format!(
            "<graphml><key id='label'/><graph>{}{}</graph></graphml>",
            nodes(&|n, label| format!(
                "<node id='{n}'><data key='label'>{}</data></node>",
                entities(label)
            )),
            edges(&|a, b| format!("<edge source='{a}' target='{b}'/>"))
        ),
        format!(
            "graph [ {}{} ]",
            nodes(&|n, label| format!("node [ id {n} label \"{}\" ]", entities(label))),
            edges(&|a, b| format!("edge [ source {b} target {a} ]"))
        ),
        format!(
            "graph {{ {}{} }}",
            nodes(&|n, label| format!("{n} [label=\"{}\"];", entities(label))),
            edges(&|a, b| format!("{a} -- {b};"))
        ),
    ];
    lists.into_iter().chain(documents).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn every_format_gives_the_same_tree(
        tree in trees(),
        oddities in prop::collection::vec("[ -~éßЖ東😀]{0,70}", 24),
    ) {
        let labels = oddities.iter().enumerate().map(|(n, odd)| format!("x{odd}.{n}"));
        let files = written(&tree, &Vec::from_iter(labels));
        let first = load_as("txt", &files[0]).unwrap().tree;
        prop_assert_eq!(first.edges(), tree.edges());
        prop_assert_eq!(HashSet::<_>::from_iter(first.names()).len(), tree.len());
        prop_assert!(first.names().iter().all(|name| names::check(name).is_ok()));
        for file in files.iter().chain([&first.to_dot()]) {
            prop_assert_eq!(load_as("txt", file).map(|read| read.tree), Ok(first.clone()), "{}", file);
        }
    }

    #[test]
    fn a_damaged_file_gives_a_tree_or_a_printable_refusal(
        tree in trees(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), "[\\[\\]{}<>\"'“,;#\\\\\n\t\x1b é-]{0,3}"), 1..5),
    ) {
        for mut file in written(&tree, tree.names()) {
            for (place, text) in &damage {
                let at = file.floor_char_boundary(place.index(file.len()));
                file.replace_range(at..file.ceil_char_boundary(at + 1), text);
            }
            match load_as("txt", &file) {
                Ok(read) => prop_assert!(read.tree.names().iter().all(|n| names::check(n).is_ok())),
                Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
            }
        }
    }

    #[test]
    fn paths_follow_links_and_the_diameter_is_the_longest(tree in trees()) {
        let mut longest = 0;
        for from in 0..tree.len() {
            for to in 0..tree.len() {
                let path = tree.path(from, to);
                prop_assert_eq!((path[0], path[path.len() - 1]), (from, to));
                prop_assert!(path.windows(2).all(|hop| tree.neighbours(hop[0]).contains(&hop[1])));
                prop_assert_eq!(HashSet::<_>::from_iter(&path).len(), path.len());
                longest = longest.max(path.len() - 1);
            }
        }
        prop_assert_eq!(tree.diameter(), longest);
    }

    #[test]
    fn no_two_boxes_of_the_image_overlap(tree in trees()) {
        let svg = tree.to_svg();
        let document = roxmltree::Document::parse(&svg).unwrap();
        let boxes = document.descendants().filter(|element| element.has_attribute("rx"));
        let boxes = Vec::from_iter(boxes.map(|element| {
            ["x", "y", "width", "height"].map(|key| element.attribute(key).unwrap().parse::<u32>().unwrap())
        }));
        prop_assert_eq!(boxes.len(), tree.len());
        for (index, a) in boxes.iter().enumerate() {
            for b in &boxes[..index] {
                let is_apart = |axis: usize| a[axis] + a[axis + 2] < b[axis] || b[axis] + b[axis + 2] < a[axis];
                prop_assert!(is_apart(0) || is_apart(1), "{:?} {:?}", a, b);
            }
        }
    }
}
