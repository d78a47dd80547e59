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
pub mod node;
pub mod queue;
pub mod recv;
pub mod send;
pub mod sim;
pub mod soak;
pub mod status;
pub mod tree;
pub mod up;

use crate::exit::Outcome;
use clap::{Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  snaptree demo                          watch a corrupted tree deliver exactly once
  snaptree up --tree binary:7 --detach   start seven nodes on this machine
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
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(command);
    // A blocked read of standard input or a slow name lookup must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
