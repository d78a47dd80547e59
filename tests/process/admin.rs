//! The `Admin` service, as `admin.proto` and docs/api.md describe it, and the faults built on it.

mod deadlocks;
mod state;
use crate::support::{
    PATIENCE, TestCluster, assert_exactly_once, assert_refused, request, soon, wait_for, wait_until,
};
use snaptree::{
    faults::{self, Corruption, Deadlock, Shape},
    ledger::Load,
};
use snaptree_proto::v1::*;
use std::time::{Duration, Instant};
use tonic::{Code, transport::Endpoint};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

async fn pause(cluster: &TestCluster, node: &str) {
    cluster
        .admin(node)
        .pause(PauseRequest::default())
        .await
        .unwrap();
}

async fn resume(cluster: &TestCluster, node: &str) {
    cluster.admin(node).resume(ResumeRequest {}).await.unwrap();
}

async fn state(cluster: &TestCluster, node: &str) -> ProtocolState {
    let reply = cluster
        .admin(node)
        .get_state(GetStateRequest::default())
        .await;
    reply.unwrap().into_inner()
}

fn planting(state: ProtocolState) -> SetStateRequest {
    SetStateRequest {
        state: Some(state),
        hold_routes_ms: 0,
    }
}

fn frame(destination: &str, payload: &'static str) -> Option<Frame> {
    Some(Frame {
        destination: destination.to_owned(),
        colour: rand::random(),
        messages: vec![PlantedMessage {
            source: "n0".to_owned(),
            payload: payload.into(),
            id: 7,
            ..PlantedMessage::default()
        }],
        ..Frame::default()
    })
}

fn link(neighbour: &str) -> LinkState {
    LinkState {
        neighbour: neighbour.to_owned(),
        ..LinkState::default()
    }
}

async fn list(cluster: &TestCluster, node: &str, kind: QueueKind) -> ListQueueResponse {
    let request = ListQueueRequest {
        kind: kind.into(),
        ..ListQueueRequest::default()
    };
    cluster
        .admin(node)
        .list_queue(request)
        .await
        .unwrap()
        .into_inner()
}

#[tokio::test]
async fn bad_requests_name_the_cause_and_change_nothing() {
    use Code::{FailedPrecondition, InvalidArgument, NotFound};
    let cluster = TestCluster::start("chain:3").await;
    let mut admin = cluster.admin("n0");
    assert_refused(
        admin.step(StepRequest {}).await,
        FailedPrecondition,
        &["Pause"],
    );
    pause(&cluster, "n0").await;
    cluster.send("n0", "n2", "accepted earlier").await;
    let before = state(&cluster, "n0").await;

    let corrupting = |hold_routes_ms, targets: &[i32], channel_bytes| CorruptRequest {
        seed: 1,
        hold_routes_ms,
        targets: targets.to_vec(),
        channel: "c".repeat(channel_bytes),
    };
    for (request, cause) in [
        (corrupting(600_001, &[], 0), "600"),
        (corrupting(0, &[99], 0), "target"),
        (corrupting(0, &[], 256), "channel"),
    ] {
        assert_refused(admin.corrupt(request).await, InvalidArgument, &[cause]);
    }

    assert_refused(
        admin.set_state(SetStateRequest::default()).await,
        InvalidArgument,
        &["state"],
    );
    let on_link = |link| ProtocolState {
        links: vec![link],
        ext: frame("n1", "must not be planted"),
        ..ProtocolState::default()
    };
    let routed = |to: &str, over: &str| ProtocolState {
        routes: [(to.to_owned(), over.to_owned())].into(),
        ..on_link(link("n1"))
    };
    let (in_frame, in_mark) = (frame("n1", ""), Some(Mark::default()));
    for (bad, cause) in [
        (on_link(link("n2")), "n2"),
        (
            on_link(LinkState {
                in_frame,
                in_husk: Some(1),
                ..link("n1")
            }),
            "husk",
        ),
        (
            on_link(LinkState {
                out_frame: frame("n9", ""),
                ..link("n1")
            }),
            "n9",
        ),
        (
            on_link(LinkState {
                in_mark,
                ..link("n1")
            }),
            "phase",
        ),
        (routed("n9", "n1"), "n9"),
        (routed("n1", "n2"), "n2"),
    ] {
        assert_refused(
            admin.set_state(planting(bad)).await,
            InvalidArgument,
            &[cause],
        );
    }

    for (neighbour, action, delay_ms, code, cause) in [
        ("n2", LinkAction::Cut, 0, NotFound, "n2"),
        ("n1", LinkAction::Unspecified, 0, InvalidArgument, "action"),
        ("n1", LinkAction::Delay, 60_001, InvalidArgument, "60"),
    ] {
        let (neighbour, action) = (neighbour.to_owned(), action.into());
        let request = SetLinkRequest {
            neighbour,
            action,
            delay_ms,
        };
        assert_refused(admin.set_link(request).await, code, &[cause]);
    }
    assert_refused(
        admin.list_queue(ListQueueRequest::default()).await,
        InvalidArgument,
        &["kind"],
    );
    assert_refused(
        admin.purge(PurgeRequest::default()).await,
        InvalidArgument,
        &["kind"],
    );

    assert_eq!(state(&cluster, "n0").await, before);
    resume(&cluster, "n0").await;
    assert_eq!(
        cluster.receive("n2", 1).await[0].payload,
        "accepted earlier"
    );
}

