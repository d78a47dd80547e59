//! Plants a ring of full buffers, each waiting for the next, while every route is right.
//!
//! No forwarding rule can fire in such a ring. Only the token can undo it, by moving one frame
//! aside into EXT.

use super::{
    milliseconds,
    shape::{Shape, Side, Slot},
};
use crate::{
    client::{Node, Nodes},
    exit::Unavailable,
    ledger::{Flow, Ledger},
};
use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use snaptree_proto::v1::{
    Frame, GetStateRequest, LinkState, Mark, PauseRequest, Phase, PlantedMessage, ProtocolState,
    ResumeRequest, Role, SetStateRequest,
};
use std::{
    collections::BTreeMap,
    fmt,
    time::{Duration, Instant},
};
use tokio::time::sleep;

/// After this long the nodes resume by themselves, should the launcher have died.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(10);

/// A deadlock that has been planted and left to the token.
pub struct Deadlock {
    shape: Shape,
    path: Vec<Node>,
    /// At each node of the path, the counts of the breaking rule and of `drain_ext`.
    firings_before: Vec<[u64; 2]>,
}

/// How a deadlock ended, by the nodes' own rule counts.
#[derive(Clone, Debug, Serialize)]
pub struct Broken {
    pub shape: Shape,
    pub path: Vec<String>,
    pub frames: usize,
    /// The node that moved a frame through its EXT.
    pub broken_at: String,
    pub rule: &'static str,
}

impl fmt::Display for Broken {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let shape = match self.shape {
            Shape::FullCycle => "a ring (a full cycle)",
            Shape::SubCycle => "a ring with a tail (a sub-cycle)",
        };
        let (frames, path, node) = (self.frames, self.path.join(" - "), &self.broken_at);
        writeln!(f, "Planted on {path}: {frames} messages in {shape}.")?;
        write!(
            f,
            "  The token broke it at {node}, by passing one of them through EXT."
        )
    }
}

impl Deadlock {
    /// Fills the buffers along `path` with messages of `ledger`, one in each.
    ///
    /// It overwrites nothing: it waits for a moment when those links are empty, and fails if none
    /// comes. Nodes that were paused stay paused, so the token can be followed step by step.
    pub async fn plant(
        nodes: &Nodes,
        shape: Shape,
        path: &[impl AsRef<str>],
        ledger: &Ledger,
    ) -> Result<Self> {
        let names: Vec<_> = path.iter().map(AsRef::as_ref).collect();
        let length = shape.path_len();
        ensure!(
            names.len() == length && nodes.select(&names)?.len() == length,
            "this deadlock takes {length} different nodes in a row"
        );
        let path = names.iter().map(|name| nodes.get(name).cloned());
        let mut deadlock = Self {
            shape,
            path: path.collect::<Result<_>>()?,
            firings_before: Vec::new(),
        };
        let mut running = Vec::new();
        for (node, next) in deadlock.path.iter().zip(names.iter().cycle().skip(1)) {
            let status = node.status().await?;
            let is_last = *next == names[0];
            let is_linked = status.links.iter().any(|link| link.neighbour == *next);
            let name = node.name();
            ensure!(is_last || is_linked, "{name} and {next} are not neighbours");
            running.extend((!status.paused).then(|| node.clone()));
        }

        let deadline = Instant::now() + PATIENCE;
        loop {
            let attempt = deadlock.attempt(&running, ledger).await;
            let mut resumed = Ok(());
            for node in &running {
                let answer = node.call(node.admin().resume(ResumeRequest {})).await;
                resumed = resumed.and(answer.map(drop));
            }
            match attempt.and_then(|obstacle| resumed.map(|()| obstacle))? {
                None => return Ok(deadlock),
                Some(obstacle) if Instant::now() > deadline => {
                    bail!(Unavailable(format!("cannot plant a deadlock: {obstacle}")))
                }
                Some(_) => sleep(POLL).await,
            }
        }
    }

    /// Waits until a frame has gone into EXT and out again; `None` if that takes too long.
    pub async fn broken(&self, patience: Duration) -> Result<Option<Broken>> {
        let deadline = Instant::now() + patience;
        while Instant::now() < deadline {
            for (node, before) in self.path.iter().zip(&self.firings_before) {
                let now = self.firings(&node.status().await?.rules);
                if now[0] > before[0] && now[1] > before[1] {
                    return Ok(Some(Broken {
                        shape: self.shape,
                        path: self.path.iter().map(|n| n.name().to_owned()).collect(),
                        frames: self.shape.slots().len(),
                        broken_at: node.name().to_owned(),
                        rule: self.shape.rule(),
                    }));
                }
            }
            sleep(POLL).await;
        }
        Ok(None)
    }

    fn firings(&self, rules: &BTreeMap<String, u64>) -> [u64; 2] {
        [self.shape.rule(), "drain_ext"].map(|rule| rules.get(rule).copied().unwrap_or(0))
    }

