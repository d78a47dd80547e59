//! Sites that come and go: what each is configured with, and what operators do to them.

use super::{Action, Case, Crash, Space, Task, World, process};
use crate::Failure;
use crate::message::MAX_BODY_BYTES;
use snaptree_core::{Departure, Members, Standing, USUAL_PEER_COST, Wiring};
use snaptree_protocol::NodeId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Life {
    #[default]
    Unborn,
    Running,
    Dead,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Site {
    pub life: Life,
    pub parent: Option<usize>,
    /// A bit for each site that it dials as a peer.
    pub peers: u64,
    /// Whether its config lists the founders, and whether that pins its roster.
    pub knows_founders: bool,
    pub is_pinned: bool,
    pub counter: u64,
    /// Whether an operator has removed this life by force, and has announced the next.
    pub is_forced: bool,
    pub is_announced: bool,
    pub was_asked_to_leave: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Sites {
    pub all: Vec<Site>,
    pub founders: Vec<String>,
    /// What has happened in the run so far. Each excuses some dead letters.
    pub has_forced: bool,
    pub has_rejoined: bool,
    pub has_lost_news: bool,
}

/// What happens at one site. One that cannot happen just then does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Move(Option<usize>),
    SetPeer(usize, bool),
    /// With an empty store and this parent: for the first time, or after it has been announced again.
    Start(usize),
    Die,
    Revive,
    Unpin,
    Announce(usize),
    Force(usize),
    SetLeaving(bool),
    /// A fault makes it forget to tell its neighbours of this site.
    Mislay(usize),
    /// Sends its dead letters to this site.
    Resend(usize),
}

impl World {
    pub fn site(&self, at: usize) -> Option<&Site> {
        Some(&self.sites.as_ref()?.all[at])
    }

    pub fn is_running(&self, at: usize) -> bool {
        self.site(at).is_none_or(|site| site.life == Life::Running)
    }

    /// What node `at` calls the site `other`.
    pub fn id_at(&self, at: usize, other: usize) -> Option<NodeId> {
        self.members(at).known(self.tree.member_name(other))
    }

    pub fn standing_at(&self, at: usize, other: usize) -> Option<Standing> {
        self.members(at).standing(self.id_at(at, other)?)
    }

    /// What a process at that site is started with.
    pub(super) fn configuration(&self, at: usize) -> (Members, Option<Wiring>) {
        let (Some(sites), Some(site)) = (&self.sites, self.site(at)) else {
            return (self.tree.members(at, self.has_absentee), None);
        };
        let name = |node| self.tree.member_name(node).to_owned();
        let founders = if site.knows_founders {
            &sites.founders[..]
        } else {
            &[]
        };
        let members = Members::of(&name(at), founders, MAX_BODY_BYTES);
        let peers = (0..self.tree.len()).filter(|&it| site.peers >> it & 1 == 1);
        let peers = peers.filter(|&it| Some(it) != site.parent);
        let cost = |peer: usize| [1, 2, USUAL_PEER_COST, USUAL_PEER_COST][(at + peer) % 4];
        let wiring = Wiring {
            parent: site.parent.map(name),
            peers: peers.map(|peer| (name(peer), cost(peer))).collect(),
            admits_any: true,
            ..Wiring::default()
        };
        let members = if site.is_pinned {
            members
        } else {
            members.unpinned(site.counter)
        };
        (members, Some(wiring))
    }

    /// Gives a site a process with an empty store.
    pub fn install(&mut self, at: usize) {
        let ((members, wiring), degree) = (self.configuration(at), self.tree.degree(at));
        let old = &self.processes[at];
        let (life, limits) = (old.incarnation + 1, *old.core.limits());
        let mut new = process::Process::new(
            members.clone(),
            degree,
            limits,
            self.has_stores,
            self.habits,
        );
        let disk = self.has_stores.then_some(&new.disk);
        new.core = process::start(members, wiring, limits, disk, life << 32 | at as u64);
        new.incarnation = life;
        self.processes[at] = new;
    }

    pub(super) fn change(&mut self, at: usize, change: Change) -> Result<(), Failure> {
        let Some(site) = self.site(at).cloned() else {
            return Ok(());
        };
        let is_running = site.life == Life::Running;
        let case = match change {
            Change::Move(parent) if parent != Some(at) => {
                // A newcomer that is made a root founds a cluster of its own.
                let members = self.members(at);
                let is_unlisted = |other| {
                    self.id_at(at, other)
                        .is_none_or(|id| members.standing(id).is_none())
                };
                let was_born = |other| self.site(other).is_some_and(|it| it.life != Life::Unborn);
                if parent.is_none()
                    && (0..self.tree.len()).any(|it| was_born(it) && is_unlisted(it))
                {
                    self.sites.iter_mut().for_each(|it| it.has_lost_news = true);
                }
                self.reconfigure(at, |site| site.parent = parent);
                Some(Case::Move).filter(|_| is_running && parent != site.parent)
            }
            Change::SetPeer(peer, is_on) if peer != at => {
                self.reconfigure(at, |it| {
                    it.peers = it.peers & !(1 << peer) | u64::from(is_on) << peer
                });
                None
            }
            Change::Start(parent)
                if parent != at && (site.life == Life::Unborn || site.is_announced) =>
            {
                Some(self.start_site(at, parent))
            }
            Change::Die if is_running => {
                self.stop_site(at);
                Some(Case::Death)
            }
            Change::Revive if site.life == Life::Dead => {
                self.edit(at, |site| site.life = Life::Running);
                None
            }
            Change::Unpin if site.is_pinned => {
                self.edit(at, |site| site.is_pinned = false);
                self.crash(at, Crash::default());
                Some(Case::Unpinned)
            }
            Change::Announce(other) if self.is_at_hand(at) => self.announce(at, other)?,
            Change::Force(other) if self.is_at_hand(at) => self.force(at, other)?,
            Change::SetLeaving(is_leaving) if self.is_at_hand(at) && !self.has_pinned_site() => {
                self.edit(at, |site| site.was_asked_to_leave |= is_leaving);
                let was_leaving = self.processes[at].core.departure() != Departure::Staying;
                let is_done = self.processes[at].core.set_leaving(is_leaving).is_ok();
                self.store(at)?;
                Some(Case::CalledBack).filter(|_| is_done && was_leaving && !is_leaving)
            }
            Change::Mislay(other) => self.mislay(at, other),
            Change::Resend(to) => {
                if let Some(to) = self.id_at(at, to) {
                    self.processes[at].core.resend(None, Some(to));
                    self.processes[at].has_resent = true;
                }
                None
            }
            _ => return Ok(()),
        };
        match (case, change) {
            (Some(case), _) => self.meet(case),
            (None, Change::Announce(_) | Change::Force(_)) => return Ok(()),
            (None, _) => {}
        }
        self.note(|world| format!("{}: {change:?}", world.tree.name(at)));
        self.disturb(at);
        for task in Vec::from_iter(self.tasks_of(at)) {
            self.stir(task);
            if let Task::Mend(port) = task {
                self.stir(Task::Mend(self.tree.across(port)));
            }
        }
        Ok(())
    }

    fn edit(&mut self, at: usize, edit: impl FnOnce(&mut Site)) {
        if let Some(sites) = &mut self.sites {
            edit(&mut sites.all[at]);
        }
    }

    fn reconfigure(&mut self, at: usize, edit: impl FnOnce(&mut Site)) {
        self.edit(at, edit);
        if let (_, Some(wiring)) = self.configuration(at) {
            self.processes[at].core.rewire(&wiring);
        }
    }

    fn has_pinned_site(&self) -> bool {
        self.sites
            .iter()
            .flat_map(|it| &it.all)
            .any(|it| it.is_pinned)
    }

    /// Whether an operator would turn to it, and get an answer.
    pub fn is_at_hand(&self, at: usize) -> bool {
        let disk = &self.processes[at].disk;
        self.site(at)
            .is_some_and(|it| it.life == Life::Running && !it.is_forced)
            && (disk.space, disk.mishap) == (Space::Plenty, None)
            && self.processes[at].core.is_healthy()
            && !self.members(at).is_out()
    }

    fn stop_site(&mut self, at: usize) {
        self.crash(at, Crash::default());
        (0..self.tree.degree(at)).for_each(|link| self.hang_up((at, link)));
        self.edit(at, |site| site.life = Life::Dead);
    }

    fn start_site(&mut self, at: usize, parent: usize) -> Case {
        let is_rejoin = self.site(at).is_some_and(|it| it.life != Life::Unborn);
        if is_rejoin {
            self.stop_site(at);
            self.abandon_site(at);
            self.sites.iter_mut().for_each(|it| it.has_rejoined = true);
        }
        self.edit(at, |site| {
            *site = Site {
                life: Life::Running,
                parent: Some(parent),
                peers: site.peers,
                counter: site.counter + 2 * u64::from(is_rejoin),
                ..Site::default()
            }
        });
        self.install(at);
        if is_rejoin { Case::Rejoin } else { Case::Join }
    }

    /// Its clients give up. If it was removed by force, what is in its store stays there.
    pub fn abandon_site(&mut self, at: usize) {
        self.abandon_producers(at);
        if self.site(at).is_some_and(|it| it.is_forced) {
            for message in self.holdings(at) {
                self.ledger.write_off(message);
            }
        }
    }

    fn announce(&mut self, at: usize, other: usize) -> Result<Option<Case>, Failure> {
        let (held, Some(site)) = (self.standing_at(at, other), self.site(other)) else {
            return Ok(None);
        };
        let is_next_life = held.is_some_and(|it| it.counter == site.counter + 1);
        let is_behind = held.is_some_and(|it| !it.is_member() && it.counter < site.counter);
        let is_due = is_next_life || is_behind || site.life == Life::Unborn;
        let name = self.tree.member_name(other);
        if !is_due || self.processes[at].core.add_member(name).is_err() {
            return Ok(None);
        }
        self.edit(other, |site| site.is_announced |= !is_behind);
        self.store(at).map(|()| Some(Case::Announced))
    }

    fn force(&mut self, at: usize, other: usize) -> Result<Option<Case>, Failure> {
        let (held, Some(site)) = (self.standing_at(at, other), self.site(other)) else {
            return Ok(None);
        };
        let is_due = held.is_some_and(|it| it.counter <= site.counter && it.is_member())
            && (held.is_some_and(|it| it.counter == site.counter) || site.is_forced)
            && site.life != Life::Unborn
            && !self.has_pinned_site();
        let id = self.id_at(at, other).filter(|_| is_due);
        if id.is_none_or(|id| self.processes[at].core.remove_member(id).is_err()) {
            return Ok(None);
        }
        self.edit(other, |site| site.is_forced = true);
        self.sites.iter_mut().for_each(|it| it.has_forced = true);
        self.store(at).map(|()| Some(Case::Forced))
    }

    fn mislay(&mut self, at: usize, other: usize) -> Option<Case> {
        let id = self.id_at(at, other)?;
        self.sites.as_mut()?.has_lost_news = true;
        let core = &mut self.processes[at].core;
        for link in 0..core.node().degree() {
            (core.expose(link).connection.into_iter())
                .for_each(|it| it.gossip.owed_entries.remove(id));
        }
        None
    }

    pub(super) fn describe_sites(&self) -> Vec<String> {
        let describe = |(at, site): (usize, &Site)| {
            let (core, members) = (&self.processes[at].core, self.members(at));
            let entry = |id| {
                let standing = members.standing(id).unwrap_or_default();
                format!(
                    "{}={}.{}",
                    members.name(id),
                    standing.counter,
                    standing.stage
                )
            };
            let link = |link| {
                let status = core.link_status(link);
                let state = match (status.up, status.stands_by) {
                    (true, false) => "up",
                    (true, true) => "stands by",
                    (false, _) => &status.reason,
                };
                format!("{}: {state}", members.neighbour(link))
            };
            let path = core.path().nodes.iter().map(|&id| members.name(id));
            format!(
                "{} is {:?}{}, under {:?}; roster {}; path {}; {:?}; links {}",
                self.tree.name(at),
                site.life,
                if site.is_forced { " and removed" } else { "" },
                site.parent,
                Vec::from_iter(members.listed_ids().map(entry)).join(" "),
                Vec::from_iter(path).join("-"),
                core.departure(),
                Vec::from_iter(members.links().map(link)).join(", "),
            )
        };
        let sites = self.sites.iter().flat_map(|it| &it.all).enumerate();
        Vec::from_iter(sites.filter(|it| it.1.life != Life::Unborn).map(describe))
    }
}

impl Change {
    pub fn at(self, at: usize) -> Action {
        Action::Change(at, self)
    }
}
