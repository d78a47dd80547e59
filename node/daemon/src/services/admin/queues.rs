//! The queues as `ListQueue` shows them.

use crate::shell::Disk;
use crate::wire::QUEUE_KINDS;
use bytes::Bytes;
use snaptree_core::{Listed, QueueKind, batch::Batch, body_of};
use snaptree_proto::v1 as pb;
use tonic::Status;

const PREVIEW_BYTES: usize = 64;

pub fn kind(kind: pb::QueueKind) -> Result<QueueKind, Status> {
    let known = QUEUE_KINDS.iter().find(|pair| pair.1 == kind);
    known.map(|pair| pair.0).ok_or_else(|| {
        Status::invalid_argument(
            "kind must name the outbox, the inbox, parking or the dead letters",
        )
    })
}

pub async fn describe(listed: Listed, disk: Option<&Disk>) -> pb::QueuedBatch {
    let content = match (listed.content, disk) {
        (None, Some(disk)) => disk.read(listed.record).await,
        (content, _) => content,
    };
    pb::QueuedBatch {
        key: listed.key,
        messages: listed.messages,
        bytes: listed.bytes,
        age_ms: listed.age.as_millis() as u64,
        first: content.and_then(|record| preview(body_of(listed.record, &record))),
        reason: (listed.reason).map_or_else(String::new, |reason| reason.to_string()),
    }
}

fn preview(body: &[u8]) -> Option<pb::PlantedMessage> {
    let batch = Batch::first(body)?;
    let payload = batch.payloads().next()?;
    Some(pb::PlantedMessage {
        source: batch.header.source.to_owned(),
        channel: batch.header.channel.to_owned(),
        payload: Bytes::copy_from_slice(&payload[..payload.len().min(PREVIEW_BYTES)]),
        id: batch.header.first_id,
    })
}
