//! `snaptree sim --scenario`

use crate::{
    exit::{Outcome, Verdict},
    output::{self, count},
};
use anyhow::Context;
use include_dir::{Dir, include_dir};
use serde_json::json;
use snaptree_daemon::text::{self, printable};
use snaptree_sim::scenario::Scenario;
use std::{io, path::Path};

const MAX_FILE_BYTES: u64 = 1 << 20;
static BUILT_IN: Dir = include_dir!("$CARGO_MANIFEST_DIR/../node/sim/scenarios");

/// Each with its group and its name.
fn built_in() -> impl Iterator<Item = (&'static str, &'static str, &'static str)> {
    let files = BUILT_IN.dirs().flat_map(Dir::files);
    files.filter_map(|file| {
        let (group, name) = (
            file.path().parent()?.to_str()?,
            file.path().file_stem()?.to_str()?,
        );
        Some((group, name, file.contents_utf8()?))
    })
}

pub(super) fn list(json: bool) -> Outcome {
    let entries = built_in().map(|(group, name, text)| {
        let comments = text.lines().map_while(|line| line.strip_prefix("# "));
        (group, name, Vec::from_iter(comments).join(" "))
    });
    if json {
        let entries = entries
            .map(|(group, name, about)| json!({"name": name, "group": group, "about": about}));
        output::json(&json!({"scenarios": Vec::from_iter(entries)}))?;
    } else {
        for (group, name, about) in entries {
            output::line(format!("{name} ({group})\n  {about}"))?;
        }
    }
    Ok(Verdict::Passed)
}

/// A file goes before a built-in scenario of its name.
fn read(path: &Path) -> anyhow::Result<String> {
    if path.exists() {
        return Ok(text::read(path, MAX_FILE_BYTES, None)?);
    }
    let given = path.to_string_lossy();
    let found = built_in().find(|it| it.1 == given.trim_end_matches(".scenario"));
    found.map(|it| it.2.to_owned()).with_context(|| {
        format!(
            "{} is neither a file nor among `snaptree sim --scenarios`",
            printable(&given)
        )
    })
}

pub(super) fn run(path: &Path, pause: bool, json: bool) -> Outcome {
    let scenario: Scenario = read(path)?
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
