//! How a command ends: 0 for success, 1 for a failed check, 2 for bad usage or input.

use std::process::ExitCode;

/// What a command that ran to its end found. An `Err` in its place is bad usage or input,
/// unless it is [`Unavailable`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    Failed,
}

pub type Outcome = anyhow::Result<Verdict>;

/// An error that is not the caller's doing, such as a node that is down. It exits with 1.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

impl Verdict {
    pub fn of(passed: bool) -> Self {
        if passed { Self::Passed } else { Self::Failed }
    }
}

/// Prints the error, if there is one, and gives the process's exit code.
pub fn code(outcome: Outcome) -> ExitCode {
    match outcome {
        Ok(Verdict::Passed) => ExitCode::SUCCESS,
        Ok(Verdict::Failed) => ExitCode::from(1),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(if error.is::<Unavailable>() { 1 } else { 2 })
        }
    }
}
