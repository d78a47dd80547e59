//! Converts between the core's types and their protobuf forms, which stop here.

mod decode;
mod encode;
pub mod news;
pub mod records;
mod routine;

pub use decode::Decoder;
pub use encode::{Detail, Encoder};

use snaptree_core::QueueKind;
use snaptree_proto::v1 as pb;
use snaptree_protocol::{Phase, Role};

const PHASES: [(Phase, pb::Phase); 5] = [
    (Phase::Search, pb::Phase::Search),
    (Phase::Validate, pb::Phase::Validate),
    (Phase::Confirm, pb::Phase::Confirm),
    (Phase::Escort, pb::Phase::Escort),
    (Phase::Frozen, pb::Phase::Frozen),
];

const ROLES: [(Role, pb::Role); 5] = [
    (Role::Root, pb::Role::Root),
    (Role::Via, pb::Role::Via),
    (Role::Free, pb::Role::Free),
    (Role::Close, pb::Role::Close),
    (Role::Loop, pb::Role::Loop),
];

pub const QUEUE_KINDS: [(QueueKind, pb::QueueKind); 4] = [
    (QueueKind::Outbox, pb::QueueKind::Outbox),
    (QueueKind::Inbox, pb::QueueKind::Inbox),
    (QueueKind::Parking, pb::QueueKind::Parking),
    (QueueKind::DeadLetters, pb::QueueKind::DeadLetters),
];
