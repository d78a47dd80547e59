//! `snaptree completions`

use super::Cli;
use crate::{
    exit::{Outcome, Verdict},
    output,
};
use clap::CommandFactory;
use clap_complete::Shell;

const EXAMPLES: &str = "\
Examples:
  source <(snaptree completions bash)
  snaptree completions zsh > ~/.zfunc/_snaptree
  snaptree completions fish > ~/.config/fish/completions/snaptree.fish";

/// Print a script that completes snaptree's commands in a shell
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The shell to write it for
    shell: Shell,
}

pub fn run(args: Args) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "snaptree", &mut script);
    output::line(String::from_utf8(script)?.trim_end())?;
    Ok(Verdict::Passed)
}
