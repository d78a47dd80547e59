use snaptree_sim::scenario::Scenario;
use snaptree_sim::{Breach, Failure};
use std::path::{Path, PathBuf};

fn folder(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("scenarios")
        .join(name)
}

pub fn read(name: &str) -> String {
    std::fs::read_to_string(folder(&format!("{name}.scenario"))).expect("the scenario exists")
}

/// The failure, with the line at which it came.
pub fn play(text: &str) -> Result<(), (Failure, String)> {
    let replay = text
        .parse::<Scenario>()
        .unwrap_or_else(|it| panic!("{it}\n{text}"))
        .replay();
    let last = replay.acts.last().map(|act| act.text.clone());
    replay
        .failure
        .map_or(Ok(()), |it| Err((it, last.unwrap_or_default())))
}

fn play_all(name: &str, count: usize) {
    let entries = std::fs::read_dir(folder(name)).expect("the folder exists");
    let paths: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).collect();
    assert!(paths.len() >= count);
    let result = |path| play(&std::fs::read_to_string(path).expect("the file is text"));
    let failed: Vec<_> = paths
        .iter()
        .filter_map(|path| Some((path, result(path).err()?)))
        .collect();
    assert!(failed.is_empty(), "{failed:#?}");
}

#[test]
fn the_situations_of_the_papers_overview_end_in_delivery() {
    play_all("overview", 5);
}

#[test]
fn what_breaks_the_printed_rules_ends_in_delivery() {
    play_all("printed-rules", 22);
}

#[test]
fn the_safeguards_hold() {
    play_all("safeguards", 12);
}

#[test]
fn each_expectation_can_fail() {
    for line in [
        "step a.out(b) erase",
        "step b.in(a)",
        "run until initiate",
        "expect idle a.out(b)",
        "expect fired copy",
        "expect delivered m",
        "expect a.out(b) holds m",
        "run\nexpect waiting m",
        "run\nexpect never copy",
    ] {
        let (failure, at) = play(&format!("chain a b\nsend a m>b\n{line}")).unwrap_err();
        assert_eq!(failure.breach, Breach::Unexpected);
        assert!(line.ends_with(&at), "{line}");
    }
}

#[test]
fn a_planted_loss_or_duplicate_is_caught() {
    let breach = |text| play(text).unwrap_err().0.breach;
    assert_eq!(
        breach("chain a b\na.out(b) = m>b\na.out(b) = empty"),
        Breach::Lost
    );
    assert_eq!(
        breach("chain a b\na.out(b) = m>b\nb.out(a) = m>b"),
        Breach::Duplicated
    );
    assert_eq!(breach("chain a b\na.ext = m>b"), Breach::Evicted);
}

#[test]
fn a_bad_line_is_named_with_its_cause() {
    for (text, line, cause) in [
        ("", 1, "begins with its tree"),
        ("# note\n\nrun", 3, "begins with its tree"),
        ("chain a b\nchain b a", 2, "cycle"),
        (
            "chain a b\nchain c d",
            2,
            "must start at a node of the tree",
        ),
        ("chain a b\n\nstep a.in(c)", 3, "no node \"c\""),
        ("chain a b c\nstep a.in(c)", 2, "a has no link to c"),
        ("chain a b\nstep a.in(b) fly", 2, "not a rule"),
        ("chain a b\nwalk", 2, "the commands are"),
        ("chain a b\na.in(b) = m", 2, "not a message"),
        ("chain a b\na.in(b) = m>a colour=1000", 2, "below 1000"),
        (
            "chain a b\na.in(b) = empty [search via]",
            2,
            "needs its token",
        ),
        ("chain a b\na.out(b) = husk colour=1", 2, "lies in an IN"),
        ("chain a b\nsend a m>b\nsend a m>b", 3, "new label"),
        ("chain a b\nexpect delivered m", 2, "no earlier line"),
    ] {
        let error = text.parse::<Scenario>().unwrap_err();
        assert_eq!(error.line, line, "{text}");
        assert!(error.cause.contains(cause), "{error}");
    }
}
