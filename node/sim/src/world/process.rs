//! One simulated process: a core, and the shell that carries out its effects.

use super::consumers::{Consumer, Habits};
use super::demands::{Demand, TRAILER_BYTES};
use super::disk::{Disk, Job};
use super::links::End;
use super::producers::Producer;
use super::{Case, Task, World, limits};
use crate::message::{self, CHANNELS, GHOST};
use crate::notation::wrong_routes;
use crate::topology::Port;
use crate::{Breach, Failure};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use snaptree_core::{Core, Counters, Effect, Limits, Members, Recovery, Settings, Usage, Wiring};
use snaptree_protocol::{Buffer, Firing, LinkId, NodeId, Rule};
use std::sync::Arc;

/// Far above a core's other waits, so that those pass without a heartbeat.
const HEARTBEAT_MS: u32 = 20_000;

/// Which buffer of a node takes the next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    /// The daemon's order.
    Agenda,
    /// The first with an enabled rule, counting from this one.
    From(u16),
    Only(Buffer),
}

/// How a process ends, and starts again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Crash {
    /// Whether the commit that is under way reaches the disk.
    pub lands: bool,
    pub is_power_cut: bool,
    /// Draws the limits that it starts with, if they change.
    pub limits_seed: Option<u32>,
}

#[derive(Clone)]
pub(crate) struct Process {
    pub core: Core,
    pub disk: Disk,
    pub ends: Vec<End>,
    pub producers: Vec<Producer>,
    pub consumers: Vec<Consumer>,
    pub incarnation: u64,
    /// Something has happened since the node last found no rule enabled.
    pub is_awake: bool,
    /// Something has happened since the node's last turn ended.
    pub is_dirty: bool,
    pub is_stalled: bool,
    /// Nobody reads its first channel.
    pub is_neglected: bool,
    pub has_resent: bool,
    /// By link: the bundles that it has taken since its parking last had room.
    excess_bundles: Vec<u8>,
    /// `None` if it is to be measured anew, and not judged.
    pub usage: Option<Usage>,
    /// As they were when they were last looked at: reads, forgotten links, frames taken back.
    counted: [u64; 3],
    table_changes: u64,
    table_is_wrong: bool,
    /// Since anything last came from outside.
    steps_alone: usize,
}

/// A core on what `disk` holds. Each has its own `seed`.
pub(super) fn start(
    members: Members,
    wiring: Option<Wiring>,
    limits: Limits,
    disk: Option<&Disk>,
    seed: u64,
) -> Core {
    let settings = Settings {
        limits,
        has_store: disk.is_some(),
        heartbeat_ms: HEARTBEAT_MS,
    };
    let mut recovery = Recovery::new(&settings, Arc::new(members));
    wiring.iter().for_each(|wiring| recovery.rewire(wiring));
    for (key, record) in disk.into_iter().flat_map(Disk::records) {
        recovery.visit(key, Some(record));
    }
    recovery.finish(SmallRng::seed_from_u64(seed).random())
}

impl Process {
    pub fn new(
        members: Members,
        degree: usize,
        limits: Limits,
        has_store: bool,
        habits: Habits,
    ) -> Self {
        let (disk, seed) = (Disk::default(), members.identity().id.0.into());
        Self {
            ends: vec![End::default(); degree],
            excess_bundles: vec![0; degree],
            core: start(members, None, limits, has_store.then_some(&disk), seed),
            disk,
            producers: Vec::new(),
            consumers: vec![Consumer::default(); CHANNELS.len() * habits.per_channel],
            incarnation: 0,
            is_awake: true,
            is_dirty: true,
            is_stalled: false,
            is_neglected: false,
            has_resent: false,
            usage: None,
            counted: [0; 3],
            table_changes: 0,
            table_is_wrong: false,
            steps_alone: 0,
        }
    }

    pub fn is_read(&self, consumer: usize) -> bool {
        !(self.is_neglected && consumer.is_multiple_of(CHANNELS.len()))
    }
}

impl World {
    /// Notes that something from outside has reached a node.
    pub(super) fn disturb(&mut self, at: usize) {
        let process = &mut self.processes[at];
        (process.is_awake, process.is_dirty, process.steps_alone) = (true, true, 0);
        self.stir(Task::Run(at));
    }

    /// Carries out what the core asks for, and holds it to its bounds.
    pub(super) fn attend(&mut self, at: usize) -> Result<(), Failure> {
        self.carry_out_effects(at)?;
        self.check_bounds(at, None, None)
    }

