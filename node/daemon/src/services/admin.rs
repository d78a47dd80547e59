//! `Admin`: status, faults and queues.

use super::{check_channel, confirm, until_shutdown};
use crate::config::Config;
use crate::driver::{Driver, Handle, Watcher};
use crate::members::Members;
use futures_util::stream;
use snaptree_proto::v1::admin_server::{Admin, AdminServer};
use snaptree_proto::v1::{self as pb, LinkAction, QueueKind, Target};
use snaptree_protocol::fault::Targets;
use std::sync::Arc;
use std::time::Duration;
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
    driver: Handle,
    members: Arc<Members>,
    allows_faults: bool,
    shutdown: CancellationToken,
}

pub fn server(
    config: &Config,
    members: Arc<Members>,
    driver: Handle,
    shutdown: CancellationToken,
) -> AdminServer<Service> {
    // Every buffer and view may hold a frame.
    let frames = 3 * members.identity().neighbours.len() + 1;
    let state_bytes = frames * members.identity().max_body_bytes + (4 << 20);
    let service = Service {
        driver,
        members,
        allows_faults: config.admin.faults.unwrap_or(true),
        shutdown,
    };
    AdminServer::new(service).max_decoding_message_size(state_bytes.min(MAX_STATE_BYTES))
}

impl Service {
    fn inject<T>(&self, fault: impl FnOnce(&mut Driver) -> T) -> Result<T, Status> {
        match self.allows_faults {
            true => Ok(self.driver.change(fault)),
            false => Err(Status::permission_denied(
                "fault injection is switched off here (admin.faults = false)",
            )),
        }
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

fn targets(asked: &[i32]) -> Result<Targets, Status> {
    let mut targets = if asked.is_empty() {
        Targets::ALL
    } else {
        Targets::default()
    };
    for &target in asked {
        *match Target::try_from(target).unwrap_or_default() {
            Target::Buffers => &mut targets.buffers,
            Target::Ext => &mut targets.ext,
            Target::Marks => &mut targets.marks,
            Target::Views => &mut targets.views,
            Target::Routes => &mut targets.routes,
            Target::Pointers => &mut targets.pointers,
            Target::Unspecified => {
                return Err(Status::invalid_argument(format!(
                    "{target} is not a target"
                )));
            }
        } = true;
    }
    Ok(targets)
}

fn queue_kind(kind: QueueKind) -> Result<QueueKind, Status> {
    match kind {
        QueueKind::Unspecified => Err(Status::invalid_argument(
            "kind must name the outbox, the inbox, parking or the dead letters",
        )),
        _ => Ok(kind),
    }
}

#[tonic::async_trait]
impl Admin for Service {
    type WatchEventsStream = BoxStream<pb::EventBatch>;

    async fn corrupt(&self, request: Request<pb::CorruptRequest>) -> Reply<pb::CorruptResponse> {
        let request = request.into_inner();
        check_channel(&request.channel)?;
        let (targets, hold) = (targets(&request.targets)?, hold(request.hold_routes_ms)?);
        let (report, stored) =
            self.inject(|driver| driver.corrupt(request.seed, targets, &request.channel, hold))?;
        confirm(stored).await?;
        Ok(Response::new(report))
    }

    async fn get_state(&self, _: Request<pb::GetStateRequest>) -> Reply<pb::ProtocolState> {
        Ok(Response::new(
            self.driver.peek(|driver| driver.protocol_state()),
        ))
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
        let planted =
            self.inject(|driver| driver.plant(state.ok_or("the request has no state")?, hold))?;
        confirm(planted.map_err(Status::invalid_argument)?).await?;
        Ok(Response::new(pb::SetStateResponse {}))
    }

    async fn pause(&self, request: Request<pb::PauseRequest>) -> Reply<pb::PauseResponse> {
        let timeout = Duration::from_millis(request.get_ref().timeout_ms.into());
        self.inject(|driver| driver.pause(Some(timeout).filter(|timeout| !timeout.is_zero())))?;
        Ok(Response::new(pb::PauseResponse {}))
    }

    async fn step(&self, _: Request<pb::StepRequest>) -> Reply<pb::StepResponse> {
        let (event, stored) = self
            .inject(Driver::step)?
            .map_err(Status::failed_precondition)?;
        confirm(stored).await?;
        Ok(Response::new(pb::StepResponse { event }))
    }

    async fn resume(&self, _: Request<pb::ResumeRequest>) -> Reply<pb::ResumeResponse> {
        self.driver.change(Driver::resume);
        Ok(Response::new(pb::ResumeResponse {}))
    }

    async fn set_link(&self, request: Request<pb::SetLinkRequest>) -> Reply<pb::SetLinkResponse> {
        let request = request.get_ref();
        let link = self.members.link(&request.neighbour);
        let link = link
            .ok_or_else(|| Status::not_found(self.members.not_a_neighbour(&request.neighbour)))?;
        let delay_ms = at_most("delay_ms", request.delay_ms, MAX_DELAY_MS)?;
        match request.action() {
            LinkAction::Cut => self.inject(|driver| driver.cut(link))?,
            LinkAction::Delay => self.inject(|driver| driver.delay(link, delay_ms))?,
            LinkAction::Heal => self.inject(|driver| driver.heal(link))?,
            LinkAction::Unspecified => {
                return Err(Status::invalid_argument(
                    "action must be cut, delay or heal",
                ));
            }
        }
        Ok(Response::new(pb::SetLinkResponse {}))
    }

    async fn get_status(&self, _: Request<pb::GetStatusRequest>) -> Reply<pb::NodeStatus> {
        Ok(Response::new(self.driver.peek(|driver| driver.status())))
    }

    async fn watch_events(
        &self,
        _: Request<pb::WatchEventsRequest>,
    ) -> Reply<Self::WatchEventsStream> {
        let watcher = self
            .driver
            .peek(Driver::watch)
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
        let kind = queue_kind(request.kind())?;
        let limit = match at_most("limit", request.limit, MAX_LISTED)? {
            0 => 100,
            limit => limit as usize,
        };
        Ok(Response::new(self.driver.change(|driver| {
            driver.list_queue(kind, request.key.as_deref(), limit)
        })))
    }

    async fn purge(&self, request: Request<pb::PurgeRequest>) -> Reply<pb::PurgeResponse> {
        let kind = queue_kind(request.get_ref().kind())?;
        let (purged, stored) = self
            .driver
            .change(|driver| driver.purge(kind, request.get_ref().key.as_deref()));
        confirm(stored).await?;
        Ok(Response::new(purged))
    }
}
