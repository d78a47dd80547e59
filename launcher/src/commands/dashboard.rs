//! `snaptree dashboard`

use crate::exit::Outcome;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Outcome {
    anyhow::bail!("`snaptree dashboard` is not built yet")
}
