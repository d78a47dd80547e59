use crate::{assert_all_read_as, assert_all_refused, load_as};

#[test]
fn separators_comments_and_empty_rows_do_not_matter() {
    assert_all_read_as(
        "a>b b>c",
        &[
            "a b\nb c",
            "  a \t b\n\n\nb   c  \n",
            "a\tb\nb c\n",
            "a\t\tb\nb\tc\n",
            "a\u{a0}b\nb c\n",
            "a,b\r\nb,c\r\n",
            "a , b,\n,,\nb,\tc,\n",
            "a;b\n;\nb;c\n",
            "a|b\nb|c\n",
            "```csv\na,b\nb,c\n```\n",
            "sep=;\na;b\nb;c\n",
            "a -- b;\nb->c;\n",
            "a - b\nb → c\n",
            "# it's \"open\n% two\n// three\na b # first, \"hop\nb c #second\n",
            "a,b # first\nb,c\n",
            "\"a\",\"b\"\n\"b\", \"c\"\n",
            "a b\nb a\nb c\na b\n",
            "a b 1.5\nb c 2\n",
            "a;b;1,5\nb;c;2\n",
            "a b {}\nb c {}\n",
            "a b {'weight': 1, 'kind': 'fibre'}\nb c {'weight': 2, 'kind': 'radio'}\n",
        ],
    );
}

#[test]
fn titles_and_headers_are_not_nodes() {
    assert_all_read_as(
        "a>b b>c",
        &[
            "source target\na b\nb c\n",
            "From,To\na,b\nb,c\n",
            "Node A;Node B\na;b\nb;c\n",
            "node1\tnode2\na\tb\nb\tc\n",
            "Links\na b\nb c\n",
            "Campus links 2024\na b\nb c\n",
            "Campus links\na,b\nb,c\n",
            "Campus links,,\n,,\nsource,target,km\na,b,4\nb,c,\n",
            "Exported,2024-05-01\nsource,target\na,b\nb,c\n",
            ",source,target,kind\n0,a,b,fibre\n1,b,c,\"two\nlines\"\n",
            "target_id,source_id\nb,a\nc,b\n",
            "name,parent\nb,a\na,\nc,b\n",
            "from,to\na,b\nfrom,to\nb,c\n",
        ],
    );
    assert_all_read_as("a>b b>c", &["child,parent\nb,a\nc,b\n"]);
    assert_all_read_as("a>b b>c", &["parent,child\nb,c\na,b\n"]);
    let notes = load_as("csv", "Campus links\na,b\n").unwrap().notes;
    assert_eq!(notes, ["line 1, \"Campus links\", is taken as a title"]);
}

#[test]
fn nodes_may_have_the_names_of_a_header() {
    assert_all_read_as("source>target target>c", &["source target\ntarget c\n"]);
    assert_all_read_as("node1>node2", &["node1 node2\n"]);
    assert_all_refused(&[("node1 node2\nnode3 node4\n", "not connected")]);
}

#[test]
fn names_keep_their_words_and_accents() {
    assert_all_read_as(
        "New_York>Zürich Zürich>St._John_s",
        &[
            "New York,Zürich\nZürich,St. John's\n",
            "New  York\tZürich\nZu\u{308}rich\tSt. John's\n",
            "\"New York\" Zürich\nZürich \"St. John's\"\n",
            "“New York” Zürich\nZürich “St. John’s”\n",
            "'New York' 'Zürich'\n'Zürich' 'St. John's'\n",
            "\"New, York\", Zürich\nZürich, \"St. John\"\"s\"\n",
            "New York -- Zürich\nZürich -- St. John's\n",
        ],
    );
    assert_all_read_as("Rack_1>Rack_2", &["Rack #1,Rack #2\n"]);
    assert_all_read_as("007>7", &["007 7\n"]);
}

#[test]
fn what_is_ambiguous_is_refused_with_its_line() {
    assert_all_refused(&[
        ("a b\nb New York\n", "line 2: \"b New York\" has 3 cells"),
        ("New York b\nb c\n", "line 1: \"New York b\" has 3 cells"),
        ("a b\nb Room 1\n", "line 2: "),
        ("0 1 2\n1 3 4\n", "line 1: \"0 1 2\" has 3 cells"),
        ("a,b,c\nb,d,e\n", "line 1: "),
        ("a,b\nb,\n", "line 2: \"b\" is not two names"),
        ("a,b\n,b\n", "line 2: "),
        (
            "a b\nb,c\nc,d\n",
            "line 1: \"a b\" is not two names separated by ','",
        ),
        ("a;b\nb,c\nc,d\n", "line 1: "),
        ("a,b;b,c\n", "line 1: both ',' and ';'"),
        (
            "a,b\n\n\"b,c\nc,d\n",
            "line 3: a quote is opened and never closed",
        ),
        ("a,\"b\nb,c\"\n", "line 1: a quote runs on"),
        ("from,to\nWashington, DC,b\n", "line 2: "),
        ("from,to\na,\n", "line 2: \"a\" needs a name under both"),
        ("from,to\na,\nb,\n", "line 2: \"a\" needs a name under both"),
        (
            "a,b\nfrom,to\nb,c\n",
            "line 1: \"a b\" names a node, but stands above",
        ),
        ("Bern\nNew York\n", "line 1: \"Bern\" is not two names"),
        ("from,to\n", "line 1: there is a header, but no link"),
        (
            "Our network\na b\nb c\n",
            "If line 1 is a title or a header",
        ),
        (
            "a b\nb Z\u{fffd}rich\n",
            "line 2: \"Z\u{fffd}rich\" has lost a character",
        ),
        ("# nothing\n", "there are no nodes"),
    ]);
}

#[test]
fn what_is_not_a_tree_is_refused_with_the_nodes_named() {
    assert_all_refused(&[
        (
            "a b\nb c\nc a\n",
            "line 2: this is not a tree: it has the cycle b - a - c - b",
        ),
        (
            "a b\nb b\n",
            "line 2: this is not a tree: it has the cycle b - b",
        ),
        (
            "a b\nb c\nx y\n",
            "line 3: the graph is not connected: no path leads from x, y to a, b, c",
        ),
    ]);
}

#[test]
fn names_that_differ_only_in_case_are_pointed_out() {
    let notes = load_as("txt", "Hub a\na hub\n").unwrap().notes;
    assert_eq!(
        notes,
        ["Hub and hub differ only in case, and are two nodes"]
    );
}
