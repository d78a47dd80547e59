//! What must hold once a world has come to rest.

use super::limits::parked_bytes;
use super::{Case, Space, World};
use crate::message::{self, MessageId};
use crate::topology::id;
use crate::{Breach, Failure};
use snaptree_core::batch::Batch;
use snaptree_core::{Hold, Listed, QueueKind, RECORD_OVERHEAD_BYTES, body_of};
use snaptree_protocol::{Input, Node, Phase};

/// A node, and the queue that has the message unless a buffer does.
type Place = (usize, Option<QueueKind>);

impl World {
    /// With no fault left: every message has arrived and every route is right.
    pub fn judge_deliveries(&self) -> Result<(), Failure> {
        self.judge_losses()?;
        if let Some(stuck) = self.ledger.open().next() {
            return Err(Breach::Deadlock.because(self.describe_stuck(stuck)));
        }
        for at in 0..self.tree.len() {
            let name = self.tree.name(at);
            let is_right = |to| match self.node(at).open_route(id(to)) {
                Some(link) => self.tree.leads_to((at, link), to),
                None => to == at,
            };
            if let Some(to) = (0..self.tree.len()).find(|&to| !is_right(to)) {
                let to = self.tree.name(to);
                return Err(Breach::WrongRoutes.because(format!("{name} has no way to {to}")));
            }
            if !self.processes[at].producers.iter().all(|it| it.is_done()) {
                return Err(Breach::Deadlock.because(format!("{name} owes a sender an answer")));
            }
        }
        Ok(())
    }

