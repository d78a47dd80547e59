//! `status` for people: the tree, then only the sections that have something to say.

use super::lower_name;
use crate::{
    client::{Nodes, parent_in_use},
    commands::queue::{kind_name, recipient},
    output::{self, count},
};
use anyhow::Result;
use snaptree_daemon::text::printable;
use snaptree_proto::v1::{Frame, LinkStatus, Mark, NodeStatus, QueueKind};
use snaptree_topology::Tree;
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

type Statuses = BTreeMap<String, Result<NodeStatus>>;
type Rows = Vec<Vec<String>>;

const NAMES_SHOWN: usize = 6;

pub fn report(nodes: &Nodes, statuses: &Statuses, with_rules: bool) -> String {
    let in_order = nodes.iter().filter_map(|node| statuses.get(node.name()));
    let answers: Vec<_> = in_order.flatten().collect();
    let rows = |of: fn(&NodeStatus) -> Rows| answers.iter().flat_map(|s| of(s)).collect::<Rows>();
    let silent = statuses.values().filter_map(|status| status.as_ref().err());
    let problems = silent.map(|error| vec![format!("{error:#}")]);

    let waiting_header = ["AT", "IN", "FOR", "MESSAGES", "SIZE", "OLDEST", "WHY"];
    let buffers_header = ["AT", "BUFFER", "HOLDS", "TOKEN"];
    let mut sections = vec![
        drawing(statuses, &answers),
        section(
            "Links",
            &["AT", "TO", "STATE"],
            rows(troubled_links),
            "all up",
        ),
        section("Buffers", &buffers_header, rows(buffers), "all empty"),
        section("Waiting", &waiting_header, rows(waiting), "nothing"),
        section(
            "Problems",
            &[],
            problems.chain(troubles(&answers)).collect(),
            "none",
        ),
    ];
    if with_rules {
        sections.push(section("Rules fired", &[], rules(&answers), "none"));
    }
    sections.join("\n").trim_end().to_owned()
}

fn section(title: &str, header: &[&str], mut rows: Rows, if_empty: &str) -> String {
    if rows.is_empty() {
        return format!("{title}: {if_empty}");
    }
    if !header.is_empty() {
        rows.insert(0, header.iter().map(|&cell| cell.to_owned()).collect());
    }
    format!("{title}:\n  {}", output::table(rows).replace('\n', "\n  "))
}

fn drawing(statuses: &Statuses, answers: &[&NodeStatus]) -> String {
    let describe = |name: &str| match statuses.get(name) {
        Some(Ok(status)) => printable(&summary(status)),
        Some(Err(_)) => "DOWN".to_owned(),
        None => String::new(),
    };
    let shows_all = |tree: &Tree| statuses.keys().all(|name| tree.index_of(name).is_some());
    match tree(answers).filter(shows_all) {
        Some(tree) => tree.draw(|node| describe(&tree.names()[node])),
        None => output::table(statuses.keys().map(|n| vec![n.clone(), describe(n)])) + "\n",
    }
}

/// The tree as the nodes report it; `None` if those that are down leave it in pieces.
fn tree(answers: &[&NodeStatus]) -> Option<Tree> {
    let mut edges = Vec::new();
    for status in answers {
        let (name, parent) = (status.name.as_str(), parent_in_use(status));
        edges.extend((!parent.is_empty()).then_some((parent, name)));
    }
    // A node that is silent or cut off is drawn at the end of one of its links.
    let mut parts = Parts::default();
    edges.retain(|&(parent, child)| parts.join(parent, child));
    for is_configured in [true, false] {
        for status in answers {
            let (name, parent) = (status.name.as_str(), status.parent.as_str());
            let links = status
                .links
                .iter()
                .filter(|it| (it.neighbour == parent) == is_configured);
            let links = links
                .map(|it| it.neighbour.as_str())
                .filter(|other| parts.join(name, other));
            edges.extend(links.map(|other| {
                if is_configured {
                    (other, name)
                } else {
                    (name, other)
                }
            }));
        }
    }
    edges.sort_by_key(|&(parent, child)| (child.len(), child, parent));
    let children: BTreeSet<_> = edges.iter().map(|&(_, child)| child).collect();
    let root = edges
        .iter()
        .find(|(parent, _)| !children.contains(parent))?
        .0;
    Tree::from_edges(root, edges).ok()
}

/// Names, each with one that is nearer to the representative of its connected part.
#[derive(Default)]
struct Parts<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Parts<'a> {
    /// Says whether they were apart.
    fn join(&mut self, one: &'a str, other: &'a str) -> bool {
        let top = |name| std::iter::successors(Some(name), |it| self.0.get(it).copied()).last();
        match (top(one), top(other)) {
            (Some(one), Some(other)) if one != other => self.0.insert(other, one).is_none(),
            _ => false,
        }
    }
}

fn summary(status: &NodeStatus) -> String {
    let counters = status.counters.unwrap_or_default();
    let mode = status.storage.as_ref().map_or("", |storage| &storage.mode);
    let mut parts = vec![
        format!("up {}", age(status.uptime_ms)),
        mode.to_owned(),
        format!("{} accepted", output::number(counters.messages_accepted)),
        format!("{} delivered", output::number(counters.messages_delivered)),
    ];
    let live = status
        .queues
        .iter()
        .filter(|queue| queue.kind() != QueueKind::DeadLetters);
    let waiting: u64 = live.map(|queue| queue.messages).sum();
    parts.extend((waiting > 0).then(|| format!("{} waiting", output::number(waiting))));
    let uplink = status
        .links
        .iter()
        .find(|it| it.neighbour == parent_in_use(status));
    parts.extend(uplink.and_then(pace).map(|pace| format!("uplink {pace}")));
    let has_spares =
        status.links.iter().any(|it| it.stands_by) || status.parent != parent_in_use(status);
    parts.extend((has_spares && status.root == status.name).then(|| "root".to_owned()));
    parts.extend(status.leaving.then(|| "LEAVING".to_owned()));
    parts.extend(status.removed.then(|| "REMOVED".to_owned()));
    parts.extend(status.paused.then(|| "PAUSED".to_owned()));
    parts.join(", ")
}

