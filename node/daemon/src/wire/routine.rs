//! Snapshots that say nothing unusual, to their short cut past the generated types and back.

use super::{Decoder, Encoder};
use snaptree_core::{Entry, News, Notice, Signs, Snapshot, Standing};
use snaptree_proto::routine::{self, Routine};
use snaptree_protocol::link::{AdvertChanges, Update};
use snaptree_protocol::{Frame, View};

impl<'a> Encoder<'a> {
    /// Every field is named, so that a new one cannot be left behind.
    pub fn routine(&self, snapshot: &'a Snapshot) -> Option<Routine<'a>> {
        let Snapshot {
            update:
                Update {
                    view:
                        View {
                            in_colour,
                            in_is_husk,
                            output,
                            in_mark: None,
                            out_mark: None,
                        },
                    has_body,
                    reachable: None,
                    full: None,
                    advert_digest: 0,
                },
            body_offset: 0,
            notice:
                Some(Notice {
                    stops,
                    has_room,
                    frame_bytes,
                }),
            news: Some(news),
            lineage: None,
            is_stalled: false,
            signs:
                Signs {
                    bytes_read,
                    probe,
                    probe_answer,
                    heartbeat_ms,
                },
        } = snapshot
        else {
            return None;
        };
        (stops.is_empty() && is_routine(news)).then(|| Routine {
            has_body: *has_body,
            bytes_read: *bytes_read,
            probe: *probe,
            probe_answer: *probe_answer,
            heartbeat_ms: *heartbeat_ms,
            expanded_bytes: 0,
            has_room: *has_room,
            frame_bytes: frame_bytes.unwrap_or(0) as u64,
            entry: news.entries.first().map(|it| routine::Entry {
                name: &it.name,
                counter: it.standing.counter,
                stage: it.standing.stage,
                checksum: it.checksum,
            }),
            path_digest: news.path_digest,
            in_colour: *in_colour,
            in_is_husk: *in_is_husk,
            out_frame: output.as_ref().map(|it| routine::Frame {
                destination: self.members.name(it.destination),
                colour: it.colour,
                body: it.body.clone(),
            }),
        })
    }
}

fn is_routine(news: &News) -> bool {
    let News {
        advert,
        entries,
        is_newcomer: false,
        digests: None,
        path: None,
        path_digest: _,
        wants_path: false,
        waves: None,
        reads,
    } = news
    else {
        return false;
    };
    entries.len() <= 1 && reads.is_empty() && *advert == AdvertChanges::default()
}

impl Decoder<'_> {
    /// `None` if its body is still compressed, or it has a name that this node has yet to look at.
    pub fn routine(&self, routine: Routine) -> Option<Snapshot> {
        let is_unknown = |entry: routine::Entry| self.members.known(entry.name).is_none();
        if routine.expanded_bytes > 0 || routine.entry.is_some_and(is_unknown) {
            return None;
        }
        let output = match routine.out_frame {
            None => None,
            Some(frame) => Some(Frame {
                destination: self.members.known(frame.destination)?,
                colour: frame.colour,
                body: frame.body,
            }),
        };
        let entry = routine.entry.map(|it| Entry {
            name: it.name.to_owned(),
            standing: Standing {
                counter: it.counter,
                stage: it.stage,
            },
            checksum: it.checksum,
        });
        Some(Snapshot {
            update: Update {
                view: View {
                    in_colour: routine.in_colour,
                    in_is_husk: routine.in_is_husk,
                    output,
                    ..View::default()
                },
                has_body: routine.has_body,
                reachable: None,
                full: None,
                advert_digest: 0,
            },
            body_offset: 0,
            notice: Some(Notice {
                has_room: routine.has_room,
                frame_bytes: Some(routine.frame_bytes as usize).filter(|&bytes| bytes > 0),
                ..Notice::default()
            }),
            news: Some(News {
                entries: entry.map_or_else(Vec::new, |it| vec![it]),
                path_digest: routine.path_digest,
                ..News::default()
            }),
            lineage: None,
            is_stalled: false,
            signs: Signs {
                bytes_read: routine.bytes_read,
                probe: routine.probe,
                probe_answer: routine.probe_answer,
                heartbeat_ms: routine.heartbeat_ms,
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::wire::Detail;
    use snaptree_proto::framing::{self, PREFIX_BYTES};
    use snaptree_proto::v1::{LinkMessage, link_message::Kind};

    #[test]
    fn the_short_cut_and_the_generated_types_agree() {
        let members = &crate::members::of(&Config {
            name: "a".to_owned(),
            initial_members: ["a", "b"].map(str::to_owned).into(),
            ..Config::default()
        });
        let routine = |name, destination| Routine {
            has_body: true,
            bytes_read: 1,
            probe: 2,
            probe_answer: 3,
            heartbeat_ms: 4,
            expanded_bytes: 0,
            has_room: true,
            frame_bytes: 5,
            entry: Some(routine::Entry {
                name,
                counter: 6,
                stage: 7,
                checksum: 8,
            }),
            path_digest: 9,
            in_colour: Some(10),
            in_is_husk: true,
            out_frame: Some(routine::Frame {
                destination,
                colour: 11,
                body: "body".into(),
            }),
        };
        let (decoder, detail) = (Decoder::lenient(members), Detail::Body);
        let encoder = Encoder { members, detail };
        for routine in [routine("a", "b"), Routine::default()] {
            let snapshot = decoder.routine(routine.clone()).unwrap();
            assert_eq!(encoder.routine(&snapshot).as_ref(), Some(&routine));
            let bytes = routine.encode().0.slice(PREFIX_BYTES..);
            let read: LinkMessage =
                framing::decode(bytes::Buf::chain(bytes::Bytes::new(), bytes)).unwrap();
            assert_eq!(read.kind, Some(Kind::Snapshot(encoder.snapshot(&snapshot))));
        }
        let compressed = Routine {
            expanded_bytes: 1,
            ..routine("a", "b")
        };
        for unusual in [routine("c", "b"), routine("a", "c"), compressed] {
            assert!(decoder.routine(unusual).is_none());
        }
    }
}