    /// Pauses the nodes and plants, or says what is in the way.
    async fn attempt(&mut self, running: &[Node], ledger: &Ledger) -> Result<Option<String>> {
        for node in running {
            let timeout_ms = milliseconds(PAUSE_TIMEOUT);
            node.call(node.admin().pause(PauseRequest { timeout_ms }))
                .await?;
        }
        let mut states = Vec::new();
        self.firings_before.clear();
        for (position, node) in self.path.iter().enumerate() {
            let status = node.status().await?;
            let mut state = status.state.unwrap_or_default();
            let is_on_path = |name: &String| self.path.iter().any(|node| node.name() == name);
            state.links.retain(|link| is_on_path(&link.neighbour));
            let mut unfit = status.unreachable.iter().chain(&status.full);
            if let Some(name) = unfit.find(|name| is_on_path(name)) {
                return Ok(Some(format!("{name} is unreachable or full")));
            }
            if !self.has_right_routes(position, &state) {
                return Ok(Some(format!("{} has wrong routes", node.name())));
            }
            if state.ext.is_some() || !state.links.iter().all(is_empty) {
                return Ok(Some(format!("the buffers of {} are in use", node.name())));
            }
            state.routes.clear();
            state.links.iter_mut().for_each(|link| link.view = None);
            states.push(state);
            self.firings_before.push(self.firings(&status.rules));
        }

        let flows = self.fill(&mut states, ledger)?;
        for (position, node) in self.path.iter().enumerate() {
            let request = SetStateRequest {
                state: Some(states[position].clone()),
                hold_routes_ms: 0,
            };
            node.call(node.admin().set_state(request)).await?;
            let here = flows.iter().filter(|(node, _)| *node == position);
            here.for_each(|(_, flow)| flow.accepted([0]));
        }
        self.wait_for_views(&states).await.map(|()| None)
    }

    fn has_right_routes(&self, position: usize, state: &ProtocolState) -> bool {
        let mut others = (0..self.path.len()).filter(|&other| other != position);
        others.all(|other| {
            let hop = if other < position {
                position - 1
            } else {
                position + 1
            };
            let route = state.routes.get(self.path[other].name());
            route.is_some_and(|route| route == self.path[hop].name())
        })
    }

    /// Writes the frames into `states`, and returns each one's flow with the node that holds it.
    fn fill(&self, states: &mut [ProtocolState], ledger: &Ledger) -> Result<Vec<(usize, Flow)>> {
        let name = |position: usize| self.path[position].name().to_owned();
        let slots = self.shape.slots();
        let mut marks = self.search_marks(&slots).into_iter();
        let mut flows = Vec::new();
        for slot in &slots {
            let flow = ledger.flow(&name(slot.node), &name(slot.destination));
            let frame = Some(Frame {
                destination: name(slot.destination),
                colour: rand::random(),
                messages: vec![PlantedMessage {
                    source: name(slot.node),
                    channel: ledger.channel().to_owned(),
                    payload: flow.issue_one(0).1,
                    id: rand::random_range(1..=u64::MAX),
                }],
                ..Frame::default()
            });
            let link = link_to(&mut states[slot.node], &name(slot.neighbour))?;
            match slot.side {
                Side::In => (link.in_frame, link.in_mark) = (frame, marks.next()),
                Side::Out => (link.out_frame, link.out_mark) = (frame, marks.next()),
            }
            flows.push((slot.node, flow));
        }
        Ok(flows)
    }

    /// Left alone, the ring of a sub-cycle may start a token of its own, and be broken as a full
    /// cycle. So the search from outside is planted too, one step short of finding the ring.
    fn search_marks(&self, slots: &[Slot]) -> Vec<Mark> {
        if self.shape == Shape::FullCycle {
            return Vec::new();
        }
        let name = |position: usize| self.path[position].name().to_owned();
        let (nonce, mut offer) = (rand::random(), 0);
        let marks = (0..slots.len() - 1).map(|x| {
            let beside = match slots[x].side {
                Side::In => slots[x + 1],
                Side::Out => {
                    offer = rand::random();
                    slots[x - 1]
                }
            };
            Mark {
                initiator: name(0),
                initiator_link: name(1),
                nonce,
                position: x as u32,
                phase: Phase::Search.into(),
                role: if x == 0 { Role::Root } else { Role::Via }.into(),
                seal: 0,
                offer,
                link: name(beside.neighbour),
            }
        });
        marks.collect()
    }

    /// A node that still saw the empty buffers would take its neighbour's for free.
    async fn wait_for_views(&self, planted: &[ProtocolState]) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        let colour = |frame: &Option<Frame>| frame.as_ref().map(|frame| frame.colour);
        let ends = (1..self.path.len()).flat_map(|i| [(i - 1, i), (i, i - 1)]);
        for (viewer, viewed) in ends {
            let (node, neighbour) = (&self.path[viewer], self.path[viewed].name());
            let expected = link_to(&mut planted[viewed].clone(), node.name())?.clone();
            loop {
                let mut admin = node.admin();
                let mut state = node
                    .call(admin.get_state(GetStateRequest::default()))
                    .await?;
                if let Some(view) = &link_to(&mut state, neighbour)?.view
                    && view.in_colour == colour(&expected.in_frame)
                    && colour(&view.out_frame) == colour(&expected.out_frame)
                {
                    break;
                }
                let (name, is_in_time) = (node.name(), Instant::now() < deadline);
                ensure!(is_in_time, "{name} does not see the frames at {neighbour}");
                sleep(POLL).await;
            }
        }
        Ok(())
    }
}

fn is_empty(link: &LinkState) -> bool {
    let has_frame = link.in_frame.is_some() || link.out_frame.is_some() || link.in_husk.is_some();
    !has_frame && link.in_mark.is_none() && link.out_mark.is_none()
}

fn link_to<'a>(state: &'a mut ProtocolState, neighbour: &str) -> Result<&'a mut LinkState> {
    let link = state.links.iter_mut().find(|l| l.neighbour == neighbour);
    link.with_context(|| format!("the node reports no link to {neighbour}"))
}
