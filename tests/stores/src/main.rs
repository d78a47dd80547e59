//! Prints a Markdown table of how each candidate store does on the daemon's pattern of writes.
//!
//!     cargo run --release --manifest-path tests/stores/Cargo.toml [CANDIDATE...]

mod candidates;

use anyhow::{Result, ensure};
use candidates::Change;
use nix::sys::{
    resource::{UsageWho, getrusage},
    time::TimeValLike,
};
use std::{path::Path, process::Command, time::Instant};

const RUNS: usize = 3;
const STATE_KEY: u64 = 1 << 56;
const BLOB_KEY: u64 = 2 << 56;

/// Each commit puts a state record and a blob, and deletes the blob of `lag` commits before.
struct Pattern {
    name: &'static str,
    blob_bytes: usize,
    commits: u64,
    lag: u64,
}

const PATTERNS: [Pattern; 3] = [
    Pattern {
        name: "200 B",
        blob_bytes: 200,
        commits: 500,
        lag: 2,
    },
    Pattern {
        name: "512 KiB",
        blob_bytes: 512 << 10,
        commits: 200,
        lag: 2,
    },
    Pattern {
        name: "512 KiB, backlog",
        blob_bytes: 512 << 10,
        commits: 200,
        lag: 150,
    },
];

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let mut names: Vec<&str> = args.iter().map(String::as_str).collect();
    if let ["--one", name, mode, pattern] = names[..] {
        return measure(name, mode == "sync", &PATTERNS[pattern.parse::<usize>()?]);
    }
    if names.is_empty() {
        names = candidates::NAMES.to_vec();
    }
    println!(
        "| Blobs | Mode | Store | MB/s | p50, µs | CPU per commit, µs | Peak RSS, MiB | Disk after, MiB |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for (index, pattern) in PATTERNS.iter().enumerate() {
        for mode in ["write", "sync"] {
            let mut runs = vec![Vec::new(); names.len()];
            for _ in 0..RUNS {
                for (name, runs) in names.iter().zip(&mut runs) {
                    runs.push(measure_apart(name, mode, index)?);
                }
            }
            for (name, runs) in names.iter().zip(&runs) {
                let cells: Vec<_> = (0..runs[0].len())
                    .map(|column| median(runs.iter().map(|run| run[column]).collect()))
                    .map(|figure| format!("{figure:.0}"))
                    .collect();
                println!(
                    "| {} | {mode} | {name} | {} |",
                    pattern.name,
                    cells.join(" | ")
                );
            }
        }
    }
    Ok(())
}

/// Measures in a process of its own, so that CPU time and memory are the candidate's alone.
fn measure_apart(name: &str, mode: &str, pattern: usize) -> Result<Vec<f64>> {
    let output = Command::new(std::env::current_exe()?)
        .args(["--one", name, mode, &pattern.to_string()])
        .output()?;
    ensure!(
        output.status.success(),
        "{name}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    let figures = String::from_utf8(output.stdout)?;
    figures
        .split_whitespace()
        .map(|figure| Ok(figure.parse()?))
        .collect()
}

fn measure(name: &str, sync: bool, pattern: &Pattern) -> Result<()> {
    let dir = tempfile::tempdir()?;
    let mut store = candidates::open(name, dir.path(), sync)?;
    let mut blob = vec![0x5a; pattern.blob_bytes];
    let mut latencies_us = Vec::new();
    let (started, cpu_before_us) = (Instant::now(), cpu_us()?);
    for id in 0..pattern.commits + pattern.lag {
        blob.fill(id as u8);
        let mut changes: Vec<Change> = vec![(STATE_KEY + id % 2, Some(&blob[..200]))];
        if id < pattern.commits {
            changes.push((BLOB_KEY + id, Some(&blob)));
        }
        if let Some(old) = id.checked_sub(pattern.lag) {
            changes.push((BLOB_KEY + old, None));
        }
        let commit_started = Instant::now();
        store.commit(&changes)?;
        latencies_us.push(commit_started.elapsed().as_secs_f64() * 1e6);
    }
    let commits = pattern.commits as f64;
    println!(
        "{} {} {} {} {}",
        commits * pattern.blob_bytes as f64 / 1e6 / started.elapsed().as_secs_f64(),
        median(latencies_us[..pattern.commits as usize].to_vec()),
        (cpu_us()? - cpu_before_us) / commits,
        getrusage(UsageWho::RUSAGE_SELF)?.max_rss() as f64 / 1024.0,
        disk_bytes(dir.path()) as f64 / f64::from(1 << 20),
    );
    Ok(())
}

fn cpu_us() -> Result<f64> {
    let usage = getrusage(UsageWho::RUSAGE_SELF)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds() as f64)
}

/// A file that the store removes meanwhile counts as nothing.
fn disk_bytes(path: &Path) -> u64 {
    use std::os::unix::fs::MetadataExt;
    match std::fs::read_dir(path) {
        Ok(entries) => entries
            .flatten()
            .map(|entry| disk_bytes(&entry.path()))
            .sum(),
        Err(_) => path.metadata().map_or(0, |file| file.blocks() * 512),
    }
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
