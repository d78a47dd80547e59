//! Files as databases, spreadsheets and drawing programs export them.

use crate::{assert_all_read_as, assert_all_refused, generate, links, load_as};

const TREE: &str = "hq>plant hq>depot";

#[test]
fn each_sample_is_the_tree_that_it_holds() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/exports");
    let samples = Vec::from_iter(
        std::fs::read_dir(folder)
            .unwrap()
            .map(|it| it.unwrap().path()),
    );
    assert_eq!(samples.len(), 11);
    for path in samples {
        let expected = match path.file_name().unwrap().to_str().unwrap() {
            "igraph.dot" | "yed-html.graphml" => "hq>plant",
            "nx-tree.json" => "hq>plant plant>shop hq>depot",
            _ => TREE,
        };
        assert_eq!(
            links(&generate(path.to_str().unwrap())),
            expected,
            "{path:?}"
        );
    }
}

#[test]
fn tables_may_give_parents_by_id_and_have_units_and_totals() {
    assert_all_read_as(
        TREE,
        &[
            "name,parent\nhq,\\N\nplant,hq\ndepot,hq",
            "name;parent\nhq;#N/A\nplant;hq\ndepot;hq",
            "id,name,parent_id\n7,hq,0\n8,plant,7\n9,depot,7",
            "site_id,site_name,parent_id\n7,hq,7\n8,plant,7\n9,depot,7",
            "id,name,parent\n1,hq,\n2,plant,hq\n3,depot,hq",
            "from,to,length\n,,km\nhq,plant,3\nhq,depot,4\nTotal,,7",
            "from,to,length\n(site),(site),(km)\nhq,plant,3\nhq,depot,4\n,,7",
        ],
    );
}

#[test]
fn a_node_may_still_have_such_a_word_for_its_name() {
    assert_all_read_as("NA>us", &["name,parent\nNA,\nus,NA"]);
    assert_all_read_as("hq>a hq>Total", &["from,to\nhq,a\nhq,Total"]);
    assert_all_read_as("0>1 0>2", &["parent,child\n0,1\n0,2"]);
    assert_all_refused(&[
        ("name,parent\nus,NA\nca,NA", "only the root has no parent"),
        (
            "ort,oben\nhq,\nplant,hq",
            "\"ort oben\" is no known header, as `source`/`target`",
        ),
        (r#"{"id": "a", "children": [{"id": "a"}]}"#, "twice"),
    ]);
}

#[test]
fn an_unknown_code_page_matters_only_in_names_and_ids() {
    let remark = load_as("csv", b"from,to,note\nhq,plant,gr\xfcn\nhq,depot,");
    assert_eq!(links(&remark.unwrap().tree), TREE);
    for content in [
        &b"from,to\nhq,Z\xfcrich"[..],
        b"id,name,parent\n\xe4,hq,\n2,plant,\xf6",
    ] {
        let error = load_as("csv", content).unwrap_err().to_string();
        assert!(error.contains("--encoding"), "{error}");
    }
}
