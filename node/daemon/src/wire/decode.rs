//! From protobuf to the engine's types.

use super::{PHASES, ROLES};
use crate::members::{not_a_member, not_a_neighbour};
use bytes::Bytes;
use snaptree_core::batch::{self, Header, MAX_CHANNEL_BYTES};
use snaptree_core::{MAX_STOPS, Members, Notice, Signs, Snapshot, Stop};
use snaptree_proto::v1 as pb;
use snaptree_protocol::link::Update;
use snaptree_protocol::{Frame, Input, Link, LinkId, Mark, Node, NodeId, Rank, Token, View};

/// Each error says what is malformed.
pub struct Decoder<'a> {
    pub(super) members: &'a Members,
    is_strict: bool,
    max_body_bytes: usize,
}

impl<'a> Decoder<'a> {
    /// For what a person wrote, for whom an unknown name or an oversized frame is a slip.
    pub fn strict(members: &'a Members, max_body_bytes: usize) -> Self {
        Self {
            members,
            is_strict: true,
            max_body_bytes,
        }
    }

    /// From a neighbour or the store, those are the traces of a fault, which the rules mend.
    pub fn lenient(members: &'a Members) -> Self {
        Self {
            members,
            is_strict: false,
            max_body_bytes: usize::MAX,
        }
    }

    /// `node` as it would be with `state` planted in it.
    pub fn planted(&self, node: &Node, state: pb::ProtocolState) -> Result<Node, String> {
        let mut node = node.clone();
        let mut seen = vec![false; node.degree()];
        for planted in state.links {
            let name = planted.neighbour.clone();
            let id = self
                .members
                .link(&name)
                .ok_or_else(|| not_a_neighbour(self.members, &name))?;
            if std::mem::replace(&mut seen[id], true) {
                return Err(format!("the link to {name} is given twice"));
            }
            let link = self
                .link(planted)
                .map_err(|why| format!("the link to {name}: {why}"))?;
            let old = &mut node.state.links[id];
            *old = Link {
                up: old.up,
                view: link.view.or(old.view.take()),
                ..link
            };
        }
        node.state.ext = self
            .optional_frame(state.ext)
            .map_err(|why| format!("EXT: {why}"))?;
        if !state.routes.is_empty() {
            node.routing.table.fill(None);
        }
        for (destination, neighbour) in &state.routes {
            let id = self
                .members
                .known(destination)
                .ok_or_else(|| not_a_member(self.members, destination));
            let route = id.and_then(|id| Ok((id, self.link_id(neighbour)?)));
            let (id, link) = route.map_err(|why| format!("routes: {why}"))?;
            node.routing.table[id.index()] = u16::try_from(link).ok();
        }
        Ok(node)
    }

    pub fn link(&self, link: pb::LinkState) -> Result<Link, String> {
        let input = match (self.optional_frame(link.in_frame)?, link.in_husk) {
            (Some(_), Some(_)) => return Err("IN cannot hold both a frame and a husk".to_owned()),
            (None, Some(colour)) => Input::Husk(colour),
            (frame, None) => frame.into(),
        };
        let local = |mark: pb::Mark| {
            Ok::<_, String>(Mark {
                link: self.link_id(&mark.link)?,
                ..self.mark(&mark)?
            })
        };
        Ok(Link {
            input,
            output: self.optional_frame(link.out_frame)?,
            in_mark: link.in_mark.map(local).transpose()?,
            out_mark: link.out_mark.map(local).transpose()?,
            fair_pointer: link.fair_pointer,
            view: link.view.map(|view| self.view(view)).transpose()?,
            up: false,
        })
    }

    pub fn snapshot(&self, snapshot: pb::Snapshot) -> Result<Snapshot, String> {
        let update = Update {
            view: self.view(snapshot.view.ok_or("it has no view")?)?,
            has_body: snapshot.has_body,
            reachable: snapshot.reachable.map(|names| self.ids(names)),
            full: snapshot.full.map(|names| self.ids(names)),
            advert_digest: snapshot.advert_digest,
        };
        Ok(Snapshot {
            update,
            body_offset: snapshot.body_offset as usize,
            notice: snapshot.notice.map(|notice| self.notice(&notice)),
            news: snapshot.news.map(|news| self.news(news)).transpose()?,
            lineage: snapshot.lineage.map(|names| self.ids(names)),
            is_stalled: snapshot.stalled,
            signs: Signs {
                bytes_read: snapshot.bytes_read,
                probe: snapshot.probe,
                probe_answer: snapshot.probe_answer,
                heartbeat_ms: snapshot.heartbeat_ms,
            },
        })
    }

