//! The JSON of `/api/state`: what the nodes report, in the shape that the page draws.

use super::watch::Seen;
use serde_json::{Value, json};
use snaptree_proto::v1::{Frame, LinkState, LinkStatus, Mark, NodeStatus, QueueStatus};

/// A node may have a wrong route to every member, and a queue for each.
const MAX_LISTED: usize = 12;

pub(super) fn node(seen: &Seen) -> Value {
    let status = match &seen.status {
        Ok(status) => status,
        Err(error) => {
            return json!({"name": seen.node.name(), "neighbours": seen.neighbours, "error": error});
        }
    };
    let state = status.state.as_ref();
    let wrong_route = |to: &String| json!({"to": to, "via": state.and_then(|s| s.routes.get(to))});
    let waiting = status.queues.iter().filter(|queue| queue.messages > 0);
    json!({
        "name": status.name,
        "neighbours": seen.neighbours,
        "is_root": status.parent.is_empty(),
        "root": status.root,
        "waits_for": status.leaving.then_some(&status.waits_for),
        "paused": status.paused,
        "faults_enabled": status.faults_enabled,
        "pid": status.pid,
        "storage": status.storage.as_ref().map(|storage| &storage.mode),
        "delivered": status.counters.as_ref().map(|counters| counters.messages_delivered),
        "ext": state.and_then(|state| state.ext.as_ref()).map(frame),
        "links": Vec::from_iter(status.links.iter().map(|own| link(status, own))),
        "wrong_route_count": status.wrong_routes.len(),
        "wrong_routes": Vec::from_iter(status.wrong_routes.iter().take(MAX_LISTED).map(wrong_route)),
        "queues": Vec::from_iter(waiting.take(MAX_LISTED).map(queue)),
        "problems": status.problems,
    })
}

fn link(status: &NodeStatus, link: &LinkStatus) -> Value {
    let unreported = LinkState::default();
    let mut states = status.state.iter().flat_map(|state| &state.links);
    let state = states
        .find(|state| state.neighbour == link.neighbour)
        .unwrap_or(&unreported);
    let viewed_in = state.view.as_ref().and_then(|view| view.in_colour);
    let route = |to: &String| status.state.as_ref()?.routes.get(to);
    let misrouted = status
        .wrong_routes
        .iter()
        .filter(|to| route(to) == Some(&link.neighbour));
    json!({
        "neighbour": link.neighbour,
        "up": link.up,
        "stands_by": link.stands_by,
        "waiting_messages": link.waiting_messages,
        "cut": link.cut,
        "reason": link.reason,
        "delay_ms": link.delay_ms,
        "frames_sent": link.frames_sent,
        "wrong_route_count": misrouted.count(),
        "in": {
            "frame": state.in_frame.as_ref().map(frame),
            "spent": state.in_husk.is_some(),
            "mark": state.in_mark.as_ref().map(mark),
        },
        "out": {
            "frame": state.out_frame.as_ref().map(frame),
            "spent": state.out_frame.as_ref().is_some_and(|frame| Some(frame.colour) == viewed_in),
            "mark": state.out_mark.as_ref().map(mark),
        },
    })
}

/// 64-bit values go as text, since JavaScript would round them.
fn frame(frame: &Frame) -> Value {
    json!({
        "to": frame.destination,
        "colour": format!("{:016x}", frame.colour),
        "messages": frame.message_count,
        "bytes": frame.size_bytes,
    })
}

fn mark(mark: &Mark) -> Value {
    json!({
        "token": format!("{}/{}/{:x}", mark.initiator, mark.initiator_link, mark.nonce),
        "initiator": mark.initiator,
        "phase": variant(mark.phase().as_str_name(), "PHASE_"),
        "role": variant(mark.role().as_str_name(), "ROLE_"),
        "position": mark.position,
        "link": mark.link,
    })
}

fn queue(queue: &QueueStatus) -> Value {
    json!({
        "kind": variant(queue.kind().as_str_name(), "QUEUE_KIND_"),
        "key": queue.key,
        "messages": queue.messages,
        "oldest_ms": queue.oldest_ms,
        "reason": queue.reason,
    })
}

fn variant(name: &str, prefix: &str) -> String {
    name.trim_start_matches(prefix).to_ascii_lowercase()
}
