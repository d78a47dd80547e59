//! Asks and answers may be dropped, repeated and reordered. The links alone do too little of that.

use super::renumber::{renumber_read, translator};
use super::{Case, World};
use snaptree_core::{Content, Members, Read, Snapshot};
use std::collections::VecDeque;
use std::sync::Arc;

const MOST_KEPT: usize = 8;

#[derive(Clone, Default)]
pub(crate) struct Echoes {
    /// The latest answers, each with what its ids mean.
    answers: VecDeque<(Read, Arc<Members>)>,
    /// While this holds, no answer arrives but as an echo.
    pub is_withholding: bool,
}

impl Echoes {
    pub(super) fn listen(&mut self, snapshot: &mut Snapshot, members: &Arc<Members>) {
        let Some(news) = &mut snapshot.news else {
            return;
        };
        let is_answer = |read: &Read| matches!(read.content, Content::Answer(_));
        for answer in news.reads.iter().filter(|it| is_answer(it)) {
            self.answers.push_front((answer.clone(), members.clone()));
            self.answers.truncate(MOST_KEPT);
        }
        news.reads
            .retain(|it| !(is_answer(it) && self.is_withholding));
    }
}

impl World {
    /// The latest answers set out again, each from a node next to the one that it is for.
    pub(super) fn echo(&mut self) -> Result<(), crate::Failure> {
        for (mut answer, theirs) in std::mem::take(&mut self.echoes.answers).into_iter().rev() {
            let Some(to) = self.tree.member_index(theirs.name(answer.to)) else {
                continue;
            };
            let others = (0..self.tree.len()).filter(|&at| at != to);
            let mut ports = others.map(|at| self.tree.port_to(at, to));
            let is_connected =
                |&(at, link): &(usize, usize)| self.processes[at].ends[link].is_connected();
            let Some((port, link)) = ports
                .find(is_connected)
                .and_then(|it| Some((it, self.link_id(it)?)))
            else {
                continue;
            };
            let core = &mut self.processes[port.0].core;
            renumber_read(&mut answer, &mut translator(core, &theirs));
            (core.expose(link).connection.into_iter())
                .for_each(|it| it.gossip.reads.push(answer.clone()));
            self.meet(Case::Echo);
            self.disturb(port.0);
            self.repeat_snapshot(port)?;
        }
        Ok(())
    }
}
