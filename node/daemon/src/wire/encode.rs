//! From the engine's types to protobuf.

use super::{PHASES, ROLES};
use bytes::Bytes;
use snaptree_core::{Members, Notice, Snapshot, batch};
use snaptree_proto::v1 as pb;
use snaptree_protocol::{Frame, Link, Mark, Node, NodeId, NodeSet, View};

/// How much of a frame is written out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Body,
    /// Its size and message count in place of the body.
    Summary,
    BodyAndSummary,
}

pub struct Encoder<'a> {
    pub members: &'a Members,
    pub detail: Detail,
}

impl Encoder<'_> {
    pub fn state(&self, node: &Node) -> pb::ProtocolState {
        let routes = self.members.member_ids().filter_map(|id| {
            let neighbour = self.members.neighbour(node.routing.next_hop(id)?);
            Some((self.members.name(id).to_owned(), neighbour.to_owned()))
        });
        let links = self.members.links().map(|id| {
            let link = &node.state.links[id];
            pb::LinkState {
                view: link.view.as_ref().map(|view| self.view(view)),
                ..self.link(self.members.neighbour(id), link)
            }
        });
        pb::ProtocolState {
            links: links.collect(),
            ext: node.state.ext.as_ref().map(|frame| self.frame(frame)),
            routes: routes.collect(),
        }
    }

    /// Without its view.
    pub fn link(&self, neighbour: &str, link: &Link) -> pb::LinkState {
        let local = |mark: Mark| pb::Mark {
            link: self.members.neighbour(mark.link).to_owned(),
            ..self.mark(mark)
        };
        pb::LinkState {
            neighbour: neighbour.to_owned(),
            in_frame: link.input.frame().map(|frame| self.frame(frame)),
            in_husk: link.input.colour().filter(|_| link.input.frame().is_none()),
            out_frame: link.output.as_ref().map(|frame| self.frame(frame)),
            in_mark: link.in_mark.map(local),
            out_mark: link.out_mark.map(local),
            fair_pointer: link.fair_pointer,
            view: None,
        }
    }

    pub fn snapshot(&self, snapshot: &Snapshot) -> pb::Snapshot {
        let Snapshot { update, signs, .. } = snapshot;
        let set = |set: &NodeSet| self.names(set.iter());
        pb::Snapshot {
            view: Some(self.view(&update.view)),
            has_body: update.has_body,
            reachable: update.reachable.as_ref().map(set),
            full: update.full.as_ref().map(set),
            advert_digest: update.advert_digest,
            lineage: (snapshot.lineage.as_ref()).map(|ids| self.names(ids.iter().copied())),
            stalled: snapshot.is_stalled,
            bytes_read: signs.bytes_read,
            probe: signs.probe,
            probe_answer: signs.probe_answer,
            heartbeat_ms: signs.heartbeat_ms,
            body_offset: snapshot.body_offset as u64,
            expanded_bytes: 0,
            notice: snapshot.notice.as_ref().map(|notice| self.notice(notice)),
            news: snapshot.news.as_ref().map(|news| self.news(news)),
        }
    }

    fn notice(&self, notice: &Notice) -> pb::Notice {
        let stops = notice.stops.iter().map(|stop| pb::Stop {
            destination: self.members.name(stop.destination).to_owned(),
            channel: stop.channel,
            includes_urgent: stop.includes_urgent,
        });
        pb::Notice {
            stops: stops.collect(),
            has_room: notice.has_room,
            frame_bytes: notice.frame_bytes.unwrap_or(0) as u64,
        }
    }

    fn names(&self, ids: impl Iterator<Item = NodeId>) -> pb::Names {
        let names = ids.map(|id| self.members.name(id).to_owned()).collect();
        pb::Names { names }
    }

    fn frame(&self, frame: &Frame) -> pb::Frame {
        let summary = if self.detail == Detail::Body {
            &[][..]
        } else {
            &frame.body
        };
        pb::Frame {
            destination: self.members.name(frame.destination).to_owned(),
            colour: frame.colour,
            body: if self.detail == Detail::Summary {
                Bytes::new()
            } else {
                frame.body.clone()
            },
            messages: Vec::new(),
            size_bytes: summary.len() as u64,
            message_count: batch::message_count(summary) as u64,
        }
    }

    pub(super) fn view(&self, view: &View) -> pb::View {
        pb::View {
            in_colour: view.in_colour,
            in_is_husk: view.in_is_husk,
            out_frame: view.output.as_ref().map(|frame| self.frame(frame)),
            in_mark: view.in_mark.map(|mark| self.mark(mark)),
            out_mark: view.out_mark.map(|mark| self.mark(mark)),
        }
    }

    fn mark(&self, mark: Mark) -> pb::Mark {
        pb::Mark {
            initiator: self.members.name(mark.token.rank.initiator).to_owned(),
            initiator_link: self.members.name(mark.token.rank.neighbour).to_owned(),
            nonce: mark.token.nonce,
            position: mark.position,
            phase: PHASES
                .iter()
                .find(|pair| pair.0 == mark.phase)
                .map_or(0, |pair| pair.1.into()),
            role: ROLES
                .iter()
                .find(|pair| pair.0 == mark.role)
                .map_or(0, |pair| pair.1.into()),
            seal: mark.seal,
            offer: mark.offer,
            link: String::new(),
        }
    }
}
