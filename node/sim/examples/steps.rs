//! Prints the steps of some runs for `node/protocol/proof/run`: `steps RUNS [FLAW]`.

use snaptree_protocol::flaw::{self, Flaw};
use snaptree_sim::{Settings, Topology, steps};
use std::io::{self, Write};

/// Each takes away something that the proofs rest on.
const FLAWS: [Flaw; 7] = [
    Flaw::NoHusk,
    Flaw::AdjacentColours,
    Flaw::NoNonce,
    Flaw::NoSeal,
    Flaw::NoOfferId,
    Flaw::EscortLeavesDownLink,
    Flaw::LateDataBelieved,
];

fn print(runs: u64) -> io::Result<()> {
    let meshes = Settings {
        tree: Some(Topology::changing(true).into()),
        ..Settings::default()
    };
    let mut out = io::BufWriter::new(io::stdout().lock());
    for seed in 0..runs {
        for (settings, kind) in [(&Settings::default(), "tree"), (&meshes, "mesh")] {
            for line in steps(settings, seed) {
                writeln!(out, "{line} ({kind}, seed {seed})")?;
            }
        }
    }
    out.flush()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let runs = arguments.next().ok_or("how many runs?")?.parse()?;
    let printed = match arguments.next().as_deref() {
        None => print(runs),
        Some(name) => {
            let known = FLAWS.into_iter().find(|it| format!("{it:?}") == name);
            let known = known.ok_or_else(|| format!("the flaws are {FLAWS:?}"))?;
            flaw::with(known, || print(runs))
        }
    };
    match printed {
        // The referee has seen enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        printed => Ok(printed?),
    }
}