/// Its round trip, and its rate once it has carried a large frame.
fn pace(link: &LinkStatus) -> Option<String> {
    let rate = (link.bytes_per_second > 0)
        .then(|| format!(" at {}/s", output::bytes(link.bytes_per_second)));
    let (round_trip_ms, rate) = (link.round_trip_us as f64 / 1e3, rate.unwrap_or_default());
    (link.up && link.round_trip_us > 0).then(|| format!("{round_trip_ms:.1} ms{rate}"))
}

fn troubled_links(status: &NodeStatus) -> Rows {
    let row = |link: &LinkStatus| {
        let state = match link {
            LinkStatus { up: false, .. } => {
                format!("down for {}: {}", age(link.since_ms), link.reason)
            }
            LinkStatus { delay_ms: 1.., .. } => format!("up, delayed by {} ms", link.delay_ms),
            LinkStatus {
                stands_by: true, ..
            } => "up, stands by".to_owned(),
            _ => return None,
        };
        Some(vec![status.name.clone(), link.neighbour.clone(), state])
    };
    status.links.iter().filter_map(row).collect()
}

fn buffers(status: &NodeStatus) -> Rows {
    let row = |buffer: String, frame: &Option<Frame>, mark: &Option<Mark>| {
        let holds = frame.as_ref().map_or("no frame".to_owned(), |frame| {
            let messages = count(frame.message_count, "message");
            format!("{messages} for {}", member(&frame.destination))
        });
        let token = mark.as_ref().map_or(String::new(), |mark| {
            let phase = lower_name(mark.phase().as_str_name(), "PHASE_");
            format!("{phase}, started by {}", member(&mark.initiator))
        });
        (frame.is_some() || mark.is_some()).then(|| vec![status.name.clone(), buffer, holds, token])
    };
    let Some(state) = &status.state else {
        return Rows::new();
    };
    let on_links = state.links.iter().flat_map(|link| {
        [
            row(
                format!("IN from {}", link.neighbour),
                &link.in_frame,
                &link.in_mark,
            ),
            row(
                format!("OUT to {}", link.neighbour),
                &link.out_frame,
                &link.out_mark,
            ),
        ]
    });
    let ext = row("EXT".to_owned(), &state.ext, &None);
    on_links.chain([ext]).flatten().collect()
}

fn waiting(status: &NodeStatus) -> Rows {
    let queues = status.queues.iter().filter(|queue| queue.messages > 0);
    let rows = queues.map(|queue| {
        vec![
            status.name.clone(),
            kind_name(queue.kind()).to_owned(),
            recipient(queue.kind(), &queue.key),
            output::number(queue.messages),
            output::bytes(queue.bytes),
            age(queue.oldest_ms),
            queue.reason.clone(),
        ]
    });
    let links = status.links.iter().filter(|link| link.waiting_messages > 0);
    let on_links = links.map(|link| {
        vec![
            status.name.clone(),
            "OUT".to_owned(),
            link.neighbour.clone(),
            output::number(link.waiting_messages),
            String::new(),
            age(link.since_ms),
            format!("only {} knows whether it has copied them", link.neighbour),
        ]
    });
    rows.chain(on_links).collect()
}

/// A problem that many nodes share takes one row.
fn troubles(answers: &[&NodeStatus]) -> Rows {
    let mut sufferers = BTreeMap::<_, Vec<_>>::new();
    for status in answers {
        let lists = [
            ("wrong routes to", &status.wrong_routes),
            ("no way to", &status.unreachable),
            ("the inbox is full at", &status.full),
            ("to leave, it waits for", &status.waits_for),
        ];
        let lists = lists.into_iter().filter(|(_, names)| !names.is_empty());
        let lists = lists.map(|(what, names)| format!("{what} {}", some_of(names)));
        for problem in status.problems.iter().cloned().chain(lists) {
            sufferers
                .entry(problem)
                .or_default()
                .push(status.name.clone());
        }
    }
    let row = |(problem, names): (_, Vec<_>)| vec![format!("{}: {problem}", some_of(&names))];
    sufferers.into_iter().map(row).collect()
}

fn some_of(names: &[String]) -> String {
    match names.split_at(names.len().min(NAMES_SHOWN)) {
        (all, []) => all.join(", "),
        (first, rest) => format!("{} and {} more", first.join(", "), rest.len()),
    }
}

fn rules(answers: &[&NodeStatus]) -> Rows {
    let mut totals = BTreeMap::<_, u64>::new();
    for (rule, times) in answers.iter().flat_map(|status| &status.rules) {
        *totals.entry(rule).or_default() += times;
    }
    let fired = totals.into_iter().filter(|&(_, times)| times > 0);
    let row = |(rule, times): (&String, u64)| vec![rule.clone(), output::number(times)];
    fired.map(row).collect()
}

fn member(name: &str) -> &str {
    if name.is_empty() {
        "a non-member"
    } else {
        name
    }
}

fn age(milliseconds: u64) -> String {
    output::duration(Duration::from_millis(milliseconds))
}
