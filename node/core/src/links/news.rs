//! What neighbours tell each other beside their buffers, so that the tree can change: entries of
//! the roster, paths, waves and reads. Each goes when it changes, and digests find what was missed.

use super::paths;
use super::reads::{MAX_READS, Read};
use crate::Core;
use crate::roster::{Entry, Wave};
use snaptree_protocol::flaw::{self, Flaw};
use snaptree_protocol::link::{AdvertChanges, OutOfStep, Update};
use snaptree_protocol::{Advert, LinkId, NodeSet, Path};

/// Of all connections together, between two turns.
const MAX_ARRIVED_READS: usize = 16 * MAX_READS;

#[derive(Clone, Debug, Default)]
pub struct News {
    pub advert: AdvertChanges,
    pub entries: Vec<Entry>,
    /// The sender has yet to learn the roster, so the receiver does not learn it either.
    pub is_newcomer: bool,
    /// At each heartbeat.
    pub digests: Option<Digests>,
    pub path: Option<Path>,
    pub path_digest: u64,
    /// The sender's copy of the receiver's path does not match that digest.
    pub wants_path: bool,
    pub waves: Option<Vec<Wave>>,
    pub reads: Vec<Read>,
}

#[derive(Clone, Copy, Debug)]
pub struct Digests {
    pub advert: u64,
    pub roster: u64,
}

/// One connection's account of the news. A fault may set any of it.
#[derive(Clone, Debug, Default)]
pub struct Gossip {
    pub owed_entries: NodeSet,
    pub owes_digests: bool,
    /// How often the roster had changed when the neighbour's last digest came.
    pub roster_changes: u64,
    /// The neighbour's.
    pub path: Option<Path>,
    pub told_path: Option<u64>,
    pub wants_path: bool,
    pub heard_waves: Vec<Wave>,
    pub told_waves: Vec<Wave>,
    pub owes_waves: bool,
    pub reads: Vec<Read>,
}

impl Core {
    /// For a snapshot that is about to leave with `update`.
    pub(super) fn news_for(
        &mut self,
        link: LinkId,
        update: &Update,
        advert: &Advert,
    ) -> Option<News> {
        let body = update.view.output.as_ref().filter(|_| update.has_body);
        let for_body = NodeSet::from_iter(body.into_iter().flat_map(|it| self.entries_for(it)));
        let (members, connection) = (&self.queues.members, self.ports[link].connection.as_mut()?);
        let is_learning = !members.is_pinned() && !connection.remote.introduction.is_pinned;
        let gossip = &mut connection.gossip;
        let mut owed = std::mem::take(&mut gossip.owed_entries);
        for_body.iter().for_each(|id| owed.insert(id));
        let entries = owed.iter().take_while(|_| is_learning);
        let path_digest = paths::digest(&self.path, members);
        let is_path_new = gossip.told_path.replace(path_digest) != Some(path_digest);
        Some(News {
            advert: connection.session.encode_changes(advert),
            entries: entries.filter_map(|id| members.entry(id)).collect(),
            digests: std::mem::take(&mut gossip.owes_digests).then(|| Digests {
                advert: members.advert_digest(advert),
                roster: self.roster.digest,
            }),
            path: is_path_new.then(|| self.path.clone()),
            path_digest,
            is_newcomer: !self.queues.knows_roster && members.parent().is_some(),
            wants_path: std::mem::take(&mut gossip.wants_path),
            waves: std::mem::take(&mut gossip.owes_waves).then(|| gossip.told_waves.clone()),
            reads: std::mem::take(&mut gossip.reads),
        })
    }

    /// All of it but the entries, which are merged before anything else.
    pub(super) fn hear_news(&mut self, link: LinkId, news: News) -> Result<(), OutOfStep> {
        let Some(connection) = &mut self.ports[link].connection else {
            return Ok(());
        };
        let (members, gossip) = (&self.queues.members, &mut connection.gossip);
        connection.session.decode_changes(&news.advert);
        let mut must_reply = news.wants_path;
        gossip.told_path.take_if(|_| news.wants_path);
        if let Some(digests) = news.digests {
            if members.advert_digest(&connection.session.received_advert) != digests.advert {
                return Err(OutOfStep::WrongDigest);
            }
            // Otherwise the difference may only be an entry that is on its way there.
            let changes = self.roster.changes;
            let is_settled = std::mem::replace(&mut gossip.roster_changes, changes) == changes;
            let is_learning = !members.is_pinned() && !connection.remote.introduction.is_pinned;
            let differs =
                digests.roster != self.roster.digest && !flaw::is_on(Flaw::NoRosterDigest);
            if is_settled && is_learning && differs {
                (gossip.owed_entries, must_reply) = (members.listed_ids().collect(), true);
            }
        }
        let own_copy = gossip.path.as_ref().map(|it| paths::digest(it, members));
        let is_path_new = news.path.is_some() || own_copy != Some(news.path_digest);
        if is_path_new {
            (gossip.wants_path, gossip.path) = (news.path.is_none(), news.path);
            must_reply |= gossip.wants_path;
        }
        if let Some(waves) = news.waves {
            self.roster.leaving.is_stale |= gossip.heard_waves != waves;
            gossip.heard_waves = waves;
        }
        if members.listed_count() > 1 && (!news.is_newcomer || members.parent().is_none()) {
            self.note_roster_known();
        }
        let room = MAX_ARRIVED_READS.saturating_sub(self.arrived_reads.len());
        (self.arrived_reads).extend(news.reads.into_iter().take(room.min(MAX_READS)));
        if must_reply {
            self.send_soon(link, |_| ());
        }
        if is_path_new {
            self.refresh_path();
        }
        Ok(())
    }
}
