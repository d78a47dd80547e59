//! Prints the steps of some runs for `node/protocol/proof/run`: `steps RUNS [FLAW]`.

use snaptree_protocol::flaw::{self, Flaw};
use snaptree_sim::{Settings, Topology, steps};
use std::io::{self, Write};

fn print(runs: u64) -> io::Result<()> {
    let meshes = Settings {
        tree: Some(Topology::changing(true).into()),
        ..Settings::default()
    };
    let mut out = io::BufWriter::new(io::stdout().lock());
    for seed in 0..runs {
        for settings in [&Settings::default(), &meshes] {
            (steps(settings, seed).iter()).try_for_each(|line| writeln!(out, "{line}"))?;
        }
    }
    out.flush()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let runs = arguments.next().ok_or("how many runs?")?.parse()?;
    let printed = match arguments.next().as_deref() {
        None => print(runs),
        Some("no-husk") => flaw::with(Flaw::NoHusk, || print(runs)),
        Some("adjacent-colours") => flaw::with(Flaw::AdjacentColours, || print(runs)),
        Some(_) => return Err("the flaws are no-husk and adjacent-colours".into()),
    };
    match printed {
        // The referee has seen enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        printed => Ok(printed?),
    }
}
