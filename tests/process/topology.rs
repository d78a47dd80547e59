//! `snaptree tree`. The formats' own tests are in `launcher/topology/tests`.

use crate::support::{Finished, command, finish, run};
use serde_json::json;

const RING: &[u8] = b"a b\nb c\nc d\nd b\n";

async fn piped(input: &[u8], flags: &[&str]) -> Finished {
    let mut tree = command(&["tree", "--tree", "/dev/stdin"]);
    finish(tree.args(flags), input).await
}

#[tokio::test]
async fn a_tree_is_drawn_with_its_figures() {
    let drawing = run(&["tree", "--tree", "binary:4"]).await.success();
    let figures = "4 nodes, diameter 3, largest degree 2 (at most 5 buffers per node)";
    assert_eq!(
        drawing,
        format!("n0\n├─ n1\n│  └─ n3\n└─ n2\n\n{figures}\n")
    );
}

#[tokio::test]
async fn json_and_dot_read_back_as_the_same_tree() {
    let expected = json!({"nodes": ["n2", "n0", "n1"], "edges": [["n1", "n0"], ["n2", "n1"]]});
    for format in ["--json", "--dot"] {
        let written = run(&["tree", "--tree", "chain:3", "--root", "n2", format]).await;
        let read = piped(written.success().as_bytes(), &["--json"]).await;
        assert_eq!(read.json(), expected, "{format}");
    }
    let svg = run(&["tree", "--tree", "chain:3", "--svg"]).await.success();
    assert!(svg.starts_with("<svg") && svg.contains(">n2</text>"));
}

#[tokio::test]
async fn a_cycle_is_refused_unless_links_may_be_dropped() {
    piped(RING, &[]).await.assert_fails(2, "c - b - d - c");
    let spanned = piped(RING, &["--spanning-tree", "--json"]).await;
    assert_eq!(spanned.stderr, "note: dropped the link c - d\n");
    assert_eq!(spanned.json()["dropped"], json!([["c", "d"]]));
}

#[tokio::test]
async fn a_code_page_is_read_with_the_option_that_the_refusal_names() {
    let file = b"Z\xfcrich;Gen\xe8ve\r\n";
    piped(file, &[])
        .await
        .assert_fails(2, "--encoding windows-1252");
    let read = piped(file, &["--encoding", "windows-1252", "--json"]).await;
    assert_eq!(read.json()["nodes"], json!(["Zürich", "Genève"]));
}

#[tokio::test]
async fn labels_reach_the_terminal_as_text() {
    let read = piped(b"\"\x1b[2Jred\",../$(x)\n", &[]).await;
    assert!(read.stderr.contains("is named 2Jred"), "{}", read.stderr);
    assert!(!read.stderr.contains('\x1b'));
    assert!(read.success().starts_with("2Jred\n└─ x\n"));
}

#[tokio::test]
async fn bad_usage_names_the_cause() {
    for (arguments, cause) in [
        (&["tree"][..], "--tree is required"),
        (&["tree", "--tree", "wheel:5"], "chain:N"),
        (&["tree", "--tree", "ring:5"], "--mesh"),
        (&["tree", "--tree", "grid:5", "--mesh"], "grid:WxH"),
        (&["tree", "--tree", "/"], "directory"),
        (&["tree", "--tree", "/dev/zero"], "larger than the limit"),
        (&["tree", "--tree", "star:3", "--dot", "--svg"], "--svg"),
    ] {
        run(arguments).await.assert_fails(2, cause);
    }
}

#[tokio::test]
async fn a_mesh_keeps_every_link() {
    for (graph, nodes, links) in [("ring:2", 2, 1), ("ring:6", 6, 6), ("grid:5x4", 20, 31)] {
        let written = run(&["tree", "--tree", graph, "--mesh", "--dot"])
            .await
            .success();
        let read = piped(written.as_bytes(), &["--mesh", "--json"]).await;
        assert_eq!(read.stderr, "");
        let read = read.json();
        let count = |key: &str| read[key].as_array().map_or(0, Vec::len);
        assert_eq!(
            (
                count("nodes"),
                count("edges") + count("spares"),
                count("dropped")
            ),
            (nodes, links, 0)
        );
    }
    assert!(
        piped(RING, &["--mesh"])
            .await
            .success()
            .contains("Spare links: c - d")
    );
}
