//! Real networks from the Internet Topology Zoo, which are kept outside the repository.

use snaptree_topology::{Error, Loaded, Options, load};

fn both_formats(network: &str, options: &Options) -> [Result<Loaded, Error>; 2] {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/topologies");
    ["graphml", "gml"].map(|format| load(&format!("{folder}/{network}.{format}"), options))
}

#[test]
#[ignore = "needs ../shared/topologies"]
fn each_tree_has_its_known_figures_in_both_formats() {
    for (network, figures, some_name) in [
        ("Renam", (5, 2, 4), "Cahul"),
        ("Kreonet", (13, 4, 9), "Seoul"),
        ("Sago", (18, 14, 3), "Ft._Pierce"),
        ("Amres", (25, 10, 7), "Novi_Sad"),
        ("Carnet", (44, 6, 18), "GEANT_2"),
    ] {
        let [tree, from_gml] =
            both_formats(network, &Options::default()).map(|read| read.unwrap().tree);
        assert_eq!(tree, from_gml, "{network}");
        assert_eq!((tree.len(), tree.diameter(), tree.max_degree()), figures);
        assert!(tree.index_of(some_name).is_some(), "{some_name}");
    }
}

#[test]
#[ignore = "needs ../shared/topologies"]
fn abilene_needs_four_links_dropped() {
    for refusal in both_formats("Abilene", &Options::default()) {
        let message = refusal.unwrap_err().to_string();
        assert!(
            message.contains("the cycle Seattle - Denver - Sunnyvale - Seattle"),
            "{message}"
        );
    }
    let options = Options {
        spanning_tree: true,
        ..Options::default()
    };
    for loaded in both_formats("Abilene", &options).map(Result::unwrap) {
        assert_eq!((loaded.tree.len(), loaded.dropped.len()), (11, 4));
    }
}
