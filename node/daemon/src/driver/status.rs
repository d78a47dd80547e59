//! What a node says about itself.

use super::Driver;
use crate::wire::{Detail, Encoder};
use snaptree_proto::v1::{Counters, LinkStatus, NodeStatus};
use snaptree_protocol::{NodeId, Phase, Rule};

impl Driver {
    pub fn status(&self) -> NodeStatus {
        let name = |id: NodeId| self.members.name(id).to_owned();
        let advertised = self.node.advertised_routes();
        let unreachable = self
            .other_members()
            .filter(|id| advertised[id.index()].is_none());
        let own_if_full =
            Some(self.members.identity().id).filter(|_| self.queues.is_advertised_full());
        let links = self
            .ports
            .iter()
            .enumerate()
            .map(|(link, port)| LinkStatus {
                neighbour: self.members.neighbour(link).to_owned(),
                ..port.status()
            });
        let fired = |rule: &Rule| {
            (
                rule.name().to_owned(),
                self.events.fired.get(rule).copied().unwrap_or(0),
            )
        };
        NodeStatus {
            name: self.config.name.clone(),
            cluster: self.config.cluster.clone(),
            members: self.members.names().to_vec(),
            parent: self
                .config
                .parent
                .as_ref()
                .map(|parent| parent.name.clone())
                .unwrap_or_default(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_ms: self.started.elapsed().as_millis() as u64,
            rss_bytes: rss_bytes().unwrap_or(0),
            paused: self.is_paused,
            faults_enabled: self.config.admin.faults.unwrap_or(true),
            max_payload: self.config.max_payload as u64,
            links: links.collect(),
            state: Some(
                Encoder {
                    members: &self.members,
                    detail: Detail::Summary,
                }
                .state(&self.node),
            ),
            wrong_routes: self.wrong_routes().into_iter().map(name).collect(),
            unreachable: unreachable.map(name).collect(),
            full: self
                .node
                .routing
                .full
                .iter()
                .chain(own_if_full)
                .map(name)
                .collect(),
            queues: self
                .queues
                .status(|destination| self.why_waiting(destination)),
            rules: Rule::ALL.iter().map(fired).collect(),
            counters: Some(Counters {
                events_dropped: self.events.dropped,
                ..self.queues.counters
            }),
            storage: Some(self.queues.journal.status(self.config.storage.to_string())),
            problems: self.problems(),
        }
    }

    fn other_members(&self) -> impl Iterator<Item = NodeId> {
        (0..self.members.names().len() as u32)
            .map(NodeId)
            .filter(|&id| id != self.members.identity().id)
    }

    /// A fault may have hit the adverts too, so the table is held against the connections' own.
    pub(super) fn wrong_routes(&self) -> Vec<NodeId> {
        let mut healed = self.node.clone();
        for (heard, port) in healed.routing.heard.iter_mut().zip(&self.ports) {
            *heard = port.received_advert().cloned().unwrap_or_default();
        }
        let (table, advertised) = (&self.node.routing.table, healed.advertised_routes());
        self.other_members()
            .filter(|id| table[id.index()] != advertised[id.index()])
            .collect()
    }

    pub(super) fn why_waiting(&self, destination: NodeId) -> String {
        let name = self.members.name(destination);
        if let Some(error) = self
            .queues
            .journal
            .error()
            .filter(|_| self.queues.journal.is_stuck())
        {
            return format!("the store has failed: {error}");
        }
        if self.is_paused {
            return "this node is paused".to_owned();
        }
        match self.node.route(destination) {
            None => match self
                .members
                .link(name)
                .map(|link| self.ports[link].status())
            {
                Some(link) if !link.up => format!(
                    "{name} is unreachable, since its link is down: {}",
                    link.reason
                ),
                _ => format!("{name} is unreachable: no live link leads to it"),
            },
            Some(_) if self.node.routing.is_full(destination) => {
                format!("the inbox of {name} is full")
            }
            Some(link) => format!("the link to {} is busy", self.members.neighbour(link)),
        }
    }

    pub(super) fn cycle_report(&self) -> Option<String> {
        let (cycle, (parent, child)) = (self.lineage.cycle()?, self.lineage.unused_link()?);
        let names: Vec<_> = cycle
            .iter()
            .chain(cycle.first())
            .map(|&id| self.members.name(id))
            .collect();
        Some(format!(
            "the configured links form a cycle, {}; the link between {} and {} is left unused",
            names.join(" - "),
            self.members.name(parent),
            self.members.name(child)
        ))
    }

    fn problems(&self) -> Vec<String> {
        let mut problems = self.start_up_problems.clone();
        problems.extend(
            self.queues
                .journal
                .error()
                .map(|error| format!("the store has failed: {error}")),
        );
        if let lost @ 1.. = self.queues.journal.lost_records {
            problems.push(format!("{lost} stored records could not be read; what is left of them was set aside in the data directory"));
        }
        problems.extend(self.cycle_report());
        problems.extend(
            self.ports
                .iter()
                .filter_map(|port| port.twin().map(str::to_owned)),
        );
        for (id, link) in self
            .node
            .state
            .links
            .iter()
            .enumerate()
            .filter(|(_, link)| !link.is_up())
        {
            let mut marks = [link.in_mark, link.out_mark].into_iter().flatten();
            if marks.any(|mark| matches!(mark.phase, Phase::Confirm | Phase::Escort)) {
                let neighbour = self.members.neighbour(id);
                problems.push(format!(
                    "an escort holds its path until the link to {neighbour} returns"
                ));
            }
        }
        problems
    }
}

fn rss_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim().strip_suffix("kB")?.trim().parse::<u64>().ok()? * 1024)
}
