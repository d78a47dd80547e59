use crate::{assert_all_read_as, assert_all_refused, load_as};

const TREE: &str = "Zürich>New_York New_York>c";

#[test]
fn graphml_takes_names_from_labels() {
    assert_all_read_as(
        TREE,
        &[
            r#"
        <?xml version="1.0"?><!DOCTYPE graphml SYSTEM "graphml.dtd">
        <graphml xmlns="http://graphml.graphdrawing.org/xmlns">
          <key id="e" for="edge" attr.name="label"/><key id="n" for="node" attr.name="label"/>
          <graph edgedefault="directed">
            <edge source="2" target="1"/><edge source="2" target="c"/><!-- <node id="x"> -->
            <node id="1"><data key="n">  Z&#252;rich</data></node>
            <node id="2"><data key="n"><![CDATA[New <York>]]></data></node>
            <node id="c"><data key="n"> </data></node>
          </graph>
        </graphml>"#,
            r#"<graphml xmlns:y="http://www.yworks.com/xml/graphml"><graph>
          <node id="group"><graph>
            <node id="1"><data key="d"><y:ShapeNode><y:NodeLabel>Zürich</y:NodeLabel></y:ShapeNode></data></node>
          </graph></node>
          <node id="New York"/><node id="c"/>
          <edge source="1" target="New York"/><edge source="New York" target="c"/>
        </graph></graphml>"#,
        ],
    );
}

#[test]
fn bad_graphml_is_refused_with_its_line() {
    let graph = |body| format!("<graphml><graph>\n<node id='a'/>\n{body}</graph></graphml>");
    assert_all_refused(&[
        (
            &graph("<node id='a'/>"),
            "line 3: a second node has the id \"a\"",
        ),
        (&graph("<node/>"), "line 3: a node has no id"),
        (
            &graph("<edge source='a' target='b'/>"),
            "line 3: no node has the id \"b\"",
        ),
        (
            &graph("<edge source='a'/>"),
            "line 3: an edge needs a source and a target",
        ),
        (&graph("<hyperedge/>"), "line 3: a hyperedge"),
        (&graph("</graph><graph>"), "line 3: a second graph"),
        (
            &graph("<node id='b'>"),
            "line 3: this is not well-formed XML",
        ),
        ("<gexf/>", "line 1: this XML is <gexf>"),
    ]);
}

#[test]
fn gml_takes_names_from_labels() {
    assert_all_read_as(
        TREE,
        &[r#"Creator "igraph" Version 1
        graph
        [ # a comment
          label "not ] a node" path "C:\"
          edge [ source 1 target 2 Source "a survey" ]
          node [ id 9 label "box" isGroup 1 ]
          node [ id 1 label "Z&uuml;rich" graphics [ x -1.5e+3 label "other" ] ]
          node [ id 2 name "New&#32;York" ]
          node [ id "c" ]
          edge [ source 2 target "c" ]
        ]"#],
    );
    assert_all_refused(&[
        (
            "graph [\nnode [ id 1 ]\n",
            "line 2: expected a GML key or ']', but found the end",
        ),
        (
            "graph [\nnode [ id 1\nnode [ id 2 ] ] ]",
            "line 2: the list that starts here lacks",
        ),
        (
            "graph [\nnode [ id 1 label \"a ]\n]",
            "line 2: the string that starts here",
        ),
        (
            "graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]",
            "line 2: no node has the id",
        ),
        (
            "graph [ node [ id 1 ] ]\ngraph [ ]",
            "line 2: a second graph",
        ),
    ]);
}

#[test]
fn dot_is_read_in_all_its_forms() {
    assert_all_read_as(
        TREE,
        &[
            "graph{Zürich--\"New York\"--c}",
            "/* one */ strict DiGraph \"g\" { // two\n Zürich:p:n -> \"New \" + \"York\" [label=x]\n\"New York\"->c;; }",
            r#"graph { rankdir=LR; node [label="\N"]; 1 [label="Z&uuml;rich"]; 2 [shape=box][label="New\nYork"]
           c [label=<<b>bold</b>>]; subgraph cluster_a { label="site"; 2 -- {1 c} } }"#,
            "graph { \"New York\" -- Zürich, c; root=Zürich }",
        ],
    );
    assert_all_read_as("web-1>10.0.0.2", &["graph { web-1--10.0.0.2 }"]);
    assert_all_refused(&[
        (
            "graph {\na - b }",
            "line 2: expected a node or '}', but found \"-\"",
        ),
        ("graph {\na – b }", "line 2: expected a node"),
        (
            "graph {\na -- b",
            "line 2: expected a node or '}', but found the end",
        ),
        (
            "graph {\nnode -- b }",
            "line 2: expected '[' after a DOT keyword",
        ),
        (
            "graph { a }\ngraph { b }",
            "line 2: expected nothing after the graph",
        ),
        ("graph { a -- b\nc }", "line 2: the graph is not connected"),
        ("graph { a\n/* b }", "line 2: the comment that starts here"),
    ]);
}

#[test]
fn toml_and_json_share_one_shape() {
    assert_all_read_as(
        TREE,
        &[
            "# [[[\nedges = [['Zürich', 'New York'], [\"New York\", \"c\"]]",
            "root = 'Zürich'\nedges = [{from = 'New York', to = 'Zürich'}, ['New York', 'c']]",
            "[[edges]]\nparent = 'Zürich'\nchild = 'New York'\n[[edges]]\nfrom = 'c'\nto = 'New York'",
            r#"{"nodes": ["Zürich", "New York", "c"], "edges": [["c", "New York"], ["Zürich", "New York"]]}"#,
            r#"{"directed": false, "graph": {}, "nodes": [{"id": "Z\u00fcrich"}, {"id": "New York"}, {"id": "c"}],
            "links": [{"source": "Zürich", "target": "New York"}, {"source": "c", "target": "New York"}]}"#,
        ],
    );
    assert_all_refused(&[
        (
            "edges = []\nrooot = 'a'",
            "line 2: in this TOML: unknown field `rooot`",
        ),
        (
            "\nedges = [['a', 'b', 'c']]",
            "line 2: in this TOML: [\"a\",\"b\",\"c\"] is not an edge",
        ),
        ("edges = [[1.10, 'b']]", "is not a node's name"),
        (
            "root = 'x'\nedges = [['a', 'b']]",
            "the root \"x\" is not a node",
        ),
        ("{\"edges\":\n[[\"a\" \"b\"]]}", "line 2: in this JSON"),
        (
            "nodes = ['a']\nedges = [['a', 'b']]",
            "\"b\", which is not in `nodes`",
        ),
        ("nodes = ['a', 'a']", "lists \"a\" twice"),
    ]);
}

#[test]
fn a_broken_file_is_not_taken_for_an_edge_list() {
    for extension in ["graphml", "gml", "dot", "toml", "json", "yaml"] {
        assert!(load_as(extension, "a b\n").is_err(), "{extension}");
    }
    assert_all_read_as("graph>digraph", &["graph digraph\n"]);
}

#[test]
fn repeated_labels_get_distinct_names_and_usable_ones_stay() {
    let file = "graph { 1 [label=a]; 2 [label=a]; 3 [label=a_2]; 4 [label=\"?\"]; 1 -- {2 3 4} }";
    let loaded = load_as("dot", file).unwrap();
    assert_eq!(loaded.tree.names(), ["a", "a_3", "a_2", "node"]);
    assert_eq!(
        loaded.renamed,
        [("a".into(), "a_3".into()), ("?".into(), "node".into())]
    );
}
