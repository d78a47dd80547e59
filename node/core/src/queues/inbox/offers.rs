//! Offers the inbox's messages to consumers, in turn and within their windows.

use super::consumer::{Consumer, Polled, Subscription};
use super::entry::{ConsumerId, LAST_CONSUMER, NOBODY};
use super::{Inbox, Moment};
use crate::journal::Journal;
use crate::queues::{counters::Counters, lanes::Waiting};

impl Inbox {
    pub fn subscribe(&mut self, request: &Subscription) -> ConsumerId {
        let id = loop {
            self.last_consumer = self.last_consumer % LAST_CONSUMER + 1;
            if !self.consumers.contains_key(&self.last_consumer) {
                break self.last_consumer;
            }
        };
        let (name, channel) = self.stir(request.channel);
        channel.consumers.push_back(id);
        self.consumers.insert(id, Consumer::new(id, name, request));
        id
    }

    /// What the consumer has not acknowledged will be offered again.
    pub fn unsubscribe(&mut self, id: ConsumerId) {
        let Some(consumer) = self.consumers.remove(&id) else {
            return;
        };
        self.unrevealed.remove(&id);
        let mut returned = Vec::new();
        for entry in self
            .entries
            .values_mut()
            .take_while(|_| consumer.unacked > 0)
        {
            for holder in entry.holders.iter_mut().filter(|holder| **holder == id) {
                *holder = NOBODY;
                returned.push(entry.record.rank());
            }
        }
        returned.dedup();
        let (_, channel) = self.stir(&consumer.channel);
        channel.consumers.retain(|&other| other != id);
        channel.offerable.extend(returned);
    }

    pub fn is_stirred(&self) -> bool {
        !self.stirred.is_empty()
    }

    pub fn stir_all(&mut self) {
        let consumers = self.consumers.values();
        (self.stirred).extend(consumers.map(|consumer| consumer.channel.clone()));
    }

    pub fn stir_if_suspect(&mut self) {
        let suspects = self
            .consumers
            .values()
            .filter(|it| !it.suspect_until.is_zero());
        (self.stirred).extend(suspects.map(|consumer| consumer.channel.clone()));
    }

    /// Fills the consumers' responses, to be shown once the moment's commit is stored. Says whether any has
    /// something new.
    pub fn make_offers(
        &mut self,
        moment: Moment,
        journal: &mut Journal,
        counters: &mut Counters,
    ) -> bool {
        let mut has_news = false;
        while let Some((name, ())) = self.stirred.pop_first() {
            while self.offer_once(&name, moment, journal, counters).is_some() {
                has_news = true;
            }
            let Some(channel) = self.channels.get(&name) else {
                continue;
            };
            for id in &channel.consumers {
                if (self.consumers.get_mut(id))
                    .is_some_and(|consumer| consumer.finish(moment.commit))
                {
                    self.unrevealed.insert(*id);
                    has_news = true;
                }
            }
            if channel.consumers.is_empty() && channel.cost_bytes == 0 {
                self.channels.remove(&name);
            }
        }
        has_news
    }

    /// Offers the channel's first entry to the first consumer in turn that has room.
    fn offer_once(
        &mut self,
        name: &str,
        moment: Moment,
        journal: &mut Journal,
        counters: &mut Counters,
    ) -> Option<()> {
        let rank @ (_, entry_id) = *self.channels.get(name)?.offerable.keys().next()?;
        if self.expire(entry_id, moment.clock_ms, journal, counters) {
            return Some(());
        }
        let channel = self.channels.get_mut(name)?;
        let mut consumers = channel
            .consumers
            .iter()
            .filter_map(|id| self.consumers.get(id));
        let is_trusted = |it: &Consumer| it.suspect_until <= moment.now;
        let has_trusted = consumers.clone().any(is_trusted);
        let turn =
            consumers.position(|it| it.has_room(moment.commit) && is_trusted(it) == has_trusted)?;
        let entry = self.entries.get_mut(&entry_id)?;
        let bytes = journal.get(entry.record.key)?;
        let id = channel.consumers[turn];
        channel.consumers.rotate_left(turn + 1);
        let consumer = self.consumers.get_mut(&id)?;
        if consumer.take_from(entry, bytes, moment, counters) {
            channel.offerable.remove(&rank);
        }
        if let Some(timeout) = consumer.ack_timeout {
            self.note_due(entry_id, moment.now + timeout);
        }
        self.unrevealed.insert(id);
        self.note_progress(entry_id, journal);
        Some(())
    }

    /// Tells `wake` of each consumer that may have something to take, now that `stored` is.
    pub fn reveal(&mut self, stored: u64, mut wake: impl FnMut(ConsumerId)) {
        let mut unrevealed = std::mem::take(&mut self.unrevealed);
        while let Some((id, ())) = unrevealed.pop_first() {
            wake(id);
            if (self.consumers.get(&id)).is_some_and(|consumer| consumer.waits_beyond(stored)) {
                self.unrevealed.insert(id);
            }
        }
    }

    pub fn poll(&mut self, id: ConsumerId, stored: u64) -> Polled {
        let Some(consumer) = self.consumers.get_mut(&id) else {
            return Polled::Finished;
        };
        let polled = consumer.poll(stored);
        let channel = self.channels.get(&consumer.channel);
        if matches!(polled, Polled::Offers(_)) && channel.is_some_and(|it| !it.offerable.is_empty())
        {
            self.stirred.insert(consumer.channel.clone());
        }
        polled
    }

    /// For each consumer, the records that it could be offered, in order.
    pub fn next_offerable(&self) -> impl Iterator<Item = impl Iterator<Item = Waiting>> {
        let consumers = self.consumers.values();
        let channels = consumers.filter_map(|consumer| self.channels.get(&consumer.channel));
        channels.map(|channel| {
            let ids = channel.offerable.keys();
            ids.filter_map(|(_, id)| Some(self.entries.get(id)?.record))
        })
    }
}
