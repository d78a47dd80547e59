//! `snaptree bench`

use crate::exit::Outcome;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Outcome {
    anyhow::bail!("`snaptree bench` is not built yet")
}
