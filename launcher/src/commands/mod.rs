//! The command line: one module per command, each with its `Args` and its `run`.

pub mod bench;
pub mod certs;
pub mod check;
pub mod completions;
pub mod dashboard;
pub mod demo;
pub mod deploy;
pub mod down;
pub mod fault;
mod invite;
mod join;
mod members;
pub mod node;
pub mod queue;
pub mod recv;
mod reload;
mod relocate;
mod remove;
pub mod send;
pub mod sim;
pub mod soak;
pub mod status;
pub mod tree;
pub mod up;

use crate::exit::Outcome;
use clap::{Parser, Subcommand};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

const EXAMPLES: &str = "\
Examples:
  snaptree demo                         # watch a corrupted tree deliver exactly once
  snaptree up --tree binary:7 --detach  # start seven nodes on this machine
  snaptree send --from n3 --to n6 hello
  snaptree recv --at n6 --count 1
  snaptree down

Exit codes: 0 success, 1 a failed check, 2 bad usage or input.";

/// Exactly-once messaging over a tree of nodes, from any corrupted state
#[derive(Parser)]
#[command(name = "snaptree", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Up(up::Args),
    Down(down::Args),
    Send(send::Args),
    Recv(recv::Args),
    Status(status::Args),
    Members(members::Args),
    Join(join::Args),
    Move(relocate::Args),
    Remove(remove::Args),
    Invite(invite::Args),
    Reload(reload::Args),
    Fault(fault::Args),
    Soak(soak::Args),
    Queue(queue::Args),
    Bench(bench::Args),
    Dashboard(dashboard::Args),
    Tree(tree::Args),
    Node(node::Args),
    Certs(certs::Args),
    Deploy(deploy::Args),
    Sim(sim::Args),
    Check(check::Args),
    Completions(completions::Args),
}

impl Cli {
    pub fn run(self) -> Outcome {
        match self.command {
            Command::Demo(args) => demo::run(args),
            Command::Up(args) => up::run(args),
            Command::Down(args) => down::run(args),
            Command::Send(args) => send::run(args),
            Command::Recv(args) => recv::run(args),
            Command::Status(args) => status::run(args),
            Command::Members(args) => members::run(args),
            Command::Join(args) => join::run(args),
            Command::Move(args) => relocate::run(args),
            Command::Remove(args) => remove::run(args),
            Command::Invite(args) => invite::run(args),
            Command::Reload(args) => reload::run(args),
            Command::Fault(args) => fault::run(args),
            Command::Soak(args) => soak::run(args),
            Command::Queue(args) => queue::run(args),
            Command::Bench(args) => bench::run(args),
            Command::Dashboard(args) => dashboard::run(args),
            Command::Tree(args) => tree::run(args),
            Command::Node(args) => node::run(args),
            Command::Certs(args) => certs::run(args),
            Command::Deploy(args) => deploy::run(args),
            Command::Sim(args) => sim::run(args),
            Command::Check(args) => check::run(args),
            Command::Completions(args) => completions::run(args),
        }
    }
}

/// Runs a command's future on this thread.
pub fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    // A large cluster takes several connections a node, and the usual soft limit is 1,024 files.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(command);
    // A blocked read of standard input or a slow name lookup must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// Cancelled by Ctrl-C or SIGTERM, which from now on no longer end the process.
pub fn interruption() -> std::io::Result<CancellationToken> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let token = CancellationToken::new();
    let interrupted = token.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = interrupt.recv() => interrupted.cancel(),
            _ = terminate.recv() => interrupted.cancel(),
        }
    });
    Ok(token)
}

/// Reads `500ms`, `10s` or `2m`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const LONGEST: Duration = Duration::from_secs(366 * 24 * 3600);
    let parsed = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let duration = parsed.filter(|&duration| duration <= LONGEST);
    duration.ok_or_else(|| "write a time of up to a year, such as 500ms, 10s or 2m".to_owned())
}
