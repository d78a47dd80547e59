//! Reading through the tree. An end that has no connection asks the other for its variables, so
//! that a frame in OUT is copied and erased as ever, and never withdrawn. Asks and answers ride with
//! the snapshots, outside the buffers, which a waiting escort may be holding.

use crate::Core;
use crate::roster::{Entry, Standing};
use bytes::Bytes;
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Colour, Fresh, LinkId, NodeId, NodeSet, View};
use std::sync::Arc;

/// What may wait for one connection, beside one more of any size. The rest is dropped.
pub const MAX_READS: usize = 256;
pub const MAX_READS_BYTES: usize = 1 << 20;
/// In heartbeats.
const LONGEST_PAUSE: u8 = 64;

#[derive(Clone, Debug)]
pub struct Read {
    /// With the counter that it joined under.
    pub from: Entry,
    pub to: NodeId,
    pub hops_left: u32,
    pub nonce: u64,
    pub content: Content,
}

#[derive(Clone, Debug)]
pub enum Content {
    Ask(Ask),
    Answer(Answer),
}

#[derive(Clone, Debug)]
pub struct Ask {
    /// Of the asker's own end, so that the other can tell that it should ask in return.
    pub gist: u64,
    pub has_frame: bool,
    /// The frame whose body the asker has.
    pub viewed: Option<Colour>,
    /// The digest of its members, if they are pinned.
    pub pinned_to: Option<Arc<[u8]>>,
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub view: View,
    pub has_body: bool,
    /// For the destinations of that body.
    pub entries: Vec<Entry>,
}

/// When an end asks. A fault may set any of it, which only costs time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Asking {
    /// There is a reason to look, once the ask that is under way has been answered.
    pub is_due: bool,
    /// It is time to ask again, answered or not.
    pub is_overdue: bool,
    /// The heartbeats since the last ask, and how many are let pass. That grows while nothing
    /// changes, for the sake of a slow path, and of a dial that each answer would abandon.
    pub beats: u8,
    pub pause: u8,
    /// The link by which the last one left.
    pub way: Option<LinkId>,
}

impl Read {
    pub fn body_bytes(&self) -> usize {
        match &self.content {
            Content::Answer(Answer { view, .. }) => {
                view.output.as_ref().map_or(0, |it| it.body.len())
            }
            Content::Ask(_) => 0,
        }
    }
}

impl Asking {
    pub(super) fn beat(&mut self) {
        self.beats = self.beats.saturating_add(1);
        if self.beats >= self.pause.min(LONGEST_PAUSE) {
            (self.is_overdue, self.pause) = (true, self.pause.saturating_mul(2).max(1));
        }
    }
}

impl Core {
    pub(super) fn knows_changes(&self, link: LinkId) -> bool {
        (self.ports[link].connection.as_ref()).is_some_and(|it| it.remote.knows_changes)
    }

    /// A node of the first release neither answers nor relays.
    fn way_to(&self, id: NodeId) -> Option<LinkId> {
        self.node.route(id).filter(|&way| self.knows_changes(way))
    }

    pub(super) fn way_to_neighbour(&self, link: LinkId) -> Option<LinkId> {
        self.way_to(self.node.identity().neighbours[link])
    }

    pub(super) fn ask_if_due(&mut self, link: LinkId, fresh: &mut impl Fresh) {
        let way = self
            .way_to_neighbour(link)
            .filter(|_| !flaw::is_on(Flaw::NoReads));
        let asking = &mut self.ports[link].asking;
        if std::mem::replace(&mut asking.way, way) != way {
            (asking.is_overdue, asking.pause) = (true, 0);
        }
        if way.is_none() {
            return;
        }
        let is_overdue = std::mem::take(&mut asking.is_overdue);
        let port = &self.ports[link];
        let is_due = match port.reading.nonce {
            Some(_) => is_overdue,
            None => port.asking.is_due || (is_overdue && !self.node.is_blank(link)),
        };
        if !is_due {
            return;
        }
        let (members, view) = (self.members(), &self.node.state.links[link].view);
        let ask = Ask {
            gist: port.published.gist(),
            has_frame: port.published.output.is_some(),
            viewed: view.as_ref().and_then(View::out_colour),
            pinned_to: members.is_pinned().then(|| members.digest().clone()),
        };
        let port = &mut self.ports[link];
        port.asking.is_due &= port.reading.nonce.is_some();
        port.asking.beats = 0;
        let nonce = port.reading.ask(fresh);
        self.send_read(
            self.node.identity().neighbours[link],
            nonce,
            Content::Ask(ask),
        );
    }

