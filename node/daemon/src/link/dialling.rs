//! The side that dials: a node calls its parent and its peers, and calls again for ever.

use super::accepting::PROBE_WAIT;
use super::redial::Redial;
use super::{
    EXCHANGE_PATH, Inbound, Links, MAX_HELLO_BYTES, describe, encoded, one_line, unwrap_message,
};
use crate::live::Live;
use crate::shell::{Closed, Shell};
use crate::transport::{BytesRead, Dialer, Dialled};
use futures_util::{FutureExt, StreamExt, stream};
use snaptree_core::{Obstacle, Opened, quoted};
use snaptree_proto::v1::link_message::Kind;
use snaptree_protocol::Dial;
use std::collections::BTreeSet;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tonic::Code;

/// How far the time for a handshake is stretched while attempts run out of it.
const MOST_STRETCH: u32 = 8;

enum Failure {
    Absent(String),
    Refused(String),
}

/// One attempt to reach one neighbour.
struct Attempt<'a> {
    neighbour: &'a str,
    /// Its key in the config, and the same in words.
    role: (&'static str, &'static str),
    dial: Dial,
}

impl Links {
    /// Runs until it is dropped, and follows the config.
    pub async fn keep_dialling(self) {
        let (mut live, mut callers, mut called) =
            (self.live.clone(), JoinSet::new(), BTreeSet::new());
        loop {
            for neighbour in live.latest().dialers.keys() {
                if called.insert(neighbour.clone()) {
                    callers.spawn(self.clone().keep_calling(neighbour.clone(), live.clone()));
                }
            }
            tokio::select! {
                () = live.changed() => {}
                Some(ended) = callers.join_next() => match ended {
                    Ok(neighbour) => drop(called.remove(&neighbour)),
                    Err(_) => return,
                },
            }
        }
    }

    /// One attempt ends before the next begins. Gives `neighbour` back once the config has dropped it.
    async fn keep_calling(self, neighbour: String, mut live: Live) -> String {
        while let Some(dialer) = live.latest().dialers.get(&neighbour).cloned() {
            let config = live.config();
            let mut redial = Redial::new(Duration::from_millis(config.redial_max_ms.into()));
            let usual = Duration::from_millis(config.links.handshake_timeout_ms.into());
            let role = match &config.parent {
                Some(parent) if parent.name == neighbour => ("parent", "the parent"),
                _ => ("peers", "the peer"),
            };
            let mut patience = usual;
            loop {
                let call = self.call_until_linked(
                    &neighbour,
                    role,
                    &dialer,
                    &mut redial,
                    (usual, &mut patience),
                );
                let (opened, closed, inbound) = tokio::select! {
                    linked = call => linked,
                    () = live.changed() => break,
                };
                let connected = Instant::now();
                self.listen(opened, closed, inbound).await;
                if live.has_changed() {
                    break;
                }
                redial.note_connection(connected.elapsed());
                sleep(redial.next_pause(false)).await;
            }
        }
        neighbour
    }

    async fn call_until_linked(
        &self,
        neighbour: &str,
        role: (&'static str, &'static str),
        dialer: &Dialer,
        redial: &mut Redial,
        (usual, patience): (Duration, &mut Duration),
    ) -> (Opened, Closed, Inbound) {
        loop {
            let (started, mut is_refused) = (Instant::now(), false);
            if let Some(mut life) = self.shell.peek(|shell| watch_link(shell, neighbour)) {
                // The other end has dialled first.
                while life.changed().await.is_ok() {}
                redial.note_connection(started.elapsed());
            } else if let Some(dial) = self.shell.peek(|shell| shell.core.begin_dial(neighbour)) {
                let attempt = Attempt {
                    neighbour,
                    role,
                    dial,
                };
                let failure = match self.connect(&attempt, dialer, *patience).await {
                    Ok(linked) => {
                        *patience = (2 * started.elapsed()).clamp(usual, usual * MOST_STRETCH);
                        return linked;
                    }
                    Err(failure) => failure,
                };
                is_refused = matches!(failure, Failure::Refused(_));
                let (Failure::Absent(why) | Failure::Refused(why)) = failure;
                self.note_down(neighbour, &why);
                if started.elapsed() >= *patience {
                    *patience = (2 * *patience).min(usual * MOST_STRETCH);
                }
            }
            sleep(redial.next_pause(is_refused)).await;
        }
    }