    /// Every accepted message that has not arrived is somewhere, and not given up as a ghost.
    pub fn judge_losses(&self) -> Result<(), Failure> {
        for message in self.ledger.open().filter(|&it| self.ledger.is_owed(it)) {
            match self.place_of(message) {
                None => {
                    let lost = self.notation().message(message);
                    let detail = format!("{lost} is nowhere, and was not delivered");
                    return Err(Breach::Lost.because(detail));
                }
                Some((at, Some(QueueKind::DeadLetters))) => {
                    return Err(self.wronged(at, message, Breach::Evicted));
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// After a heartbeat more, which lets husks go: nothing at all is left, in memory or on disk,
    /// but dead letters, and no node sees a problem.
    pub fn judge_emptiness(&self) -> Result<(), Failure> {
        let processes = self.processes.iter().enumerate();
        for (at, process) in processes.filter(|it| self.is_running(it.0)) {
            let (node, name) = (process.core.node(), self.tree.name(at));
            let usage = process.core.usage();
            let is_empty = node.frames().next().is_none()
                && node.marks().next().is_none()
                && node.state.links.iter().all(|it| it.input == Input::Empty)
                && usage.outbox_bytes + usage.inbox_bytes + usage.parking_bytes == 0
                && !process.disk.holds_messages();
            if !is_empty {
                let detail = format!("{name} is left with a frame or a mark");
                return Err(Breach::Deadlock.because(detail));
            }
            if let Some(problem) = process.core.problems().first() {
                return Err(Breach::WrongReason.because(format!("{name} still says: {problem}")));
            }
        }
        Ok(())
    }

    /// Whatever waits in an outbox or in parking, its node gives a reason that is true.
    pub fn judge_reasons(&mut self) -> Result<(), Failure> {
        for at in 0..self.tree.len() {
            let core = &self.processes[at].core;
            let queues = [QueueKind::Outbox, QueueKind::Parking].into_iter();
            let listed = queues.flat_map(|kind| core.list(kind, None, usize::MAX).0);
            for to in Vec::from_iter(listed.filter_map(|it| core.members().id(&it.key))) {
                self.meet(Case::ReasonChecked);
                let hold = self.processes[at].core.hold(to);
                if !self.is_true(at, to.index(), hold) {
                    let (name, to) = (self.tree.name(at), self.tree.name(to.index()));
                    let detail = format!("{name} wrongly says {hold:?} of its messages for {to}");
                    return Err(Breach::WrongReason.because(detail));
                }
            }
        }
        Ok(())
    }

    fn is_true(&self, at: usize, to: usize, hold: Hold) -> bool {
        // No greeting gets through a link that crawls, should its connection end.
        let is_cut = |port| {
            let wire = &self.wires[self.tree.child_of(port)];
            wire.is_cut || (wire.is_crawling && !self.link(port).is_up())
        };
        let is_full = |at: usize| self.processes[at].disk.space == Space::None;
        let is_blocked = |port| is_cut(port) || is_full(self.tree.across(port).0);
        match hold {
            Hold::OwnStore => is_full(at),
            Hold::Paused => false,
            Hold::LinkDown(link) => is_blocked((at, link)),
            Hold::NeighbourStalled => is_full(to),
            Hold::Unreachable => self.tree.path(at, to).into_iter().any(is_blocked),
            Hold::InboxFull => {
                let core = &self.processes[to].core;
                // Over an old link, a backlog can be told in no other way.
                let is_told_so = |port| {
                    self.wires[self.tree.child_of(port)].has_old_connection()
                        && self.has_parked(self.tree.across(port).0, to)
                };
                core.usage().inbox_bytes >= core.limits().inbox_bytes / 4 * 3
                    || self.tree.path(at, to).into_iter().any(is_told_so)
            }
            Hold::Backlog(link) => self.has_parked(self.tree.across((at, link)).0, to),
            Hold::Busy(link) => {
                let own = self.link((at, link));
                !own.out_is_free() || self.node(at).marks().next().is_some()
            }
        }
    }

    fn has_parked(&self, at: usize, to: usize) -> bool {
        let name = Some(self.tree.member_name(to));
        self.processes[at].core.list(QueueKind::Parking, name, 0).1 > 0
    }

    /// Whether one of the two stated limits of isolation has been met: a frame waits in a buffer
    /// because parking has no room for it, or a confirmed path crosses a link that is down.
    pub fn isolation_is_excused(&self) -> bool {
        self.tree.ports().any(|port| {
            let (link, core) = (self.link(port), &self.processes[port.0].core);
            let (parked, limits) = (parked_bytes(&core.usage(), core.limits()), core.limits());
            let cost =
                |body: &[u8]| body.len() + Batch::all(body).count().max(1) * RECORD_OVERHEAD_BYTES;
            let mut frames = link.input.frame().into_iter().chain(&core.node().state.ext);
            let is_confirmed = |phase| matches!(phase, Phase::Confirm | Phase::Escort);
            let mut marks = link.in_mark.iter().chain(&link.out_mark);
            frames.any(|it| parked + cost(&it.body) > limits.parking_bytes)
                || (!link.is_up() && marks.any(|mark| is_confirmed(mark.phase)))
        })
    }

    pub fn describe_stuck(&self, message: MessageId) -> String {
        let place = self.place_of(message).map(|(at, _)| self.tree.name(at));
        let place = place.unwrap_or("its sender");
        format!("{} is stuck at {place}", self.notation().message(message))
    }

    pub fn place_of(&self, message: MessageId) -> Option<Place> {
        (0..self.tree.len()).find_map(|at| {
            let has_it = |&kind: &QueueKind| {
                let mut records = self.queued(at, kind).into_iter();
                records.any(|(_, messages)| messages.contains(&message))
            };
            let frames = self.node(at).frames();
            let is_in_buffer = frames.flat_map(message::carried_by).any(|it| it == message);
            let queue = QueueKind::ALL.into_iter().find(has_it);
            (is_in_buffer || queue.is_some()).then_some((at, queue))
        })
    }

    /// Each record of a queue, as an operator would list it, with its messages.
    pub fn queued(&self, at: usize, kind: QueueKind) -> Vec<(Listed, Vec<MessageId>)> {
        let process = &self.processes[at];
        let with_messages = |listed: Listed| {
            let content = (listed.content.clone()).or_else(|| process.disk.read(listed.record));
            let content = content.unwrap_or_default();
            let messages = message::in_body(body_of(listed.record, &content)).collect();
            (listed, messages)
        };
        let (listed, _) = process.core.list(kind, None, usize::MAX);
        listed.into_iter().map(with_messages).collect()
    }

    pub(super) fn wronged(&self, at: usize, message: MessageId, breach: Breach) -> Failure {
        let (name, message) = (self.tree.name(at), self.notation().message(message));
        breach.because(match breach {
            Breach::Duplicated => format!("{name} delivered {message} twice"),
            Breach::Misdelivered => format!("{name} delivered {message}, which is not for it"),
            Breach::Reordered => format!("{message} was delivered before an earlier one"),
            Breach::RefusedYetDelivered => format!("{message} was refused, and yet delivered"),
            Breach::Evicted => format!("{name} threw away {message}, which is valid"),
            _ => format!("{name} met more ghosts than the fault left behind"),
        })
    }

    pub fn describe_state(&self) -> Vec<String> {
        let nodes: Vec<Node> = (0..self.tree.len()).map(|at| self.shown_node(at)).collect();
        let mut lines = self.describe_sites();
        lines.extend(self.notation().state(&Vec::from_iter(&nodes)));
        for at in 0..self.tree.len() {
            for (name, kind) in [
                ("outbox", QueueKind::Outbox),
                ("parking", QueueKind::Parking),
            ] {
                let records = self.queued(at, kind).into_iter().map(|(listed, messages)| {
                    let to = self.tree.member_index(&listed.key);
                    let to = self.tree.name(to.unwrap_or(usize::MAX));
                    format!("{}>{to}", self.notation().messages(&messages))
                });
                let records = Vec::from_iter(records).join(", ");
                if !records.is_empty() {
                    lines.push(format!("{}.{name} = {records}", self.tree.name(at)));
                }
            }
        }
        lines
    }
}
