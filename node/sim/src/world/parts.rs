//! What must hold at rest where the tree changes. A *part* is the nodes that connections join.

use super::{Case, World};
use crate::message::{GHOST, MessageId};
use crate::{Breach, Failure};
use snaptree_core::{QueueKind, Reason};
use snaptree_protocol::{LinkId, Phase};

impl World {
    fn neighbour_of(&self, at: usize, link: LinkId) -> Option<usize> {
        self.tree.member_index(self.members(at).neighbour(link))
    }

    /// Each link of a node that has a connection, with the node at its other end.
    fn connections(&self, at: usize) -> impl Iterator<Item = (LinkId, usize)> {
        let core = &self.processes[at].core;
        let links = core
            .members()
            .links()
            .filter(|&it| core.opened(it).is_some());
        links.filter_map(move |link| Some((link, self.neighbour_of(at, link)?)))
    }

    pub fn parts(&self) -> Vec<Vec<usize>> {
        let mut parts: Vec<Vec<usize>> = Vec::new();
        for first in (0..self.tree.len()).filter(|&at| self.is_running(at)) {
            if parts.iter().any(|part| part.contains(&first)) {
                continue;
            }
            let (mut part, mut next) = (vec![first], 0);
            while let Some(&at) = part.get(next) {
                let others = self.connections(at).map(|it| it.1);
                part.extend(Vec::from_iter(others.filter(|it| !part.contains(it))));
                next += 1;
            }
            parts.push(part);
        }
        parts
    }

    /// Each part has one spanning tree and one roster. Its links are blank and its messages have
    /// arrived, but for what waits for a node outside it.
    pub fn judge_parts(&self) -> Result<(), Failure> {
        for part in self.parts() {
            self.judge_tree(&part)?;
            if !self.is_held_up(&part) {
                self.judge_ends(&part)?;
                self.judge_mail(&part)?;
            }
        }
        Ok(())
    }

    fn judge_tree(&self, part: &[usize]) -> Result<(), Failure> {
        let mut ends_in_use = 0;
        for &at in part {
            let (node, name) = (self.node(at), self.tree.name(at));
            ends_in_use += node.state.links.iter().filter(|it| it.is_up()).count();
            let has_route = |to| self.id_at(at, to).and_then(|id| node.route(id)).is_some();
            if let Some(&to) = part.iter().find(|&&to| to != at && !has_route(to)) {
                let to = self.tree.name(to);
                return Err(Breach::WrongRoutes.because(format!("{name} has no way to {to}")));
            }
            let differs = |&it: &usize| self.standing_at(at, it) != self.standing_at(part[0], it);
            if let Some(other) = (0..self.tree.len()).find(differs) {
                let (first, other) = (self.tree.name(part[0]), self.tree.name(other));
                let detail = format!("{name} and {first} disagree on whether {other} is a member");
                return Err(Breach::WrongRoster.because(detail));
            }
        }
        let name = self.tree.name(part[0]);
        let detail = || format!("the links in use around {name} are not a tree");
        (ends_in_use == 2 * (part.len() - 1))
            .then_some(())
            .ok_or_else(|| Breach::WrongRoutes.because(detail()))
    }

    /// Whether one of the two stated limits is met: a frame that cannot go on has no room to step
    /// aside, or a confirmed path leaves the part.
    fn is_held_up(&self, part: &[usize]) -> bool {
        part.iter().any(|&at| {
            let node = self.node(at);
            let has_no_way =
                |frame: &snaptree_protocol::Frame| node.route(frame.destination).is_none();
            node.state.ext.iter().any(has_no_way)
                || self.members(at).links().any(|link| {
                    let own = &node.state.links[link];
                    let mut marks = own.in_mark.iter().chain(&own.out_mark);
                    let is_inside = self
                        .neighbour_of(at, link)
                        .is_some_and(|it| part.contains(&it));
                    own.input.frame().is_some_and(has_no_way)
                        || (!is_inside
                            && marks.any(|it| matches!(it.phase, Phase::Confirm | Phase::Escort)))
                })
        })
    }

    fn judge_ends(&self, part: &[usize]) -> Result<(), Failure> {
        for &at in part {
            let core = &self.processes[at].core;
            for link in core.members().links() {
                let Some(other) = self.neighbour_of(at, link).filter(|it| part.contains(it)) else {
                    continue;
                };
                let is_needed = core.opened(link).is_some() || core.link_status(link).is_configured;
                let fault = match (core.node().is_blank(link), is_needed) {
                    (true, true) => continue,
                    (true, false) => "is not forgotten",
                    (false, _) => "does not become blank",
                };
                let (name, other) = (self.tree.name(at), self.tree.name(other));
                return Err(
                    Breach::Deadlock.because(format!("the link of {name} to {other} {fault}"))
                );
            }
        }
        Ok(())
    }

    fn judge_mail(&self, part: &[usize]) -> Result<(), Failure> {
        for &at in part {
            let queues = [QueueKind::Outbox, QueueKind::Parking].into_iter();
            let records = queues.flat_map(|kind| self.queued(at, kind));
            let mut messages = records
                .filter(|it| it.0.reason.is_none())
                .flat_map(|it| it.1);
            let can_go = |&it: &MessageId| {
                it != GHOST
                    && part.contains(&self.ledger.entry(it).destination)
                    && self.ledger.is_owed(it)
            };
            if let Some(stuck) = messages.find(can_go) {
                return Err(Breach::Deadlock.because(self.describe_stuck(stuck)));
            }
        }
        Ok(())
    }

    /// Every message that a node has.
    pub(super) fn holdings(&self, at: usize) -> Vec<MessageId> {
        let in_buffers = self.node(at).frames().flat_map(crate::message::carried_by);
        let records = QueueKind::ALL
            .into_iter()
            .flat_map(|kind| self.queued(at, kind));
        let all = in_buffers.chain(records.flat_map(|it| it.1));
        Vec::from_iter(all.filter(|&it| it != GHOST))
    }

    /// Checks that each dead letter at a node has a reason that is true, and notes that an operator
    /// is about to send it `instead`. Says whether there are any.
    pub fn audit_letters(&mut self, at: usize, instead: usize) -> Result<bool, Failure> {
        let Some(sites) = self
            .sites
            .clone()
            .filter(|_| self.processes[at].core.has_dead_letters())
        else {
            return Ok(false);
        };
        let records = QueueKind::ALL.map(|kind| self.queued(at, kind));
        let mut needs_operator = false;
        for (listed, messages) in records.into_iter().flatten() {
            let Some(reason) = listed.reason else {
                continue;
            };
            needs_operator |= !reason.is_eviction();
            let is_true = match reason {
                Reason::NotAMember => sites.has_forced || sites.has_lost_news,
                Reason::InDoubt => sites.has_forced || sites.has_rejoined,
                _ => false,
            };
            for message in messages.into_iter().filter(|&it| it != GHOST) {
                if !is_true && self.ledger.is_owed(message) {
                    let (name, message) = (self.tree.name(at), self.notation().message(message));
                    let breach = if reason.is_eviction() {
                        Breach::Evicted
                    } else {
                        Breach::Stranded
                    };
                    return Err(breach.because(format!("{name} has given up {message}: {reason}")));
                }
                self.meet(if reason == Reason::InDoubt {
                    Case::LeftInDoubt
                } else {
                    Case::Undeliverable
                });
                match reason {
                    Reason::InDoubt => self.ledger.expose(message),
                    _ => self.ledger.redirect(message, instead),
                }
            }
        }
        Ok(needs_operator)
    }
}