    fn carry_out_effects(&mut self, at: usize) -> Result<(), Failure> {
        while let Some(effect) = self.processes[at].core.poll_effect() {
            match effect {
                Effect::Commit(changes) => self.give_disk(at, Job::Commit(changes)),
                Effect::Fetch(keys) => self.give_disk(at, Job::Fetch(keys)),
                Effect::Transmit(opened) => self.note_transmit(at, opened),
                Effect::Close(opened, _) => self.note_closed(at, opened),
                Effect::Admitted(call) => self.note_admitted(at, call),
                Effect::Answer(call, outcomes) => self.take_answer(at, call, &outcomes)?,
                Effect::Offer(consumer) => self.note_offer(at, consumer),
                Effect::Stored(call, outcome) => self.note_stored(at, call, outcome.is_ok()),
                Effect::Resent(_, report) => self.cases[Case::Resent as usize] += report.messages,
                Effect::Alive(_) => {}
            }
        }
        let process = &self.processes[at];
        if self.sites.is_some() {
            self.count_changes(at);
        } else if process.table_changes != process.core.table_changes() {
            self.note_table(at);
        }
        Ok(())
    }

    fn count_changes(&mut self, at: usize) {
        let process = &mut self.processes[at];
        let Counters {
            answers_believed,
            links_forgotten,
            frames_taken_back,
            ..
        } = *process.core.counters();
        let now = [answers_believed, links_forgotten, frames_taken_back];
        let before = std::mem::replace(&mut process.counted, now);
        for (index, case) in [Case::Believed, Case::Forgotten, Case::TakenBack]
            .into_iter()
            .enumerate()
        {
            self.cases[case as usize] += now[index].saturating_sub(before[index]);
        }
        // A frame that is taken back is parked whatever the bound.
        process.usage.take_if(|_| now[2] != before[2]);
        if now[0] > before[0] {
            self.note(|world| {
                let (shown, notation) = (world.shown_node(at), world.notation());
                let loose = shown.state.links.iter().enumerate().filter(|it| !it.1.up);
                let views = loose.filter_map(|(link, own)| {
                    Some(format!(
                        "{}: {}",
                        notation.neighbour((at, link)),
                        notation.view(own.view.as_ref()?)
                    ))
                });
                format!(
                    "{} has read {}",
                    world.tree.name(at),
                    Vec::from_iter(views).join("; ")
                )
            });
        }
    }

    fn give_disk(&mut self, at: usize, job: Job) {
        self.processes[at].disk.jobs.push_back(job);
        self.stir(Task::Disk(at));
    }

    /// `unpacked` is the link whose bundle `rule` has delivered.
    fn check_bounds(
        &mut self,
        at: usize,
        rule: Option<Rule>,
        unpacked: Option<LinkId>,
    ) -> Result<(), Failure> {
        let process = &mut self.processes[at];
        let (core, mut usage) = (&process.core, process.core.usage());
        if !self.has_stores {
            usage.cache_bytes = 0;
        }
        let before = process.usage.replace(usage).unwrap_or(usage);
        let most_runs = 5 * core.node().degree() + 2 + process.consumers.len();
        let has_room =
            |usage| limits::parked_bytes(usage, core.limits()) < core.limits().parking_bytes;
        let excess = unpacked.filter(|_| !has_room(&before)).map(|link| {
            self.cases[Case::BundlePastBound as usize] += 1;
            process.excess_bundles[link] = process.excess_bundles[link].saturating_add(1);
            process.excess_bundles[link]
        });
        if has_room(&usage) {
            process.excess_bundles.fill(0);
        }
        // A fault can make up bundles, and invitations to send them.
        let is_past_bound = excess > Some(2) && self.ledger.ghosts_allowed == 0;
        let mut limits = *core.limits();
        limits.max_payload += usize::from(self.habits.demand != Demand::Plain) * TRAILER_BYTES;
        // Confirmations may overdraw the outbox, and are made by no rule.
        let is_confirming = self.habits.demand != Demand::Plain && rule.is_none();
        limits.outbox_bytes += usize::from(is_confirming) << 20;
        // A dead letter is sent again whole.
        limits.max_payload += usize::from(process.has_resent) * limits::MAX_FRAME_COST_BYTES;
        let overgrown = limits::overgrown(&before, &usage, &limits, rule, unpacked.is_some())
            .or(is_past_bound.then_some("parking"))
            .or((usage.fetched_runs > most_runs).then_some("read-ahead"));
        overgrown.map_or(Ok(()), |queue| {
            let name = self.tree.name(at);
            Err(Breach::Overfull.because(format!("{name} holds too much in its {queue}")))
        })
    }

