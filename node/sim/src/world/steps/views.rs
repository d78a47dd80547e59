//! The proofs assume that a view is a whole snapshot that the neighbour once had, and no older than
//! the view before it.

use crate::topology::Port;
use crate::world::{Case, World};
use snaptree_protocol::{Colour, Mark, Phase, Role, View};
use std::collections::{HashMap, VecDeque};

/// A view without the ids, which differ from node to node.
type Outline = (
    [Option<Colour>; 2],
    [Option<(Phase, Role, u32, [u64; 3])>; 2],
);

/// For each end, what it has had, from the snapshot that its neighbour last viewed.
#[derive(Clone, Debug, Default)]
pub(super) struct Audit(HashMap<Port, VecDeque<Outline>>);

fn outline(view: &View) -> Outline {
    let mark = |it: Mark| {
        let values = [it.token.nonce, it.seal, it.offer];
        (it.phase, it.role, it.position, values)
    };
    (
        [view.in_colour, view.out_colour()],
        [view.in_mark.map(mark), view.out_mark.map(mark)],
    )
}

impl World {
    /// A view that fails makes a line that the referee refuses.
    pub(in crate::world) fn audit_views(&mut self) {
        let Some(mut steps) = self.steps.take() else {
            return;
        };
        // A name that is removed by force or called back gets an empty view, which it never sent.
        let has_buried = (self.sites.as_ref()).is_some_and(|it| it.has_forced || it.has_rejoined);
        if self.cases[Case::Fault as usize] > 0 || has_buried {
            steps.views = None;
        }
        if let Some(port) = steps.views.as_mut().and_then(|it| self.false_view(it)) {
            let (own, far) = (self.tree.name(port.0), self.far_name(port));
            steps.lines.push(format!(
                "views of {far} at {own} were never true: {:?}",
                self.view_of_member(port)
            ));
        }
        self.steps = Some(steps);
    }

    fn false_view(&self, Audit(pasts): &mut Audit) -> Option<Port> {
        for port in self.tree.ports() {
            let now = self.link_id(port).map(|it| self.node(port.0).snapshot(it));
            let now = outline(&now.unwrap_or_default());
            let first_view = || self.view_of_member(self.tree.across(port)).map(outline);
            let past = (pasts.entry(port)).or_insert_with(|| VecDeque::from_iter(first_view()));
            if past.back() != Some(&now) {
                past.push_back(now);
            }
        }
        self.tree.ports().find(|&port| {
            let past = pasts.entry(self.tree.across(port)).or_default();
            let Some(view) = self.view_of_member(port).map(outline) else {
                return false;
            };
            let age = past.iter().position(|it| *it == view);
            age.map(|age| drop(past.drain(..age))).is_none()
        })
    }

    /// The end of a node that has been removed is taken to be empty, whatever it holds.
    fn view_of_member(&self, port: Port) -> Option<&View> {
        let (link, node) = (self.link_id(port)?, self.node(port.0));
        let is_member = self
            .members(port.0)
            .is_member(node.identity().neighbours[link]);
        node.state.links[link].view.as_ref().filter(|_| is_member)
    }
}
