//! The commands that run and use a cluster, as a person or a script would call them.

mod demo;
mod faults;
mod lifecycle;
mod pipes;
mod reports;

use crate::support::run;
use clap::CommandFactory;
use snaptree::commands::Cli;

#[test]
fn every_command_is_described_and_has_examples() {
    Cli::command().debug_assert();
    for command in Cli::command().get_subcommands() {
        let name = command.get_name();
        assert!(command.get_about().is_some(), "{name} has no description");
        let help = command.clone().render_long_help().to_string();
        assert!(help.contains("Example"), "{name} has no examples");
    }
}

#[tokio::test]
async fn completions_know_the_commands_and_their_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = run(&["completions", shell]).await.success();
        assert!(
            script.contains("deadlock") && script.contains("admin-address"),
            "{shell}"
        );
    }
    run(&["completions", "sh"]).await.assert_fails(2, "bash");
}
