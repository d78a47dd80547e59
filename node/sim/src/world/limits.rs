//! The limits that simulated nodes run with, and the bounds that follow from them.

use crate::message::MAX_BODY_BYTES;
use rand::Rng;
use snaptree_core::{Limits, RECORD_OVERHEAD_BYTES, Usage};
use snaptree_protocol::Rule;

pub(crate) const AMPLE_BYTES: usize = 1 << 40;

/// Each batch travels alone, and nothing is parked, as in the paper.
pub(crate) const PLAIN: Limits = Limits {
    max_payload: 8,
    max_frame_bytes: 1,
    outbox_bytes: AMPLE_BYTES,
    inbox_bytes: AMPLE_BYTES,
    parking_bytes: 0,
    dead_letter_bytes: AMPLE_BYTES,
    cache_bytes: AMPLE_BYTES,
    idempotency_keys: 1 << 20,
};

/// What a batch of one message counts for beside its payload, at most.
const BATCH_BYTES: usize = RECORD_OVERHEAD_BYTES + 48;

/// In parking, if it is cut into the smallest batches.
pub(crate) const MAX_FRAME_COST_BYTES: usize =
    MAX_BODY_BYTES + MAX_BODY_BYTES / 32 * RECORD_OVERHEAD_BYTES;

/// A small message counts for about 200 bytes. Keys are never forgotten, since a sender that
/// retries past the window is promised nothing.
pub(crate) fn draw(rng: &mut impl Rng) -> Limits {
    let mut one_of = |sizes: &[usize]| sizes[rng.random_range(0..sizes.len())];
    Limits {
        max_payload: one_of(&[8, 8, 100, 900]),
        max_frame_bytes: one_of(&[1, 1, 200, 1500]),
        outbox_bytes: one_of(&[1, 400, 3000, AMPLE_BYTES]),
        inbox_bytes: one_of(&[1, 400, 1000, AMPLE_BYTES, AMPLE_BYTES]),
        parking_bytes: one_of(&[0, 0, 200, 450, 1200, AMPLE_BYTES]),
        dead_letter_bytes: one_of(&[0, 400, AMPLE_BYTES, AMPLE_BYTES]),
        cache_bytes: one_of(&[0, 400, AMPLE_BYTES]),
        ..PLAIN
    }
}

/// The queue that has grown past its stated bound, in a step of `rule` or between steps. One that
/// is past it already, as after a restart with lower limits, may stay so. Bundles are bounded by
/// their number instead.
pub(crate) fn overgrown(
    before: &Usage,
    after: &Usage,
    limits: &Limits,
    rule: Option<Rule>,
    is_bundle: bool,
) -> Option<&'static str> {
    let one_message = limits.max_payload + BATCH_BYTES;
    let inbox_bytes = match rule {
        Some(Rule::Deliver)
            if is_bundle || before.inbox_bytes < limits.inbox_bytes + limits.parking_bytes =>
        {
            usize::MAX
        }
        _ => limits.inbox_bytes + limits.parking_bytes / 4 * 3 + one_message,
    };
    let parking_bytes = match rule {
        Some(Rule::Deliver) if is_bundle => before.parking_bytes + MAX_FRAME_COST_BYTES,
        // An exchange trades a frame for a part of another.
        Some(Rule::Escort | Rule::DrainExt) if before.parking_bytes > 0 => {
            (before.parking_bytes + MAX_FRAME_COST_BYTES).max(limits.parking_bytes)
        }
        _ => limits.parking_bytes,
    };
    type Figure = fn(&Usage) -> usize;
    let bounds: [(_, Figure, _); 5] = [
        (
            "outbox",
            |it| it.outbox_bytes,
            limits.outbox_bytes / 2 * 3 + 1 + one_message,
        ),
        ("inbox", |it| it.inbox_bytes, inbox_bytes),
        ("parking", |it| it.parking_bytes, parking_bytes),
        (
            "dead letters",
            |it| it.dead_letter_bytes,
            limits.dead_letter_bytes,
        ),
        ("cache", |it| it.cache_bytes, limits.cache_bytes),
    ];
    let mut passed = bounds.into_iter();
    let passed = passed.find(|(_, figure, bound)| figure(after) > figure(before).max(*bound));
    passed.map(|(name, ..)| name)
}

/// With what the inbox has borrowed.
pub(crate) fn parked_bytes(usage: &Usage, limits: &Limits) -> usize {
    usage.parking_bytes + usage.inbox_bytes.saturating_sub(limits.inbox_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_past_a_bound_is_named_and_staying_there_is_not() {
        let (empty, limits) = (Usage::default(), PLAIN);
        let parked = Usage {
            parking_bytes: 1,
            ..empty
        };
        assert_eq!(
            overgrown(&empty, &parked, &limits, None, false),
            Some("parking")
        );
        assert_eq!(overgrown(&parked, &parked, &limits, None, false), None);
    }
}