#[tokio::test]
async fn a_paused_node_fires_one_rule_a_step_and_watchers_see_each() {
    let cluster = TestCluster::start("chain:2").await;
    let mut admin = cluster.admin("n0");
    let mut watcher = admin
        .watch_events(WatchEventsRequest {})
        .await
        .unwrap()
        .into_inner();
    pause(&cluster, "n0").await;
    assert_eq!(
        admin.step(StepRequest {}).await.unwrap().into_inner().event,
        None
    );
    cluster.send("n0", "n1", "slowly").await;
    let status = cluster.status("n0").await;
    assert!(status.paused && status.rules.values().all(|&times| times == 0));

    let event = admin
        .step(StepRequest {})
        .await
        .unwrap()
        .into_inner()
        .event
        .unwrap();
    assert_eq!(
        (&*event.rule, &*event.buffer, &*event.neighbour),
        ("generate", "OUT", "n1")
    );
    assert!(event.paper_label.contains("R'1") && !event.explanation.is_empty());
    assert_eq!(cluster.receive("n1", 1).await[0].payload, "slowly");
    assert_eq!(cluster.status("n0").await.rules.values().sum::<u64>(), 1);
    assert_eq!(
        soon(watcher.message()).await.unwrap().unwrap().events,
        std::slice::from_ref(&event)
    );

    resume(&cluster, "n0").await;
    let next = soon(watcher.message())
        .await
        .unwrap()
        .unwrap()
        .events
        .remove(0);
    assert_eq!((&*next.rule, next.sequence), ("erase", event.sequence + 1));
}

#[tokio::test]
async fn a_pause_with_a_timeout_ends_unasked() {
    let cluster = TestCluster::start("chain:2").await;
    let began = Instant::now();
    cluster
        .admin("n0")
        .pause(PauseRequest { timeout_ms: 300 })
        .await
        .unwrap();
    cluster.send("n0", "n1", "later").await;
    cluster.receive("n1", 1).await;
    assert!(began.elapsed() >= Duration::from_millis(300));
    assert!(!cluster.status("n0").await.paused);
}

#[tokio::test]
async fn a_cut_at_either_end_holds_messages_until_it_is_healed() {
    let cluster = TestCluster::start("chain:2").await;
    for (end, other) in [("n0", "n1"), ("n1", "n0")] {
        let one_end = cluster.nodes.select(&[end]).unwrap();
        let set = async |action: LinkAction| {
            let (neighbour, action) = (other.to_owned(), action.into());
            let request = SetLinkRequest {
                neighbour,
                action,
                delay_ms: 0,
            };
            one_end[0].admin().set_link(request).await.unwrap();
        };
        set(LinkAction::Cut).await;
        cluster
            .wait_for_status(other, "the link is down", |s| !s.links[0].up)
            .await;
        cluster.send(other, end, "held").await;
        let status = cluster.status(end).await;
        assert!(status.links[0].cut && !status.links[0].up);
        assert_eq!(status.unreachable, [other]);
        assert_eq!(list(&cluster, other, QueueKind::Outbox).await.total, 1);
        set(LinkAction::Heal).await;
        assert_eq!(cluster.receive(end, 1).await[0].payload, "held");
    }
}

#[tokio::test]
async fn a_delay_holds_back_both_directions() {
    let cluster = TestCluster::start("chain:2").await;
    let delay = Duration::from_millis(300);
    faults::delay(&cluster.nodes, "n0", "n1", delay)
        .await
        .unwrap();
    for (from, to) in [("n0", "n1"), ("n1", "n0")] {
        let began = Instant::now();
        cluster.send(from, to, "slow").await;
        cluster.receive(to, 1).await;
        assert!(began.elapsed() >= delay);
    }
    faults::heal(&cluster.nodes, "n0", "n1").await.unwrap();
    assert_eq!(cluster.status("n1").await.links[0].delay_ms, 0);
}

