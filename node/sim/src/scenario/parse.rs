//! Reads scenario files. docs/design/verification.md describes the lines.

use super::{Command, Content, Line, Place, Scenario, ScenarioError};
use crate::message::{GHOST, MessageId};
use crate::notation::{PHASES, ROLES};
use crate::topology::{Port, Topology, id};
use crate::world::{Action, Crash};
use snaptree_protocol::{Buffer, Mark, Rank, Rule, Token};
use std::sync::Arc;

const MOST_NODES: usize = 100;
const MOST_MESSAGES: usize = 1000;
/// Fresh values start here, so that none can equal one that a scenario wrote.
const VALUE_LIMIT: u64 = crate::world::FIRST_FRESH;

const COMMANDS: &str = "chain, BUFFER = CONTENT, send, route, reroute, parking, inbox, views, show, \
                        step, rest, run, cut, heal, crash, heartbeat, stall, resume and expect";

type Parsed<T> = Result<T, String>;

pub(super) fn parse(text: &str) -> Result<Scenario, ScenarioError> {
    let numbered = text.lines().zip(1..).map(|(line, number)| {
        let code = line.split('#').next().unwrap_or_default();
        (
            number,
            line.trim(),
            code.split_whitespace().collect::<Vec<_>>(),
        )
    });
    let lines: Vec<_> = numbered.filter(|line| !line.2.is_empty()).collect();
    let chains = lines.iter().take_while(|line| line.2[0] == "chain").count();
    let at = |line: usize| move |cause| ScenarioError { line, cause };
    let (mut names, mut edges) = (Vec::new(), Vec::new());
    for (number, _, words) in &lines[..chains] {
        add_chain(&words[1..], &mut names, &mut edges).map_err(at(*number))?;
    }
    let missing = "a scenario begins with its tree, as in `chain a b c`".to_owned();
    let first = lines.first().map_or(1, |line| line.0);
    let tree = Topology::new(names, &edges)
        .ok_or(missing)
        .map_err(at(first))?;
    let mut parser = Parser {
        tree: &tree,
        labels: vec!["ghost".to_owned()],
        destinations: vec![0],
    };
    let mut parsed = Vec::new();
    for (number, text, words) in &lines[chains..] {
        parsed.push(Line {
            number: *number,
            text: (*text).to_owned(),
            command: parser.command(words).map_err(at(*number))?,
        });
    }
    let labels = parser.labels;
    Ok(Scenario {
        tree: Arc::new(tree),
        labels,
        lines: parsed,
    })
}

fn add_chain(
    words: &[&str],
    names: &mut Vec<String>,
    edges: &mut Vec<(usize, usize)>,
) -> Parsed<()> {
    if words.len() < 2 {
        return Err("a chain has at least two nodes".to_owned());
    }
    let mut last = names.iter().position(|name| name == words[0]);
    if last.is_none() && !names.is_empty() {
        return Err(format!(
            "a further chain must start at a node of the tree, which {:?} is not",
            words[0]
        ));
    }
    for word in &words[usize::from(last.is_some())..] {
        check_name(word)?;
        if names.iter().any(|name| name == word) {
            return Err(format!(
                "{word} is in the tree already, so this would close a cycle"
            ));
        }
        if names.len() == MOST_NODES {
            return Err(format!("a scenario has at most {MOST_NODES} nodes"));
        }
        edges.extend(last.map(|last| (last, names.len())));
        last = Some(names.len());
        names.push((*word).to_owned());
    }
    Ok(())
}

fn check_name(word: &str) -> Parsed<()> {
    match !word.is_empty()
        && word
            .chars()
            .all(|it| it.is_alphanumeric() || "_-".contains(it))
    {
        true => Ok(()),
        false => Err(format!(
            "{word:?} is not a name: use letters, digits, _ and -"
        )),
    }
}

fn number(word: &str) -> Parsed<u64> {
    let value = word.parse().ok().filter(|&value| value < VALUE_LIMIT);
    value.ok_or_else(|| format!("{word:?} is not a whole number below {VALUE_LIMIT}"))
}

fn one_of<T: Copy>(what: &str, word: &str, known: &[(&str, T)]) -> Parsed<T> {
    let found = known.iter().find(|it| it.0 == word).map(|it| it.1);
    found.ok_or_else(|| {
        let names: Vec<&str> = known.iter().map(|it| it.0).collect();
        format!("{word:?} is not a {what}; there are {}", names.join(", "))
    })
}

