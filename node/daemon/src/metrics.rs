//! Prometheus metrics, rendered from the node's status at each scrape: they cost nothing between.

use crate::transport::{Listener, Peer, TransportError};
use axum::{
    Extension, Router,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, text},
    metrics::MetricType::{self, Counter, Gauge},
    registry::Registry,
};
use snaptree_proto::v1::{LinkStatus, NodeStatus, QueueKind, QueueStatus, StorageStatus};
use std::fmt::{self, Write};
use tokio_util::sync::CancellationToken;

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Clients choose channel names, so only this many get series of their own.
const MAX_CHANNELS: usize = 100;

/// Serves `/metrics` until `shutdown`.
pub async fn serve(
    listener: Listener,
    status: impl Fn() -> NodeStatus + Clone + Send + Sync + 'static,
    is_healthy: tokio::sync::watch::Receiver<bool>,
    shutdown: CancellationToken,
) -> Result<(), TransportError> {
    let token_check = listener.token_check();
    let scrape = move |Extension(peer): Extension<Peer>, headers: HeaderMap| async move {
        let token = headers.get(header::AUTHORIZATION).map(|v| v.as_bytes());
        match token_check.admit(token, Some(&peer)) {
            Ok(_) => respond(status()),
            Err(reason) => {
                let challenge = [(header::WWW_AUTHENTICATE, "Bearer")];
                (StatusCode::UNAUTHORIZED, challenge, reason).into_response()
            }
        }
    };
    let ready = move || {
        std::future::ready(match *is_healthy.borrow() {
            true => (StatusCode::OK, "ready\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "the store has failed\n"),
        })
    };
    let router = Router::new()
        .route("/ready", get(ready))
        .route("/metrics", get(scrape))
        .fallback((StatusCode::NOT_FOUND, "metrics are at /metrics\n"));
    listener.serve_router(router, shutdown).await;
    Ok(())
}

fn respond(status: NodeStatus) -> Response {
    match render(status) {
        Ok(page) => ([(header::CONTENT_TYPE, CONTENT_TYPE)], page).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

fn render(status: NodeStatus) -> Result<String, fmt::Error> {
    let labels = [("node".into(), escape(&status.name).into())];
    let mut registry = Registry::with_prefix_and_labels("snaptree", labels.into_iter());
    registry.register_collector(Box::new(Scrape(status)));
    let mut page = String::new();
    text::encode(&mut page, &registry)?;
    Ok(page)
}

#[derive(Debug)]
struct Scrape(NodeStatus);

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut page = Page(encoder);
        page.node(&self.0)?;
        page.traffic(&self.0)?;
        page.rules(&self.0)?;
        page.links(&self.0.links)?;
        page.queues(&self.0.queues)?;
        page.storage(&self.0.storage.clone().unwrap_or_default())
    }
}

type Labels<'a> = Vec<(&'static str, &'a str)>;
/// A metric's name, type and help, and how to read it from a `T`.
type Column<T> = (&'static str, MetricType, &'static str, fn(&T) -> f64);

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    #[rustfmt::skip]
    fn node(&mut self, status: &NodeStatus) -> fmt::Result {
        let storage = status.storage.as_ref().map_or("", |storage| &storage.mode);
        let about = vec![("cluster", &*status.cluster), ("version", &status.version), ("storage", storage)];
        self.table(&[(about, &())], &[("build", Gauge, "Always 1; see the labels.", |()| 1.0)])?;
        self.table(&[(vec![], status)], &[
            ("uptime_seconds", Gauge, "Time since the process started.", |s| seconds(s.uptime_ms)),
            ("resident_memory_bytes", Gauge, "Resident memory.", |s| s.rss_bytes as f64),
            ("paused", Gauge, "1 while the rules are paused.", |s| s.paused.into()),
            ("members", Gauge, "Nodes in the tree.", |s| s.members.len() as f64),
            ("unreachable_members", Gauge, "Members that no live link advertises.", |s| s.unreachable.len() as f64),
            ("full_members", Gauge, "Members whose inbox, or a channel of it, is full.", |s| s.full.len() as f64),
            ("wrong_routes", Gauge, "Routes that differ from the neighbours' adverts.", |s| s.wrong_routes.len() as f64),
            ("undeliverable_messages", Gauge, "Dead letters that the rules did not evict.", |s| s.undeliverable as f64),
            ("unread_bytes", Gauge, "Held for clients, against the limit of that name.", |s| s.unread_bytes as f64),
            ("problems", Gauge, "Problems that the node's status lists.", |s| s.problems.len() as f64),
            ("leaving", Gauge, "1 while the node is leaving.", |s| s.leaving.into()),
        ])?;
        self.table(&[(vec![("root", &*status.root)], &())], &[("root", Gauge, "Always 1; the label names the root of the tree in use.", |()| 1.0)])?;
        let certificates = Vec::from_iter(status.certificates.iter().map(|it| (vec![("key", &*it.key)], it)));
        self.table(&certificates, &[("certificate_expiry_timestamp_seconds", Gauge, "When a loaded certificate expires.", |c| c.expires_at as f64)])
    }

    #[rustfmt::skip]
    fn traffic(&mut self, status: &NodeStatus) -> fmt::Result {
        self.table(&[(vec![], &status.counters.unwrap_or_default())], &[
            ("messages_accepted", Counter, "Messages taken from senders.", |c| c.messages_accepted as f64),
            ("accepted_bytes", Counter, "Bytes taken from senders.", |c| c.bytes_accepted as f64),
            ("messages_refused", Counter, "Sends that got an error.", |c| c.messages_refused as f64),
            ("messages_repeated", Counter, "Sends that repeated an idempotency key.", |c| c.messages_repeated as f64),
            ("messages_delivered", Counter, "Messages placed in the inbox.", |c| c.messages_delivered as f64),
            ("delivered_bytes", Counter, "Bytes placed in the inbox.", |c| c.bytes_delivered as f64),
            ("messages_acked", Counter, "Messages that consumers acknowledged.", |c| c.messages_acked as f64),
            ("messages_redelivered", Counter, "Messages offered again.", |c| c.messages_redelivered as f64),
            ("messages_purged", Counter, "Messages deleted through Admin.", |c| c.messages_purged as f64),
            ("messages_resent", Counter, "Dead letters sent again through Admin.", |c| c.messages_resent as f64),
            ("messages_rejected", Counter, "Messages that a consumer gave back.", |c| c.messages_rejected as f64),
            ("messages_timed_out", Counter, "Messages taken back from a consumer that was late.", |c| c.messages_timed_out as f64),
            ("messages_expired", Counter, "Messages dropped here at the end of their time to live.", |c| c.messages_expired as f64),
            ("log_lines_dropped", Counter, "Log lines that nobody read in time.", |c| c.log_lines_dropped as f64),
            ("ghosts_discarded", Counter, "Frames for a non-member, or with a bad checksum.", |c| c.ghosts_discarded as f64),
            ("dead_letters_dropped", Counter, "Dead letters dropped for room.", |c| c.dead_letters_dropped as f64),
            ("events_dropped", Counter, "Events that a slow watcher missed.", |c| c.events_dropped as f64),
        ])
    }

    #[rustfmt::skip]
    fn rules(&mut self, status: &NodeStatus) -> fmt::Result {
        fn fired(status: &NodeStatus, rule: &str) -> f64 {
            status.rules.get(rule).map_or(0.0, |&times| times as f64)
        }
        let rules = Vec::from_iter(status.rules.iter().map(|(rule, n)| (vec![("rule", &**rule)], n)));
        self.table(&rules, &[("rule_firings", Counter, "Times that a rule fired.", |&n| n as f64)])?;
        self.table(&[(vec![], status)], &[
            ("tokens_started", Counter, "Tokens started at this node.", |s| fired(s, "initiate")),
            ("deadlocks_broken", Counter, "Cycles broken through EXT.", |s| fired(s, "break_full_cycle") + fired(s, "break_sub_cycle")),
            ("evictions", Counter, "Ghosts moved from EXT to the dead letters.", |s| fired(s, "evict")),
        ])
    }

    #[rustfmt::skip]
    fn links(&mut self, links: &[LinkStatus]) -> fmt::Result {
        let links = Vec::from_iter(links.iter().map(|link| (vec![("neighbour", &*link.neighbour)], link)));
        self.table(&links, &[
            ("link_up", Gauge, "1 while the link is up.", |l| l.up.into()),
            ("link_stands_by", Gauge, "1 while the link is up and left out of the tree.", |l| l.stands_by.into()),
            ("link_waiting_messages", Gauge, "Messages in the OUT of a link that is down.", |l| l.waiting_messages as f64),
            ("link_cut", Gauge, "1 while Admin keeps the link cut.", |l| l.cut.into()),
            ("link_state_seconds", Gauge, "How long the link has been up, or down.", |l| seconds(l.since_ms)),
            ("link_connections", Counter, "Connections made.", |l| l.connections as f64),
            ("link_round_trip_seconds", Gauge, "The measured round trip; 0 until there is one.", |l| l.round_trip_us as f64 / 1e6),
            ("link_bytes_per_second", Gauge, "What the latest large frame made, before compression.", |l| l.bytes_per_second as f64),
            ("link_frame_bytes", Gauge, "The size that frames are filled to.", |l| l.frame_bytes as f64),
            ("link_dials", Counter, "Attempts to reach the neighbour.", |l| l.dials as f64),
            ("link_snapshots_sent", Counter, "Snapshots sent.", |l| l.snapshots_sent as f64),
            ("link_snapshots_received", Counter, "Snapshots received.", |l| l.snapshots_received as f64),
            ("link_frames_sent", Counter, "Frames sent.", |l| l.frames_sent as f64),
            ("link_frames_received", Counter, "Frames received.", |l| l.frames_received as f64),
            ("link_sent_bytes", Counter, "Bytes of frame bodies sent.", |l| l.body_bytes_sent as f64),
            ("link_received_bytes", Counter, "Bytes of frame bodies received.", |l| l.body_bytes_received as f64),
        ])
    }

    #[rustfmt::skip]
    fn queues(&mut self, queues: &[QueueStatus]) -> fmt::Result {
        let mut rows = Vec::new();
        let mut usage = Vec::new();
        for (kind, name) in [
            (QueueKind::Outbox, "outbox"),
            (QueueKind::Inbox, "inbox"),
            (QueueKind::Parking, "parking"),
            (QueueKind::DeadLetters, "dead_letters"),
        ] {
            let mut of_kind = Vec::from_iter(queues.iter().filter(|queue| queue.kind() == kind));
            let shares = of_kind.iter().map(|q| q.bytes as f64 / q.limit_bytes.max(1) as f64);
            let used = if kind == QueueKind::Outbox { shares.fold(0.0, f64::max) } else { shares.fold(0.0, |a, b| a + b) };
            usage.push((vec![("queue", name)], used));
            if kind == QueueKind::Inbox {
                of_kind.sort_by_key(|queue| std::cmp::Reverse(queue.bytes));
                of_kind.truncate(MAX_CHANNELS);
            }
            rows.extend(of_kind.into_iter().map(|q| (vec![("queue", name), ("key", &*q.key)], q)));
        }
        let usage = Vec::from_iter(usage.iter().map(|(labels, used)| (labels.clone(), used)));
        self.table(&usage, &[("queue_usage_ratio", Gauge, "Share of the limit in use; for the outbox, of the fullest destination's.", |&used| used)])?;
        self.table(&rows, &[
            ("queue_messages", Gauge, "Messages waiting, by destination or channel.", |q| q.messages as f64),
            ("queue_bytes", Gauge, "Bytes waiting.", |q| q.bytes as f64),
            ("queue_oldest_seconds", Gauge, "Age of the oldest waiting batch.", |q| seconds(q.oldest_ms)),
        ])?;
        rows.retain(|(_, queue)| queue.kind() == QueueKind::Inbox);
        self.table(&rows, &[
            ("queue_consumers", Gauge, "Consumers of a channel.", |q| q.consumers.into()),
            ("queue_unacked_messages", Gauge, "Messages offered and not yet acknowledged.", |q| q.unacked as f64),
        ])
    }

    #[rustfmt::skip]
    fn storage(&mut self, storage: &StorageStatus) -> fmt::Result {
        self.table(&[(vec![], storage)], &[
            ("storage_failing", Gauge, "1 while the store cannot be written.", |s| (!s.error.is_empty()).into()),
            ("storage_disk_bytes", Gauge, "Size of the store.", |s| s.disk_bytes as f64),
            ("storage_damaged_records", Gauge, "Records that could not be read.", |s| s.damaged_records as f64),
        ])?;
        // The status counts cumulatively; the encoder wants each bucket's own count.
        let bounded = storage.commits_within_us.iter().filter(|&(&us, _)| us != u64::MAX);
        let mut below = 0;
        let buckets: Vec<_> = bounded
            .map(|(&us, &within)| (us as f64 / 1e6, within))
            .chain([(f64::MAX, storage.commits)])
            .map(|(bound, within)| (bound, within.saturating_sub(std::mem::replace(&mut below, within))))
            .collect();
        self.0
            .encode_descriptor("storage_commit_seconds", "Time to commit a group of steps.", None, MetricType::Histogram)?
            .encode_histogram::<NoLabelSet>(storage.commit_total_us as f64 / 1e6, storage.commits, &buckets, None)
    }

    /// One metric per column, with one series per row.
    fn table<T>(&mut self, rows: &[(Labels<'_>, &T)], columns: &[Column<T>]) -> fmt::Result {
        for &(name, kind, help, read) in columns {
            let mut metric = self.0.encode_descriptor(name, help, None, kind)?;
            for (labels, row) in rows {
                let labels = Vec::from_iter(labels.iter().map(|&(k, v)| (k, escape(v))));
                let value = read(row);
                let encode = |series: &mut prometheus_client::encoding::MetricEncoder| match kind {
                    Counter => series.encode_counter::<NoLabelSet, _, f64>(&value, None),
                    _ => series.encode_gauge(&value),
                };
                if labels.is_empty() {
                    encode(&mut metric)?;
                } else {
                    encode(&mut metric.encode_family(&labels)?)?;
                }
            }
        }
        Ok(())
    }
}

fn seconds(ms: u64) -> f64 {
    ms as f64 / 1e3
}

/// The encoder writes label values as they come, and a channel may hold anything.
fn escape(value: &str) -> String {
    let mut escaped = String::with_capacity(value.len());
    for c in value.chars() {
        match c {
            '"' | '\\' => escaped.extend(['\\', c]),
            '\n' => escaped.push_str("\\n"),
            _ if c.is_control() => _ = write!(escaped, "\\\\u{:04x}", u32::from(c)),
            _ => escaped.push(c),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inbox(channel: &str) -> QueueStatus {
        QueueStatus {
            kind: QueueKind::Inbox.into(),
            key: channel.to_owned(),
            messages: 2,
            bytes: 1,
            limit_bytes: 1024,
            ..Default::default()
        }
    }

    #[test]
    fn a_status_becomes_series() {
        let page = render(NodeStatus {
            name: "a".into(),
            rules: [("evict".into(), 3)].into(),
            queues: vec![inbox("x\"} 1\nforged \\")],
            storage: Some(StorageStatus {
                commits: 7,
                commits_within_us: [(1000, 2), (10_000, 6)].into(),
                ..Default::default()
            }),
            ..Default::default()
        })
        .unwrap();
        for line in [
            r#"snaptree_rule_firings_total{node="a",rule="evict"} 3.0"#,
            r#"snaptree_evictions_total{node="a"} 3.0"#,
            r#"snaptree_queue_messages{node="a",queue="inbox",key="x\"} 1\nforged \\"} 2.0"#,
            r#"snaptree_storage_commit_seconds_bucket{node="a",le="0.01"} 6"#,
            r#"snaptree_storage_commit_seconds_bucket{node="a",le="+Inf"} 7"#,
        ] {
            assert!(page.lines().any(|found| found == line), "{line}\n{page}");
        }
    }

    #[test]
    fn channels_are_bounded_but_all_count_towards_usage() {
        let queues = (0..512).map(|n| inbox(&n.to_string())).collect();
        let page = render(NodeStatus {
            queues,
            ..Default::default()
        })
        .unwrap();
        assert_eq!(page.matches("snaptree_queue_bytes{").count(), MAX_CHANNELS);
        assert!(page.contains(r#"usage_ratio{node="",queue="inbox"} 0.5"#));
    }
}
