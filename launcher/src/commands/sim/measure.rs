//! `snaptree sim --measure`

use super::{Args, default_runs, topology};
use crate::{
    exit::{Outcome, Verdict},
    output::{self, number},
    tree_args::TreeArgs,
};
use serde::Serialize;
use serde_json::json;
use snaptree_sim::measure::{Join, Measurement, Spread, join, measure};

const SHAPES: [&str; 3] = ["chain", "binary", "star"];
const SIZES: [usize; 5] = [3, 7, 15, 31, 63];

#[derive(Serialize)]
struct Row {
    tree: String,
    #[serde(flatten)]
    measured: Measurement,
    /// Of the last node, if that is a leaf.
    join: Option<Join>,
}

pub(super) fn run(args: &Args) -> Outcome {
    anyhow::ensure!(
        !args.tree.mesh,
        "--measure takes a tree; pass --spanning-tree in place of --mesh"
    );
    let trees = match &args.tree.tree {
        Some(spec) => vec![(spec.clone(), args.tree.require()?)],
        None => {
            let specs = SHAPES
                .into_iter()
                .flat_map(|shape| SIZES.map(|size| format!("{shape}:{size}")));
            let load = |spec: String| Ok((spec.clone(), TreeArgs::default().load_or(&spec)?));
            specs.map(load).collect::<anyhow::Result<_>>()?
        }
    };
    let bar = output::progress(Some(trees.len() as u64), "{wide_bar} {pos}/{len} trees");
    let mut rows = Vec::new();
    for (spec, tree) in trees {
        let runs = args.runs.unwrap_or(default_runs(20, tree.len()));
        let (last, shape) = (tree.len() - 1, topology(&tree)?);
        let joining = || {
            (last > 0 && tree.children(last).is_empty())
                .then(|| join(shape.clone()))
                .transpose()
        };
        match measure(shape.clone(), args.seed, runs).and_then(|it| Ok((it, joining()?))) {
            Ok((measured, join)) => rows.push(Row {
                join,
                tree: spec,
                measured,
            }),
            Err(failure) => {
                match args.json {
                    true => output::json(&json!({"tree": spec, "failure": failure}))?,
                    false => output::line(format!("FAILED on {spec}: {failure}"))?,
                }
                return Ok(Verdict::Failed);
            }
        }
        bar.inc(1);
    }
    drop(bar);
    match args.json {
        true => output::json(&json!({"trees": rows}))?,
        false => output::line(describe(&rows))?,
    }
    Ok(Verdict::Passed)
}

fn describe(rows: &[Row]) -> String {
    let spread = |it: Spread| format!("{:.1} ({})", it.mean, number(it.max));
    let recovery = table(
        "After every node is corrupted and sends at once",
        &["rounds to first delivery", "to last", "ghosts delivered"],
        rows,
        |it| {
            let it = it.measured.recovery.as_ref()?;
            let figures = [
                it.rounds_to_first_delivery,
                it.rounds_to_last_delivery,
                it.ghosts_delivered,
            ];
            Some(figures.map(spread).to_vec())
        },
    );
    let deadlock = table(
        "A deadlock along the longest path",
        &["buffers", "rounds to break", "token steps"],
        rows,
        |it| {
            let it = it.measured.deadlock.as_ref()?;
            Some(
                [it.buffers as u64, it.rounds_to_break, it.token_steps]
                    .map(number)
                    .to_vec(),
            )
        },
    );
    let routing = table(
        "Routing from a cold start, per node",
        &["rounds", "state in bytes", "adverts", "names advertised"],
        rows,
        |it| {
            let it = &it.measured.routing;
            let figures = [
                it.state_bytes_per_node,
                it.adverts_per_node,
                it.advertised_names_per_node,
            ];
            Some(
                [number(it.rounds)]
                    .into_iter()
                    .chain(figures.map(spread))
                    .collect(),
            )
        },
    );
    let joining = table(
        "The last node joins",
        &["rounds", "bytes on each other link"],
        rows,
        |it| {
            let it = it.join.as_ref()?;
            Some(vec![number(it.rounds), spread(it.bytes_per_link)])
        },
    );
    format!(
        "{recovery}{deadlock}{routing}{joining}A round is one network trip. Figures are means, with the largest in brackets."
    )
}

/// Empty if no tree has these figures.
fn table(
    title: &str,
    headings: &[&str],
    rows: &[Row],
    figures: impl Fn(&Row) -> Option<Vec<String>>,
) -> String {
    let headings = ["tree", "nodes", "depth"].iter().chain(headings);
    let mut lines = vec![headings.map(|&it| it.to_owned()).collect()];
    lines.extend(rows.iter().filter_map(|row @ Row { tree, measured, .. }| {
        let shape = [measured.nodes, measured.depth].map(|it| number(it as u64));
        Some([&[tree.clone()][..], &shape, &figures(row)?].concat())
    }));
    match lines.len() {
        1 => String::new(),
        _ => format!("{title}:\n{}\n\n", output::table(lines)),
    }
}
