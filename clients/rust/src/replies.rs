//! Request and reply. A request's headers name a channel that is the client's own.

use crate::{
    Consumer, Error, Message, SendOptions, lock, options::milliseconds, outbox::Outbox, random_name,
};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::sync::oneshot;

const REPLY_TO: &str = "reply-to";
const REQUEST_ID: &str = "request-id";
const REPLY_TTL_MS: &str = "reply-ttl-ms";
/// A reply that nobody awaits any more must not stay for ever. This much allows for clocks.
const TTL_MARGIN: Duration = Duration::from_secs(600);

type Waiters = Arc<Mutex<HashMap<String, oneshot::Sender<Result<Message, Error>>>>>;

pub(crate) struct Replies {
    channel: String,
    waiters: Waiters,
}

/// Gives up its place when it is dropped.
pub(crate) struct Awaited {
    id: String,
    reply: oneshot::Receiver<Result<Message, Error>>,
    waiters: Waiters,
}

impl Replies {
    pub async fn open(outbox: &Arc<Outbox>) -> Result<Self, Error> {
        let (channel, waiters) = (format!("reply.{}", random_name()), Waiters::default());
        let mut consumer = Consumer::new(outbox, None, channel.as_str().into());
        match consumer.subscribe().await {
            Err(error) if !crate::error::is_transient(error.status().code()) => return Err(error),
            _ => {}
        }
        tokio::spawn(
            outbox
                .closed
                .clone()
                .run_until_cancelled_owned(hand_out(consumer, waiters.clone())),
        );
        Ok(Self { channel, waiters })
    }

    /// Makes `options` those of a request.
    pub fn expect(&self, options: &mut SendOptions, patience: Duration) -> Awaited {
        let (id, (waiter, reply)) = (random_name(), oneshot::channel());
        let ttl_ms = milliseconds(patience.min(Duration::from_secs(365 * 86_400)) + TTL_MARGIN);
        let headers = [
            (REPLY_TO, self.channel.clone()),
            (REQUEST_ID, id.clone()),
            (REPLY_TTL_MS, ttl_ms.to_string()),
        ];
        options
            .headers
            .extend(headers.map(|(name, value)| (name.to_owned(), value)));
        lock(&self.waiters).insert(id.clone(), waiter);
        Awaited {
            id,
            reply,
            waiters: self.waiters.clone(),
        }
    }
}

async fn hand_out(mut consumer: Consumer, waiters: Waiters) {
    // A waiter may have gone.
    loop {
        match consumer.next().await {
            Ok(None) => return,
            Ok(Some(message)) => {
                message.ack();
                let waiter = message
                    .headers
                    .get(REQUEST_ID)
                    .and_then(|id| lock(&waiters).remove(id));
                drop(waiter.map(|it| it.send(Ok(message))));
            }
            Err(error) => {
                lock(&waiters)
                    .drain()
                    .for_each(|(_, it)| drop(it.send(Err(error.clone()))));
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

impl Awaited {
    pub async fn reply(&mut self) -> Result<Message, Error> {
        (&mut self.reply)
            .await
            .unwrap_or_else(|_| Err(Error::closed()))
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        lock(&self.waiters).remove(&self.id);
    }
}

pub(crate) fn options_for(request: &Message) -> Result<SendOptions, Error> {
    let header = |name: &str| request.headers.get(name).cloned();
    Ok(SendOptions {
        channel: header(REPLY_TO).ok_or_else(|| {
            Error::invalid(format!(
                "this message is no request: it has no `{REPLY_TO}` header"
            ))
        })?,
        headers: header(REQUEST_ID)
            .map(|id| (REQUEST_ID.to_owned(), id))
            .into_iter()
            .collect(),
        ttl: header(REPLY_TTL_MS)
            .and_then(|it| it.parse().ok())
            .map(Duration::from_millis),
        ..SendOptions::default()
    })
}