#[tokio::test]
async fn status_describes_the_node_and_counts_its_traffic() {
    let cluster = TestCluster::start("chain:3").await;
    cluster.send("n0", "n2", "12345").await;
    cluster.receive("n2", 1).await;
    let relay = cluster.status("n1").await;
    assert_eq!((&*relay.name, &*relay.parent), ("n1", "n0"));
    assert_eq!(relay.members, ["n0", "n1", "n2"]);
    assert_eq!(Some(relay.pid), cluster.pid("n1").unwrap());
    assert_eq!(
        (relay.rules["forward"], relay.rules["break_sub_cycle"]),
        (1, 0)
    );
    assert_eq!(
        (relay.links[0].frames_received, relay.links[1].frames_sent),
        (1, 1)
    );
    assert_eq!(relay.state.unwrap().routes["n2"], "n2");
    assert_eq!(relay.storage.unwrap().mode, "memory");
    let source = cluster.counters("n0").await;
    let destination = cluster.counters("n2").await;
    assert_eq!((source.messages_accepted, source.bytes_accepted), (1, 5));
    assert_eq!(
        (destination.messages_delivered, destination.messages_acked),
        (1, 1)
    );
}

#[tokio::test]
async fn list_and_purge_keep_to_their_key() {
    let cluster = TestCluster::start("star:3").await;
    pause(&cluster, "n0").await;
    for destination in ["n1", "n2"] {
        let request = request(destination, [b'x'; 100]);
        cluster.messaging("n0").send(request).await.unwrap();
    }
    let (mut admin, kind) = (cluster.admin("n0"), QueueKind::Outbox.into());
    let request = ListQueueRequest {
        kind,
        key: None,
        limit: 1,
    };
    let listed = admin.list_queue(request).await.unwrap().into_inner();
    assert_eq!(
        (listed.total, listed.batches.len(), &*listed.batches[0].key),
        (2, 1, "n1")
    );
    assert_eq!(listed.batches[0].first.as_ref().unwrap().payload.len(), 64);

    let key = Some("n1".to_owned());
    let purged = admin.purge(PurgeRequest { kind, key }).await.unwrap();
    assert_eq!(purged.into_inner().messages, 1);
    resume(&cluster, "n0").await;
    cluster.receive("n2", 1).await;
    cluster.send("n0", "n1", "after").await;
    assert_eq!(cluster.receive("n1", 1).await[0].payload, "after");
}

#[tokio::test]
async fn with_faults_off_only_watching_is_allowed() {
    let cluster = TestCluster::start_with("chain:2", |c| c.admin.faults = Some(false)).await;
    let mut admin = cluster.admin("n0");
    let cut = SetLinkRequest {
        neighbour: "n1".to_owned(),
        action: LinkAction::Cut.into(),
        delay_ms: 0,
    };
    for reply in [
        admin.corrupt(CorruptRequest::default()).await.map(drop),
        admin
            .set_state(planting(ProtocolState::default()))
            .await
            .map(drop),
        admin.pause(PauseRequest::default()).await.map(drop),
        admin.step(StepRequest {}).await.map(drop),
        admin.set_link(cut).await.map(drop),
    ] {
        assert_refused(reply, Code::PermissionDenied, &["faults"]);
    }
    assert!(!cluster.status("n0").await.faults_enabled);
    assert_eq!(state(&cluster, "n0").await.links.len(), 1);
}

#[tokio::test]
async fn each_client_listener_serves_health_reflection_and_only_its_own_service() {
    let cluster = TestCluster::start("chain:2").await;
    let entry = cluster.entry("n0").unwrap();
    for (address, own, other) in [
        (entry.address, "snaptree.v1.Messaging", "snaptree.v1.Admin"),
        (
            entry.admin_address,
            "snaptree.v1.Admin",
            "snaptree.v1.Messaging",
        ),
    ] {
        let channel = Endpoint::try_from(format!("http://{address}"))
            .unwrap()
            .connect_lazy();
        let mut health = HealthClient::new(channel.clone());
        let health = health.check(HealthCheckRequest::default()).await.unwrap();
        assert_eq!(health.into_inner().status(), ServingStatus::Serving);

        let question = tokio_stream::once(ServerReflectionRequest {
            host: String::new(),
            message_request: Some(MessageRequest::ListServices(String::new())),
        });
        let mut reflection = ServerReflectionClient::new(channel);
        let mut answers = reflection
            .server_reflection_info(question)
            .await
            .unwrap()
            .into_inner();
        let answer = answers.message().await.unwrap().unwrap().message_response;
        let Some(MessageResponse::ListServicesResponse(list)) = answer else {
            panic!("{answer:?}");
        };
        let lists = |name| list.service.iter().any(|service| service.name == name);
        assert!(lists(own) && !lists(other), "{list:?}");
    }
}
