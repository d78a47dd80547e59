//! A simulated node's higher layer.

use crate::message::{self, MessageId};
use bytes::Bytes;
use snaptree_protocol::{Frame, HigherLayer, NodeId, Queue};
use std::collections::VecDeque;

/// In frames.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub inbox: usize,
    pub parking: usize,
}

impl Capacity {
    pub const AMPLE: Self = Self {
        inbox: 1 << 30,
        parking: 1 << 30,
    };
    pub const NO_PARKING: Self = Self {
        parking: 0,
        ..Self::AMPLE
    };
}

/// What a client may learn of, once it is committed.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    Accepted(MessageId),
    Delivered(MessageId),
    /// Discarded or evicted.
    Dropped(MessageId),
}

#[derive(Clone, Debug)]
pub(crate) struct Queues {
    pub capacity: Capacity,
    pub outbox: VecDeque<Frame>,
    pub parking: VecDeque<Frame>,
    /// Frames delivered and not yet consumed. Those beyond the inbox's capacity use up parking's.
    pub inbox: usize,
    /// Since the last commit.
    pub events: Vec<Event>,
    /// The message that the last step took from the outbox.
    pub generated: Option<MessageId>,
}

impl Queues {
    pub fn new(capacity: Capacity) -> Self {
        Self {
            capacity,
            outbox: VecDeque::new(),
            parking: VecDeque::new(),
            inbox: 0,
            events: Vec::new(),
            generated: None,
        }
    }

    pub fn inbox_is_full(&self) -> bool {
        self.inbox >= self.capacity.inbox
    }

    pub fn parking_used(&self) -> usize {
        self.parking.len() + self.inbox.saturating_sub(self.capacity.inbox)
    }

    pub fn parking_is_full(&self) -> bool {
        self.parking_used() >= self.capacity.parking
    }

    pub fn frames(&self) -> impl Iterator<Item = &Frame> {
        self.outbox.iter().chain(&self.parking)
    }
}

fn remove_first(frames: &mut VecDeque<Frame>, destination: NodeId) -> Option<Frame> {
    let first = frames
        .iter()
        .position(|frame| frame.destination == destination)?;
    frames.remove(first)
}

impl HigherLayer for Queues {
    fn oldest(&self, queue: Queue, wanted: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        let frames = match queue {
            Queue::Outbox => &self.outbox,
            Queue::Parking => &self.parking,
        };
        let mut destinations = frames.iter().map(|frame| frame.destination);
        destinations.find(|&destination| wanted(destination))
    }

    fn take(&mut self, queue: Queue, destination: NodeId) -> Option<Bytes> {
        if queue == Queue::Parking {
            return Some(remove_first(&mut self.parking, destination)?.body);
        }
        let frame = remove_first(&mut self.outbox, destination)?;
        self.generated = Some(message::carried_by(&frame));
        Some(frame.body)
    }

    fn can_deliver(&self, _: &Frame) -> bool {
        !self.inbox_is_full() || !self.parking_is_full()
    }

    fn deliver(&mut self, frame: Frame) {
        self.inbox += 1;
        self.events
            .push(Event::Delivered(message::carried_by(&frame)));
    }

    fn discard(&mut self, frame: Frame) {
        self.evict(frame);
    }

    fn evict(&mut self, frame: Frame) {
        self.events
            .push(Event::Dropped(message::carried_by(&frame)));
    }

    fn can_park(&self, _: &Frame) -> bool {
        !self.parking_is_full()
    }

    fn park(&mut self, frame: Frame) {
        self.parking.push_back(frame);
    }

    fn has_parked(&self, destination: NodeId) -> bool {
        self.parking
            .iter()
            .any(|frame| frame.destination == destination)
    }

    fn exchange(&mut self, frame: Frame) -> Frame {
        match remove_first(&mut self.parking, frame.destination) {
            Some(oldest) => {
                self.parking.push_back(frame);
                oldest
            }
            None => frame,
        }
    }
}
