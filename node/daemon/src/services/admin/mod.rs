//! `Admin`: status, faults, queues and the roster.

mod faults;
mod queues;
mod roster;

use super::status::Reporter;
use super::{check_channel, confirm, stopping, until_shutdown};
use crate::members::{not_a_member, not_a_neighbour};
use crate::reload;
use crate::shell::{Handle, Shell, Watcher};
use crate::wire::{Decoder, Detail, Encoder};
use futures_util::stream;
use snaptree_core::Members;
use snaptree_proto::v1::admin_server::{Admin, AdminServer};
use snaptree_proto::v1::{self as pb, LinkAction};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

const MAX_HOLD_MS: u32 = 600_000;
const MAX_DELAY_MS: u32 = 60_000;
const MAX_LISTED: u32 = 10_000;
/// With the bound on unread events, this caps what a watcher can cost a busy node.
const EVENT_BATCH_PAUSE: Duration = Duration::from_millis(50);
const MAX_STATE_BYTES: usize = 256 << 20;

type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    shell: Handle,
    reporter: Reporter,
    reloads: mpsc::Sender<reload::Request>,
    shutdown: CancellationToken,
}

pub fn server(
    reporter: Reporter,
    reloads: mpsc::Sender<reload::Request>,
    shutdown: CancellationToken,
) -> AdminServer<Service> {
    let shell = reporter.shell.clone();
    let (wiring, limits) = (
        reporter.live.config().wiring(),
        shell.peek(|it| *it.core.limits()),
    );
    // Every buffer and view may hold a frame.
    let frames = 3 * shell.peek(|it| it.core.node().degree()) + 1;
    let state_bytes = match wiring.admits_any {
        true => MAX_STATE_BYTES,
        false => frames * limits.max_body_bytes() + (4 << 20),
    };
    let service = Service {
        shell,
        reporter,
        reloads,
        shutdown,
    };
    AdminServer::new(service)
        .accept_compressed(tonic::codec::CompressionEncoding::Gzip)
        .max_decoding_message_size(state_bytes.min(MAX_STATE_BYTES))
}

impl Service {
    fn members(&self) -> Arc<Members> {
        self.shell.peek(|shell| shell.core.members().clone())
    }

    fn inject<T>(&self, fault: impl FnOnce(&mut Shell) -> T) -> Result<T, Status> {
        match self.reporter.live.config().admin.faults.unwrap_or(true) {
            true => Ok(self.shell.change(fault)),
            false => Err(Status::permission_denied(
                "fault injection is switched off here (admin.faults = false)",
            )),
        }
    }

    /// Returns once what the fault did is stored.
    async fn inject_and_store<T>(
        &self,
        fault: impl FnOnce(&mut Shell) -> Result<T, Status>,
    ) -> Reply<T> {
        let (reply, stored) =
            self.inject(|shell| fault(shell).map(|it| (it, shell.all_stored())))??;
        confirm(stored).await?;
        Ok(Response::new(reply))
    }
}

fn at_most(field: &str, value: u32, most: u32) -> Result<u32, Status> {
    match value <= most {
        true => Ok(value),
        false => Err(Status::invalid_argument(format!(
            "{field} is {value}; the most is {most}"
        ))),
    }
}

fn hold(hold_routes_ms: u32) -> Result<Duration, Status> {
    Ok(Duration::from_millis(
        at_most("hold_routes_ms", hold_routes_ms, MAX_HOLD_MS)?.into(),
    ))
}

#[tonic::async_trait]
impl Admin for Service {
    type WatchEventsStream = BoxStream<pb::EventBatch>;

    async fn corrupt(&self, request: Request<pb::CorruptRequest>) -> Reply<pb::CorruptResponse> {
        let request = request.into_inner();
        check_channel(&request.channel)?;
        let (targets, hold) = (
            faults::targets(&request.targets)?,
            hold(request.hold_routes_ms)?,
        );
        self.inject_and_store(|Shell { core, .. }| {
            core.hold_routes(hold);
            Ok(faults::corrupt(
                core,
                request.seed,
                targets,
                &request.channel,
            ))
        })
        .await
    }

    async fn get_state(&self, request: Request<pb::GetStateRequest>) -> Reply<pb::ProtocolState> {
        let encoder = Encoder {
            members: &self.members(),
            detail: match request.get_ref().without_bodies {
                true => Detail::Summary,
                false => Detail::BodyAndSummary,
            },
        };
        let state = self.shell.peek(|shell| encoder.state(shell.core.node()));
        Ok(Response::new(state))
    }

    async fn set_state(
        &self,
        request: Request<pb::SetStateRequest>,
    ) -> Reply<pb::SetStateResponse> {
        let pb::SetStateRequest {
            state,
            hold_routes_ms,
        } = request.into_inner();
        let hold = hold(hold_routes_ms)?;
        self.inject_and_store(|Shell { core, .. }| {
            let state =
                state.ok_or_else(|| Status::invalid_argument("the request has no state"))?;
            let decoder = Decoder::strict(core.members(), core.limits().max_body_bytes());
            let planted = decoder.planted(core.node(), state);
            *core.tamper() = planted.map_err(Status::invalid_argument)?;
            core.hold_routes(hold);
            tracing::warn!("planted a protocol state");
            Ok(pb::SetStateResponse {})
        })
        .await
    }

    async fn pause(&self, request: Request<pb::PauseRequest>) -> Reply<pb::PauseResponse> {
        let timeout = Duration::from_millis(request.get_ref().timeout_ms.into());
        self.inject(|shell| {
            shell
                .core
                .pause(Some(timeout).filter(|timeout| !timeout.is_zero()))
        })?;
        Ok(Response::new(pb::PauseResponse {}))
    }

