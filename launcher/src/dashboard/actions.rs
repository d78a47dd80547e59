//! What the page can ask for.

use super::{
    changes,
    pacing::Pacing,
    session::Session,
    watch::{answers, is_busy},
};
use crate::{
    client::parent_in_use,
    faults::{self, Corruption, Damage, Deadlock, Shape},
    output::count,
};
use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use std::time::{Duration, Instant};
use tokio::time::sleep;

const SNAPSHOT_TIME: Duration = Duration::from_millis(150);
const MAX_HOLD_ROUTES_MS: u32 = 600_000;
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
pub(super) enum Action {
    Send {
        from: String,
        to: String,
        text: String,
    },
    Traffic {
        rate: u64,
    },
    /// Without a node, all that answer.
    Corrupt {
        node: Option<String>,
        #[serde(default)]
        hold_routes_ms: u32,
    },
    /// Leaves the cluster paused, with the deadlock in place.
    Deadlock {
        #[serde(default)]
        sub_cycle: bool,
        node: Option<String>,
    },
    Cut {
        link: [String; 2],
    },
    Heal {
        link: [String; 2],
    },
    Join {
        node: String,
        parent: String,
    },
    Move {
        node: String,
        parent: String,
    },
    Remove {
        node: String,
        #[serde(default)]
        force: bool,
    },
    Pause,
    Resume,
    Step,
}

/// Gives `{"said": a sentence}`, or for a step `{"fired": the rule, or null}`.
pub(super) async fn perform(
    action: Action,
    session: &Session,
    pacing: &mut Pacing,
) -> Result<Value> {
    let Session {
        nodes,
        watch,
        messages,
        ..
    } = session;
    let said = match action {
        Action::Send { from, to, text } => {
            messages.send_text(&from, &to, &text).await?;
            format!("{from} has accepted the message for {to}.")
        }
        Action::Traffic { rate: 0 } => {
            messages.stop_traffic();
            "Traffic has stopped.".to_owned()
        }
        Action::Traffic { rate } => {
            messages.set_rate(rate)?;
            format!(
                "Sending {} a second between nodes drawn at random.",
                count(rate, "message")
            )
        }
        Action::Corrupt {
            node,
            hold_routes_ms,
        } => corrupt(session, node, hold_routes_ms).await?,
        Action::Deadlock { sub_cycle, node } => {
            let shape = if sub_cycle {
                Shape::SubCycle
            } else {
                Shape::FullCycle
            };
            return plant(session, pacing, shape, node).await;
        }
        Action::Cut { link: [a, b] } => {
            let seen = watch.look().await;
            let has_spare =
                answers(&seen).any(|(_, status)| status.links.iter().any(|it| it.stands_by));
            faults::cut(nodes, &a, &b).await?;
            let outcome = match has_spare {
                true => {
                    "If a spare leads round it, the tree re-forms, and nothing is lost or repeated."
                }
                false => "Messages that need it will wait.",
            };
            format!("The link {a} – {b} is cut. {outcome}")
        }
        Action::Heal { link: [a, b] } => {
            faults::heal(nodes, &a, &b).await?;
            format!("The link {a} – {b} may connect again.")
        }
        Action::Join { node, parent } => changes::join(session, &node, &parent).await?,
        Action::Move { node, parent } => changes::relocate(session, &node, &parent).await?,
        Action::Remove { node, force } => changes::remove(session, &node, force).await?,
        Action::Pause => {
            pacing.pause(&watch.look().await).await?;
            "No rule fires until you step. Snapshots and routing go on.".to_owned()
        }
        Action::Resume => {
            pacing.resume(&watch.look().await).await?;
            "The rules run at full speed.".to_owned()
        }
        Action::Step => return step(session, pacing).await,
    };
    Ok(json!({ "said": said }))
}

