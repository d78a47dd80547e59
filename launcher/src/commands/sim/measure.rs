//! `snaptree sim --measure`

use super::{Args, default_runs, topology};
use crate::{
    exit::{Outcome, Verdict},
    output::{self, number},
    tree_args::TreeArgs,
};
use serde::Serialize;
use serde_json::json;
use snaptree_sim::measure::{Measurement, Spread, measure};

const SHAPES: [&str; 3] = ["chain", "binary", "star"];
const SIZES: [usize; 5] = [3, 7, 15, 31, 63];

#[derive(Serialize)]
struct Row {
    tree: String,
    #[serde(flatten)]
    measured: Measurement,
}

pub(super) fn run(args: &Args) -> Outcome {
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
        match measure(topology(&tree)?, args.seed, runs) {
            Ok(measured) => rows.push(Row {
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
            let it = it.recovery.as_ref()?;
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
            let it = it.deadlock.as_ref()?;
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
            let it = &it.routing;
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
    format!(
        "{recovery}{deadlock}{routing}A round is one network trip. Figures are means, with the largest in brackets."
    )
}

/// Empty if no tree has these figures.
fn table(
    title: &str,
    headings: &[&str],
    rows: &[Row],
    figures: impl Fn(&Measurement) -> Option<Vec<String>>,
) -> String {
    let headings = ["tree", "nodes", "depth"].iter().chain(headings);
    let mut lines = vec![headings.map(|&it| it.to_owned()).collect()];
    lines.extend(rows.iter().filter_map(|Row { tree, measured }| {
        let shape = [measured.nodes, measured.depth].map(|it| number(it as u64));
        Some([&[tree.clone()][..], &shape, &figures(measured)?].concat())
    }));
    match lines.len() {
        1 => String::new(),
        _ => format!("{title}:\n{}\n\n", output::table(lines)),
    }
}
