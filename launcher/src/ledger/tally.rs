//! What a ledger has counted.

use crate::{exit::Verdict, output};
use serde::Serialize;
use std::fmt;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    /// Valid messages that a node accepted.
    pub sent: u64,
    /// Of those, the ones that reached their destination.
    pub delivered: u64,
    /// Sent and not delivered. Until traffic has drained, this is what is on its way.
    pub lost: u64,
    pub duplicated: u64,
    /// Arrivals at a node other than the destination.
    pub misdelivered: u64,
    /// Arrivals with a changed payload or source.
    pub altered: u64,
    /// Overtaken by a later message of the same flow, which wrong routes may cause.
    pub out_of_order: u64,
    /// Those of them that nothing excuses.
    pub misordered: u64,
    /// Repeats that the node flagged, because an acknowledgement never reached it.
    pub redelivered: u64,
    /// Arrivals that a fault made up.
    pub ghosts: u64,
    /// Messages on their way when state was corrupted. The promise does not cover them, and
    /// they are not in `sent`.
    pub exposed: u64,
    /// Arrivals, repeats included, of messages older than the latest corruption.
    pub exposed_arrivals: u64,
}

impl Tally {
    /// Whether every valid message arrived once, unchanged, where it was sent.
    pub fn is_exactly_once(&self) -> bool {
        self.lost == 0 && self.duplicated == 0 && self.misdelivered == 0 && self.altered == 0
    }

    /// That, and in order wherever order was promised.
    pub fn keeps_the_promise(&self) -> bool {
        self.is_exactly_once() && self.misordered == 0
    }

    pub fn verdict(&self) -> Verdict {
        Verdict::of(self.keeps_the_promise())
    }
}

/// One figure a line. The rarer kinds appear only if they occurred.
impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let always = [
            ("sent", self.sent, ""),
            ("delivered", self.delivered, ""),
            ("lost", self.lost, ""),
            ("duplicated", self.duplicated, ""),
            ("misdelivered", self.misdelivered, ""),
            ("altered", self.altered, ""),
            (
                "ghosts",
                self.ghosts,
                "made up by a fault; nobody sent them",
            ),
        ];
        let rarer = [
            (
                "out of order",
                self.out_of_order - self.misordered,
                "allowed while routes are wrong, or after a retry",
            ),
            ("misordered", self.misordered, "overtaken, with no excuse"),
            (
                "redelivered",
                self.redelivered,
                "flagged repeats: the acknowledgement was cut off",
            ),
            (
                "exposed",
                self.exposed,
                "on their way during a corruption, so not judged",
            ),
        ];
        let rows = always.iter().chain(rarer.iter().filter(|row| row.1 > 0));
        let lines = rows.map(|&(label, value, meaning)| {
            let meaning = if value > 0 { meaning } else { "" };
            let line = format!("  {label:<13}{:>11}  {meaning}", output::number(value));
            line.trim_end().to_owned()
        });
        f.write_str(&lines.collect::<Vec<_>>().join("\n"))
    }
}
