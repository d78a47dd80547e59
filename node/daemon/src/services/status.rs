//! The node's status: what the core says, and what only the shell knows.

use crate::live::Live;
use crate::logging;
use crate::shell::{Disk, Handle, Shell};
use crate::transport::Meter;
use crate::wire::{Detail, Encoder, QUEUE_KINDS};
use snaptree_core::{Counters, Departure, LinkStatus, QueueStatus, Time};
use snaptree_proto::v1 as pb;
use snaptree_protocol::NodeId;
use std::sync::Arc;

#[derive(Clone)]
pub struct Reporter {
    pub live: Live,
    pub shell: Handle,
    pub meter: Option<Arc<Meter>>,
}

impl Reporter {
    pub fn status(&self) -> pb::NodeStatus {
        self.shell.peek(|shell| self.status_of(shell))
    }

    fn status_of(&self, shell: &Shell) -> pb::NodeStatus {
        let (in_effect, members, status) =
            (self.live.now(), shell.core.members(), shell.core.status());
        let (config, path) = (&in_effect.config, shell.core.path());
        let name = |id: Option<NodeId>| id.map_or("", |id| members.name(id)).to_owned();
        let names = |ids: Vec<NodeId>| {
            let mut names = Vec::from_iter(ids.into_iter().map(Some).map(name));
            names.sort();
            names
        };
        let links = status.links.into_iter();
        let links = links.map(|(id, it)| link(members.neighbour(id), it, status.uptime));
        let fired = status.fired.iter();
        let encoder = Encoder {
            members,
            detail: Detail::Summary,
        };
        let disk = shell.disk.as_ref();
        pb::NodeStatus {
            name: config.name.clone(),
            cluster: config.cluster.clone(),
            members: members.names().into_iter().map(str::to_owned).collect(),
            parent: (config.parent.as_ref()).map_or_else(String::new, |it| it.name.clone()),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_ms: status.uptime.as_millis() as u64,
            rss_bytes: rss_bytes().unwrap_or(0),
            paused: status.is_paused,
            faults_enabled: config.admin.faults.unwrap_or(true),
            max_payload: config.max_payload as u64,
            links: links.collect(),
            state: Some(encoder.state(shell.core.node())),
            wrong_routes: names(status.wrong_routes),
            unreachable: names(status.unreachable),
            full: names(status.full),
            queues: status.queues.into_iter().map(queue).collect(),
            rules: (fired.map(|(rule, times)| (rule.name().to_owned(), *times))).collect(),
            counters: Some(counters(status.counters, shell.events.dropped)),
            storage: Some(pb::StorageStatus {
                mode: config.storage.to_string(),
                error: status.store_error.unwrap_or_default(),
                disk_bytes: disk.map_or(0, Disk::disk_bytes),
                commits: status.commits.count,
                commit_total_us: status.commits.total_us,
                commits_within_us: status.commits.within_us().collect(),
                damaged_records: disk.map_or(0, Disk::damaged_records),
            }),
            problems: (status.problems.into_iter())
                .chain(in_effect.problems())
                .collect(),
            root: name(path.root()),
            tree_parent: name(path.parent()),
            pinned: members.is_pinned(),
            leaving: matches!(status.departure, Departure::Leaving(_)),
            removed: status.departure == Departure::Gone,
            waits_for: waits_for(status.departure),
            certificates: Vec::from_iter(in_effect.certificates.iter().map(|it| pb::Certificate {
                key: it.key.clone(),
                expires_at: it.expires_at,
            })),
            undeliverable: status.undeliverable,
            unread_bytes: (self.meter.as_ref()).map_or(0, |meter| meter.held_bytes() as u64),
        }
    }
}

pub fn waits_for(departure: Departure) -> Vec<String> {
    match departure {
        Departure::Leaving(obstacles) => obstacles,
        Departure::Staying | Departure::Gone => Vec::new(),
    }
}

fn link(neighbour: &str, link: LinkStatus, now: Time) -> pb::LinkStatus {
    pb::LinkStatus {
        neighbour: neighbour.to_owned(),
        up: link.up,
        since_ms: now.saturating_sub(link.since).as_millis() as u64,
        reason: link.reason,
        cut: link.cut,
        delay_ms: link.delay_ms,
        connections: link.connections,
        snapshots_sent: link.snapshots_sent,
        snapshots_received: link.snapshots_received,
        frames_sent: link.frames_sent,
        frames_received: link.frames_received,
        body_bytes_sent: link.body_bytes_sent,
        body_bytes_received: link.body_bytes_received,
        dials: link.dials,
        round_trip_us: link.round_trip.as_micros() as u64,
        bytes_per_second: link.bytes_per_second,
        frame_bytes: link.frame_bytes as u64,
        stands_by: link.stands_by,
        cost: link.cost,
        configured: link.is_configured,
        waiting_messages: link.waiting_messages,
        outdated: link.is_outdated,
    }
}

fn queue(queue: QueueStatus) -> pb::QueueStatus {
    let kind = QUEUE_KINDS.iter().find(|pair| pair.0 == queue.kind);
    pb::QueueStatus {
        kind: kind.map_or(0, |pair| pair.1.into()),
        key: queue.key,
        messages: queue.messages,
        bytes: queue.bytes,
        limit_bytes: queue.limit_bytes,
        oldest_ms: queue.oldest.as_millis() as u64,
        reason: queue.reason,
        consumers: queue.consumers,
        unacked: queue.unacked,
    }
}

fn counters(counters: Counters, events_dropped: u64) -> pb::Counters {
    pb::Counters {
        messages_accepted: counters.messages_accepted,
        bytes_accepted: counters.bytes_accepted,
        messages_refused: counters.messages_refused,
        messages_repeated: counters.messages_repeated,
        messages_delivered: counters.messages_delivered,
        bytes_delivered: counters.bytes_delivered,
        messages_acked: counters.messages_acked,
        messages_redelivered: counters.messages_redelivered,
        ghosts_discarded: counters.ghosts_discarded,
        dead_letters_dropped: counters.dead_letters_dropped,
        events_dropped,
        messages_purged: counters.messages_purged,
        messages_resent: counters.messages_resent,
        messages_rejected: counters.messages_rejected,
        messages_timed_out: counters.messages_timed_out,
        messages_expired: counters.messages_expired,
        log_lines_dropped: logging::dropped_lines(),
    }
}

fn rss_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim().strip_suffix("kB")?.trim().parse::<u64>().ok()? * 1024)
}