    fn notice(&self, notice: &pb::Notice) -> Notice {
        let stops = notice.stops.iter().take(MAX_STOPS).filter_map(|stop| {
            Some(Stop {
                destination: self.members.known(&stop.destination)?,
                channel: stop.channel,
                includes_urgent: stop.includes_urgent,
            })
        });
        Notice {
            stops: stops.collect(),
            has_room: notice.has_room,
            frame_bytes: Some(notice.frame_bytes as usize).filter(|&bytes| bytes > 0),
        }
    }

    fn ids<C: FromIterator<NodeId>>(&self, names: pb::Names) -> C {
        let names = names.names.iter();
        names.filter_map(|name| self.members.known(name)).collect()
    }

    pub(super) fn view(&self, view: pb::View) -> Result<View, String> {
        Ok(View {
            in_colour: view.in_colour,
            in_is_husk: view.in_is_husk,
            output: self.optional_frame(view.out_frame)?,
            in_mark: view.in_mark.map(|mark| self.mark(&mark)).transpose()?,
            out_mark: view.out_mark.map(|mark| self.mark(&mark)).transpose()?,
        })
    }

    fn optional_frame(&self, frame: Option<pb::Frame>) -> Result<Option<Frame>, String> {
        let Some(frame) = frame else {
            return Ok(None);
        };
        let destination = self.node_id(&frame.destination)?;
        let body = match (frame.body.is_empty(), frame.messages.is_empty()) {
            (_, true) => frame.body,
            (false, false) => return Err("a frame has both `body` and `messages`".to_owned()),
            (true, false) => {
                let batches = frame
                    .messages
                    .iter()
                    .map(|message| self.batch(destination, message));
                batch::join(batches.collect::<Result<_, _>>()?)
            }
        };
        let most = self.max_body_bytes;
        if body.len() > most {
            return Err(format!(
                "a frame has {} bytes; the most is {most}",
                body.len()
            ));
        }
        Ok(Some(Frame {
            destination,
            colour: frame.colour,
            body,
        }))
    }

    fn batch(&self, destination: NodeId, message: &pb::PlantedMessage) -> Result<Bytes, String> {
        if message.channel.len() > MAX_CHANNEL_BYTES {
            let length = message.channel.len();
            return Err(format!(
                "a channel has {length} bytes; the most is {MAX_CHANNEL_BYTES}"
            ));
        }
        let header = Header {
            destination: self.members.name(destination),
            source: self.members.name(self.node_id(&message.source)?),
            channel: &message.channel,
            first_id: message.id,
        };
        Ok(header.encode(&[&message.payload]))
    }

    fn mark(&self, mark: &pb::Mark) -> Result<Mark, String> {
        let phase = PHASES
            .iter()
            .find(|pair| pair.1 == mark.phase())
            .ok_or("a mark has no valid phase")?;
        let role = ROLES
            .iter()
            .find(|pair| pair.1 == mark.role())
            .ok_or("a mark has no valid role")?;
        let rank = Rank {
            initiator: self.node_id(&mark.initiator)?,
            neighbour: self.node_id(&mark.initiator_link)?,
        };
        Ok(Mark {
            token: Token {
                rank,
                nonce: mark.nonce,
            },
            position: mark.position,
            phase: phase.0,
            role: role.0,
            seal: mark.seal,
            offer: mark.offer,
            link: 0,
        })
    }

    fn node_id(&self, name: &str) -> Result<NodeId, String> {
        match self.members.known(name) {
            Some(id) => Ok(id),
            None if self.is_strict && !name.is_empty() => Err(not_a_member(self.members, name)),
            None => Ok(NodeId::STRANGER),
        }
    }

    fn link_id(&self, name: &str) -> Result<LinkId, String> {
        match self.members.link(name) {
            Some(link) => Ok(link),
            None if self.is_strict && !name.is_empty() => Err(not_a_neighbour(self.members, name)),
            None => Ok(self.members.identity().neighbours.len()),
        }
    }
}
