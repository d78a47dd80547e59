//! `snaptree sim --scenario`

use crate::{
    exit::{Outcome, Verdict},
    output::{self, count},
};
use anyhow::Context;
use snaptree_daemon::text::{self, printable};
use snaptree_sim::scenario::Scenario;
use std::{io, path::Path};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub(super) fn run(path: &Path, pause: bool, json: bool) -> Outcome {
    let scenario: Scenario = text::read(path, MAX_FILE_BYTES, None)?
        .parse()
        .with_context(|| path.display().to_string())?;
    let replay = scenario.replay();
    let verdict = Verdict::of(replay.failure.is_none());
    if json {
        output::json(&replay)?;
        return Ok(verdict);
    }
    for act in &replay.acts {
        let line = act.line.map(|line| line.to_string()).unwrap_or_default();
        output::line(format!("{line:>4}  {}", printable(&act.text)))?;
        for effect in &act.effects {
            output::line(format!("        {effect}"))?;
            if pause {
                io::stdin().read_line(&mut String::new())?;
            }
        }
    }
    let Some(failure) = &replay.failure else {
        let (valid, ghosts) = (replay.delivered, replay.ghosts_delivered);
        let (valid, ghosts) = (count(valid, "valid message"), count(ghosts, "ghost"));
        output::line(format!(
            "\npassed: {valid} delivered exactly once, and {ghosts}"
        ))?;
        return Ok(verdict);
    };
    super::print_section("The end", &replay.end)?;
    let line = replay.acts.last().and_then(|act| act.line);
    let place = line.map(|line| format!(" at line {line}"));
    output::line(format!("\nFAILED{}: {failure}", place.unwrap_or_default()))?;
    Ok(verdict)
}