    async fn connect(
        &self,
        attempt: &Attempt<'_>,
        dialer: &Dialer,
        patience: Duration,
    ) -> Result<(Opened, Closed, Inbound), Failure> {
        let dialled = dialer.dial_within(patience).await;
        let (dialled, bytes_read) = dialled.map_err(|error| Failure::Absent(error.to_string()))?;
        let greet = self.greet(attempt, dialled, &bytes_read);
        let greeted = bytes_read.while_growing(patience + PROBE_WAIT, greet);
        let unanswered =
            || Failure::Absent(format!("{} did not answer the greeting", attempt.role.1));
        greeted.await.ok_or_else(unanswered)?
    }

    async fn greet(
        &self,
        attempt: &Attempt<'_>,
        dialled: Dialled,
        bytes_read: &BytesRead,
    ) -> Result<(Opened, Closed, Inbound), Failure> {
        let (neighbour, (key, role)) = (attempt.neighbour, attempt.role);
        // No snapshot goes before the answer: an abandoned dial might deliver it late.
        let (start, started) = oneshot::channel();
        let snapshots = started.into_stream().flat_map(stream::iter).flatten();
        let messages = encoded(self.greeting(neighbour, "")).chain(snapshots);
        let answer = dialled
            .call(EXCHANGE_PATH, messages)
            .await
            .map_err(|status| match status.code() {
                Code::FailedPrecondition | Code::PermissionDenied | Code::AlreadyExists => {
                    Failure::Refused(format!("{role} refused: {}", describe(&status)))
                }
                Code::Unimplemented => {
                    Failure::Refused(format!("`{key}.address` is not {role}'s `links` listener"))
                }
                _ => Failure::Absent(describe(&status)),
            })?;
        let mut inbound = Inbound::new(answer, MAX_HELLO_BYTES);
        let Kind::Hello(hello) =
            unwrap_message(inbound.message().await).map_err(Failure::Absent)?
        else {
            return Err(Failure::Refused(
                "a snapshot came before the greeting".to_owned(),
            ));
        };
        let remote = (self.remote(&hello, one_line(&hello.address))).map_err(Failure::Refused)?;
        if hello.sender != neighbour {
            return Err(Failure::Refused(format!(
                "{} answered in place of {neighbour:?}",
                quoted(&hello.sender)
            )));
        }
        if !hello.refusal.is_empty() {
            // It may be how either end learns that it, or the other, has been removed.
            let _ = self
                .shell
                .change(|shell| shell.core.meet(neighbour, &remote, true));
            return Err(Failure::Refused(format!(
                "{role} refused: {}",
                one_line(&hello.refusal)
            )));
        }
        inbound.max_message_bytes = self.max_snapshot_bytes(&remote);
        let admit =
            |shell: &mut Shell| shell.admit(neighbour, &remote, Some(attempt.dial), bytes_read);
        let (opened, closed) = self
            .shell
            .change(admit)
            .map_err(|obstacle| match obstacle {
                Obstacle::Refused(why) => Failure::Absent(why),
                Obstacle::Unwelcome(why) | Obstacle::Dismissed(why) => Failure::Refused(why),
                Obstacle::Taken(_, by) => {
                    Failure::Absent(format!("the link is still held by {by}"))
                }
            })?;
        // If the stream has gone already, so has `inbound`, and `listen` will say why.
        let _ = start.send(self.snapshots(opened, &hello));
        Ok((opened, closed, inbound))
    }
}

/// It closes with the link's connection, if there is one.
fn watch_link(shell: &mut Shell, neighbour: &str) -> Option<tokio::sync::watch::Receiver<()>> {
    let opened = shell.core.opened(shell.core.members().link(neighbour)?)?;
    shell.watch_life(opened)
}
