use crate::{generate, links};
use snaptree_topology::{Options, Tree, load};

#[test]
fn generators_have_their_shapes() {
    assert_eq!(links(&generate("chain:3")), "n0>n1 n1>n2");
    assert_eq!(links(&generate("star:3")), "n0>n1 n0>n2");
    assert_eq!(links(&generate("binary:5")), "n0>n1 n0>n2 n1>n3 n1>n4");
    assert_eq!(generate("star:1").names(), ["n0"]);
}

#[test]
fn a_seed_gives_the_same_tree_in_every_release() {
    assert_eq!(
        links(&generate("random:8:1")),
        "n0>n1 n1>n2 n0>n3 n3>n4 n1>n5 n2>n6 n0>n7"
    );
}

#[test]
fn bad_generators_and_roots_are_refused() {
    for (spec, root, cause) in [
        ("chain:0", None, "N must be from 1 to"),
        ("star:100001", None, "N must be from 1 to"),
        ("random:5", None, "random:N:SEED"),
        ("random:5:x", None, "SEED must be"),
        ("chain:3", Some("N2"), "did you mean n2"),
    ] {
        let options = Options {
            root: root.map(String::from),
            ..Options::default()
        };
        let message = load(spec, &options).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn edges_may_come_in_any_order_and_direction_but_need_usable_names() {
    let tree = Tree::from_edges("r", [("b", "a"), ("a", "r")]).unwrap();
    assert_eq!(links(&tree), "a>b r>a");
    assert_eq!(tree.path(1, 0), [1, 2, 0]);
    assert!(Tree::from_edges("r", [("r", "a b")]).is_err());
}

#[test]
fn annotations_line_up_beside_wide_names() {
    let tree = Tree::from_edges("r", [("r", "東京"), ("r", "b")]).unwrap();
    let drawing = tree.draw(|node| format!("#{node}"));
    assert_eq!(drawing, "r        #0\n├─ 東京  #1\n└─ b     #2\n");
}

#[test]
fn a_deep_branch_goes_on_below() {
    let drawing = generate("chain:18").draw(|_| String::new());
    assert!(
        drawing.ends_with("└─ n16 …\n\nn16 (continued)\n└─ n17\n"),
        "{drawing}"
    );
}
