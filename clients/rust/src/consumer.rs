//! Takes a channel's messages, through any break of the connection.

use crate::{
    Client, Error, Message, ReceiveOptions,
    connection::{BackOff, Responses},
    error::is_transient,
    message::Origin,
    options::milliseconds,
    outbox::Outbox,
    settler::Settler,
};
use futures_util::{Stream, stream};
use snaptree_proto::{codec::Undecoded, v1::ReceiveRequest};
use std::{collections::VecDeque, sync::Arc};

/// A message that it has acknowledged is not handed to it again after a reconnection.
///
/// Its futures may be dropped at any point, and lose nothing. [`flush`](Self::flush) before
/// dropping the consumer itself, or the last messages may be offered again.
pub struct Consumer {
    outbox: Arc<Outbox>,
    settler: Arc<Settler>,
    options: ReceiveOptions,
    stream: Option<Responses>,
    generation: u64,
    arrived: VecDeque<Message>,
    /// Whether any of those may have been.
    has_redelivered: bool,
    /// Of the latest response. The next is likely to have as many.
    last_count: usize,
    handed: u64,
    /// Keeps it open for replies.
    _client: Option<Client>,
}

impl Consumer {
    pub(crate) fn new(
        outbox: &Arc<Outbox>,
        client: Option<Client>,
        options: ReceiveOptions,
    ) -> Self {
        let settler = Arc::<Settler>::default();
        // In a small window the node would wait for each acknowledgement.
        let may_linger = options.max_unacked.is_none()
            && options.ack_timeout.is_none()
            && options.max_deliveries.is_none();
        tokio::spawn(settler.clone().serve(outbox.connection.clone(), may_linger));
        Self {
            outbox: outbox.clone(),
            settler,
            options,
            stream: None,
            generation: 0,
            arrived: VecDeque::new(),
            has_redelivered: false,
            last_count: 0,
            handed: 0,
            _client: client,
        }
    }

    /// Waits for a message, however long the node is down. `None` once the limit is reached, and
    /// the node has the acknowledgements so far.
    pub async fn next(&mut self) -> Result<Option<Message>, Error> {
        loop {
            if let Some(message) = self.take() {
                return Ok(Some(message));
            }
            if !self.fill().await? {
                return Ok(None);
            }
        }
    }

    /// The same for all that have arrived. It is empty at the end.
    pub async fn next_batch(&mut self) -> Result<Vec<Message>, Error> {
        loop {
            let mut batch = Vec::from(std::mem::take(&mut self.arrived));
            if std::mem::take(&mut self.has_redelivered) {
                batch.retain(|it| self.is_new(it));
            }
            self.handed += batch.len() as u64;
            if !batch.is_empty() || !self.fill().await? {
                return Ok(batch);
            }
        }
    }

    pub fn into_stream(self) -> impl Stream<Item = Result<Message, Error>> {
        stream::try_unfold(self, |mut this| async {
            Ok(this.next().await?.map(|message| (message, this)))
        })
    }

    /// Waits until the node has stored the acknowledgements and rejections so far.
    pub fn flush(&self) -> impl Future<Output = Result<(), Error>> + use<> {
        let settler = self.settler.clone();
        async move { settler.flush().await }
    }

    pub fn is_connected(&self) -> bool {
        self.stream.is_some()
    }

    fn is_new(&self, message: &Message) -> bool {
        !(message.redelivered && self.settler.was_acknowledged_in_doubt(message.receipt))
    }

    fn take(&mut self) -> Option<Message> {
        loop {
            let message = self.arrived.pop_front()?;
            if self.is_new(&message) {
                self.handed += 1;
                return Some(message);
            }
        }
    }

    /// Says whether more may come.
    async fn fill(&mut self) -> Result<bool, Error> {
        if self.options.limit.is_some_and(|limit| self.handed >= limit) {
            return self.flush().await.map(|()| false);
        }
        self.settler.take_error()?;
        let mut back_off = BackOff::default();
        loop {
            let failure = match &mut self.stream {
                None => self.subscribe().await.err(),
                Some(stream) => match stream.next().await {
                    Ok(Some(response)) => return self.read(&response).map(|()| true),
                    ended => {
                        (self.stream, self.generation) = (None, self.settler.begin_generation());
                        Some(
                            ended
                                .err()
                                .unwrap_or_else(|| tonic::Status::unavailable(""))
                                .into(),
                        )
                    }
                },
            };
            match failure {
                Some(error) if !is_transient(error.status().code()) => return Err(error),
                Some(_) => back_off.pause().await,
                None => {}
            }
        }
    }

    pub(crate) async fn subscribe(&mut self) -> Result<(), Error> {
        self.flush().await?;
        let options = &self.options;
        let request = ReceiveRequest {
            channel: options.channel.clone(),
            auto_ack: false,
            limit: options.limit.map_or(0, |limit| limit - self.handed),
            max_unacked: options
                .max_unacked
                .unwrap_or(options.ack_timeout.is_some().into()),
            ack_timeout_ms: options
                .ack_timeout
                .map_or(0, |it| milliseconds(it).try_into().unwrap_or(u32::MAX)),
            max_deliveries: options.max_deliveries.unwrap_or(0),
        };
        if options.limit != Some(0) {
            self.stream = Some(self.outbox.connection.receive(request).await?);
        }
        Ok(())
    }

    // Inlined, it would be built as its caller is, which may be for size.
    #[inline(never)]
    fn read(&mut self, response: &Undecoded) -> Result<(), Error> {
        let mut latest = None::<(&str, Arc<Origin>)>;
        self.arrived.reserve(self.last_count);
        let outcome = response.for_each_message(|message, particulars| {
            // The messages of a run share their source's very bytes.
            latest.take_if(|it| !std::ptr::eq(it.0, message.source) && it.0 != message.source);
            let (source, origin) = latest.get_or_insert_with(|| {
                let origin = Origin {
                    source: message.source.to_owned(),
                    generation: self.generation,
                    settler: self.settler.clone(),
                    outbox: self.outbox.clone(),
                };
                (message.source, Arc::new(origin))
            });
            *source = message.source;
            let mut headers = std::collections::BTreeMap::new();
            for (name, value) in particulars.headers {
                headers.insert(name.to_owned(), value.to_owned());
            }
            self.has_redelivered |= message.redelivered;
            self.arrived.push_back(Message {
                id: message.id,
                payload: response.0.slice_ref(message.payload),
                headers,
                sent_at_ms: particulars.sent_at_ms,
                delivery_count: particulars
                    .delivery_count
                    .max(1 + u32::from(message.redelivered)),
                redelivered: message.redelivered,
                receipt: message.receipt,
                origin: origin.clone(),
            });
        });
        self.last_count = self.arrived.len();
        Ok(outcome?)
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        self.settler.dropped.cancel();
    }
}