    fn send_read(&mut self, to: NodeId, nonce: u64, content: Content) {
        let members = self.members();
        self.pass_on(Read {
            from: Entry::new(members.own_name(), Standing::at(members.joined)),
            to,
            hops_left: members.member_count() as u32,
            nonce,
            content,
        });
    }

    fn pass_on(&mut self, mut read: Read) {
        let (Some(way), Some(hops_left)) = (self.way_to(read.to), read.hops_left.checked_sub(1))
        else {
            return;
        };
        let own = &self.node.state.links[way];
        if flaw::is_on(Flaw::ReadsNeedBuffers) && !(own.out_is_free() && own.out_mark.is_none()) {
            return;
        }
        read.hops_left = hops_left;
        self.send_soon(way, |connection| {
            let reads = &mut connection.gossip.reads;
            let waiting_bytes: usize = reads.iter().map(Read::body_bytes).sum();
            if reads.len() < MAX_READS && waiting_bytes <= MAX_READS_BYTES {
                reads.push(read);
            }
        });
    }

    /// Those that have come since the last turn. They have waited for the routes that came with them.
    pub(crate) fn take_reads(&mut self) {
        for read in std::mem::take(&mut self.arrived_reads) {
            if read.to != self.node.identity().id {
                self.pass_on(read);
            } else if let Some(from) = self.sender_of(&read) {
                match read.content {
                    Content::Ask(ask) => self.answer(from, read.nonce, &ask),
                    Content::Answer(answer) => drop(self.believe(from, read.nonce, answer)),
                }
            }
        }
    }

    /// Its counter is merged before anything else is believed.
    fn sender_of(&mut self, read: &Read) -> Option<NodeId> {
        self.merge(std::slice::from_ref(&read.from), None).ok()?;
        let members = self.members();
        let from = members.listed(&read.from.name)?;
        let is_passed = members.standing(from)?.counter > read.from.standing.counter
            && !flaw::is_on(Flaw::PassedCounterLinks);
        (!is_passed && !members.is_out() && from != members.identity().id).then_some(from)
    }

    fn answer(&mut self, from: NodeId, nonce: u64, ask: &Ask) {
        let members = self.members().clone();
        if (ask.pinned_to.as_ref()).is_some_and(|digest| digest != members.digest()) {
            return;
        }
        let link = match ask.has_frame {
            true => self.open_link(members.name(from)),
            false => members.link_to(from),
        };
        let mut view = link.map_or_else(View::default, |it| self.ports[it].published.clone());
        if let Some(link) = link {
            let viewed = self.node.state.links[link].view.as_ref();
            // A blank end would otherwise never see a frame that waits for it.
            let is_offered = ask.has_frame && !flaw::is_on(Flaw::NoAskingInReturn);
            self.ports[link].asking.is_due |= viewed.map(View::gist) != Some(ask.gist)
                && (is_offered || !self.node.is_blank(link));
        }
        let has_body = view.output.is_some() && view.out_colour() != ask.viewed;
        let mut ids = NodeSet::default();
        match &mut view.output {
            Some(frame) if has_body => ids = self.entries_for(frame).collect(),
            Some(frame) => frame.body = Bytes::new(),
            None => {}
        }
        let answer = Answer {
            view,
            has_body,
            entries: ids.iter().filter_map(|id| members.entry(id)).collect(),
        };
        self.send_read(from, nonce, Content::Answer(answer));
    }

    fn believe(&mut self, from: NodeId, nonce: u64, answer: Answer) -> Option<()> {
        let link = self.members().link_to(from)?;
        self.merge(&answer.entries, None).ok()?;
        let (port, own) = (&mut self.ports[link], &mut self.node.state.links[link]);
        let may_believe = port.connection.is_none() || flaw::is_on(Flaw::ConnectedEndReads);
        (may_believe && port.reading.believe(nonce)).then_some(())?;
        let mut view = answer.view;
        if !answer.has_body && view.output.is_some() {
            let known = own.view.as_ref().and_then(|it| it.output.clone());
            view.output = Some(known.filter(|it| Some(it.colour) == view.out_colour())?);
        }
        if own.view.as_ref().map(View::gist) != Some(view.gist()) {
            port.asking.pause = 0;
        }
        own.view = Some(view);
        self.queues.counters.answers_believed += 1;
        self.agenda.wake_all(&self.node);
        Some(())
    }
}
