//! `snaptree check`

use super::sim::print_section;
use crate::{
    exit::{Outcome, Verdict},
    output::{self, count, number},
};
use clap::value_parser;
use serde_json::json;
use snaptree_sim::check::{self, CASES, Case, MOST_STATES, Report};
use std::{
    io,
    time::{Duration, Instant},
};

/// Where no bar can be drawn.
const REPORT_EVERY: Duration = Duration::from_secs(5);

const EXAMPLES: &str = "\
Examples:
  snaptree check                      the usual cases
  snaptree check --list
  snaptree check two-stale three-jam
  snaptree check three-stale-jam --max-states 100000000

A search that stops at --max-states has not shown that its case is sound, and exits with 1.
docs/design/verification.md says what each case covers, and what none does.";

/// Search every interleaving of small trees for a lost message, a deadlock or a livelock
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The cases to search [default: those that --list marks]
    #[arg(value_name = "CASE", value_parser = parse_case)]
    cases: Vec<Case>,
    /// List the cases, and what each covers
    #[arg(long, conflicts_with = "cases")]
    list: bool,
    /// Stop a case at this many states; each takes about 200 bytes of memory
    #[arg(long, value_name = "N", default_value_t = 50_000_000)]
    #[arg(value_parser = value_parser!(u64).range(1..=MOST_STATES))]
    max_states: u64,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

fn parse_case(name: &str) -> Result<Case, String> {
    let names: Vec<&str> = CASES.iter().map(|case| case.name).collect();
    Case::named(name).ok_or_else(|| format!("the cases are {}", names.join(", ")))
}

pub fn run(mut args: Args) -> Outcome {
    if args.list {
        list(args.json)?;
        return Ok(Verdict::Passed);
    }
    if args.cases.is_empty() {
        args.cases
            .extend(CASES.iter().filter(|case| case.is_default));
    }
    let mut reports = Vec::new();
    for case in &args.cases {
        let began = Instant::now();
        let bar = output::progress(None, "{spinner} {msg}: {human_pos} states, {elapsed}");
        bar.set_message(case.name);
        if !args.json {
            output::line(format!("{}: {}", case.name, case.description()))?;
        }
        let mut said_at = began;
        let report = check::check(case, args.max_states, |states| {
            bar.set_position(states);
            if bar.is_hidden() && said_at.elapsed() >= REPORT_EVERY {
                said_at = Instant::now();
                eprintln!("  {} so far", count(states, "state"));
            }
        });
        drop(bar);
        if !args.json {
            print(&report, &output::duration(began.elapsed()))?;
        }
        reports.push(report);
    }
    let passed = reports
        .iter()
        .all(|it| it.is_complete && it.counterexample.is_none());
    if args.json {
        output::json(&json!({"passed": passed, "cases": reports}))?;
    }
    Ok(Verdict::of(passed))
}

fn list(json: bool) -> io::Result<()> {
    if json {
        let entry = |it: &Case| json!({"case": it.name, "is_default": it.is_default, "covers": it.description()});
        return output::json(&json!({"cases": CASES.iter().map(entry).collect::<Vec<_>>()}));
    }
    CASES.iter().try_for_each(|case| {
        let default = if case.is_default { " (by default)" } else { "" };
        output::line(format!("{}{default}\n  {}", case.name, case.description()))
    })
}

fn print(report: &Report, took: &str) -> io::Result<()> {
    output::line(format!(
        "  {}, {}, {}, in {took}",
        count(report.starts, "start"),
        count(report.states, "state"),
        count(report.transitions, "transition"),
    ))?;
    let Some(trace) = &report.counterexample else {
        output::line(format!(
            "  never fired: {}",
            report.rules_never_fired.join(", ")
        ))?;
        return output::line(match report.is_complete {
            true => "  complete: no loss, duplicate, eviction, deadlock or fair cycle\n".to_owned(),
            false => format!(
                "  STOPPED at the limit of states: nothing wrong in any run of up to {} moves, \
                 and longer ones are not all covered\n",
                number(report.depth)
            ),
        });
    };
    print_section("The start", &trace.start)?;
    print_section("The steps", &trace.steps)?;
    if !trace.cycle.is_empty() {
        print_section("Then, for ever", &trace.cycle)?;
    }
    print_section("The end", &trace.end)?;
    let (failure, case) = (&trace.failure, report.case);
    output::line(format!(
        "\nFAILED: {failure}\nReplay it with: snaptree check {case}\n"
    ))
}