fn rule(word: &str) -> Parsed<Rule> {
    let rules: Vec<_> = Rule::ALL.iter().map(|&rule| (rule.name(), rule)).collect();
    one_of("rule", word, &rules)
}

struct Parser<'a> {
    tree: &'a Topology,
    /// Both by message number.
    labels: Vec<String>,
    destinations: Vec<usize>,
}

impl Parser<'_> {
    fn command(&mut self, words: &[&str]) -> Parsed<Command> {
        let apply = Command::Apply;
        Ok(match *words {
            [buffer, "=", ref rest @ ..] => self.planting(self.place(buffer)?, rest)?,
            ["send", from, message] => {
                let (from, known) = (self.node(from)?, self.labels.len());
                match self.message(message)? {
                    (id, _) if (id as usize) < known => {
                        return Err("send needs a new label".to_owned());
                    }
                    (_, to) if to == from => {
                        return Err("a message to oneself passes no buffer".to_owned());
                    }
                    (_, to) => apply(Action::send(from, to)),
                }
            }
            ["route", at, to, "via", next] => {
                let ((at, link), to) = (self.port(at, next)?, self.node(to)?);
                apply(Action::Misroute { at, to, link })
            }
            ["reroute", at] => apply(Action::ReleaseTable(self.node(at)?)),
            ["parking", frames] => Command::Parking(number(frames)? as usize),
            ["inbox", frames] => Command::Inbox(number(frames)?.max(1) as usize),
            ["views", "atomic"] => Command::AtomicViews(true),
            ["views", "stale"] => Command::AtomicViews(false),
            ["show", from, "to", to] => Command::Show(self.port(to, from)?),
            ["step", buffer] => Command::Step(self.place(buffer)?, None),
            ["step", buffer, name] => Command::Step(self.place(buffer)?, Some(rule(name)?)),
            ["rest", at] => Command::Rest(self.node(at)?),
            ["run"] => Command::Run(None),
            ["run", "until", name] => Command::Run(Some(rule(name)?)),
            ["cut", one, other] => apply(Action::SetCut(self.port(one, other)?, true)),
            ["heal", one, other] => apply(Action::SetCut(self.port(one, other)?, false)),
            ["crash", at] => apply(Action::Crash(self.node(at)?, Crash::default())),
            ["heartbeat", at] => apply(Action::Heartbeat(self.node(at)?)),
            ["stall", at] => apply(Action::SetStalled(self.node(at)?, true)),
            ["resume", at] => apply(Action::SetStalled(self.node(at)?, false)),
            ["expect", "idle", buffer] => Command::ExpectIdle(self.place(buffer)?),
            ["expect", "fired", name] => Command::ExpectFired(rule(name)?, true),
            ["expect", "never", name] => Command::ExpectFired(rule(name)?, false),
            ["expect", "delivered", label] => Command::ExpectDelivered(self.label(label)?, true),
            ["expect", "waiting", label] => Command::ExpectDelivered(self.label(label)?, false),
            ["expect", buffer, "holds", label] => {
                Command::ExpectHolds(self.place(buffer)?, self.label(label)?)
            }
            ["chain", ..] => return Err("chains come before every other line".to_owned()),
            _ => {
                return Err(format!(
                    "cannot read {:?}; the commands are {COMMANDS}",
                    words.join(" ")
                ));
            }
        })
    }

    fn node(&self, name: &str) -> Parsed<usize> {
        self.tree
            .find(name)
            .ok_or_else(|| format!("there is no node {name:?}"))
    }

    fn port(&self, name: &str, neighbour: &str) -> Parsed<Port> {
        let (at, other) = (self.node(name)?, self.node(neighbour)?);
        let link = (0..self.tree.degree(at)).find(|&link| self.tree.across((at, link)).0 == other);
        Ok((
            at,
            link.ok_or_else(|| format!("{name} has no link to {neighbour}"))?,
        ))
    }

    fn place(&self, word: &str) -> Parsed<Place> {
        let malformed = || format!("{word:?} is not a buffer, such as a.in(b), a.out(b) or a.ext");
        let (name, rest) = word.split_once('.').ok_or_else(malformed)?;
        match rest.strip_suffix(')').and_then(|rest| rest.split_once('(')) {
            None if rest == "ext" => Ok((self.node(name)?, Buffer::Ext)),
            Some(("in", other)) => self
                .port(name, other)
                .map(|(at, link)| (at, Buffer::In(link))),
            Some(("out", other)) => self
                .port(name, other)
                .map(|(at, link)| (at, Buffer::Out(link))),
            _ => Err(malformed()),
        }
    }

    fn label(&self, label: &str) -> Parsed<MessageId> {
        let known = self.labels.iter().skip(1).position(|known| known == label);
        let known =
            known.ok_or_else(|| format!("no earlier line has a valid message {label:?}"))?;
        Ok(known as MessageId + 1)
    }

    /// Reads `label>destination`. A label that has been used before means a copy.
    fn message(&mut self, word: &str) -> Parsed<(MessageId, usize)> {
        let malformed = || format!("{word:?} is not a message, such as m>c or ghost>c");
        let (label, to) = word.split_once('>').ok_or_else(malformed)?;
        let to = self.node(to)?;
        check_name(label)?;
        match self.label(label) {
            _ if label == "ghost" => Ok((GHOST, to)),
            Ok(known) if self.destinations[known as usize] == to => Ok((known, to)),
            Ok(_) => Err(format!(
                "{label} has another destination on an earlier line"
            )),
            Err(_) if self.labels.len() > MOST_MESSAGES => {
                Err(format!("a scenario has at most {MOST_MESSAGES} messages"))
            }
            Err(_) => {
                self.labels.push(label.to_owned());
                self.destinations.push(to);
                Ok((self.labels.len() as MessageId - 1, to))
            }
        }
    }

    fn planting(&mut self, place: Place, words: &[&str]) -> Parsed<Command> {
        let rest = words.join(" ");
        let (content, mark) = match rest.split_once('[') {
            Some((_, _)) if place.1 == Buffer::Ext => return Err("EXT has no mark".to_owned()),
            Some((content, mark)) => {
                let mark = mark.strip_suffix(']').ok_or("a mark ends with ]")?;
                (content, Some(self.mark(place, mark)?))
            }
            None => (&*rest, None),
        };
        let words: Vec<&str> = content.split_whitespace().collect();
        let (what, colour) = match words[..] {
            [what] => (what, None),
            [what, colour] if colour.starts_with("colour=") => (what, Some(number(&colour[7..])?)),
            _ => {
                return Err(
                    "a buffer holds `empty`, `husk colour=N`, or a message such as m>c".to_owned(),
                );
            }
        };
        let content = match (what, colour, place.1) {
            ("empty", None, _) => Content::Empty,
            ("husk", Some(colour), Buffer::In(_)) => Content::Husk(colour),
            ("husk", ..) => return Err("a husk lies in an IN, and needs a colour".to_owned()),
            _ => {
                let (message, to) = self.message(what)?;
                Content::Frame {
                    message,
                    to,
                    colour,
                }
            }
        };
        Ok(Command::Plant(place, content, mark))
    }

    fn mark(&self, (at, buffer): Place, text: &str) -> Parsed<Mark> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let [phase, role, ref fields @ ..] = words[..] else {
            return Err(
                "a mark begins with its phase and role, as in [search via x=1 token=a/b]"
                    .to_owned(),
            );
        };
        let (Buffer::In(mut link) | Buffer::Out(mut link)) = buffer else {
            return Err("EXT has no mark".to_owned());
        };
        let (mut rank, mut position, mut nonce, mut seal, mut offer) = (None, 0, 0, 0, 0);
        for field in fields {
            match field.split_once('=') {
                Some(("x", value)) => position = number(value)? as u32,
                Some(("nonce", value)) => nonce = number(value)?,
                Some(("seal", value)) => seal = number(value)?,
                Some(("offer", value)) => offer = number(value)?,
                Some(("link", other)) => link = self.port(self.tree.name(at), other)?.1,
                Some(("token", value)) => {
                    let (initiator, neighbour) = value.split_once('/').ok_or("write token=a/b")?;
                    rank = Some(Rank {
                        initiator: id(self.node(initiator)?),
                        neighbour: id(self.node(neighbour)?),
                    });
                }
                _ => {
                    return Err(format!(
                        "{field:?} is not one of x=, token=, link=, nonce=, seal= and offer="
                    ));
                }
            }
        }
        Ok(Mark {
            token: Token {
                rank: rank.ok_or("a mark needs its token, as in token=a/b")?,
                nonce,
            },
            position,
            phase: one_of("phase", phase, &PHASES)?,
            role: one_of("role", role, &ROLES)?,
            seal,
            offer,
            link,
        })
    }
}
