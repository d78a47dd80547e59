//! `status --json`. Fields are named as in `admin.proto`; 64-bit random values are strings.

use super::lower_name;
use crate::client::{Nodes, parent_in_use};
use anyhow::Result;
use serde_json::{Map, Value, json};
use snaptree_proto::v1::{Frame, LinkStatus, Mark, NodeStatus, QueueStatus};
use std::collections::BTreeMap;

/// An object with these fields of `$from`, each under its own name.
macro_rules! fields {
    ($from:expr; $($field:ident),* $(,)?) => {
        json!({ $((stringify!($field)): $from.$field),* })
    };
}

pub fn report(nodes: &Nodes, statuses: &BTreeMap<String, Result<NodeStatus>>) -> Value {
    let entries = nodes.iter().filter_map(|listed| {
        let mut entry = match statuses.get(listed.name())? {
            Ok(status) => node(status),
            Err(error) => json!({"up": false, "error": format!("{error:#}"), "rules": {}}),
        };
        entry["address"] = json!(listed.address());
        entry["admin_address"] = json!(listed.admin_address());
        Some((listed.name().to_owned(), entry))
    });
    json!({"nodes": entries.collect::<Map<_, _>>()})
}

fn node(status: &NodeStatus) -> Value {
    let mut node = fields!(status;
        cluster, version, pid, uptime_ms, rss_bytes, paused, faults_enabled, max_payload,
        problems, wrong_routes, unreachable, full, rules, undeliverable, unread_bytes,
        root, pinned, leaving, waits_for, removed,
    );
    let state = status.state.as_ref();
    node["up"] = json!(true);
    node["parent"] = json!(Some(&status.parent).filter(|name| !name.is_empty()));
    node["tree_parent"] = json!(Some(parent_in_use(status)).filter(|name| !name.is_empty()));
    let certificates = status.certificates.iter();
    node["certificates"] = certificates
        .map(|it| fields!(it; key, expires_at))
        .collect();
    let links = status.links.iter();
    let links = links.map(|each| (each.neighbour.clone(), link(status, each)));
    node["links"] = Value::Object(links.collect());
    node["ext"] = json!(state.and_then(|state| state.ext.as_ref()).map(frame));
    node["routes"] = json!(state.map(|state| &state.routes));
    node["queues"] = status.queues.iter().map(queue).collect();
    node["counters"] = json!(status.counters.as_ref().map(|counters| fields!(counters;
        messages_accepted, bytes_accepted, messages_refused, messages_repeated,
        messages_delivered, bytes_delivered, messages_acked, messages_redelivered,
        ghosts_discarded, dead_letters_dropped, events_dropped, messages_purged,
        messages_resent, log_lines_dropped, messages_rejected, messages_timed_out, messages_expired,
    )));
    node["storage"] = json!(status.storage.as_ref().map(|storage| fields!(storage;
        mode, error, disk_bytes, commits, commit_total_us, damaged_records,
    )));
    node
}

fn link(node: &NodeStatus, status: &LinkStatus) -> Value {
    let mut link = fields!(status;
        up, since_ms, reason, cut, delay_ms, connections, dials, snapshots_sent,
        snapshots_received, frames_sent, frames_received, body_bytes_sent, body_bytes_received,
        round_trip_us, bytes_per_second, frame_bytes, stands_by, cost, configured,
        waiting_messages, outdated,
    );
    let mut states = node.state.iter().flat_map(|state| &state.links);
    if let Some(state) = states.find(|state| state.neighbour == status.neighbour) {
        link["in_frame"] = json!(state.in_frame.as_ref().map(frame));
        link["in_husk"] = json!(state.in_husk.map(|colour| colour.to_string()));
        link["in_mark"] = json!(state.in_mark.as_ref().map(mark));
        link["out_frame"] = json!(state.out_frame.as_ref().map(frame));
        link["out_mark"] = json!(state.out_mark.as_ref().map(mark));
    }
    link
}

fn frame(frame: &Frame) -> Value {
    let mut value = fields!(frame; destination, message_count, size_bytes);
    value["colour"] = json!(frame.colour.to_string());
    value
}

fn mark(mark: &Mark) -> Value {
    let mut value = fields!(mark; initiator, initiator_link, position, link);
    value["phase"] = json!(lower_name(mark.phase().as_str_name(), "PHASE_"));
    value["role"] = json!(lower_name(mark.role().as_str_name(), "ROLE_"));
    value
}

fn queue(queue: &QueueStatus) -> Value {
    let mut value = fields!(queue;
        key, messages, bytes, limit_bytes, oldest_ms, reason, consumers, unacked,
    );
    value["kind"] = json!(lower_name(queue.kind().as_str_name(), "QUEUE_KIND_"));
    value
}
