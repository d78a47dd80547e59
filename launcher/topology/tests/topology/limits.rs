use crate::{assert_all_read_as, assert_all_refused, generate};
use snaptree_topology::{MAX_NESTING, MAX_NODES};

#[test]
fn nesting_is_refused_before_it_can_exhaust_the_stack() {
    let deep = |start: &str, level: &str| format!("{start}{}", level.repeat(100_000));
    let cause = "nests deeper than the limit";
    assert_all_refused(&[
        (&deep("<graphml>", "<a>"), cause),
        (&deep("<graphml>", "<a b='/>'><!-- </a> -->"), cause),
        (&deep("graph [", "a ["), cause),
        (&deep("graph {", "{"), cause),
        (&deep("graph {", "a -- subgraph {"), cause),
        (&deep("edges = ", "[']',"), cause),
        (&deep("{\"edges\":", "[\"\\\"]\","), cause),
        (&(deep("edges = []\n", "a.") + "a = 1"), "in this TOML"),
    ]);
    let (open, close) = ("{".repeat(MAX_NESTING), "}".repeat(MAX_NESTING));
    assert_all_read_as("a>b", &[&format!("graph {open} a -- b {close}")]);
}

#[test]
fn small_files_cannot_expand_without_bound() {
    let names = |stem: &str| String::from_iter((0..2000).map(|n| format!("{stem}{n} ")));
    let attributes = String::from_iter((0..300).map(|n| format!(" a{n}=''")));
    assert_all_refused(&[
        (
            &format!("graph {{ {{{}}} -- {{{}}} }}", names("a"), names("b")),
            "more links than the limit",
        ),
        (
            "<!DOCTYPE g [<!ENTITY a 'b'>]><graphml>&a;</graphml>",
            "a DOCTYPE that defines",
        ),
        (
            &format!("<graphml{attributes}/>"),
            "more than 256 attributes",
        ),
        (
            &"a,".repeat(40_000),
            "line 1: the row is longer than the limit",
        ),
    ]);
}

#[test]
fn values_are_counted_before_they_are_built() {
    let dotted_key = format!("edges = []\n{}", ".".repeat(3_000_001));
    let cause = "more cells, values or tags than the limit";
    assert_all_refused(&[(&dotted_key, cause)]);
}

#[test]
fn the_node_limit_is_inclusive_and_depth_has_none() {
    let chain = generate(&format!("chain:{MAX_NODES}"));
    assert_eq!(chain.diameter(), MAX_NODES - 1);
    assert!(chain.draw(|_| String::new()).len() < 100 * MAX_NODES);
    let one_more = chain.to_dot().replace('}', "extra }");
    assert_all_refused(&[(&one_more, "more nodes than the limit")]);
}
