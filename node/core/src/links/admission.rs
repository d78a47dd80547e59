//! Who may connect, and which connection becomes a link's live one.

use super::{Connection, Opened, Remote};
use crate::roster::Entry;
use crate::{Core, batch, quoted};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::{Dial, LinkId};
use std::sync::Arc;

const CUT: &str = "it is cut by an injected fault";

/// What a greeting says of its sender's roster.
#[derive(Clone, Debug, Default)]
pub struct Introduction {
    pub members_digest: Arc<[u8]>,
    pub is_pinned: bool,
    /// The one that it joined under.
    pub counter: u64,
    pub entries: Vec<Entry>,
    pub roster_digest: u64,
    /// What it takes the link to cost, if it is configured to dial it.
    pub cost: Option<u32>,
}

/// Why a connection is not admitted.
#[derive(Debug)]
pub enum Obstacle {
    /// For now.
    Refused(String),
    /// Until a person changes a config.
    Unwelcome(String),
    /// By the roster. The other node should still get a greeting, which may be how it finds out.
    Dismissed(String),
    /// Another process, at this address, holds the link on this connection. It has been asked for
    /// a sign of life, so `Alive` or `Close` follows.
    Taken(Opened, String),
}

impl Core {
    /// For the greeting to `neighbour`.
    pub fn introduction(&self, neighbour: &str) -> Introduction {
        let members = self.members();
        Introduction {
            members_digest: members.digest().clone(),
            is_pinned: members.is_pinned(),
            counter: members.joined,
            entries: self.entries_to_greet(neighbour),
            roster_digest: self.roster.digest,
            cost: (members.link(neighbour)).and_then(|link| self.ports[link].role.dials_at),
        }
    }

    /// Whether the link to `neighbour` is this node's to dial, and could have a connection now.
    pub fn may_dial(&self, neighbour: &str) -> bool {
        self.members().link(neighbour).is_some_and(|link| {
            let port = &self.ports[link];
            port.role.dials_at.is_some() && port.connection.is_none() && self.may_connect(neighbour)
        })
    }

    /// Whether nothing at this node stands in the way for the moment.
    pub fn may_connect(&self, neighbour: &str) -> bool {
        self.obstacle(self.members().link(neighbour)).is_none()
    }

    /// Abandons any earlier attempt. `None` unless [`Self::may_dial`].
    pub fn begin_dial(&mut self, neighbour: &str) -> Option<Dial> {
        let link = (self.members().link(neighbour)).filter(|_| self.may_dial(neighbour))?;
        let dial = self.new_call();
        self.ports[link].status.dials += 1;
        self.ports[link].reading.begin_dial(dial);
        Some(dial)
    }

    /// Takes what a greeting says of the roster, and gives the link if the two nodes may use it.
    /// `is_dialled` if this node made the connection.
    pub fn meet(
        &mut self,
        name: &str,
        remote: &Remote,
        is_dialled: bool,
    ) -> Result<LinkId, Obstacle> {
        let members = self.members();
        let is_listed = (members.link(name)).is_some_and(|it| self.ports[it].role.may_dial_in);
        let is_welcome = (is_dialled || is_listed || self.admits_any) && name != members.own_name();
        let (them, us) = (quoted(name), quoted(members.own_name()));
        let unwelcome = self
            .disagreement(name, remote)
            .or_else(|| match is_welcome {
                false => Some(format!("{them} is not among the children of {us}")),
                true => (remote.introduction.counter % 2 == 1)
                    .then(|| format!("{them} has an odd counter, which no node joins under")),
            });
        let outcome = match unwelcome {
            Some(why) => Err(Obstacle::Unwelcome(why)),
            None => (self.recognise(name, remote, is_dialled)).map_err(Obstacle::Dismissed),
        };
        if let (Err(Obstacle::Unwelcome(why) | Obstacle::Dismissed(why)), Some(link)) =
            (&outcome, self.members().link(name).filter(|_| is_welcome))
        {
            self.note_down(link, why);
        }
        outcome?;
        let no_room =
            || Obstacle::Unwelcome(format!("{us} knows too many names to link to {them}"));
        self.open_link(name).ok_or_else(no_room)
    }

