//! States and steps as text, in the notation of scenario files.

use crate::message::{GHOST, MessageId};
use crate::topology::{Port, Topology};
use snaptree_protocol::{Buffer, Firing, Frame, Input, Mark, Node, Phase, Role, View};

pub(crate) const PHASES: [(&str, Phase); 5] = [
    ("search", Phase::Search),
    ("validate", Phase::Validate),
    ("confirm", Phase::Confirm),
    ("escort", Phase::Escort),
    ("frozen", Phase::Frozen),
];

pub(crate) const ROLES: [(&str, Role); 5] = [
    ("root", Role::Root),
    ("via", Role::Via),
    ("free", Role::Free),
    ("close", Role::Close),
    ("loop", Role::Loop),
];

#[derive(Clone, Copy)]
pub(crate) struct Notation<'a> {
    pub tree: &'a Topology,
    /// By message number. A message beyond these is called `m` and its number.
    pub labels: &'a [String],
    pub carried_by: fn(&Frame) -> Vec<MessageId>,
}

impl<'a> Notation<'a> {
    pub fn neighbour(self, (node, link): Port) -> &'a str {
        match link < self.tree.degree(node) {
            true => self.tree.name(self.tree.across((node, link)).0),
            false => "?",
        }
    }

    pub fn buffer(self, node: usize, buffer: Buffer) -> String {
        let name = self.tree.name(node);
        match buffer {
            Buffer::In(link) => format!("{name}.in({})", self.neighbour((node, link))),
            Buffer::Out(link) => format!("{name}.out({})", self.neighbour((node, link))),
            Buffer::Ext => format!("{name}.ext"),
        }
    }

    pub fn message(self, message: MessageId) -> String {
        match self.labels.get(message as usize) {
            _ if message == GHOST => "ghost".to_owned(),
            Some(label) => label.clone(),
            None => format!("m{message}"),
        }
    }

    /// A body that cannot be read is a ghost's.
    pub fn messages(self, messages: &[MessageId]) -> String {
        let messages = if messages.is_empty() {
            &[GHOST]
        } else {
            messages
        };
        Vec::from_iter(messages.iter().map(|&it| self.message(it))).join("+")
    }

    pub fn frame(self, frame: &Frame) -> String {
        let label = self.messages(&(self.carried_by)(frame));
        let destination = self.tree.name(frame.destination.index());
        format!("{label}>{destination} colour={}", frame.colour)
    }

    /// `owner` is the node that the mark's link belongs to; in a view the link means nothing.
    fn mark(self, mark: &Mark, owner: Option<usize>) -> String {
        let rank = mark.token.rank;
        let link = owner.map(|node| format!(" link={}", self.neighbour((node, mark.link))));
        format!(
            "{} {} x={} token={}/{}{} nonce={} seal={} offer={}",
            PHASES[mark.phase as usize].0,
            ROLES[mark.role as usize].0,
            mark.position,
            self.tree.name(rank.initiator.index()),
            self.tree.name(rank.neighbour.index()),
            link.unwrap_or_default(),
            mark.token.nonce,
            mark.seal,
            mark.offer,
        )
    }

    fn content(self, held: Option<String>, mark: Option<&Mark>, owner: Option<usize>) -> String {
        let held = held.unwrap_or_else(|| "empty".to_owned());
        match mark {
            Some(mark) => format!("{held} [{}]", self.mark(mark, owner)),
            None => held,
        }
    }

    /// A buffer's name, what it holds, and its mark.
    pub fn holding(self, node: &Node, buffer: Buffer) -> String {
        let (at, links) = (node.identity().id.index(), &node.state.links);
        let frame = |frame: &Option<Frame>| frame.as_ref().map(|frame| self.frame(frame));
        let (held, mark) = match buffer {
            Buffer::In(link) => {
                let held = match &links[link].input {
                    Input::Empty => None,
                    Input::Husk(colour) => Some(format!("husk colour={colour}")),
                    Input::Loaded(frame) => Some(self.frame(frame)),
                };
                (held, links[link].in_mark)
            }
            Buffer::Out(link) => (frame(&links[link].output), links[link].out_mark),
            Buffer::Ext => (frame(&node.state.ext), None),
        };
        let content = self.content(held, mark.as_ref(), Some(at));
        format!("{} = {content}", self.buffer(at, buffer))
    }

    pub fn view(self, view: &View) -> String {
        let input = view.in_colour.map(|colour| format!("colour={colour}"));
        let output = view.output.as_ref().map(|frame| self.frame(frame));
        format!(
            "in = {}, out = {}",
            self.content(input, view.in_mark.as_ref(), None),
            self.content(output, view.out_mark.as_ref(), None)
        )
    }

    /// A firing, and what it left in its buffer. `node` is in the state after it.
    pub fn firing(self, node: &Node, firing: Firing) -> String {
        format!("{:<20} {}", firing.rule, self.holding(node, firing.buffer))
    }

    /// A line for each buffer that is in use, each view that is not true, and each wrong route.
    pub fn state(self, nodes: &[&Node]) -> Vec<String> {
        let mut lines = Vec::new();
        for (at, node) in nodes.iter().enumerate() {
            let name = self.tree.name(at);
            let buffers = node.buffers().map(|buffer| self.holding(node, buffer));
            lines.extend(buffers.filter(|line| !line.ends_with("= empty")));
            for (link, own) in node.state.links.iter().enumerate() {
                let (other, back) = self.tree.across((at, link));
                let neighbour = self.tree.name(other);
                match &own.view {
                    None if self.tree.changes.is_some() => {}
                    None => lines.push(format!("{name} has no view of {neighbour}")),
                    Some(view) if self.view(view) != self.view(&nodes[other].snapshot(back)) => {
                        lines.push(format!("{name} sees {neighbour}: {}", self.view(view)));
                    }
                    Some(_) => {}
                }
            }
            let routes: Vec<String> = wrong_routes(self.tree, node)
                .map(|(to, link)| {
                    format!("{} via {}", self.tree.name(to), self.neighbour((at, link)))
                })
                .collect();
            if !routes.is_empty() {
                lines.push(format!("{name} routes {}", routes.join(", ")));
            }
        }
        lines
    }
}

/// The destinations that a node sends the wrong way, each with the link that it takes.
pub(crate) fn wrong_routes(tree: &Topology, node: &Node) -> impl Iterator<Item = (usize, usize)> {
    let at = node.identity().id.index();
    let entries = node.routing.table.iter().enumerate();
    let routes = entries.filter_map(|(to, link)| Some((to, usize::from((*link)?))));
    routes.filter(move |&(to, link)| {
        to != at && link < tree.degree(at) && !tree.leads_to((at, link), to)
    })
}
