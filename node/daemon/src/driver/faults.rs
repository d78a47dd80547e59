//! The faults that `Admin` injects, and stepping by hand.

use super::{Driver, Stored, events};
use crate::batch::Header;
use crate::members::Members;
use crate::wire::{Decoder, Detail, Encoder};
use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use snaptree_proto::v1::{CorruptResponse, Event, ProtocolState};
use snaptree_protocol::NodeId;
use snaptree_protocol::fault::{self, Targets};
use std::time::Duration;
use tokio::time::Instant;

impl Driver {
    pub fn corrupt(
        &mut self,
        seed: u64,
        targets: Targets,
        channel: &str,
        hold: Duration,
    ) -> (CorruptResponse, Stored) {
        tracing::warn!(seed, ?targets, "corrupting the protocol state");
        // One seed for a whole tree should not give every node the same faults.
        let mut rng =
            StdRng::seed_from_u64(seed ^ u64::from(self.members.identity().id.0).rotate_right(16));
        let mut ghost =
            |destination, rng: &mut StdRng| ghost_body(&self.members, destination, channel, rng);
        fault::corrupt(&mut self.node, targets, &mut rng, &mut ghost);
        let report = CorruptResponse {
            frames: self.node.frames().count() as u32,
            marks: self.node.marks().count() as u32,
            wrong_routes: self.wrong_routes().len() as u32,
        };
        (report, self.after_fault(hold))
    }

    pub fn protocol_state(&self) -> ProtocolState {
        Encoder {
            members: &self.members,
            detail: Detail::BodyAndSummary,
        }
        .state(&self.node)
    }

    /// A malformed state changes nothing.
    pub fn plant(&mut self, state: ProtocolState, hold: Duration) -> Result<Stored, String> {
        self.node = Decoder {
            members: &self.members,
            is_strict: true,
        }
        .planted(&self.node, state)?;
        tracing::warn!("planted a protocol state");
        Ok(self.after_fault(hold))
    }

    fn after_fault(&mut self, hold: Duration) -> Stored {
        (0..self.node.degree()).for_each(|link| self.note_change(link));
        self.agenda.wake_all(&self.node);
        let release = (!hold.is_zero()).then(|| Instant::now() + hold);
        self.timers.release_routes = self.timers.release_routes.max(release);
        self.routing_is_stale = true;
        self.stored()
    }

    pub fn pause(&mut self, timeout: Option<Duration>) {
        self.is_paused = true;
        self.timers.resume = timeout.map(|timeout| Instant::now() + timeout);
    }

    pub fn resume(&mut self) {
        self.is_paused = false;
        self.timers.resume = None;
    }

    pub fn step(&mut self) -> Result<(Option<Event>, Stored), String> {
        if !self.is_paused {
            return Err("the node is running; call Pause before Step".to_owned());
        }
        let firing = if self.queues.journal.is_stuck() {
            None
        } else {
            self.fire()
        };
        let event =
            firing.map(|firing| events::describe(self.events.sequence, firing, &self.members));
        Ok((event, self.stored()))
    }
}

/// Mostly a batch like any other, which will be delivered; now and then one with a flipped bit.
fn ghost_body(members: &Members, destination: NodeId, channel: &str, rng: &mut StdRng) -> Bytes {
    let source = NodeId(rng.random_range(0..members.names().len() as u32));
    let header = Header {
        destination: members.name(destination),
        source: members.name(source),
        channel,
        first_id: rng.random_range(1..u64::MAX),
    };
    let payload = format!("ghost {:08x}", rng.random::<u32>());
    let mut body = header.encode(&[payload.as_bytes()]).to_vec();
    if rng.random_bool(0.1) {
        let index = rng.random_range(0..body.len());
        body[index] ^= 1 << rng.random_range(0..8);
    }
    body.into()
}
