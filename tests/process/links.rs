//! A real node against a hand-played child: the handshake, and what a stream may not do.

use crate::support::{TestCluster, soon};
use prost::Message as _;
use snaptree_daemon::config::Config;
use snaptree_proto::v1::{
    Frame, Hello, LinkMessage, Mark, Names, PlantedMessage, Snapshot, View,
    link_client::LinkClient, link_message::Kind,
};
use snaptree_protocol::{Advert, NodeId};
use std::net::SocketAddr;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};

/// SHA-256 of "n0\nn1\n".
const MEMBERS_DIGEST: &str = "01828376e8b06c3a181fabecf83d3964dee7753b19dda5478cf6ac01139f7ebb";

/// Node n0 of `chain:2`, running alone. Its heartbeat is too slow to matter unless `tweak` says so.
async fn parent(mut tweak: impl FnMut(&mut Config)) -> (TestCluster, SocketAddr) {
    let mut address = None;
    let cluster = TestCluster::planned("chain:2", |config| {
        config.cluster = Config::default().cluster;
        config.heartbeat_ms = 600_000;
        tweak(config);
        address = address.or(config.links.listen);
    });
    cluster.restart("n0").await.unwrap();
    cluster.wait_for_log("n0", "ready").await;
    (cluster, address.unwrap())
}

fn hello() -> Hello {
    let digit = |at| u8::from_str_radix(&MEMBERS_DIGEST[at..at + 2], 16).unwrap();
    Hello {
        protocol_version: 1,
        cluster: Config::default().cluster,
        sender: "n1".to_owned(),
        receiver: "n0".to_owned(),
        members_digest: (0..64).step_by(2).map(digit).collect(),
        max_payload: 1 << 20,
        max_frame_bytes: 1 << 20,
        process_id: 7,
        heartbeat_ms: 10,
        address: "the test".to_owned(),
        max_body_bytes: 0,
        ..Hello::default()
    }
}

/// A snapshot of n1 with this OUT.
fn snapshot(out_frame: Option<Frame>) -> Snapshot {
    let advert = Advert {
        reachable: [NodeId(1)].into_iter().collect(),
        ..Advert::default()
    };
    Snapshot {
        has_body: out_frame.is_some(),
        view: Some(View {
            out_frame,
            ..View::default()
        }),
        reachable: Some(Names {
            names: vec!["n1".to_owned()],
        }),
        advert_digest: advert.digest(),
        ..Snapshot::default()
    }
}

fn frame(colour: u64, payload: &'static str) -> Option<Frame> {
    let message = PlantedMessage {
        source: "n1".to_owned(),
        payload: payload.into(),
        ..Default::default()
    };
    Some(Frame {
        destination: "n0".to_owned(),
        colour,
        messages: vec![message],
        ..Frame::default()
    })
}

struct Child {
    outbound: mpsc::Sender<LinkMessage>,
    inbound: Streaming<LinkMessage>,
}

impl Child {
    async fn dial(address: SocketAddr, first: Kind) -> Result<Self, Status> {
        let (outbound, queued) = mpsc::channel(16);
        outbound
            .send(LinkMessage { kind: Some(first) })
            .await
            .unwrap();
        let mut client = LinkClient::connect(format!("http://{address}"))
            .await
            .unwrap();
        let mut inbound = soon(client.exchange(ReceiverStream::new(queued)))
            .await?
            .into_inner();
        let answer = soon(inbound.message()).await?.unwrap();
        assert!(matches!(answer.kind, Some(Kind::Hello(_))), "{answer:?}");
        Ok(Self { outbound, inbound })
    }

    async fn greet(address: SocketAddr) -> Self {
        Self::dial(address, Kind::Hello(hello())).await.unwrap()
    }

    async fn send(&self, snapshot: Snapshot) {
        // The node may have closed the stream; the tests look at what it did.
        let _ = self
            .outbound
            .send(LinkMessage {
                kind: Some(Kind::Snapshot(snapshot)),
            })
            .await;
    }

    async fn next(&mut self) -> Result<Snapshot, Status> {
        match soon(self.inbound.message())
            .await?
            .and_then(|message| message.kind)
        {
            Some(Kind::Snapshot(snapshot)) => Ok(snapshot),
            other => panic!("not a snapshot: {other:?}"),
        }
    }

    async fn wait_for(&mut self, passes: impl Fn(&View) -> bool) -> Snapshot {
        loop {
            let snapshot = self.next().await.unwrap();
            if snapshot.view.as_ref().is_some_and(&passes) {
                return snapshot;
            }
        }
    }

    async fn wait_for_end(&mut self) -> Status {
        loop {
            if let Err(status) = self.next().await {
                return status;
            }
        }
    }
}

