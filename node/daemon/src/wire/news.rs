//! Rosters, paths, waves and reads, to protobuf and back.

use super::{Decoder, Encoder};
use crate::names;
use snaptree_core::{Answer, Ask, Content, Digests, Entry, MAX_READS, News, Read, Standing, Wave};
use snaptree_proto::v1::{self as pb, read};
use snaptree_protocol::link::AdvertChanges;
use snaptree_protocol::{Advert, NodeId, NodeSet, Path};

pub fn encode_entry(entry: &Entry) -> pb::RosterEntry {
    pb::RosterEntry {
        name: entry.name.clone(),
        counter: entry.standing.counter,
        stage: entry.standing.stage,
        checksum: entry.checksum,
    }
}

fn decode_entry(entry: pb::RosterEntry) -> Result<Entry, String> {
    names::check(&entry.name).map_err(|why| format!("in the roster, {why}"))?;
    Ok(Entry {
        name: entry.name,
        standing: Standing {
            counter: entry.counter,
            stage: entry.stage,
        },
        checksum: entry.checksum,
    })
}

pub fn decode_entries(entries: Vec<pb::RosterEntry>) -> Result<Vec<Entry>, String> {
    entries.into_iter().map(decode_entry).collect()
}

pub(super) fn names_in_marks(marks: [&Option<pb::Mark>; 2]) -> impl Iterator<Item = &String> {
    (marks.into_iter().flatten()).flat_map(|mark| [&mark.initiator, &mark.initiator_link])
}

fn names_in_view(view: &pb::View) -> impl Iterator<Item = &String> {
    let destination = view.out_frame.iter().map(|frame| &frame.destination);
    destination.chain(names_in_marks([&view.in_mark, &view.out_mark]))
}

/// Those that need ids before a snapshot can be decoded. None has to be a member's.
pub fn names_in(snapshot: &pb::Snapshot) -> impl Iterator<Item = &str> {
    let in_news = snapshot.news.iter().flat_map(|news| {
        let answers = news.reads.iter().filter_map(|read| match &read.content {
            Some(read::Content::Answer(answer)) => answer.view.as_ref(),
            _ => None,
        });
        (news.entries.iter().map(|entry| &entry.name))
            .chain(&news.reachable)
            .chain(&news.full)
            .chain(news.path.iter().flat_map(|path| &path.nodes))
            .chain(answers.flat_map(names_in_view))
    });
    let all = snapshot.view.iter().flat_map(names_in_view).chain(in_news);
    all.map(String::as_str)
        .filter(|name| names::check(name).is_ok())
}

impl Encoder<'_> {
    pub(super) fn news(&self, news: &News) -> pb::News {
        let name = |id| self.members.name(id).to_owned();
        let names = |set: &NodeSet| set.iter().map(name).collect();
        let wave = |wave: &Wave| pb::Wave {
            leaver: name(wave.leaver),
            nonce: wave.nonce,
            spells: (wave.spells.iter())
                .map(|(&id, &spell)| (name(id), spell))
                .collect(),
        };
        let AdvertChanges { gained, lost } = &news.advert;
        pb::News {
            reachable: names(&gained.reachable),
            unreachable: names(&lost.reachable),
            full: names(&gained.full),
            no_longer_full: names(&lost.full),
            entries: news.entries.iter().map(encode_entry).collect(),
            digests: (news.digests)
                .map(|Digests { advert, roster }| pb::Digests { advert, roster }),
            path: news.path.as_ref().map(|path| pb::Path {
                priority: path.priority,
                cost: path.cost,
                nodes: path.nodes.iter().copied().map(name).collect(),
            }),
            path_digest: news.path_digest,
            wants_path: news.wants_path,
            is_newcomer: news.is_newcomer,
            waves: news.waves.as_ref().map(|waves| pb::Waves {
                waves: waves.iter().map(wave).collect(),
            }),
            reads: news.reads.iter().map(|read| self.read(read)).collect(),
        }
    }

    fn read(&self, read: &Read) -> pb::Read {
        let content = match &read.content {
            Content::Ask(ask) => read::Content::Ask(pb::Ask {
                gist: ask.gist,
                has_frame: ask.has_frame,
                viewed: ask.viewed,
                pinned_to: ask.pinned_to.as_ref().map(|it| it.to_vec().into()),
            }),
            Content::Answer(answer) => read::Content::Answer(pb::Answer {
                view: Some(self.view(&answer.view)),
                has_body: answer.has_body,
                entries: answer.entries.iter().map(encode_entry).collect(),
            }),
        };
        pb::Read {
            from: Some(encode_entry(&read.from)),
            to: self.members.name(read.to).to_owned(),
            hops_left: read.hops_left,
            nonce: read.nonce,
            content: Some(content),
        }
    }
}

impl Decoder<'_> {
    fn any_id(&self, name: &str) -> NodeId {
        self.members.known(name).unwrap_or(NodeId::STRANGER)
    }

    pub(super) fn news(&self, news: pb::News) -> Result<News, String> {
        let ids = |names: &[String]| Vec::from_iter(names.iter().map(|name| self.any_id(name)));
        let advert = |reachable: &[String], full: &[String]| Advert {
            reachable: NodeSet::from_iter(ids(reachable)),
            full: NodeSet::from_iter(ids(full)),
        };
        let wave = |wave: pb::Wave| Wave {
            leaver: self.any_id(&wave.leaver),
            nonce: wave.nonce,
            spells: (wave.spells.iter())
                .map(|(name, &spell)| (self.any_id(name), spell))
                .collect(),
        };
        let reads = news.reads.into_iter().take(MAX_READS);
        Ok(News {
            advert: AdvertChanges {
                gained: advert(&news.reachable, &news.full),
                lost: advert(&news.unreachable, &news.no_longer_full),
            },
            entries: decode_entries(news.entries)?,
            digests: (news.digests)
                .map(|pb::Digests { advert, roster }| Digests { advert, roster }),
            path: news.path.map(|path| Path {
                priority: path.priority,
                cost: path.cost,
                nodes: ids(&path.nodes),
            }),
            path_digest: news.path_digest,
            wants_path: news.wants_path,
            is_newcomer: news.is_newcomer,
            waves: (news.waves).map(|it| it.waves.into_iter().map(wave).collect()),
            reads: reads
                .map(|read| self.read(read))
                .collect::<Result<_, _>>()?,
        })
    }

    fn read(&self, read: pb::Read) -> Result<Read, String> {
        let content = match read.content.ok_or("a read is neither ask nor answer")? {
            read::Content::Ask(ask) => Content::Ask(Ask {
                gist: ask.gist,
                has_frame: ask.has_frame,
                viewed: ask.viewed,
                pinned_to: ask.pinned_to.map(|it| it[..it.len().min(64)].into()),
            }),
            read::Content::Answer(answer) => Content::Answer(Answer {
                view: self.view(answer.view.ok_or("an answer has no view")?)?,
                has_body: answer.has_body,
                entries: decode_entries(answer.entries)?,
            }),
        };
        Ok(Read {
            from: decode_entry(read.from.ok_or("a read has no sender")?)?,
            to: self.any_id(&read.to),
            hops_left: read.hops_left,
            nonce: read.nonce,
            content,
        })
    }
}