    pub(super) fn note_table(&mut self, at: usize) {
        if self.sites.is_some() {
            return;
        }
        let process = &mut self.processes[at];
        process.table_changes = process.core.table_changes();
        let is_wrong = wrong_routes(&self.tree, process.core.node())
            .next()
            .is_some();
        let was_wrong = std::mem::replace(&mut process.table_is_wrong, is_wrong);
        self.ledger.note_table(was_wrong, is_wrong);
    }

    pub fn step(&mut self, at: usize, turn: Turn) -> Result<Option<Firing>, Failure> {
        let before = self.variables(at);
        let (core, drawn) = (&mut self.processes[at].core, &mut self.last_fresh);
        let mut fresh = || {
            *drawn += 1;
            *drawn
        };
        let (in_ext, counted) = (core.node().state.ext.clone(), *core.counters());
        let firing = match turn {
            Turn::Agenda => core.step(None, &mut fresh),
            Turn::Only(buffer) => core.step(Some(buffer), &mut fresh),
            Turn::From(first) => {
                let node = core.node();
                let first = usize::from(first) % (2 * node.degree() + 1);
                let order = node.buffers().skip(first).chain(node.buffers().take(first));
                let due = { order }.find(|&buffer| core.enabled(buffer).is_some());
                let firing = due.and_then(|buffer| core.step(Some(buffer), &mut fresh));
                firing.or_else(|| core.step(None, &mut fresh))
            }
        };
        let counters = *core.counters();
        if let Some(before) = before {
            self.note_step(at, before, firing.map(|it| it.rule));
        }
        self.cases[Case::Gathered as usize] += counters.frames_gathered - counted.frames_gathered;
        self.cases[Case::Bundle as usize] += counters.bundles_built - counted.bundles_built;
        let unpacked = match firing.map(|it| it.buffer) {
            Some(Buffer::In(link)) if counters.bundles_unpacked > counted.bundles_unpacked => {
                Some(link)
            }
            _ => None,
        };
        self.carry_out_effects(at)?;
        self.check_bounds(at, firing.map(|it| it.rule), unpacked)?;
        match firing {
            Some(firing) => self.after_step(at, firing)?,
            None if matches!(turn, Turn::Only(_)) => {}
            None => self.fall_asleep(at)?,
        }
        let evicted = in_ext.filter(|_| firing.is_some_and(|it| it.rule == Rule::Evict));
        let mut evicted = evicted.iter().flat_map(|it| message::in_body(&it.body));
        match evicted.find(|&it| it != GHOST && !self.may_evict(it)) {
            Some(valid) => Err(self.wronged(at, valid, Breach::Evicted)),
            None => Ok(firing),
        }
    }

    /// After a removal by force it must be listed as in doubt, which the ending checks.
    fn may_evict(&self, message: message::MessageId) -> bool {
        self.ledger.is_exposed(message) || self.sites.as_ref().is_some_and(|it| it.has_forced)
    }

    fn after_step(&mut self, at: usize, firing: Firing) -> Result<(), Failure> {
        self.firings[firing.rule as usize] += 1;
        self.note(|world| world.describe_firing(at, firing));
        let process = &mut self.processes[at];
        process.is_dirty = true;
        process.steps_alone += 1;
        if process.steps_alone > 100 * (2 * self.tree.degree(at) + 1) {
            let name = self.tree.name(at);
            let detail = format!("{name} fires rules without end while its views stand still");
            return Err(Breach::Restless.because(detail));
        }
        match (firing.rule, firing.buffer) {
            (Rule::Generate | Rule::Forward | Rule::TurnBack | Rule::Unpark, Buffer::Out(link)) => {
                self.note_generated((at, link))?;
            }
            (Rule::BreakFullCycle | Rule::BreakSubCycle, _) => self.last_break = Some(at),
            (Rule::Discard | Rule::Evict | Rule::EraseUnsendable, _) => {
                self.ledger.ghosts_dropped += 1;
                // A crash may bring a dropped ghost back.
                let dropped = if self.has_stores || self.sites.is_some() {
                    0
                } else {
                    self.ledger.ghosts_dropped
                };
                let checked = self.ledger.check_ghosts(dropped);
                checked.map_err(|breach| self.wronged(at, GHOST, breach))?;
            }
            _ => {}
        }
        Ok(())
    }