async fn corrupt(session: &Session, node: Option<String>, hold_routes_ms: u32) -> Result<String> {
    let seen = session.watch.look().await;
    let only = node.map(|name| session.nodes.get(&name)).transpose()?;
    let chosen =
        answers(&seen).filter(|(node, _)| only.is_none_or(|only| only.name() == node.name()));
    let (chosen, statuses): (Vec<_>, Vec<_>) =
        chosen.map(|(node, status)| (node.clone(), status)).unzip();
    // The ledger excuses what a fault may have hit, so none is announced that cannot happen.
    ensure!(!chosen.is_empty(), "no node that answers is chosen");
    ensure!(
        hold_routes_ms <= MAX_HOLD_ROUTES_MS,
        "hold_routes_ms is at most {MAX_HOLD_ROUTES_MS}"
    );
    for status in statuses {
        ensure!(
            status.faults_enabled,
            "{} has faults switched off",
            status.name
        );
    }
    let corruption = Corruption {
        seed: faults::random_seed(),
        hold_routes: Duration::from_millis(hold_routes_ms.into()),
        targets: Vec::new(),
        channel: session.messages.ledger().channel().to_owned(),
    };
    let _fault = session.messages.fault();
    let damage = Damage::of(faults::corrupt(&chosen, &corruption).await?.values());
    let victims = match &chosen[..] {
        [only] => only.name().to_owned(),
        all => count(all.len() as u64, "node"),
    };
    Ok(format!(
        "Overwrote the state of {victims}, leaving {damage}. Every message sent from now on must still arrive exactly once."
    ))
}

async fn plant(
    session: &Session,
    pacing: &mut Pacing,
    shape: Shape,
    near: Option<String>,
) -> Result<Value> {
    let near = near.map(|name| session.nodes.get(&name)).transpose()?;
    // A deadlock is planted in empty buffers only.
    session.messages.stop_traffic();
    let deadline = Instant::now() + DRAIN_PATIENCE;
    let (seen, path) = loop {
        let seen = session.watch.look().await;
        let fit =
            answers(&seen).filter(|(_, status)| !is_busy(status) && status.wrong_routes.is_empty());
        let fit: Vec<_> = fit.map(|(_, status)| status).collect();
        let links = fit.iter().filter(|status| {
            status
                .links
                .iter()
                .any(|link| link.up && link.neighbour == parent_in_use(status))
                && fit.iter().any(|other| other.name == parent_in_use(status))
        });
        let links: Vec<_> = links
            .map(|status| (parent_in_use(status).to_owned(), status.name.clone()))
            .collect();
        let is_near =
            |path: &Vec<String>| near.is_none_or(|near| path.iter().any(|n| n == near.name()));
        let path = shape.paths(&links).into_iter().find(is_near);
        let is_paused = answers(&seen).any(|(_, status)| status.paused);
        let is_quiet = fit.len() == answers(&seen).count();
        if is_quiet || is_paused || Instant::now() > deadline {
            break (seen, path);
        }
        sleep(session.watch.interval()).await;
    };
    let path = path.with_context(|| {
        let length = shape.path_len();
        format!(
            "this deadlock needs {length} linked nodes with empty buffers and right routes; \
             if some are in use, run at full speed for a moment first"
        )
    })?;
    let was_running = !answers(&seen).any(|(_, status)| status.paused);
    pacing.pause(&seen).await?;
    let planted = Deadlock::plant(&session.nodes, shape, &path, session.messages.ledger()).await;
    if planted.is_err() && was_running {
        pacing.release(&seen).await;
    }
    planted?;
    let said = format!(
        "On {}, a ring of buffers is full and each frame waits for the next. Only a token can \
         undo that, by moving one frame aside into EXT.",
        path.join(" – ")
    );
    Ok(json!({"said": said, "path": path}))
}

async fn step(session: &Session, pacing: &mut Pacing) -> Result<Value> {
    let seen = session.watch.look().await;
    // A rule may be waiting for a neighbour's snapshot, the more likely so while frames are about.
    let is_any_busy = answers(&seen).any(|(_, status)| is_busy(status));
    let mut fired = pacing.step(&seen).await?;
    for _ in 0..if is_any_busy { 8 } else { 1 } {
        if fired.is_none() {
            sleep(SNAPSHOT_TIME).await;
            fired = pacing.step(&seen).await?;
        }
    }
    let fired = fired.map(|(node, event)| {
        json!({
            "node": node,
            "rule": event.rule,
            "buffer": event.buffer,
            "neighbour": event.neighbour,
            "paper_label": event.paper_label,
            "explanation": event.explanation,
        })
    });
    Ok(json!({ "fired": fired }))
}
