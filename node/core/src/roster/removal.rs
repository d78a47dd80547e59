//! What becomes of a removed member's mail, and of the link to it.

use super::Standing;
use crate::Core;
use crate::journal::kind;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{LinkId, NodeId, View};

/// Why a node that joined under `counter` may not link. Its old OUT could repeat a frame.
pub(super) fn check_counter(name: &str, counter: u64, held: Standing) -> Result<(), String> {
    match held.is_member() {
        _ if held.counter <= counter || flaw::is_on(Flaw::PassedCounterLinks) => Ok(()),
        false => Err(format!(
            "{name} has been removed; to come back it needs `snaptree invite` and an empty store"
        )),
        true => Err(format!(
            "{name} has been removed and brought back since it joined; \
             start it from an empty store, with `join_counter = {}`",
            held.counter
        )),
    }
}

impl Core {
    /// Why this node links no more, if it has been removed.
    pub(crate) fn own_removal(&self) -> Option<String> {
        let members = self.members();
        let standing = members.standing(members.identity().id)?;
        check_counter(members.own_name(), members.joined, standing).err()
    }

    /// The counter of `id` has risen. One that jumps over a removal counts as that, then a join.
    pub(super) fn end_life(&mut self, id: NodeId, before: Option<Standing>, after: Standing) {
        let is_next = before.is_some_and(|it| it.counter + 1 == after.counter);
        if id == self.members().identity().id {
            let why = self.own_removal().unwrap_or_default();
            let links = (0..self.ports.len()).filter_map(|link| self.opened(link));
            for opened in Vec::from_iter(links)
                .into_iter()
                .filter(|_| !why.is_empty())
            {
                self.close(opened, &why);
            }
            return;
        }
        let queues = &mut self.queues;
        (queues.retired_below).insert(id, queues.journal.new_key(kind::ROSTER).id);
        if !after.is_member() || !(is_next || flaw::is_on(Flaw::JumpIsNoRemoval)) {
            self.bury(id, is_next && after.has_left_in_order());
        }
        if let Some(link) = self.members().link_to(id).filter(|_| after.is_member()) {
            self.note_down(link, "it has not connected since it was brought back");
        }
    }

    fn bury(&mut self, id: NodeId, is_in_order: bool) {
        tracing::warn!(member = self.members().name(id), "removed");
        self.queues.escort_may_be_broken |= !is_in_order;
        self.queues.retire_mail(id);
        if let Some(link) = self.members().link_to(id) {
            self.bury_link(link, is_in_order);
        }
    }

    /// Takes the neighbour's end as empty. One that has left in order did so with blank links, so
    /// it has no copy of a frame that is still in OUT. Any other may have passed that frame on.
    pub(crate) fn bury_link(&mut self, link: LinkId, is_in_order: bool) {
        let why = format!("{} has been removed", self.members().neighbour(link));
        match self.opened(link) {
            Some(opened) => self.close(opened, &why),
            None => self.note_down(link, &why),
        }
        let own = &mut self.node.state.links[link];
        let is_copied = own.out_is_free();
        own.view = Some(View::default());
        match own.output.take().filter(|_| !is_copied) {
            Some(frame) if is_in_order || flaw::is_on(Flaw::DoubtIsResent) => {
                self.queues.take_back(frame);
            }
            Some(frame) => self.queues.doubt(&frame),
            None => {}
        }
        // The next node of that name must not be shown the frame while this is being stored.
        self.commits.hide(link);
        self.ports[link].forget_neighbour();
        self.note_change(link);
        self.commits.is_due = true;
        self.agenda.wake_all(&self.node);
    }

    /// An escort or a fault can still fill an OUT that faces a node that is no member. Nobody has
    /// seen that frame.
    pub(crate) fn clear_buried_link(&mut self, link: LinkId) {
        let own = &mut self.node.state.links[link];
        let is_unmarked = own.out_mark.is_none();
        let frame = own.output.take_if(|_| is_unmarked);
        if own.view.replace(View::default()) != Some(View::default()) || frame.is_some() {
            frame.into_iter().for_each(|it| self.queues.take_back(it));
            self.commits.hide(link);
            self.ports[link].forget_neighbour();
            self.note_change(link);
            self.commits.is_due = true;
            self.agenda.wake_all(&self.node);
        }
    }
}
