//! What passing runs went through. A check that never meets its case proves nothing, so the cases
//! are counted.

use super::{ending::Tested, schedule::Scheduler};
use crate::Case;
use serde::{Serialize, Serializer};
use snaptree_protocol::Rule;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Tally {
    pub runs: u64,
    /// Valid messages, each delivered exactly once.
    pub delivered: u64,
    /// Those whose place after an earlier message was promised, and checked.
    pub delivered_in_order: u64,
    pub ghosts_delivered: u64,
    pub ghosts_dropped: u64,
    pub snapshots: u64,
    /// Packets that arrived on a connection that had been given up.
    pub late_packets: u64,
    /// The commits of the storms, at each of which a crash can be placed.
    pub storm_commits: u64,
    pub crashes: u64,
    /// Runs that ended under endless competing traffic.
    pub floods: u64,
    /// Runs in which others sent while a leaf was dead or its disk full, and a consumer stalled.
    pub isolations: u64,
    /// Those in which a message waited because of one of the two stated limits.
    pub isolations_at_a_limit: u64,
    #[serde(serialize_with = "by_name")]
    rules: [u64; Rule::ALL.len()],
    #[serde(serialize_with = "by_case")]
    cases: [u64; Case::ALL.len()],
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            runs: 0,
            delivered: 0,
            delivered_in_order: 0,
            ghosts_delivered: 0,
            ghosts_dropped: 0,
            snapshots: 0,
            late_packets: 0,
            storm_commits: 0,
            crashes: 0,
            floods: 0,
            isolations: 0,
            isolations_at_a_limit: 0,
            rules: [0; Rule::ALL.len()],
            cases: [0; Case::ALL.len()],
        }
    }
}

impl Tally {
    pub(super) fn of(run: &Scheduler, storm_commits: u64, tested: Tested) -> Self {
        let (world, ledger) = (&run.world, &run.world.ledger);
        Self {
            runs: 1,
            delivered: ledger.delivered,
            delivered_in_order: ledger.ordered,
            ghosts_delivered: ledger.ghosts_delivered(),
            ghosts_dropped: ledger.ghosts_dropped,
            snapshots: world.snapshots,
            late_packets: world.late_packets,
            storm_commits,
            crashes: world.crashes,
            floods: tested.floods,
            isolations: tested.isolations,
            isolations_at_a_limit: tested.isolations_excused,
            rules: world.firings,
            cases: world.cases,
        }
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.runs += other.runs;
        self.delivered += other.delivered;
        self.delivered_in_order += other.delivered_in_order;
        self.ghosts_delivered += other.ghosts_delivered;
        self.ghosts_dropped += other.ghosts_dropped;
        self.snapshots += other.snapshots;
        self.late_packets += other.late_packets;
        self.storm_commits += other.storm_commits;
        self.crashes += other.crashes;
        self.floods += other.floods;
        self.isolations += other.isolations;
        self.isolations_at_a_limit += other.isolations_at_a_limit;
        let totals = self.rules.iter_mut().chain(&mut self.cases);
        for (total, added) in totals.zip(other.rules.iter().chain(&other.cases)) {
            *total += added;
        }
    }

    /// Each rule, and how often it fired.
    pub fn firings(&self) -> impl Iterator<Item = (Rule, u64)> + use<> {
        Rule::ALL.iter().copied().zip(self.rules)
    }

    /// What else the nodes, disks and clients went through, and how often.
    pub fn cases(&self) -> impl Iterator<Item = (Case, u64)> + use<> {
        let has_changes = self.cases[Case::Move as usize] > 0;
        let cases = Case::ALL.iter().copied().zip(self.cases);
        cases.filter(move |&(case, times)| times > 0 || case.needs_changes() == has_changes)
    }
}

fn by_name<S: Serializer>(counts: &[u64], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(Rule::ALL.iter().map(|rule| rule.name()).zip(counts))
}

fn by_case<S: Serializer>(counts: &[u64], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(Case::ALL.iter().map(|case| case.name()).zip(counts))
}