    fn note_generated(&mut self, port: Port) -> Result<(), Failure> {
        let frame = self.link(port).output.clone();
        for message in frame.iter().flat_map(|frame| message::in_body(&frame.body)) {
            if !self.ledger.is_in_outbox(message) {
                continue;
            }
            if let Some(urgent) = self.ledger.urgent_behind(message) {
                let (message, urgent) = (
                    self.notation().message(message),
                    self.notation().message(urgent),
                );
                return Err(Breach::Reordered
                    .because(format!("{message} left before {urgent}, which is urgent")));
            }
            self.ledger.note_generated(message);
            self.cases[Case::Overtook as usize] += u64::from(self.ledger.has_overtaken(message));
        }
        Ok(())
    }

    fn fall_asleep(&mut self, at: usize) -> Result<(), Failure> {
        let process = &mut self.processes[at];
        process.is_awake = false;
        let rule_of = |buffer| Some((buffer, process.core.enabled(buffer)?));
        let Some((buffer, rule)) = process.core.node().buffers().find_map(rule_of) else {
            return Ok(());
        };
        let buffer = match self.sites {
            None => self.notation().buffer(at, buffer),
            Some(_) => self.tree.name(at).to_owned(),
        };
        let detail = format!("{rule} is enabled at {buffer}, and the agenda is empty");
        Err(Breach::MissedWake.because(detail))
    }

    /// As the daemon does, it takes another turn only if the core says that it has work.
    pub(super) fn end_turn(&mut self, at: usize) {
        self.tell_clock(at);
        let process = &mut self.processes[at];
        process.core.end_turn(&mut || {
            self.last_fresh += 1;
            self.last_fresh
        });
        (process.is_dirty, process.is_awake) = (process.core.has_work(), process.core.has_work());
        self.stir(Task::Run(at));
        self.stir(Task::Timer(at));
        // A node dials, and its senders go on, only while its store works.
        self.stir(Task::Produce(at));
        for port in (0..self.tree.degree(at)).map(|link| (at, link)) {
            let link = self.link_id(port);
            if link.is_none_or(|link| self.processes[at].core.opened(link).is_none()) {
                self.stir(Task::Mend(port));
                self.stir(Task::Mend(self.tree.across(port)));
            }
        }
    }

    /// Lets time pass until the node's next heartbeat, or only until its next deadline.
    pub(super) fn pass_time(&mut self, at: usize, is_heartbeat: bool) {
        self.demands.clock_ms += 1;
        self.tell_clock(at);
        let core = &mut self.processes[at].core;
        let was_paced = !core.node().may_give_up();
        core.set_time(match is_heartbeat {
            true => core.next_heartbeat(),
            false => core.deadline(),
        });
        core.handle_timeout();
        for end in self.processes[at].ends.iter_mut().filter(|_| is_heartbeat) {
            end.is_backing_off = false;
        }
        self.cases[Case::PacedGiveUp as usize] += u64::from(was_paced && is_heartbeat);
        self.disturb(at);
    }

    /// An operator sends the absentee's dead letters to another node.
    pub fn resend(&mut self, at: usize, to: NodeId) {
        let process = &mut self.processes[at];
        (process.core).resend(Some(self.tree.member_name(self.tree.len())), Some(to));
        self.disturb(at);
    }

    /// Kills a process and starts it again from its store, without views, routes or connections.
    pub(super) fn crash(&mut self, at: usize, crash: Crash) {
        if !self.has_stores {
            return;
        }
        self.crashes += 1;
        self.cases[Case::PowerCut as usize] += u64::from(crash.is_power_cut);
        self.cases[Case::OtherLimits as usize] += u64::from(crash.limits_seed.is_some());
        self.drop_producers(at);
        self.drop_consumers(at);
        (0..self.tree.degree(at)).for_each(|link| self.hang_up((at, link)));
        let (members, wiring) = self.configuration(at);
        let process = &mut self.processes[at];
        process.disk.interrupt(crash.lands, crash.is_power_cut);
        let other = |seed: u32| limits::draw(&mut SmallRng::seed_from_u64(seed.into()));
        let limits = crash.limits_seed.map_or(*process.core.limits(), other);
        process.incarnation += 1;
        let seed = process.incarnation << 32 | at as u64;
        process.core = start(members, wiring, limits, Some(&process.disk), seed);
        process.counted = [0; 3];
        process.usage = None;
        process.excess_bundles.fill(0);
        self.note_table(at);
    }
}