    /// Makes a greeted connection the live one. What the old one still brings is ignored. `dial` is
    /// the attempt that made it, unless the other node did.
    pub fn admit(
        &mut self,
        name: &str,
        remote: Remote,
        dial: Option<Dial>,
    ) -> Result<Opened, Obstacle> {
        let link = self.meet(name, &remote, dial.is_some())?;
        if dial.is_some_and(|dial| !self.ports[link].reading.is_dialling(dial)) {
            let why = "something newer came from it while it was being dialled";
            return Err(Obstacle::Refused(why.to_owned()));
        }
        let unfit = self
            .oversize(link, &remote)
            .or(self.unreadable(link, &remote));
        if let Some(obstacle) = self.obstacle(Some(link)).or(unfit) {
            self.note_down(link, &obstacle);
            return Err(Obstacle::Refused(obstacle));
        }
        let mut gate = self.ports[link].gate.clone();
        let (admitted, old) = (gate.admit(remote.process_id), self.opened(link));
        match (admitted, old) {
            (Some(id), _) => {
                if let Some(old) = old {
                    self.close(old, "a new connection replaced the old one");
                }
                self.ports[link].gate = gate;
                self.connect(link, Connection::new(remote, dial.is_some()));
                Ok(Opened { link, id })
            }
            (None, Some(old)) => {
                let mut address = String::new();
                self.send_soon(link, |connection| {
                    connection.probe();
                    address.clone_from(&connection.remote.address);
                });
                Err(Obstacle::Taken(old, address))
            }
            (None, None) => Err(Obstacle::Refused("the link is taken".to_owned())),
        }
    }

    fn connect(&mut self, link: LinkId, mut connection: Connection) {
        let theirs = &connection.remote.introduction;
        if !theirs.is_pinned && theirs.roster_digest != self.roster.digest {
            connection.gossip.owed_entries = self.members().listed_ids().collect();
        }
        let port = &mut self.ports[link];
        if port.status.connections > 0 {
            port.probation.begin();
        }
        port.was_pinned = theirs.is_pinned;
        port.status.is_outdated = !connection.remote.knows_changes;
        port.status.connections += 1;
        port.connection = Some(connection);
        port.reading.note_connection();
        self.roster.leaving.is_stale = true;
        self.send_soon(link, |_| ());
    }

    /// Why a link can have no connection just now.
    pub(super) fn obstacle(&self, link: Option<LinkId>) -> Option<String> {
        let name = self.members().own_name();
        match link.is_some_and(|link| self.ports[link].status.cut) {
            true => Some(format!("{CUT} at {name}")),
            false => (!self.commits.is_past_start())
                .then(|| format!("{name} has not yet been able to write to its store")),
        }
    }

    /// A frame in OUT is never withdrawn or hidden, since the neighbour may have it.
    pub(super) fn oversize(&self, link: LinkId, remote: &Remote) -> Option<String> {
        let size = self.ports[link].published.output.as_ref()?.body.len();
        let (members, most) = (self.members(), remote.max_body_bytes);
        (size > most).then(|| {
            let (own, neighbour) = (members.own_name(), members.neighbour(link));
            format!(
                "{own} holds a frame of {size} bytes, and {neighbour} takes at most {most}; \
                 upgrade {neighbour}, or raise the size limits of both"
            )
        })
    }

    /// An older node would take a bundle's other parts for ghosts.
    fn unreadable(&self, link: LinkId, remote: &Remote) -> Option<String> {
        let members = self.members();
        let (own, neighbour) = (members.own_name(), members.neighbour(link));
        let outputs = [
            &self.ports[link].published.output,
            &self.node.state.links[link].output,
        ];
        let outputs = (outputs.into_iter().flatten()).chain(self.commits.unrevealed_output(link));
        let holds_bundle = { outputs }.any(|frame| {
            members.name(frame.destination) == neighbour && batch::is_bundle(&frame.body, neighbour)
        });
        (holds_bundle && !remote.is_current && !flaw::is_on(Flaw::BundleMeetsOldNode)).then(|| {
            format!(
                "{own} holds a frame for several destinations, which {neighbour} cannot unpack; \
                 upgrade {neighbour}"
            )
        })
    }
}