    async fn step(&self, _: Request<pb::StepRequest>) -> Reply<pb::StepResponse> {
        self.inject_and_store(|shell| match shell.core.is_paused() {
            true => Ok(pb::StepResponse {
                event: shell.step(),
            }),
            false => Err(Status::failed_precondition(
                "the node is running; call Pause before Step",
            )),
        })
        .await
    }

    async fn resume(&self, _: Request<pb::ResumeRequest>) -> Reply<pb::ResumeResponse> {
        self.shell.change(|shell| shell.core.resume());
        Ok(Response::new(pb::ResumeResponse {}))
    }

    async fn set_link(&self, request: Request<pb::SetLinkRequest>) -> Reply<pb::SetLinkResponse> {
        let request = request.get_ref();
        let members = self.members();
        let link = members.link(&request.neighbour);
        let link =
            link.ok_or_else(|| Status::not_found(not_a_neighbour(&members, &request.neighbour)))?;
        let delay_ms = at_most("delay_ms", request.delay_ms, MAX_DELAY_MS)?;
        match request.action() {
            LinkAction::Cut => self.inject(|shell| shell.core.cut(link))?,
            LinkAction::Delay => self.inject(|shell| shell.core.delay(link, delay_ms))?,
            LinkAction::Heal => self.inject(|shell| shell.core.heal(link))?,
            LinkAction::Unspecified => {
                return Err(Status::invalid_argument(
                    "action must be cut, delay or heal",
                ));
            }
        }
        Ok(Response::new(pb::SetLinkResponse {}))
    }

    async fn get_status(&self, _: Request<pb::GetStatusRequest>) -> Reply<pb::NodeStatus> {
        Ok(Response::new(self.reporter.status()))
    }

    async fn watch_events(
        &self,
        _: Request<pb::WatchEventsRequest>,
    ) -> Reply<Self::WatchEventsStream> {
        let watcher = self
            .shell
            .peek(|shell| shell.events.watch())
            .map_err(Status::resource_exhausted)?;
        let batches = stream::unfold(watcher, |mut watcher: Watcher| async {
            tokio::time::sleep(EVENT_BATCH_PAUSE).await;
            Some((Ok(watcher.next_batch().await?), watcher))
        });
        Ok(Response::new(until_shutdown(batches, &self.shutdown)))
    }

    async fn list_queue(
        &self,
        request: Request<pb::ListQueueRequest>,
    ) -> Reply<pb::ListQueueResponse> {
        let request = request.get_ref();
        let kind = queues::kind(request.kind())?;
        let limit = match at_most("limit", request.limit, MAX_LISTED)? {
            0 => 100,
            limit => limit as usize,
        };
        let ((listed, total), disk) = self.shell.peek(|shell| {
            let listed = shell.core.list(kind, request.key.as_deref(), limit);
            (listed, shell.disk.clone())
        });
        let mut batches = Vec::new();
        for listed in listed {
            batches.push(queues::describe(listed, disk.as_ref()).await);
        }
        let total = total as u64;
        Ok(Response::new(pb::ListQueueResponse { batches, total }))
    }

    async fn purge(&self, request: Request<pb::PurgeRequest>) -> Reply<pb::PurgeResponse> {
        let kind = queues::kind(request.get_ref().kind())?;
        let (purged, stored) = self.shell.change(|shell| {
            let (purged, call) = shell.core.purge(kind, request.get_ref().key.as_deref());
            (purged, shell.stored(call))
        });
        confirm(stored).await?;
        Ok(Response::new(pb::PurgeResponse {
            messages: purged.messages,
            bytes: purged.bytes,
        }))
    }

    async fn resend(&self, request: Request<pb::ResendRequest>) -> Reply<pb::ResendResponse> {
        let pb::ResendRequest { key, to } = request.into_inner();
        let members = self.members();
        let unknown = || Status::not_found(not_a_member(&members, &to));
        let to = (!to.is_empty()).then(|| members.id(&to).ok_or_else(unknown));
        let to = to.transpose()?;
        let (report, stored) = self.shell.change(|shell| shell.resend(key.as_deref(), to));
        let report = report.await.map_err(|_| stopping())?;
        confirm(stored).await?;
        Ok(Response::new(pb::ResendResponse {
            messages: report.messages,
            without_room: report.without_room,
            for_non_members: report.for_non_members,
            unreadable: report.unreadable,
        }))
    }

    async fn reload(&self, _: Request<pb::ReloadRequest>) -> Reply<pb::ReloadResponse> {
        let (reply, outcome) = oneshot::channel();
        self.reloads.send(reply).await.map_err(|_| stopping())?;
        let outcome = outcome.await.map_err(|_| stopping())?;
        let needs_restart = outcome.map_err(Status::failed_precondition)?;
        Ok(Response::new(pb::ReloadResponse { needs_restart }))
    }

    async fn add_member(
        &self,
        request: Request<pb::AddMemberRequest>,
    ) -> Reply<pb::AddMemberResponse> {
        roster::add(&self.shell, &request.get_ref().name)
            .await
            .map(Response::new)
    }

    async fn remove_member(
        &self,
        request: Request<pb::RemoveMemberRequest>,
    ) -> Reply<pb::RemoveMemberResponse> {
        roster::remove(&self.shell, &request.get_ref().name).await?;
        Ok(Response::new(pb::RemoveMemberResponse {}))
    }

    async fn leave(&self, request: Request<pb::LeaveRequest>) -> Reply<pb::LeaveResponse> {
        roster::leave(&self.shell, !request.get_ref().cancel)
            .await
            .map(Response::new)
    }
}
