//! What must hold once a world has come to rest.

use super::World;
use crate::message::{self, MessageId};
use crate::{Breach, Failure};
use snaptree_protocol::{Input, Phase};

impl World {
    /// With no fault left: every message has arrived and every route is right.
    pub fn judge_deliveries(&self) -> Result<(), Failure> {
        let mut owed = self.ledger.owed().peekable();
        let first = owed.peek().copied();
        if let Some(lost) = owed.find(|&message| self.holder_of(message).is_none()) {
            let lost = self.notation().message(lost);
            return Err(Breach::Lost.because(format!("{lost} is nowhere, and was not delivered")));
        }
        if let Some(stuck) = first {
            return Err(Breach::Deadlock.because(self.describe_stuck(stuck)));
        }
        for (at, process) in self.processes.iter().enumerate() {
            let is_right = |to| match process.node.open_route(crate::topology::id(to)) {
                Some(link) => self.tree.leads_to((at, link), to),
                None => to == at,
            };
            if let Some(to) = (0..self.tree.len()).find(|&to| !is_right(to)) {
                let (name, to) = (self.tree.name(at), self.tree.name(to));
                return Err(Breach::WrongRoutes.because(format!("{name} has no way to {to}")));
            }
        }
        Ok(())
    }

    /// After a heartbeat more, which lets husks go: nothing at all is left.
    pub fn judge_emptiness(&self) -> Result<(), Failure> {
        for (at, process) in self.processes.iter().enumerate() {
            let node = &process.node;
            let is_empty = node
                .frames()
                .chain(process.queues.frames())
                .next()
                .is_none()
                && node.marks().next().is_none()
                && node.state.links.iter().all(|it| it.input == Input::Empty);
            if !is_empty {
                let detail = format!("{} is left with a frame or a mark", self.tree.name(at));
                return Err(Breach::Deadlock.because(detail));
            }
        }
        Ok(())
    }

    /// Whether one of the two stated limits of isolation has been met: a frame waits in a buffer
    /// because parking is full, or a confirmed path crosses a link that is down.
    pub fn isolation_is_excused(&self) -> bool {
        self.tree.ports().any(|port| {
            let (link, queues) = (self.link(port), &self.processes[port.0].queues);
            let is_confirmed = |phase| matches!(phase, Phase::Confirm | Phase::Escort);
            let mut marks = link.in_mark.iter().chain(&link.out_mark);
            let has_frame = link.input.frame().is_some() || self.node(port.0).state.ext.is_some();
            (has_frame && queues.parking_is_full())
                || (!link.is_up() && marks.any(|mark| is_confirmed(mark.phase)))
        })
    }

    pub fn describe_stuck(&self, message: MessageId) -> String {
        let place = self
            .tree
            .name(self.holder_of(message).unwrap_or(usize::MAX));
        format!("{} is stuck at {place}", self.notation().message(message))
    }

    fn holder_of(&self, message: MessageId) -> Option<usize> {
        self.processes.iter().position(|process| {
            let mut frames = process.node.frames().chain(process.queues.frames());
            frames.any(|frame| message::carried_by(frame) == message)
        })
    }
}