#[tokio::test]
async fn each_disagreement_in_the_greeting_is_refused_by_name() {
    let (cluster, address) = parent(|_| ()).await;
    let wrong = [
        (
            Hello {
                protocol_version: 2,
                ..hello()
            },
            "protocol version is 2",
        ),
        (
            Hello {
                cluster: "other".to_owned(),
                ..hello()
            },
            "cluster is \"other\"",
        ),
        (
            Hello {
                receiver: "n7".to_owned(),
                ..hello()
            },
            "expected to reach \"n7\"",
        ),
        (
            Hello {
                sender: "n0".to_owned(),
                ..hello()
            },
            "not among the children",
        ),
        (
            Hello {
                members_digest: vec![0; 32].into(),
                ..hello()
            },
            "different lists of members",
        ),
        (
            Hello {
                max_payload: 5,
                ..hello()
            },
            "max_payload is 5",
        ),
        (
            Hello {
                max_frame_bytes: 6,
                ..hello()
            },
            "max_frame_bytes is 6",
        ),
    ];
    for (hello, cause) in wrong {
        let status = Child::dial(address, Kind::Hello(hello))
            .await
            .err()
            .unwrap();
        assert_eq!(status.code(), Code::FailedPrecondition);
        assert!(status.message().contains(cause), "{status}");
        cluster.wait_for_log("n0", cause).await;
    }
    let early = Child::dial(address, Kind::Snapshot(snapshot(frame(1, "early")))).await;
    assert!(
        early
            .err()
            .unwrap()
            .message()
            .contains("before the greeting")
    );

    Child::greet(address)
        .await
        .wait_for(|view| view.in_colour.is_none())
        .await;
}

#[tokio::test]
async fn a_malformed_snapshot_closes_the_connection_and_loses_nothing() {
    let (cluster, address) = parent(|_| ()).await;
    cluster.send("n0", "n1", "kept").await;
    let no_phase = View {
        in_mark: Some(Mark::default()),
        ..View::default()
    };
    let huge = Frame {
        body: vec![0; 2 << 20].into(),
        ..Frame::default()
    };
    let malformed = [
        (Snapshot::default(), "it has no view"),
        (
            Snapshot {
                view: Some(no_phase),
                ..snapshot(None)
            },
            "no valid phase",
        ),
        (
            Snapshot {
                has_body: false,
                ..snapshot(frame(9, ""))
            },
            "body never came",
        ),
        (
            Snapshot {
                advert_digest: 0,
                ..snapshot(None)
            },
            "digest does not match",
        ),
        (snapshot(Some(huge)), "too large"),
    ];
    for (snapshot, cause) in malformed {
        let mut child = Child::greet(address).await;
        child.send(snapshot).await;
        let status = child.wait_for_end().await;
        assert!(status.message().contains(cause), "{status}");
        assert!(cluster.status("n0").await.links[0].reason.contains(cause));
    }
    let mut child = Child::greet(address).await;
    child.send(snapshot(None)).await;
    let sent = child.wait_for(|view| view.out_frame.is_some()).await;
    assert!((sent.view.unwrap().out_frame.unwrap().body.windows(4)).any(|it| it == b"kept"));
}

#[tokio::test]
async fn an_old_connection_cannot_turn_the_view_back() {
    let (cluster, address) = parent(|_| ()).await;
    let mut old = Child::greet(address).await;
    old.send(snapshot(frame(1, "first"))).await;
    old.wait_for(|view| view.in_colour == Some(1)).await;

    let mut new = Child::greet(address).await;
    new.send(snapshot(frame(2, "second"))).await;
    new.wait_for(|view| view.in_colour == Some(2)).await;
    old.send(snapshot(frame(1, "first"))).await;
    old.wait_for_end().await;
    new.send(snapshot(frame(3, "third"))).await;

    let payloads: Vec<_> = cluster
        .receive("n0", 3)
        .await
        .into_iter()
        .map(|message| message.payload)
        .collect();
    assert_eq!(payloads, ["first", "second", "third"]);
    assert_eq!(cluster.counters("n0").await.messages_delivered, 3);
}

#[tokio::test]
async fn a_body_crosses_each_connection_once() {
    let (cluster, address) = parent(|_| ()).await;
    cluster.send("n0", "n1", vec![7; 100_000]).await;
    for _connection in 0..2 {
        let mut child = Child::greet(address).await;
        child.send(snapshot(None)).await;
        let first = child.wait_for(|view| view.out_frame.is_some()).await;
        assert!(first.has_body && first.encoded_len() > 100_000);

        child
            .send(Snapshot {
                probe: 1,
                ..snapshot(None)
            })
            .await;
        let again = child.wait_for(|view| view.out_frame.is_some()).await;
        assert!(!again.has_body && again.encoded_len() < 200, "{again:?}");
        let colour = |snapshot: Snapshot| snapshot.view.unwrap().out_frame.unwrap().colour;
        assert_eq!(colour(first), colour(again));
    }
}

#[tokio::test]
async fn a_neighbour_that_talks_but_never_listens_is_dropped() {
    let (_cluster, address) = parent(|config| config.heartbeat_ms = 50).await;
    let mut child = Child::greet(address).await;
    let status = loop {
        // Its `bytes_read` never moves.
        child.send(snapshot(None)).await;
        if let Err(status) = child.next().await {
            break status;
        }
    };
    assert!(status.message().contains("ignored this node"), "{status}");
}
