use clap::Parser;
use snaptree::{commands::Cli, exit};
use std::process::ExitCode;

fn main() -> ExitCode {
    exit::code(Cli::parse().run())
}
